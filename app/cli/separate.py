"""`unweave separate`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, get_args

import typer

from unweave.app.cli.cluster import Cluster, Scheduler, Workers
from unweave.app.cli.options import PREPARATION, SETTINGS, Files, Overwrite, Quiet, Ranges, ResultPath, option, takes
from unweave.app.cli.remedies import AllNotes

# With --joint, each observation may have its own.
_PSFS = option(list[str], "--psf", "PSF", get_args(PREPARATION["psf"])[1].help + " With --joint, one for each FILE.")


@takes("preparation", PREPARATION | {"psf": _PSFS})
@takes("settings", SETTINGS)
def separate(
    *,
    files: Annotated[list[str] | None, Files] = None,
    count: Annotated[
        str | None,
        typer.Option("-n", metavar="N|auto", help="The number of components, or as many as the data support."),
    ] = None,
    output: ResultPath,
    joint: Annotated[
        bool,
        typer.Option("--joint", help="Fit the FILEs as several observations of one sky, on the first one's pixels."),
    ] = False,
    model: Annotated[
        list[str] | None,
        typer.Option(metavar="MODEL_OR_FAMILY", help="A model for whichever component it fits best. May be repeated."),
    ] = None,
    ranges: Ranges = None,
    start: Annotated[
        Path | None,
        typer.Option(metavar="RESULT", help="Continue this result. FILE, -n and all options default to its own."),
    ] = None,
    assign: Annotated[
        list[str] | None,
        typer.Option(metavar="INDEX=MODEL|free|fixed", help="With --start: constrain a component, counted from 0."),
    ] = None,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="INDEX=NAME[,NAME]|auto|none",
            help="The parameters to map over the sky, as in 0=redshift. Default: auto, where the data decide.",
        ),
    ] = None,
    tie: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME[=INDICES][,opposite]|none",
            help="A parameter that components share, as in nh, kt=0,1 or redshift=opposite. May be repeated.",
        ),
    ] = None,
    support: Annotated[
        list[str] | None,
        typer.Option(metavar="INDEX=REGION|none", help="A region outside which a component is 0. May be repeated."),
    ] = None,
    smooth: Annotated[
        list[str] | None, typer.Option(metavar="INDEX|none", help="A free component whose spectrum is smooth.")
    ] = None,
    names: Annotated[
        list[str] | None, typer.Option("--name", metavar="INDEX=NAME", help="Name a component, counted from 0.")
    ] = None,
    errors: Annotated[
        int, typer.Option(metavar="DRAWS", help="Take the errors from so many simulations, such as 100.")
    ] = 0,
    preparation: dict[str, Any],
    settings: dict[str, Any],
    scheduler: Scheduler = None,
    workers: Workers = None,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
    all_notes: AllNotes = False,
) -> None:
    """Separate an observation into maps and spectra."""
    from unweave.app.cli import planning, running, terminal
    from unweave.core.io.load import load_source
    from unweave.core.products.locate import refuse_inputs
    from unweave.core.products.result_file import load_result, save_result
    from unweave.core.separation.carrying import carried
    from unweave.core.separation.planning import fewest_components
    from unweave.core.separation.recipe import MAX_COMPONENTS, Recipe
    from unweave.core.separation.subspace.count import auto_count

    running.check_output(output, [*(files or ()), start or ""], overwrite=overwrite)
    earlier = None if start is None else load_result(start)
    source, warnings = planning.planned_source(files or [], preparation, earlier, start, joint=joint)
    chosen_settings, moves = planning.planned_settings(settings, earlier, start)
    warnings += moves

    def planned(number: int | None) -> Recipe:
        recipe = planning.planned_recipe(earlier, number, model or [], assign, ranges, names)
        recipe = recipe.changed(source=source, settings=chosen_settings, errors=errors)
        recipe = recipe.changed(knowledge=planning.planned_knowledge(recipe, tie, support, smooth))
        return recipe.changed(vary=planning.planned_maps(vary)) if vary else recipe

    # With -n auto, the largest run stands in until the cube is read, so that a bad option is refused at once.
    recipe = planned(MAX_COMPONENTS if count == "auto" else planning.whole_number(count))
    chosen: tuple[str, ...] = ()
    refuse_inputs([output], recipe)
    with Cluster(scheduler, workers) as cluster, terminal.progress_bar(quiet=quiet) as bar:
        cube = load_source(source, bar.step("Reading"))
        if count == "auto":
            least = fewest_components(recipe.components[: len(earlier.components) if earlier else 0], len(model or ()))
            number, chosen = auto_count(cube, recipe.settings.noise, least, bar.step("Counting the components"))
            recipe = planned(number)
        if earlier is not None:
            recipe = carried(recipe, earlier, cube, bar.step("Carrying the components over"))
        cluster.serve(cube, recipe)
        result = running.run_recipe(cube, recipe.changed(source=cube.source), earlier.models if earlier else {}, bar)
    result = replace(result, notes=(*result.notes, *chosen))
    running.keep(save_result, result, output, overwrite=overwrite)
    running.conclude(result, output, quiet=quiet, all_notes=all_notes)
    for warning in warnings:
        terminal.warn(warning)
