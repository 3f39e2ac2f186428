"""Fluxes and parameters in the units that astronomers quote: Jy/beam km/s, K km/s, and velocities in km/s.

A result's attributes stay in the cube's own units. Whatever shows them asks here for a `Conversion`, and hands its
``name`` and ``unit`` to `typeset`.
"""

from dataclasses import dataclass
from typing import TypeVar

import astropy.units as u
import numpy as np

from unweave.core.arrays import Floats
from unweave.core.data.cube import Cube
from unweave.core.data.doppler import LIGHT_SPEED, Doppler, Systemic, doppler_of, source_frame
from unweave.core.data.spectral import SpectralAxis
from unweave.core.data.typeset import spoken_order
from unweave.core.data.units import flux_unit, parse_unit, unit_text
from unweave.core.separation.result import Result

KM_S = "km s-1"
Values = TypeVar("Values", float, Floats)

_RATIOS = {"halpha-nii": "[N II]/Hα", "hbeta-oiii": "Hβ/[O III]", "sii": "[S II] 6731/6716"}
_LINE_CENTRES = {"energy": "line energy", "frequency": "line frequency"}
_LINE_CENTRES |= dict.fromkeys(("wavelength", "air wavelength"), "line wavelength")


@dataclass(frozen=True)
class Conversion:
    """From a stored number x to the one shown, ``scale`` × (x − ``zero``), in a ``unit`` that astropy and FITS read.

    With ``radio_redshift``, x is a redshift and z / (1 + z) takes its place. ``is_velocity`` marks a line's shift.
    """

    name: str
    unit: str
    scale: float = 1.0
    zero: float = 0.0
    is_velocity: bool = False
    radio_redshift: bool = False

    def value(self, stored: Values) -> Values:
        return self.scale * ((stored / (1 + stored) if self.radio_redshift else stored) - self.zero)

    def error(self, error: Values, at: Values | float = 0.0) -> Values:
        """The `error` of the stored value `at`, which a flux can leave out."""
        return abs(self.scale) * (error / (1 + at) ** 2 if self.radio_redshift else error)


def systemic_of(of: Result | Cube) -> Systemic | None:
    text = of.recipe.settings.systemic if isinstance(of, Result) else None
    return None if text is None else Systemic.read(text)


def with_systemic(result: Result, systemic: object) -> Result:
    """The result with another systemic velocity, as `Systemic.read` takes it. None keeps its own; "none" clears it."""
    if systemic is None:
        return result
    cleared = isinstance(systemic, str) and systemic.strip().lower() in ("", "none")
    text = None if cleared else str(Systemic.read(systemic))
    if text == result.recipe.settings.systemic:
        return result
    return result.with_systemic(text)


def velocities(of: Result | Cube) -> Doppler | None:
    """How the channels become km/s from the systemic velocity, if they do."""
    return doppler_of(of.spectral, of.observation.velocity_type, systemic_of(of))


def has_velocities(result: Result) -> bool:
    """Whether a systemic velocity would change anything that is shown."""
    redshifts = (p.name.lower() in ("redshift", "velocity") for one in result.components for p in one.parameters)
    axis = result.spectral
    return axis.kind == "velocity" or (axis.kind == "frequency" and axis.rest_frequency is not None) or any(redshifts)


def quoted_axis(of: Result | Cube) -> tuple[SpectralAxis, str]:
    """The channels in km/s from the systemic velocity, and a name for `typeset.symbol`; or as they are, and ""."""
    axis, doppler = of.spectral, velocities(of)
    if doppler is None:
        return axis, ""
    centers, lo, hi = (
        doppler.slope * (x.value - doppler.zero) * u.Unit(KM_S) for x in (axis.centers, axis.lo, axis.hi)
    )
    return SpectralAxis(centers, np.minimum(lo, hi), np.maximum(lo, hi), "velocity"), velocity_name(of, doppler)


def velocity_name(of: Result | Cube, doppler: Doppler, systemic: Systemic | None = None) -> str:
    """What `velocities` are called, as a name for `typeset.symbol`."""
    if systemic or systemic_of(of):
        return "relative velocity"
    if of.observation.spectral_frame in ("LSRK", "LSRD"):
        return "LSR velocity"
    stated = of.spectral.kind == "frequency" or of.observation.velocity_type in ("VRAD", "VOPT")
    return f"{doppler.convention} velocity" if stated else "velocity"


