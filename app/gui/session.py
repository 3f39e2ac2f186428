"""The window's one session object. Panels show it; `Opener`, `Runner` and `Saver` do the slow work on it."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from PyQt6.QtCore import QObject, pyqtSignal

from unweave.app.gui.observations import Data
from unweave.app.gui.run_state import Frame, Live
from unweave.core.analysis.field_units import with_systemic
from unweave.core.data.cube import Cube
from unweave.core.models.model import SpectrumModel
from unweave.core.models.reference import ModelRef
from unweave.core.products.session import Constraint, Plan, Run, SavedSession, constraint_of, renamed
from unweave.core.separation.recipe import Knowledge, Recipe
from unweave.core.separation.result import ComponentFit, Result
from unweave.core.separation.snapshot import Snapshot
from unweave.core.separation.subspace.count import Scree

DEFAULT_COUNT = 3
RUNS_WITH_SNAPSHOTS = 8
# Each iteration of a fit holds maps of its own. Older runs give theirs up to keep the sum near this.
SNAPSHOT_BYTES = 2**29

Step = tuple[str, Plan]
"""What undo calls a change, and the plan on its other side."""


class Session(QObject):
    """The only owner of the plan, the data and the runs, finished or in progress. Others read them, and call methods.

    ``changed`` follows every change, except that of the iteration on show, which ``frame_changed`` follows. After it
    come the signals that name an event: ``run_started``, ``run_ended`` with the `Run` or None if it was dropped, and
    ``data_changed``. ``told`` carries a sentence for the user.
    """

    changed = pyqtSignal()
    frame_changed = pyqtSignal()
    run_started = pyqtSignal()
    run_ended = pyqtSignal(object)
    data_changed = pyqtSignal()
    told = pyqtSignal(str)

    def __init__(self, parent: QObject | None = None) -> None:
        super().__init__(parent)
        self._plan = Plan()
        self._data: Data | None = None
        self._observation = 0
        self._scree: Scree | None = None
        self._runs: dict[int, Run] = {}
        self._snapshots: dict[int, tuple[Snapshot, ...]] = {}
        self._models: dict[str, SpectrumModel] = {}
        self._live: Live | None = None
        self._frame: Frame | None = None
        self._path: Path | None = None
        self._undoable: list[Step] = []
        self._redoable: list[Step] = []

    @property
    def plan(self) -> Plan:
        return self._plan

    @property
    def data(self) -> Data | None:
        return self._data

    @property
    def scree(self) -> Scree | None:
        return self._scree

    @property
    def runs(self) -> Mapping[int, Run]:
        """The finished runs by number, oldest first."""
        return self._runs

    @property
    def snapshots(self) -> Mapping[int, tuple[Snapshot, ...]]:
        """By run: the iterations of the latest ones, and of the one in progress."""
        return self._snapshots | ({self._live.number: self._live.iterations} if self._live else {})

    @property
    def models(self) -> Mapping[str, SpectrumModel]:
        return self._models

    @property
    def live(self) -> Live | None:
        return self._live

    @property
    def frame(self) -> Frame | None:
        """The iteration on show, or None for the result."""
        return self._frame

    @property
    def path(self) -> Path | None:
        return self._path

    @property
    def undoable(self) -> Sequence[Step]:
        return self._undoable

    @property
    def redoable(self) -> Sequence[Step]:
        return self._redoable

    @property
    def loaded(self) -> Data | None:
        """What the plan's source gave when it was last read."""
        return self.data if self.data and self.data.source == self.plan.source else None

    @property
    def cube(self) -> Cube | None:
        """The cube to work on. With a run on show, it is the one that the run was made from, or None."""
        data, run = self.loaded, self.run
        return data.cube if data and (run is None or run.result in data.results) else None

    @property
    def observation(self) -> int:
        """The place, from 0, of the observation whose data and residuals are on show."""
        source = self.plan.source
        return self._observation if source and self._observation <= len(source.joint) else 0

    @property
    def shown_cube(self) -> Cube | None:
        """That observation's part of `cube`."""
        return self.cube and (self.cube, *self.cube.joint)[self.observation]

    @property
    def shown_result(self) -> Result | None:
        """Its part of the run on show, as it was run: the names that the user has given since are in `components`."""
        parts = (self.run.result, *self.run.result.joint) if self.run else ()
        return parts[self.observation] if self.observation < len(parts) else None

    @property
    def run(self) -> Run | None:
        """The run on show, if it has finished."""
        return None if self.plan.run is None else self.runs.get(self.plan.run)

    @property
    def basis(self) -> Run | None:
        """The finished run that Continue goes on from: the one on show, or the last before a new preparation."""
        return None if self._edited is None else self.runs.get(self._edited)

    @property
    def _edited(self) -> int | None:
        """The number of the run, finished or not, whose components are on show."""
        return self.plan.carried if self.plan.run is None else self.plan.run

    @property
    def result(self) -> Result | None:
        return None if self.run is None else self.result_of(self.run.number)

    def result_of(self, number: int) -> Result:
        """A run's result, under the names and the systemic velocity that the user has given since."""
        result = renamed(self.runs[number].result, self.plan.names.get(number, {}))
        return with_systemic(result, self.plan.settings.systemic or "none")

    @property
    def components(self) -> tuple[ComponentFit, ...]:
        """The components on show, as they were run."""
        if self.live is None:
            return self.result_of(self.basis.number).components if self.basis else ()
        names = self.plan.names.get(self.live.number, {})
        return tuple(c.changed(name=names[at]) if at in names else c for at, c in enumerate(self.live.components))

    @property
    def pending(self) -> dict[int, Constraint]:
        """The assignments that wait for the next step."""
        return {} if self._edited is None else self.plan.assignments.get(self._edited, {})

    @property
    def knowledge(self) -> Knowledge:
        """The ties, supports and smooth spectra of the next step."""
        return self.plan.knowledge.get(self._edited or 0, self.applied_knowledge)

    @property
    def applied_knowledge(self) -> Knowledge:
        """Those that the components on show were run with."""
        if self.live is not None:
            return self.live.recipe.knowledge
        return Knowledge() if self.basis is None else self.basis.result.recipe.knowledge

    @property
    def has_changes(self) -> bool:
        """Whether anything waits for the next step."""
        return bool(self.pending) or self.knowledge != self.applied_knowledge

    @property
    def unsought(self) -> tuple[ModelRef, ...]:
        """The models to identify that the run on show, and those it continued, were not given."""
        shown = self.live or self.basis
        sought = Counter(repr(ref) for ref in (shown.sought if shown else ()))
        missing = []
        for ref in self.plan.identify:
            sought[repr(ref)] -= 1
            if sought[repr(ref)] < 0:
                missing.append(ref)
        return tuple(missing)

    @property
    def count(self) -> int:
        """The number of components of the next new run."""
        suggested = max(self.scree.suggested, 1) if self.scree else DEFAULT_COUNT
        return self.plan.count or suggested

    @property
    def running(self) -> bool:
        return self.live is not None and not self.live.paused

    @property
    def editable(self) -> bool:
        """Whether the components on show are a state that a run can go on from."""
        if self.live is None:
            return self.basis is not None and self.frame is None
        return self.live.paused and self.frame is not None and self.frame.run == self.live.number

    def edit(self, label: str, **changes: Any) -> None:
        """Change the plan, as one step of undo."""
        plan = self.plan.changed(**changes)
        if plan != self.plan:
            self._undoable.append((label, self.plan))
            self._redoable.clear()
        self._adopt(plan)

    def assign(self, index: int, constraint: Constraint) -> None:
        if self.editable and self._edited is not None:
            pending = self.pending | {index: constraint}
            if constraint == constraint_of(self.components[index]):
                del pending[index]
            self.edit("assignment", assignments=self.plan.assignments | {self._edited: pending})

    def know(self, label: str, knowledge: Knowledge) -> None:
        if self.editable and self._edited is not None:
            self.edit(label, knowledge=self.plan.knowledge | {self._edited: knowledge})

    def rename(self, index: int, name: str) -> None:
        if self._edited is not None and name.strip() and name.strip() != self.components[index].name:
            names = self.plan.names.get(self._edited, {}) | {index: name.strip()}
            self.edit("renaming", names=self.plan.names | {self._edited: names})
        else:
            self.changed.emit()

    def name_run(self, number: int, title: str) -> None:
        """An empty `title` gives the run its description back."""
        titles = self.plan.titles | {number: " ".join(title.split())}
        self.edit("naming of a run", titles={run: text for run, text in titles.items() if text and run in self.runs})

    def can_step(self, stack: Sequence[Step]) -> bool:
        """Whether undo or redo applies: during a run, only for what was done in its pause."""
        return bool(stack) and (self.live is None or (self.live.paused and stack[-1][1].run == self.live.number))

    def undo(self) -> None:
        self._step(self._undoable, self._redoable)

    def redo(self) -> None:
        self._step(self._redoable, self._undoable)

    def show_observation(self, place: int) -> None:
        if place != self._observation:
            self._observation = place
            self.changed.emit()

    def open_data(self, data: Data, label: str, place: int = 0, **changes: Any) -> None:
        """Go over to another cube and its observation at `place`, as one step of undo. The first cannot be undone."""
        first = self.plan.source is None and not self.runs
        self._data, self._scree, self._observation = data, None, place
        self.edit(label, source=data.source, run=None, **changes)
        if first:
            self._undoable.clear()
            self.changed.emit()
        self.data_changed.emit()

    def set_data(self, data: Data, results: Iterable[Result]) -> None:
        """The cube that the plan already names has been read. `results` are those made from it."""
        data.results.update(results)
        fresh = data is not self.data
        self._data, self._scree = data, None if fresh else self.scree
        self.changed.emit()
        if fresh:
            self.data_changed.emit()

    def set_scree(self, scree: Scree | None) -> None:
        self._scree = scree
        self.changed.emit()

    def set_path(self, path: Path) -> None:
        self._path = path
        self.changed.emit()

    def set_result(self, number: int, result: Result) -> None:
        """Give a finished run another result, such as the same with error bars."""
        if self.data and self.runs[number].result in self.data.results:
            self.data.results.add(result)
        self._runs[number] = replace(self.runs[number], result=result)
        self.changed.emit()

    def set_snapshots(self, number: int, snapshots: tuple[Snapshot, ...]) -> None:
        self._snapshots[number] = snapshots
        self.changed.emit()

    def set_frame(self, frame: Frame | None) -> None:
        """Show one iteration, or with None the result."""
        was_editable, self._frame = self.editable, frame
        self.frame_changed.emit()
        if self.editable != was_editable:
            self.changed.emit()

    def start_run(self, recipe: Recipe, parent: int | None, sought: tuple[ModelRef, ...]) -> None:
        """Begin a run or, in a pause, its next step from the iteration on show."""
        if self.live is not None:
            assert self.frame is not None
            self._settle(self.live.number)
            self._set_live(self.live.next_step(recipe, sought, self.frame.iteration))
            return
        number = max(self.runs, default=0) + 1
        # Until its first estimate, a continued run shows the components that it starts from.
        start = self.runs[parent].result if parent is not None and parent == self.plan.run else None
        same = start is not None and len(start.components) == len(recipe.components)
        self._frame = Frame.of_result(number, start) if start and same else None
        self._set_live(Live(number, recipe, parent, sought, self.plan.run, training=bool(recipe.model_refs)))
        self.run_started.emit()

    def set_paused(self, paused: bool) -> None:
        assert self.live is not None
        self._set_live(replace(self.live, paused=paused))

    def end_training(self) -> None:
        assert self.live is not None
        self._set_live(replace(self.live, training=False))

    def advance_run(self, iterations: Sequence[Snapshot], frame: Frame | None) -> None:
        """Take in the solver's new iterations, and show `frame` unless the user is changing the components."""
        before = self.live
        assert before is not None
        self._live, order = before.advanced(iterations)
        if self._follow(order) or self._live.recipe is not before.recipe:
            self.changed.emit()
        if frame is not None and not self.has_changes:
            self.set_frame(replace(frame, run=before.number, iteration=frame.iteration + before.offset))

    def finish_run(self, result: Result) -> None:
        assert self.live is not None
        live, order = self.live.sorted_like(result.spectra)
        self._follow(order)
        if live.from_scratch:
            self._settle(live.number)
        if self.data:
            self.data.results.add(result)
        self._live, self._snapshots[live.number] = None, live.iterations
        self._add(run := Run(live.number, result, live.parent, live.sought))
        self.run_ended.emit(run)

    def drop_run(self) -> None:
        """Forget the run in progress, and show again what was there before it."""
        if (live := self.live) is not None:
            self._forget(live.number, show=live.shown_before)
            self.run_ended.emit(None)

    def add_result(self, result: Result) -> None:
        """Add a run that was made elsewhere, and take up its settings and its models to find."""
        settings, vary = result.recipe.settings, "none" if result.recipe.vary == () else "auto"
        sought = result.recipe.identify
        self._plan = self.plan.changed(count=len(result.components), settings=settings, vary=vary, identify=sought)
        self._add(Run(max(self.runs, default=0) + 1, result, sought=sought))

    def remove_run(self, number: int) -> None:
        self._forget(number, show=max(self.runs.keys() - {number}, default=None))

    def show_run(self, number: int | None) -> None:
        """Show a run of the history, with the data that it was made from."""
        source = self.plan.source if number is None else self.runs[number].result.recipe.source
        self._frame = None
        self._adopt(self.plan.changed(run=number, source=source, carried=self.plan.carried if number is None else None))

    def saved(self) -> SavedSession:
        """What is worth keeping: a run in progress is left out."""
        return SavedSession(self.plan.of_runs(self.runs), tuple(self.runs.values()), dict(self.models))

    def restore(self, saved: SavedSession, path: Path | None) -> None:
        dropped = self.live is not None
        self._runs, self._models = {run.number: run for run in saved.runs}, dict(saved.models)
        self._snapshots, self._undoable, self._redoable, self._observation = {}, [], [], 0
        self._data, self._scree, self._live, self._frame, self._path = None, None, None, None, path
        self._adopt(saved.plan)
        if dropped:
            self.run_ended.emit(None)

    def _set_live(self, live: Live) -> None:
        self._live = live
        self._adopt(self.plan.changed(run=live.number))

    def _follow(self, order: list[int]) -> bool:
        """When the solver sorts its components, the names given to them follow. Returns whether any has moved."""
        assert self.live is not None
        if order == sorted(order):
            return False
        number = self.live.number
        names = {order.index(old): name for old, name in self.plan.names.get(number, {}).items()}
        self._settle(number)
        self._plan = self.plan.changed(names=self.plan.names | {number: names})
        return bool(names)

    def _settle(self, number: int) -> None:
        """The changes made in a run's pause have become part of the run, and can no longer be undone."""
        for stack in (self._undoable, self._redoable):
            stack[:] = [(label, plan) for label, plan in stack if plan.run != number]
        knowledge = {run: pending for run, pending in self.plan.knowledge.items() if run != number}
        self._plan = self.plan.changed(assignments=self.plan.assignments | {number: {}}, knowledge=knowledge)

    def _add(self, run: Run) -> None:
        self._runs[run.number] = run
        self._models.update(run.result.models)
        held = 0
        for age, (number, kept) in enumerate(reversed(list(self._snapshots.items()))):
            held += sum(one.cost is not None for one in kept) * self.runs[number].result.maps.nbytes
            if age >= RUNS_WITH_SNAPSHOTS or (age and held > SNAPSHOT_BYTES):
                del self._snapshots[number]
        self.show_run(run.number)

    def _forget(self, number: int, *, show: int | None) -> None:
        """Drop every trace of a run, finished or not, so that its number can be used again."""
        self._runs = {
            kept: replace(run, parent=None) if run.parent == number else run
            for kept, run in self.runs.items()
            if kept != number
        }
        self._snapshots.pop(number, None)
        for stack in (self._undoable, self._redoable):
            stack[:] = [(label, plan.of_runs(self.runs)) for label, plan in stack if plan.run != number]
        self._plan, self._live = self.plan.of_runs(self.runs), None
        self.show_run(show if show in self.runs else None)

    def _step(self, origin: list[Step], target: list[Step]) -> None:
        if self.can_step(origin):
            label, plan = origin.pop()
            target.append((label, self.plan))
            self._adopt(plan)

    def _adopt(self, plan: Plan) -> None:
        if self.live is None and plan.run != self.plan.run:
            self._frame = None
        self._plan = plan
        self.changed.emit()
