"""Line-of-sight velocities on a spectral axis, and the systemic velocity that they are counted from."""

import re
from dataclasses import dataclass
from numbers import Real
from typing import Literal, Self

import astropy.units as u

from unweave.core.data.spectral import SpectralAxis
from unweave.core.errors import InputError

LIGHT_SPEED = 299_792.458
Convention = Literal["radio", "optical", "relativistic"]

_CONVENTIONS: dict[str, Convention] = {"VOPT": "optical", "VELO": "relativistic"}
# A band that reaches further from the rest frequency than this share of it is not the band of that line.
_NEAR_THE_LINE = 0.1
_SYSTEMIC = re.compile(r"(z\s*[=:]?)?\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*(?:(k?m)\s*(?:/\s*s|s\^?-1|s⁻¹))?")


@dataclass(frozen=True)
class Systemic:
    """A source's velocity in km/s, in the convention of the cube, or with ``is_redshift`` its redshift."""

    value: float
    is_redshift: bool = False

    @classmethod
    def read(cls, given: object) -> Self:
        """From km/s as a number, a quantity, or text such as "3500", "-12.5 km/s" or "z=0.0859"."""
        if isinstance(given, u.Quantity) and given.isscalar and given.unit.is_equivalent("km/s"):
            given = given.to_value("km/s")
        text = repr(float(given)) if isinstance(given, Real) and not isinstance(given, bool) else str(given)
        match = _SYSTEMIC.fullmatch(text.strip().lower().replace("−", "-"))
        if match is None or (match[1] and match[3]):
            raise InputError(
                f"The systemic velocity {text[:40]!r} cannot be read. Give km/s with a decimal point and no "
                "commas, as in 3512.5, or a redshift, as in z=0.0859."
            )
        value = float(match[2]) / (1000 if match[3] == "m" else 1)
        if match[1] and not -1 < value < 1e4:
            raise InputError(f"A redshift must be above -1 and below 10000, not {value:g}.")
        if not match[1] and not abs(value) < LIGHT_SPEED:
            raise InputError(f"The systemic velocity, {value:g} km/s, is faster than light. Give km/s, or z=REDSHIFT.")
        return cls(value, bool(match[1]))

    def __str__(self) -> str:
        return f"z={self.value:.10g}" if self.is_redshift else f"{self.value:.10g} km/s"

    @property
    def redshift(self) -> float:
        """A velocity is taken for cz, as in optical and X-ray work."""
        return self.value if self.is_redshift else self.value / LIGHT_SPEED


@dataclass(frozen=True)
class Doppler:
    """The velocity in km/s at a place x on the axis, in the axis's unit: ``slope`` × (x − ``zero``)."""

    slope: float
    zero: float
    convention: Convention


def convention_of(velocity_type: str) -> Convention:
    """From the FITS name of a velocity axis. One that has none is taken for radio velocities."""
    return _CONVENTIONS.get(velocity_type, "radio")


def doppler_of(axis: SpectralAxis, velocity_type: str = "", systemic: Systemic | None = None) -> Doppler | None:
    """The velocities of an axis in velocity, or in frequency near its rest frequency; None for any other.

    `velocity_type` is the FITS name of a velocity axis's convention. Frequencies follow the radio convention.
    A systemic velocity is subtracted. A systemic redshift puts the velocities in the source's rest frame.
    """
    convention: Convention = "radio"
    if axis.kind == "velocity":
        slope, zero, convention = float(axis.unit.to("km/s")), 0.0, convention_of(velocity_type)
    elif axis.kind == "frequency" and axis.rest_frequency is not None:
        zero = float(axis.rest_frequency.to_value(axis.unit))
        slope = -LIGHT_SPEED / zero
    else:
        return None
    velocity, stretch = source_frame(systemic, convention)
    found = Doppler(slope * stretch, zero + velocity / slope, convention)
    if axis.kind == "frequency" and abs(axis.centers.value / found.zero - 1).max() > _NEAR_THE_LINE:
        return None
    return found


def source_frame(systemic: Systemic | None, convention: Convention) -> tuple[float, float]:
    """The source's velocity v₀ in km/s, and the factor f that gives velocities in its frame as f × (v − v₀).

    For a systemic velocity f is 1. For a redshift z:

      radio         v₀ = c z / (1 + z)    f = 1 + z
      optical       v₀ = c z              f = 1 / (1 + z)
      relativistic  v₀ = c β              f = 1 / (1 − β²), with β = ((1 + z)² − 1) / ((1 + z)² + 1)
    """
    if systemic is None or not systemic.is_redshift:
        return systemic.value if systemic else 0.0, 1.0
    ratio = 1 + systemic.value
    if convention == "radio":
        return LIGHT_SPEED * (1 - 1 / ratio), ratio
    if convention == "optical":
        return LIGHT_SPEED * (ratio - 1), 1 / ratio
    beta = (ratio**2 - 1) / (ratio**2 + 1)
    return LIGHT_SPEED * beta, 1 / (1 - beta**2)
