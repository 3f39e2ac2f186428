"""FITS event lists."""

from dataclasses import replace

import astropy.units as u
import numpy as np
from astropy.wcs import WCS
from numpy.typing import NDArray

from unweave.core.arrays import Bools, Floats
from unweave.core.data.cube import Observation
from unweave.core.data.disk import reuse_freed_memory
from unweave.core.data.event_store import CHUNK, EventStore, Survey
from unweave.core.data.events import Events
from unweave.core.data.folding import Rmf
from unweave.core.data.missions import mission_of
from unweave.core.data.units import parse_unit
from unweave.core.errors import AmbiguousInputError, InputError
from unweave.core.io.event_energy import energy_columns, energy_rule
from unweave.core.io.fits_file import Hdu, choice_labels
from unweave.core.io.good_times import checked_times
from unweave.core.io.header import Header, observation_of
from unweave.core.io.sky_header import build_wcs, column_wcs
from unweave.core.progress import Progress

_POSITIONS = (("X", "Y"), ("RA", "DEC"), ("L", "B"), ("GLON", "GLAT"))
_NAMES = ("EVENTS", "STDEVT", "EVT", "EVENT")
# Swift's windowed timing and photodiode modes, Chandra's continuous clocking, XMM's timing and burst, Suzaku's P-sum.
_TIMING = ("WINDOWED", "LOWRATE", "PILEDUP", "CONTINUOUS", "CC33", "TIMING", "BURST", "PSUM")
_MODE_CARDS = ("DATAMODE", "READMODE", "CLK_MODE")


def event_hdus(hdus: list[Hdu]) -> list[Hdu]:
    """The tables that hold accepted events."""
    tables = [hdu for hdu in hdus if hdu.is_table and hdu.header.text("HDUCLAS2").upper() != "REJECTED"]
    named = [hdu for hdu in tables if hdu.name in _NAMES or hdu.header.text("HDUCLAS1").upper() in _NAMES]
    placed = (hdu for hdu in tables if _position_columns(hdu))
    return named or [hdu for hdu in placed if {"ENERGY", "PI", "PHA"} & set(hdu.columns) or energy_columns(hdu)]


def choose_events(tables: list[Hdu], hdus: list[Hdu]) -> Hdu:
    if len(tables) > 1:
        labels = choice_labels(tables, hdus)
        message = f"{tables[0].file.name} holds several event lists: {', '.join(labels)}. Choose one with --extension."
        raise AmbiguousInputError(message, "extension", labels)
    return tables[0]


def _position_columns(hdu: Hdu) -> tuple[str, str] | None:
    pairs = [pair for pair in _POSITIONS if set(pair) <= set(hdu.columns)]
    if len(pairs) > 1 and pairs[0] == ("X", "Y"):
        # eROSITA leaves X and Y at zero until the events are projected.
        some = hdu.sample("X")
        if not hdu.header.text(f"TCTYP{hdu.columns['X'].number}") or not np.nan_to_num(some).any():
            return pairs[1]
    return pairs[0] if pairs else None


