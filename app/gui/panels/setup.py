"""From data to a run: what is loaded, how many components, and which models to look for."""

from functools import partial

from PyQt6.QtCore import QSignalBlocker, pyqtSignal
from PyQt6.QtWidgets import QCheckBox, QSpinBox, QToolButton, QWidget

from unweave.app.gui.actions import Actions
from unweave.app.gui.panels.model_menu import ModelButton
from unweave.app.gui.panels.observation_choice import ObservationList
from unweave.app.gui.panels.points_choice import PointsChoice
from unweave.app.gui.panels.settings import SettingsForm
from unweave.app.gui.preferences import Preferences
from unweave.app.gui.session import Session
from unweave.app.gui.views.controls import label, tip
from unweave.app.gui.views.quality.scree_plot import ScreePlot
from unweave.app.gui.views.spectra.shown_axis import ShownAxis
from unweave.app.gui.widgets import Fold, button_text, column, holder, point_out, row, scrolled
from unweave.core.data.cube import Cube
from unweave.core.models.reference import ModelRef
from unweave.core.separation.recipe import MAX_COMPONENTS

_NOT_LOADED = "The data are not loaded."


def cube_facts(cube: Cube) -> str:
    channels, ny, nx = cube.shape
    seen, axis = cube.observation, cube.spectral
    band = "" if axis.kind == "channel" else f", {ShownAxis.of(axis).describe(0, channels - 1)}"
    gaps = (cube.source.preparation.band or "").count(",") if cube.source else 0
    lines = (
        " · ".join(text for text in (seen.target, f"{seen.telescope} {seen.instrument}".strip()) if text),
        f"{channels:,} channels{band}" + f", {gaps} gap{'s' * (gaps > 1)}" * bool(gaps),
        f"{nx:,} × {ny:,} pixels",
    )
    return "\n".join(line for line in lines if line)


