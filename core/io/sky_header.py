"""The sky WCS of an image or an event list, built from its own cards only.

astropy does every transformation. The cards are chosen and checked here first, because `WCS(header)` fails as a whole
on a bad spectral card, such as CUNIT3 = 'MICRONS', and misplaces the sky without an error on others: a quoted CRVAL1 =
'83.6' is read as 0, and ecliptic longitudes as right ascensions.
"""

import re
import warnings

import astropy.units as u
import numpy as np
from astropy.coordinates import BarycentricMeanEcliptic, SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from astropy.wcs.utils import wcs_to_celestial_frame

from unweave.core.arrays import Floats
from unweave.core.data.units import parse_unit
from unweave.core.io.header import BadCardError, Header

LONGITUDE = re.compile(r"RA(-|$)|[A-Z]LON|[A-Z]{2}LN-")
LATITUDE = re.compile(r"DEC(-|$)|[A-Z]LAT|[A-Z]{2}LT-")
# Equinoxes that are written where the frame belongs.
_EQUINOXES = {"J2000": ("FK5", 2000.0), "B1950": ("FK4", 1950.0)}


def matrix_card(header: Header, prefix: str, i: int, j: int) -> str | None:
    """The name under which the header has an element of CD or PC, old spellings included."""
    names = (f"{prefix}{i}_{j}", f"{prefix}{i:02}_{j:02}", f"{prefix}{i:03}{j:03}")
    return next((name for name in names if name in header), None)


def _matrix(header: Header, prefix: str, axes: tuple[int, int], diagonal: float) -> Floats | None:
    # A table's cards have a long and a short spelling: TPC3_4 and TP3_4.
    short = prefix[:2]
    names = [[matrix_card(header, prefix, i, j) or matrix_card(header, short, i, j) for j in axes] for i in axes]
    if not any(names[0] + names[1]):
        return None
    return np.array([[header.number(names[i][j] or "-", diagonal * (i == j)) for j in (0, 1)] for i in (0, 1)])


def _linear(header: Header, axes: tuple[int, int], keys: tuple[str, str, str, str], notes: list[str]) -> Floats:
    """(2, 2) world units a pixel: CD, or else CDELT × PC, or else CDELT rotated by CROTA.

    ``keys`` are the names of CD, PC, CDELT and CROTA in this kind of header.
    """
    cd, pc, cdelt, crota = keys
    matrix, turn = _matrix(header, cd, axes, 0), _matrix(header, pc, axes, 1)
    if matrix is not None and matrix.any():
        if turn is not None:
            notes.append("The header has both CD and PC for the sky. CD was used.")
        return matrix
    steps = np.array([header.number(f"{cdelt}{axis}", 1 if turn is not None else 0) for axis in axes])
    if turn is not None:
        return np.asarray(steps[:, None] * turn)
    if not header.text(f"{crota}{axes[1]}") and header.number(f"{crota}{axes[0]}", 0):
        notes.append(
            f"Warning: the rotation in {crota}{axes[0]} is ignored, as the standard says. "
            f"If the sky is turned, copy it to {crota}{axes[1]}."
        )
    angle = np.radians(header.number(f"{crota}{axes[1]}", 0))
    return np.asarray(np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]) * steps)


