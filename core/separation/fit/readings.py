"""From maps of a model's coordinates to maps of physical parameters and velocities."""

import astropy.units as u
import numpy as np

from unweave.core.arrays import Bools, Floats
from unweave.core.data.spectral import SpectralAxis
from unweave.core.models.families.resampling import LIGHT_SPEED
from unweave.core.models.parameter import Parameter
from unweave.core.separation.parameter_map import VELOCITY_UNIT, ParameterMap


def parameter_map(
    index: int,
    parameter: Parameter,
    coordinates: Floats,
    errors: Floats,
    shown: Bools,
    mean: float,
    spectral: SpectralAxis,
) -> ParameterMap:
    values = parameter.value(np.where(shown, np.clip(coordinates, -1, 1), np.nan))
    error = np.where(shown, errors * parameter.slope(values), np.nan)
    velocity = velocity_error = None
    if doppler := _doppler(parameter, values, mean, spectral):
        velocity, velocity_error = doppler[0], error * np.abs(doppler[1])
    return ParameterMap(index, parameter.name, parameter.unit, mean, values, error, velocity, velocity_error)


def _doppler(
    parameter: Parameter, values: Floats, mean: float, spectral: SpectralAxis
) -> tuple[Floats, Floats | float] | None:
    """The velocity c Δλ / λ relative to the `mean`, and its derivative; None for a parameter that is no shift."""
    if parameter.name.lower() == "redshift":
        slope = LIGHT_SPEED / (1 + mean)
    elif parameter.name != "centre" or spectral.kind == "channel" or parameter.unit != spectral.unit.to_string():
        return None
    elif spectral.kind == "velocity":
        slope = float(spectral.unit.to(u.Unit(VELOCITY_UNIT)))
    elif spectral.kind in ("energy", "frequency", "wavenumber"):
        return LIGHT_SPEED * (mean / values - 1), LIGHT_SPEED * mean / values**2
    else:
        slope = LIGHT_SPEED / mean
    return slope * (values - mean), slope
