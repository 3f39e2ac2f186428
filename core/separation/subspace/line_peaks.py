"""Detecting a line that moves too far to stand out in the channels' covariance."""

import numpy as np
from scipy.special import ndtri

from unweave.core.data.cube import Cube
from unweave.core.separation.steps import Passing
from unweave.core.separation.subspace.filling import prepared_blocks
from unweave.core.separation.subspace.passes import Sums, summed
from unweave.core.separation.subspace.signal import Subspace

_FALSE_ALARMS = 1e-4


def has_line_peaks(cube: Cube, subspace: Subspace) -> Passing[bool]:
    """Whether two adjacent pixels of a channel both rise beyond what Gaussian noise gives anywhere in the cube."""
    if subspace.kind == "poisson":
        return False
    (pairs,) = yield from summed(_peaks_part, cube, subspace, float(-ndtri(_FALSE_ALARMS / cube.data.size)))
    return bool(pairs[0])


def _peaks_part(cube: Cube, rows: slice, subspace: Subspace, limit: float) -> Passing[Sums]:
    field, pairs = subspace.field, np.zeros(1)
    for block, values, _ in prepared_blocks(cube, rows, field, subspace.filler(1)):
        noise = np.sqrt(subspace.variance[:, None] if block.variance is None else block.variance * subspace.excess)
        high = values - subspace.mean[:, None] > limit * noise
        pairs += np.count_nonzero(high[:, 1:] & high[:, :-1])
        yield
    return (pairs,)
