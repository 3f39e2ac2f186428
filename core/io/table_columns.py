"""Telling the spectra of a table from its axis, its errors and its parameters."""

import re
from dataclasses import replace
from itertools import chain, cycle, islice

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.errors import InputError
from unweave.core.io.medium import medium_in
from unweave.core.io.spectra_set import LAYOUT, UNUSED_COLUMNS, SpectraTable
from unweave.core.io.table_headings import (
    CHANNEL,
    EDGE,
    FLUX,
    LABEL,
    NAMELESS,
    SAMPLE,
    SURE_AXIS,
    is_auxiliary,
    is_axis,
    numbered_columns,
    position_in,
    unit_in,
)
from unweave.core.io.table_patterns import (
    alternate_with_errors,
    first_row_is_axis,
    is_index,
    is_ordered,
    leading_bins,
    only_first_row_rises,
)
from unweave.core.notes import Note

_ROLES = re.compile(r"(skip\+)*rows|((axis|lo|hi|skip|error)\+)*flux(\+(axis|flux|skip|error))*")


class UnclearColumnsError(InputError):
    """The user must say what the columns of a table hold."""

    def __init__(self, doubt: str, *answers: str) -> None:
        choices = " or ".join(f"columns={answer}" for answer in answers)
        super().__init__(f"{doubt} Say what its columns hold, as in {choices} (for `unweave train`, --columns).")


def from_roles(values: Floats, names: list[str], text: str) -> SpectraTable:
    """The spectra in a table whose columns the user has named, as in "axis+flux+error".

    The roles repeat from the first flux, so that text also covers axis, flux, error, flux, error and so on.
    """
    roles = re.split(r"[+,\s]+", text.strip().lower())
    counts = tuple(roles.count(role) for role in ("axis", "lo", "hi"))
    if not _ROLES.fullmatch("+".join(roles)) or max(counts) > 1 or counts[1] != counts[2]:
        raise InputError(
            f'Cannot read "{text}" as columns. Join axis (or lo+hi), flux, error and skip with +, in the order of the '
            "file, as in axis+flux+error. Or write rows, if each row is a spectrum."
        )
    if roles[-1] == "rows":
        return SpectraTable(values[:, len(roles) - 1 :])
    start, width = roles.index("flux"), values.shape[1]
    if width < len(roles) or (width - start) % len(roles[start:]) or ("axis" in roles[start:] and width > len(roles)):
        raise InputError(f"The table has {width} columns of numbers, which columns={text} does not fit. Name each.")
    roles, names = list(islice(chain(roles, cycle(roles[start:])), width)), names or [""] * width
    fluxes = [i for i, role in enumerate(roles) if role == "flux"]
    table = SpectraTable(values[:, fluxes].T)
    if "lo" in roles:
        lo, hi = roles.index("lo"), roles.index("hi")
        table = _on_bins(table, np.sort(values.T[[lo, hi]], axis=0), [names[lo], names[hi]])
    return _on_centres(table, values[:, roles.index("axis")], names[roles.index("axis")]) if "axis" in roles else table


def oriented(values: Floats, channels: int | None) -> SpectraTable:
    """Rows are spectra, unless only the columns have the expected number of channels."""
    return _in_columns(values, []) if len(values) == channels != values.shape[1] else SpectraTable(values)


def from_columns(values: Floats, names: list[str], channels: int | None, file: str) -> SpectraTable:
    """The spectra in a table of numbers, whose ``names`` are empty if it has no headings."""
    if all(map(NAMELESS.fullmatch, names)):
        return _unlabelled(values, channels, file)
    if LABEL.fullmatch(names[0]) and len(names) > 2 and (names[0] or is_index(values[:, 0])):
        values, names = values[:, 1:], names[1:]
    bins = None if CHANNEL.match(names[-1]) else leading_bins(values)
    if bins and not any(map(FLUX.fullmatch, names[: bins[0]])):
        return _on_bins(_in_columns(values[:, bins[0] :], names[bins[0] :]), bins[1], names[: bins[0]])
    # Beside numbered channels, a lone "sigma" may be a parameter.
    numbered = numbered_columns([name for name in names if not is_auxiliary(name)] or names)
    errors = [
        i for i, name in enumerate(names) if is_auxiliary(name) and (not numbered or _is_one_of_many(name, names))
    ]
    if errors and any(not is_axis(name) for i, name in enumerate(names) if i not in errors):
        kept = [i for i in range(len(names)) if i not in errors]
        table = _labelled(values[:, kept], [names[i] for i in kept], channels, file)
        known = table.axis is not None or table.parameters or table.names or channels == table.spectra.shape[1]
        if numbered and not known and not CHANNEL.match(names[kept[-1]]):
            raise UnclearColumnsError(f"{file} has errors beside its values, and no axis to go by.", "flux+error")
        return replace(table, notes=(*table.notes, _left_out([names[i] for i in errors])))
    return _labelled(values, names, channels, file)


