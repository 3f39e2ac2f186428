"""Filling in a window that is already on screen, and keeping it responsive from then on."""

import gc
import sys
from collections.abc import Callable, Iterator
from importlib import import_module
from typing import TYPE_CHECKING

from PyQt6.QtCore import QObject, QTimer

from unweave.app.gui.jobs import Job
from unweave.app.gui.main_window import MainWindow

if TYPE_CHECKING:
    from unweave.app.gui.workbench import Workbench


def _warm_up(job: Job) -> None:
    """Import the application, and fill the caches whose first use is slow. None of it makes a Qt object.

    Nothing else imports meanwhile: two threads that import one package at once can each see the other's half.
    """
    from unweave.app.gui import views
    from unweave.app.gui.views.images.scaling import Scale, colour_table

    views.preload()
    job.checkpoint()
    from unweave.core.products.demo import demo_recipe
    from unweave.core.products.session import Plan

    job.checkpoint()
    import_module("unweave.app.gui.workbench")
    Plan(source=demo_recipe().source)
    colour_table(Scale())


def load_workbench(window: MainWindow, then: Callable[["Workbench"], object]) -> None:
    """Import the rest of the application in a thread, build it a piece at a time, and hand it to `then`."""

    def steps() -> Iterator[None]:
        from unweave.app.gui.workbench import Workbench

        workbench = Workbench(window)
        yield from workbench.build()
        then(workbench)
        window.commands.catch_up()

    def step() -> None:
        if next(remaining, timer) is timer:
            timer.stop()

    remaining, timer = steps(), QTimer(window)
    timer.timeout.connect(step)
    window.closing.connect(timer.stop)
    window.jobs.start("Starting", _warm_up, done=lambda _: timer.start(0))


class Housekeeping(QObject):
    """Interpreter settings for a process that is one window.

    Python collects garbage in whichever thread happens to allocate, and a widget destroyed in a worker crashes
    Qt; so it is collected here, on a timer. The window's thread also gets the interpreter back from a busy worker
    sooner than usual, since drawing gives it up many times a frame.
    """

    def __init__(self) -> None:
        super().__init__()
        self._ticks = 0
        self._interval = sys.getswitchinterval()
        self._timer = QTimer(self)
        self._timer.timeout.connect(self._collect)
        gc.disable()
        sys.setswitchinterval(0.001)

    def begin(self) -> None:
        """Start collecting. What start-up made is here to stay, and need not be looked at again."""
        gc.freeze()
        self._timer.start(500)

    def end(self) -> None:
        self._timer.stop()
        sys.setswitchinterval(self._interval)
        gc.unfreeze()
        gc.enable()

    def _collect(self) -> None:
        self._ticks += 1
        gc.collect(2 if self._ticks % 60 == 0 else 1)
