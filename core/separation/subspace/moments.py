"""The covariance of the channels, and the noise in each, from one pass over the cube."""

from dataclasses import dataclass

import numpy as np

from unweave.core.arrays import Floats, Ints
from unweave.core.data.cube import FAINT_FRACTION, Cube
from unweave.core.errors import InputError
from unweave.core.separation.steps import Passing
from unweave.core.separation.subspace.filling import Filling, weighted_blocks
from unweave.core.separation.subspace.noise import NoiseModel
from unweave.core.separation.subspace.passes import Sums, added, summed
from unweave.core.separation.subspace.weighted_pca import NormalEquations, fill_and_sum

_PAIRS = 1024


@dataclass(frozen=True, eq=False)
class Moments:
    """Weighted means over pixels, after the background is taken off.

    ``covariance`` is that of x xᵀ, or its product with a few probing columns; ``power`` is its diagonal. ``noise``
    is the part of that due to noise, where the noise model gives it. ``coverage`` is the fraction of each channel
    that is data rather than filled in. ``roughness`` is each channel's noise variance as differences of
    neighbouring pixels give it. ``equations`` is None if nothing was filled in.
    """

    covariance: Floats
    power: Floats
    mean: Floats
    noise: Floats | None
    coverage: Floats
    roughness: Floats
    equations: NormalEquations | None

    @property
    def channel_weights(self) -> Floats:
        return np.ones(len(self.power)) if self.equations is None else self.equations.channel_weights


def measure(cube: Cube, field: NoiseModel, fill: Filling, probes: Floats | None = None) -> Passing[Moments]:
    """Accumulate the `Moments` in one pass, with the gaps filled from the model `fill`.

    With (channels, k) `probes`, only the covariance's product with those is formed.

    A background that is estimated on a fraction of the field carries that part's noise, so the mean spectrum's outer
    product counts only by that fraction.
    """
    totals = yield from summed(_measure_part, cube, field, fill, probes)
    covariance, power, sums, noise, lacking, differences, *normal = totals
    pixels, mean = int(field.footprint.sum()), sums / np.sum(field.weights * field.emphasis)
    if isinstance(cube.background, str):
        covariance -= (1 - FAINT_FRACTION) * np.outer(sums, mean if probes is None else mean @ probes)
        power -= (1 - FAINT_FRACTION) * sums * mean
    if not np.isfinite(covariance).all():
        raise InputError("The cube holds values too large to compute with. Mask them, or rescale the cube.")
    if power.sum() <= 0:
        raise InputError("The cube is the same everywhere, so there is nothing to separate. Choose another band.")
    return Moments(
        covariance=covariance / pixels,
        power=power / pixels,
        mean=mean,
        noise=noise / pixels if field.kind in ("poisson", "variance") else None,
        coverage=np.maximum(pixels - lacking, 1) / pixels,
        roughness=_robust_variance(differences) / 2,
        equations=NormalEquations(fill, *normal) if lacking.any() else None,
    )


def _measure_part(cube: Cube, rows: slice, field: NoiseModel, fill: Filling, probes: Floats | None) -> Passing[Sums]:
    channels, weights = int(field.live.sum()), (field.weights * field.emphasis).ravel()
    covariance = np.zeros((channels, channels) if probes is None else probes.shape)
    power, sums, noise, lacking = np.zeros((4, channels))
    normal: Sums = ()
    unit = 1.0 if probes is None else float(np.abs(probes).max())
    unit_probes = np.empty(0) if probes is None else (probes / unit).astype(cube.data.dtype.newbyteorder("="))
    pairs = _neighbours(field)
    differences = np.zeros((channels, len(pairs)))
    for block, values, gaps in weighted_blocks(cube, rows, field):
        weight, known = weights[block.pixels], gaps.known
        if field.gaps or field.kind == "variance":
            normal = added(normal, fill_and_sum(fill, values, gaps, weight, field.emphasis.ravel()[block.pixels]))
        if probes is None:
            root = np.sqrt(weight)
            scaled = values.astype(float, copy=False) if field.pixel_variance is None else values * root
            covariance += scaled @ scaled.T
            sums += scaled @ root
        else:  # in the block's own precision, rescaled so that squares neither overflow nor vanish
            size = float(max(values.max(), -values.min())) or 1.0
            scaled, low = values / size, weight.astype(values.dtype)
            # Of the ways to order these two thin products, BLAS is much the fastest at this one.
            seen = (scaled.T @ unit_probes).T * low
            covariance += np.multiply((seen @ scaled.T).T, size**2 * unit, dtype=float)
            sums += size * (scaled @ low).astype(float)
            power += size**2 * (np.square(scaled, out=scaled) @ low).astype(float)
        lacking += np.bincount(gaps.channels, gaps.shares, channels)
        if field.kind == "poisson":
            noise += block.data @ weight.astype(block.data.dtype)
        elif block.variance is not None:
            noise += (block.variance * known) @ weight.astype(block.variance.dtype)
            kept = (1 - gaps.shares) ** 2 * block.variance[gaps.channels, gaps.pixels] * weight[gaps.pixels]
            noise += np.bincount(gaps.channels, kept, channels)
        else:
            here = slice(*np.searchsorted(pairs, (block.pixels.start, block.pixels.stop)))
            left = pairs[here] - block.pixels.start
            differences[:, here] = (values[:, left] - values[:, left + 1]) * (known[:, left] & known[:, left + 1])
        yield
    power = np.diag(covariance).copy() if probes is None else power
    return covariance, power, sums, noise, lacking, differences, *normal


def _neighbours(field: NoiseModel) -> Ints:
    """A sample of the pixels that have another of the field to their right; none if the noise is known."""
    both = np.zeros_like(field.footprint)
    if field.kind not in ("poisson", "variance"):
        both[:, :-1] = field.footprint[:, :-1] & field.footprint[:, 1:]
    pairs = np.flatnonzero(both)
    return pairs[:: max(1, len(pairs) // _PAIRS)]


def _robust_variance(samples: Floats) -> Floats:
    """Each row's variance, as (1.4826 × the median absolute value)², leaving zeros out."""
    if not samples.size:
        return np.zeros(len(samples))
    ordered = np.sort(np.abs(samples), axis=1)
    middle = (np.count_nonzero(ordered == 0, axis=1) + ordered.shape[1] - 1) // 2
    return np.asarray((1.4826 * ordered[np.arange(len(ordered)), middle]) ** 2)
