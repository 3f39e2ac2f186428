"""Point sources, as a term of the scene."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from unweave.core.arrays import Bools, Floats
from unweave.core.separation.fit.dataset import Dataset
from unweave.core.separation.point_sources import Profile, Stamp

# A source's light matters where it is more than this share of the light around it, and of the noise.
_GLARE = 0.2
_MOST_GLARE = 0.45


@dataclass(frozen=True, eq=False)
class Point:
    """A source at (``y``, ``x``) with its own whitened ``spectrum`` ± ``noise``, spread over a ``stamp`` as ``images``.

    Those are as from `Profile.images`, and the profile's PSF is on the live channels.

    No profile is exact. So within the ``core``, a share ``doubt`` of what is left of each pixel is replaced by the
    smooth surroundings, which are ``smooth`` (channels, terms) times ``terms`` (terms, rows, columns).
    ``confusion`` is the flux by which structure in them, or a wrong profile, may have misled the measurement.
    """

    y: float
    x: float
    profile: Profile
    spectrum: Floats
    noise: Floats
    stamp: Stamp
    images: tuple[Floats, Floats]
    core: Stamp
    doubt: Floats
    smooth: Floats
    terms: Floats
    confusion: float = 0.0

    def is_at(self, y: float, x: float) -> bool:
        return bool(np.hypot(y - self.y, x - self.x) < max(1.5, self.profile.fwhm / 2))

    @cached_property
    def image(self) -> Floats:
        """The share of its light in each pixel of the stamp, in the mean channel."""
        return np.tensordot(self.images[0].mean(axis=1), self.images[1], 1)

    def less(self, spectrum: Floats) -> "Point":
        """With this part of its spectrum given to the surroundings, in its own shape."""
        image = self.profile.image(self.y, self.x, self.core)
        smooth, terms = np.column_stack([self.smooth, spectrum]), np.concatenate([self.terms, image[None]])
        return replace(self, spectrum=self.spectrum - spectrum, smooth=smooth, terms=terms)

    def exposure(self, dataset: Dataset) -> Floats:
        """(channels,): the exposure at the source, averaged over its profile."""
        image = np.zeros(dataset.shape)
        image[self.stamp] = np.maximum(self.image, 0)
        return dataset.mean_exposure(image)

    @property
    def surroundings(self) -> Floats:
        """(channels,): the smooth light in a pixel at the core's rim, which a wrong profile hardly affects."""
        rim = np.ones(self.terms.shape[1:], bool)
        rim[1:-1, 1:-1] = False
        return np.asarray(self.smooth @ self.terms[:, rim].mean(axis=1))

    @property
    def contrast(self) -> float:
        """Its brightest pixel over its surroundings."""
        return float(self.image.max() * np.linalg.norm(self.spectrum) / (np.linalg.norm(self.surroundings) + 1e-100))


def without_points(
    points: Sequence[Point], values: Floats, pixels: slice, shape: tuple[int, ...]
) -> tuple[Floats, Floats | None]:
    """Subtract the point sources from (channels, pixels) `values`, which are whole rows of the image.

    Returns what is left, blended with the smooth surroundings in the cores, and the sources' light; None if none is
    near.
    """
    window = (slice(pixels.start // shape[1], pixels.stop // shape[1]), slice(0, shape[1]))
    near = [point for point in points if overlap(point.stamp, window)]
    if not near:
        return values, None
    planes = values.reshape(len(values), -1, shape[1])
    light = point_light(near, window, planes)
    left = planes - light
    for point in near:
        if shared := overlap(point.core, window):
            own, there = shared
            smooth = np.tensordot(point.smooth, point.terms[:, *own], 1)
            left[:, *there] += point.doubt[own] * (smooth - left[:, *there])
    return left.reshape(values.shape), np.maximum(light, 0).reshape(values.shape)


def point_light(points: Sequence[Point], window: Stamp, like: Floats) -> Floats:
    """(channels, rows, columns): what the points put into a window of the image."""
    light = np.zeros_like(like)
    for point in points:
        if shared := overlap(point.stamp, window):
            weights, images = point.images
            light[:, *shared[1]] += np.tensordot((weights * point.spectrum).T, images[:, *shared[0]], 1)
    return light


def diffuse_share(points: Sequence[Point], shape: tuple[int, ...]) -> Floats:
    """(ny, nx): each pixel's weight for the diffuse components, which falls from 1 in the sources' cores."""
    share = np.ones(shape)
    for point in points:
        share[point.core] *= 1 - point.doubt
    return share


def glare(dataset: Dataset, points: Sequence[Point]) -> Bools:
    """(ny, nx): the pixels that the point sources contaminate. At most the worst `_MOST_GLARE` of the field."""
    worst, variance = np.zeros(dataset.shape), dataset.field.pixel_variance
    for point in points:
        noise = 1 if variance is None or dataset.likelihood.counts else np.sqrt(np.median(variance[point.core]))
        floor = _GLARE * np.hypot(np.linalg.norm(point.surroundings), noise)
        worst[point.stamp] = np.maximum(worst[point.stamp], point.image * np.linalg.norm(point.spectrum) / floor)
    return worst > max(1, np.quantile(worst[dataset.field.footprint], 1 - _MOST_GLARE) if points else 0)


def overlap(first: Stamp, second: Stamp) -> tuple[Stamp, Stamp] | None:
    """The pixels that two stamps share, counted within the first and within the second."""
    starts = [max(a.start, b.start) for a, b in zip(first, second, strict=True)]
    stops = [min(a.stop, b.stop) for a, b in zip(first, second, strict=True)]
    if starts[0] >= stops[0] or starts[1] >= stops[1]:
        return None

    def within(stamp: Stamp) -> Stamp:
        rows, columns = (slice(a - own.start, b - own.start) for a, b, own in zip(starts, stops, stamp, strict=True))
        return rows, columns

    return within(first), within(second)