def flux_conversion(of: Result | Cube, unit: str | None = None) -> Conversion:
    """For maps and their sums. A flux that was integrated over the sky gives the `unit` of its spectrum, such as Jy."""
    unit = of.unit if unit is None else unit
    doppler, parsed = velocities(of), parse_unit(unit)
    radio = parsed is None or not unit or any(base.is_equivalent((u.Jy, u.K)) for base in parsed.bases)
    if doppler is None or not of.density or not (radio or of.spectral.kind == "velocity"):
        return Conversion("flux", flux_unit(unit, of.spectral, of.density))
    return Conversion("flux", f"{unit if parsed is None else _spelled(parsed)} {KM_S}".strip(), abs(doppler.slope))


def _spelled(unit: u.UnitBase) -> str:
    parts = [unit_text(base**power) for base, power in spoken_order(unit)]
    return " ".join([unit_text(u.Unit(unit.scale))] * (unit.scale != 1) + parts)


def parameter_conversion(result: Result, component: int, name: str) -> Conversion:
    """For one parameter of a component, be it a number or a map."""
    known, model = _parameters(result, component), result.components[component].model
    if name == "ratio" and model is not None and model.name in _RATIOS:
        return Conversion(_RATIOS[model.name], "")
    return stored_conversion(result, systemic_of(result), name, known[name][1], known.get("centre", (0.0, ""))[0])


def stored_conversion(
    of: Result | Cube, systemic: Systemic | None, name: str, unit: str, centre: float = 0.0
) -> Conversion:
    """For a parameter with this name and unit. With no rest frequency, a width needs the `centre` of its line."""
    axis, doppler = of.spectral, doppler_of(of.spectral, of.observation.velocity_type, systemic)
    parsed = parse_unit(unit) if unit else None
    on_axis = axis.kind != "channel" and parsed == axis.unit
    if name.lower() == "redshift":
        if doppler is not None and doppler.convention == "radio":
            velocity, stretch = source_frame(systemic, "radio")
            label = velocity_name(of, doppler, systemic)
            return Conversion(label, KM_S, LIGHT_SPEED * stretch, velocity / LIGHT_SPEED, True, radio_redshift=True)
        if doppler is not None:
            velocity, stretch = source_frame(systemic, doppler.convention)
            label = velocity_name(of, doppler, systemic)
            return Conversion(label, KM_S, LIGHT_SPEED * stretch, velocity / LIGHT_SPEED, True)
        if systemic is not None:
            return Conversion("relative velocity", KM_S, LIGHT_SPEED / (1 + systemic.redshift), systemic.redshift, True)
    if name == "velocity" and parsed == u.Unit(KM_S):
        velocity, stretch = source_frame(systemic, doppler.convention if doppler else "optical")
        label = velocity_name(of, doppler, systemic) if doppler else "relative velocity" if systemic else name
        return Conversion(label, KM_S, stretch, velocity, True)
    if name == "centre" and on_axis:
        if doppler is None:
            return Conversion(_LINE_CENTRES.get(axis.kind, name), unit)
        return Conversion(velocity_name(of, doppler, systemic), KM_S, doppler.slope, doppler.zero, True)
    if name == "width" and on_axis:
        if doppler is not None:
            return Conversion(name, KM_S, abs(doppler.slope))
        if axis.kind != "energy" and centre > 0:  # X-ray astronomers quote widths in keV.
            return Conversion(name, KM_S, LIGHT_SPEED / centre)
    if parsed is not None and parsed.is_equivalent(KM_S):
        return Conversion(name, KM_S, float(parsed.to(KM_S)))
    return Conversion(name, unit)


def _parameters(result: Result, component: int) -> dict[str, tuple[float, str]]:
    """The value and the unit of each of a component's parameters, the fixed ones too."""
    fit = result.components[component]
    model = result.models.get(fit.model.digest or "") if fit.model else None
    found = {p.name: (p.lo, p.unit) for p in (model.info.parameters if model else ()) if not p.free}
    found |= {m.name: (m.mean, m.unit) for m in result.parameter_maps if m.component == component}
    return found | {p.name: (p.value, p.unit) for p in fit.parameters}
