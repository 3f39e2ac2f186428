"""The first fit, and the rival scenes that are tried beside it: with one N_H, or with a doubted model set free."""

from dataclasses import replace

from unweave.core.separation.fit.optimiser import Optimiser
from unweave.core.separation.fit.scene import Scene, is_line_model
from unweave.core.separation.fit.search import possible_copies
from unweave.core.separation.fit.stage import disputed_links, first_fit
from unweave.core.separation.fit_state import FitState, Running
from unweave.core.separation.knowledge.absorber import with_one_absorber
from unweave.core.separation.report import BADLY_WRONG, WRONG_MODEL
from unweave.core.separation.start.informed import on_ties
from unweave.core.separation.start.task import Estimate


def best_first_fit(state: FitState, optimiser: Optimiser, *, rough: bool) -> Running[Optimiser]:
    """The first fit of the `optimiser`'s scene or of a rival, to a looser tolerance if `rough`."""
    shared = yield from _with_shared_nh(state, optimiser.scene, rough=rough)
    return shared or (yield from _with_sound_models(state, optimiser, rough=rough))


def behind_one_screen(state: FitState) -> Estimate | None:
    """The start's estimate with one N_H in all its models, or None if they cannot share one."""
    models = {index: one.model for index, one in state.estimate.modelled.items()}
    known = with_one_absorber(state.recipe, models, state.cube, state.estimate.known)
    return None if known is None else replace(on_ties(state.task, state.estimate, known.links), known=known)


def _with_shared_nh(state: FitState, like: Scene, *, rough: bool) -> Running[Optimiser | None]:
    """The first fit with one N_H, and the point sources of a scene `like` it. None if the data do not allow it."""
    if (tied := behind_one_screen(state)) is None:
        return None
    before, state.estimate = (state.estimate, state.watch.optimiser), tied
    optimiser = yield from _first_fit(state, state.optimiser(state.scene(like), state.vary()), rough=rough)
    scene = optimiser.scene
    fitting = all(one.distance <= WRONG_MODEL for one in optimiser.discrepancies(scene.modelled).values())
    if fitting and not disputed_links(optimiser) and not any(map(scene.has_absorption, scene.modelled)):
        return optimiser
    state.estimate, state.watch.optimiser = before
    return None


def doubted_models(state: FitState) -> list[int]:
    """The components whose spectra the start found far from their models, and that were not asked to vary.

    The model may be wrong, or a parameter may vary over the sky.
    """
    asked = {index for index, _ in state.vary() or ()} | state.estimate.known.tied
    far = [index for index, one in state.estimate.modelled.items() if one.distance > BADLY_WRONG]
    return [index for index in far if index not in asked] if state.recipe.settings.give_way else []


def _is_plainly_wrong(state: FitState) -> bool:
    """Whether a continuum model is doubted, though the data show just one direction for each component."""
    doubted = (state.estimate.modelled[index].model for index in doubted_models(state))
    return not all(map(is_line_model, doubted)) and state.spare_directions() == 0


def _with_sound_models(state: FitState, strict: Optimiser, *, rough: bool) -> Running[Optimiser]:
    """Run the first fit. If a doubted model still misfits, fit again with its spectrum free and keep the better.

    A model assigned by hand must not win just by moving to another component, so it needs a parameter map to win a
    tie.
    """
    doubted = doubted_models(state)
    strict = yield from _first_fit(state, strict, rough=rough and not doubted)
    moved = any(index in state.task.assigned and not strict.scene.modelled[index].maps for index in doubted)
    moved &= len(strict.scene.components) > 1
    if not moved and not (strict.scene.mapped and _is_plainly_wrong(state)):
        found = strict.discrepancies(strict.scene.modelled).values() if doubted else ()
        if all(one.distance <= WRONG_MODEL for one in found):
            return strict
    vary = (
        state.vary()
        if strict.scene.mapped and state.recipe.vary is not None
        else [one for one in strict.scene.mapped if one[0] not in doubted]
    )
    freed = state.optimiser(state.scene(strict.scene, freed=doubted), vary)
    yield from state.watch.follow("fit", first_fit(freed, rough=True), shown=False)
    margin = len(doubted) * len(state.dataset.flux) * state.dataset.pixel_correlation
    if freed.cost < strict.cost + (margin if moved else -margin):
        freed = state.optimiser(freed.scene, state.vary())
        yield from state.watch.follow("fit", first_fit(freed, rough=rough))
        return freed
    state.watch.optimiser = strict
    return strict


def _first_fit(state: FitState, optimiser: Optimiser, *, rough: bool) -> Running[Optimiser]:
    """Run `first_fit`, and try a second start if a line's map comes out with both signs.

    Such a map may be cancelling a copy of the line in a free spectrum. The second start has those spectra flat, and
    is kept if no line's map has both signs.
    """
    copies = possible_copies(optimiser.scene, optimiser.selection.allowed)
    yield from state.watch.follow("fit", first_fit(optimiser, rough=rough))
    if not (copies and _has_signed_line(optimiser.scene)):
        return optimiser
    rival = state.optimiser(state.scene(optimiser.scene, flat=copies), state.vary())
    yield from state.watch.follow("fit", first_fit(rival, rough=rough), shown=False)
    state.watch.optimiser = optimiser if _has_signed_line(rival.scene) else rival
    return state.watch.optimiser


def _has_signed_line(scene: Scene) -> bool:
    return any(one.is_line and scene.has_both_signs(index) for index, one in scene.modelled.items())
