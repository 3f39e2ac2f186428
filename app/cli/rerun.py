"""`unweave rerun`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from unweave.app.cli.cluster import Cluster, Scheduler, Workers
from unweave.app.cli.options import Overwrite, Quiet, ResultPath
from unweave.app.cli.remedies import AllNotes


def rerun(
    file: Annotated[Path, typer.Argument(metavar="RECIPE_OR_RESULT", help="A result file, or a recipe (JSON).")],
    output: ResultPath,
    scheduler: Scheduler = None,
    workers: Workers = None,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
    all_notes: AllNotes = False,
) -> None:
    """Repeat a run, hand assignments included."""
    from unweave.app.cli import running, terminal
    from unweave.core.notes import typed
    from unweave.core.products.locate import refuse_inputs
    from unweave.core.products.rerun import prepare_rerun
    from unweave.core.products.result_file import save_result

    running.check_output(output, [file], overwrite=overwrite)
    with Cluster(scheduler, workers) as cluster, terminal.progress_bar(quiet=quiet) as bar:
        job = prepare_rerun(file, progress=bar.step("Reading"))
        refuse_inputs([output], job.recipe)
        cluster.serve(job.cube, job.recipe)
        result = running.run_recipe(job.cube, job.recipe, job.models, bar)
    result = replace(result, notes=job.notes + result.notes)
    running.keep(save_result, result, output, overwrite=overwrite)
    running.conclude(result, output, quiet=quiet, all_notes=all_notes)
    for note in typed(job.notes):
        if not (quiet and note.severity == "warning"):  # A quiet run has given its warnings.
            terminal.warn(note)
