"""Pixel grids on the sky. Pixel coordinates count from 0."""

import warnings

import numpy as np
from astropy.wcs import WCS
from astropy.wcs.utils import pixel_to_pixel, proj_plane_pixel_area

from unweave.core.arrays import Floats


def pixel_size(wcs: WCS) -> float:
    """The side of a pixel in arcseconds; of a square of the same area, if it is not square."""
    return float(np.sqrt(proj_plane_pixel_area(wcs)) * 3600)


def binned_wcs(wcs: WCS, x0: float, y0: float, factor: float) -> WCS:
    """The WCS of bins of ``factor`` pixels a side, the first of which starts with pixel (x0, y0)."""
    binned = wcs.deepcopy()
    binned.wcs.crpix = (wcs.wcs.crpix - (x0, y0) - 0.5) / factor + 0.5
    if wcs.wcs.has_cd():
        binned.wcs.cd = wcs.wcs.cd * factor
    else:
        binned.wcs.cdelt = wcs.wcs.cdelt * factor
    binned.wcs.set()
    return binned


def transfer(source: WCS, target: WCS, x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Where pixel positions of one grid fall on another, whatever their frames. NaN when they do not."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        new_x, new_y = pixel_to_pixel(source, target, x, y)
    return new_x, new_y


def same_grid(first: WCS | None, second: WCS | None, shape: tuple[int, int]) -> bool:
    """Whether two images of this shape cover the same sky, to a tenth of a pixel."""
    if first is None or second is None:
        return first is second
    y, x = np.meshgrid(np.linspace(0, shape[0] - 1, 5), np.linspace(0, shape[1] - 1, 5))
    new_x, new_y = transfer(first, second, x, y)
    offsets = np.hypot(new_x - x, new_y - y)
    return bool(np.isfinite(offsets).any() and np.nanmax(offsets) < 0.1)
