"""The energy channels into which events are counted."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import astropy.units as u
import numpy as np

from unweave.core.arrays import Floats, Ints
from unweave.core.data.bands import Range, Width, check_channel_count, parse_band, parse_width, span_text, unit_suffix
from unweave.core.data.events import EnergyScale, Events
from unweave.core.data.missions import UNKNOWN, mission_of
from unweave.core.data.preparation import Preparation
from unweave.core.data.spectral import SpectralAxis
from unweave.core.errors import InputError
from unweave.core.progress import Progress


@dataclass(frozen=True, eq=False)
class Channels:
    """Ascending channels: ``lo`` and ``hi`` in keV, and ``preparation`` with the choices that made them."""

    lo: Floats
    hi: Floats
    axis: SpectralAxis
    preparation: Preparation
    notes: tuple[str, ...]

    def index(self, energy: Floats) -> Ints:
        """Each event's channel, with lo <= E < hi, or -1."""
        # Edges are rounded as the energies were, so that an event exactly on one stays above it.
        lo, hi = self.lo.astype(energy.dtype), self.hi.astype(energy.dtype)
        # Most channels are evenly spaced, and a guess that is checked costs a fraction of a search.
        with np.errstate(all="ignore"):
            guess = (energy - lo[0]) * (np.float32(max(len(lo) - 1, 1)) / ((lo[-1] - lo[0]) or hi[0] - lo[0]))
            channel = np.clip(np.nan_to_num(guess, copy=False), 0, len(lo) - 1).astype(np.int64)
        wrong = np.flatnonzero((energy < lo[channel]) | (energy >= np.r_[lo[1:], np.inf].astype(lo.dtype)[channel]))
        channel[wrong] = np.searchsorted(lo, energy[wrong], side="right") - 1
        return np.where(energy < hi[channel], channel, -1)


def choose_channels(lists: Sequence[Events], preparation: Preparation, progress: Progress) -> Channels:
    """The channels that the preparation asks for; what it leaves open is chosen from the events."""
    energies = np.concatenate([events.survey.sample[2] for events in lists])
    typical = float(np.median(energies))
    unit = u.TeV if typical > 1e8 else u.GeV if typical > 1e6 else u.MeV if typical > 1e3 else u.keV
    to_kev = float(unit.to(u.keV))
    axis = SpectralAxis.from_edges(np.zeros(1), np.ones(1), unit, "energy")
    scales = {events.scale for events in lists if events.scale}
    scale = max(scales, key=lambda scale: (scale.step, scale.origin), default=None)

    band_text = preparation.band or _usual_band(lists[0], energies, to_kev) + unit_suffix(unit)
    band = parse_band(band_text, axis)
    band_kev = [(lo * to_kev, hi * to_kev) for lo, hi in band]
    count = sum(_count_in(events, band_kev, progress) for events in lists)
    if not count:
        raise _empty_band(band_text, energies / to_kev, unit)

    spacing: Literal["linear", "log"] | None = preparation.spacing
    if spacing is None and preparation.channel_width is None:
        spacing = "log" if unit != u.keV and band[0][0] > 0 else "linear"
    width_text = preparation.channel_width or _usual_width(lists[0], band_kev, count, spacing == "log", scale, unit)
    width = parse_width(width_text, spacing, axis, band[0][0])
    wanted = sum(float(np.ptp(width.scale(np.array(ends)))) for ends in band)
    if scale is not None and not width.log:
        wanted = min(wanted, sum(hi - lo for lo, hi in band_kev) / scale.step)
    check_channel_count(wanted, band, unit)

    width_kev = width if width.log else Width(width.value * to_kev, log=False)
    edges = [_edges(ends, width_kev, scale) for ends in band_kev]
    lo, hi = np.concatenate([each[:-1] for each in edges]), np.concatenate([each[1:] for each in edges])
    if not len(lo):
        raise _empty_band(band_text, energies / to_kev, unit)

    notes = []
    if preparation.band is None:
        notes.append(
            f"The band {band_text} was chosen: it holds {count / sum(map(len, lists)):.0%} of the events (--band)."
        )
    if preparation.channel_width is None:
        notes.append(f"Channels of {width_text} were chosen from the number of events (--channel-width).")
    elif scale and not width.log and abs((hi[0] - lo[0]) / width_kev.value - 1) > 0.005:
        notes.append(f"Channels are {1000 * (hi[0] - lo[0]):.5g} eV wide, a whole number of PI channels.")
    if not width.log and hi[-1] - lo[-1] < 0.9 * (hi[0] - lo[0]):
        notes.append("The last channel is narrower than the others, so that it ends with the band.")
    if unit != u.keV and preparation.background is None:
        notes.append(
            "Warning: a gamma-ray telescope's background falls towards the edge of the field, so it is not flat. "
            "Keep the middle (--region), or fit it as a component (--background none)."
        )
    if len(scales) > 1:
        notes.append("Warning: the lists have different PI channels. Narrow channels may show a comb in the spectra.")
    chosen = preparation.changed(band=band_text, channel_width=width_text, spacing="log" if width.log else "linear")
    spectral = SpectralAxis.from_edges(lo / to_kev, hi / to_kev, unit, "energy", log=width.log and lo[0] > 0)
    return Channels(lo, hi, spectral, chosen, tuple(notes))


