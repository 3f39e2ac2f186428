"""Minimum volume: the smallest simplex that holds the pixels' colours, as a likelihood.

With maps s = W x that are exponential in each pixel, the log-likelihood is log |det W| − Σ s while no map is negative,
and its maximum is the simplex of least volume. Two terms suit that to real data. A map is exactly 0 in a fitted share
of the pixels, which puts a face through the colours that crowd on it rather than around them. And each face is blurred
by the noise, and by a fitted share of what n spectra leave unexplained in the pixel.
"""

import numpy as np
from scipy.special import log_ndtr

from unweave.core.arrays import Bools, Floats
from unweave.core.separation.linear import unit_columns
from unweave.core.separation.start.blind.colours import Colours
from unweave.core.separation.start.blind.emission import EmissionPrior
from unweave.core.separation.steps import Iterating
from unweave.core.separation.subspace.problem import Problem
from unweave.core.separation.thresholds import THRESHOLD

# Sharp faces make a rough likelihood. So they start blurred by these shares of the simplex's least height in turn.
_BLURS = (0.02, 0.003)
_STEPS = 60
# The share of the pixels in which a map is 0: its bounds, and the least from which a round starts.
_ABSENT, _FIRST_ABSENT = (0.01, 0.95), 0.1
# The root of the share of a pixel's misfit that blurs a face.
_MISFIT = (0.05, 1.0)


def least_volume(
    problem: Problem, colours: Colours, spectra: Floats, fixed: Bools, *, nonnegative: bool
) -> Iterating[Floats]:
    """Fit the (channels, n) spectra as the corners of the minimum-volume simplex, by L-BFGS from these `spectra`.

    The columns that are `fixed` do not move. With `nonnegative`, negative spectra are penalised.
    """
    from scipy.optimize import minimize

    n, basis = problem.n, problem.basis[:, : problem.n]
    corners = basis.T @ spectra
    corners *= np.abs(np.linalg.pinv(corners, rcond=1e-9) @ colours.values).mean(axis=1)
    height = 1 / np.linalg.norm(np.linalg.pinv(corners, rcond=1e-9), axis=1).max()
    prior = EmissionPrior(problem, colours) if nonnegative else None

    def cost(numbers: Floats, blur: float) -> tuple[float, Floats]:
        """The cost and its gradient. `numbers` are the corners' (n, n) mixture, then ``absent`` and ``misfit``."""
        mix, (absent, misfit) = numbers[: -2 * n].reshape(n, n), numbers[-2 * n :].reshape(2, n, 1)
        value, slope, others = _neg_log_likelihood(colours, corners @ mix, absent, misfit, blur)
        if prior is not None:
            for more, more_slope in (
                prior.negativity(corners @ mix, ~fixed, blur),
                prior.floors(corners @ mix, ~fixed, blur),
            ):
                value, slope = value + more, slope + more_slope
        return value, np.append(corners.T @ slope, others)

    entries = [(0, 0) if pinned else (None, None) for pinned in (fixed & ~np.eye(n, dtype=bool)).ravel()]
    bounds = [*entries, *[_ABSENT] * n, *[_MISFIT] * n]
    numbers = np.concatenate([np.eye(n).ravel(), np.full(n, 2 * _FIRST_ABSENT), np.ones(n)])
    for blur in height * np.array(_BLURS):
        numbers[-2 * n : -n] = np.maximum(numbers[-2 * n : -n], _FIRST_ABSENT)
        options = {"maxiter": _STEPS, "ftol": 1e-6}
        numbers = minimize(cost, numbers, (blur,), "L-BFGS-B", jac=True, bounds=bounds, options=options).x
        spectra = np.where(fixed, spectra, unit_columns(basis @ corners @ numbers[: -2 * n].reshape(n, n)))
        yield spectra
        if THRESHOLD * blur < np.sqrt(np.median(colours.noise[-1])):
            break
    return spectra


def _neg_log_likelihood(
    colours: Colours, corners: Floats, absent: Floats, misfit: Floats, blur: float
) -> tuple[float, Floats, Floats]:
    """The mean −log likelihood of a colour, its slope in the `corners` (n, n), and in `absent` and `misfit` (n, 1).

    A map's value is 0 with the probability `absent`, and else exponential of mean 1, plus Gaussian noise.
    """
    n, count = colours.values.shape
    unmixing = np.linalg.pinv(corners, rcond=1e-12)
    sizes = np.sum(unmixing**2, axis=1, keepdims=True)
    maps, variance = unmixing @ colours.values, colours.variance(unmixing, misfit**2) + sizes * blur**2
    sigma = np.sqrt(variance)
    sigmas = maps / sigma
    zero = np.log(absent) - sigmas**2 / 2 - np.log(np.sqrt(2 * np.pi) * sigma)
    total = np.logaddexp(zero, np.log1p(-absent) + variance / 2 - maps + log_ndtr(sigmas - sigma))

    is_zero = np.exp(zero - total)
    edge = is_zero * (1 - absent) / absent
    by_map = edge - is_zero * sigmas / sigma - (1 - is_zero)
    # Twice the slope in the variance.
    by_variance = (is_zero * (sigmas**2 - 1) - edge * maps) / variance + 1 - is_zero - edge
    by_misfit = by_variance @ colours.misfit[:, None]
    by_unmixing = by_map @ colours.values.T
    by_unmixing += np.einsum("iab,ib->ia", (by_variance @ colours.noise.T).reshape(n, n, n), unmixing)
    by_unmixing += (by_misfit * misfit**2 + by_variance.sum(axis=1, keepdims=True) * blur**2) * unmixing
    by_absent = (is_zero.mean(axis=1, keepdims=True) - absent) / (absent * (1 - absent))
    return (
        float(-np.log(np.linalg.svd(unmixing, compute_uv=False) + 1e-300).sum() - total.sum() / count),
        unmixing.T @ (by_unmixing @ unmixing.T / count + np.eye(n)),
        -np.append(by_absent, by_misfit * misfit * sizes / count),
    )
