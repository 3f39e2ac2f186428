"""Lists of point sources: region files and catalogues."""

import os
import re
from dataclasses import dataclass

import numpy as np
from astropy.table import Table

from unweave.core.arrays import Bools, Floats
from unweave.core.data.cube import Cube
from unweave.core.data.paths import expanded
from unweave.core.data.region_frames import PixelFrames, PixelGrid
from unweave.core.data.region_syntax import is_region_text
from unweave.core.data.regions import region_centres
from unweave.core.errors import InputError
from unweave.core.io.catalogue import Positions, fits_table, place_of, positions_in, text_table
from unweave.core.io.files import InputFile, is_text, reading
from unweave.core.io.region_file import MAX_FILE_BYTES, region_text
from unweave.core.notes import Note

MAX_POINTS = 1000
# Places that are closer than this, in pixels, are one source.
_SAME_PLACE = 0.5
_SHAPE = re.compile(r"[a-z] ?[(\[]{1,2} ?[-+\d]", re.I)
_COLUMNS = "Give a region file, or a table with columns named ra and dec, or x and y."


@dataclass(frozen=True, eq=False)
class PointList:
    """(k, 2) ``places``, as x and y from 0, and ``notes`` on how they were read."""

    places: Floats
    notes: tuple[Note, ...]


def points_setting(given: str | os.PathLike[str]) -> str:
    """What a recipe records: "auto", "none", a region's own text, or a file's absolute name."""
    if isinstance(given, str) and given.strip().lower() in ("auto", "none"):
        return given.strip().lower()
    if isinstance(given, str) and (not given or is_region_text(given)):
        return given
    return str(expanded(given).absolute())


def read_point_list(name: str, cube: Cube) -> PointList:
    """The sources of a region file or a catalogue that lie in the cube's field of view, each once."""
    label = "the list" if is_region_text(name) else expanded(name).name
    places, notes = _places(name, label, cube)
    if not len(places):
        raise InputError(f"{label} lists no source. For a fit without point sources, give none in its place.")
    inside = places[_in_field(places, cube)]
    if not len(inside):
        raise InputError(f"None of the {len(places):,} sources of {label} lies in the field. Check their coordinates.")
    if len(inside) > MAX_POINTS:
        raise InputError(
            f"{label} has {len(inside):,} sources in the field, and the limit is {MAX_POINTS:,}. List the brightest."
        )
    repeated = np.tril(np.linalg.norm(inside[:, None] - inside, axis=2) < _SAME_PLACE, -1).any(axis=1)
    if outside := len(places) - len(inside):
        words = (
            f"Of the {len(places):,} sources of {label}, those outside the field of view were left out: {outside:,}."
        )
        notes.append(Note(words, "points-outside"))
    if repeated.any():
        words = f"Sources of {label} within half a pixel of an earlier one were fitted with it: {repeated.sum()}."
        notes.append(Note(words, "points-repeated"))
    return PointList(inside[~repeated], tuple(notes))


def _places(name: str, label: str, cube: Cube) -> tuple[Floats, list[Note]]:
    if is_region_text(name):
        return region_centres(name, cube.wcs, cube.frames), []
    path = expanded(name)
    if not os.path.isfile(path):  # noqa: PTH113  (Path.is_file raises on a name that is too long)
        raise InputError(f"There is no list of point sources {path}. Give auto, none, or a file.")
    file = InputFile(path)
    with reading(label):
        size, plain = file.path.stat().st_size, is_text(file.path)
    if size >= MAX_FILE_BYTES:
        raise InputError(f"{label} is beyond the limit of {MAX_FILE_BYTES >> 20} MB for a list. Cut it to the field.")
    if not plain and file.format != "fits":
        raise InputError(f"{label} is neither text nor FITS. {_COLUMNS}")
    table = None if plain else fits_table(file)
    # CIAO's source lists are region tables too, whose X and Y are physical coordinates.
    if table is not None and ("SHAPE" not in table.colnames or "RA" in table.colnames):
        table.remove_columns({"X", "Y"} & set(table.colnames) if "SHAPE" in table.colnames else ())
        return _from_table(table, label, cube)
    text = ""
    try:
        text = region_text(file.path if plain else path)
        return region_centres(text, cube.wcs, cube.frames), []
    except InputError as error:
        if plain and (table := text_table(text, label)) is not None:
            return _from_table(table, label, cube)
        if _SHAPE.search(text) or table is not None:
            raise InputError(f"{label}: {error}") from None
        raise InputError(f"{label} holds no regions, and names no columns of positions. {_COLUMNS}") from None


def _from_table(table: Table, label: str, cube: Cube) -> tuple[Floats, list[Note]]:
    """Places on the sky come first, since pixels may be those of another image."""
    found = positions_in(table, label)
    if not found:
        raise InputError(f"{label} has no columns of positions. {_COLUMNS}")
    on_sky = [one for one in found if one.on_sky and cube.wcs is not None]
    if not (usable := on_sky or [one for one in found if not one.on_sky]):
        raise InputError(f"The cube has no sky coordinates, so {found[0].columns} cannot be placed. Give x and y.")
    first, *others = usable
    if len(blank := np.flatnonzero(~np.isfinite(first.values).all(axis=1))):
        raise InputError(f"{place_of(table, blank[0])} of {label} lacks its {first.columns}. Complete or remove it.")
    if first.on_sky and len(beyond := np.flatnonzero(np.abs(first.values[:, 1]) > 90)):
        raise InputError(f"{place_of(table, beyond[0])} of {label} lies beyond a pole. Check {first.columns}.")
    places = _on_grid(first, label, cube)
    for other in others:
        if (np.abs(_on_grid(other, label, cube) - places)[_in_field(places, cube)] > 1).any():
            raise InputError(f"In {label}, {first.columns} give other places than {other.columns}. Keep one pair.")
    if first.frame == "maps":
        return places, [Note(f"In {label}, {first.columns} were taken as pixels counted from 0.", "points-in-pixels")]
    return places, []


def _on_grid(positions: Positions, label: str, cube: Cube) -> Floats:
    if positions.frame != "maps":
        return PixelGrid(cube.wcs, cube.frames).to_pixels(positions.frame, positions.values)
    if not np.array_equal(cube.frames.image, PixelFrames().image):
        raise InputError(
            f"The cube is binned, cut or turned, so {positions.columns} in {label} could be its pixels or the file's. "
            "Give ra and dec, or for the file's pixels counted from 1, name the columns x_image and y_image."
        )
    return positions.values


def _in_field(places: Floats, cube: Cube) -> Bools:
    """Which lie in the image, on or beside a pixel that has data. A source's own peak is often masked."""
    inside: Bools = np.all((places > -0.5) & (places < [cube.shape[2] - 0.5, cube.shape[1] - 0.5]), axis=1)
    x, y = np.rint(places[inside]).astype(int).T
    seen = np.pad(cube.footprint, 1)
    inside[inside] = np.any([seen[y + down, x + across] for down in range(3) for across in range(3)], axis=0)
    return inside
