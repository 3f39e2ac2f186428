"""Ties as equations between the coordinates of models."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.data.cube import Cube
from unweave.core.data.doppler import LIGHT_SPEED, Systemic, doppler_of, source_frame
from unweave.core.data.units import parse_unit
from unweave.core.errors import InputError
from unweave.core.models.model import SpectrumModel
from unweave.core.models.parameter import Parameter
from unweave.core.separation.recipe import Tie
from unweave.core.separation.request import free_parameters

Axis = tuple[int, int]
"""A component's index, and an axis of its model."""

# The parameters that are counted from the systemic velocity.
VELOCITIES = ("redshift", "centre", "velocity")


@dataclass(frozen=True, eq=False)
class Link:
    """The ``parameters`` of its ``members`` are equal or, with a ``pivot``, the two of them have that mean.

    The first member leads: the coordinates of the others are functions of its own.
    """

    members: tuple[Axis, ...]
    parameters: tuple[Parameter, ...]
    pivot: float | None = None

    @property
    def leader(self) -> Axis:
        return self.members[0]

    @cached_property
    def span(self) -> tuple[float, float]:
        """The leader's lowest and highest value at which every member is within its range."""
        ends = np.sort([self._mirrored(place, np.array([one.lo, one.hi])) for place, one in enumerate(self.parameters)])
        return float(ends[:, 0].max()), float(ends[:, 1].min())

    @cached_property
    def limits(self) -> Floats:
        """(2,): the `span`, in the leader's coordinate."""
        return self.parameters[0].coordinate(np.array(self.span))

    def coordinates(self, leading: Floats | float) -> list[Floats]:
        """Each member's coordinates when the leader's are `leading`, clipped to the `limits`."""
        value = self.parameters[0].value(np.asarray(np.clip(leading, *self.limits)))
        return [one.coordinate(self._mirrored(place, value)) for place, one in enumerate(self.parameters)]

    def leading(self, place: int, coordinates: Floats | float) -> Floats:
        """The leader's coordinates, within the `limits`, at which the member at `place` has these."""
        value = self._mirrored(place, self.parameters[place].value(np.asarray(coordinates)))
        return self.parameters[0].coordinate(np.clip(value, *self.span))

    def slopes(self, leading: float) -> Floats:
        """(members,): the derivatives of their coordinates by the leader's."""
        pairs = zip(self.parameters, self.coordinates(leading), strict=True)
        rates = np.array([one.slope(np.asarray(one.value(coordinate))) for one, coordinate in pairs])
        return np.asarray(rates[0] / rates * (1 if self.pivot is None else np.array([1, -1])))

    def _mirrored(self, place: int, value: Floats) -> Floats:
        return value if self.pivot is None or not place else 2 * self.pivot - value


def elimination(
    links: Sequence[Link], axes: Sequence[Axis], coordinates: Floats, size: int
) -> tuple[Floats, list[int]]:
    """The matrix Z (size, k) for which every step Z y keeps the links to first order, and the k unknowns that y moves.

    The first of the `size` unknowns are the `axes`, which stand at these `coordinates`.
    """
    matrix, followers = np.eye(size), set[int]()
    for link in links:
        places = [axes.index(member) for member in link.members]
        matrix[places, places[0]] = link.slopes(coordinates[places[0]])
        followers.update(places[1:])
    kept = [place for place in range(size) if place not in followers]
    return matrix[:, kept], kept


def links_of(ties: Sequence[Tie], models: Mapping[int, SpectrumModel], cube: Cube) -> tuple[Link, ...]:
    """The `Link` of each tie, for these `models` by component. Refuses a tie that cannot hold."""
    links: list[Link] = []
    for tie in ties:
        links.append(link := _link(tie, models, cube))
        for index, _ in {member for other in links[:-1] for member in other.members} & set(link.members):
            raise InputError(f"The {tie.name} of component {index} is in two ties. Join them into one, or drop one.")
    return tuple(links)


