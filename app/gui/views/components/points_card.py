"""The point sources in the gallery: their list, and the spectrum of one."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from PyQt6.QtCore import QAbstractTableModel, QModelIndex, Qt, pyqtSignal
from PyQt6.QtWidgets import QFrame, QHeaderView, QSizePolicy, QTableView, QWidget

from unweave.app.gui.views.controls import LineLabel, column, label
from unweave.app.gui.views.images.point_marks import POINT_COLOUR
from unweave.app.gui.views.images.sky import Sky
from unweave.app.gui.views.numbers import unit_text
from unweave.app.gui.views.spectra.spectrum_plot import Area, Curve, SpectrumPlot
from unweave.core.arrays import Floats
from unweave.core.products.text import plus_minus

if TYPE_CHECKING:
    from astropy.wcs import WCS

_ROOT = QModelIndex()


@dataclass(frozen=True, eq=False)
class Points:
    """``places`` (k, 2) are x and y. Until a run ends, nothing else is known.

    ``fluxes`` (k, 2) are values and errors in ``flux_unit``, and ``spectra`` and ``errors`` (k, channels) are in
    ``spectrum_unit``.
    """

    places: Floats
    fluxes: Floats | None = None
    flux_unit: str = ""
    spectra: Floats | None = None
    errors: Floats | None = None
    spectrum_unit: str = ""

    def same_as(self, other: Points) -> bool:
        """Whether both are nothing but the same places."""
        return self.fluxes is None and other.fluxes is None and np.array_equal(self.places, other.places)


class _Rows(QAbstractTableModel):
    """Only the rows in sight are put into words."""

    points = Points(np.empty((0, 2)))

    def rowCount(self, parent: QModelIndex = _ROOT) -> int:
        return len(self.points.places)

    def columnCount(self, parent: QModelIndex = _ROOT) -> int:
        return 2

    def headerData(self, section: int, orientation: Qt.Orientation, role: int = 0) -> str | None:
        if role != Qt.ItemDataRole.DisplayRole:
            return None
        unit = unit_text(self.points.flux_unit)
        titles = ("x, y", f"Flux ({unit})" if unit else "Flux")
        return titles[section] if orientation == Qt.Orientation.Horizontal else str(section)

    def data(self, index: QModelIndex, role: int = 0) -> object:
        if role == Qt.ItemDataRole.TextAlignmentRole:
            return Qt.AlignmentFlag.AlignCenter
        if role != Qt.ItemDataRole.DisplayRole:
            return None
        if index.column() == 0:
            return "{:.1f}, {:.1f}".format(*self.points.places[index.row()])
        return "…" if self.points.fluxes is None else plus_minus(*self.points.fluxes[index.row()])


class PointsCard(QFrame):
    """Sources are numbered from 0, as the rows of the result's table are."""

    chosen = pyqtSignal(int)

    def __init__(self, parent: QWidget) -> None:
        super().__init__(parent)
        self.setProperty("card", True)
        self._rows = _Rows(self)
        self._sky: Sky | None = None
        self.title, self.table, self.plot = LineLabel(role="heading"), QTableView(), SpectrumPlot()
        self.place = label(role="muted", shrinks=True)
        self.place.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.place.setAlignment(Qt.AlignmentFlag.AlignTop)
        self._later = label("Their fluxes and spectra come with the result.", "muted", shrinks=True)
        self._later.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.table.setModel(self._rows)
        self.table.setAccessibleName("Point sources")
        self.table.setToolTip("Choose a source here, or click its ring on a map. Its light is not in the maps.")
        self.table.setSelectionBehavior(QTableView.SelectionBehavior.SelectRows)
        self.table.setSelectionMode(QTableView.SelectionMode.SingleSelection)
        self.table.setFrameShape(QFrame.Shape.NoFrame)
        self.table.setShowGrid(False)
        self.table.setWordWrap(False)
        self.table.setTabKeyNavigation(False)
        across, down, selection = (
            self.table.horizontalHeader(),
            self.table.verticalHeader(),
            self.table.selectionModel(),
        )
        assert across is not None and down is not None and selection is not None
        across.resizeSection(0, self.fontMetrics().horizontalAdvance("000.0, 000.0") + 10)
        across.setStretchLastSection(True)
        across.setTextElideMode(Qt.TextElideMode.ElideRight)
        down.setDefaultSectionSize(self.fontMetrics().height() + 6)
        for header in (across, down):
            header.setHighlightSections(False)
            header.setSectionResizeMode(QHeaderView.ResizeMode.Fixed)
        self.plot.setAccessibleName("Spectrum of the point source")
        for widget, least in ((self.table, 44), (self.plot, 100)):
            widget.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
            widget.setMinimumHeight(least)
        self.setLayout(layout := column(self.title, self.table, self.plot, self._later, self.place, margin=7))
        layout.setStretchFactor(self.table, 2)
        layout.setStretchFactor(self.plot, 1)
        layout.setStretchFactor(self._later, 1)
        selection.currentRowChanged.connect(self._show)

    @property
    def current(self) -> int:
        return max(self.table.currentIndex().row(), 0)

    def set_points(self, points: Points, wcs: WCS | None) -> None:
        """The chosen row stays, if there is still one of its number."""
        count, current = len(points.places), self.current
        self._sky = Sky(wcs) if wcs is not None and wcs.has_celestial else None
        self._rows.beginResetModel()
        self._rows.points = points
        self._rows.endResetModel()
        # A short list leaves its room to the spectrum.
        self.table.setMaximumHeight((count + 1) * self.table.rowHeight(0) + 8)
        self.title.setText(f"{count:,} point source{'s' * (count != 1)}")
        self.plot.setVisible(points.spectra is not None)
        self._later.setVisible(points.spectra is None)
        self.choose(current if current < count else 0)

    def choose(self, index: int) -> None:
        """Emits ``chosen``."""
        self.table.setCurrentIndex(self._rows.index(index, 0))

    def _show(self) -> None:
        points, index = self._rows.points, self.current
        position = "" if self._sky is None else self._sky.position(*points.places[index])
        self.place.setText(position.replace("  ", "\n"))
        if points.spectra is not None and points.errors is not None:
            self.plot.set_value_label("", points.spectrum_unit)
            spectrum, error = points.spectra[index], points.errors[index]
            band = Area(spectrum - error, spectrum + error, POINT_COLOUR, framed=False)
            self.plot.set_curves([Curve(spectrum, POINT_COLOUR, steps=True)], [band])
        self.chosen.emit(index)
