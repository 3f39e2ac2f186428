"""The colour bar under an image."""

from collections.abc import Sequence

import numpy as np
from PyQt6.QtCore import QLineF, QPointF, QRectF, QSize
from PyQt6.QtGui import QColor, QImage, QPainter, QPaintEvent
from PyQt6.QtWidgets import QSizePolicy, QWidget

from unweave.app.gui.views.images.overlays import CONTOUR_COLOUR
from unweave.app.gui.views.images.scaling import LEVELS, Scale, colours_at, stretch_curve, value_at
from unweave.app.gui.views.numbers import number, unit_text
from unweave.app.gui.views.theme import current_theme, theme_notifier

BAR = 8


class ColourBar(QWidget):
    """The colour map from end to end, labelled with round values where the stretch puts them."""

    def __init__(self) -> None:
        super().__init__()
        self._scale = Scale()
        self._limits: tuple[float, float] | None = None
        self._unit = ""
        self._marks: Sequence[float] = ()
        font = self.font()
        font.setPointSizeF(font.pointSizeF() * 0.9)
        self.setFont(font)
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        theme_notifier().changed.connect(self.update)

    def sizeHint(self) -> QSize:
        return QSize(100, BAR + 4 + self.fontMetrics().height())

    def set_range(self, scale: Scale, limits: tuple[float, float] | None, unit: str) -> None:
        self._scale, self._limits, self._unit = scale, limits, unit_text(unit)
        self.update()

    def set_marks(self, places: Sequence[float]) -> None:
        """Mark the contours' levels, at `places` from 0 to 1."""
        self._marks = places
        self.update()

    def ticks(self, count: int) -> list[tuple[float, str]]:
        """Up to `count` labels, each with its exact place from 0 to 1."""
        if self._limits is None:
            return []
        low, high = self._limits
        curve = stretch_curve(self._scale.stretch)
        values = value_at(np.linspace(0, 1, count), self._scale.stretch, low, high)
        ticks = {}
        for value, gap in zip(values, np.gradient(values), strict=True):
            if gap <= 0:
                continue
            step = 10 ** np.floor(np.log10(gap / 1.5))
            rounded = step * np.clip(np.rint(value / step), np.ceil(low / step - 1e-6), np.floor(high / step + 1e-6))
            digits = int(np.log10(max(abs(rounded) / step, 1)) + 1e-9) + 1
            level = round(float(np.clip((rounded - low) / (high - low), 0, 1)) * (LEVELS - 1))
            ticks[number(rounded, max(digits, 3))] = float(curve[level])
        return [(place, text) for text, place in ticks.items()]

    def paintEvent(self, event: QPaintEvent | None) -> None:
        if self._limits is None:
            return
        metrics, width = self.fontMetrics(), self.width()
        baseline = BAR + 3 + metrics.ascent()
        colours = colours_at(np.linspace(0, 1, 256), self._scale).tobytes()
        with QPainter(self) as painter:
            painter.setPen(QColor(current_theme().muted))
            room = metrics.horizontalAdvance(self._unit) + 8 if self._unit else 0
            if 0 < room < width * 0.45:
                width -= room
                painter.drawText(QPointF(width + 8, metrics.ascent() - 1), self._unit)
            painter.drawImage(QRectF(0, 0, width, BAR), QImage(colours, 256, 1, 1024, QImage.Format.Format_RGB32))
            for place in self._marks:
                painter.fillRect(QRectF(place * width - 1, 0, 2, BAR), QColor(CONTOUR_COLOUR))
            free = 0.0
            for place, text in self.ticks(max(3, width // 85)):
                x, length = place * (width - 1), metrics.horizontalAdvance(text)
                left = min(max(x - length / 2, 0), width - length)
                if left >= free:
                    painter.drawLine(QLineF(x, BAR, x, BAR + 2))
                    painter.drawText(QPointF(left, baseline), text)
                    free = left + length + 8
