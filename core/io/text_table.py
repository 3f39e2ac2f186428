"""Tables of numbers in text, as people and spreadsheets save them.

`astropy.io.ascii` reads the formats that declare themselves (see `declared_tables`). It is not used for the others: of
32 ways to save one table that are read here, it reads 19. It refuses semicolons and decimal commas, and gives other
columns without an error after a title, a row of units or thousands separators.
"""

import csv
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.errors import InputError
from unweave.core.io.table_headings import spectral_unit
from unweave.core.notes import warning

AMBIGUOUS_NUMBER = "ambiguous-number"
_SEPARATORS = ("\t", ";", "|", ",", " ")
_NUMBER = re.compile(r"[-+]?(?=[.,]?\d)[\d.,' ]+(?:[eEdD][-+]?\d+)?")
_MISSING = re.compile(r"|-+|[-+]?(nan|inf|infinity)|n/?a|null|none|#.*", re.I)
# A spreadsheet's errors start like comments.
_COMMENT = re.compile(r"\s*(#(?!DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!|##+[,;\t])|%|//|!)")
_SUMMARY = re.compile(r"(grand |sub)?totals?\b|sum\b|mean\b|average\b", re.I)

Row = tuple[int, list[str]]


@dataclass(frozen=True, eq=False)
class TextTable:
    """The columns that hold numbers. ``names`` is empty when there is no header."""

    values: Floats
    names: list[str]
    notes: list[str]


def _split(line: str, separator: str) -> list[str]:
    """A line's cells, without quotes, a spreadsheet's leading = or empty cells at the end."""
    line = line.replace("\t", " ").strip() if separator == " " else line
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    cells = [cell.strip().removeprefix("=").strip("\"'").strip() for cell in cells]
    if separator == " ":
        cells = _with_units(cells)
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _with_units(cells: list[str]) -> list[str]:
    """Between spaces, "flux (erg / s)" is one heading. A row of units alone has one in each bracket."""
    if not any(cell.startswith(("(", "[")) for cell in cells):
        return cells
    unit = r"[(\[][^)\]]*[)\]]+"
    return re.findall(rf"{unit}|[^\s(\[]+(?:\s*{unit})?", " ".join(cells))


def _is_number(cell: str) -> bool:
    if not _NUMBER.fullmatch(cell):
        return False
    return any(_parse(cell, decimal) is not None for decimal in ".,")


def _parse(cell: str, decimal: str) -> float | None:
    """A number with this decimal mark, and perhaps the other mark, a space or an apostrophe between thousands."""
    whole, mark, rest = cell.lower().replace("d", "e").partition(decimal)
    if re.fullmatch(r"[-+]?[1-9]\d{0,2}([.,' ])\d{3}(\1\d{3})*", whole):
        whole = re.sub(r"[.,' ]", "", whole)
    try:
        return None if "." in whole + rest else float(whole + ("." if mark else "") + rest)
    except ValueError:
        return None


