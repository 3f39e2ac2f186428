"""Tables of the components' spectra, and of their fluxes and parameters."""

import csv
from pathlib import Path

import numpy as np
from astropy.table import Column, Table

from unweave.core.arrays import Floats
from unweave.core.data.units import parse_unit
from unweave.core.products.fluxes import background_flux, fluxes, map_unit
from unweave.core.products.headers import creator
from unweave.core.products.summed import CONSTRAINT_NOTE, ERRORS_NOTE, TOTAL_ERRORS_NOTE, Spectra
from unweave.core.products.text import cell, one_line
from unweave.core.products.totals import totals_of
from unweave.core.separation.result import Result


def _columns(result: Result, spectra: Spectra) -> list[tuple[str, Floats, str, str]]:
    """Name, values, unit and description. A component's columns start with its index, so none can be a formula."""
    axis, unit = result.spectral, result.unit
    columns = [
        ("center", axis.centers.value, str(axis.unit), f"Centre of the channel ({axis.kind})"),
        ("lo", axis.lo.value, str(axis.unit), "Lower edge of the channel"),
        ("hi", axis.hi.value, str(axis.unit), "Upper edge of the channel"),
    ]
    for index, component in enumerate(result.components):
        name = f"{index} {one_line(component.name)}".strip()
        held = f"held to {component.model.name}" if component.model else "fixed" if component.fixed else "free"
        columns += [
            (name, spectra.fitted[index], unit, f"As separated ({one_line(held)})"),
            (f"{name} unconstrained", spectra.unconstrained[index], unit, "With no model or sign constraint"),
            (f"{name} error", spectra.error[index], unit, "1 sigma on the unconstrained spectrum, given the maps"),
        ]
        if spectra.fitted_error is not None:
            meaning = "1 sigma on the spectrum as separated, from the draws; correlated between channels"
            columns.append((f"{name} total error", spectra.fitted_error[index], unit, meaning))
    if spectra.background is not None:
        columns.append(("background", spectra.background, unit, "The flat background"))
    if spectra.background_error is not None:
        columns.append(("background error", spectra.background_error, unit, "1 sigma, from the draws"))
    return columns


def _explanation(result: Result, spectra: Spectra) -> list[str]:
    unit = f" of values in {result.unit}" if result.unit else ""
    total = [TOTAL_ERRORS_NOTE] * (spectra.fitted_error is not None)
    what, totals = f"Sums{unit} over {spectra.area} ({spectra.pixels} pixels).", totals_of(result)
    if totals.converted:
        what += f" Multiply them by {totals.factor:.6g} for integrals over the sky, in {totals.spectrum_unit}."
    return [what, ERRORS_NOTE, *total, CONSTRAINT_NOTE, *spectra.caveats]


def write_ecsv(result: Result, spectra: Spectra, path: Path) -> None:
    columns = [
        Column(values, name, unit=parse_unit(unit) if unit else None, description=description)
        for name, values, unit, description in _columns(result, spectra)
    ]
    meta = {"comments": _explanation(result, spectra), "creator": creator(), "notes": list(map(str, result.notes))}
    with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        Table(columns, meta=meta).write(file, format="ascii.ecsv")


def write_csv(result: Result, spectra: Spectra, path: Path) -> None:
    columns = _columns(result, spectra)
    titles: list[str | float] = [f"{name} [{unit}]" if unit else name for name, _, unit, _ in columns]
    write_rows([titles, *np.column_stack([values for _, values, _, _ in columns]).tolist()], path)


def write_explanation(result: Result, spectra: Spectra, path: Path) -> None:
    """What the ECSV file says in its header, for which a CSV file has no room."""
    lines = [*_explanation(result, spectra), ""]
    lines += [f"{name}: {description}" for name, _, _, description in _columns(result, spectra)]
    path.write_text("\n".join([*lines, "", *result.notes, ""]), "utf-8", "backslashreplace")


def write_summary(result: Result, path: Path) -> None:
    """A row a component: its flux, its model and that model's parameters, each with its error if there is one."""

    def cells(name: str, unit: str, value: float, error: float | None) -> dict[str, float]:
        found = {name: value} if error is None else {name: value, f"{name} error": error}
        return {f"{title} [{unit}]" if unit else title: number for title, number in found.items()}

    unit, values = map_unit(result), []
    for component, flux in zip(result.components, fluxes(result).tolist(), strict=True):
        values.append(cells("flux", unit, flux, component.flux_error))
        for p in component.parameters:
            # A continuum has an index of its own.
            taken = p.name in ("index", "name", "model", "flux", "warnings")
            values[-1] |= cells(f"model_{p.name}" if taken else p.name, p.unit, p.value, p.error)
    names = list(dict.fromkeys(name for row in values for name in row))
    rows: list[list[str | float]] = [["index", "name", "model", *names, "warnings"]]
    for index, (component, row) in enumerate(zip(result.components, values, strict=True)):
        model = component.model.name if component.model else ""
        rows.append([index, component.name, model, *(row.get(n, "") for n in names), " ".join(component.warnings)])
    if result.background is not None:
        rows.append(["", "background", "", background_flux(result), *[""] * len(names)])
    if (totals := totals_of(result)).converted:
        sums = [*zip(fluxes(result).tolist(), (one.flux_error for one in result.components), strict=True)]
        sums += [(background_flux(result), None)] * (result.background is not None)
        more = [cells("integrated flux", totals.flux_unit, s * totals.factor, totals.error(error)) for s, error in sums]
        rows[0] += more[0]
        for line, numbers in zip(rows[1:], more, strict=True):
            line += [numbers.get(title, "") for title in more[0]]
    write_rows(rows, path)


def write_rows(rows: list[list[str | float]], path: Path) -> None:
    with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerows([cell(value) if isinstance(value, str) else value for value in row] for row in rows)
