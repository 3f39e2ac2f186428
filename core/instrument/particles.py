"""Where a detector records particles: wherever it is live, however the mirrors vignette."""

import numpy as np
from numpy.polynomial.legendre import legvander2d

from unweave.core.arrays import Bools, Floats

_DEGREE = 4
_ROUNDS = 6
# Pixels this far below the smooth exposure, in its logarithm, lie in a gap or a bad column.
_DIP = 0.05
_SAMPLED_PIXELS = 20_000


def live_share(exposure: Floats, footprint: Bools) -> Floats:
    """(ny, nx): the `exposure` divided by its vignetting, which is about 1 except in chip gaps and at edges.

    The vignetting is the smooth upper envelope of the exposure: a quartic surface, fitted to its logarithm by
    iteratively reweighted least squares that discounts the dips.
    """
    seen = footprint & (exposure > 0)
    y, x = (2 * (at - at.min()) / max(np.ptp(at), 1) - 1 for at in np.nonzero(seen))
    orders = np.add.outer(*[np.arange(_DEGREE + 1)] * 2).ravel()
    terms, logs = legvander2d(y, x, [_DEGREE] * 2)[:, orders <= _DEGREE], np.log(exposure[seen])
    some = slice(None, None, len(logs) // _SAMPLED_PIXELS + 1)
    weights = np.ones(len(logs))
    for _ in range(_ROUNDS):
        left = logs - terms @ np.linalg.lstsq((terms * weights[:, None])[some], (logs * weights)[some], rcond=1e-4)[0]
        weights = 1 / (1 + (np.minimum(left, 0) / _DIP) ** 2)
    share = np.zeros(exposure.shape)
    share[seen] = np.exp(left)
    return share
