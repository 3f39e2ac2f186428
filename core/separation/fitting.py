"""The full fit, from a cube to a result.

1. Measure the noise, compress the cube to its signal subspace, and screen it for outliers.
2. Start: find first spectra in that subspace, again without the point sources' pixels if those mislead it.
3. Fit the spectra, maps and parameter maps to the whole cube, and tell point sources from compact knots.
4. Refine the fit, add any other observations, and compute the errors.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from unweave.core.errors import InputError
from unweave.core.io.point_list import read_point_list
from unweave.core.separation.fit.dataset import Dataset
from unweave.core.separation.fit.dominance import are_apart, dominant_points
from unweave.core.separation.fit.optimiser import Optimiser
from unweave.core.separation.fit.outcome import fitted_result
from unweave.core.separation.fit.peaks import Peak, find_peaks
from unweave.core.separation.fit.point_search import find_points, listed_points, measure_all
from unweave.core.separation.fit.points import Point, glare
from unweave.core.separation.fit.residual_outliers import residual_outliers
from unweave.core.separation.fit.screening import Screening, screen
from unweave.core.separation.fit.seeding import scene_of_estimate, scene_of_result
from unweave.core.separation.fit.stage import first_fit, judge_points, refine
from unweave.core.separation.fit_state import FitState, Running
from unweave.core.separation.joint.observations import Observed
from unweave.core.separation.joint.run import fit_jointly
from unweave.core.separation.result import Result
from unweave.core.separation.rivals import best_first_fit, doubted_models
from unweave.core.separation.start.task import StartTask
from unweave.core.separation.steps import Passing

# The start is repeated at most this often, each time without the point sources that the last one showed.
_MOST_RESTARTS = 3


def full_fit(state: FitState, notes: tuple[str, ...]) -> Running[Result]:
    """Fit the cube, yielding snapshots of the progress. `notes` are passed on to the result."""
    cube, follow, points = state.cube, state.watch.follow, state.recipe.settings.points
    listed = None if points in ("auto", "none") else read_point_list(points, cube)
    problem = yield from state.compressed()
    screening = yield from follow("reading", screen(cube, Dataset.of(cube, problem)))
    state.outliers = screening.outliers
    # Outliers matter to the subspace once their χ² nears what noise adds to an eigenvalue.
    if screening.chi2 > np.sqrt(cube.data.size) / 4:
        problem = yield from state.compressed()
    yield from state.begin(problem)
    whole = state.task
    peaks = (yield from follow("fit", find_peaks(state.dataset, screening.white_light))) if points == "auto" else []
    given: tuple[Point, ...] = ()
    if listed is not None:
        given = yield from follow("fit", listed_points(state.weighed, state.dataset, listed.places[:, ::-1].tolist()))
    first = state.estimate
    optimiser, dominant, remix = yield from _with_points_judged(state, given, peaks)
    # The start without the suspects was for nothing if they prove to be knots, or a component that was asked for.
    pointless = state.task is not whole and not optimiser.scene.points
    if pointless or (dominant and not are_apart(optimiser, dominant)):
        state.task, state.estimate, state.watch.problem = whole, first, problem
        peaks = [one for one in peaks if not (pointless or any(point.is_at(one.y, one.x) for point in dominant))]
        optimiser, _, remix = yield from _with_points_judged(state, given, peaks)
    notes, screening = notes + (listed.notes if listed else ()), replace(screening, outliers=state.outliers)
    if cube.instrument.fit_psf:
        optimiser = yield from _through_the_points_psf(state, optimiser)
    return (yield from _finished(state, optimiser, whole, screening, notes, remix=remix))


def repeated_fit(state: FitState, truth: Result) -> Running[Result]:
    """Fit a simulation of `truth`, for error bars.

    Which parameters vary and where the point sources lie are taken from `truth`, not searched for. If it has
    either, the fit also starts from its scene.
    """
    yield from state.begin((yield from state.compressed()))
    if truth.coordinates or truth.point_sources is not None:
        scene = scene_of_result(state.cube, state.dataset, truth, state.estimate.known)
    else:
        scene = scene_of_estimate(state.cube, state.dataset, state.task, state.estimate, freed=doubted_models(state))
    if (sources := truth.point_sources) is not None:
        measuring = measure_all(
            state.cube,
            state.dataset,
            list(zip(sources.y, sources.x, strict=True)),
            sources.profile.within(state.dataset.field.live),
        )
        scene.points = tuple(one.point for one in (yield from state.watch.follow("fit", measuring)))
    optimiser = state.optimiser(scene, scene.mapped)
    yield from state.watch.follow("fit", first_fit(optimiser))
    yield from state.watch.follow("fit", judge_points(optimiser, [], yielding=False))
    return (yield from _finished(state, optimiser, state.task, None, (), remix=False))


def _with_points_judged(
    state: FitState, given: tuple[Point, ...], peaks: Sequence[Peak]
) -> Running[tuple[Optimiser, list[Point], bool]]:
    """Fit the scene, and decide which `peaks` are point sources beside the `given` ones.

    Returns the optimiser, the sources that had taken up a free component of the start, and whether any candidate
    went back into the diffuse maps.
    """
    optimiser, dominant = yield from _without_points(state, given, peaks)
    suspects = len(optimiser.scene.points)
    optimiser = yield from best_first_fit(state, optimiser, rough=bool(suspects))
    if len(more := (yield from state.watch.follow("fit", residual_outliers(optimiser)))):
        state.outliers = np.vstack([state.outliers, more])
        optimiser.cube, optimiser.outdated = state.weighed, True
        yield from state.watch.follow("fit", optimiser.catch_up())
    yield from state.watch.follow("fit", judge_points(optimiser, peaks, yielding=state.recipe.settings.give_way))
    return optimiser, dominant, len(optimiser.scene.points) < suspects


def _without_points(
    state: FitState, points: tuple[Point, ...], peaks: Sequence[Peak]
) -> Running[tuple[Optimiser, list[Point]]]:
    """Find candidate point sources, and repeat the start without their pixels while that changes anything.

    Returns an optimiser whose scene holds the candidates, and the sources that had taken up a free component.
    """
    taken: list[Point] = []
    follow, dataset, hidden = state.watch.follow, state.dataset, np.zeros(state.dataset.shape, bool)
    for attempt in range(_MOST_RESTARTS + 1):
        problem, dominant = state.task.problem, list[tuple[Point, bool]]()
        scene = replace(scene_of_estimate(state.cube, dataset, state.task, state.estimate), points=points)
        optimiser = state.optimiser(scene, state.vary())
        if peaks:
            yield from follow("fit", optimiser.update_maps())
            points, window = yield from follow("fit", find_points(optimiser, peaks, tentative=True))
            optimiser.set_points(points, window)
            if state.spare_directions() > 0:
                # Beside a hidden source lies its host, which would be taken away piece by piece.
                beside = ndimage.binary_dilation(hidden, iterations=2)
                further = [peak for peak in peaks if not beside[round(peak.y), round(peak.x)]]
                dominant = yield from follow("fit", dominant_points(state.weighed, dataset, scene, further))
        lit = hidden | glare(dataset, [*points, *(point for point, _ in dominant)])
        if (
            attempt == _MOST_RESTARTS
            or (attempt and not dominant)
            or not hidden.sum() < lit.sum() < dataset.field.footprint.sum() / 2
        ):
            break
        dimmed = yield from state.compressed(lit)
        if dimmed.detected < problem.detected:  # the sources are a component that was asked for
            break
        hidden, taken = lit, taken + [point for point, free in dominant if free]
        yield from state.start(dimmed)
    return optimiser, taken


def _through_the_points_psf(state: FitState, optimiser: Optimiser) -> Running[Optimiser]:
    """The fit again, with the point sources' profile as the instrument's PSF."""
    scene = optimiser.scene
    if not scene.points or (psf := state.dataset.stored_profile(scene.points[0].profile).psf) is None:
        raise InputError(
            "The PSF is to be fitted (--psf fit), but no point source was found to fit it on. "
            "List a bright one (--points FILE), or give the PSF as a file or a formula."
        )
    state.dataset = replace(state.dataset, instrument=replace(state.dataset.instrument, psf=psf))
    optimiser = state.optimiser(scene, state.vary())
    yield from state.watch.follow("fit", optimiser.settle())
    return optimiser


def _finished(
    state: FitState,
    optimiser: Optimiser,
    whole: StartTask,
    screening: Screening | None,
    notes: tuple[str, ...],
    *,
    remix: bool,
) -> Running[Result]:
    """Refine the fit, add any joint observations, and build the result.

    `whole` is the task of the start that saw every pixel.
    """
    assert state.estimate.spread is not None
    settled = replace(state.task, settings=state.task.settings.changed(prior=state.estimate.prior.name))
    spread = yield from state.watch.follow("fit", refine(optimiser, settled, state.estimate.spread, remix=remix))
    explained = state.spare_directions() <= 0

    def ending(part: Observed, optimiser: Optimiser, more: tuple[str, ...]) -> Passing[Result]:
        task, estimate, told = whole, state.estimate, notes
        if part.cube is not state.cube:
            own = {
                i: replace(one, model=optimiser.scene.modelled[i].model)
                for i, one in estimate.modelled.items()
                if i in optimiser.scene.modelled
            }
            task, estimate, told = replace(whole, problem=part.problem), replace(estimate, modelled=own), ()
        return fitted_result(
            part.cube,
            state.recipe,
            task,
            estimate,
            optimiser,
            spread,
            part.screening,
            state.vary(),
            (*told, *more),
            explained=explained,
        )

    first = Observed(state.cube, whole.problem, state.dataset, screening)
    if state.cube.joint:
        return (yield from fit_jointly(state.watch, state.recipe, first, optimiser, state.vary(), ending))
    return (yield from state.watch.follow("fit", ending(first, optimiser, ())))
