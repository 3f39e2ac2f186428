"""A button that offers the models that suit the cube."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path

from PyQt6.QtCore import pyqtSignal
from PyQt6.QtGui import QAction
from PyQt6.QtWidgets import QMenu, QPushButton

from unweave.app.gui.session import Session
from unweave.app.gui.widgets import ask_for_folder, ask_to_open, button_text
from unweave.core.models.families.suitable import suits_stars
from unweave.core.models.library import offered_models
from unweave.core.models.reference import ModelRef
from unweave.core.models.text import parse_family, short_name

_TEMPLATES = "Choose the stellar templates"


class ModelButton(QPushButton):
    """``chosen`` carries a `ModelRef`, or the value of one of the `leading` entries."""

    chosen = pyqtSignal(object)
    manager_wanted = pyqtSignal()

    def __init__(self, session: Session, text: str, leading: Mapping[str, object]) -> None:
        super().__init__(text)
        self._session, self._leading = session, leading
        self.choices = QMenu(self)
        self.choices.aboutToShow.connect(self._fill)
        self.setMenu(self.choices)

    def _fill(self) -> None:
        cube = self._session.cube
        self.choices.clear()
        for entries in (self._leading.items(), offered_models(cube) if cube else ()):
            for title, value in entries:
                action = QAction(button_text(title), self.choices)
                action.triggered.connect(partial(self._choose, value))
                self.choices.addAction(action)
            self.choices.addSeparator()
        if cube and suits_stars(cube):
            self.choices.addAction("Stellar templates in a file…", self._ask_for_table)
            self.choices.addAction("Stellar templates in a folder…", self._ask_for_folder)
        self.choices.addAction("Other models and ranges…", self.manager_wanted.emit)

    def _ask_for_table(self) -> None:
        kinds = "Spectra (*.fits *.csv *.txt *.dat *.ecsv *.npz)"
        ask_to_open(self, _TEMPLATES, Path.cwd(), kinds, lambda paths: self._choose_stars(paths[0]), several=False)

    def _ask_for_folder(self) -> None:
        ask_for_folder(self, _TEMPLATES, Path.cwd(), self._choose_stars)

    def _choose_stars(self, path: Path) -> None:
        spec = parse_family("stars", options={"file": str(path)})
        self.chosen.emit(ModelRef(name=short_name(spec), family=spec))

    def _choose(self, value: object, _checked: bool = False) -> None:
        self.chosen.emit(value)
