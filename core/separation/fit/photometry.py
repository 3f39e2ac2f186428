"""Measuring one point source on a stamp of the cube: its place, its width and its spectrum.

In each channel the stamp is the source's profile plus a quadratic surface, which stands for everything diffuse. So the
measurement owes nothing to the components, whose maps could otherwise hide part of the source.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import ndimage
from scipy.optimize import least_squares

from unweave.core.arrays import Floats
from unweave.core.data.cube import Block, Cube
from unweave.core.separation.fit.dataset import VERY_NOISY, Dataset
from unweave.core.separation.fit.likelihood import Poisson
from unweave.core.separation.fit.points import Point, point_light
from unweave.core.separation.linear import outer_rows
from unweave.core.separation.point_sources import Profile, Stamp, stamp_around

_NARROWEST = 0.3
_BETAS = (2.0, 30.0)
# The Moffat index β is seldom measured, so 1 / β has a prior of this mean and deviation.
_WINGS, WINGS_SCATTER = 0.2, 0.15
# The share of its own light by which a profile is expected to be wrong, and the quadratic surface.
_PROFILE_ERROR, _SURFACE_ERROR = 0.03, 0.1
# A middle that lacks this share of the light around it is a hole.
_HOLE = 0.2
_STEEPEST = 2.0
# A smoothed spectrum has this many independent bands.
_BROAD_BANDS = 24
# Below this share of the brightest band, a band is no measure of the surroundings.
_FAINT_BAND = 0.1


def broadly(spectrum: Floats) -> Floats:
    """A spectrum smoothed, so that weights that follow it do not follow its noise."""
    return np.asarray(ndimage.uniform_filter1d(spectrum, max(len(spectrum) // _BROAD_BANDS, 1)))


def surface_terms(y: float, x: float, stamp: Stamp, half: int) -> Floats:
    """(6, pixels): the terms of a quadratic surface about a place, in units of `half` pixels."""
    rows, columns = ((np.mgrid[stamp] - np.array([y, x])[:, None, None]) / half).reshape(2, -1)
    return np.array([np.ones(len(rows)), rows, columns, rows**2, rows * columns, columns**2])


@dataclass(frozen=True, eq=False)
class Cutout:
    """A ``stamp`` as whitened (channels, pixels): its ``values`` less the ``neighbours``' light and the known
    background, and their ``precision`` as in a `Chunk`. ``terms`` (6, pixels) are the surface's.
    """

    dataset: Dataset
    stamp: Stamp
    values: Floats
    precision: Floats
    neighbours: Floats
    terms: Floats

    @classmethod
    def read(cls, cube: Cube, dataset: Dataset, y: float, x: float, fwhm: float, others: Sequence[Point] = ()) -> Self:
        half = max(3, int(np.ceil(2 * fwhm)))
        stamp = stamp_around(y, x, half, dataset.shape)
        data, valid, variance = cube.part((slice(None), *stamp))
        valid = np.broadcast_to(valid & dataset.field.footprint[stamp], data.shape).reshape(len(data), -1)
        if variance is not None:
            variance = np.where(valid, variance.reshape(valid.shape), 1).astype(float)
        block = Block(slice(0), np.where(valid, data.reshape(valid.shape), 0).astype(float), valid, variance)
        pixels = np.ravel_multi_index(tuple(np.mgrid[stamp]), dataset.shape).ravel()
        chunk = dataset.whitened(dataset.field.measured(block), pixels)
        terms = surface_terms(y, x, stamp, half)
        light = point_light(others, stamp, np.zeros((len(chunk.values), *data.shape[1:]))).reshape(chunk.values.shape)
        known = light if chunk.known is None else light + chunk.known
        return cls(dataset, stamp, chunk.values - light, np.broadcast_to(chunk.precision, light.shape), known, terms)

    @cached_property
    def _even_weights(self) -> Floats:
        """A factor for each channel times one for each pixel, except in very noisy voxels.

        Weights of another pattern in each channel would turn a knot's shape into features of its spectrum.
        """
        channels = np.quantile(self.precision, 0.75, axis=1, keepdims=True) + 1e-100
        even = channels * np.median(self.precision / channels, axis=0)
        return np.where(self.precision * VERY_NOISY > even, even, self.precision)

    def weights(self, image: Floats) -> Floats:
        """(channels, pixels): inverse variances. Those of counts follow a fit of the total, not each voxel's noise."""
        likelihood = self.dataset.likelihood
        if not isinstance(likelihood, Poisson):
            return self._even_weights if self.dataset.field.kind == "variance" else self.precision
        counts = (self.values + self.neighbours) / likelihood.photon
        total, seen = counts.sum(axis=0), self.precision.any(axis=0)
        level = np.median(total[seen]) + 0.5 if seen.any() else 1.0
        excess = max(float((total - level) @ (image * seen)) / max(float(image @ (image * seen)), 1e-300), 0)
        rate = np.maximum(level + excess * image, total - 3 * np.sqrt(np.abs(total)))
        spectrum = np.abs(counts).sum(axis=1, keepdims=True) + 0.5
        return np.asarray(self.precision / (rate * spectrum / spectrum.sum() * likelihood.photon**2))


