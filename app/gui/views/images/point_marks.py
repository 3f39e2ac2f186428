"""Rings around the point sources on an image."""

import numpy as np
from PyQt6.QtCore import QObject, QPointF, Qt
from PyQt6.QtGui import QColor, QPainter, QPen

from unweave.app.gui.views.images.canvas import Canvas
from unweave.app.gui.views.images.overlays import SHADE, draw_label
from unweave.core.arrays import Floats

POINT_COLOUR = "#f0508c"


class PointMarks(QObject):
    """``places`` (k, 2) are x and y. The ``chosen`` one has a wider ring, and its number if it has company."""

    def __init__(self, canvas: Canvas) -> None:
        super().__init__(canvas)
        self.places: Floats = np.empty((0, 2))
        self.chosen: int | None = None
        self._canvas = canvas
        canvas.layers.append(self._paint)

    def set_places(self, places: Floats | None, chosen: int | None = None) -> None:
        self.places, self.chosen = np.empty((0, 2)) if places is None else places, chosen
        self._canvas.update()

    def radius(self) -> float:
        """On the screen."""
        return max(4.5, 1.5 * self._canvas.magnification())

    def at(self, x: int, y: int) -> int | None:
        """The nearest source whose ring holds a pixel."""
        distances = np.hypot(*(self.places - (x, y)).T)
        near = distances * self._canvas.magnification() <= self.radius() + 2
        return int(distances.argmin()) if near.any() else None

    def _paint(self, painter: QPainter) -> None:
        if not len(self.places):
            return
        transform, radius = self._canvas.transform(), self.radius()
        centres = [transform.map(QPointF(x, y)) for x, y in self.places.tolist()]
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        painter.setBrush(Qt.BrushStyle.NoBrush)
        for pen in (QPen(SHADE, 3), QPen(QColor(POINT_COLOUR), 1.5)):
            painter.setPen(pen)
            for index, centre in enumerate(centres):
                size = radius + 3 * (index == self.chosen and len(centres) > 1)
                painter.drawEllipse(centre, size, size)
        if self.chosen is not None and self.chosen < len(centres) > 1:
            draw_label(painter, centres[self.chosen] - QPointF(0, radius + 14), str(self.chosen))
