"""The advice in a result's notes, as commands to paste."""

import shlex
from collections.abc import Iterator
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from unweave.core.errors import InputError

if TYPE_CHECKING:
    from unweave.core.analysis.advice import Advice
    from unweave.core.notes import Note
    from unweave.core.separation.result import Result

AllNotes = Annotated[bool, typer.Option("--all-notes", help="List the routine notes too, on what was done.")]


def remedies(note: "Note", result: "Result", path: Path) -> Iterator[str]:
    """A line for each piece of advice in a note of the `result` that is kept in `path`."""
    from unweave.core.analysis.advice import advice_in

    names = (path.with_name(f"{path.name.partition('.')[0]}-{number}.fits") for number in count(2))
    for advice in advice_in(note, result):
        if advice.starts_afresh(result):
            yield f"{advice.label}: repeat the command with -n {advice.count}, and without --start"
            continue
        with suppress(InputError):  # such as a range that cannot be widened
            output = next(name for name in names if not name.exists())
            words = ["unweave", "separate", "--start", str(path), *_flags(advice, result), "-o", str(output)]
            yield f"{advice.label}: {shlex.join(words)}"


def _flags(advice: "Advice", result: "Result") -> Iterator[str]:
    from unweave.core.models.text import family_text

    if advice.count is not None:
        yield from ("-n", str(advice.count))
    settings = {
        name: value for name, value in advice.settings.items() if value != getattr(result.recipe.settings, name)
    }
    for name, value in (settings | dict(advice.preparation)).items():
        flag = "--no-quick" if name == "refine" else "--" + name.replace("_", "-")
        yield flag if value is True else f"{flag}={value}"
    for index, choice in advice.assignments(result).items():
        yield from (
            "--assign",
            f"{index}={family_text(choice.family) if not isinstance(choice, str) and choice.family else choice}",
        )
    for one in advice.vary or ():
        yield from ("--vary", f"{one.component}={one.name}")
