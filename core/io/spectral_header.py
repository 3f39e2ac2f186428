"""The spectral axis of a FITS cube.

wcslib, through astropy, computes the axes that are not linear. It cannot be handed the whole header: of the 45 public
and synthetic test cubes with a spectral axis, `WCS(header)` gives none for 10 (tables of energies, types such as
LAMBDA), raises on 2 (``M/S``, a blank fourth axis), and is four channels off on one that has CDELT3 beside a CD matrix
for the sky. It also takes wavelengths without a unit for metres.
"""

import re
from dataclasses import replace

import astropy.units as u
import numpy as np
from astropy.wcs import WCS

from unweave.core.arrays import Floats
from unweave.core.data.spectral import Kind, SpectralAxis, kind_of
from unweave.core.data.units import parse_unit
from unweave.core.errors import InputError
from unweave.core.io.fits_file import Hdu
from unweave.core.io.header import Header
from unweave.core.io.sky_header import matrix_card

_TYPES: dict[Kind, str] = {
    "air wavelength": "AWAV|AIR",
    "wavenumber": "WAVN|WAVE_?NUM",
    "wavelength": "WAVE|LAMBDA|LOGLAM|WVL",
    "frequency": "FREQ",
    "energy": "ENER|LOG_?ENER",
    "velocity": "VELO|VRAD|VOPT|FELO|VLSR|VHEL|VEL",
}
_SI: dict[Kind, u.UnitBase] = {"frequency": u.Hz, "velocity": u.m / u.s}
# The standards of rest of AIPS, in the order of VELREF.
_FRAMES = {"LSR": "LSRK", "HEL": "BARYCENT", "OBS": "TOPOCENT", "LSD": "LSRD", "GEO": "GEOCENTR"}
_FRAMES |= {"SOU": "SOURCE", "GAL": "GALACTOC"}
WAVELENGTH_LISTS = ("WAVE", "WAVELENGTH", "LAMBDA")


def axis_kind(header: Header, axis: int) -> Kind:
    """What an axis (counted from 1) measures, by its type or else by its unit."""
    name, unit = header.text(f"CTYPE{axis}").upper(), parse_unit(header.text(f"CUNIT{axis}"))
    named = next((kind for kind, pattern in _TYPES.items() if re.match(pattern, name)), None)
    return named or ("channel" if unit is None or name.startswith("STOKES") else kind_of(unit))


def read_spectral_axis(
    hdus: list[Hdu], hdu: Hdu, header: Header, axis: int, count: int, notes: list[str], unit: u.UnitBase | None = None
) -> SpectralAxis:
    """The channels along ``axis``. A table wins over the header; ``unit`` replaces the header's, or a missing one."""
    found = _from_bands(hdus, hdu, header, count, notes, unit)
    if found is None and (axis_kind(header, axis) == "channel" or not header.text(f"CRVAL{axis}")):
        found = _from_list(hdus, axis_kind(header, axis), count, notes, unit)
    if found is None:
        found = _from_cards(hdus, header, axis, count, notes, unit)
        if found is not None and found.kind.endswith("wavelength"):
            found = _checked_against_list(found, hdus, notes, unit)
    if found is not None:
        found = _with_listed_edges(found, hdus)
        numbers = np.array([found.centers.value, found.lo.value, found.hi.value])
        if (np.abs(numbers) < 1e30).all() and (numbers[2] > numbers[1]).all():
            rest, wavelength = header.positive("RESTFRQ", "RESTFREQ"), header.positive("RESTWAV")
            rest = rest or (wavelength and float((wavelength * u.m).to_value(u.Hz, u.spectral())))
            return replace(found, rest_frequency=rest * u.Hz if rest else None)
        notes.append("Warning: the file's spectral axis has blank, repeated or impossible values, and was left out.")
    return SpectralAxis.numbered(count)


