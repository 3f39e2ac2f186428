"""The default method's second stage: place the models, correct those that misfit, and update the free spectra."""

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.separation.start.blind.stage import BlindStage
from unweave.core.separation.start.modelled.discrepancy import with_discrepancy
from unweave.core.separation.start.modelled.identification import match
from unweave.core.separation.start.modelled.joint_fit import MISFIT_DOF
from unweave.core.separation.start.modelled.manifold import OnManifold, misfit_angle
from unweave.core.separation.start.modelled.placing import Placement, place_models, with_components
from unweave.core.separation.start.task import DOUBTFUL_MODEL, Estimate, Modelled, StartTask
from unweave.core.separation.steps import Iterating
from unweave.core.separation.subspace.problem import Problem


def with_models(task: StartTask, blind: BlindStage, spectra: Floats) -> Iterating[Estimate]:
    """Fit the models, starting from the (channels, n) `spectra` that the `blind` stage found."""
    problem, settings = task.problem, task.settings
    placement = yield from place_models(task, blind.patches, spectra)
    components, prior = placement.components, placement.prior
    spectra = np.where(task.fixed, task.start, with_components(prior.spectra, components))

    # Where a direction is mostly noise, one spectrum's distance from the subspace means little.
    doubted = components if problem.all_detected or not placement.good else ()
    corrected = {
        one.index: with_discrepancy(problem, prior, one)
        for one in doubted
        if misfit_angle(problem, one.spectrum) > 0 or not prior.allows(one.index, one.spectrum)
    }
    fixed = task.fixed | np.isin(range(problem.n), [one.index for one in components])
    if settings.give_way:
        for index, spectrum in corrected.items():
            spectra[:, index], fixed[index] = spectrum, False
            yield spectra.copy()
    spectra = yield from blind.remix_for_signs(spectra, fixed)

    modelled = {}
    for one in components:
        coordinates, distance = one.coordinates, misfit_angle(problem, one.spectrum)
        if one.index in corrected:
            nearest = one.manifold.nearest(spectra[:, one.index] if settings.give_way else corrected[one.index])
            distance = nearest.angle
            # The full fit begins with the strict model, unless that has become a copy of another component.
            if settings.give_way and not (settings.refine and prior.allows(one.index, one.spectrum)):
                coordinates = nearest.coordinates
        rival = _rival(problem, placement, one) if one.index in task.assigned and distance > DOUBTFUL_MODEL else None
        modelled[one.index] = Modelled(one.manifold.model, coordinates, distance, rival)
    return Estimate(spectra, modelled, tuple(one.index for one in components[len(task.assigned) :]))


def _rival(problem: Problem, placement: Placement, one: OnManifold) -> int | None:
    """A component, not held to the same model, that the model of `one` fits far better."""
    taken = {other.index for other in placement.components if other.manifold is one.manifold} - {one.index}
    costs = {
        index: match(problem, placement.prior, index, one.manifold).cost
        for index in range(problem.n)
        if index not in taken
    }
    best = min(costs, key=lambda index: costs[index])
    return best if costs[best] < costs[one.index] - MISFIT_DOF else None
