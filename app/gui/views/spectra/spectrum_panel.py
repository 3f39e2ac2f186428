"""The spectrum of a pixel or a region, with its fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from PyQt6.QtCore import pyqtSignal
from PyQt6.QtWidgets import QWidget

from unweave.app.gui.views.controls import LineLabel, ToolButton, column, row
from unweave.app.gui.views.pacing import Stepper
from unweave.app.gui.views.plot_items import Markers
from unweave.app.gui.views.spectra.band_plot import BandPlot
from unweave.app.gui.views.spectra.fit_curves import residual_curves, spectrum_curves
from unweave.app.gui.views.spectra.fit_sums import Fit
from unweave.app.gui.views.spectra.lines import line_marks
from unweave.app.gui.views.spectra.shown_axis import ShownAxis
from unweave.app.gui.views.spectra.spectrum_bar import SpectrumBar
from unweave.app.gui.views.spectra.spectrum_plot import SpectrumPlot
from unweave.app.gui.views.sums import Extracted, pixel_spectrum, region_spectrum
from unweave.app.gui.views.theme import theme_notifier
from unweave.core.arrays import Bools, Floats
from unweave.core.errors import InputError

if TYPE_CHECKING:
    from unweave.core.data.cube import Cube
    from unweave.core.separation.result import Result

HINT = "Drag: a band · wheel: zoom"


class SpectrumPanel(QWidget):
    """Shows the selection (a region, or the whole field) except while it is given a pixel.

    ``band_wanted`` asks for other channels in the cube. It carries "mask", "keep" or "unmask", and the shaded ones.
    """

    band_changed = pyqtSignal(int, int)
    band_wanted = pyqtSignal(str, int, int)

    def __init__(self) -> None:
        super().__init__()
        self.extracted: Extracted | None = None
        self._cube: Cube | None = None
        self._fit: Fit | None = None
        self._names: Sequence[str] = ()
        self._pixel: tuple[int, int] | None = None
        self._mask: Bools | None = None
        self._selection: tuple[Extracted | None, str] = (None, "")
        self._label = ""
        self._zoom: tuple[float, float] | None = None
        self._stepper = Stepper(self)
        self.bar, self.title, self.hint = SpectrumBar(), LineLabel(role="heading"), LineLabel(HINT, "muted")
        self.mask_out = ToolButton("Mask", "Leave the shaded channels out of the cube, as for a sky line (Shift-drag)")
        self.keep_only = ToolButton("Keep only", "Make the shaded channels the cube's band")
        self.unmask = ToolButton("Unmask all", "Take the grey gaps back into the band")
        self.plot, self.residual_plot = BandPlot(), SpectrumPlot()
        self.markers = Markers(self.plot.box, self.plot.tick_font)
        self.residual_plot.symmetric = True
        self.residual_plot.setAccessibleName("Residuals")
        self.residual_plot.hide()
        plots = column()
        plots.setSpacing(0)
        for plot, other, share in ((self.plot, self.residual_plot, 5), (self.residual_plot, self.plot, 2)):
            plot.y_axis.setWidth(self.fontMetrics().horizontalAdvance("-0.0000") + self.fontMetrics().height() + 4)
            plot.zoomed.connect(other.set_zoom)
            plots.addWidget(plot, share)
        self.foot = QWidget()
        self.foot.setLayout(row(self.hint, self.mask_out, self.keep_only, self.unmask, grow=self.hint))
        self.setLayout(column(row(self.title, self.bar, grow=self.title), plots, self.foot, margin=4))
        self.setFocusProxy(self.plot)
        self.plot.band_changed.connect(self.band_changed)
        self.plot.band_changed.connect(self._offer_bands)
        self.plot.mask_wanted.connect(self.mask_out.click)
        for button, intent in ((self.mask_out, "mask"), (self.keep_only, "keep"), (self.unmask, "unmask")):
            button.clicked.connect(partial(self._want, intent))
        self._stepper.progressed.connect(self._show_progress)
        self._stepper.failed.connect(partial(self._keep, extracted=None))
        self.bar.axes_changed.connect(self._set_axes)
        self.bar.changed.connect(self._draw)
        self.bar.lines_changed.connect(self._mark_lines)
        theme_notifier().changed.connect(self._draw)
        self.set_cube(None)

    def set_cube(self, cube: Cube | None) -> None:
        """Show the whole field of another cube, with no fit."""
        self._stepper.cancel()
        self._cube, self._fit, self._selection = cube, None, (None, "")
        self.bar.setEnabled(cube is not None)
        if cube is not None:
            from unweave.core.data.units import is_surface_brightness

            self.bar.set_axis(cube.spectral, mean=is_surface_brightness(cube.unit))
        self.plot.band = (0, 0 if cube is None else cube.shape[0] - 1)
        self._set_axes()
        self.show_region(None)
        if cube is not None and self._zoom is not None:
            self.plot.set_zoom(self._zoom)
            self._zoom = None

    def clear(self) -> None:
        """Drop the cube until the next one comes. The axes stay, which costs far less than `set_cube`."""
        self._stepper.cancel()
        self._cube, self._fit, self._pixel, self._selection = None, None, None, (None, "")
        self.extracted = None
        self.title.setText("Spectrum")
        for plot in (self.plot, self.residual_plot):
            plot.set_curves([])

    def show_pixel(self, x: int, y: int) -> None:
        inside = self._cube is not None and 0 <= y < self._cube.shape[1] and 0 <= x < self._cube.shape[2]
        self._pixel = (x, y) if inside else None
        self._draw()

    def show_selection(self) -> None:
        """Go back from a pixel to the region, or to the whole field."""
        self._pixel = None
        self._draw()

    def show_region(self, mask: Bools | None, label: str = "") -> None:
        """Select the pixels of an (ny, nx) `mask`; None selects the whole field."""
        if mask is not None and (self._cube is None or mask.shape != self._cube.shape[1:]):
            mask = None
        self._pixel, self._mask = None, mask
        self._label = "Whole field" if mask is None else label or "Region"
        self._extract()

    def set_band(self, first: int, last: int) -> None:
        self.plot.set_band(first, last)
        self._offer_bands()

    def set_fit(
        self,
        spectra: Floats | None,
        maps: Floats | None = None,
        background: Floats | None = None,
        names: Sequence[str] = (),
        result: Result | None = None,
    ) -> None:
        """Stack components under the data. A fit to a cube of another shape is not shown."""
        self._fit, self._names = None, names
        if spectra is not None and maps is not None and self._cube is not None:
            matches = (spectra.shape[1], *maps.shape[1:]) == self._cube.shape
            self._fit = Fit(spectra, maps, background, result) if matches else None
        # Adding up takes a while, in which the last fit must not stand under the new names.
        self._stepper.cancel()
        extracted, label = self._selection
        self._keep(label, extracted and replace(extracted, parts=None, background=None, points=None))
        self._extract()

    def state(self) -> dict[str, Any]:
        return self.bar.state()

    def restore(self, state: Mapping[str, Any]) -> None:
        self.bar.restore(state)

    def _extract(self) -> None:
        if self._cube is None:
            self._draw()
        else:
            self._stepper.start(region_spectrum(self._cube, self._mask, self._fit), partial(self._keep, self._label))

    def _show_progress(self, fraction: float) -> None:
        if self._cube is not None and self._cube.on_disk and self._pixel is None:
            self.title.setText(f"Adding up the pixels… {fraction:.0%}")

    def _keep(self, label: str, extracted: Extracted | None) -> None:
        self._selection = (extracted, label)
        self._draw()

    def _set_axes(self) -> None:
        axis = None if self._cube is None else ShownAxis.of(self._cube.spectral, self.bar.unit())
        for plot in (self.plot, self.residual_plot):
            plot.set_axis(axis, (self.bar.log_x.isChecked(), self.bar.log_y.isChecked() and plot is self.plot))
        self.bar.log_x.setEnabled(self.plot.can_log_x)
        self._mark_lines()
        self._offer_bands()
        self._draw()

    def _offer_bands(self) -> None:
        first, last = self.plot.band
        part = self._cube is not None and last - first + 1 < self._cube.shape[0]
        self.mask_out.setEnabled(part)
        self.keep_only.setEnabled(part and last > first)
        source = self._cube.source if self._cube else None
        self.unmask.setVisible(bool(source and source.preparation.band and self.plot.gaps))

    def _want(self, intent: str, _checked: bool = False) -> None:
        # The next line to mask is often beside this one.
        self._zoom = self.plot.box.viewRange()[0] if intent == "mask" else None
        self.band_wanted.emit(intent, *self.plot.band)

    def _mark_lines(self) -> None:
        marks = []
        if self._cube is not None and self.bar.lines.isChecked():
            marks = line_marks(self._cube.spectral, self.plot.axis, self.bar.redshift.value())
        self.markers.set_marks([(float(self.plot.to_plot(place)), name) for place, name in marks])

    def _draw(self) -> None:
        cube, (extracted, title) = self._cube, self._selection
        mean, name = self.bar.mean.isChecked(), "Value"
        if cube is not None and self._pixel is not None:
            try:
                extracted = pixel_spectrum(cube, *self._pixel, self._fit)
                title = "Pixel x {}, y {}".format(*self._pixel) + ("" if extracted.pixels.any() else ": masked")
            except InputError as error:
                extracted, title = None, str(error)
        elif extracted is not None:
            count, name = int(extracted.pixels.max()), "Mean" if mean else "Sum"
            title += f": {count:,} pixel{'s' * (count != 1)}" if count else ": no valid pixel"
        self.extracted = extracted
        self.title.setText(title or "Spectrum")
        fitted = extracted is not None and extracted.parts is not None and self.bar.fit.isChecked()
        self._show_residuals(fitted and self.bar.residuals.isChecked())
        self.plot.set_value_label("" if cube is None else name, "" if cube is None else cube.unit)
        if cube is None or extracted is None:
            self.plot.set_curves([])
            return
        errors = self.bar.errors.isChecked()
        self.plot.set_curves(*spectrum_curves(extracted, cube.counts, mean, errors, self._names if fitted else None))
        if not self.residual_plot.isHidden():
            curve, area = residual_curves(extracted, cube.counts, mean)
            self.residual_plot.set_value_label("Resid.", "σ" if area else "")
            self.residual_plot.set_curves([curve], [area] if area else [])

    def _show_residuals(self, shown: bool) -> None:
        """The lower of the plots carries the spectral axis's labels."""
        if shown == self.residual_plot.isHidden():
            self.residual_plot.setVisible(shown)
            self.plot.titled = not shown
            self.plot.x_axis.setStyle(showValues=not shown)
            self.plot.x_axis.set_title("" if shown else self.plot.axis.title)
