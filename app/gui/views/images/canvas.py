"""A picture that can be zoomed, panned and drawn over."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from PyQt6.QtCore import QEvent, QLineF, QPointF, QRectF, QSize, Qt, pyqtSignal
from PyQt6.QtGui import (
    QBrush,
    QColor,
    QEnterEvent,
    QFocusEvent,
    QImage,
    QKeyEvent,
    QMouseEvent,
    QPainter,
    QPaintEvent,
    QPen,
    QTransform,
    QWheelEvent,
)
from PyQt6.QtWidgets import QSizePolicy, QWidget

from unweave.app.gui.views.images.scaling import Pixels
from unweave.app.gui.views.theme import current_theme, theme_notifier

ARROWS = {Qt.Key.Key_Left: (-1, 0), Qt.Key.Key_Right: (1, 0), Qt.Key.Key_Up: (0, 1), Qt.Key.Key_Down: (0, -1)}


@dataclass(frozen=True)
class View:
    """``zoom`` is 1 when the picture just fits. (``dx``, ``dy``) is the offset from its centre, in its pixels."""

    zoom: float = 1.0
    dx: float = 0.0
    dy: float = 0.0


class Tool(Protocol):
    """Something that can take over the left button. Points are in the picture's pixels."""

    def press(self, point: QPointF) -> bool:
        """Return whether the drag that starts here is the tool's."""

    def drag(self, point: QPointF) -> None: ...

    def release(self, point: QPointF) -> None: ...


