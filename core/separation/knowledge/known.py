"""The user's constraints (ties, supports, smooth spectra), resolved on a cube's pixels and channels, and checked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import Self

import numpy as np

from unweave.core.arrays import Bools, Floats
from unweave.core.data.cube import Cube
from unweave.core.data.regions import region_mask
from unweave.core.errors import InputError
from unweave.core.models.model import SpectrumModel
from unweave.core.separation.knowledge.ties import Axis, Link, links_of
from unweave.core.separation.recipe import Recipe
from unweave.core.separation.request import model_places

Masks = Mapping[int, Bools]
"""By component: the (ny, nx) pixels of its support."""


@dataclass(frozen=True, eq=False)
class Band:
    """One observation's live channels: their ``places`` along the axis, and the ``shape`` of a featureless spectrum."""

    places: Floats
    shape: Floats

    @classmethod
    def of(cls, cube: Cube, live: Bools, flux: Floats) -> Self:
        """The band of a cube. Behind a response, the featureless spectrum is a power law E⁻² folded through it.

        `flux` (live channels,) turns a whitened spectrum into its flux.
        """
        places, amounts = np.asarray(cube.spectral.centers.value)[live], np.abs(cube.spectral.widths.value)[live]
        if (response := cube.response) is not None:
            photons = 4 * (response.energy_hi - response.energy_lo) / (response.energy_hi + response.energy_lo) ** 2
            amounts = (photons @ response.matrix)[live]
            amounts = np.maximum(amounts, 1e-6 * amounts.max())
        return cls(np.log(places) if cube.spectral.kind == "energy" and places.min() > 0 else places, amounts / flux)


@dataclass(frozen=True, eq=False)
class Known:
    """The ``links`` between parameters, the ``supports``, and the components that are ``smooth`` over the ``bands``."""

    links: tuple[Link, ...] = ()
    supports: Masks = field(default_factory=dict)
    smooth: tuple[int, ...] = ()
    bands: tuple[Band, ...] = ()

    @property
    def tied(self) -> set[int]:
        """The components that are in a link."""
        return {index for link in self.links for index, _ in link.members}

    def link_of(self, axis: Axis) -> Link | None:
        return next((link for link in self.links if axis in link.members), None)

    def group(self, axis: Axis) -> tuple[Axis, ...]:
        """All that move with an axis, itself included, with their leader first."""
        link = self.link_of(axis)
        return (axis,) if link is None else link.members

    def with_tied(self, axes: Sequence[Axis]) -> list[Axis]:
        """These axes, and then the others that are tied to them."""
        return list(dict.fromkeys([*axes, *(member for axis in axes for member in self.group(axis))]))


def support_mask(text: str, cube: Cube, name: str) -> Bools:
    """(ny, nx): the pixels whose centres a region holds, as ``--region`` reads it. `name` is the component's."""
    try:
        mask = region_mask(text, cube.wcs, (cube.shape[1], cube.shape[2]), cube.frames)
    except InputError as error:
        raise InputError(f"The support of {name} cannot be used. {error}") from None
    if not (mask & cube.footprint).any():
        raise InputError(
            f"The support of {name} is empty: it holds no pixel of the field of view. "
            "Check its position, size and coordinates."
        )
    return mask


def support_masks(recipe: Recipe, cube: Cube) -> Masks:
    """The (ny, nx) mask of each of a recipe's supports. One that covers the whole field is left out."""
    masks = {}
    for index, text in recipe.knowledge.support.items():
        _check_index(index, recipe, "give a support")
        mask = support_mask(text, cube, recipe.components[index].name)
        if (cube.footprint & ~mask).any():
            masks[index] = mask
    return masks


def check_knowledge(recipe: Recipe, models: Sequence[SpectrumModel], cube: Cube) -> None:
    """Refuse, before the cube is read, ties and smooth spectra that cannot hold, and a run that would ignore them."""
    knowledge = recipe.knowledge
    if knowledge and not recipe.settings.fits:
        what = "ties" if knowledge.tie else "supports" if knowledge.support else "smooth spectra"
        raise InputError(f"Only the full fit has {what}. Choose the method sgmca without --quick, or give none.")
    for index in (index for tie in knowledge.tie for index in tie.components):
        _check_index(index, recipe, "tie")
    places, undecided = model_places(recipe, models)
    for index in knowledge.smooth:
        _check_index(index, recipe, "make smooth")
        if index in places or recipe.components[index].fixed:
            state = f"has the model {places[index].name}" if index in places else "is fixed"
            raise InputError(f"Only a free spectrum can be made smooth, and component {index} {state}.")
    if not undecided:
        known_of(recipe, places, cube, {})


def known_of(recipe: Recipe, models: Mapping[int, SpectrumModel], cube: Cube, supports: Masks) -> Known:
    """Resolve a recipe's constraints for these `models`, by component. Refuses ties that make two spectra equal."""
    links = links_of(recipe.knowledge.tie, models, cube)
    for first, second in combinations(sorted(models), 2):
        equal = sum(link.pivot is None and {first, second} <= {index for index, _ in link.members} for link in links)
        apart = recipe.knowledge.support.get(first) != recipe.knowledge.support.get(second)
        if models[first].digest == models[second].digest and 0 < equal == models[first].dim and not apart:
            raise InputError(
                f"The ties give components {first} and {second} the same spectrum, so nothing could tell them apart. "
                "Leave a parameter untied, or ask for fewer components."
            )
    return Known(links, supports, tuple(index for index in recipe.knowledge.smooth if index not in models))


def _check_index(index: int, recipe: Recipe, purpose: str) -> None:
    if index >= len(recipe.components):
        raise InputError(
            f"There is no component {index} to {purpose}: they are numbered from 0 to {len(recipe.components) - 1}."
        )
