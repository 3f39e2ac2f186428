"""Joining the pixels of images."""

import numpy as np

from unweave.core.arrays import Bools, Floats


def block_sums(values: Floats | Bools, factor: int) -> Floats:
    """Sums over squares of `factor` pixels in the last two axes. Those at the far edges may be incomplete."""
    if factor == 1:
        return np.asarray(values, float)
    rows = values[..., ::factor, :].astype(float)
    for offset in range(1, factor):
        part = values[..., offset::factor, :]
        rows[..., : part.shape[-2], :] += part
    return np.add.reduceat(rows, np.arange(0, rows.shape[-1], factor), axis=-1)
