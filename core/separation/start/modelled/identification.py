"""Which component a model belongs to, and where on its manifold."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from unweave.core.arrays import Bools, Floats
from unweave.core.models.model import MORE_STARTS
from unweave.core.models.terms.model import TermModel
from unweave.core.separation import starlet
from unweave.core.separation.linear import best_order
from unweave.core.separation.start.modelled.joint_fit import MISFIT_DOF, JointFit, fit_jointly
from unweave.core.separation.start.modelled.manifold import Blind, Manifold, OnManifold
from unweave.core.separation.steps import outcome
from unweave.core.separation.subspace.problem import Problem

# A spectrum in which another blind spectrum weighs twice as much is not this component any more.
_RESEMBLANCE = 0.5
_STRANGER = 1e3
_STARTS = 8
_FAR = 0.1  # a squared sine


@dataclass(frozen=True, eq=False)
class Match:
    """A model's best fit to one component. Lower costs are better, and can be compared between components."""

    held: OnManifold
    spectrum: Floats
    cost: float


def off_subspace(problem: Problem, spectra: Floats) -> Floats:
    """The squared sine of the angle between each unit column and the signal subspace."""
    return np.asarray(np.maximum(1 - np.sum((problem.basis[:, : problem.n].T @ spectra) ** 2, axis=0), 1e-14))


def is_itself(blind: Blind, held: Sequence[OnManifold], spectra: Floats) -> bool:
    """Whether each modelled spectrum is still the component that it was given to."""
    return all(blind.resembles(one.index, spectra[:, [k]])[0] >= _RESEMBLANCE for k, one in enumerate(held))


def match(problem: Problem, blind: Blind, index: int, manifold: Manifold) -> Match:
    """The place on the manifold that suits component `index` best."""
    return _refine(problem, blind, _rough_match(problem, blind, index, manifold))


def _rough_match(problem: Problem, blind: Blind, index: int, manifold: Manifold) -> Match:
    """The best of the model's training spectra. Those of a model of terms lack the weights, so it adds a projection."""
    places, spectra = manifold.model.samples, manifold.samples
    if isinstance(manifold.model, TermModel):
        nearest = manifold.nearest(blind.spectra[:, index]).coordinates
        places, spectra = np.vstack([places, nearest]), np.column_stack([spectra, manifold.at(nearest)[0]])
    costs = _costs(problem, blind, index, spectra)
    best = int(np.argmin(costs))
    return Match(OnManifold(index, manifold, places[best]), spectra[:, best], float(costs[best]))


def _refine(problem: Problem, blind: Blind, rough: Match) -> Match:
    """Follow the manifold from a rough match, and from the next best ones if that ends far from the data."""
    best, (index, manifold) = _descend(problem, blind, rough), (rough.held.index, rough.held.manifold)
    if off_subspace(problem, best.spectrum[:, None])[0] > _FAR:
        # Narrow lines fall between the training spectra, and the nearest of those may be a line apart.
        costs = _costs(problem, blind, index, manifold.samples)
        for row in np.argsort(costs)[1:MORE_STARTS]:
            start = Match(
                OnManifold(index, manifold, manifold.model.samples[row]), manifold.samples[:, row], costs[row]
            )
            best = min(best, _descend(problem, blind, start), key=lambda one: one.cost)
    return best


def _descend(problem: Problem, blind: Blind, rough: Match) -> Match:
    """Refine a match by Levenberg–Marquardt, unless that drifts to another component at a higher cost."""
    fit = outcome(fit_jointly(problem, [rough.held], problem.basis[:, :0], blind, tolerance=0.2))
    cost = float(_costs(problem, blind, rough.held.index, fit.spectra)[0])
    drifted = cost > rough.cost and not is_itself(blind, fit.held, fit.spectra)
    return rough if drifted else Match(fit.held[0], fit.spectra[:, 0], cost)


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


