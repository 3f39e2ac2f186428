"""A field for every choice of a `Preparation`."""

from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from PyQt6.QtCore import pyqtSignal
from PyQt6.QtWidgets import QCheckBox, QComboBox, QFormLayout, QLineEdit, QToolButton, QWidget

from unweave.app.gui.views.controls import label, tip
from unweave.app.gui.widgets import Fold, ask_to_open, column, row
from unweave.core.data.preparation import Preparation

_SEPARATOR = "; "
_IMAGES = "Images and cubes (*.fits *.fits.gz *.fit *.img *.expmap *.FTZ)"


@dataclass(frozen=True)
class Field:
    """``files`` is the filter of the field's file dialog, if it takes files."""

    title: str
    tip: str
    empty: str = ""
    kind: Literal["text", "several"] = "text"
    files: str = ""
    choices: tuple[str, ...] = ()
    folded: bool = False


FIELDS = {
    "band": Field(
        "Band",
        "The range to separate, such as 0.5:8keV. Join several with commas to skip sky lines: 6800:7200,7300:7500.",
        "everything",
    ),
    "channel_width": Field(
        "Channel width", "Such as 88eV. About half the instrument's resolution loses nothing.", "as in the file"
    ),
    "pixel": Field(
        "Pixel (arcsec)",
        "The size of a binned pixel. Larger pixels hold more counts and run faster.",
        "as in the file",
    ),
    "arf": Field(
        "ARF",
        "The effective area: one file, or one for each event list. Without it the parameters of X-ray models "
        "are biased, and no PHA files can be made.",
        "none",
        "several",
        "Effective areas (*.arf *.arf.gz *.fits)",
    ),
    "rmf": Field(
        "RMF or RSP",
        "The redistribution matrix: one file, or one for each event list. Without it a Gaussian resolution stands in.",
        "none",
        "several",
        "Responses (*.rmf *.rsp *.rmf.gz *.rsp.gz *.fits)",
    ),
    "exposure_map": Field(
        "Exposure map",
        "An image or a cube: one file, or one for each event list. It takes vignetting and chip gaps out of the sky "
        "maps. In s it multiplies the ARF, and in cm² s it replaces it.",
        "none",
        "several",
        _IMAGES,
    ),
    "psf": Field(
        "PSF",
        "A file of kernels, or a formula in arcseconds: gauss:FWHM, moffat:FWHM,BETA or king:CORE,SLOPE. A value "
        "follows the channel as in moffat:0.9@480nm:0.7@930nm,2.5. beam is a radio cube's, and fit measures it on the "
        "brightest point source.",
        "none",
        files=_IMAGES,
        choices=("beam", "fit", "gauss:1", "moffat:0.8,2.5", "king:5,1.5", "none"),
    ),
    "region": Field(
        "Region",
        "A region file of the sky to keep or to exclude. You can also draw a region on the cube and right-click it.",
        "the whole field",
        files="Regions (*.reg *.crtf *.fits)",
    ),
    "background": Field(
        "Background",
        "auto fits a flat sky, and with an exposure map particles too; none fits neither. A region or a "
        "blank-sky file measures it.",
        "auto for event lists, else none",
        files="Regions and blank-sky files (*.reg *.crtf *.fits *.fits.gz *.evt)",
        choices=("auto", "none"),
    ),
    "background_model": Field(
        "Background model",
        "One or more cubes of expected background counts. Each gets a fitted level.",
        "none",
        "several",
        _IMAGES,
    ),
    "spacing": Field(
        "Channel spacing",
        "Logarithmic channels widen along the band, as suits gamma rays and steep spectra.",
        "automatic",
        choices=("linear", "log"),
        folded=True,
    ),
    "extension": Field("Extension", "The name or number of the part of the file to read.", "automatic", folded=True),
    "axes": Field(
        "Axes",
        "The order of a plain array's axes, with c for the channel.",
        "automatic",
        choices=("cyx", "yxc"),
        folded=True,
    ),
    "spectral_axis": Field(
        "Spectral axis",
        "For a file that does not describe its channels: a unit, the first and last centre (400:900nm), or a range "
        "for each channel (0.2:0.75,0.8:1.1,1.1:2keV).",
        "as in the file",
        folded=True,
    ),
    "energy_scale": Field(
        "Energy scale",
        "For events without energies: the keV in one PI channel, and after a comma any offset.",
        "as in the file",
        folded=True,
    ),
    "medium": Field(
        "Medium",
        "Whether the wavelengths are in air or in vacuum. The two differ by 83 km/s.",
        "as in the file",
        choices=("air", "vacuum"),
        folded=True,
    ),
    "unit": Field("Unit", "The unit of the values, such as Jy/beam, K or count.", "as in the file", folded=True),
    "beam": Field(
        "Beam",
        "Its FWHM in arcseconds, or the major axis, the minor axis and the position angle in degrees: 5,4,-40.",
        "as in the file",
        folded=True,
    ),
    "noise_kind": Field(
        "Noise kind",
        "What the file's noise extension holds; none ignores it. Write UNC=error to name the extension too.",
        "as in the file",
        choices=("variance", "error", "inverse-variance", "inverse-error", "none"),
        folded=True,
    ),
    "mask_bits": Field(
        "Mask bits",
        "The values of the flags that mean bad data, such as 1,1024, or ~2 for all but the flag 2. zero is for a "
        "mask that marks the good values. Write DQI=4 to name the extension too.",
        "as in the file",
        choices=("all", "none", "zero"),
        folded=True,
    ),
    "exposure": Field(
        "Exposure",
        "In seconds, or a time such as 50ks. For several event lists, one for each with commas between.",
        "as in the file",
        folded=True,
    ),
}


