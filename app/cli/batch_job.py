"""One job of a batch, run as the `unweave separate` command that it stands for."""

import os
import time
from contextlib import chdir, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import typer

from unweave.app.cli import separate, terminal
from unweave.core.atomic import replacing
from unweave.core.data.paths import expanded
from unweave.core.data.preparation import FILE_LISTS, names_psf_file
from unweave.core.data.region_syntax import is_region_text
from unweave.core.errors import FULL_DISK, InputError, is_full_disk
from unweave.core.io.file_sets import files_named
from unweave.core.models.families.catalogue import FILE_OPTIONS
from unweave.core.models.families.line_files import LIST_OPTIONS
from unweave.core.models.library import parse_model
from unweave.core.models.text import family_text
from unweave.core.plain import reworded
from unweave.core.products.batch_file import Job, Kind, words
from unweave.core.products.batch_folder import BatchFolder, Record, fingerprint, stamp
from unweave.core.products.batch_summary import component_rows
from unweave.core.products.locate import points_files, relocated, source_files, with_points_found
from unweave.core.products.result_file import load_result
from unweave.core.products.text import one_line

# The batch decides these.
_NOT_SETTINGS = ("output", "overwrite", "quiet", "all_notes", "scheduler", "workers")
_LOOK_SECONDS = 0.5
_PATHS = ("files", "start", *FILE_LISTS, "psf", "region", "background", "points")


@dataclass(frozen=True)
class Task:
    """A job as a worker needs it: with absolute paths, since the worker is in some other folder."""

    name: str
    arguments: tuple[str, ...]
    inputs: tuple[str, ...]
    fingerprint: str
    folder: BatchFolder
    turn: int
    caution: str = ""


@cache
def _command() -> Any:
    app = typer.Typer(add_completion=False, rich_markup_mode=None)
    app.command()(separate.separate)
    return typer.main.get_command(app)


@cache
def _parameters() -> dict[str, Any]:
    """The options of `separate` by their keys. `name` is the job's own, so --name is `names`."""
    keys = {max(parameter.opts, key=len).lstrip("-").replace("-", "_"): parameter for parameter in _command().params}
    return {"names" if key == "name" else key: option for key, option in keys.items() if key not in _NOT_SETTINGS}


def job_options() -> dict[str, Kind]:
    return {
        key: "repeated" if key == "files" or option.multiple else "switch" if option.is_flag else "single"
        for key, option in _parameters().items()
    }


def plan(job: Job, home: Path, folder: BatchFolder) -> Task:
    """The job's command, with its paths read from `home`."""
    if job.problem:
        raise InputError(job.problem)
    arguments: list[str] = []
    inputs: list[str] = []
    digests: list[str | None] = []

    def model(text: str) -> str:
        with chdir(home):
            ref = parse_model(text)
        digests.append(ref.digest)
        if ref.digest is None and ref.family is not None:
            files = [ref.family.options[key] for key in FILE_OPTIONS if key in ref.family.options]
            inputs.extend(str(one) for name in files for one in files_named(Path(name)) or [Path(name)])
            listed = ref.family.options.get(LIST_OPTIONS.get(ref.family.family, ""), "")
            if copied := listed.lower() not in text.lower():  # from a file
                digests.append(listed)
            return family_text(ref.family) if files or copied else text
        return str(home / expanded(text)) if ref.file else text

    def settled(key: str, text: str) -> str:
        if key in _PATHS and _is_path(key, text):
            if one_line(text) != text and not (home / expanded(text)).exists():
                raise InputError(f"{key} holds \\n or \\t, a line break or a tab in TOML. Write paths with /.")
            inputs.append(str(home / expanded(text)))
            return inputs[-1]
        index, equals, choice = text.partition("=")
        if key == "assign" and equals and choice.strip() not in ("free", "fixed"):
            return f"{index}={model(choice.strip())}"
        if key == "support" and equals:
            return f"{index}={settled('region', choice.strip())}"
        return model(text) if key == "model" else text

    for key, value in sorted((job.implied | job.settings).items()):
        option = _parameters()[key]
        if isinstance(value, bool):
            arguments += option.opts[:1] if value else option.secondary_opts[:1]
            continue
        for text in words(value):
            arguments += [*option.opts[: key != "files"], settled(key, text)]
    inherited = _inherited(home / expanded(str(job.settings["start"]))) if "start" in job.settings else []
    inputs += inherited
    try:
        os.fsencode("".join([job.name, *inputs]))
    except UnicodeError:
        raise InputError("This locale cannot spell the job's name or its files. Set PYTHONUTF8=1.") from None
    # The same settings mean another run in another version. Those of version 1 keep the fingerprint of their results.
    made_from = fingerprint([job.settings, digests, *[job.version] * (job.version > 1)], inputs)
    return Task(
        job.name, tuple(arguments), tuple(inputs), made_from, folder, folder.turn(), _caution(job, home, inherited)
    )


