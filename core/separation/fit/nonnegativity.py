"""The prior that maps of emission are not negative.

Amplitudes are free in each pixel, so two wrong spectra can fit as well as the right ones if one has a negative map.
This penalty sees a map only where its sum over a cell is clearly below zero, so it does not bias a map that is merely
absent.
"""

from itertools import product

import numpy as np

from unweave.core.arrays import Floats, Ints
from unweave.core.separation.fit import stacks
from unweave.core.separation.fit.curvature import Curvature
from unweave.core.separation.fit.dataset import Dataset
from unweave.core.separation.linear import bin_images

# The numbers of cells across the field, each with how many σ below zero the penalty starts.
_CELLS = ((12, 2.5), (48, 3.5))
# The noise of fewer counts than this is far from Gaussian.
_FEWEST_COUNTS = 30


def negativity(
    dataset: Dataset, curvature: Curvature, guide: Floats, owners: Ints, columns: Ints
) -> tuple[Floats, Floats]:
    """The penalty's score and Fisher matrix in the shared numbers, whose `owners` and `columns` are as in `Newton`."""
    shape, inside = dataset.shape, dataset.field.footprint.ravel()
    score, fisher = np.zeros(len(owners)), np.zeros((len(owners), len(owners)))
    trusted = inside & guide.any(axis=0)
    maps = zip(curvature.amplitudes, stacks.diagonal(curvature.covariance), curvature.mixing, strict=True)
    for (amplitudes, variance, mixing), (cells, clearly) in product(maps, _CELLS):
        side = max(2, max(shape) // cells)
        sums, variances, power = bin_images(
            (np.array([amplitudes, variance, curvature.power]) * trusted).reshape(3, *shape), side
        )
        noise = np.sqrt(variances * dataset.pixel_correlation) + 1e-300
        low = (sums / noise < -clearly) & ((power > _FEWEST_COUNTS) | (not dataset.likelihood.counts))
        if len(owners) and low.any():
            slopes = -bin_images((mixing[columns] * guide[owners]).reshape(-1, *shape), side)[:, low] / noise[low]
            score -= slopes @ (sums[low] / noise[low] + clearly)
            fisher += slopes @ slopes.T
    return score, fisher
