"""What the fit leaves over, in σ."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from PyQt6.QtWidgets import QWidget

from unweave.app.gui.views.controls import LineLabel, chooser, column, row
from unweave.app.gui.views.images.image_view import ImageView
from unweave.app.gui.views.images.scaling import Scale
from unweave.app.gui.views.numbers import number
from unweave.app.gui.views.spectra.fit_curves import one_sigma
from unweave.app.gui.views.spectra.spectrum_plot import Curve, SpectrumPlot
from unweave.core.arrays import Floats

if TYPE_CHECKING:
    from astropy.wcs import WCS

    from unweave.core.data.spectral import SpectralAxis

RANGES = (3, 5, 10, 30, 100)
HINT = "A good fit leaves only noise. A shape in the map, or a feature in the spectrum, asks for another component."


class ResidualView(QWidget):
    """The map's colours are centred on zero and fixed in σ, so that a poor fit looks poor."""

    def __init__(self) -> None:
        super().__init__()
        self.map_view = ImageView(scale=Scale(limits="Fixed", colour_map="Blue–red"))
        self.map_view.canvas.placeholder = "No residuals yet"
        self.plot = SpectrumPlot()
        self.plot.symmetric = True
        self.plot.set_value_label("Residual", "σ")
        self.range = chooser([f"±{limit} σ" for limit in RANGES], "Limits", "the ends of the colour bar")
        self.range.setCurrentIndex(1)
        self.map_title, self.spectrum_title = LineLabel(role="heading"), LineLabel(role="heading")
        self.spectrum_title.setFixedHeight(self.range.sizeHint().height())
        self.map_title.setWhatsThis("The excess of the pixel's χ² over that of noise. Red is fitted worse than noise.")
        self.readout = LineLabel(role="muted")
        body = row()
        body.setSpacing(10)
        body.addLayout(column(row(self.map_title, self.range, grow=self.map_title), self.map_view), 1)
        body.addLayout(column(self.spectrum_title, self.plot), 1)
        self.setLayout(column(body, self.readout, margin=4))
        self.range.currentIndexChanged.connect(self._rescale)
        self.map_view.cursor_moved.connect(self._read_out)
        self.map_view.cursor_left.connect(self._read_out)
        self._rescale()
        self.set_residuals(None)

    def set_residuals(
        self,
        image: Floats | None,
        spectrum: Floats | None = None,
        spectral: SpectralAxis | None = None,
        wcs: WCS | None = None,
    ) -> None:
        self.map_view.set_image(image, wcs, "σ")
        self.plot.set_axis(spectral)
        if spectrum is None:
            self.plot.set_curves([])
        else:
            self.plot.set_curves([Curve(spectrum, steps=True)], [one_sigma(len(spectrum))])
        self.map_title.setText(_title("Misfit of each pixel's spectrum", image))
        self.spectrum_title.setText(_title("Residual of the whole field", spectrum))
        self._read_out()

    def _rescale(self) -> None:
        limit = RANGES[self.range.currentIndex()]
        self.map_view.set_scale(replace(self.map_view.scale, fixed=(-limit, limit), bias=0.5, contrast=1.0))

    def _read_out(self, x: int = -1, y: int = -1) -> None:
        view = self.map_view
        if view.holds(x, y):
            self.readout.setText(f"{view.value_text(x, y)}   {view.position_text(x, y)}")
        else:
            self.readout.setText("" if view.image is None else HINT)


def _title(name: str, values: Floats | None) -> str:
    good = np.empty(0) if values is None else values[np.isfinite(values)].astype(float)
    return f"{name}: rms {number(float(np.sqrt(np.mean(good**2))), 3)} σ" if good.size else name
