"""Following the solver's snapshots from a worker: which are kept, and which are drawn."""

from contextlib import suppress
from dataclasses import dataclass
from threading import Event
from time import perf_counter, sleep

from unweave.app.gui.jobs import Job
from unweave.app.gui.run_state import Frame
from unweave.core.analysis.verdict import with_verdict
from unweave.core.data.cube import Cube
from unweave.core.errors import InputError
from unweave.core.models.model import SpectrumModel
from unweave.core.products.flux_exports import energy_flux_text, shown_sky_maps
from unweave.core.separation.physical.telescope import has_fluxes
from unweave.core.separation.recipe import Recipe
from unweave.core.separation.result import Result
from unweave.core.separation.snapshot import Snapshot, Stage
from unweave.core.separation.solver import resolve_models, solve

# Each drawn map is paid for with this much of the run's time, of which drawing it takes about a sixth.
SECONDS_PER_MAP = 0.05
PREVIEW_SHARE = 0.04
SHORTEST_FRAME_SECONDS = 0.05
SLOW_MOTION_SECONDS = 0.06


@dataclass(frozen=True)
class News:
    """The stage that a run is in, its new iterations, and the last of them if it is to be drawn.

    With no stage, it says that the models are ready.
    """

    stage: Stage | None = None
    iterations: tuple[Snapshot, ...] = ()
    frame: Frame | None = None


def judge(cube: Cube, result: Result, job: Job) -> Result:
    """The result with its verdict among its notes, as the commands leave it. One that cannot be judged is kept."""
    job.send(News("done"))
    with suppress(InputError):
        result = with_verdict(cube, result, lambda _: job.checkpoint())
    if has_fluxes(result):  # The result keeps these, which are too slow for the window's thread on a large field.
        shown_sky_maps(result)
        energy_flux_text(result, 0)
    return result


def frame_of(snapshot: Snapshot, run: int = 0) -> Frame:
    """Computes the maps, so it belongs in a worker."""
    assert snapshot.spectra is not None and snapshot.preview is not None
    varying = snapshot.parameter_maps() if snapshot.parameter_maps else ()
    return Frame(run, snapshot.iteration, snapshot.spectra, snapshot.preview(), varying, snapshot.points)


def drive(cube: Cube, recipe: Recipe, known: dict[str, SpectrumModel], slowly: Event, job: Job) -> Result:
    """Run the solver, and send `News`.

    An iteration is drawn as it comes if the run's time so far has paid for the frames before it. Otherwise it waits
    until then, unless a newer one takes its place. While `slowly` is set, each is drawn and left on screen a moment.
    """
    models = resolve_models(recipe, cube, known, job.progress)
    if models:
        job.send(News())
    waiting: list[Snapshot] = []
    paid = earliest = perf_counter() + SECONDS_PER_MAP
    iteration, stage = 0, "reading"
    for snapshot in solve(cube, recipe, models):
        if snapshot.iteration > iteration and snapshot.preview is not None:
            waiting.append(snapshot)
            iteration = snapshot.iteration
        if snapshot.result is not None:
            job.send(News(snapshot.stage, tuple(waiting)))
            return snapshot.result
        start = perf_counter()
        if waiting and (start >= max(paid, earliest) or job.paused or slowly.is_set()):
            frame = frame_of(waiting[-1])
            drawn = len(frame.maps) + len({one.component for one in frame.parameter_maps})
            price = max(SECONDS_PER_MAP * drawn, (perf_counter() - start) / PREVIEW_SHARE)
            paid, earliest = paid if slowly.is_set() else paid + price, start + max(SHORTEST_FRAME_SECONDS, price / 2)
            news, waiting, stage = News(snapshot.stage, tuple(waiting), frame), [], snapshot.stage
            job.send(news)
            if slowly.is_set():
                sleep(SLOW_MOTION_SECONDS)
        elif snapshot.stage != stage:
            job.send(News(stage := snapshot.stage))
        if not (job.paused and waiting):  # A pause that has only just come waits for its frame.
            job.progress(snapshot.progress)
    raise RuntimeError("The solver ended without a result.")
