"""A result as astropy tables, in the field's units."""

from typing import Any

import numpy as np
from astropy.table import Column, MaskedColumn, Table

from unweave.core.analysis.field_units import systemic_of
from unweave.core.analysis.flux_table import band_text
from unweave.core.data.units import parse_unit
from unweave.core.errors import InputError
from unweave.core.products.fluxes import fluxes
from unweave.core.products.quoted import Quoted, energy_flux, flux_scale, misfit, quoted_parameters
from unweave.core.products.spectra import spectra_columns
from unweave.core.products.summed import field_spectra
from unweave.core.separation.physical.sky import ENERGY_FLUX_UNIT
from unweave.core.separation.result import Result

_FLAGS = {"=": "", "<": "upper limit", ">": "lower limit"}
_FIRST = ("index", "name", "model", "fit", "flux", "energy_flux")


def result_table(result: Result, kind: str) -> Table:
    makers = {"components": _components, "spectra": _spectra, "points": _points}
    if kind not in makers:
        raise InputError(f"A result has no table {kind!r}. Choose from {', '.join(makers)}.")
    table = makers[kind](result)
    if systemic := systemic_of(result):
        table.meta["systemic"] = str(systemic)
    return table


def _points(result: Result) -> Table:
    return result.points


def _components(result: Result) -> Table:
    scale, unit = flux_scale(result)
    rows: list[dict[str, Any]] = []
    units = {"flux": unit, "flux_min": unit, "flux_max": unit}
    for index, (component, flux) in enumerate(zip(result.components, fluxes(result), strict=True)):
        row: dict[str, Any] = {"index": index, "name": component.name}
        row |= {"model": component.model.name if component.model else "", "fit": misfit(result, index)}
        row |= {"flux": flux * scale, "flux_error": component.flux_error and component.flux_error * scale}
        if component.flux_range:
            row["flux_min"], row["flux_max"] = (end * scale for end in component.flux_range)
        if energy := energy_flux(result, index):
            row["energy_flux"], row["energy_flux_error"] = energy
            units["energy_flux"] = ENERGY_FLUX_UNIT
        for stored, one in zip(component.parameters, quoted_parameters(result, index), strict=True):
            if one.is_velocity and not stored.unit:
                row[stored.name], row[f"{stored.name}_error"] = stored.value, stored.error
            name = "velocity" if one.is_velocity else one.name
            name = f"model_{name}" if name in _FIRST else name
            if units.setdefault(name, one.unit) != one.unit:  # Another model has that name for something else.
                units[name := f"{name}_{index}"] = one.unit
            row |= _cells(name, one)
        rows.append(row)
    columns = []
    for name in dict.fromkeys(name for row in rows for name in row):
        cells = [row.get(name) for row in rows]
        if any(isinstance(cell, str) for cell in cells):
            columns.append(Column([cell or "" for cell in cells], name))
            continue
        text = units.get(name) or units.get(name.removesuffix("_error").removesuffix("_limit"))
        values = np.array(cells, int if name == "index" else float)
        columns.append(MaskedColumn(values, name, mask=np.isnan(values), unit=parse_unit(text) if text else None))
    return Table(columns, meta={"band": band_text(result)} if "energy_flux" in units else {})


def _cells(name: str, one: Quoted) -> dict[str, Any]:
    """What is no measurement has a flag in place of an error."""
    cells: dict[str, Any] = {name: one.value, f"{name}_error": one.error if one.relation == "=" else None}
    if one.relation != "=":
        cells[f"{name}_flag"] = _FLAGS.get(one.relation) or ("at bound" if one.at_bound else "approximate")
    return cells if one.limit is None else cells | {f"{name}_limit": one.limit}


def _spectra(result: Result) -> Table:
    described = spectra_columns(result, field_spectra(result))
    return Table(
        [
            Column(values, name, unit=parse_unit(unit) if unit else None, description=words)
            for name, values, unit, words in described
        ]
    )