def _is_one_of_many(name: str, names: list[str]) -> bool:
    return bool(re.search(r"\d", re.split(r"[(\[]", name)[0])) or names.count(name) > 1


def _left_out(names: list[str]) -> Note:
    more = f" and {len(names) - 4} more" if len(names) > 4 else ""
    return Note(f"Not taken as spectra, by their headings: {', '.join(names[:4])}{more}.", UNUSED_COLUMNS)


def _labelled(values: Floats, names: list[str], channels: int | None, file: str) -> SpectraTable:
    """The spectra in a table with headings: in rows if those name channels, and in columns if one names an axis."""
    numbered = numbered_columns(names)
    # A heading such as "energy" may also be a parameter, beside columns that are named after their channels.
    in_rows = (
        bool(numbered)
        and (len(numbered) == channels != len(values) or bool(CHANNEL.match(names[-1]) or unit_in(names[-1])))
        and (position_in(names[-1]) is not None or bool(CHANNEL.match(names[-1])))
    )
    if not in_rows:
        samples = bool(numbered) and bool(SAMPLE.match(names[numbered[-1]]))
        if axes := _axis_columns(values, names, file, in_any_order=samples or not numbered):
            return _with_axis_columns(values, names, axes)
        in_columns = samples or len(values) == channels != len(numbered or names)
        if 0 not in numbered and (in_columns or not numbered or not names[0]) and _starts_with_axis(values):
            return _with_axis_columns(values, names, [0])
        if in_columns:
            return _in_columns(values, names)
    kept = numbered or list(range(len(names)))
    if all(re.fullmatch(r"\D+\d+", names[i]) and CHANNEL.match(names[i]) for i in kept):
        kept.sort(key=lambda i: int(re.sub(r"\D", "", names[i])))
    parameters = {name: values[:, i] for i, name in enumerate(names) if i not in kept and not LABEL.fullmatch(name)}
    notes = (Note(f"Taken as parameters, not as channels: {', '.join(parameters)}.", LAYOUT),) if parameters else ()
    positions = np.array([position_in(names[i]) for i in kept], float)
    unit = unit_in(names[kept[0]])
    if np.isnan(positions).any() or (is_index(positions) and not unit):
        return SpectraTable(values[:, kept], parameters=parameters, notes=notes)
    return SpectraTable(values[:, kept], positions, unit, parameters, notes)


def _starts_with_axis(values: Floats) -> bool:
    return first_row_is_axis(values.T) or only_first_row_rises(values.T)


def _axis_columns(values: Floats, names: list[str], file: str, *, in_any_order: bool) -> list[int]:
    """The columns of channel numbers, centres or edges: the first ones, the last, or any with an unmistakable name."""
    leading = next((i for i, name in enumerate(names) if not is_axis(name)), 0)
    named = [i for i, name in enumerate(names) if is_axis(name) and (i < leading or SURE_AXIS.match(name))]
    named = named or [len(names) - 1] * is_axis(names[-1])
    if not named and in_any_order and "[" in names[0] and unit_in(names[0]):
        named = [0]
    if len(named) == len(names) or all(is_ordered(values[:, i]) for i in named):
        return named * (len(named) < len(names))
    sure = [i for i in named if SURE_AXIS.match(names[i]) and in_any_order]
    if sure and len(np.unique(values[:, sure[0]])) < len(values):
        raise InputError(
            f"Values repeat in column {names[sure[0]]} of {file}, as if spectra stood one below another. "
            "Give each spectrum its own column. If each row is a spectrum, set columns=rows or columns=skip+rows."
        )
    return named if sure else []


def _in_columns(values: Floats, names: list[str]) -> SpectraTable:
    """Each column is a spectrum, but for errors, and for the odd ones beside a numbered series."""
    kept = [i for i, name in enumerate(names) if not is_auxiliary(name)] or list(range(values.shape[1]))
    series = numbered_columns([names[i] for i in kept]) if names else []
    if len(series) >= 0.8 * len(kept):
        kept = [kept[i] for i in series]
    notes = [Note("Each column was taken as a spectrum.", LAYOUT)]
    if others := [name for i, name in enumerate(names) if i not in kept]:
        notes.append(_left_out(others))
    return SpectraTable(values[:, kept].T, notes=tuple(notes), names=tuple(names[i] for i in kept if names))


