"""What a cube's unit says of its values: photons or energy, and per unit of what."""

import re
from dataclasses import dataclass
from typing import Literal

import astropy.units as u

from unweave.core.data.units import parse_unit


@dataclass(frozen=True)
class Brightness:
    """What a cube's values ``measure``, and ``per`` unit of what: None for values per channel.

    An axis of energy counts as one of frequency.
    """

    measure: Literal["photons", "energy", "temperature"]
    per: Literal["frequency", "wavelength"] | None = None

    def flux_power(self, *, on_wavelengths: bool) -> int:
        """The power of the wavelength that turns a bin's flux into the integral of the values over the cube's axis."""
        mismatch = 0 if self.per is None else (self.per == "frequency") - (not on_wavelengths)
        return 2 * mismatch + 2 * (self.measure == "temperature")

    def photon_power(self, *, on_wavelengths: bool) -> int:
        """As `flux_power`, but for a bin's photons in place of its flux."""
        return self.flux_power(on_wavelengths=on_wavelengths) - (self.measure != "photons")


NAMED = {
    "fnu": Brightness("energy", "frequency"),
    "flambda": Brightness("energy", "wavelength"),
    "kelvin": Brightness("temperature", "frequency"),
    "photons": Brightness("photons"),
}
# For units that astropy cannot read.
_WORDS = {
    "photons": r"\b(ph|ct|count)",
    "fnu": r"jy|hz|fnu|maggie",
    "kelvin": r"^m?k\b",
    "flambda": r"ang|flam|\b(aa?|nm|um|micron)\b",
}


def brightness_of(unit: str) -> Brightness | None:
    """The `Brightness` that a unit implies, or None if it does not say."""
    parsed = parse_unit(unit)
    if parsed is None:
        return next((NAMED[name] for name, words in _WORDS.items() if re.search(words, unit.lower())), None)
    powers = list(zip(parsed.bases, parsed.powers, strict=True))

    def has(sign: int, *kinds: u.UnitBase) -> bool:
        return any(base.is_equivalent(kinds) and sign * power > 0 for base, power in powers)

    if has(1, u.K):
        return NAMED["kelvin"]
    if has(1, u.Jy):
        return NAMED["fnu"]
    # An area takes two powers of length; an odd one is left over for the wavelength.
    length = sum(power for base, power in powers if base.is_equivalent(u.m))
    # astropy knows the hertz as 1/s, so only its name tells a bandwidth from a rate.
    per_hertz = any(str(base).endswith("Hz") and power < 0 for base, power in powers)
    # Per wavenumber is per frequency. Its cm cancels against an area's, so only the text tells.
    per_wavenumber = bool(re.search(r"/[\s(]*c?m\W*-1", unit))
    per: Literal["frequency", "wavelength"] | None = (
        "frequency" if per_hertz or per_wavenumber or has(-1, u.J) else "wavelength" if length % 2 else None
    )
    if has(1, u.J, u.W):
        return Brightness("energy", per)
    return Brightness("photons", per) if per or has(1, u.photon, u.count) else None