def _from_bands(
    hdus: list[Hdu], hdu: Hdu, header: Header, count: int, notes: list[str], given: u.UnitBase | None
) -> SpectralAxis | None:
    """An EBOUNDS, BANDS or ENERGIES table."""
    for name in (header.text("BANDSHDU").upper(), f"{hdu.name}_BANDS", "EBOUNDS", "BANDS", "ENERGIES"):
        table = next((table for table in hdus if name and table.name == name and table.is_table), None)
        if table is None:
            continue
        pairs = [("E_MIN", "E_MAX"), ("ENERGY_MIN", "ENERGY_MAX"), ("ENERG_LO", "ENERG_HI"), ("ENERGY",)]
        pairs.insert(2, ("ENERGY_TRUE_MIN", "ENERGY_TRUE_MAX"))
        names = next((pair for pair in pairs if set(pair) <= set(table.columns)), None)
        if names is None:
            continue
        columns = [table.column(column).ravel() for column in names]
        if len(columns[0]) != count:
            notes.append(f"Warning: table {name} was not used: it has {len(columns[0])} rows for {count} channels.")
            continue
        unit = parse_unit(table.columns[names[0]].unit)
        if unit is None or kind_of(unit) == "channel":
            unit = given or (u.MeV if name == "ENERGIES" else u.keV)
            if given is None:
                notes.append(f"Warning: table {name} gives no energy unit. {unit} was assumed (--spectral-axis).")
        notes.append(f"The energies come from table {name}, not from the header.")
        if len(columns) == 1:
            return axis_from_centers(columns[0], unit, kind_of(unit))
        lo, hi = columns
        log = count > 1 and lo.min() > 0 and bool(np.ptp(np.log(hi / lo)) < 0.01 * np.log(hi / lo).mean())
        return SpectralAxis.from_edges(lo, hi, unit, kind_of(unit), log=log)
    return None


def _with_listed_edges(axis: SpectralAxis, hdus: list[Hdu]) -> SpectralAxis:
    """The axis with the edges in a CHANNELS table, which Unweave writes because centres do not show skipped bands."""
    for hdu in hdus:
        if hdu.name == "CHANNELS" and {"CENTER", "LO", "HI"} <= set(hdu.columns) and hdu.rows == len(axis):
            centers, lo, hi = (hdu.column(name).ravel() * axis.unit for name in ("CENTER", "LO", "HI"))
            if (abs(centers - axis.centers) < 1e-3 * (hi - lo)).all():
                return replace(axis, lo=lo, hi=hi)
    return axis


def axis_from_centers(centers: Floats, unit: u.UnitBase, kind: Kind) -> SpectralAxis:
    """Evenly spaced logarithms get edges halfway in the logarithm."""
    if len(centers) > 2 and centers.min() > 0:
        steps = np.diff(np.log(centers))
        if np.ptp(steps) < 1e-3 * abs(steps.mean()) and np.ptp(np.diff(centers)) > 0.01 * abs(np.diff(centers).mean()):
            half = np.exp(abs(steps.mean()) / 2)
            return SpectralAxis(centers * unit, centers / half * unit, centers * half * unit, kind)
    return SpectralAxis.from_centers(centers, unit, kind)


def _from_list(
    hdus: list[Hdu], kind: Kind, count: int, notes: list[str], unit: u.UnitBase | None
) -> SpectralAxis | None:
    """Wavelengths in an extension of their own. ``kind`` is the header's, which tells air from vacuum."""
    for hdu in hdus:
        if hdu.name in WAVELENGTH_LISTS and hdu.shape == (count,):
            centers = hdu.image().read()
            notes.append(f"The wavelengths come from extension {hdu.name}.")
            own = hdu.header.text("BUNIT")
            declared = kind_of(parse_unit(own) or u.one)
            if unit is None or declared != "channel":
                unit = _unit(own, "wavelength" if declared == "channel" else declared, centers, notes)
            return axis_from_centers(centers, unit, _kind_in(unit, kind))
    return None


def _kind_in(unit: u.UnitBase, kind: Kind) -> Kind:
    """What an axis measures in this unit. Air wavelengths stay air."""
    return kind if kind == "air wavelength" and unit.is_equivalent(u.m) else kind_of(unit)


def _checked_against_list(
    axis: SpectralAxis, hdus: list[Hdu], notes: list[str], unit: u.UnitBase | None
) -> SpectralAxis:
    """The wavelengths that an extension lists, if they differ from the header's `axis` and are plausible.

    Pipelines that list uneven wavelengths often leave a linear approximation of them in the header.
    """
    remarks: list[str] = []
    listed = _from_list(hdus, axis.kind, len(axis), remarks, unit)
    if listed is None or not (np.isfinite(listed.centers).all() and np.diff(listed.centers.value).all()):
        return axis
    theirs = axis.convert(listed.centers, axis.unit) if listed.kind != "velocity" else 0 * axis.centers
    if (abs(theirs - axis.centers) < 0.1 * axis.widths).all():
        return axis
    ordered = not np.ptp(np.sign(np.diff(listed.centers.value)))
    if not ordered or theirs.max() < axis.lo.min() or theirs.min() > axis.hi.max():
        fault = "lie outside the header's" if ordered else "are out of order"
        notes.append(f"Warning: the wavelengths that the file lists {fault}. Those of the header were used.")
        return axis
    notes += ["The header's wavelengths disagree with those that the file lists.", *remarks]
    return listed


