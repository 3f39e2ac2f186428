"""A parameter map beside its uncertainty."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from PyQt6.QtCore import pyqtSignal
from PyQt6.QtWidgets import QDoubleSpinBox, QLineEdit, QWidget

from unweave.app.gui.views.controls import LineLabel, column, label, row
from unweave.app.gui.views.images.image_view import ImageView
from unweave.app.gui.views.images.scaling import Scale
from unweave.app.gui.views.names import quantity_text
from unweave.app.gui.views.numbers import number
from unweave.core.arrays import Floats
from unweave.core.separation.parameter_map import Shown

if TYPE_CHECKING:
    from astropy.wcs import WCS

HINT = "Blank pixels are too faint. The map is smoothed, so neighbouring pixels share their errors."
LINE_HINT = "Each pixel's flux is measured by itself, so noise makes some negative."


def parameter_scale(shown: Shown) -> Scale:
    """Velocities are blue for approach and red for recession, about zero."""
    return Scale(limits="Fixed", fixed=shown.limits, colour_map="Blue–red" if shown.is_velocity else "Viridis")


def _limit(typed: str | float | None) -> float | None:
    text = "" if typed is None else str(typed).strip().replace("−", "-")
    if text and not np.isfinite(float(text)):
        raise ValueError("a limit is a finite number")
    return float(text) if text else None


class ParameterView(QWidget):
    """``cursor_moved`` carries the pixel under the cursor on either image, and ``cut_changed`` follows ``min_snr``.

    Limits that the user has typed stay with their kind of map, from one run to the next.
    """

    cursor_moved = pyqtSignal(int, int)
    cursor_left = pyqtSignal()
    cut_changed = pyqtSignal()

    def __init__(self) -> None:
        super().__init__()
        self._shown: Shown | None = None
        self._kind, self._hint = "", HINT
        self._ratio: Floats | None = None
        self._typed: dict[str, tuple[float | None, float | None]] = {}
        self.map_view, self.error_view = ImageView(), ImageView()
        self.map_title, self.error_title = LineLabel(role="heading"), LineLabel(role="heading")
        self.readout = LineLabel(role="muted")
        self.low, self.high, self.min_snr = QLineEdit(), QLineEdit(), QDoubleSpinBox()
        for field, name in ((self.low, "Lower limit"), (self.high, "Upper limit")):
            field.setAccessibleName(name)
            field.setToolTip(f"{name} of the colour bar. Leave it empty to let the map decide.")
            field.setFixedWidth(self.fontMetrics().horizontalAdvance("−0.000000") + 12)
            field.editingFinished.connect(self._limits_typed)
        self.min_snr.setRange(0, 1e4)
        self.min_snr.setDecimals(1)
        self.min_snr.setSpecialValueText("any")
        self.min_snr.setKeyboardTracking(False)
        self.min_snr.setAccessibleName("Least signal to noise")
        self.min_snr.setToolTip("Blank the pixels in which the component's flux is fewer than so many times its error.")
        self.min_snr.valueChanged.connect(self.cut_changed)
        words = [label(text, wrap=False) for text in ("Limits", "to", "   Signal to noise ≥")]
        tools = row(words[0], self.low, words[1], self.high, words[2], self.min_snr, None, spacing=6)
        body = row()
        body.setSpacing(10)
        for title, view in ((self.map_title, self.map_view), (self.error_title, self.error_view)):
            body.addLayout(column(title, view, grow=view), 1)
            for signal, own in ((view.cursor_moved, self.cursor_moved), (view.cursor_left, self.cursor_left)):
                signal.connect(self._read_out)
                signal.connect(own)
        self.map_view.canvas.view_changed.connect(self.error_view.canvas.set_view)
        self.error_view.canvas.view_changed.connect(self.map_view.canvas.set_view)
        self.setLayout(column(body, tools, self.readout))

    def set_map(
        self,
        shown: Shown | None,
        title: str = "",
        wcs: WCS | None = None,
        kind: str = "",
        ratio: Floats | None = None,
        hint: str = HINT,
    ) -> None:
        """`kind` tells this map from others, and `ratio` is its component's signal to noise, if that is known."""
        self._shown, self._kind, self._ratio, self._hint = shown, kind, ratio, hint
        self.map_title.setText(title)
        self.error_title.setText("" if shown is None else "Uncertainty (1σ)")
        self.min_snr.setEnabled(ratio is not None)
        if shown is None:
            self.map_view.set_image(None)
            self.error_view.set_image(None)
        else:
            self.error_view.set_scale(Scale(limits="Fixed", fixed=shown.error_limits, colour_map="Cividis"))
            self.map_view.set_image(shown.values, wcs, shown.unit)
            self.error_view.set_image(shown.error, wcs, shown.unit)
        self._set_limits()
        self._read_out()

    def state(self) -> dict[str, Any]:
        return {"min_snr": self.min_snr.value(), "limits": {kind: list(ends) for kind, ends in self._typed.items()}}

    def restore(self, state: Mapping[str, Any]) -> None:
        """Take what is usable from a `state`."""
        self._typed, least = {}, state.get("min_snr")
        with suppress(AttributeError, TypeError, ValueError):
            self._typed = {kind: (_limit(low), _limit(high)) for kind, (low, high) in state.get("limits", {}).items()}
        self.min_snr.setValue(least if isinstance(least, int | float) else 0)
        self._set_limits()

    def _limits_typed(self) -> None:
        """What is no number, or would turn the colour bar round, is put back as it was."""
        with suppress(ValueError):
            ends = _limit(self.low.text()), _limit(self.high.text())
            low, high = self._limits(ends)
            if low < high:
                self._typed[self._kind] = ends
        self._set_limits()

    def _limits(self, typed: tuple[float | None, float | None]) -> tuple[float, float]:
        own = self._shown.limits if self._shown else (0.0, 1.0)
        return own[0] if typed[0] is None else typed[0], own[1] if typed[1] is None else typed[1]

    def _set_limits(self) -> None:
        shown, typed = self._shown, self._typed.get(self._kind, (None, None))
        if not np.less(*self._limits(typed)):  # One typed end may lie beyond another run's map.
            typed = None, None
        for field, given, own in zip((self.low, self.high), typed, self._limits((None, None)), strict=True):
            field.setEnabled(shown is not None)
            field.setText("" if given is None else f"{given:.10g}")
            field.setPlaceholderText(number(own, 5) if shown else "")
        if shown is not None:
            self.map_view.set_scale(replace(parameter_scale(shown), fixed=self._limits(typed)))

    def _read_out(self, x: int = -1, y: int = -1) -> None:
        view, values, errors = self.map_view, self.map_view.image, self.error_view.image
        view.set_cursor(x, y)
        self.error_view.set_cursor(x, y)
        if values is None or errors is None or not view.holds(x, y):
            self.readout.setText("" if values is None else self._hint)
            return
        value, error, text = float(values[y, x]), float(errors[y, x]), "Too faint"
        if np.isfinite(value):
            text = quantity_text(value, view.unit, 4, error if np.isfinite(error) else None)
        if self._ratio is not None and np.isfinite(self._ratio[y, x]):
            text += f"   S/N {self._ratio[y, x]:.1f}"
        self.readout.setText(f"{text}   {view.position_text(x, y)}")
