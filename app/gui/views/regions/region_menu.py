"""The button and menu for regions."""

from dataclasses import replace
from functools import partial
from pathlib import Path

from PyQt6.QtCore import pyqtSignal
from PyQt6.QtWidgets import QFileDialog, QInputDialog

from unweave.app.gui.views.controls import ToolButton, add_action
from unweave.app.gui.views.regions.region_geometry import KINDS
from unweave.app.gui.views.regions.region_layer import RegionLayer
from unweave.app.gui.views.regions.region_text import to_text
from unweave.core.atomic import replacing
from unweave.core.data.region_shapes import written
from unweave.core.errors import InputError

INTENTS = {
    "crop": ("Crop the cube to it", "Separate only what lies inside the selected region"),
    "exclude": ("Exclude it from the cube", "Mask the selected region, such as a point source"),
    "background": ("Use it as the background", "Measure the background's spectrum in the selected region"),
}


class RegionButton(ToolButton):
    intended = pyqtSignal(str, str)
    failed = pyqtSignal(str)

    def __init__(self, layer: RegionLayer) -> None:
        super().__init__(
            "Regions", "Draw, load and save regions; crop, exclude or measure the background", symbol="region"
        )
        self._layer = layer
        self.entries = menu = self.add_menu()
        for kind in KINDS:
            add_action(menu, f"Draw {'an' if kind[0] in 'AE' else 'a'} {kind.lower()}", partial(self._draw, kind))
        menu.addSeparator()
        self.intents = {
            name: add_action(menu, text, partial(self._intend, name), tip) for name, (text, tip) in INTENTS.items()
        }
        menu.addSeparator()
        self._on_one = [add_action(menu, "Name it…", self._ask_name), add_action(menu, "Delete it\tDel", layer.delete)]
        self._on_all = [
            add_action(menu, "Select the next\tN", layer.select_next),
            add_action(menu, "Delete all", layer.delete_all),
        ]
        menu.addSeparator()
        add_action(menu, "Load…", self._ask_load, "Add the regions of a DS9, CIAO, FITS or CRTF region file")
        self._on_all.append(add_action(menu, "Save…", self._ask_save, "Write all the regions as a DS9 file"))
        menu.aboutToShow.connect(self._enable)

    def load(self, path: Path) -> None:
        from unweave.core.io.region_file import region_text

        try:
            self._layer.add_text(region_text(path))
        except InputError as error:
            self.failed.emit(str(error))

    def save(self, path: Path) -> None:
        try:
            with replacing(path, overwrite=True) as scratch:
                scratch.write_text(to_text(self._layer.shapes), encoding="utf-8")
        except InputError as error:
            self.failed.emit(str(error))

    def rename(self, name: str) -> None:
        if (shape := self._layer.selected) is None:
            return
        if set(name) & set("{};\n\r"):
            self.failed.emit("A region file cannot hold a name with braces or a semicolon. Leave those out.")
            return
        others = tuple(pair for pair in shape.term.properties if pair[0] != "text")
        properties = (*others, ("text", f"{{{name}}}")) if name else others
        self._layer.change(replace(shape, term=replace(shape.term, properties=properties)))

    def _enable(self) -> None:
        shape = self._layer.selected
        for action in self.intents.values():
            action.setEnabled(shape is not None and shape.term.has_area)
        for action in self._on_one:
            action.setEnabled(shape is not None)
        for action in self._on_all:
            action.setEnabled(bool(self._layer.shapes))

    def _draw(self, kind: str, _checked: bool = False) -> None:
        self._layer.draw(kind)

    def _intend(self, name: str, _checked: bool = False) -> None:
        if (shape := self._layer.selected) is not None:
            self.intended.emit(name, written([replace(shape.term, excluded=name == "exclude")]))

    def _ask_name(self) -> None:
        if (shape := self._layer.selected) is not None:
            name, accepted = QInputDialog.getText(self, "Name the region", "Name", text=shape.term.name)
            if accepted:
                self.rename(name.strip())

    def _ask_load(self) -> None:
        path, _ = QFileDialog.getOpenFileName(
            self, "Load regions", "", "Regions (*.reg *.crtf *.fits *.fits.gz);;All files (*)"
        )
        if path:
            self.load(Path(path))

    def _ask_save(self) -> None:
        path, _ = QFileDialog.getSaveFileName(self, "Save regions", "regions.reg", "DS9 regions (*.reg)")
        if path:
            self.save(Path(path))
