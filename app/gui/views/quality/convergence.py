"""How a run settles: the spectra's movement in its start, and the cost in its fit."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
import pyqtgraph as pg

from unweave.app.gui.views.numbers import common_exponent, with_unit
from unweave.app.gui.views.plot import PickPlot
from unweave.app.gui.views.plot_items import Legend
from unweave.app.gui.views.theme import current_theme
from unweave.core.arrays import Floats

if TYPE_CHECKING:
    from unweave.core.separation.snapshot import Snapshot

SMALLEST = 1e-8
_CHANGE_TIP = "The start: the largest angle by which a spectrum moved in one iteration."
_COST_TIP = (
    "The fit: −log likelihood plus the priors on parameter maps, less its latest value.\n"
    "It can rise where the fit takes in a map or a point source, or smooths a map more."
)


class ConvergencePlot(PickPlot):
    """Shows the fit once it has begun, except while the marker is on an iteration of the start."""

    def __init__(self) -> None:
        super().__init__()
        self._steps: Floats = np.empty((0, 3))
        self._costs: Floats = np.empty((0, 2))
        self._marked: int | None = None
        self.blind, self.modelled, self.cost = (self.place(pg.PlotCurveItem(antialias=True)) for _ in range(3))
        self._latest = self.place(pg.ScatterPlotItem(size=6, pen=None), 1)
        self._legend = Legend(self.box, self.tick_font)
        self._legend.in_a_row = True
        self.x_axis.set_title("Iteration")
        self.setAccessibleName("Convergence")
        self.restyle()

    @property
    def shows_cost(self) -> bool:
        return bool(len(self._costs) and (self._marked is None or self._marked >= self._costs[0, 0]))

    def set_snapshots(self, snapshots: Iterable[Snapshot]) -> None:
        steps, costs = [], []
        for one in snapshots:
            if one.cost is not None and math.isfinite(one.cost):
                costs.append((one.iteration, one.cost))
            elif one.change is not None and math.isfinite(one.change):
                steps.append((one.iteration, math.log10(max(math.degrees(one.change), SMALLEST)), one.stage == "blind"))
        self._steps, self._costs = np.array(steps, float).reshape(-1, 3), np.array(costs, float).reshape(-1, 2)
        self._draw()

    def set_marker(self, value: int | None) -> None:
        super().set_marker(value)
        before, self._marked = self.shows_cost, value
        if self.shows_cost != before:
            self._draw()

    def restyle(self) -> None:
        super().restyle()
        self._draw()

    def _draw(self) -> None:
        fitting = self.shows_cost
        for item in (self.blind, self.modelled, self.cost, self._latest):
            item.setVisible(fitting == (item in (self.cost, self._latest)))
        self.y_axis.set_log(not fitting)
        self.setToolTip(f"{_COST_TIP if fitting else _CHANGE_TIP}\nClick or drag to look at an earlier iteration.")
        if fitting:
            self._draw_cost()
        else:
            self._draw_changes()

    def _draw_cost(self) -> None:
        colour = current_theme().accent
        iterations, excess = self._costs[:, 0], self._costs[:, 1] - self._costs[-1, 1]
        exponent = common_exponent(max(10 * np.abs(excess).max(), 1))
        excess = excess / 10.0**exponent
        self.choices = iterations.astype(int)
        self.y_axis.set_title(with_unit("Δ cost", "", exponent))
        self._trace(self.cost, iterations, excess, colour)
        self._latest.setData(iterations[-1:], excess[-1:], brush=colour)
        self._legend.set_entries([("Fit", colour, False)])
        margin = 0.12 * (np.ptp(excess) or 10)
        self.box.setRange(
            xRange=(iterations[0] - 0.5, max(iterations[-1], iterations[0] + 8) + 0.5),
            yRange=(excess.min() - margin, excess.max() + margin),
            padding=0.01,
        )

    def _draw_changes(self) -> None:
        theme = current_theme()
        iterations, changes, blind = self._steps.T
        self.choices = iterations.astype(int)
        self.y_axis.set_title("Change (°)")
        stages = [
            (self.blind, "Blind", theme.muted, blind > 0),
            (self.modelled, "With models", theme.accent, blind == 0),
        ]
        for line, _, colour, own in stages:
            own = own | np.append(own[1:], False)[: len(own)]  # Join each stage to the one before.
            self._trace(line, iterations, np.where(own, changes, np.nan), colour)
        self._legend.set_entries([(name, colour, False) for _, name, colour, own in stages if own.any()])
        low, high = (changes.min(), changes.max()) if len(changes) else (-2, 1)
        self.box.setRange(
            xRange=(0, max(iterations.max(initial=0), 10)),
            yRange=(low - 0.3, high + 0.3 * (high - low + 1)),
            padding=0.01,
        )

    def _trace(self, line: pg.PlotCurveItem, iterations: Floats, values: Floats, colour: str) -> None:
        pen = pg.mkPen(colour, width=1.5 * self.devicePixelRatioF())
        line.setData(iterations, values, pen=pen, connect="finite", antialias=True)
        line.setSegmentedLineMode("on")