def read_events(
    hdus: list[Hdu],
    hdu: Hdu,
    energy_scale: str | None,
    rmf: Rmf | None,
    progress: Progress,
    *,
    tag: str | None = None,
    good_times: bool = True,
) -> Events:
    """The events that have a position and an energy, read in chunks. ``tag`` names a column to keep, if it is there."""
    name, header, notes = hdu.file.name, hdu.header.over(hdus[0].header), list[str]()
    observation, positions = observation_of(header), _position_columns(hdu)
    if timing := [mode for key in _MODE_CARDS if (mode := header.text(key).upper()).startswith(_TIMING)]:
        raise InputError(
            f"{name} was taken in a timing mode ({timing[0]}), which has only one spatial dimension. "
            "Use a list from an imaging mode."
        )
    if positions is None:
        raise InputError(f"{name} has no sky positions (X and Y, or RA and DEC). Use a list from an imaging mode.")
    rule = energy_rule(hdu, observation, energy_scale, rmf, notes)
    if any(hdu.columns[column].repeat != 1 for column in (*positions, rule.column)):
        raise InputError(f"The positions and energies in {name} must be one number a row.")
    if not hdu.rows:
        raise InputError(f"{name} holds no events. Check the filters with which it was made.")
    on_pixels = positions == ("X", "Y")
    if on_pixels:
        wcs = column_wcs(header, (hdu.columns["X"].number, hdu.columns["Y"].number), notes)
    else:
        wcs = _plane_around(hdu, header, positions, notes)

    exposure, times = observation.exposure, None
    if good_times:
        exposure, times = checked_times(hdus, hdu, header, exposure, notes)
    tag = tag if tag in hdu.columns and hdu.columns[tag].dtype and hdu.columns[tag].repeat == 1 else None
    tags, untimely = EventStore(1, np.float64), 0

    reuse_freed_memory()
    store, flagged, whole_pixels = EventStore(), 0, on_pixels
    flags = next((flag for flag in ("STATUS", "FLAG") if flag in hdu.columns and hdu.columns[flag].dtype), None)
    limited = [column for column in positions if on_pixels and _keeps_limits(hdu, column)]
    for start in range(0, hdu.rows, CHUNK):
        table = hdu.table(slice(start, start + CHUNK))
        energy = rule.to_kev(hdu.decoded(rule.column, table))
        good = (energy > 1e-20) & (energy < 1e20)
        if on_pixels or wcs is None:
            x, y = (hdu.decoded(column, table) for column in positions)
            for column, values in zip(positions, (x, y), strict=True):
                if column in limited:
                    good &= ~_beyond_limits(hdu, column, values)
                values -= 1
        else:
            x, y = wcs.wcs_world2pix(*_angles(hdu, positions, table), 0)
        good &= (np.abs(x) < 1e9) & (np.abs(y) < 1e9)
        if times is not None:
            timely = times.contains(hdu.decoded("TIME", table))
            untimely += int(np.count_nonzero(good & ~timely))
            good &= timely
        if tag is not None:
            tags.add(hdu.decoded(tag, table)[good])
        if not good.all():
            x, y, energy = x[good], y[good], energy[good]
        store.add(x, y, energy)
        whole_pixels = whole_pixels and np.array_equal(x, np.floor(x)) and np.array_equal(y, np.floor(y))
        if flags is not None:
            flagged += int(np.count_nonzero(_flagged(hdu, flags, table, observation) & good))
        progress(0.9 * min(1, (start + CHUNK) / hdu.rows))
    kept = len(store)
    if not kept:
        raise InputError(f"None of the {hdu.rows:,} rows of {name} has both a position and an energy.")
    if lost := hdu.rows - kept - untimely:
        notes.append(f"{lost:,} rows without a valid position or energy were left out.")
    if untimely:
        notes.append(
            f"{untimely:,} events outside the good times (GTI) were left out, as the exposure leaves them out."
        )
    notes.append(_cleaning_note(header, flagged))
    if (grating := header.text("GRATING").upper()) in ("HETG", "LETG"):
        notes.append(
            f"Warning: the {grating} grating was in place, and its dispersed spectra make false components. "
            "Keep the zeroth order with --region."
        )
    survey = Survey.of(store, lambda fraction: progress(0.9 + 0.1 * fraction))
    observation = observation.changed(exposure=exposure)
    events = Events(name, store, survey, wcs, observation, rule.scale, on_pixels, whole_pixels, tuple(notes))
    return replace(events, by_rmf=rule.by_rmf, tags=tags or None)


def _keeps_limits(hdu: Hdu, name: str) -> bool:
    """Whether the column's own limits can be believed: most rows respect them."""
    values = hdu.sample(name)
    return bool(_beyond_limits(hdu, name, values).mean() <= 0.5)


