"""The user's list of lines in a text file: a rest position and a strength for each."""

import re
from dataclasses import dataclass

import astropy.units as u

from unweave.core.arrays import Floats
from unweave.core.errors import InputError
from unweave.core.io.declared_tables import read_declared
from unweave.core.io.table_headings import is_auxiliary, unit_in
from unweave.core.io.text_table import AMBIGUOUS_NUMBER, read_text_table
from unweave.core.notes import typed

_STRENGTH = re.compile(r"weight|strength|intens|flux|ampl|ratio|^(w|wt|ri|rel)$", re.I)
_NOT_A_STRENGTH = re.compile(r"log|^lg|err|unc|^e_", re.I)
_EXAMPLE = "Head its columns as in 'frequency_MHz weight' or 'wavelength_Angstrom strength'."


@dataclass(frozen=True, eq=False)
class LineList:
    """``in_air`` says that the heading of the ``positions`` calls them wavelengths in air."""

    positions: Floats
    unit: u.UnitBase
    strengths: Floats
    in_air: bool


def read_line_list(text: str, name: str) -> LineList:
    """The two columns are known by their headings, and any others are left out. `name` is for messages."""
    columns = _columns(text, name)
    strengths = [one for one in columns if _STRENGTH.search(one[0]) and not _NOT_A_STRENGTH.search(one[0])]
    positions = [one for one in columns if unit_in(one[0]) and not (_STRENGTH.search(one[0]) or is_auxiliary(one[0]))]
    # Tables of hyperfine components often give offsets in velocity beside the frequencies.
    positions = [one for one in positions if not u.Unit(unit_in(one[0])).is_equivalent("km/s")] or positions
    for found, what in ((positions, "positions with their unit"), (strengths, "strengths")):
        if not found:
            raise InputError(f"No column of numbers in {name} is headed as the lines' {what}. {_EXAMPLE}")
        if len(found) > 1:
            raise InputError(f"In {name}, both {found[0][0]} and {found[1][0]} could be the lines' {what}. Keep one.")
    heading, values = positions[0]
    in_air = bool(re.search(r"(?<![a-z])air(?![a-z])", heading, re.I))
    return LineList(values, u.Unit(unit_in(heading)), strengths[0][1], in_air)


def _columns(text: str, name: str) -> list[tuple[str, Floats]]:
    if (declared := read_declared(text, name)) is not None:
        return [(f"{key} [{unit}]" if unit else key, declared.columns[key]) for key, unit in declared.units.items()]
    table = read_text_table(text, name, "lines")
    if doubt := next((note for note in typed(table.notes) if note.code == AMBIGUOUS_NUMBER), None):
        number = doubt.facts["number"]
        raise InputError(f"In {name}, {number} could be read in two ways. Add a decimal, or use points and spaces.")
    return list(zip(table.names, table.values.T, strict=False))
