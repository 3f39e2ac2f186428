"""Two runs side by side: their quality of fit, the settings that differ, and each component."""

from dataclasses import replace
from html import escape

import numpy as np
from PyQt6.QtCore import QSignalBlocker, Qt
from PyQt6.QtWidgets import QComboBox, QFrame, QGridLayout, QLabel, QSizePolicy, QWidget

from unweave.app.gui.control_names import controls
from unweave.app.gui.panels.lazy_page import LazyPage
from unweave.app.gui.session import Session
from unweave.app.gui.views.controls import label
from unweave.app.gui.views.images.image_view import ImageView
from unweave.app.gui.views.images.scaling import Scale
from unweave.app.gui.views.pacing import Stepper, Steps
from unweave.app.gui.views.spectra.shown_axis import ShownAxis
from unweave.app.gui.views.spectra.spectrum_plot import Curve, SpectrumPlot
from unweave.app.gui.views.theme import current_theme
from unweave.app.gui.widgets import column, row, scrolled, shortened
from unweave.app.gui.wording import flux_text, run_titles
from unweave.core.arrays import Floats
from unweave.core.data.spectral import SpectralAxis
from unweave.core.products.comparison import Comparison, Pair, Sides, compare, constraint_words
from unweave.core.products.fluxes import fluxes
from unweave.core.products.palette import component_colour
from unweave.core.products.quoted import flux_maps, quoted_parameters
from unweave.core.products.session import Run
from unweave.core.products.totals import totals_of
from unweave.core.separation.result import Result

_OTHER_TITLES = {"refine": "Full fit", "files": "Input"}


def on_shared_channels(axes: list[SpectralAxis], spectra: list[Floats]) -> tuple[SpectralAxis, list[Floats]]:
    """Spectra a unit of the axis, on channels cut at the edges of all of them. Each is NaN outside its own."""
    first = axes[0]
    bounds = [(axis.lo.to_value(first.unit), axis.hi.to_value(first.unit)) for axis in axes]
    edges = np.unique(np.concatenate([edge for pair in bounds for edge in pair]))
    edges = edges[np.r_[True, np.diff(edges) > 1e-3 * min((hi - lo).min() for lo, hi in bounds)]]
    middles, steps = (edges[1:] + edges[:-1]) / 2, []
    for (lo, hi), values in zip(bounds, spectra, strict=True):
        order = np.argsort(lo)
        at = order[np.maximum(np.searchsorted(lo[order], middles) - 1, 0)]
        steps.append(np.where((lo[at] < middles) & (middles < hi[at]), values[at], np.nan))
    shared = SpectralAxis.from_edges(edges[:-1], edges[1:], first.unit, first.kind)
    return replace(shared, rest_frequency=first.rest_frequency), steps


def _setting_title(name: str) -> str:
    control = controls().get("--" + name.replace("_", "-"))
    return _OTHER_TITLES.get(name) or (control.title.rpartition("▸ ")[2] if control else name.capitalize())


def _table(heading: str, rows: dict[str, Sides]) -> str:
    """As rich text. Where the two sides are alike, the row is pale."""
    muted = current_theme().muted
    title = f"<td style='white-space: nowrap'><b>{heading}</b></td>"
    lines = [f"<tr style='color: {muted}'>{title}<td>Left</td><td>Right</td></tr>"]
    for name, sides in rows.items():
        cells = "".join(f"<td>{escape(shortened(text, 44))}</td>" for text in (name, *sides))
        lines.append(f"<tr style='color: {muted}'>{cells}</tr>" if sides[0] == sides[1] else f"<tr>{cells}</tr>")
    return f"<style>td {{ padding-right: 18px }}</style><table cellspacing='0'>{''.join(lines)}</table>"


