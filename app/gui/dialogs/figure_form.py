"""The choices of a figure, which start as the window's view is."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from PyQt6.QtCore import QSignalBlocker, pyqtSignal
from PyQt6.QtWidgets import QCheckBox, QComboBox, QDoubleSpinBox, QFormLayout, QLineEdit, QWidget

from unweave.app.gui.views.controls import label, tip
from unweave.app.gui.widgets import ask_to_open, button_text, column, row, shortened
from unweave.core.products.figure_options import by_panel
from unweave.core.separation.physical.sky import has_sky_maps
from unweave.core.separation.physical.telescope import has_fluxes
from unweave.core.separation.result import Result

LAYOUTS = {"overview": "Maps and spectra", "maps": "Maps", "spectra": "Spectra", "rgb": "RGB composite"}
STRETCHES = ("asinh", "sqrt", "log", "linear")
_WIDTHS = {None: "Automatic", "single": "One column (88 mm)", "double": "Two columns (180 mm)"}
_COLOURS = ("magma", "inferno", "viridis", "cividis", "turbo", "gray", "gray_r", "Blues", "own")
_FILE = "A FITS image…"


@dataclass(frozen=True)
class FigureView:
    """How the window shows a result, in a figure's terms. ``limits`` are by panel, and ``crop`` is x0, x1, y0, y1."""

    layout: str = "overview"
    components: tuple[int, ...] | None = None
    maps: str | None = None
    stretch: str = "asinh"
    colour_map: str = "magma"
    limits: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    crop: tuple[int, int, int, int] | None = None
    smoothing: float = 0.0
    min_snr: float = 0.0
    points: bool = True
    regions: bool = False


def _menu(choices: Mapping[Any, str]) -> QComboBox:
    menu = QComboBox()
    for key, text in choices.items():
        menu.addItem(text, key)
    return menu


def _field(placeholder: str, help_text: str) -> QLineEdit:
    edit = QLineEdit()
    edit.setPlaceholderText(placeholder)
    edit.setToolTip(tip(help_text))
    return edit


def _amount(most: float, suffix: str) -> QDoubleSpinBox:
    box = QDoubleSpinBox()
    box.setRange(0, most)
    box.setDecimals(1)
    box.setSuffix(suffix)
    box.setSpecialValueText("None")
    box.setKeyboardTracking(False)
    return box


