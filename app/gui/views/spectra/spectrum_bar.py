"""The controls of the spectrum panel."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from PyQt6.QtCore import pyqtSignal
from PyQt6.QtWidgets import QCheckBox, QDoubleSpinBox, QFormLayout, QWidget

from unweave.app.gui.views.controls import ToolButton, chooser, row
from unweave.app.gui.views.numbers import unit_text
from unweave.app.gui.views.spectra.lines import can_mark
from unweave.app.gui.views.spectra.shown_axis import ShownAxis, unit_choices, usual_unit

if TYPE_CHECKING:
    from unweave.core.data.spectral import SpectralAxis

_SWITCHES = ("log_x", "log_y", "errors", "fit", "residuals", "mean", "lines")


class SpectrumBar(QWidget):
    axes_changed = pyqtSignal()
    lines_changed = pyqtSignal()
    changed = pyqtSignal()

    def __init__(self) -> None:
        super().__init__()
        self.units = chooser((), "Spectral unit", "values stay in the cube's own unit")
        self.log_x = ToolButton("Log x", "Logarithmic spectral axis", checkable=True)
        self.log_y = ToolButton("Log y", "Logarithmic values", checkable=True)
        self.errors = _switch("Errors", "A ±1σ band, from the file's variance or from the counts", True)
        self.fit = _switch("Fitted components", "Stack the components of the present run under the data", True)
        self.residuals = _switch("Residuals", "Data less fit, in σ when the noise is known", True)
        self.mean = _switch("Mean of the pixels", "Show a region's mean in place of its sum", False)
        self.lines = _switch("Mark common lines", "Needs an axis of energy, wavelength or frequency", False)
        self.redshift = QDoubleSpinBox()
        self.redshift.setRange(-0.5, 20)
        self.redshift.setDecimals(5)
        self.redshift.setSingleStep(0.001)
        self.redshift.setToolTip("The redshift z at which the lines are marked")
        form = QFormLayout()
        for switch in (self.errors, self.fit, self.residuals, self.mean):
            form.addRow(switch)
            switch.toggled.connect(self.changed)
        form.addRow(self.lines)
        form.addRow("Redshift", self.redshift)
        self.more = ToolButton("", "Errors, fit, residuals and line markers", symbol="sliders")
        self.more.add_menu(form)
        self.setLayout(row(self.units, self.log_x, self.log_y, self.more))
        for signal in (self.units.currentIndexChanged, self.log_x.toggled, self.log_y.toggled):
            signal.connect(self.axes_changed)
        self.lines.toggled.connect(self.lines_changed)
        self.redshift.valueChanged.connect(self._shifted)

    def set_axis(self, spectral: SpectralAxis, *, mean: bool) -> None:
        """Offer what suits a new cube, silently. The chosen unit stays if the same ones are on offer."""
        self.blockSignals(True)
        units = unit_choices(spectral)
        if units != [self.units.itemData(index) for index in range(self.units.count())]:
            self.units.clear()
            for unit in units:
                self.units.addItem(unit_text(unit), unit)
            self.units.setCurrentIndex(units.index(usual_unit(spectral)))
            self.log_x.setChecked(ShownAxis.of(spectral).wide)
        self.mean.setChecked(mean)
        for control in (self.lines, self.redshift):
            control.setEnabled(can_mark(spectral))
        self.blockSignals(False)

    def unit(self) -> str | None:
        unit: str | None = self.units.currentData()
        return unit

    def state(self) -> dict[str, Any]:
        switches = {name: getattr(self, name).isChecked() for name in _SWITCHES}
        return switches | {"unit": self.unit(), "redshift": self.redshift.value()}

    def restore(self, state: Mapping[str, Any]) -> None:
        """Take what is usable from a `state`."""
        self.blockSignals(True)
        if isinstance(state.get("redshift"), int | float):
            self.redshift.setValue(state["redshift"])
        for name in _SWITCHES:
            if isinstance(state.get(name), bool):
                getattr(self, name).setChecked(state[name])
        if (index := self.units.findData(str(state.get("unit")))) >= 0:
            self.units.setCurrentIndex(index)
        self.blockSignals(False)
        self.axes_changed.emit()

    def _shifted(self) -> None:
        self.lines.setChecked(True)
        self.lines_changed.emit()


def _switch(text: str, tip: str, on: bool) -> QCheckBox:
    box = QCheckBox(text)
    box.setToolTip(tip)
    box.setChecked(on)
    return box
