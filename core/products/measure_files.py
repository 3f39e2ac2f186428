"""A table of measurements as text for the eye, and as ECSV, CSV and LaTeX files."""

import math
import os
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.table import Table

from unweave.core.atomic import replacing
from unweave.core.data.paths import expanded
from unweave.core.data.typeset import Style, escaped, power_of_ten, split_scale, symbol, unit_label
from unweave.core.errors import InputError
from unweave.core.products.measure import FLAGS
from unweave.core.products.spectra import write_rows
from unweave.core.products.text import ascii_text

SUFFIXES = {".ecsv": "ECSV", ".csv": "CSV", ".tex": "LaTeX"}
_PLACES = {"radius": "Radius", "angle": "Angle", "position_angle": "Position angle"}
_RAISED = dict(zip(FLAGS, "ᵃᵇᶜᵈᵉᶠᵍʰ", strict=True))


@dataclass(frozen=True)
class Printed:
    """The ``cells`` of each row, under ``titles`` and ``units``. ``footnotes`` explain the marks in them."""

    titles: list[str]
    units: list[str]
    cells: list[list[str]]
    footnotes: list[str]
    notes: list[str]


def printed(table: Table, style: Style = "plain") -> Printed:
    """The columns that a paper would show, rounded to their errors, with each one's power of ten in its unit."""
    flags = [str(text).split() for text in np.ma.filled(table["flags"], "")]
    used = [flag for flag in FLAGS if any(word.partition(":")[0] == flag for words in flags for word in words)]
    signs = [f"$^{{{letter}}}$" for letter in "abcdefgh"] if style == "latex" else list(_RAISED.values())
    marks = dict(zip(used, signs, strict=False))

    def marked(texts: list[str], *wanted: str) -> list[str]:
        found = ([marks[word.partition(":")[0]] for word in wanted if word in words] for words in flags)
        return [_joined(text, own, style) for text, own in zip(texts, found, strict=True)]

    def words(name: str) -> list[str]:
        return [_text(str(text), style) for text in table[name]]

    columns = [("Region", "", marked(words("region"), "cut", "outside"))]
    for name, title in _PLACES.items():
        if name in table.colnames:
            spans = zip(table[f"{name}_lo"], table[f"{name}_hi"], strict=True)
            cells = [f"{lo:.4g}{'--' if style == 'latex' else '–'}{hi:.4g}" * bool(hi > lo) for lo, hi in spans]
            columns.append((title, unit_label(str(table[name].unit), style), cells))
    columns.append(("Component", "", marked(words("name"), "misfit", "free", "point")))
    for column in table.columns.values():
        if "label" in column.meta and f"{column.name}_error" in table.colnames:
            unit, cells = _numbers(table, column.name, style)
            own = [f"{flag}:{column.meta.get('parameter')}" for flag in ("constant", "bound", "faint")]
            columns.append((_title(column.meta["label"], style), unit, marked(cells, *own)))
    titles, units, cells_by_column = zip(*columns, strict=True)
    notes = [note for note in table.meta.get("comments", ()) if note.partition(":")[0] not in FLAGS]
    return Printed(
        list(titles),
        list(units),
        [list(row) for row in zip(*cells_by_column, strict=True)],
        [f"{marks[flag]} {FLAGS[flag]}" for flag in used],
        [_text(note, style) for note in notes],
    )


def _joined(text: str, marks: list[str], style: Style) -> str:
    if style != "latex" or not marks:
        return text + "".join(marks)
    raised = "^{" + ",".join(mark[3] for mark in marks) + "}$"
    return text[:-1] + raised if re.fullmatch(r"\$[-\d][^$]*\$", text) else f"{text}${raised}"


def _text(text: str, style: Style) -> str:
    """LaTeX stops at most characters beyond Latin-1 that `escaped` does not know, so those are spelled out."""
    text = escaped(text, style)
    if style != "latex":
        return text
    return "".join(sign if sign.isascii() or "À" <= sign <= "ÿ" else escaped(ascii_text(sign), style) for sign in text)


def _title(label: str, style: Style) -> str:
    return symbol(label, style) if label.isascii() else _text(label, style)


def _scaled_by(table: Table, name: str) -> list[str]:
    """The columns that set this one's power of ten. Lines share one, as do a flux and its unabsorbed twin."""
    lines = [
        one.name for one in table.itercols() if {"line", "label"} <= set(one.meta) and one.unit == table[name].unit
    ]
    twin = name.removeprefix("unabsorbed_")
    return lines if name in lines else [twin if twin in table.colnames else name]