class Canvas(QWidget):
    """Shows pixel (0, 0) at the bottom left, with whole coordinates at the centres of pixels, as DS9 does.

    Each of ``layers`` paints over the picture, in the widget's coordinates. Masked pixels are hatched.
    """

    cursor_moved = pyqtSignal(int, int)
    cursor_left = pyqtSignal()
    view_changed = pyqtSignal(object)
    contrast_dragged = pyqtSignal(float, float)
    right_clicked = pyqtSignal(QPointF)
    clicked = pyqtSignal()

    def __init__(self) -> None:
        super().__init__()
        self.layers: list[Callable[[QPainter], None]] = []
        self.tool: Tool | None = None
        self.pixels: Pixels | None = None
        self.view = View()
        self.marker: tuple[int, int] | None = None
        self.placeholder = ""
        self.frozen = False
        self._image = QImage()
        self._holes = self._tabbed_to = False
        self._last_shape: tuple[int, int] | None = None
        self._pointed: tuple[int, int] | None = None
        self._drag = ""
        self._last = QPointF()
        self.setMouseTracking(True)
        self.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
        self.setContextMenuPolicy(Qt.ContextMenuPolicy.PreventContextMenu)
        self.setAttribute(Qt.WidgetAttribute.WA_OpaquePaintEvent)
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Expanding)
        self.setCursor(Qt.CursorShape.CrossCursor)
        self.setAccessibleName("Image")
        self.setMinimumSize(100, 100)
        theme_notifier().changed.connect(self.update)

    def sizeHint(self) -> QSize:
        return QSize(240, 200)

    @property
    def shape(self) -> tuple[int, int]:
        return self._image.height(), self._image.width()

    def set_pixels(self, pixels: Pixels | None) -> None:
        """Show (ny, nx) colours as 0xAARRGGBB, each opaque or 0. A picture of another size is fitted anew."""
        self.pixels = None if pixels is None else np.ascontiguousarray(pixels)
        self._image = QImage()
        if self.pixels is not None:
            ny, nx = self.pixels.shape
            self._holes = not self.pixels.all()
            form = QImage.Format.Format_ARGB32_Premultiplied if self._holes else QImage.Format.Format_RGB32
            self._image = QImage(self.pixels.tobytes(), nx, ny, 4 * nx, form).copy()
            if self._last_shape not in (None, self.shape):
                self.view, self.marker, self._pointed, self.frozen = View(), None, None, False
            self._last_shape = self.shape
        self.update()

    def set_view(self, view: View) -> None:
        self.view = view
        self.update()

    def set_marker(self, pixel: tuple[int, int] | None) -> None:
        """Mark the pixel that another view points at."""
        if pixel != self.marker:
            self.marker = pixel
            self.update()

    def fit(self) -> None:
        self._move(View())

    def magnification(self) -> float:
        """Screen pixels for each pixel of the picture."""
        ny, nx = self.shape
        return self.view.zoom * min(self.width() / max(nx, 1), self.height() / max(ny, 1))

    def transform(self) -> QTransform:
        """From the picture's pixels to the widget."""
        (ny, nx), size = self.shape, self.magnification()
        x, y = (nx - 1) / 2 + self.view.dx, (ny - 1) / 2 + self.view.dy
        return QTransform(size, 0, 0, -size, self.width() / 2 - size * x, self.height() / 2 + size * y)

    def to_picture(self, position: QPointF) -> QPointF:
        return self.transform().inverted()[0].map(position)

    def visible_rect(self) -> QRectF:
        """The part of the widget that the picture covers."""
        ny, nx = self.shape
        return self.transform().mapRect(QRectF(-0.5, -0.5, nx, ny)).intersected(QRectF(self.rect()))

    def zoom_by(self, factor: float, position: QPointF | None = None) -> None:
        """Zoom, keeping what lies under `position` in its place."""
        view = self.view
        zoom = min(max(view.zoom * factor, 0.5), max(max(self.shape) / 4, 2))
        offset = QPointF() if position is None else position - QRectF(self.rect()).center()
        shift = (1 - view.zoom / zoom) / self.magnification()
        self._move(View(zoom, view.dx + offset.x() * shift, view.dy - offset.y() * shift))

    def paintEvent(self, event: QPaintEvent | None) -> None:
        theme = current_theme()
        with QPainter(self) as painter:
            painter.fillRect(self.rect(), QColor(theme.base))
            if self.pixels is None:
                painter.setPen(QColor(theme.muted))
                painter.drawText(self.rect(), Qt.AlignmentFlag.AlignCenter | Qt.TextFlag.TextWordWrap, self.placeholder)
                return
            if self._holes:
                painter.fillRect(self.visible_rect(), QBrush(QColor(theme.border), Qt.BrushStyle.BDiagPattern))
            painter.setTransform(self.transform())
            painter.drawImage(QPointF(-0.5, -0.5), self._image)
            painter.resetTransform()
            for layer in (*self.layers, self._paint_marker):
                painter.save()
                layer(painter)
                painter.restore()
            if self._tabbed_to and self.hasFocus():
                painter.setPen(QPen(QColor(theme.accent), 3))
                painter.drawRect(self.rect())

    def mousePressEvent(self, event: QMouseEvent | None) -> None:
        if event is None or self.pixels is None or self._drag:
            return
        self._last = event.position()
        if event.button() == Qt.MouseButton.RightButton:
            self._drag = "right"
        elif event.button() == Qt.MouseButton.LeftButton and self.tool and self.tool.press(self.to_picture(self._last)):
            self._drag = "tool"
        else:
            self._drag = "left"

    def mouseMoveEvent(self, event: QMouseEvent | None) -> None:
        if event is None or self.pixels is None:
            return
        position = event.position()
        step = position - self._last
        if self._drag == "pan" or (self._drag == "left" and step.manhattanLength() > 3):
            self._drag = "pan"
            self._last, view, size = position, self.view, self.magnification()
            self._move(View(view.zoom, view.dx - step.x() / size, view.dy + step.y() / size))
        elif self._drag == "tool" and self.tool:
            self.tool.drag(self.to_picture(position))
        elif self._drag == "contrast" or (self._drag == "right" and step.manhattanLength() > 4):
            self._drag = "contrast"
            across, down = np.clip([position.x() / self.width(), position.y() / self.height()], 0, 1)
            self.contrast_dragged.emit(across, 10 ** (2 * down - 1))
        elif not self._drag and not self.frozen:
            point = self.to_picture(position)
            self._point(math.floor(point.x() + 0.5), math.floor(point.y() + 0.5))
            self.set_marker(None)

    def mouseReleaseEvent(self, event: QMouseEvent | None) -> None:
        drag, self._drag = self._drag, ""
        if event is not None and drag == "tool" and self.tool:
            self.tool.release(self.to_picture(event.position()))
        elif event is not None and drag == "right":
            self.right_clicked.emit(event.position())
        elif drag == "left":
            self.clicked.emit()

    def wheelEvent(self, event: QWheelEvent | None) -> None:
        if event is not None and self.pixels is not None:
            self.zoom_by(1.25 ** (event.angleDelta().y() / 120), event.position())

    def enterEvent(self, event: QEnterEvent | None) -> None:
        """Keys go to the image under the pointer, as in DS9, unless the user is typing somewhere."""
        window = self.window()  # A dialog that opens under the pointer is not active yet, but has its field.
        typing = None if window is None else window.focusWidget()
        if typing is None or not typing.testAttribute(Qt.WidgetAttribute.WA_InputMethodEnabled):
            self.setFocus(Qt.FocusReason.MouseFocusReason)

    def focusInEvent(self, event: QFocusEvent | None) -> None:
        tabs = (Qt.FocusReason.TabFocusReason, Qt.FocusReason.BacktabFocusReason)
        self._tabbed_to = event is not None and event.reason() in tabs
        super().focusInEvent(event)

    def leaveEvent(self, event: QEvent | None) -> None:
        if not self.frozen:
            self._point(-1, -1)
            self.set_marker(None)

    def keyPressEvent(self, event: QKeyEvent | None) -> None:
        if event is None or self.pixels is None or event.modifiers() & Qt.KeyboardModifier.ControlModifier:
            super().keyPressEvent(event)
        elif event.key() in ARROWS:
            (ny, nx), (right, up) = self.shape, ARROWS[Qt.Key(event.key())]
            stride = 10 if event.modifiers() & Qt.KeyboardModifier.ShiftModifier else 1
            x, y = self._pointed or (nx // 2, ny // 2)
            self._point(min(max(x + stride * right, 0), nx - 1), min(max(y + stride * up, 0), ny - 1))
            self.set_marker(self._pointed)
        elif event.key() in (Qt.Key.Key_PageUp, Qt.Key.Key_PageDown):
            anchor = None if self._pointed is None else self.transform().map(QPointF(*self._pointed))
            self.zoom_by(1.5 if event.key() == Qt.Key.Key_PageUp else 1 / 1.5, anchor)
        elif event.key() == Qt.Key.Key_Home:
            self.fit()
        else:
            super().keyPressEvent(event)

    def _point(self, x: int, y: int) -> None:
        ny, nx = self.shape
        pixel = (x, y) if 0 <= x < nx and 0 <= y < ny else None
        if pixel != self._pointed:
            self._pointed = pixel
            if pixel is None:
                self.cursor_left.emit()
            else:
                self.cursor_moved.emit(x, y)

    def _move(self, view: View) -> None:
        ny, nx = self.shape
        self.set_view(View(view.zoom, min(max(view.dx, -nx / 2), nx / 2), min(max(view.dy, -ny / 2), ny / 2)))
        self.view_changed.emit(self.view)

    def _paint_marker(self, painter: QPainter) -> None:
        if self.marker is None:
            return
        centre, gap = self.transform().map(QPointF(*self.marker)), max(3.0, self.magnification() / 2)
        arms = [QLineF(centre + QPointF(*way) * gap, centre + QPointF(*way) * (gap + 7)) for way in ARROWS.values()]
        for pen in (QPen(QColor(0, 0, 0, 170), 3), QPen(QColor("white"), 1)):
            painter.setPen(pen)
            for arm in arms:
                painter.drawLine(arm)
