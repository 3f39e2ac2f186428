"""Cubes as FITS files: the fit, the residual, a component, or the data less some components."""

from pathlib import Path

import numpy as np
from astropy.io import fits

from unweave.core.analysis.parts import Part
from unweave.core.data.cube import Cube
from unweave.core.data.disk import room_for
from unweave.core.data.units import parse_unit, unit_text
from unweave.core.products import headers
from unweave.core.products.spectral_grid import SpectralGrid
from unweave.core.progress import Progress
from unweave.core.separation.result import Result

_MEANINGS = {
    "fit": "The sum of all components, the point sources and the background.",
    "residual": "The data minus all components, the point sources and the background.",
}


def write_cube(result: Result, cube: Cube | None, part: Part, regular: bool, progress: Progress, path: Path) -> None:
    """The data less some components come with the data's variance, if they have one."""
    grid = SpectralGrid.of(result.spectral, density=result.density, regular=regular)
    cards, tables = grid.wcs(result.observation.velocity_type)
    if regular and result.spectral.kind == "energy":  # spectral-cube 0.7 fails on energies in any other unit
        joules = float(result.spectral.unit.to("J"))
        cards |= {"CUNIT3": "J", **{key: float(cards[key]) * joules for key in ("CRVAL3", "CDELT3")}}
    # In the byte order of FITS, so that writing them needs no copy.
    shape, kind = (len(grid.axis), *result.maps.shape[1:]), result.maps.dtype.newbyteorder(">")
    values = room_for(shape, kind)
    for pixels, found in part.blocks(cube, result):
        values.reshape(len(values), -1)[:, pixels] = grid.planes(found)
        progress(pixels.stop / values[0].size)
    header = headers.image_header(result, result.unit, cards)
    if result.observation.spectral_frame:
        headers.set_text(header, "SPECSYS", result.observation.spectral_frame)
    if isinstance(part.of, int):
        headers.describe_component(header, result, part.of)
    headers.add_provenance(header, result)
    headers.add_comment(header, _MEANINGS.get(str(part.of), f"This is {part.title(result)}."))
    if grid.matrix is not None:
        made = "Resampled to even channels, whose noise is correlated. " * grid.resampled
        headers.add_comment(header, f"{made}Planes that lie outside the band are NaN.")
    hdus = [fits.PrimaryHDU(values, header)]
    if part.less and cube is not None and cube.variance is not None:
        variance, unit = room_for(shape, kind), parse_unit(result.unit) if result.unit else None
        for block in cube.blocks():
            assert block.variance is not None
            known = np.where(block.valid, block.variance, np.nan)
            variance.reshape(len(values), -1)[:, block.pixels] = grid.planes(known, 2)
            progress(1)
        header = headers.image_header(result, "" if unit is None else unit_text(unit**2), cards)
        headers.add_comment(header, "The variance of the data. It leaves out the error of what was subtracted.")
        hdus.append(fits.ImageHDU(variance, header, name="VARIANCE"))
    headers.write_fits([*hdus, *tables, headers.channels_table(grid.axis)], path)
