"""`unweave [FILE]`."""

import os
import signal
from pathlib import Path
from typing import Annotated

import typer

from unweave.app.cli import display
from unweave.core.errors import InputError


def open_window(
    file: Annotated[Path | None, typer.Argument(metavar="FILE", help="An observation, a result or a session.")] = None,
) -> None:
    """Open the window. The word `open` may be left out."""
    if file is not None and not os.path.isfile(file):  # noqa: PTH113  (Path.is_file raises on a name that is too long)
        raise InputError(f"There is no file {file}. Check its name.")
    if not display.has_display():
        raise InputError(
            "There is no display to open the window on. Connect with `ssh -X`, "
            "or work without a window: see `unweave --help`."
        )
    launch(file)


def launch(
    file: Path | None = None, *, demo: bool = False, screenshot: Path | None = None, output: Path | None = None
) -> None:
    display.require_qt()
    from unweave.app.gui.launch import run_window

    # Python's own handler would not run until Qt's event loop returned.
    before = signal.signal(signal.SIGTERM, signal.SIG_DFL)
    try:
        status = run_window(file, demo=demo, screenshot=screenshot, output=output)
    finally:
        signal.signal(signal.SIGTERM, before)
    raise typer.Exit(status)
