"""Maps and cubes as FITS files of their own."""

from pathlib import Path

from astropy.io import fits

from unweave.core.arrays import Floats
from unweave.core.products import headers
from unweave.core.products.fluxes import corrected_maps, map_unit
from unweave.core.separation.result import Result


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
