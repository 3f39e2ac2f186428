"""The maps, given the spectra. Spectra are columns over the live channels, in the cube's unit."""

from dataclasses import dataclass

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.data.cube import Block, Cube
from unweave.core.separation import starlet
from unweave.core.separation.linear import nonnegative_least_squares, outer_rows
from unweave.core.separation.steps import Passing
from unweave.core.separation.subspace.passes import Sums, summed
from unweave.core.separation.subspace.problem import Problem
from unweave.core.separation.subspace.signal import Subspace
from unweave.core.separation.thresholds import THRESHOLD, shrink

# Where masked channels raise a map's variance this much, the pixel says next to nothing about that component.
_UNDETERMINED = 1e3
# Nor does it when all that is left of the spectrum is its errors, up to this share of its power.
_LITTLE_SEEN = 0.02
# A voxel with less than this of its usual weight is as good as masked.
_MASKED = 1e-6
_RCOND = 1e-7


@dataclass(frozen=True, eq=False)
class LinearMaps:
    """Weighted least-squares maps (n, ny, nx), which are unbiased; ``variance`` broadcasts to them.

    ``undetermined`` counts the pixels in which masked channels hide a component, and ``spanning`` those that
    have data in every eighth of the band.
    """

    values: Floats
    variance: Floats
    undetermined: int
    spanning: int = 0


def linear_maps(cube: Cube, problem: Problem, spectra: Floats) -> Passing[LinearMaps]:
    """Solve for the maps by weighted least squares in each pixel, a = (SᵀWS)⁻¹ SᵀW (x − background), in one pass.

    S is the (live channels, n) `spectra`. Each voxel has its own weight where there is a variance cube or a mask.
    """
    field, subspace = problem.field, problem.subspace
    sizes = np.linalg.norm(spectra * subspace.whitening[:, None], axis=0)[:, None]
    unit = spectra / sizes.T
    errors = len(unit) * problem.spectrum_noise(unit * subspace.whitening[:, None])[:, None] ** 2
    maps, variance, counts = yield from summed(_linear_part, cube, subspace, unit, np.minimum(4 * errors, _LITTLE_SEEN))
    shape = (problem.n, *field.footprint.shape)
    maps *= field.footprint.ravel() / sizes
    if not variance.size:
        inverse = np.linalg.pinv(unit * subspace.whitening[:, None], rcond=_RCOND)
        variance = np.sum(inverse**2, axis=1, keepdims=True)
    variance = (variance / sizes**2).reshape(shape if variance.size > problem.n else (-1, 1, 1))
    return LinearMaps(maps.reshape(shape), variance, *counts.astype(int).tolist())


def _linear_part(cube: Cube, rows: slice, subspace: Subspace, spectra: Floats, least: Floats) -> Passing[Sums]:
    """The maps and variances of some `rows`, and the counts of undetermined and of spanning pixels.

    `least` (n, 1) is the share of each spectrum's power that a pixel must have data for.
    """
    field, whitening, n = subspace.field, subspace.whitening[:, None], spectra.shape[1]
    span, sizes, turn = np.linalg.svd(spectra * whitening, full_matrices=False)
    to_maps = turn.T * np.where(sizes > _RCOND * sizes[0], 1 / np.maximum(sizes, _RCOND), 0)
    unmixing, full = to_maps @ (span * whitening).T, np.sum(to_maps**2, axis=1)[:, None]
    maps = np.zeros((n, field.footprint.size))
    variance = np.zeros((n, 0 if field.pixel_variance is None and not field.gaps else field.footprint.size))
    weights, undetermined, spanning = field.weights.ravel(), 0, 0
    for block in field.blocks(cube, rows):
        data, weight, low = block.data, weights[block.pixels], block.data.dtype
        background = field.background_at(block.pixels)
        maps[:, block.pixels] = unmixing.astype(low) @ data - unmixing @ background
        eighths = np.array_split(block.valid, min(8, len(block.valid)))
        spanning += int(np.count_nonzero(np.all([part.any(axis=0) for part in eighths], axis=0) & (weight > 0)))
        if field.kind == "poisson":
            variance[:, block.pixels] = (unmixing**2).astype(low) @ data * subspace.excess
        elif variance.size:
            variance[:, block.pixels] = full
        exact = np.flatnonzero((weight > 0) & (~block.valid.all(axis=0) | (block.variance is not None)))
        if exact.size:
            precision = inverse_variance(block, subspace).astype(low, copy=False)
            values = (data - background.astype(low)) * whitening.astype(low) * precision
            # An orthonormal basis keeps these sums well conditioned, however alike the spectra are.
            normal = (outer_rows(span).T.astype(low) @ precision).T[exact].reshape(-1, n, n).astype(float)
            seen = (span.T.astype(low) @ values).T[exact, :, None]
            spread = _spread(normal, to_maps)
            hidden = spread > np.minimum(_UNDETERMINED * full, 1 / np.maximum(least, 1e-300))
            if (doubtful := hidden.any(axis=0)).any():  # The photon noise of a bright line hides nothing.
                there = (precision[:, exact[doubtful]] > _MASKED).T
                blind = _spread((there @ outer_rows(span)).reshape(-1, n, n), to_maps) > _UNDETERMINED * full
                hidden[:, doubtful] &= blind | (least > (there @ (spectra * whitening) ** 2).T)
            # A hidden component is pulled to zero, rather than left to the noise.
            normal += np.einsum("ia,ip,ib->pab", to_maps, hidden / np.maximum(full, 1e-300), to_maps)
            maps[:, block.pixels.start + exact] = to_maps @ np.linalg.solve(_ridged(normal, 1e-9), seen)[..., 0].T
            variance[:, block.pixels.start + exact] = np.where(hidden, _UNDETERMINED * full, spread) / weight[exact]
            undetermined += int(hidden.any(axis=0).sum())
        yield
    return maps, variance, np.array([undetermined, spanning], float)


