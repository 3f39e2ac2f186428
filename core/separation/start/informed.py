"""What supports and ties tell the start: which component is which, and spectra that agree with them."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from unweave.core.arrays import Ints
from unweave.core.data.cube import Cube
from unweave.core.errors import InputError
from unweave.core.separation.cleaned import Cleaned
from unweave.core.separation.knowledge.ties import Link
from unweave.core.separation.linear import best_order, unit_columns
from unweave.core.separation.start.blind.patches import JointDiagonaliser
from unweave.core.separation.start.modelled.identification import misplacement, off_support
from unweave.core.separation.start.modelled.joint_fit import rough_joint_fit
from unweave.core.separation.start.modelled.leakage import LeakagePrior
from unweave.core.separation.start.modelled.manifold import Manifold, OnManifold
from unweave.core.separation.start.task import Estimate, Modelled, StartTask
from unweave.core.separation.steps import Passing
from unweave.core.separation.subspace.filling import prepared_blocks
from unweave.core.separation.subspace.problem import Problem, compress

# Two opposite components are tried at these shares of their range.
_TRIALS = (np.arange(12) + 0.5) / 12


def with_supports_sought(task: StartTask) -> StartTask:
    """The task with ``sought_in`` set: in a run from scratch, the supports of the first unclaimed components."""
    places = [] if task.started.any() else task.unclaimed
    sought = (index for at, index in enumerate(places) if at < len(task.identify) or index in task.supports)
    return replace(task, sought_in=tuple(task.supports.get(index) for index in sought))


def sorted_by_supports(task: StartTask, estimate: Estimate) -> Estimate:
    """In a run from scratch, permute components of one kind so that each support gets the map that lies in it."""
    if task.started.any() or not task.supports:
        return estimate
    kinds = [estimate.modelled[i].model.digest if i in estimate.modelled else "" for i in range(task.problem.n)]
    masks = [task.supports.get(index) for index in range(len(kinds))]
    costs = misplacement(task.problem, estimate.spectra, masks) + 1e9 * np.not_equal.outer(kinds, kinds)
    # Those without a support keep their order.
    order = best_order(-costs - 1e-6 * np.subtract.outer(*[np.arange(len(kinds))] * 2) ** 2)
    return _exchanged(estimate, order)


def missed_supports(task: StartTask, estimate: Estimate) -> list[int]:
    """The components with a support for which the start has found only noise, or a map that is mostly elsewhere."""
    outside = off_support(task.problem, estimate.spectra, list(task.supports.values()))
    missed = (index for row, index in enumerate(task.supports) if outside[row, index] > 0.5 or index in estimate.spares)
    return [index for index in missed if not task.fixed[index]]


def outside_supports(cube: Cube, task: StartTask, missed: list[int]) -> Passing[Problem]:
    """The problem of the other components: outside the supports of the `missed` ones, if they all show there."""
    problem, count = task.problem, task.problem.n - len(missed)
    hidden = np.any([~problem.field.footprint, *(task.supports[index] for index in missed)], axis=0)
    with suppress(InputError):  # too few pixels are left
        outside = yield from compress(Cleaned.of(cube, np.zeros((0, 3), int), hidden=hidden), count, task.settings)
        if outside.all_detected:
            return outside
    return problem.leading(count)


def without_components(task: StartTask, estimate: Estimate, kept: list[int], problem: Problem) -> StartTask:
    """The task of the `kept` components alone in their `problem`, with the models that the `estimate` gave them."""
    sought = zip(task.identify, estimate.identified, strict=True)
    return replace(
        task,
        problem=problem,
        start=unit_columns(problem.whiten(task.problem.unwhiten(task.start[:, kept]))),
        fixed=task.fixed[kept],
        assigned={kept.index(index): model for index, model in task.assigned.items() if index in kept},
        identify=tuple(model for model, index in sought if index in kept),
        supports={kept.index(index): mask for index, mask in task.supports.items() if index in kept},
    )


def from_supports(
    cube: Cube, task: StartTask, first: Estimate, missed: list[int], others: Estimate
) -> Passing[Estimate]:
    """The estimate of the `others`, with each `missed` component at the mean spectrum of its support. One pass."""
    problem, kept = task.problem, [index for index in range(task.problem.n) if index not in missed]
    weights = np.array([(task.supports[index] * problem.field.footprint * 1.0).ravel() for index in missed])
    sums = np.zeros((len(problem.basis), len(missed)))
    for block, values, _ in prepared_blocks(cube, None, problem.field, problem.subspace.filler(problem.n)):
        sums += values @ weights[:, block.pixels].T
        yield
    spectra = np.zeros(first.spectra.shape)
    spectra[:, kept], spectra[:, missed] = others.spectra, unit_columns(sums * problem.subspace.whitening[:, None])
    estimate = others.renumbered(kept, spectra)
    modelled, found = dict(estimate.modelled), iter(estimate.identified)
    for index in (index for index in missed if index in first.modelled):
        manifold = Manifold(first.modelled[index].model, problem)
        coordinates = manifold.nearest(spectra[:, index]).coordinates
        spectra[:, index], modelled[index] = manifold.at(coordinates)[0], Modelled(manifold.model, coordinates, 0.0)
    identified = tuple(index if index in missed else next(found) for index in first.identified)
    return replace(estimate, modelled=modelled, identified=identified)


def on_ties(task: StartTask, estimate: Estimate, links: Sequence[Link]) -> Estimate:
    """The tied components fitted to the signal subspace again, from places that satisfy their `links`.

    Two opposite ones have one spectrum at the pivot, and no slope leads away from there. So their whole range is tried.
    """
    problem, tied = task.problem, sorted({index for link in links for index, _ in link.members})
    if not tied:
        return estimate
    manifolds = {index: Manifold(estimate.modelled[index].model, problem) for index in tied}
    fixed = problem.inside(task.start[:, task.fixed])
    prior = LeakagePrior(problem.inside(estimate.spectra), JointDiagonaliser(problem).spread(estimate.spectra))

    def components_at(leading: Sequence[float]) -> list[OnManifold]:
        places = {index: np.array(estimate.modelled[index].coordinates) for index in tied}
        for link, value in zip(links, leading, strict=True):
            for (index, axis), coordinate in zip(link.members, link.coordinates(value), strict=True):
                places[index][axis] = coordinate
        return [OnManifold(index, manifolds[index], places[index]) for index in tied]

    def leader_values(link: Link) -> list[float]:
        """The leader's coordinate at which each member would stay where it is."""
        own = (estimate.modelled[index].coordinates[axis] for index, axis in link.members)
        return [float(link.leading(place, coordinate)) for place, coordinate in enumerate(own)]

    middle = [float(np.mean(leader_values(link))) for link in links]
    starts = [middle]
    for place, link in enumerate(links):
        values = leader_values(link) if link.pivot is None else np.interp(_TRIALS, (0, 1), link.limits).tolist()
        starts += [[*middle[:place], value, *middle[place + 1 :]] for value in values]
    fits = (rough_joint_fit(problem, components_at(start), fixed, prior, links) for start in starts)
    best = min(fits, key=lambda fit: fit.cost)
    spectra, modelled = estimate.spectra.copy(), dict(estimate.modelled)
    for one in best.components:
        spectra[:, one.index] = one.spectrum
        modelled[one.index] = replace(modelled[one.index], coordinates=one.coordinates)
    return _lower_first(task, replace(estimate, spectra=spectra, modelled=modelled), links)


def _lower_first(task: StartTask, estimate: Estimate, links: Sequence[Link]) -> Estimate:
    """Of two opposite components that nothing else tells apart, the first gets the lower value."""
    for link in links:
        (first, axis), (second, _) = link.members[:2]
        if link.pivot is None or task.started.any() or {first, second} & task.supports.keys():
            continue
        one, two = estimate.modelled[first], estimate.modelled[second]
        alike = all(len({first, second} & {index for index, _ in other.members}) != 1 for other in links)
        if alike and one.model.digest == two.model.digest and one.coordinates[axis] > two.coordinates[axis]:
            order = np.arange(task.problem.n)
            order[[first, second]] = second, first
            estimate = _exchanged(estimate, order)
    return estimate


def _exchanged(estimate: Estimate, order: Ints) -> Estimate:
    """Components of one kind in another `order`. The models stay where they were identified."""
    moved = estimate.renumbered(np.argsort(order).tolist(), estimate.spectra[:, order])
    return replace(moved, identified=estimate.identified)
