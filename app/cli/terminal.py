"""What the commands print. Reports go to standard output; progress and warnings to standard error."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import typer
from rich.cells import cell_len
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from unweave.core.notes import Note, ranked
from unweave.core.products.text import one_line

_kept: ContextVar[list[str] | None] = ContextVar("kept", default=None)
_checkpoint: ContextVar[Callable[[], None]] = ContextVar("checkpoint", default=lambda: None)


class Bar:
    """A progress bar with a changing title."""

    def __init__(self, progress: Progress, *, log: bool) -> None:
        self._progress = progress
        self._log = log
        self._title = ""
        self._task = progress.add_task("", total=1)

    def show(self, title: str, fraction: float, *, log: bool = False) -> None:
        """With `log`, a new title is also a line where no bar can be drawn.

        That is for steps that come after every check, so that a refusal is all that a log holds.
        """
        _checkpoint.get()()
        if log and self._log and title != self._title:
            typer.echo(title, err=True)
        self._title = title
        # A task that has been complete stops its clock for good.
        self._progress.update(self._task, description=title, completed=min(fraction, 0.999))

    def step(self, title: str) -> Callable[[float], None]:
        """A `progress` callback for the engine. Nothing shows unless it is called."""
        return lambda fraction: self.show(title, fraction)


@contextmanager
def progress_bar(*, quiet: bool = False) -> Iterator[Bar]:
    console = Console(stderr=True)
    live = console.is_interactive and not quiet
    columns = (
        TextColumn("{task.description:<28}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
    )
    progress = Progress(*columns, console=console, transient=True, redirect_stdout=False)
    bar = Bar(progress, log=not live and not quiet)
    if live:
        with progress:
            yield bar
    else:
        yield bar


def say(text: str = "") -> None:
    typer.echo(one_line(text))


def warn(text: str) -> None:
    sentence = one_line(text).removeprefix("Warning: ")
    if (kept := _kept.get()) is not None:
        kept.append(sentence)
    else:
        typer.echo(f"Warning: {sentence}", err=True)


@contextmanager
def unattended(checkpoint: Callable[[], None]) -> Iterator[list[str]]:
    """Gather this thread's warnings instead of printing them, and call `checkpoint` at each step of progress."""
    kept: list[str] = []
    tokens = _kept.set(kept), _checkpoint.set(checkpoint)
    try:
        yield kept
    finally:
        _kept.reset(tokens[0])
        _checkpoint.reset(tokens[1])


def table(rows: Iterable[Sequence[str]], *, heading: bool = True) -> None:
    """Aligned columns. A row is never wrapped or cut, so that it can be found with grep."""
    cells = [[one_line(cell) for cell in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    for number, row in enumerate(cells):
        line = "  ".join(cell + " " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True))
        typer.secho(line.rstrip(), bold=(heading and number == 0) or None)


def notes(
    sentences: Sequence[str], *, routine: bool = True, remedies: Callable[[Note], Iterable[str]] = lambda _: ()
) -> None:
    """The gravest first, each with its `remedies`. Without `routine`, those that say what was done are only counted."""
    every = ranked(sentences)
    shown = [note for note in every if routine or not note.routine]
    if every:
        say()
        typer.secho("Notes", bold=True)
    for note in shown:
        typer.secho(one_line(f"- {note}"), fg="yellow" if note.severity == "warning" else None)
        for remedy in remedies(note):
            say(f"    {remedy}")
    if folded := len(every) - len(shown):
        count = f"{folded} routine note{'s are' if folded > 1 else ' is'}"
        say(f"{count} left out: see `unweave info RESULT`, or give --all-notes.")


def number(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.4g}"