def _ridged(normal: Floats, ridge: float) -> Floats:
    """(pixels, n, n) matrices plus a `ridge` and a share of their trace, so that they invert at any weight."""
    rounding = 1e-12 * np.trace(normal, axis1=1, axis2=2)[:, None, None]
    return np.asarray(normal + (ridge + rounding) * np.eye(normal.shape[1]))


def _spread(normal: Floats, to_maps: Floats) -> Floats:
    """(n, pixels): the variance of the maps."""
    inverse = np.linalg.inv(_ridged(normal, 1e-6))
    return np.asarray(np.einsum("ia,pab,ib->ip", to_maps, inverse, to_maps))


def inverse_variance(block: Block, subspace: Subspace) -> Floats:
    """(channels, pixels): each voxel's weight over that of its channel and pixel; 0 where it is masked."""
    if block.variance is None:
        return np.broadcast_to(block.valid, block.data.shape).astype(block.data.dtype)
    field, low = subspace.field, block.variance.dtype
    assert field.pixel_variance is not None
    channel = subspace.whitening[:, None] ** -2 / max(subspace.excess, 1e-12)
    precision = channel.astype(low) / block.variance
    precision *= field.pixel_variance.ravel()[block.pixels].astype(low)
    precision *= block.valid
    return np.asarray(precision)


def denoise(problem: Problem, maps: LinearMaps) -> Floats:
    """Threshold the starlet details at 3σ, with ℓ1 reweighting, and add the coarse scale back."""
    field, scales = problem.field, problem.scales
    norms = starlet.filter_norms(scales)[:, None, None]
    result = np.empty_like(maps.values)
    for index, (image, variance) in enumerate(zip(maps.values, maps.variance, strict=True)):
        typical = float(np.mean(variance[field.footprint] if variance.size > 1 else variance))
        unit = np.sqrt(typical) or 1.0
        details, coarse = starlet.transform((image / unit).astype(np.float32), scales, field.footprint)
        noise = norms
        if variance.size > 1:
            noise = starlet.coefficient_variance(np.where(field.footprint, variance / unit**2, 1), scales)
            if field.kind == "poisson":  # where chance left a place empty, the counts understate the noise
                noise = np.maximum(noise, starlet.smoothed(variance / unit**2, 3, field.footprint) * norms**2)
            noise = np.sqrt(noise)
        floors = np.maximum(THRESHOLD * noise * problem.scale_noise[:scales, None, None], 1e-15).astype(np.float32)
        for detail, floor in zip(details, floors, strict=True):
            coarse += shrink(detail, floor, shrink(detail, floor, None))
        result[index] = coarse * unit
    return result


def nonnegative_maps(problem: Problem, spectra: Floats, maps: LinearMaps) -> Passing[Floats]:
    """Non-negative least squares in each pixel, under Gaussian noise."""
    whitening = problem.subspace.whitening[:, None]
    sizes = np.linalg.norm(spectra * whitening, axis=0)[:, None]
    unit = spectra * whitening / sizes.T
    # χ² is a quadratic form around the unconstrained fit, so the cube need not be read again.
    normal, values = (unit.T @ unit)[..., None], maps.values.reshape(problem.n, -1) * sizes
    for part in np.array_split(values, -(-values.size // 2**14), axis=1):
        part[:] = nonnegative_least_squares(normal, part, sweeps=1000)
        yield
    return np.asarray((values / sizes).reshape(maps.values.shape))