def _numbers(table: Table, name: str, style: Style) -> tuple[str, list[str]]:
    """A column's unit and its cells."""
    values, errors = np.array([table[title].tolist() for title in (name, f"{name}_error")], float)
    sizes = np.abs(np.array([table[other].tolist() for other in _scaled_by(table, name)], float))
    sizes = sizes[np.isfinite(sizes) & (sizes != 0)]
    typical = math.floor(math.log10(np.quantile(sizes, 0.75))) if sizes.size else 0
    power = 0 if -3 <= typical < 5 else typical
    scale, rest = split_scale("" if table[name].unit is None else str(table[name].unit))
    parts = [power_of_ten(power + scale, style)] * bool(power + scale) + [unit_label(rest, style)] * bool(rest)
    cells = [
        _cell(value, error, style) for value, error in zip(values / 10.0**power, errors / 10.0**power, strict=True)
    ]
    return (r"\," if style == "latex" else " ").join(parts), cells


def _cell(value: float, error: float, style: Style) -> str:
    """The error has two digits, and the value as many decimals. Without an error it has four digits."""
    if not math.isfinite(value):
        return r"\ldots" if style == "latex" else "–"
    numbers = (value, error) if error > 0 else (value,)
    places = (1 - math.floor(math.log10(error))) if error > 0 else 3 - math.floor(math.log10(abs(value) or 1))
    texts = [f"{round(float(number), min(places, 12)) + 0.0:.{min(max(places, 0), 12)}f}" for number in numbers]
    return "$" + r" \pm ".join(texts) + "$" if style == "latex" else " ± ".join(texts).replace("-", "−")


def save_table(table: Table, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a table from `measure` as its file's name ends: ``.ecsv``, ``.csv``, or ``.tex`` for a journal.

    ECSV and CSV hold every column in full. LaTeX holds those that a paper shows, rounded to their errors. An existing
    file is replaced only with `overwrite`.
    """
    path = expanded(path)
    check_suffix(path)
    if path.suffix.lower() == ".tex" and not {"region", "name", "flags"} <= set(getattr(table, "colnames", ())):
        raise InputError("A LaTeX table needs the columns region, name and flags, as `measure` gives them. Keep them.")
    with replacing(path, overwrite=overwrite) as scratch:
        if path.suffix.lower() == ".csv":
            _write_csv(table, scratch)
            return
        with scratch.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
            if path.suffix.lower() == ".ecsv":
                table.write(file, format="ascii.ecsv")
            else:
                file.write(_latex(table))


def check_suffix(path: Path) -> None:
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"A table cannot be written as {path.name}. End its name in {', '.join(SUFFIXES)}.")


def _write_csv(table: Table, path: Path) -> None:
    titles = [
        f"{column.name} [{column.unit}]" if str(column.unit or "") else column.name for column in table.itercols()
    ]
    rows = zip(*(column.tolist() for column in table.itercols()), strict=True)
    write_rows([list(titles), *(["" if one is None or one != one else one for one in row] for row in rows)], path)


def _latex(table: Table) -> str:
    """A table that needs no package. A region is named in its first row alone."""
    shown, lines = printed(table, "latex"), []
    named = shown.titles.index("Component")
    for before, row in zip([None, *shown.cells], shown.cells, strict=False):
        repeated = next((k for k in range(named) if before is None or before[k] != row[k]), named)
        lines.append(" & ".join([""] * repeated + row[repeated:]) + r" \\")
    target = _text(table.meta.get("target", ""), "latex")
    return "\n".join(
        [
            r"\begin{table*}",
            rf"\caption{{Fluxes and parameters of the components{f' of {target}' * bool(target)}.}}",
            r"\centering\footnotesize\setlength{\tabcolsep}{4pt}\renewcommand{\arraystretch}{1.15}",
            rf"\begin{{tabular}}{{{'l' * (named + 1)}{'c' * (len(shown.titles) - named - 1)}}}",
            r"\hline\hline",
            " & ".join(shown.titles) + r" \\",
            " & ".join(f"({unit})" if unit else "" for unit in shown.units) + r" \\",
            r"\hline",
            *lines,
            r"\hline",
            r"\end{tabular}",
            r"\par\smallskip\raggedright",
            *(note.replace("1 sigma", r"$1\sigma$") for note in shown.notes),
            *shown.footnotes,
            r"\end{table*}",
            "",
        ]
    )
