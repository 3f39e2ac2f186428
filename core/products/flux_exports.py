"""Physical results as files and as text: the sky maps, and the table of photon and energy fluxes."""

import os
from collections.abc import Callable, Sequence
from functools import cache, partial
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table

from unweave.core.analysis.field_units import flux_conversion
from unweave.core.analysis.flux_table import UNITS, band_text, fluxes
from unweave.core.arrays import Floats
from unweave.core.atomic import replacing
from unweave.core.data.paths import expanded
from unweave.core.errors import InputError
from unweave.core.products import headers
from unweave.core.products.quoted import flux_table, quantity
from unweave.core.products.spectra import Described, write_columns_csv, write_columns_ecsv
from unweave.core.products.text import one_line, plus_minus, significant
from unweave.core.separation.physical.conversion import ModelFree, component_conversion, telescope_of
from unweave.core.separation.physical.sky import (
    ENERGY_FLUX_UNIT,
    has_sky_errors,
    has_sky_maps,
    relative_exposure,
    sky_unit,
    sky_value_unit,
)
from unweave.core.separation.physical.telescope import has_fluxes
from unweave.core.separation.result import Result

_MEANINGS = {
    "photon_flux": "In the band, absorbed",
    "energy_flux": "In the band, absorbed",
    "unabsorbed_photon_flux": "Without nh and any mtable",
    "unabsorbed_energy_flux": "Without nh and any mtable",
    "norm": "As norm_meaning says, summed over the field",
}
_TITLES = {
    "photon_flux": "photons/cm²/s",
    "energy_flux": "erg/cm²/s",
    "unabsorbed_energy_flux": "unabsorbed erg/cm²/s",
    "norm": "norm",
}
_MODEL_FREE = "from a smooth curve folded through the response"


def sky_writers(result: Result, stems: Sequence[str]) -> dict[str, Callable[[Path], None]]:
    """Each sky map's file name, with the function that writes it; none where they are just the denoised maps."""
    writers: dict[str, Callable[[Path], None]] = {}
    maps, errors = cache(lambda: result.sky_maps), cache(lambda: result.sky_maps_error)
    for index, stem in enumerate(stems if has_sky_maps(result) else ()):
        writers[f"sky_{stem}.fits"] = partial(_write_sky, result, index, maps, "")
        if has_sky_errors(result):
            writers[f"sky_error_{stem}.fits"] = partial(_write_sky, result, index, errors, "1 sigma in each pixel. ")
    return writers


def flux_writers(result: Result) -> dict[str, Callable[[Path], None]]:
    """The same for the table of fluxes in the data's band; none without an effective area."""
    table = cache(lambda: fluxes(result))

    def write(suffix: str, path: Path) -> None:
        _write_table(table(), suffix, path)

    return {f"fluxes{suffix}": partial(write, suffix) for suffix in (".ecsv", ".csv") if has_fluxes(result)}


