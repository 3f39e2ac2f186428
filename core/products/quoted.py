"""A result's fluxes, parameters and parameter maps as a paper quotes them: converted, and with their caveats."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Literal
from weakref import WeakKeyDictionary

import numpy as np
from astropy.table import Table

from unweave.core.analysis.field_units import KM_S, Conversion, flux_conversion, parameter_conversion, stored_conversion
from unweave.core.analysis.flux_table import fluxes
from unweave.core.arrays import Bools, Floats
from unweave.core.data.cube import Cube
from unweave.core.data.doppler import Systemic
from unweave.core.data.typeset import Style, power_of_ten, split_scale, symbol, unit_label
from unweave.core.errors import InputError
from unweave.core.models.parameter import Parameter
from unweave.core.products.text import plus_minus, significant
from unweave.core.products.totals import totals_of
from unweave.core.separation.parameter_map import ParameterMap, Shown
from unweave.core.separation.physical.telescope import has_fluxes
from unweave.core.separation.report import BADLY_WRONG, WRONG_MODEL
from unweave.core.separation.result import ParameterValue, Result

Relation = Literal["=", "<", ">", "≈"]
Misfit = Literal["", "fits poorly", "does not fit"]

LIMIT_SIGMAS = 2
# A map's mean is a limit when more than this share of the flux is held at an end of the range.
HELD_SHARE = 0.05
_MATHS = {"=": "=", "<": "<", ">": ">", "≈": r"\approx"}


@dataclass(frozen=True)
class Quoted:
    """One parameter in the field's units. ``name`` is the model's, and ``label`` the one for `typeset.symbol`.

    ``value`` and ``error`` are as fitted. A parameter that ended ``at_bound`` is no measurement, and ``relation`` then
    says how it stands to ``limit``: the value, moved into the range by twice the error if there is one.
    """

    name: str
    label: str
    unit: str
    value: float
    error: float | None
    relation: Relation = "="
    limit: float | None = None
    at_bound: bool = False
    mapped: bool = False
    is_velocity: bool = False

    def text(self, style: Style = "plain") -> str:
        """Such as "Γ = 2.01 ± 0.05 (mean)" or "N_H < 0.02 × 10²² cm⁻² (at bound)". In print a mean is ⟨Γ⟩."""
        name, remarks = symbol(self.label, style), ["mean"] * self.mapped + ["at bound"] * self.at_bound
        if self.mapped and style != "plain":
            name, remarks = rf"$\langle${name}$\rangle$".replace("$$", " "), remarks[1:]
        digits = 5 if self.name.lower() in ("centre", "redshift") and self.label != "relative velocity" else 3
        value, error = self.value if self.limit is None else self.limit, self.error if self.relation == "=" else None
        sign = self.relation if style == "plain" else f"${_MATHS[self.relation]}$"
        words = f"{name} {sign} {quantity(value, self.unit, digits, error, style)}"
        return f"{words} ({', '.join(remarks)})" if remarks else words


def quantity(value: float, unit: str, digits: int = 4, error: float | None = None, style: Style = "plain") -> str:
    """A value and its unit, with at most one power of ten between them."""
    if not math.isfinite(value):
        return significant(value)
    scale, rest = split_scale(unit)
    power = math.floor(math.log10(abs(value))) if scale and abs(value) >= 1e4 else 0
    value, error = value / 10.0**power, None if error is None else error / 10.0**power
    text, _, own = (significant(value, digits) if error is None else plus_minus(value, error)).partition("e")
    if power := power + scale + int(own or 0):
        text = f"({text})" if error is not None and not text.startswith("(") else text
        text += f" × {power_of_ten(power, style)}"
    if style != "plain":
        text = text.replace(",", "").replace(" -", " −").replace("(-", "(−")
        text = "−" + text[1:] if text.startswith("-") else text
    if style == "latex":
        text = text.replace("±", r"$\pm$").replace("×", r"$\times$").replace("−", "$-$")
    label = unit_label(rest, style)
    return f"{text} {'× ' * label[:1].isdigit()}{label}".strip()


def misfit(result: Result, index: int) -> Misfit:
    """What is wrong with a component's model, in words that follow its name."""
    distance = result.components[index].distance or 0.0
    return "does not fit" if distance > BADLY_WRONG else "fits poorly" if distance > WRONG_MODEL else ""


