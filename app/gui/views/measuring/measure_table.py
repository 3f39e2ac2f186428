"""The table of fluxes and parameters in regions."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from PyQt6.QtCore import QAbstractTableModel, QModelIndex, Qt, pyqtSignal
from PyQt6.QtWidgets import QAbstractItemView, QLineEdit, QPushButton, QTableView, QWidget

from unweave.app.gui.views.controls import LineLabel, chooser, column, label, row, tip

if TYPE_CHECKING:
    from unweave.core.products.measure_files import Printed

_ROOT = QModelIndex()


class _Cells(QAbstractTableModel):
    def __init__(self, parent: QWidget) -> None:
        super().__init__(parent)
        self.shown: Printed | None = None

    def rowCount(self, parent: QModelIndex = _ROOT) -> int:
        return 0 if self.shown is None else len(self.shown.cells)

    def columnCount(self, parent: QModelIndex = _ROOT) -> int:
        return 0 if self.shown is None else len(self.shown.titles)

    def data(self, index: QModelIndex, role: int = Qt.ItemDataRole.DisplayRole) -> Any:
        if self.shown is None:
            return None
        text = self.shown.cells[index.row()][index.column()]
        if role == Qt.ItemDataRole.ToolTipRole:
            return tip("\n".join(note for note in self.shown.footnotes if note[0] in text))
        if role == Qt.ItemDataRole.TextAlignmentRole and index.column() > self.shown.titles.index("Component"):
            return Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter
        return text if role == Qt.ItemDataRole.DisplayRole else None

    def headerData(self, section: int, orientation: Qt.Orientation, role: int = Qt.ItemDataRole.DisplayRole) -> Any:
        if self.shown is None or orientation != Qt.Orientation.Horizontal or role != Qt.ItemDataRole.DisplayRole:
            return None
        return f"{self.shown.titles[section]}\n{self.shown.units[section]}".strip()


class MeasureTable(QWidget):
    """``picked`` gives the row that was clicked. ``band`` is that of the physical fluxes."""

    picked = pyqtSignal(int)

    def __init__(self) -> None:
        super().__init__()
        self.cells, self.grid = _Cells(self), QTableView()
        self.grid.setModel(self.cells)
        self.grid.setAccessibleName("Fluxes and parameters in the regions")
        self.grid.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        self.grid.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
        self.grid.setHorizontalScrollMode(QAbstractItemView.ScrollMode.ScrollPerPixel)
        self.grid.setTabKeyNavigation(False)
        self.grid.setWordWrap(False)
        rows, columns = self.grid.verticalHeader(), self.grid.horizontalHeader()
        assert rows is not None and columns is not None
        rows.hide()
        rows.setDefaultSectionSize(self.fontMetrics().height() + 6)
        columns.setResizeContentsPrecision(30)
        columns.setHighlightSections(False)
        self.status, self.footnotes = LineLabel(role="muted"), LineLabel(role="muted")
        self.band, self.band_label = QLineEdit(), label("Flux band", wrap=False)
        self.band.setPlaceholderText("the data's")
        self.band.setAccessibleName("Band of the photon and energy fluxes")
        self.band.setToolTip("The band of the photon and energy fluxes, such as 2:10keV")
        self.band.setMaximumWidth(110)
        self.save = QPushButton("Save table…")
        self.save.setToolTip("As ECSV or CSV with every column in full, or as LaTeX")
        self.component = chooser([], "Rows", "the components that the table and the profile hold")
        self.component.setMaximumWidth(190)
        top = row(self.status, self.component, self.band_label, self.band, self.save, grow=self.status)
        self.setLayout(column(top, self.grid, self.footnotes, grow=self.grid, margin=4))
        self.grid.clicked.connect(lambda index: self.picked.emit(index.row()))

    @property
    def components(self) -> list[int] | None:
        """Those that are to have rows, or None for all."""
        return [self.component.currentIndex() - 1] if self.component.currentIndex() > 0 else None

    def set_names(self, names: list[str]) -> None:
        """The chosen component stays, if one of that name is still there."""
        chosen = self.component.currentText()
        self.component.clear()
        self.component.addItems(["All components", *(f"Only {name}" for name in names)])
        self.component.setCurrentIndex(max(self.component.findText(chosen), 0))
        self.component.setVisible(len(names) > 1)

    def set_table(self, shown: Printed | None, status: str) -> None:
        """A table of the same shape as the last keeps the scroll, the selection and the columns' widths."""
        cells, old = self.cells, self.cells.shown
        if old is not None and shown is not None and (old.titles, len(old.cells)) == (shown.titles, len(shown.cells)):
            cells.shown = shown
            cells.dataChanged.emit(cells.index(0, 0), cells.index(len(old.cells) - 1, len(old.titles) - 1))
            cells.headerDataChanged.emit(Qt.Orientation.Horizontal, 0, len(old.titles) - 1)
        else:
            cells.beginResetModel()
            cells.shown = shown
            cells.endResetModel()
            self.grid.resizeColumnsToContents()
        for place, texts in enumerate(zip(*shown.cells, strict=True) if shown else ()):
            wanted = min(self.fontMetrics().horizontalAdvance(max(texts, key=len)) + 20, 280)
            self.grid.setColumnWidth(place, max(self.grid.columnWidth(place), wanted))
        self.status.setText(status)
        self.status.setWhatsThis(" ".join(shown.notes) if shown else "")
        self.footnotes.setText("  ".join(shown.footnotes) if shown else "")
        self.save.setEnabled(shown is not None)

    def point_to(self, place: int | None) -> None:
        """Select a row, and bring it into sight."""
        if place is None:
            self.grid.clearSelection()
        else:
            self.grid.selectRow(place)
            self.grid.scrollTo(self.cells.index(place, 0))
