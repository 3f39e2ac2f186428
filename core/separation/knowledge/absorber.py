"""One screen of gas before all the components, as the Galaxy's is: a guess that a fit can start from."""

from collections.abc import Mapping
from dataclasses import replace

from unweave.core.data.cube import Cube
from unweave.core.errors import InputError
from unweave.core.models.model import SpectrumModel
from unweave.core.separation.knowledge.known import Known, known_of
from unweave.core.separation.recipe import Recipe, Tie
from unweave.core.separation.request import free_parameters

_COLUMN = "nh"


def with_one_absorber(recipe: Recipe, models: Mapping[int, SpectrumModel], cube: Cube, known: Known) -> Known | None:
    """What is `known`, and a link between the N_H of all the `models` that leave it free.

    None if there are not two such models, if the link cannot hold, or if the recipe has its own plan for N_H: a tie, or
    maps in only some of them. None too if two have the same model, since N_H may then be what tells them apart.
    """
    absorbed = {i for i, model in models.items() if _COLUMN in (one.name.lower() for one in free_parameters(model))}
    mapped = {one.component for one in recipe.vary or () if one.name.lower() == _COLUMN}
    if len(absorbed) < 2 or (mapped and mapped != absorbed):
        return None
    if len({models[index].digest for index in absorbed}) < len(absorbed):
        return None
    ties = (*recipe.knowledge.tie, Tie(name=_COLUMN, components=tuple(sorted(absorbed))))
    try:
        links = known_of(recipe.changed(knowledge=recipe.knowledge.changed(tie=ties)), models, cube, {}).links
    except InputError:
        return None
    return replace(known, links=links)
