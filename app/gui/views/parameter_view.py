"""A parameter map beside its uncertainty."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from PyQt6.QtWidgets import QWidget

from unweave.app.gui.views.controls import LineLabel, column, row
from unweave.app.gui.views.image_view import ImageView
from unweave.app.gui.views.names import quantity_text
from unweave.app.gui.views.scaling import Scale
from unweave.core.separation.parameter_map import Shown

if TYPE_CHECKING:
    from astropy.wcs import WCS

HINT = "Blank pixels are too faint. The map is smoothed, so neighbouring pixels share their errors."


def parameter_scale(shown: Shown) -> Scale:
    """Velocities are blue for approach and red for recession, about zero."""
    return Scale(limits="Fixed", fixed=shown.limits, colour_map="Blue–red" if shown.is_velocity else "Viridis")


class ParameterView(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.map_view, self.error_view = ImageView(), ImageView()
        self.map_title, self.error_title = LineLabel(role="heading"), LineLabel(role="heading")
        self.readout = LineLabel(role="muted")
        body = row()
        body.setSpacing(10)
        for title, view in ((self.map_title, self.map_view), (self.error_title, self.error_view)):
            body.addLayout(column(title, view, grow=view), 1)
            view.cursor_moved.connect(self._read_out)
            view.cursor_left.connect(self._read_out)
        self.setLayout(column(body, self.readout))

    def set_map(self, shown: Shown | None, title: str = "", wcs: WCS | None = None) -> None:
        self.map_title.setText(title)
        self.error_title.setText("" if shown is None else "Uncertainty (1σ)")
        if shown is None:
            self.map_view.set_image(None)
            self.error_view.set_image(None)
        else:
            self.map_view.set_scale(parameter_scale(shown))
            self.error_view.set_scale(Scale(limits="Fixed", fixed=shown.error_limits, colour_map="Cividis"))
            self.map_view.set_image(shown.values, wcs, shown.unit)
            self.error_view.set_image(shown.error, wcs, shown.unit)
        self._read_out()

    def _read_out(self, x: int = -1, y: int = -1) -> None:
        view, values, errors = self.map_view, self.map_view.image, self.error_view.image
        view.set_cursor(x, y)
        self.error_view.set_cursor(x, y)
        if values is None or errors is None or not view.holds(x, y):
            self.readout.setText("" if values is None else HINT)
            return
        value, error, text = float(values[y, x]), float(errors[y, x]), "Too faint"
        if np.isfinite(value):
            text = quantity_text(value, view.unit, 4, error if np.isfinite(error) else None)
        self.readout.setText(f"{text}   {view.position_text(x, y)}")
