"""A run's start: spectra from the maps' sparsity, and the models' places."""

from collections.abc import Generator, Sequence
from dataclasses import replace

import numpy as np

from unweave.core.data.cube import Cube
from unweave.core.errors import InputError
from unweave.core.models.model import SpectrumModel
from unweave.core.separation.assembly import ordered
from unweave.core.separation.linear import unit_columns
from unweave.core.separation.recipe import Recipe
from unweave.core.separation.snapshot import Snapshot
from unweave.core.separation.start.blind.nmf import factorise
from unweave.core.separation.start.paper import Alternating
from unweave.core.separation.start.sgmca import SemiBlind
from unweave.core.separation.start.task import Estimate, StartTask
from unweave.core.separation.subspace.problem import Problem
from unweave.core.separation.watch import Watch


def run_start(
    watch: Watch, cube: Cube, problem: Problem, recipe: Recipe, models: Sequence[SpectrumModel]
) -> Generator[Snapshot, None, tuple[StartTask, Estimate]]:
    """The components come back in the result's order."""
    watch.problem, task = problem, _task(problem, recipe, models)
    if recipe.settings.method in ("hals", "snmf"):
        return task, ordered(task, (yield from watch.follow("blind", factorise(cube, task))))
    method = SemiBlind(task) if recipe.settings.method == "sgmca" else Alternating(task)
    estimate = Estimate((yield from watch.follow("blind", method.blind())))
    if models:
        estimate = yield from watch.follow("semi-blind", method.with_models(estimate.spectra))
    return task, ordered(task, replace(estimate, spares=method.spares if isinstance(method, SemiBlind) else ()))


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
