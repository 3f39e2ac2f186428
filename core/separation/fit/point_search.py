"""Finding the point sources: compact peaks whose spectrum is no mixture of the components'."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy import ndimage
from scipy.optimize import lsq_linear
from scipy.special import chdtrc

from unweave.core.arrays import Bools, Floats
from unweave.core.data.cube import Cube
from unweave.core.separation import starlet
from unweave.core.separation.fit.dataset import Dataset
from unweave.core.separation.fit.likelihood import Poisson
from unweave.core.separation.fit.photometry import Cutout, Measurement, Shape, fit_shape, measure, surface_terms
from unweave.core.separation.fit.points import Point, glare
from unweave.core.separation.fit.scene import ModelledComponent, Scene, without
from unweave.core.separation.point_sources import Profile, stamp_around
from unweave.core.separation.steps import Passing

_PEAK = 4.0
_MOST_PEAKS = 300
# The width of a source that shows best at each starlet scale, and the widest that counts as a point, in pixels.
_WIDTHS, WIDEST = (1.0, 2.2, 4.5), 7.0
_BETA = 4.0
# A source is extended if it is this much wider than the points, by more than twice its error.
_EXTENDED = 1.4
# The chance that any mixture of the components passes for a clear source, and the share of them among all that are
# kept.
_CLEAR, _FALSE_DISCOVERIES = 3e-3, 0.05
# Below this chance of being a mixture, a sharp peak is kept out of a first fit.
_SUSPECT = 0.2
_MOST_SHAPES = 30
# The signal-to-noise ratio at which a source's shape is well measured.
_STRONG = 15
# Spectra are compared in each of these numbers of bands that leaves enough signal in one.
_BANDS, _BAND_SIGNAL = (8, 24, 72), 4.0
# How far a knot may be from a mixture: in each band, in units of a parameter map's scatter, and towards the spectrum
# around it, in units of the brightness there.
_CALIBRATION, _LOCAL_SCATTER, _CONTRAST = 0.01, 0.5, 1.0
# A wide peak may be a core with a gradient: its coordinates drift by this much for each pixel of width beyond these.
_DRIFT, _UNRESOLVED = 0.1, 2.5


@dataclass(frozen=True, eq=False)
class Peak:
    """A local maximum of the (ny, nx) ``image``, and its rough width in pixels."""

    y: float
    x: float
    fwhm: float
    image: Floats

    def is_as_sharp_as(self, profile: Profile) -> bool:
        """Whether the profile, on a quadratic surface, fits it better than one that counts as extended."""
        wider = Profile(float(np.sqrt((_EXTENDED * 1.15 * _seen_width(profile.fwhm)) ** 2 - 1)), profile.beta)
        half = max(3, int(np.ceil(2 * profile.fwhm)))
        stamp = stamp_around(self.y, self.x, half, self.image.shape)
        within = tuple(
            (part.start - round(at), part.stop - round(at)) for part, at in zip(stamp, (self.y, self.x), strict=True)
        )
        own, other = ((_matched_filters(each, within) @ self.image[stamp].ravel()).max() for each in (profile, wider))
        return bool(own > other)


@lru_cache(maxsize=64)
def _matched_filters(profile: Profile, within: tuple[tuple[int, int], ...]) -> Floats:
    """(places, pixels): the profile at places within the pixel (0, 0), less any quadratic surface, of unit length."""
    stamp = slice(*within[0]), slice(*within[1])
    offsets = np.linspace(-0.5, 0.5, 5)
    images = np.array([profile.image(y, x, stamp).ravel() for y in offsets for x in offsets])
    filters = without(images, surface_terms(0, 0, stamp, 3))
    return np.asarray(filters / np.linalg.norm(filters, axis=1, keepdims=True))


def find_peaks(dataset: Dataset, image: Floats) -> list[Peak]:
    """The significant local maxima of the sum of the whitened channels, or of the counts; the strongest first."""
    field, scales = dataset.field, min(len(_WIDTHS), starlet.most_scales(image.shape))
    if min(image.shape) < 7:
        return []
    if field.counts is not None:
        image, variance = (
            field.counts,
            np.maximum(field.counts, starlet.smoothed(field.counts, 2, field.footprint)) + 0.5,
        )
    else:
        pixels = np.ones(image.shape) if field.pixel_variance is None else field.pixel_variance
        variance = np.where(field.footprint, pixels, 1) * len(dataset.flux)
    details, _ = starlet.transform(image, scales, field.footprint)
    gains = np.pad(dataset.scale_noise, (0, scales), "edge")[:scales, None, None]
    ratios = details / (np.sqrt(starlet.coefficient_variance(variance, scales)) * gains)
    tops = (ratios > _PEAK) & (details == ndimage.maximum_filter(details, (1, 3, 3)))
    peaks: list[Peak] = []
    taken = np.zeros(image.shape, bool)
    for scale, y, x in np.argwhere(tops)[np.argsort(-ratios[tops])]:
        if not taken[y, x] and len(peaks) < _MOST_PEAKS:
            # A sharp source is significant at coarser scales too, but its details fall there.
            sharpest = int(np.argmax(details[:, y, x] * 1.5 ** np.arange(scales)))
            peaks.append(Peak(float(y), float(x), _WIDTHS[min(scale, sharpest)], image))
            taken[max(y - 1, 0) : y + 2, max(x - 1, 0) : x + 2] = True
    return peaks


def widest_point(dataset: Dataset) -> float:
    return min(WIDEST, min(dataset.shape) / 4)


def shape_of(
    cube: Cube, dataset: Dataset, peak: Peak, scene: Scene | None = None, others: Sequence[Point] = ()
) -> Shape:
    """Fitted twice if the first stamp proves too small. What sets a source apart from the components shows it best."""
    shape = Shape(peak.y, peak.x, Profile(peak.fwhm, _BETA), 0.0, 0.0)
    for _ in range(3):
        before = shape.profile.fwhm
        cutout = Cutout.read(cube, dataset, shape.y, shape.x, before, others)
        point = measure(cutout, shape.y, shape.x, shape.profile).point
        shape = fit_shape(cutout, point, _smoothed(point.spectrum))
        if scene is not None and shape.significance > _STRONG:
            scale = np.sqrt(cutout.weights(np.zeros(cutout.terms.shape[1])).mean(axis=1)) + 1e-150
            own = (
                without(
                    _smoothed(point.spectrum)[None] * scale, np.vstack(_local_columns(scene, dataset, point)) * scale
                )[0]
                / scale
            )
            apart = fit_shape(cutout, point, own)
            shape = apart if apart.significance > _STRONG else shape
        if shape.profile.fwhm < max(1.3 * before, 1.5) or shape.profile.fwhm > 1.5 * WIDEST:
            break
    return shape


def find_points(
    cube: Cube, dataset: Dataset, scene: Scene, peaks: Sequence[Peak], *, tentative: bool = False
) -> Passing[tuple[tuple[Point, ...], Bools | None]]:
    """The peaks that have a spectrum of their own, and the width of the narrowest such sources.

    The clearest set that width. Of the peaks that are as sharp, more are then accepted, at a bounded rate of false
    discoveries (Benjamini and Hochberg). A `tentative` search takes all that may be points, so that a fit can be made
    without them, against which to judge them.

    The suspects that are not accepted stay in the maps, but must not pull on the spectra. So this also returns the
    (ny, nx) pixels away from them, or None if there are none.
    """
    chances: dict[Peak, float] = {}
    clear: list[Shape] = []
    rough: list[Point] = []
    tries = 0
    for peak in peaks:
        yield
        if any(np.hypot(peak.y - one.y, peak.x - one.x) < max(1.5, one.profile.fwhm) for one in clear):
            continue
        cutout = Cutout.read(cube, dataset, peak.y, peak.x, peak.fwhm, rough)
        chances[peak] = chance_of_mixture(dataset, scene, measure(cutout, peak.y, peak.x, Profile(peak.fwhm, _BETA)))
        if chances[peak] > _CLEAR / len(peaks) * (10 if tentative else 1) or (tries := tries + 1) > _MOST_SHAPES:
            continue
        shape = shape_of(cube, dataset, peak, scene, rough)
        if shape.profile.fwhm <= widest_point(dataset) and shape.significance > _PEAK:
            clear.append(shape)
            del chances[peak]
            cutout = Cutout.read(cube, dataset, shape.y, shape.x, shape.profile.fwhm, rough)
            rough.append(measure(cutout, shape.y, shape.x, shape.profile).point)
    if not clear:
        return (), None
    profile = _common_profile(clear)
    sharp = [peak for peak in chances if peak.is_as_sharp_as(profile)]
    places = [(one.y, one.x) for one in clear if not _is_wider(one, profile.fwhm)]
    trials = len(places) + len(sharp)
    places += [(peak.y, peak.x) for peak in sharp]
    found = yield from measure_all(cube, dataset, places, profile)
    final = np.array([chance_of_mixture(dataset, scene, one) for one in found])
    ranked = np.sort(final)
    passing = ranked[ranked < _FALSE_DISCOVERIES * np.arange(1, len(final) + 1) / trials]
    limit = _SUSPECT if tentative else passing.max(initial=-1)
    suspects = [one.point for one, chance in zip(found, final, strict=True) if limit < chance < _SUSPECT]
    kept = [one.point for one, chance in zip(found, final, strict=True) if chance <= limit]
    return _without_component_lines(dataset, scene, kept), ~glare(dataset, suspects) if suspects else None


def _without_component_lines(dataset: Dataset, scene: Scene, points: Sequence[Point]) -> tuple[Point, ...]:
    """Gas that peaks under a source would be counted with it. So a source is taken to be smooth under a mapped line."""
    lines, cleared = (
        [
            index
            for index, one in enumerate(scene.components)
            if isinstance(one, ModelledComponent) and one.is_moving_line
        ],
        [],
    )
    for point in points:
        if lines:
            spectra = _local_columns(scene, dataset, point)[0][lines]
            steps = np.diff(np.vstack([point.spectrum, spectra]) / dataset.whitening) * dataset.whitening[1:]
            trace = np.linalg.lstsq(steps[1:].T, steps[0], rcond=1e-3)[0] @ spectra
            image = point.profile.image(point.y, point.x, point.core)
            smooth, terms = np.column_stack([point.smooth, trace]), np.concatenate([point.terms, image[None]])
            point = replace(point, spectrum=point.spectrum - trace, smooth=smooth, terms=terms)
        cleared.append(point)
    return tuple(cleared)


def listed_points(cube: Cube, dataset: Dataset, places: Sequence[tuple[float, float]]) -> Passing[tuple[Point, ...]]:
    """The sources at these (y, x), each moved to its own peak if it shows one."""
    shapes = []
    for y, x in places:
        shapes.append(shape_of(cube, dataset, Peak(y, x, _WIDTHS[1], np.zeros(0))))
        yield
    plain = [one for one in shapes if one.significance > _PEAK and one.profile.fwhm <= 1.5 * WIDEST]
    profile = _common_profile(plain) if plain else Profile(_WIDTHS[1], _BETA)
    return tuple(one.point for one in (yield from measure_all(cube, dataset, places, profile)))


def measure_all(
    cube: Cube, dataset: Dataset, places: Sequence[tuple[float, float]], profile: Profile
) -> Passing[list[Measurement]]:
    """Centre and measure each in turn, with the others' light taken out, until neighbours have settled."""
    found: dict[int, Measurement] = {}
    spots = np.reshape(places, (-1, 2))
    crowded = np.sum(np.abs(spots[:, None] - spots).max(axis=2) < 2 * profile.reach, axis=1) > 1
    for sweep in range(3):
        for place in np.flatnonzero(crowded | (sweep == 0)).tolist():
            y, x = places[place]
            cutout = Cutout.read(
                cube, dataset, y, x, profile.fwhm, [one.point for k, one in found.items() if k != place]
            )
            point = measure(cutout, y, x, profile).point
            shape = fit_shape(cutout, point, _smoothed(point.spectrum), profile=profile)
            found[place] = measure(cutout, *((shape.y, shape.x) if shape.significance > _PEAK else (y, x)), profile)
            yield
    return list(found.values())


