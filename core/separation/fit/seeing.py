"""The PSF as a bright point source shows it: an elliptical Moffat whose width and centre follow the channel.

Seeing improves towards the red, and the atmosphere refracts. A nucleus that outshines its host leaves rings under any
one profile. The host is told from the PSF's wings by its spectrum: each pixel may hold any amount of that.
"""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import least_squares

from unweave.core.arrays import Floats
from unweave.core.data.cube import Cube
from unweave.core.errors import InputError
from unweave.core.instrument.channel_images import ChannelImages
from unweave.core.instrument.profiles import from_samples, oversampling_for
from unweave.core.separation.fit.dataset import Dataset
from unweave.core.separation.fit.photometry import Cutout, Shape, measure
from unweave.core.separation.point_sources import Profile
from unweave.core.separation.steps import Passing

# The bands that are fitted, the places along them at which the PSF is kept, and the samples across a pixel.
_BANDS, _NODES, _STEPS = 24, 7, 3
# In widths: how far from the source the fit looks, and how far the PSF reaches.
_SEEN, _REACH = 4, 8
# And how wide the field must be.
_LEAST_FIELD = 5
# The numbers of a profile: y, x and the log of the width, each with a slope and a bend over the band; then the two
# components of the ellipticity and 1 / β. These are the deviations of their priors.
_SPREADS = np.array([1, 1, 0.5, 2, 2, 0.3, 0.5, 0.5, 0.1, 0.2, 0.2, 0.15])
_ROUND_AND_STEADY, _SIZE = [0, 1, 2, 11], (2, 11)
# A source outshines its surroundings if its peak is this many times as bright.
_OUTSHINING = 30
_WINGS = (1 / 30, 1 / 1.5)
# The fall in χ² for which a source's own shape is preferred to one round profile.
_DECISIVE = 100
_PROFILE_ERROR = 0.01


def seeing(cube: Cube, dataset: Dataset, source: Shape, *, always: bool) -> Passing[Profile | None]:
    """The profile of this `source`. Unless asked for `always`, None if a round and steady one fits as well.

    A source that does not outshine its surroundings keeps its mean width and wings, which a cusp under it would mimic.
    """
    if min(dataset.shape) < _LEAST_FIELD * source.profile.fwhm:
        if not always:
            return None
        raise InputError(
            f"The field is under {_LEAST_FIELD} times as wide as the point source, which is too small to tell its "
            "wings from its host (--psf fit). Give the PSF as a file or a formula, or leave it out."
        )
    core = Cutout.read(cube, dataset, source.y, source.x, source.profile.fwhm)
    point = measure(core, source.y, source.x, source.profile).point
    # In the median channel: a source with one line says nothing of the others.
    alone = point.contrast * min(np.median(point.spectrum) / (point.spectrum.mean() + 1e-300) * 2, 1) > _OUTSHINING
    if not (alone or always):
        return None
    yield
    cutout = Cutout.read(cube, dataset, source.y, source.x, _SEEN / 2 * source.profile.fwhm)
    yield
    centres = np.asarray(cube.spectral.centers.value, float)[dataset.field.live]
    along = np.interp(centres, (centres.min(), centres.max()), (-1, 1))
    bands = _Bands(cutout, source, along)
    start = np.zeros(len(_SPREADS))
    start[_ROUND_AND_STEADY] = (
        source.y,
        source.x,
        np.log(source.profile.fwhm),
        np.clip(1 / source.profile.beta, 0.1, 0.5),
    )
    free = [place for place in range(len(start)) if alone or place not in _SIZE]
    plain, plain_chi2 = bands.fit(start, start, [place for place in _ROUND_AND_STEADY if place in free])
    yield
    numbers, chi2 = bands.fit(plain, start, free)
    yield
    if not always and plain_chi2 - chi2 < _DECISIVE * max(chi2 / bands.values.size, 1) * dataset.pixel_correlation:
        return None
    numbers, _ = bands.fit(numbers, start, free)

    fwhm, nodes = float(np.exp(numbers[2])), np.linspace(-1, 1, _NODES)
    reach = min(int(np.ceil(_REACH * fwhm)), max(dataset.shape))
    oversampling = oversampling_for(fwhm / 2, reach)
    offsets = np.arange(-reach * oversampling, reach * oversampling + 1) / oversampling
    samples = _images(numbers, nodes, numbers[0] + offsets, numbers[1] + offsets)
    ends = np.exp(_course(numbers, np.array([-1, 1]))[2])
    psf = from_samples(
        ChannelImages(CubicSpline(nodes, np.eye(_NODES))(along).T, samples),
        oversampling,
        f"a Moffat of β = {1 / numbers[11]:.2g} and FWHM {ends[0]:.2f} to {ends[1]:.2f} pixels, "
        f"fitted at x = {numbers[1]:.1f}, y = {numbers[0]:.1f}",
    )
    return Profile(fwhm, float(1 / numbers[11]), psf)


