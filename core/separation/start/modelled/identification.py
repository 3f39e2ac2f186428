"""Which component a model belongs to, and where on its manifold. Each model is tried alone."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from unweave.core.arrays import Bools, Floats
from unweave.core.models.model import MORE_STARTS
from unweave.core.models.terms.model import TermModel
from unweave.core.separation import starlet
from unweave.core.separation.linear import best_order
from unweave.core.separation.start.modelled.joint_fit import MISFIT_DOF, rough_joint_fit
from unweave.core.separation.start.modelled.leakage import LeakagePrior
from unweave.core.separation.start.modelled.manifold import Manifold, OnManifold, off_subspace
from unweave.core.separation.subspace.problem import Problem

# A match is started again from other training spectra if its `off_subspace` is above this.
_FAR = 0.1


@dataclass(frozen=True, eq=False)
class Match:
    """A model's fit to one component. Lower costs are better, and can be compared between components."""

    component: OnManifold
    cost: float


def identify(
    problem: Problem,
    prior: LeakagePrior,
    manifolds: Sequence[Manifold],
    among: Sequence[int],
    supports: Sequence[Bools | None] = (),
) -> list[Match]:
    """Give each model one of the components `among`, by a linear assignment. `supports` are a task's ``sought_in``."""
    matches: dict[Manifold, list[Match]] = {}
    for manifold in dict.fromkeys(manifolds):
        rough = [_best_samples(problem, prior, index, manifold) for index in among]
        # Refining gains a few times MISFIT_DOF at most on a wrong component, so the hopeless are left rough.
        limit = sorted(starts[0].cost for starts in rough)[manifolds.count(manifold) - 1] + 5 * MISFIT_DOF
        matches[manifold] = [_refined(problem, prior, one) if one[0].cost < limit else one[0] for one in rough]
    costs = misplacement(problem, prior.spectra, (supports or [None] * len(manifolds))[: len(among)])[:, among]
    costs[: len(manifolds)] += [[one.cost for one in matches[manifold]] for manifold in manifolds]
    order = best_order(-costs)[: len(manifolds)]
    return [matches[manifold][place] for manifold, place in zip(manifolds, order, strict=True)]


def match(problem: Problem, prior: LeakagePrior, index: int, manifold: Manifold) -> Match:
    """The place on the manifold that suits component `index` best."""
    return _refined(problem, prior, _best_samples(problem, prior, index, manifold))


def _best_samples(problem: Problem, prior: LeakagePrior, index: int, manifold: Manifold) -> list[Match]:
    """The best few training spectra, in order. Those of a model of terms lack the weights, so it adds a projection."""
    places, spectra = manifold.model.samples, manifold.samples
    if isinstance(manifold.model, TermModel):
        nearest = manifold.nearest(prior.spectra[:, index]).coordinates
        places, spectra = np.vstack([places, nearest]), np.column_stack([spectra, manifold.at(nearest)[0]])
    costs = _costs(problem, prior, index, spectra)
    return [Match(OnManifold(index, manifold, places[row]), costs[row]) for row in np.argsort(costs)[:MORE_STARTS]]


def _refined(problem: Problem, prior: LeakagePrior, starts: Sequence[Match]) -> Match:
    """Fit the model from the first of the `starts`, and from all of them if that ends far from the data."""

    def fitted(start: Match) -> tuple[Match, float]:
        fit = rough_joint_fit(problem, [start.component], problem.basis[:, :0], prior)
        cost = _costs(problem, prior, start.component.index, fit.spectra[:, 0])
        return Match(fit.components[0], float(cost)), float(off_subspace(problem, fit.spectra[:, 0]))

    first, distance = fitted(starts[0])
    # Narrow lines fall between the training spectra, and the nearest of those may be a line apart.
    others = [fitted(start)[0] for start in starts[1:]] if distance > _FAR else []
    return min([first, *others], key=lambda one: one.cost)


def _costs(problem: Problem, prior: LeakagePrior, index: int, spectra: Floats) -> Floats:
    """How unlikely each column is as component `index`: by its angle to the subspace, and the leakage it implies."""
    return np.asarray(MISFIT_DOF * np.log(off_subspace(problem, spectra)) + prior.neg_log_prior(index, spectra))


def off_support(problem: Problem, spectra: Floats, supports: Sequence[Bools | None]) -> Floats:
    """(supports, components): the share of each map's power that is outside a support, or negative; 1 for none."""
    if all(support is None for support in supports):
        return np.ones((len(supports), spectra.shape[1]))
    footprint = problem.field.footprint
    maps = np.tensordot(np.linalg.pinv(spectra, rcond=1e-7) @ problem.basis, problem.images, 1)
    maps = starlet.smoothed(maps, 1, footprint) * footprint
    emitted = maps if problem.signed else np.maximum(maps, 0)
    inside = np.array([np.sum(emitted**2 * (0 if one is None else one), axis=(1, 2)) for one in supports])
    return np.asarray(1 - inside / (np.sum(maps**2, axis=(1, 2)) + 1e-300))


def misplacement(problem: Problem, spectra: Floats, supports: Sequence[Bools | None]) -> Floats:
    """(supports, components): the log of `off_support`, as a cost on the same scale as a `Match`'s."""
    return np.asarray(MISFIT_DOF * np.log(off_support(problem, spectra, supports) + 1e-4))
