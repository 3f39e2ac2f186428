"""The window's one session object. Panels show it; `Opener`, `Runner` and `Saver` do the slow work on it."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any
from weakref import WeakSet

import numpy as np
from PyQt6.QtCore import QObject, pyqtSignal

from unweave.core.arrays import Floats
from unweave.core.data.cube import Cube
from unweave.core.data.preparation import Source
from unweave.core.io.load import Opened
from unweave.core.models.model import SpectrumModel
from unweave.core.models.reference import ModelRef
from unweave.core.products.session import Constraint, Plan, Run, SavedSession, constraint_of, renamed
from unweave.core.separation.parameter_map import ParameterMap
from unweave.core.separation.result import ComponentFit, Result
from unweave.core.separation.snapshot import Snapshot
from unweave.core.separation.subspace.count import Scree

DEFAULT_COUNT = 3
RUNS_WITH_SNAPSHOTS = 8
# Each iteration of a fit holds maps of its own. Older runs give theirs up to keep the sum near this.
SNAPSHOT_BYTES = 2**29


@dataclass(frozen=True, eq=False)
class Data:
    """A cube, with the opened files from which other preparations are made.

    ``results`` are those known to be of this cube. An equal source does not tell, since files change.
    """

    source: Source
    opened: Opened
    cube: Cube
    results: WeakSet[Result] = field(default_factory=WeakSet)


@dataclass(frozen=True, eq=False)
class Frame:
    """The components at one iteration of a run. ``points`` (k, 2) are the x and y of its point sources."""

    run: int
    iteration: int
    spectra: Floats
    maps: Floats
    parameter_maps: tuple[ParameterMap, ...] = ()
    points: Floats | None = None

    @classmethod
    def of_result(cls, run: int, result: Result) -> "Frame":
        return cls(run, 0, result.spectra, result.denoised_maps, result.parameter_maps, point_places(result))


def point_places(result: Result) -> Floats | None:
    """(k, 2): the x and y of its point sources."""
    sources = result.point_sources
    return None if sources is None else np.column_stack([sources.x, sources.y])


@dataclass(frozen=True)
class Live:
    """The run in progress."""

    number: int
    components: tuple[ComponentFit, ...]
    parent: int | None
    sought: tuple[ModelRef, ...]
    training: bool = False
    paused: bool = False


class Session(QObject):
    """``changed`` follows every change, except that of the iteration on show, which ``frame_changed`` follows.
    ``told`` carries a sentence for the user."""

    changed = pyqtSignal()
    frame_changed = pyqtSignal()
    told = pyqtSignal(str)

    def __init__(self, parent: QObject | None = None) -> None:
        super().__init__(parent)
        self.plan = Plan()
        self.data: Data | None = None
        self.scree: Scree | None = None
        self.runs: dict[int, Run] = {}
        self.snapshots: dict[int, list[Snapshot]] = {}
        self.models: dict[str, SpectrumModel] = {}
        self.live: Live | None = None
        self.frame: Frame | None = None
        self.path: Path | None = None
        self.undoable: list[tuple[str, Plan]] = []
        self.redoable: list[tuple[str, Plan]] = []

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
    def run(self) -> Run | None:
        """The run on show, if it has finished."""
        return None if self.plan.run is None else self.runs.get(self.plan.run)

    @property
    def result(self) -> Result | None:
        return None if self.run is None else self.result_of(self.run.number)

    def result_of(self, number: int) -> Result:
        """A run's result, under the names that the user has given since."""
        return renamed(self.runs[number].result, self.plan.names.get(number, {}))

    @property
    def components(self) -> tuple[ComponentFit, ...]:
        """The components on show, as they were run."""
        if self.live is None:
            return self.result.components if self.result else ()
        names = self.plan.names.get(self.live.number, {})
        return tuple(c.changed(name=names[at]) if at in names else c for at, c in enumerate(self.live.components))

    @property
    def pending(self) -> dict[int, Constraint]:
        """The assignments that wait for the next step."""
        return {} if self.plan.run is None else self.plan.assignments.get(self.plan.run, {})

    @property
    def unsought(self) -> tuple[ModelRef, ...]:
        """The models to identify that the run on show, and those it continued, were not given."""
        shown = self.live or self.run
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
            return self.run is not None and self.frame is None
        return self.live.paused and self.frame is not None and self.frame.run == self.live.number

    def edit(self, label: str, **changes: Any) -> None:
        """Change the plan, as one step of undo."""
        plan = self.plan.changed(**changes)
        if plan != self.plan:
            self.undoable.append((label, self.plan))
            self.redoable.clear()
        self._adopt(plan)

    def assign(self, index: int, constraint: Constraint) -> None:
        if self.editable and self.plan.run is not None:
            pending = self.pending | {index: constraint}
            if constraint == constraint_of(self.components[index]):
                del pending[index]
            self.edit("assignment", assignments=self.plan.assignments | {self.plan.run: pending})

    def rename(self, index: int, name: str) -> None:
        if self.plan.run is not None and name.strip() and name.strip() != self.components[index].name:
            names = self.plan.names.get(self.plan.run, {}) | {index: name.strip()}
            self.edit("renaming", names=self.plan.names | {self.plan.run: names})
        else:
            self.changed.emit()

    def can_step(self, stack: list[tuple[str, Plan]]) -> bool:
        """Whether undo or redo applies: during a run, only for what was done in its pause."""
        return bool(stack) and (self.live is None or (self.live.paused and stack[-1][1].run == self.live.number))

    def undo(self) -> None:
        self._step(self.undoable, self.redoable)

    def redo(self) -> None:
        self._step(self.redoable, self.undoable)

    def set_data(self, data: Data, results: Iterable[Result]) -> None:
        data.results.update(results)
        self.data, self.scree = data, self.scree if data is self.data else None
        self.changed.emit()

    def set_scree(self, scree: Scree | None) -> None:
        self.scree = scree
        self.changed.emit()

    def set_path(self, path: Path) -> None:
        self.path = path
        self.changed.emit()

    def set_result(self, number: int, result: Result) -> None:
        """Give a finished run another result, such as the same with error bars."""
        if self.data and self.runs[number].result in self.data.results:
            self.data.results.add(result)
        self.runs[number] = replace(self.runs[number], result=result)
        self.changed.emit()

    def set_snapshots(self, number: int, snapshots: list[Snapshot]) -> None:
        self.snapshots[number] = snapshots
        self.changed.emit()

    def clear_undo(self) -> None:
        self.undoable.clear()
        self.changed.emit()

    def set_frame(self, frame: Frame | None) -> None:
        """Show one iteration, or with None the result."""
        was_editable, self.frame = self.editable, frame
        self.frame_changed.emit()
        if self.editable != was_editable:
            self.changed.emit()

    def set_live(self, live: Live | None) -> None:
        self.live = live
        self._adopt(self.plan if live is None else self.plan.changed(run=live.number))

    def settle(self, number: int, names: dict[int, str]) -> None:
        """The changes made in a run's pause have become part of the run, and can no longer be undone."""
        for stack in (self.undoable, self.redoable):
            stack[:] = [(label, plan) for label, plan in stack if plan.run != number]
        self.plan = self.plan.changed(
            names=self.plan.names | {number: names}, assignments=self.plan.assignments | {number: {}}
        )

    def add_run(self, run: Run) -> None:
        if self.live and self.data:
            self.data.results.add(run.result)
        self.runs[run.number] = run
        self.models.update(run.result.models)
        held = 0
        for age, (number, kept) in enumerate(reversed(list(self.snapshots.items()))):
            held += sum(one.cost is not None for one in kept) * self.runs[number].result.maps.nbytes
            if age >= RUNS_WITH_SNAPSHOTS or (age and held > SNAPSHOT_BYTES):
                del self.snapshots[number]
        self.live = None
        self.show_run(run.number)

    def show_run(self, number: int | None) -> None:
        """Show a run of the history, with the data that it was made from."""
        source = self.plan.source if number is None else self.runs[number].result.recipe.source
        self.frame = None
        self._adopt(self.plan.changed(run=number, source=source))

    def forget(self, number: int, *, show: int | None) -> None:
        """Drop every trace of a run, finished or not, so that its number can be used again."""

        def without(plan: Plan) -> Plan:
            return plan.changed(
                run=None if plan.run == number else plan.run,
                names={run: names for run, names in plan.names.items() if run != number},
                assignments={run: pending for run, pending in plan.assignments.items() if run != number},
            )

        self.runs = {
            kept: replace(run, parent=None) if run.parent == number else run
            for kept, run in self.runs.items()
            if kept != number
        }
        self.snapshots.pop(number, None)
        for stack in (self.undoable, self.redoable):
            stack[:] = [(label, without(plan)) for label, plan in stack if plan.run != number]
        self.plan, self.live = without(self.plan), None
        self.show_run(show if show in self.runs else None)

    def saved(self) -> SavedSession:
        """What is worth keeping: a run in progress is left out."""
        plan = self.plan.changed(
            run=self.plan.run if self.run else None,
            names={run: names for run, names in self.plan.names.items() if run in self.runs},
            assignments={run: pending for run, pending in self.plan.assignments.items() if run in self.runs},
        )
        return SavedSession(plan, tuple(self.runs.values()), dict(self.models))

    def restore(self, saved: SavedSession, path: Path | None) -> None:
        self.runs = {run.number: run for run in saved.runs}
        self.models = dict(saved.models)
        self.snapshots, self.undoable, self.redoable = {}, [], []
        self.data, self.live, self.frame, self.path = None, None, None, path
        self._adopt(saved.plan)

    def _step(self, origin: list[tuple[str, Plan]], target: list[tuple[str, Plan]]) -> None:
        if self.can_step(origin):
            label, plan = origin.pop()
            target.append((label, self.plan))
            self._adopt(plan)

    def _adopt(self, plan: Plan) -> None:
        if self.live is None and plan.run != self.plan.run:
            self.frame = None
        self.plan = plan
        self.changed.emit()