def image_wcs(header: Header, axes: tuple[int, int], notes: list[str]) -> WCS | None:
    """The WCS of the longitude and latitude axes (counted from 1), which become x and y."""
    types = [header.text(f"CTYPE{axis}").upper() for axis in axes]
    if not (LONGITUDE.match(types[0]) and LATITUDE.match(types[1])):
        notes.append("The file has no sky coordinates: positions are in pixels.")
        return None
    try:
        matrix = _linear(header, axes, ("CD", "PC", "CDELT", "CROTA"), notes)
        others = (j for j in range(1, 6) if j not in axes)
        links = (matrix_card(header, prefix, i, j) for j in others for i in axes for prefix in ("CD", "PC"))
        if link := next((name for name in links if name and header.number(name, 0)), None):
            notes.append(f"Warning: {link} moves the sky along another axis, and is ignored. Positions may be off.")
        extra = {key: header.number(key, 0) for key in ("LONPOLE", "LATPOLE") if header.text(key)}
        for key in header:
            if (match := re.fullmatch(r"PV(\d+)_(\d+)", key)) and int(match[1]) in axes:
                extra[f"PV{axes.index(int(match[1])) + 1}_{int(match[2])}"] = header.number(key, 0)
        values = np.array([header.number(f"CRVAL{axis}", np.nan) for axis in axes])
        pixels = np.array([header.number(f"CRPIX{axis}", 0) for axis in axes])
    except BadCardError as error:
        notes.append(f"Warning: the sky coordinates were left out. {error}")
        return None
    if not all(header.text(f"CRPIX{axis}") for axis in axes):
        notes.append("Warning: the header lacks the sky's reference pixel (CRPIX). It was taken as 0.")
    distorted = any(value for key, value in extra.items() if key.startswith("PV2"))
    if types[0].endswith("-TPV") or (types[0].endswith("-TAN") and distorted):
        # Their PV cards are a polynomial that holds only for the file's own CD, and binning changes that.
        types = [name[:-3] + "TAN" for name in types]
        extra = {key: value for key, value in extra.items() if not key.startswith("PV")}
        notes.append("Warning: the PV distortion of the sky coordinates is ignored.")
    if types[0].endswith("-TNX"):
        types = [name[:-3] + "TAN" for name in types]
        notes.append("Warning: the TNX distortion of the sky coordinates is ignored.")
    if types[0].endswith("-SIP") or "A_ORDER" in header:
        types = [name.removesuffix("-SIP") for name in types]
        notes.append("Warning: the SIP distortion of the sky coordinates is ignored.")
    units = [header.text(f"CUNIT{axis}") for axis in axes]
    return build_wcs(header, types, units, values, pixels, matrix, extra, notes)


def column_wcs(header: Header, columns: tuple[int, int], notes: list[str]) -> WCS | None:
    """The WCS of an event list's X and Y columns (counted from 1)."""
    types = [header.text(f"TCTYP{column}").upper() for column in columns]
    if not (LONGITUDE.match(types[0]) and LATITUDE.match(types[1])):
        notes.append("The X and Y columns have no sky coordinates: positions are in pixels.")
        return None
    try:
        values, pixels = (
            np.array([header.number(f"{key}{column}", np.nan) for column in columns]) for key in ("TCRVL", "TCRPX")
        )
        matrix = _linear(header, columns, ("TCD", "TPC", "TCDLT", "TCROT"), notes)
    except BadCardError as error:
        notes.append(f"Warning: the sky coordinates were left out. {error}")
        return None
    units = [header.text(f"TCUNI{column}") for column in columns]
    if all(parse_unit(unit) == u.pix for unit in units):
        # IXPE's lists give the unit of the columns here, in place of that of their coordinates.
        notes.append(f'The header gives the sky coordinates of X and Y in "{units[0]}". They were read in degrees.')
        units = ["deg"] * 2
    steps = np.hypot(*matrix.T)
    if steps.min() > 0.5 and parse_unit(units[0]) in (u.deg, u.one):
        # No X-ray telescope has pixels of half a degree.
        if not values.any():
            notes.append(
                f"Warning: the header's pixels of {steps[0]:.4g} degrees around (0, 0) were taken as arcseconds. "
                "Positions are offsets, such as from the Sun's centre, not RA and Dec."
            )
            return build_wcs(header, types, ["arcsec"] * 2, values, pixels, matrix, {}, notes)
        notes.append(f"Warning: pixels of {steps[0]:.4g} degrees cannot be right, so positions are in pixels.")
        return None
    return build_wcs(header, types, units, values, pixels, matrix, {}, notes)


