"""The gallery of components, with each one's model and parameters, and the way on."""

from collections.abc import Iterable
from contextlib import suppress
from functools import partial

import numpy as np
from pydantic import ValidationError
from PyQt6.QtCore import pyqtSignal
from PyQt6.QtGui import QResizeEvent
from PyQt6.QtWidgets import QCheckBox, QWidget

from unweave.app.gui.actions import Actions
from unweave.app.gui.control_names import with_controls
from unweave.app.gui.jobs import Jobs
from unweave.app.gui.models.strip import RankedStrip
from unweave.app.gui.panels.knowledge_menu import KnowledgeButton
from unweave.app.gui.panels.model_menu import ModelButton
from unweave.app.gui.panels.ranking import follow
from unweave.app.gui.panels.systemic import SystemicField
from unweave.app.gui.preferences import Preferences
from unweave.app.gui.run_state import point_places
from unweave.app.gui.session import Session
from unweave.app.gui.views.components.gallery import CARD_WIDTH, ComponentGallery
from unweave.app.gui.views.components.points_card import Points
from unweave.app.gui.views.controls import label, tip
from unweave.app.gui.views.spectra.shown_axis import ShownAxis
from unweave.app.gui.widgets import button_text, column, row
from unweave.app.gui.wording import flux_text, readings_text
from unweave.core.analysis.field_units import flux_conversion
from unweave.core.data.cube import Cube
from unweave.core.models.reference import ModelRef
from unweave.core.products.flux_exports import energy_flux_text, shown_sky_maps
from unweave.core.products.quoted import flux_maps, flux_range_text, flux_scale, quoted_map, quoted_mean
from unweave.core.products.session import Constraint, constraint_of
from unweave.core.products.totals import totals_of
from unweave.core.separation.parameter_map import ParameterMap, Shown
from unweave.core.separation.physical.sky import PHOTON_FLUX_UNIT, has_sky_maps, point_fluxes
from unweave.core.separation.physical.telescope import has_fluxes
from unweave.core.separation.result import Result

_STRIP_WIDTH = 214
_PLAIN = {"Free: the data decide": "free", "Fixed at this spectrum": "fixed"}


def constraint_text(constraint: Constraint) -> str:
    return constraint.name if isinstance(constraint, ModelRef) else constraint.capitalize()


def _by_component(of: Result | Cube, maps: Iterable[ParameterMap], systemic: str | None) -> dict[int, list[Shown]]:
    shown: dict[int, list[Shown]] = {}
    for one in maps:
        shown.setdefault(one.component, []).append(quoted_map(of, one, systemic=systemic))
    return shown


def _points_of(result: Result) -> Points | None:
    """In photons if the effective area is known, and else in the units of the components' fluxes."""
    sources, places = result.point_sources, point_places(result)
    if sources is None or places is None:
        return None
    totals, (scale, unit) = totals_of(result), flux_scale(result)
    fluxes = np.column_stack([sources.flux, sources.flux_error]) * scale
    if has_fluxes(result):
        fluxes, unit = np.column_stack([found[:, 0] for found in point_fluxes(result)]), PHOTON_FLUX_UNIT
    spectra, errors = sources.spectra * totals.factor, sources.spectra_error * totals.factor
    return Points(places, fluxes, unit, spectra, errors, totals.spectrum_unit)


