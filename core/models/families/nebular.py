"""The family `nebular`: the strong lines of ionised gas in the band, with one velocity and one width."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from unweave.core.data.cube import Cube
from unweave.core.errors import InputError
from unweave.core.models.families.base import Family, Options
from unweave.core.models.families.nebular_lines import (
    BALMER,
    HYDROGEN,
    LINES,
    independent,
    members,
    named,
    rest,
    typical,
)
from unweave.core.models.families.redshift import AS_WELL, LineSpectrum, Solution, log_edges
from unweave.core.models.families.resampling import LIGHT_SPEED
from unweave.core.models.families.spectrometer import Spectrometer
from unweave.core.models.parameter import Parameter
from unweave.core.models.reference import FamilySpec
from unweave.core.models.terms.lines import Line, Lines
from unweave.core.models.terms.sums import Terms

PARAMETERS = ("redshift", "sigma", "lsf", *LINES)
_REDSHIFTS = (-0.01, 12.0)
# Gas may move by this many km/s, or channels, from the redshift that is found. A range that is given is searched if it
# is more than `_WIDE` times as wide as that.
_REACH, _REACH_IN_CHANNELS, _WIDE = 1200.0, 3, 2.5
# A ratio may reach this many times its typical value, and this many times the one that the cube shows.
_ABOVE_TYPICAL, _ABOVE_SEEN = 12, 4
# Lines whose wavelengths differ by this factor show how the instrument's width in km/s changes between them.
_FAR_APART = 1.12
# A redshift must explain this share of the emission.
_EXPLAINED = 0.6


def nebular(spectrometer: Spectrometer, options: Options) -> Family:
    """Build the family. The first line of the option `lines` has the weight 1, and each other one a ratio to it.

    Without that option, which `settled` fills in, the bright lines have their typical ratios at any redshift.
    """
    _require_optical(spectrometer)
    names = named(options["lines"]) if "lines" in options else independent(n for n in LINES if typical(n) >= 0.1)
    first, last = np.exp(np.percentile(log_edges(spectrometer), [0, 100]))
    if "lines" not in options and last < min(map(rest, names)) * (1 + _REDSHIFTS[0]):
        raise InputError(f"No nebular line is in the cube's band, {_band(spectrometer)}. Choose another band or model.")
    step = _channel_speed(spectrometer)
    if "lines" in options:
        lines = [line for name in names for line in members(name)]
        anchor = rest(names[0])
    else:
        lines = [line._replace(term="lines", strength=line.strength * typical(n)) for n in names for line in members(n)]
        bluer = [name for name in names if rest(name) * (1 + _REDSHIFTS[0]) <= last]
        anchor = rest(max(bluer, key=lambda name: _nearness(name, last)))
    lowest = max(first / anchor - 1, min(_REDSHIFTS[0], last / anchor - 1.001))
    slowest, fastest = (0.1 if spectrometer.sigma else 0.3) * step, max(1000.0, 3 * step)
    ratios = {name: f"{name}/{names[0]}" for name in names[1:]} if "lines" in options else {}
    usual = {ratio: typical(name) / typical(names[0]) for name, ratio in ratios.items()}
    apart = "lines" in options and max(map(rest, names)) > _FAR_APART * min(map(rest, names))
    lsf = "lsf" * (apart and spectrometer.on_wavelengths and not spectrometer.sigma)
    shapes = Lines.on(spectrometer, _in_the_cubes_unit(lines, spectrometer), lsf=lsf)
    narrowest = shapes.natural_ends().get(lsf, (0.0,))[0]
    parameters = (
        Parameter(name="redshift", lo=round(lowest, 6), hi=round(last / anchor - 1, 6)),
        Parameter(name="sigma", lo=float(f"{slowest:.2g}"), hi=float(f"{fastest:.2g}"), unit="km/s", log=True),
        *[Parameter(name="lsf", lo=narrowest, hi=12 * narrowest, unit="Angstrom")] * bool(lsf),
        *(Parameter(name=ratio, lo=0, hi=_highest_ratio(value)) for ratio, value in usual.items()),
    )
    mapped, starts = tuple(names) * ("lines" in options), usual | ({lsf: 4 * narrowest} if lsf else {})
    absorbed = tuple(name for name in mapped if name in BALMER)
    terms = Terms(
        (shapes,), len(spectrometer.widths), ratios, mapped, starts, absorbed=absorbed, uniform=(lsf,) * bool(lsf)
    )
    allowed = {"redshift": (-0.5, 20.0), "sigma": (0.0, 1e5), "lsf": (0.0, 1e6)} | dict.fromkeys(usual, (0.0, 1e4))
    return Family("nebular", parameters, terms.spectra, allowed, steady=True, notes_at=_notes_at, terms=terms)


def settled(spec: FamilySpec, cube: Cube) -> tuple[FamilySpec, tuple[str, ...]]:
    """The spec with a narrow range of redshifts and the lines that are then in the band, and notes on that choice."""
    spectrometer = Spectrometer(cube, spec.options.get("resolution", ""))
    _require_optical(spectrometer)
    wanted = named(spec.options["lines"]) if "lines" in spec.options else None
    lowest, highest = spec.ranges.get("redshift", _REDSHIFTS)
    if lowest <= -1:
        raise InputError(f"A redshift is above -1, not {lowest:g}. Correct its range.")
    reach = max(_REACH, _REACH_IN_CHANNELS * _channel_speed(spectrometer)) / LIGHT_SPEED
    spectra = [LineSpectrum.of(one, Spectrometer(one)) for one in (cube, *cube.joint)]
    solutions, notes = spectra[0].solutions(lowest, highest, wanted or LINES), list[str]()
    _require_a_line(wanted or list(LINES), spectra[:1], spectrometer, lowest, highest)
    if np.log((1 + highest) / (1 + lowest)) > 2 * _WIDE * reach:
        if not solutions or spectra[0].explained(solutions[0]) < _EXPLAINED:
            fault = "Nebular lines explain the cube's peaks at no redshift that was tried"
            fault = fault if spectra[0].peaks() else "No emission line stands out in the cube, to give the redshift"
            raise InputError(f"{fault}. Give a narrow range, as in nebular:redshift=0.08:0.09.")
        found = solutions[0].redshift
        lowest = max(lowest, round((1 + found) * np.exp(-reach) - 1, 5))
        highest = min(highest, round((1 + found) * np.exp(reach) - 1, 5))
        notes.append(_redshift_note(solutions, reach))
    elif not solutions and (anywhere := spectra[0].solutions(*_REDSHIFTS)):
        notes += _elsewhere_notes(spectra[0], anywhere[0], lowest, highest)
    redshift = solutions[0].redshift if solutions else (lowest + highest) / 2
    fluxes = solutions[0].fluxes if solutions else {}
    for name in wanted or ():
        _require_a_line([name], spectra, spectrometer, lowest, highest)
    if wanted is None:
        if not (own := spectra[0].lines_at(redshift)):
            raise _no_line(list(LINES), spectrometer, lowest, highest)
        inside = independent(name for spectrum in spectra for name in spectrum.lines_at(redshift))
        wanted, blends = _resolved(inside, spectrometer, redshift)
        reference = _reference([name for name in wanted if name in own] or wanted, fluxes)
        wanted, notes = [reference, *(name for name in wanted if name != reference)], notes + blends
    ranges = spec.ranges | {"redshift": (float(lowest), float(highest))}
    for name in wanted[1:] if fluxes.get(wanted[0]) and "lines" not in spec.options else ():
        needed = _ABOVE_SEEN * fluxes.get(name, 0) / fluxes[wanted[0]]
        if needed > _highest_ratio(typical(name) / typical(wanted[0])):
            ranges.setdefault(name, (0.0, float(f"{needed:.1g}")))
    for name in (ranges.keys() & LINES.keys()) - set(wanted[1:]):
        raise InputError(f"{name} has no ratio to set here. The ratios are of {', '.join(wanted[1:]) or 'no line'}.")
    return spec.changed(ranges=ranges, options=spec.options | {"lines": "+".join(wanted)}), tuple(notes)


def _reference(names: Sequence[str], fluxes: Mapping[str, float]) -> str:
    """The line that ratios refer to: one of hydrogen unless it is far fainter than others, or else the brightest."""
    brightest = max(names, key=lambda name: (fluxes.get(name, 0), typical(name)))
    return next((n for n in HYDROGEN if n in names and 20 * fluxes.get(n, 0) >= fluxes.get(brightest, 0)), brightest)


def _resolved(names: Sequence[str], spectrometer: Spectrometer, redshift: float) -> tuple[list[str], list[str]]:
    """The lines that the channels resolve, and notes on those within a channel or the blur of a stronger one."""
    lo, hi = log_edges(spectrometer)
    blur = (hi - lo) * np.maximum(spectrometer.sigma / spectrometer.widths, 1)
    kept, notes = list[str](), []
    for name in sorted(names, key=typical, reverse=True):
        apart = blur[np.abs(lo + hi - 2 * np.log(rest(name) * (1 + redshift))).argmin()]
        if blend := next((other for other in kept if abs(np.log(rest(other) / rest(name))) < apart), None):
            notes.append(f"The channels cannot tell {name} from {blend}, so the map of {blend} holds both.")
        else:
            kept.append(name)
    return sorted(kept, key=rest), notes


def _redshift_note(solutions: Sequence[Solution], reach: float) -> str:
    def told(one: Solution) -> str:
        return f"{one.redshift:.4f}, with {max(one.fluxes, key=lambda name: one.fluxes[name])} as the brightest line"

    best = solutions[0]
    rivals = [one for one in solutions if abs(one.redshift - best.redshift) > reach * (1 + best.redshift) / 4]
    if rival := next((one for one in rivals if one.chi2 < best.chi2 + AS_WELL), None):
        return (
            f"Warning: the lines do not settle the redshift. It was taken as {told(best)}, and {told(rival)}, fits as "
            "well. If you know it, give a range, as in nebular:redshift=0.08:0.09."
        )
    return f"The model nebular found the redshift {told(best)}."


def _elsewhere_notes(spectrum: LineSpectrum, best: Solution, lowest: float, highest: float) -> list[str]:
    """A warning, if the cube's lines fit the `best` redshift and not the middle of the range that was given."""
    middle = spectrum.fit((lowest + highest) / 2)
    if spectrum.explained(best) < _EXPLAINED or spectrum.explained(middle) > 1 - _EXPLAINED:
        return []
    return [f"Warning: the cube's lines fit the redshift {best.redshift:.4f}, and not the one that nebular was given."]


