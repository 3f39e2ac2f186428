"""The noise of a cube in enough detail to test a fit against it, or to draw more of it."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from unweave.core.arrays import Bools, Floats
from unweave.core.data.cube import Cube
from unweave.core.separation.steps import Passing
from unweave.core.separation.subspace.filling import prepared_blocks
from unweave.core.separation.subspace.passes import Sums, summed
from unweave.core.separation.subspace.rank import estimate_rank
from unweave.core.separation.subspace.signal import Subspace

_PROBES = 32
_PROBED_VOXELS, _SAMPLED_VOXELS = 2**20, 2**23
_LONGEST_LAG = 32
# Correlations below these are taken for none: between adjacent pixels or channels, and further out.
_ADJACENT, _DISTANT = 0.04, 0.006
# Counts whose variance is within this factor of Poisson's are taken to be Poisson counts.
PLAIN_COUNTS = 1.2


@dataclass(frozen=True, eq=False)
class NoiseCovariance:
    """The noise's level, and its correlations.

    A voxel's variance is ``level`` times its expected counts, or times its value in the variance cube, or else
    times ``channel_variance`` (live channels,). ``between_pixels`` is the autocorrelation, with lag 0 at its centre.
    ``between_channels`` is the correlation of adjacent channels.
    """

    level: float
    channel_variance: Floats
    between_pixels: Floats
    between_channels: float

    @property
    def summed(self) -> float:
        """The variance of a sum over many pixels, over that of independent ones."""
        return float(max(self.between_pixels.sum(), 1))

    @property
    def squared(self) -> float:
        """The variance of a sum of squares, such as χ², over that of independent pixels: Σ ρ²."""
        return float(np.sum(self.between_pixels**2))

    def under(self, image: Floats) -> float:
        """The variance of a sum weighted by an (ny, nx) `image`, over that of independent pixels.

        It runs from 1 for a single pixel to `summed` for a smooth image.
        """
        reach = len(self.between_pixels) // 2
        if not reach or not image.any():
            return 1.0
        overlaps = _lagged(image[None], reach)
        return float(max(np.vdot(overlaps, self.between_pixels) / overlaps[reach, reach], 1))


def measure_scatter(cube: Cube, subspace: Subspace, n: int) -> Passing[NoiseCovariance]:
    """Measure the noise's level and correlations outside the signal subspace, where a poor fit cannot add to them.

    `subspace` is that of the unbinned pixels, found for `n` components.
    """
    field, values = subspace.field, subspace.values
    signal = subspace.vectors[:, : estimate_rank(subspace).count]
    channels, rank = signal.shape
    spare = int(min(channels, subspace.pixels)) - rank
    between_pixels: Floats = np.ones((1, 1))
    between_channels, level = 0.0, 1.0
    if spare > 0:
        count = int(min(spare, np.clip(_PROBED_VOXELS // field.footprint.size, 4, _PROBES)))
        probes = np.random.default_rng(0).standard_normal((channels, count))
        probes = np.linalg.qr(probes - signal @ (signal.T @ probes))[0]
        images, (power, adjacent) = yield from summed(_probe_part, cube, subspace, n, signal, probes)
        between_pixels = _autocorrelation(images.reshape(count, *field.footprint.shape), field.footprint)
        # Taking smooth spectra out anticorrelates what is left, even of independent channels.
        found = adjacent / max(power, 1e-300) + np.vdot(signal[1:], signal[:-1]) / (channels - rank)
        between_channels = float(found) if spare >= 8 and found > _ADJACENT + 3 / np.sqrt(images.size) else 0.0
    if spare >= 3:
        pixels = subspace.pixels / np.sum(between_pixels**2)
        level = float(values[rank:].mean() / max(1 - rank / pixels, 0.5))
    if field.kind in ("poisson", "variance"):
        level *= subspace.excess
    if field.kind == "poisson" and 1 / PLAIN_COUNTS < level < PLAIN_COUNTS:
        level = 1.0
    return NoiseCovariance(max(level, 1e-12), subspace.variance, between_pixels, between_channels)


def _probe_part(cube: Cube, rows: slice, subspace: Subspace, n: int, signal: Floats, probes: Floats) -> Passing[Sums]:
    """The images along the `probes`; and from a sample of pixels, the noise's power and that of adjacent channels."""
    field, whitening = subspace.field, subspace.whitening[:, None]
    mean = subspace.mean[:, None] * isinstance(cube.background, str)
    projector, roots = (probes * whitening).T, np.sqrt(field.weights).ravel()
    inside, sampled = np.flatnonzero(roots), np.zeros(len(roots), bool)
    sampled[inside[:: len(inside) * len(mean) // _SAMPLED_VOXELS + 1]] = True
    images, products = np.zeros((len(projector), len(roots))), np.zeros(2)
    for block, data, _ in prepared_blocks(cube, rows, field, subspace.filler(n)):
        root, chosen = roots[block.pixels], np.flatnonzero(sampled[block.pixels])
        images[:, block.pixels] = (projector @ data - projector @ mean) * root
        rest = (data.take(chosen, axis=1) - mean) * whitening * root[chosen]
        rest -= signal @ (signal.T @ rest)
        products += np.vdot(rest, rest), np.vdot(rest[1:], rest[:-1])
        yield
    return images, products


def _lagged(images: Floats, reach: int) -> Floats:
    """The sums of the images' products with themselves, shifted by up to `reach` pixels. Lag 0 is at the centre."""
    size = [fft.next_fast_len(side + 2 * reach, real=True) for side in images.shape[1:]]
    power, lags = sum(np.abs(fft.rfft2(image, size)) ** 2 for image in images), np.arange(-reach, reach + 1)
    return np.asarray(fft.irfft2(power, size)[np.ix_(lags, lags)])


def _autocorrelation(images: Floats, inside: Bools) -> Floats:
    """The (k, ny, nx) `images`' mean autocorrelation, out to where it dies away; [[1]] if it is not significant."""
    ny, nx = inside.shape
    longest = min(_LONGEST_LAG, max(ny, nx) // 4)
    lags = np.arange(-longest, longest + 1)
    sums, pairs = _lagged(images, longest), _lagged(inside[None].astype(float), longest)
    if not longest or sums[longest, longest] <= 0:
        return np.ones((1, 1))
    found = np.where(pairs > 0.1 * pairs.max(), sums / np.maximum(pairs, 0.5), 0)
    found /= found[longest, longest]
    chance = 1 / np.sqrt(len(images) * inside.sum())
    if max(found[longest + 1, longest], found[longest, longest + 1]) < max(_ADJACENT, 4 * chance):
        return np.ones((1, 1))
    ring = np.maximum.outer(np.abs(lags), np.abs(lags)).ravel()
    means = np.bincount(ring, found.ravel()) / np.bincount(ring)
    # Fitting the maps leaves a slight anticorrelation at long lags, which is not the noise's.
    reach = int(np.clip(np.argmax(np.append(means < max(_DISTANT, 1.5 * chance), True)), 1, longest))
    kept = slice(longest - reach, longest + reach + 1)
    return found[kept, kept]