def _from_cards(
    hdus: list[Hdu], header: Header, axis: int, count: int, notes: list[str], unit: u.UnitBase | None
) -> SpectralAxis | None:
    """The axis of CRVAL, CRPIX and the step. With w = step × (pixel − CRPIX), the value at a pixel is:

    CRVAL + w                 on a linear axis,
    CRVAL × exp(w / CRVAL)    with the standard's -LOG,
    10^(CRVAL + w)            with IRAF's and the SDSS's logarithms.
    """
    name, kind = header.text(f"CTYPE{axis}").upper(), axis_kind(header, axis)
    declared = parse_unit(header.text(f"CUNIT{axis}"))
    if unit is None and declared is not None and kind != "channel" != kind_of(declared) != kind.removeprefix("air "):
        notes.append(
            f"Warning: axis {axis} has the type {name}, and {declared} is no unit of that. The unit was believed; "
            "if it is wrong, name another with --spectral-axis."
        )
        unit = declared
    if unit is not None:
        kind = _kind_in(unit, kind)
    if kind == "channel":
        return None
    step = _step(header, axis, notes)
    if step is None and not name.endswith("-TAB"):
        notes.append(f"Warning: the header gives no step for axis {axis} (CDELT{axis}).")
        return None
    reference, unit_text = header.number(f"CRVAL{axis}", 0), header.text(f"CUNIT{axis}")
    if f"CRPIX{axis}" not in header and not name.endswith("-TAB"):
        notes.append(f"Warning: the header has no CRPIX{axis}. CRVAL{axis} was taken to be at the first channel.")
    if not header.text(f"CRVAL{axis}") and not name.endswith("-TAB"):
        notes.append(
            f"Warning: the header has no CRVAL{axis}, which was taken as 0. Check the channels (--spectral-axis)."
        )
    # Edges and centres alternate.
    first = header.number(f"CRPIX{axis}", 0 if name.endswith("-TAB") else 1)
    offsets: Floats = (step or 1) * (np.arange(1, 2 * count + 2) / 2 - first)
    if name.endswith("-TAB"):
        centers, table_unit = _looked_up(hdus, header, axis, reference + offsets[1::2])
        return axis_from_centers(centers, unit or _unit(table_unit or unit_text, kind, centers, notes), kind)
    log10 = name.startswith("LOG") or header.text("DC-FLAG") == "1"
    if name.endswith("-LOG") and kind != "velocity" and 2.5 < reference < 5 and abs(step or 1) < 1e-3:
        log10 = log10 or parse_unit(unit_text) in (u.AA, u.one)
    points: Floats
    if log10:
        points = 10 ** (reference + offsets)
        notes.append("The header's spectral values were read as base-10 logarithms.")
    elif name.endswith("-LOG"):
        points = reference * np.exp(offsets / reference)
    else:
        points = reference + offsets
    unit = unit or _unit(unit_text, kind, points, notes)
    if re.fullmatch(r"FELO.*|\w{4}-([FWVA]2[FWVA]|GR[IA])", name):
        points = _non_linear(header, axis, name, reference, offsets, unit)
    edges = SpectralAxis.from_edges(points[:-1:2], points[2::2], unit, kind)
    return replace(edges, centers=points[1::2] * unit)


def _step(header: Header, axis: int, notes: list[str]) -> float | None:
    """The change from one channel to the next: CD if the header has it, or else CDELT × PC. None if it has neither."""
    cd, pc = (matrix_card(header, prefix, axis, axis) for prefix in ("CD", "PC"))
    step = header.number(f"CDELT{axis}", 1 if pc and header.number(pc, 1) != 1 else 0) * header.number(pc or "-", 1)
    if cd and (from_cd := header.number(cd, 0)):
        if step not in (0, 1) and abs(step / from_cd - 1) > 1e-6:
            notes.append(f"The header's {cd} and CDELT{axis} disagree on the spectral step. {cd} was used.")
        return from_cd
    if step and any(re.fullmatch(r"CD\d_\d", key) for key in header):
        notes.append(f"The header has a CD matrix without the spectral step, which was taken from CDELT{axis}.")
    return step or None


