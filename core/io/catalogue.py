"""The positions in a catalogue: a FITS, ECSV, VOTable, IPAC, SExtractor or delimited table, read by astropy."""

import csv
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from io import BytesIO
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import Angle, SkyCoord
from astropy.io import ascii as astropy_ascii
from astropy.io import fits
from astropy.table import Table

from unweave.core.arrays import Floats
from unweave.core.errors import InputError
from unweave.core.io.files import InputFile, reading

MAX_ROWS = 100_000

# The frame of each pair of columns, whose names are in lower case and without signs. "maps" are the cube's own pixels.
_ENDINGS = ("", "j2000", "2000", "icrs", "deg", "degrees", "hms")
_PAIRS = {
    **{(f"ra{end}", dec + end.replace("hms", "dms")): "icrs" for end in _ENDINGS for dec in ("dec", "de")},
    ("alphaj2000", "deltaj2000"): "icrs",
    ("rightascension", "declination"): "icrs",
    ("glon", "glat"): "galactic",
    ("ximage", "yimage"): "image",
    ("x", "y"): "maps",
    ("xcentroid", "ycentroid"): "maps",
}
# The formats that declare themselves.
_DECLARED = {
    r"# %ECSV": "ecsv",
    r"#\s+1\s+[A-Z_]+\b.*\n#\s+2\s": "sextractor",
    r"(\\.*\n)*\|.*\|\s*\n\|\s*[a-z]": "ipac",
}
_SEPARATORS = ("\t", ";", "|", ",", " ")
_HEADER_WITHIN, _MOST_HEADERS = 500, 20
_UNIT_IN_NAME = re.compile(r"\s*[(\[]([^)\]]*)[)\]]\s*$")
_UNITS: dict[str, Any] = {"": None, "h:m:s": u.hourangle, "hms": u.hourangle, "d:m:s": u.deg, "dms": u.deg}
_UNITS |= dict.fromkeys(("j2000", "icrs", "fk5"))
_UNITS |= dict.fromkeys(("deg", "degree", "degrees", "°"), u.deg) | dict.fromkeys(("rad", "radian", "radians"), u.rad)
_UNITS |= dict.fromkeys(("h", "hour", "hours", "hourangle"), u.hourangle)


@dataclass(frozen=True, eq=False)
class Positions:
    """(k, 2) ``values`` from the ``columns`` so named: degrees in the ``frame`` "icrs" or "galactic", pixels of the
    file from 1 in "image", or pixels of the cube from 0 in "maps"."""

    values: Floats
    frame: str
    columns: str

    @property
    def on_sky(self) -> bool:
        return self.frame in ("icrs", "galactic")


def fits_table(file: InputFile) -> Table | None:
    """The file's table that has positions, if there is one."""
    with reading(file.name), fits.open(file.path, memmap=False) as hdus:
        tables = [hdu for hdu in hdus if isinstance(hdu, fits.BinTableHDU | fits.TableHDU)]
        found = [hdu for hdu in tables if any(_pairs(hdu.columns.names)) or _holds_coordinates(hdu.columns.names)]
        if len(found) > 1:
            raise InputError(f"{file.name} has {len(found)} tables of positions. Copy one to a file of its own.")
        if not found:
            return None
        _check_rows(found[0].header["NAXIS2"], file.name)
        return Table.read(found[0], unit_parse_strict="silent")


def text_table(text: str, name: str) -> Table | None:
    """The table in the text, or None if no line names columns of positions."""
    _check_rows(text.count("\n") - _HEADER_WITHIN, name)
    with reading(name):
        if "<VOTABLE" in text[:4096]:
            return Table.read(BytesIO(text.encode()), format="votable")
        for start, kind in _DECLARED.items():
            if re.match(start, text):
                return astropy_ascii.read(text.splitlines(), format=kind, guess=False)
        return _delimited(text.splitlines(), name)


def _delimited(lines: list[str], name: str) -> Table | None:
    """Every cell as text. Titles may stand above the header, which may be a comment, and a row of units below it."""
    headers = (
        (number, separator, _cells(line.lstrip("# "), separator))
        for number, line in enumerate(lines[:_HEADER_WITHIN])
        for separator in _SEPARATORS
        if separator in line
    )
    found = [header for header in headers if any(_pairs(header[2]))]
    if not found:
        return None
    found = found[:_MOST_HEADERS]
    headed = {number + 1 for number, _, _ in found}

    def below(number: int) -> list[tuple[int, str]]:
        return [(at, line) for at, line in enumerate(lines, 1) if at > number + 1 and _holds_values(line)]

    def heads_rows(number: int, separator: str, names: list[str]) -> bool:
        """A title may name the columns too."""
        return any(at not in headed and len(_cells(line, separator)) == len(names) for at, line in below(number)[:1])

    _, separator, names = next((header for header in found if heads_rows(*header)), found[-1])
    body = below(next(header[0] for header in found if header[1:] == (separator, names)))
    rows = [(at, cells) for at, line in body if (cells := _cells(line, separator)) != names]
    for at, cells in rows:
        if len(cells) != len(names):
            raise InputError(
                f"Line {at} of {name} has {len(cells)} values, and the header has {len(names)} names. "
                "Put commas or tabs between the columns, and one value in each."
            )
    units = [""] * len(names)
    places = [names.index(column) for pair in _pairs(names) for column in pair[:2]]
    if rows and not any(re.search(r"\d", rows[0][1][place].replace("J2000", "")) for place in places):
        units = rows.pop(0)[1] if any(rows[0][1][place] for place in places) else units
    for place in places:
        if sum(_plain(title) == _plain(names[place]) and title[:1] == names[place][:1] for title in names) > 1:
            raise InputError(f"{name} has two columns named {names[place]}. Keep one.")
    table = Table({names[place]: np.array([cells[place] for _, cells in rows], str) for place in places})
    table.meta.update(lines=[at for at, _ in rows], units={names[place]: units[place] for place in places})
    return table


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":  # "RA (deg)" is one name.
        line = re.sub(r"(?<=\w)\s+(?=[(\[])", "", " ".join(line.split()))
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]


