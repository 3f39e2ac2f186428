"""Two runs side by side, component by component."""

from dataclasses import replace
from itertools import zip_longest

from PyQt6.QtCore import QSignalBlocker
from PyQt6.QtWidgets import QComboBox, QFrame, QSizePolicy, QWidget

from unweave.app.gui.panels.lazy_page import LazyPage
from unweave.app.gui.session import Session
from unweave.app.gui.views.controls import label, tip
from unweave.app.gui.views.image_view import ImageView
from unweave.app.gui.views.scaling import Scale
from unweave.app.gui.views.spectrum_plot import Curve, SpectrumPlot
from unweave.app.gui.widgets import column, row, scrolled
from unweave.app.gui.wording import flux_text, parameters_text, run_titles
from unweave.core.analysis.matching import matched
from unweave.core.data.units import flux_unit
from unweave.core.products.palette import component_colour
from unweave.core.separation.result import Result

Pair = tuple[int | None, int | None, float | None]


def paired(left: Result, right: Result) -> list[Pair]:
    """Components matched by their spectra, with the angle between them in degrees.

    Runs on different channels cannot be matched that way, and are paired in order.
    """
    counts = len(left.spectra), len(right.spectra)
    if not left.spectral.matches(right.spectral):
        return [(a, b, None) for a, b in zip_longest(range(counts[0]), range(counts[1]))]
    match = matched(left.spectra, right.spectra)
    taken = {b for b, _ in match.values()}
    pairs: list[Pair] = [(a, *match[a]) if a in match else (a, None, None) for a in range(counts[0])]
    return pairs + [(None, b, None) for b in range(counts[1]) if b not in taken]


class _Row(QFrame):
    """One component's two maps, and its two spectra on one plot."""

    def __init__(self) -> None:
        super().__init__()
        self.setProperty("card", True)
        self.setMinimumHeight(220)
        self.maps, self.plot = (ImageView(from_zero=True), ImageView(from_zero=True)), SpectrumPlot()
        self.titles = [label(wrap=False) for _ in range(3)]
        cells = row(margin=6, spacing=10)
        views: tuple[QWidget, ...] = (*self.maps, self.plot)
        for title, view in zip(self.titles, views, strict=True):
            title.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
            view.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
            cells.addLayout(column(title, view, spacing=2), 1)
        self.setLayout(cells)
        self.maps[0].canvas.view_changed.connect(self.maps[1].canvas.set_view)
        self.maps[1].canvas.view_changed.connect(self.maps[0].canvas.set_view)

    def show_pair(self, results: tuple[Result, Result], pair: Pair) -> None:
        *indices, angle = pair
        curves: list[Curve] = []
        axis = None
        for side, (result, index) in enumerate(zip(results, pair[:2], strict=True)):
            view, title = self.maps[side], self.titles[side]
            if index is None:
                view.set_image(None)
                title.setText("No counterpart")
                continue
            component, colour = result.components[index], component_colour(index)
            unit = flux_unit(result.unit, result.spectral, result.density)
            view.scale = Scale(stretch="Asinh", limits="99.9%", colour_map=colour)
            if (
                side
                and pair[0] is not None
                and (self.maps[0].unit, results[0].maps.shape[1:]) == (unit, result.maps.shape[1:])
            ):
                view.scale = replace(view.scale, limits="Fixed", fixed=self.maps[0].limits)
            view.set_image(result.denoised_maps[index], result.wcs, unit)
            title.setText(f"{component.name}: {flux_text(result, index)}")
            title.setToolTip(tip("\n".join(filter(None, (title.text(), parameters_text(component.parameters))))))
            if axis is None or axis.matches(result.spectral):
                axis = result.spectral
                curves.append(Curve(result.spectra[index], None if curves else colour, dashed=bool(curves)))
        self.plot.set_axis(axis)
        self.plot.set_curves(curves)
        unmatched = "" if None in indices else "Other channels: only the left run is drawn"
        self.titles[2].setText(unmatched if angle is None else f"Right run dashed; {angle:.2f}° apart")


class ComparePage(LazyPage):
    """Starts from the run on show and the one it continued."""

    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self.sides = QComboBox(), QComboBox()
        self.rows: list[_Row] = []
        self._list = column()
        header = row(margin=6, spacing=10)
        for box, name in zip(self.sides, ("Left run", "Right run"), strict=True):
            box.setAccessibleName(name)
            box.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
            box.currentIndexChanged.connect(self._show)
            header.addWidget(box, 1)
        self.pairing = label(role="muted")
        header.addWidget(self.pairing, 1)
        self.setLayout(column(header, scrolled(self._list), margin=4, spacing=0))

    def subject(self) -> object:
        return tuple(self.session.runs.values()), self.session.run, self.session.plan.names, self.session.plan.source

    def draw(self) -> None:
        runs = self.session.runs
        right = self.session.run or next(reversed(list(runs.values())), None)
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
        left, right = (self.session.result_of(box.currentData()) for box in self.sides)
        pairs = paired(left, right)
        how = "by their spectra" if left.spectral.matches(right.spectral) else "in order, since the channels differ"
        self.pairing.setText(f"Components are paired {how}.")
        for _ in range(len(self.rows), len(pairs)):
            self.rows.append(_Row())
            self._list.addWidget(self.rows[-1], 1)
        for shown, pair in zip_longest(self.rows, pairs):
            shown.setVisible(pair is not None)
            if pair is not None:
                shown.show_pair((left, right), pair)
