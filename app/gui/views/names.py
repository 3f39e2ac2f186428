"""Models and their parameters, as an astronomer writes them."""

from collections.abc import Iterable

from unweave.app.gui.views.numbers import after_number, number
from unweave.core.models.parameter import Parameter

_LABELS = {
    **{"photon_index": "Photon index", "nh": "N_H", "kt": "kT", "cutoff": "Cut-off", "sigma": "σ", "beta": "β"},
    **{"tau": "τ", "velocity": "Velocity"},
    **{
        name: name.capitalize()
        for name in ("abundance", "centre", "index", "ratio", "redshift", "temperature", "width")
    },
}


def parameter_label(name: str) -> str:
    """A name from a user's table or library is left as it is."""
    from unweave.core.data.typeset import line_title

    return _LABELS.get(name) or line_title(name)


def quantity_text(value: float, unit: str, digits: int, error: float | None = None) -> str:
    from unweave.core.products.quoted import quantity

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
