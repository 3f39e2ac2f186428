"""Measuring the subspace on binned pixels.

Maps are smooth and noise is not, so where a component is faint in single pixels, binning gains a great deal.
"""

from dataclasses import replace

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.data.cube import FAINT_FRACTION, Cube
from unweave.core.separation.linear import add_binned, bin_images
from unweave.core.separation.steps import Passing
from unweave.core.separation.subspace.bulk import NoiseEigenvalues
from unweave.core.separation.subspace.filling import prepared_blocks
from unweave.core.separation.subspace.passes import Sums, summed
from unweave.core.separation.subspace.signal import WIDE, Subspace, effective_count, eigen, power_step, with_samples

_FEWEST_BINS = 100
# The binned cube is held in memory, so it has at most this many values.
_MOST_VALUES = 2**23


def sharpen(cube: Cube, subspace: Subspace, n: int) -> Passing[Subspace]:
    """The subspace at the pixel binning that gives the first `n` directions the smallest expected error."""
    field, channels = subspace.field, len(subspace.values)
    side = max(4, int(np.ceil(np.sqrt(channels * field.footprint.size / _MOST_VALUES))))
    if subspace.values[n - 1] > 3 or subspace.pixels < _FEWEST_BINS * side**2 or channels < n + 4:
        return subspace
    (sums,) = yield from summed(_bin_part, cube, subspace, n, side)
    weights: Floats = field.weights * field.emphasis
    noise, weights = bin_images(weights * field.emphasis, side), bin_images(weights, side)
    if isinstance(cube.background, str):
        sums -= (1 - np.sqrt(FAINT_FRACTION)) * subspace.mean[:, None, None] * weights
    sums *= subspace.whitening[:, None, None]
    best = subspace
    while np.count_nonzero(used := weights > 0) >= _FEWEST_BINS:
        shares = noise[used] / weights[used]
        values, vectors, tail = _eigen(sums[:, used] / np.sqrt(weights[used] * shares.sum()), subspace)
        pixels = effective_count(shares)
        floor = max(NoiseEigenvalues(values, pixels, tail).floor(n), 1.0)
        binned = replace(subspace, vectors=vectors, values=values / floor, pixels=pixels, tail=tail / floor**2)
        # A floor that rises means noise correlated between pixels, which binning does not average away.
        if floor < 1.5 and _uncertainty(binned, n) < _uncertainty(best, n):
            best = binned
        sums, noise, weights = (bin_images(images, 2) for images in (sums, noise, weights))
        yield
    return best


def _bin_part(cube: Cube, rows: slice, subspace: Subspace, n: int, side: int) -> Passing[Sums]:
    field = subspace.field
    weights, (ny, nx) = (field.weights * field.emphasis).ravel(), field.footprint.shape
    sums = np.zeros((len(subspace.values), -(-ny // side), -(-nx // side)))
    for block, values, _ in prepared_blocks(cube, rows, field, subspace.filler(n)):
        add_binned(sums, values * weights[block.pixels].astype(values.dtype), block.pixels, nx, side)
        yield
    return (sums,)


def _eigen(samples: Floats, subspace: Subspace) -> tuple[Floats, Floats, float]:
    if len(samples) <= WIDE:
        return *eigen(samples @ samples.T + np.diag(subspace.lacking)), 0.0
    vectors, trace = subspace.vectors, float(np.vdot(samples, samples) + subspace.lacking.sum())
    for _ in range(6):
        probes = with_samples(vectors)
        product = samples @ (samples.T @ probes) + subspace.lacking[:, None] * probes
        values, vectors, tail = power_step(probes, product, trace)
    return values, vectors, tail


def _uncertainty(subspace: Subspace, n: int) -> float:
    """The expected sum of the squared sines of the errors of the first `n` directions."""
    values, channels = subspace.values[:n], len(subspace.values)
    strengths = subspace.pixels * np.maximum(values - subspace.edge, 0) ** 2 / np.maximum(values, 1)
    return float(np.sum(channels / (channels + strengths)))
