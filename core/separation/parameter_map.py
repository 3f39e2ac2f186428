"""A physical parameter over the sky."""

from dataclasses import dataclass

import numpy as np

from unweave.core.arrays import Floats

VELOCITY_UNIT = "km/s"


@dataclass(frozen=True, eq=False)
class Shown:
    """A map as it is drawn. ``limits`` and ``error_limits`` are the ends of the colour bars."""

    name: str
    unit: str
    values: Floats
    error: Floats
    is_velocity: bool

    @property
    def limits(self) -> tuple[float, float]:
        """Never closer than the uncertainty, so that noise does not look like structure."""
        known = np.isfinite(self.values)
        if not known.any():
            return -1.0, 1.0
        low, high = np.percentile(self.values[known], [0.5, 99.5])
        middle = 0.0 if self.is_velocity else float(low + high) / 2
        reach = float(max(high - middle, middle - low, 3 * np.median(self.error[known])))
        return middle - reach, middle + reach

    @property
    def error_limits(self) -> tuple[float, float]:
        known = self.error[np.isfinite(self.error)]
        return 0.0, float(np.percentile(known, 98)) if known.size else 1.0


@dataclass(frozen=True, eq=False)
class ParameterMap:
    """One physical parameter of one component, over the sky.

    Attributes
    ----------
    component, name, unit
        The component's index, and the parameter's name and unit.
    values, error
        (ny, nx): the parameter and its 1σ error. Both are NaN where the component is too faint.
    mean
        The flux-weighted mean of the map.
    velocity, velocity_error
        For a line's centre or a redshift, the same map in km/s, and otherwise None. It is relative to ``mean`` and
        positive for recession: c Δλ / λ, which is c (z − mean) / (1 + mean) for a redshift. On a velocity axis it is
        the difference from the mean.
    """

    component: int
    name: str
    unit: str
    mean: float
    values: Floats
    error: Floats
    velocity: Floats | None = None
    velocity_error: Floats | None = None


def as_shown(one: ParameterMap, *, velocity: bool = True) -> Shown:
    """The map as a velocity, if it is one and that is wanted."""
    if velocity and one.velocity is not None and one.velocity_error is not None:
        return Shown("velocity", VELOCITY_UNIT, one.velocity, one.velocity_error, True)
    return Shown(one.name, one.unit, one.values, one.error, False)


@dataclass(frozen=True, eq=False)
class LineMap:
    """One line's integrated flux in each pixel, in the unit of the maps.

    Attributes
    ----------
    component, name
        The component's index, and the line's name.
    values, error
        (ny, nx): the flux and its 1σ error, which are NaN outside the field and where a mask hides the line. No prior
        shrinks the values, so they add up without bias in any region, and noise makes some of them negative.
    shared_error
        The part of the error that all pixels have in common, such as that of the continuum's shape.
    """

    component: int
    name: str
    values: Floats
    error: Floats
    shared_error: Floats
