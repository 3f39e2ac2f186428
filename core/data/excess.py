"""Where the sources are in the field: the weights with which a varying area, PSF or dispersion is averaged."""

import numpy as np
from scipy import ndimage

from unweave.core.arrays import Bools, Floats
from unweave.core.data.cube import Cube
from unweave.core.instrument.channel_images import ChannelImages

_SMOOTHING, _SIGMA = 1.5, 4.0


def _image(values: ChannelImages, valid: Bools | None) -> Floats:
    """The sum over the valid channels of each pixel."""
    if valid is None:
        return values.over_channels(np.ones(values.shape[0]))
    return np.asarray(np.einsum("rc,cyx,ryx->yx", values.spectra, valid, values.images))


def excess_weights(cube: Cube, counts: Floats, exposure: Floats) -> Floats:
    """(ny, nx) weights that sum to 1: the smoothed `counts` less the background, where that is over 4σ.

    The background has the shape of the cube's templates, or without any that of the `exposure`, and is scaled to the
    median pixel. If nothing stands above it, the weights follow the exposure.
    """
    field, shapes = cube.footprint & (exposure > 0), [exposure]
    if backgrounds := cube.instrument.backgrounds:
        valid = np.broadcast_to(cube.valid[:], (cube.shape[0], *field.shape)) if cube.channel_masked else None
        shapes = [_image(each.values, valid) for each in backgrounds]
    seen, shape = (ndimage.gaussian_filter(each * field, _SMOOTHING) for each in (counts, np.sum(shapes, axis=0)))
    known = field & (shape > 0)
    background = shape * (np.median(seen[known] / shape[known]) if known.any() else 0)
    variance = np.maximum(background, 0) / (4 * np.pi * _SMOOTHING**2)
    excess = np.where(field & (seen - background > _SIGMA * np.sqrt(variance)), seen - background, 0)
    weights = excess if excess.any() else exposure * field
    return np.asarray(weights / weights.sum())