@dataclass(frozen=True, eq=False)
class Measurement:
    """A ``point``, and its spectrum's variance: ``sky_noise``, plus ``self_noise`` times the spectrum."""

    point: Point
    self_noise: Floats
    sky_noise: Floats


def measure(cutout: Cutout, y: float, x: float, profile: Profile) -> Measurement:
    """The spectrum of a source of this place and shape, by weighted least squares in each channel."""
    dataset, image = cutout.dataset, profile.image(y, x, cutout.stamp)
    weights = cutout.weights(image.ravel())
    peak, (mixture, images) = image.max() + 1e-300, profile.images(y, x, cutout.stamp)
    shapes = np.broadcast_to(mixture.T @ images.reshape(len(images), -1), weights.shape)
    count, weighted = 1 + len(cutout.terms), weights * shapes / peak
    normal = np.empty((len(weights), count, count))
    normal[:, 1:, 1:] = (weights @ outer_rows(cutout.terms.T)).reshape(-1, count - 1, count - 1)
    normal[:, 0, 1:] = normal[:, 1:, 0] = weighted @ cutout.terms.T
    normal[:, 0, 0] = np.vecdot(weighted, shapes) / peak
    normal += np.eye(count) * (1e-12 * normal[:, 1, 1].max() + 1e-200)
    covariance = np.linalg.inv(normal)
    pull = np.column_stack([np.vecdot(weighted, cutout.values), (weights * cutout.values) @ cutout.terms.T])
    found = np.einsum("cij,cj->ci", covariance, pull)
    spectrum, smooth, variance = found[:, 0] / peak, found[:, 1:], covariance[:, 0, 0] / peak**2
    # Each voxel's squared part in the spectrum, over its precision.
    squares = ((covariance[:, 0, :1] * weighted + covariance[:, 0, 1:] @ cutout.terms * weights) / peak) ** 2
    squares /= np.where(cutout.precision > 0, cutout.precision, np.inf)
    self_noise, sky_noise = np.zeros(len(spectrum)), variance
    if isinstance(dataset.likelihood, Poisson):
        squares *= dataset.likelihood.photon
        self_noise = np.vecdot(squares, shapes)
        variance = np.sum(squares * np.maximum(cutout.values + cutout.neighbours, 0), axis=1)
        sky_noise = variance - self_noise * spectrum
    else:
        if dataset.field.kind == "variance":
            variance = np.maximum(variance, squares.sum(axis=1))
        variance = sky_noise = variance * min(dataset.pixel_correlation, 1 / np.sum((image / image.sum()) ** 2))
    own, diffuse = (np.sum(weights * part**2, axis=0) for part in (np.outer(spectrum, image), smooth @ cutout.terms))
    own = _PROFILE_ERROR**2 * own.reshape(image.shape)
    doubt = own / (own + 1 + _SURFACE_ERROR**2 * diffuse.reshape(image.shape))
    stamp = stamp_around(y, x, profile.reach, dataset.shape)
    terms = cutout.terms.reshape(-1, *image.shape)
    point = Point(
        y,
        x,
        profile,
        spectrum,
        np.sqrt(variance),
        stamp,
        profile.images(y, x, stamp),
        cutout.stamp,
        doubt,
        smooth,
        terms,
    )
    return Measurement(point, self_noise, sky_noise)