def save_fluxes(table: Table, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write what `fluxes` gave."""
    path = expanded(path)
    if path.suffix.lower() not in (".ecsv", ".csv"):
        raise InputError(f"The fluxes are written as .ecsv or .csv, and {path.name} is neither. Change its ending.")
    with replacing(path, overwrite=overwrite) as scratch:
        _write_table(table, path.suffix.lower(), scratch)


def flux_rows(table: Table) -> list[list[str]]:
    """A heading and a row for each source, as text. Columns that would say nothing are left out."""
    shown = [name for name in _TITLES if np.isfinite(table[name]).any()]
    if not (np.abs(table["unabsorbed_energy_flux"].value) > 1.0001 * np.abs(table["energy_flux"].value)).any():
        shown = [name for name in shown if name != "unabsorbed_energy_flux"]
    rows = [[table.meta["band"], *(_TITLES[name] for name in shown)]]
    for row in table:
        name = str(row["name"]) if row["kind"] == "point" else f"{row['index']} {row['name']}"
        rows.append([name, *(_number(row[name], row[f"{name}_error"]) for name in shown)])
    return rows


def flux_remarks(table: Table) -> list[str]:
    """What a reader of `flux_rows` must know, with each sentence once."""
    about: dict[str, dict[str, None]] = {}
    for row in table:
        free = f"Model-free, {_MODEL_FREE}." * bool(row["method"] == "model-free" and np.isfinite(row["photon_flux"]))
        for remark in filter(None, (free, row["note"], row["norm_meaning"] and f"Norm as in {row['norm_meaning']}.")):
            about.setdefault(str(remark), {})["point sources" if row["kind"] == "point" else str(row["name"])] = None
    return [f"{', '.join(names)}: {remark}" for remark, names in about.items()] + list(table.meta["warnings"])


def energy_flux_text(result: Result, index: int) -> str:
    """Such as "(4.40 ± 0.04) × 10⁻¹² erg cm⁻² s⁻¹", in the data's band; "" without an effective area."""
    if not has_fluxes(result):
        return ""
    value, error = (float(flux_table(result)[name][index]) for name in ("energy_flux", "energy_flux_error"))
    text = quantity(value, ENERGY_FLUX_UNIT, 3, error if np.isfinite(error) else None)
    return text + " (model-free)" * bool(flux_table(result)["method"][index] == "model-free")


def shown_sky_maps(result: Result) -> tuple[Floats, str]:
    """The sky maps in the field's unit."""
    if has_fluxes(result):
        return result.sky_maps, sky_unit(result)
    shown = flux_conversion(result, sky_value_unit(result))
    return result.sky_maps * shown.scale, shown.unit


def sky_sentence(result: Result, components: Sequence[int]) -> str:
    """What the sky maps of some components hold, and what was taken out of them."""
    psf = result.instrument.psf is not None and result.deconvolved_maps is not None
    exposure = "not corrected" if relative_exposure(result) is None else "corrected"
    words = f"{exposure} for an exposure map, and {'' if psf else 'not '}deconvolved."
    if not has_fluxes(result):
        return f"Sky maps are {words}"
    free = [result.components[at].name for at in components if isinstance(component_conversion(result, at), ModelFree)]
    words += f" For {', '.join(free)} the conversion is model-free, {_MODEL_FREE}." * bool(free)
    return f"Sky maps give the absorbed photon flux in {band_text(result)}, {words}"


def _number(value: float, error: float) -> str:
    if not np.isfinite(value):
        return ""
    return plus_minus(value, error) if np.isfinite(error) else significant(value)


def _write_table(table: Table, suffix: str, path: Path) -> None:
    columns: list[Described] = []
    for name in table.colnames:
        values, of = np.array(table[name]), name.removesuffix("_error")
        values = np.array([one_line(text) for text in values]) if values.dtype.kind == "U" else values
        columns.append((name, values, UNITS.get(of, ""), _MEANINGS.get(name, "1 sigma" * (name != of))))
    for name, end in zip(("band_lo", "band_hi"), table.meta["band_kev"], strict=True):
        columns.append((name, np.full(len(table), end), "keV", "In the observer's frame"))
    if suffix == ".csv":
        write_columns_csv(columns, path)
    else:
        write_columns_ecsv(columns, {"comments": flux_remarks(table)}, path)


def _write_sky(result: Result, index: int, maps: Callable[[], Floats | None], kind: str, path: Path) -> None:
    header, images = headers.image_header(result, sky_unit(result)), maps()
    assert images is not None
    headers.describe_component(header, result, index)
    if has_fluxes(result):
        for key, end in zip(("E_MIN", "E_MAX"), telescope_of(result).band, strict=True):
            header[key] = (end, "[keV] of the band")
    headers.add_provenance(header, result)
    name = result.components[index].name
    headers.add_comment(header, f"{kind}Component {index}, {name}, denoised. {sky_sentence(result, [index])}")
    headers.write_fits([fits.PrimaryHDU(images[index], header)], path)
