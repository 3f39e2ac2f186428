"""A family with its ranges and options as one word: ``thermal:kt=2:5,nh=1.1``."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from unweave.core.data.bands import unit_suffix
from unweave.core.data.paths import expanded
from unweave.core.errors import InputError
from unweave.core.io.file_sets import set_name
from unweave.core.models.families.catalogue import (
    COMMON_OPTIONS,
    FILE_OPTIONS,
    UNIT_SUFFIX,
    check_options,
    family_kind,
    unknown_parameter,
)
from unweave.core.models.families.line_files import with_listed_lines
from unweave.core.models.families.lines import PRESETS
from unweave.core.models.families.xspec import read_table
from unweave.core.models.families.xspec_family import Expression
from unweave.core.models.reference import FamilySpec

Ranges = Mapping[str, Any]

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_RANGE = re.compile(rf"({_NUMBER})(?:\s*:\s*({_NUMBER}))?\s*([^\W\d_][\w/]*(?:-1)?)?")
# As a family's first option, these need no key.
_KEYLESS = (("file",), ("lines",), ("expression",), ("transition",), ("elements",))
_ALIASES = {"center": "centre", "gamma": "photon_index", "n_h": "nh"}


def parse_family(text: str, ranges: Ranges | None = None, options: Mapping[str, str] | None = None) -> FamilySpec:
    """Read ``NAME[:KEY=VALUE,...]``. A parameter's value is a number or LO:HI, and may end in a unit.

    `ranges` (pairs, numbers, Quantities or such text) and `options` add to those in the text.
    """
    name, _, rest = (part.strip() for part in text.partition(":"))
    name = name.lower()
    if name in PRESETS:
        name, rest = "lines", f"{name},{rest}" if rest else name
    kind = family_kind(name)
    # A comma separates only when KEY= follows, so that file names may hold commas.
    entries = re.split(r",\s*(?=[^\s,=/\\]+\s*=)", rest) if rest else []
    if entries and "=" not in entries[0] and kind.options[:1] in _KEYLESS:
        entries[0] = f"{kind.options[0]}={entries[0]}"
    chosen: dict[str, str] = {}
    wanted: dict[str, Any] = {}
    for entry in entries:
        key, equals, value = (part.strip() for part in entry.partition("="))
        if not (key and equals and value):
            raise InputError(
                f"In {text!r}, {entry!r} is not NAME=VALUE. Write it as in powerlaw:photon_index=1:3,nh=1."
            )
        (chosen if key.lower() in kind.options + COMMON_OPTIONS else wanted)[key.lower()] = value
    check_options(name, options or {}, kind.options)
    chosen |= {key: str(value) for key, value in (options or {}).items()}
    chosen |= {key: str(expanded(chosen[key]).resolve()) for key in FILE_OPTIONS if key in chosen}
    chosen = with_listed_lines(name, chosen)
    known = parameter_names(FamilySpec(family=name, options=chosen))
    spelled = {own.lower(): own for own in known}
    found = {}
    for key, given in (*wanted.items(), *(ranges or {}).items()):
        own = spelled.get(key.lower()) or spelled.get(_ALIASES.get(key.lower(), ""))
        own = own or spelled.get(key.lower().partition("/")[0])  # a ratio goes by its line
        if own is None:
            raise unknown_parameter(name, key, known)
        found[own], unit = read_range(own, given)
        chosen.pop(own + UNIT_SUFFIX, None)
        if unit:
            chosen[own + UNIT_SUFFIX] = unit
    if name == "table" and "file" in chosen and not chosen.keys() & {"maps", "method", "anchors", "epochs"}:
        added = (one.default.name for one in read_table(Path(chosen["file"])).added) if found else ()
        if freed := [own for own in added if own in found and found[own][0] < found[own][1]]:
            chosen["maps"] = "+".join(freed)
    return FamilySpec(family=name, ranges=found, options=chosen)


def family_text(spec: FamilySpec) -> str:
    """The text that `parse_family` reads back as `spec`."""
    entries = [f"{key}={value}" for key, value in spec.options.items() if not key.endswith(UNIT_SUFFIX)]
    for name, (lo, hi) in spec.ranges.items():
        ends = ":".join(repr(end).removesuffix(".0") for end in ((lo,) if lo == hi else (lo, hi)))
        entries.append(f"{name}={ends}{unit_suffix(spec.options.get(name + UNIT_SUFFIX, ''))}")
    return f"{spec.family}:{','.join(entries)}" if entries else spec.family


def short_name(spec: FamilySpec) -> str:
    """What the model of a spec is called unless the user names it."""
    if "file" in spec.options:
        return set_name(Path(spec.options["file"]))
    if "expression" in spec.options:
        return spec.options["expression"]
    preset = spec.options.get("lines", "").lower()
    return preset if preset in PRESETS else spec.family


def parameter_names(spec: FamilySpec) -> tuple[str, ...]:
    """The parameters that can be given a range."""
    names = list(family_kind(spec.family).parameters)
    if spec.family == "xspec":
        names += Expression.of(spec.options).named
    for key, prefix in (("file", ""), ("mtable", "m_")):
        if key in spec.options and (key == "mtable" or spec.family == "table"):
            table = read_table(Path(spec.options[key]), prefix)
            names += ["abundance"] * bool(table.added and not prefix)
            names += [parameter.default.name for parameter in table.interpolated + table.added]
    return tuple({name.lower(): name for name in names}.values())


def read_range(name: str, given: Any) -> tuple[tuple[float, float], str]:
    """A range's ends and unit."""
    try:
        if isinstance(given, str):
            match = _RANGE.fullmatch(given.strip())
            if match is None:
                raise ValueError(given)
            ends, unit = [float(match[1]), float(match[2] or match[1])], match[3] or ""
        else:
            pair = list(given) if isinstance(given, tuple | list) or np.ndim(given) else [given, given]
            units = [end.unit for end in pair if hasattr(end, "unit")]
            ends = [float(end.to_value(units[0]) if hasattr(end, "unit") else end) for end in pair]
            unit = str(units[0]) if units else ""
        lo, hi = ends
        if not -np.inf < lo <= hi < np.inf:
            raise ValueError(given)
    except (TypeError, ValueError):
        raise InputError(f"{name} takes a value, or a range LO:HI with LO below HI, not {given!r}.") from None
    return (lo, hi), unit
