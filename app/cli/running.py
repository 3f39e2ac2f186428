"""Running a recipe in the terminal, and reporting its result."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import count, zip_longest
from pathlib import Path

import numpy as np

from unweave.app.cli import terminal
from unweave.app.cli.remedies import remedies
from unweave.core.analysis import flux_table
from unweave.core.analysis.field_units import KM_S
from unweave.core.analysis.verdict import with_verdict
from unweave.core.atomic import NameTakenError, check_writable
from unweave.core.data.cube import Cube
from unweave.core.data.typeset import symbol, unit_label
from unweave.core.errors import InputError
from unweave.core.io.point_list import read_point_list
from unweave.core.models.model import SpectrumModel
from unweave.core.notes import WARNING, typed
from unweave.core.products.flux_exports import flux_rows
from unweave.core.products.fluxes import background_flux, fluxes, points_flux
from unweave.core.products.locate import points_files, refuse_inputs
from unweave.core.products.quoted import flux_range_text, flux_scale, misfit, quoted_parameters
from unweave.core.products.text import plus_minus
from unweave.core.products.totals import totals_of
from unweave.core.separation.physical.telescope import has_fluxes
from unweave.core.separation.recipe import Recipe
from unweave.core.separation.result import Result
from unweave.core.separation.snapshot import Snapshot
from unweave.core.separation.solver import finish, resolve_models, solve

_STAGES = {
    "reading": "Measuring the noise",
    "blind": "Separating",
    "semi-blind": "Fitting the models",
    "maps": "Making the maps",
    "fit": "Fitting",
    "errors": "Finding the error bars",
}
_LISTED_POINTS = 10


def check_output(path: Path, inputs: Iterable[str | Path], *, overwrite: bool) -> None:
    """Refuse an output that could not be written, before any work is done for it."""
    refuse_inputs([path], inputs)
    check_writable(path, overwrite=overwrite)


def keep(save: Callable[..., None], work: object, path: Path, *, overwrite: bool) -> None:
    """Save finished work with `save`. If its name has been taken since `check_output`, it gets another."""
    with suppress(NameTakenError):
        save(work, path, overwrite=overwrite)
        return
    for number in count(2):
        stem, dot, suffixes = path.name.partition(".")
        spare = path.with_name(f"{stem}-{number}{dot}{suffixes}")
        with suppress(NameTakenError):
            save(work, spare, overwrite=False)
            raise InputError(
                f"{path} already exists: something else wrote it during this run, whose output is in {spare} instead."
            )


def run_recipe(cube: Cube, recipe: Recipe, known: Mapping[str, SpectrumModel], bar: terminal.Bar) -> Result:
    def shown(snapshots: Iterable[Snapshot]) -> Iterator[Snapshot]:
        for snapshot in snapshots:
            if snapshot.result is None:
                bar.show(_STAGES[snapshot.stage], snapshot.progress, log=snapshot.stage != "reading")
            yield snapshot

    if recipe.settings.fits and points_files(recipe.settings):  # A bad list is refused before any model is trained.
        read_point_list(recipe.settings.points, cube)
    models = resolve_models(recipe, cube, known, bar.step("Preparing the models"))
    result = finish(shown(solve(cube, recipe, models)))
    return with_verdict(cube, result, lambda done: bar.show("Judging the fit", done, log=True))


def report(result: Result, path: Path | None = None, *, all_notes: bool = True) -> None:
    """Components, fluxes, parameters, point sources and notes. With the result's `path`, advice comes as commands."""
    scale, unit = flux_scale(result)
    title = "Flux" if totals_of(result).integrated else "Sum over pixels"
    rows = [("#", "Name", "Model", f"{title} ({unit_label(unit)})" if unit else title, "Parameters")]
    for index, (component, flux) in enumerate(zip(result.components, fluxes(result) * scale, strict=True)):
        model = component.model.name if component.model else "fixed" if component.fixed else "free"
        error = None if component.flux_error is None else component.flux_error * scale
        total = terminal.number(flux) if error is None else plus_minus(flux, error)
        rows.append((str(index), component.name, model, total, _parameters(result, index)))
    if result.point_sources is not None:
        flux, error = points_flux(result)
        rows.append(("", "Point sources", "", plus_minus(flux * scale, error * scale), ""))
    if result.background is not None:
        rows.append(("", "Background", "", terminal.number(background_flux(result) * scale), ""))
    terminal.table(_with_energy_fluxes(_with_flux_ranges(rows, result), result))
    if has_fluxes(result):
        terminal.say(
            f"Physical fluxes are absorbed, in {flux_table.band_text(result)}, and model-free without a family. "
            "`unweave fluxes` gives other bands, unabsorbed fluxes and norms."
        )
    terminal.say()
    if result.point_sources is not None:
        _report_points(result, rows[0][3])
    _, ny, nx = result.maps.shape
    settings = result.recipe.settings
    ending = "converged after" if result.converged else "did not converge in"
    terminal.say(
        f"{len(result.spectral)} channels, {nx} × {ny} pixels, {result.noise} noise; "
        f"{settings.method}{' (quick)' * (not settings.refine)} {ending} {result.iterations} iterations."
    )
    terminal.notes(result.notes, routine=all_notes, remedies=lambda note: remedies(note, result, path) if path else ())