def _unit(text: str, kind: Kind, values: Floats, notes: list[str]) -> u.UnitBase:
    """The unit in `text`; or else the one in which the `values` are of a usual size, with a note."""
    unit = parse_unit(text)
    if unit is not None and kind_of(unit) == kind.removeprefix("air "):
        if u.Unit(text, parse_strict="silent") != unit:
            notes.append(f'The spectral unit "{text}" was read as {unit}.')
        return unit
    size = float(np.median(np.abs(values)))
    if kind in _SI:
        unit = _SI[kind]
        if not text and (size > 1e6 if kind == "frequency" else np.ptp(values) > 2000):
            notes.append(f"The file gives no unit for the spectral axis, so it is in {unit}, as the standard says.")
            return unit
    elif kind == "wavenumber":
        unit = u.cm**-1 if size < 1e5 else u.m**-1
    elif kind == "energy":
        unit = u.J if size < 1e-5 else u.keV if size < 100 else u.eV
    else:
        unit = u.m if size < 0.05 else u.um if size < 300 else u.nm if size < 1000 else u.AA
    problem = f'gives "{text}", which is no unit of {kind}' if text else "gives no unit for the spectral axis"
    notes.append(f"Warning: the file {problem}. {unit} was assumed; if that is wrong, name it with --spectral-axis.")
    return unit


def _looked_up(hdus: list[Hdu], header: Header, axis: int, positions: Floats) -> tuple[Floats, str]:
    """The values of a -TAB axis at these `positions` of its index, by linear interpolation, and their unit."""
    name, column, index = (header.text(f"PS{axis}_{part}").upper() for part in range(3))
    table = next((hdu for hdu in hdus if hdu.name == name and column in hdu.columns), None)
    if table is None:
        raise InputError(
            f"The spectral axis of {header.file} is in table {name or '(unnamed)'}, which the file does not hold. "
            "Use the original file, or give the channels with --spectral-axis."
        )
    values = table.column(column).ravel()
    known = table.column(index).ravel() if index else np.arange(1.0, len(values) + 1)
    if not index and len(values) == len(positions) and (positions.min() < 0.5 or positions.max() > len(values) + 0.5):
        # The cards point outside a table that has exactly one value a channel.
        return values, table.columns[column].unit
    order = np.argsort(known)
    inside = (positions > known.min() - 1e-6) & (positions < known.max() + 1e-6)
    return np.where(inside, np.interp(positions, known[order], values[order]), np.nan), table.columns[column].unit


def _non_linear(header: Header, axis: int, name: str, reference: float, offsets: Floats, unit: u.UnitBase) -> Floats:
    """An axis that is linear in another quantity, such as optical velocity in channels of even frequency."""
    to_si = float(unit.si.scale)
    wcs = WCS(naxis=1)
    wcs.wcs.ctype = ["VOPT-F2W" if name.startswith("FELO") else name]
    wcs.wcs.crval, wcs.wcs.crpix = [reference * to_si], [0]
    # Optical velocity is the same function of the channel whatever the line, so any will do when none is named.
    wcs.wcs.restwav = header.positive("RESTWAV") or 0
    wcs.wcs.restfrq = header.positive("RESTFRQ", "RESTFREQ") or (0 if wcs.wcs.restwav else 1e9)
    wcs.wcs.set_pv([(1, m, header.number(f"PV{axis}_{m}", 0)) for m in range(7) if f"PV{axis}_{m}" in header])
    return np.asarray(wcs.wcs_pix2world(offsets * to_si, 1)[0] / to_si)


def doppler_terms(header: Header, axis: int, notes: list[str]) -> dict[str, str]:
    """The Doppler convention and the standard of rest of an axis. The older cards of AIPS are read as wcslib does."""
    name, code = header.text(f"CTYPE{axis}").upper(), int(header.positive("VELREF") or 0)
    kind, _, suffix = name.partition("-")
    frame = dict(enumerate(_FRAMES.values(), 1)).get(code % 256) or _FRAMES.get(
        "LSD" if suffix == "LSRD" else suffix[:3]
    )
    if kind == "VELO" and frame and "2" not in suffix:
        kind = "VRAD" if code >= 256 else "VOPT"
        if not code:
            notes.append(f"{name} without VELREF was read as an optical velocity, as wcslib reads it.")
    return {
        "velocity_type": "VOPT" if kind == "FELO" else kind if kind in ("VRAD", "VOPT", "VELO") else "",
        "spectral_frame": header.text("SPECSYS").upper() or frame or "",
    }
