"""The family ``hyperfine``: a molecular line with its hyperfine components and an optical depth."""

import re
from typing import NamedTuple

import astropy.units as u
import numpy as np

from unweave.core.arrays import Floats
from unweave.core.data.cube import Cube
from unweave.core.errors import InputError
from unweave.core.models.families.base import Family, Options
from unweave.core.models.families.lines import radio_widths
from unweave.core.models.families.resampling import LIGHT_SPEED
from unweave.core.models.families.spectrometer import Spectrometer
from unweave.core.models.parameter import Parameter
from unweave.core.models.reference import FamilySpec
from unweave.core.models.terms.opacity import THIN, ThickLine
from unweave.core.models.terms.sums import Terms


class Transition(NamedTuple):
    """A rest ``frequency`` in MHz, and the components' ``offsets`` from it in km/s with their relative ``weights``."""

    title: str
    frequency: float | None
    offsets: tuple[float, ...]
    weights: tuple[float, ...]


# N₂H⁺: Pagani, Daniel & Dubernet (2009), as revised by L. Dore. NH₃: Kukolich (1967). HCN: Ahrens et al. (2002).
# fmt: off
TRANSITIONS = {
    "n2hp": Transition(
        "N₂H⁺ 1–0", 93173.7637, (-7.9930, -0.6112, 0, 0.9533, 5.5371, 5.9704, 6.9238), (3, 3, 7, 5, 3, 5, 1)
    ),
    "nh3": Transition(
        "NH₃ (1,1)", 23694.4955,
        (-19.5500, -19.4117, -7.8153, -7.3728, -7.2335, -0.2509, -0.2130, -0.1324, -0.0752,
         0.1923, 0.3110, 0.3220, 0.4604, 7.3513, 7.4697, 7.8867, 19.3159, 19.8513),
        (40, 20, 45, 5, 25, 9, 25, 126, 5, 81, 9, 5, 10, 5, 45, 25, 40, 20),
    ),
    "nh3-22": Transition(
        "NH₃ (2,2)", 23722.6333,
        (-26.5263, -26.0111, -25.9505, -16.3822, -16.3698, -15.8547, -0.5891, -0.5313, -0.5018, -0.0133, -0.0038,
         0.0133, 0.5237, 0.5284, 0.5625, 15.8642, 16.3793, 16.3917, 25.9505, 26.0111, 26.5263),
        (4.19, 37.67, 20.93, 37.21, 26.05, 1.86, 20.93, 10.63, 11.63, 146.51, 499.67,
         267.44, 10.63, 11.63, 20.93, 1.86, 26.05, 37.21, 20.93, 37.67, 4.19),
    ),
    "hcn": Transition("HCN 1–0", 88631.8467, (-7.0652, 0, 4.8467), (1, 5, 3)),
}
# fmt: on
_SPELLINGS = {"n2h+": "n2hp", "n₂h⁺": "n2hp", "nh₃": "nh3", "nh3-11": "nh3"}
# In km/s: a rest frequency, or a band, that is this near to a transition is taken to be meant for it.
_NEAR = 200.0
# In km/s: a transition that is further than this from the band is not its line.
_FASTEST = 3000.0
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_ENTRY = re.compile(rf"({_NUMBER})\s*(k?m/s|[kMG]?Hz)(?:\s+({_NUMBER}))?")


def hyperfine(spectrometer: Spectrometer, options: Options) -> Family:
    """Build the family. Its velocity is in the convention of a velocity axis, and else in the radio one."""
    if spectrometer.kind != "velocity":
        spectrometer.require_physical("hyperfine")
    if spectrometer.response is not None:
        raise InputError("The family hyperfine is for radio cubes, and takes no response. Use lines.")
    line = read_transition(options.get("transition") or default_transition(spectrometer))
    (lo, hi), offsets, slopes = _in_velocities(spectrometer, line)
    weights, step = np.divide(line.weights, np.sum(line.weights)), float(np.median(hi - lo))
    main = int(weights.argmax())
    first, last = (np.array([lo.min(), hi.max()]) - offsets[main]) / slopes[main]
    beyond = abs(offsets[main]) - (last - first) if spectrometer.kind == "velocity" else max(first, -last)
    if line.frequency is not None and beyond > _FASTEST:
        raise InputError(
            f"{line.title}, at {line.frequency:.8g} MHz, lies outside the cube's band. Choose another transition, or "
            "check the cube's rest frequency."
        )
    digits = max(2 - int(np.floor(np.log10(step))), 0)
    parameters = (
        Parameter(name="velocity", lo=round(first + step / 2, digits), hi=round(last - step / 2, digits), unit="km/s"),
        radio_widths(step, last - first),
        Parameter(name="tau", lo=THIN, hi=30, log=True),
    )
    order = np.argsort(lo)
    factors = np.ones(len(lo)) if spectrometer.density else spectrometer.widths
    bins = np.array([lo[order], hi[order], order, factors[order]], float)
    blur = spectrometer.sigma * step / float(np.median(spectrometer.widths))
    terms = Terms((ThickLine(("line",), np.array([offsets, slopes, weights]), bins, blur),), len(lo), {})
    allowed = {
        "velocity": (first - offsets.max() + offsets[main], last - offsets.min() + offsets[main]),
        "sigma": (0.0 if blur > 0.35 * step else float(f"{0.35 * step:.1g}"), last - first),
        "tau": (0.0, 1e3),
    }
    assumed = spectrometer.kind == "velocity" and spectrometer.rest is None and line.frequency is not None
    note = f"The cube has no rest frequency, so its velocities were taken to be those of {line.frequency} MHz."
    return Family("hyperfine", parameters, terms.spectra, allowed, (note,) * assumed, steady=True, terms=terms)


