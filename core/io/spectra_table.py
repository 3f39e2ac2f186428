"""Sets of example spectra, in text, FITS, .npy, .npz or .mat files."""

import math
from dataclasses import replace
from pathlib import Path

import astropy.units as u
import numpy as np

from unweave.core.arrays import Floats
from unweave.core.data.limits import check_readable
from unweave.core.data.paths import expanded
from unweave.core.errors import InputError
from unweave.core.io.array_file import variables
from unweave.core.io.checksums import checksum_notes
from unweave.core.io.companions import role_of
from unweave.core.io.declared_tables import DeclaredTable, is_qdp, qdp_groups, qdp_spectra, read_declared
from unweave.core.io.files import InputFile, reading
from unweave.core.io.fits_file import Hdu, read_hdus
from unweave.core.io.medium import declared_medium
from unweave.core.io.spectra_set import LAYOUT, SpectraTable
from unweave.core.io.spectral_header import WAVELENGTH_LISTS, axis_kind, read_spectral_axis
from unweave.core.io.table_columns import from_columns, from_roles, oriented, with_listed_axis
from unweave.core.io.table_headings import AXIS, is_auxiliary, is_axis, spectral_unit
from unweave.core.io.text_table import read_text_table
from unweave.core.notes import Note
from unweave.core.text_encoding import any_text

_SPECTRA = ("spectra", "spectrum", "train", "flux", "data", "counts")


def read_spectra(path: str | Path, *, channels: int | None = None, columns: str | None = None) -> SpectraTable:
    """The spectra in a file: one a row, unless the table or the expected ``channels`` say otherwise.

    ``columns``, such as "axis+flux+error", is what the user says that each column holds.
    """
    file = InputFile(expanded(path))
    with reading(file.name):
        check_readable(file.name, 4 * file.size)
        if file.format == "fits":
            hdus = read_hdus(file)
            table = _from_fits(hdus, channels, columns)
            table = replace(table, notes=(*checksum_notes(hdus), *table.notes))
        elif file.format == "other":
            table = _from_text(any_text(file.read(0, file.size)), channels, columns, file.name)
        elif file.path.suffix.lower() in (".xlsx", ".ods"):
            raise InputError(f"{file.name} is a spreadsheet. Save its sheet of spectra as CSV.")
        else:
            table = _from_arrays(file, channels, columns)
    spectra = np.array(table.spectra, float, order="C")
    if not spectra.size or spectra.shape[1] < 2:
        raise InputError(f"{file.name} holds no spectrum of two channels or more. Save one spectrum in each row.")
    if not np.isfinite(spectra).all():
        sample, channel = np.argwhere(~np.isfinite(spectra))[0] + 1
        raise InputError(f"Spectrum {sample} of {file.name} has no number in channel {channel}. Correct or remove it.")
    read = f"{len(spectra):,} spectra of {spectra.shape[1]:,} channels were read."
    return replace(table, spectra=spectra, notes=(*table.notes, read))


def _from_matrix(
    values: Floats, names: list[str], channels: int | None, columns: str | None, file: str
) -> SpectraTable:
    return from_roles(values, names, columns) if columns else from_columns(values, names, channels, file)


def _from_text(text: str, channels: int | None, columns: str | None, file: str) -> SpectraTable:
    if (declared := read_declared(text, file)) is not None:
        if (table := _from_declared(declared, channels, columns, file)) is None:
            raise InputError(f"{file} holds no spectra. Give each its own column, beside one for the axis.")
        return table
    if is_qdp(text):
        table = qdp_spectra(text, file)
        return replace(from_roles(qdp_groups(text, file)[0], [], columns), edges=table.edges) if columns else table
    found = read_text_table(text, file)
    table = _from_matrix(found.values, found.names, channels, columns, file)
    return replace(table, notes=(*found.notes, *table.notes))


def _from_declared(found: DeclaredTable, channels: int | None, columns: str | None, file: str) -> SpectraTable | None:
    """Columns of numbers, or else one column with a spectrum in each row."""
    units = {name: spectral_unit(unit) for name, unit in found.units.items()}
    headings = {name: f"{name} [{unit}]" if unit else name for name, unit in units.items()}
    scalars = {name: values for name, values in found.columns.items() if values.ndim == 1}
    vectors = {name: values for name, values in found.columns.items() if values.ndim == 2}
    axes = [name for name in vectors if is_axis(name) or (units[name] and not is_auxiliary(name))]
    fluxes = [name for name in vectors if name not in axes and not is_auxiliary(name)]
    if not fluxes and len(scalars) > 1:
        values = np.column_stack(list(scalars.values()))
        table = _from_matrix(values, [headings[name] for name in scalars], channels, columns, file)
        return replace(
            table, parameters={name: scalars[name] for name in scalars if headings[name] in table.parameters}
        )
    fluxes = [name for name in fluxes if name.lower() in _SPECTRA] or fluxes
    if len(fluxes) != 1:
        return None
    spectra = vectors[fluxes[0]]
    lists = {headings[name]: vectors[name] for name in axes if vectors[name].shape == spectra.shape}
    if not all(np.allclose(each, each[0], rtol=1e-6, atol=0, equal_nan=True) for each in lists.values()):
        raise InputError(f"Each spectrum of {file} has its own channels. Resample them to one grid.")
    return with_listed_axis(SpectraTable(spectra, parameters=scalars), {name: each[0] for name, each in lists.items()})


