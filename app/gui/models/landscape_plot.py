"""The misfit over a model's coordinates, with the fast and the exact projection marked."""

import numpy as np
import pyqtgraph as pg
from PyQt6.QtCore import QRectF, Qt, pyqtSignal
from PyQt6.QtGui import QMouseEvent

from unweave.app.gui.models.velocities import in_km_s
from unweave.app.gui.views.names import parameter_label
from unweave.app.gui.views.numbers import with_unit
from unweave.app.gui.views.plot import Plot
from unweave.app.gui.views.theme import current_theme
from unweave.core.arrays import Floats
from unweave.core.data.spectral import SpectralAxis
from unweave.core.models.landscape import Landscape
from unweave.core.models.model import SpectrumModel
from unweave.core.models.parameter import Parameter


def coordinates_of(model: SpectrumModel) -> list[Parameter]:
    """What each coordinate stands for: a physical parameter, or only itself."""
    free = [parameter for parameter in model.info.parameters if parameter.free]
    return free or [Parameter(name=f"coordinate {axis + 1}", lo=-1, hi=1) for axis in range(model.dim)]


class LandscapePlot(Plot):
    """``moved`` carries the coordinates under the mouse while its button is down. ``spectral`` is the model's axis."""

    moved = pyqtSignal(object)

    def __init__(self) -> None:
        super().__init__()
        self.landscape: Landscape | None = None
        self._parameters: list[Parameter] = []
        self.spectral: SpectralAxis | None = None
        self._point: Floats = np.empty(0)
        self.image = self.place(pg.ImageItem(axisOrder="col-major"))
        self.image.setColorMap(pg.colormap.get("viridis"))
        self.curve = self.place(pg.PlotCurveItem(antialias=True), 1)
        self.marks = self.place(pg.ScatterPlotItem(), 2)
        self.setAccessibleName("Optimisation landscape")
        self.restyle()

    def set_landscape(self, model: SpectrumModel | None, landscape: Landscape | None) -> None:
        self.landscape = landscape
        self.image.clear()
        self.curve.clear()
        self.marks.clear()
        for axis in (self.x_axis, self.y_axis):
            axis.setVisible(landscape is not None)
        if model is None or landscape is None:
            return
        self._parameters = [coordinates_of(model)[axis] for axis in landscape.axes]
        spans = [self._shown(p, places) for p, places in zip(self._parameters, landscape.places, strict=True)]
        heights = _height(landscape.angles)
        for axis, parameter in zip((self.x_axis, self.y_axis), in_km_s(self._parameters, self.spectral), strict=False):
            axis.set_title(with_unit(parameter_label(parameter.name), parameter.unit))
            axis.set_log(parameter.log)
        if len(spans) == 1:
            self.curve.setData(spans[0], heights)
            self.y_axis.set_title("Misfit (%)")
            self.y_axis.set_log(True)
            ends = (min(heights.min(), _height(landscape.exact.angle)) - 0.1, heights.max() + 0.1)
        else:
            wide, high = (span[1] - span[0] for span in spans)
            self.image.setImage(-heights, levels=(-heights.max() - 1e-9, -heights.min()))
            self.image.setRect(
                QRectF(spans[0][0] - wide / 2, spans[1][0] - high / 2, *(np.multiply(heights.shape, (wide, high))))
            )
            ends = (spans[1][0], spans[1][-1])
        self.box.setRange(xRange=spans[0][[0, -1]], yRange=ends, padding=0.02)
        self.set_point(landscape.exact.coordinates, landscape.exact.angle)

    def set_point(self, point: Floats, angle: float) -> None:
        """Mark where the sliders stand."""
        self._point = point
        if (landscape := self.landscape) is None:
            return
        marks = [
            (p.coordinates, p.angle, s, size) for p, s, size in ((landscape.exact, "o", 13), (landscape.fast, "x", 11))
        ]
        spots = []
        for coordinates, misfit, symbol, size in (*marks, (point, angle, "s", 6)):
            place = [
                self._shown(p, coordinates[axis]) for p, axis in zip(self._parameters, landscape.axes, strict=True)
            ]
            spots.append({"pos": (*place, _height(misfit))[:2], "symbol": symbol, "size": size})
        self.marks.setData(spots, pen=pg.mkPen("#000000"), brush=pg.mkBrush("#ffffff"))

    def restyle(self) -> None:
        super().restyle()
        self.curve.setPen(pg.mkPen(current_theme().accent, width=1.5))

    def mousePressEvent(self, event: QMouseEvent) -> None:
        self.mouseMoveEvent(event)

    def mouseMoveEvent(self, event: QMouseEvent) -> None:
        if self.landscape is not None and event.buttons() & Qt.MouseButton.LeftButton:
            at = self.box.mapSceneToView(self.mapToScene(event.position().toPoint()))
            point, landscape = self._point.copy(), self.landscape
            for axis, parameter, places, shown in zip(
                landscape.axes, self._parameters, landscape.places, (at.x(), at.y()), strict=False
            ):
                values = self._shown(parameter, places)
                point[axis] = np.interp(shown, np.sort(values), places[np.argsort(values)])
            self.moved.emit(point)

    def _shown(self, parameter: Parameter, coordinate: Floats) -> Floats:
        """Where a coordinate lies on its axis. A radio line's velocity falls as its frequency rises."""
        shown, first = in_km_s((parameter, parameter.changed(hi=parameter.lo)), self.spectral)
        values = shown.value(coordinate if first.lo == shown.lo else -coordinate)
        return np.log10(values) if shown.log else values


def _height(angle: Floats | float) -> Floats:
    return np.asarray(np.log10(100 * np.sin(np.clip(angle, 1e-7, np.pi / 2))))