def _caution(job: Job, home: Path, inherited: list[str]) -> str:
    """A job with a start is easily taken to continue on that result's observation."""
    files = [text for text in words(job.settings.get("files", ())) if _is_path("files", text)]
    paths = {os.path.realpath(home / expanded(text)) for text in files}
    if not (job.default_files and inherited) or paths <= set(map(os.path.realpath, inherited)):
        return ""
    return (
        f"It separates {', '.join(files)}, from [defaults], but its start was made from other files. "
        "To continue on those, give the job files = []."
    )


def _is_path(key: str, text: str) -> bool:
    if key == "psf":
        return names_psf_file(text)
    if key in ("region", "background", "points"):
        return text.strip().lower() not in ("auto", "none") and not is_region_text(text)
    return not text.startswith("example:")


def _inherited(start: Path) -> list[str]:
    with suppress(InputError):  # The job itself says what is wrong with it.
        recipe = load_result(start).recipe
        listed = points_files(with_points_found(recipe.settings, start)[0])
        return [*(source_files(relocated(recipe.source, start)[0]) if recipe.source else ()), *listed]
    return []


def run_task(task: Task) -> Record:
    """Whatever goes wrong is this job's alone. The record is written here, so that it outlives the batch."""
    began, output = time.monotonic(), task.folder.result(task.name)
    looked = began

    def still_wanted(every: float = _LOOK_SECONDS) -> None:
        """Dask cannot stop a task that has begun, and this one must not write over a later batch's result."""
        nonlocal looked
        if time.monotonic() >= looked + every:
            looked = time.monotonic()
            if task.folder.turn() > task.turn:
                raise InputError("Its batch has ended.")

    try:
        with replacing(output, overwrite=True) as scratch, terminal.unattended(still_wanted) as warnings:
            arguments = [*task.arguments, "--output", str(scratch), "--quiet", "--workers", "1"]
            with _command().make_context("unweave separate", arguments) as context:
                _command().invoke(context)
            still_wanted(0)
        rows = component_rows(load_result(output))
        told = " ".join(str(row["warnings"]) for row in rows)
        message = " | ".join(text for text in warnings if text not in told)
        seconds = round(time.monotonic() - began, 1)
        record = Record(
            status="done",
            message=message,
            fingerprint=task.fingerprint,
            stamp=stamp(output),
            seconds=seconds,
            rows=rows,
        )
        task.folder.write(task.name, record)
    except Exception as error:
        return failure(error)
    return record


def failure(error: Exception) -> Record:
    if isinstance(error, typer.TyperException):
        message = reworded(error.format_message())
    elif isinstance(error, MemoryError):
        message = "There is not enough memory. Use fewer workers, or a larger pixel or channel_width."
    elif is_full_disk(error):
        message = FULL_DISK
    elif isinstance(error, InputError):
        message = str(error)
    else:
        message = f"A fault in Unweave ({type(error).__name__}: {error}). Run the job with `unweave separate` for more."
    return Record(status="failed", message=" ".join(message.split()))
