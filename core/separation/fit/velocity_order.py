"""Several velocity components of one radio line: which they are, and the constraint that keeps them in order.

Two copies of a line are interchangeable in each pixel, and where they meet, amplitudes of opposite sign can imitate any
profile. So each stays below the next in velocity, by a gap of a fraction of their width.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.models.parameter import Parameter as Range
from unweave.core.separation.fit.curvature import Curvature
from unweave.core.separation.fit.scene import ModelledComponent, Parameter, Scene
from unweave.core.separation.request import free_parameters

_POSITIONS = {"line": "centre", "lines": "redshift", "hyperfine": "velocity"}
# The least angle between two neighbours of one shape, in radians. For Gaussians that is a shift of 0.85σ.
_GAP = 0.6
# An amplitude may be this many σ below zero at no cost.
_NOISE = 1.0


@dataclass(frozen=True)
class Copy:
    """A component's ``index``, and the ``axis`` and ``span`` of the parameter that moves it.

    That parameter times ``sign`` rises with the velocity.
    """

    index: int
    axis: int
    span: Range
    sign: int

    def place(self, coordinate: Floats) -> Floats:
        return self.sign * self.span.value(coordinate)

    def coordinate(self, place: Floats) -> Floats:
        return np.clip(self.span.coordinate(self.sign * place), -1, 1)

    def per_radian(self, component: ModelledComponent) -> float:
        """The change of place that turns the spectrum by one radian: √2 σ for a Gaussian."""
        return (self.span.hi - self.span.lo) / 2 / float(component.rates(component.levels)[self.axis])


def velocity_components(scene: Scene) -> list[list[Copy]]:
    """The groups of components, on a radio axis and without ties or supports, that could take each other's places.

    Each is in the order of its ranges' middles, and else in that of the scene.
    """
    groups: list[list[Copy]] = []
    for index, component in scene.modelled.items():
        info, names = component.model.info, [one.name for one in free_parameters(component.model)]
        if info.family is None or info.channels is None or info.channels.kind not in ("velocity", "frequency"):
            continue
        if (name := _POSITIONS.get(info.family.family)) not in names or index in {
            *scene.known.tied,
            *scene.known.supports,
        }:
            continue
        axis, sign = names.index(name), -1 if (name, info.channels.kind) == ("centre", "frequency") else 1
        copy = Copy(index, axis, free_parameters(component.model)[axis], sign)
        alike = (group for group in groups if any(_may_swap(component, scene.modelled[one.index]) for one in group))
        if (group := next(alike, None)) is None:
            groups.append([copy])
        else:
            group.append(copy)
    return [sorted(group, key=lambda one: float(one.place(np.zeros(())))) for group in groups if len(group) > 1]


def _may_swap(first: ModelledComponent, second: ModelledComponent) -> bool:
    """Whether they are models of the same line, and all their ranges overlap."""
    specs = [one.model.info.family for one in (first, second)]
    lines = {(spec.family, spec.options.get("lines"), spec.options.get("transition")) for spec in specs if spec}
    pairs = zip(first.model.info.parameters, second.model.info.parameters, strict=False)
    return len(lines) == 1 and all(a.lo <= b.hi and b.lo <= a.hi for a, b in pairs)


def in_order(scene: Scene, coordinates: dict[Parameter, Floats]) -> dict[Parameter, Floats]:
    """The velocity maps among the `coordinates` that a step would reach, moved apart where they are too close.

    In each pixel the fainter component gives way. One without a map stays where it is.
    """
    moved: dict[Parameter, Floats] = {}
    for group in velocity_components(scene):
        places = {one: one.place(coordinates[one.index, one.axis]) for one in group}
        mapped = [one for one in group if np.ndim(places[one])]
        scales = {one: one.per_radian(scene.modelled[one.index]) for one in group}
        for low, high in [*pairwise(group)] * (len(group) - 1) ** 2:
            light = [np.abs(scene.maps[one.index]) + scene.error[one.index] + 1e-300 for one in (low, high)]
            share = light[1] / (light[0] + light[1]) if low in mapped and high in mapped else float(low in mapped)
            lacking = np.maximum(_GAP * min(scales[low], scales[high]) - (places[high] - places[low]), 0)
            places[low], places[high] = places[low] - share * lacking, places[high] + (1 - share) * lacking
        moved |= {(one.index, one.axis): one.coordinate(places[one]) for one in mapped}
    return moved


def hold_positive(scene: Scene, curvature: Curvature, score: Floats, fisher: Floats, correlation: float) -> None:
    """Add a penalty on negative amplitudes of velocity components to each pixel's `score` and `fisher`, in place.

    That is the step of non-negative least squares. The amplitudes themselves stay free in sign, and so unbiased.
    """
    for group in velocity_components(scene):
        indices = [one.index for one in group]
        sign = np.sign(scene.maps[indices].sum())
        for index in indices:
            noise = np.sqrt(np.maximum(curvature.covariance[index, index], 1e-300))
            beyond = sign * curvature.amplitudes[index] / noise + _NOISE
            low = np.flatnonzero(beyond < 0)
            slopes = sign * curvature.mixing[index][:, low] / noise[low]
            score[:, low] += slopes * beyond[low] / correlation
            fisher[..., low] += slopes[:, None] * slopes / correlation
