"""FITS cubes, with their variance and masks."""

import re

import astropy.units as u
import numpy as np

from unweave.core.arrays import Floats
from unweave.core.data.limits import check_length
from unweave.core.data.preparation import Preparation
from unweave.core.data.stored import StoredCube
from unweave.core.data.units import parse_unit
from unweave.core.data.voxels import Voxels
from unweave.core.errors import AmbiguousInputError
from unweave.core.io.companions import (
    DATA_NAMES,
    EXPOSURE_NAMES,
    Companions,
    missing_extensions,
    named_companions,
    role_of,
)
from unweave.core.io.conventions import too_large_for_counts, without_placeholder
from unweave.core.io.fits_file import Hdu, choice_labels
from unweave.core.io.given_axes import given_axis, given_unit
from unweave.core.io.header import observation_of
from unweave.core.io.layout import Layout, find_layout
from unweave.core.io.medium import declared_medium
from unweave.core.io.physical_header import pixel_frames
from unweave.core.io.sky_header import image_wcs
from unweave.core.io.spectral_header import WAVELENGTH_LISTS, axis_kind, doppler_terms, read_spectral_axis
from unweave.core.notes import Note


def data_hdus(hdus: list[Hdu], dimensions: int) -> list[Hdu]:
    """The cubes (3) or images (2) of a file that are not variances, masks or weights."""
    found = [hdu for hdu in hdus if min(sum(side > 1 for side in hdu.shape), 3) == dimensions]
    if dimensions == 3:
        # A cube one pixel wide is still a cube, if its header says so.
        found += [hdu for hdu in hdus if hdu not in found and _has_channels(hdu)]
    alone = dimensions == 3 and sum(len(hdu.shape) > 1 for hdu in hdus) == 1
    companions = named_companions(hdus)
    return [hdu for hdu in found if not role_of(hdu) and hdu.name not in companions] or (found if alone else [])


def _has_channels(hdu: Hdu) -> bool:
    sides = enumerate(hdu.shape[::-1], 1)
    return len(hdu.shape) > 2 and any(side > 1 and axis_kind(hdu.header, axis) != "channel" for axis, side in sides)


def choose_cube(cubes: list[Hdu], hdus: list[Hdu]) -> Hdu:
    named = cubes if len(cubes) == 1 else [hdu for hdu in cubes if hdu.name in DATA_NAMES]
    if len(named) != 1:
        labels = choice_labels(cubes, hdus)
        message = f"{cubes[0].file.name} holds several cubes: {', '.join(labels)}. Choose one with --extension."
        raise AmbiguousInputError(message, "extension", labels)
    return named[0]


def read_cube(hdus: list[Hdu], hdu: Hdu, preparation: Preparation) -> StoredCube:
    """The cube in this HDU; an image becomes a cube of one channel."""
    notes: list[str] = []
    described = hdu.header.over(hdus[0].header)
    # Coordinates are never pieced together from two headers.
    own = any(re.match(r"CTYPE\d|CRVAL\d", key) for key in hdu.header)
    header = hdu.header if own or hdus[0].shape not in ((), hdu.shape) else described
    if hdu.index:
        notes.append(Note(f"The data come from extension {hdu.label} (--extension).", "extension"))
    notes += missing_extensions(hdus, hdu)
    layout = find_layout(hdu, header, preparation.axes, notes)
    channel, y, x = layout.axes
    count = hdu.shape[-channel] if channel else 1
    check_length(hdu.file.name, count)
    spectral = given_axis(preparation.spectral_axis, count) if count > 1 else None
    if spectral is None:
        named = given_unit(preparation.spectral_axis) if channel else None
        spectral = read_spectral_axis(hdus, hdu, header, channel, count, notes, named)
    unit = hdu.header.text("BUNIT") or ("" if hdus[0].shape and hdu.index else described.text("BUNIT"))
    values, wcs = layout.arrange(hdu.image()), image_wcs(header, (x, y), notes)
    observation = observation_of(described).changed(**doppler_terms(header.over(described), channel, notes))
    if observation.beam is not None and described.positive("BMAJ") is None and preparation.beam is None:
        notes.append("The beam comes from the HISTORY that AIPS wrote (--beam).")
    beams = _beams(hdus, count, layout, notes)
    if beams is not None and observation.beam is None and (known := np.isfinite(beams).all(axis=1)).any():
        observation = observation.changed(beam=tuple(np.median(beams[known], axis=0).tolist()))
    values = without_placeholder(values, notes)
    voxels = Companions(hdus, hdu, layout, unit, notes).added_to(Voxels(values), preparation)
    medium = None
    if spectral.kind.endswith("wavelength") and preparation.medium is None:
        lists = [other.header for other in hdus if other.name in WAVELENGTH_LISTS]
        medium = declared_medium([header.over(described), *lists], channel, notes)
    if exposure := _is_exposure(hdu, preparation.unit or unit):
        notes.append(
            "Warning: these values are an exposure, not an observation. Open the observation, and give the exposure "
            "with --exposure-map."
        )
    counted = not exposure and (bool(unit) or spectral.kind != "energy" or not too_large_for_counts(values))
    frames = pixel_frames(header, x, y)
    return StoredCube(voxels, spectral, wcs, unit, beams, frames, observation, tuple(notes), medium, counted)


def _is_exposure(hdu: Hdu, unit: str) -> bool:
    parsed, classes = parse_unit(unit), (hdu.header.text(key).upper() for key in ("CONTENT", "HDUCLAS2"))
    named = role_of(hdu) in EXPOSURE_NAMES or any(name in EXPOSURE_NAMES for name in classes)
    return parsed.is_equivalent((u.s, u.m**2 * u.s)) if unit and parsed is not None else named


def _beams(hdus: list[Hdu], count: int, layout: Layout, notes: list[str]) -> Floats | None:
    """A beam for each channel, from the BEAMS table that CASA writes."""
    table = next((hdu for hdu in hdus if hdu.name == "BEAMS" and {"BMAJ", "BMIN", "BPA"} <= set(hdu.columns)), None)
    if table is None:
        return None
    columns = []
    for name, usual in (("BMAJ", u.arcsec), ("BMIN", u.arcsec), ("BPA", u.deg)):
        unit = parse_unit(table.columns[name].unit)
        columns.append(
            table.column(name) * (unit if unit is not None and unit.is_equivalent(u.deg) else usual).to(u.deg)
        )
    beams = np.column_stack(columns)
    order = table.column("CHAN") if "CHAN" in table.columns else np.arange(len(beams))
    if "POL" in table.columns and len(beams) > count:
        kept = table.column("POL") == max(layout.planes.values(), default=0)
        beams, order = beams[kept], order[kept]
    if len(beams) != count:
        notes.append(f"Warning: table BEAMS was not used: it has {len(beams)} beams for {count} channels.")
        return None
    return np.asarray(beams[np.argsort(order)])
