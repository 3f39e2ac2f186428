"""Where a flat background can be measured."""

import numpy as np

from unweave.core.arrays import Bools, Floats
from unweave.core.data.cube import FAINT_FRACTION
from unweave.core.separation import starlet


def faint_pixels(total: Floats, footprint: Bools, share: float = FAINT_FRACTION) -> Bools:
    """The faintest `share` of the field.

    Picking the pixels that happen to be low would underestimate the background. So the field is split like a
    chessboard, and each pixel is judged by its neighbours of the other colour. The rim is left out, because
    pixels there are only partly exposed.
    """
    rows, columns = np.indices(total.shape)
    white = (rows + columns) % 2 == 0
    scales = min(3, starlet.most_scales(total.shape))
    level = np.zeros(total.shape)
    for colour in (white, ~white):
        judges = (footprint & ~colour).astype(float)
        cover = starlet.smoothed(judges, scales)
        level[colour] = (starlet.smoothed(total * judges, scales) / np.maximum(cover, 1e-12))[colour]
    inner = starlet.smoothed(footprint.astype(float), 1) > 0.999
    if inner.sum() < footprint.sum() / 2:
        inner = footprint
    return np.asarray(inner & (level <= np.quantile(level[inner], share)))