class _Entry(QWidget):
    """One field. A region that was drawn has many lines, so it stands as a phrase until that is typed over."""

    edited = pyqtSignal()

    def __init__(self, field: Field, value: Any, folder: Path) -> None:
        super().__init__()
        self._field, self._value, self._folder = field, value, folder
        self._shown = _as_text(value)
        self.line = QLineEdit()
        editor: QWidget = self.line
        if field.choices:
            editor = box = QComboBox()
            box.addItems(field.choices)
            box.setLineEdit(self.line)
            box.setInsertPolicy(QComboBox.InsertPolicy.NoInsert)
        self.line.setText(self._shown)
        self.line.setClearButtonEnabled(bool(field.files) and not field.choices)
        self.line.setPlaceholderText(field.empty)
        self.line.textChanged.connect(self.edited)
        editor.setAccessibleName(field.title)
        self.setLayout(layout := row(editor, spacing=2))
        layout.setStretch(0, 1)
        self.setFocusProxy(editor)
        if field.files:
            browse = QToolButton()
            browse.setText("…")
            browse.setAccessibleName(f"Choose a file: {field.title}")
            browse.clicked.connect(self._browse)
            layout.addWidget(browse)

    def value(self) -> Any:
        text = self.line.text().strip()
        if text == self._shown:
            return self._value
        if self._field.kind == "several":
            return tuple(part.strip() for part in text.split(_SEPARATOR) if part.strip())
        return text or None

    def _browse(self) -> None:
        def chosen(paths: list[Path]) -> None:
            names = tuple(map(str, paths))
            self._value = names if self._field.kind == "several" else names[0]
            self._shown = _as_text(self._value)
            self.line.setText(self._shown)

        ask_to_open(self, self._field.title, self._folder, self._field.files, chosen)


def _as_text(value: Any) -> str:
    if isinstance(value, tuple):
        return _SEPARATOR.join(value)
    if isinstance(value, float):
        return f"{value:.6g}"
    text = "" if value is None else str(value)
    return "the region in use" if "\n" in text else text


class PreparationForm(QWidget):
    edited = pyqtSignal()

    def __init__(self, preparation: Preparation, folder: Path) -> None:
        super().__init__()
        self.entries: dict[str, _Entry] = {}
        front, folded = QFormLayout(), QFormLayout()
        folded.setContentsMargins(0, 0, 0, 0)
        for name, field in FIELDS.items():
            entry = self.entries[name] = _Entry(field, getattr(preparation, name), folder)
            entry.edited.connect(self.edited)
            title = label(field.title, wrap=False)
            title.setMinimumWidth(self.fontMetrics().horizontalAdvance("Background model"))
            for widget in (title, entry):
                widget.setToolTip(tip(f"{field.tip}\nMessages and commands call it --{name.replace('_', '-')}."))
            (folded if field.folded else front).addRow(title, entry)
        self.common_beam = QCheckBox("Smooth to a common beam")
        self.common_beam.setToolTip(tip("A resolution that changes along the band looks like an extra component."))
        self.common_beam.setChecked(preparation.common_beam)
        self.common_beam.toggled.connect(self.edited)
        folded.addRow("", self.common_beam)
        more = Fold("More", folded)
        seldom = (getattr(preparation, name) for name, field in FIELDS.items() if field.folded and name != "spacing")
        more.set_open(any(seldom) or preparation.common_beam or preparation.spacing == "log")
        self.setLayout(column(label("Leave a field empty to let the data decide.", "muted"), front, more, spacing=8))

    def preparation(self) -> Preparation:
        typed = {name: entry.value() for name, entry in self.entries.items()}
        return Preparation.checked(**typed, common_beam=self.common_beam.isChecked())

    def show_chosen(self, preparation: Preparation, supplied: Collection[str] = ()) -> None:
        """In each empty field, show what the data decided, or that it is among those `supplied` by the file."""
        for name, entry in self.entries.items():
            chosen = "" if entry.value() else _as_text(getattr(preparation, name))
            empty = "as in the file" if name in supplied else FIELDS[name].empty
            entry.line.setPlaceholderText(f"{chosen}  (automatic)" if chosen else empty)