def _with_flux_ranges(rows: Sequence[Sequence[str]], result: Result) -> Sequence[Sequence[str]]:
    """The components' rows with the fluxes that fit as well after their own, if any has a range."""
    column = [flux_range_text(result, index) for index in range(len(result.components))]
    if not any(column):
        return rows
    return [(*row[:4], cell, *row[4:]) for row, cell in zip_longest(rows, ["Fits as well", *column], fillvalue="")]


def _with_energy_fluxes(rows: Sequence[Sequence[str]], result: Result) -> Sequence[Sequence[str]]:
    """The components' rows with a column of energy fluxes before their counts, if the effective area is known."""
    if not has_fluxes(result):
        return rows
    column = [row[2] for row in flux_rows(flux_table.fluxes(result)[: len(result.components)])]
    return [(*row[:3], cell, *row[3:]) for row, cell in zip_longest(rows, column, fillvalue="")]


def _report_points(result: Result, flux_title: str) -> None:
    points, factor = result.points, flux_scale(result)[0]
    on_sky, physical = bool(np.isfinite(points["ra"]).all()), has_fluxes(result)
    rows = [("Point", "x", "y", *("RA (°)", "Dec (°)") * on_sky, *("photons/cm²/s",) * physical, flux_title)]
    for index, point in enumerate(points[:_LISTED_POINTS]):
        sky = (f"{point['ra']:.6f}", f"{point['dec']:+.6f}") * on_sky
        photons = [plus_minus(point["photon_flux"], point["photon_flux_error"])] if physical else []
        flux = plus_minus(point["flux"] * factor, point["flux_error"] * factor)
        rows.append((str(index), f"{point['x']:.2f}", f"{point['y']:.2f}", *sky, *photons, flux))
    terminal.table(rows)
    if len(points) > _LISTED_POINTS:
        terminal.say(f"These are the brightest of {len(points)}. `unweave export` writes them all.")
    terminal.say()


def _parameters(result: Result, index: int) -> str:
    """Under the names that --range and --vary take. A redshift is followed by its velocity, if it has one."""

    def reading(value: float, error: float | None, unit: str) -> str:
        number = f"{value:.6g}" if error is None and unit == KM_S else f"{value:.4g}"
        return (number if error is None else plus_minus(value, error)) + (f" ({unit_label(unit)})" if unit else "")

    texts, poor = [], bool(misfit(result, index))  # As on a card, a model that fits poorly has no errors to give.
    sign = "≈" if poor else "="
    for stored, one in zip(result.components[index].parameters, quoted_parameters(result, index), strict=True):
        edge = " at the edge of its range" * one.at_bound
        if one.unit and not stored.unit:
            texts.append(f"{one.name} {sign} {reading(stored.value, None if poor else stored.error, '')}")
        name = symbol(one.label) if one.label == "relative velocity" or (one.unit and not stored.unit) else one.name
        texts.append(f"{name} {sign} {reading(one.value, None if poor else one.error, one.unit)}{edge}")
    return ", ".join(texts)


def conclude(result: Result, path: Path, *, quiet: bool, all_notes: bool = False) -> None:
    if quiet:
        grave = (note for note in typed(result.notes) if note.severity == "warning" and note.code != "verdict")
        warnings = [note.removeprefix(WARNING) for note in grave]
        for warning in dict.fromkeys(warnings + [text for c in result.components for text in c.warnings]):
            terminal.warn(warning)
        return
    report(result, path, all_notes=all_notes)
    terminal.say()
    terminal.say(f"The result is in {path}")
