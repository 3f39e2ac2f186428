"""A spectrum plot on which a band of channels is chosen."""

from typing import Any

import numpy as np
import pyqtgraph as pg
from PyQt6.QtCore import Qt, pyqtSignal
from PyQt6.QtGui import QColor

from unweave.app.gui.views.spectra.spectrum_plot import SpectrumPlot
from unweave.app.gui.views.theme import current_theme

# An edge of the band is caught within this many screen pixels.
GRIP = 6
# With more gaps than this, as between the filters of band images, none is shaded.
MOST_GAPS = 40


class _Box(pg.ViewBox):  # type: ignore[misc]
    """Hands the left button over, and pans with the others."""

    dragged = pyqtSignal(float, float, bool)
    dropped = pyqtSignal(bool)  # whether Shift is held
    clicked = pyqtSignal(float)

    def mouseDragEvent(self, event: Any, axis: int | None = None) -> None:
        event.accept()
        start, last, now = (self.mapSceneToView(point).x() for point in _points(event))
        if event.button() == Qt.MouseButton.LeftButton and axis is None:
            self.dragged.emit(start, now, event.isStart())
            if event.isFinish():
                self.dropped.emit(bool(event.modifiers() & Qt.KeyboardModifier.ShiftModifier))
        elif not event.isFinish():
            self.translateBy(x=last - now)
            self.sigRangeChangedManually.emit([True, False])

    def mouseClickEvent(self, event: Any) -> None:
        if event.button() == Qt.MouseButton.LeftButton and not event.double():
            event.accept()
            self.clicked.emit(self.mapSceneToView(event.scenePos()).x())


def _points(event: Any) -> tuple[Any, Any, Any]:
    return event.buttonDownScenePos(), event.lastScenePos(), event.scenePos()


class BandPlot(SpectrumPlot):
    """A click picks a channel. A drag makes a band, or moves the band or the edge that it starts on.

    ``mask_wanted`` follows a drag with Shift. Gaps between the channels are grey.
    """

    band_changed = pyqtSignal(int, int)
    mask_wanted = pyqtSignal()

    def __init__(self) -> None:
        self.band = (0, 0)
        self.shade = pg.LinearRegionItem(movable=False)
        self.gaps: list[Any] = []
        self._held = (0.0, 0.0, False, False)
        super().__init__(box=_Box(enableMenu=False))
        self.place(self.shade, -10).hide()
        self.box.dragged.connect(self._drag)
        self.box.dropped.connect(self._drop)
        self.box.clicked.connect(self._click)

    def set_band(self, first: int, last: int) -> None:
        self.band = (first, last)
        band = slice(first, last + 1)
        partial = 0 < len(self.axis.lo[band]) < len(self.axis)
        self.shade.setVisible(partial)
        if partial:
            self.shade.setRegion((self.to_plot(self.axis.lo[band].min()), self.to_plot(self.axis.hi[band].max())))

    def set_log(self, x: bool = False, y: bool = False) -> None:
        super().set_log(x, y)
        self.set_band(*self.band)
        for old in self.gaps:
            self.box.removeItem(old)
        order = np.argsort(self.axis.lo)
        lo, hi = self.axis.lo[order], self.axis.hi[order]
        after = np.flatnonzero(lo[1:] - hi[:-1] > 0.05 * (hi - lo)[1:])
        style = {"movable": False, "brush": QColor(128, 128, 128, 56), "pen": pg.mkPen(None)}
        self.gaps = [
            self.place(pg.LinearRegionItem(self.to_plot(np.array([hi[at], lo[at + 1]])).tolist(), **style), -11)
            for at in (after if len(after) <= MOST_GAPS else ())
        ]

    def restyle(self) -> None:
        super().restyle()
        colour = QColor(current_theme().accent)
        for edge in self.shade.lines:
            edge.setPen(pg.mkPen(colour))
        colour.setAlphaF(0.16)
        self.shade.setBrush(colour)

    def mouseDoubleClickEvent(self, event: Any) -> None:
        super().mouseDoubleClickEvent(event)
        self._choose(0, len(self.axis) - 1)

    def _click(self, x: float) -> None:
        channel = self.axis.nearest(self.from_plot(x))
        self._choose(channel, channel)

    def _drag(self, start: float, now: float, starting: bool) -> None:
        if starting:
            left, right = self.shade.getRegion()
            grip = GRIP * self.box.viewPixelSize()[0]
            if not self.shade.isVisible() or not left - grip <= start <= right + grip:
                self._held = (start, start, False, True)
            else:
                grip = min(grip, (right - left) / 3)
                self._held = (left, right, start < right - grip, start > left + grip)
        left, right, left_moves, right_moves = self._held
        shift = now - start
        if left_moves and right_moves:
            low, high = self.box.state["limits"]["xLimits"]
            shift = min(max(shift, low - left), high - right)
        ends = left + shift * left_moves, right + shift * right_moves
        self._choose(*self.axis.band(*map(self.from_plot, ends)))

    def _drop(self, shifted: bool) -> None:
        if shifted:
            self.mask_wanted.emit()

    def _choose(self, first: int, last: int) -> None:
        if (first, last) != self.band:
            self.set_band(first, last)
            self.band_changed.emit(first, last)
