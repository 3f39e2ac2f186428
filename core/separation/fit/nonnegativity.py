"""The prior that maps of emission are not negative.

Amplitudes are free in each pixel, so two wrong spectra can fit as well as the right ones if one has a negative map.
This penalty sees a map only where its sum over a cell is clearly below zero, so it does not bias a map that is merely
absent.
"""

import numpy as np

from unweave.core.arrays import Floats, Ints
from unweave.core.separation.fit import stacks
from unweave.core.separation.fit.curvature import Curvature
from unweave.core.separation.fit.dataset import Dataset
from unweave.core.separation.linear import bin_images

_CELLS = 12
# In units of a cell's noise: the penalty starts here.
_CLEARLY = 2.5


def negativity(
    dataset: Dataset, curvature: Curvature, guide: Floats, owners: Ints, columns: Ints
) -> tuple[Floats, Floats]:
    """The penalty's score and Fisher matrix in the shared numbers, whose `owners` and `columns` are as in `Newton`."""
    shape, inside = dataset.shape, dataset.field.footprint.ravel()
    side = max(2, max(shape) // _CELLS)
    score, fisher = np.zeros(len(owners)), np.zeros((len(owners), len(owners)))
    trusted = inside & guide.any(axis=0)
    for amplitudes, variance, mixing in zip(
        curvature.amplitudes, stacks.diagonal(curvature.covariance), curvature.mixing, strict=True
    ):
        sums, variances = bin_images((np.array([amplitudes, variance]) * trusted).reshape(2, *shape), side)
        noise = np.sqrt(variances * dataset.pixel_correlation) + 1e-300
        if len(owners) and (low := sums / noise < -_CLEARLY).any():
            slopes = -bin_images((mixing[columns] * guide[owners]).reshape(-1, *shape), side)[:, low] / noise[low]
            score -= slopes @ (sums[low] / noise[low] + _CLEARLY)
            fisher += slopes @ slopes.T
    return score, fisher
