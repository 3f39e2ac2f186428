"""Choosing where the point sources come from."""

from pathlib import Path

from PyQt6.QtCore import Qt, pyqtSignal
from PyQt6.QtWidgets import QComboBox

from unweave.app.gui.preferences import Preferences
from unweave.app.gui.views.controls import tip
from unweave.app.gui.widgets import ask_to_open, shortened

_RULES = {"auto": "Find them", "none": "None"}
_FILES = "Regions and catalogues (*.reg *.crtf *.fits *.fit *.csv *.ecsv *.tsv *.txt *.cat *.tbl *.vot *.xml)"
_TIP = (
    "Point sources are fitted with spectra of their own, apart from the components. The fit can find them, or take "
    "their places from a file. With none, their light stays in the maps."
)


class PointsChoice(QComboBox):
    """``chosen`` carries a value of ``Settings.points``."""

    chosen = pyqtSignal(str)

    def __init__(self, preferences: Preferences) -> None:
        super().__init__()
        self._preferences, self._points = preferences, ""
        self.setAccessibleName("Point sources")
        self.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
        self.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        self.activated.connect(self._activated)
        self.show_points("auto")

    def show_points(self, points: str) -> None:
        if points != self._points:
            self._points, listed = points, points not in _RULES
            self.clear()
            for value, text in (_RULES | ({points: shortened(Path(points).name, 30)} if listed else {})).items():
                self.addItem(text, value)
            self.addItem("From a file…")
            self.setToolTip(tip(points if listed else _TIP))
        self.setCurrentIndex(self.findData(points))

    def _activated(self, index: int) -> None:
        if (points := self.itemData(index)) is not None:
            self.chosen.emit(points)
            return
        self.show_points(self._points)
        ask_to_open(self, "Point sources", self._preferences.folder, _FILES, self._picked, several=False)

    def _picked(self, paths: list[Path]) -> None:
        self.chosen.emit(str(paths[0]))
