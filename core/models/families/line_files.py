"""A file in place of the list that ``lines`` or ``hyperfine`` takes.

The list is copied into the spec, so a model, its cache and a recipe never depend on the file.
"""

import os
from collections.abc import Callable

import astropy.units as u

from unweave.core.data.paths import expanded
from unweave.core.errors import InputError
from unweave.core.io.files import InputFile, reading
from unweave.core.io.line_list import LineList, read_line_list
from unweave.core.models.families.base import Options
from unweave.core.models.families.hyperfine import read_transition
from unweave.core.models.families.lines import parse_lines
from unweave.core.models.families.resampling import to_angstrom
from unweave.core.text_encoding import any_text

LIST_OPTIONS = {"lines": "lines", "hyperfine": "transition"}
MOST_LINES = 500
_MOST_BYTES = 2**20


def with_listed_lines(family: str, options: Options) -> dict[str, str]:
    """The options with a file's lines in place of its name. A preset or a list is never taken for a file."""
    parse: Callable[[str], object] = parse_lines if family == "lines" else read_transition

    def is_list(text: str) -> bool:
        try:
            parse(text)
        except InputError:
            return False
        return True

    given = options.get(LIST_OPTIONS.get(family, ""), "")
    if not given or is_list(given) or not os.path.isfile(expanded(given)):  # noqa: PTH113  (Path's may raise)
        return dict(options)
    file = InputFile(expanded(given))
    with reading(file.name):
        if file.format != "other" or file.size > _MOST_BYTES:
            raise InputError(f"{file.name} is not a short text file. Save the list of lines as text or CSV.")
        text = any_text(file.read(0, file.size))
        entries = [entry for line in text.splitlines() if (entry := " ".join(line.partition("#")[0].split()))]
        if not is_list("; ".join(entries)):
            entries = _entries(read_line_list(text, file.name), family)
    if len(entries) > MOST_LINES:
        raise InputError(f"{file.name} lists {len(entries):,} lines, and the limit is {MOST_LINES}. Keep the band's.")
    if not is_list(listed := "; ".join(entries)):
        wanted = "rest positions, not velocities" if family == "lines" else "weights"
        raise InputError(f"The lines of {file.name} do not suit {family}. Fill in every row, with positive {wanted}.")
    return {**options, LIST_OPTIONS[family]: listed}


def _entries(found: LineList, family: str) -> list[str]:
    positions, unit = found.positions, found.unit
    if unit.is_equivalent("km/s"):
        positions, unit = unit.to("km/s", positions), u.km / u.s
    elif (positions > 0).all():
        if found.in_air or not str(unit).isalpha():
            positions, unit = to_angstrom(positions, unit, air=found.in_air), u.AA
        if family == "hyperfine":
            positions, unit = unit.to(u.MHz, positions, u.spectral()), u.MHz
    word = str(unit).replace(" ", "")
    return [f"{place:.12g} {word} {strength:.12g}" for place, strength in zip(positions, found.strengths, strict=True)]
