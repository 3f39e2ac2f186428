"""Choosing a family, its options and its ranges."""

from functools import partial
from pathlib import Path

from PyQt6.QtCore import pyqtSignal
from PyQt6.QtWidgets import QCheckBox, QComboBox, QFormLayout, QGridLayout, QLineEdit, QPushButton, QWidget

from unweave.app.gui.models.velocities import KM_S
from unweave.app.gui.views.controls import label, tip
from unweave.app.gui.views.names import parameter_label
from unweave.app.gui.views.numbers import with_unit
from unweave.app.gui.widgets import ask_to_open, column, holder, row, scrolled
from unweave.core.errors import InputError
from unweave.core.models.families.catalogue import FAMILIES, FILE_OPTIONS
from unweave.core.models.families.lines import PRESETS
from unweave.core.models.families.xspec_family import ABUNDANCE_TABLES
from unweave.core.models.parameter import Parameter

# Each option's label, its help, and its choices, of which the first leaves it unset.
OPTIONS: dict[str, tuple[str, str, tuple[str, ...]]] = {
    "file": ("File", "The table model, template or library. Stars may be a folder, or a pattern with *.", ()),
    "lines": ("Lines", "A file, or each line's rest position, unit and strength. Those marked ratio follow it.", ()),
    "expression": ("Expression", "Any of XSPEC's models, as in tbabs*(powerlaw+bremss).", ()),
    "abund": ("Abundances", "XSPEC's table of solar abundances.", ABUNDANCE_TABLES),
    "elements": ("Elements", "Optional: those to fit, joined by +, as in Si+S+Fe. Else all in the band.", ()),
    "transition": (
        "Transition",
        "Optional: n2hp, nh3, nh3-22, hcn, a file, or a list: -7.07 km/s 1; 0 km/s 5.",
        (),
    ),
    "maps": ("Element maps", "Optional: the table's additive parameters to map, as in Si+Fe, or all.", ()),
    "mtable": ("Multiply by", "Optional: a multiplicative XSPEC table.", ()),
    "dim": ("Dimension", "In how many ways the spectra vary.", ("From its parameters", "1", "2", "3", "4")),
    "parameters": ("Parameters", "Optional: the file's columns to use, joined by +, or none.", ()),
    "unit": ("Axis unit", "Optional: the unit of the file's axis, if the file does not state it.", ()),
    "values": (
        "Values",
        "Whether the file holds densities or amounts per bin.",
        ("Like the cube", "density", "amount"),
    ),
    "medium": ("Medium", "Whether the file's wavelengths are in air.", ("Like the cube", "air", "vacuum")),
    "columns": ("Columns", "Optional: what each holds, as in axis+flux+error or lo+hi+flux; or rows.", ()),
    "fold": ("Fold", "Whether the spectra still have to pass through the response.", ("no", "yes")),
    "flux": ("Brightness", "How the cube states it.", ("From its unit", "fnu", "flambda", "kelvin", "photons")),
    "resolution": ("Resolution", "Optional: the FWHM of the instrument's Gaussian profile, as in 2.5 Angstrom.", ()),
    "method": ("Training", "The paper's joint training takes minutes and gives no parameters.", ("fast", "paper")),
}
_NEBULAR_LINES = "Optional: the lines to fit, as in Halpha+NII_6583. Ratios are to the first."


class RangeRow:
    """One parameter: free between two values, or fixed at the first."""

    def __init__(self, default: Parameter) -> None:
        self.default = default
        self.free, self.lo, self.hi = QCheckBox(), QLineEdit(f"{default.lo:.8g}"), QLineEdit(f"{default.hi:.8g}")
        self.free.setChecked(default.free)
        self.hi.setEnabled(default.free)
        self.free.toggled.connect(self.hi.setEnabled)
        for widget, name in ((self.free, "is free"), (self.lo, "from"), (self.hi, "to")):
            widget.setAccessibleName(f"{default.name} {name}")
        self._untouched = self._text()

    def _text(self) -> str:
        return f"{self.lo.text()}:{self.hi.text()}" if self.free.isChecked() else self.lo.text()

    def chosen(self) -> dict[str, str]:
        """Nothing while it is at its default, which then follows the cube."""
        text = self._text().rstrip()
        unit = KM_S * (self.default.unit == KM_S and text[-1:] in tuple("0123456789."))  # The family's may be another.
        return {} if text == self._untouched else {self.default.name: text + unit}


