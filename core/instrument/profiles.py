"""Point-spread functions from formulas, radial profiles and images. Lengths are in the cube's pixels."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from unweave.core.arrays import Floats
from unweave.core.instrument.channel_images import ChannelImages
from unweave.core.instrument.compression import compressed, recompressed
from unweave.core.instrument.psf import Psf

# Of each channel's kernel. Every further term costs the fit one more convolution.
TOLERANCE = 1e-2
# A kernel ends where this share of the light is left, or at this distance.
LOST_LIGHT, MOST_REACH = 2e-3, 160
FWHM = np.sqrt(8 * np.log(2))
_MOST_SAMPLES = 400


def gaussian(fwhm: ArrayLike, description: str = "") -> Psf:
    """exp(−r² / 2σ²), with one FWHM for each channel."""
    sigma = np.asarray(fwhm, float)[:, None] / FWHM
    return radial(lambda radius: -np.expm1(-0.5 * (radius / sigma) ** 2), description)


def moffat(fwhm: ArrayLike, beta: ArrayLike, description: str = "") -> Psf:
    """(1 + r² / α²)^−β, with one FWHM for each channel, and one β > 1 for each or for all."""
    return king(np.asarray(fwhm, float) / (2 * np.sqrt(2 ** (1 / np.asarray(beta, float)) - 1)), beta, description)


def king(core: ArrayLike, slope: ArrayLike, description: str = "") -> Psf:
    """(1 + r² / core²)^−slope, with one core radius for each channel, and one slope > 1 for each or for all."""
    cores, slopes = (each[:, None] for each in np.broadcast_arrays(np.asarray(core, float), np.asarray(slope, float)))
    return radial(lambda radius: 1 - (1 + (radius / cores) ** 2) ** (1 - slopes), description)


def radial(enclosed: Callable[[Floats], Floats], description: str = "") -> Psf:
    """A circular PSF from its encircled energy: `enclosed` maps (k,) radii to (channels, k) fractions of the light."""
    radii = np.r_[0, np.geomspace(1e-2, 1.5 * (MOST_REACH + 1), 500)]
    within = enclosed(radii)
    reach = int(np.ceil(radii[(within.min(axis=0) < 1 - LOST_LIGHT).sum().clip(1, len(radii) - 1)] + 0.5))
    reach = min(reach, MOST_REACH)
    half_light = radii[(within.max(axis=0) < 0.5).sum().clip(1, len(radii) - 1)]
    oversampling = oversampling_for(half_light, reach)
    # Rings become a few shared profiles first, so that thousands of channels cost no more than ten.
    rings = np.diff(within, axis=1)
    usual = np.sqrt(rings.mean(axis=0) + 1e-12)
    shared = compressed(np.array_split((rings / usual)[:, None], -(-len(rings) // 128)), TOLERANCE / 20)
    shared = recompressed(shared, TOLERANCE / 10)
    curves = np.cumsum(np.pad(shared.images[:, 0] * usual, ((0, 0), (1, 0))), axis=1)

    # Cells of a quadrant, several to a pixel. Each takes the light of a ring through it, so no core is missed.
    cells = (
        2 * oversampling * int(np.clip(np.ceil(6 / (half_light * oversampling)), 1, 400 // reach // oversampling or 1))
    )
    along = (np.arange((2 * reach + 1) * cells // 2) + 0.5) / cells
    radius = np.hypot(along[:, None], along)
    inner, outer = np.maximum(radius - 0.25 / cells, 0), radius + 0.25 / cells
    inner[0, 0], outer[0, 0] = 0, 2 / cells / np.sqrt(np.pi)
    starts = np.arange(-reach * oversampling, reach * oversampling + 1)[:, None] / oversampling
    window = sum((np.abs(side * along - starts) < 0.5).astype(float) for side in (1, -1))
    samples = []
    for curve in curves:
        light = np.interp(outer**2, radii**2, curve) - np.interp(inner**2, radii**2, curve)
        samples.append(window @ (light / (np.pi * (outer**2 - inner**2) * cells**2)) @ np.transpose(window))
    return from_samples(ChannelImages(shared.spectra, np.array(samples)), oversampling, description)


def beams(covariances: Floats, binning: int = 1) -> tuple[ChannelImages, int]:
    """Sample the Gaussian beams exp(−½ xᵀ C⁻¹ x) for `from_samples`. Returns the samples and their oversampling.

    `covariances` C is (k, 2, 2), in pixels² along x and y. A radio image holds the values at its pixels' centres, and a
    pixel of the cube averages `binning`² of those.
    """
    sigmas = np.sqrt(np.linalg.eigvalsh(covariances))
    reach = min(int(np.ceil(4 * sigmas.max() + 0.5)), MOST_REACH)
    oversampling = oversampling_for(1.18 * sigmas.min(), reach)
    along = np.arange(-reach * oversampling, reach * oversampling + 1) / oversampling
    count = min(binning, 6)
    shifts = (np.arange(count) + 0.5) / count - 0.5

    def drawn(part: Floats) -> Floats:
        (xx, xy), (_, yy) = np.moveaxis(np.linalg.inv(part), 0, -1)[..., None, None]
        places = ((along + dx, along[:, None] + dy) for dx in shifts for dy in shifts)
        total = np.sum([np.exp(-0.5 * (xx * x**2 + 2 * xy * x * y + yy * y**2)) for x, y in places], axis=0)
        return np.asarray(total / total[:, ::oversampling, ::oversampling].sum(axis=(1, 2), keepdims=True))

    distinct, index = np.unique(covariances, axis=0, return_inverse=True)
    found = compressed(map(drawn, np.array_split(distinct, -(-len(distinct) // 16))), TOLERANCE / 10)
    return ChannelImages(found.spectra[:, index.ravel()], found.images), oversampling


def from_images(
    kernels: ChannelImages, center: tuple[float, float], step: tuple[float, float], description: str = ""
) -> Psf:
    """A PSF from an image for each channel, on pixels of another size.

    `center` is the source's y and x among those pixels. `step` is their height and width in the cube's pixels, negative
    where the axis runs the other way.
    """
    shape = kernels.shape[1:]
    edges = [(np.arange(side + 1) - 0.5 - at) * size for side, at, size in zip(shape, center, step, strict=True)]
    reach = int(np.clip(np.ceil(max(np.abs(each).max() for each in edges) - 0.5 - 1e-6), 1, MOST_REACH))
    oversampling = int(np.clip(1 / max(map(abs, step)) + 1e-6, 1, oversampling_for(1, reach)))
    places = np.arange(-reach * oversampling, reach * oversampling + 1) / oversampling
    rows, columns = (_pixel_shares(each, places) for each in edges)
    return from_samples(ChannelImages(kernels.spectra, rows @ kernels.images @ columns.T), oversampling, description)


def _pixel_shares(edges: Floats, places: Floats) -> Floats:
    """(places, cells): the matrix from the light in cells with these `edges` to that in a pixel centred on each place.

    The cumulative light is interpolated by a cubic spline. Taking each cell as evenly lit would widen the PSF.
    """
    from scipy.interpolate import CubicSpline

    order = slice(None, None, 1 if edges[-1] > edges[0] else -1)
    edges, count = edges[order], len(edges) - 1
    cumulative = CubicSpline(edges, np.tri(count + 1, count, -1), bc_type="natural")
    below, above = (cumulative(np.clip(places + side, edges[0], edges[-1])) for side in (-0.5, 0.5))
    return np.asarray((above - below)[:, order])


def half_light_radii(psf: Psf) -> Floats:
    """(channels,), in pixels. They include the width of the pixel itself."""
    y, x = (np.arange(side) - side // 2 for side in psf.samples.shape[1:])
    rings = np.rint(2 * np.hypot(y[:, None], x)).astype(int).ravel()
    within = psf.weights.T @ np.cumsum([np.bincount(rings, one.ravel()) for one in psf.samples], axis=1)
    radii = np.sqrt(np.cumsum(np.bincount(rings)) / np.pi) / psf.oversampling
    return np.sqrt([np.interp(row[-1] / 2, np.r_[0, row], np.r_[0, radii**2]) for row in within])


def oversampling_for(half_light: float, reach: int) -> int:
    """Enough samples a pixel to interpolate a PSF of this half-light radius, if its `reach` leaves room for them."""
    wanted = 1 if half_light > 3 else 2 if half_light > 1.5 else 4 if half_light > 0.4 else 8
    return max(1, min(wanted, _MOST_SAMPLES // reach))


def from_samples(samples: ChannelImages, oversampling: int, description: str = "") -> Psf:
    """The PSF with these samples: without its empty rim, with as few terms as it needs, and summing to 1."""

    def normalised(values: ChannelImages) -> ChannelImages:
        return values.scaled(1 / (values.images[:, ::oversampling, ::oversampling].sum(axis=(1, 2)) @ values.spectra))

    samples = normalised(samples)
    reach = samples.shape[1] // 2 // oversampling
    away = np.abs(np.arange(-reach, reach + 1))
    ring = np.maximum(away[:, None], away).ravel()
    light = np.array([np.bincount(ring, one[::oversampling, ::oversampling].ravel()) for one in samples.images])
    beyond = 1 - np.cumsum(samples.spectra.T @ light, axis=1).min(axis=0)
    cut = (reach - min(reach, int(np.count_nonzero(beyond > LOST_LIGHT / 2)) + 1)) * oversampling
    images = samples.images[:, cut : -cut or None, cut : -cut or None]
    # Errors are weighed as photon noise would weigh them, so that the faint wings count too.
    mean = np.tensordot(samples.spectra.mean(axis=1), images, 1)
    noise = np.sqrt(np.maximum(mean, 0) + 1e-4 * mean.max())
    few = recompressed(ChannelImages(samples.spectra, images / noise), TOLERANCE)
    few = normalised(ChannelImages(few.spectra, few.images * noise))
    sizes = np.abs(few.spectra).max(axis=1) * np.sign(few.spectra.sum(axis=1) + 1e-300)
    return Psf(few.spectra / sizes[:, None], few.images * sizes[:, None, None], oversampling, description)
