"""Regions between their text and an image's pixels. They are read as ``--region`` reads them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING

from unweave.app.gui.views.images.sky import Sky
from unweave.app.gui.views.pacing import Steps
from unweave.app.gui.views.regions.region_geometry import placed
from unweave.core.data.region_shapes import Term, written
from unweave.core.errors import InputError

if TYPE_CHECKING:
    from unweave.core.data.cube import Cube
    from unweave.core.data.region_frames import PixelGrid
    from unweave.core.data.regions import Area

STEP_REGIONS = 6


def grid_of(cube: Cube) -> PixelGrid:
    """Without a sky that DS9 knows, regions are kept in image coordinates, which are then the pixels on show."""
    from unweave.core.data.region_frames import PixelFrames, PixelGrid

    wcs = cube.wcs
    if wcs is not None and wcs.has_celestial and Sky(wcs).frame in ("ICRS", "FK5", "FK4", "FK4-NO-E", "Galactic"):
        return PixelGrid(wcs, cube.frames)
    return PixelGrid(None, PixelFrames(physical=cube.frames.physical))


def in_file_pixels(term: Term, cube: Cube) -> Term:
    """A region that was drawn on a cube without a sky, from the pixels on show to the file's own."""
    from unweave.core.data.region_frames import PixelGrid
    from unweave.core.data.regions import Area

    if grid_of(cube).wcs is not None:
        return term
    figures, own = Area.of(term, PixelGrid(None)).figures, PixelGrid(None, cube.frames)
    return replace(term, shapes=tuple(figure.in_frame("image", own).shape for figure in figures))


def to_text(areas: Iterable[Area]) -> str:
    return written(area.term for area in areas)


def from_text(text: str, grid: PixelGrid) -> Steps[tuple[list[Area], str]]:
    """The regions in DS9, CIAO or CRTF `text`, and a sentence on any that had to be left out."""
    if not text.strip():
        return [], ""
    from unweave.core.data.region_syntax import readable_terms

    try:
        terms, problems, drawings = readable_terms(text)
    except InputError as error:
        return [], str(error)
    areas = []
    for index, term in enumerate(terms):
        if index and index % STEP_REGIONS == 0:
            yield None
        try:
            areas.append(_lasting(term, grid))
        except InputError as error:
            problems.append(str(error).rstrip("."))
    problems += [f"A {drawing} has no area, and is not shown" for drawing in drawings]
    return areas, f"Some regions were left out. {problems[0]}." if problems else ""


def _lasting(term: Term, grid: PixelGrid) -> Area:
    """In one frame, and on the sky if there is one: pixels point elsewhere once the cube is cropped or binned anew."""
    area = placed(term, grid)
    frame = next((shape.frame for shape in term.shapes if shape.on_sky and shape.frame != "wcs"), None)
    frame = frame or ("image" if grid.wcs is None else grid.sky_frame)
    if area.is_shown:
        shapes = ((each if each.shape.frame == frame else each.in_frame(frame)).shape for each in area.figures)
        area = placed(replace(term, shapes=tuple(shapes)), grid)
    if not area.is_shown:
        raise InputError("One lies on a part of the sky that this image cannot show.")
    return area
