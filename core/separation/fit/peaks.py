"""The candidates for point sources: local maxima of the light, and of what the components leave of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy import ndimage

from unweave.core.arrays import Floats
from unweave.core.models.projection import unit_rows
from unweave.core.separation import starlet
from unweave.core.separation.fit.dataset import Dataset
from unweave.core.separation.fit.photometry import surface_terms
from unweave.core.separation.fit.scene import without
from unweave.core.separation.point_sources import Profile, stamp_around
from unweave.core.separation.steps import Passing

# The significance of a peak, in σ.
SIGNIFICANT = 4.0
_MOST_PEAKS, _MOST_RESIDUAL_PEAKS = 300, 10
# A maximum of χ² is the highest in a square of this side.
RESIDUAL_BOX = 5
# The width of a source that shows best at each starlet scale, in pixels.
WIDTHS = (1.0, 2.2, 4.5)
# A source is extended if it is this much wider than the points, by more than twice its error.
EXTENDED = 1.4


@dataclass(frozen=True, eq=False)
class Peak:
    """A place, and the rough width in pixels of a source there.

    It is a local maximum of the (ny, nx) ``light``, of the ``excess`` of χ², of both, or of neither if it was given.
    """

    y: float
    x: float
    fwhm: float
    light: Floats | None = None
    excess: Floats | None = None

    @property
    def is_residual(self) -> bool:
        """Whether it shows in χ² alone."""
        return self.light is None and self.excess is not None

    def is_beside(self, other: "Peak") -> bool:
        """Whether the two are too close to be different sources."""
        return math.dist((self.y, self.x), (other.y, other.x)) < 1.5

    def is_as_sharp_as(self, profile: Profile) -> bool:
        """Whether the profile fits it better than one that counts as extended. χ² goes as the square of a profile."""
        images = [(image, root) for image, root in ((self.light, 1), (self.excess, 2**0.5)) if image is not None]
        fits = [self._fits(image, Profile(profile.fwhm / root, profile.beta)) for image, root in images]
        return any(fits) or not fits

    def _fits(self, image: Floats, profile: Profile) -> bool:
        wider = Profile(float(np.sqrt((EXTENDED * 1.15 * seen_width(profile.fwhm)) ** 2 - 1)), profile.beta)
        stamp = stamp_around(self.y, self.x, max(3, int(np.ceil(2 * profile.fwhm))), image.shape)
        within = tuple(
            (part.start - round(at), part.stop - round(at)) for part, at in zip(stamp, (self.y, self.x), strict=True)
        )
        own, other = ((_matched_filters(each, within) @ image[stamp].ravel()).max() for each in (profile, wider))
        return bool(own > other)


@lru_cache(maxsize=64)
def _matched_filters(profile: Profile, within: tuple[tuple[int, int], ...]) -> Floats:
    """(places, pixels): the profile at places within the pixel (0, 0), less any quadratic surface, of unit length."""
    stamp = slice(*within[0]), slice(*within[1])
    offsets = np.linspace(-0.5, 0.5, 5)
    images = np.array([profile.image(y, x, stamp).ravel() for y in offsets for x in offsets])
    return unit_rows(without(images, surface_terms(0, 0, stamp, 3)))


def find_peaks(dataset: Dataset, image: Floats) -> Passing[list[Peak]]:
    """The significant local maxima of the sum of the whitened channels, or of the counts; the strongest first."""
    field, scales = dataset.field, min(len(WIDTHS), starlet.most_scales(image.shape))
    if min(image.shape) < 7:
        return []
    depth = np.where(field.footprint, np.maximum(dataset.depth, 1e-2 * dataset.depth.max()), 1)
    if field.counts is not None:
        image, variance = (
            field.counts,
            np.maximum(field.counts, starlet.smoothed(field.counts, 2, field.footprint)) + 0.5,
        )
        if (known := dataset.backgrounds.known) is not None:
            image = image - known.over_channels(1 / dataset.whitening)
        image, variance = image / depth, variance / depth**2
    else:
        pixels = np.ones(image.shape) if field.pixel_variance is None else field.pixel_variance
        variance = np.where(field.footprint, pixels / depth**2, 1) * len(dataset.flux)
    yield
    details, _ = starlet.transform(image, scales, field.footprint)
    gains = np.pad(dataset.scale_noise, (0, scales), "edge")[:scales, None, None]
    ratios = details / (np.sqrt(starlet.coefficient_variance(variance, scales)) * gains)
    yield
    tops = (ratios > SIGNIFICANT) & (details == ndimage.maximum_filter(details, (1, 3, 3)))
    yield
    peaks: list[Peak] = []
    taken = np.zeros(image.shape, bool)
    for scale, y, x in np.argwhere(tops)[np.argsort(-ratios[tops])]:
        if not taken[y, x] and len(peaks) < _MOST_PEAKS:
            # A sharp source is significant at coarser scales too, but its details fall there.
            sharpest = int(np.argmax(details[:, y, x] * 1.5 ** np.arange(scales)))
            peaks.append(Peak(float(y), float(x), WIDTHS[min(scale, sharpest)], image))
            taken[max(y - 1, 0) : y + 2, max(x - 1, 0) : x + 2] = True
    return peaks


def with_residual_peaks(dataset: Dataset, excess: Floats, peaks: Sequence[Peak]) -> list[Peak]:
    """The `peaks`, and then the strongest maxima of the (ny, nx) `excess` of χ², which show a source among knots."""
    image, peaks = ndimage.gaussian_filter(excess, WIDTHS[0] / 1.5, mode="constant"), list(peaks)
    middle, high = np.quantile(image[dataset.field.footprint], (0.5, 0.84))
    tops = (image == ndimage.maximum_filter(image, RESIDUAL_BOX)) & (image > middle + SIGNIFICANT * (high - middle))
    for y, x in np.argwhere(tops)[np.argsort(-image[tops])][:_MOST_RESIDUAL_PEAKS].tolist():
        found = Peak(y, x, WIDTHS[0], excess=excess)
        near = (at for at, one in enumerate(peaks) if one.fwhm < WIDTHS[-1] and one.is_beside(found))
        if (same := next(near, None)) is None:
            peaks.append(found)
        else:
            peaks[same] = replace(peaks[same], excess=excess)
    return peaks


def seen_width(fwhm: float) -> float:
    """A FWHM in pixels, with the blur of one pixel added in quadrature."""
    return float(np.hypot(fwhm, 1))
