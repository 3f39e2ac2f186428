"""`unweave demo`."""

import os
from itertools import count
from pathlib import Path
from typing import Annotated

import typer

from unweave.app.cli import display, window
from unweave.app.cli.options import Overwrite
from unweave.app.cli.remedies import AllNotes
from unweave.core.atomic import check_writable
from unweave.core.errors import InputError


def demo(
    screenshot: Annotated[
        Path | None, typer.Option(metavar="PNG", help="Finish, save a picture of the window, and exit.")
    ] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="RESULT", help="Save the result in this FITS file.")
    ] = None,
    overwrite: Overwrite = False,
    all_notes: AllNotes = False,
) -> None:
    """Separate the example, a Chandra observation of MSH 15-52.

    With no display the same job runs without a window, and leaves its result and a figure in this folder.
    """
    if screenshot and screenshot.suffix.lower() != ".png":
        raise InputError(f"The screenshot's name, {screenshot.name}, must end in .png.")
    if screenshot and output and screenshot.resolve() == output.resolve():
        raise InputError("The screenshot and the result need different names.")
    for path in (screenshot, output):
        if path is not None:
            check_writable(path, overwrite=overwrite)
    if screenshot is None and not display.is_watched():
        _without_window(output, overwrite, all_notes)
        return
    if not display.has_display():
        os.environ["QT_QPA_PLATFORM"] = "offscreen"
    window.launch(demo=True, screenshot=screenshot, output=output)


def _without_window(output: Path | None, overwrite: bool, all_notes: bool) -> None:
    from unweave.app.cli import running, terminal
    from unweave.core.io.load import load_source
    from unweave.core.products.demo import demo_recipe
    from unweave.core.products.result_file import save_result

    picture = None
    if output is None:
        output = _unused_name()
        picture = output.with_suffix(".png")
        check_writable(output, overwrite=False)
    terminal.say("There is no display, so the example is separated without a window.")
    recipe = demo_recipe()
    assert recipe.source is not None
    with terminal.progress_bar() as bar:
        cube = load_source(recipe.source, bar.step("Reading"))
        result = running.run_recipe(cube, recipe.changed(source=cube.source), {}, bar)
    running.keep(save_result, result, output, overwrite=overwrite)
    running.conclude(result, output.absolute(), quiet=False, all_notes=all_notes)
    if picture is not None:
        from unweave.core.products.figure import save_figure

        save_figure(result, picture)
        terminal.say(f"A picture of it is in {picture.absolute()}")


def _unused_name() -> Path:
    names = (Path("unweave-demo.fits" if number == 1 else f"unweave-demo-{number}.fits") for number in count(1))
    return next(path for path in names if not path.exists() and not path.with_suffix(".png").exists())
