"""Maps of photon counts that are non-negative and add up to the data.

Each photon is shared among the components in proportion to their expected rates in its voxel: one step of the Poisson
likelihood's EM algorithm, from the denoised maps. Running EM to its end would follow the noise of each pixel and,
since no map can go below zero, inflate the faint ones. What is left of that bias is taken out by matching the
totals of the least-squares maps.
"""

import numpy as np

from unweave.core.arrays import Bools, Floats
from unweave.core.data.cube import Cube
from unweave.core.separation import starlet
from unweave.core.separation.mapping.maps import LinearMaps
from unweave.core.separation.steps import Passing
from unweave.core.separation.subspace.noise import NoiseModel
from unweave.core.separation.subspace.passes import Sums, summed
from unweave.core.separation.subspace.problem import Problem

# A larger correction would mean that something else is amiss, and would take real flux from compact sources.
_MOST_ODDS = 1.25
_BALANCING_ROUNDS = 12


def counted_maps(
    cube: Cube, problem: Problem, spectra: Floats, denoised: Floats, maps: LinearMaps
) -> Passing[tuple[Floats, float]]:
    """Non-negative (n, ny, nx) maps of counts, and the factor on the background that its share of photons implies.

    `spectra` are (live channels, n). The `denoised` maps give the expected rates, and the least-squares `maps` the
    totals.
    """
    field, n = problem.field, problem.n
    design = np.maximum(spectra, 1e-9 * spectra.max(axis=0))
    # No component is ever ruled out, so that every photon has somewhere to go.
    least = 1e-2 * np.sqrt(starlet.smoothed(maps.variance, 3, field.footprint)) / 2**problem.scales + 1e-9
    rates = np.maximum([clipped(image, field.footprint) for image in denoised], least).reshape(n, -1)
    shared, (expected, seen) = yield from summed(_share_part, cube, field, design.astype(np.float32), rates)
    sizes = design.sum(axis=0)
    unbiased = np.append(maps.values.sum(axis=(1, 2)) * sizes, expected.sum())
    shared = balanced(np.vstack([shared[:n] * sizes[:, None], shared[n] * expected]), unbiased, _MOST_ODDS)
    level = float(shared[n] @ (seen / np.maximum(expected, 1e-300))) / max(float(seen.sum()), 1e-300)
    return (shared[:n] / np.maximum(sizes, 1e-300)[:, None]).reshape(denoised.shape), level


def balanced(shares: Floats, totals: Floats, most_odds: float) -> Floats:
    """Change each row's odds by one factor so that it sums to its total, keeping each pixel's sum (Sinkhorn)."""
    pixels, odds = shares.sum(axis=0), np.ones(len(shares))
    totals = np.maximum(totals, 0) * pixels.sum() / max(np.maximum(totals, 0).sum(), 1e-300)
    for _ in range(_BALANCING_ROUNDS):
        sums = odds * (shares @ (pixels / (odds @ shares + 1e-300)))
        odds = np.clip(odds * ((totals + 1e-9) / (sums + 1e-9)) ** 1.5, 1 / most_odds, most_odds)
    return np.asarray(shares * odds[:, None] * (pixels / (odds @ shares + 1e-300)))


def _share_part(cube: Cube, rows: slice, field: NoiseModel, design: Floats, rates: Floats) -> Passing[Sums]:
    """The shared amplitudes, with the background's last; and its counts in all voxels and in the valid ones."""
    shared, expected = np.zeros((len(rates) + 1, rates.shape[1])), np.zeros((2, rates.shape[1]))
    whole = design.sum(axis=0)[:, None]
    for block in field.blocks(cube, rows):
        part, inside = rates[:, block.pixels].astype(np.float32), field.footprint.ravel()[block.pixels]
        background = np.maximum(field.background_at(block.pixels), 0).astype(np.float32)
        ratio = design @ part + (background + np.float32(1e-30))
        np.divide(block.data, ratio, out=ratio)
        exposure = design.T @ np.broadcast_to(block.valid, ratio.shape) if field.gaps else whole
        shared[:-1, block.pixels] = part * (design.T @ ratio) / np.maximum(exposure, 1e-3 * whole + 1e-30)
        if field.background is not None:
            total = background.sum(axis=0)
            seen = np.maximum(np.sum(background * block.valid, axis=0) if field.gaps else total, 1e-3 * total + 1e-30)
            shared[-1, block.pixels] = np.sum(background * ratio, axis=0) / seen
            expected[:, block.pixels] = total * inside, seen * inside
        yield
    return shared, expected


def clipped(image: Floats, footprint: Bools) -> Floats:
    """A non-negative image of the same total: what lies below zero is noise, and so is as much just above it."""
    values = image[footprint]
    depth = -values[values < 0].mean() if (values < 0).any() else 0
    level = simplex_threshold(values, max(values.sum(), 0.02 * np.abs(values).sum()))
    return np.asarray(np.maximum(image - min(level, depth), 0))


def simplex_threshold(values: Floats, total: float) -> float:
    """The level t ≥ 0 at which Σ max(values − t, 0) = `total`, as in a Euclidean projection on a simplex.

    It is 0 if the positive values add up to less.
    """
    level = 0.0
    while len(values := values[values > level]) and (raised := (values.sum() - total) / len(values)) > level:
        level = float(raised)
    return level