def identify(
    problem: Problem,
    blind: Blind,
    manifolds: Sequence[Manifold],
    among: Sequence[int],
    supports: Sequence[Bools | None] = (),
) -> list[Match]:
    """Give each model one of the components `among`, by a linear assignment. `supports` are a task's ``sought_in``."""
    matches: dict[Manifold, list[Match]] = {}
    for manifold in dict.fromkeys(manifolds):
        rough = [_rough_match(problem, blind, index, manifold) for index in among]
        # Refining gains a few times MISFIT_DOF at most on a wrong component, so the hopeless are left rough.
        limit = sorted(one.cost for one in rough)[manifolds.count(manifold) - 1] + 5 * MISFIT_DOF
        matches[manifold] = [_refine(problem, blind, one) if one.cost < limit else one for one in rough]
    costs = misplacement(problem, blind.spectra, (supports or [None] * len(manifolds))[: len(among)])[:, among]
    costs[: len(manifolds)] += [[one.cost for one in matches[manifold]] for manifold in manifolds]
    order = best_order(-costs)[: len(manifolds)]
    return [matches[manifold][place] for manifold, place in zip(manifolds, order, strict=True)]


def is_good(fit: JointFit) -> bool:
    """Whether noise and the models' known errors account for the whole χ²."""
    errors = np.array([one.manifold.model.error for one in fit.held])
    return bool(fit.chi2 < fit.limit + fit.weights @ (3 * errors) ** 2)


def search(problem: Problem, first: JointFit, fixed: Floats, rng: np.random.Generator) -> JointFit:
    """Look for a better joint fit than `first` without the help of the blind estimate, which can be far off.

    Each start is a coordinate descent over the training spectra, with the models taken in a new order.
    """
    # Capped, so that the gaps between training spectra of a bright component do not drown the faint ones.
    signal = problem.basis[:, : problem.n] * np.sqrt(np.minimum(problem.strengths, 1e4 * len(problem.basis)))
    best, tried = first, set()
    for start in range(_STARTS):
        chosen: dict[int, int] = {}
        order = [int(place) for place in rng.permutation(len(first.held))]
        if start >= _STARTS // 2:
            chosen = {place: int(rng.integers(first.held[place].manifold.samples.shape[1])) for place in order}
        for place in order * 3:
            others = [first.held[k].manifold.samples[:, row] for k, row in chosen.items() if k != place]
            span = np.linalg.qr(np.column_stack([fixed, *others]))[0]
            samples = first.held[place].manifold.samples
            captured = np.sum(((signal - span @ (span.T @ signal)).T @ samples) ** 2, axis=0)
            chosen[place] = int(np.argmax(captured / (1 + 1e-6 - np.sum((span.T @ samples) ** 2, axis=0))))
        if (key := frozenset((first.held[k].manifold, row) for k, row in chosen.items())) in tried:
            continue
        tried.add(key)
        held = [OnManifold(h.index, h.manifold, h.manifold.model.samples[chosen[k]]) for k, h in enumerate(first.held)]
        fit = outcome(fit_jointly(problem, held, fixed, None, tolerance=0.2))
        best = min(best, fit, key=lambda one: one.chi2)
        if is_good(best):
            break
    return best


def relabel(blind: Blind, fit: JointFit, among: Sequence[int]) -> list[OnManifold]:
    """Give each spectrum of `fit` the place of the blind component, of those `among`, that it is most like."""
    order = best_order(np.array([blind.resembles(index, fit.spectra) for index in among]).T)
    return [OnManifold(among[place], one.manifold, one.coordinates) for one, place in zip(fit.held, order, strict=True)]


def _costs(problem: Problem, blind: Blind, index: int, spectra: Floats) -> Floats:
    """How unlikely each column is as component `index`: by its angle to the subspace, and the leakage it implies."""
    stranger = _STRANGER * np.clip(1 + (_RESEMBLANCE - blind.resembles(index, spectra)), 1, 2)
    stranger *= blind.resembles(index, spectra) < _RESEMBLANCE
    return np.asarray(
        MISFIT_DOF * np.log(off_subspace(problem, spectra)) + blind.neg_log_prior(index, spectra) + stranger
    )
