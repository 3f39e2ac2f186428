"""Spectra and responses for XSPEC and Sherpa, as OGIP 92-007 and CAL/GEN/92-002 define them.

The channels are the cube's, in order of rising energy and counted from 1.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.io import fits

from unweave.core.arrays import Floats, Ints
from unweave.core.data.response import Response
from unweave.core.data.units import is_counts, parse_unit
from unweave.core.products import headers
from unweave.core.products.summed import CONSTRAINT_NOTE, ERRORS_NOTE, TOTAL_ERRORS_NOTE, Spectra
from unweave.core.separation.physical.sky import sees_unevenly
from unweave.core.separation.result import Result

# Fitting programs refuse a bin that starts at 0 keV, where a power law is infinite.
_LOWEST_ENERGY = 1e-5


def why_no_pha(result: Result, response: Response | None) -> str | None:
    counted = not result.unit or is_counts(result.unit) or _is_rate(result.unit)
    if result.spectral.kind != "energy" or result.density or not counted:
        return "PHA files are for counts on an energy axis, which this cube does not hold."
    if response is None:
        return "PHA files need the instrument's response, and this run had none. Give its ARF and RMF (--arf, --rmf)."
    return None


def pha_writers(
    result: Result, response: Response, summed: Callable[[], Spectra], stems: Sequence[str], tag: str
) -> dict[str, Callable[[Path], None]]:
    """Each file's name, with the function that writes it. `stems` name the components, and `tag` the region.

    With an exposure map or a PSF each spectrum names its own ARF and RMF, which hold its component's mean exposure.
    They go by its index alone, since a PHA file's header must spell them in ASCII.
    """

    def pha(index: int, name: str, constrained: bool, path: Path) -> None:
        write_pha(result, summed(), index, response, name, path, constrained=constrained)

    def exposed(write: Callable[[Result, Response, Path], None], index: int, path: Path) -> None:
        exposures = summed().exposures
        matrix = response.matrix * (1 if exposures is None else exposures[index])
        words = f"{response.description}, times the mean exposure of component {index}"
        write(result, replace(response, matrix=matrix, description=words), path)

    writers: dict[str, Callable[[Path], None]] = {}
    own = sees_unevenly(result)
    names = [f"response_{index}{tag}" if own else f"response{tag}" for index in range(len(stems))]
    for index, (stem, component) in enumerate(zip(stems, result.components, strict=True)):
        writers[f"spectrum_{stem}{tag}.pha"] = partial(pha, index, names[index], False)
        if component.model or component.fixed:
            writers[f"constrained_{stem}{tag}.pha"] = partial(pha, index, names[index], True)
    for ending, write in {"rmf": write_rmf, **({"arf": write_arf} if response.has_area else {})}.items():
        writers[f"response{tag}.{ending}"] = partial(write, result, response)
        writers |= {f"{name}.{ending}": partial(exposed, write, index) for index, name in enumerate(names) if own}
    return writers


def write_pha(
    result: Result, spectra: Spectra, index: int, response: Response, stem: str, path: Path, *, constrained: bool
) -> None:
    """One component's spectrum as a count rate, without the background. `stem` names the response's files."""
    order = _rising(result)
    exposure = _seconds(result) or 1.0
    seconds = 1.0 if _is_rate(result.unit) else exposure
    values = (spectra.fitted if constrained else spectra.unconstrained)[index, order] / seconds
    error = spectra.error[index, order] / seconds
    good = np.isfinite(values) & np.isfinite(error) & (error > 0)
    columns = [
        fits.Column("CHANNEL", "J", array=np.arange(1, len(order) + 1)),
        fits.Column("RATE", "D", "count/s", array=np.where(good, values, 0)),
        fits.Column("STAT_ERR", "D", "count/s", array=np.where(good, error, 0)),
        fits.Column("QUALITY", "I", array=np.where(good, 0, 5)),
        fits.Column("GROUPING", "I", array=np.ones(len(order))),
    ]
    total = spectra.fitted_error if constrained else None
    if total is not None:
        columns.append(fits.Column("TOTAL_ERR", "D", "count/s", array=total[index, order] / seconds))
    table = _table(result, columns, "SPECTRUM", ("SPECTRUM", "NET", "RATE", "TYPE:I"), "1.2.1")
    header = table.header
    header.update(TLMIN1=1, TLMAX1=len(order), EXPOSURE=exposure, AREASCAL=1.0, BACKSCAL=1.0, CORRSCAL=1.0)
    header.update(BACKFILE="none", CORRFILE="none", POISSERR=False, SYS_ERR=0.0)
    headers.set_text(header, "RESPFILE", f"{stem}.rmf")
    headers.set_text(header, "ANCRFILE", f"{stem}.arf" if response.has_area else "none")
    headers.describe_component(header, result, index)
    headers.add_provenance(header, result)
    kind = "as separated" if constrained else "unconstrained"
    remarks = [f"Component {index} ({kind}) over {spectra.area}, without the background. Fit it with chi-square."]
    remarks += [
        ERRORS_NOTE,
        *[TOTAL_ERRORS_NOTE] * (total is not None),
        CONSTRAINT_NOTE,
        *spectra.caveats,
        *pha_caveats(result, response),
    ]
    for remark in remarks:
        headers.add_comment(header, remark)
    _write(result, [table], path)


def pha_caveats(result: Result, response: Response) -> list[str]:
    """What would make a fit of the exported spectra misleading."""
    caveats = []
    if not _seconds(result):
        caveats.append("The exposure is unknown and is written as 1 s, so fitted normalisations are not fluxes.")
    if not response.has_area:
        caveats.append("No ARF was given, so the response lacks the effective area and fitted slopes will be wrong.")
    if not response.has_redistribution:
        caveats.append("No RMF was given, so the exported one is a Gaussian stand-in. Do not trust fits of lines.")
    return caveats


def write_arf(result: Result, response: Response, path: Path) -> None:
    energies, matrix = _trimmed(result, response)
    area = fits.Column("SPECRESP", "E", "cm**2", array=matrix.sum(axis=1))
    table = _table(result, [*energies, area], "SPECRESP", ("RESPONSE", "SPECRESP"), "1.1.0")
    headers.add_comment(table.header, "The area for detection within the exported channels. Use it only with its RMF.")
    headers.add_comment(table.header, response.description)
    _write(result, [table], path)


def write_rmf(result: Result, response: Response, path: Path) -> None:
    energies, matrix = _trimmed(result, response)
    if response.has_area:
        area = matrix.sum(axis=1, keepdims=True)
        matrix = matrix / np.where(area > 0, area, 1)
    rows, channels = matrix.shape
    columns = [
        *energies,
        fits.Column("N_GRP", "I", array=np.ones(rows)),
        fits.Column("F_CHAN", "J", array=np.ones(rows)),
        fits.Column("N_CHAN", "J", array=np.full(rows, channels)),
        fits.Column("MATRIX", f"{channels}E", array=matrix),
    ]
    table = _table(result, columns, "MATRIX", ("RESPONSE", "RSP_MATRIX", "REDIST"), "1.3.0")
    table.header.update(TLMIN4=1, TLMAX4=channels, LO_THRES=0.0, NUMGRP=rows, NUMELT=matrix.size)
    headers.add_comment(table.header, response.description)
    order = _rising(result)
    columns = [
        fits.Column("CHANNEL", "J", array=np.arange(1, channels + 1)),
        fits.Column("E_MIN", "E", "keV", array=result.spectral.lo.to_value("keV")[order]),
        fits.Column("E_MAX", "E", "keV", array=result.spectral.hi.to_value("keV")[order]),
    ]
    bounds = _table(result, columns, "EBOUNDS", ("RESPONSE", "EBOUNDS"), "1.2.0")
    bounds.header.update(TLMIN1=1, TLMAX1=channels)
    _write(result, [table, bounds], path)


def _seconds(result: Result) -> float | None:
    return result.instrument.seconds or result.observation.exposure


def _is_rate(unit: str) -> bool:
    return parse_unit(unit) in (u.count / u.s, u.count / u.s / u.pix)


def _rising(result: Result) -> Ints:
    return np.argsort(result.spectral.centers.value)


def _trimmed(result: Result, response: Response) -> tuple[list[fits.Column], Floats]:
    """The energy columns and the matrix, without the energies at either end that reach no channel."""
    used = np.flatnonzero(response.matrix.any(axis=1))
    rows = slice(used[0], used[-1] + 1) if len(used) else slice(None)
    energies = [
        fits.Column("ENERG_LO", "E", "keV", array=np.maximum(response.energy_lo[rows], _LOWEST_ENERGY)),
        fits.Column("ENERG_HI", "E", "keV", array=response.energy_hi[rows]),
    ]
    return energies, response.matrix[rows][:, _rising(result)]


def _table(
    result: Result, columns: list[fits.Column], name: str, classes: tuple[str, ...], version: str
) -> fits.BinTableHDU:
    table = fits.BinTableHDU.from_columns(columns, headers.observation_header(result), name=name)
    for key, absent in (("TELESCOP", "UNKNOWN"), ("INSTRUME", "UNKNOWN"), ("FILTER", "NONE")):
        table.header.setdefault(key, absent)
    table.header.update({f"HDUCLAS{level}": text for level, text in enumerate(classes, 1)})
    table.header.update(HDUCLASS="OGIP", HDUVERS=version, CHANTYPE="PI", DETCHANS=len(result.spectral))
    return table


def _write(result: Result, tables: list[fits.BinTableHDU], path: Path) -> None:
    headers.write_fits([fits.PrimaryHDU(header=headers.observation_header(result)), *tables], path)
