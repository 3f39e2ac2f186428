"""Model discrepancy in the start: a spectrum leaves its manifold as far as the signal subspace demands.

No model is exact. Its error δ is taken as a Gaussian process with three parts: smooth and relative to the
spectrum, white and relative, smooth and absolute. The true spectrum g(λ) + δ must lie in the signal subspace, up
to noise, and be the blind spectrum, up to leakage. The three amplitudes maximise the marginal likelihood, λ is
refitted beside them, and the answer is the posterior mean.
"""

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.separation.start.blind.patches import student_t
from unweave.core.separation.start.modelled.leakage import LeakagePrior
from unweave.core.separation.start.modelled.manifold import OnManifold, off_subspace
from unweave.core.separation.subspace.problem import Problem

# The smooth errors are Matérn-3/2, correlated over this fraction of the band.
_LENGTH = 1 / 12
_MODES = 32
_ROUNDS = 10
# A model this far off, in radians, says nothing about the spectrum, which is then left to the data.
_HOPELESS = 0.35
# One round moves a coordinate by about this fraction of its range at most.
_STRIDE = 0.05


def with_discrepancy(problem: Problem, prior: LeakagePrior, component: OnManifold) -> Floats:
    """The posterior mean of a modelled component's spectrum with its discrepancy, g(λ) + δ, at unit length.

    Where the model says nothing about this component, the answer is its blind spectrum.
    """
    index, manifold, coordinates = component.index, component.manifold, component.coordinates
    modes = _smooth_modes(len(problem.basis))
    low, high = manifold.model.bounds
    model, tangents = manifold.at(coordinates)
    flat = problem.subspace.whitening / np.linalg.norm(problem.subspace.whitening)
    variances = np.array([1, 0.1, 0.1]) * off_subspace(problem, model)
    spectrum, count, dim, stride = model, modes.shape[1], len(low), _STRIDE * (high - low)
    for _ in range(_ROUNDS):
        leaks, own = prior.leakage(index, spectrum)
        spread = own * prior.spread[:, index] / np.sqrt(student_t(leaks)[1])
        spread[index] = 100  # the scale is free
        errors = np.hstack(
            [np.sqrt(variances[0]) * model[:, None] * modes, np.sqrt(variances[2]) * flat[:, None] * modes]
        )
        errors -= np.outer(model, model @ errors)  # or δ would shrink the spectrum to nothing
        design = np.hstack([errors, tangents * stride, prior.spectra * spread])
        white = variances[1] * model**2
        diagonal = problem.spectrum_noise(spectrum) ** 2 + white + 1e-14

        # Solve 0 = model + design @ z + (white error and noise), with z standard normal beforehand.
        scaled = design / diagonal[:, None]
        normal = design.T @ scaled + np.eye(design.shape[1])
        z, covariance = -np.linalg.solve(normal, scaled.T @ model), np.linalg.inv(normal)
        pull = -(model + design @ z) / diagonal
        before, spectrum = spectrum, model + design[:, : 2 * count + dim] @ z[: 2 * count + dim] + white * pull
        spectrum = spectrum / np.linalg.norm(spectrum)

        # MacKay's fixed point: what each part explains, over how many of its numbers the data determine.
        known = 1 - np.diag(covariance)
        precision = 1 / diagonal - np.sum((scaled @ covariance) * scaled, axis=1)
        explained = [z[:count] @ z[:count], white @ pull**2, z[count : 2 * count] @ z[count : 2 * count]]
        determined = [known[:count].sum(), white @ precision, known[count : 2 * count].sum()]
        growth = np.clip(np.divide(explained, np.maximum(determined, 1e-12)), 0.05, 20)
        variances = np.minimum(variances * growth, [1, 0.1, 4])

        coordinates = np.clip(coordinates + stride * np.clip(z[2 * count : 2 * count + dim], -2, 2), low, high)
        model, tangents = manifold.at(coordinates)
        if np.linalg.norm(spectrum - before) < 0.02 * np.linalg.norm(spectrum - model):
            break
    # A wrong model may fit another component well, and must not draw this one over there.
    useful = np.linalg.norm(spectrum - model) < _HOPELESS and prior.allows(index, spectrum)
    return spectrum if useful else prior.spectra[:, index]


def _smooth_modes(channels: int) -> Floats:
    """(channels, modes): cosines weighted so that a standard normal mix of them is a Matérn process of variance 1."""
    orders = np.arange(min(_MODES, channels))
    power = (1 + (np.pi * orders * _LENGTH) ** 2 / 3) ** -2.0
    modes = np.cos(np.pi * np.outer(np.arange(channels) + 0.5, orders) / channels) * np.sqrt(power)
    return np.asarray(modes / np.sqrt(np.mean(np.sum(modes**2, axis=1))))
