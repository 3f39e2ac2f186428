"""How responsive the whole window is. It draws on the display if there is one, and otherwise off screen."""

import os
import subprocess
import sys
import time
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from unittest.mock import patch

import numpy as np
from astropy.io import fits
from PyQt6.QtCore import QEventLoop, Qt, QTimer
from PyQt6.QtWidgets import QApplication

from unweave.app.gui.main_window import MainWindow
from unweave.app.gui.preferences import Preferences
from unweave.app.gui.startup import Housekeeping, load_workbench
from unweave.app.gui.views.theme import apply_theme

# The real command, which leaves as soon as its window has been painted.
FIRST_PAINT = """
import os, sys
from PyQt6.QtCore import QTimer
from unweave.app.gui.welcome import Welcome
Welcome.paintEvent = lambda *_: QTimer.singleShot(0, lambda: os._exit(0))
from unweave.app.cli.main import main
sys.argv = ["unweave"]
main()
"""


def report(name, value, unit, target=None):
    """`value` may be a pair: on the clock, and in the processor time of the window's thread, which load spares."""
    value, *busy = np.atleast_1d(value)
    verdict = "" if target is None else f"(target {target:g} {unit}: {'met' if value <= target else 'MISSED'})"
    print(f"{name:48}{value:8.3g} {unit:3}{verdict}", *(f"[{each:.3g} {unit} of CPU]" for each in busy), flush=True)


def clocks():
    return np.array([time.perf_counter(), time.thread_time()])


def timed(action):
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def spin(done, action=lambda: None, every=2):
    """Do `action` and run the event loop until `done`. Returns the loop's longest stall, in milliseconds."""
    loop, timer, ticks = QEventLoop(), QTimer(), [clocks()]

    def tick():
        ticks.append(clocks())
        if done():
            loop.quit()

    timer.setTimerType(Qt.TimerType.PreciseTimer)
    timer.timeout.connect(tick)
    timer.start(every)
    action()
    loop.exec()
    return 1e3 * np.diff(ticks, axis=0).max(axis=0)


def rest(seconds):
    end = time.perf_counter() + seconds
    return spin(lambda: time.perf_counter() > end)


def write_large_cube(path):
    rng = np.random.default_rng(0)
    channels = np.arange(300)
    spectra = np.array([np.exp(-channels / 200), *(np.exp(-(((channels - c) / 8) ** 2)) for c in (90, 200))], "f4")
    data = np.tensordot(spectra.T, 20 * rng.random((3, 512, 512), "f4") ** 30, 1)
    data += rng.standard_normal(data.shape, "f4")
    axes = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -1e-4, "CDELT2": 1e-4, "CRVAL1": 80.0}
    axes |= {"CTYPE3": "WAVE", "CUNIT3": "nm", "CRVAL3": 500.0, "CDELT3": 0.5, "CRPIX3": 1.0}
    fits.writeto(path, data, fits.Header(axes))


def longest_stall(bench, action):
    """Over the work that `action` starts, and the drawing of its outcome."""
    return np.maximum(spin(lambda: bench.jobs.idle, action), rest(0.5))


def slowest_cancel(bench, action, delays):
    """From Cancel until the worker's thread has ended, in seconds."""
    waits = []
    for delay in delays:
        action()
        rest(delay)
        if bench.commands["cancel"].isEnabled():
            waits.append(timed(lambda: spin(lambda: bench.jobs.idle, bench.commands["cancel"].trigger)))
        spin(lambda: bench.jobs.idle)
    return max(waits)


