"""A slider for each coordinate of a model."""

import numpy as np
from PyQt6.QtCore import Qt, pyqtSignal
from PyQt6.QtWidgets import QSlider, QWidget

from unweave.app.gui.models.landscape_plot import coordinates_of
from unweave.app.gui.models.velocities import in_km_s
from unweave.app.gui.views.controls import LineLabel, column
from unweave.app.gui.views.names import parameter_label, reading_text
from unweave.app.gui.widgets import scrolled
from unweave.core.arrays import Floats
from unweave.core.data.spectral import SpectralAxis
from unweave.core.models.model import SpectrumModel

STEPS = 10_000


class Sliders(QWidget):
    """``moved`` carries the coordinates after the user has moved one."""

    moved = pyqtSignal(object)

    def __init__(self) -> None:
        super().__init__()
        self.point: Floats = np.empty(0)
        self._model: SpectrumModel | None = None
        self.labels: list[LineLabel] = []
        self.bars: list[QSlider] = []
        self._rows = column(None)
        self.setLayout(column(scrolled(self._rows)))
        self.set_model(None)

    def set_model(self, model: SpectrumModel | None, spectral: SpectralAxis | None = None) -> None:
        self._model, self._spectral = model, spectral
        while model is not None and len(self.bars) < model.dim:
            self._add_slider()
        for axis, pair in enumerate(zip(self.labels, self.bars, strict=True)):
            for widget in pair:
                widget.setVisible(model is not None and axis < model.dim)

    def set_point(self, point: Floats) -> None:
        """Move the sliders without a signal."""
        if (model := self._model) is None:
            return
        self.point, (lo, hi), readings = point, model.bounds, model.parameters_at(point)
        for axis, parameter in enumerate(coordinates_of(model)):
            bar = self.bars[axis]
            bar.blockSignals(True)
            bar.setValue(round(STEPS * (point[axis] - lo[axis]) / max(hi[axis] - lo[axis], 1e-300)))
            bar.blockSignals(False)
            bar.setAccessibleName(parameter_label(parameter.name))
            value, edge = (readings[axis].value, readings[axis].at_edge) if readings else (point[axis], False)
            (shown,) = in_km_s([parameter.changed(lo=float(value), hi=float(value), log=False)], self._spectral)
            self.labels[axis].setText(reading_text(shown.name, shown.lo, shown.unit) + " (edge)" * edge)

    def _add_slider(self) -> None:
        bar = QSlider(Qt.Orientation.Horizontal)
        bar.setRange(0, STEPS)
        bar.setSingleStep(STEPS // 1000)
        bar.setPageStep(STEPS // 50)
        bar.valueChanged.connect(self._slid)
        self.labels.append(LineLabel())
        self.bars.append(bar)
        for widget in (self.labels[-1], bar):
            self._rows.insertWidget(self._rows.count() - 1, widget)

    def _slid(self, value: int) -> None:
        if self._model is not None:
            axis, (lo, hi) = [bar is self.sender() for bar in self.bars].index(True), self._model.bounds
            point = self.point.copy()
            point[axis] = lo[axis] + (hi[axis] - lo[axis]) * value / STEPS
            self.moved.emit(point)