def quoted_parameters(result: Result, index: int) -> list[Quoted]:
    return [_quoted(result, index, parameter) for parameter in result.components[index].parameters]


def _quoted(result: Result, index: int, parameter: ParameterValue) -> Quoted:
    shown = parameter_conversion(result, index, parameter.name)
    found = next((m for m in result.parameter_maps if (m.component, m.name) == (index, parameter.name)), None)
    ends = _ends_reached(result, index, parameter, found)
    at_bound = parameter.at_edge or bool(ends)
    relation: Relation = "≈" if at_bound or misfit(result, index) else "="
    limit = None
    if len(ends) == 1:
        relation = ">" if ends[0] * shown.scale > 0 else "<"
        limit = shown.value(parameter.value - ends[0] * LIMIT_SIGMAS * (parameter.error or 0.0))
        own = _range(result, index, parameter.name)
        if own is not None and LIMIT_SIGMAS * (parameter.error or 0.0) > own.hi - own.lo:  # Any value would do.
            relation, limit = "≈", None
    error = None if parameter.error is None else shown.error(parameter.error, parameter.value)
    value = shown.value(parameter.value)
    return Quoted(
        parameter.name,
        shown.name,
        shown.unit,
        value,
        error,
        relation,
        limit,
        at_bound,
        found is not None,
        shown.is_velocity,
    )


def _range(result: Result, index: int, name: str) -> Parameter | None:
    reference = result.components[index].model
    model = result.models.get(reference.digest or "") if reference else None
    return next((p for p in model.info.parameters if p.name == name and p.free), None) if model else None


def _ends_reached(result: Result, index: int, parameter: ParameterValue, found: ParameterMap | None) -> list[int]:
    """−1 and +1 for the ends of its range at which a parameter lies, or much of the flux of its map does."""
    if (own := _range(result, index, parameter.name)) is None:
        return []
    if parameter.at_edge:
        return [1 if own.coordinate(np.array(parameter.value)) > 0 else -1]
    if found is None:
        return []
    flux = np.nan_to_num(result.denoised_maps[index]).clip(0)
    return [end for end in (-1, 1) if flux[_at_end(own, found, end)].sum() > HELD_SHARE * flux.sum()]


def _at_end(parameter: Parameter, found: ParameterMap, end: int) -> Bools:
    return np.asarray(end * parameter.coordinate(found.values) > 1 - 1e-5)


def held_pixels(result: Result, found: ParameterMap) -> Bools:
    """(ny, nx): where a parameter's map is at a bound of its range, and so is only a limit."""
    if (own := _range(result, found.component, found.name)) is None:
        return np.zeros(found.values.shape, bool)
    return _at_end(own, found, -1) | _at_end(own, found, 1)


def flux_scale(result: Result) -> tuple[float, str]:
    """The factor from a sum of a map's pixels to the flux that is quoted, and that flux's unit."""
    totals = totals_of(result)
    shown = flux_conversion(result, totals.spectrum_unit)
    return totals.factor * shown.scale, shown.unit


@dataclass(frozen=True, eq=False)
class QuotedMap(Shown):
    """``label`` is its name for `typeset.symbol`. A velocity's colours are neutral at ``middle``."""

    label: str = ""
    middle: float = 0.0

    @property
    def limits(self) -> tuple[float, float]:
        low, high = Shown(self.name, self.unit, self.values - self.middle, self.error, self.is_velocity).limits
        known = self.values[np.isfinite(self.values)]
        positive = not self.is_velocity and known.size and known.min() >= 0
        return max(low + self.middle, 0.0) if positive else low + self.middle, high + self.middle


