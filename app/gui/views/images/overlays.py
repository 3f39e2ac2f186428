"""What is drawn over an image: contours, the sky grid, the compass and the scale bar."""

from typing import Any

import numpy as np
import pyqtgraph as pg
from PyQt6.QtCore import QLineF, QObject, QPointF, QRectF, Qt
from PyQt6.QtGui import QColor, QPainter, QPainterPath, QPen, QPixmap

from unweave.app.gui.views.images.canvas import Canvas
from unweave.app.gui.views.images.scaling import smoothed
from unweave.app.gui.views.images.sky import GridLine, Sky
from unweave.core.arrays import Floats

SHADE = QColor(0, 0, 0, 150)
CONTOUR_COLOUR = "#5fe3ff"
CONTOUR_SIDE = 200


def draw_label(painter: QPainter, centre: QPointF, text: str, colour: str = "white") -> None:
    """Plain text on a dark patch, legible over any image."""
    box = label_box(painter, centre, text)
    painter.setPen(Qt.PenStyle.NoPen)
    painter.setBrush(SHADE)
    painter.drawRoundedRect(box, 3, 3)
    painter.setBrush(Qt.BrushStyle.NoBrush)
    painter.setPen(QColor(colour))
    painter.drawText(box, Qt.AlignmentFlag.AlignCenter, text)


def label_box(painter: QPainter, centre: QPointF, text: str) -> QRectF:
    metrics = painter.fontMetrics()
    box = QRectF(0, 0, metrics.horizontalAdvance(text) + 6, metrics.height())
    box.moveCenter(centre)
    return box