def without_cusp(cutout: Cutout, point: Point) -> Point:
    """The source, less any diffuse cusp under it that the quadratic surface cannot follow.

    That is judged by how far the flux moves, beyond its noise, when the surface may also bend as r⁴. It has the
    spectrum of the surroundings, and its size is also the error that is left. The wings of a fitted profile are
    hardly measured, so half of their light is added to that error.
    """
    dataset, (mixture, images) = cutout.dataset, point.profile.images(point.y, point.x, cutout.stamp)
    weights = cutout.weights(point.profile.image(point.y, point.x, cutout.stamp).ravel())
    light = np.abs(point.spectrum) * dataset.flux
    image = (mixture * light).sum(axis=1) / (light.sum() + 1e-300) @ images.reshape(len(images), -1)
    variance = dataset.flux**2 @ (1 / np.maximum(weights, 1e-12 * weights.max())) * dataset.pixel_correlation
    design = np.vstack([image, cutout.terms, (cutout.terms[3] + cutout.terms[5]) ** 2]) / np.sqrt(variance)
    plain, bent = (np.linalg.pinv(rows.T, rcond=1e-10)[0] for rows in (design[:-1], design))
    moved = (bent - plain) @ (dataset.flux @ cutout.values / np.sqrt(variance))
    cusp = -moved * max(1 - np.sum((bent - plain) ** 2) / (moved**2 + 1e-300), 0)
    around = broadly(point.surroundings) if dataset.likelihood.counts else point.surroundings
    # A cusp is no brighter than a few times the smooth light under it.
    most = _STEEPEST * max(float(point.smooth[:, 0] @ dataset.flux), 0) / image.max()
    share = float(np.clip(cusp, 0, most)) / max(float(around @ dataset.flux), 1e-300) * bool(around @ dataset.flux > 0)
    share = min(share, _most_to_give(point, around))
    radius = np.hypot(*(np.mgrid[cutout.stamp] - np.array([point.y, point.x])[:, None, None])).ravel()
    wings = 1 - float(image @ (radius <= max(point.profile.fwhm, 1.5))) - 2**-4  # less those of a Gaussian
    misshapen = max(_PROFILE_ERROR, wings / 2) * float(point.spectrum @ dataset.flux) * (point.profile.psf is None)
    return replace(point.less(share * around), confusion=float(np.hypot(cusp, misshapen)))


