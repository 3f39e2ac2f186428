"""Inputs, runs and components in words."""

from pathlib import Path

import numpy as np

from unweave.app.gui.session import Session
from unweave.app.gui.views.names import parameter_label, quantity_text
from unweave.core.data.preparation import Source
from unweave.core.products.quoted import flux_scale, quoted_parameters
from unweave.core.products.session import Run
from unweave.core.products.text import plus_minus
from unweave.core.products.totals import totals_of
from unweave.core.separation.result import Result


def source_name(source: Source) -> str:
    first = "MSH 15-52 (example)" if source.files[0].startswith("example:") else Path(source.files[0]).name
    return first if len(source.files) == 1 else f"{first} and {len(source.files) - 1} more"


def file_stem(session: Session) -> str:
    """The beginning of the file names that the window suggests."""
    source = session.plan.source
    return Path(source.files[0].removeprefix("example:")).name.partition(".")[0] if source else "unweave"


def readings_text(result: Result, index: int) -> str:
    """A component's parameters in the field's units. A line never breaks within one."""
    texts = (one.text().replace("]/", "]/\N{WORD JOINER}") for one in quoted_parameters(result, index))
    return ",  ".join(text.replace(" ", "\N{NO-BREAK SPACE}") for text in texts)


def flux_text(result: Result, index: int) -> str:
    (scale, unit), error = flux_scale(result), result.components[index].flux_error
    flux, error = float(np.nansum(result.maps[index])) * scale, None if error is None else error * scale
    if unit == "count":
        return f"{flux:,.0f} counts" if error is None else f"{plus_minus(flux, error)} counts"
    return f"{'Flux' if totals_of(result).integrated else 'Sum'} {quantity_text(flux, unit, 4, error)}"


def run_title(run: Run) -> str:
    components = run.result.components
    held = [c.model.name if c.model else "fixed" for c in components if c.model or c.fixed]
    maps = [f"{parameter_label(one.name)} map" for one in run.result.parameter_maps]
    held = [*(held or ["blind"]), *(maps if len(maps) <= 4 else [f"{len(maps)} maps"])]
    held += [f"{len(run.result.joint) + 1} observations"] * bool(run.result.joint)
    held += ["quick"] * (not run.result.recipe.settings.refine)
    return f"Run {run.number}: {len(components)} component{'s' * (len(components) != 1)}, {', '.join(held)}"


def _input_name(run: Run) -> str:
    source = run.result.recipe.source
    return source_name(source) if source else "An array"


def run_titles(session: Session) -> dict[int, str]:
    """By number. Once the session has seen several inputs, each title says whose run it is before all else."""
    names = {number: _input_name(run) for number, run in session.runs.items()}
    inputs = {*names.values(), *([source_name(session.plan.source)] if session.plan.source else [])}
    titles = {
        number: f"Run {number}: {session.plan.titles[number]}" if number in session.plan.titles else run_title(run)
        for number, run in session.runs.items()
    }
    return {
        number: title.replace(": ", f": {names[number]}, " if len(inputs) > 1 else ": ", 1)
        for number, title in titles.items()
    }


def run_details(run: Run) -> str:
    result = run.result
    _, ny, nx = result.maps.shape
    lines = (
        run_title(run),
        f"{_input_name(run)}: {len(result.spectral)} channels × {nx} × {ny} pixels",
        f"{result.recipe.settings.method}, {result.noise} noise, seed {result.recipe.settings.seed}",
        f"{'Converged' if result.converged else 'Had not converged'} after {result.iterations} iterations",
        *([f"Continues run {run.parent}"] if run.parent else []),
    )
    return "\n".join(lines)
