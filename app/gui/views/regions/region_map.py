"""A result's maps, with regions to draw and to drag."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING

from PyQt6.QtCore import QEvent, Qt
from PyQt6.QtGui import QKeyEvent
from PyQt6.QtWidgets import QComboBox, QWidget

from unweave.app.gui.views.controls import LineLabel, ToolButton, chooser, column, is_escape, row
from unweave.app.gui.views.images.canvas import ARROWS
from unweave.app.gui.views.images.image_view import ImageView
from unweave.app.gui.views.images.scaling import Scale
from unweave.app.gui.views.regions.region_layer import RegionLayer
from unweave.app.gui.views.regions.region_menu import RegionButton
from unweave.core.arrays import Floats

if TYPE_CHECKING:
    from astropy.wcs import WCS


class RegionMap(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self._maps: Floats | None = None
        self._wcs: WCS | None = None
        self._unit, self._factor = "", 1.0
        self.view = ImageView(scale=Scale(stretch="Asinh", limits="99.9%"), from_zero=True)
        self.layer, self.readout = RegionLayer(self.view.canvas), LineLabel(role="muted")
        self.shown, self.button = (
            chooser([], "Map", "the one that is shown under the regions"),
            RegionButton(self.layer),
        )
        self.shown.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        self.shown.setMinimumContentsLength(14)
        self.button.setToolTip("Draw, load and save the regions to measure")
        for action in self.button.intents.values():  # Those prepare the cube, on its own page.
            action.setVisible(False)
        fit = ToolButton("", "Show the whole image (Home)", symbol="fit")
        self.setLayout(
            column(row(self.shown, None, self.button, fit), self.view, self.readout, grow=self.view, margin=4)
        )
        self.setFocusProxy(self.view)
        self.shown.activated.connect(self._draw)
        self.layer.drawing_changed.connect(self._read_out)
        self.view.cursor_moved.connect(self._read_out)
        self.view.cursor_left.connect(self._read_out)
        fit.clicked.connect(self.view.canvas.fit)

    def set_maps(
        self, maps: Floats | None, names: Sequence[str] = (), wcs: WCS | None = None, unit: str = "", factor: float = 1
    ) -> None:
        """The maps times `factor` are in the `unit`."""
        self._maps, self._wcs, self._unit, self._factor = maps, wcs, unit, factor
        chosen = self.shown.currentIndex()
        self.shown.clear()
        self.shown.addItems(["All components", *names])
        self.shown.setCurrentIndex(chosen if 0 <= chosen <= len(names) else 0)
        self._draw()

    def event(self, event: QEvent | None) -> bool:
        """While Esc has a region to drop, it must not reach the window, where it cancels work."""
        if (
            event is not None
            and is_escape(event, QEvent.Type.ShortcutOverride)
            and (self.layer.drawing or self.layer.selected)
        ):
            event.accept()
            return True
        return super().event(event)

    def keyPressEvent(self, event: QKeyEvent | None) -> None:
        if event is None:
            return
        key, layer = Qt.Key, self.layer
        keys: dict[int, Callable[[], object]] = {key.Key_N: layer.select_next}
        keys |= dict.fromkeys((key.Key_Delete, key.Key_Backspace), layer.delete)
        keys |= dict.fromkeys((key.Key_Return, key.Key_Enter), self._place_region)
        keys[key.Key_Escape] = partial(layer.draw, "") if layer.drawing else layer.deselect
        if event.modifiers() & Qt.KeyboardModifier.ControlModifier:
            keys = {arrow: partial(layer.nudge, *way) for arrow, way in ARROWS.items()}
        keys.get(event.key(), event.ignore)()

    def _place_region(self) -> None:
        if self.layer.drawing:
            middle = self.view.canvas.to_picture(self.view.canvas.visible_rect().center())
            self.layer.press(middle)
            self.layer.release(middle)

    def _draw(self) -> None:
        maps, place = self._maps, self.shown.currentIndex()
        image = None if maps is None else self._factor * (maps[place - 1] if place else maps.sum(axis=0))
        self.view.set_image(image, self._wcs, self._unit)
        self._read_out()

    def _read_out(self, x: int = -1, y: int = -1) -> None:
        if self.layer.drawing:
            self.readout.setText(f"Drag outwards from the centre of the {self.layer.drawing.lower()}. Esc cancels.")
        elif self.view.holds(x, y):
            self.readout.setText(f"{self.view.value_text(x, y)}   {self.view.position_text(x, y)}")
        else:
            self.readout.setText("The map is denoised. The numbers are of the unbiased one.")