def _separator(lines: list[str]) -> str:
    """The separator under which most cells are numbers. Splitting at decimal commas leaves cells that are not."""
    some = lines[:: max(1, len(lines) // 24)]

    def score(separator: str) -> tuple[bool, float]:
        rows = [[cell for cell in _split(line, separator) if cell] for line in some]
        rows = [row for row in rows if any(map(_is_number, row))]
        share = float(np.median([sum(map(_is_number, row)) / len(row) for row in rows])) if rows else 0
        return 2 * sum(len(row) > 1 for row in rows) > len(rows) >= len(some) / 4, round(share, 2)

    return max(_SEPARATORS, key=score)


def read_text_table(text: str, name: str, holds: str = "spectra") -> TextTable:
    """Find the separator, the header and the decimal mark, and read the rows of numbers.

    `name` and what the table `holds` are for messages.
    Titles, comments, rules, totals and footnotes are left out. A row with a missing or unreadable number is an error.
    """
    if "\0" in text.rstrip("\0"):
        others = ", FITS, .npy or .npz" * (holds == "spectra")
        raise InputError(f"{name} is not a table of {holds}. Use CSV or text{others}.")
    text = unicodedata.normalize("NFKC", text).translate({0x2212: "-", 0x2013: "-", 0x2019: "'"})
    text = re.sub("[\ufeff\u200b\x1a\0]", "", text)
    lines = [(number, line) for number, line in enumerate(text.splitlines(), 1) if line.strip()]
    plain = [line for _, line in lines if not _COMMENT.match(line)]
    separator = _separator(plain)
    rows = [
        (number, cells) for number, line in lines if not _COMMENT.match(line) and (cells := _split(line, separator))
    ]
    numeric = [row for row in rows if 2 * sum(map(_is_number, row[1][-24:])) >= len([*filter(None, row[1][-24:])])]
    if not numeric:
        raise InputError(f"{name} holds no table of numbers. Save the {holds} as CSV, one in each row.")
    width = max(Counter(len(cells) for _, cells in numeric).items(), key=lambda item: (item[0] * item[1], item[0]))[0]
    full = [number for number, cells in numeric if len(cells) > width / 2]
    notes: list[str] = []
    above = [row for row in rows if row[0] < full[0] and len(row[1]) > width / 2]
    body = [row for row in rows if row[0] >= full[0] and (row[0] <= full[-1] or _starts_like(row, numeric[-1], width))]
    if not above:
        # NumPy writes the header as a comment.
        remarks = [
            (number, _COMMENT.sub("", line, 1)) for number, line in lines if number < full[0] and _COMMENT.match(line)
        ]
        headings = [(number, _split(line, separator)) for number, line in remarks[-3:] if re.search(r"\w", line)]
        with_units = len(headings) > 1 and _are_units(headings[-1][1])
        above = [row for row in headings[-2 if with_units else -1 :] if len(row[1]) == width]
    names = _names(above, width, name)
    if not names and len(body) > 1 and _heads(body[0][1], body[1][1]):
        names = body.pop(0)[1]
    headers = [names, *(cells for _, cells in above)]
    body = [row for row in body if row[1] not in headers and not all(re.fullmatch("[-=:+]*", cell) for cell in row[1])]
    if summaries := [row for row in body if _SUMMARY.match(next(filter(None, row[1])))]:
        notes.append(f"Line {summaries[0][0]} ({next(filter(None, summaries[0][1]))}) is a summary, and was left out.")
        body = [row for row in body if row not in summaries]
    if not body:
        raise InputError(f"{name} holds no table of numbers. Save the {holds} as CSV, one in each row.")
    for number, cells in body:
        if len(cells) != width:
            raise InputError(
                f"Line {number} of {name} has {len(cells)} values, and the others have {width}. Complete or remove it."
            )
    some = body[:: max(1, len(body) // 24)]
    kept = [column for column in range(width) if any(_is_number(cells[column]) for _, cells in some)]
    for column in range(kept[0], kept[-1]):
        if column not in kept and any(_MISSING.fullmatch(cells[column]) and cells[column] for _, cells in some):
            raise InputError(f"Column {column + 1} of {name} holds no numbers. Fill it in, or remove it.")
    text_of = dict(lines)
    if not names and separator != " " and all(_ends_empty(text_of[number], separator) for number, _ in body):
        notes.append(
            f"Warning: every line ends with an empty cell after column {width}. That column was left out: "
            "check that no values were lost from it."
        )
    names = (names + [""] * width)[:width] if names else []
    return TextTable(_numbers(body, kept, separator, name, notes), names and [names[column] for column in kept], notes)


def _ends_empty(line: str, separator: str) -> bool:
    """Whether the last cell is empty. A table drawn with bars has one at both ends of each line."""
    text = line.rstrip(" \"'")
    return text.endswith(separator) and not (separator == "|" and text.lstrip().startswith("|"))


def _starts_like(row: Row, last: Row, width: int) -> bool:
    """Whether a short line at the end is a row cut off, rather than a footnote."""
    return (
        len(row[1]) <= width
        and all(_is_number(cell) for cell in row[1][1:])
        and (_is_number(row[1][0]) or (len(row[1]) > 2 and row is last))
    )


def _are_units(cells: list[str]) -> bool:
    return any(spectral_unit(cell.strip("[]()")) for cell in cells[:2])


def _names(above: list[Row], width: int, name: str) -> list[str]:
    """The header, joined with a row of units under it. A header may lack the cell above the row labels."""
    headers = [cells for _, cells in above if width - 1 <= len(cells) <= width][-2:]
    headers = [[""] * (width - len(cells)) + cells for cells in headers]
    if not headers and above and len(above[-1][1]) == width + 1 and all(above[-1][1]):
        raise InputError(f'Column "{above[-1][1][-1][:40]}" of {name} has no values. Fill it in, or remove it.')
    if len(headers) == 2 and (len(set(headers[1])) < len(set(headers[0])) or _are_units(headers[1])):
        return [f"{title} [{unit.strip('[]()')}]" if unit else title for title, unit in zip(*headers, strict=True)]
    return headers[-1] if headers else []


def _heads(first: list[str], second: list[str]) -> bool:
    """Whether a row of mostly numbers is a header all the same, rather than a spectrum with a bad cell."""
    if len(first) != len(second):
        return False
    words = [(own, below) for own, below in zip(first, second, strict=True) if not _is_number(own)]
    if any(re.match(r"[^\W\d]\D*$", own) and not _MISSING.fullmatch(own) and _is_number(below) for own, below in words):
        return True
    # Otherwise it must run like an axis: under an empty corner, or beside headings such as "T1".
    numbers = [_parse(cell, "," if "," in cell else ".") or 0 for cell in first if _is_number(cell)]
    runs = len(numbers) > 2 and abs(np.sign(np.diff(numbers)).sum()) == len(numbers) - 1
    numbered = any(re.fullmatch(r"[^\W\d]+\d+", own) and _is_number(below) for own, below in words)
    return bool(runs and (numbered or (not first[0] and second[0])))


def _numbers(body: list[Row], kept: list[int], separator: str, name: str, notes: list[str]) -> Floats:
    """(rows, columns): the `kept` columns, read with the decimal mark under which the fewest cells fail."""
    cells = [[row[column] for column in kept] for _, row in body]
    marked = [cell for row in cells for cell in row if "," in cell]
    decimal = "."
    if marked or separator == ";":
        marked = [cell for row in cells for cell in row if ("," in cell or "." in cell) and _NUMBER.fullmatch(cell)]
        fails = {mark: sum(_parse(cell, mark) is None for cell in marked[:5000]) for mark in ".,"}
        if fails["."] != fails[","]:
            decimal = min(fails, key=fails.__getitem__)
        elif marked and not fails["."]:
            decimal = "," if separator != "," and "," in marked[0] else "."
            words = f"{marked[0]} could be read in two ways, and was taken as {_parse(marked[0], decimal):g}."
            notes.append(warning(words, AMBIGUOUS_NUMBER, {"number": marked[0]}))
    if decimal == ",":
        notes.append("The numbers have decimal commas.")
    values = np.empty((len(body), len(kept)))
    for index, row in enumerate(cells):
        try:
            values[index] = [float(cell) for cell in row] if decimal == "." else np.nan
        except ValueError:
            values[index] = np.nan
        for column in np.flatnonzero(~np.isfinite(values[index])):
            value = _parse(row[column], decimal) if _NUMBER.fullmatch(row[column]) else None
            if value is None or not np.isfinite(value):
                found = f'"{row[column][:40]}"' if row[column] else "nothing"
                raise InputError(
                    f"Line {body[index][0]} of {name} has {found} in column {kept[column] + 1}, where a number "
                    f'(with "{decimal}" as its decimal mark) belongs. Correct it, or remove the line.'
                )
            values[index, column] = value
    return values
