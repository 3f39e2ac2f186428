"""`unweave info`."""

import json
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from unweave.app.cli.options import PREPARATION, Files, takes
from unweave.core.errors import InputError

if TYPE_CHECKING:
    from unweave.core.separation.result import Result


@takes("preparation", PREPARATION)
def info(
    files: Annotated[list[str], Files],
    preparation: dict[str, Any],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, for scripts.")] = False,
) -> None:
    """Describe the cube that a file gives, or a result."""
    from unweave.app.cli import running, terminal
    from unweave.core.data.preparation import Preparation, Source
    from unweave.core.io.describe import describe
    from unweave.core.io.load import load_source
    from unweave.core.products.locate import is_result
    from unweave.core.products.result_file import load_result

    if is_result(files[0]):
        if preparation or len(files) > 1:
            raise InputError(f"{files[0]} is a result, which cannot be prepared or merged. Give it alone.")
        result = load_result(files[0])
        if as_json:
            typer.echo(json.dumps(_result_facts(result), indent=2))
        else:
            running.report(result)
        return
    source = Source.checked(files=files, preparation=Preparation.checked(**preparation))
    with terminal.progress_bar() as bar:
        facts = describe(load_source(source, bar.step("Reading")), bar.step("Adding up"))
    if as_json:
        typer.echo(json.dumps(facts, indent=2))
    else:
        terminal.table(((label, text) for label, text in _rows(facts).items() if text), heading=False)
        terminal.notes(facts["notes"])


def _rows(facts: dict[str, Any]) -> dict[str, str]:
    from unweave.app.cli.terminal import number
    from unweave.core.data.units import is_surface_brightness

    channels, ny, nx = facts["shape"]
    unit, (lo, hi) = facts["spectral_unit"], facts["band"]
    spectral = (
        f", {facts['spectral_kind']} {lo:.7g} to {hi:.7g} {unit}, median width {facts['channel_width']:.4g} {unit}"
    )
    total = "Sum over pixels" if is_surface_brightness(facts["unit"]) else "Total"
    models = [f"{model['name']} (total {number(model['total'])})" for model in facts["background_models"]]
    return {
        "File": ", ".join(Path(name).name for name in facts["files"]),
        "Target": facts["target"],
        "Instrument": " ".join(filter(None, (facts["telescope"], facts["instrument"], facts["filter"]))),
        "Date": facts["date"],
        "Exposure": facts["exposure"] and f"{number(facts['exposure'])} s",
        "Channels": f"{channels}" + spectral * (facts["spectral_kind"] != "channel"),
        "Pixels": f"{nx} × {ny}" + (f" of {facts['pixel']:.4g}″" if facts["pixel"] else ", no sky coordinates"),
        "Centre": facts["center"] and "RA {:.5f}°, Dec {:+.5f}° (ICRS)".format(*facts["center"]),
        "Beam": facts["beam"] and f"{3600 * facts['beam'][0]:.4g}″ × {3600 * facts['beam'][1]:.4g}″",
        "Unit": (facts["unit"] or "none") + (", a density" if facts["density"] else ", an amount per channel"),
        total: number(facts["total"]) if facts["total"] is not None and not facts["density"] else "",
        "Masked": f"{facts['masked'] / (channels * ny * nx):.1%} of the voxels",
        "Variance": "yes" if facts["has_variance"] else "no",
        "Response": facts["response"],
        "Exposure map": _exposure_text(facts["exposure_map"]),
        "PSF": _psf_text(facts["psf"], "″" if facts["pixel"] else " pixels"),
        "Background": ", ".join([facts["background"]] * (facts["background"] != "none" or not models) + models),
    }


def _exposure_text(exposure: dict[str, Any] | None) -> str:
    if exposure is None:
        return ""
    text = "median {median:.4g}, up to {max:.4g} {unit}".format(**exposure).strip()
    return text + "; its shape changes with the channel" * bool(exposure["by_channel"])


def _psf_text(psf: dict[str, Any] | None, unit: str) -> str:
    if psf is None or psf["half_light_radius"] is None:
        return "" if psf is None else "to be fitted on the brightest point source"
    radii = " to ".join(dict.fromkeys(f"{radius:.3g}" for radius in psf["half_light_radius"]))
    return f"{psf['description']}, half-light radius {radii}{unit}"


def _result_facts(result: "Result") -> dict[str, Any]:
    from unweave.core.notes import typed
    from unweave.core.products.fluxes import background_flux, fluxes, map_unit, points_flux
    from unweave.core.products.totals import totals_of

    source, totals = result.recipe.source, totals_of(result)
    return {
        "files": list(source.files) if source else [],
        "shape": [len(result.spectral), *result.maps.shape[1:]],
        "map_unit": map_unit(result),
        "integrated_flux_unit": totals.flux_unit if totals.integrated else None,
        "components": [
            {
                "name": component.name,
                "model": component.model and component.model.name,
                "flux": flux,
                "flux_error": component.flux_error,
                "flux_range": component.flux_range,
                "integrated_flux": flux * totals.factor if totals.integrated else None,
                "integrated_flux_error": totals.error(component.flux_error) if totals.integrated else None,
                "parameters": {parameter.name: parameter.value for parameter in component.parameters},
                "parameter_errors": {parameter.name: parameter.error for parameter in component.parameters},
            }
            for component, flux in zip(result.components, fluxes(result).tolist(), strict=True)
        ],
        "points": [
            {name: float(point[name]) if math.isfinite(point[name]) else None for name in point.colnames}
            for point in result.points
        ],
        "points_flux": points_flux(result)[0],
        "parameter_maps": [{"component": one.component, "name": one.name} for one in result.parameter_maps],
        "line_maps": [{"component": one.component, "name": one.name} for one in result.line_maps],
        "background_flux": background_flux(result),
        "converged": result.converged,
        "notes": list(result.notes),
        "warnings": [{"code": note.code, "text": note} for note in typed(result.notes) if note.severity == "warning"],
    }
