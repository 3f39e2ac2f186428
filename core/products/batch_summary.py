"""A batch's summary table: a row for each component of each job."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

from astropy.table import MaskedColumn, Table

from unweave.core.analysis.verdict import NOTE_START
from unweave.core.atomic import replacing
from unweave.core.notes import WARNING, typed
from unweave.core.products.batch_file import Job, words
from unweave.core.products.batch_folder import BatchFolder, Record, Row
from unweave.core.products.fluxes import fluxes, map_unit, points_flux
from unweave.core.products.headers import creator
from unweave.core.products.spectra import write_rows
from unweave.core.products.text import one_line
from unweave.core.products.totals import totals_of
from unweave.core.separation.result import Result

_FIRST = ("job", "status", "components", "converged", "index", "name", "model", "flux", "flux_error", "flux_unit")
_POINTS = ("point_sources", "point_flux", "point_flux_error")
_LAST = ("warnings", "verdict", "message", "seconds", "result")


def component_rows(result: Result) -> tuple[Row, ...]:
    """Jobs differ in their units, so a flux has its unit beside it and a parameter has it in its column's name."""
    rows, totals = [], totals_of(result)
    notes, own = typed(result.notes), {text for component in result.components for text in component.warnings}
    grave = [note for note in notes if note.severity == "warning" and note.code != "verdict"]
    general = [note for note in grave if note.removeprefix(WARNING) not in own]
    verdict = " ".join(note.removeprefix(NOTE_START) for note in notes if note.code == "verdict")
    points: Row = {}
    if result.point_sources is not None:
        points = dict(zip(_POINTS, (len(result.point_sources), *points_flux(result)), strict=True))
    for index, (component, flux) in enumerate(zip(result.components, fluxes(result).tolist(), strict=True)):
        row: Row = {"components": len(result.components), "converged": bool(result.converged), "index": index}
        row |= {"name": component.name, "model": component.model.name if component.model else ""}
        row |= {"flux": flux, "flux_unit": map_unit(result)}
        if component.flux_error is not None:
            row["flux_error"] = component.flux_error
        if totals.converted:
            row |= {"integrated_flux": flux * totals.factor, "integrated_flux_unit": totals.flux_unit}
            if (error := totals.error(component.flux_error)) is not None:
                row["integrated_flux_error"] = error
        for parameter in component.parameters:
            unit = f" [{parameter.unit}]" if parameter.unit else ""
            name = parameter.name
            if name in (*_FIRST, *_POINTS, *_LAST) or name.startswith("job_"):  # A continuum has an index of its own.
                name = f"model_{name}"
            row[name + unit] = parameter.value
            if parameter.error is not None:
                row[f"{name}_error{unit}"] = parameter.error
        row |= points
        row["warnings"] = " | ".join(text.removeprefix(WARNING) for text in (*component.warnings, *general))
        row["verdict"] = verdict
        rows.append({key: value for key, value in row.items() if not isinstance(value, float) or math.isfinite(value)})
    return tuple(rows)


def write_batch_summary(folder: BatchFolder, jobs: Sequence[Job], records: Mapping[str, Record]) -> None:
    rows: list[Row] = []
    for job in jobs:
        record = records.get(job.name, Record())
        facts: Row = {"job": job.name, "status": record.status, "message": record.message}
        if record.seconds is not None:
            facts |= {"seconds": record.seconds, "result": folder.result(job.name).name}
        settings = {f"job_{key}": "; ".join(words(value)) for key, value in job.settings.items()}
        rows += [row | facts | settings for row in record.rows or ({},)]
    asked = dict.fromkeys(f"job_{key}" for job in jobs for key in job.settings)
    found = dict.fromkeys(key for row in rows for key in row if key not in (*_FIRST, *_LAST) and key not in asked)
    titles = [*_FIRST, *found, *_LAST, *asked]
    cells = [[row.get(title, "") for title in titles] for row in rows]
    ecsv, csv = folder.summaries
    with replacing(ecsv, overwrite=True) as scratch:
        _write_ecsv(titles, cells, scratch)
    with replacing(csv, overwrite=True) as scratch:
        write_rows([list(titles), *map(list, cells)], scratch)


def _write_ecsv(titles: list[str], cells: list[list[bool | int | float | str]], path: Path) -> None:
    columns = []
    for title, values in zip(titles, zip(*cells, strict=True), strict=True):
        blank = type(next((value for value in values if value != ""), ""))()
        filled = [blank if value == "" else one_line(value) if isinstance(value, str) else value for value in values]
        columns.append(MaskedColumn(filled, one_line(title), mask=[value == "" for value in values]))
    with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        Table(columns, meta={"creator": creator()}).write(file, format="ascii.ecsv")
