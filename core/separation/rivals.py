"""The first fit, and the rival starts that are tried where it ends badly."""

from dataclasses import replace

from unweave.core.separation.fit.optimiser import Optimiser
from unweave.core.separation.fit.scene import Scene, is_line_model
from unweave.core.separation.fit.search import possible_copies
from unweave.core.separation.fit.stage import first_fit
from unweave.core.separation.fit_state import FitState, Running
from unweave.core.separation.knowledge.absorber import with_one_absorber
from unweave.core.separation.report import BADLY_WRONG, WRONG_MODEL
from unweave.core.separation.start.informed import on_ties

# A copy of a line that explains less than this share of the signal's χ² is a detail of the line's profile.
_SLIGHT = 0.02
# Where spectra are alike, the noise of their maps raises the cost of counts by up to this much in a pixel.
_COST_OF_NOISE = 0.35


def best_first_fit(state: FitState, optimiser: Optimiser, *, rough: bool) -> Running[Optimiser]:
    """The first fit of the `optimiser`'s scene or of a rival, to a looser tolerance if `rough`."""
    like = optimiser.scene
    optimiser = yield from _with_sound_models(state, optimiser, rough=rough)
    if _is_cornered(state, optimiser.scene) and (rival := (yield from _from_one_screen(state, like, rough=rough))):
        # Their costs differ by less than `_COST_OF_NOISE` allows for, and so cannot decide.
        misfits = (one.distance for one in rival.discrepancies(rival.scene.modelled).values())
        optimiser = optimiser if _is_cornered(state, rival.scene) or max(misfits) > WRONG_MODEL else rival
    state.watch.optimiser = optimiser
    return optimiser


def _is_cornered(state: FitState, scene: Scene) -> bool:
    """Whether a model has been dropped, has a negative map, or has a mean parameter at the edge of its range."""
    means = (one.model.parameters_at(one.typical(scene.brightness(index))) for index, one in scene.modelled.items())
    return (
        len(scene.modelled) < len(state.estimate.modelled)
        or any(map(scene.has_absorption, scene.modelled))
        or any(parameter.at_edge for mean in means for parameter in mean)
    )


def _from_one_screen(state: FitState, like: Scene, *, rough: bool) -> Running[Optimiser | None]:
    """A first fit that begins with one N_H for all the models, and then frees them. None if they cannot share one.

    With an N_H each, a soft component and an absorbed one can settle in each other's place.
    """
    untied = state.estimate
    models = {index: one.model for index, one in untied.modelled.items()}
    if (known := with_one_absorber(state.recipe, models, state.cube, untied.known)) is None:
        return None
    scene = state.scene(like, replace(on_ties(state.task, untied, known.links), known=known))
    rival = state.optimiser(scene, state.vary())
    yield from state.watch.follow("fit", first_fit(rival, rough=True), shown=False)
    scene.known, rival.outdated = replace(scene.known, links=untied.known.links), True
    yield from state.watch.follow("fit", first_fit(rival, rough=rough), shown=False)
    return rival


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
    found = strict.discrepancies(strict.scene.modelled).values() if doubted else ()
    negative = state.task.nonnegative_maps and bool(doubted) and (strict.scene.maps.sum(axis=1) < 0).any()
    fits = not (moved or negative) and all(one.distance <= WRONG_MODEL for one in found)
    if fits and not (strict.scene.mapped and _is_plainly_wrong(state)):
        return strict
    vary = (
        state.vary()
        if strict.scene.mapped and state.recipe.vary is not None
        else [one for one in strict.scene.mapped if one[0] not in doubted]
    )
    freed = state.optimiser(state.scene(strict.scene, freed=doubted), vary)
    yield from state.watch.follow("fit", first_fit(freed, rough=True), shown=False)
    margin = len(doubted) * len(state.dataset.flux) * state.dataset.pixel_correlation
    margin += _COST_OF_NOISE * state.dataset.field.footprint.sum() * (fits and state.dataset.likelihood.counts)
    if freed.cost < strict.cost + (margin if moved else -margin):
        freed = state.optimiser(freed.scene, state.vary())
        yield from state.watch.follow("fit", first_fit(freed, rough=rough))
        return freed
    state.watch.optimiser = strict
    return strict


def _first_fit(state: FitState, optimiser: Optimiser, *, rough: bool) -> Running[Optimiser]:
    """Run `first_fit`, and start again with flat free spectra if one of them may have taken part of a moving line.

    A line's map with both signs may be cancelling such a copy, and the second start is kept if it cures that. If a free
    spectrum merely resembles the line, the second start is kept unless that copy was a component in its own right.
    """
    copies = possible_copies(optimiser.scene, optimiser.selection.allowed)
    yield from state.watch.follow("fit", first_fit(optimiser, rough=rough))
    signed = _has_signed_line(optimiser.scene)
    if not (copies and (signed or possible_copies(optimiser.scene, optimiser.scene.mapped))):
        return optimiser
    rival = state.optimiser(state.scene(optimiser.scene, flat=copies), state.vary())
    yield from state.watch.follow("fit", first_fit(rival, rough=rough), shown=False)
    slight = 2 * (rival.cost - optimiser.cost) < _SLIGHT * optimiser.newton.curvature.power.sum()
    better = not _has_signed_line(rival.scene) and (signed or slight)
    state.watch.optimiser = rival if better else optimiser
    return state.watch.optimiser


def _has_signed_line(scene: Scene) -> bool:
    return any(one.is_line and scene.has_both_signs(index) for index, one in scene.modelled.items())
