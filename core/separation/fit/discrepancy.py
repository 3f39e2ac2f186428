"""Model discrepancy: a model may "give way" to the data by a factor 1 + δ, where δ is a Gaussian process.

δ is relative, so a line gets no pedestal. It holds nothing that the model's parameters could do, so they stay the best
fit to the whole spectrum. Its amplitude and smoothness maximise the marginal likelihood, and an amplitude of 0 is the
strict model, so giving way cannot fit worse.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space

from unweave.core.arrays import Floats
from unweave.core.separation.fit.scene import without
from unweave.core.separation.start.blind.patches import LEAK_DOF
from unweave.core.separation.thresholds import noise_limit

# Twice the log of the prior odds that a model holds as it is, and that a parameter is constant.
SIMPLICITY = 12.0
_MODES = 128
# δ is Matérn-3/2, correlated over one of these fractions of the band; 0 is white.
_LENGTHS = (1 / 12, 1 / 50, 0.0)
_AMPLITUDES = np.geomspace(1e-4, 1, 41)
_LEAST_FACTOR = 0.02
# The start's spectra have already weighed sparsity against their models and the maps' signs, so what lies off a
# manifold
# is known this much better than sparsity alone would have it.
_TRUSTED = 0.01


@dataclass(frozen=True, eq=False)
class Discrepancy:
    """The ``factor`` 1 + δ, and the angle in radians, beyond noise, between the model and what the data ask for.

    ``shift`` (dim,) is the step in the model's coordinates that goes with it, and ``chi2`` the mean χ² of both changes.
    """

    factor: Floats
    distance: float
    chi2: float
    shift: Floats


def model_discrepancy(
    columns: Floats,
    factor: Floats,
    change: Floats,
    noise: Floats,
    others: Floats,
    between_channels: float,
    sparsity: Floats | None = None,
) -> Discrepancy:
    """Fit δ for one component: choose its amplitude and length by marginal likelihood, and take the posterior mean.

    `columns` (1 + dim, channels) are the spectrum and its derivatives, with the present `factor` in them. `change` ±
    `noise` (channels,) is the regression of the residuals on the component's map, which is known only up to a mixture
    of the `others` (n − 1, channels) spectra. `sparsity` is as in a `ModelledComponent`.
    """
    strict = columns / factor
    wanted, own = (columns[0] - strict[0] + change) / noise, strict / noise
    nuisance = np.vstack([own, others / noise])
    misfit = without(wanted[None], nuisance)[0]
    dof = max(len(noise) - len(nuisance), 1)
    size = float(own[0] @ own[0]) + 1e-300
    distance = float(np.arctan(np.sqrt(max(misfit @ misfit - noise_limit(dof, between_channels), 0) / size)))

    cosines = np.cos(np.pi * np.outer(np.arange(min(_MODES, len(noise))), np.arange(len(noise)) + 0.5) / len(noise))
    best, prior = SIMPLICITY * bool(np.all(factor == 1)), cosines[:0]
    for length in _LENGTHS:
        modes = cosines * (1 + (np.pi * np.arange(len(cosines))[:, None] * length) ** 2 / 3) ** -1.0
        modes /= np.sqrt(np.mean(np.sum(modes**2, axis=0)))
        modes = null_space(own @ (own[0] * modes).T / size).T @ modes
        design = without(own[0] * modes, nuisance) / np.sqrt(1 + 2 * between_channels)
        values, vectors = np.linalg.eigh(design @ design.T)
        signal = np.maximum(values, 0) * _AMPLITUDES[:, None] ** 2
        pulls = (vectors.T @ design @ misfit) ** 2 / (1 + 2 * between_channels) * _AMPLITUDES[:, None] ** 2
        gains = np.sum(pulls / (1 + signal) - np.log1p(signal), axis=1)
        if gains.max() > best:
            best, prior = float(gains.max()), modes * _AMPLITUDES[gains.argmax()]
    delta, shift = _posterior_mean(prior, strict, wanted, noise, others, sparsity)
    turned = float(np.arctan(np.linalg.norm(own[0] * delta) / np.sqrt(size)))
    found = np.maximum(1 + delta, _LEAST_FACTOR)
    change = without((own[0] * (found - factor) + shift @ own[1:] * (sparsity is not None))[None], own[:1])
    return Discrepancy(found, max(distance, turned), float(np.mean(change**2)), shift)


def _posterior_mean(
    prior: Floats, strict: Floats, wanted: Floats, noise: Floats, others: Floats, sparsity: Floats | None
) -> tuple[Floats, Floats]:
    """The posterior mean of δ = zᵀ `prior`, where z has a standard normal prior, and of the step in the coordinates."""
    shapes, count = np.vstack([strict[0] * prior, strict[1:]]), len(prior)
    flat = np.vstack([strict[0], others]) / noise
    design, target = without(shapes / noise, flat), without(wanted[None], flat)[0]
    normal, pull = design @ design.T + np.eye(len(shapes)), design @ target
    found = np.linalg.solve(normal, pull)
    if sparsity is not None and count:
        slopes, leaks = (sparsity @ part / _TRUSTED for part in (shapes.T, strict[:1].T))
        weights = np.ones(len(leaks))
        for _ in range(4):  # Student's law, by reweighting
            found = np.linalg.solve(normal + slopes.T * weights @ slopes, pull - slopes.T * weights @ leaks[:, 0])
            weights = (LEAK_DOF + 1) / (LEAK_DOF + (leaks[:, 0] + slopes @ found) ** 2)
    return found[:count] @ prior, found[count:]
