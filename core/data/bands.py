"""Bands and channel widths as users type them, and the channels that they make."""

import re
from dataclasses import dataclass
from typing import Literal

import astropy.units as u
import numpy as np

from unweave.core.arrays import Floats, Ints
from unweave.core.data.limits import MAX_CHANNELS
from unweave.core.data.spectral import SpectralAxis
from unweave.core.data.units import parse_unit
from unweave.core.errors import InputError

_QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*?)\s*")

Range = tuple[float, float]


@dataclass(frozen=True)
class Width:
    """A channel's width in the axis's unit or, when ``log``, the logarithm of the ratio of its edges."""

    value: float
    log: bool

    def scale(self, values: Floats) -> Floats:
        """Positions on the axis in units of this width: x / value, or ln x / value."""
        return (np.log(values) if self.log else values) / self.value


def split_quantity(text: str) -> tuple[float, str] | None:
    """The number and the rest of a text such as "88 eV", or ``None`` when it does not start with a usable number."""
    match = _QUANTITY.fullmatch(text.replace("−", "-"))
    if match is None or not (float(match[1]) == 0 or 1e-25 < abs(float(match[1])) < 1e25):
        return None
    return float(match[1]), match[2]


def parse_ranges(text: str, what: str) -> list[tuple[u.Quantity, u.Quantity]]:
    """The ends of each "LO:HI" range, as typed. An end without a unit takes the next one given."""
    parts = [part.split(":") for part in re.split("[,;]", text)]
    ends = [end for part in parts for end in map(split_quantity, part) if end is not None]
    if any(len(part) != 2 for part in parts) or len(ends) != 2 * len(parts):
        raise InputError(f'Cannot read "{text}" as {what}. Write LO:HI, such as 0.5:8keV, with commas between ranges.')
    name = next((name for _, name in reversed(ends) if name), "")
    quantities: list[u.Quantity] = []
    for value, own in reversed(ends):
        name = own or name
        unit = parse_unit(name)
        if unit is None:
            raise InputError(f'"{name}" in {what} is not a unit. Use one such as keV, Angstrom, um, GHz or km/s.')
        quantities.insert(0, value * unit)
    return list(zip(quantities[::2], quantities[1::2], strict=True))


def parse_band(text: str, axis: SpectralAxis) -> list[Range]:
    """The ranges of a band in the axis's unit, ascending, with overlapping ones joined."""
    ranges: list[Range] = []
    for ends in parse_ranges(text, "the band (--band)"):
        try:
            lo, hi = (end if end.unit == u.one else axis.convert(end, axis.unit) for end in ends)
        except InputError as error:
            raise InputError(f"{error} Give the band (--band) without a unit to use theirs.") from None
        if ends[0].unit == ends[1].unit and ends[0] >= ends[1] and not _descends(axis, ends[0] == ends[1]):
            raise InputError(f"The band {text} is empty: its first value must be below its second (--band LO:HI).")
        ranges.append((min(lo.value, hi.value), max(lo.value, hi.value)))
    joined: list[Range] = []
    for lo, hi in sorted(ranges):
        if joined and lo < joined[-1][1]:
            joined[-1] = (joined[-1][0], max(hi, joined[-1][1]))
        else:
            joined.append((float(lo), float(hi)))
    return joined


def _descends(axis: SpectralAxis, same_ends: bool) -> bool:
    """On a descending axis a band may be typed in file order."""
    return not same_ends and bool(axis.centers[0] > axis.centers[-1])


