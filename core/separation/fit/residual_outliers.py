"""Cosmic rays and hot voxels that fell on a line or on a bright continuum, and so show only in a fit's residuals."""

import numpy as np
from scipy import ndimage

from unweave.core.arrays import Ints
from unweave.core.separation.fit.optimiser import Optimiser
from unweave.core.separation.fit.photometry import Cutout
from unweave.core.separation.fit.scene import mixed
from unweave.core.separation.fit.screening import FEWEST_CHANNELS, OUTLYING, SHARED
from unweave.core.separation.steps import Passing

_MOST_PIXELS = 100
# A track covers at most this many voxels.
_LONGEST_TRACK = 3


def residual_outliers(optimiser: Optimiser) -> Passing[Ints]:
    """(k, 3): the channel, y and x of voxels far above the fit, whose excess few of their neighbours share.

    Only the pixels with the highest χ² are read. Photons are never outliers of this kind.
    """
    dataset, scene, curvature = optimiser.dataset, optimiser.scene, optimiser.newton.curvature
    found: list[Ints] = [np.zeros((0, 3), int)]
    if dataset.likelihood.counts or len(dataset.flux) < FEWEST_CHANNELS:
        return found[0]
    excess = curvature.excess.reshape(dataset.shape)
    lone = excess - ndimage.uniform_filter(excess, 3) > OUTLYING**2 + 2 * np.sqrt(2 * len(dataset.flux))
    for y, x in np.argwhere(lone)[np.argsort(-excess[lone])][:_MOST_PIXELS].tolist():
        cutout = Cutout.read(optimiser.cube, dataset, y, x, 1, scene.points)
        rows, columns = np.mgrid[cutout.stamp]
        pixels = np.ravel_multi_index((rows, columns), dataset.shape).ravel()
        spectra = [component.columns(pixels, np.dtype(float))[0] for component in scene.components]
        sigmas = (cutout.values - mixed(spectra, scene.maps[:, pixels])) * np.sqrt(cutout.precision)
        # What all the pixels have in a channel is the background, or an error of the spectra.
        sigmas = (sigmas - np.median(sigmas, axis=1, keepdims=True)).reshape(-1, *rows.shape)
        corner = rows[0, 0], columns[0, 0]
        centre = y - corner[0], x - corner[1]
        own = sigmas[:, *centre]
        channel = int(own.argmax())
        near = slice(max(channel - _LONGEST_TRACK, 0), channel + _LONGEST_TRACK + 1)
        shared = np.argwhere(sigmas[near] > max(SHARED * own[channel], OUTLYING / 2))
        valid = cutout.precision.reshape(sigmas.shape) > 0
        compared = min(valid[channel].sum(), valid[:, *centre].sum())
        # The line of a sharp knot can also be brighter than the fit, but by less than half.
        voxel = channel, int(np.ravel_multi_index(centre, rows.shape))
        beyond = cutout.values[voxel] > 1.5 * mixed(spectra, curvature.amplitudes[:, pixels])[voxel]
        if beyond and compared >= FEWEST_CHANNELS and own[channel] > OUTLYING and len(shared) <= _LONGEST_TRACK:
            channels = np.flatnonzero(dataset.field.live)[near.start + shared[:, 0]]
            found.append(np.column_stack([channels, shared[:, 1:] + corner]))
        yield
    return np.unique(np.vstack(found), axis=0)
