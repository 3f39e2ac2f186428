"""The page on which regions are measured: a table, profiles, moment maps and position-velocity cuts."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from PyQt6.QtCore import Qt, pyqtSignal
from PyQt6.QtWidgets import QSplitter, QTabWidget

from unweave.app.gui.banner import explain
from unweave.app.gui.control_names import with_controls
from unweave.app.gui.jobs import Job, Jobs
from unweave.app.gui.panels.lazy_page import LazyPage
from unweave.app.gui.panels.measure_work import Lane, Measured, Request, Surveyor, apart
from unweave.app.gui.session import Session
from unweave.app.gui.views.measuring.kinematics_view import CutView, MomentsView
from unweave.app.gui.views.measuring.measure_table import MeasureTable
from unweave.app.gui.views.measuring.profile_view import ProfileView
from unweave.app.gui.views.regions.region_map import RegionMap
from unweave.app.gui.views.regions.region_text import grid_of
from unweave.app.gui.widgets import column
from unweave.core.analysis.apertures import ProfileKind
from unweave.core.analysis.field_units import flux_conversion
from unweave.core.data.cube import Cube
from unweave.core.data.region_frames import PixelGrid
from unweave.core.data.region_shapes import Term, written
from unweave.core.errors import InputError
from unweave.core.products.moments import moments
from unweave.core.products.pv_cut import SLITS, pv_cut
from unweave.core.separation.physical.telescope import has_fluxes
from unweave.core.separation.result import Result


class MeasurePage(LazyPage):
    """Its regions are the session's. ``save_wanted`` gives what to call a table or a FITS file, and that."""

    save_wanted = pyqtSignal(str, object)

    def __init__(self, session: Session, jobs: Jobs) -> None:
        super().__init__(session)
        self.measured: Measured | None = None
        self._result: Result | None = None
        self._surveyor: Surveyor | None = None
        self._grid, self._band = PixelGrid(None), ""
        self._jobs, self._of_maps, self._of_cube = jobs, Lane(jobs, "measure"), Lane(jobs, "moments")
        self.map, self.table = RegionMap(), MeasureTable()
        self.profile, self.moments, self.cut = ProfileView(), MomentsView(), CutView()
        self.tools, upper, whole = QTabWidget(), QSplitter(), QSplitter(Qt.Orientation.Vertical)
        for name, view in (("Profile", self.profile), ("Moments", self.moments), ("Position–velocity", self.cut)):
            self.tools.addTab(view, name)
            view.changed.connect(self._ask)
        for splitter, parts, sizes in (
            (upper, (self.map, self.tools), (4500, 5500)),
            (whole, (upper, self.table), (6200, 3800)),
        ):
            for part in parts:
                splitter.addWidget(part)
            splitter.setChildrenCollapsible(False)
            splitter.setSizes(sizes)
        self.setLayout(column(whole))
        self.setFocusProxy(self.map)
        self._connect()

    def _connect(self) -> None:
        layer = self.map.layer
        layer.edited.connect(lambda text: self.session.edit("region", regions=text))
        layer.edited.connect(self._ask)
        layer.replaced.connect(self._ask)
        layer.selection_changed.connect(self._ask)
        layer.selection_changed.connect(self._point_to_selected)
        for source in (layer, self.map.button):
            source.failed.connect(lambda message: self._jobs.report(InputError(message)))
        self.tools.currentChanged.connect(self._ask)
        self.table.picked.connect(self._pick)
        self.table.component.activated.connect(self._survey)
        self.table.component.activated.connect(self._ask)
        self.table.band.editingFinished.connect(self._take_band)
        self.table.save.clicked.connect(lambda: self.save_wanted.emit("regions", self.measured and self.measured.table))
        self.profile.save.clicked.connect(lambda: self.save_wanted.emit("profile", self.profile.table))
        self.moments.save.clicked.connect(lambda: self.save_wanted.emit("moments", self.moments.hdus))
        self.cut.save.clicked.connect(lambda: self.save_wanted.emit("pv", self.cut.hdus))

    def subject(self) -> object:
        session = self.session
        return session.run, session.components, session.cube, session.plan.settings.systemic

    def refresh(self) -> None:
        if self.subject() != self._drawn:
            self._of_maps.clear()
            self._of_cube.clear()
            self._drawn = None
        super().refresh()
        if self.isVisible() and self._result is not None and self.map.layer.text != self.session.plan.regions:
            self.map.layer.set_text(self.session.plan.regions, self._grid, quiet=True)

    def draw(self) -> None:
        self._result = result = self.session.result
        self._surveyor = None
        self._show_table(None, "Measuring…" if result else "")
        self.profile.set_profile(None, "")
        self.moments.set_moments(None)
        self.cut.set_cut(None, "")
        if result is None:
            self.map.set_maps(None)
            return
        names, shown, physical = [fit.name for fit in result.components], flux_conversion(result), has_fluxes(result)
        self.map.set_maps(result.denoised_maps, names, result.wcs, shown.unit, shown.scale)
        takes_line = result.spectral.kind not in ("velocity", "channel")
        for view in (self.moments, self.cut):
            view.bar.set_choices(names, has_data=self.session.cube is not None, takes_line=takes_line)
        for widget in (self.table.band, self.table.band_label):
            widget.setVisible(physical)
        self.table.set_names(names)
        self._survey()
        # Image coordinates are the maps' pixels here, as for `measure`.
        self._grid = grid_of(Cube(np.zeros((1, 1, 1)), np.ones((1, 1, 1), bool), result.spectral, wcs=result.wcs))
        self.map.layer.set_text(self.session.plan.regions, self._grid, quiet=True)

    def _take_band(self) -> None:
        if self._result is not None and self._band != (band := self.table.band.text().strip()):
            self._band = band
            self._survey()
            self._ask()

    def _survey(self) -> None:
        """Begin anew, with the band and the components that are chosen."""
        if (result := self._result) is not None:
            self._surveyor = Surveyor(result, self._band * has_fluxes(result), self.table.components)
            self._of_maps.clear()

    def _terms(self) -> tuple[list[Term], Term | None]:
        """The regions that have an area, and the selected one, which may be a line."""
        layer = self.map.layer
        selected = (
            layer.shapes[layer.index].term if layer.index is not None and layer.index < len(layer.shapes) else None
        )
        return [area.term for area in layer.shapes if area.term.has_area], selected

    def _chosen(self, kinds: tuple[str, ...]) -> Term | None:
        """The selected region if it is of one of these kinds; with none selected, the last that is."""
        selected = self._terms()[1]
        terms = [area.term for area in self.map.layer.shapes] if selected is None else [selected]
        return next((term for term in terms[::-1] if term.shapes[0].kind in kinds and not term.excluded), None)

    def _ask(self) -> None:
        """Bring the table and the tool on show up to date."""
        if self._result is None or self._surveyor is None or self._drawn is None:
            return
        terms = self._terms()[0]
        work = partial(self._surveyor.table, terms)
        self._of_maps.ask(
            "table", Request(terms, work, self._table_done, lambda error: self._show_table(None, explain(error)))
        )
        asks = self._ask_profile, self._ask_moments, self._ask_cut
        asks[self.tools.currentIndex()]()

    def _table_done(self, measured: Measured) -> None:
        hint = "This is the whole field. Draw or load regions to measure them. " * (measured.places[0] < 0)
        self._show_table(measured, hint + with_controls(" ".join(measured.shown.notes)))

    def _show_table(self, measured: Measured | None, status: str) -> None:
        self.measured = measured
        self.table.set_table(measured.shown if measured else None, status)
        self._point_to_selected()

    def _point_to_selected(self) -> None:
        terms, selected = self._terms()
        place = next((place for place, term in enumerate(terms) if term is selected), None)
        rows, current = self.measured.places if self.measured else [], self.table.grid.currentIndex().row()
        if place is None or place not in rows:
            self.table.point_to(None)
        else:
            self.table.point_to(current if 0 <= current < len(rows) and rows[current] == place else rows.index(place))

    def _pick(self, row: int) -> None:
        layer = self.map.layer
        with_area = [index for index, area in enumerate(layer.shapes) if area.term.has_area]
        if self.measured is not None and 0 <= self.measured.places[row] < len(with_area):
            layer.select(with_area[self.measured.places[row]])

    def _ask_profile(self) -> None:
        terms, chosen, view, surveyor = (
            self._terms()[0],
            self._chosen(("circle", "ellipse")),
            self.profile,
            self._surveyor,
        )
        kind: ProfileKind = "azimuthal" if view.kind.currentIndex() else "radial"
        bins = view.bins.value()

        def work(job: Job) -> Any:
            if chosen is None or surveyor is None:
                raise InputError("Draw or select a circle, an ellipse or an annulus.")
            return surveyor.profile(terms, terms.index(chosen), kind, bins, job)

        def done(table: Any) -> None:
            view.set_profile(table, f"Region {table['region'][0]}. Neighbouring bins share some of their errors.")

        self._of_maps.ask(
            "profile",
            Request((terms, chosen, kind, bins), work, done, lambda error: view.set_profile(None, explain(error))),
        )

    def _ask_moments(self) -> None:
        view, wcs = self.moments, self._result and self._result.wcs
        asked = view.bar.choice() | {"clip": view.clip.value()}
        done, failed = partial(view.set_moments, wcs=wcs), lambda error: view.set_moments(None, problem=explain(error))
        self._of_cube.ask("moments", Request(asked, self._on_cube(moments, asked), done, failed, "Making moment maps"))

    def _ask_cut(self) -> None:
        view, chosen = self.cut, self._chosen(SLITS)
        asked = view.bar.choice() | {"slit": written([chosen] if chosen else [])}
        work = self._on_cube(pv_cut, asked) if chosen else _no_slit
        done = partial(
            view.set_cut, status="Offsets grow towards the right of the map." * bool(chosen and chosen.has_area)
        )
        self._of_cube.ask("cut", Request(asked, work, done, lambda error: view.set_cut(None, explain(error))))

    def _on_cube(self, make: Callable[..., Any], asked: dict[str, Any]) -> Callable[[Job], Any]:
        assert self._result is not None
        cube, result = self.session.cube, apart(self._result)
        return lambda job: make(cube, result, progress=job.progress, **asked)


def _no_slit(_: Job) -> None:
    raise InputError("Draw or select a box along the cut, or an ellipse for its major axis.")
