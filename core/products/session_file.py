"""Session files: a ZIP archive of ``session.json``, a result file for each run, and the models in use."""

import json
import shutil
import zipfile
import zlib
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Literal

from pydantic import BaseModel, JsonValue

from unweave.core.atomic import replacing
from unweave.core.data.disk import using_scratch
from unweave.core.data.limits import memory_budget
from unweave.core.data.preparation import Source
from unweave.core.errors import InputError
from unweave.core.models.reference import ModelRef
from unweave.core.models.storage import model_from_bytes, model_to_bytes
from unweave.core.plain import Plain
from unweave.core.products.locate import relocated, with_points_found
from unweave.core.products.result_file import load_result, save_result
from unweave.core.products.session import Plan, Run, SavedSession
from unweave.core.separation.recipe import Settings, settings_of_version_1
from unweave.core.text_encoding import unicode_text
from unweave.core.unpacked import check_archive, member_bytes, parse_json

SESSION_VERSION = 2
SESSION_SUFFIX = ".unweave"
_INDEX = "session.json"
_DAMAGE = (zipfile.BadZipFile, zlib.error, KeyError, EOFError, RuntimeError, ValueError)


class _Stamp(BaseModel):
    """The part of the index that every version has."""

    format: Literal["unweave session"]
    version: int


class _RunEntry(Plain):
    number: int
    file: str
    parent: int | None = None
    sought: tuple[ModelRef, ...] = ()


class _Index(Plain):
    format: Literal["unweave session"] = "unweave session"
    version: Literal[2] = 2
    plan: Plan
    runs: tuple[_RunEntry, ...] = ()
    models: tuple[str, ...] = ()
    view: dict[str, JsonValue] = {}  # noqa: RUF012  (pydantic copies defaults)


def is_session(path: Path) -> bool:
    """Whether the file is meant to be a session, by its name or its content."""
    if path.suffix.lower() == SESSION_SUFFIX:
        return True
    try:
        with zipfile.ZipFile(path) as archive:
            return _INDEX in archive.namelist()
    except (OSError, *_DAMAGE):
        return False


class ChangedSessionError(InputError):
    """A session's file no longer holds what was read from it, or saved to it."""


def revision_of(path: Path) -> str | None:
    """A text that changes with the content of a session's file: empty if that is damaged, and None if there is none."""
    try:
        with zipfile.ZipFile(path) as archive:
            return _revision(archive)
    except FileNotFoundError:
        return None
    except (OSError, *_DAMAGE):
        return ""


def _revision(archive: zipfile.ZipFile) -> str:
    return repr([(member.filename, member.file_size, member.CRC) for member in archive.infolist()])


def save_session(session: SavedSession, path: Path, *, overwrite: bool = False, expected: str | None = None) -> str:
    """Write the session, and return its revision. However the process ends, `path` holds the old file or the new.

    With `expected`, a file of any other revision is left as it is, with a `ChangedSessionError`.
    """

    def unchanged() -> None:
        if expected is not None and revision_of(path) not in (expected, None):
            raise ChangedSessionError(f"{path} has been changed since this window opened or saved it.")

    entries = tuple(
        _RunEntry(number=run.number, file=f"runs/{run.number}.fits", parent=run.parent, sought=run.sought)
        for run in session.runs
    )
    models = {f"models/{number}.model": model for number, model in enumerate(session.models.values())}
    index = _Index(plan=session.plan, runs=entries, models=tuple(models), view=dict(session.view))
    with (
        replacing(path, overwrite=overwrite, last_check=unchanged) as scratch,
        zipfile.ZipFile(scratch, "w") as archive,
    ):
        # Pydantic's own JSON refuses a file name that is not UTF-8.
        archive.writestr(_INDEX, json.dumps(index.model_dump(), indent=2))
        for name, model in models.items():
            archive.writestr(name, model_to_bytes(model))
        for entry, run in zip(entries, session.runs, strict=True):
            with TemporaryDirectory(dir=scratch.parent) as folder:
                save_result(run.result, written := Path(folder) / "run.fits")
                archive.write(written, entry.file)
    return _revision(archive)


