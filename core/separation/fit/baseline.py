"""A polynomial baseline in each pixel, as in any fit of lines.

A free continuum has one shape, but its colour changes over a galaxy, and faint lines would take up the difference. So
where the lines' ratios are free, each pixel's normal equations have a low polynomial eliminated. It is not kept.
"""

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import null_space

from unweave.core.arrays import Floats
from unweave.core.models.terms.model import as_terms
from unweave.core.separation.fit import stacks
from unweave.core.separation.fit.dataset import Dataset
from unweave.core.separation.fit.scene import Scene

# The polynomial has one order for so many channels, and one more, up to this many.
_CHANNELS_AN_ORDER, _HIGHEST = 400, 9


def baseline_columns(dataset: Dataset, scene: Scene, means: Floats) -> Floats:
    """(k, channels): the polynomials that are orthogonal to the continua among the (n, channels) `means`, if any."""
    models = {index: as_terms(one.model) for index, one in scene.modelled.items() if one.is_line}
    if not scene.free or not any(model is not None and model.decoder.linear for model in models.values()):
        return means[:0]
    order = min(1 + len(dataset.flux) // _CHANNELS_AN_ORDER, _HIGHEST)
    polynomials = np.linalg.qr(
        legendre.legvander(np.linspace(-1, 1, len(dataset.flux)), order) * dataset.whitening[:, None]
    )[0]
    return np.asarray((polynomials @ null_space(np.delete(means, list(models), axis=0) @ polynomials)).T)


def without_baseline(products: Floats, count: int) -> tuple[Floats, Floats]:
    """Eliminate the baseline from (m, m, pixels) Gram matrices, whose first `count` columns are its polynomials.

    Returns the Schur complement for the other columns, and the (pixels,) χ² that the baseline takes from the last of
    them, the residual.
    """
    own, across = products[:count, :count], products[:count, count:]
    stacks.diagonal(own)[:] = stacks.diagonal(own) * (1 + 1e-6) + 1e-100
    taken = np.einsum("iap,ibp->abp", across, np.einsum("ijp,jap->iap", stacks.inverse(own), across))
    return products[count:, count:] - taken, taken[-1, -1]