def _most_to_give(point: Point, around: Floats) -> float:
    """The largest multiple of the spectrum `around` a source that leaves no broad band of its own below 0 by over 2σ.

    It is negative if the surface has already taken more than that, as it can between knots.
    """
    starts = np.linspace(0, len(around), min(len(around), _BROAD_BANDS // 4), endpoint=False).astype(int)
    own, variance, light = (np.add.reduceat(part, starts) for part in (point.spectrum, point.noise**2, around))
    lit = light > _FAINT_BAND * light.max()
    return float(np.min((own + 2 * np.sqrt(variance))[lit] / light[lit], initial=np.inf))


@dataclass(frozen=True)
class Shape:
    """A source's place and profile, the error of the log of its width, and its signal-to-noise ratio.

    ``extent`` is the FWHM of all its light if the profile was checked on the part that no component can make,
    and else 0.
    """

    y: float
    x: float
    profile: Profile
    width_error: float
    significance: float
    extent: float = 0.0


def fit_shape(cutout: Cutout, point: Point, direction: Floats, *, profile: Profile | None = None) -> Shape:
    """Fit a source's position and Moffat profile to the cutout's image along a spectral `direction` (channels,).

    With a `profile`, only the position is fitted.
    """
    weights = cutout.weights(point.profile.image(point.y, point.x, cutout.stamp).ravel())
    precision = direction**2 @ weights
    root = np.sqrt(precision / min(cutout.dataset.pixel_correlation, 1 + point.profile.fwhm**2))
    values = direction @ (weights * cutout.values) / (precision + 1e-300) * root
    basis, sizes, _ = np.linalg.svd((cutout.terms * root).T, full_matrices=False)
    basis = basis[:, sizes > 1e-9 * sizes[0]]
    values = values - basis @ (basis.T @ values)

    def shaped(numbers: Floats) -> Profile:
        return profile or Profile(float(np.exp(numbers[2])), float(1 / numbers[3]))

    def residual(numbers: Floats) -> Floats:
        image = shaped(numbers).image(numbers[0], numbers[1], cutout.stamp).ravel() * root
        image = image - basis @ (basis.T @ image)
        left = values - image * max(image @ values, 0) / (image @ image + 1e-300)
        return np.asarray(left if profile else np.append(left, (numbers[3] - _WINGS) / WINGS_SCATTER))

    count, shift = 2 if profile else 4, 1 + point.profile.fwhm / 2
    start = np.array([point.y, point.x, np.log(max(point.profile.fwhm, 0.8)), _WINGS])[:count]
    lowest = np.array([point.y - shift, point.x - shift, np.log(_NARROWEST), 1 / _BETAS[1]])[:count]
    highest = np.array([point.y + shift, point.x + shift, np.log(4 * point.profile.fwhm + 4), 1 / _BETAS[0]])[:count]
    start = start + np.array([0.01, 0.01, 0, 0])[:count]
    fit = least_squares(residual, start, bounds=(lowest, highest), ftol=1e-3, xtol=1e-4, max_nfev=20)
    scatter = max(2 * fit.cost / max(len(values) - 10, 1), 1)
    spread = np.diag(np.linalg.inv(fit.jac.T @ fit.jac + np.eye(count))) * scatter
    significance = float(np.sqrt(max(values @ values - 2 * fit.cost, 0)))
    return Shape(
        float(fit.x[0]), float(fit.x[1]), shaped(fit.x), 0.0 if profile else float(spread[2] ** 0.5), significance
    )


def leaves_a_hole(cube: Cube, dataset: Dataset, shape: Shape, others: Sequence[Point]) -> bool:
    """Whether taking a source of this shape out leaves its middle clearly darker than a ring around it."""
    cutout = Cutout.read(cube, dataset, shape.y, shape.x, shape.profile.fwhm, others)
    point = measure(cutout, shape.y, shape.x, shape.profile).point
    image, along = shape.profile.image(shape.y, shape.x, cutout.stamp).ravel(), broadly(point.spectrum)
    weights = cutout.weights(image)
    seen, peak = weights.all(axis=0), along @ point.spectrum * image.max()
    left = along @ (cutout.values - np.outer(point.spectrum, image))
    radius = np.hypot(*(np.mgrid[cutout.stamp] - np.array([shape.y, shape.x])[:, None, None])).ravel()
    inner = max(0.6 * shape.profile.fwhm, 1.2)
    middle, ring = seen & (radius < inner), seen & (radius >= inner) & (radius < 2 * inner + 0.5)
    if not (middle.any() and ring.any()):
        return False
    noise = np.sqrt(np.sum(along[:, None] ** 2 / weights[:, middle]) * dataset.pixel_correlation) / middle.sum()
    depth = left[ring].mean() - left[middle].mean()
    return bool(depth > max(_HOLE * left[ring].mean(), _PROFILE_ERROR * peak, 3 * noise))