def load_session(path: Path) -> SavedSession:
    """Read a session, and look for any of its input files that moved with it."""
    try:
        with zipfile.ZipFile(path) as archive:
            check_archive(archive, str(path), 2 * memory_budget())
            index = _read_index(archive, path)
            models = [model_from_bytes(member_bytes(archive, name)) for name in index.models]
            runs = tuple(_read_run(archive, entry, path) for entry in index.runs)
    except OSError as error:
        raise InputError(f"{path} could not be read: {error.strerror or error}. Check the name.") from None
    except InputError:
        raise
    except _DAMAGE:
        raise _damaged(path) from None
    sizes = {run.number: len(run.result.components) for run in runs}
    edits = [(run, list(edited)) for kind in (index.plan.names, index.plan.assignments) for run, edited in kind.items()]
    if (
        len(sizes) != len(runs)
        or not {index.plan.run, index.plan.carried, *index.plan.titles} <= {None, *sizes}
        or any(not 0 <= component < sizes.get(run, 0) for run, edited in edits for component in edited)
    ):
        raise _damaged(path)
    by_digest = {model.digest: model for model in models}
    return _relocated(SavedSession(index.plan, runs, by_digest, index.view, revision=_revision(archive)), path)


def _damaged(path: Path) -> InputError:
    return InputError(f"{path} is damaged, or is not an Unweave session. Open another copy of it.")


def _read_index(archive: zipfile.ZipFile, path: Path) -> _Index:
    record = parse_json(unicode_text(member_bytes(archive, _INDEX)), str(path))
    version = _Stamp.model_validate(record).version
    if version > SESSION_VERSION:
        raise InputError(
            f"{path} was saved by a newer Unweave (session format {version}; this one reads up to "
            f"{SESSION_VERSION}). Update Unweave to open it."
        )
    index = _Index.model_validate(_upgraded(record) if version == 1 else record)
    members = [*index.models, *(entry.file for entry in index.runs)]
    if len(set(members)) < len(members):
        raise _damaged(path)
    return index


def _upgraded(record: dict[str, Any]) -> dict[str, Any]:
    """In version 1, a run had no point sources and made no parameter maps unless it was asked to."""
    plan = record["plan"]
    if not isinstance(plan, dict) or not isinstance(settings := plan.get("settings", {}), dict):
        raise ValueError("the plan is no record")
    return record | {
        "version": SESSION_VERSION,
        "plan": {"vary": "none"} | plan | {"settings": settings_of_version_1(settings)},
    }


def _read_run(archive: zipfile.ZipFile, entry: _RunEntry, path: Path) -> Run:
    with using_scratch(), TemporaryDirectory() as folder:
        extracted = Path(folder) / f"run {entry.number}.fits"
        with archive.open(entry.file) as member, extracted.open("wb") as copy:
            shutil.copyfileobj(member, copy)
        try:
            return Run(entry.number, load_result(extracted), entry.parent, entry.sought)
        except InputError as error:
            raise InputError(f"In {path}, {str(error).replace(str(extracted), entry.file)}") from None


def _relocated(session: SavedSession, path: Path) -> SavedSession:
    notes: list[str] = []

    def found(source: Source | None) -> Source | None:
        if source is None:
            return None
        source, moved = relocated(source, path)
        notes.extend(moved)
        return source

    def listed(settings: Settings) -> Settings:
        settings, moved = with_points_found(settings, path)
        notes.extend(moved)
        return settings

    def moved(run: Run) -> Run:
        recipe = run.result.recipe
        recipe = recipe.changed(source=found(recipe.source), settings=listed(recipe.settings))
        return replace(run, result=replace(run.result, recipe=recipe))

    plan = session.plan.changed(source=found(session.plan.source), settings=listed(session.plan.settings))
    runs = tuple(moved(run) for run in session.runs)
    return replace(session, plan=plan, runs=runs, notes=tuple(dict.fromkeys(notes)))
