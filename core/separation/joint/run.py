"""The joint fit, which starts from the fit of the first observation alone."""

from collections.abc import Callable, Generator, Sequence
from dataclasses import replace

from unweave.core.data.cube import Cube
from unweave.core.notes import Note
from unweave.core.separation.fit.optimiser import Optimiser
from unweave.core.separation.fit.point_search import measure_all
from unweave.core.separation.fit.scene import Parameter
from unweave.core.separation.fit.stage import fit_discrepancies
from unweave.core.separation.joint.observations import Observed, name_of, observed
from unweave.core.separation.joint.scenes import joint_scene, own_scene
from unweave.core.separation.joint.stack import JointDataset, stacked
from unweave.core.separation.recipe import Recipe
from unweave.core.separation.result import Result
from unweave.core.separation.snapshot import Snapshot
from unweave.core.separation.steps import Passing
from unweave.core.separation.watch import Watch

Ending = Callable[[Observed, Optimiser, tuple[str, ...]], Passing[Result]]
"""Makes the result of an observation from a settled fit, with further notes."""


def fit_jointly(
    watch: Watch, recipe: Recipe, first: Observed, alone: Optimiser, vary: Sequence[Parameter] | None, ending: Ending
) -> Generator[Snapshot, None, Result]:
    """Fit all the observations as one sky. Returns the first one's result, with the others' in its ``joint``.

    `alone` is the settled fit of the `first` observation, whose cube holds the others.
    """
    parts = [first]
    for place, cube in enumerate(first.cube.joint, 1):
        parts.append((yield from watch.follow("fit", observed(cube, first, place, recipe))))
    cube, dataset = yield from watch.follow("fit", stacked(parts))
    scene = yield from watch.follow("fit", joint_scene(dataset, alone.scene))
    if points := alone.scene.points:
        measuring = measure_all(cube, dataset, [(one.y, one.x) for one in points], dataset.profile or points[0].profile)
        scene.points = tuple(one.point for one in (yield from watch.follow("fit", measuring)))
    scene.window = alone.scene.window
    watch.optimiser = optimiser = alone.anew(cube, dataset, scene, vary)
    yield from watch.follow("fit", optimiser.settle())
    if recipe.settings.give_way:
        yield from watch.follow("fit", fit_discrepancies(optimiser))
    result = yield from watch.follow("fit", ending(first, optimiser, tuple(_notes(first.cube))))
    others = []
    for place in range(1, len(parts)):
        others.append((yield from watch.follow("fit", _own_result(dataset, optimiser, place, result, ending))))
    return replace(result, joint=tuple(others))


def _own_result(dataset: JointDataset, joint: Optimiser, place: int, whole: Result, ending: Ending) -> Passing[Result]:
    """The maps that one observation gives on its own pixels, with the joint fit's spectra and backgrounds."""
    part, scene = dataset.parts[place], own_scene(dataset, joint.scene, place)
    ny, nx = part.dataset.shape
    places = [part.overlay.own_place(one.y, one.x) for one in joint.scene.points]
    if places := [(y, x) for y, x in places if -0.5 <= y < ny - 0.5 and -0.5 <= x < nx - 0.5]:
        shared = joint.scene.points[0].profile
        profile = part.dataset.profile or replace(shared, fwhm=shared.fwhm / part.overlay.area**0.5, psf=None)
        scene.points = tuple(one.point for one in (yield from measure_all(part.weighed, part.dataset, places, profile)))
    optimiser = joint.anew(part.weighed, part.dataset, scene, scene.mapped)
    yield from optimiser.catch_up()
    optimiser.converged = joint.converged
    words = f"{name_of(part.cube, place)} of a joint fit: its own maps, under the spectra that all observations gave."
    result = yield from ending(part, optimiser, (Note(words, "joint-part"),))
    components = (
        own.changed(parameters=shared.parameters)
        for own, shared in zip(result.components, whole.components, strict=True)
    )
    return replace(result, components=tuple(components), recipe=whole.recipe.changed(source=part.cube.source))


def _notes(first: Cube) -> Generator[Note, None, None]:
    yield Note(
        f"{len(first.joint) + 1} observations were fitted as one sky. Maps, spectra and detected fluxes are as the "
        "first sees them.",
        "joint",
    )
    if first.instrument.psf is None:
        yield Note(
            "No PSF was given, so the observations were taken to be equally sharp. If they are not, give each its "
            "own (--psf).",
            "joint-without-psf",
            "caution",
        )
