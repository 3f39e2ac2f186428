"""Driving the solver's generator in a thread: start, pause, change, resume, cancel and scrub."""

from dataclasses import replace
from functools import partial
from threading import Event

from unweave.app.gui.jobs import Job, Jobs
from unweave.app.gui.live import News, drive, follow_order, frame_of
from unweave.app.gui.session import Frame, Live, Session
from unweave.core.arrays import Floats
from unweave.core.errors import InputError
from unweave.core.models.library import known_again
from unweave.core.models.reference import ModelRef
from unweave.core.products.session import Run, renamed_recipe
from unweave.core.separation.planning import continued, next_recipe
from unweave.core.separation.recipe import Recipe, Varied, blind_components
from unweave.core.separation.result import ComponentFit, Result
from unweave.core.separation.snapshot import Snapshot

_STAGES = {
    "reading": "Reading the cube",
    "blind": "Separating",
    "semi-blind": "Placing the models",
    "fit": "Fitting",
}


def _from_scratch(recipe: Recipe) -> bool:
    return all(component.start is None for component in recipe.components)


def _may_be_sorted(recipe: Recipe, kept: list[Snapshot]) -> bool:
    """Whether the components can still change places. Once the fit has begun, they stay."""
    return _from_scratch(recipe) and bool(kept) and kept[-1].cost is None


def _unfitted(recipe: Recipe) -> tuple[ComponentFit, ...]:
    return tuple(ComponentFit(name=c.name, model=c.model, fixed=c.fixed) for c in recipe.components)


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
            session.frame = Frame.of_result(number, start) if start and same else None
        sought = recipe.identify if sought is None else sought
        session.set_live(Live(number, _unfitted(recipe), parent, sought, training=bool(recipe.model_refs)))

    def pause(self) -> None:
        if self._job is not None and self._session.live is not None:
            self._job.pause()
            self._session.set_live(replace(self._session.live, paused=True))
            self._jobs.changed.emit()

    def go_on(self, vary: tuple[Varied, ...] | None = None) -> None:
        """Resume a paused run, or continue a finished one. A change in a pause ends one step and starts the next.

        `vary` replaces the maps that a finished run named. If that leaves none, the plan says whether the data decide.
        """
        session, live, frame = self._session, self._session.live, self._session.frame
        if live is None:
            assert session.run is not None
            recipe = next_recipe(session.result_of(session.run.number), session.pending)
            recipe = self._next(recipe if vary is None else recipe.changed(vary=vary))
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

        def show(frame: Frame) -> None:
            if session.plan.run == number and not session.running:
                session.set_frame(frame)

        self._jobs.start("", lambda _: frame_of(snapshot, number), done=show, key="frame")

    def replay(self) -> None:
        """Get back the iterations of a run that was read from a file, by repeating its recipe."""
        session, run = self._session, self._session.run
        assert run is not None and session.cube is not None
        recipe, kept = run.result.recipe.changed(errors=0), list[Snapshot]()

        def gather(news: News) -> None:
            for snapshot in news.iterations:
                if _may_be_sorted(recipe, kept) and snapshot.spectra is not None:
                    follow_order(kept, snapshot.spectra)
                kept.append(snapshot)

        def keep(_: Result) -> None:
            if session.runs.get(run.number) is run:
                if _from_scratch(recipe):
                    follow_order(kept, run.result.spectra)
                session.set_snapshots(run.number, kept)

        work = partial(
            drive, session.cube, recipe, known_again(recipe.model_refs, run.result.models, session.cube), Event()
        )
        self._jobs.start("Replaying", work, update=gather, done=keep, key="replay")

    def _next(self, recipe: Recipe) -> Recipe:
        plan = self._session.plan
        identify = recipe.identify + self._session.unsought
        if len(identify) > sum(c.model is None and not c.fixed for c in recipe.components):
            raise InputError("No free component is left for a model to be found in. Free one, or remove the model.")
        recipe = renamed_recipe(recipe, plan.names.get(plan.run or 0, {}))
        vary = () if plan.vary == "none" else recipe.vary or None
        return recipe.changed(source=plan.source, settings=plan.settings, identify=identify, vary=vary)

    def _last_iteration(self, number: int) -> int:
        kept = self._session.snapshots[number]
        return kept[-1].iteration if kept else 0

    def _advanced(self, offset: int, news: News) -> None:
        session, live = self._session, self._session.live
        assert live is not None and self._job is not None
        if news.stage is None:
            self._job.title, self._job.fraction = "Separating", 0.0
            session.set_live(replace(live, training=False))
            return
        if (title := _STAGES.get(news.stage, "Making the maps")) != self._job.title:
            self._job.title = title
            self._jobs.changed.emit()
        for snapshot in news.iterations:
            assert snapshot.spectra is not None
            self._follow_order(live.number, snapshot.spectra)
            session.snapshots[live.number].append(replace(snapshot, iteration=snapshot.iteration + offset))
        if news.iterations and news.iterations[-1].cost is not None:
            self._place_models(live)
        if news.frame is not None and not session.pending:
            session.set_frame(replace(news.frame, run=live.number, iteration=news.frame.iteration + offset))

    def _follow_order(self, number: int, spectra: Floats) -> None:
        """When the solver sorts its components, their earlier iterations and the names given to them follow."""
        session, kept = self._session, self._session.snapshots[number]
        assert self._recipe is not None
        if _may_be_sorted(self._recipe, kept) and (order := follow_order(kept, spectra)) != sorted(order):
            given = session.plan.names.get(number, {})
            session.settle(number, names={order.index(old): name for old, name in given.items()})
            if given:
                session.changed.emit()

    def _place_models(self, live: Live) -> None:
        """In the fit of a run from scratch, the models to find hold the first components. A pause keeps them there."""
        recipe = self._recipe
        if recipe is not None and recipe.identify and _from_scratch(recipe):
            waiting = list(recipe.identify)
            components = [c if c.model or not waiting else c.changed(model=waiting.pop(0)) for c in recipe.components]
            self._recipe = recipe.changed(components=components, identify=())
            self._session.set_live(replace(live, components=_unfitted(self._recipe)))

    def _finished(self, result: Result) -> None:
        session, live = self._session, self._session.live
        assert live is not None
        self._follow_order(live.number, result.spectra)
        if _from_scratch(result.recipe):
            session.settle(live.number, names=session.plan.names.get(live.number, {}))
        session.add_run(Run(live.number, result, live.parent, live.sought))

    def _failed(self, error: Exception) -> None:
        self.cancel()
        self._jobs.report(error)
