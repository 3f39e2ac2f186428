"""Driving the solver's generator in a thread: start, pause, change, resume, cancel and scrub."""

from dataclasses import replace
from functools import partial
from threading import Event
from time import perf_counter, sleep

from unweave.app.gui.jobs import Job, Jobs
from unweave.app.gui.matching import matched
from unweave.app.gui.session import Frame, Live, Session
from unweave.core.arrays import Floats
from unweave.core.data.cube import Cube
from unweave.core.errors import InputError
from unweave.core.models.library import known_again
from unweave.core.models.model import SpectrumModel
from unweave.core.models.reference import ModelRef
from unweave.core.products.session import Run, renamed_recipe
from unweave.core.separation.planning import continued, next_recipe
from unweave.core.separation.recipe import Recipe, Varied, blind_components
from unweave.core.separation.result import ComponentFit, Result
from unweave.core.separation.snapshot import Snapshot
from unweave.core.separation.solver import resolve_models, solve

# Drawing a component takes the interpreter from the solver for about a tenth of this time.
SECONDS_PER_COMPONENT = 0.12
PREVIEW_SHARE = 0.04
SLOW_MOTION_SECONDS = 0.06
_STAGES = {
    "reading": "Reading the cube",
    "blind": "Separating",
    "semi-blind": "Fitting the models",
    "parameters": "Mapping the parameters",
}


def drive(cube: Cube, recipe: Recipe, known: dict[str, SpectrumModel], slowly: Event, job: Job) -> Result:
    """Run the solver, sending (snapshots, maps of the last or None) no faster than they are worth drawing.

    While `slowly` is set, every iteration is sent, and left on screen for a moment.
    """
    models = resolve_models(recipe, cube, known, job.progress)
    if models:
        job.send(([], None))
    batch: list[Snapshot] = []
    interval = SECONDS_PER_COMPONENT * len(recipe.components)
    due, drawn = perf_counter() + SECONDS_PER_COMPONENT, 0
    for snapshot in solve(cube, recipe, models):
        batch.append(snapshot)
        if snapshot.result is not None:
            job.send((batch, None))
            return snapshot.result
        start, new = perf_counter(), snapshot.iteration > drawn
        if start >= due or job.paused or (new and slowly.is_set()):
            maps = snapshot.preview() if new and snapshot.preview else None
            due = start + max(interval, (perf_counter() - start) / PREVIEW_SHARE)
            job.send((batch, maps))
            batch, drawn = [], snapshot.iteration
            if new and slowly.is_set():
                sleep(SLOW_MOTION_SECONDS)
        job.progress(snapshot.progress)
    raise RuntimeError("The solver ended without a result.")


def _reordered(snapshot: Snapshot, order: list[int]) -> Snapshot:
    spectra, preview = snapshot.spectra, snapshot.preview
    assert spectra is not None and preview is not None
    return replace(snapshot, spectra=spectra[order], preview=lambda: preview()[order])


def _follow_result(kept: list[Snapshot], result: Result) -> list[int]:
    """A run from scratch sorts its components as it ends: put those of its earlier iterations in the same order.

    Returns the index that each of the result's components had.
    """
    if len(kept) < 2 or kept[-2].spectra is None or any(c.start is not None for c in result.recipe.components):
        return list(range(len(result.components)))
    order = [old for old, _ in matched(result.spectra, kept[-2].spectra).values()]
    kept[:-1] = [_reordered(snapshot, order) for snapshot in kept[:-1]]
    return order


