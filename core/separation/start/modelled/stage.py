"""The default method's second stage: place the models, decide what each is worth, and settle the other spectra."""

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.separation.start.blind.stage import BlindStage
from unweave.core.separation.start.modelled.discrepancy import give_way, must_give_way
from unweave.core.separation.start.modelled.identification import is_itself, match, off_subspace
from unweave.core.separation.start.modelled.joint_fit import MISFIT_DOF, noise_limit
from unweave.core.separation.start.modelled.manifold import OnManifold
from unweave.core.separation.start.modelled.placing import Placement, place_models, placed, points
from unweave.core.separation.start.task import Estimate, Modelled, StartTask
from unweave.core.separation.steps import Iterating
from unweave.core.separation.subspace.problem import Problem

# A model this far off, in radians, is tried on the other components, to tell the user if it belongs to one of them.
_DOUBTFUL = 0.01


def with_models(task: StartTask, stage: BlindStage, spectra: Floats) -> Iterating[Estimate]:
    """Match the models to the blind `spectra` and fit them, correct those that misfit, and update the free spectra."""
    problem = task.problem
    placement = yield from place_models(task, stage.patches, spectra)
    held = placement.held
    spectra = np.where(task.fixed, task.start, placed(placement.blind.spectra, held, points(held)))

    wanted = {one.index: _wanted(problem, placement, one) for one in held}
    settled, moved = task.fixed.copy(), np.zeros(problem.n, bool)
    for index, spectrum in wanted.items():
        settled[index] = True
        if spectrum is not None and task.settings.give_way:
            spectra[:, index], moved[index] = spectrum, True
            yield spectra.copy()

    if placement.rescued:
        spectra = yield from stage.from_maps(spectra, settled)
    # The signs of the maps say nothing where one of the directions is mostly noise.
    spectra = yield from stage.from_signs(spectra, settled & ~moved if problem.all_detected else settled)

    modelled = {}
    for one in held:
        asked = spectra[:, one.index] if moved[one.index] else wanted[one.index]
        modelled[one.index] = _reading(task, placement, one, asked)
    return Estimate(spectra, modelled, tuple(one.index for one in held[len(task.assigned) :]))


def _wanted(problem: Problem, placement: Placement, one: OnManifold) -> Floats | None:
    """The spectrum that the data ask for in place of a component's model, or None if the model fits."""
    blind = placement.blind
    # Where a direction is mostly noise, one spectrum's distance from the subspace means little.
    if placement.good and not problem.all_detected:
        return None
    if not must_give_way(problem, one.spectrum) and is_itself(blind, [one], one.spectrum[:, None]):
        return None
    corrected = give_way(problem, blind, one)
    # A wrong model may fit another component well, and must not draw this one over there.
    return corrected if is_itself(blind, [one], corrected[:, None]) else blind.spectra[:, one.index]


def _reading(task: StartTask, placement: Placement, one: OnManifold, asked: Floats | None) -> Modelled:
    """The coordinates of the spectrum that the result holds, and the model's distance from what the data `asked`."""
    if asked is None:
        coordinates, distance = one.coordinates, _distance(task.problem, one.spectrum)
    else:
        # The fit begins with strict models, and lets them give way itself.
        nearest, final = one.manifold.nearest(asked), task.settings.give_way and not task.settings.refine
        coordinates, distance = nearest.coordinates if final else one.coordinates, nearest.angle
    rival = _rival(task.problem, placement, one) if one.index in task.assigned and distance > _DOUBTFUL else None
    return Modelled(one.manifold.model, coordinates, distance, rival)


def _distance(problem: Problem, spectrum: Floats) -> float:
    """The angle between a unit spectrum and the subspace, less what noise could account for."""
    column = spectrum[:, None]
    noise = noise_limit(len(spectrum) - problem.n, problem.between_channels) * problem.spectrum_noise(column)[0] ** 2
    return float(np.arcsin(np.sqrt(np.clip(off_subspace(problem, column)[0] - noise, 0, 1))))


def _rival(problem: Problem, placement: Placement, one: OnManifold) -> int | None:
    """A component, not held to the same model, that the model of `one` fits far better."""
    taken = {other.index for other in placement.held if other.manifold is one.manifold} - {one.index}
    costs = {
        index: match(problem, placement.blind, index, one.manifold).cost
        for index in range(problem.n)
        if index not in taken
    }
    best = min(costs, key=lambda index: costs[index])
    return best if costs[best] < costs[one.index] - MISFIT_DOF else None
