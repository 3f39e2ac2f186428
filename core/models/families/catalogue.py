"""The built-in families, by name."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace

import astropy.units as u
import numpy as np

from unweave.core.data.bands import unit_suffix
from unweave.core.data.cube import Cube
from unweave.core.data.doppler import doppler_of
from unweave.core.data.units import parse_unit
from unweave.core.errors import InputError
from unweave.core.models.families import (
    continua,
    ejecta,
    hyperfine,
    lines,
    nebular,
    stars,
    tabulated,
    xray,
    xspec_family,
)
from unweave.core.models.families.base import Family, Options
from unweave.core.models.families.spectrometer import Spectrometer
from unweave.core.models.parameter import MAX_FREE, Parameter
from unweave.core.models.reference import FamilySpec

FILE_OPTIONS = ("file", "mtable")
COMMON_OPTIONS = ("resolution", "anchors", "method", "epochs", "seed")
# The option "centre.unit" holds the unit in which the range of "centre" was given.
UNIT_SUFFIX = ".unit"


@dataclass(frozen=True)
class FamilyKind:
    """An entry of the catalogue: how to build a family, and what it takes.

    ``parameters`` are those known without opening a file. ``build`` is None for a library, which is no function.

    ``settle`` completes a spec from the cube's values, such as with a redshift, and adds notes. The model records the
    completed spec, which ``settle`` must then leave as it is.
    """

    title: str
    parameters: tuple[str, ...]
    options: tuple[str, ...]
    build: Callable[[Spectrometer, Options], Family] | None
    settle: Callable[[FamilySpec, Cube], tuple[FamilySpec, tuple[str, ...]]] | None = None


_FROM_FILE = ("file", "unit", "values", "medium", "columns")
FAMILIES = {
    "powerlaw": FamilyKind("Absorbed power law", ("photon_index", "nh"), ("mtable",), xray.powerlaw),
    "thermal": FamilyKind("Thermal plasma", ("kt", "abundance", "redshift", "nh"), ("mtable",), xray.thermal),
    "ejecta": FamilyKind("Ejecta lines and continuum", ejecta.PARAMETERS, ("elements",), ejecta.ejecta, ejecta.settled),
    "line": FamilyKind("Gaussian line", ("centre", "width"), (), lines.line),
    "lines": FamilyKind("Group of lines", ("redshift", "sigma", "ratio"), ("lines",), lines.group),
    "nebular": FamilyKind("Nebular lines", nebular.PARAMETERS, ("lines",), nebular.nebular, nebular.settled),
    "hyperfine": FamilyKind(
        "Hyperfine line", ("velocity", "sigma", "tau"), ("transition",), hyperfine.hyperfine, hyperfine.settled
    ),
    "cutoff-powerlaw": FamilyKind(
        "Cut-off power law", ("photon_index", "cutoff", "nh"), ("mtable",), xray.cutoff_powerlaw
    ),
    "log-parabola": FamilyKind("Log-parabola", ("photon_index", "beta", "pivot", "nh"), ("mtable",), xray.log_parabola),
    "blackbody": FamilyKind("Absorbed blackbody", ("kt", "nh"), ("mtable",), xray.blackbody),
    "bremsstrahlung": FamilyKind("Bremsstrahlung", ("kt", "nh"), ("mtable",), xray.bremsstrahlung),
    "continuum": FamilyKind("Power-law continuum", ("index",), (), continua.continuum),
    "modified-blackbody": FamilyKind(
        "Modified blackbody", ("temperature", "beta"), ("flux",), continua.modified_blackbody
    ),
    "template": FamilyKind("Shifted template", ("redshift", "sigma"), _FROM_FILE, tabulated.template),
    "stars": FamilyKind("Stellar templates", stars.PARAMETERS, (*_FROM_FILE, "mixture"), stars.stars, stars.settled),
    "table": FamilyKind("XSPEC table model", ("redshift", "nh"), ("file", "mtable", "maps"), xray.table),
    "xspec": FamilyKind("XSPEC expression", (), ("expression", "abund", "mtable"), xspec_family.xspec),
    "library": FamilyKind("Library of spectra", (), (*_FROM_FILE, "dim", "parameters", "fold"), None),
}


def family_kind(name: str) -> FamilyKind:
    if name not in FAMILIES:
        raise InputError(f"There is no family {name!r}. The families are {', '.join(FAMILIES)}.")
    return FAMILIES[name]


def check_options(family: str, options: Iterable[str], own: tuple[str, ...]) -> None:
    for key in options:
        if key not in own + COMMON_OPTIONS:
            raise InputError(f"The family {family} has no option {key}. It has {', '.join(own + COMMON_OPTIONS)}.")


def with_units(spec: FamilySpec, cube: Cube) -> FamilySpec:
    """The spec with a unit on the plain numbers that are in that of the cube's axis, which another may not share."""
    spectrometer = Spectrometer(cube)
    options = {
        name + UNIT_SUFFIX: spectrometer.unit_text for name in spec.ranges if spec.family == "line"
    } | spec.options
    if spectrometer.kind != "channel" and re.fullmatch(r"[\d.eE+\- ]+", options.get("resolution", "")):
        options["resolution"] += unit_suffix(spectrometer.unit)
    return spec.changed(options=options)


