"""The eigenvalues of a cube against those of its noise."""

import numpy as np
import pyqtgraph as pg
from PyQt6.QtCore import Qt

from unweave.app.gui.views.plot import PickPlot
from unweave.app.gui.views.plot_items import Legend
from unweave.app.gui.views.theme import current_theme
from unweave.core.arrays import Floats


class ScreePlot(PickPlot):
    """The suggested components are filled dots; the dashed line marks the number chosen."""

    def __init__(self) -> None:
        super().__init__()
        self._values: Floats = np.empty(0)
        self._floor: Floats = np.empty(0)
        self._suggested = 0
        self.dots, self.floor = self.place(pg.ScatterPlotItem(size=7), 5), self.place(pg.PlotCurveItem())
        self._legend = Legend(self.box, self.tick_font)
        self.x_axis.set_title("Number of components")
        self.y_axis.set_title("Eigenvalue")
        self.y_axis.set_log(True)
        self.setAccessibleName("Scree plot")
        self.setToolTip("Each dot above the noise floor is a component that the data can show. Click to choose.")
        self.restyle()

    def set_scree(self, eigenvalues: Floats | None, floor: float | Floats = 0.0, suggested: int = 0) -> None:
        """`eigenvalues` fall from the largest. `floor` is one value, or one for each."""
        values = np.empty(0) if eigenvalues is None else np.asarray(eigenvalues, float)
        count = max(12, 2 * suggested)
        floors = np.broadcast_to(floor, values.shape) if len(values) else values
        self._values, self._floor = (np.log10(np.where(v > 0, v, np.nan))[:count] for v in (values, floors))
        self._suggested = suggested
        self._draw()

    def restyle(self) -> None:
        super().restyle()
        self._draw()

    def _draw(self) -> None:
        theme, good = current_theme(), np.isfinite(self._values)
        self.choices = np.arange(1, len(self._values) + 1)
        signal = self.choices[good] <= self._suggested
        self.dots.setData(
            self.choices[good],
            self._values[good],
            pen=[pg.mkPen(theme.accent if each else theme.muted) for each in signal],
            brush=[pg.mkBrush(theme.accent if each else theme.base) for each in signal],
        )
        across = np.column_stack([self.choices - 0.5, self.choices + 0.5]).ravel()
        pen = pg.mkPen(theme.warning, width=self.devicePixelRatioF(), style=Qt.PenStyle.SolidLine)
        self.floor.setData(across, self._floor.repeat(2), pen=pen, connect="finite")
        entries = [(f"{self._suggested} suggested", theme.accent, True), ("Noise floor", theme.warning, False)]
        self._legend.set_entries(entries if good.any() else [])
        seen = np.concatenate([self._values, self._floor])
        seen = seen[np.isfinite(seen)] if good.any() else np.array([0.0, 2.0])
        span = (max(seen.min(), seen.max() - 12) - 0.1, seen.max() + 0.1)
        self.box.setRange(xRange=(0.5, max(len(self.choices), 2) + 0.5), yRange=span, padding=0.04)