class _Bands:
    """A cutout in a few broad bands, as (bands, pixels) ``values`` in units of their noise."""

    def __init__(self, cutout: Cutout, source: Shape, along: Floats) -> None:
        weights = cutout.weights(source.profile.image(source.y, source.x, cutout.stamp).ravel())
        groups = np.array_split(np.argsort(along), min(_BANDS, len(along)))
        # Each band is a mean with the same weights in all pixels, so one that lacks a channel is left out.
        typical = np.median(weights, axis=1)
        shares = np.zeros((len(groups), len(along)))
        for row, group in zip(shares, groups, strict=True):
            row[group] = typical[group] / (typical[group].sum() + 1e-300)
        means = shares @ cutout.values
        variance = shares**2 @ (1 / np.maximum(weights, 1e-12 * weights.max())) + (_PROFILE_ERROR * means) ** 2
        self._roots = (variance + 1e-100) ** -0.5 * shares.any(axis=1, keepdims=True)
        self._along, self.values = shares @ along, means * self._roots
        self._rows, self._columns = (np.arange(part.start, part.stop, dtype=float) for part in cutout.stamp)
        radius = np.hypot(self._rows[:, None] - source.y, self._columns - source.x).ravel()
        self._outer = radius > 1.5 * source.profile.fwhm

    def fit(self, start: Floats, centre: Floats, free: list[int]) -> tuple[Floats, float]:
        """The numbers, of which only the `free` ones leave their `start`, and the χ². `centre` is the priors'."""
        host = self._host(start)

        def numbers_at(moved: Floats) -> Floats:
            numbers = start.copy()
            numbers[free] = moved
            return numbers

        def residual(moved: Floats) -> Floats:
            numbers = numbers_at(moved)
            return np.append(self._left(numbers, host), ((numbers - centre) / _SPREADS)[free])

        lowest, highest = centre - 4 * _SPREADS, centre + 4 * _SPREADS
        lowest[11], highest[11] = _WINGS
        bounds = lowest[free], highest[free]
        found = least_squares(residual, start[free], bounds=bounds, x_scale=_SPREADS[free], ftol=1e-4, max_nfev=15)
        return numbers_at(found.x), 2 * found.cost

    def _shapes(self, numbers: Floats) -> Floats:
        images = _images(numbers, self._along, self._rows, self._columns)
        return np.asarray(images.reshape(self.values.shape) * self._roots)

    def _host(self, numbers: Floats) -> Floats:
        """(bands, pixels): in each pixel, the unit vector of the spectrum that the source leaves around it."""
        shapes, inner = self._shapes(numbers), ~self._outer
        fluxes = np.vecdot(shapes * inner, self.values) / (np.vecdot(shapes * inner, shapes) + 1e-300)
        weights = self._roots * self._outer
        around = np.vecdot(weights, self.values - fluxes[:, None] * shapes) / (np.vecdot(weights, weights) + 1e-300)
        host = around[:, None] * self._roots
        return np.asarray(host / (np.linalg.norm(host, axis=0) + 1e-300))

    def _left(self, numbers: Floats, host: Floats) -> Floats:
        """The residuals, with the source's flux in each band and the `host`'s in each pixel at their best."""
        shapes = self._shapes(numbers)
        values, overlap = self.values - host * np.sum(host * self.values, axis=0), shapes * host
        own = np.vecdot(shapes, shapes)
        normal = np.diag(own * (1 + 1e-6) + 1e-12 * own.max()) - overlap @ overlap.T
        light = shapes * np.linalg.solve(normal, np.vecdot(shapes, values))[:, None]
        return np.asarray(values - light + host * np.sum(host * light, axis=0)).ravel()


def _course(numbers: Floats, along: Floats) -> Floats:
    """(3, k): y, x and the log of the width, at places from −1 to 1 along the band."""
    return np.asarray(numbers[:9].reshape(3, 3).T @ np.array([np.ones(len(along)), along, along**2 - 1 / 3]))


def _images(numbers: Floats, along: Floats, rows: Floats, columns: Floats) -> Floats:
    """(k, rows, columns): the share of the light in the pixels around these coordinates."""
    y, x, width = _course(numbers, along)[..., None, None]
    stretch, shear, beta = numbers[9], numbers[10], 1 / numbers[11]
    alpha_squared = np.exp(2 * width) / 4 / (2 ** (1 / beta) - 1)
    within, total = (np.arange(_STEPS) + 0.5) / _STEPS - 0.5, np.zeros((len(along), len(rows), len(columns)))
    for down in (rows[:, None] + shift - y for shift in within):
        for across in (columns + shift - x for shift in within):
            squared = np.exp(stretch) * down**2 + np.exp(-stretch) * across**2
            total += (1 + (np.cosh(shear) * squared + 2 * np.sinh(shear) * down * across) / alpha_squared) ** -beta
    return np.asarray(total * (beta - 1) / (np.pi * alpha_squared * _STEPS**2))