def settled(spec: FamilySpec, cube: Cube) -> tuple[FamilySpec, tuple[str, ...]]:
    """The spec with the transition that the cube's frequency points to."""
    if spec.options.get("transition"):
        return spec, ()
    return spec.changed(options=spec.options | {"transition": default_transition(Spectrometer(cube))}), ()


def default_transition(spectrometer: Spectrometer) -> str:
    """The known transition at the cube's rest frequency; or else, in a cube in frequency, the only one in the band."""
    windows = [] if spectrometer.rest is None else [(spectrometer.rest, spectrometer.rest)]
    if spectrometer.physical:
        windows.append(tuple(np.sort(_megahertz(spectrometer, np.array(spectrometer.band)))))
    for lo, hi in windows:
        reach = _NEAR / LIGHT_SPEED * hi
        found = [name for name, one in TRANSITIONS.items() if lo - reach < (one.frequency or 0) < hi + reach]
        if len(found) == 1:
            return found[0]
    raise InputError(
        f"The cube's frequencies do not tell which line it holds. Name one of {', '.join(TRANSITIONS)}, as in "
        "hyperfine:n2hp, or list its components, as in 'hyperfine:-7.07 km/s 1; 0 km/s 5; 4.85 km/s 3'."
    )


def read_transition(text: str) -> Transition:
    """Parse a transition's name, or a list of weighted components: all rest frequencies, or all velocity offsets."""
    name = _SPELLINGS.get(text.strip().lower(), text.strip().lower())
    if name in TRANSITIONS:
        return TRANSITIONS[name]
    entries = [_ENTRY.fullmatch(entry.strip()) for entry in text.replace("−", "-").split(";") if entry.strip()]
    found = [(float(one[1]) * u.Unit(one[2]), float(one[3] or 1)) for one in entries if one]
    kinds = {place.unit.is_equivalent(u.Hz) for place, _ in found}
    if len(found) == len(entries) and len(kinds) == 1:
        places = np.array([place.to_value("MHz" if True in kinds else "km/s") for place, _ in found])
        weights = tuple(weight for _, weight in found)
        if np.isfinite([*places, *weights]).all() and min(weights) > 0 and (False in kinds or places.min() > 0):
            main = float(places[np.argmax(weights)]) if True in kinds else None
            offsets = places if main is None else LIGHT_SPEED * (1 - places / main)
            return Transition("The line", main, tuple(offsets), weights)
    raise InputError(
        f"The transition {text!r} could not be read. Name one of {', '.join(TRANSITIONS)}, or list rest frequencies "
        "and weights, as in '88.6304 GHz 3; 88.6318 GHz 5', or offsets and weights, as in '-7.07 km/s 1; 0 km/s 5'. "
        "If that is a file's name, it was not found."
    )


def _in_velocities(spectrometer: Spectrometer, line: Transition) -> tuple[Floats, Floats, Floats]:
    """The channels' (2, channels) edges in km/s, and where each component lies on those: offset + slope × velocity."""
    ends, frequency = np.array([spectrometer.channel_lo, spectrometer.channel_hi]), line.frequency or spectrometer.rest
    ratios = 1 - np.array(line.offsets) / LIGHT_SPEED
    if spectrometer.kind != "velocity":
        if frequency is None:
            raise InputError("The cube has no rest frequency to count offsets from. List the components' frequencies.")
        return (
            np.sort(LIGHT_SPEED * (1 - _megahertz(spectrometer, ends) / frequency), axis=0),
            np.array(line.offsets, float),
            ratios,
        )
    if frequency is not None and spectrometer.rest is not None:
        ratios = ratios * frequency / spectrometer.rest
    ends = spectrometer.unit.to("km/s", ends)
    if spectrometer.convention == "radio":
        return ends, LIGHT_SPEED * (1 - ratios), ratios
    if spectrometer.convention == "optical":
        return ends, LIGHT_SPEED * (1 / ratios - 1), 1 / ratios
    return ends, -LIGHT_SPEED * np.log(ratios), np.ones(len(ratios))


def _megahertz(spectrometer: Spectrometer, places: Floats) -> Floats:
    return LIGHT_SPEED * 1e7 / spectrometer.angstrom(places)
