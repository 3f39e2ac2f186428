"""One run of a recipe, stage by stage, without simulated error bars."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from unweave.core.data.cube import Cube
from unweave.core.errors import InputError
from unweave.core.models.model import SpectrumModel
from unweave.core.models.terms.model import is_sum_of_lines
from unweave.core.notes import Note, typed
from unweave.core.separation.assembly import assemble
from unweave.core.separation.fit_state import FitState
from unweave.core.separation.fitting import full_fit, repeated_fit
from unweave.core.separation.knowledge.known import Masks, check_knowledge, support_masks
from unweave.core.separation.recipe import Recipe
from unweave.core.separation.request import check_request
from unweave.core.separation.result import Result
from unweave.core.separation.snapshot import Snapshot
from unweave.core.separation.starting import run_start
from unweave.core.separation.subspace.problem import compress
from unweave.core.separation.watch import Watch


def run_once(
    cube: Cube,
    recipe: Recipe,
    models: Sequence[SpectrumModel],
    truth: Result | None = None,
    supports: Masks | None = None,
) -> Iterator[Snapshot]:
    """Check the request, run each stage, and yield snapshots of the progress. The last one holds the result.

    For a simulated cube, `truth` is the result that it was drawn from, and `supports` are the real cube's.
    """
    notes = _checked(cube, recipe, models)
    check_request(recipe, models)
    check_knowledge(recipe, models, cube)
    supports = support_masks(recipe, cube) if supports is None else supports
    watch = Watch(cube, "fit" if recipe.settings.fits else "maps")
    if recipe.settings.fits:
        state = FitState(watch, cube, recipe, models, supports)
        result = yield from (full_fit(state, notes) if truth is None else repeated_fit(state, truth))
    else:
        problem = yield from watch.follow("reading", compress(cube, len(recipe.components), recipe.settings))
        task, estimate = yield from run_start(watch, cube, problem, recipe, models, supports)
        result = yield from watch.follow("maps", assemble(cube, recipe, task, estimate, notes))
    result = replace(result, iterations=watch.iteration)
    yield Snapshot("done", 1.0, watch.iteration, result.spectra, lambda: result.maps, result=result)


def _checked(cube: Cube, recipe: Recipe, models: Sequence[SpectrumModel]) -> tuple[str, ...]:
    """Refuse a run that cannot work, before the cube is read. Returns what the models want their user to know."""
    components, channels = recipe.components, cube.shape[0]
    if len(models) != len(recipe.model_refs):
        raise ValueError(f"The recipe names {len(recipe.model_refs)} models, but {len(models)} were given.")
    if len(components) > channels:
        raise InputError(
            f"{len(components)} components cannot be separated from {channels} channels. "
            "Ask for fewer components (-n), or use a wider band or narrower channels."
        )
    if len(recipe.identify) > (free := sum(c.model is None and not c.fixed for c in components)):
        raise InputError(
            f"There are {len(recipe.identify)} models for {free} free components. "
            "Ask for more components (-n), or give fewer models."
        )
    if models and recipe.settings.method in ("gmca", "hals", "snmf"):
        raise InputError(
            f"The method {recipe.settings.method} is blind and cannot use models. "
            "Leave the models out, or choose the method sgmca."
        )
    # Without the fit, such lines get several times their flux.
    if not recipe.settings.fits and (mapped := [one.name for one in models if is_sum_of_lines(one)]):
        raise InputError(
            f"The model {mapped[0]} needs the full fit, which follows its lines over the sky. "
            "Use the method sgmca, without --quick."
        )
    for component in components:
        if component.start is not None and len(component.start) != channels:
            raise InputError(
                f"{component.name} starts from a spectrum of {len(component.start)} channels, but the cube has "
                f"{channels}. Use the band and channel width of the earlier run, or start afresh."
            )
    said = typed(dict.fromkeys(note for model in models for note in model.check(cube)))
    # A model keeps its notes as bare text. Each is a limit or a guess, so none is folded away as routine.
    return tuple(Note(note, "model", "caution") if note.routine else note for note in said)