def report_drawing_cost(bench, name, repeats):
    """How much longer a run takes with live drawing: than in the window without it, and than with no window."""
    from unweave.app.gui import live
    from unweave.core.separation.solver import finish, resolve_models, solve

    session, times, frames = bench.session, [], set()
    session.frame_changed.connect(lambda: frames.add(session.frame and (session.frame.run, session.frame.iteration)))

    def in_window():
        seconds = timed(lambda: spin(lambda: session.live is None, bench.commands["separate"].trigger, every=10))
        bench.saver.mark_saved()
        rest(0.3)
        return seconds

    def bare():
        recipe = session.result.recipe
        finish(solve(session.cube, recipe, resolve_models(recipe, session.cube, session.models)))

    for _ in range(repeats):
        with patch.object(live, "SECONDS_PER_MAP", 1e9):
            undrawn = in_window()
        times.append((in_window(), undrawn, timed(bare)))
    drawn, undrawn, alone = np.array(times).T
    report(f"Live drawing slows {name} by", 100 * (median(drawn / undrawn) - 1), "%", 20)
    fitted = [(session.plan.run, one.iteration) for one in session.snapshots[session.plan.run] if one.cost is not None]
    if fitted:
        report(f"  drawn, of the fit's {len(fitted)} iterations", len(frames.intersection(fitted)), "")
    report("  from the click to the result", median(drawn), "s")
    report("  the solver alone, with no window", median(alone), "s")


def drawn_in(action):
    """Milliseconds for `action` and the painting that follows it: the median of 60."""

    times = []
    for step in range(60):
        start = clocks()
        action(step)
        for _ in range(3):
            QApplication.processEvents()
        times.append(clocks() - start)
        rest(0.02)
    return 1e3 * np.median(times, axis=0)


def example_figures(bench):
    from unweave.core.models.library import parse_model

    separate = bench.commands["separate"].trigger
    report("Longest stall: loading the example", longest_stall(bench, bench.commands["example"].trigger), "ms", 100)
    bench.session.edit("", count=2, identify=(parse_model("powerlaw"),))
    report("Cancel: training", slowest_cancel(bench, separate, (0.2, 0.6, 1.2)), "s", 0.3)
    report("Longest stall: training, then separating", longest_stall(bench, separate), "ms", 100)
    report_drawing_cost(bench, "the example's run", 5)


def large_figures(bench, path):
    separate, viewer = bench.commands["separate"].trigger, bench.cube.viewer

    def load():
        bench.opener.open_paths([path])

    report("Cancel: loading 512 × 512 × 300", slowest_cancel(bench, load, (0.02, 0.1, 0.2)), "s", 0.3)
    report("Longest stall: loading 512 × 512 × 300", longest_stall(bench, load), "ms", 100)
    bench.session.edit("", count=3)
    report("Cancel: separating it", slowest_cancel(bench, separate, (0.1, 0.4, 0.8, 1.3, 2.0, 3.0)), "s", 0.3)
    report("Longest stall: separating it", longest_stall(bench, separate), "ms", 100)
    report_drawing_cost(bench, "its run", 1)
    bench.workspace.show_page("cube")
    rest(0.5)
    report("Channel step", drawn_in(viewer.set_channel), "ms", 16)
    hover = viewer.view.canvas.cursor_moved.emit
    report("Hover spectrum, with the fit", drawn_in(lambda step: hover(7 * step, 5 * step)), "ms", 16)


def main():
    if sys.platform == "linux" and not (os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")):
        os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
    with TemporaryDirectory() as folder:
        os.environ["UNWEAVE_HOME"] = folder
        starts = [timed(lambda: subprocess.run([sys.executable, "-c", FIRST_PAINT], check=True)) for _ in range(5)]
        report("The window appears", median(starts), "s", 1.5)
        write_large_cube(large := Path(folder) / "large.fits")
        application, housekeeping, built = QApplication([]), Housekeeping(), []
        apply_theme("light")
        window = MainWindow(Preferences(remember=False))
        window.jobs.failed.connect(lambda error: sys.excepthook(type(error), error, error.__traceback__))
        window.show()
        rest(0.2)
        report("Longest stall: starting", spin(lambda: built, lambda: load_workbench(window, built.append)), "ms")
        housekeeping.begin()
        example_figures(built[0])
        large_figures(built[0], large)
        built[0].saver.mark_saved()
        window.close()
        print(f"Drawn on Qt's {application.platformName()} platform.")


if __name__ == "__main__":
    main()
