"""Drawing and editing regions. Points are (x, y) arrays of the image's pixels.

Every edit is made in the shape's own frame, so what is shown is what its text selects.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.data.region_shapes import Kind, Shape, Term, pairs

if TYPE_CHECKING:
    from unweave.core.data.region_frames import PixelGrid
    from unweave.core.data.region_geometry import Figure
    from unweave.core.data.regions import Area

KINDS = ("Circle", "Ellipse", "Box", "Polygon", "Annulus")
# In pixels.
SMALLEST = 0.5
_CROSS = np.array([(1, 0), (0, 1), (-1, 0), (0, -1)], float)
_SQUARE = np.array([(1, 1), (-1, 1), (-1, -1), (1, -1)], float)

# What a handle changes, and which one of its kind it is.
Handle = tuple[str, Any]


def placed(term: Term, grid: PixelGrid) -> Area:
    from unweave.core.data.regions import Area

    return Area.of(term, grid)


def new_region(kind: str, centre: Floats, reach: Floats, grid: PixelGrid) -> Area:
    """The region of a drag from its `centre` to `centre + reach`: on the sky, if the image has one."""
    frame = "image" if grid.wcs is None else grid.sky_frame
    half = np.maximum(np.abs(reach), SMALLEST)
    if kind == "Polygon":
        return placed(Term((Shape("polygon", frame, pairs(grid.from_pixels(frame, centre + _SQUARE * half))),)), grid)
    outline: Kind = "box" if kind == "Box" else "ellipse" if kind == "Ellipse" else "circle"
    shape = Shape(outline, frame, pairs(grid.from_pixels(frame, centre[np.newaxis])), ((1, 1),))
    area = placed(Term((shape,)), grid)
    if outline != "circle":
        area = pulled(area, ("turn", 0), centre + _CROSS[0])
    area = pulled(area, ("size", (0, 0)), centre + reach)
    ((radius, _),) = area.figures[0].shape.rings
    return _changed(area, rings=((radius / 2, radius / 2), (radius, radius))) if kind == "Annulus" else area


def kind_of(area: Area) -> str:
    shape = area.figures[0].shape
    if len(area.figures) > 1:
        return "Region"
    return "Sector" if shape.sector else "Annulus" if len(shape.rings) > 1 else shape.kind.capitalize()


def handles(area: Area, reach: float) -> dict[Handle, Floats]:
    """Where the region can be taken hold of. The handle that turns it lies `reach` beyond its edge."""
    figure = area.figures[0]
    shape = figure.shape
    if len(area.figures) > 1 or not (shape.rings or shape.kind == "polygon"):
        return {}
    if shape.kind == "polygon":
        (ring,) = figure.outlines
        corners: dict[Handle, Floats] = {("vertex", index): point for index, point in enumerate(ring[:-1])}
        return corners | {("edge", index): point for index, point in enumerate((ring[1:] + ring[:-1]) / 2)}
    offsets: dict[Handle, Floats] = {
        ("size", (number, index)): corner * half
        for number, half in enumerate(shape.rings)
        for index, corner in enumerate(_CROSS if shape.kind == "circle" else _SQUARE)
    }
    if shape.kind != "circle":
        offsets["turn", 0] = np.array([shape.rings[-1][0] + reach * _pixel(figure), 0])
    points = figure.from_plane(np.array(list(offsets.values())))
    return {handle: point for handle, point in zip(offsets, points, strict=True) if np.isfinite(point).all()}


def moved(area: Area, step: Floats) -> Area:
    shapes = (
        replace(figure.shape, points=_in_own_frame(figure, figure.points + step)) if figure.outlines else figure.shape
        for figure in area.figures
    )
    return placed(replace(area.term, shapes=tuple(shapes)), area.figures[0].grid)


def pulled(area: Area, handle: Handle, point: Floats) -> Area:
    """The region with a `handle` taken to `point`. The middle of a polygon's edge becomes a new vertex."""
    (action, which), figure = handle, area.figures[0]
    shape = figure.shape
    if action in ("vertex", "edge"):
        before, after = shape.points[: which + (action == "edge")], shape.points[which + 1 :]
        return _changed(area, points=(*before, *_in_own_frame(figure, point[np.newaxis]), *after))
    offset = figure.to_plane(point)
    if action == "turn":
        return _changed(area, angle=shape.angle + float(np.degrees(np.arctan2(offset[1], offset[0]))))
    ring, rings = which[0], np.array(shape.rings, float)
    half = np.full(2, np.hypot(*offset)) if shape.kind == "circle" else np.abs(offset)
    half = np.maximum(half, SMALLEST * _pixel(figure) + (rings[ring - 1] if ring else 0))
    rings[ring] = np.minimum(half, rings[ring + 1] * 0.99) if ring + 1 < len(rings) else half
    return _changed(area, rings=pairs(rings))


def is_finite(area: Area) -> bool:
    """Whether an edit has kept the region on the part of the image that has a sky."""
    shapes = (figure.shape for figure in area.figures)
    return all(np.isfinite([*shape.points, *shape.rings, (shape.angle, 0)]).all() for shape in shapes)


def _changed(area: Area, **fields: Any) -> Area:
    (figure,) = area.figures
    return placed(replace(area.term, shapes=(replace(figure.shape, **fields),)), figure.grid)


def _in_own_frame(figure: Figure, pixels: Floats) -> tuple[tuple[float, float], ...]:
    return pairs(figure.grid.from_pixels(figure.shape.frame, pixels))


def _pixel(figure: Figure) -> float:
    """The length of a pixel in the unit of the shape's sizes."""
    return float(np.hypot(*figure.to_plane(figure.points[0] + _CROSS[0])))
