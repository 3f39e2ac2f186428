"""A component's parameter maps, on its card."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from PyQt6.QtCore import QSignalBlocker, Qt
from PyQt6.QtWidgets import QComboBox, QSizePolicy, QWidget

from unweave.app.gui.views.components.parameter_view import parameter_scale
from unweave.app.gui.views.controls import LineLabel, column, row
from unweave.app.gui.views.images.image_view import ImageView
from unweave.app.gui.views.names import parameter_label, quantity_text
from unweave.core.separation.parameter_map import Shown

if TYPE_CHECKING:
    from astropy.wcs import WCS


class ParameterPane(QWidget):
    """One map at a time, under a heading of a given height. With several maps, the heading is a list of them."""

    def __init__(self, heading_height: int) -> None:
        super().__init__()
        self.shown: Shown | None = None
        self._maps: Sequence[Shown] = ()
        self._wcs: WCS | None = None
        self.title, self.chooser, self.value = LineLabel(role="heading"), QComboBox(), LineLabel(role="muted")
        self.title.setAlignment(Qt.AlignmentFlag.AlignVCenter)
        self.value.setAlignment(Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter)
        self.chooser.setAccessibleName("Parameter map on show")
        self.chooser.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToContents)
        self.view = ImageView()
        self.view.overlays.compass = self.view.overlays.scale_bar = False
        self.view.canvas.setAccessibleName("Parameter map")
        self.view.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
        for widget in (self.title, self.chooser):
            widget.setFixedHeight(heading_height)
        head = row(self.title, self.chooser, self.value, grow=self.title)
        head.setStretchFactor(self.value, 1)
        self.setLayout(column(head, self.view, grow=self.view))
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
        self.chooser.currentIndexChanged.connect(self._draw)

    def set_maps(self, maps: Sequence[Shown], wcs: WCS | None) -> None:
        """The parameter on show stays, as long as it has a map."""
        names = ["Velocity" if one.is_velocity else parameter_label(one.name) for one in maps]
        chooser = self.chooser
        self._maps, self._wcs = maps, wcs
        if names != [chooser.itemText(place) for place in range(chooser.count())]:
            chosen = chooser.currentText()
            with QSignalBlocker(chooser):
                chooser.clear()
                chooser.addItems(names)
                chooser.setCurrentIndex(max(chooser.findText(chosen), 0))
            self.title.setText(chooser.currentText())
            self.title.setVisible(len(maps) == 1)
            chooser.setVisible(len(maps) > 1)
        self._draw()

    def point(self, x: int, y: int) -> None:
        """Mark a pixel, and give its value and error."""
        self.view.set_cursor(x, y)
        text = ""
        if self.shown is not None and self.view.holds(x, y):
            value, error = float(self.shown.values[y, x]), float(self.shown.error[y, x])
            text = quantity_text(value, "", 4, error if np.isfinite(error) else None)
            text = text if np.isfinite(value) else "too faint"
        self.value.setText(text)

    def _draw(self) -> None:
        self.shown = shown = self._maps[self.chooser.currentIndex()] if self._maps else None
        if shown is None:
            self.view.set_image(None)
        else:
            self.view.scale = parameter_scale(shown)
            self.view.set_image(shown.values, self._wcs, shown.unit)
