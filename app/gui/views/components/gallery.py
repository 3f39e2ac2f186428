"""Every component's map and spectrum, side by side, and the point sources."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from PyQt6.QtCore import Qt, pyqtSignal
from PyQt6.QtGui import QResizeEvent, QShowEvent
from PyQt6.QtWidgets import QFrame, QGridLayout, QScrollArea, QWidget

from unweave.app.gui.views.components.card import ComponentCard
from unweave.app.gui.views.components.points_card import Points, PointsCard
from unweave.app.gui.views.controls import LineLabel, ToolButton, column, label, row
from unweave.app.gui.views.images.canvas import View
from unweave.app.gui.views.images.display_bar import DisplayBar
from unweave.app.gui.views.images.image_view import ImageView
from unweave.app.gui.views.images.scaling import COLOUR_MAPS
from unweave.app.gui.views.pacing import single_shot, soon
from unweave.app.gui.views.spectra.shown_axis import ShownAxis
from unweave.app.gui.views.spectra.spectrum_plot import Area, Curve, SpectrumPlot
from unweave.core.arrays import Floats
from unweave.core.separation.parameter_map import Shown

if TYPE_CHECKING:
    from astropy.wcs import WCS

    from unweave.core.data.spectral import SpectralAxis

OWN_COLOURS = "Own colour"
CARD_WIDTH = 235


def packed(widths: Sequence[int], most: int) -> tuple[int, list[tuple[int, int, int]]]:
    """Lay cards of so many columns each in as few and as even rows as `most` columns allow.

    Returns the number of columns, and each card's row, first column and width.
    """

    def places(columns: int) -> list[tuple[int, int, int]]:
        found, line, used = [], 0, 0
        for width in (min(width, most) for width in widths):
            line, used = (line + 1, 0) if used + width > columns else (line, used)
            found.append((line, used, width))
            used += width
        return found

    if not widths:
        return 0, []
    options = range(min(max(widths), most), most + 1)
    columns = min(options, key=lambda columns: places(columns)[-1][0])
    return columns, places(columns)


class ComponentGallery(QWidget):
    """Setters only take note. Cards are then drawn one for each turn of the event loop, and only while in sight."""

    renamed = pyqtSignal(int, str)
    selection_changed = pyqtSignal(int)
    model_dropped = pyqtSignal(int, str)

    def __init__(self) -> None:
        super().__init__()
        self.cards: list[ComponentCard] = []
        self.selected: int | None = None
        self._axis: ShownAxis | None = None
        self._wcs: WCS | None = None
        self._unit = ""
        self._maps: Floats | None = None
        self._spectra: tuple[Floats | None, ...] = (None,) * 4
        self._stale: dict[int, set[str]] = {}
        self._varying: Mapping[int, Sequence[Shown]] = {}
        self._points: Points | None = None
        self.points_card: PointsCard | None = None
        self._places: tuple[int, list[tuple[int, int, int]]] = (0, [])
        self._placed: list[QWidget] = []
        self._pixel = (-1, -1)
        self._timer = single_shot(self, self._draw_next)
        self._points_timer = single_shot(self, self._draw_points)
        self._align_timer = single_shot(self, self._align)
        self.display = DisplayBar((OWN_COLOURS, *COLOUR_MAPS), fixed_limits=False)
        self.display.stretch.setCurrentText("Asinh")
        self.log_x = ToolButton("Log x", "Logarithmic spectral axes", checkable=True)
        self.log_y = ToolButton("Log y", "Logarithmic spectra", checkable=True)
        fit = ToolButton("", "Show the whole of every map and spectrum (Home)", symbol="fit")
        self.readout = LineLabel(role="muted")
        self.readout.setAlignment(Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter)
        self.empty = label("The components appear here as the separation runs.", "muted", shrinks=True)
        self.empty.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self._grid, self._sheet, self._scroll = QGridLayout(), QWidget(), QScrollArea()
        self._grid.setContentsMargins(0, 0, 0, 0)
        self._sheet.setLayout(self._grid)
        self._scroll.setWidget(self._sheet)
        self._scroll.setWidgetResizable(True)
        self._scroll.setFrameShape(QFrame.Shape.NoFrame)
        self._scroll.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        bar = row(self.display, self.log_x, self.log_y, fit, self.readout, grow=self.readout)
        layout = column(bar, self._scroll, self.empty, grow=self._scroll, margin=4)
        layout.setStretchFactor(self.empty, 1)
        self.setLayout(layout)
        self.display.changed.connect(self._rescale)
        self.display.contrast_reset.connect(self._reset_contrast)
        self.log_x.toggled.connect(self._reaxe)
        self.log_y.toggled.connect(self._reaxe)
        fit.clicked.connect(self.fit)
        self.set_components([])

    def set_axes(self, spectral: SpectralAxis | ShownAxis | None, wcs: WCS | None = None, map_unit: str = "") -> None:
        old, new = (
            self._axis,
            spectral if spectral is None or isinstance(spectral, ShownAxis) else ShownAxis.of(spectral),
        )
        self._wcs, self._unit = wcs, map_unit
        self._rescale()
        if old is None or new is None or old.title != new.title or not np.array_equal(old.centers, new.centers):
            self._axis = new
            self.log_x.setChecked(new is not None and new.wide)
            self._reaxe()

    def set_components(self, names: Sequence[str]) -> None:
        """Keep one card for each name. Cards that stay keep their controls."""
        for card in self.cards[len(names) :]:
            card.hide()
            self._grid.removeWidget(card)
            self._stale.pop(card.index, None)
            card.deleteLater()
        self.cards = self.cards[: len(names)]
        self.cards += [self._new_card(index) for index in range(len(self.cards), len(names))]
        for card, name in zip(self.cards, names, strict=True):
            card.set_name(name)
        if not names:
            self.clear()
        if self.selected is not None and self.selected >= len(names):
            self._choose(-1)
        self._scroll.setVisible(bool(names))
        self.empty.setVisible(not names)
        self._arrange()

    def clear(self) -> None:
        """Empty the cards, and keep them."""
        self.set_spectra(None)
        self.set_maps(None)
        self.set_parameter_maps({})
        self.set_points(None)

    def set_spectra(
        self,
        spectra: Floats | None,
        measured: Floats | None = None,
        errors: Floats | None = None,
        bands: Floats | None = None,
    ) -> None:
        """(n, channels) each. `measured` are what the data ask for, with 1σ `errors`; `bands` is that of `spectra`."""
        self._spectra = (spectra, measured, errors, bands)
        self._expire("spectrum")

    def set_maps(self, maps: Floats | None) -> None:
        self._maps = maps
        self._expire("map")

    def set_parameter_maps(self, maps: Mapping[int, Sequence[Shown]]) -> None:
        """By component. A card with any is twice as wide."""
        if maps or self._varying:
            self._varying = maps
            self._expire("parameters")
            self._arrange()

    def set_points(self, points: Points | None) -> None:
        """They are ringed on every map, and listed on a card of their own."""
        points = points if points is not None and len(points.places) else None
        if points is not self._points and not (points and self._points and points.same_as(self._points)):
            self._points = points
            soon(self._points_timer)

    @property
    def widths(self) -> list[int]:
        """How many columns each card takes. The last may be the point sources'."""
        return [1 + (card.index in self._varying) for card in self.cards] + [1] * (self._points is not None)

    def set_details(self, index: int, text: str, warnings: Sequence[str] = ()) -> None:
        self.cards[index].set_details(text, warnings)
        soon(self._align_timer)

    def set_controls(self, index: int, controls: QWidget | None) -> None:
        self.cards[index].set_controls(controls)
        soon(self._align_timer)

    def select(self, index: int | None) -> None:
        self.selected = index if index is not None and 0 <= index < len(self.cards) else None
        for card in self.cards:
            card.set_selected(card.index == self.selected)

    def fit(self) -> None:
        self._link_maps(View())
        self._link_spectra(None)

    def flush(self) -> None:
        """Draw now whatever waits, as before a screenshot."""
        if self._points_timer.isActive():
            self._points_timer.stop()
            self._draw_points()
        while self._stale:
            self._draw_next()
        self._align()

    def showEvent(self, event: QShowEvent | None) -> None:
        soon(self._timer)

    def resizeEvent(self, event: QResizeEvent | None) -> None:
        soon(self._align_timer)
        self._arrange()

    def _new_card(self, index: int) -> ComponentCard:
        card = ComponentCard(index)
        card.renamed.connect(self.renamed)
        card.model_dropped.connect(self.model_dropped)
        card.chosen.connect(self._choose)
        card.zoomed.connect(self._link_spectra)
        self._adopt(card.map_view)
        self._stale[index] = {"axis", "map", "spectrum", "parameters"}
        soon(self._timer)
        return card

    def _adopt(self, view: ImageView) -> None:
        """Make a new image move, point and show the point sources with the others."""
        view.canvas.view_changed.connect(self._link_maps)
        view.canvas.set_view(self.cards[0].map_view.canvas.view if self.cards else View())
        view.canvas.clicked.connect(partial(self._pick_point, view))
        view.cursor_moved.connect(self._point)
        view.cursor_left.connect(self._point)
        self._mark(view)

    def _draw_points(self) -> None:
        if self._points is not None:
            if self.points_card is None:
                self.points_card = PointsCard(self._sheet)
                self.points_card.chosen.connect(self._mark_points)
                self.points_card.plot.zoomed.connect(self._link_spectra)
                self._set_axis(self.points_card.plot)
            self.points_card.set_points(self._points, self._wcs)
        self._mark_points()
        self._arrange()

    def _mark(self, view: ImageView) -> None:
        if self._points is None or self.points_card is None:
            view.points.set_places(None)
        else:
            view.points.set_places(self._points.places, self.points_card.current)

    def _mark_points(self) -> None:
        for card in self.cards:
            for view in card.views:
                self._mark(view)

    def _pick_point(self, view: ImageView) -> None:
        if self.points_card is not None and (index := view.points.at(*self._pixel)) is not None:
            self.points_card.choose(index)

    def _arrange(self) -> None:
        cards: list[QWidget] = [*self.cards, *([self.points_card] if self.points_card and self._points else [])]
        columns, places = packed(self.widths[: len(cards)], max(1, (self.width() - 24) // CARD_WIDTH))
        if (columns, places) == self._places and cards == self._placed:
            return
        soon(self._align_timer)
        self._places, self._placed = (columns, places), cards
        if self.points_card is not None:
            self._grid.removeWidget(self.points_card)
        for card, (line, first, width) in zip(cards, places, strict=True):
            self._grid.removeWidget(card)
            self._grid.addWidget(card, line, first, 1, width)
        if self.points_card is not None:
            self.points_card.setVisible(self._points is not None)
        rows = places[-1][0] + 1 if places else 1
        for line in range(max(self._grid.columnCount(), self._grid.rowCount())):
            self._grid.setColumnStretch(line, int(line < columns))
            self._grid.setRowStretch(line, int(line < rows))

    def _align(self) -> None:
        """Give the footers of a row one height, so that its maps have one size and can be compared."""
        lines = [line for line, *_ in self._places[1]]
        for line in set(lines):
            cards = [card for card in self.cards if lines[card.index] == line]
            height = max((card.footer_height() for card in cards), default=0)
            for card in cards:
                card.footer.setFixedHeight(height)
            if self.points_card is not None and self._points is not None and line == lines[-1]:
                self.points_card.place.setFixedHeight(max(height, 2 * self.fontMetrics().lineSpacing() + 2))

    def _choose(self, index: int) -> None:
        if index != self.selected:
            self.select(index)
            self.selection_changed.emit(index)

    def _point(self, x: int = -1, y: int = -1) -> None:
        """Mark a pixel on every map and show its values; with no pixel, stop."""
        self._pixel = (x, y)
        for card in self.cards:
            card.map_view.set_cursor(x, y)
            card.value.setText(card.map_view.value_text(x, y, unit=False))
            if card.pane is not None:
                card.pane.point(x, y)
        view = self.cards[0].map_view if self.cards else None
        self.readout.setText(view.position_text(x, y) if view and view.holds(x, y) and self.isVisible() else "")

    def _link_maps(self, view: View) -> None:
        for card in self.cards:
            for image in card.views:
                image.canvas.set_view(view)

    def _link_spectra(self, span: tuple[float, float] | None) -> None:
        for card in self.cards:
            if card.has_plot:
                card.plot.set_zoom(span)
        if self.points_card is not None:
            self.points_card.plot.set_zoom(span)

    def _reset_contrast(self) -> None:
        for card in self.cards:
            card.map_view.set_contrast()

    def _rescale(self) -> None:
        self._expire("map")

    def _reaxe(self) -> None:
        self.log_x.setEnabled(self._axis is not None and bool(self._axis.lo.min() > 0))
        self._expire("axis")
        if self.points_card is not None:
            self._set_axis(self.points_card.plot)

    def _set_axis(self, plot: SpectrumPlot) -> None:
        plot.set_axis(self._axis, (self.log_x.isChecked(), self.log_y.isChecked()))

    def _expire(self, part: str) -> None:
        for card in self.cards:
            self._stale.setdefault(card.index, set()).add(part)
        if self.isVisible():
            soon(self._timer)

    def _draw_next(self) -> None:
        if not self._stale:
            return
        card = self.cards[next(iter(self._stale))]
        parts = self._stale.pop(card.index)
        if "axis" in parts:
            self._set_axis(card.plot)
        if "spectrum" in parts:
            spectrum, measured, error, band = (_own(array, card) for array in self._spectra)
            curves = [] if spectrum is None else [Curve(spectrum, card.colour)]
            centre = spectrum if measured is None else measured
            areas = [] if centre is None or error is None else [Area(centre - error, centre + error, framed=False)]
            if spectrum is not None and band is not None:
                areas.append(Area(spectrum - band, spectrum + band, card.colour, opacity=0.4, framed=False))
            if measured is not None:
                curves.insert(0, Curve(measured, "#8b929c", steps=True))
            card.plot.set_curves(curves, areas)
        if "map" in parts:
            view = card.map_view
            scale = self.display.scale(view.scale)
            view.scale = replace(scale, colour_map=card.colour) if scale.colour_map == OWN_COLOURS else scale
            view.set_image(_own(self._maps, card), self._wcs, self._unit)
        if "parameters" in parts:
            self._draw_parameters(card)
        if parts & {"map", "parameters"} and self._pixel != (-1, -1):
            self._point(*self._pixel)
        if self._stale and self.isVisible():
            soon(self._timer)

    def _draw_parameters(self, card: ComponentCard) -> None:
        maps = self._varying.get(card.index, ())
        if maps and card.pane is None:
            self._adopt(card.add_pane().view)
        if card.pane is not None:
            card.pane.set_maps(maps, self._wcs)
            card.pane.setVisible(bool(maps))


def _own(array: Floats | None, card: ComponentCard) -> Floats | None:
    return None if array is None or card.index >= len(array) else np.asarray(array[card.index])
