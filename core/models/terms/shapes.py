"""The terms of a model: spectra that depend on its shared parameters, and that their weights multiply."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from unweave.core.arrays import Floats, Ints
from unweave.core.models.network import SplineLayer
from unweave.core.models.parameter import Parameter

Values = Mapping[str, Floats]


class Patch(NamedTuple):
    """A part of a ``term``: (m, k) ``values`` in k different ``channels``. A term is the sum of its patches."""

    term: int
    channels: Ints | slice
    values: Floats


@dataclass(frozen=True, eq=False)
class Shapes(ABC):
    """Some terms that are computed together, in the cube's channels and convention.

    A kind that can be stored is listed in `sums.KINDS`. Its fields are arrays of floats, None, numbers, text, or
    tuples of text.
    """

    is_line: ClassVar[bool] = False
    """Whether the terms are lines with no continuum."""

    names: tuple[str, ...]

    @abstractmethod
    def patches(self, values: Values) -> list[Patch]:
        """The terms at m sets of parameters. `values` holds each parameter as (m,)."""

    def fluxes(self, values: Values, widths: Floats) -> Floats:
        """(m, terms): the flux that a term's map reports for a weight of 1. `widths` multiply the channels."""
        fluxes = np.zeros((count_of(values), len(self.names)))
        for term, channels, part in self.patches(values):
            fluxes[:, term] += part @ widths[channels]
        return fluxes

    def natural_ends(self) -> dict[str, tuple[float, float]]:
        """For some parameters, the values that physics lets none pass, so that a wider range would not help."""
        return {}


@dataclass(frozen=True, eq=False)
class Computed(Shapes):
    """Any ``function`` that gives (m, terms, channels) from the parameters named in ``over``.

    A model holds it as `Tabulated`, so up to four of those may be free.
    """

    over: tuple[str, ...]
    function: Callable[[Values], Floats]

    def patches(self, values: Values) -> list[Patch]:
        return whole(self.function(values))


@dataclass(frozen=True, eq=False)
class Tabulated(Shapes):
    """Cubic splines through a ``table`` (*nodes, terms, channels), in the coordinates of the parameters ``over``.

    ``ranges`` (parameters, 3) holds their ends and whether they are logarithmic, and ``nodes`` all axes' in a row.
    """

    over: tuple[str, ...]
    ranges: Floats
    nodes: Floats
    table: Floats

    def patches(self, values: Values) -> list[Patch]:
        shape = (count_of(values), *self.table.shape[-2:])
        if not self.over:
            return whole(np.broadcast_to(self.table, shape))
        places = np.column_stack([one.coordinate(values[one.name]) for one in self._parameters])
        return whole(self._spline(places).reshape(shape))

    @cached_property
    def _parameters(self) -> list[Parameter]:
        pairs = zip(self.over, self.ranges, strict=True)
        return [Parameter(name=name, lo=lo, hi=hi, log=bool(log)) for name, (lo, hi, log) in pairs]

    @cached_property
    def _spline(self) -> SplineLayer:
        counts = self.table.shape[:-2]
        nodes = tuple(np.split(self.nodes, np.cumsum(counts)[:-1]))
        return SplineLayer.through(nodes, self.table.reshape(*counts, -1).astype(float))


def whole(terms: Floats) -> list[Patch]:
    """(m, terms, channels) as patches."""
    return [Patch(term, slice(None), terms[:, term]) for term in range(terms.shape[1])]


def count_of(values: Values) -> int:
    return len(next(iter(values.values())))
