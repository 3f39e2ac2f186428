"""Moment maps and position-velocity cuts, with the choice of what they are of."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pyqtgraph as pg
from PyQt6.QtCore import QRectF, pyqtSignal
from PyQt6.QtWidgets import QComboBox, QDoubleSpinBox, QLineEdit, QPushButton, QWidget

from unweave.app.gui.views.controls import LineLabel, chooser, column, row
from unweave.app.gui.views.images.colour_bar import ColourBar
from unweave.app.gui.views.images.image_view import ImageView
from unweave.app.gui.views.images.scaling import Scale, colour_table, find_limits, quantise
from unweave.app.gui.views.plot import Plot
from unweave.core.data.typeset import title
from unweave.core.products.moments import DEFAULT_CLIP

if TYPE_CHECKING:
    from astropy.io import fits
    from astropy.wcs import WCS

_COLOURS = ("Inferno", "Blue–red", "Viridis")


class SourceBar(QWidget):
    """What is measured, in which channels, and from which line its velocities count."""

    changed = pyqtSignal()

    def __init__(self) -> None:
        super().__init__()
        self.source = chooser([], "Of", "the data, a component, or what the fit leaves")
        self.source.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        self.source.setMinimumContentsLength(12)
        self.band, self.line = QLineEdit(), QLineEdit()
        self._sources: list[dict[str, Any]] = []
        self._typed: dict[str, str | None] = {}
        for field, name, help_text in (
            (self.band, "Band", "The channels to use, as LO:HI, such as -300:300km/s. Empty is all of them."),
            (self.line, "Line at rest", "A line's place at rest, such as 6562.8Angstrom, for velocities in km/s"),
        ):
            field.setPlaceholderText(name)
            field.setAccessibleName(name)
            field.setToolTip(help_text)
            field.editingFinished.connect(self._take_typed)
        self.setLayout(layout := row(self.source, self.band, self.line))
        layout.setStretch(0, 1)
        self.source.activated.connect(self.changed)

    def set_choices(self, names: Sequence[str], *, has_data: bool, takes_line: bool) -> None:
        choices: list[tuple[str, dict[str, Any]]] = [(name, {"of": index}) for index, name in enumerate(names)]
        if has_data:
            less = [(f"Data less {name}", {"subtract": index}) for index, name in enumerate(names)]
            choices = [("Data", {}), *choices, ("Residual", {"of": "residual"}), *less]
        chosen, self._sources = self.choice_of_source, [asked for _, asked in choices]
        self.source.clear()
        self.source.addItems([text for text, _ in choices])
        self.source.setCurrentIndex(self._sources.index(chosen) if chosen in self._sources else 0)
        self.line.setVisible(takes_line)
        if not takes_line:
            self.line.clear()
            self._typed["line"] = None

    @property
    def choice_of_source(self) -> dict[str, Any]:
        return self._sources[self.source.currentIndex()] if self._sources else {}

    def choice(self) -> dict[str, Any]:
        """As the arguments of `moments` and `pv_cut`."""
        return self.choice_of_source | self._typed

    def _take_typed(self) -> None:
        self._typed = {"band": self.band.text().strip() or None, "line": self.line.text().strip() or None}
        self.changed.emit()


class MomentsView(QWidget):
    changed = pyqtSignal()

    def __init__(self) -> None:
        super().__init__()
        self.hdus: fits.HDUList | None = None
        self._wcs: WCS | None = None
        self.bar, self.view, self.status = SourceBar(), ImageView(), LineLabel(role="muted")
        self.order = chooser(["0: flux", "1: mean", "2: dispersion"], "Moment", "the map that is shown")
        self.clip, self.save = QDoubleSpinBox(), QPushButton("Save…")
        self.clip.setDecimals(1)
        self.clip.setValue(DEFAULT_CLIP)
        self.clip.setSuffix(" σ")
        self.clip.setKeyboardTracking(False)
        self.clip.setAccessibleName("Clip")
        self.clip.setToolTip("Moments 1 and 2 of the data leave out channels fainter than this. 0 keeps all.")
        self.save.setToolTip("Save all three moments as one FITS file")
        foot = row(self.status, self.order, self.clip, self.save, grow=self.status)
        self.setLayout(column(self.bar, self.view, foot, grow=self.view, margin=4))
        self.bar.changed.connect(self.changed)
        self.clip.valueChanged.connect(self.changed)
        self.order.currentIndexChanged.connect(self._draw)
        self.view.cursor_moved.connect(lambda x, y: self.status.setText(self.view.value_text(x, y)))
        self.view.cursor_left.connect(lambda: self.status.setText(""))

    def set_moments(self, hdus: fits.HDUList | None, wcs: WCS | None = None, problem: str = "") -> None:
        self.hdus, self._wcs, self.view.canvas.placeholder = hdus, wcs, problem
        self.save.setEnabled(hdus is not None)
        self._draw()

    def _draw(self) -> None:
        order = self.order.currentIndex()
        self.view.set_image(None)
        if self.hdus is not None:
            hdu = self.hdus[f"MOMENT{order}"]
            self.view.set_scale(Scale(limits="99%" if order else "99.9%", colour_map=_COLOURS[order]))
            self.view.set_image(hdu.data, self._wcs, hdu.header.get("BUNIT", ""))


class CutView(QWidget):
    changed = pyqtSignal()

    def __init__(self) -> None:
        super().__init__()
        self.hdus: fits.HDUList | None = None
        self.bar, self.plot, self.colour_bar = SourceBar(), Plot(), ColourBar()
        self.status, self.save = LineLabel(role="muted"), QPushButton("Save…")
        self.save.setToolTip("Save the cut as a FITS image")
        self.plot.setAccessibleName("Position-velocity cut")
        self._image = self.plot.place(pg.ImageItem(axisOrder="row-major"))
        self.plot.restyle()
        foot = row(self.status, self.save, grow=self.status)
        self.setLayout(column(self.bar, self.plot, self.colour_bar, foot, grow=self.plot, margin=4))
        self.bar.changed.connect(self.changed)

    def set_cut(self, hdus: fits.HDUList | None, status: str) -> None:
        self.hdus, plot, scale = hdus, self.plot, Scale(limits="99.9%")
        self.status.setText(status)
        self.save.setEnabled(hdus is not None)
        for item in (self._image, plot.x_axis, plot.y_axis):
            item.setVisible(hdus is not None)
        if hdus is None:
            self.colour_bar.set_range(scale, None, "")
            return
        header, channels = hdus[0].header, hdus["CHANNELS"].data
        # Uneven channels are drawn at their true places, as even rows that take the nearest one.
        order = np.argsort(channels["LO"])
        lo, hi = channels["LO"][order].astype(float), channels["HI"][order].astype(float)
        count = int(np.clip(round((hi.max() - lo[0]) / (hi - lo).min()), 1, 2000))
        places = lo[0] + (np.arange(count) + 0.5) / count * (hi.max() - lo[0])
        nearest = np.searchsorted(lo, places, "right") - 1
        image = np.where((places <= hi[nearest])[:, None], hdus[0].data[order[nearest]], np.nan)
        limits = find_limits(image, scale, from_zero=True)
        pixels = colour_table(scale).take(quantise(image, *limits)).astype("<u4")
        self._image.setImage(pixels.view(np.uint8).reshape(*image.shape, 4)[..., [2, 1, 0, 3]], autoLevels=False)
        length = header["CDELT1"] * image.shape[1]
        self._image.setRect(frame := QRectF(-length / 2, lo[0], length, hi.max() - lo[0]))
        plot.box.setRange(frame, padding=0)
        kinds = {"V": "Velocity", "F": "Frequency", "E": "Energy", "C": "Channel"}
        kind = "Wavenumber" if header["CTYPE2"].startswith("WAVN") else kinds.get(header["CTYPE2"][0], "Wavelength")
        plot.x_axis.set_title(title("Offset", header["CUNIT1"]))
        plot.y_axis.set_title(title(kind, header["CUNIT2"]))
        self.colour_bar.set_range(scale, limits, header.get("BUNIT", ""))