def _count_in(events: Events, band: list[Range], progress: Progress) -> int:
    """The events in the band: from the sample if that tells it to 1%, or else counted."""

    def inside(energy: Floats) -> int:
        ranges = np.clip(band, 0, 1e30).astype(np.float32)
        return sum(int(np.count_nonzero((energy >= lo) & (energy < hi))) for lo, hi in ranges)

    sample = events.survey.sample[2]
    if (count := inside(sample)) >= 10_000:
        return round(count * len(events) / len(sample))
    return sum(inside(chunk[2]) for chunk in events.store.chunks(progress))


def _empty_band(band: str, energies: Floats, unit: u.UnitBase) -> InputError:
    whole = span_text(_rounded(energies.min(), up=False), _rounded(energies.max(), up=True), unit)
    return InputError(f"The band {band} is empty: it holds no events. Choose a band (--band) within {whole}.")


def _edges(ends: Range, width: Width, scale: EnergyScale | None) -> Floats:
    """The edges in keV of channels of this `width` between the `ends`. With a `scale` they are edges of PI channels."""
    if scale is not None and not width.log:
        first, last = (scale.edge(end) for end in ends)
        step = max(1, round(min(width.value / scale.step, 1e15)))
        return np.asarray(scale.origin + scale.step * np.r_[np.arange(first, last, step), last], float)
    start, stop = width.scale(np.array(ends))
    count = max(1, round(stop - start))
    # Stretch the channels by up to 1% to fill the band; failing that, the last one takes what is left.
    if abs(count - (stop - start)) <= 0.01 * count:
        steps = np.linspace(start, stop, count + 1)
    else:
        steps = np.r_[np.arange(start, stop), stop]
    edges: Floats = np.exp(steps * width.value) if width.log else steps * width.value
    edges[[0, -1]] = ends
    if scale is not None:
        return np.asarray(scale.origin + scale.step * np.unique([scale.edge(edge) for edge in edges]), float)
    return edges


def _usual_band(events: Events, energies: Floats, to_kev: float) -> str:
    """The mission's usual band, cut to where there are events."""
    usual = mission_of(events.observation).band
    inside = energies[(energies >= usual[0]) & (energies < usual[1])] if usual else energies[:0]
    if usual and len(inside) >= 0.1 * len(energies):
        lo, hi = max(usual[0], _rounded(inside.min(), up=False)), min(usual[1], _rounded(inside.max(), up=True))
    else:
        tail = len(energies) // 1000
        ordered = np.sort(energies)
        # Events mostly outside the usual band are of a very steep spectrum, with a long tail of background.
        last = ordered[-1 - (len(energies) // 20 if usual else tail)]
        lo, hi = _rounded(ordered[tail], up=False), _rounded(last, up=True)
    return f"{lo / to_kev:.6g}:{hi / to_kev:.6g}"


def _rounded(value: float, *, up: bool) -> float:
    """`value` rounded down, or `up`, to two significant figures."""
    step = 10 ** (np.floor(np.log10(float(value))) - 1)
    return float((np.floor(float(value) / step) + up) * step)


def _usual_width(
    events: Events, band: list[Range], count: int, log: bool, scale: EnergyScale | None, unit: u.UnitBase
) -> str:
    """The default channel width, as text: that of √(count / 30) channels, and 12 to 1,024 of them.

    Linear channels beyond those 12 are no finer than a third of the instrument's resolution.
    """
    channels = int(np.clip(round(np.sqrt(count / 30)), 12, 1024))
    if log:
        span = sum(np.log(hi / lo) for lo, hi in band) if band[0][0] > 0 else 1
        return f"{100 * np.expm1(span / channels):.3g}%"
    total, mission = sum(hi - lo for lo, hi in band), mission_of(events.observation)
    if mission is not UNKNOWN:
        finest = float(mission.resolution(np.array(np.mean(band[0])))) / 3
        channels = min(channels, max(12, int(total / finest)))
    width = float(f"{total / channels:.3g}")
    if scale is not None:
        # Of the whole numbers near the ideal, the one that best fills the last channel.
        ideal, held = total / channels / scale.step, scale.edge(band[-1][1]) - scale.edge(band[-1][0])
        steps = np.ceil(np.linspace(0.85, 1.15, 301) * ideal - 0.5).clip(1)
        width = int(steps[np.argmin(-held % steps / steps + abs(steps / ideal - 1))]) * scale.step
    return f"{1000 * width:.6g}eV" if width < 1 else f"{u.keV.to(unit, width):.6g}{unit_suffix(unit)}"