class ComponentsPanel(QWidget):
    assigned = pyqtSignal(int, object)
    manager_wanted = pyqtSignal(int)
    drawing_wanted = pyqtSignal()

    def __init__(self, session: Session, actions: Actions, jobs: Jobs, preferences: Preferences) -> None:
        super().__init__()
        self._session, self._jobs, self._preferences = session, jobs, preferences
        self._drawn: object = None
        self._axes: object = None
        self._ranking_chosen = False
        self.gallery = ComponentGallery()
        self.choosers: list[ModelButton] = []
        self.knowledge: list[KnowledgeButton] = []
        self.hint, self.go_on = label(), actions.button("continue", primary=True)
        self.denoised = QCheckBox("Denoised")
        self.denoised.setChecked(True)
        self.denoised.setToolTip(tip("Denoised maps show structure best. Fluxes are measured on the others."))
        self.sky = QCheckBox("Sky")
        self.sky.setChecked(True)
        self.sky.setToolTip(
            tip("Take the exposure and the PSF out of the maps, and give photons if the area is known.")
        )
        self.sky.hide()
        self.significance = QCheckBox("Significance")
        self.significance.setToolTip(tip("Show each denoised map over its error, in σ."))
        self.significance.hide()
        self.points = QCheckBox("Points")
        self.points.setChecked(True)
        self.points.setToolTip(tip("Ring the point sources on the maps, and list them with their spectra."))
        self.points.hide()
        self.strip, self.ranking = RankedStrip(jobs), QCheckBox("Ranked models")
        self.strip.setFixedWidth(_STRIP_WIDTH)
        self.strip.hide()
        self.ranking.setToolTip(tip("List the models by how well they fit the selected component."))
        self.systemic = SystemicField(session)
        bar = row(
            self.hint,
            self.systemic,
            self.ranking,
            self.points,
            self.significance,
            self.denoised,
            self.sky,
            self.go_on,
            margin=4,
            spacing=12,
        )
        bar.setStretch(0, 1)
        self.setLayout(layout := column(bar, row(self.gallery, self.strip, spacing=2), spacing=0))
        layout.setStretch(1, 1)
        self.gallery.model_dropped.connect(self._dropped)
        self.gallery.selection_changed.connect(self.strip.set_selected)
        self.strip.assigned.connect(self.assigned)
        self.ranking.toggled.connect(self.strip.setVisible)
        self.ranking.clicked.connect(self._keep_ranking)
        follow(self.strip, session)
        self.denoised.toggled.connect(self._draw)
        self.sky.toggled.connect(self._draw)
        self.points.toggled.connect(self._draw)
        self.significance.toggled.connect(self._draw)
        session.changed.connect(self._refresh)
        session.frame_changed.connect(self._draw)

    def _refresh(self) -> None:
        session, components = self._session, self._session.components
        self.gallery.set_components([component.name for component in components])
        del self.choosers[len(components) :], self.knowledge[len(components) :]
        for index in range(len(self.choosers), len(components)):
            chooser = ModelButton(session, "", _PLAIN)
            chooser.setAccessibleName(f"Model of component {index}")
            chooser.setToolTip(tip("Hold this component's spectrum to a model, fix it, or leave it free."))
            chooser.chosen.connect(partial(self.assigned.emit, index))
            chooser.manager_wanted.connect(partial(self.manager_wanted.emit, index))
            self.choosers.append(chooser)
            self.knowledge.append(more := KnowledgeButton(session, self._preferences, index))
            more.drawing_wanted.connect(self.drawing_wanted)
            more.failed.connect(self._jobs.report)
            (controls := QWidget()).setLayout(row(chooser, more, grow=chooser, spacing=4))
            self.gallery.set_controls(index, controls)
        for index, (component, chooser) in enumerate(zip(components, self.choosers, strict=True)):
            pending = session.pending.get(index)
            chooser.setText(button_text(f"Model: {constraint_text(pending or constraint_of(component))}", 30))
            chooser.setEnabled(session.editable and session.cube is not None)
            self.knowledge[index].refresh()
        self.go_on.setText("Resume" if session.live and session.live.paused else "Continue")
        self.strip.setEnabled(session.editable)
        self.hint.setText(self._hint())
        self._draw()

    def select(self, index: int) -> None:
        self.gallery.select(index)
        self.strip.set_selected(index)

    def resizeEvent(self, event: QResizeEvent | None) -> None:
        self._fit_ranking()

    def _fit_ranking(self) -> None:
        """Until the user chooses, the ranking is shown whenever the cards fit in one row beside it, and hold still."""
        if not self._ranking_chosen:
            room = sum(self.gallery.widths) * CARD_WIDTH + _STRIP_WIDTH + 30 <= self.width()
            ranked = self._session.run is not None or (self._session.live is not None and not self._session.running)
            self.ranking.setChecked(room and ranked)

    def _keep_ranking(self) -> None:
        self._ranking_chosen = True

    def _details(self, index: int) -> str:
        session, run, frame = self._session, self._session.run, self._session.frame
        if index in session.pending or session.knowledge.of(index) != session.applied_knowledge.of(index):
            return "Applies when you continue."
        if frame is not None:
            # The empty line stands for the flux, so that the maps hardly change size when the run ends.
            means = [one for one in frame.parameter_maps if one.component == index]
            return "\n".join(filter(None, (" ", self._means_text(means))))
        if run is None:
            return "From the earlier data." if session.basis else " "
        result = session.result_of(run.number)
        fluxes = ",  ".join(filter(None, (energy_flux_text(result, index), flux_text(result, index))))
        if ends := flux_range_text(result, index):
            fluxes += "  " + f"({ends} fit as well)".replace(" ", "\N{NO-BREAK SPACE}")
        return "\n".join(filter(None, (fluxes, readings_text(result, index))))

    def _means_text(self, maps: Iterable[ParameterMap]) -> str:
        of, systemic = self._session.result or self._session.cube, self._session.plan.settings.systemic
        return "" if of is None else ",  ".join(quoted_mean(of, one, systemic).text() for one in maps)

    def _hint(self) -> str:
        session = self._session
        if session.running and session.live and session.live.training:
            return "Training the models for this cube. They are kept, so the next run starts at once."
        if session.running:
            return "Running… Pause to change a component's model on the way."
        if session.live:
            return "Paused. You can make any component free, modelled or fixed before you resume."
        if session.frame:
            return "This is an earlier iteration. Move the slider to its end to get back to the result."
        if session.run is None and session.basis is not None:
            return f"These are the components of run {session.basis.number}. Continue to fit them to the new data."
        if session.has_changes and not session.pending:
            return "Continue to refit every component with what you know."
        if session.pending or session.unsought:
            return "Continue to refit every component with your models."
        if any(component.model for component in session.components):
            return "Check the residuals, change a model and continue, or export."
        return "Give a model to any component that you recognise and continue, or export these as they are."

    def _draw(self) -> None:
        self._draw_cards()
        for index, component in enumerate(self._session.components[: len(self.choosers)]):
            self.gallery.set_details(
                index,
                self._details(index),
                [with_controls(text) for text in component.warnings if self._session.editable],
            )
        self._fit_ranking()

    def _draw_cards(self) -> None:
        frame, run, cube = self._session.frame, self._session.basis, self._session.cube
        significance = run.result.significance if run and frame is None else None
        in_sigma = significance is not None and self.significance.isChecked()
        self.significance.setVisible(significance is not None)
        self.denoised.setEnabled(frame is None and run is not None and not in_sigma)
        self.sky.setVisible(offered := run is not None and has_sky_maps(run.result))
        self.sky.setEnabled(self.denoised.isEnabled() and self.denoised.isChecked())
        on_sky = offered and frame is None and not in_sigma and self.denoised.isChecked() and self.sky.isChecked()
        systemic = self._session.plan.settings.systemic
        wanted = (
            frame,
            run,
            systemic,
            len(self.choosers),
            self.denoised.isChecked(),
            in_sigma,
            on_sky,
            self.points.isChecked(),
        )
        if wanted == self._drawn:
            return
        self._drawn = wanted
        result = None if run is None else self._session.result_of(run.number)
        sky = shown_sky_maps(result) if on_sky and result is not None else None
        if (axes := result or cube) is not None and (run or cube, systemic, in_sigma, on_sky) != self._axes:
            self._axes = (run or cube, systemic, in_sigma, on_sky)
            unit = sky[1] if sky else flux_conversion(axes).unit
            self.gallery.set_axes(ShownAxis.quoted(axes), axes.wcs, "σ" if in_sigma else unit)
        points = None
        if frame is not None and axes is not None:
            self.gallery.set_spectra(frame.spectra)
            self.gallery.set_maps(flux_maps(axes, frame.maps)[0])
            self.gallery.set_parameter_maps(_by_component(cube or axes, frame.parameter_maps, systemic))
            points = Points(frame.points) if frame.points is not None and len(frame.points) else None
        elif result is not None:
            self.gallery.set_spectra(
                result.spectra, result.unconstrained_spectra, result.conditional_error, result.spectra_error
            )
            maps = result.denoised_maps if self.denoised.isChecked() else result.maps
            self.gallery.set_maps(significance if in_sigma else (sky or flux_maps(result, maps))[0])
            self.gallery.set_parameter_maps(_by_component(result, result.parameter_maps, systemic))
            points = _points_of(result)
        else:
            # A new run has no estimate yet: the last one's maps must not stand under its names.
            self.gallery.clear()
        self.points.setVisible(points is not None)
        self.gallery.set_points(points if self.points.isChecked() else None)

    def _dropped(self, index: int, payload: str) -> None:
        with suppress(ValidationError):
            self.assigned.emit(index, ModelRef.model_validate_json(payload))
