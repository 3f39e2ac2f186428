"""One run of a recipe, stage by stage, without simulated error bars."""

from collections.abc import Generator, Iterator, Sequence
from dataclasses import replace

import numpy as np

from unweave.core.data.cube import Cube
from unweave.core.errors import InputError
from unweave.core.io.point_list import read_points
from unweave.core.models.model import SpectrumModel
from unweave.core.separation.assembly import assemble, ordered
from unweave.core.separation.cleaned import Cleaned
from unweave.core.separation.fit.dataset import Dataset
from unweave.core.separation.fit.dominance import dominant_points
from unweave.core.separation.fit.optimiser import Optimiser
from unweave.core.separation.fit.outcome import fitted_result
from unweave.core.separation.fit.point_search import find_peaks, find_points, listed_points
from unweave.core.separation.fit.points import glare
from unweave.core.separation.fit.screening import screen
from unweave.core.separation.fit.seeding import scene_of_estimate
from unweave.core.separation.fit.stage import refine
from unweave.core.separation.linear import unit_columns
from unweave.core.separation.recipe import Recipe
from unweave.core.separation.request import check_request, varied_axes
from unweave.core.separation.result import Result
from unweave.core.separation.snapshot import Snapshot
from unweave.core.separation.start.blind.nmf import factorise
from unweave.core.separation.start.paper import Alternating
from unweave.core.separation.start.sgmca import SemiBlind
from unweave.core.separation.start.task import Estimate, StartTask
from unweave.core.separation.subspace.problem import Problem, compress
from unweave.core.separation.subspace.rank import estimate_rank
from unweave.core.separation.watch import Watch

# The start is repeated at most this often, each time without the point sources that the last one showed.
_MOST_RESTARTS = 3


def run_once(cube: Cube, recipe: Recipe, models: Sequence[SpectrumModel]) -> Iterator[Snapshot]:
    notes = _checked(cube, recipe, models)
    check_request(recipe, models)
    watch = Watch(cube, "fit" if recipe.settings.fits else "maps")
    if recipe.settings.fits:
        result = yield from _fit(watch, cube, recipe, models, notes)
    else:
        problem = yield from watch.follow("reading", compress(cube, len(recipe.components), recipe.settings))
        task, estimate = yield from _start(watch, cube, problem, recipe, models)
        result = yield from watch.follow("maps", assemble(cube, recipe, task, estimate, notes))
    result = replace(result, iterations=watch.iteration)
    yield Snapshot("done", 1.0, watch.iteration, result.spectra, lambda: result.maps, result=result)


def _start(
    watch: Watch, cube: Cube, problem: Problem, recipe: Recipe, models: Sequence[SpectrumModel]
) -> Generator[Snapshot, None, tuple[StartTask, Estimate]]:
    """Spectra from the maps' sparsity, and the models' places."""
    watch.problem, task = problem, _task(problem, recipe, models)
    if recipe.settings.method in ("hals", "snmf"):
        return task, ordered(task, (yield from watch.follow("blind", factorise(cube, task))))
    method = SemiBlind(task) if recipe.settings.method == "sgmca" else Alternating(task)
    estimate = Estimate((yield from watch.follow("blind", method.blind())))
    if models:
        estimate = yield from watch.follow("semi-blind", method.with_models(estimate.spectra))
    return task, ordered(task, replace(estimate, spares=method.spares if isinstance(method, SemiBlind) else ()))


