"""Deciding which peaks are point sources: those whose spectrum is no mixture of the components'."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np

from unweave.core.arrays import Bools
from unweave.core.data.cube import Cube
from unweave.core.models.terms.model import is_sum_of_lines
from unweave.core.separation.fit.dataset import Dataset
from unweave.core.separation.fit.knot_test import SUSPECT, UNRESOLVED, KnotTest, line_freedom, local_columns
from unweave.core.separation.fit.optimiser import Optimiser
from unweave.core.separation.fit.peaks import EXTENDED, RESIDUAL_BOX, SIGNIFICANT, WIDTHS, Peak, with_residual_peaks
from unweave.core.separation.fit.photometry import (
    Cutout,
    Measurement,
    Shape,
    broadly,
    measure,
    without_cusp,
)
from unweave.core.separation.fit.point_shapes import (
    USUAL_BETA,
    WIDEST,
    centred,
    is_wider,
    shape_of,
    shared_profile,
    widest_point,
)
from unweave.core.separation.fit.points import Point, glare
from unweave.core.separation.fit.scene import Scene
from unweave.core.separation.point_sources import Profile
from unweave.core.separation.steps import Passing

# The chance that any mixture of the components passes for a clear source, and the share of mixtures among all that are
# kept.
_CLEAR, _FALSE_DISCOVERIES = 3e-3, 0.05
MOST_SHAPES = 30
# A wrong profile may leave this share of a source in the residuals around it.
_MISSHAPEN = 0.2
# A source's peak over its surroundings, to count at all and to set the profile; and its continuum over its lines.
_SHOWING, _STANDING_OUT, _CONTINUUM = 0.1, 1.0, 0.1


@dataclass
class _Sorted:
    """Peaks after a first look at each, at its own width.

    The ``compact`` ones have a spectrum of their own and may be points, and the ``standards`` among those can set the
    points' width. The ``others`` are all the rest.
    """

    compact: list[Shape] = field(default_factory=list)
    standards: list[Shape] = field(default_factory=list)
    others: list[Peak] = field(default_factory=list)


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
    cube, dataset, scene, curvature = optimiser.cube, optimiser.dataset, optimiser.scene, optimiser.newton.curvature
    test = KnotTest(dataset, scene, curvature)
    excess = test.excess.copy()
    for point in scene.points:
        excess[point.core] -= _MISSHAPEN**2 * np.sum((point.spectrum / (broadly(point.noise) + 1e-100)) ** 2)
    peaks = with_residual_peaks(dataset, excess, peaks)
    peaks += [Peak(one.y, one.x, WIDTHS[0]) for one in scene.points if not any(one.is_at(p.y, p.x) for p in peaks)]
    level = _CLEAR / max(len(peaks), 1) * (10 if tentative else 1)
    seen = yield from _first_look(cube, test, peaks, level)
    kept: list[Point] = []
    suspects: list[Point] = []
    if dataset.profile or seen.standards:
        profile = dataset.profile or (yield from shared_profile(cube, dataset, seen.standards))
        places, trials = _places(test, seen, profile)
        pixels = dataset.field.footprint.sum()
        found = yield from measure_all(cube, dataset, [(one.y, one.x) for one in places], profile, scene)
        chances = np.array([test.chance(one) if _may_be_a_point(test, one.point) else 1.0 for one in found])
        # A maximum of χ² alone was picked for its misfit, from the whole field.
        chances *= [max(pixels / RESIDUAL_BOX**2 / trials, 1) if one.is_residual else 1 for one in places]
        ranked = np.sort(chances)
        passing = ranked[ranked < _FALSE_DISCOVERIES * np.arange(1, len(ranked) + 1) / trials]
        limit = SUSPECT if tentative else passing.max(initial=-1)
        suspects = [one.point for one, chance in zip(found, chances, strict=True) if limit < chance < SUSPECT]
        kept = [one.point for one, chance in zip(found, chances, strict=True) if chance <= limit]
    if tentative:
        suspects = yield from _unexplained(cube, KnotTest(dataset, scene, curvature, lenient=False), peaks, level, kept)
    return without_component_lines(dataset, scene, kept), ~glare(dataset, suspects) if suspects else None


def _unexplained(
    cube: Cube, strict: KnotTest, peaks: Sequence[Peak], level: float, kept: Sequence[Point]
) -> Passing[list[Point]]:
    """The strongest peaks, beside the `kept` points, that a `strict` test does not take for knots.

    The start's misfit, or a cusp, can hide a point until the components have been fitted without it.
    """
    found = []
    for peak in peaks[:MOST_SHAPES]:
        if not any(point.is_at(peak.y, peak.x) for point in kept):
            if (measured := _unlike_a_knot(cube, strict, peak, level, kept)) is not None:
                found.append(measured.point)
            yield
    return found


def _first_look(cube: Cube, test: KnotTest, peaks: Sequence[Peak], level: float) -> Passing[_Sorted]:
    """Test each peak at this `level` of significance, and fit the shapes of those that are no knots."""
    dataset, scene, seen, rough, tries = test.dataset, test.scene, _Sorted(), list[Point](), 0
    for peak in peaks:
        yield
        if any(math.dist((peak.y, peak.x), (one.y, one.x)) < max(1.5, one.profile.fwhm) for one in seen.compact):
            continue
        seen.others.append(peak)
        if tries >= MOST_SHAPES or (measured := _unlike_a_knot(cube, test, peak, level, rough)) is None:
            continue
        tries += 1
        shape = shape_of(cube, dataset, peak, scene, rough)
        if shape.profile.fwhm > widest_point(dataset) or shape.significance <= SIGNIFICANT:
            continue
        seen.others.pop()
        seen.compact.append(shape)
        cutout = Cutout.read(cube, dataset, shape.y, shape.x, shape.profile.fwhm, rough)
        rough.append(measure(cutout, shape.y, shape.x, shape.profile).point)
        resolved = max(shape.extent, shape.profile.fwhm) > UNRESOLVED
        on_a_cusp = shape.extent > EXTENDED * shape.profile.fwhm
        is_core = resolved and test.chance(measured, any_parameters=True, any_colour=on_a_cusp) > level
        if rough[-1].contrast > _STANDING_OUT and not is_core:
            seen.standards.append(shape)
    return seen


def _unlike_a_knot(cube: Cube, test: KnotTest, peak: Peak, level: float, others: Sequence[Point]) -> Measurement | None:
    """A peak measured at its own width, if its chance of being a knot is below this `level`."""
    held_out = any(one.is_at(peak.y, peak.x) for one in test.scene.points)
    if not (held_out or test.has_residuals(peak.y, peak.x, peak.fwhm)):
        return None
    guess = test.dataset.profile or Profile(peak.fwhm, USUAL_BETA)
    measured = measure(Cutout.read(cube, test.dataset, peak.y, peak.x, guess.span, others), peak.y, peak.x, guess)
    return measured if _may_be_a_point(test, measured.point) and test.chance(measured) < level else None


def _places(test: KnotTest, seen: _Sorted, profile: Profile) -> tuple[list[Peak], int]:
    """The peaks to test as sources of this profile, and the number of trials that they were chosen from."""
    places = [Peak(one.y, one.x, one.profile.fwhm) for one in seen.compact if not is_wider(one, profile.fwhm)]
    sharp = [peak for peak in seen.others if peak.is_as_sharp_as(profile)]
    trials = len(places) + len(sharp)
    likely = (
        peak for rank, peak in enumerate(sharp) if rank < MOST_SHAPES or test.has_residuals(peak.y, peak.x, peak.fwhm)
    )
    places += islice(likely, 3 * MOST_SHAPES)
    return [one for at, one in enumerate(places) if not any(map(one.is_beside, places[:at]))], trials


def _may_be_a_point(test: KnotTest, point: Point) -> bool:
    """It must lie in the image and show against its surroundings, and be neither a cosmic ray nor a clump of gas.

    A cosmic ray is under two pixels wide, and has most of its signal in three channels. A clump has a line and no
    continuum. A steep gradient of velocity under it leaves a spectrum that no model of a line can make.
    """
    (ny, nx), spectrum = test.dataset.shape, point.spectrum
    noise = np.maximum(point.noise, np.mean(point.noise) + 1e-100)
    chi2, by_chance = np.sort((np.maximum(spectrum, 0) / noise) ** 2), np.sum((point.noise / noise) ** 2) / 2
    spike = point.profile.fwhm < 2 and len(chi2) > 12 and chi2[-3:].sum() > 2 * (chi2[:-3].sum() - by_chance)
    models = test.scene.modelled.values()
    lines = not test.dataset.likelihood.counts and (
        not models or sum(one.is_line for one in models) == len(test.scene.components)
    )
    gas = lines or any(is_sum_of_lines(one.model) for one in models)
    clump = gas and np.median(spectrum) < _CONTINUUM * broadly(spectrum).max()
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
        shapes.append(shape_of(cube, dataset, Peak(y, x, WIDTHS[1])))
        yield
    plain = [one for one in shapes if one.significance > SIGNIFICANT and one.profile.fwhm <= 1.5 * WIDEST]
    profile = dataset.profile or (
        (yield from shared_profile(cube, dataset, plain)) if plain else Profile(WIDTHS[1], USUAL_BETA)
    )
    return tuple(one.point for one in (yield from measure_all(cube, dataset, places, profile)))


def measure_all(
    cube: Cube, dataset: Dataset, places: Sequence[tuple[float, float]], profile: Profile, scene: Scene | None = None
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
            one = measure(cutout, *centred(cutout, y, x, profile, scene), profile)
            found[place] = replace(one, point=without_cusp(cutout, one.point))
            yield
    return list(found.values())
