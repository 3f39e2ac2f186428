"""The components' maps in one colour image."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from PyQt6.QtCore import Qt
from PyQt6.QtGui import QColor, QIcon, QPixmap, QShowEvent
from PyQt6.QtWidgets import QListWidget, QListWidgetItem, QWidget

from unweave.app.gui.views.controls import LineLabel, ToolButton, column, row, tip
from unweave.app.gui.views.images.canvas import Canvas
from unweave.app.gui.views.images.display_bar import DisplayBar
from unweave.app.gui.views.images.overlays import Overlays
from unweave.app.gui.views.images.point_marks import PointMarks
from unweave.app.gui.views.images.scaling import Pixels, Scale, find_limits, pack, quantise, smoothed, stretch_curve
from unweave.app.gui.views.pacing import Stepper, Steps
from unweave.core.arrays import Floats
from unweave.core.products.palette import component_colour

if TYPE_CHECKING:
    from astropy.wcs import WCS

OWN_COLOURS, PRIMARIES = "Own colours", "Red, green, blue"
HINT = "Each map is scaled by itself: colours show where a component is, not how bright it is beside another."


def compose(maps: Floats, colours: Sequence[str | None], scale: Scale) -> Steps[Pixels]:
    """Blend the maps that have a colour, each from zero to its own upper limit.

    Each takes away a share of the darkness that is left, so that overlaps lighten without burning out.
    """
    dark, seen = np.ones((*maps.shape[1:], 3), np.float32), np.isfinite(maps).any(axis=0)
    curve = np.clip((stretch_curve(scale.stretch) - scale.bias) * scale.contrast + 0.5, 0, 1)
    table = np.append(curve, 0).astype(np.float32)
    for image, colour in zip(maps, colours, strict=True):
        if colour is not None:
            image = smoothed(image, scale.smoothing)
            low, high = find_limits(image, scale)
            if high > 0:
                rgb = np.frombuffer(bytes.fromhex(colour[1:]), np.uint8).astype(np.float32)
                dark *= 1 - table.take(quantise(image, max(low, 0), high))[..., np.newaxis] * (rgb / rgb.max())
            if image.size > 2**16:
                yield None
    return np.where(seen, pack(np.rint(255 * (1 - dark))), np.uint32(0))


class CompositeView(QWidget):
    """The ticked components, in their own colours, or the first three of them in red, green and blue."""

    def __init__(self) -> None:
        super().__init__()
        self._maps: Floats | None = None
        self._contrast = Scale()
        self._stale = False
        self._stepper = Stepper(self)
        self.canvas, self.readout, self.components = Canvas(), LineLabel(role="muted"), QListWidget()
        self.canvas.placeholder = "The components appear here together, once there are maps."
        self.overlays, self.points = Overlays(self.canvas), PointMarks(self.canvas)
        self.display = DisplayBar((OWN_COLOURS, PRIMARIES), fixed_limits=False)
        self.display.stretch.setCurrentText("Asinh")
        self.display.inverted.hide()
        self.grid = ToolButton("Grid", "Sky grid", checkable=True)
        fit = ToolButton("", "Show the whole image (Home)", symbol="fit")
        self.components.setFixedWidth(190)
        self.components.setAccessibleName("Components in the composite")
        self.components.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        body = row(self.canvas, self.components, grow=self.canvas)
        self.setLayout(column(row(self.display, self.grid, fit, None), body, self.readout, margin=4))
        self.display.changed.connect(self._redraw)
        self.display.contrast_reset.connect(self._set_contrast)
        self.components.itemChanged.connect(self._redraw)
        self.canvas.contrast_dragged.connect(self._set_contrast)
        self.canvas.cursor_moved.connect(self._read_out)
        self.canvas.cursor_left.connect(self._read_out)
        self.grid.toggled.connect(self._show_grid)
        fit.clicked.connect(self.canvas.fit)

    def set_maps(self, maps: Floats | None, names: Sequence[str] = (), wcs: WCS | None = None) -> None:
        self._maps, count = maps, 0 if maps is None else len(maps)
        self.overlays.set_wcs(wcs)
        self.grid.setEnabled(self.overlays.sky is not None)
        self.components.blockSignals(True)
        if count != self.components.count():
            self.components.clear()
            for _ in range(count):
                QListWidgetItem(self.components).setCheckState(Qt.CheckState.Checked)
        for index, item in enumerate(self._items()):
            item.setText(names[index] if index < len(names) else f"Component {index}")
            item.setToolTip(tip(item.text()))
        self.components.blockSignals(False)
        self._redraw()
        self._read_out()

    def colours(self) -> list[str | None]:
        """Each component's colour in the image; None if it is left out."""
        primaries, own = iter(("#ff0000", "#00ff00", "#0000ff")), self.display.colour_map.currentText() == OWN_COLOURS
        ticked = [item.checkState() == Qt.CheckState.Checked for item in self._items()]
        return [(component_colour(i) if own else next(primaries, None)) if on else None for i, on in enumerate(ticked)]

    def showEvent(self, event: QShowEvent | None) -> None:
        if self._stale:
            self._redraw()

    def _items(self) -> list[QListWidgetItem]:
        return [item for index in range(self.components.count()) if (item := self.components.item(index)) is not None]

    def _redraw(self) -> None:
        self._stale = not self.isVisible()
        if self._maps is None or self._stale:
            self._stepper.cancel()
            self.canvas.set_pixels(None)
            return
        colours = self.colours()
        self.components.blockSignals(True)
        for item, colour in zip(self._items(), colours, strict=True):
            swatch = QPixmap(12, 12)
            swatch.fill(QColor(colour or "transparent"))
            item.setIcon(QIcon(swatch))
        self.components.blockSignals(False)
        self._stepper.start(compose(self._maps, colours, self.display.scale(self._contrast)), self.canvas.set_pixels)

    def _set_contrast(self, bias: float = 0.5, contrast: float = 1.0) -> None:
        self._contrast = Scale(bias=bias, contrast=contrast)
        self._redraw()

    def _show_grid(self, shown: bool) -> None:
        self.overlays.grid = shown
        self.canvas.update()

    def _read_out(self, x: int = -1, y: int = -1) -> None:
        self.readout.setText("" if self._maps is None else HINT if x < 0 else self.overlays.position_text(x, y))
