"""Models in order of fit, each with a picture of its projection."""

from collections.abc import Iterable, Sequence

import numpy as np
from PyQt6.QtCore import QMimeData, QPointF, QSize, Qt, pyqtSignal
from PyQt6.QtGui import QColor, QIcon, QKeyEvent, QPainter, QPen, QPixmap, QPolygonF
from PyQt6.QtWidgets import QAbstractItemView, QListWidget, QListWidgetItem

from unweave.app.gui.models.ranking import Ranked, Target, own_ranges
from unweave.app.gui.views.controls import tip
from unweave.app.gui.views.mime import MODEL_MIME
from unweave.app.gui.views.theme import current_theme, theme_notifier
from unweave.core.data.cube import Cube
from unweave.core.models.text import family_text
from unweave.core.products.palette import component_colour

THUMBNAIL = QSize(64, 34)


def percent(angle: float) -> str:
    """An angle in radians as the relative misfit that it stands for."""
    return f"{100 * np.sin(min(angle, np.pi / 2)):.2g}%".replace("1e+02", "100")


class ModelList(QListWidget):
    """Rows can be dragged onto a component. ``entered_row`` carries the `Ranked` on which Enter was pressed."""

    entered_row = pyqtSignal(object)

    def __init__(self) -> None:
        super().__init__()
        self.rows: Sequence[Ranked] = ()
        self._target: Target | None = None
        self.setAccessibleName("Models, the best fit first")
        self.setIconSize(THUMBNAIL)
        self.setSpacing(1)
        self.setDragDropMode(QAbstractItemView.DragDropMode.DragOnly)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        theme_notifier().changed.connect(self._restyle)

    @property
    def current(self) -> Ranked | None:
        return self.rows[self.currentRow()] if self.currentRow() in range(len(self.rows)) else None

    def set_rows(
        self, rows: Sequence[Ranked], target: Target | None, cube: Cube | None, key: str | None = None
    ) -> None:
        """Show `rows` without a signal, with the candidate of that `key` selected."""
        self.blockSignals(True)
        self.clear()
        self.rows, self._target, axis = rows, target, None if cube is None else cube.spectral
        for index, row in enumerate(rows):
            item = QListWidgetItem(
                "\n".join(filter(None, (row.candidate.title, own_ranges(row.candidate, axis), _status(row))))
            )
            spec = row.candidate.ref.family
            item.setToolTip(tip(row.candidate.title + ("" if spec is None else f"\n{family_text(spec)}")))
            self.addItem(item)
            if row.candidate.key == key:
                self.setCurrentRow(index)
        self.blockSignals(False)
        self._restyle()

    def mimeTypes(self) -> list[str]:
        return [MODEL_MIME]

    def mimeData(self, items: Iterable[QListWidgetItem]) -> QMimeData:
        data = QMimeData()
        for item in items:
            data.setData(MODEL_MIME, self.rows[self.row(item)].candidate.ref.model_dump_json().encode())
        return data

    def keyPressEvent(self, event: QKeyEvent | None) -> None:
        if event is not None and event.key() in (Qt.Key.Key_Return, Qt.Key.Key_Enter) and self.current is not None:
            self.entered_row.emit(self.current)
        else:
            super().keyPressEvent(event)

    def _restyle(self) -> None:
        for index, row in enumerate(self.rows):
            if (item := self.item(index)) is not None and self._target is not None:
                item.setIcon(_thumbnail(self._target, row, self.devicePixelRatioF()))


def _status(row: Ranked) -> str:
    candidate = row.candidate
    if row.angle is not None:
        return f"misfit {percent(row.angle)}"
    if candidate.model is None and candidate.family is None:
        return "made for other channels"
    if candidate.entry is not None and not candidate.entry.cached:
        return "saved"
    return "used before" if own_ranges(candidate) else "built in"


def _thumbnail(target: Target, row: Ranked, ratio: float) -> QIcon:
    theme = current_theme()
    picture = QPixmap(THUMBNAIL * ratio)
    picture.setDevicePixelRatio(ratio)
    picture.fill(QColor(theme.base))
    low, high = min(target.spectrum.min(), 0), max(target.spectrum.max(), 0)
    across = np.linspace(1, THUMBNAIL.width() - 1, len(target.spectrum))
    with QPainter(picture) as painter:
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        for values, colour in ((target.spectrum, component_colour(target.index)), (row.fitted, theme.text)):
            if values is not None:
                up = (THUMBNAIL.height() - 4) * (1 - np.clip((values - low) / (high - low), -1, 2)) + 2
                painter.setPen(QPen(QColor(colour), 1))
                painter.drawPolyline(QPolygonF([QPointF(x, y) for x, y in zip(across, up, strict=True)]))
    made = QIcon(picture)
    made.addPixmap(picture, QIcon.Mode.Selected)
    return made