class FamilyForm(QWidget):
    """``changed`` is emitted on every edit. The owner answers a new family or option with `set_parameters`."""

    changed = pyqtSignal()

    def __init__(self, *, has_response: bool) -> None:
        super().__init__()
        self._has_response = has_response
        self.family, self.preset = QComboBox(), QComboBox()
        self.fields: dict[str, QComboBox | QLineEdit] = {}
        self.ranges: dict[str, RangeRow] = {}
        for name, kind in FAMILIES.items():
            self.family.addItem(kind.title, name)
        self.preset.addItem("Own list", "")
        for name, (title, _) in PRESETS.items():
            self.preset.addItem(title, name)
        self._form, self._rows = QFormLayout(), {}
        self._form.addRow("Family", self.family)
        self._form.addRow("Preset", self.preset)
        for key, (title, help_text, choices) in OPTIONS.items():
            self._rows[key] = self._option_row(key, title, help_text, choices)
            self._form.addRow(title, self._rows[key])
        self._table = QWidget()
        self._contents = column(self._form, self._table, None, spacing=10)
        self.setLayout(column(scrolled(self._contents)))
        self.family.currentIndexChanged.connect(self._family_chosen)
        self.preset.currentIndexChanged.connect(self._preset_chosen)
        self._family_chosen()

    def set_family(self, name: str, options: dict[str, str] | None = None) -> None:
        self.family.setCurrentIndex(self.family.findData(name))
        for key, value in (options or {}).items():
            field = self.fields.get(key)
            if key == "lines" and value in PRESETS:
                self.preset.setCurrentIndex(self.preset.findData(value))
            elif isinstance(field, QComboBox):
                field.setCurrentText(value)
            elif field is not None:
                field.setText(value)

    def set_parameters(self, defaults: tuple[Parameter, ...]) -> None:
        """Show these ranges. Edits to a parameter whose default is unchanged are kept."""
        if defaults == tuple(own.default for own in self.ranges.values()):
            return
        old, self.ranges, grid = self.ranges, {}, QGridLayout()
        grid.setContentsMargins(0, 0, 0, 0)
        for place, title in enumerate(("Parameter", "Free", "From, or at", "To") if defaults else ()):
            grid.addWidget(label(title, "muted", wrap=False), 0, place)
        for line, default in enumerate(defaults, 1):
            own = old.get(default.name)
            if own is None or own.default != default:
                own = RangeRow(default)
                for signal in (own.free.toggled, own.lo.textChanged, own.hi.textChanged):
                    signal.connect(self.changed)
            self.ranges[default.name] = own
            name = label(with_unit(parameter_label(default.name), default.unit), wrap=False)
            for place, widget in enumerate((name, own.free, own.lo, own.hi)):
                grid.addWidget(widget, line, place)
        table = holder(grid)
        self._contents.replaceWidget(self._table, table)
        self._table.hide()
        self._table.deleteLater()
        self._table = table

    def options(self) -> dict[str, str]:
        chosen = {}
        for key in self._offered():
            field = self.fields[key]
            text = (
                field.text().strip()
                if isinstance(field, QLineEdit)
                else field.currentText() * bool(field.currentIndex())
            )
            if text:
                chosen[key] = text
        if "lines" in chosen and chosen["lines"] == PRESETS.get(self.preset.currentData(), ("", ""))[1]:
            chosen["lines"] = self.preset.currentData()
        if "file" in self._offered() and "file" not in chosen:
            raise InputError("Choose a file.")
        return chosen

    def chosen_ranges(self) -> dict[str, str]:
        return {name: text for own in self.ranges.values() for name, text in own.chosen().items()}

    def _offered(self) -> tuple[str, ...]:
        own = (key for key in FAMILIES[self.family.currentData()].options if key in OPTIONS)
        return (*own, *["resolution"] * (not self._has_response), "method")

    def _option_row(self, key: str, title: str, help_text: str, choices: tuple[str, ...]) -> QWidget:
        field: QComboBox | QLineEdit
        if choices:
            field = QComboBox()
            field.addItems(choices)
            field.currentIndexChanged.connect(self.changed)
        else:
            field = QLineEdit()
            field.setPlaceholderText("optional" * help_text.startswith("Optional"))
            field.textChanged.connect(self.changed)
        field.setToolTip(tip(help_text))
        field.setAccessibleName(title)
        self.fields[key] = field
        if key not in FILE_OPTIONS:
            return field
        browse = QPushButton("Choose…")
        browse.setAutoDefault(False)
        browse.clicked.connect(partial(self._browse, key))
        return holder(row(field, browse))

    def _browse(self, key: str, _checked: bool = False) -> None:
        def chosen(paths: list[Path]) -> None:
            self.set_family(self.family.currentData(), {key: str(paths[0])})

        ask_to_open(
            self,
            "Choose a file",
            Path.cwd(),
            "Spectra (*.fits *.mod *.csv *.txt *.dat *.ecsv *.qdp *.npy *.npz)",
            chosen,
        )

    def _family_chosen(self) -> None:
        for key, widget in self._rows.items():
            self._form.setRowVisible(widget, key in self._offered())
        self._form.setRowVisible(self.preset, self.family.currentData() == "lines")
        if isinstance(lines := self.fields["lines"], QLineEdit):
            nebular = self.family.currentData() == "nebular"
            lines.setPlaceholderText("All in the band" * nebular)
            lines.setToolTip(tip(_NEBULAR_LINES if nebular else OPTIONS["lines"][1]))
            if nebular:
                self.preset.setCurrentIndex(0)
                lines.clear()
        self.set_parameters(())
        self.changed.emit()

    def _preset_chosen(self) -> None:
        field = self.fields["lines"]
        if self.preset.currentData() and isinstance(field, QLineEdit):
            field.setText(PRESETS[self.preset.currentData()][1])
            field.setCursorPosition(0)