def parse_width(text: str, spacing: Literal["linear", "log"] | None, axis: SpectralAxis, start: float) -> Width:
    """A width such as "88eV" or "5%". With log spacing, a width in a unit is that of the channel at ``start``."""
    value, name = split_quantity(text) or (0.0, "")
    if value <= 0:
        raise InputError(f'The channel width (--channel-width) must be positive, such as 88eV or 5%, not "{text}".')
    if name == "%" and spacing == "linear":
        raise InputError(f"A channel width of {text} makes logarithmic channels: use --spacing log, or give a unit.")
    if name not in ("", "%"):
        unit = parse_unit(name)
        if unit is not None and unit.is_equivalent(axis.unit):
            value = float(unit.to(axis.unit, value))
        elif unit is not None and unit.is_equivalent(u.m / u.s) and "km/s" in axis.display_units:
            value = float(np.ptp(axis.convert([0, value] * unit, axis.unit).value))
        else:
            own = "a number of channels" if axis.kind == "channel" else f"in a unit like {axis.unit}"
            raise InputError(f'The channel width (--channel-width) must be {own} for this file, not "{text}".')
    if name != "%" and spacing != "log":
        return Width(value, log=False)
    if start <= 0:
        raise InputError("Logarithmic channels need a band above zero. Change the band (--band) or --spacing.")
    return Width(float(np.log1p(value / 100 if name == "%" else value / start)), log=True)


def span_text(lo: float, hi: float, unit: u.UnitBase) -> str:
    """A range as `parse_band` reads it."""
    return f"{lo:.10g}:{hi:.10g}{unit_suffix(unit)}"


def unit_suffix(unit: u.UnitBase | str) -> str:
    """A unit to write right after a number, which the 1 of "1/cm" would join."""
    text = str(unit).replace(" / ", "/")
    return f"{text.removeprefix('1/')}-1" if text.startswith("1/") else text


def channels_in(band: list[Range], axis: SpectralAxis) -> Ints:
    """The channels whose centre lies in the band, ends included."""
    centers, slack = axis.centers.value, 1e-6 * axis.widths.value
    inside = np.any([(centers >= lo - slack) & (centers <= hi + slack) for lo, hi in band], axis=0)
    if not inside.any():
        whole = span_text(axis.lo.value.min(), axis.hi.value.max(), axis.unit)
        raise InputError(f"The band is empty: it holds no channel. Choose a band (--band) within {whole}.")
    return np.flatnonzero(inside)


def group_channels(channels: Ints, axis: SpectralAxis, width: Width | None) -> list[slice]:
    """The runs of neighbouring `channels` to bin together, each as near to ``width`` as can be. No run spans a gap."""
    if width is None:
        return [slice(channel, channel + 1) for channel in channels.tolist()]
    lo, hi = width.scale(np.maximum(axis.lo.value, 1e-300) if width.log else axis.lo.value), axis.hi.value
    hi = width.scale(np.maximum(hi, 1e-300) if width.log else hi)
    groups: list[slice] = []
    for channel in channels.tolist():
        if groups and groups[-1].stop == channel:
            first, last = groups[-1].start, channel - 1
            size = max(hi[first], hi[last]) - min(lo[first], lo[last])
            grown = max(hi[first], hi[channel]) - min(lo[first], lo[channel])
            own = hi[channel] - lo[channel]
            if grown - size < 1.5 * own and (size + grown) / 2 < 1 - 1e-6:
                groups[-1] = slice(first, channel + 1)
                continue
        groups.append(slice(channel, channel + 1))
    return groups


def grouped_axis(axis: SpectralAxis, groups: list[slice], *, log: bool = False) -> SpectralAxis:
    """The axis after joining each group. A channel left alone keeps its centre."""
    lows, highs, own = axis.lo.value, axis.hi.value, axis.centers.value
    lo, hi = np.array([lows[group].min() for group in groups]), np.array([highs[group].max() for group in groups])
    middle = np.sqrt(lo * hi) if log and lo.min() > 0 else (lo + hi) / 2
    alone = np.array([group.stop - group.start == 1 for group in groups])
    centers = np.where(alone, own[[group.start for group in groups]], middle)
    return SpectralAxis(centers * axis.unit, lo * axis.unit, hi * axis.unit, axis.kind, axis.rest_frequency)


def check_channel_count(count: float, band: list[Range], unit: u.UnitBase) -> None:
    if count > MAX_CHANNELS:
        enough = 1.1 * sum(hi - lo for lo, hi in band) / MAX_CHANNELS
        raise InputError(
            f"That makes {count:,.0f} channels, and the limit is {MAX_CHANNELS:,}. Choose a narrower band (--band), "
            f"or wider channels: --channel-width {enough:.2g}{unit_suffix(unit)} would fit."
        )