def contour_lines(image: Floats, levels: Floats) -> Floats:
    """(points, 2): x and y of the contours, with NaN between lines.

    A large image is averaged in blocks first, and any is smoothed a little: contours of noise show nothing.
    """
    from contourpy import contour_generator

    block = -(-max(image.shape) // CONTOUR_SIDE)
    ny, nx = image.shape[0] // block, image.shape[1] // block
    if min(ny, nx) < 2:
        return np.empty((0, 2))
    coarse = image[: ny * block, : nx * block].reshape(ny, block, nx, block).mean(axis=(1, 3), dtype=float)
    generator = contour_generator(z=smoothed(coarse, 1.0), line_type="ChunkCombinedNan")
    pieces = [np.empty((0, 2))]
    for level in levels:
        points = generator.lines(float(level))[0][0]
        if points is not None:
            pieces += [np.asarray(points, float) * block + (block - 1) / 2, np.full((1, 2), np.nan)]
    return np.concatenate(pieces)


class Overlays(QObject):
    """Paints them on a canvas. The drawing is kept until the view changes, so a channel step does not pay for it."""

    def __init__(self, canvas: Canvas) -> None:
        super().__init__(canvas)
        self.sky: Sky | None = None
        self.grid, self.compass, self.scale_bar = False, True, True
        self.swapped = False
        self.contours: QPainterPath | None = None
        self._canvas = canvas
        self._drawn: tuple[object, ...] = ()
        self._pixmap = QPixmap()
        canvas.layers.append(self._paint)

    def set_wcs(self, wcs: Any) -> None:
        if self.sky is None or wcs is not self.sky.wcs:
            self.sky = Sky(wcs) if wcs is not None and wcs.has_celestial else None

    def position_text(self, x: int, y: int) -> str:
        return f"{'' if self.sky is None else self.sky.position(x, y, swapped=self.swapped)}   x {x}  y {y}".strip()

    def set_contours(self, points: Floats | None) -> None:
        empty = points is None or not len(points)
        self.contours = None if points is None or empty else pg.arrayToQPath(*points.T, connect="finite")
        self._canvas.update()

    def _paint(self, painter: QPainter) -> None:
        canvas = self._canvas
        if self.contours is not None:
            painter.setPen(QPen(QColor(CONTOUR_COLOUR), 0))
            painter.drawPath(canvas.transform().map(self.contours))
        if self.sky is None or not (self.grid or self.compass or self.scale_bar):
            return
        ratio = canvas.devicePixelRatioF()
        wanted = (self.sky, self.grid, self.compass, self.scale_bar, canvas.transform(), canvas.size(), ratio)
        if wanted != self._drawn:
            self._drawn, self._pixmap = wanted, QPixmap(canvas.size() * ratio)
            self._pixmap.setDevicePixelRatio(ratio)
            self._pixmap.fill(Qt.GlobalColor.transparent)
            with QPainter(self._pixmap) as own:
                self._paint_sky(own, self.sky)
        painter.drawPixmap(0, 0, self._pixmap)

    def _paint_sky(self, painter: QPainter, sky: Sky) -> None:
        canvas, font = self._canvas, self._canvas.font()
        font.setPointSizeF(font.pointSizeF() * 0.85)
        painter.setFont(font)
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        frame = canvas.visible_rect()
        centre = canvas.to_picture(frame.center())
        if self.grid:
            self._paint_grid(painter, sky, frame)
        if min(frame.width(), frame.height()) < 130:
            return
        if self.compass and frame.height() > 220 and (arrows := sky.compass(centre.x(), centre.y())):
            ways = [QPointF(float(x), -float(y)) for x, y in arrows]
            right, top = max(0, *(way.x() for way in ways)), min(0, *(way.y() for way in ways))
            origin = frame.topRight() + QPointF(-14 - 34 * right, 14 - 34 * top)
            _stroke(painter, [QLineF(origin, origin + way * 24) for way in ways])
            for way, name in zip(ways, "NE" if sky.equatorial else sky.names[::-1], strict=True):
                draw_label(painter, origin + way * 34, name)
        size = canvas.magnification()
        if self.scale_bar and (bar := sky.scale_bar(centre.x(), centre.y(), frame.width() / 4 / size)):
            end = frame.bottomRight() - QPointF(12, 28 if self.grid else 12)
            line = QLineF(end - QPointF(bar[0] * size, 0), end)
            _stroke(painter, [line])
            draw_label(painter, line.center() - QPointF(0, 12), bar[1])

    def _paint_grid(self, painter: QPainter, sky: Sky, frame: QRectF) -> None:
        transform = self._canvas.transform()
        area = transform.inverted()[0].mapRect(frame)
        lines = sky.grid(area.left(), area.right(), area.top(), area.bottom(), max(3, int(frame.width() // 80)))
        painter.setClipRect(frame)
        for pen in (QPen(QColor(0, 0, 0, 50), 2), QPen(QColor(255, 255, 255, 130), 1)):
            painter.setPen(pen)
            for line in lines:
                painter.drawPath(transform.map(pg.arrayToQPath(line.x, line.y, connect="finite")))
        taken: list[QRectF] = []
        for line in lines:
            box = self._label_place(painter, line, frame)
            if box is not None and not any(box.intersects(other) for other in taken):
                taken.append(box)
                draw_label(painter, box.center(), line.label)

    def _label_place(self, painter: QPainter, line: GridLine, frame: QRectF) -> QRectF | None:
        """On the line, as near as fits to the bottom edge if it runs upright, or else to the left edge."""
        transform, box = self._canvas.transform(), label_box(painter, QPointF(), line.label)
        x, y = line.x * transform.m11() + transform.dx(), line.y * transform.m22() + transform.dy()
        room = frame.adjusted(-box.left(), -box.top(), -box.right(), -box.bottom())
        inside = (x >= room.left()) & (x <= room.right()) & (y >= room.top()) & (y <= room.bottom())
        if not inside.any():
            return None
        x, y = x[inside], y[inside]
        best = y.argmax() if np.ptp(y) > np.ptp(x) else x.argmin()
        return box.translated(x[best], y[best])


def _stroke(painter: QPainter, lines: list[QLineF]) -> None:
    for pen in (QPen(SHADE, 3.5), QPen(QColor("white"), 1.5)):
        painter.setPen(pen)
        for line in lines:
            painter.drawLine(line)
