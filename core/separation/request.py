"""Which parameters are to vary."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from unweave.core.errors import InputError
from unweave.core.models.model import SpectrumModel
from unweave.core.models.parameter import Parameter
from unweave.core.separation.recipe import Component, Recipe, Varied

Wishes = Mapping[int, str | Iterable[str]]


def varied_from(wishes: Wishes) -> tuple[Varied, ...]:
    """From {component: a name, names with commas between, or a list of names}."""
    wrong = InputError(f"vary names parameters by component, as in vary={{0: 'redshift'}}, not {wishes!r}.")
    if not isinstance(wishes, Mapping):
        raise wrong
    varied = []
    for index, given in wishes.items():
        names = given.split(",") if isinstance(given, str) else list(given) if isinstance(given, Iterable) else [given]
        if not isinstance(index, int | np.integer) or index < 0 or not all(isinstance(name, str) for name in names):
            raise wrong
        varied += [Varied(component=int(index), name=name.strip()) for name in names]
    return tuple(dict.fromkeys(varied))


def still_varied(recipe: Recipe, components: Sequence[Component]) -> tuple[Varied, ...] | None:
    """The maps of `recipe` that carry over to a next step: those whose component keeps its kind of model."""

    def kind(component: Component) -> object:
        model = component.model
        return component.fixed or (model and (model.family.family if model.family else model.digest or model.file))

    if recipe.vary is None:
        return None
    pairs = enumerate(zip(recipe.components, components, strict=False))
    changed = {index for index, (old, new) in pairs if kind(old) != kind(new)}
    return tuple(one for one in recipe.vary if one.component not in changed)


def free_parameters(model: SpectrumModel) -> list[Parameter]:
    """The physical parameters that are the model's coordinates, in their order."""
    return [parameter for parameter in model.info.parameters if parameter.free]


def check_request(recipe: Recipe, models: Sequence[SpectrumModel]) -> None:
    """Refuse, before the cube is read, what cannot work whichever components the models are given to."""
    if recipe.vary and recipe.settings.method != "sgmca":
        raise InputError(f"The method {recipe.settings.method} makes no parameter maps. Choose the method sgmca.")
    if recipe.vary and not recipe.settings.refine:
        raise InputError("A quick run makes no parameter maps. Run the full fit (leave out --quick), or ask for none.")
    if recipe.settings.points not in ("auto", "none") and not recipe.settings.fits:
        raise InputError(
            "Only the full fit has point sources. Choose the method sgmca without --quick, or give no list."
        )
    places, undecided = model_places(recipe, models)
    varied_axes(recipe.changed(vary=[one for one in recipe.vary or () if one.component not in undecided]), places)


def model_places(recipe: Recipe, models: Sequence[SpectrumModel]) -> tuple[dict[int, SpectrumModel], list[int]]:
    """Before a run: the models by component, as far as that is known, and the components that may yet get one."""
    by_hand = [index for index, component in enumerate(recipe.components) if component.model is not None]
    places = dict(zip(by_hand, models, strict=False))
    unclaimed = [index for index, c in enumerate(recipe.components) if c.model is None and not c.fixed]
    if not any(component.start for component in recipe.components):
        return places | dict(zip(unclaimed, models[len(by_hand) :], strict=False)), []
    return places, unclaimed if recipe.identify else []


def varied_axes(recipe: Recipe, models: Mapping[int, SpectrumModel]) -> list[tuple[int, int]]:
    """The component and the model's coordinate of each map that the recipe names, in its order."""
    axes = []
    for one in recipe.vary or ():
        if one.component >= len(recipe.components):
            raise InputError(
                f"There is no component {one.component} to map {one.name} for: "
                f"they are numbered from 0 to {len(recipe.components) - 1}."
            )
        if one.component not in models:
            state = "fixed" if recipe.components[one.component].fixed else "free"
            others = ", ".join(f"{index} has {model.name}" for index, model in sorted(models.items()))
            raise InputError(
                f"Component {one.component} is {state}, so it has no {one.name} to map. Give it a model"
                + (f", or choose another component: {others}." if others else ".")
            )
        axes.append((one.component, _axis(models[one.component], one.name)))
    return list(dict.fromkeys(axes))


def _axis(model: SpectrumModel, name: str) -> int:
    free = [parameter.name for parameter in free_parameters(model)]
    if not free:
        raise InputError(
            f"The model {model.name} has no physical parameters to map. "
            "Use a family, or train it on spectra that come with their parameters."
        )
    for spelling in (name.lower(), name.lower().replace("center", "centre")):
        for parameter in model.info.parameters:
            if parameter.name.lower() == spelling and parameter.free:
                return free.index(parameter.name)
            if parameter.name.lower() == spelling:
                raise InputError(
                    f"In the model {model.name}, {parameter.name} is fixed at {parameter.lo:g}, so it cannot vary. "
                    f"Give it a range (--range {parameter.name}=LO:HI)."
                )
    raise InputError(f"The model {model.name} has no parameter {name!r} to map. Choose from {', '.join(free)}.")