class Runner:
    """Turns the session's plan into recipes, and their snapshots into the session's runs."""

    def __init__(self, session: Session, jobs: Jobs) -> None:
        self._session, self._jobs = session, jobs
        self._job: Job | None = None
        self._recipe: Recipe | None = None
        self._shown_before: int | None = None
        self._slowly = Event()

    def set_slow_motion(self, slowly: bool) -> None:
        if slowly:
            self._slowly.set()
        else:
            self._slowly.clear()

    @property
    def can_separate(self) -> bool:
        return self._session.cube is not None and self._session.live is None and not self._jobs.busy("open")

    @property
    def can_continue(self) -> bool:
        session = self._session
        return session.live.paused if session.live else self.can_separate and session.editable

    @property
    def can_replay(self) -> bool:
        run = self._session.run
        wanted = run is not None and run.number not in self._session.snapshots
        return wanted and self.can_separate and not self._jobs.busy("replay")

    def separate(self) -> None:
        """Start from scratch."""
        plan, count = self._session.plan, self._session.count
        components = blind_components(count)
        recipe = Recipe(source=plan.source, settings=plan.settings, components=components, identify=plan.identify)
        self.start(recipe.changed(vary=None if plan.vary == "auto" else ()))

    def start(self, recipe: Recipe, parent: int | None = None, sought: tuple[ModelRef, ...] | None = None) -> None:
        """Run `recipe` on the session's cube. It takes over the number of a run that is paused."""
        session = self._session
        assert session.cube is not None
        if session.live is None:
            number, self._shown_before = max(session.runs, default=0) + 1, session.plan.run
            session.snapshots[number] = []
        else:
            number = session.live.number
        self._recipe = recipe
        self._job = self._jobs.start(
            "Making the models" if recipe.model_refs else _STAGES["reading"],
            partial(drive, session.cube, recipe, dict(session.models), self._slowly),
            update=partial(self._advanced, self._last_iteration(number)),
            done=self._finished,
            failed=self._failed,
            key="run",
        )
        self._jobs.cancel("frame")
        if session.live is None:
            # Until its first estimate, a continued run shows the components that it starts from.
            start = None if parent is None else session.runs[parent].result
            same = start is not None and len(start.components) == len(recipe.components)
            session.frame = Frame(number, 0, start.spectra, start.denoised_maps) if start and same else None
        components = tuple(ComponentFit(name=c.name, model=c.model, fixed=c.fixed) for c in recipe.components)
        sought = recipe.identify if sought is None else sought
        session.set_live(Live(number, components, parent, sought, training=bool(recipe.model_refs)))

    def pause(self) -> None:
        if self._job is not None and self._session.live is not None:
            self._job.pause()
            self._session.set_live(replace(self._session.live, paused=True))
            self._jobs.changed.emit()

    def go_on(self, vary: tuple[Varied, ...] | None = None) -> None:
        """Resume a paused run, or continue a finished one. A change in a pause ends one step and starts the next."""
        session, live, frame = self._session, self._session.live, self._session.frame
        if live is None:
            assert session.run is not None
            recipe = self._next(next_recipe(session.result_of(session.run.number), session.pending))
            recipe = recipe if vary is None else recipe.changed(vary=vary)
            self.start(recipe, session.run.number, session.run.sought + session.unsought)
            return
        assert self._job is not None and self._recipe is not None
        if frame is None or not session.editable or not (session.pending or session.unsought):
            self._job.resume()
            session.set_live(replace(live, paused=False))
            return
        recipe = self._next(continued(self._recipe, frame.spectra, session.pending))
        session.snapshots[live.number] = [s for s in session.snapshots[live.number] if s.iteration <= frame.iteration]
        session.settle(live.number, names=session.plan.names.get(live.number, {}))
        began = self._job.began
        self.start(recipe, live.parent, live.sought + session.unsought)
        self._job.began = began  # Cancel would lose the earlier steps too.

    def cancel(self) -> None:
        """Drop the run in progress, and show again what was there before it."""
        self._jobs.cancel("run")
        self._jobs.cancel("frame")
        if self._session.live is not None:
            self._session.forget(self._session.live.number, show=self._shown_before)

    def scrub(self, iteration: int) -> None:
        """Show the kept iteration nearest to `iteration`; the last one of a finished run is its result."""
        session, number = self._session, self._session.plan.run
        kept = session.snapshots.get(number or 0, [])
        if number is None or not kept or session.running:
            return
        self._jobs.cancel("frame")
        if session.live is None and iteration >= kept[-1].iteration:
            session.set_frame(None)
            return
        snapshot = min(kept, key=lambda snapshot: abs(snapshot.iteration - iteration))
        spectra, preview = snapshot.spectra, snapshot.preview
        assert spectra is not None and preview is not None

        def show(maps: Floats) -> None:
            if session.plan.run == number and not session.running:
                session.set_frame(Frame(number, snapshot.iteration, spectra, maps))

        self._jobs.start("", lambda _: preview(), done=show, key="frame")

    def replay(self) -> None:
        """Get back the iterations of a run that was read from a file, by repeating its recipe."""
        session, run = self._session, self._session.run
        assert run is not None and session.cube is not None
        snapshots: list[Snapshot] = []

        def keep(_: Result) -> None:
            if session.runs.get(run.number) is run:
                kept = [s for s in snapshots if s.spectra is not None and s.preview]
                _follow_result(kept, run.result)
                session.set_snapshots(run.number, kept)

        recipe = run.result.recipe.changed(errors=0)
        work = partial(
            drive, session.cube, recipe, known_again(recipe.model_refs, run.result.models, session.cube), Event()
        )
        self._jobs.start("Replaying", work, update=lambda sent: snapshots.extend(sent[0]), done=keep, key="replay")

    def _next(self, recipe: Recipe) -> Recipe:
        plan = self._session.plan
        identify = recipe.identify + self._session.unsought
        if len(identify) > sum(c.model is None and not c.fixed for c in recipe.components):
            raise InputError("No free component is left for a model to be found in. Free one, or remove the model.")
        recipe = renamed_recipe(recipe, plan.names.get(plan.run or 0, {}))
        return recipe.changed(source=plan.source, settings=plan.settings, identify=identify)

    def _last_iteration(self, number: int) -> int:
        kept = self._session.snapshots[number]
        return kept[-1].iteration if kept else 0

    def _advanced(self, offset: int, sent: tuple[list[Snapshot], Floats | None]) -> None:
        (batch, maps), session, live = sent, self._session, self._session.live
        assert live is not None and self._job is not None
        if not batch:  # The models are ready.
            self._job.title, self._job.fraction = "Separating", 0.0
            session.set_live(replace(live, training=False))
            return
        last = batch[-1]
        self._job.title = _STAGES.get(last.stage, "Making the maps")
        self._jobs.changed.emit()
        session.snapshots[live.number].extend(
            replace(s, iteration=s.iteration + offset) for s in batch if s.spectra is not None and s.preview
        )
        if maps is not None and last.spectra is not None and not session.pending:
            session.set_frame(Frame(live.number, last.iteration + offset, last.spectra, maps))

    def _finished(self, result: Result) -> None:
        session, live = self._session, self._session.live
        assert live is not None
        order = _follow_result(session.snapshots[live.number], result)
        if all(c.start is None for c in result.recipe.components):
            given = session.plan.names.get(live.number, {})
            session.settle(live.number, names={order.index(old): name for old, name in given.items()})
        session.add_run(Run(live.number, result, live.parent, live.sought))

    def _failed(self, error: Exception) -> None:
        self.cancel()
        self._jobs.report(error)
