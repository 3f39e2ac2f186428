"""The controls for how images are shown."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from PyQt6.QtCore import pyqtSignal
from PyQt6.QtWidgets import QCheckBox, QDoubleSpinBox, QFormLayout, QLineEdit, QPushButton, QWidget

from unweave.app.gui.views.controls import ToolButton, chooser, row
from unweave.app.gui.views.images.scaling import COLOUR_MAPS, LIMITS, STRETCHES, Scale


class DisplayBar(QWidget):
    """Stretch, limits and colour map in front; smoothing and fixed limits folded away."""

    changed = pyqtSignal()
    contrast_reset = pyqtSignal()

    def __init__(self, colour_maps: Sequence[str] = COLOUR_MAPS, *, fixed_limits: bool = True) -> None:
        super().__init__()
        self._fixed = (0.0, 1.0)
        self.stretch = chooser(STRETCHES, "Stretch", "Sqrt, Log and Asinh bring out faint emission beside bright")
        self.limits = chooser(
            LIMITS if fixed_limits else LIMITS[:-1],
            "Limits",
            "the share of pixels between the ends of the colour bar."
            + (" Fixed keeps the present limits from channel to channel." if fixed_limits else ""),
        )
        self.limits.setCurrentText(Scale().limits)
        self.colour_map = chooser(colour_maps, "Colours", "right-drag on the image for bias and contrast")
        self.smoothing = QDoubleSpinBox()
        self.smoothing.setRange(0, 10)
        self.smoothing.setDecimals(1)
        self.smoothing.setSingleStep(0.5)
        self.smoothing.setSuffix(" pixels")
        self.smoothing.setSpecialValueText("None")
        self.smoothing.setKeyboardTracking(False)
        self.smoothing.setToolTip("The σ of a Gaussian. It changes the display alone, never the data.")
        self.inverted = QCheckBox("Invert the colours")
        self.low, self.high = QLineEdit(), QLineEdit()
        reset = QPushButton("Reset bias and contrast")
        form = QFormLayout()
        form.addRow("Smoothing", self.smoothing)
        if fixed_limits:
            form.addRow("Lower limit", self.low)
            form.addRow("Upper limit", self.high)
        form.addRow(self.inverted)
        form.addRow(reset)
        self.more = ToolButton("", "Smoothing and more display settings", symbol="sliders")
        self.more.add_menu(form)
        self.setLayout(row(self.stretch, self.limits, self.colour_map, self.more))
        for box in (self.stretch, self.limits, self.colour_map):
            box.currentIndexChanged.connect(self.changed)
        self.smoothing.valueChanged.connect(self.changed)
        self.inverted.toggled.connect(self.changed)
        self.low.editingFinished.connect(self._limits_typed)
        self.high.editingFinished.connect(self._limits_typed)
        reset.clicked.connect(self.contrast_reset)

    def scale(self, contrast_of: Scale | None = None) -> Scale:
        """The chosen scale, with the bias and contrast of another."""
        other = contrast_of or Scale()
        return Scale(
            self.stretch.currentText(),
            self.limits.currentText(),
            self.colour_map.currentText(),
            self.inverted.isChecked(),
            self.smoothing.value(),
            self._fixed,
            other.bias,
            other.contrast,
        )

    def show_limits(self, limits: tuple[float, float]) -> None:
        """Tell the bar the limits in use, which "Fixed" would keep."""
        self._fixed = limits
        for field, value in zip((self.low, self.high), limits, strict=True):
            field.setText(f"{value:.7g}")

    def state(self) -> dict[str, Any]:
        scale = self.scale()
        names = ("stretch", "limits", "colour_map", "inverted", "smoothing")
        return {name: getattr(scale, name) for name in names} | {"fixed": list(scale.fixed)}

    def restore(self, state: Mapping[str, Any]) -> None:
        """Take what is usable from a `state`."""
        self.blockSignals(True)
        for name in ("stretch", "limits", "colour_map"):
            getattr(self, name).setCurrentText(str(state.get(name)))
        if isinstance(state.get("inverted"), bool):
            self.inverted.setChecked(state["inverted"])
        with suppress(KeyError, TypeError, ValueError):
            self.smoothing.setValue(float(state["smoothing"]))
        with suppress(KeyError, TypeError, ValueError):
            self._fix(*state["fixed"])
        self.blockSignals(False)
        self.changed.emit()

    def _fix(self, low: str | float, high: str | float) -> None:
        low, high = float(low), float(high)
        if not 0 < high - low < math.inf:
            raise ValueError("The limits are not in order.")
        self.show_limits((low, high))

    def _limits_typed(self) -> None:
        if not (self.low.isModified() or self.high.isModified()):
            return
        # Limits out of order stay in their fields, since the other one may be typed next.
        with suppress(ValueError):
            self._fix(self.low.text(), self.high.text())
            self.limits.setCurrentText("Fixed")
            self.changed.emit()
