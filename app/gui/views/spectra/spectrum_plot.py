"""Spectra against a spectral axis."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pyqtgraph as pg
from PyQt6.QtCore import Qt, pyqtSignal
from PyQt6.QtGui import QKeyEvent, QMouseEvent

from unweave.app.gui.views.numbers import common_exponent, with_unit
from unweave.app.gui.views.plot import Plot
from unweave.app.gui.views.plot_items import Bars, Legend, Line
from unweave.app.gui.views.spectra.shown_axis import ShownAxis
from unweave.app.gui.views.theme import current_theme
from unweave.core.arrays import Floats

if TYPE_CHECKING:
    from unweave.core.data.spectral import SpectralAxis

# A logarithmic axis shows at most this many powers of ten: models fall for ever beyond an edge or a line.
DECADES = 5


@dataclass(frozen=True, eq=False)
class Curve:
    """A value for each channel; NaN leaves a gap. Without a colour it takes the theme's."""

    values: Floats
    colour: str | None = None
    label: str = ""
    width: float = 1.5
    steps: bool = False
    dashed: bool = False


@dataclass(frozen=True, eq=False)
class Area:
    """Fills each channel from `low` to `high`. With `framed` off, the plot's range need not hold it."""

    low: Floats
    high: Floats
    colour: str | None = None
    label: str = ""
    opacity: float = 0.25
    framed: bool = True