def _holds_values(line: str) -> bool:
    """Not a comment, an empty row or a rule."""
    return not line.lstrip().startswith("#") and re.search(r"\w", line) is not None


def _check_rows(rows: int, name: str) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"{name} is beyond the limit of {MAX_ROWS:,} rows for a list of sources. Cut it to the field.")


def _plain(title: str) -> str:
    return re.sub(r"[^a-z0-9]", "", _UNIT_IN_NAME.sub("", title).lower())


def _pairs(names: list[str]) -> Iterator[tuple[str, str, str]]:
    """The names of each pair of columns that gives positions, and its frame."""
    for (first, second), frame in _PAIRS.items():
        along, across = ([name for name in names if _plain(name) == wanted] for wanted in (first, second))
        yield from ((one, other, frame) for one, other in zip(along, across, strict=False))


def _holds_coordinates(names: list[str]) -> bool:
    """Whether astropy has stored a SkyCoord in these columns."""
    return any(name.endswith((".ra", ".l")) for name in names)


def positions_in(table: Table, name: str) -> list[Positions]:
    """Those of each pair of columns. A pair that is blank in every row is passed over."""
    _check_rows(len(table), name)
    if not len(table):
        raise InputError(f"{name} lists no source. For a fit without point sources, give none in its place.")
    found = [
        Positions(np.column_stack([column.icrs.ra.deg, column.icrs.dec.deg]), "icrs", title)
        for title, column in table.columns.items()
        if isinstance(column, SkyCoord)
    ]
    for first, second, frame in _pairs(table.colnames):
        if frame == "icrs":
            _check_equinox(table.meta, name)
        values = [
            _numbers(table, title, frame, name, hours=title == first and frame == "icrs") for title in (first, second)
        ]
        found.append(Positions(np.column_stack(values), frame, f"{first} and {second}"))
    return [one for one in found if np.isfinite(one.values).any()]


def place_of(table: Table, row: int) -> str:
    """A row's number, as its user would find it."""
    lines = table.meta.get("lines")
    return f"Line {lines[row]}" if isinstance(lines, list) and len(lines) == len(table) else f"Row {row + 1}"


def _check_equinox(header: Mapping[str, Any], name: str) -> None:
    system, equinox = str(header.get("RADESYS", header.get("RADECSYS", ""))), str(header.get("EQUINOX", 2000))
    if system.upper().startswith("FK4") or "2000" not in equinox:
        raise InputError(f"The positions in {name} are not for the equinox J2000. Convert them to ICRS.")


def _numbers(table: Table, title: str, frame: str, name: str, *, hours: bool) -> Floats:
    """A column in degrees or pixels, NaN where it is blank. With `hours`, 15:13:55 is a right ascension."""
    column, on_sky = table[title], frame in ("icrs", "galactic")
    if column.ndim > 1:
        raise InputError(f"Column {title} of {name} has several values in a row. Give one position a source.")
    named, below = _UNIT_IN_NAME.search(title), table.meta.get("units")
    written = str(column.unit or (named[1] if named else below.get(title, "") if isinstance(below, dict) else ""))
    written = written.strip("\"'[]() ").lower()
    if not (written in _UNITS if on_sky else written in ("", "pix", "pixel", "pixels", "px")):
        wanted = "degrees" if on_sky else "pixels"
        raise InputError(f"Column {title} of {name} is in {written[:40]}. Give it in {wanted}.")
    unit = _UNITS[written] if on_sky else None
    scale = 1.0 if unit is None else float(unit.to(u.deg))
    if column.dtype.kind in "iuf":
        return np.asarray(np.ma.filled(np.ma.array(column, dtype=float), np.nan) * scale)
    values = np.full(len(column), np.nan)
    for row, cell in enumerate(np.ma.filled(np.ma.array(column).astype(str), "")):
        text = re.sub(r"^([-+]?\d+),(\d+)$", r"\1.\2", cell.strip().replace("−", "-"))
        try:
            values[row] = float(text or "nan") * scale
        except ValueError:
            values[row] = _sexagesimal(text, unit or (u.hourangle if hours else u.deg)) if on_sky else np.inf
        if np.isinf(values[row]):
            example = "228.48 or 15:13:55.2" if on_sky else "12.5"
            raise InputError(f"{place_of(table, row)} of {name} has {cell[:40]} for {title}. Write it like {example}.")
    return values


def _sexagesimal(text: str, unit: u.UnitBase) -> float:
    """In degrees, or infinite if it is no angle."""
    try:
        with reading(""):
            return float(Angle(text, unit).deg)
    except InputError:
        return np.inf
