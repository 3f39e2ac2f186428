"""The start of a run: first spectra by blind separation, then the models matched to components and fitted."""

from collections.abc import Generator, Sequence
from dataclasses import replace

import numpy as np

from unweave.core.data.cube import Cube
from unweave.core.errors import InputError
from unweave.core.models.model import SpectrumModel
from unweave.core.separation.assembly import ordered
from unweave.core.separation.knowledge.known import Masks, known_of
from unweave.core.separation.linear import unit_columns
from unweave.core.separation.recipe import Recipe
from unweave.core.separation.snapshot import Snapshot
from unweave.core.separation.start.blind.nmf import factorise
from unweave.core.separation.start.informed import (
    from_supports,
    missed_supports,
    on_ties,
    outside_supports,
    sorted_by_supports,
    with_supports_sought,
    without_components,
)
from unweave.core.separation.start.paper import Alternating
from unweave.core.separation.start.sgmca import SemiBlind
from unweave.core.separation.start.task import Estimate, StartTask
from unweave.core.separation.subspace.problem import Problem
from unweave.core.separation.watch import Watch


def run_start(
    watch: Watch, cube: Cube, problem: Problem, recipe: Recipe, models: Sequence[SpectrumModel], supports: Masks
) -> Generator[Snapshot, None, tuple[StartTask, Estimate]]:
    """Estimate first spectra from the compressed `problem`, with the components in the result's order."""
    watch.problem, task = problem, _task(problem, recipe, models, supports)
    if recipe.settings.method in ("hals", "snmf"):
        return task, ordered(task, (yield from watch.follow("blind", factorise(cube, task))))
    estimate = yield from _separated(watch, task)
    if missed := missed_supports(task, estimate):
        others = Estimate(task.start[:, :0])
        if kept := [index for index in range(problem.n) if index not in missed]:
            outside = yield from watch.follow("blind", outside_supports(cube, task, missed))
            others = yield from _separated(watch, without_components(task, estimate, kept, outside), shown=False)
            others = replace(others, spectra=unit_columns(problem.whiten(outside.unwhiten(others.spectra))))
        estimate = yield from watch.follow("semi-blind", from_supports(cube, task, estimate, missed, others))
    known = known_of(recipe, {index: one.model for index, one in estimate.modelled.items()}, cube, supports)
    return task, replace(on_ties(task, estimate, known.links), known=known)


def _separated(watch: Watch, task: StartTask, *, shown: bool = True) -> Generator[Snapshot, None, Estimate]:
    """Run the method's blind stage, then its stage with models if there are any, and order the components."""
    task = with_supports_sought(task)
    method = SemiBlind(task) if task.settings.method == "sgmca" else Alternating(task)
    estimate = Estimate((yield from watch.follow("blind", method.blind(), shown=shown)))
    if task.models:
        estimate = yield from watch.follow("semi-blind", method.with_models(estimate.spectra), shown=shown)
    if isinstance(method, SemiBlind):
        estimate = replace(estimate, spares=method.spares, prior=method.prior)
    return sorted_by_supports(task, ordered(task, estimate))


def _task(problem: Problem, recipe: Recipe, models: Sequence[SpectrumModel], supports: Masks) -> StartTask:
    components, channels = recipe.components, len(problem.field.live)
    start = unit_columns(problem.whiten(np.array([c.start or (0.0,) * channels for c in components]).T))
    for component, column in zip(components, start.T, strict=True):
        if component.fixed and not column.any():
            raise InputError(f"{component.name} is fixed at a spectrum of zeros. Make it free, or give it a spectrum.")
    if recipe.settings.prior == "min-volume" and (method := recipe.settings.method) != "sgmca":
        raise InputError(f"The method {method} has no prior of minimum volume. Choose sgmca, or the prior auto.")
    if recipe.settings.prior == "min-volume" and recipe.settings.nonnegative_maps is False:
        raise InputError("Minimum volume needs maps that are not negative. Allow no signed maps, or change --prior.")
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
        supports=supports,
    )
