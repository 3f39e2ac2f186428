"""Fitting modelled spectra to the signal subspace, all together.

The data pin down the span of the spectra far better than sparsity pins down each one. With L the signal's
eigenvectors, each scaled by how well it is known, χ² = ‖L − (projection of L on the span of the spectra)‖².
Free spectra are eliminated exactly, as the leading directions of what the others leave over. The blind estimate
enters as a weak prior, which decides wherever the subspace cannot.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.least_squares import Quadratic, levenberg_marquardt
from unweave.core.separation.knowledge.ties import Link, elimination
from unweave.core.separation.start.blind.patches import student_t
from unweave.core.separation.start.modelled.leakage import LeakagePrior
from unweave.core.separation.start.modelled.manifold import OnManifold
from unweave.core.separation.subspace.problem import Problem
from unweave.core.separation.thresholds import noise_limit

# A model's error is smooth, so it has about this many independent numbers however many channels there are.
MISFIT_DOF = 12.0
_STEPS = 40


@dataclass(frozen=True, eq=False)
class JointFit(Quadratic):
    """The cost about one place of the modelled ``components``, whose unit ``spectra`` are (channels, components).

    ``chi2`` is the data's part of it. The fit is ``good`` if noise and the models' known errors account for that.
    """

    components: tuple[OnManifold, ...]
    spectra: Floats
    chi2: float
    good: bool


def joint_fit_steps(
    problem: Problem,
    components: Sequence[OnManifold],
    fixed: Floats,
    prior: LeakagePrior | None,
    *,
    tolerance: float = 0.02,
    links: Sequence[Link] = (),
) -> Iterator[JointFit]:
    """Fit the coordinates of the `components` within their models' bounds, and yield each better fit.

    The (channels, k) `fixed` spectra stand beside them, and all the others are free. Of the coordinates in each of
    the `links`, only the leader is an unknown. It stops when the cost can fall by no more than the `tolerance`.
    """
    axes = [(one.index, axis) for one in components for axis in range(len(one.coordinates))]
    cuts = np.cumsum([len(one.coordinates) for one in components])[:-1]
    start = np.concatenate([one.coordinates for one in components])
    bounds = np.hstack([one.manifold.model.limits for one in components])
    for link in links:
        bounds[:, axes.index(link.leader)] = link.limits
    _, unknowns = elimination(links, axes, start, len(start))

    def expand(point: Floats) -> JointFit:
        coordinates = start.copy()
        coordinates[unknowns] = point
        for link in links:
            members = [axes.index(member) for member in link.members]
            coordinates[members] = link.coordinates(coordinates[members[0]])
        moved = [replace(one, coordinates=at) for one, at in zip(components, np.split(coordinates, cuts), strict=True)]
        fit, (chain, _) = _evaluate(problem, moved, fixed, prior), elimination(links, axes, coordinates, len(start))
        return replace(fit, point=point, score=fit.score @ chain, fisher=chain.T @ fit.fisher @ chain)

    return levenberg_marquardt(expand, start[unknowns], bounds[:, unknowns], steps=_STEPS, atol=tolerance)


def rough_joint_fit(
    problem: Problem,
    components: Sequence[OnManifold],
    fixed: Floats,
    prior: LeakagePrior | None,
    links: Sequence[Link] = (),
) -> JointFit:
    """The last of `joint_fit_steps`, to a tolerance that is enough to compare one start with another."""
    *_, fit = joint_fit_steps(problem, components, fixed, prior, tolerance=0.2, links=links)
    return fit


def _evaluate(
    problem: Problem, components: Sequence[OnManifold], fixed: Floats, prior: LeakagePrior | None
) -> JointFit:
    """The cost and its Gauss-Newton terms in all the coordinates, with the maps eliminated (variable projection)."""
    n, count = problem.n, len(components)
    signal = problem.basis[:, :n] * np.sqrt(problem.strengths)
    points = [one.manifold.at(one.coordinates) for one in components]
    spectra = np.column_stack([spectrum for spectrum, _ in points])
    tangents = np.hstack([slopes for _, slopes in points])
    owner = np.repeat(np.arange(count), [len(one.coordinates) for one in components])

    span, sizes, turn = np.linalg.svd(np.hstack([spectra, fixed]), full_matrices=False)
    sources = (turn.T / np.maximum(sizes, 1e-7))[:count] @ (inside := span.T @ signal)
    residual = signal - span @ inside
    across = tangents - span @ (span.T @ tangents)
    if free := n - span.shape[1]:
        left, sizes, right = np.linalg.svd(residual, full_matrices=False)
        residual = (left[:, free:] * sizes[free:]) @ right[free:]
        sources = sources @ right[free:].T @ right[free:]
        across -= left[:, :free] @ (left[:, :free].T @ across)
    chi2, gram = float(np.sum(residual**2)), sources @ sources.T
    limit = noise_limit((len(signal) - n) * span.shape[1], problem.between_channels)
    good = chi2 < limit + np.diag(gram) @ [(3 * one.manifold.model.error) ** 2 for one in components]

    # Beyond what noise explains, χ² comes from the models' own errors and counts only logarithmically.
    misfit, softness = max(chi2 - limit, 0.0), MISFIT_DOF * count
    cost, weight = chi2 - misfit + softness * np.log1p(misfit / softness), softness / (softness + misfit)
    score = weight * np.sum((across.T @ residual) * sources[owner], axis=1)
    fisher = weight * (across.T @ across) * gram[np.ix_(owner, owner)]
    if prior is not None:
        for place, (one, (spectrum, own_tangents)) in enumerate(zip(components, points, strict=True)):
            leaks, own = prior.leakage(one.index, spectrum)
            moves = prior.unmixing @ own_tangents / own
            slopes = moves / prior.spread[:, [one.index]] - np.outer(leaks, moves[one.index])
            slopes[one.index] = 0
            (costs, weights), mine = student_t(leaks), owner == place
            cost += costs.sum()
            score[mine] -= slopes.T * weights @ leaks
            fisher[np.ix_(mine, mine)] += slopes.T * weights @ slopes
    point = np.concatenate([one.coordinates for one in components])
    return JointFit(point, float(cost), score, fisher, tuple(components), spectra, chi2, bool(good))