def quoted_map(
    of: Result | Cube, found: ParameterMap, *, velocity: bool = True, systemic: str | None = None
) -> QuotedMap:
    """A map in the field's units, and a line's shift as a velocity unless the parameter itself is wanted.

    A map of a run in progress comes with its cube, and the `systemic` velocity.
    """
    shown = _map_conversion(of, found, systemic)
    if shown.is_velocity and not velocity:
        return QuotedMap(found.name, found.unit, found.values, found.error, False, found.name)
    if velocity and not shown.is_velocity and found.velocity is not None and found.velocity_error is not None:
        return QuotedMap("velocity", KM_S, found.velocity, found.velocity_error, True, "velocity from the mean")
    values, error = shown.value(found.values), shown.error(found.error, found.values)
    if not shown.is_velocity:
        return QuotedMap(found.name, shown.unit, values, error, False, shown.name)
    known = values[np.isfinite(values)]
    about_systemic = shown.name == "relative velocity" and known.size and known.min() < 0 < known.max()
    return QuotedMap(
        "velocity", shown.unit, values, error, True, shown.name, 0.0 if about_systemic else shown.value(found.mean)
    )


_flux_tables: WeakKeyDictionary[Result, Table] = WeakKeyDictionary()


def flux_table(result: Result) -> Table:
    """`fluxes` in the data's band, kept so that cards and figures quote the same numbers. Do not change it."""
    if result not in _flux_tables:
        _flux_tables[result] = fluxes(result)
    return _flux_tables[result]


def energy_flux(result: Result, index: int) -> tuple[float, float | None] | None:
    """A component's absorbed flux in the data's band and its error, in erg / cm² / s, if the area is known."""
    if not has_fluxes(result):
        return None
    value, error = (float(flux_table(result)[name][index]) for name in ("energy_flux", "energy_flux_error"))
    return (value, error if math.isfinite(error) else None) if math.isfinite(value) else None


def quoted_mean(of: Result | Cube, found: ParameterMap, systemic: str | None = None) -> Quoted:
    """The mean of a map of a run in progress."""
    shown = _map_conversion(of, found, systemic)
    return Quoted(found.name, shown.name, shown.unit, shown.value(found.mean), None, mapped=True)


def _map_conversion(of: Result | Cube, found: ParameterMap, systemic: str | None) -> Conversion:
    if isinstance(of, Result) and found in of.parameter_maps:
        return parameter_conversion(of, found.component, found.name)
    return stored_conversion(of, Systemic.read(systemic) if systemic else None, found.name, found.unit)


def flux_maps(of: Result | Cube, maps: Floats) -> tuple[Floats, str]:
    """`maps` converted from the cube's own unit to the quoted one, such as Jy/beam km/s, and that unit."""
    shown = flux_conversion(of)
    return maps if shown.scale == 1 else maps * shown.scale, shown.unit


def map_title(result: Result, found: ParameterMap, shown: QuotedMap) -> str:
    """What a map shows, with its mean or its zero point."""
    stored = parameter_conversion(result, found.component, found.name)
    if shown.label == "velocity from the mean":
        return f"Velocity from the mean {found.name}, {quantity(found.mean, found.unit, 6)}"
    if stored.is_velocity and not shown.is_velocity:
        return f"{symbol(found.name)}: mean {quantity(found.mean, found.unit, 6)}"
    return f"{symbol(shown.label)}: mean {quantity(stored.value(found.mean), stored.unit, 5)}"


def chosen_components(result: Result, given: Sequence[int] | None) -> list[int]:
    """The indices that a user has given, checked. By default, all."""
    count = len(result.components)
    chosen = list(range(count)) if given is None else list(np.atleast_1d(given).tolist())
    if not chosen or not all(isinstance(index, Integral) and 0 <= int(index) < count for index in chosen):
        raise InputError(f"Choose components from 0 to {count - 1}, not {chosen}.")
    return chosen


def flux_range_text(result: Result, index: int) -> str:
    """The fluxes that fit as well, in the unit of `flux_scale`, such as "120 to 340". Empty if there is no range."""
    ends, scale = result.components[index].flux_range or (), flux_scale(result)[0]
    return " to ".join(
        f"{end * scale:,.0f}" if 1e3 <= abs(end * scale) < 1e9 else significant(end * scale, 3) for end in ends
    )
