"""Maps and cubes as FITS files of their own."""

from pathlib import Path

import numpy as np
from astropy.io import fits

from unweave.core.arrays import Floats
from unweave.core.data.cube import Cube
from unweave.core.data.spectral import SpectralAxis
from unweave.core.data.units import unit_text
from unweave.core.products import headers
from unweave.core.products.cubes import fitted_cube, residual_cube
from unweave.core.products.fluxes import corrected_maps, map_unit
from unweave.core.progress import Progress
from unweave.core.separation.result import Result

# The FITS type of each kind of axis.
_TYPES = {"energy": "ENER", "wavelength": "WAVE", "air wavelength": "AWAV", "frequency": "FREQ", "velocity": "VRAD"}
_TYPES["wavenumber"] = "WAVN"


def write_map(result: Result, index: int, path: Path) -> None:
    write_component(result, index, result.maps[index], map_unit(result), "Its flux in the band.", path)


def write_denoised_map(result: Result, index: int, path: Path) -> None:
    meaning = "Its flux in the band, denoised. Measure fluxes on the map that is not."
    write_component(result, index, result.denoised_maps[index], map_unit(result), meaning, path)


def write_corrected_map(result: Result, index: int, path: Path) -> None:
    assert result.exposure is not None
    maps, unit = corrected_maps(result, result.exposure)
    write_component(result, index, maps[index], unit, "Its flux in the band, divided by the exposure map.", path)


def write_error_map(result: Result, index: int, path: Path) -> None:
    assert result.maps_error is not None
    meaning = "The 1 sigma error of each pixel of its map. The errors of different pixels are not independent."
    write_component(result, index, result.maps_error[index], map_unit(result), meaning, path)


def write_significance_map(result: Result, index: int, path: Path) -> None:
    assert result.significance is not None
    write_component(result, index, result.significance[index], "", "Its denoised map over that map's error.", path)


def write_component(result: Result, index: int, image: Floats, unit: str, meaning: str, path: Path) -> None:
    component = result.components[index]
    header = headers.image_header(result, unit)
    headers.describe_component(header, result, index)
    headers.add_provenance(header, result)
    headers.add_comment(header, f"Component {index}, {component.name}. {meaning}")
    headers.write_fits([fits.PrimaryHDU(image, header)], path)


def write_fitted_cube(result: Result, path: Path, progress: Progress) -> None:
    meaning = "The sum of all components, the point sources and the background."
    _write_cube(result, fitted_cube(result, progress), meaning, path)


def write_residual_cube(result: Result, cube: Cube, path: Path, progress: Progress) -> None:
    meaning = "The data minus all components, the point sources and the background."
    _write_cube(result, residual_cube(result, cube, progress), meaning, path)


def _write_cube(result: Result, values: Floats, meaning: str, path: Path) -> None:
    cards, tables = _spectral_wcs(result.spectral, result.observation.velocity_type)
    header = headers.image_header(result, result.unit, cards)
    if result.observation.spectral_frame:
        headers.set_text(header, "SPECSYS", result.observation.spectral_frame)
    headers.add_provenance(header, result)
    headers.add_comment(header, meaning)
    headers.write_fits([fits.PrimaryHDU(values, header), *tables, headers.channels_table(result.spectral)], path)


def _spectral_wcs(axis: SpectralAxis, velocity_type: str) -> tuple[dict[str, str | float], list[fits.BinTableHDU]]:
    """The cards of the third axis, and the tables that go with them: exact for any spacing of the channels."""
    centers, unit = np.asarray(axis.centers.value, float), unit_text(axis.unit)
    kind = velocity_type if axis.kind == "velocity" and velocity_type else _TYPES.get(axis.kind, "CHANNEL")
    step = (centers[-1] - centers[0]) / (len(centers) - 1) if len(centers) > 1 else axis.widths.value[0]
    cards: dict[str, str | float] = {"CTYPE3": kind, "CUNIT3": unit, "CRPIX3": 1.0, "CRVAL3": centers[0]}
    cards["CDELT3"] = step
    if axis.rest_frequency is not None:
        cards["RESTFRQ"] = float(axis.rest_frequency.to_value("Hz"))
    tables = []
    if axis.kind == "energy":  # X-ray and gamma-ray programs look here first.
        columns = [
            fits.Column("CHANNEL", "J", array=np.arange(1, len(axis) + 1)),
            fits.Column("E_MIN", "D", unit, array=axis.lo.value),
            fits.Column("E_MAX", "D", unit, array=axis.hi.value),
        ]
        tables.append(fits.BinTableHDU.from_columns(columns, name="EBOUNDS"))
    if not np.allclose(centers, centers[0] + step * np.arange(len(centers)), rtol=0, atol=1e-6 * abs(step)):
        cards |= {"CTYPE3": f"{kind[:4]}-TAB", "CRVAL3": 1.0, "CDELT3": 1.0, "PS3_0": "WCS-TAB", "PS3_1": "COORDS"}
        coordinates = centers.reshape(1, -1, 1)
        column = fits.Column("COORDS", f"{len(centers)}D", unit or None, dim=f"(1,{len(centers)})", array=coordinates)
        tables.append(fits.BinTableHDU.from_columns([column], name="WCS-TAB"))
    return cards, tables