def _beyond_limits(hdu: Hdu, name: str, values: Floats) -> Bools:
    """The positions that break the column's own limits, as placeholders such as -1 or 0 do."""
    number = hdu.columns[name].number
    lo, hi = hdu.header.number(f"TLMIN{number}", -np.inf), hdu.header.number(f"TLMAX{number}", np.inf)
    return (values < lo - 0.5) | (values > hi + 0.5)


def _angles(hdu: Hdu, names: tuple[str, str], table: NDArray[np.uint8]) -> tuple[Floats, Floats]:
    units = [parse_unit(hdu.columns[name].unit) for name in names]
    lon, lat = (
        hdu.decoded(name, table) * (unit.to(u.deg) if unit is not None and unit.is_equivalent(u.deg) else 1)
        for name, unit in zip(names, units, strict=True)
    )
    good = (np.abs(lon) <= 360) & (np.abs(lat) <= 90)
    return np.where(good, lon, np.nan), np.where(good, lat, np.nan)


def _plane_around(hdu: Hdu, header: Header, names: tuple[str, str], notes: list[str]) -> WCS:
    """A grid of arcseconds around the events: tangent for a small field, of equal areas for a wide one."""
    lon, lat = np.radians(_angles(hdu, names, hdu.table(slice(None, None, max(1, hdu.rows // 2**16)))))
    vectors = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])[:, np.isfinite(lon)]
    wcs = None
    if vectors.size:
        middle = np.median(vectors, axis=1)
        middle = middle / np.linalg.norm(middle) if middle.any() else vectors[:, 0]
        centre = np.degrees([np.arctan2(middle[1], middle[0]) % (2 * np.pi), np.arcsin(middle[2])]).round(4)
        projection = "TAN" if np.percentile(middle @ vectors, 2) > np.cos(np.radians(10)) else "ZEA"
        types = [axis + projection for axis in (("RA---", "DEC--") if names[0] == "RA" else ("GLON-", "GLAT-"))]
        wcs = build_wcs(header, types, ["deg"] * 2, centre, np.full(2, 0.5), np.diag([-1, 1]) / 3600, {}, notes)
    if wcs is None:
        raise InputError(f"The {names[0]} and {names[1]} columns of {hdu.file.name} hold no valid position.")
    notes.append(f"The events' {names[0]} and {names[1]} were put on a {projection} grid around their middle.")
    return wcs


def _flagged(hdu: Hdu, name: str, table: NDArray[np.uint8], observation: Observation) -> Bools:
    """The events that the mission's standard cleaning removes. Most missions also set harmless flags."""
    mission, flagged = mission_of(observation).name, np.zeros(len(table), bool)
    if mission == "Chandra ACIS" and hdu.columns[name].dtype == "u1":
        for bits in hdu.cells(name, table).T:
            flagged |= bits != 0
    elif mission == "Chandra ACIS":
        flagged |= hdu.decoded(name, table).reshape(len(table), -1).any(axis=1)
    elif mission == "XMM EPIC" and hdu.columns[name].repeat == 1:
        # The rejection bits of the selections XMMEA_EP and XMMEA_EM.
        rejected = 0xFA0000 if "PN" in observation.instrument.upper() else 0x766BA000
        flagged |= np.nan_to_num(hdu.decoded(name, table)).astype(np.int64) & rejected != 0
    return flagged


def _cleaning_note(header: Header, flagged: int) -> str:
    advice = "Unweave does not clean events: use the pipeline's screened list, with flares removed."
    if flagged:
        return f"Warning: {flagged:,} events are flagged as bad. {advice}"
    # Fermi's lists are screened by a bit of their EVENT_CLASS.
    screens = ("GRADE", "PATTERN", "STATUS", "EVENT_CLASS", "EVCLASS")
    filtered = any(word in header.text(key).upper() for key in header if key.startswith("DSTYP") for word in screens)
    if not filtered and (header.text("CONTENT").upper() == "EVT1" or header.text("HDUCLAS2").upper() == "ALL"):
        return f"Warning: the header marks this list as unscreened. {advice}"
    return "The events are taken to be cleaned by the mission's pipeline."
