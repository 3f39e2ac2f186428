"""The noise under lines that move.

Without a variance cube, the start takes for noise whatever a few spectra leave unexplained in each channel. Moving
lines need many, so their channels seem noisier than they are until the fit has followed them.
"""

from dataclasses import replace

import numpy as np
from scipy.ndimage import median_filter

from unweave.core.separation.fit.curvature import Curvature
from unweave.core.separation.fit.dataset import Dataset

# Channels over which the noise beside the lines is taken.
_AROUND = 61
# A channel's variance is changed if the residuals' is lower by this many of its errors, and to no less than this share.
_CLEARLY, _LEAST = 4, 1e-3


def remeasured(dataset: Dataset, curvature: Curvature) -> Dataset:
    """The dataset with each channel's variance lowered to its residuals', but not below its neighbouring channels'.

    It is the same dataset if no channel needs that.
    """
    if dataset.field.kind in ("poisson", "variance"):
        return dataset
    pixels = int(dataset.field.footprint.sum())
    ratio, variance = 1 + curvature.channel_excess / pixels, dataset.level[:, 0] / dataset.whitening**2
    around = median_filter(variance * np.minimum(ratio, 1), _AROUND, mode="mirror")
    ratio = np.maximum(np.maximum(ratio, around / variance), _LEAST)
    lower = np.log(ratio) < -_CLEARLY * np.sqrt(2 * dataset.pixel_correlation / pixels)
    return replace(dataset, level=dataset.level * np.where(lower, ratio, 1)[:, None]) if lower.any() else dataset
