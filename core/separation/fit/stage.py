"""The stages of the fit, in their order: `first_fit`, `judge_points`, `refine`."""

from collections.abc import Generator, Sequence

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.separation.fit.line_noise import remeasured
from unweave.core.separation.fit.optimiser import Iteration, Optimiser
from unweave.core.separation.fit.peaks import Peak
from unweave.core.separation.fit.point_search import find_points, without_component_lines
from unweave.core.separation.fit.remix import remixed
from unweave.core.separation.fit.search import find_again, find_lines
from unweave.core.separation.fit.spectra import clear_negatives, remove_traces
from unweave.core.separation.fit.velocity_order import velocity_components
from unweave.core.separation.fit.velocity_start import start_in_order
from unweave.core.separation.fit.wings import core_and_wings, fit_the_core
from unweave.core.separation.start.task import StartTask
from unweave.core.separation.steps import Passing

_MOST_REMIXES = _MOST_SEARCHES = 2
# While the point sources are tentative, the fit need only come within this many times its tolerance.
_ROUGH = 10
# A free spectrum has stayed the same if it turned by less than this, in radians.
_SAME_SPECTRUM = 0.02


def first_fit(optimiser: Optimiser, *, rough: bool = False) -> Generator[Iteration | None, None, None]:
    """Search for starting values of the lines, then fit with no model discrepancy, to a looser tolerance if `rough`.

    A discrepancy would absorb a gradient that should become a parameter map.
    """
    if optimiser.scene.known.supports:
        yield from optimiser.update_maps()
        optimiser.selection.withhold(optimiser.newton)
    for group in velocity_components(optimiser.scene):
        if not any(optimiser.scene.modelled[one.index].maps for one in group):
            yield from start_in_order(optimiser, group)
    if (pair := core_and_wings(optimiser.scene)) is not None:
        yield from fit_the_core(optimiser, *pair)
    elif (yield from find_lines(optimiser.cube, optimiser.dataset, optimiser.scene, optimiser.selection.allowed)):
        optimiser.outdated = True
    yield from optimiser.settle(roughness=_ROUGH if rough else 1)
    for _ in range(_MOST_SEARCHES):
        if not (yield from find_again(optimiser.cube, optimiser.dataset, optimiser.scene)):
            break
        optimiser.outdated = True
        yield from optimiser.settle(roughness=_ROUGH if rough else 1)


def judge_points(
    optimiser: Optimiser, peaks: Sequence[Peak], *, yielding: bool
) -> Generator[Iteration | None, None, None]:
    """Decide which `peaks` are point sources and which are knots of diffuse emission, and fit again.

    This follows the first fit, so that a gradient or a model's error is not taken for a source. With `yielding`, the
    model discrepancies may be fitted first.
    """
    scene = optimiser.scene
    if peaks and (scene.mapped or scene.points or scene.window is not None):
        if yielding and scene.points and not scene.mapped:
            yield from fit_discrepancies(optimiser)
        optimiser.set_points(*(yield from find_points(optimiser, peaks)))
    elif scene.points:
        optimiser.set_points(without_component_lines(optimiser.dataset, scene, scene.points))
    if optimiser.outdated:
        yield from optimiser.settle()


def refine(
    optimiser: Optimiser, task: StartTask, spread: Floats, *, remix: bool
) -> Generator[Iteration | None, None, Floats]:
    """Finish the fit, iterating to convergence after each of these steps that applies.

      1. Measure the noise again, if a line moves.
      2. Unmix the free spectra again, if a parameter varies or with `remix`.
      3. Remove other components' features from the spectra that are known to be smooth.
      4. Fit the model discrepancies.

    Takes and returns the (n, n) `spread`, the uncertainty of the unmixing, as from `JointDiagonaliser.spread`.
    """
    scene = optimiser.scene
    if scene.moving_lines.any():
        dataset = remeasured(optimiser.dataset, optimiser.newton.curvature)
        if dataset is not optimiser.dataset:
            optimiser.dataset, optimiser.outdated = dataset, True
            yield from optimiser.settle()
    # Beside a moving line, a continuum's own prior has settled their mixture.
    mixable = np.count_nonzero(~scene.moving_lines)
    remixing = scene.free and mixable > 1 and (scene.mapped or remix)
    for _ in range(_MOST_REMIXES if remixing else 0):
        turn, spread = yield from _remix(optimiser, task)
        optimiser.outdated = True
        yield from optimiser.settle()
        if turn < _SAME_SPECTRUM:
            break
    for _ in range(_MOST_REMIXES if scene.known.smooth else 0):
        dataset, newton = optimiser.dataset, optimiser.newton
        spread = remove_traces(dataset, scene, newton.curvature, newton.directions.means, spread)
        clear_negatives(dataset, scene, newton.curvature, spectra=optimiser.nonnegative_spectra)
        for model in scene.modelled.values():
            model.sparsity = None  # it was of the former mixture
        scene.sky, optimiser.outdated = None, True
        yield from optimiser.settle()
    if task.settings.give_way:
        yield from fit_discrepancies(optimiser)
    return spread


def fit_discrepancies(optimiser: Optimiser) -> Generator[Iteration | None, None, None]:
    """Fit the model discrepancies, a factor for each channel, if the data call for any.

    Such a factor cannot follow a line that moves, so those models get none.
    """
    scene = optimiser.scene
    yielding = [index for index, one in scene.modelled.items() if not one.is_moving_line]
    if any((one.factor != 1).any() for one in optimiser.discrepancies(yielding).values()):
        yield from optimiser.settle(yielding=yielding)


def _remix(optimiser: Optimiser, task: StartTask) -> Passing[tuple[float, Floats]]:
    """Choose the free spectra's mixture again. Returns the largest angle by which one turned, and the spread."""
    scene, newton, dataset, problem = optimiser.scene, optimiser.newton, optimiser.dataset, task.problem
    means = newton.directions.means
    spectra = np.array([scene.free[index].unclipped if index in scene.free else row for index, row in enumerate(means)])
    free = np.isin(range(len(spectra)), list(scene.free))
    background = np.zeros(spectra.shape[1]) if scene.background is None else scene.background.spectrum
    if (known := dataset.backgrounds.known) is not None:
        background = background + known.over_pixels(dataset.field.footprint / dataset.field.footprint.sum())
    # The start has a whitening of its own, and may not have seen the point sources' pixels.
    given = problem.whiten(dataset.in_channels(np.vstack([spectra, background])).T).T
    maps = newton.curvature.amplitudes * newton.curvature.exposure * problem.field.footprint.ravel()
    found, spread = yield from remixed(task, given[:-1], maps, free, given[-1])
    found = np.where(free[:, None], problem.unwhiten(found.T).T[:, dataset.field.live] * dataset.whitening, spectra)
    turn = 0.0
    for model in scene.modelled.values():
        model.sparsity = None  # it was of the former mixture
    for index, component in scene.free.items():
        turn = max(turn, float(np.linalg.norm(found[index] - component.reference) / np.linalg.norm(found[index])))
        component.spectrum = component.unclipped = component.reference = found[index]
    clear_negatives(optimiser.dataset, scene, newton.curvature, spectra=optimiser.nonnegative_spectra)
    scene.maps, scene.sky = np.linalg.lstsq(found.T, spectra.T, rcond=1e-7)[0] @ scene.maps, None
    return turn, spread
