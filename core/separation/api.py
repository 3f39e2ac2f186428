"""The Python call."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from operator import index as as_index
from os import PathLike, fspath
from typing import Literal

import numpy as np
from astropy.units import Quantity
from numpy.typing import ArrayLike

from unweave.core.data.cube import FLAT_BACKGROUND, Cube
from unweave.core.data.partly_exposed import trimmed, untrimmed
from unweave.core.errors import InputError
from unweave.core.io.load import as_cube, together
from unweave.core.io.point_list import points_setting
from unweave.core.models.model import SpectrumModel
from unweave.core.models.reference import ModelRef
from unweave.core.notes import typed
from unweave.core.separation.carrying import carried
from unweave.core.separation.knowledge.given import Indices, Supports, Ties, revised, still_known
from unweave.core.separation.planning import (
    assigned,
    checked_index,
    extended,
    fewest_components,
    next_recipe,
)
from unweave.core.separation.recipe import (
    Component,
    Initial,
    Knowledge,
    Method,
    NoiseChoice,
    PriorChoice,
    Recipe,
    Settings,
)
from unweave.core.separation.request import Wishes, still_varied, varied_from
from unweave.core.separation.result import Result
from unweave.core.separation.solver import finish, resolve_models, solve
from unweave.core.separation.subspace.count import auto_count

ModelLike = SpectrumModel | str | PathLike[str]


def separate(
    cube: Cube | Sequence[Cube] | ArrayLike,
    n: int | Literal["auto"] | None = None,
    *,
    models: Sequence[ModelLike] = (),
    start: Result | None = None,
    assign: Mapping[int, ModelLike | ArrayLike | None] | None = None,
    vary: Wishes | None = None,
    tie: Ties | None = None,
    support: Supports | None = None,
    smooth: Indices | None = None,
    noise: NoiseChoice | None = None,
    background: Literal["auto", "none"] | None = None,
    method: Method | None = None,
    initial: Initial | None = None,
    prior: PriorChoice | None = None,
    scales: int | None = None,
    nonnegative_maps: bool | None = None,
    nonnegative_spectra: bool | None = None,
    give_way: bool | None = None,
    points: str | PathLike[str] | None = None,
    refine: bool | None = None,
    seed: int | None = None,
    errors: int | None = None,
    systemic: float | str | Quantity | None = None,
) -> Result:
    """Separate a cube into `n` maps and spectra.

    Parameters
    ----------
    cube
        What `load` returned, or a (channels, ny, nx) array with NaN where it is masked. A list of cubes is fitted as
        one sky, on the pixels of the first.
    n
        The number of components, or "auto" for as many as the data support. With `start`, it is that of the earlier
        result unless more are asked for.
    models
        One for each modelled component: a model, a model file, or a family such as "powerlaw". The program finds
        their components, which come first in the result, in this order (with `start`, they keep their places).
    start
        An earlier result to continue. Its components keep their index, name and model, and its settings hold.
        The cube may have another band or binning.
    assign
        By index: a model, "free", "fixed" (at the spectrum it has in `start`), or a spectrum to fix it at.
    vary
        By index: the parameters of a modelled component that vary over the sky, as in ``{0: "redshift"}`` or
        ``{0: ["redshift", "sigma"]}``. ``{}`` is none. Left out, the data decide, or with `start` it is as there. The
        maps come back in ``result.parameter_maps``.
    tie
        Parameters that components share: "nh" for all that have it, "kt=0,1", or "redshift=opposite" for two on either
        side of `systemic`. Give several as a list, or as ``{"kt": [0, 1], "redshift": "opposite"}``.
    support
        By index: a region file or DS9 text, outside which the component is 0.
    smooth
        The indices of free components whose spectra are smooth. With `start`, this, `tie` and `support` are as there
        unless they are given; an empty one is none.
    noise
        "auto", "gaussian" (white), "per-channel", "poisson" or "variance".
    background
        "auto" for a flat background, or "none". By default as the cube was loaded.
    method
        "sgmca", "paper", or a baseline: "gmca", "nearest", "hals" or "snmf".
    initial
        "sparse", or "pure-pixel" to start from the purest pixels, which implies the prior "min-volume".
    prior
        What settles the mixture of free spectra: "sparse" maps, "min-volume" for maps that fill the field, or "auto"
        (the default) for the data to choose.
    scales, nonnegative_maps, nonnegative_spectra
        By default chosen from the data; ``result.notes`` says how.
    give_way
        Whether a spectrum may leave its model as far as the data clearly demand. It may by default.
    points
        "auto" (the default) to find point sources and fit each with its own spectrum, "none", or a region file or
        catalogue that lists them.
    refine
        False stops after the start: quick, but with one spectrum a component, no point sources and no errors.
    seed
        The same seed, 0 by default, gives the same result.
    errors
        The number of simulations from which to find error bars, such as 100, in place of those from the fit's
        curvature.
    systemic
        What cards, figures and tables count velocities from: km/s, or a redshift as in "z=0.0859".
    """
    if isinstance(cube, str | PathLike):
        raise InputError("separate takes a cube, not a file name. Use separate(load(name), ...).")
    if isinstance(cube, list | tuple) and any(isinstance(one, Cube) for one in cube):
        if not all(isinstance(one, Cube) for one in cube):
            raise InputError("To fit several observations, give a list of what load returned for each.")
        cube = together(cube)
    if start is not None and not isinstance(start, Result):
        raise InputError("start takes a result: that of separate, or of load_result.")
    cube = _with_background(as_cube(cube), background, start)
    options: dict[str, object] = {"noise": noise, "method": method, "initial": initial, "scales": scales, "seed": seed}
    options |= {"nonnegative_maps": nonnegative_maps, "nonnegative_spectra": nonnegative_spectra, "give_way": give_way}
    options |= {"points": points_setting(points) if isinstance(points, str | PathLike) else points, "refine": refine}
    options |= {"systemic": systemic, "prior": prior}
    settings = Settings() if start is None else start.recipe.settings
    settings = settings.changed(**{name: value for name, value in options.items() if value is not None})

    models = [models] if isinstance(models, SpectrumModel | str | PathLike) else models
    following = None if start is None else next_recipe(start)
    earlier = following.components if following else ()
    chosen: tuple[str, ...] = ()
    if isinstance(n, str) and n == "auto":
        n, chosen = auto_count(cube, settings.noise, fewest_components(earlier, len(models)))
    known = dict(start.models) if start else {}
    components = list(extended(earlier, _whole_number(n, earlier)))
    for index, choice in (assign or {}).items():
        component = components[checked_index(index, len(components))]
        if component.start is None and (choice is None or isinstance(choice, SpectrumModel | str | PathLike)):
            raise InputError("assign continues an earlier result. Give one as start=, or use models= instead.")
        if choice is None or (isinstance(choice, str) and choice in ("free", "fixed")):
            components[index] = assigned(component, "fixed" if choice == "fixed" else "free")
        elif isinstance(choice, SpectrumModel | str | PathLike):
            components[index] = assigned(component, _reference(choice, known))
        else:
            components[index] = assigned(component.changed(start=np.ravel(choice).tolist()), "fixed")
    identify = tuple(_reference(model, known) for model in models)
    recipe = Recipe.checked(source=cube.source, settings=settings, components=components, identify=identify)
    kept = still_varied(following, components) if following else None
    knowledge = still_known(following.knowledge, earlier, components) if following else Knowledge()
    knowledge = revised(knowledge, tie, support, smooth).about(settings.systemic)
    recipe = recipe.changed(vary=kept if vary is None else varied_from(vary), knowledge=knowledge)
    recipe = recipe if start is None else carried(recipe, start, cube)
    result = finish(solve(cube, recipe.changed(errors=errors or 0), resolve_models(recipe, cube, known)))
    return replace(result, notes=(*result.notes, *chosen))


def _whole_number(n: object, earlier: Sequence[Component]) -> int:
    try:
        return as_index(len(earlier) if n is None and earlier else n)  # type: ignore[arg-type]
    except TypeError:
        raise InputError(f"Give the number of components as a whole number or 'auto', not {n!r}.") from None


def _reference(model: ModelLike, known: dict[str, SpectrumModel]) -> ModelRef:
    if isinstance(model, SpectrumModel):
        known[model.digest] = model
        return model.ref
    if not isinstance(model, str | PathLike):
        raise InputError(f"A model is a SpectrumModel, a model file or a family's name, not {type(model).__name__}.")
    from unweave.core.models.library import parse_model

    return parse_model(fspath(model))


def _with_background(cube: Cube, background: str | None, start: Result | None) -> Cube:
    if background is None and start is not None and cube.source is None and start.has_own_background:
        background = "auto"
    if background is None:
        return cube
    if background not in ("auto", "none"):
        raise InputError(
            f"background is 'auto' or 'none', not {background!r}. Give a region or a file to load instead."
        )
    if cube.joint:
        return together([_with_background(replace(one, joint=()), background, None) for one in (cube, *cube.joint)])
    source = cube.source and cube.source.changed(preparation=cube.source.preparation.changed(background=background))
    notes = tuple(note for note in typed(cube.notes) if note.code != FLAT_BACKGROUND.code)
    cube = replace(cube, source=source, notes=notes)
    # The pixels are those that loading with this choice gives, so that the result matches its source.
    if background == "none":
        return replace(untrimmed(cube), background=None)
    return trimmed(replace(cube, background="flat"))
