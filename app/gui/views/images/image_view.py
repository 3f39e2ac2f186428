"""An image with its colour bar."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from PyQt6.QtCore import pyqtSignal
from PyQt6.QtWidgets import QWidget

from unweave.app.gui.views.controls import column, tip
from unweave.app.gui.views.images.canvas import Canvas
from unweave.app.gui.views.images.colour_bar import ColourBar
from unweave.app.gui.views.images.overlays import Overlays
from unweave.app.gui.views.images.point_marks import PointMarks
from unweave.app.gui.views.images.scaling import Levels, Scale, colour_table, find_limits, quantise, smoothed
from unweave.app.gui.views.numbers import after_number, number, unit_text
from unweave.core.arrays import Floats

if TYPE_CHECKING:
    from astropy.wcs import WCS


class ImageView(QWidget):
    """``image`` is what was given, and ``shown`` the same after smoothing. ``limits`` are the colour bar's ends."""

    cursor_moved = pyqtSignal(int, int)
    cursor_left = pyqtSignal()
    redrawn = pyqtSignal()

    def __init__(self, *, scale: Scale | None = None, from_zero: bool = False) -> None:
        super().__init__()
        self.scale = scale or Scale()
        self.image: Floats | None = None
        self.shown: Floats | None = None
        self.limits = (0.0, 1.0)
        self.unit = ""
        self._from_zero = from_zero
        self._levels: Levels | None = None
        self.canvas, self.colour_bar = Canvas(), ColourBar()
        self.overlays, self.points = Overlays(self.canvas), PointMarks(self.canvas)
        self.setLayout(column(self.canvas, self.colour_bar, grow=self.canvas))
        self.setFocusProxy(self.canvas)
        self.canvas.cursor_moved.connect(self.cursor_moved)
        self.canvas.cursor_left.connect(self.cursor_left)
        self.canvas.contrast_dragged.connect(self.set_contrast)

    def set_image(self, image: Floats | None, wcs: WCS | None = None, unit: str = "") -> None:
        """Show (ny, nx) values. Those that are not finite are masked."""
        if image is not None and image.dtype not in (np.float32, np.float64):
            image = image.astype(float)
        self.image, self.unit = image, unit
        self.colour_bar.setToolTip(tip(unit_text(unit)))
        self.overlays.set_wcs(wcs)
        self._redraw()

    def set_scale(self, scale: Scale) -> None:
        if scale != self.scale:
            self.scale = scale
            self._redraw()

    def set_contrast(self, bias: float = 0.5, contrast: float = 1.0) -> None:
        self.scale = replace(self.scale, bias=bias, contrast=contrast)
        self._recolour()

    def set_cursor(self, x: int, y: int) -> None:
        """Mark a pixel; one outside the image removes the mark."""
        self.canvas.set_marker((x, y) if self.holds(x, y) else None)

    def holds(self, x: int, y: int) -> bool:
        return self.image is not None and 0 <= y < self.image.shape[0] and 0 <= x < self.image.shape[1]

    def value_text(self, x: int, y: int, *, unit: bool = True) -> str:
        """The value of a pixel before smoothing."""
        if self.image is None or not self.holds(x, y):
            return ""
        value = float(self.image[y, x])
        return f"{number(value, 5)} {after_number(self.unit) if unit and np.isfinite(value) else ''}".strip()

    def position_text(self, x: int, y: int) -> str:
        return self.overlays.position_text(x, y)

    def _redraw(self) -> None:
        self.shown = self._levels = None
        if self.image is not None:
            self.shown = smoothed(self.image, self.scale.smoothing)
            self.limits = find_limits(self.shown, self.scale, from_zero=self._from_zero)
            self._levels = quantise(self.shown, *self.limits)
        self._recolour()
        self.redrawn.emit()

    def _recolour(self) -> None:
        pixels = None if self._levels is None else colour_table(self.scale).take(self._levels)
        self.canvas.set_pixels(pixels)
        self.colour_bar.set_range(self.scale, self.limits if pixels is not None and pixels.any() else None, self.unit)
