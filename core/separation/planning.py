"""Recipes that start a run or continue one, for the Python call, the commands and the window alike."""

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.errors import InputError
from unweave.core.models.reference import ModelRef
from unweave.core.separation.knowledge.given import still_known
from unweave.core.separation.recipe import (
    MAX_COMPONENTS,
    Component,
    Recipe,
    blind_components,
)
from unweave.core.separation.request import still_varied
from unweave.core.separation.result import Result

Assignment = ModelRef | Literal["free", "fixed"]


def extended(earlier: Sequence[Component], count: int) -> tuple[Component, ...]:
    """The components of an earlier run, if there is one, and free ones up to `count`."""
    if not 1 <= count <= MAX_COMPONENTS:
        raise InputError(f"The number of components (-n) must be from 1 to {MAX_COMPONENTS}, not {count}.")
    if count < len(earlier):
        raise InputError(f"The result to continue has {len(earlier)} components, not {count}. Start afresh for fewer.")
    return (*earlier, *blind_components(count)[len(earlier) :])


def fewest_components(earlier: Sequence[Component], models: int) -> int:
    """How many a run needs to keep its `earlier` components, and to have a free one for each of so many `models`."""
    return max(len(earlier), models + sum(bool(one.model or one.fixed) for one in earlier))


def continued(recipe: Recipe, spectra: Floats, assign: Mapping[int, Assignment] | None = None) -> Recipe:
    """The step that follows `recipe` from its current `spectra`, with some components' constraints changed."""
    components = [c.changed(start=row.tolist()) for c, row in zip(recipe.components, spectra, strict=True)]
    for index, choice in (assign or {}).items():
        components[index] = assigned(components[checked_index(index, len(components))], choice)
    knowledge = still_known(recipe.knowledge, recipe.components, components)
    return recipe.changed(components=components, vary=still_varied(recipe, components), knowledge=knowledge, errors=0)


def next_recipe(result: Result, assign: Mapping[int, Assignment] | None = None) -> Recipe:
    """The step that follows a result. Models that were identified stay with their components."""
    components = [
        Component(name=fit.name, model=fit.model, fixed=fit.fixed, start=tuple(row.tolist()))
        for fit, row in zip(result.components, result.spectra, strict=True)
    ]
    return continued(result.recipe.changed(components=components, identify=()), result.spectra, assign)


def checked_index(index: int, count: int) -> int:
    if not isinstance(index, int | np.integer) or not 0 <= index < count:
        raise InputError(f"There is no component {index!r}: they are numbered from 0 to {count - 1}.")
    return index


def assigned(component: Component, choice: Assignment) -> Component:
    return component.changed(model=choice if isinstance(choice, ModelRef) else None, fixed=choice == "fixed")
