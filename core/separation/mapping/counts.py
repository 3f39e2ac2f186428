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
) -> Passing[tuple[Floats, Floats | None]]:
    """The maps, and the background at the level of its own share. Spectra are columns over the live channels."""
    field, n = problem.field, problem.n
    background = np.zeros(len(spectra)) if field.background is None else np.maximum(field.background, 0)
    design = np.column_stack([np.maximum(spectra, 1e-9 * spectra.max(axis=0)), background])
    # No component is ever ruled out, so that every photon has somewhere to go.
    least = 1e-2 * np.sqrt(starlet.smoothed(maps.variance, 3, field.footprint)) / 2**problem.scales + 1e-9
    rates = np.maximum([clipped(image, field.footprint) for image in denoised], least).reshape(n, -1)
    shared, exposure = yield from summed(_share_part, cube, field, design.astype(np.float32), rates)
    sizes = design.sum(axis=0)
    unbiased = np.append(maps.values.sum(axis=(1, 2)), field.footprint.sum()) * sizes
    shared = balanced(shared * sizes[:, None], unbiased, _MOST_ODDS) / np.maximum(sizes, 1e-300)[:, None]
    level = float(shared[n] @ exposure) / max(float(exposure.sum()), 1e-300)
    return shared[:n].reshape(denoised.shape), None if field.background is None else background * level


def balanced(shares: Floats, totals: Floats, most_odds: float) -> Floats:
    """Change each row's odds by one factor so that it sums to its total, keeping each pixel's sum (Sinkhorn)."""
    pixels, odds = shares.sum(axis=0), np.ones(len(shares))
    totals = np.maximum(totals, 0) * pixels.sum() / max(np.maximum(totals, 0).sum(), 1e-300)
    for _ in range(_BALANCING_ROUNDS):
        sums = odds * (shares @ (pixels / (odds @ shares + 1e-300)))
        odds = np.clip(odds * ((totals + 1e-9) / (sums + 1e-9)) ** 1.5, 1 / most_odds, most_odds)
    return np.asarray(shares * odds[:, None] * (pixels / (odds @ shares + 1e-300)))


def _share_part(cube: Cube, rows: slice, field: NoiseModel, design: Floats, rates: Floats) -> Passing[Sums]:
    shared, background_exposure = np.zeros((len(rates) + 1, rates.shape[1])), np.zeros(rates.shape[1])
    whole = design.sum(axis=0)[:, None]
    for block in field.blocks(cube, rows):
        part = np.vstack([rates[:, block.pixels], np.ones(block.data.shape[1])]).astype(np.float32)
        ratio = design @ part + np.float32(1e-30)
        exposure = design.T @ np.broadcast_to(block.valid, ratio.shape) if field.gaps else whole
        exposure = np.maximum(exposure, 1e-3 * whole + 1e-30)
        shared[:, block.pixels] = part * (design.T @ np.divide(block.data, ratio, out=ratio)) / exposure
        background_exposure[block.pixels] = exposure[-1] * field.footprint.ravel()[block.pixels]
        yield
    return shared, background_exposure


def clipped(image: Floats, footprint: Bools) -> Floats:
    """A non-negative image of the same total: what lies below zero is noise, and so is as much just above it."""
    values = image[footprint]
    depth = -values[values < 0].mean() if (values < 0).any() else 0
    level = simplex_threshold(values, max(values.sum(), 0.02 * np.abs(values).sum()))
    return np.asarray(np.maximum(image - min(level, depth), 0))


def simplex_threshold(values: Floats, total: float) -> float:
    """The level, 0 or more, above which the values hold this total."""
    level = 0.0
    while len(values := values[values > level]) and (raised := (values.sum() - total) / len(values)) > level:
        level = float(raised)
    return level
