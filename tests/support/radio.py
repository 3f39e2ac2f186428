"""A result on a radio axis, made by hand, with a line whose centre and width are mapped."""

from dataclasses import replace
from types import SimpleNamespace

import astropy.units as u
import numpy as np

from support.products import axis, made_up
from unweave.core.models.parameter import Parameter
from unweave.core.models.reference import ModelRef
from unweave.core.separation.parameter_map import ParameterMap
from unweave.core.separation.result import ComponentFit, ParameterValue

REST = 1420.405752e6 * u.Hz
EDGES = np.linspace(1.4088e9, 1.4056e9, 13)


def line_result(
    spectral=None, *, centre=1.4072e9, width=1e5, widths=(2e4, 4e5), name="centre", distance=0.01, **changes
):
    """The centre runs across the field by a width either way. The model has its ranges, and nothing else."""
    spectral = spectral or axis(EDGES, u.Hz, "frequency", rest_frequency=REST)
    unit = str(spectral.unit) * (name == "centre")
    ranges = (
        Parameter(name=name, lo=centre - 9 * width, hi=centre + 9 * width, unit=unit),
        Parameter(name="width", lo=widths[0], hi=widths[1], unit=unit),
    )
    values = (
        ParameterValue(name=name, value=centre, unit=unit, error=width / 20),
        ParameterValue(name="width", value=width, unit=unit, error=width / 50, at_edge=width in widths),
    )
    ones, slope = np.ones((18, 24)), np.linspace(-1, 1, 24)
    maps = (
        ParameterMap(0, name, unit, centre, ones * (centre + width * slope), ones * width / 10, ones * slope, ones),
        ParameterMap(0, "width", unit, width, ones * width, ones * width / 10),
    )
    model = ModelRef(name="line", digest="made-up")
    result, _ = made_up(["H I"], spectral, unit="Jy/beam", density=True, noise="gaussian", response=None, exposure=None)
    fit = ComponentFit(name="H I", model=model, parameters=values, distance=distance, flux_error=30.0)
    models = {"made-up": SimpleNamespace(info=SimpleNamespace(parameters=ranges))}
    return replace(result, **{"components": (fit,), "parameter_maps": maps, "models": models} | changes)
