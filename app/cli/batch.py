"""`unweave batch`."""

from pathlib import Path
from typing import Annotated

import typer

from unweave.app.cli.cluster import Cluster, Scheduler, Workers
from unweave.app.cli.options import Overwrite, Quiet

SOME_FAILED = 1


def batch(
    file: Annotated[Path, typer.Argument(metavar="JOBS", help="A TOML file of jobs.")],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FOLDER", help="Default: JOBS-results, beside JOBS.")
    ] = None,
    scheduler: Scheduler = None,
    workers: Workers = None,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Run a list of separations, and write a summary table.

    The keys are the options of `unweave separate`, and paths are read from the folder of JOBS. Run the same command
    again to resume: only jobs that are unfinished, or whose settings or inputs have changed, are run.

    \b
      version = 2
      [defaults]
      band = "0.5:8keV"
      [[job]]
      files = "obs.fits"  # the files of one job are merged
      n = [2, 3]  # a job for each
    """
    from unweave.app.cli import terminal
    from unweave.app.cli.batch_job import job_options
    from unweave.app.cli.batch_run import BatchRun
    from unweave.core.products.batch_file import read_batch
    from unweave.core.products.batch_folder import BatchFolder

    jobs = read_batch(file, job_options())
    folder = BatchFolder((output or file.with_name(f"{file.stem}-results")).absolute())
    with Cluster(scheduler, workers) as cluster, folder.opened(overwrite=overwrite):
        run = BatchRun(jobs, file.absolute().parent, folder, overwrite=overwrite, quiet=quiet)
        run.complete(cluster)
    failed = sum(record.status == "failed" for record in run.records.values())
    if not quiet:
        terminal.say(f"{len(jobs) - failed} done ({run.kept} from an earlier run), {failed} failed.")
        terminal.say(f"The summary is in {folder.summaries[0]} and {folder.summaries[1].name}")
    if not quiet and any(job.implied for job in jobs):
        terminal.say(
            f"{file.name} is of version 1, so its jobs have only the point sources and parameter maps that they ask "
            "for. To let the data decide, begin it with version = 2."
        )
    if failed:
        raise typer.Exit(SOME_FAILED)
