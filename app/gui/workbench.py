"""Where the session, the panels and the commands are wired together."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from PyQt6.QtCore import QObject, Qt
from PyQt6.QtWidgets import QWidget

from unweave.app.gui.control_names import Control
from unweave.app.gui.dialogs.figure_form import FigureView
from unweave.app.gui.dialogs.preparation import PreparationDialog
from unweave.app.gui.dialogs.question import QuestionDialog
from unweave.app.gui.error_bars import ErrorBars
from unweave.app.gui.exporter import Exporter
from unweave.app.gui.jobs import Job
from unweave.app.gui.main_window import MainWindow
from unweave.app.gui.models.manager import TRAINING, ModelManager
from unweave.app.gui.observations import Draft
from unweave.app.gui.opener import Opener
from unweave.app.gui.other_object import admit
from unweave.app.gui.panels.compare import ComparePage
from unweave.app.gui.panels.components import ComponentsPanel
from unweave.app.gui.panels.composite import CompositePage
from unweave.app.gui.panels.cube import CubePanel
from unweave.app.gui.panels.figure_view import figure_view
from unweave.app.gui.panels.history import HistoryPanel
from unweave.app.gui.panels.iterations import IterationsPanel
from unweave.app.gui.panels.measure import MeasurePage
from unweave.app.gui.panels.notes import NotesPanel
from unweave.app.gui.panels.observation_choice import ObservationChooser
from unweave.app.gui.panels.parameter_maps import ParameterMapsPage
from unweave.app.gui.panels.ranking import follow
from unweave.app.gui.panels.residuals import ResidualsPage
from unweave.app.gui.panels.setup import SetupPanel
from unweave.app.gui.runner import Runner
from unweave.app.gui.saver import Saver
from unweave.app.gui.session import Session
from unweave.app.gui.stopping import ask_to_stop
from unweave.app.gui.views.pacing import Stepper
from unweave.app.gui.widgets import ask_to_open, point_out, present
from unweave.app.gui.wording import source_name
from unweave.app.gui.workspace import Workspace
from unweave.core.analysis.advice import Advice
from unweave.core.data.preparation import Source
from unweave.core.errors import AmbiguousInputError, InputError
from unweave.core.models.reference import ModelRef
from unweave.core.products.scripts import as_command, as_python
from unweave.core.separation.recipe import Varied
from unweave.core.separation.result import Result

_OPENS = (
    "Observations, results and sessions (*.fits *.fit *.fts *.FITS *.FIT *.FTZ *.gz *.fz *.evt *.img *.npy *.npz "
    "*.mat *.unweave *.arf *.rmf *.rsp)"
)
_CANCELLABLE = ("run", "open", "cube", "scree", "residuals", "errors", "replay", TRAINING)


class Workbench(QObject):
    """Usable once `build` has been run to its end."""

    def __init__(self, window: MainWindow) -> None:
        super().__init__(window)
        self.window, self.jobs, self.commands = window, window.jobs, window.commands
        self.session = session = Session(self)
        self.opener, self.runner = Opener(session, self.jobs), Runner(session, self.jobs)
        self.saver, self.exporter = Saver(session, window, self._view), Exporter(session, window)
        self.error_bars = ErrorBars(session, self.jobs, window)
        self.workspace = Workspace(session, self.commands)
        window.add_workspace(self.workspace)
        self._reveal = Stepper(self)
        self._mapping = False

    def build(self) -> Iterator[None]:
        """Make the panels, yielding between them so that the event loop can turn."""
        session, commands, add_page = self.session, self.commands, self.workspace.add_page
        self.cube = CubePanel(session)
        add_page("cube", self.cube)
        yield
        self.components = ComponentsPanel(session, commands, self.jobs, self.window.preferences)
        add_page("components", self.components)
        add_page("rgb", CompositePage(session))
        yield
        self.residuals, self.compare = ResidualsPage(session, self.jobs), ComparePage(session)
        add_page("residuals", self.residuals)
        add_page("compare", self.compare)
        yield
        self.models = ModelManager(self.jobs)
        follow(self.models, session)
        add_page("models", self.models)
        yield
        self.parameter_maps = ParameterMapsPage(session)
        add_page("parameters", self.parameter_maps)
        yield
        self.measure = MeasurePage(session, self.jobs)
        self.measure.save_wanted.connect(self.exporter.ask_measurement)
        add_page("measure", self.measure)
        yield
        self.setup = SetupPanel(session, commands, self.window.preferences)
        self.observation = ObservationChooser(session, self.workspace)
        self.history = HistoryPanel(session, commands)
        self.notes, self.iterations = NotesPanel(session), IterationsPanel(session, commands)
        left, bottom = Qt.DockWidgetArea.LeftDockWidgetArea, Qt.DockWidgetArea.BottomDockWidgetArea
        self.window.add_panel("Data and settings", self.setup, left, 440)
        self.window.add_panel("Convergence", self.iterations, left, 155)
        self.window.add_panel("History", self.history, left, 90)
        self.notes.titled.connect(self.window.add_panel("Notes", self.notes, bottom, 118).setWindowTitle)
        yield
        for panel in self.window.findChildren(QWidget):
            panel.ensurePolished()
        yield
        # A first layout and painting fill many caches: pay for them now, and not as the first cube comes in.
        for panel in (self.cube.viewer, self.cube.spectrum, self.workspace, self.setup, self.iterations, self.notes):
            panel.grab()
            yield
        self._connect()
        self._bind()

    def _connect(self) -> None:
        session, opener, viewer, gallery = self.session, self.opener, self.cube.viewer, self.components.gallery
        session.changed.connect(self._refresh)
        session.run_started.connect(self._run_started)
        session.run_ended.connect(self._run_ended)
        session.data_changed.connect(self._data_changed)
        session.told.connect(self.window.banner.tell)
        self.window.files_picked.connect(opener.open_paths)
        opener.admit = partial(admit, session, self.saver, self.window)
        opener.opened.connect(self._remember)
        opener.ambiguous.connect(self._ask)
        opener.unprepared.connect(self._prepare)
        opener.session_read.connect(self.saver.replace_with)
        opener.result_read.connect(self._result_read)
        self.saver.restored.connect(self._restore_view)
        self.setup.edited.connect(lambda label, changes: session.edit(label, **changes))
        self.commands["slow_motion"].toggled.connect(self.runner.set_slow_motion)
        self.runner.set_slow_motion(self.commands["slow_motion"].isChecked())
        self.history.picked.connect(session.show_run)
        self.history.clicked.connect(self.window.banner.clear_error)
        self.history.clicked.connect(opener.retry)
        self.saver.restored.connect(opener.retry)
        self.iterations.scrubbed.connect(self.runner.scrub)
        self.components.assigned.connect(session.assign)
        self.components.manager_wanted.connect(self._show_models)
        self.components.drawing_wanted.connect(self._draw_support)
        self.setup.manager_wanted.connect(partial(self.workspace.show_page, "models"))
        self.models.assigned.connect(self._assign_and_show)
        self.models.selected.connect(self.components.select)
        gallery.selection_changed.connect(self.models.set_selected)
        self.parameter_maps.wanted.connect(self._map_parameters)
        self.notes.advised.connect(self._follow_advice)
        self.notes.control_wanted.connect(self._show_control)
        self.cube.spectrum.band_wanted.connect(opener.use_band)
        gallery.renamed.connect(session.rename)
        viewer.regions_changed.connect(lambda text: session.edit("region", regions=text))
        viewer.region_intent.connect(opener.use_region)
        viewer.failed.connect(lambda message: self.jobs.report(InputError(message)))

    def _bind(self) -> None:
        bind, session, runner, exporter = self.commands.bind, self.session, self.runner, self.exporter

        def at_rest() -> bool:
            return session.live is None

        def finished() -> bool:
            return session.run is not None

        def can_prepare() -> bool:
            return at_rest() and session.cube is not None

        def is_joint() -> bool:
            return bool(session.plan.source and session.plan.source.joint)

        def can_save() -> bool:
            return bool(session.plan.source or session.runs) and not self.jobs.busy("save")

        bind("new_session", lambda: self.saver.start_afresh(self.window.show_welcome), can_save)
        bind("open", self._choose_files, at_rest)
        bind("example", self.opener.open_example, at_rest)
        bind("prepare", lambda: self._prepare_loaded(session.observation), can_prepare)
        bind("add_observation", self._choose_further, can_prepare)
        bind("first_observation", self.opener.put_first, lambda: can_prepare() and session.observation > 0)
        bind("remove_observation", self.opener.remove, lambda: at_rest() and is_joint())
        bind("headers", self.cube.viewer.show_headers, lambda: session.cube is not None)
        bind("save_session", self.saver.save, can_save)
        bind("save_session_as", self.saver.save_as, can_save)
        bind("export", exporter.ask_export, finished)
        bind("figure", partial(exporter.ask_figure, self._figure_view), finished)
        bind("save_result", exporter.ask_result, finished)
        bind("copy_command", partial(exporter.copy, as_command), finished)
        bind("copy_python", partial(exporter.copy, as_python), finished)
        bind("undo", session.undo, lambda: session.can_step(session.undoable))
        bind("redo", session.redo, lambda: session.can_step(session.redoable))
        bind("separate", runner.separate, lambda: runner.can_separate)
        bind("continue", runner.go_on, lambda: runner.can_continue)
        bind("pause", runner.pause, lambda: session.running)
        bind("cancel", self._cancel, lambda: self._cancellable() is not None)
        bind("errors", self._ask_for_errors, self.error_bars.can_start)
        bind("replay", runner.replay, lambda: runner.can_replay)
        bind("name_run", self.history.ask_for_name, finished)
        bind("remove_run", self.history.ask_to_remove, finished)

    def _refresh(self) -> None:
        session, window = self.session, self.window
        source = session.plan.source
        if (source or session.runs) and not (window.working or self._reveal.busy):
            self._reveal.start(window.show_workspace(), lambda _: None)
        name = session.path.name if session.path else source_name(source) if source else ""
        window.setWindowTitle(f"{name.replace('[*]', '[*][*]')}[*] – Unweave" if name else "Unweave[*]")
        for command, stack in (("undo", session.undoable), ("redo", session.redoable)):
            self.commands[command].setText(f"&{command.capitalize()} {stack[-1][0] if stack else ''}".strip())
        self.commands["continue"].setIconText("Resume" if session.live and session.live.paused else "Continue")
        self.commands.refresh()

    def _run_started(self) -> None:
        self.window.banner.clear_error()
        self.window.banner.clear_news()
        self.workspace.go_to("components")

    def _run_ended(self) -> None:
        mapping, self._mapping = self._mapping, False
        if mapping:
            self.workspace.show_page("parameters")

    def _data_changed(self) -> None:
        if self.session.run is None:
            self.window.banner.clear_error()
            self.workspace.show_page("cube")
            if (basis := self.session.basis) is not None:
                self.window.banner.tell(
                    f"Continue fits the components of run {basis.number} to these data, with their names and models."
                )

    def _choose_files(self) -> None:
        ask_to_open(self.window, "Open", self.window.preferences.folder, _OPENS, self.opener.open_paths)

    def _choose_further(self) -> None:
        kinds = _OPENS.replace("Observations, results and sessions", "Observations").replace(" *.unweave", "")
        ask_to_open(self.window, "Add an observation", self.window.preferences.folder, kinds, self.opener.add_paths)

    def _ask_for_errors(self) -> None:
        if self.session.run and self.session.run.result.joint:
            raise InputError("A joint fit has its errors already, from its curvature. They cannot be simulated.")
        self.error_bars.ask()

    def _remember(self, path: Path) -> None:
        self.window.preferences.used(path)
        self.window.show_recent()

    def _ask(self, source: Source, error: AmbiguousInputError, then: Callable[[Source], object]) -> None:
        dialog = QuestionDialog(self.window, source, error)
        dialog.answered.connect(then)
        present(dialog)

    def _prepare_loaded(self, place: int) -> PreparationDialog:
        """The cubes are made again, since their files may have changed."""
        assert self.session.data is not None
        return self._prepare([Draft(one.source, one.opened) for one in self.session.data.drafts], place)

    def _prepare(self, drafts: Sequence[Draft], place: int) -> PreparationDialog:
        dialog = PreparationDialog(self.window, self.jobs, drafts, place, self.window.preferences.folder)
        dialog.prepared.connect(self.opener.adopt)
        present(dialog)
        return dialog

    def _follow_advice(self, advice: Advice) -> None:
        source = self.session.plan.source
        if advice.preparation and source is not None:
            prepared = source.changed(preparation=source.preparation.changed(**advice.preparation))
            self.opener.load(prepared, partial(self.runner.follow, advice))
        else:
            self.runner.follow(advice)

    def _show_control(self, control: Control) -> None:
        if control.place == "settings":
            self.setup.point_out(control.key)
        elif control.place != "prepare":
            self.workspace.show_page(control.place)
        elif self.commands["prepare"].isEnabled():
            point_out(self._prepare_loaded(0).form.entries.get(control.key))

    def _show_models(self, index: int) -> None:
        self.components.select(index)
        self.models.set_selected(index)
        self.workspace.show_page("models")

    def _draw_support(self) -> None:
        self.workspace.show_page("cube")
        self.session.told.emit("Draw a region with Regions. Then choose it as the support, under More on the card.")

    def _assign_and_show(self, index: int, model: ModelRef) -> None:
        self.session.assign(index, model)
        self.workspace.show_page("components")

    def _map_parameters(self, vary: tuple[Varied, ...] | None) -> None:
        self.session.edit("parameter maps", vary="none" if vary == () else "auto")
        try:
            self.runner.go_on(vary or ())
        except InputError as error:
            self.jobs.report(error)
        else:
            self._mapping = True

    def _result_read(self) -> None:
        self.window.banner.clear_error()
        self.workspace.show_page("components")
        if len(self.session.runs) == 1 and not self.session.plan.regions:
            self.saver.mark_saved()

    def _cancellable(self) -> Job | None:
        """The newest work that Cancel can stop. Older work goes on."""
        return next((job for job in reversed(self.jobs.active) if job.key in _CANCELLABLE), None)

    def _cancel(self) -> None:
        job = self._cancellable()
        assert job is not None and job.key is not None
        own = {
            "run": self.runner.cancel,
            "cube": self.opener.stop_reading,
            "scree": self.opener.stop_counting,
            "residuals": self.residuals.stop,
            TRAINING: self.models.stop_training,
        }
        ask_to_stop(self.window, [job], own.get(job.key, partial(self.jobs.cancel, job.key)))

    def _figure_view(self, result: Result) -> FigureView:
        return figure_view(result, self.components, self.workspace.currentWidget())

    def _view(self) -> dict[str, Any]:
        shown = {"page": self.workspace.page, "observation": self.session.observation}
        return {**shown, "parameters": self.parameter_maps.view.state(), **self.cube.state()}

    def _restore_view(self, view: dict[str, Any]) -> None:
        self.window.banner.clear_error()
        if isinstance(place := view.get("observation"), int) and place > 0:
            self.session.show_observation(place)
        self.cube.restore(view)
        self.parameter_maps.view.restore(stored if isinstance(stored := view.get("parameters"), dict) else {})
        self.workspace.show_page(str(view.get("page")))