def _require_a_line(
    names: Sequence[str], spectra: Sequence[LineSpectrum], spectrometer: Spectrometer, lowest: float, highest: float
) -> None:
    """Refuse unless one of these lines falls on data at some redshift of the range."""
    blue, red = (np.log([rest(name) for name in names])[:, None] + np.log1p(end) for end in (lowest, highest))
    if not any(((spectrum.hi >= blue) & (spectrum.lo <= red)).any() for spectrum in spectra):
        raise _no_line(names, spectrometer, lowest, highest)


def _no_line(names: Sequence[str], spectrometer: Spectrometer, lowest: float, highest: float) -> InputError:
    what = f"The line {names[0]} is not" if len(names) == 1 else "No nebular line is"
    span = f"{lowest:g}" if lowest == highest else f"{lowest:g} to {highest:g}"
    return InputError(
        f"{what} in the cube's band, {_band(spectrometer)}, at redshift {span}. Choose another band, redshift or line."
    )


def _notes_at(parameters: Mapping[str, Parameter], given: Collection[str]) -> tuple[str, ...]:
    fixed = "The redshift of nebular is fixed, so the gas has no velocity map. For one, give a range or leave it out."
    return () if parameters["redshift"].free else (fixed,)


def _in_the_cubes_unit(lines: Sequence[Line], spectrometer: Spectrometer) -> list[Line]:
    """The lines, with strengths that are integrals over the cube's axis, so that ratios are of fluxes in any unit."""
    stated = spectrometer.brightness
    power = 0 if stated is None else stated.flux_power(on_wavelengths=spectrometer.on_wavelengths)
    return [line._replace(strength=line.strength * (line.rest / lines[0].rest) ** power) for line in lines]


def _require_optical(spectrometer: Spectrometer) -> None:
    spectrometer.require_physical("nebular")
    if spectrometer.xray:
        raise InputError("The family nebular holds optical and infrared lines. For X-rays use lines or a plasma.")


def _nearness(name: str, last: float) -> float:
    """A score for how likely it is that a band ending at `last` Å was chosen to observe this line."""
    return typical(name) * (rest(name) / last) ** 2


def _highest_ratio(usual: float) -> float:
    return float(f"{max(_ABOVE_TYPICAL * usual, 1):.1g}")


def _channel_speed(spectrometer: Spectrometer) -> float:
    lo, hi = log_edges(spectrometer)
    return LIGHT_SPEED * float(np.median(hi - lo))


def _band(spectrometer: Spectrometer) -> str:
    return f"{spectrometer.channel_lo.min():.6g} to {spectrometer.channel_hi.max():.6g} {spectrometer.unit_text}"
