"""Copies of exported maps in km/s, Jy/beam km/s or K km/s.

Scripts read ``map_*.fits`` and ``parameter_*.fits`` in the cube's own units, and seldom look at BUNIT. So those keep
them, and any whose numbers would change has a copy whose name starts with ``kms_``.
"""

from collections.abc import Callable, Collection, Sequence
from functools import partial
from pathlib import Path

from astropy.io import fits

from unweave.core.analysis.field_units import KM_S, flux_conversion, parameter_conversion
from unweave.core.arrays import Floats
from unweave.core.data.typeset import symbol
from unweave.core.data.units import parse_unit
from unweave.core.products import headers
from unweave.core.products.images import write_component
from unweave.core.products.parameter_files import parameter_stems
from unweave.core.separation.parameter_map import ParameterMap
from unweave.core.separation.result import Result


def km_s_writers(result: Result, stems: Sequence[str], products: Collection[str]) -> dict[str, Callable[[Path], None]]:
    """Each twin's name, with the function that writes it. `stems` name the components."""
    writers: dict[str, Callable[[Path], None]] = {}
    kinds = {"map": result.maps, "error": result.maps_error} if "maps" in products else {}
    kinds |= {"denoised": result.denoised_maps} if "denoised" in products else {}
    for kind, maps in kinds.items():
        for index, stem in enumerate(stems if maps is not None and flux_conversion(result).scale != 1 else ()):
            assert maps is not None
            name = f"{kind}_{stem}.fits"
            writers[f"kms_{name}"] = partial(_write_flux, result, index, maps[index], name)
    for found, stem in zip(result.parameter_maps, parameter_stems(result, stems), strict=True):
        shown = parameter_conversion(result, found.component, found.name)
        if (
            "maps" in products
            and shown.unit == KM_S
            and (shown.zero or parse_unit(found.unit) != parse_unit(KM_S) or shown.scale != 1)
        ):
            writers[f"kms_parameter_{stem}.fits"] = partial(_write_parameter, result, found, False)
            writers[f"kms_parameter_error_{stem}.fits"] = partial(_write_parameter, result, found, True)
    return writers


def _write_flux(result: Result, index: int, image: Floats, twin: str, path: Path) -> None:
    shown = flux_conversion(result)
    write_component(result, index, image * shown.scale, shown.unit, f"As {twin}, integrated over km/s.", path)


def _write_parameter(result: Result, found: ParameterMap, error: bool, path: Path) -> None:
    shown = parameter_conversion(result, found.component, found.name)
    header = headers.image_header(result, shown.unit)
    headers.describe_component(header, result, found.component)
    headers.set_text(header, "PARNAME", found.name, "the parameter that is mapped")
    header["PARMEAN"] = (shown.value(found.mean), "[km/s] its flux-weighted mean")
    headers.describe_velocities(header, result)
    headers.add_provenance(header, result)
    meaning = f"{'1 sigma on ' * error}{symbol(shown.name)}, from the parameter {found.name}."
    headers.add_comment(header, f"{meaning} NaN where component {found.component} is too faint.")
    image = shown.error(found.error, found.values) if error else shown.value(found.values)
    headers.write_fits([fits.PrimaryHDU(image, header)], path)
