"""The expected, fitted and residual cubes, made a few rows at a time."""

from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from unweave.core.arrays import Floats
from unweave.core.data.cube import BLOCK_VOXELS, Cube
from unweave.core.data.disk import room_for
from unweave.core.errors import InputError
from unweave.core.progress import Progress
from unweave.core.separation.mapping.fitted import check_shape, fitted_pixels
from unweave.core.separation.result import Result


def expected(cube: Cube | ArrayLike, result: Result) -> Floats:
    """What `cube` would hold without noise, by its `result`: (channels, ny, nx), and NaN outside the field of view.

    It is the denoised maps, each times its component's spectrum in that pixel, plus the point sources and the
    background. Masked voxels within the field have a value too.
    """
    if not isinstance(result, Result):
        raise InputError("expected takes a cube and then its result: expected(cube, result).")
    check_shape(cube if isinstance(cube, Cube) else Cube.from_array(cube), result)
    return _filled(_room_for(result, "="), replace(result, maps=result.denoised_maps), lambda _: None)


def fitted_cube(result: Result, progress: Progress) -> Floats:
    """(channels, ny, nx), in the data's unit, and NaN outside the field of view."""
    return _filled(_room_for(result), result, progress)


def _filled(fitted: Floats, result: Result, progress: Progress) -> Floats:
    flat = fitted.reshape(len(fitted), -1)
    step = max(1, 2 * BLOCK_VOXELS // len(flat))
    for start in range(0, flat.shape[1], step):
        pixels = slice(start, min(start + step, flat.shape[1]))
        flat[:, pixels] = _fitted(result, pixels)
        progress(pixels.stop / flat.shape[1])
    return fitted


def residual_cube(result: Result, cube: Cube, progress: Progress) -> Floats:
    """The data less the fitted cube, and NaN where either is unknown."""
    residual = _room_for(result)
    flat = residual.reshape(len(residual), -1)
    for block in cube.blocks():
        flat[:, block.pixels] = np.where(block.valid, block.data - _fitted(result, block.pixels), np.nan)
        progress(block.pixels.stop / flat.shape[1])
    return residual


def _fitted(result: Result, pixels: slice) -> Floats:
    fitted = fitted_pixels(result, pixels)
    fitted[:, np.isnan(result.maps.reshape(len(result.maps), -1)[:, pixels]).any(axis=0)] = np.nan
    return fitted


def _room_for(result: Result, order: Literal[">", "="] = ">") -> Floats:
    """By default in the byte order of FITS, so that writing it needs no copy."""
    return room_for((len(result.spectral), *result.maps.shape[1:]), result.maps.dtype.newbyteorder(order))