def _fit(
    watch: Watch, cube: Cube, recipe: Recipe, models: Sequence[SpectrumModel], notes: tuple[str, ...]
) -> Generator[Snapshot, None, Result]:
    settings, n = recipe.settings, len(recipe.components)
    listed = None if settings.points in ("auto", "none") else read_points(settings.points, cube)
    problem = yield from watch.follow("reading", compress(cube, n, settings))
    dataset = Dataset.of(cube, problem, settings.scales)
    screening = yield from watch.follow("reading", screen(cube, dataset))
    patched = Cleaned.of(cube, screening.outliers)
    # Outliers matter to the subspace once their χ² nears what noise adds to an eigenvalue.
    if screening.chi2 > np.sqrt(cube.data.size) / 4:
        problem = yield from watch.follow("reading", compress(patched, n, settings))
        dataset = Dataset.of(cube, problem, settings.scales)
    weighed = Cleaned.of(cube, screening.outliers, patched=False)
    whole, estimate = yield from _start(watch, patched, problem, recipe, models)
    task, scene = whole, scene_of_estimate(cube, dataset, whole, estimate)

    peaks = find_peaks(dataset, screening.white_light) if settings.points == "auto" else []
    if listed is not None:
        scene.points = yield from watch.follow("fit", listed_points(weighed, dataset, listed[:, ::-1].tolist()))
    hidden, taken = np.zeros(dataset.shape, bool), []
    for attempt in range(_MOST_RESTARTS + 1):
        if peaks:
            scene.points, _ = yield from watch.follow(
                "fit", find_points(weighed, dataset, scene, peaks, tentative=True)
            )
            if estimate_rank(task.problem.subspace, task.problem.correlation).count > n:
                taken = yield from watch.follow("fit", dominant_points(weighed, dataset, scene, peaks))
        lit = hidden | glare(dataset, [*scene.points, *taken])
        if attempt == _MOST_RESTARTS or not (lit & ~hidden).any() or (attempt and not taken) or lit.mean() > 0.5:
            break
        dimmed = Cleaned.of(cube, screening.outliers, hidden=lit)
        problem = yield from watch.follow("fit", compress(dimmed, n, settings))
        if problem.detected < task.problem.detected:  # the sources are a component that was asked for
            break
        hidden, taken, points = lit, [], scene.points
        task, estimate = yield from _start(watch, dimmed, problem, recipe, models)
        scene = replace(scene_of_estimate(cube, dataset, task, estimate), points=points)

    places = {index: one.model for index, one in estimate.modelled.items()}
    vary = None if recipe.vary is None else varied_axes(recipe, places)
    watch.optimiser = optimiser = Optimiser(
        weighed, dataset, scene, vary, nonnegative_spectra=task.nonnegative, nonnegative_maps=task.nonnegative_maps
    )
    spread = yield from watch.follow("fit", refine(optimiser, task, estimate, peaks))
    ending = fitted_result(cube, recipe, whole, estimate, optimiser, spread, screening, vary, notes)
    return (yield from watch.follow("fit", ending))


def _checked(cube: Cube, recipe: Recipe, models: Sequence[SpectrumModel]) -> tuple[str, ...]:
    """Refuse a run that cannot work, before the cube is read. Returns what the models want their user to know."""
    components, channels = recipe.components, cube.shape[0]
    if len(models) != len(recipe.model_refs):
        raise ValueError(f"The recipe names {len(recipe.model_refs)} models, but {len(models)} were given.")
    if len(components) > channels:
        raise InputError(
            f"{len(components)} components cannot be separated from {channels} channels. "
            "Ask for fewer components (-n), or use a wider band or narrower channels."
        )
    if len(recipe.identify) > (free := sum(c.model is None and not c.fixed for c in components)):
        raise InputError(
            f"There are {len(recipe.identify)} models for {free} free components. "
            "Ask for more components (-n), or give fewer models."
        )
    if models and recipe.settings.method in ("gmca", "hals", "snmf"):
        raise InputError(
            f"The method {recipe.settings.method} is blind and cannot use models. "
            "Leave the models out, or choose the method sgmca."
        )
    for component in components:
        if component.start is not None and len(component.start) != channels:
            raise InputError(
                f"{component.name} starts from a spectrum of {len(component.start)} channels, but the cube has "
                f"{channels}. Use the band and channel width of the earlier run, or start afresh."
            )
    return tuple(dict.fromkeys(note for model in models for note in model.check(cube)))


def _task(problem: Problem, recipe: Recipe, models: Sequence[SpectrumModel]) -> StartTask:
    components, channels = recipe.components, len(problem.field.live)
    start = unit_columns(problem.whiten(np.array([c.start or (0.0,) * channels for c in components]).T))
    for component, column in zip(components, start.T, strict=True):
        if component.fixed and not column.any():
            raise InputError(f"{component.name} is fixed at a spectrum of zeros. Make it free, or give it a spectrum.")
    by_hand = [index for index, component in enumerate(components) if component.model is not None]
    nonnegative = recipe.settings.nonnegative_spectra
    return StartTask(
        problem=problem,
        settings=recipe.settings,
        start=start,
        fixed=np.array([component.fixed for component in components]),
        assigned=dict(zip(by_hand, models, strict=False)),
        identify=tuple(models[len(by_hand) :]),
        nonnegative=not problem.signed if nonnegative is None else nonnegative,
    )
