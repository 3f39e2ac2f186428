"""The page on which parameter maps are asked for, and shown with the line maps."""

import numpy as np
from PyQt6.QtCore import pyqtSignal
from PyQt6.QtWidgets import QCheckBox, QComboBox, QMenu, QPushButton, QSizePolicy, QSplitter, QWidgetAction

from unweave.app.gui.control_names import with_controls
from unweave.app.gui.panels.cube import show_fit
from unweave.app.gui.panels.lazy_page import LazyPage
from unweave.app.gui.panels.systemic import SystemicField
from unweave.app.gui.run_state import point_places
from unweave.app.gui.session import Session
from unweave.app.gui.views.components.parameter_view import LINE_HINT, ParameterView
from unweave.app.gui.views.controls import chooser, label, tip
from unweave.app.gui.views.names import parameter_label
from unweave.app.gui.views.spectra.spectrum_panel import SpectrumPanel
from unweave.app.gui.widgets import button_text, column, holder, row
from unweave.core.analysis.signal_to_noise import bright_enough, signal_to_noise
from unweave.core.arrays import Floats
from unweave.core.data.cube import Cube
from unweave.core.models.parameter import MAX_FREE
from unweave.core.products.quoted import QuotedMap, flux_maps, map_title, quoted_map
from unweave.core.separation.parameter_map import LineMap
from unweave.core.separation.recipe import Varied
from unweave.core.separation.result import Result

_NO_MODEL = "No component has a model with physical parameters. Give one a model under Components, and continue."
_NO_FIT = "Only the full fit makes maps. Untick Quick run, and keep the method sGMCA."
_NO_MAP, _CONSTANT = "This run has no parameter map.", "The data ask for no map: one value of each parameter fits."
DECIDE, THESE, NONE = "The data decide", "Exactly these", "None"