class FigureForm(QWidget):
    """``regions`` is the text of those that have been drawn or loaded."""

    changed = pyqtSignal()

    def __init__(self, result: Result, folder: Path, regions: str = "") -> None:
        super().__init__()
        self._regions, self.regions = regions, QCheckBox("O&utline the regions")
        self._folder, self._usual_maps = folder, "sky" if has_fluxes(result) else "denoised"
        layouts = LAYOUTS | ({"parameters": "Parameter maps"} if result.parameter_maps else {})
        layouts |= {"lines": "Line maps"} if result.line_maps else {}
        self.kind = _menu(layouts | ({} if result.significance is None else {"significance": "Significance maps"}))
        self.column_width, self.stretch = _menu(_WIDTHS), _menu({name: name for name in STRETCHES})
        sky = {"sky": "On the sky"} if has_sky_maps(result) else {}
        self.maps = _menu(sky | {"denoised": "Denoised", "raw": "Not denoised"})
        self.colours = _menu({name: name for name in _COLOURS})
        self.colours.setEditable(True)
        self.colours.setToolTip(tip("Any of matplotlib's. Add one for a parameter, as in magma; sigma=plasma."))
        self.limits = _field(
            "Automatic",
            "LO:HI for all flux maps, in their unit on the cards: a power of ten that the figure adds to a colour bar "
            "does not count. For one panel, name a component's index, a parameter, or "
            "x or y of the spectra: 0=0:50; velocity=-200:200; x=0.5:7",
        )
        self.crop = _field("The whole field", "X0:X1,Y0:Y1 in pixels from 0, or the name of a region file.")
        self.smoothing, self.min_snr = _amount(10, " pixels"), _amount(1000, "")
        self.min_snr.setToolTip(tip("Blank the parameter maps where their component is below this signal to noise."))
        names = {index: shortened(one.name, 28) for index, one in enumerate(result.components)}
        self.contours = _menu({None: "None", **names, "data": "The data", _FILE: _FILE})
        self.levels = _field("Automatic", "Values, as in 5, 10, 20, or shares of the peak, as in 10%, 50%.")
        self.beam, self.points = QCheckBox("&Beam"), QCheckBox("Ring the &point sources")
        known = result.observation.beam
        self.beam_size = _field(
            f"{3600 * known[0]:.3g}, {3600 * known[1]:.3g}, {known[2]:.3g}" if known else "Major, minor, angle",
            "Its FWHM in arcseconds along the major and the minor axis, and its position angle in degrees.",
        )
        self.components = [QCheckBox(button_text(component.name, 28)) for component in result.components]
        form = QFormLayout()
        rows = {"S&how": self.kind, "&Width": self.column_width, "&Maps": self.maps, "S&tretch": self.stretch}
        rows |= {"C&olours": self.colours}
        for title, widget in (*rows.items(), ("&Limits", self.limits), ("C&rop", self.crop)):
            form.addRow(title, widget)
        form.addRow("Smoothin&g", self.smoothing)
        if result.parameter_maps:
            form.addRow("Least S/N", self.min_snr)
        form.addRow("Co&ntours", self.contours)
        form.addRow("L&evels", self.levels)
        if result.wcs is not None:
            form.addRow(row(self.beam, self.beam_size))
        if result.point_sources is not None:
            form.addRow(self.points)
        if regions:
            form.addRow(self.regions)
        self.beam.setChecked(result.wcs is not None)
        self.setLayout(column(form, label("Components", "heading"), *self.components, None))
        self._unit = ""
        self._connect()
        self.show_view(FigureView())

    def _connect(self) -> None:
        for menu in (self.kind, self.maps):
            menu.currentIndexChanged.connect(self._maps_chosen)
        for menu in (self.column_width, self.stretch, self.colours):
            menu.currentIndexChanged.connect(self.changed)
        for edit in (self.limits, self.crop, self.levels, self.beam_size, self.colours.lineEdit()):
            assert edit is not None
            edit.editingFinished.connect(self.changed)
        for box in (self.beam, self.points, self.regions, *self.components):
            box.toggled.connect(self.changed)
        self.smoothing.valueChanged.connect(self.changed)
        self.min_snr.valueChanged.connect(self.changed)
        self.contours.currentIndexChanged.connect(self._contours_chosen)

    def show_view(self, view: FigureView) -> None:
        with QSignalBlocker(self):
            for menu, key in ((self.kind, view.layout), (self.stretch, view.stretch)):
                menu.setCurrentIndex(max(menu.findData(key), 0))
            self.maps.setCurrentIndex(max(self.maps.findData(view.maps or self._usual_maps), 0))
            self.colours.setCurrentText(view.colour_map)
            self.limits.setText("; ".join(f"{key}={low:.6g}:{high:.6g}" for key, (low, high) in view.limits.items()))
            self.limits.setCursorPosition(0)
            self.crop.setText("{}:{},{}:{}".format(*view.crop) if view.crop else "")
            self.smoothing.setValue(view.smoothing)
            self.min_snr.setValue(view.min_snr)
            self.points.setChecked(view.points)
            self.regions.setChecked(view.regions and bool(self._regions))
            for index, box in enumerate(self.components):
                box.setChecked(view.components is None or index in view.components)
        self.changed.emit()

    def options(self) -> dict[str, Any]:
        """The keywords of `save_figure`."""
        chosen = [index for index, box in enumerate(self.components) if box.isChecked()]
        contours = None if self.contours.currentData() == _FILE else self.contours.currentData()
        return {
            "layout": self.kind.currentData(),
            "components": chosen[:3] if self.kind.currentData() == "rgb" else chosen,
            "width": self.column_width.currentData(),
            "denoised": self.maps.currentData() != "raw",
            "sky": self.maps.currentData() == "sky",
            "stretch": self.stretch.currentText(),
            "colour_map": by_panel(_entries(self.colours.currentText())),
            "limits": by_panel(_entries(self.limits.text())),
            "crop": self.crop.text().strip() or None,
            "smoothing": self.smoothing.value(),
            "min_snr": self.min_snr.value(),
            "contours": contours,
            "levels": None if contours is None else self.levels.text().strip() or None,
            "beam": self.beam.isChecked() and (self.beam_size.text().strip() or True),
            "points": self.points.isChecked(),
            "regions": self._regions if self.regions.isChecked() else None,
        }

    def _maps_chosen(self) -> None:
        """Maps in another unit do not keep the limits of those before."""
        unit = "σ" if self.kind.currentData() == "significance" else "sky" * (self.maps.currentData() == "sky")
        if unit != self._unit:
            kept = [entry for entry in _entries(self.limits.text()) if entry.rpartition("=")[0].strip(" 0123456789")]
            self.limits.setText("; ".join(kept))
        self._unit = unit
        self.changed.emit()

    def _contours_chosen(self) -> None:
        if self.contours.currentData() == _FILE:
            self.contours.setCurrentIndex(0)
            ask_to_open(self, "Contours", self._folder, "FITS (*.fits *.fit *.img *.gz)", self._add_file, several=False)
        self.changed.emit()

    def _add_file(self, paths: list[Path]) -> None:
        self.contours.addItem(shortened(paths[0].name, 28), str(paths[0]))
        self.contours.setCurrentIndex(self.contours.count() - 1)


def _entries(text: str) -> list[str]:
    return [entry.strip() for entry in text.split(";") if entry.strip()]
