"""Tables of the components' spectra, and of their fluxes and parameters."""

import csv
from pathlib import Path

from astropy.table import Column, Table

from unweave.core.analysis.field_units import KM_S, quoted_axis, systemic_of
from unweave.core.arrays import Floats, Ints
from unweave.core.data.units import parse_unit
from unweave.core.notes import typed
from unweave.core.products.fluxes import background_flux, fluxes, map_unit, points_flux
from unweave.core.products.headers import creator
from unweave.core.products.quoted import flux_scale, quoted_parameters
from unweave.core.products.summed import CONSTRAINT_NOTE, ERRORS_NOTE, TOTAL_ERRORS_NOTE, Spectra
from unweave.core.products.text import cell, one_line
from unweave.core.products.totals import totals_of
from unweave.core.separation.result import Result

Described = tuple[str, Floats | Ints, str, str]
"""A column of a table: its name, values, unit and description."""


def channel_columns(result: Result) -> list[Described]:
    axis = result.spectral
    return [
        ("center", axis.centers.value, str(axis.unit), f"Centre of the channel ({axis.kind})"),
        ("lo", axis.lo.value, str(axis.unit), "Lower edge of the channel"),
        ("hi", axis.hi.value, str(axis.unit), "Upper edge of the channel"),
    ]


def spectra_columns(result: Result, spectra: Spectra) -> list[Described]:
    """A component's columns start with its index, so none can be a formula."""
    columns, unit = channel_columns(result), result.unit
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
    if spectra.points is not None:
        columns.append(("point sources", spectra.points, unit, "The light of all point sources in these pixels"))
    if spectra.background is not None:
        meaning = "All backgrounds in these pixels" if result.instrument.backgrounds else "The flat background"
        columns.append(("background", spectra.background, unit, meaning))
    if spectra.background_error is not None:
        columns.append(("background error", spectra.background_error, unit, "1 sigma, from the draws"))
    axis, velocity = quoted_axis(result)
    if velocity:
        zero = f", from {systemic}" if (systemic := systemic_of(result)) else ""
        columns.append(("velocity", axis.centers.value, KM_S, f"The {velocity} of the channel's centre{zero}"))
    return columns


def _explanation(result: Result, spectra: Spectra) -> list[str]:
    unit = f" of values in {result.unit}" if result.unit else ""
    total = [TOTAL_ERRORS_NOTE] * (spectra.fitted_error is not None)
    what, totals = f"Sums{unit} over {spectra.area} ({spectra.pixels} pixels).", totals_of(result)
    if totals.converted:
        what += f" Multiply them by {totals.factor:.6g} for integrals over the sky, in {totals.spectrum_unit}."
    whose = [str(note) for note in typed(result.notes) if note.code in ("joint", "joint-part")]
    return [what, *whose, ERRORS_NOTE, *total, CONSTRAINT_NOTE, *spectra.caveats]


def write_ecsv(result: Result, spectra: Spectra, path: Path) -> None:
    meta = {"comments": _explanation(result, spectra), "notes": list(map(str, result.notes))}
    write_columns_ecsv(spectra_columns(result, spectra), meta, path)


def write_csv(result: Result, spectra: Spectra, path: Path) -> None:
    write_columns_csv(spectra_columns(result, spectra), path)


def write_columns_ecsv(columns: list[Described], meta: dict[str, list[str]], path: Path) -> None:
    made = [
        Column(values, name, unit=parse_unit(unit) if unit else None, description=description)
        for name, values, unit, description in columns
    ]
    with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        Table(made, meta={**meta, "creator": creator()}).write(file, format="ascii.ecsv")


def write_columns_csv(columns: list[Described], path: Path) -> None:
    titles: list[str | float] = [f"{name} [{unit}]" if unit else name for name, _, unit, _ in columns]
    write_rows([titles, *map(list, zip(*(values.tolist() for _, values, _, _ in columns), strict=True))], path)


def write_explanation(result: Result, spectra: Spectra, path: Path) -> None:
    """What the ECSV file says in its header, for which a CSV file has no room."""
    lines = [*_explanation(result, spectra), ""]
    lines += [f"{name}: {description}" for name, _, _, description in spectra_columns(result, spectra)]
    path.write_text("\n".join([*lines, "", *result.notes, ""]), "utf-8", "backslashreplace")


def write_summary(result: Result, path: Path) -> None:
    """A row a component: its flux, its model and that model's parameters, each with its error if there is one.

    The point sources together, and the background, have a row too, so that the fluxes add up to the fit's.
    """

    def cells(name: str, unit: str, value: float, error: float | None) -> dict[str, float]:
        found = {name: value} if error is None else {name: value, f"{name} error": error}
        return {f"{title} [{unit}]" if unit else title: number for title, number in found.items()}

    unit, totals = map_unit(result), totals_of(result)
    rows: list[dict[str, str | float]] = []
    sums: list[tuple[float, float | None]] = []
    for index, (component, flux) in enumerate(zip(result.components, fluxes(result).tolist(), strict=True)):
        sums.append((flux, component.flux_error))
        rows.append({"index": index, "name": component.name, "model": component.model.name if component.model else ""})
        rows[-1] |= cells("flux", unit, *sums[-1])
        for p in component.parameters:
            # A continuum has an index of its own.
            taken = p.name in ("index", "name", "model", "flux", "warnings")
            rows[-1] |= cells(f"model_{p.name}" if taken else p.name, p.unit, p.value, p.error)
    others = {"point sources": points_flux(result)} if result.point_sources is not None else {}
    background = {"background": (background_flux(result), None)} if result.background is not None else {}
    for name, total in (*others.items(), *background.items()):
        sums.append(total)
        rows.append({"name": name, **cells("flux", unit, *total)})
    titles = dict.fromkeys([*(title for row in rows for title in row), "warnings"])
    for row, component in zip(rows, result.components, strict=False):
        row["warnings"] = " ".join(component.warnings)
    for row, (flux, error) in zip(rows, sums if totals.converted else (), strict=False):
        row |= cells("integrated flux", totals.flux_unit, flux * totals.factor, totals.error(error))
        titles |= dict.fromkeys(row)
    # In the field's units, after the columns that scripts know.
    scale, unit = flux_scale(result)
    for row, (flux, error) in zip(rows, sums if scale != totals.factor else (), strict=False):
        row |= cells("line flux" if totals.integrated else "line sum", unit, flux * scale, error and error * scale)
        titles |= dict.fromkeys(row)
    for index, (row, component) in enumerate(zip(rows, result.components, strict=False)):
        for p, one in zip(component.parameters, quoted_parameters(result, index), strict=True):
            if one.unit == KM_S and (one.is_velocity or one.value != p.value):
                row |= cells("velocity" if one.is_velocity else p.name, KM_S, one.value, one.error)
        titles |= dict.fromkeys(row)
    write_rows([list(titles), *([row.get(title, "") for title in titles] for row in rows)], path)


def write_rows(rows: list[list[str | float]], path: Path) -> None:
    with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerows([cell(value) if isinstance(value, str) else value for value in row] for row in rows)
