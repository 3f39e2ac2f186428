"""Fitting modelled spectra to the signal subspace, all together.

The data pin down the span of the spectra far better than sparsity pins down each one. With L the signal's
eigenvectors, each scaled by how well it is known, χ² = ‖L − (projection of L on the span of the spectra)‖².
Free spectra are eliminated exactly, as the leading directions of what the others leave over. The blind estimate
enters as a weak prior, which decides wherever the subspace cannot.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.separation.knowledge.ties import Link, elimination
from unweave.core.separation.start.blind.patches import LEAK_DOF
from unweave.core.separation.start.modelled.manifold import Blind, OnManifold
from unweave.core.separation.steps import Iterating
from unweave.core.separation.subspace.problem import Problem
from unweave.core.separation.thresholds import variance_along

# A model's error is smooth, so it has about this many independent numbers however many channels there are.
MISFIT_DOF = 12.0
# A reduced χ² above this is more than noise.
GATE = 1.5
_STEPS = 40


@dataclass(frozen=True, eq=False)
class JointFit:
    """Modelled components at one point, with the Gauss-Newton terms of the cost there.

    ``weights`` is the χ² that a unit of squared angle off the subspace costs each of them, and ``limit`` is the
    largest χ² that passes for noise.
    """

    held: tuple[OnManifold, ...]
    spectra: Floats
    chi2: float
    limit: float
    cost: float
    weights: Floats
    descent: Floats
    curvature: Floats


def noise_limit(dof: int, between_channels: float) -> float:
    """The largest χ² that passes for noise. Correlated channels make it scatter more."""
    widening = variance_along(np.ones(max(dof, 1)), between_channels**2)
    return float(max(GATE * dof, dof + 4 * np.sqrt(2 * dof * widening)))


def evaluate(problem: Problem, held: Sequence[OnManifold], fixed: Floats, blind: Blind | None) -> JointFit:
    """The cost and its Gauss-Newton terms, at the coordinates of the modelled components that are `held`.

    The (channels, k) `fixed` spectra stand beside those, and all the others are free. `blind` adds its prior on
    leakage.
    """
    n, count = problem.n, len(held)
    signal = problem.basis[:, :n] * np.sqrt(problem.strengths)
    points = [one.manifold.at(one.coordinates) for one in held]
    spectra = np.column_stack([spectrum for spectrum, _ in points])
    tangents = np.hstack([slopes for _, slopes in points])
    owner = np.repeat(np.arange(count), [len(one.coordinates) for one in held])

    span, sizes, turn = np.linalg.svd(np.hstack([spectra, fixed]), full_matrices=False)
    sources = (turn.T / np.maximum(sizes, 1e-7))[:count] @ (inside := span.T @ signal)
    residual = signal - span @ inside
    across = tangents - span @ (span.T @ tangents)
    if free := n - span.shape[1]:
        left, sizes, right = np.linalg.svd(residual, full_matrices=False)
        residual = (left[:, free:] * sizes[free:]) @ right[free:]
        sources = sources @ right[free:].T @ right[free:]
        across -= left[:, :free] @ (left[:, :free].T @ across)
    chi2, dof = float(np.sum(residual**2)), (len(signal) - n) * span.shape[1]
    gram = sources @ sources.T

    # Beyond what noise explains, χ² comes from the models' own errors and counts only logarithmically.
    limit = noise_limit(dof, problem.between_channels)
    misfit, softness = max(chi2 - limit, 0.0), MISFIT_DOF * count
    trust = softness / (softness + misfit)
    cost = chi2 - misfit + softness * np.log1p(misfit / softness)
    descent = trust * np.sum((across.T @ residual) * sources[owner], axis=1)
    curvature = trust * (across.T @ across) * gram[np.ix_(owner, owner)]
    for place, one in enumerate(held if blind is not None else ()):
        assert blind is not None
        leak, own = (part[..., 0] for part in blind.leakage(one.index, spectra[:, [place]]))
        moves = blind.unmixing @ points[place][1] / own
        slopes = moves / blind.spread[:, [one.index]] - np.outer(leak, moves[one.index])
        slopes[one.index] = 0
        weighted = slopes.T * ((LEAK_DOF + 1) / (LEAK_DOF + leak**2))
        mine = owner == place
        cost += (LEAK_DOF + 1) * np.log1p(leak**2 / LEAK_DOF).sum()
        descent[mine] -= weighted @ leak
        curvature[np.ix_(mine, mine)] += weighted @ slopes
    return JointFit(tuple(held), spectra, chi2, limit, float(cost), np.diag(gram), descent, curvature)


def fit_jointly(
    problem: Problem,
    held: Sequence[OnManifold],
    fixed: Floats,
    blind: Blind | None,
    *,
    tolerance: float = 0.02,
    links: Sequence[Link] = (),
) -> Iterating[JointFit]:
    """Levenberg–Marquardt within the models' bounds, and along the `links`, which must hold at the start.

    Yields the modelled spectra after each step.
    """
    low, high = (np.concatenate([one.manifold.model.bounds[side] for one in held]) for side in (0, 1))
    cuts = np.cumsum([len(one.coordinates) for one in held])[:-1]
    axes = [(one.index, axis) for one in held for axis in range(len(one.coordinates))]
    tied = [[axes.index(member) for member in link.members] for link in links]
    for link, places in zip(links, tied, strict=True):
        low[places[0]], high[places[0]] = link.limits
    fit, damping = evaluate(problem, held, fixed, blind), 1e-4
    for _ in range(_STEPS):
        here = np.concatenate([one.coordinates for one in fit.held])
        along, own = elimination(links, axes, here, len(here))
        curvature, descent = along.T @ fit.curvature @ along, fit.descent @ along
        step = along @ bounded_step(curvature, descent, here[own], low[own], high[own], damping)
        if step @ fit.descent < tolerance and damping < 1:
            break
        there = np.clip(here + step, low, high)
        for link, places in zip(links, tied, strict=True):
            there[places] = link.coordinates(there[places[0]])
        moved = np.split(there, cuts)
        trial = evaluate(problem, [replace(h, coordinates=c) for h, c in zip(held, moved, strict=True)], fixed, blind)
        if trial.cost < fit.cost:
            fit, damping = trial, damping / 10
            yield fit.spectra
        elif (damping := max(damping * 10, 1e-3)) > 1e3:
            break
    return fit


def bounded_step(curvature: Floats, descent: Floats, here: Floats, low: Floats, high: Floats, damping: float) -> Floats:
    """A damped Newton step in the coordinates that are not pressed against a bound."""
    moving = ~(((here <= low) & (descent < 0)) | ((here >= high) & (descent > 0)))
    matrix = curvature[np.ix_(moving, moving)]
    step = np.zeros(len(here))
    step[moving] = np.linalg.solve(matrix + np.diag(np.diag(matrix) * (damping + 1e-12) + 1e-6), descent[moving])
    return step
