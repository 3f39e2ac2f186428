"""The `unweave` command."""

import os
import signal
import sys
from collections.abc import Sequence
from contextlib import suppress
from difflib import get_close_matches
from typing import Annotated, NoReturn

import typer

from unweave.app.cli import (
    batch,
    compare,
    demo,
    export,
    figure,
    fluxes,
    info,
    measure,
    models,
    rerun,
    separate,
    train,
    window,
)
from unweave.app.cli.options import Command
from unweave.core.errors import FULL_DISK, AmbiguousInputError, InputError, is_full_disk

BAD_INPUT, INTERRUPTED = 2, 130

COMMANDS: dict[str, Command] = {
    "open": window.open_window,
    "demo": demo.demo,
    "info": info.info,
    "separate": separate.separate,
    "rerun": rerun.rerun,
    "compare": compare.compare,
    "batch": batch.batch,
    "export": export.export,
    "measure": measure.measure,
    "moments": measure.moments,
    "pv": measure.pv,
    "figure": figure.figure,
    "fluxes": fluxes.fluxes,
    "train": train.train,
    "models": models.models,
}


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        typer.echo(f"unweave {version('unweave')}")
        raise typer.Exit


def _unweave(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Separate astronomical cubes and event lists into maps and spectra.

    `unweave` alone opens the window, and `unweave FILE` opens an observation, a result or a session in it.
    """


def build_app() -> typer.Typer:
    app = typer.Typer(
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
    app.callback()(_unweave)
    for name, command in COMMANDS.items():
        app.command(name)(command)
    return app


def _with_command(arguments: list[str]) -> list[str]:
    """`unweave` and `unweave FILE` are short for `unweave open`."""
    if arguments and (arguments[0] in COMMANDS or arguments[0].startswith("-")):
        return arguments
    if arguments and not os.path.exists(arguments[0]) and arguments[0].isalpha():  # noqa: PTH110
        near = get_close_matches(arguments[0], COMMANDS, n=1)
        hint = f"Did you mean `unweave {near[0]}`?" if near else "See `unweave --help`."
        raise InputError(f"There is no command or file named {arguments[0]}. {hint}")
    return ["open", *arguments]


def run(arguments: Sequence[str]) -> int:
    """Run a command line, and return its exit status."""
    try:
        words = _with_command(list(arguments))
        status = typer.main.get_command(build_app()).main(words, "unweave", standalone_mode=False)
    except typer.TyperException as error:
        from unweave.core.plain import reworded

        command = f"unweave {words[0]}" if words[0] in COMMANDS else "unweave"
        message = " ".join(reworded(error.format_message()).split())
        return _refuse(f"{message if message.endswith(('.', '?')) else message + '.'} See `{command} --help`.")
    except AmbiguousInputError as error:
        flag = "--" + error.option.replace("_", "-")
        return _refuse(str(error) if flag in str(error) else f"{error} Settle it with {flag}.")
    except InputError as error:
        return _refuse(str(error))
    except MemoryError:
        return _refuse("There is not enough memory. Choose a larger --pixel or --channel-width, or a --region.")
    except OSError as error:
        if not is_full_disk(error):
            raise
        return _refuse(FULL_DISK)
    except KeyboardInterrupt:
        status = INTERRUPTED
    if status == INTERRUPTED:
        typer.echo("Interrupted.", err=True)
    return status if isinstance(status, int) else 0


def _refuse(message: str) -> int:
    with suppress(OSError):  # The log may lie on a full disk too.
        typer.echo(f"Error: {message}", err=True)
    return BAD_INPUT


def _terminated(number: int, _: object) -> NoReturn:
    sys.exit(128 + number)


def main() -> NoReturn:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # A console that lacks "σ" or "″" is no reason to fail.
            stream.reconfigure(errors="backslashreplace")
    signal.signal(signal.SIGTERM, _terminated)  # Scratch files and training processes are then cleared away.
    status = run(sys.argv[1:])
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:  # Python would try once more as it exits, and answer with a report and a status of its own.
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
            status = status or BAD_INPUT
    sys.exit(status)