def build_wcs(
    header: Header,
    types: list[str],
    units: list[str],
    values: Floats,
    pixels: Floats,
    matrix: Floats,
    extra: dict[str, float],
    notes: list[str],
) -> WCS | None:
    """A WCS in degrees, as PC and CDELT, in the header's frame; ``None``, with a note, if the numbers make none."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            degrees = np.array([u.Unit(parse_unit(unit or "deg") or unit).to(u.deg) for unit in units])
            matrix, values = matrix * degrees[:, None], values * degrees
            if any(name.endswith("-TAB") for name in types):
                raise ValueError("they are in a lookup table, and only projections are read")
            if not np.isfinite([*values, *pixels, *matrix.flat]).all() or not 1e-30 < abs(np.linalg.det(matrix)) < 1e5:
                raise ValueError("the reference point or the pixel size is missing or impossible")
            if not types[0].startswith(("RA", "GLON", "ELON")):
                raise ValueError(f"{types[0]} is not equatorial, galactic or ecliptic")
            if any(len(name) < 8 for name in types):
                types = [name.rstrip("-").ljust(5, "-") + "TAN" for name in types]
                notes.append("Warning: the header names no sky projection. TAN was assumed.")
            steps = np.hypot(*matrix.T) * np.where(np.diag(matrix) < 0, -1, 1)
            cards = fits.Header(extra)
            for i in (0, 1):
                cards.update({f"CTYPE{i + 1}": types[i], f"CUNIT{i + 1}": "deg", f"CRVAL{i + 1}": values[i]})
            frame = header.text("RADESYS", "RADECSYS").upper()
            if types[0].startswith(("RA", "ELON")):
                if frame in ("ICRS", "FK5", "FK4", "FK4-NO-E"):
                    cards["RADESYS"] = frame
                elif frame in _EQUINOXES:
                    cards["RADESYS"], cards["EQUINOX"] = _EQUINOXES[frame]
                elif frame:
                    notes.append(
                        f"Warning: the sky's frame {frame} is not known, and was ignored. Positions may be off."
                    )
                equinox = re.fullmatch(r"[JB]?([\d.]+(?:E\+?\d+)?)", header.text("EQUINOX", "EPOCH").upper())
                if equinox and frame != "ICRS" and float(equinox[1]) > 0:
                    cards["EQUINOX"] = float(equinox[1])
            for i in (0, 1):
                cards.update({f"CRPIX{i + 1}": pixels[i], f"CDELT{i + 1}": steps[i]})
                cards.update({f"PC{i + 1}_{j + 1}": matrix[i, j] / steps[i] for j in (0, 1)})
            wcs = WCS(cards)
            wcs.wcs.set()
            if types[0].startswith("ELON"):
                wcs = without_ecliptic(wcs)
                notes.append("The ecliptic coordinates were converted to ICRS. The pixels are unchanged.")
            wcs_to_celestial_frame(wcs)
    except (ValueError, KeyError, MemoryError) as error:
        # wcslib reports some impossible cards as a lack of memory.
        reason = "wcslib refuses their cards" if isinstance(error, MemoryError) else str(error).strip().splitlines()[-1]
        reason = reason.rstrip(".")
        notes.append(f"Warning: the sky coordinates cannot be used ({reason}), so positions are in pixels.")
        return None
    return wcs


def without_ecliptic(wcs: WCS) -> WCS:
    """An ecliptic grid in ICRS, because astropy takes its longitude and latitude for RA and Dec; any other as it is."""
    if not wcs.wcs.ctype[0].startswith("ELON"):
        return wcs
    frame = BarycentricMeanEcliptic(equinox=f"J{np.nan_to_num(wcs.wcs.equinox, nan=2000)}")
    lon, colatitude = wcs.wcs.cel.euler[:2]
    # The projection's own pole stays where it is on the sky; the pole of the coordinates moves around it.
    reference, pole = SkyCoord([wcs.wcs.crval, (lon, 90 - colatitude)], unit="deg", frame=frame)
    turn = pole.position_angle(SkyCoord(0, 90, unit="deg")).deg
    converted = wcs.deepcopy()
    converted.wcs.ctype = ["RA--" + wcs.wcs.ctype[0][4:], "DEC-" + wcs.wcs.ctype[1][4:]]
    converted.wcs.crval = reference.icrs.ra.deg, reference.icrs.dec.deg
    converted.wcs.lonpole, converted.wcs.latpole = (wcs.wcs.lonpole - turn) % 360, pole.icrs.dec.deg
    converted.wcs.radesys, converted.wcs.equinox = "ICRS", np.nan
    converted.wcs.set()
    return converted
