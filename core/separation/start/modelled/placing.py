"""Putting every model on a component, and at its place on its manifold."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.separation.linear import best_order
from unweave.core.separation.start.blind.patches import JointDiagonaliser
from unweave.core.separation.start.modelled.identification import identify, match
from unweave.core.separation.start.modelled.joint_fit import JointFit, joint_fit_steps, rough_joint_fit
from unweave.core.separation.start.modelled.leakage import LeakagePrior
from unweave.core.separation.start.modelled.manifold import Manifold, OnManifold
from unweave.core.separation.start.task import StartTask
from unweave.core.separation.steps import Iterating
from unweave.core.separation.subspace.problem import Problem

_SEARCHES = 4


@dataclass(frozen=True, eq=False)
class Placement:
    """The modelled ``components``, those assigned by hand first, and the ``prior`` to judge them by.

    ``good`` says that together they fit as well as noise allows.
    """

    components: Sequence[OnManifold]
    prior: LeakagePrior
    good: bool


def place_models(task: StartTask, patches: JointDiagonaliser, spectra: Floats) -> Iterating[Placement]:
    """Match each model alone with the blind `spectra`, then fit them all at once.

    If that fit is poor, the blind spectra may be far off. Where no component is free, the models can be searched
    without them. Failing that, each model keeps the place that it found alone.
    """
    problem = task.problem
    prior = LeakagePrior(problem.inside(spectra), patches.spread(spectra))
    manifolds = {model.digest: Manifold(model, problem) for model in task.models}
    matches = [match(problem, prior, index, manifolds[model.digest]) for index, model in task.assigned.items()]
    if sought := [manifolds[model.digest] for model in task.identify]:
        matches += identify(problem, prior, sought, task.unclaimed, task.sought_in)
    alone = [one.component for one in matches]

    fixed = problem.inside(task.start[:, task.fixed])
    for fit in joint_fit_steps(problem, alone, fixed, prior):
        yield with_components(spectra, fit.components)
    if fit.good and all(prior.allows(one.index, one.spectrum) for one in fit.components):
        return Placement(fit.components, prior, good=True)

    if len(alone) + fixed.shape[1] == problem.n:
        fit = _search(problem, fit, fixed, task.rng())
        if fit.good and (found := _relabelled(task, prior, fit)):
            spectra = problem.inside(with_components(prior.spectra, found))
            yield spectra
            return Placement(found, LeakagePrior(spectra, patches.spread(spectra)), good=True)
    return Placement(alone, prior, good=False)


def with_components(spectra: Floats, components: Sequence[OnManifold]) -> Floats:
    """A copy of the (channels, n) `spectra`, with the models' spectra in the columns of the `components`."""
    spectra = spectra.copy()
    for one in components:
        spectra[:, one.index] = one.spectrum
    return spectra


def _search(problem: Problem, best: JointFit, fixed: Floats, rng: np.random.Generator) -> JointFit:
    """Look for a joint fit of lower χ² than the `best` so far, with no help from the blind spectra.

    Each start takes the models in a new order, and gives each in turn the training spectrum that captures most of the
    signal that the others leave (matching pursuit with replacement).
    """
    # Capped, so that the gaps between training spectra of a bright component do not drown the faint ones.
    signal = problem.basis[:, : problem.n] * np.sqrt(np.minimum(problem.strengths, 1e4 * len(problem.basis)))
    components = best.components
    for order in dict.fromkeys(tuple(rng.permutation(len(components))) for _ in range(_SEARCHES)):
        chosen: dict[OnManifold, int] = {}
        for one in [components[place] for place in order] * 3:
            others = [other.manifold.samples[:, row] for other, row in chosen.items() if other is not one]
            span, samples = np.linalg.qr(np.column_stack([fixed, *others]))[0], one.manifold.samples
            captured = np.sum(((signal - span @ (span.T @ signal)).T @ samples) ** 2, axis=0)
            chosen[one] = int(np.argmax(captured / (1 + 1e-6 - np.sum((span.T @ samples) ** 2, axis=0))))
        start = [replace(one, coordinates=one.manifold.model.samples[chosen[one]]) for one in components]
        best = min(best, rough_joint_fit(problem, start, fixed, None), key=lambda fit: fit.chi2)
        if best.good:
            break
    return best


def _relabelled(task: StartTask, prior: LeakagePrior, fit: JointFit) -> list[OnManifold]:
    """Give each model of `fit` the blind component that it is most like; none if that undoes an assignment by hand."""
    among = [*task.assigned, *task.unclaimed]
    order = best_order(prior.resemblance(fit.spectra)[among].T)
    found = {among[place]: replace(one, index=among[place]) for one, place in zip(fit.components, order, strict=True)}
    ordered = []
    for one in fit.components:  # those assigned by hand come first
        places = [one.index] if one.index in task.assigned else found
        if not (same := [index for index in places if found[index].manifold is one.manifold]):
            return []
        ordered.append(found.pop(same[0]))
    return ordered