class SpectrumPlot(Plot):
    """The wheel zooms the spectral axis and a drag pans it; the other axis follows what is in view.

    Values are drawn in units of 10 to the power ``exponent``, which the axis title states.
    """

    zoomed = pyqtSignal(object)

    def __init__(self, box: Any = None) -> None:
        super().__init__(pg.ViewBox(enableMenu=False) if box is None else box)
        self.axis = ShownAxis.numbered(1)
        self.curves: Sequence[Curve] = ()
        self.areas: Sequence[Area] = ()
        self.exponent = 0
        self.symmetric = False
        self.titled = True
        self.lines: list[Any] = []
        self._bars: list[Bars] = []
        self._numbered = True
        self._name = self._unit = ""
        self._extent: Floats = np.empty((0, 1))
        self._legend = Legend(self.box, self.tick_font)
        self.box.setMouseEnabled(x=True, y=False)
        self.box.sigXRangeChanged.connect(self._fit_values)
        self.box.sigRangeChangedManually.connect(self._tell_zoom)
        self.setAccessibleName("Spectrum")
        self.restyle()

    def set_axis(self, spectral: SpectralAxis | ShownAxis | None, log: tuple[bool, bool] | None = None) -> None:
        """Without an axis, channels are numbered. `log` is as for `set_log`, and stays as it is if left out."""
        self._numbered = spectral is None
        if spectral is None:
            spectral = ShownAxis.numbered(len(self.axis))
        self.axis = spectral if isinstance(spectral, ShownAxis) else ShownAxis.of(spectral)
        self.set_log(*(log or (self.x_axis.log, self.y_axis.log)))

    def set_curves(self, curves: Sequence[Curve], areas: Sequence[Area] = ()) -> None:
        self.curves, self.areas = curves, areas
        if self._numbered and curves and len(curves[0].values) != len(self.axis):
            self.axis = ShownAxis.numbered(len(curves[0].values))
            self.set_axis(None)
        else:
            self._draw()

    def set_log(self, x: bool = False, y: bool = False) -> None:
        """An axis that reaches zero stays linear."""
        self.x_axis.set_log(x and self.can_log_x)
        self.y_axis.set_log(y)
        self.x_axis.whole = self.axis.name == "Channel"
        self.x_axis.set_title(self.axis.title if self.titled else "")
        low, high = self.to_plot(self.axis.lo.min()), self.to_plot(self.axis.hi.max())
        finest = np.min(self.to_plot(self.axis.hi) - self.to_plot(self.axis.lo))
        self.box.setLimits(xMin=low, xMax=high, minXRange=min(3 * finest, high - low))
        self.set_zoom(None)
        self._draw()

    def set_value_label(self, text: str, unit: str = "") -> None:
        self._name, self._unit = text, unit
        self.y_axis.set_title(with_unit(text, unit, self.exponent))

    def set_zoom(self, span: tuple[float, float] | None) -> None:
        """Show the `span` that another plot's ``zoomed`` gave, or everything."""
        self.box.setXRange(*(span or self.box.state["limits"]["xLimits"]), padding=0)

    def fit(self) -> None:
        self.set_zoom(None)
        self._tell_zoom()

    @property
    def can_log_x(self) -> bool:
        return bool(self.axis.lo.min() > 0)

    def to_plot(self, values: Any) -> Any:
        return np.log10(values) if self.x_axis.log else values

    def from_plot(self, x: float) -> float:
        return float(10.0 ** np.clip(x, -300, 300)) if self.x_axis.log else x

    def restyle(self) -> None:
        super().restyle()
        self._draw()

    def mouseDoubleClickEvent(self, event: QMouseEvent) -> None:
        super().mouseDoubleClickEvent(event)
        self.fit()

    def keyPressEvent(self, event: QKeyEvent) -> None:
        low, high = self.box.viewRange()[0]
        moves = {
            Qt.Key.Key_Left: (-0.2, -0.2),
            Qt.Key.Key_Right: (0.2, 0.2),
            Qt.Key.Key_PageUp: (0.2, -0.2),
            Qt.Key.Key_PageDown: (-0.33, 0.33),
        }
        if event.key() == Qt.Key.Key_Home:
            self.fit()
        elif event.key() in moves:
            left, right = moves[Qt.Key(event.key())]
            self.set_zoom((low + left * (high - low), high + right * (high - low)))
            self._tell_zoom()
        else:
            event.ignore()

    def _tell_zoom(self) -> None:
        self.zoomed.emit(tuple(self.box.viewRange()[0]))

    def _draw(self) -> None:
        text, channels = current_theme().text, len(self.axis)
        # An axis and its curves arrive one after the other, and may disagree in between.
        curves = [curve for curve in self.curves if len(curve.values) == channels]
        areas = [area for area in self.areas if len(area.low) == channels]
        rows = [curve.values for curve in curves] + [end for a in areas if a.framed for end in (a.low, a.high)]
        values = np.array(rows, float).reshape(-1, channels)
        largest = np.abs(values[np.isfinite(values)]).max(initial=0)
        self.exponent = 0 if self.y_axis.log else common_exponent(largest)
        self.set_value_label(self._name, self._unit)
        self._extent = self._heights(values)
        if self.y_axis.log:  # A faint area may widen the range by one power of ten, and no more.
            lowest = np.fmin.reduce(self._extent[: len(curves)], axis=None, initial=np.inf)
            self._extent = self._extent.clip(min=lowest - 1) if np.isfinite(lowest) else self._extent
        while len(self.lines) < len(curves):
            self.lines.append(self.place(Line(), 10 + len(self.lines)))
        while len(self._bars) < len(areas):
            self._bars.append(self.place(Bars(), len(self._bars) / 100))
        for items, count in ((self.lines, len(curves)), (self._bars, len(areas))):
            for index, item in enumerate(items):
                item.setVisible(index < count)
        for line, curve in zip(self.lines, curves, strict=False):
            # Qt draws a wide or smoothed line far more slowly than a plain one.
            smooth = not curve.steps and channels * len(curves) <= 2000
            style = Qt.PenStyle.DashLine if curve.dashed else Qt.PenStyle.SolidLine
            width = curve.width * self.devicePixelRatioF() if smooth else 1
            line.doubled = not smooth and self.devicePixelRatioF() > 1.4
            pen = pg.mkPen(curve.colour or text, width=width, style=style)
            x, y = self._points(curve)
            line.setData(x, y, pen=pen, connect="finite", antialias=smooth)
            line.setSegmentedLineMode("off" if curve.dashed else "on")
        left, right = self.to_plot(self.axis.lo), self.to_plot(self.axis.hi)
        for bars, area in zip(self._bars, areas, strict=False):
            low, high = (self._heights(end, floor=-400) for end in (area.low, area.high))
            bars.set_bars(left, right, low, high, area.colour or text, area.opacity)
        named: list[Curve | Area] = [*curves, *areas]
        self._legend.set_entries([(e.label, e.colour or text, isinstance(e, Area)) for e in named if e.label])
        self._fit_values()

    def _heights(self, values: Floats, floor: float = np.nan) -> Floats:
        """`values` in the plot's coordinates. On a logarithmic axis, what is not positive goes to `floor`."""
        values = np.where(np.isfinite(values), values, np.nan).astype(float)
        if not self.y_axis.log:
            return values / 10.0**self.exponent
        return np.asarray(np.log10(values, out=np.where(np.isnan(values), np.nan, floor), where=values > 0))

    def _points(self, curve: Curve) -> tuple[Floats, Floats]:
        """The curve from left to right, broken where channels do not touch."""
        axis, order = self.axis, np.argsort(self.axis.centers, kind="stable")
        lo, hi, y = axis.lo[order], axis.hi[order], self._heights(curve.values)[order]
        gaps = np.flatnonzero(lo[1:] - hi[:-1] > 0.05 * (hi - lo)[1:]) + 1
        if curve.steps or len(gaps) >= len(lo) / 2 - 1:  # Lone channels would vanish from a line through the centres.
            x, y, gaps = np.column_stack([lo, hi]).ravel(), y.repeat(2), 2 * gaps
        else:
            x = axis.centers[order]
        return self.to_plot(np.insert(x, gaps, x[gaps])), np.insert(y, gaps, np.nan)

    def _fit_values(self) -> None:
        if self._extent.shape[1] != len(self.axis):
            return
        left, right = (self.from_plot(x) for x in self.box.viewRange()[0])
        seen = self._extent[:, (self.axis.hi > left) & (self.axis.lo < right)]
        seen = seen[np.isfinite(seen)]
        low, high = (seen.min(), seen.max()) if seen.size else (0.0, 1.0)
        if self.symmetric:
            low, high = -max(-low, high), max(-low, high)
        elif self.y_axis.log:
            low = max(low, high - DECADES)
        elif 0 < low < high / 2:
            low = 0.0
        margin = 0.06 * (high - low if high - low > 1e-9 * abs(high) else abs(high) or 10)
        self.box.setYRange(low - margin * bool(low or self.y_axis.log), high + margin, padding=0)
        self.box.updateMatrix()  # Left to the painting, this would ask for a second one.
