"""Position-velocity cuts through the data, a component or the residual."""

import os
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from astropy.io import fits
from numpy.typing import ArrayLike
from scipy import sparse

from unweave.core.analysis.apertures import square_pixel
from unweave.core.analysis.parts import Term, Terms
from unweave.core.arrays import Floats
from unweave.core.data.cube import Cube
from unweave.core.data.region_frames import PixelGrid
from unweave.core.data.region_geometry import Figure
from unweave.core.data.region_syntax import terms_in
from unweave.core.errors import InputError
from unweave.core.io.region_file import region_text
from unweave.core.products import headers
from unweave.core.products.kinematics import Slab
from unweave.core.products.spectral_grid import SpectralGrid
from unweave.core.progress import Progress
from unweave.core.separation.result import Result

SLITS = ("line", "box", "ellipse")


def pv_cut(
    cube: Cube | ArrayLike | None,
    result: Result,
    slit: str | os.PathLike[str],
    of: Term = "data",
    *,
    width: float | None = None,
    subtract: Terms = None,
    band: str | None = None,
    line: Any = None,
    progress: Progress | None = None,
) -> fits.HDUList:
    """Make a position-velocity cut: the spectra along a slit, sampled at every pixel.

    Parameters
    ----------
    slit
        A region file or its text. The cut follows a line, the longer side of a box, or the major axis of an ellipse.
    width
        The number of pixels to average across the slit. The default is a box's own width, and otherwise 1.
    cube, result, of, subtract, band, line, progress
        As for `moments`.

    Returns
    -------
    astropy.io.fits.HDUList
        The first HDU is a (channels, positions) image. Offsets count from the middle of the slit, towards a line's
        second point, and for other shapes towards the right of the image.
    """
    if not isinstance(slit, str | os.PathLike):
        raise InputError("Give the slit as a region file or as DS9 text: pv_cut(cube, result, slit).")
    if width is not None and (isinstance(width, bool) or not isinstance(width, Real) or not 0 < float(width) < np.inf):
        raise InputError(f"The slit's width is a number of pixels above 0, and not {width!r}.")
    slab, shape = Slab.of(cube, result, of, subtract, band, line), result.maps.shape[1:]
    ends, own_width = _slit(region_text(os.fspath(slit)), PixelGrid(result.wcs))
    weights, width = _weights(ends, width or own_width, shape), width or own_width
    if not (rows := np.unique(weights.nonzero()[1] // shape[1])).size:
        raise InputError("The slit lies outside the field. Check its position and its coordinates.")
    sums = np.zeros((2, weights.shape[0], len(slab.channels)))
    for pixels, values in slab.part.blocks(slab.cube, result, slice(rows[0], rows[-1] + 1)):
        part = weights[:, pixels]
        used = np.flatnonzero(np.diff(part.indptr))
        values, part = values[np.ix_(slab.channels, used)].T, part[:, used]
        sums += part @ np.nan_to_num(values), part @ np.isfinite(values).astype(float)
        if progress is not None:
            progress((pixels.stop // shape[1] - rows[0]) / (rows[-1] + 1 - rows[0]))
    grid = SpectralGrid.of(slab.axis)
    image = grid.planes((sums[0] / np.where(sums[1] >= 0.5 - 1e-9, sums[1], np.nan)).T)
    if slab.doppler is not None and result.spectral.kind not in ("velocity", "frequency"):
        grid = replace(grid, axis=replace(grid.axis, rest_frequency=None))
    cards, tables = grid.wcs(slab.velocity_type, 2)
    side = square_pixel(result.wcs)
    header = fits.Header([("CTYPE1", "OFFSET"), ("CUNIT1", "arcsec" if side else "pixel"), ("CRVAL1", 0.0)])
    header.update({"CRPIX1": (image.shape[1] + 1) / 2, "CDELT1": side or 1.0, **cards})
    header.extend(headers.image_header(replace(result, wcs=None), result.unit), unique=True)
    for number, (x, y) in enumerate(ends + 1, 1):
        header[f"SLITX{number}"], header[f"SLITY{number}"] = (x, "the slit's end, in the maps' pixels from 1"), y
    header["SLITWID"] = (float(width), "[pixel] the width that is averaged")
    headers.add_provenance(header, result)
    slab.describe(header, "A position-velocity cut")
    return fits.HDUList([fits.PrimaryHDU(image, header), *tables, headers.channels_table(grid.axis)])


def _slit(text: str, grid: PixelGrid) -> tuple[Floats, float]:
    """The (2, 2) pixels of its ends, and its width in pixels."""
    shapes = [term.shapes[0] for term in terms_in(text) if not term.excluded and term.shapes[0].kind in SLITS]
    if len(shapes) != 1:
        raise InputError(f"A slit is one line, box or ellipse, and the region holds {len(shapes)}. Give just one.")
    figure, width = Figure(shapes[0], grid), 1.0
    ends = figure.points
    if figure.shape.rings:
        axes = np.diag(figure.shape.rings[-1])[:: 1 if np.diff(figure.shape.rings[-1]) <= 0 else -1]
        ends, sides = (figure.from_plane(np.array([-axis, axis])) for axis in axes)
        ends = ends[np.lexsort(np.round(ends, 6).T[::-1])]
        width = float(np.linalg.norm(sides[1] - sides[0])) if figure.shape.kind == "box" else 1.0
    if not np.isfinite(ends).all():
        raise InputError("The slit lies outside the field. Check its position and its coordinates.")
    if np.linalg.norm(ends[1] - ends[0]) < 1:
        raise InputError("The slit is shorter than a pixel. Check its size, and the unit of that.")
    return ends, width


def _weights(ends: Floats, width: float, shape: tuple[int, ...]) -> Any:
    """Sparse (positions, pixels): bilinear interpolation, averaged across the slit."""
    length = float(np.linalg.norm(ends[1] - ends[0]))
    if max(length, width) > 4 * np.hypot(shape[0], shape[1]):
        raise InputError("The slit is far larger than the field. Check its size, and the unit of that.")
    along, count, lanes = (ends[1] - ends[0]) / length, int(length + 1e-6) + 1, max(round(width), 1)
    steps, offsets = np.arange(count) - (count - 1) / 2, (np.arange(lanes) - (lanes - 1) / 2) * width / lanes
    places = ends.mean(axis=0) + steps[:, None, None] * along + offsets[:, None] * (-along[1], along[0])
    weights = sparse.csc_array((count, shape[0] * shape[1]))
    for corner in ((0, 0), (0, 1), (1, 0), (1, 1)):
        pixel = np.floor(places) + corner
        share = np.prod(1 - np.abs(places - pixel), axis=-1) / lanes
        inside = ((pixel >= 0) & (pixel < shape[::-1])).all(axis=-1) & (share > 1e-9)
        flat = (pixel[inside] @ (1, shape[1])).astype(int)
        weights += sparse.csc_array((share[inside], (np.nonzero(inside)[0], flat)), weights.shape)
    return weights
