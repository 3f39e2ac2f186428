"""The values that describe a run in progress. They are immutable: `Session` alone swaps one for the next."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from unweave.core.analysis.matching import matched
from unweave.core.arrays import Floats
from unweave.core.models.reference import ModelRef
from unweave.core.separation.parameter_map import ParameterMap
from unweave.core.separation.recipe import Recipe
from unweave.core.separation.result import ComponentFit, Result
from unweave.core.separation.snapshot import Snapshot


@dataclass(frozen=True, eq=False)
class Frame:
    """The components at one iteration of a run. ``points`` (k, 2) are the x and y of its point sources."""

    run: int
    iteration: int
    spectra: Floats
    maps: Floats
    parameter_maps: tuple[ParameterMap, ...] = ()
    points: Floats | None = None

    @classmethod
    def of_result(cls, run: int, result: Result) -> "Frame":
        return cls(run, 0, result.spectra, result.denoised_maps, result.parameter_maps, point_places(result))


def point_places(result: Result) -> Floats | None:
    """(k, 2): the x and y of its point sources."""
    sources = result.point_sources
    return None if sources is None else np.column_stack([sources.x, sources.y])


@dataclass(frozen=True, eq=False)
class Live:
    """The run in progress.

    A change in a pause ends one step of it and starts the next: ``recipe`` is the present step's, and ``offset`` the
    number of iterations before it. ``shown_before`` is the run to go back to if this one is dropped.
    """

    number: int
    recipe: Recipe
    parent: int | None = None
    sought: tuple[ModelRef, ...] = ()
    shown_before: int | None = None
    iterations: tuple[Snapshot, ...] = ()
    offset: int = 0
    training: bool = False
    paused: bool = False

    @cached_property
    def components(self) -> tuple[ComponentFit, ...]:
        return tuple(ComponentFit(name=c.name, model=c.model, fixed=c.fixed) for c in self.recipe.components)

    @property
    def from_scratch(self) -> bool:
        return all(component.start is None for component in self.recipe.components)

    def next_step(self, recipe: Recipe, sought: tuple[ModelRef, ...], last: int) -> "Live":
        """The run going on with another recipe from its iteration `last`."""
        kept = tuple(one for one in self.iterations if one.iteration <= last)
        offset, training = kept[-1].iteration if kept else 0, bool(recipe.model_refs)
        return Live(self.number, recipe, self.parent, sought, self.shown_before, kept, offset, training)

    def sorted_like(self, spectra: Floats) -> tuple["Live", list[int]]:
        """The run with its iterations in the order of the `spectra` that come next, and each one's earlier index.

        A run from scratch sorts its components after its start, and may start again. Once the fit has begun, they stay.
        """
        order, last = list(range(len(spectra))), self.iterations[-1] if self.iterations else None
        if self.from_scratch and last is not None and last.cost is None and last.spectra is not None:
            order = [old for old, _ in matched(spectra, last.spectra).values()]
        if order == sorted(order):
            return self, order
        return replace(self, iterations=tuple(reordered(one, order) for one in self.iterations)), order

    def advanced(self, snapshots: Sequence[Snapshot]) -> tuple["Live", list[int]]:
        """The run after some more iterations, and the index that each component had before them."""
        live, order = self, list(range(len(self.recipe.components)))
        for snapshot in snapshots:
            assert snapshot.spectra is not None
            live, moves = live.sorted_like(snapshot.spectra)
            order = [order[old] for old in moves]
            counted = replace(snapshot, iteration=snapshot.iteration + self.offset)
            live = replace(live, iterations=(*live.iterations, counted))
        return live._with_models_placed() if snapshots and snapshots[-1].cost is not None else live, order

    def _with_models_placed(self) -> "Live":
        """In the fit of a run from scratch, the models to find hold the first components. A pause keeps them there."""
        if not (self.recipe.identify and self.from_scratch):
            return self
        waiting = list(self.recipe.identify)
        placed = [c if c.model or not waiting else c.changed(model=waiting.pop(0)) for c in self.recipe.components]
        return replace(self, recipe=self.recipe.changed(components=placed, identify=()))


def reordered(snapshot: Snapshot, order: list[int]) -> Snapshot:
    """`order` holds the index that each component had."""
    spectra, preview, varying = snapshot.spectra, snapshot.preview, snapshot.parameter_maps
    assert spectra is not None and preview is not None

    def renumbered() -> tuple[ParameterMap, ...]:
        return tuple(replace(one, component=order.index(one.component)) for one in (varying() if varying else ()))

    return replace(snapshot, spectra=spectra[order], preview=lambda: preview()[order], parameter_maps=renumbered)