def settled(spec: FamilySpec, cube: Cube) -> tuple[FamilySpec, tuple[str, ...]]:
    """The spec with what its family finds out from the cube's values, and notes on that."""
    settle = family_kind(spec.family).settle
    return (spec, ()) if settle is None else settle(spec, cube)


def spectrometer_for(spec: FamilySpec, cube: Cube) -> Spectrometer:
    return Spectrometer(cube, spec.options.get("resolution", ""))


def default_family(spec: FamilySpec, cube: Cube) -> Family:
    """The family with the spec's options, at the ranges that suit the cube."""
    build = family_kind(spec.family).build
    if build is None:
        raise InputError("A library of spectra has no ranges to set. Leave them out.")
    return build(spectrometer_for(spec, cube), spec.options)


def build_family(spec: FamilySpec, cube: Cube) -> Family:
    """The family that a spec describes, on the cube's channels."""
    spec = _without_velocities(spec, cube)
    return with_ranges(default_family(spec, cube), spec.ranges, spec.options)


def _without_velocities(spec: FamilySpec, cube: Cube) -> FamilySpec:
    """Near a rest frequency, a line's centre, width and redshift may be given in km/s, as they are shown."""
    unit = parse_unit(spec.options.get("redshift" + UNIT_SUFFIX, ""))
    if spec.family == "lines" and unit is not None and unit.is_equivalent("km/s") and doppler_of(cube.spectral):
        ends = getattr(u, f"doppler_{Spectrometer(cube).convention}")(1 * u.m)
        lo, hi = (spec.ranges["redshift"] * unit).to_value(u.m, ends) - 1
        options = spec.options | {"redshift" + UNIT_SUFFIX: ""}
        return spec.changed(ranges=spec.ranges | {"redshift": (float(lo), float(hi))}, options=options)
    doppler = doppler_of(cube.spectral) if spec.family == "line" and cube.spectral.kind == "frequency" else None
    ranges, options = dict(spec.ranges), dict(spec.options)
    for name in {"centre", "width"} & ranges.keys():
        unit = parse_unit(options.get(name + UNIT_SUFFIX, ""))
        if doppler is not None and unit is not None and unit.is_equivalent("km/s"):
            steps = unit.to("km/s", ranges[name]) / doppler.slope
            lo, hi = sorted(doppler.zero + steps if name == "centre" else -steps)
            ranges[name], options[name + UNIT_SUFFIX] = (float(lo), float(hi)), ""
    return spec.changed(ranges=ranges, options=options)


def with_ranges(family: Family, ranges: Mapping[str, tuple[float, float]], options: Options) -> Family:
    parameters = {parameter.name: parameter for parameter in family.parameters}
    defaults, given = {parameter.name.lower(): parameter for parameter in family.parameters}, set()
    defaults |= {name.partition("/")[0]: one for name, one in defaults.items()}  # a ratio goes by its line
    for name, ends in ranges.items():
        if (default := defaults.get(name.lower())) is None:
            raise unknown_parameter(family.name, name, tuple(parameters))
        lo, hi = _converted(ends, options.get(name + UNIT_SUFFIX, ""), default)
        least, most = family.allowed.get(default.name, (-np.inf, np.inf))
        slack = 1e-9 * max(abs(lo), abs(hi))
        if lo < least - slack or hi > most + slack:
            advice = " For other plasmas use an XSPEC table: table:file=NAME." * (family.name == "thermal")
            raise InputError(
                f"In {family.name}, {default.name} must lie within {least:.6g} to {most:.6g} {default.unit}".rstrip()
                + f", not {lo:.6g} to {hi:.6g}.{advice}"
            )
        log = lo > 0 and (default.log or (hi >= 30 * lo and not default.free))
        parameters[default.name] = default.changed(lo=lo, hi=hi, log=log)
        given.add(default.name)
    notes = family.notes_at(parameters, given) + family.notes
    family = replace(family, parameters=tuple(parameters.values()), notes=notes)
    if not family.free:
        raise InputError(f"Every parameter of {family.name} is fixed. Give at least one a range.")
    if len(family.free) > MAX_FREE and family.terms is None:
        names = ", ".join(parameter.name for parameter in family.free)
        raise InputError(f"Up to {MAX_FREE} parameters can be free, but these all are: {names}. Fix some at a value.")
    return family


def unknown_parameter(family: str, name: str, known: tuple[str, ...]) -> InputError:
    return InputError(f"The family {family} has no parameter {name}. It has {', '.join(known) or 'none'}.")


def _converted(ends: tuple[float, float], unit: str, parameter: Parameter) -> tuple[float, float]:
    if not unit or unit == parameter.unit:
        return ends
    try:
        # A position converts between energy and wavelength; a width does not.
        lo, hi = sorted(u.Unit(unit).to(parameter.unit, ends, u.spectral() if parameter.name == "centre" else []))
    except ValueError:
        raise InputError(f"Give {parameter.name} in {parameter.unit or 'plain numbers'}, not in {unit}.") from None
    return float(lo), float(hi)
