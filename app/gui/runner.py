"""Driving the solver's generator in a thread: start, pause, change, resume, cancel and scrub."""

from collections.abc import Callable
from functools import partial
from threading import Event

from unweave.app.gui.jobs import Job, Jobs
from unweave.app.gui.live import News, drive, frame_of, judge
from unweave.app.gui.reading import ready_to_draw
from unweave.app.gui.run_state import Frame, Live
from unweave.app.gui.session import Session
from unweave.core.analysis.advice import Advice
from unweave.core.errors import InputError
from unweave.core.models.library import known_again
from unweave.core.models.reference import ModelRef
from unweave.core.products.session import renamed_recipe
from unweave.core.separation.carrying import carried
from unweave.core.separation.planning import continued, next_recipe
from unweave.core.separation.recipe import Recipe, Varied, blind_components
from unweave.core.separation.result import Result

_STAGES = {
    "reading": "Reading the cube",
    "blind": "Separating",
    "semi-blind": "Placing the models",
    "fit": "Fitting",
    "done": "Judging the fit",
}


class Runner:
    """Turns the session's plan into recipes, and reports their progress to the session. It keeps only the job."""

    def __init__(self, session: Session, jobs: Jobs) -> None:
        self._session, self._jobs = session, jobs
        self._job: Job | None = None
        self._slowly = Event()

    def set_slow_motion(self, slowly: bool) -> None:
        if slowly:
            self._slowly.set()
        else:
            self._slowly.clear()

    @property
    def can_separate(self) -> bool:
        at_rest = self._session.live is None and not (self._jobs.busy("open") or self._jobs.busy("run"))
        return self._session.cube is not None and at_rest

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
        cube, known = session.cube, dict(session.models)
        assert cube is not None
        self._job = self._jobs.start(
            "Making the models" if recipe.model_refs else _STAGES["reading"],
            lambda job: ready_to_draw(judge(cube, drive(cube, recipe, known, self._slowly, job), job)),
            update=self._advanced,
            done=session.finish_run,
            failed=self._failed,
            key="run",
        )
        self._jobs.cancel("frame")
        session.start_run(recipe, parent, recipe.identify if sought is None else sought)

    def pause(self) -> None:
        if self._job is not None and self._session.live is not None:
            self._job.pause()
            self._session.set_paused(True)
            self._jobs.changed.emit()

    def go_on(self, vary: tuple[Varied, ...] | None = None) -> None:
        """Resume a paused run, or continue a finished one. A change in a pause ends one step and starts the next.

        `vary` replaces the maps that a finished run named. If that leaves none, the plan says whether the data decide.
        """
        session, live, frame = self._session, self._session.live, self._session.frame
        if live is None:
            run = session.basis
            assert run is not None
            result = session.result_of(run.number)
            recipe = next_recipe(result).changed(knowledge=session.knowledge)
            recipe = continued(recipe, result.spectra, session.pending)
            recipe = self._next(recipe if vary is None else recipe.changed(vary=vary))
            start = partial(self.start, parent=run.number, sought=run.sought + session.unsought)
            if session.run is None:
                self._work_out(lambda: recipe, start)
            else:
                start(recipe)
            return
        assert self._job is not None
        if frame is None or not session.editable or not (session.has_changes or session.unsought):
            self._job.resume()
            session.set_paused(False)
            return
        recipe = self._next(continued(live.recipe.changed(knowledge=session.knowledge), frame.spectra, session.pending))
        began = self._job.began
        self.start(recipe, live.parent, live.sought + session.unsought)
        self._job.began = began  # Cancel would lose the earlier steps too.

    def follow(self, advice: Advice) -> None:
        """Start the run that a note advises, and bring the plan into line with it. The data must be prepared for it."""
        session, run = self._session, self._session.basis
        if run is None or not self.can_separate:
            return
        result, source = session.result_of(run.number), session.plan.source

        def start(recipe: Recipe) -> None:
            count, vary = len(recipe.components), "none" if recipe.vary == () else "auto"
            sought = recipe.identify or run.sought
            session.edit("advice", settings=recipe.settings, count=count, vary=vary, identify=sought)
            self.start(recipe, None if advice.starts_afresh(result) else run.number, sought)

        self._work_out(lambda: advice.recipe(result).changed(source=source), start)

    def _work_out(self, make: Callable[[], Recipe], then: Callable[[Recipe], object]) -> None:
        """In a worker: `make` a recipe that continues the session's basis, and carry it over to the session's cube."""
        session, run, cube = self._session, self._session.basis, self._session.cube
        assert run is not None and cube is not None

        def done(recipe: Recipe) -> None:
            if session.basis is run and session.cube is cube:
                then(recipe)

        self._jobs.start(
            "Preparing the run", lambda job: carried(make(), run.result, cube, job.progress), done=done, key="run"
        )

    def cancel(self) -> None:
        """Drop the run in progress, and show again what was there before it."""
        self._jobs.cancel("run")
        self._jobs.cancel("frame")
        self._session.drop_run()

    def scrub(self, iteration: int) -> None:
        """Show the kept iteration nearest to `iteration`; the last one of a finished run is its result."""
        session, number = self._session, self._session.plan.run
        kept = session.snapshots.get(number or 0, ())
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
        recipe = run.result.recipe.changed(errors=0)
        again = Live(run.number, recipe)

        def gather(news: News) -> None:
            nonlocal again
            again, _ = again.advanced(news.iterations)

        def keep(_: Result) -> None:
            if run.number in session.runs and session.runs[run.number].result.maps is run.result.maps:
                session.set_snapshots(run.number, again.sorted_like(run.result.spectra)[0].iterations)

        work = partial(
            drive, session.cube, recipe, known_again(recipe.model_refs, run.result.models, session.cube), Event()
        )
        self._jobs.start("Replaying", work, update=gather, done=keep, key="replay")

    def _next(self, recipe: Recipe) -> Recipe:
        plan = self._session.plan
        identify = recipe.identify + self._session.unsought
        if len(identify) > sum(c.model is None and not c.fixed for c in recipe.components):
            raise InputError("No free component is left for a model to be found in. Free one, or remove the model.")
        recipe = renamed_recipe(recipe, plan.names.get(plan.run or plan.carried or 0, {}))
        vary = () if plan.vary == "none" else recipe.vary or None
        recipe = recipe.changed(knowledge=recipe.knowledge.about(plan.settings.systemic))
        return recipe.changed(source=plan.source, settings=plan.settings, identify=identify, vary=vary)

    def _advanced(self, news: News) -> None:
        assert self._job is not None
        if news.stage is None:
            self._job.title, self._job.fraction = "Separating", 0.0
            self._session.end_training()
            return
        if (title := _STAGES.get(news.stage, "Making the maps")) != self._job.title:
            self._job.title = title
            self._jobs.changed.emit()
        self._session.advance_run(news.iterations, news.frame)

    def _failed(self, error: Exception) -> None:
        self.cancel()
        self._jobs.report(error)
