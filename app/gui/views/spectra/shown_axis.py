"""A spectral axis as plain numbers, in a unit of the user's choice."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from unweave.app.gui.views.numbers import number, unit_text, with_unit
from unweave.core.arrays import Floats

if TYPE_CHECKING:
    from unweave.core.data.cube import Cube
    from unweave.core.data.spectral import SpectralAxis
    from unweave.core.separation.result import Result

CHANNELS = "channel"


def unit_choices(spectral: SpectralAxis) -> list[str]:
    """The units that `spectral` can be shown in, its own first."""
    if spectral.kind == "channel":
        return [CHANNELS]
    units = spectral.display_units
    if spectral.lo.value.min() <= 0:  # Zero energy has no wavelength.
        units = tuple(unit for unit in units if spectral.unit.is_equivalent(unit))
    return [*units, CHANNELS]


def usual_unit(spectral: SpectralAxis) -> str:
    """One of `unit_choices`: km/s for a radio line, and else one in which the numbers are short."""
    from unweave.core.data.doppler import doppler_of

    if spectral.kind == "channel":
        return CHANNELS
    return "km/s" if spectral.kind == "frequency" and doppler_of(spectral) else spectral.usual_unit


@dataclass(frozen=True, eq=False)
class ShownAxis:
    """Centres and edges in file order, with ``lo < hi``."""

    centers: Floats
    lo: Floats
    hi: Floats
    name: str = "Channel"
    unit: str = ""

    @classmethod
    def numbered(cls, count: int) -> ShownAxis:
        centers = np.arange(count, dtype=float)
        return cls(centers, centers - 0.5, centers + 0.5)

    @classmethod
    def of(cls, spectral: SpectralAxis, unit: str | None = None) -> ShownAxis:
        unit = unit or usual_unit(spectral)
        if unit == CHANNELS:
            return cls.numbered(len(spectral))
        axis = spectral.to(unit)
        name = "Radio velocity" if axis.kind == "velocity" != spectral.kind else axis.kind.capitalize()
        return cls(axis.centers.value, axis.lo.value, axis.hi.value, name, axis.unit.to_string())

    @classmethod
    def quoted(cls, of: Result | Cube) -> ShownAxis:
        """In the usual unit, with velocities counted from the systemic one."""
        from unweave.core.analysis.field_units import quoted_axis

        axis, name = quoted_axis(of)
        return replace(cls.of(axis), name="v − v_sys") if name == "relative velocity" else cls.of(of.spectral)

    def __len__(self) -> int:
        return len(self.centers)

    @property
    def title(self) -> str:
        return with_unit(self.name, self.unit)

    @property
    def wide(self) -> bool:
        """Whether the axis is best shown on a logarithmic scale, as a whole X-ray band is."""
        return self.name == "Energy" and bool(0 < 15 * self.lo.min() < self.hi.max())

    @cached_property
    def digits(self) -> int:
        """Enough significant digits to tell a channel from its neighbours."""
        ratio = np.abs(self.centers) / np.maximum(self.hi - self.lo, 1e-300)
        return int(np.clip(np.ceil(np.log10(ratio.max() + 1)) + 2, 4, 12))

    def describe(self, first: int, last: int) -> str:
        """A channel's centre, or the outer edges of a band. Empty if there are only channel numbers."""
        if self.name == "Channel":
            return ""
        band = slice(first, last + 1)
        ends = [self.centers[first]] if first == last else [self.lo[band].min(), self.hi[band].max()]
        dash = " to " if ends[0] < 0 else "–"
        return f"{dash.join(number(end, self.digits) for end in ends)} {unit_text(self.unit)}".strip()

    def nearest(self, value: float) -> int:
        """The channel that holds `value`, or else the closest."""
        return int(np.maximum(self.lo - value, value - self.hi).argmin())

    def band(self, one: float, other: float) -> tuple[int, int]:
        """The first and last channel with a centre between two values; the nearest channel if there is none."""
        inside = np.flatnonzero((self.centers >= min(one, other)) & (self.centers <= max(one, other)))
        return (int(inside[0]), int(inside[-1])) if inside.size else (self.nearest((one + other) / 2),) * 2
