"""A radio line's parameters in km/s."""

from collections.abc import Iterable

from unweave.core.data.doppler import doppler_of
from unweave.core.data.spectral import SpectralAxis
from unweave.core.data.units import parse_unit
from unweave.core.models.parameter import Parameter

KM_S = "km/s"


def in_km_s(parameters: Iterable[Parameter], axis: SpectralAxis | None) -> tuple[Parameter, ...]:
    """The ranges, with those of a radio line's centre and width in km/s, as they may also be typed."""
    doppler = None if axis is None else doppler_of(axis)

    def shown(one: Parameter) -> Parameter:
        if axis is None or doppler is None or one.name not in ("centre", "width") or parse_unit(one.unit) != axis.unit:
            return one
        speeds = (
            doppler.slope * (end - doppler.zero) if one.name == "centre" else abs(doppler.slope) * end
            for end in (one.lo, one.hi)
        )
        lo, hi = sorted(speeds)
        return one.changed(lo=lo, hi=hi, unit=KM_S)

    return tuple(map(shown, parameters))
