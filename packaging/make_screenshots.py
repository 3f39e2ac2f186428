"""Regenerate the pictures in docs/images by working through the tutorial in the real window.

Run it in the project's environment. It needs no display.
"""

import os
import re
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from PIL import Image
from PyQt6.QtCore import QEventLoop
from PyQt6.QtWidgets import QApplication

from unweave.app.gui.demo import when_settled
from unweave.app.gui.main_window import MainWindow
from unweave.app.gui.preferences import Preferences
from unweave.app.gui.startup import Housekeeping, load_workbench
from unweave.app.gui.views.theme import apply_theme
from unweave.core.models.library import parse_model
from unweave.core.products.figure import save_figure

DOCS = Path(__file__).resolve().parents[1] / "docs"


def tutorial(bench, folder):
    window, session = bench.window, bench.session

    def do(command=None):
        if command is not None:
            bench.commands[command].trigger()
        loop = QEventLoop()
        when_settled(bench, loop.quit)
        loop.exec()

    def picture(name, widget=window):
        do()
        path = folder / f"{name}.png"
        widget.grab().save(str(path))
        shrink(path)

    do("example")
    session.edit("", count=2, identify=(parse_model("powerlaw"),))
    do("separate")
    for index, name in enumerate(("Nebula", "Knots")):
        session.rename(index, name)
    apply_theme("dark")
    picture("window")
    apply_theme("light")

    regions = re.search(r"^```text msh.reg\n(.*?)^```", (DOCS / "tutorial.md").read_text("utf-8"), re.M | re.S)[1]
    do("tab_measure")
    page = bench.measure
    page.map.layer.add_text(regions)
    page.table.component.setCurrentIndex(1)
    page.table.band.setText("2:8keV")
    page.table.band.editingFinished.emit()
    picture("measure", page)
    save_figure(session.result, folder / "figure.png", layout="maps", regions=regions, dpi=125, overwrite=True)
    shrink(folder / "figure.png")


def shrink(path):
    with Image.open(path) as full:
        image = full.convert("RGB")
    image.save(path, optimize=True)
    print(f"{path}: {path.stat().st_size // 1000} kB")


def main():
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else DOCS / "images"
    folder.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory() as home:
        os.environ.update(UNWEAVE_HOME=home, QT_QPA_PLATFORM="offscreen")
        application, housekeeping, errors, built = QApplication([]), Housekeeping(), [], []
        apply_theme("light")
        window = MainWindow(Preferences(remember=False))
        window.jobs.failed.connect(errors.append)
        window.show()
        load_workbench(window, built.append)
        while not (built or errors):
            application.processEvents(QEventLoop.ProcessEventsFlag.WaitForMoreEvents)
        housekeeping.begin()
        try:
            if built:
                tutorial(built[0], folder)
        finally:
            window.may_close = lambda: True
            window.close()
            for error in errors:
                raise error


if __name__ == "__main__":
    main()
