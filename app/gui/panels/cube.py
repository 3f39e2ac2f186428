"""The cube viewer beside its spectrum panel."""

from collections.abc import Sequence
from typing import Any

from PyQt6.QtCore import Qt
from PyQt6.QtGui import QShowEvent
from PyQt6.QtWidgets import QSplitter

from unweave.app.gui.session import Session
from unweave.app.gui.views.images.cube_viewer import CubeViewer
from unweave.app.gui.views.pacing import single_shot
from unweave.app.gui.views.spectra.spectrum_panel import SpectrumPanel
from unweave.core.data.cube import Cube
from unweave.core.separation.result import ComponentFit, Result


def show_fit(panel: SpectrumPanel, result: Result | None, components: Sequence[ComponentFit] = ()) -> None:
    """Stack a result's components under the panel's spectra, with the names of `components` if those are given."""
    if result is None:
        panel.set_fit(None)
        return
    names = [component.name for component in components or result.components]
    panel.set_fit(result.spectra, result.maps, result.background, names, result)


class CubePanel(QSplitter):
    def __init__(self, session: Session) -> None:
        super().__init__(Qt.Orientation.Horizontal)
        self._session = session
        self._cube: Cube | None = None
        self._regions = ""
        self._fit: object = None
        self._state: dict[str, Any] = {}
        # The spectrum takes in a new cube once the viewer has, and is painted: together they would stall the window.
        self._later = single_shot(self, self._fill_spectrum, 100)
        self.viewer, self.spectrum = viewer, spectrum = CubeViewer(), SpectrumPanel()
        self.addWidget(viewer)
        self.addWidget(spectrum)
        self.setChildrenCollapsible(False)
        self.setSizes([600, 480])
        viewer.cursor_moved.connect(spectrum.show_pixel)
        viewer.cursor_left.connect(spectrum.show_selection)
        viewer.region_selected.connect(spectrum.show_region)
        viewer.band_changed.connect(spectrum.set_band)
        viewer.regions_changed.connect(self._drawn)
        spectrum.band_changed.connect(viewer.set_band)
        session.changed.connect(self._refresh)

    @property
    def filling(self) -> bool:
        """Whether the spectrum has yet to take in a new cube."""
        return self._later.isActive()

    def state(self) -> dict[str, Any]:
        return self._state or {"viewer": self.viewer.state(), "spectrum": self.spectrum.state()}

    def restore(self, state: dict[str, Any]) -> None:
        """Set the viewer as it was, as soon as there is a cube."""
        self._state = state
        self._refresh()

    def showEvent(self, event: QShowEvent | None) -> None:
        super().showEvent(event)
        if self.filling:  # The first painting is yet to come.
            self._later.start()
        self._refresh()

    def _fill_spectrum(self) -> None:
        self.spectrum.set_cube(self._cube)
        self._refresh()

    def _drawn(self, regions: str) -> None:
        self._regions = regions

    def _refresh(self) -> None:
        session, cube, result = self._session, self._session.shown_cube, self._session.shown_result
        fresh = cube is not self._cube
        if fresh:
            if self._cube is not None:
                self.spectrum.clear()
            self._cube, self._fit = cube, None
            self.viewer.set_cube(cube)
            self._later.start()
            files = (session.data.opened, *session.data.further) if cube and session.data else ()
            self.viewer.set_headers(files[session.observation].headers if files else {})
        if cube is None:
            return
        if fresh or session.plan.regions != self._regions:
            self._regions = session.plan.regions
            self.viewer.set_regions(self._regions)
        if self.filling:
            return
        if self._state:
            state, self._state = self._state, {}
            for name, view in (("viewer", self.viewer), ("spectrum", self.spectrum)):
                if isinstance(stored := state.get(name), dict):
                    view.restore(stored)
        names = [component.name for component in session.components]
        fit = None if result is None else (session.run, names)
        if self.isVisible() and fit != self._fit:
            self._fit = fit
            show_fit(self.spectrum, result, session.components)
