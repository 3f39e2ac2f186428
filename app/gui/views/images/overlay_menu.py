"""The button and menu for what is drawn over an image."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from unweave.app.gui.views.controls import ToolButton, add_action
from unweave.app.gui.views.images.image_view import ImageView
from unweave.app.gui.views.images.overlays import contour_lines
from unweave.app.gui.views.images.scaling import value_at

# Where contours lie on the colour bar.
CONTOUR_PLACES = np.array([0.3, 0.5, 0.7, 0.9])


class OverlayButton(ToolButton):
    def __init__(self, view: ImageView) -> None:
        super().__init__("", "Sky grid, compass, scale bar and contours", symbol="layers")
        self._view = view
        menu = self.add_menu()
        self.switches = {
            "grid": add_action(menu, "Sky grid\tG", self._apply, on=False),
            "compass": add_action(menu, "Compass", self._apply, on=True),
            "scale_bar": add_action(menu, "Scale bar", self._apply, on=True),
            "contours": add_action(menu, "Contours\tC", self._contour, "At the marks on the colour bar", on=False),
        }
        self.hold = add_action(
            menu, "Hold the contours", self._hold, "Keep these contours over other channels and bands", on=False
        )
        menu.addSeparator()
        self.switches["swapped"] = add_action(menu, "Read out in another frame", self._apply, on=False)
        view.redrawn.connect(self._follow)

    def state(self) -> dict[str, bool]:
        return {name: action.isChecked() for name, action in self.switches.items()}

    def restore(self, state: Mapping[str, Any]) -> None:
        for name, action in self.switches.items():
            if isinstance(state.get(name), bool):
                action.setChecked(state[name])

    def _apply(self) -> None:
        for name in ("grid", "compass", "scale_bar", "swapped"):
            setattr(self._view.overlays, name, self.switches[name].isChecked())
        self._view.canvas.update()

    def _follow(self) -> None:
        sky, swapped = self._view.overlays.sky, self.switches["swapped"]
        for name in ("grid", "compass", "scale_bar"):
            self.switches[name].setEnabled(sky is not None)
        swapped.setEnabled(sky is not None and sky.swappable)
        swapped.setText("Read out Galactic l and b" if sky is None or sky.equatorial else "Read out RA and Dec")
        if self.switches["contours"].isChecked() and not self.hold.isChecked():
            self._contour()

    def _hold(self) -> None:
        if self.hold.isChecked():
            self.switches["contours"].setChecked(True)
            self._view.colour_bar.set_marks(())
        else:
            self._contour()

    def _contour(self) -> None:
        view = self._view
        if view.shown is not None and self.switches["contours"].isChecked():
            levels = value_at(CONTOUR_PLACES, view.scale.stretch, *view.limits)
            view.overlays.set_contours(contour_lines(view.shown, levels))
            view.colour_bar.set_marks(CONTOUR_PLACES.tolist())
        else:
            self.hold.setChecked(False)
            view.overlays.set_contours(None)
            view.colour_bar.set_marks(())