class SetupPanel(QWidget):
    edited = pyqtSignal(str, dict)  # what undo calls it, the plan's new fields
    manager_wanted = pyqtSignal()

    def __init__(self, session: Session, actions: Actions, preferences: Preferences) -> None:
        super().__init__()
        self._session = session
        self._cube_shown: Cube | None = None
        self._scree_shown: object = None
        self._sought_shown: tuple[ModelRef, ...] = ()
        self.observations, self.facts = ObservationList(session, actions), label(_NOT_LOADED, "muted", shrinks=True)
        self.count, self._scree = QSpinBox(), ScreePlot()
        self.count.setRange(1, MAX_COMPONENTS)
        self.count.setKeyboardTracking(False)
        self.count.setToolTip(tip("How many physical components to look for. A flat background is not counted."))
        self._scree.setFixedHeight(104)
        self.support = label(role="muted")
        title = label("Number of components", "heading", wrap=False)
        title.setBuddy(self.count)
        self.add_model = ModelButton(session, "Add", {})
        self.add_model.setAccessibleName("Add a model to find")
        seek = label("Models to find", "heading", wrap=False)
        for widget in (seek, self.add_model):
            widget.setToolTip(
                tip(
                    "Optional. Each model goes to the component that it fits best. With none, the run is blind, "
                    "and you can assign models by hand afterwards."
                )
            )
        self._sought, self._blind = holder(column(spacing=0)), label("None: the run starts blind.", "muted")
        self.points, sources = PointsChoice(preferences), label("Point sources", "heading", wrap=False)
        sources.setBuddy(self.points)
        self.quick = QCheckBox("Quick run")
        self.quick.setToolTip(
            tip("Stop after the start, for a first look: no point sources, no parameter maps and no errors.")
        )
        self.settings = SettingsForm()
        self.more = Fold("More settings", column(self.settings))
        self._choices = holder(
            column(
                row(title, None, self.count),
                self._scree,
                self.support,
                row(seek, None, self.add_model),
                column(self._blind, self._sought, spacing=0),
                row(sources, self.points, grow=self.points, spacing=12),
                self.more,
            )
        )
        self.separate = actions.button("separate", primary=True)
        slow = actions["slow_motion"]
        watch = QCheckBox(slow.text().replace("&", ""))
        watch.setToolTip(slow.toolTip())
        watch.setChecked(slow.isChecked())
        watch.toggled.connect(slow.setChecked)
        slow.toggled.connect(watch.setChecked)
        prepare = actions.button("prepare", "Band, binning and response…")
        data = column(self.observations, self.facts, prepare, spacing=4)
        body = scrolled(column(data, self._choices, None, margin=6, spacing=8))
        self.setLayout(
            column(body, column(row(self.quick, None, watch), self.separate, margin=6, spacing=4), spacing=0)
        )
        self.setMinimumWidth(self.fontMetrics().horizontalAdvance("Number of components") + 130)
        self.count.valueChanged.connect(self._set_count)
        self._scree.picked.connect(self.count.setValue)
        self.add_model.chosen.connect(self._add)
        self.add_model.manager_wanted.connect(self.manager_wanted)
        self.settings.edited.connect(self._set)
        self.points.chosen.connect(partial(self._set, "points", label="point sources"))
        self.quick.clicked.connect(lambda quick: self._set("refine", not quick, label="quick run"))
        session.changed.connect(self._refresh)

    def point_out(self, name: str) -> None:
        """Bring a setting into sight, by its keyword."""
        own = {"count": self.count, "points": self.points, "quick": self.quick, "seed": self.settings.seed}
        point_out((own | self.settings.boxes | {"model": self.add_model}).get(name))

    def _refresh(self) -> None:
        session = self._session
        plan, cube, scree = session.plan, session.cube, session.scree if session.cube else None
        joint = bool(plan.source and plan.source.joint)
        if (shown := session.shown_cube) is not self._cube_shown:
            self._cube_shown = shown
            self.facts.setText(cube_facts(shown) if shown else _NOT_LOADED)
        self._choices.setEnabled(cube is not None and session.live is None)
        with QSignalBlocker(self.count):
            self.count.setValue(session.count)
        if scree is not self._scree_shown:
            self._scree_shown = scree
            self._scree.set_scree(*((scree.eigenvalues, scree.floor, scree.suggested) if scree else (None, 0, 0)))
        summary = scree.summary if scree else "The components have not been counted."
        # The whole of it would push the models off a laptop's screen.
        brief = f"{scree.detected} stand above the noise." if scree and scree.detected else summary
        self.support.setText(brief)
        self.support.setToolTip(tip(summary))
        self.support.setVisible(not 0 < scree.detected <= scree.suggested if scree else cube is not None)
        self._scree.set_marker(session.count)
        self.settings.show_plan(plan)
        self.points.show_points(plan.settings.points)
        self.quick.setChecked(not plan.settings.refine)
        self.quick.setEnabled(self._choices.isEnabled() and (self.quick.isChecked() or not joint))
        if plan.identify != self._sought_shown:
            self._show_sought(plan.identify)

    def _show_sought(self, refs: tuple[ModelRef, ...]) -> None:
        self._sought_shown = refs
        self._blind.setVisible(not refs)
        layout = self._sought.layout()
        assert layout is not None
        for old in self._sought.findChildren(QToolButton):
            old.hide()
            old.deleteLater()
        for index, ref in enumerate(refs):
            chip = QToolButton()
            chip.setProperty("tool", True)
            chip.setText(f"×  {button_text(ref.name, 28)}")
            chip.setToolTip("Remove this model")
            chip.clicked.connect(partial(self._remove, index))
            layout.addWidget(chip)

    def _set_count(self, count: int) -> None:
        self.edited.emit("number of components", {"count": count})

    def _set(self, name: str, value: object, label: str = "setting") -> None:
        settings = self._session.plan.settings
        self.edited.emit(label, {name: value} if name == "vary" else {"settings": settings.changed(**{name: value})})

    def _add(self, ref: ModelRef) -> None:
        self.edited.emit("model to find", {"identify": (*self._session.plan.identify, ref)})

    def _remove(self, index: int, _checked: bool = False) -> None:
        refs = self._session.plan.identify
        self.edited.emit("model to find", {"identify": refs[:index] + refs[index + 1 :]})
