"""OGIP response files: ARF, RMF and RSP."""

from pathlib import Path

import astropy.units as u
import numpy as np
from scipy import sparse

from unweave.core.arrays import Floats
from unweave.core.data.folding import Arf, Rmf, averaging
from unweave.core.data.units import parse_unit
from unweave.core.errors import InputError
from unweave.core.io.files import InputFile, damaged, reading
from unweave.core.io.fits_file import Hdu, read_hdus
from unweave.core.io.header import observation_of


def area_hdus(hdus: list[Hdu]) -> list[Hdu]:
    return [hdu for hdu in hdus if {"ENERG_LO", "ENERG_HI", "SPECRESP"} <= set(hdu.columns)]


def matrix_hdus(hdus: list[Hdu]) -> list[Hdu]:
    return [hdu for hdu in hdus if {"ENERG_LO", "ENERG_HI", "F_CHAN", "N_CHAN", "MATRIX"} <= set(hdu.columns)]


def read_arf(path: str | Path) -> Arf:
    file = InputFile(path)
    with reading(file.name):
        hdus = read_hdus(file)
        if not area_hdus(hdus):
            hint = "It is a response matrix: give it with --rmf." if matrix_hdus(hdus) else "Check --arf."
            raise InputError(f"{file.name} is not an ARF: it has no SPECRESP column. {hint}")
        hdu = area_hdus(hdus)[0]
        lo, hi = _bins(hdu, "ENERG_LO", "ENERG_HI")
        area = _in_unit(hdu, "SPECRESP", u.cm**2)
        if area.shape != lo.shape or not np.isfinite(area).all() or area.max() <= 0:
            raise damaged(file.name, "its areas are blank or zero")
        order = _ascending(lo, hi, file.name)
        return Arf(
            file.name, lo[order], hi[order], area[order].clip(0), observation_of(hdu.header.over(hdus[0].header))
        )


def read_rmf(path: str | Path) -> Rmf:
    """An RMF, or an RSP that includes the area. Several matrices in one file are added."""
    file = InputFile(path)
    with reading(file.name):
        hdus = read_hdus(file)
        tables = matrix_hdus(hdus)
        if not tables:
            hint = "It is an effective area: give it with --arf." if area_hdus(hdus) else "Check --rmf."
            raise InputError(f"{file.name} is not an RMF: it has no MATRIX extension. {hint}")
        bounds = next((hdu for hdu in hdus if {"E_MIN", "E_MAX"} <= set(hdu.columns)), None)
        if bounds is None:
            raise damaged(file.name, "it has no EBOUNDS extension")
        channel_lo, channel_hi = _bins(bounds, "E_MIN", "E_MAX")
        tables.sort(key=lambda hdu: -hdu.rows)
        lo, hi, matrix, first = _matrix(tables[0], bounds)
        for table in tables[1:]:
            other_lo, other_hi, other, _ = _matrix(table, bounds)
            matrix = matrix + averaging(other_lo, other_hi, lo, hi) @ other
        header = tables[0].header.over(hdus[0].header)
        # Probabilities add up to 1 at most. The extension's name is no guide: XMM calls every matrix SPECRESP MATRIX.
        has_area = header.text("HDUCLAS3").upper() == "FULL" or float(np.percentile(matrix.sum(axis=1), 90)) > 2
        kind = header.over(bounds.header).text("CHANTYPE").upper()
        return Rmf(file.name, lo, hi, matrix, channel_lo, channel_hi, first, kind, has_area, observation_of(header))


def _in_unit(hdu: Hdu, name: str, wanted: u.UnitBase) -> Floats:
    values, unit = hdu.column(name).ravel(), parse_unit(hdu.columns[name].unit)
    return values * float(unit.to(wanted)) if unit is not None and unit.is_equivalent(wanted) else values


def _bins(hdu: Hdu, low: str, high: str) -> tuple[Floats, Floats]:
    lo, hi = _in_unit(hdu, low, u.keV), _in_unit(hdu, high, u.keV)
    if not len(lo) or not np.isfinite([lo, hi]).all():
        raise damaged(hdu.file.name, f"the energies of {hdu.label} are missing")
    return np.minimum(lo, hi), np.maximum(lo, hi)


def _ascending(lo: Floats, hi: Floats, name: str) -> np.ndarray:
    """The rows that have a width, in order of energy."""
    order = np.argsort(lo)
    order = order[(hi[order] > lo[order]) & (hi[order] > 0)]
    if not len(order) or (lo[order][1:] < (lo[order][:-1] + hi[order][:-1]) / 2).any():
        raise damaged(name, "its energy bins overlap")
    return order


def _matrix(hdu: Hdu, bounds: Hdu) -> tuple[Floats, Floats, sparse.csr_array, int]:
    """Unpack a MATRIX table: its energy edges in keV, the sparse (energies, channels) matrix, and the first channel."""
    lo, hi = _bins(hdu, "ENERG_LO", "ENERG_HI")
    with hdu.in_astropy() as table:
        groups, starts, lengths, cells = (table.data[name] for name in ("N_GRP", "F_CHAN", "N_CHAN", "MATRIX"))
        values, channels = [], []
        for count, start, length, row in zip(groups, starts, lengths, cells, strict=True):
            start, length = (np.ravel(each)[: max(int(count), 0)].astype(np.int64) for each in (start, length))
            row = np.ravel(row)
            if len(start) != count or length.min(initial=0) < 0 or length.sum() > len(row):
                raise damaged(hdu.file.name, "a row of its matrix is shorter than its groups")
            values.append(row[: length.sum()].astype(np.float32))
            channels.append(np.arange(length.sum()) + np.repeat(start - (np.cumsum(length) - length), length))
    value, channel = np.concatenate(values), np.concatenate(channels)
    if not len(value) or not np.isfinite(value).all():
        raise damaged(hdu.file.name, "its matrix is blank")
    # Without TLMIN the standard counts from 1, but some files follow their EBOUNDS from 0.
    from_zero = channel.min() == 0 or ("CHANNEL" in bounds.columns and bounds.column("CHANNEL").min() == 0)
    first = int(hdu.header.number(f"TLMIN{hdu.columns['F_CHAN'].number}", 0 if from_zero else 1))
    if channel.min() < first or channel.max() >= first + bounds.rows:
        raise damaged(hdu.file.name, "its matrix has channels that its EBOUNDS lacks")
    ends = np.r_[0, np.cumsum([len(row) for row in values])]
    matrix = sparse.csr_array((value, channel - first, ends), shape=(len(lo), bounds.rows))
    order = _ascending(lo, hi, hdu.file.name)
    return lo[order], hi[order], matrix[order], first