def _with_axis_columns(values: Floats, names: list[str], axes: list[int]) -> SpectraTable:
    rest = [i for i in range(len(names)) if i not in axes]
    table = _in_columns(values[:, rest], [names[i] for i in rest])
    return with_listed_axis(table, {names[i]: values[:, i] for i in axes})


def with_listed_axis(table: SpectraTable, lists: dict[str, Floats]) -> SpectraTable:
    """The table on the channels that named lists of channel numbers, centres or edges give."""
    edges = [name for name in lists if EDGE.match(name)]
    centres = [name for name in lists if name not in edges and (unit_in(name) or not is_index(lists[name]))]
    if len(edges) > 1:
        return _on_bins(table, np.sort([lists[name] for name in edges[:2]], axis=0), edges + centres)
    return next((_on_centres(table, lists[name], name) for name in centres + edges), table)


def _on_centres(table: SpectraTable, centres: Floats, name: str) -> SpectraTable:
    if name.lower().startswith("loglam"):  # The SDSS's logarithm of the vacuum wavelength in Å.
        return replace(table, axis=10**centres, unit="Angstrom", medium="vacuum")
    notes = (*table.notes, Note(f"The channels were taken as those in {name or 'the first column'}.", LAYOUT))
    return replace(table, axis=centres, unit=unit_in(name) or table.unit, medium=medium_in(name), notes=notes)


def _on_bins(table: SpectraTable, edges: Floats, names: list[str]) -> SpectraTable:
    unit, medium = next(filter(None, map(unit_in, names)), ""), medium_in(" ".join(names))
    notes = (
        *table.notes,
        Note(f"Taken as the channels' bins, not as spectra: {', '.join(filter(None, names))}.", LAYOUT),
    )
    return replace(table, axis=edges.mean(axis=0), edges=edges, unit=unit, medium=medium, notes=notes)


def _unlabelled(values: Floats, channels: int | None, file: str) -> SpectraTable:
    """The spectra in a table without headings, by whether its first rows or columns look like an axis or like bins."""
    # pandas numbers the columns in a first row.
    body = values[1:] if values.shape[1] > 3 and is_index(values[0]) else values
    if bins := leading_bins(body):
        count, edges = bins
        _refuse_errors(body[:, count:], file, _roles_of_bins(body[:, :count], edges))
        return _on_bins(_in_columns(body[:, count:], []), edges, [f"columns 1 to {count}"])
    if bins := leading_bins(values.T):
        return _on_bins(SpectraTable(values[bins[0] :]), bins[1], [f"rows 1 to {bins[0]}"])
    rows, columns = values.shape
    to_resample = channels not in (rows, rows - 1, columns - 1) and not first_row_is_axis(values.T)
    if (first_row_is_axis(values) or (only_first_row_rises(values) and not only_first_row_rises(values.T))) and (
        channels in (None, columns) or to_resample
    ):
        axis = None if is_index(values[0]) else values[0]
        return SpectraTable(
            values[1:], axis, notes=(Note("The first row was taken as the channels, not as a spectrum.", LAYOUT),)
        )
    unsure = only_first_row_rises(values.T) and not first_row_is_axis(values.T)
    if unsure and channels not in (rows, columns):
        _refuse_errors(values[:, 1:], file, "axis+")
        raise UnclearColumnsError(f"The first column of {file} may be an axis, or a channel.", "axis+flux", "rows")
    if (unsure or first_row_is_axis(values.T)) and not (channels == columns != rows):
        if channels == columns - 1 != rows or (is_index(values[:, 0]) and channels != rows):
            note = "Warning: the first column was taken to number the rows, and each row as a spectrum."
            return SpectraTable(values[:, 1:], notes=(note,))
        _refuse_errors(values[:, 1:], file, "axis+")
        return with_listed_axis(_in_columns(values[:, 1:], []), {"": values[:, 0]})
    if channels != columns:
        _refuse_errors(values, file, "")
    return oriented(values, channels)


def _roles_of_bins(values: Floats, edges: Floats) -> str:
    """What the user would write for the columns that give these edges."""
    roles = [
        next((role for role, edge in zip(("lo", "hi"), edges, strict=True) if (column == edge).all()), "skip")
        for column in values.T
    ]
    return "+".join(roles if "hi" in roles else [*["skip"] * (len(roles) - 2), "axis", "skip"]) + "+"


def _refuse_errors(values: Floats, file: str, start: str) -> None:
    """Ask the user, if every second column looks like errors. ``start`` has the roles of the columns before these."""
    if alternate_with_errors(values):
        doubt = f"Every second column of {file} looks like the errors of the one before."
        raise UnclearColumnsError(doubt, f"{start}flux+error", f"{start}flux" if start else "rows")
