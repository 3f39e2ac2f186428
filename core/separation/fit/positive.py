"""Maps that are not negative, and still hold the flux of the unbiased ones."""

import numpy as np

from unweave.core.arrays import Bools, Floats
from unweave.core.separation import starlet
from unweave.core.separation.fit import stacks
from unweave.core.separation.fit.curvature import Curvature
from unweave.core.separation.linear import nonnegative_least_squares
from unweave.core.separation.mapping.counts import balanced

# The odds of a component are corrected over about 2 to this power of pixels, and by this factor at most in a round.
_SCALES, _MOST_ODDS = 3, 2.0
_ROUNDS = 3
_SWEEPS = 200


def shared_photons(curvature: Curvature, sizes: Floats, footprint: Bools) -> Floats:
    """(n, pixels) amplitudes that share out each pixel's counts. `sizes` (n,) are the fluxes of a unit of each at
    full exposure.

    Each photon goes to the components in proportion to their expected rates in its voxel. That favours a faint
    component where it is absent, so its odds are lowered until wide regions hold what the unbiased amplitudes do.
    """
    n, shape = len(curvature.amplitudes), (-1, *footprint.shape)
    backed = len(curvature.photons) - n
    sizes = np.vstack([sizes[:, None] * curvature.exposure, *[np.maximum(curvature.background, 0)] * backed])
    shares = np.maximum(curvature.photons, 0) * sizes
    unbiased = np.vstack([curvature.amplitudes, *[footprint.ravel()] * backed]) * sizes
    scales, counts = min(_SCALES, starlet.most_scales(footprint.shape) + 1), shares.sum(axis=0)
    wanted = starlet.smoothed(unbiased.reshape(shape), scales, footprint)
    for _ in range(_ROUNDS):
        odds = wanted / (starlet.smoothed(shares.reshape(shape), scales, footprint) + 1e-300)
        shares = shares * np.clip(odds, 1 / _MOST_ODDS, _MOST_ODDS).reshape(shares.shape)
        shares *= counts / (shares.sum(axis=0) + 1e-300)
    return np.asarray(balanced(shares, unbiased.sum(axis=1), _MOST_ODDS)[:n] / np.maximum(sizes[:n], 1e-300))


def nonnegative_amplitudes(curvature: Curvature) -> Floats:
    """(n, pixels): non-negative least squares in each pixel, by coordinate descent."""
    return nonnegative_least_squares(stacks.inverse(curvature.covariance), curvature.amplitudes, _SWEEPS)
