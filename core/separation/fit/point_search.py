"""Finding the point sources: compact peaks whose spectrum is no mixture of the components'."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import islice

import numpy as np
from scipy import ndimage

from unweave.core.arrays import Bools, Floats
from unweave.core.data.cube import Cube
from unweave.core.models.projection import unit_rows
from unweave.core.models.terms.model import is_sum_of_lines
from unweave.core.separation import starlet
from unweave.core.separation.fit.dataset import Dataset
from unweave.core.separation.fit.knot_test import SUSPECT, KnotTest, line_freedom, local_columns
from unweave.core.separation.fit.optimiser import Optimiser
from unweave.core.separation.fit.photometry import (
    Cutout,
    Measurement,
    Shape,
    broadly,
    fit_shape,
    leaves_a_hole,
    measure,
    surface_terms,
    without_cusp,
)
from unweave.core.separation.fit.points import Point, glare
from unweave.core.separation.fit.scene import Scene, without
from unweave.core.separation.fit.seeing import seeing
from unweave.core.separation.point_sources import Profile, stamp_around
from unweave.core.separation.steps import Passing

_PEAK = 4.0
_MOST_PEAKS = 300
# The width of a source that shows best at each starlet scale, and the widest that counts as a point, in pixels.
_WIDTHS, _WIDEST = (1.0, 2.2, 4.5), 7.0
_BETA = 4.0
# A source is extended if it is this much wider than the points, by more than twice its error.
_EXTENDED = 1.4
# The share by which structure under a source can move its width, however bright it is.
_WIDTH_SCATTER = 0.02
# The chance that any mixture of the components passes for a clear source, and the share of them among all that are
# kept.
_CLEAR, _FALSE_DISCOVERIES = 3e-3, 0.05
MOST_SHAPES = 30
# The signal-to-noise ratio at which a source's shape is well measured.
_STRONG = 15
# And that at which its change with the channel may matter.
_BRILLIANT = 200
# A source's peak over its surroundings, to count at all and to set the profile; and its continuum over its lines.
_SHOWING, _STANDING_OUT, _CONTINUUM = 0.1, 1.0, 0.1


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
    return unit_rows(without(images, surface_terms(0, 0, stamp, 3)))


def find_peaks(dataset: Dataset, image: Floats) -> Passing[list[Peak]]:
    """The significant local maxima of the sum of the whitened channels, or of the counts; the strongest first."""
    field, scales = dataset.field, min(len(_WIDTHS), starlet.most_scales(image.shape))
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
    tops = (ratios > _PEAK) & (details == ndimage.maximum_filter(details, (1, 3, 3)))
    yield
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
    return min(_WIDEST, min(dataset.shape) / 4) if dataset.profile is None else 2 * _seen_width(dataset.profile.fwhm)


def shape_of(
    cube: Cube, dataset: Dataset, peak: Peak, scene: Scene | None = None, others: Sequence[Point] = ()
) -> Shape:
    """Fit a peak's position and profile, enlarging the stamp while it proves too small.

    Given a `scene`, a strong source is fitted again on the part of its spectrum that the components cannot make. That
    fit is noisier, but owes nothing to a cusp or a knot. It is taken where the two disagree (Hausman's test).
    """
    shape = Shape(peak.y, peak.x, Profile(peak.fwhm, _BETA), 0.0, 0.0)
    for _ in range(3):
        before = shape.profile.fwhm
        cutout = Cutout.read(cube, dataset, shape.y, shape.x, before, others)
        point = measure(cutout, shape.y, shape.x, shape.profile).point
        shape = fit_shape(cutout, point, broadly(point.spectrum))
        if scene is not None and shape.significance > _STRONG:
            apart = fit_shape(cutout, point, _own_part(cutout, point, scene))
            shape = apart if apart.significance > 2 * _PEAK and not _agrees(shape, apart) else shape
        if shape.profile.fwhm < max(1.3 * before, 1.5) or shape.profile.fwhm > 1.5 * _WIDEST:
            break
    # A source on a cusp can pass for a wider one, which would take the cusp's light too.
    while (
        shape.profile.fwhm > _WIDTHS[0] / 2
        and shape.profile.fwhm <= _WIDEST
        and leaves_a_hole(cube, dataset, shape, others)
    ):
        shape = replace(shape, profile=Profile(0.75 * shape.profile.fwhm, max(shape.profile.beta, _BETA)))
    return shape


def _own_part(cutout: Cutout, point: Point, scene: Scene) -> Floats:
    """(channels,): the smooth part of a source's spectrum that no mixture of the components has, as a filter."""
    scale = np.sqrt(cutout.weights(np.zeros(cutout.terms.shape[1])).mean(axis=1)) + 1e-150
    known = np.vstack(local_columns(scene, cutout.dataset, point)[:2]) * scale
    left = without((point.spectrum * scale)[None], known)[0]
    return np.asarray(without(broadly(left)[None], known)[0] / scale)


def _agrees(shape: Shape, other: Shape) -> bool:
    """Whether a shape has the place of the `other`, and its width within twice the error of that."""
    stretch = abs(np.log(shape.profile.fwhm / other.profile.fwhm))
    return bool(stretch < 2 * other.width_error and np.hypot(shape.y - other.y, shape.x - other.x) < 1)


def find_points(
    optimiser: Optimiser, peaks: Sequence[Peak], *, tentative: bool = False
) -> Passing[tuple[tuple[Point, ...], Bools | None]]:
    """The peaks that have a spectrum of their own, and are as narrow as the narrowest such sources.

    The clearest set that width. Of the peaks that are as sharp, more are then accepted, at a bounded rate of false
    discoveries (Benjamini and Hochberg). A `tentative` search takes all that may be points, so that a fit can be made
    without them, against which to judge them.

    The suspects that are not accepted stay in the maps, but must not pull on the spectra. So this also returns the
    (ny, nx) pixels away from them, or None if there are none.
    """
    cube, dataset, scene = optimiser.cube, optimiser.dataset, optimiser.scene
    # Before maps have had their turn, the scene's misfit says little.
    test = KnotTest(dataset, scene, optimiser.newton.curvature, lenient=not (tentative and optimiser.selection.allowed))
    others: list[Peak] = []
    clear: list[Shape] = []
    rough: list[Point] = []
    unlike: list[Point] = []
    for peak in peaks:
        yield
        if any(np.hypot(peak.y - one.y, peak.x - one.x) < max(1.5, one.profile.fwhm) for one in clear):
            continue
        others.append(peak)
        held_out = any(one.is_at(peak.y, peak.x) for one in scene.points)
        if len(unlike) >= MOST_SHAPES or not (held_out or test.has_residuals(peak.y, peak.x, peak.fwhm)):
            continue
        guess = dataset.profile or Profile(peak.fwhm, _BETA)
        measured = measure(Cutout.read(cube, dataset, peak.y, peak.x, guess.span, rough), peak.y, peak.x, guess)
        if not _may_be_a_point(test, measured.point) or test.chance(measured) > _CLEAR / len(peaks) * (
            10 if tentative else 1
        ):
            continue
        unlike.append(measured.point)
        shape = shape_of(cube, dataset, peak, scene, rough)
        if shape.profile.fwhm <= widest_point(dataset) and shape.significance > _PEAK:
            cutout = Cutout.read(cube, dataset, shape.y, shape.x, shape.profile.fwhm, rough)
            clear.append(shape)
            rough.append(measure(cutout, shape.y, shape.x, shape.profile).point)
            others.pop()
    standing = [shape for shape, point in zip(clear, rough, strict=True) if point.contrast > _STANDING_OUT]
    profile = dataset.profile or ((yield from _shared_profile(cube, dataset, standing)) if standing else None)
    if profile is None:
        return (), None
    sharp = [peak for peak in others if peak.is_as_sharp_as(profile)]
    places = [(one.y, one.x) for one in clear if not _is_wider(one, profile.fwhm)]
    trials = len(places) + len(sharp)
    likely = (
        peak for rank, peak in enumerate(sharp) if rank < MOST_SHAPES or test.has_residuals(peak.y, peak.x, peak.fwhm)
    )
    places += [(peak.y, peak.x) for peak in islice(likely, 3 * MOST_SHAPES)]
    found = yield from measure_all(cube, dataset, places, profile)
    final = np.array([test.chance(one) if _may_be_a_point(test, one.point) else 1.0 for one in found])
    ranked = np.sort(final)
    passing = ranked[ranked < _FALSE_DISCOVERIES * np.arange(1, len(final) + 1) / trials]
    limit = SUSPECT if tentative else passing.max(initial=-1)
    suspects = [one.point for one, chance in zip(found, final, strict=True) if limit < chance < SUSPECT]
    kept = [one.point for one, chance in zip(found, final, strict=True) if chance <= limit]
    if tentative:  # a point on a cusp looks wide until the components have been fitted without it
        suspects = [one for one in unlike if not any(point.is_at(one.y, one.x) for point in kept)]
    return without_component_lines(dataset, scene, kept), ~glare(dataset, suspects) if suspects else None


def _may_be_a_point(test: KnotTest, point: Point) -> bool:
    """It must lie in the image and show against its surroundings, and be neither a cosmic ray nor a clump of gas.

    A cosmic ray is under two pixels wide, and has most of its signal in three channels. A clump has a line and no
    continuum, and where no model can follow its velocity, nothing else tells it from a source. Nor does
    anything where a steep gradient under it blends many lines.
    """
    (ny, nx), spectrum = test.dataset.shape, point.spectrum
    chi2 = np.sort((np.maximum(spectrum, 0) / np.maximum(point.noise, np.mean(point.noise) + 1e-100)) ** 2)
    spike = point.profile.fwhm < 2 and len(chi2) > 12 and chi2[-3:].sum() > 2 * (chi2[:-3].sum() - len(chi2) / 2)
    blind = not (test.dataset.likelihood.counts or test.scene.modelled)
    gas = any(is_sum_of_lines(one.model) for one in test.scene.modelled.values())
    clump = (blind or gas) and np.median(spectrum) < _CONTINUUM * broadly(spectrum).max()
    inside = -0.5 <= point.y < ny - 0.5 and -0.5 <= point.x < nx - 0.5
    return inside and point.contrast > _SHOWING and not spike and not clump


def without_component_lines(dataset: Dataset, scene: Scene, points: Sequence[Point]) -> tuple[Point, ...]:
    """The points, with any trace of a mapped line moved from their spectra to their surroundings.

    Gas that peaks under a source would be counted with it, so a source's spectrum is taken to be smooth under the line.
    """
    lines, cleared = [index for index, one in scene.modelled.items() if one.is_moving_line], []
    for point in points:
        if lines:
            spectra = local_columns(scene, dataset, point)[0][lines]
            freedoms = (line_freedom(scene, dataset, point, index) for index in lines)
            spectra = np.vstack([spectra, *(rows for rows in freedoms if rows is not None)])
            steps = np.diff(np.vstack([point.spectrum, spectra]) / dataset.whitening) * dataset.whitening[1:]
            trace = np.linalg.lstsq(steps[1:].T, steps[0], rcond=1e-3)[0] @ spectra
            point = point.less(trace)
        cleared.append(point)
    return tuple(cleared)


def listed_points(cube: Cube, dataset: Dataset, places: Sequence[tuple[float, float]]) -> Passing[tuple[Point, ...]]:
    """The sources at these (y, x), each moved to its own peak if it shows one."""
    shapes = []
    for y, x in places:
        shapes.append(shape_of(cube, dataset, Peak(y, x, _WIDTHS[1], np.zeros(0))))
        yield
    plain = [one for one in shapes if one.significance > _PEAK and one.profile.fwhm <= 1.5 * _WIDEST]
    profile = dataset.profile or (
        (yield from _shared_profile(cube, dataset, plain)) if plain else Profile(_WIDTHS[1], _BETA)
    )
    return tuple(one.point for one in (yield from measure_all(cube, dataset, places, profile)))


def measure_all(
    cube: Cube, dataset: Dataset, places: Sequence[tuple[float, float]], profile: Profile
) -> Passing[list[Measurement]]:
    """Centre and measure a source at each (y, x), less its neighbours' light. Crowded ones get three sweeps."""
    found: dict[int, Measurement] = {}
    spots = np.reshape(places, (-1, 2))
    crowded = np.sum(np.abs(spots[:, None] - spots).max(axis=2) < 2 * profile.span + 4, axis=1) > 1
    for sweep in range(3):
        for place in np.flatnonzero(crowded | (sweep == 0)).tolist():
            y, x = places[place]
            cutout = Cutout.read(
                cube, dataset, y, x, profile.span, [one.point for k, one in found.items() if k != place]
            )
            point = measure(cutout, y, x, profile).point
            shape = fit_shape(cutout, point, broadly(point.spectrum), profile=profile)
            one = measure(cutout, *((shape.y, shape.x) if shape.significance > _PEAK else (y, x)), profile)
            found[place] = replace(one, point=without_cusp(cutout, one.point))
            yield
    return list(found.values())


def _shared_profile(cube: Cube, dataset: Dataset, shapes: Sequence[Shape]) -> Passing[Profile]:
    """The profile for all sources: the common one, or the brightest source's if that shows the seeing by channel."""
    profile, asked = _common_profile(shapes), dataset.instrument.fit_psf
    points = (one for one in shapes if not _is_wider(one, profile.fwhm))
    brightest = max(points, key=lambda one: one.significance, default=None)
    if brightest is None or not (asked or (brightest.significance > _BRILLIANT and not dataset.likelihood.counts)):
        return profile
    return (yield from seeing(cube, dataset, brightest, always=asked)) or profile


def _common_profile(shapes: Sequence[Shape]) -> Profile:
    """The weighted median profile of the strong sources that are as narrow as the narrowest of them.

    Structure under a source can distort its width, so a lone width does not overrule one that stronger sources share.
    """
    strong = [one for one in shapes if one.significance >= min(_STRONG, max(other.significance for other in shapes))]
    shared = [one for one in strong if sum(_are_alike(one, other) for other in strong) > 1]
    best = max((one.significance for one in shared), default=0)
    strong = [one for one in strong if one in shared or one.significance > best]
    narrowest = min(one.profile.fwhm * np.exp(min(2 * one.width_error, 1)) for one in strong)
    alike = [one for one in strong if not _is_wider(one, narrowest / 1.15)] or strong
    weights = [1 / (one.width_error**2 + _WIDTH_SCATTER**2) for one in alike]
    shapes_found = [(one.profile.fwhm, 1 / one.profile.beta) for one in alike]
    fwhm, wings = np.quantile(shapes_found, 0.5, axis=0, weights=weights, method="inverted_cdf")
    return Profile(float(fwhm), float(1 / wings))


def _are_alike(first: Shape, second: Shape) -> bool:
    return not (_is_wider(first, second.profile.fwhm / 1.15) or _is_wider(second, first.profile.fwhm / 1.15))


def _seen_width(fwhm: float) -> float:
    """A FWHM in pixels, with the blur of one pixel added in quadrature."""
    return float(np.hypot(fwhm, 1))


def _is_wider(shape: Shape, fwhm: float) -> bool:
    return _seen_width(shape.profile.fwhm * np.exp(-2 * shape.width_error)) > _EXTENDED * _seen_width(fwhm)
