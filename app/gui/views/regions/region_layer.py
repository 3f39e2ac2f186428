"""Regions on a canvas: showing, drawing, selecting and editing them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pyqtgraph as pg
from PyQt6.QtCore import QObject, QPointF, QRectF, Qt, pyqtSignal
from PyQt6.QtGui import QColor, QPainter, QPen

from unweave.app.gui.views.images.canvas import Canvas
from unweave.app.gui.views.images.overlays import SHADE, draw_label
from unweave.app.gui.views.pacing import Stepper
from unweave.app.gui.views.regions import region_geometry as geometry
from unweave.app.gui.views.regions.region_text import from_text, to_text
from unweave.core.arrays import Bools, Floats
from unweave.core.errors import InputError

if TYPE_CHECKING:
    from unweave.core.data.region_frames import PixelGrid
    from unweave.core.data.regions import Area

INCLUDED, EXCLUDED = "#52f07a", "#ff7a70"
# In screen pixels: how near the mouse must come to a handle, and the size of a region made by a click.
GRIP, CLICK_SIZE = 7, 20
OFF_SKY = "A region cannot lie off the sky. Draw it on the image."


class RegionLayer(QObject):
    """``text`` always holds the regions as DS9 text. ``drawing`` names the kind that the next drag makes."""

    edited = pyqtSignal(str)
    replaced = pyqtSignal()
    selection_changed = pyqtSignal()
    drawing_changed = pyqtSignal()
    failed = pyqtSignal(str)

    def __init__(self, canvas: Canvas) -> None:
        super().__init__(canvas)
        self.shapes: list[Area] = []
        self.index: int | None = None
        self.text = self.drawing = ""
        self._canvas = canvas
        self._grid: PixelGrid | None = None
        self._stepper = Stepper(self)
        self._start: Floats = np.zeros(2)
        self._held: tuple[Area, geometry.Handle] | None = None
        self._dragged = False
        canvas.tool = self
        canvas.layers.append(self._paint)
        canvas.clicked.connect(self.deselect)

    @property
    def selected(self) -> Area | None:
        return None if self.index is None else self.shapes[self.index]

    def set_text(self, text: str, grid: PixelGrid, *, quiet: bool = False) -> None:
        """Replace the regions. The selection stays if as many come as were there, as when an edit is undone."""
        self._stepper.cancel()
        self.text, self._grid, self._held = text, grid, None
        self._stepper.start(from_text(text, grid), partial(self._replace, quiet))

    def add_text(self, text: str) -> None:
        if self._grid is not None:
            self._stepper.start(from_text(text, self._grid), self._extend)

    def selection(self) -> tuple[Bools | None, str]:
        """The selected region's pixels and name."""
        shape = self.selected
        if shape is None or self.index is None or not shape.term.has_area:
            return None, ""
        y, x = (np.arange(side, dtype=float) for side in self._canvas.shape)
        return shape.mask(x, y), shape.term.name or f"{geometry.kind_of(shape)} {self.index + 1}"

    def select(self, index: int | None) -> None:
        if index is not None or self.index is not None:
            self.index = index
            self._canvas.update()
            self.selection_changed.emit()

    def deselect(self) -> None:
        self.select(None)

    def select_next(self) -> None:
        if self.shapes:
            self.select(0 if self.index is None else (self.index + 1) % len(self.shapes))

    def draw(self, kind: str) -> None:
        """Let the next drag make a region of that kind; "" stops."""
        self.drawing = kind
        self._canvas.setFocus()
        self.drawing_changed.emit()

    def change(self, shape: Area) -> None:
        """Put `shape` in place of the selected one."""
        if self.index is not None:
            self.shapes[self.index] = shape
            self._commit(self.index)

    def nudge(self, right: int, up: int) -> None:
        if (shape := self.selected) is not None:
            if (moved := _on_image(partial(geometry.moved, shape, np.array([right, up], float)))) is None:
                self.failed.emit(OFF_SKY)
            else:
                self.change(moved)

    def delete(self) -> None:
        if self.index is not None:
            del self.shapes[self.index]
            self._held = None
            self._commit(None)

    def delete_all(self) -> None:
        self._stepper.cancel()
        self.shapes = []
        self._commit(None)

    def index_at(self, point: QPointF) -> int | None:
        """The smallest region that holds `point` or passes near it."""
        at, grip, found = _array(point), GRIP / self._canvas.magnification(), []
        for index, shape in enumerate(self.shapes):
            points = np.vstack([np.empty((0, 2)), *shape.outlines])
            points = points[np.isfinite(points).all(axis=1)]
            if len(points) and (at >= points.min(axis=0) - grip).all() and (at <= points.max(axis=0) + grip).all():
                near = np.hypot(*(points - at).T).min() < grip
                if near or shape.contains(at[np.newaxis])[0]:
                    found.append((np.ptp(points, axis=0).sum(), index))
        return min(found)[1] if found else None

    def press(self, point: QPointF) -> bool:
        if self._stepper.busy or self._grid is None:
            return False
        self._start, grip = _array(point), GRIP / self._canvas.magnification()
        self._dragged = bool(self.drawing)
        if self.drawing:
            reach = np.array([1, 0 if self.drawing in ("Circle", "Annulus") else 0.7]) * max(
                CLICK_SIZE * grip / GRIP, 1.2
            )
            if (new := _on_image(partial(geometry.new_region, self.drawing, self._start, reach, self._grid))) is None:
                self.failed.emit(OFF_SKY)
                return True
            self.shapes.append(new)
            self._held = (self.shapes[-1], ("new", self.drawing))
            self.select(len(self.shapes) - 1)
            return True
        distances = {handle: float(np.hypot(*(at - self._start))) for handle, at in self._handles().items()}
        if self.selected is not None and distances and min(distances.values()) < grip:
            self._held = (self.selected, min(distances, key=distances.__getitem__))
        elif (index := self.index_at(point)) is not None:
            self._held = (self.shapes[index], ("move", 0))
            self.select(index)
        return self._held is not None

    def drag(self, point: QPointF) -> None:
        if self._held is None or self.index is None or self._grid is None:
            return
        (shape, handle), step = self._held, _array(point) - self._start
        if self.selected is shape and np.hypot(*step) * self._canvas.magnification() < 3:
            return  # An unsteady click edits nothing.
        if handle[0] == "new":
            edit = partial(geometry.new_region, handle[1], self._start, step, self._grid)
        elif handle[0] == "move":
            edit = partial(geometry.moved, shape, step)
        else:
            edit = partial(geometry.pulled, shape, handle, _array(point))
        if (edited := _on_image(edit)) is not None:
            self.shapes[self.index], self._dragged = edited, True
            self.select(self.index)

    def release(self, point: QPointF) -> None:
        held, self._held = self._held, None
        if self.drawing:
            self.draw("")
        if held is not None and self._dragged:
            self._commit(self.index)

    def _commit(self, index: int | None) -> None:
        self.text = to_text(self.shapes)
        self.select(index)
        self._canvas.update()
        self.edited.emit(self.text)

    def _replace(self, quiet: bool, read: tuple[list[Area], str]) -> None:
        count, (self.shapes, problem) = len(self.shapes), read
        self.select(self.index if len(self.shapes) == count else None)
        self._canvas.update()
        self.replaced.emit()
        if problem and not quiet:
            self.failed.emit(problem)

    def _extend(self, read: tuple[list[Area], str]) -> None:
        shapes, problem = read
        if shapes:
            self.shapes += shapes
            self._commit(len(self.shapes) - 1 if len(shapes) == 1 else None)
        if problem or not shapes:
            self.failed.emit(problem or "That file holds no region. Choose a DS9, CIAO or CRTF region file.")

    def _handles(self) -> dict[geometry.Handle, Floats]:
        shape = self.selected
        return {} if shape is None else geometry.handles(shape, 18 / self._canvas.magnification())

    def _paint(self, painter: QPainter) -> None:
        transform = self._canvas.transform()
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        for shape in self.shapes:
            colour = EXCLUDED if shape.term.excluded else INCLUDED
            style = Qt.PenStyle.DashLine if shape.term.excluded else Qt.PenStyle.SolidLine
            pens = [QPen(SHADE, 3), QPen(QColor(colour), 1.6 if shape is self.selected else 1, style)]
            for points in shape.outlines:
                path = transform.map(pg.arrayToQPath(*points.T, connect="finite"))
                if len(points) == 1:
                    path.addEllipse(transform.map(QPointF(*points[0])), 3, 3)
                # The dark edge is slow to draw, too slow for a source list.
                for pen in pens[len(self.shapes) > 20 :]:
                    painter.strokePath(path, pen)
            if shape.term.name and shape.outlines and np.isfinite(shape.outlines[-1]).all():
                top = shape.outlines[-1][:, 1].max()
                place = transform.map(QPointF(shape.outlines[-1][:, 0].mean(), top)) - QPointF(0, 12)
                draw_label(painter, place, shape.term.name, colour)
        painter.setPen(SHADE)
        painter.setBrush(QColor("white"))
        for (action, _), at in self._handles().items():
            half = 2.5 if action == "edge" else 3.5
            box = QRectF(-half, -half, 2 * half, 2 * half).translated(transform.map(QPointF(*at)))
            (painter.drawEllipse if action in ("turn", "edge") else painter.drawRect)(box)


def _on_image(edit: Callable[[], Area]) -> Area | None:
    """The edited region, or None if the edit would take it off the sky or across the edge of a map of all of it."""
    try:
        area = edit()
    except InputError:
        return None
    return area if geometry.is_finite(area) else None


def _array(point: QPointF) -> Floats:
    return np.array([point.x(), point.y()])
