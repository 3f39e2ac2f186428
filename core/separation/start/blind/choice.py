"""Choosing between the spectra that sparsity gives and those of the least volume.

Any mixture of the spectra fits the cube as well as any other, but it makes other maps, and those can be more or less
likely. Both answers are scored by one law for maps, which is neither prior's own: the shares of the light are
log-normal, and the details are Gaussian with a variance in each patch. Each may correlate between maps. The scores are
densities of the same data, so their difference is a log-likelihood ratio.
"""

import numpy as np

from unweave.core.arrays import Bools, Floats
from unweave.core.separation.start.blind.colours import Colours
from unweave.core.separation.start.blind.emission import EmissionPrior
from unweave.core.separation.start.blind.patches import JointDiagonaliser
from unweave.core.separation.subspace.problem import Problem

# The logarithm of a map turns linear within this many σ of 0, where σ includes this share of the pixel's misfit.
_LINEAR, _MISFIT = 2.0, 0.25
# Even without noise, neither prior finds the zero of a map to better than this share of its mean.
_ZERO = 0.01
# The law is only roughly true, so two answers that are both nearly right score differently, however large the field.
# On sparse maps that gave the least volume up to 0.06 for each dimension of the colours. It must win by more than this.
_MARGIN = 0.08


def evidence_for_volume(
    problem: Problem, colours: Colours, patches: JointDiagonaliser, sparse: Floats, smallest: Floats, fixed: Bools
) -> float:
    """The log posterior ratio of the `smallest` spectra over the `sparse` ones, less a margin.

    It is for one place on the sky, which counts with one colour and one detail.
    """
    basis, prior = problem.basis[:, : problem.n], EmissionPrior(problem, colours)

    def score(spectra: Floats) -> float:
        corners = basis.T @ spectra
        return _colour_density(colours, corners) + patches.log_density(spectra) - prior.holes(corners, ~fixed)

    return score(smallest) - score(sparse) - _MARGIN * (problem.n - 1)


def _colour_density(colours: Colours, corners: Floats) -> float:
    """The mean log density of the colours, up to a constant, if the maps' log ratios are Gaussian (Aitchison's law)."""
    unmixing = np.linalg.pinv(corners, rcond=1e-9)
    signs = np.where(unmixing @ colours.values.mean(axis=1) < 0, -1, 1)
    maps = signs[:, None] * unmixing @ colours.values
    knee = _LINEAR * np.sqrt(colours.variance(unmixing, _MISFIT) + (_ZERO * maps.mean(axis=1, keepdims=True)) ** 2)
    logs, widths = np.arcsinh(maps / knee) + np.log(knee), np.hypot(maps, knee)
    covariance = np.atleast_2d(np.cov(logs[1:] - logs[0]))
    # The Jacobian from a colour's n − 1 free numbers to its log ratios.
    jacobian = np.log(np.abs(corners[0] * signs @ widths) + 1e-300) - np.log(widths).sum(axis=0)
    return float(jacobian.mean() + np.linalg.slogdet(unmixing)[1] - np.linalg.slogdet(covariance)[1] / 2)
