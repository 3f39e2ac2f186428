"""A family's spectra, with its anchors."""

from collections.abc import Sequence

import numpy as np
from PyQt6.QtCore import Qt, pyqtSignal
from PyQt6.QtGui import QMouseEvent

from unweave.app.gui.views.spectra.spectrum_plot import Curve, SpectrumPlot
from unweave.app.gui.views.theme import blend, current_theme
from unweave.core.arrays import Floats


class FamilyPlot(SpectrumPlot):
    """Each spectrum is scaled to its peak. ``picked`` carries the row of the spectrum nearest to a click.

    Anchors have no colour, because a colour always stands for a component.
    """

    picked = pyqtSignal(int)

    def __init__(self) -> None:
        self._spectra: Floats = np.empty((0, 1))
        self._anchors: Sequence[Floats] = ()
        super().__init__()
        self.setAccessibleName("The family's spectra")
        self.set_value_label("Relative to peak")

    def set_spectra(self, spectra: Floats | None, anchors: Sequence[Floats] = ()) -> None:
        self._spectra = np.empty((0, 1)) if spectra is None else _to_peak(spectra)
        self._anchors = [_to_peak(anchor) for anchor in anchors]
        self.restyle()

    def restyle(self) -> None:
        theme = current_theme()
        faint = blend(theme.base, theme.muted, 0.4)
        self.curves = [Curve(spectrum, faint, width=1) for spectrum in self._spectra] + [
            Curve(anchor, theme.text, "" if index else "Anchors", 1.5) for index, anchor in enumerate(self._anchors)
        ]
        self.set_curves(self.curves)
        super().restyle()

    def mousePressEvent(self, event: QMouseEvent) -> None:
        self._pressed = event.position()
        super().mousePressEvent(event)

    def mouseReleaseEvent(self, event: QMouseEvent) -> None:
        super().mouseReleaseEvent(event)
        still = (event.position() - getattr(self, "_pressed", event.position())).manhattanLength() < 4
        if event.button() == Qt.MouseButton.LeftButton and still and self._spectra.shape[1:] == (len(self.axis),):
            at = self.box.mapSceneToView(self.mapToScene(event.position().toPoint()))
            wide, high = self.box.viewPixelSize()
            across = (self.to_plot((self.axis.lo + self.axis.hi) / 2) - at.x()) / wide
            self.picked.emit(int(np.hypot(across, (self._spectra - at.y()) / high).min(axis=1).argmin()))


def _to_peak(spectra: Floats) -> Floats:
    return np.asarray(spectra / np.maximum(np.abs(spectra).max(axis=-1, keepdims=True), 1e-300))
