"""Models and their parameters, as an astronomer writes them."""

from collections.abc import Iterable

from unweave.app.gui.views.numbers import after_number, number
from unweave.core.data.doppler import doppler_of
from unweave.core.data.spectral import SpectralAxis
from unweave.core.data.units import parse_unit
from unweave.core.models.parameter import Parameter
from unweave.core.products.quoted import quantity

KM_S = "km/s"
_LABELS = {
    **{"photon_index": "Photon index", "nh": "N_H", "kt": "kT", "cutoff": "Cut-off", "sigma": "σ", "beta": "β"},
    **{
        name: name.capitalize()
        for name in ("abundance", "centre", "index", "ratio", "redshift", "temperature", "width")
    },
}


def parameter_label(name: str) -> str:
    """A name from a user's table or library is left as it is."""
    return _LABELS.get(name, name)


def quantity_text(value: float, unit: str, digits: int, error: float | None = None) -> str:
    return quantity(value, unit, digits, error)


def reading_text(name: str, value: float, unit: str, error: float | None = None) -> str:
    """Such as "N_H = 1.1 × 10²² cm⁻²"."""
    digits = 5 if name in ("centre", "redshift") else 3
    return f"{parameter_label(name)} = {quantity_text(value, unit, digits, error)}"


def ranges_text(parameters: Iterable[Parameter]) -> str:
    """Such as "kT 2 to 5 keV, Redshift = 0"."""

    def text(one: Parameter) -> str:
        span = f"{number(one.lo, 5)} to {number(one.hi, 5)}" if one.free else f"= {number(one.lo, 5)}"
        return f"{parameter_label(one.name)} {span} {after_number(one.unit)}".strip()

    return ", ".join(map(text, parameters))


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
