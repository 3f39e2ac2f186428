"""The channels of a cube."""

from dataclasses import dataclass
from typing import Literal, Self

import astropy.units as u
import numpy as np

from unweave.core.arrays import Floats, Ints
from unweave.core.errors import InputError

Kind = Literal["energy", "wavelength", "air wavelength", "wavenumber", "frequency", "velocity", "channel"]

_KINDS: dict[Kind, u.UnitBase] = {
    "energy": u.keV,
    "wavelength": u.m,
    "wavenumber": u.m**-1,
    "frequency": u.Hz,
    "velocity": u.m / u.s,
}
_DISPLAY_UNITS: dict[Kind, tuple[str, ...]] = {
    "energy": ("eV", "keV", "MeV", "GeV", "TeV", "Angstrom"),
    "wavelength": ("Angstrom", "nm", "um", "mm", "GHz", "eV"),
    "air wavelength": ("Angstrom", "nm", "um"),
    "wavenumber": ("cm-1", "Angstrom", "nm", "um"),
    "frequency": ("Hz", "MHz", "GHz", "mm"),
    "velocity": ("m/s", "km/s"),
}


def kind_of(unit: u.UnitBase) -> Kind:
    """What a unit measures; "channel" when it is no spectral unit."""
    return next((kind for kind, known in _KINDS.items() if unit.is_equivalent(known)), "channel")


@dataclass(frozen=True, eq=False)
class SpectralAxis:
    """Centre and edges of each channel, in file order and in the unit shown to the user.

    ``lo < hi`` in every channel, also on a descending axis. Channels need not touch.
    """

    centers: u.Quantity
    lo: u.Quantity
    hi: u.Quantity
    kind: Kind
    rest_frequency: u.Quantity | None = None

    @classmethod
    def numbered(cls, count: int) -> Self:
        """An axis that knows only channel numbers, from 0."""
        centers = np.arange(count, dtype=float) * u.dimensionless_unscaled
        return cls(centers, centers - 0.5, centers + 0.5, "channel")

    @classmethod
    def from_edges(cls, lo: Floats, hi: Floats, unit: u.UnitBase, kind: Kind, *, log: bool = False) -> Self:
        """Channels with the given edges, centred on their arithmetic or (``log``) geometric mean."""
        lo, hi = np.minimum(lo, hi, dtype=float), np.maximum(lo, hi, dtype=float)
        centers = np.sqrt(lo * hi) if log else (lo + hi) / 2
        return cls(centers * unit, lo * unit, hi * unit, kind)

    @classmethod
    def from_centers(cls, centers: Floats, unit: u.UnitBase, kind: Kind) -> Self:
        """Channels that meet halfway between the given centres, in whatever order those come."""
        centers = np.asarray(centers, float)
        order = np.argsort(centers)
        steps = np.diff(centers[order]) if len(centers) > 1 else np.ones(1)
        lo, hi = centers.copy(), centers.copy()
        lo[order] -= np.r_[steps[0], steps][: len(centers)] / 2
        hi[order] += np.r_[steps, steps[-1]][: len(centers)] / 2
        return cls(centers * unit, lo * unit, hi * unit, kind)

    def __len__(self) -> int:
        return len(self.centers)

    @property
    def unit(self) -> u.UnitBase:
        return self.centers.unit

    @property
    def widths(self) -> u.Quantity:
        return self.hi - self.lo

    @property
    def display_units(self) -> tuple[str, ...]:
        """The units worth offering for `to`, the axis's own first."""
        names = _DISPLAY_UNITS.get(self.kind, ())
        if self.rest_frequency is not None and self.kind == "frequency":
            names += ("km/s",)
        return (self.unit.to_string(), *(name for name in names if u.Unit(name) != self.unit))

    @property
    def usual_unit(self) -> str:
        """The axis's own unit, unless its numbers are unwieldy: a file's Hz become GHz, and its m/s become km/s."""
        largest = abs(self.centers).max()
        units = [unit for unit in self.display_units if self.unit.is_equivalent(unit)]
        if self.kind == "velocity":
            return next(unit for unit in units if u.Unit(unit) == u.km / u.s)
        if self.kind == "channel" or largest.value < 30_000:
            return units[0]
        return min((unit for unit in units if largest.to_value(unit) >= 1), key=largest.to_value)

    def take(self, channels: Ints | slice) -> Self:
        """The axis of some of the channels."""
        return type(self)(self.centers[channels], self.lo[channels], self.hi[channels], self.kind, self.rest_frequency)

    def convert(self, values: u.Quantity, unit: u.UnitBase | str) -> u.Quantity:
        """Positions on this axis in another unit. Frequency becomes velocity by the radio convention."""
        equivalencies = u.spectral()
        if self.rest_frequency is not None and self.kind != "velocity":
            equivalencies = equivalencies + u.doppler_radio(self.rest_frequency)
        try:
            with np.errstate(divide="ignore"):
                return values.to(unit, equivalencies)
        except ValueError:
            own = f"are in {self.unit}" if self.kind != "channel" else "have numbers only"
            other = u.Unit(unit, parse_strict="silent")
            other = values.unit if other == self.unit else other
            raise InputError(f"The channels {own}, which cannot be converted to or from {other}.") from None

    def to(self, unit: u.UnitBase | str) -> Self:
        """The same channels in another unit."""
        centers, lo, hi = (self.convert(values, unit) for values in (self.centers, self.lo, self.hi))
        kind = self.kind if centers.unit.is_equivalent(self.unit) else kind_of(centers.unit)
        return type(self)(centers, np.minimum(lo, hi), np.maximum(lo, hi), kind, self.rest_frequency)

    def matches(self, other: "SpectralAxis") -> bool:
        """Whether both have the same channels, to a hundredth of a channel, whatever their units."""
        if len(self) != len(other) or self.kind != other.kind or not self.unit.is_equivalent(other.unit):
            return False
        tolerance = self.widths / 100
        return bool(np.all(abs(self.lo - other.lo) <= tolerance) and np.all(abs(self.hi - other.hi) <= tolerance))
