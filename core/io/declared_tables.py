"""Text tables that declare their columns: ECSV, IPAC and the journals' machine-readable tables, and QDP."""

import re
from dataclasses import dataclass

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.errors import InputError
from unweave.core.io.spectra_set import LAYOUT, SpectraTable
from unweave.core.io.text_table import read_text_table
from unweave.core.notes import Note

# astropy's name for each format, and the line that tells it. IPAC's bars stand only in its header.
_FORMATS = {
    "ecsv": re.compile(r"\A\s*# %ECSV"),
    "cds": re.compile(r"^Byte-by-byte Description", re.M),
    "ipac": re.compile(r"^\|.*\n\|\s*(double|float|real|int|long|char)\b.*\n(\|.*\n){0,2}[^|]", re.M),
}
_QDP_ERRORS = re.compile(r"^\s*read\s+([st])err\w*((?:[ \t]+\d+)+)", re.I | re.M)
_QDP_BREAK = re.compile(r"^[ \t]*NO(?:[ \t]+NO)+[ \t]*$", re.I | re.M)


@dataclass(frozen=True, eq=False)
class DeclaredTable:
    """Columns of numbers and their units, by name. A column may hold a vector in each row."""

    columns: dict[str, Floats]
    units: dict[str, str]


def read_declared(text: str, file: str) -> DeclaredTable | None:
    """The table, if the text is in one of the formats that astropy reads with their units."""
    from astropy.io import ascii as tables

    lines = text.strip("\ufeff").splitlines()
    start = "\n".join(line[:200] for line in lines[:2000])
    kind = next((kind for kind, sign in _FORMATS.items() if sign.search(start)), None)
    if kind is None:
        return None
    try:
        table = tables.read([line for line in lines if line.strip()], format=kind, guess=False)
    except (ValueError, KeyError, TypeError, IndexError) as error:
        reason = str(error).strip().partition("\n")[0][:120].rstrip(".")
        raise InputError(
            f"{file} starts as a table in the {kind.upper()} format, but does not keep to it ({reason}). "
            "Use the file as it was written, or save it as CSV with the units in its headings."
        ) from None
    numeric = [column for column in table.itercols() if getattr(column, "dtype", np.dtype("O")).kind in "fiu"]
    return DeclaredTable(
        {column.info.name: np.ma.filled(np.ma.array(column.data, dtype=float), np.nan) for column in numeric},
        {column.info.name: str(column.unit or "") for column in numeric},
    )


def is_qdp(text: str) -> bool:
    return bool(_QDP_ERRORS.search(text) or _QDP_BREAK.search("\n".join(text.splitlines())))


def qdp_groups(text: str, file: str) -> list[Floats]:
    """The tables between the lines of NO in what XSPEC's wdata writes. astropy refuses its plotting commands."""
    lines = re.sub(r"[ \t]-[ \t]*\n", " ", "\n".join(line.partition("!")[0] for line in text.splitlines()))
    groups = [re.sub(r"(?im)^[ \t]*(?!NO\b)[@a-z].*", "", group) for group in _QDP_BREAK.split(lines)]
    return [read_text_table(group, file).values for group in groups if group.strip()]


def qdp_spectra(text: str, file: str) -> SpectraTable:
    """Each vector after the first is a spectrum, in each group. READ SERR and TERR say which have 1 or 2 errors."""
    errors = {
        int(vector): 1 if kind in "sS" else 2
        for kind, vectors in _QDP_ERRORS.findall(text)
        for vector in vectors.split()
    }
    groups = qdp_groups(text, file)
    if not groups or any(not np.array_equal(group[:, 0], groups[0][:, 0]) for group in groups):
        raise InputError(f"The groups of {file} are not spectra on one set of channels. Save one group, or rebin them.")
    spectra = []
    for group in groups:
        starts = np.cumsum([1 + errors.get(vector, 0) for vector in range(1, group.shape[1] + 1)])
        if group.shape[1] not in starts[1:]:
            raise InputError(f"The columns of {file} are not those that its READ line announces. Write it again.")
        spectra += list(group.T[starts[starts < group.shape[1]]])
    centres, edges = groups[0][:, 0], None
    if errors.get(1) and (reach := np.abs(groups[0][:, [errors[1], 1]].T)).all():
        edges = centres + reach * [[-1], [1]]
    note = f"The first vector of {file} was taken as the channels, and each other one as a spectrum, without errors."
    return SpectraTable(np.array(spectra), centres, notes=(Note(note, LAYOUT),), edges=edges)
