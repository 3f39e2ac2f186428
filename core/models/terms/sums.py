"""spectrum = Σ weightₖ × termₖ(shared parameters), in physical values and in a model's coordinates."""

from collections.abc import Container, Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, Self

import numpy as np

from unweave.core.arrays import Floats, Ints
from unweave.core.models.parameter import Parameter
from unweave.core.models.terms.ions import IonLines
from unweave.core.models.terms.lines import Lines
from unweave.core.models.terms.opacity import ThickLine
from unweave.core.models.terms.shapes import Patch, Shapes, Tabulated, Values, count_of
from unweave.core.models.terms.templates import Templates

# The kinds of shapes that a model file may hold. Files name them, so a name and its fields stay as they are.
KINDS: dict[str, type[Shapes]] = {
    "lines": Lines,
    "tabulated": Tabulated,
    "ions": IonLines,
    "thick": ThickLine,
    "templates": Templates,
}
STEP = 1e-6


@dataclass(frozen=True, eq=False)
class Terms:
    """The terms of some ``shapes``, on so many ``channels``.

    ``weights`` names the parameter that multiplies a term, and any other term has the weight 1. No shape may depend on
    a weight. ``typical`` holds the values of parameters at which a search starts. The terms named in ``mapped`` get
    line maps, and so does each of the ``totals``, which is a sum of those. A free continuum may have absorption lines
    under the terms named in ``absorbed``, and is smooth under other lines.
    The ``uniform`` parameters vary over the sky only if the user asks.
    """

    shapes: tuple[Shapes, ...]
    channels: int
    weights: Mapping[str, str]
    mapped: tuple[str, ...] = ()
    typical: Mapping[str, float] = field(default_factory=dict)
    totals: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    absorbed: tuple[str, ...] = ()
    uniform: tuple[str, ...] = ()

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(name for shapes in self.shapes for name in shapes.names)

    def patches(self, values: Values) -> list[Patch]:
        """The terms without their weights, numbered as in ``names``."""
        found, before = [], 0
        for shapes in self.shapes:
            found += [patch._replace(term=before + patch.term) for patch in shapes.patches(values)]
            before += len(shapes.names)
        return found

    def weights_at(self, values: Values) -> Floats:
        """(m, terms): each term's weight, at m sets of parameter `values`."""
        ones = np.ones(count_of(values))
        return np.column_stack([values[self.weights[name]] if name in self.weights else ones for name in self.names])

    def spectra(self, values: Values) -> Floats:
        """(m, channels): the weighted sum of the terms, at m sets of parameter `values`."""
        weights, total = self.weights_at(values), np.zeros((count_of(values), self.channels))
        for term, channels, part in self.patches(values):
            total[:, channels] += weights[:, [term]] * part
        return total

    def record(self) -> dict[str, Any]:
        """All but the arrays, for JSON."""
        kinds = {kind: name for name, kind in KINDS.items()}
        shapes = [
            {"kind": kinds[type(one)]} | {key: v for key, v in _fields(one).items() if not isinstance(v, np.ndarray)}
            for one in self.shapes
        ]
        rest = {"channels": self.channels, "weights": dict(self.weights), "typical": dict(self.typical)}
        rest["uniform"] = self.uniform
        return {"shapes": shapes, "mapped": self.mapped, "totals": dict(self.totals), "absorbed": self.absorbed, **rest}

    def arrays(self) -> dict[str, Floats]:
        return {
            f"shapes{place}.{key}": value
            for place, one in enumerate(self.shapes)
            for key, value in _fields(one).items()
            if isinstance(value, np.ndarray)
        }

    @classmethod
    def stored(cls, record: Mapping[str, Any], arrays: Mapping[str, Floats]) -> Self:
        shapes = []
        for place, entry in enumerate(record["shapes"]):
            own: dict[str, Any] = {key: tuple(v) if isinstance(v, list) else v for key, v in dict(entry).items()}
            prefix = f"shapes{place}."
            own |= {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
            shapes.append(KINDS[own.pop("kind")](**own))
        weights, typical = dict(record["weights"]), dict(record["typical"])
        totals = {name: tuple(parts) for name, parts in dict(record["totals"]).items()}
        mapped, absorbed, uniform = (tuple(record[key]) for key in ("mapped", "absorbed", "uniform"))
        return cls(tuple(shapes), int(record["channels"]), weights, mapped, typical, totals, absorbed, uniform)


@dataclass(frozen=True, eq=False)
class TermSum:
    """The decoder of a model of ``terms``: its coordinates are the free ones of the ``parameters``.

    The terms fall into *groups* whose amplitudes are independent. Group 0 holds those of fixed weight, and group 1 + j
    those that the j-th of the ``linear`` coordinates multiplies.
    """

    terms: Terms
    parameters: tuple[Parameter, ...]

    @cached_property
    def free(self) -> tuple[Parameter, ...]:
        return tuple(one for one in self.parameters if one.free)

    @cached_property
    def linear(self) -> list[int]:
        """The coordinates that are weights."""
        return [axis for axis, one in enumerate(self.free) if one.name in self.terms.weights.values()]

    @cached_property
    def shared(self) -> list[int]:
        """The coordinates that are not weights, on which the terms' shapes depend."""
        return [axis for axis in range(len(self.free)) if axis not in self.linear]

    @cached_property
    def groups(self) -> Ints:
        """(terms,): the group of each."""
        places = {self.free[axis].name: group for group, axis in enumerate(self.linear, 1)}
        return np.array([places.get(self.terms.weights.get(name, ""), 0) for name in self.terms.names])

    @cached_property
    def fixed_weights(self) -> Floats:
        """(terms,): each one's weight within its group."""
        return np.where(self.groups == 0, self.terms.weights_at(self.values(np.zeros((1, len(self.free)))))[0], 1)

    def values(self, coordinates: Floats) -> Values:
        """Every parameter at (m, dim) coordinates."""
        fixed = {one.name: np.full(len(coordinates), one.lo) for one in self.parameters if not one.free}
        return fixed | {one.name: one.value(column) for one, column in zip(self.free, coordinates.T, strict=True)}

    def group_patches(self, coordinates: Floats, only: Container[str] | None = None) -> list[Patch]:
        """The groups at (m, dim) coordinates, of which only the shared ones matter; perhaps of `only` some terms."""
        return [
            Patch(int(self.groups[term]), channels, part if self.groups[term] else part * self.fixed_weights[term])
            for term, channels, part in self.terms.patches(self.values(coordinates))
            if only is None or self.terms.names[term] in only
        ]

    def group_spectra(self, coordinates: Floats) -> tuple[Ints, Floats]:
        """The k channels that any group reaches, and the (m, groups, k) spectra there."""
        patches, used = self.group_patches(coordinates), np.zeros(self.terms.channels, bool)
        for patch in patches:
            used[patch.channels] = True
        places, spectra = np.cumsum(used) - 1, np.zeros((len(coordinates), 1 + len(self.linear), used.sum()))
        for group, channels, part in patches:
            spectra[:, group, channels if used.all() else places[channels]] += part
        return np.flatnonzero(used), spectra

    def __call__(self, inputs: Floats) -> Floats:
        rows = inputs.reshape(-1, inputs.shape[-1])
        spectra = self.terms.spectra(self.values(rows)) if len(rows) else np.zeros(0)
        return spectra.reshape(*inputs.shape[:-1], self.terms.channels)

    def slopes(self, point: Floats, directions: Floats) -> tuple[Floats, Floats]:
        """The spectrum at one point, and its derivative along each row of `directions`."""
        found = self(np.vstack([point, point + STEP * directions]))
        return found[0], (found[1:] - found[0]) / STEP

    def arrays(self) -> dict[str, Floats]:
        return self.terms.arrays()


def _fields(shapes: Shapes) -> dict[str, Any]:
    return {one.name: getattr(shapes, one.name) for one in fields(shapes)}