class _Row(QFrame):
    """One component's two maps with their fluxes and parameters, and its two spectra on one plot."""

    def __init__(self) -> None:
        super().__init__()
        self.setProperty("card", True)
        self.maps, self.plot = (ImageView(from_zero=True), ImageView(from_zero=True)), SpectrumPlot()
        self.titles = [label(role="heading", wrap=False, shrinks=True) for _ in range(3)]
        self.details = [label(role="muted", wrap=False, shrinks=True) for _ in range(2)]
        cells = QGridLayout(self)
        cells.setContentsMargins(6, 6, 6, 6)
        cells.setVerticalSpacing(2)
        views: tuple[QWidget, ...] = (*self.maps, self.plot)
        for place, (title, view) in enumerate(zip(self.titles, views, strict=True)):
            view.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
            view.setMinimumHeight(150)
            cells.addWidget(title, 0, place)
            cells.addWidget(view, 1, place, 2 if view is self.plot else 1, 1)
            cells.setColumnStretch(place, 1)
        for place, details in enumerate(self.details):
            details.setAlignment(Qt.AlignmentFlag.AlignTop)
            details.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
            cells.addWidget(details, 2, place)
        cells.setRowStretch(1, 1)
        self.maps[0].canvas.view_changed.connect(self.maps[1].canvas.set_view)
        self.maps[1].canvas.view_changed.connect(self.maps[0].canvas.set_view)

    def show_pair(self, results: tuple[Result, Result], pair: Pair) -> None:
        for side, (result, index) in enumerate(zip(results, pair[:2], strict=True)):
            view, title = self.maps[side], self.titles[side]
            if index is None:
                view.set_image(None)
                title.setText("No counterpart")
                self.details[side].setText("")
                continue
            component, (image, unit) = result.components[index], flux_maps(result, result.denoised_maps[index])
            view.scale = Scale(stretch="Asinh", limits="99.9%", colour_map=component_colour(index))
            alike = (self.maps[0].unit, results[0].maps.shape[1:]) == (unit, result.maps.shape[1:])
            if side and pair.first is not None and alike:
                view.scale = replace(view.scale, limits="Fixed", fixed=self.maps[0].limits)
            view.set_image(image, result.wcs, unit)
            title.setText(f"{component.name} ({constraint_words(component)})")
            readings = [one.text() for one in quoted_parameters(result, index)]
            self.details[side].setText("\n".join([flux_text(result, index), *readings]))
        self.titles[2].setText("Spectrum" if pair.angle is None else f"Spectra, {pair.angle:.2f}° apart")
        self._plot(results, pair)

    def _plot(self, results: tuple[Result, Result], pair: Pair) -> None:
        """Each spectrum is summed over the field, so that flux which has moved between components shows."""
        drawn = [(side, results[side], index) for side, index in enumerate(pair[:2]) if index is not None]
        (_, first, place), (_, last, _) = drawn[0], drawn[-1]
        axis, unit = first.spectral, totals_of(first).spectrum_unit
        same = axis.matches(last.spectral)
        if (axis.kind, unit) != (last.spectral.kind, totals_of(last).spectrum_unit):
            drawn, same = drawn[:1], True
            self.titles[2].setText("Left spectrum: the right one is in other units")
        spectra = [one.spectra[at] * fluxes(one)[at] * totals_of(one).factor for _, one, at in drawn]
        if not same:
            axes = [one.spectral for _, one, _ in drawn]
            if not first.density:
                spectra = [values / own.widths.to_value(axis.unit) for values, own in zip(spectra, axes, strict=True)]
                unit = f"{unit} / {axis.unit}" if unit and axis.kind != "channel" else unit
            axis, spectra = on_shared_channels(axes, spectra)
        self.plot.set_axis(ShownAxis.quoted(first) if same else axis, (ShownAxis.of(axis).wide, False))
        self.plot.set_value_label("", unit)
        self.plot.set_curves(
            [
                Curve(
                    values,
                    None if side else component_colour(place),
                    ("Left", "Right")[side],
                    steps=not same,
                    dashed=bool(side) and same,
                )
                for (side, _, _), values in zip(drawn, spectra, strict=True)
            ]
        )


class ComparePage(LazyPage):
    """Starts from the run on show and the one it continued."""

    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self.sides = QComboBox(), QComboBox()
        self.rows: list[_Row] = []
        self.comparison: Comparison | None = None
        self._list, self._stepper = column(), Stepper(self)
        header = row(margin=4, spacing=10)
        for box, name in zip(self.sides, ("Left", "Right"), strict=True):
            box.setAccessibleName(f"{name} run")
            box.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
            box.currentIndexChanged.connect(self._show)
            header.addWidget(label(name, wrap=False))
            header.addWidget(box, 1)
        self.quality, self.settings, summary = QLabel(), QLabel(), QFrame()
        summary.setProperty("card", True)
        summary.setLayout(tables := row(margin=6, spacing=16))
        for table in (self.quality, self.settings):
            table.setTextFormat(Qt.TextFormat.RichText)
            table.setWordWrap(True)
            table.setAlignment(Qt.AlignmentFlag.AlignTop)
            table.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
            tables.addWidget(table, 1)
        self._list.addWidget(summary)
        self.setLayout(column(header, scrolled(self._list), margin=4, spacing=0))

    @property
    def filling(self) -> bool:
        return self._stepper.busy

    @property
    def _latest(self) -> Run | None:
        return self.session.run or next(reversed(list(self.session.runs.values())), None)

    def subject(self) -> object:
        runs, plan = tuple(self.session.runs.values()), self.session.plan
        return runs, self._latest, plan.names, plan.titles, plan.settings.systemic, current_theme()

    def draw(self) -> None:
        runs, right = self.session.runs, self._latest
        if right is None:
            return
        left = right.parent if right.parent in runs else max(runs.keys() - {right.number}, default=right.number)
        for box, number in zip(self.sides, (left, right.number), strict=True):
            with QSignalBlocker(box):
                box.clear()
                for kept, title in run_titles(self.session).items():
                    box.addItem(title, kept)
                box.setCurrentIndex(box.findData(number))
        self._show()

    def _show(self) -> None:
        self.comparison = found = compare(*(self.session.result_of(box.currentData()) for box in self.sides))
        # What is alike and holds no surprise would push the maps off a laptop's screen.
        quality = {
            name: sides for at, (name, sides) in enumerate(found.quality.items()) if at < 3 or len(set(sides)) > 1
        }
        settings = {_setting_title(name): sides for name, sides in found.settings.items()}
        self.quality.setText(_table("Quality of fit", quality))
        self.settings.setText(_table("Settings that differ", settings) if settings else "The settings are the same.")
        self._stepper.cancel()
        self._stepper.start(self._fill(found), lambda _: None)

    def _fill(self, found: Comparison) -> Steps[None]:
        """A row for each turn of the event loop. Until its turn, none shows another comparison's component."""
        for shown in self.rows:
            shown.hide()
        for place, pair in enumerate(found.pairs):
            if place:
                yield None
            if place == len(self.rows):
                self.rows.append(_Row())
                self._list.addWidget(self.rows[-1], 1)
            self.rows[place].show_pair(found.results, pair)
            self.rows[place].show()
