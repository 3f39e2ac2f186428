"""Putting every model on a component, and at its place on its manifold."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.separation.start.blind.patches import JointDiagonaliser
from unweave.core.separation.start.modelled.discrepancy import must_give_way
from unweave.core.separation.start.modelled.identification import (
    identify,
    is_good,
    is_itself,
    match,
    off_subspace,
    relabel,
    search,
)
from unweave.core.separation.start.modelled.joint_fit import JointFit, fit_jointly
from unweave.core.separation.start.modelled.manifold import Blind, Manifold, OnManifold
from unweave.core.separation.start.task import StartTask
from unweave.core.separation.steps import Iterating, converted


@dataclass(frozen=True, eq=False)
class Placement:
    """Where the models are ``held``, those assigned by hand first, and the ``blind`` estimate to judge them by.

    ``good`` says that together they fit as well as noise allows. ``rescued`` says that they do so only far from
    the first blind estimate, which was therefore wrong about the free spectra too.
    """

    held: Sequence[OnManifold]
    blind: Blind
    good: bool
    rescued: bool = False


def place_models(task: StartTask, patches: JointDiagonaliser, spectra: Floats) -> Iterating[Placement]:
    """Match each model alone with the blind `spectra`, then fit them all at once.

    If that fit is poor and no search finds a better one, the models that the data contradict keep the places that
    they found alone.
    """
    problem = task.problem
    blind = Blind(problem.inside(spectra), patches.spread(spectra))
    held = _matched(task, blind)
    yield placed(spectra, held, points(held))

    fixed = problem.inside(task.start[:, task.fixed])
    fit = yield from converted(fit_jointly(problem, held, fixed, blind), partial(placed, spectra, held))
    if is_good(fit) and is_itself(blind, held, fit.spectra):
        return Placement(fit.held, blind, good=True)

    if (found := _rescue(task, fit, fixed, blind)) is not None:
        spectra = placed(blind.spectra, found, problem.inside(points(found)))
        yield spectra
        return Placement(found, Blind(spectra, patches.spread(spectra)), good=True, rescued=True)

    sound = [one for one in held if not must_give_way(problem, one.spectrum)]
    if len(sound) > 1:
        fit = yield from converted(fit_jointly(problem, sound, fixed, blind), partial(placed, spectra, sound))
        if is_itself(blind, sound, fit.spectra):
            refitted = {one.index: one for one in fit.held}
            held = [refitted.get(one.index, one) for one in held]
    return Placement(held, blind, good=False)


def placed(spectra: Floats, held: Sequence[OnManifold], columns: Floats) -> Floats:
    """A copy of `spectra` with `columns` for the components that are `held`."""
    spectra = spectra.copy()
    spectra[:, [one.index for one in held]] = columns
    return spectra


def points(held: Sequence[OnManifold]) -> Floats:
    return np.column_stack([one.spectrum for one in held])


def _matched(task: StartTask, blind: Blind) -> list[OnManifold]:
    problem = task.problem
    manifolds = {model.digest: Manifold(model, problem) for model in task.models}
    matches = [match(problem, blind, index, manifolds[model.digest]) for index, model in task.assigned.items()]
    if task.identify:
        sought = [manifolds[model.digest] for model in task.identify]
        matches += identify(problem, blind, sought, task.unclaimed, task.sought_in)
    return [one.held for one in matches]


def _rescue(task: StartTask, fit: JointFit, fixed: Floats, blind: Blind) -> list[OnManifold] | None:
    """Search for a joint fit without the blind estimate. None unless it fits to the noise and keeps the assignments."""
    problem = task.problem
    found = search(problem, fit, fixed, task.rng())
    if not is_good(found):
        return None
    # Beside free components, a spectrum can pass just by moving to where the subspace is least well known.
    if len(fit.held) + fixed.shape[1] < problem.n:
        before, after = (off_subspace(problem, one.spectra).max() for one in (fit, found))
        if after > before / 4:
            return None
    left = relabel(blind, found, [*task.assigned, *task.unclaimed])
    ordered = []
    for one in fit.held:  # those assigned by hand come first
        by_hand = one.index in task.assigned
        same = [other for other in left if other.manifold is one.manifold and (other.index == one.index or not by_hand)]
        if not same:
            return None
        ordered.append(same[0])
        left.remove(same[0])
    return ordered
