"""The window driving itself: the demonstration, and screenshots."""

from collections.abc import Callable
from pathlib import Path

from PyQt6.QtCore import QTimer

from unweave.app.gui.workbench import Workbench
from unweave.core.atomic import replacing
from unweave.core.errors import InputError
from unweave.core.products.demo import demo_recipe

_POLL_MILLISECONDS = 100
_QUIET_POLLS = 4


def run_demo(workbench: Workbench, output: Path | None) -> None:
    session, recipe = workbench.session, demo_recipe()
    overwrite = output is not None and output.exists()  # The command has allowed it. A later file is another's.

    def finished() -> None:
        session.run_ended.disconnect(finished)
        workbench.saver.mark_saved()
        if session.run is not None and output is not None:
            workbench.exporter.save_result(output, overwrite=overwrite)

    def loaded() -> None:
        session.edit(
            "settings", count=len(recipe.components), settings=recipe.settings, identify=recipe.identify, vary="auto"
        )
        workbench.runner.start(recipe.changed(source=session.plan.source))
        session.run_ended.connect(finished)

    assert recipe.source is not None
    workbench.opener.load(recipe.source, loaded)


def when_settled(workbench: Workbench, then: Callable[[], object]) -> None:
    """Call `then` once no job has run for long enough that everything has been drawn."""
    timer, quiet = QTimer(workbench), 0

    def poll() -> None:
        nonlocal quiet
        quiet = quiet + 1 if workbench.jobs.idle else 0
        if quiet == _QUIET_POLLS:
            timer.stop()
            then()

    timer.timeout.connect(poll)
    timer.start(_POLL_MILLISECONDS)


def take_screenshot(workbench: Workbench, path: Path) -> None:
    """Save a picture of the window once its work is done, and close it."""
    window, overwrite = workbench.window, path.exists()

    def grab() -> None:
        workbench.components.gallery.flush()
        try:
            with replacing(path, overwrite=overwrite) as scratch:
                if not window.grab().save(str(scratch), "PNG"):
                    raise InputError(f"{path} could not be written. Choose another name or folder.")
        except InputError as error:
            window.jobs.report(error)
        else:
            workbench.saver.mark_saved()
            window.close()

    def tidy() -> None:
        window.banner.hide()
        when_settled(workbench, grab)

    when_settled(workbench, tidy)