def _common_profile(shapes: Sequence[Shape]) -> Profile:
    """The weighted mean of those that are as narrow as the narrowest of the strong ones."""
    strong = [one for one in shapes if one.significance >= min(_STRONG, max(other.significance for other in shapes))]
    narrowest = min(one.profile.fwhm * np.exp(min(2 * one.width_error, 1)) for one in strong)
    alike = [one for one in strong if not _is_wider(one, narrowest / 1.15)] or strong
    weights = [one.significance**2 for one in alike]
    fwhm, wings = np.average([(one.profile.fwhm, 1 / one.profile.beta) for one in alike], axis=0, weights=weights)
    return Profile(float(fwhm), float(1 / wings))


def _seen_width(fwhm: float) -> float:
    """With the blur of a pixel, below which widths cannot be told apart."""
    return float(np.hypot(fwhm, 1))


def _is_wider(shape: Shape, fwhm: float) -> bool:
    return _seen_width(shape.profile.fwhm * np.exp(-2 * shape.width_error)) > _EXTENDED * _seen_width(fwhm)


def _smoothed(spectrum: Floats) -> Floats:
    """So that an image along it does not follow the source's own noise."""
    return np.asarray(ndimage.uniform_filter1d(spectrum, max(len(spectrum) // _BANDS[1], 1)))


def _local_columns(scene: Scene, dataset: Dataset, point: Point) -> tuple[Floats, Floats]:
    """The components' spectra at a point, and by how much their parameters may differ there, per unit of each."""
    row, column = (
        int(np.clip(round(place), 0, side - 1)) for place, side in zip((point.y, point.x), dataset.shape, strict=True)
    )
    spectra, slack = [], []
    for index, component in enumerate(scene.components):
        if not isinstance(component, ModelledComponent):
            spectra.append(component.spectrum)
            continue
        spectrum, *slopes = component.tangents_at(component.coordinates(np.array([row * dataset.shape[1] + column]))[0])
        spectra.append(spectrum)
        for axis, slope in enumerate(slopes):
            scatter = (
                np.cov(component.maps[axis], aweights=scene.brightness(index) + 1e-300, ddof=0)
                if axis in component.maps
                else 0
            )
            size = np.hypot(_LOCAL_SCATTER * np.sqrt(scatter), _DRIFT * max(point.profile.fwhm - _UNRESOLVED, 0))
            slack += [slope * size / (np.linalg.norm(spectrum) + 1e-300)] if size else []
    return np.array(spectra), np.reshape(slack, (-1, len(dataset.flux)))


def chance_of_mixture(dataset: Dataset, scene: Scene, measured: Measurement) -> float:
    """The probability that a knot of the components would be as far from their mixtures as this source is."""
    point, channels = measured.point, len(dataset.flux)
    spectra, slack = _local_columns(scene, dataset, point)
    for component in scene.modelled.values():
        if component.is_line:  # a line is the component's at any velocity
            gain = dataset.field.on_all_channels(component.gain / component.gain.max())
            target = dataset.field.on_all_channels(point.spectrum / component.gain)
            spectra = np.vstack(
                [spectra, component.spectra_at(component.model.project(target, weights=gain, exact=False).coordinates)]
            )
    # Bands that share out the source's signal and the channels, half and half.
    shares = np.maximum(_smoothed(point.spectrum), 0) * dataset.flux
    edges = np.cumsum(shares / (shares.sum() + 1e-300) + 1 / channels)
    signal = (point.spectrum @ dataset.flux) ** 2 / (point.noise**2 @ dataset.flux**2 + 1e-300)
    most = min(signal / _BAND_SIGNAL**2 if dataset.likelihood.positive else channels, channels)
    counts = {min(max(count, len(spectra) + 3), channels) for count in _BANDS if count <= max(most, _BANDS[0])}
    chances = []
    for count in counts:
        bands = np.eye(count)[np.minimum((edges / edges[-1] * count).astype(int), count - 1)].T
        bands = bands[bands.any(axis=1)] * (1 / dataset.whitening if dataset.likelihood.positive else 1)
        chances.append(_chance_in_bands(dataset, scene, measured, spectra, slack, bands))
    return min(min(chances) * len(chances), 1.0)


def _chance_in_bands(
    dataset: Dataset, scene: Scene, measured: Measurement, spectra: Floats, slack: Floats, bands: Floats
) -> float:
    point = measured.point
    if (dof := len(bands) - len(scene.components)) < 1:
        return 1.0
    area = 1 / (point.image.max() + 1e-300)
    around = point.smooth[:, 0] * area
    loose = np.vstack([slack * np.linalg.norm(point.spectrum), _CONTRAST * around]) @ bands.T
    values, columns = bands @ point.spectrum, spectra @ bands.T
    # Beside a knot of one component, another can dip as far as its own brightness.
    lowest = np.full(len(columns), -np.inf)
    if dataset.likelihood.positive and len(scene.modelled) == len(scene.components):
        lowest = -0.5 * np.abs(bands @ around).sum() / (np.abs(columns).sum(axis=1) + 1e-300)
    variance = bands**2 @ point.noise**2 * (1 + 2 * dataset.between_channels)
    if isinstance(dataset.likelihood, Poisson):
        variance += bands**2 @ (measured.self_noise * dataset.likelihood.photon[:, 0]) / np.count_nonzero(bands, axis=1)
    for _ in range(2):
        covariance = np.diag(variance + (_CALIBRATION * values) ** 2 + 1e-300) + loose.T @ loose
        root = np.linalg.cholesky(covariance + 1e-12 * np.trace(covariance) * np.eye(len(values)))
        design, target = np.linalg.solve(root, columns.T), np.linalg.solve(root, values)
        sizes = np.linalg.norm(design, axis=0) + 1e-300
        fit = lsq_linear(design / sizes, target, (lowest * sizes, np.inf), "bvls")
        if not dataset.likelihood.positive or chdtrc(dof, 2 * fit.cost) > _SUSPECT:
            break
        # Counts that fell short by chance must not look certain.
        variance = np.maximum(
            variance, bands**2 @ (measured.sky_noise + measured.self_noise * (fit.x / sizes @ spectra))
        )
    return float(chdtrc(dof, 2 * fit.cost)) if values.sum() > 0 else 1.0