def _from_arrays(file: InputFile, channels: int | None, columns: str | None) -> SpectraTable:
    found = variables(file)
    tables = [name for name, variable in found.items() if len(variable.shape) == 2 and min(variable.shape) > 1]
    tables = [name for wanted in _SPECTRA for name in tables if name.lower() == wanted][:1] or tables
    if len(tables) != 1:
        held = ", ".join(f"{name} {variable.shape}".strip() for name, variable in found.items()) or "no numbers"
        raise InputError(f"{file.name} holds {held}. Save one array of shape (samples, channels), named spectra.")
    lists = {
        name: variable.read().ravel().astype(float)
        for name, variable in found.items()
        if variable.shape and 1 < math.prod(variable.shape) == max(variable.shape)
    }
    values = found[tables[0]].read()
    axis = next((name for name in lists if AXIS.match(name) and len(lists[name]) in values.shape), None)
    if columns:
        table = from_roles(values.astype(float), [], columns)
    elif axis is None and values.shape[1] != channels:
        table = from_columns(values.astype(float), [], channels, file.name)
    else:
        table = oriented(values, channels if axis is None else len(lists[axis]))
    if axis is not None and len(lists[axis]) == table.spectra.shape[1]:
        named = [name for name in lists if is_axis(name) and len(lists[name]) == len(lists[axis])]
        table = with_listed_axis(table, {name: lists.pop(name) for name in named})
    parameters = {name: each for name, each in lists.items() if len(each) == len(table.spectra)}
    notes = (Note(f"The spectra come from the array {tables[0]}.", LAYOUT),) if len(found) > 1 else ()
    return replace(table, parameters=parameters, notes=(*notes, *table.notes))


def _from_fits(hdus: list[Hdu], channels: int | None, columns: str | None) -> SpectraTable:
    name = hdus[0].file.name
    if {"PARAMETERS", "ENERGIES", "SPECTRA"} <= {hdu.name for hdu in hdus}:
        raise InputError(f"{name} is an XSPEC table model, not a set of spectra. Give it as a model.")
    for hdu in sorted(hdus, key=lambda hdu: (hdu.name != "SPECTRA", len(hdu.shape) == 1)):
        if len(hdu.shape) in (1, 2) and not role_of(hdu) and hdu.name not in WAVELENGTH_LISTS:
            return _from_image(hdus, hdu, channels, columns)
        numeric = {
            hdu.header.text(f"TTYPE{column.number}"): (key, column.unit)
            for key, column in hdu.columns.items()
            if column.dtype and column.repeat and hdu.rows
        }
        values = {own: hdu.column(key) for own, (key, _) in numeric.items()}
        declared = DeclaredTable(values, {own: unit for own, (_, unit) in numeric.items()})
        if (table := _from_declared(declared, channels, columns, name)) is not None:
            medium = table.medium or declared_medium([hdu.header.over(hdus[0].header)], 0, [])
            return replace(table, medium=medium)
    raise InputError(f"{name} holds no set of spectra. Save them as a 2-D image, or in a column SPECTRA.")


def _is_stack(hdu: Hdu, channels: int | None) -> bool:
    """Whether an image's first axis, which has no type, is more than a count of pixels or of the expected channels."""
    untyped = hdu.header.text("CTYPE1").upper() in ("", "LINEAR")
    counts = hdu.header.number("CRVAL1", 0) in (0, 1) and hdu.header.number("CDELT1", 1) == 1
    return untyped and not counts and channels not in hdu.shape


def _from_image(hdus: list[Hdu], hdu: Hdu, channels: int | None, columns: str | None) -> SpectraTable:
    values, header = np.atleast_2d(hdu.image().read(np.s_[:,])), hdu.header
    if columns:
        return from_roles(values, [], columns)
    notes: list[str] = []
    # The header tells which way the spectra run. Failing that, the expected channels do.
    along = next((axis for axis in (1, 2) if axis <= len(hdu.shape) and axis_kind(header, axis) != "channel"), 0)
    table = oriented(values, channels) if not along else SpectraTable(values if along == 1 else values.T)
    along = along or (2 if table.notes else 1)
    axis = read_spectral_axis(hdus, hdu, header, along, table.spectra.shape[1], notes)
    unit = str(axis.unit)
    if axis.kind == "channel" and header.text("CRVAL1") and (len(hdu.shape) == 1 or _is_stack(hdu, channels)):
        # Stellar libraries give a start and a step, and no type or unit.
        axis = read_spectral_axis(hdus, hdu, header, 1, values.shape[1], notes := [], u.AA)
    if axis.kind == "channel":
        return replace(table, notes=(*table.notes, *notes))
    lists = [other.header for other in hdus if other.name in WAVELENGTH_LISTS]
    medium = declared_medium([header, *lists], along, []) if axis.kind.endswith("wavelength") else None
    edges = np.array([axis.lo.value, axis.hi.value])
    return replace(table, axis=axis.centers.value, edges=edges, unit=unit, medium=medium, notes=(*table.notes, *notes))
