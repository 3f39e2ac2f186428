"""The page on which models are made, kept, examined and assigned."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from PyQt6.QtCore import Qt, pyqtSignal
from PyQt6.QtWidgets import QComboBox, QInputDialog, QMenu, QPushButton

from unweave.app.gui.jobs import Job, Jobs
from unweave.app.gui.models.create import CreateDialog
from unweave.app.gui.models.explorer import Explorer, describe
from unweave.app.gui.models.ranked import ModelList
from unweave.app.gui.models.ranking import RankingPanel
from unweave.app.gui.views.controls import add_action, column, row
from unweave.app.gui.widgets import ask_to_open, ask_to_save, confirm, holder, present
from unweave.core.arrays import Floats
from unweave.core.errors import InputError
from unweave.core.models import shelf
from unweave.core.models.candidates import Candidate
from unweave.core.models.library import resolve, usable
from unweave.core.models.model import SpectrumModel
from unweave.core.models.storage import save_model

TRAINING = "train family"  # the key of the job
MODEL_FILES = "Unweave models (*.model)"


class ModelManager(RankingPanel):
    """``selected`` carries the index of the component that the user picked here."""

    selected = pyqtSignal(int)

    def __init__(self, jobs: Jobs) -> None:
        super().__init__(jobs)
        self._chosen: str | None = None
        self._training = ""
        self._failed: dict[str, str] = {}
        self._trained: dict[str, SpectrumModel] = {}
        self.components, self.models, self.explorer = QComboBox(), ModelList(), Explorer(jobs)
        self.components.setAccessibleName("Component to fit")
        self.new, self.bring, self.more = QPushButton("New…"), QPushButton("Import…"), QPushButton("More")
        self.new.setToolTip("Make a model from a physical family, a table or your own spectra.")
        self.give = QPushButton("Assign")
        self.give.setProperty("primary", True)
        menu = QMenu(self)
        self.commands = {
            "export": add_action(menu, "Export…", self._ask_export),
            "rename": add_action(menu, "Rename…", self._ask_name),
            "duplicate": add_action(menu, "Duplicate", self.duplicate),
            "delete": add_action(menu, "Delete…", self._ask_delete),
        }
        self.more.setMenu(menu)
        side = holder(column(self.components, self.models, row(self.new, self.bring, self.more), self.give))
        side.setFixedWidth(264)
        layout = row(side, self.explorer, grow=self.explorer, margin=8)
        layout.setSpacing(12)
        self.setLayout(layout)
        self.components.activated.connect(self._component_picked)
        self.models.currentRowChanged.connect(self._model_picked)
        self.models.itemClicked.connect(self._model_picked)
        self.models.itemDoubleClicked.connect(self._assign_current)
        self.models.entered_row.connect(self._assign_current)
        self.give.clicked.connect(self._assign_current)
        self.new.clicked.connect(self.create_model)
        self.bring.clicked.connect(self._ask_import)
        self.show_ranking()

    @property
    def current(self) -> Candidate | None:
        return None if self.models.current is None else self.models.current.candidate

    def set_components(self, names: Sequence[str], spectra: Floats | None, errors: Floats | None = None) -> None:
        if tuple(names) != self.names:
            self.components.clear()
            self.components.addItems(names)
        super().set_components(names, spectra, errors)
        self._show_controls()

    def set_selected(self, index: int | None) -> None:
        super().set_selected(index)
        self._show_controls()

    def show_ranking(self) -> None:
        keys = [row.candidate.key for row in self.ranked]
        if not keys:
            self._failed, self._trained = {}, {}
            self.jobs.cancel(TRAINING)
        chosen = self._chosen if self._chosen in keys else next(iter(keys), None)
        self.models.set_rows(self.ranked, self.target, self.cube, chosen)
        self._show_current()

    def stop_training(self) -> None:
        self.jobs.cancel(TRAINING)
        self._failed[self._training] = "The training was cancelled. Click the model to start it again."
        self._show_current()

    def create_model(self) -> None:
        if self.cube is not None:
            dialog = CreateDialog(self, self.jobs, self.cube, None if self.current is None else self.current.ref.family)
            dialog.created.connect(self._changed)
            present(dialog)

    def import_files(self, paths: Sequence[Path]) -> None:
        for path in paths:
            self._change(partial(shelf.import_file, path))

    def export(self, path: Path) -> None:
        if (candidate := self.current) is not None:
            self._change(lambda: save_model(self._model_of(candidate), path, overwrite=True))

    def rename(self, name: str) -> None:
        """A model that is not in the library yet is saved there under the name."""
        if (candidate := self.current) is not None:
            entry = candidate.entry
            self._change(lambda: shelf.rename(entry, name) if entry else shelf.add(self._model_of(candidate), name))

    def duplicate(self) -> None:
        if (candidate := self.current) is not None:
            self._change(lambda: shelf.add(self._model_of(candidate)))

    def _model_of(self, candidate: Candidate) -> SpectrumModel:
        if candidate.entry is not None:
            return candidate.entry.load()
        return candidate.model or self._trained[candidate.key]

    def _change(self, action: Callable[[], shelf.Entry | None]) -> None:
        self.jobs.start("", lambda _: action(), done=self._changed)

    def _changed(self, entry: shelf.Entry | None) -> None:
        if entry is not None:
            self._chosen = str(entry.path)
        self.refresh()

    def _component_picked(self, index: int) -> None:
        self.set_selected(index)
        self.selected.emit(index)

    def _model_picked(self) -> None:
        self._chosen = None if self.current is None else self.current.key
        self._failed.pop(self._chosen or "", None)
        self._show_current()

    def _assign_current(self) -> None:
        if self.current is not None and self.give.isEnabled():
            self.assign(self.current)

    def _show_controls(self) -> None:
        candidate, index, cube = self.current, self.component, self.cube
        entry = None if candidate is None else candidate.entry
        self.components.setVisible(bool(self.names))
        self.components.setCurrentIndex(index or 0)
        self.new.setEnabled(cube is not None)
        fit = candidate is not None and cube is not None and (entry is None or usable(entry.info, cube))
        self.give.setEnabled(fit and index is not None)
        name = (
            "" if index is None else self.fontMetrics().elidedText(self.names[index], Qt.TextElideMode.ElideRight, 150)
        )
        self.give.setText(f"Assign to {name}".replace("&", "&&") if name else "Assign")
        trained = candidate is not None and bool(entry or candidate.model or candidate.key in self._trained)
        for key, command in self.commands.items():
            command.setEnabled(entry is not None and not entry.cached if key == "delete" else trained)

    def _show_current(self) -> None:
        self._show_controls()
        candidate, cube = self.current, self.cube
        if candidate is None:
            self.explorer.show_message("", "Open an observation to make models for it." if cube is None else "")
        elif (model := candidate.model or self._trained.get(candidate.key)) is not None:
            try:
                notes = model.info.notes if cube is None else model.check(cube)
            except InputError as error:
                self.explorer.show_message(candidate.title, describe(model.info), str(error))
            else:
                self.explorer.show_model(
                    candidate.title, model, None if cube is None else cube.spectral, self.target, notes
                )
        elif candidate.entry is not None:
            again = cube is not None and usable(candidate.entry.info, cube)
            fate = "It is rebuilt for this cube when you assign it." if again else "It cannot be used on this cube."
            self.explorer.show_message(candidate.title, describe(candidate.entry.info), fate)
        elif candidate.key in self._failed:
            self.explorer.show_message(candidate.title, "", self._failed[candidate.key])
        elif not self.settled:  # Another model may be about to come first.
            self.explorer.show_message(candidate.title, "Ranking the models…")
        else:
            self.explorer.show_message(candidate.title, "Training for this cube. This takes a few seconds, once.")
            self._train(candidate)

    def _train(self, candidate: Candidate) -> None:
        cube = self.cube
        if cube is None or (self._training == candidate.key and self.jobs.busy(TRAINING)):
            return
        self._training = candidate.key

        def work(job: Job) -> SpectrumModel:
            return resolve(candidate.ref, cube, None, job.progress)

        def done(model: SpectrumModel) -> None:
            self._trained[candidate.key] = model
            self._show_current()

        def failed(error: Exception) -> None:
            self._failed[candidate.key] = str(error)
            self._show_current()

        self.jobs.start(f"Training {candidate.title}", work, done=done, failed=failed, key=TRAINING)

    def _ask_import(self) -> None:
        ask_to_open(self, "Import models", Path.cwd(), MODEL_FILES, self.import_files)

    def _ask_export(self) -> None:
        if self.current is not None:
            stem = "".join(c if c.isalnum() else "-" for c in self.current.ref.name)
            ask_to_save(self, "Export the model", Path.cwd() / f"{stem}.model", "Unweave models", self.export)

    def _ask_name(self) -> None:
        if self.current is not None:
            dialog = QInputDialog(self)
            dialog.setWindowTitle("Rename the model")
            dialog.setLabelText("Name in your library")
            dialog.setTextValue(self.current.ref.name)
            dialog.textValueSelected.connect(self.rename)
            present(dialog)

    def _ask_delete(self) -> None:
        if self.current is not None and (entry := self.current.entry) is not None:
            text = f"Delete {entry.name} from your library? Results that used it keep their own copy."
            confirm(self, "Delete the model", text, "Delete", partial(self._change, partial(shelf.delete, entry)))