def _link(tie: Tie, models: Mapping[int, SpectrumModel], cube: Cube) -> Link:
    found = {index: one for index, model in sorted(models.items()) if (one := _named(model, tie.name)) is not None}
    for index in (index for index in tie.components if index not in found):
        if index not in models:
            raise InputError(f"Component {index} has no model, and so no {tie.name}. Give it one, or untie it.")
        raise InputError(
            f"The model {models[index].name} of component {index} has no parameter {tie.name!r} to tie. "
            f"It has {', '.join(one.name for one in free_parameters(models[index])) or 'none'}."
        )
    found = {index: one for index, one in found.items() if index in tie.components or not tie.components}
    if len(found) < 2:
        offered = "; ".join(
            f"{index} has {', '.join(one.name for one in free_parameters(model)) or 'none'}"
            for index, model in sorted(models.items())
        )
        raise InputError(
            f"A tie needs two components whose models have a parameter {tie.name!r}. "
            + (f"Of the modelled ones, {offered}." if models else "Give them models.")
        )
    if tie.opposite and len(found) > 2:
        raise InputError(f"Only two components can be opposite. Name them, as in {tie.name}=0,1,opposite.")
    parameters = tuple(found.values())
    for index, one in found.items():
        if not one.free:
            raise InputError(
                f"In the model {models[index].name} of component {index}, {one.name} is fixed at {one.lo:g}, so it "
                f"cannot be tied. Give it a range (--range {one.name}=LO:HI), or leave it out of the tie."
            )
    units = list(dict.fromkeys(one.unit for one in parameters if one.unit))
    if any(parse_unit(unit) is None or parse_unit(unit) != parse_unit(units[0]) for unit in units[1:]):
        raise InputError(f"{tie.name} cannot be tied, as the models have it in different units: {' and '.join(units)}.")
    members = tuple((index, free_parameters(models[index]).index(one)) for index, one in found.items())
    link = Link(members, parameters, _pivot(tie, parameters[0], cube) if tie.opposite else None)
    if link.span[0] >= link.span[1]:
        ranges = " and ".join(f"{one} in component {index}" for index, one in found.items())
        if link.pivot is None:
            raise InputError(f"The tie cannot hold: {ranges} have no values in common. Widen a range.")
        raise InputError(
            f"The tie cannot hold: {ranges} have no values on opposite sides of {link.pivot:g}. Widen a range, or give "
            "the source's own velocity (--systemic)."
        )
    return link


def _named(model: SpectrumModel, name: str) -> Parameter | None:
    spellings = (name.lower(), name.lower().replace("center", "centre"))
    named = {one.name.lower().partition("/")[0]: one for one in model.info.parameters}  # a ratio goes by its line too
    named |= {one.name.lower(): one for one in model.info.parameters}
    return next((named[one] for one in spellings if one in named), None)


def _pivot(tie: Tie, parameter: Parameter, cube: Cube) -> float:
    """The parameter's value at the systemic velocity, from which the result's velocities are counted too."""
    systemic, name = None if tie.systemic is None else Systemic.read(tie.systemic), parameter.name.lower()
    doppler, unit = doppler_of(cube.spectral, cube.observation.velocity_type, systemic), parse_unit(parameter.unit)
    if name == "redshift":
        if doppler is not None and doppler.convention == "radio":
            velocity = source_frame(systemic, "radio")[0]
            return velocity / (LIGHT_SPEED - velocity)
        return systemic.redshift if systemic else 0.0
    if name == "centre":
        if doppler is None or unit != cube.spectral.unit:
            raise InputError(
                "Opposite centres need the line's place at rest, which this cube does not give. Use the family lines "
                "with that place, and tie redshift=opposite."
            )
        return doppler.zero
    if name == "velocity" and unit is not None and unit.is_equivalent("km/s"):
        return source_frame(systemic, doppler.convention if doppler else "optical")[0] / float(unit.to("km/s"))
    if parameter.lo >= 0:
        raise InputError(f"Only a velocity or a parameter with a sign can be opposite, not {parameter.name}.")
    return 0.0
