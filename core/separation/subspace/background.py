"""Where a flat background can be measured."""

import numpy as np

from unweave.core.arrays import Bools, Floats
from unweave.core.data.cube import FAINT_FRACTION
from unweave.core.separation import starlet


def neighbours_level(total: Floats, footprint: Bools, exposure: Floats | float = 1.0) -> Floats:
    """How bright each pixel is over its `exposure`, judged without its own noise.

    Picking the pixels that happen to be low would underestimate a background. So the field is split like a
    chessboard, and each pixel is judged by its neighbours of the other colour.
    """
    rows, columns = np.indices(total.shape)
    white = (rows + columns) % 2 == 0
    scales = min(3, starlet.most_scales(total.shape))
    level = np.zeros(total.shape)
    for colour in (white, ~white):
        judges = (footprint & ~colour).astype(float)
        cover = starlet.smoothed(judges * exposure, scales)
        level[colour] = (starlet.smoothed(total * judges, scales) / np.maximum(cover, 1e-12))[colour]
    return level


def faint_pixels(level: Floats, footprint: Bools, share: float = FAINT_FRACTION) -> Bools:
    """The `share` of the field with the lowest `level`, leaving out its rim, where pixels are only partly exposed."""
    inner = starlet.smoothed(footprint.astype(float), 1) > 0.999
    if inner.sum() < footprint.sum() / 2:
        inner = footprint
    return np.asarray(inner & (level <= np.quantile(level[inner], share)))
