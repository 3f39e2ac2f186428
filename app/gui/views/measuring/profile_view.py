"""A radial or azimuthal profile of the components' brightness, or of a parameter."""

from __future__ import annotations

import html
from typing import TYPE_CHECKING, Any

import numpy as np
import pyqtgraph as pg
from PyQt6.QtCore import pyqtSignal
from PyQt6.QtWidgets import QCheckBox, QPushButton, QSpinBox, QWidget

from unweave.app.gui.views.controls import LineLabel, chooser, column, row
from unweave.app.gui.views.plot import Plot
from unweave.core.data.typeset import symbol, title
from unweave.core.products.palette import component_colour

if TYPE_CHECKING:
    from astropy.table import Table

_PLACES = {"radius": "Radius", "angle": "Angle from the x axis", "position_angle": "Position angle, east of north"}


class ProfileView(QWidget):
    """``changed`` asks for another profile. ``points`` holds what is drawn: by component, x, y and y's error."""

    changed = pyqtSignal()

    def __init__(self) -> None:
        super().__init__()
        self.table: Table | None = None
        self.points: dict[int, Any] = {}
        self._items: list[Any] = []
        self.kind = chooser(["Radial", "Azimuthal"], "Profile", "in rings or in sectors of the selected region")
        self.bins, self.log = QSpinBox(), QCheckBox("Log")
        self.bins.setRange(1, 200)
        self.bins.setValue(10)
        self.bins.setSuffix(" bins")
        self.bins.setAccessibleName("Number of bins")
        self.quantity = chooser([], "Quantity", "what is drawn")
        self.save, self.status, self.plot = QPushButton("Save…"), LineLabel(role="muted"), Plot()
        self.save.setToolTip("Save the profile of every quantity, as ECSV, CSV or LaTeX")
        self.plot.setAccessibleName("Profile")
        self._legend = pg.LegendItem(offset=(-6, 2), verSpacing=-6)
        self._legend.setParentItem(self.plot.box)
        self.plot.restyle()
        tools = row(self.kind, self.bins, self.quantity, self.log, None, self.save)
        self.setLayout(column(tools, self.plot, self.status, grow=self.plot, margin=4))
        self.kind.currentIndexChanged.connect(self.changed)
        self.bins.valueChanged.connect(self.changed)
        self.quantity.activated.connect(self._draw)
        self.log.toggled.connect(self._draw)

    def set_profile(self, table: Table | None, status: str) -> None:
        self.table = table if table is not None and set(_PLACES) & set(table.colnames) else None
        if self.table is not None:
            labels = {one.name: one.meta["label"] for one in self.table.itercols() if "label" in one.meta}
            names = sorted(labels, key=lambda name: not name.endswith("brightness"))
            if names != [self.quantity.itemData(place) for place in range(self.quantity.count())]:
                chosen = self.quantity.currentData()
                self.quantity.clear()
                for name in names:
                    self.quantity.addItem(symbol(labels[name]), name)
                self.quantity.setCurrentIndex(max(self.quantity.findData(chosen), 0))
        self.status.setText(status)
        self.save.setEnabled(self.table is not None)
        self._draw()

    def _draw(self) -> None:
        plot, table, name, log = self.plot, self.table, self.quantity.currentData(), self.log.isChecked()
        for item in self._items:
            plot.box.removeItem(item)
        self._items, self.points = [], {}
        self._legend.clear()
        for axis in (plot.x_axis, plot.y_axis):
            axis.setVisible(table is not None)
        if table is None or name not in table.colnames:
            return
        place = next(one for one in _PLACES if one in table.colnames)
        x, y, error, owners = (np.asarray(table[one]) for one in (place, name, f"{name}_error", "component"))
        shown = np.isfinite(y) & ((y > 0) | (not log))
        low, middle, high = y - np.nan_to_num(error), y, y + np.nan_to_num(error)
        if log and shown.any():
            low, middle, high = np.log10(np.maximum([low, middle, high], y[shown].min() / 3))
        for index in np.unique(owners[shown]).tolist():
            own, colour = shown & (owners == index), component_colour(index)
            self.points[index] = np.array([x[own], y[own], error[own]])
            bars = pg.ErrorBarItem(
                x=x[own], y=middle[own], top=(high - middle)[own], bottom=(middle - low)[own], pen=colour
            )
            line = pg.PlotDataItem(
                x[own], middle[own], pen=colour, symbol="o", symbolSize=5, symbolPen=None, symbolBrush=colour
            )
            self._items += [plot.place(bars), plot.place(line)]
            self._legend.addItem(line, _coloured(str(table["name"][own][0]), colour))
        plot.x_axis.set_title(title(_PLACES[place], str(table[place].unit)))
        plot.y_axis.set_title(title(table[name].meta["label"], str(table[name].unit or "")))
        plot.y_axis.set_log(log)
        plot.box.setXRange(np.nanmin(table[f"{place}_lo"]), np.nanmax(table[f"{place}_hi"]), padding=0.01)
        if shown.any():
            plot.box.setYRange(float(low[shown].min()), float(high[shown].max()), padding=0.08)


def _coloured(name: str, colour: str) -> str:
    return f"<span style='color:{colour}'>{html.escape(name[:30])}</span>"