class ParameterMapsPage(LazyPage):
    """``wanted`` carries the `Varied` with which to continue the run on show, or None for the data to decide."""

    wanted = pyqtSignal(object)

    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self._chosen: list[Varied] = []
        self._cube: Cube | None = None
        self.component, self.shown, self.view = QComboBox(), QComboBox(), ParameterView()
        self.rule = chooser((DECIDE, THESE, NONE), "Which parameters vary", "ticking one chooses exactly those ticked.")
        self.component.setAccessibleName("Component whose parameters vary")
        self.shown.setAccessibleName("Map on show")
        self.boxes = [QCheckBox() for _ in range(MAX_FREE)]
        self.more, self._more_menu = QPushButton("More"), QMenu(self)
        self.more.setMenu(self._more_menu)
        self.more.setAccessibleName("Further parameters that vary")
        self.go, self.problem = QPushButton("Refit"), label(role="warning")
        self.go.setProperty("primary", True)
        self.go.setToolTip(tip("Refit every component, with this choice of the parameters that vary over the sky."))
        self.systemic = SystemicField(session)
        asking = row(
            label("Maps", wrap=False),
            self.rule,
            self.component,
            *self.boxes,
            self.more,
            self.go,
            None,
            spacing=10,
        )
        showing = row(self.shown, None, self.systemic, spacing=10)
        self.spectrum = SpectrumPanel()
        self.spectrum.foot.hide()
        body = QSplitter()
        body.setChildrenCollapsible(False)
        for part, share in ((self.view, 5), (self.spectrum, 3)):
            body.addWidget(part)
            part.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Expanding)
            body.setStretchFactor(body.count() - 1, share)
        body.setSizes([650, 400])
        self.view.cursor_moved.connect(self.spectrum.show_pixel)
        self.view.cursor_left.connect(self.spectrum.show_selection)
        self.view.cut_changed.connect(self._show)
        self.setLayout(layout := column(asking, showing, self.problem, body, margin=4))
        layout.setStretch(3, 1)
        for menu in (self.component, self.shown):
            menu.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToContents)
        for box in self.boxes:
            box.clicked.connect(self._ticked)
        self.component.currentIndexChanged.connect(self._offer)
        self.shown.currentIndexChanged.connect(self._show)
        self.rule.currentIndexChanged.connect(self._offer)
        self.go.clicked.connect(lambda: self.wanted.emit(self._wish()))
        session.changed.connect(self._enable)

    def subject(self) -> object:
        return self.session.run, self.session.cube, self.session.components, self.session.plan.settings.systemic

    def draw(self) -> None:
        result = self.session.result
        maps = result.parameter_maps if result else ()
        self._chosen = [Varied(component=one.component, name=one.name) for one in maps]
        named = None if result is None else result.recipe.vary
        self.rule.setCurrentText(DECIDE if named is None else THESE if named else NONE)
        self.shown.clear()
        self.component.clear()
        for index, component in enumerate(result.components if result else ()):
            if component.model and component.parameters:
                self.component.addItem(f"{component.name[:28]} ({component.model.name[:28]})", index)
        for place, one in enumerate(maps):
            name = self.session.components[one.component].name[:28]
            if one.velocity is not None:
                self.shown.addItem(f"{name}: velocity", (place, True))
            self.shown.addItem(f"{name}: {parameter_label(one.name)}", (place, False))
        for place, line in enumerate(result.line_maps if result else (), len(maps)):
            name = self.session.components[line.component].name[:28]
            self.shown.addItem(f"{name}: {parameter_label(line.name)} flux", (place, False))
        if maps:
            self.component.setCurrentIndex(self.component.findData(maps[0].component))
        self.shown.setVisible(self.shown.count() > 0)
        cube = self.session.cube if self.shown.count() else None
        self.spectrum.setVisible(cube is not None)
        if cube is not self._cube:
            self._cube = cube
            self.spectrum.set_cube(cube)
        run = self.session.run  # Its own result keeps what was worked out for drawing it.
        show_fit(self.spectrum, run.result if run else None, self.session.components)
        self._offer()
        self._show()

    def line_on_show(self, result: Result) -> LineMap | None:
        """The line maps follow the parameter maps in the list."""
        choice = self.shown.currentData()
        place = -1 if choice is None else choice[0] - len(result.parameter_maps)
        return result.line_maps[place] if 0 <= place < len(result.line_maps) else None

    def _offered(self) -> list[Varied]:
        index, components = self.component.currentData(), self.session.components
        if index is None or index >= len(components):
            return []
        return [Varied(component=index, name=parameter.name) for parameter in components[index].parameters]

    def _offer(self) -> None:
        offered = self._offered()
        while len(self.boxes) < len(offered):
            self.boxes.append(box := QCheckBox())
            box.clicked.connect(self._ticked)
            entry = QWidgetAction(self._more_menu)
            entry.setDefaultWidget(holder(row(box, margin=4)))
            self._more_menu.addAction(entry)
        for place, action in enumerate(self._more_menu.actions(), MAX_FREE):
            action.setVisible(place < len(offered))
        self.more.setVisible(len(offered) > MAX_FREE)
        for place, box in enumerate(self.boxes):
            box.setVisible(place < len(offered))
            if place < len(offered):
                box.setText(button_text(parameter_label(offered[place].name), 20))
                box.setChecked(offered[place] in self._chosen and self.rule.currentText() != NONE)
        self._enable()

    def _ticked(self) -> None:
        offered = self._offered()
        self._chosen = [one for one in self._chosen if one not in offered and self.rule.currentText() != NONE]
        self._chosen += [one for one, box in zip(offered, self.boxes, strict=False) if box.isChecked()]
        self.rule.setCurrentText(THESE if self._chosen else NONE)
        self._enable()

    def _wish(self) -> tuple[Varied, ...] | None:
        return {DECIDE: None, THESE: tuple(self._chosen), NONE: ()}[self.rule.currentText()]

    def _enable(self) -> None:
        session, run, choice = self.session, self.session.run, self.shown.currentData()
        ready = session.live is None and session.editable and session.cube is not None
        complete = self.rule.currentText() != THESE or bool(self._chosen)
        self.go.setEnabled(ready and complete and self.component.count() > 0 and session.plan.settings.fits)
        warnings: tuple[str, ...] = ()
        if run is not None and not self.component.count():
            warnings = (_NO_MODEL,)
        elif not session.plan.settings.fits:
            warnings = (_NO_FIT,)
        if run is not None and choice is not None and choice[0] < len(run.result.parameter_maps):
            warnings += session.components[run.result.parameter_maps[choice[0]].component].warnings
        self.problem.setText(with_controls(" ".join(warnings)))
        self.problem.setVisible(bool(warnings))

    def _show(self) -> None:
        result, choice = self.session.result, self.shown.currentData()
        self.view.map_view.points.set_places(None if result is None else point_places(result))
        if result is not None and (line := self.line_on_show(result)) is not None:
            ratio: Floats | None = line.values / np.where(line.error > 0, line.error, np.nan)
            images, unit = flux_maps(result, np.array([line.values, line.error]))
            if least := self.view.min_snr.value():
                images = np.where(line.values >= least * line.error, images, np.nan)
            flux, title = QuotedMap(line.name, unit, images[0], images[1], False), f"{parameter_label(line.name)} flux"
            self.view.set_map(flux, title, result.wcs, f"{line.component} {line.name} {unit}", ratio, LINE_HINT)
        elif result is None or choice is None or choice[0] >= len(result.parameter_maps):
            asked = result is not None and result.recipe.vary is None and result.recipe.settings.fits
            self.view.map_view.canvas.placeholder = _CONSTANT if asked and self.component.count() else _NO_MAP
            self.view.set_map(None)
        else:
            ratio = signal_to_noise(result, result.parameter_maps[choice[0]].component)
            result = result if ratio is None else bright_enough(result, self.view.min_snr.value())
            one = result.parameter_maps[choice[0]]
            shown = quoted_map(result, one, velocity=choice[1])
            self.view.set_map(
                shown, map_title(result, one, shown), result.wcs, f"{one.component} {shown.label} {shown.unit}", ratio
            )
        self._enable()
