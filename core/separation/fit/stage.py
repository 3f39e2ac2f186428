"""The order in which the fit brings in its terms."""

from collections.abc import Generator, Sequence

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.separation.fit.optimiser import Iteration, Optimiser
from unweave.core.separation.fit.point_search import Peak, find_points
from unweave.core.separation.fit.remix import remixed
from unweave.core.separation.fit.search import find_lines
from unweave.core.separation.fit.spectra import clear_negatives
from unweave.core.separation.start.task import StartTask
from unweave.core.separation.steps import Passing

_MOST_REMIXES = 2
# While the point sources are tentative, the fit need only come within this many times its tolerance.
_ROUGH = 10
# A free spectrum has stayed the same if it turned by less than this, in radians.
_SAME_SPECTRUM = 0.02


def first_fit(optimiser: Optimiser, *, rough: bool = False) -> Generator[Iteration | None, None, None]:
    """Fit the strict models, so that a gradient is mapped rather than absorbed."""
    if (yield from find_lines(optimiser.cube, optimiser.dataset, optimiser.scene, optimiser.selection.allowed)):
        optimiser.outdated = True
    yield from optimiser.settle(roughness=_ROUGH if rough else 1)


def refine(
    optimiser: Optimiser, task: StartTask, spread: Floats, peaks: Sequence[Peak]
) -> Generator[Iteration | None, None, Floats]:
    """With the gradients known, judge the `peaks` and the free spectra's mixture again; last, let the models give way.

    `spread` is how well the start knew that mixture, as `JointDiagonaliser.spread` has it. Returns the same for the
    end.
    """
    scene, tentative = optimiser.scene, optimiser.scene.points
    if peaks and (scene.mapped or tentative):
        optimiser.set_points(*(yield from find_points(optimiser, peaks)))
    if tentative or optimiser.outdated or scene.points or scene.window is not None:
        yield from optimiser.settle()
    # Beside a line, a continuum's own prior has settled their mixture.
    open_to_mixing = sum(
        index not in scene.modelled or not scene.modelled[index].is_moving_line
        for index in range(len(scene.components))
    )
    for _ in range(
        _MOST_REMIXES
        if scene.free and open_to_mixing > 1 and (scene.mapped or len(tentative) > len(scene.points))
        else 0
    ):
        turn, spread = yield from _remix(optimiser, task)
        optimiser.outdated = True
        yield from optimiser.settle()
        if turn < _SAME_SPECTRUM:
            break
    if task.settings.give_way:
        yield from _give_way(optimiser)
    return spread


def _give_way(optimiser: Optimiser) -> Generator[Iteration | None, None, None]:
    """A factor for each channel cannot follow a line that moves, so such a model stays strict."""
    scene = optimiser.scene
    yielding = [index for index, one in scene.modelled.items() if not one.is_moving_line]
    if yielding and any(
        (one.factor != 1).any() for index, one in optimiser.discrepancies().items() if index in yielding
    ):
        yield from optimiser.settle(yielding=yielding)


def _remix(optimiser: Optimiser, task: StartTask) -> Passing[tuple[float, Floats]]:
    """Choose the free spectra's mixture again. Returns the largest angle by which one turned, and the spread."""
    scene, newton = optimiser.scene, optimiser.newton
    to_start = task.problem.whiten(optimiser.dataset.field.on_all_channels(1 / optimiser.dataset.whitening[:, None]))[
        :, 0
    ]
    means = newton.directions.means
    spectra = np.array([scene.free[index].unclipped if index in scene.free else row for index, row in enumerate(means)])
    free = np.isin(range(len(spectra)), list(scene.free))
    background = np.zeros(spectra.shape[1]) if scene.background is None else scene.background.spectrum
    trusted = np.where(
        scene.multipliers(optimiser.dataset.field.footprint)[: len(means)] == scene.maps,
        newton.curvature.amplitudes,
        scene.maps,
    )
    found, spread = yield from remixed(
        task, spectra * to_start, trusted * task.problem.field.footprint.ravel(), free, background * to_start
    )
    found, turn = np.where(free[:, None], found / to_start, spectra), 0.0
    for index, component in scene.free.items():
        turn = max(turn, float(np.linalg.norm(found[index] - component.reference) / np.linalg.norm(found[index])))
        component.spectrum = component.unclipped = component.reference = found[index]
    clear_negatives(optimiser.dataset, scene, newton.curvature, spectra=optimiser.nonnegative_spectra)
    scene.maps = np.linalg.lstsq(found.T, spectra.T, rcond=1e-7)[0] @ scene.maps
    return turn, spread
