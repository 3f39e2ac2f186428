"""One shape on a grid of pixels: what it holds, and its outline.

A shape is tested in its own plane, in which its centre is the origin and its width lies along the first axis. For a
shape on the sky that plane keeps distances and bearings from the centre, so the pixels' shape and the projection
do not matter. The `regions` package converts a shape to pixels first, which holds only for small ones on square pixels.

An angle runs from west through north in the region's own frame, so ``icrs; ellipse(…,30)`` has a position angle of
120°, also on a galactic map. North is that at the shape, where DS9 takes that at the middle of the image: 10′ east of
the middle, at a declination of 60°, they differ by 0.3°. A polygon's edges are straight on the image.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from unweave.core.arrays import Bools, Floats
from unweave.core.data.region_frames import PixelGrid, transformed, unit_vectors
from unweave.core.data.region_shapes import PIXEL_FRAMES, Pair, Shape, pairs
from unweave.core.errors import InputError

EVERYWHERE = np.array([-np.inf, -np.inf, np.inf, np.inf])
# Points of an outline. A multiple of 8 has the corners of a box among them.
_STEPS = 96
# In pixels: how far a shape may move when it is written in another frame.
_TOLERANCE = 0.02


class Figure:
    """A region's `Shape` placed on a grid of pixels. ``shape`` has its sizes in the unit of its own frame."""

    def __init__(self, shape: Shape, grid: PixelGrid) -> None:
        self.grid, self.shape = grid, shape
        self.points = grid.to_pixels(shape.frame, np.array(shape.points)) if shape.points else np.empty((0, 2))
        if shape.size_frame is not None:
            own = "sky" if shape.on_sky else shape.frame
            rings = np.multiply(shape.rings, self._unit(shape.size_frame) / self._unit(own))
            self.shape = replace(shape, rings=pairs(rings), size_frame=None)
        if shape.on_sky and shape.sector is not None:
            self._check_sector()
        if shape.on_sky and shape.kind == "polygon":
            self._check_edges()

    @property
    def is_shown(self) -> bool:
        """Whether the grid's projection has a place for the shape."""
        if not self.shape.rings:
            return bool(np.isfinite(self.points).all())
        return bool(np.isfinite(np.vstack([self.points, *self.outlines])).any())

    def contains(self, pixels: Floats) -> Bools:
        """Which of (n, 2) positions lie in the shape, whether or not it is negated."""
        shape = self.shape
        if shape.kind == "polygon":
            return _in_polygon(pixels, self.points)
        if not shape.rings:
            return np.full(len(pixels), shape.kind == "field")
        plane = self.to_plane(pixels)
        u, v = plane[:, 0], plane[:, 1]

        # As in DS9, a round edge belongs to what it encloses, and a box has two of its four sides.
        def within(ring: Pair) -> Bools:
            if shape.kind == "box":
                return (-ring[0] <= u) & (u < ring[0]) & (-ring[1] <= v) & (v < ring[1])
            return (u * ring[1]) ** 2 + (v * ring[0]) ** 2 <= (ring[0] * ring[1]) ** 2

        inside = within(shape.rings[-1])
        if len(shape.rings) > 1 and min(shape.rings[0]) > 0:
            inside &= ~within(shape.rings[0])
        if shape.sector is not None:
            inside &= (np.degrees(np.arctan2(v, u)) - shape.sector[0]) % 360 < shape.sector[1]
        return inside

    @cached_property
    def outlines(self) -> list[Floats]:
        """(n, 2) pixels for each edge, the outermost last. They are NaN where the projection ends."""
        shape = self.shape
        if not shape.rings:
            return [np.vstack([self.points, self.points[: shape.kind == "polygon"]])] * bool(shape.points)
        if shape.sector is None:
            return [self.from_plane(self._arc(ring, 0, 360)) for ring in shape.rings]
        outer = self._arc(shape.rings[-1], *shape.sector)
        inner = self._arc(shape.rings[0] if len(shape.rings) > 1 else (0, 0), *shape.sector)
        sides = np.linspace(outer[-1], inner[-1], 25), np.linspace(inner[0], outer[0], 25)
        return [self.from_plane(np.vstack([outer, sides[0], inner[::-1], sides[1]]))]

    @cached_property
    def box(self) -> Floats:
        """Left, bottom, right and top. It is `EVERYWHERE` if the projection cuts the shape or turns it inside out."""
        if not self.outlines:
            return EVERYWHERE
        if self.shape.on_sky and self.shape.rings:
            whole = self.shape.sector is None
            ring = self.outlines[-1] if whole else self.from_plane(self._arc(self.shape.rings[-1], 0, 360))
            unbroken = np.abs(np.diff(ring, axis=0)).max() < np.ptp(ring, axis=0).max() / 4
            if not (unbroken and _in_polygon(self.points, ring[:-1])[0]):
                return EVERYWHERE
        low, high = self.outlines[-1].min(axis=0), self.outlines[-1].max(axis=0)
        # An arc bulges beyond the chords that draw it.
        margin = 2e-3 * (high - low).max() * bool(self.shape.rings)
        return np.hstack([low - margin, high + margin])

    def to_plane(self, pixels: Floats) -> Floats:
        """Positions along the shape's width and height, from its centre, in the unit of its frame."""
        if not self.shape.on_sky:
            return transformed(np.linalg.inv(self._axes), pixels)
        a, b, c = np.moveaxis(self.grid.directions(pixels) @ self._axes.T, -1, 0)
        if self.shape.kind != "box":
            sine = np.maximum(np.hypot(a, b), 1e-300)
            return np.asarray(np.stack([a, b], axis=-1) * (np.degrees(np.arctan2(sine, c)) / sine)[..., None])
        # A box is a range of longitude and latitude about an equator that runs along it.
        along, across = (a, b)[:: self._lengthwise]
        angles = [np.arctan2(along, c), np.arctan2(across, np.hypot(along, c))]
        return np.asarray(np.degrees(np.stack(angles[:: self._lengthwise], axis=-1)))

    def from_plane(self, points: Floats) -> Floats:
        if not self.shape.on_sky:
            return transformed(self._axes, points)
        if self.shape.kind == "box":
            c, along, across = np.moveaxis(unit_vectors(points[..., :: self._lengthwise]), -1, 0)
            vectors = np.stack([*(along, across)[:: self._lengthwise], c], axis=-1)
        else:
            radius = np.linalg.norm(np.radians(points), axis=-1, keepdims=True)
            vectors = np.concatenate([np.radians(points) * np.sinc(radius / np.pi), np.cos(radius)], axis=-1)
        return self.grid.pixels_at(vectors @ self._axes)

    def in_frame(self, frame: str, grid: PixelGrid | None = None) -> "Figure":
        """The same pixels in another frame, of this grid or of another reading of it. It may become a polygon."""
        grid = grid or self.grid
        shape = replace(
            self.shape, frame=frame, points=pairs(grid.from_pixels(frame, self.points)) if self.shape.points else ()
        )
        if not shape.rings:
            return Figure(shape, grid)
        step = float(min(self.shape.rings[-1][0], 1 / np.abs(self._pixels_a_unit()).max()))
        upright = Figure(replace(shape, angle=0, sector=None), grid)
        width, height = upright.to_plane(self.from_plane(step * np.eye(2)))
        rings = pairs(np.multiply(shape.rings, np.hypot(*width) / step))
        shape = replace(shape, rings=rings, angle=float(np.degrees(np.arctan2(width[1], width[0]))))
        mirrored = np.linalg.det([width, height]) < 0
        if shape.sector is None or (shape.kind == "circle" and not mirrored and not _is_mirrored(grid)):
            similar = Figure(shape, grid)
            ends = [(self.from_plane(self._arc(self.shape.rings[-1], 0, 360)))[:: -1 if mirrored else 1]]
            if np.abs(similar.from_plane(self._arc(rings[-1], 0, 360)) - ends[0]).max() < _TOLERANCE:
                return similar
        # An inner edge makes a hole, since a polygon holds what lies within an odd number of its turns.
        edges = self.outlines[:: max(len(self.outlines) - 1, 1)]
        vertices = pairs(grid.from_pixels(frame, np.vstack(edges)))
        return Figure(Shape("polygon", frame, vertices, negated=shape.negated), grid)

    @property
    def _lengthwise(self) -> int:
        return 1 if self.shape.rings[-1][0] >= self.shape.rings[-1][1] else -1

    @cached_property
    def _axes(self) -> Floats:
        """On the sky, the directions of the width, the height and the centre. Else the plane's matrix to pixels."""
        shape, turn = self.shape, np.radians(self.shape.angle)
        (x, y), cos, sin = shape.points[0], np.cos(turn), np.sin(turn)
        if not shape.on_sky:
            return np.asarray(self.grid.frames.matrix(shape.frame) @ [[cos, -sin, x], [sin, cos, y], [0, 0, 1]])
        centre, north = self.grid.from_frame(shape.frame, unit_vectors(np.array([[x, y], [x, y + 90]])))
        west = np.cross(centre, north)
        west /= np.linalg.norm(west)
        north = np.cross(west, centre)
        return np.array([cos * west + sin * north, cos * north - sin * west, centre])

    def _arc(self, ring: Pair, start: float, span: float) -> Floats:
        """(n, 2) points of a ring in the shape's plane, from the bearing `start` through `span` degrees."""
        turns = np.linspace(0, 2 * np.pi, _STEPS + 1)
        if span < 360:
            bearings = np.radians([start, start + span])
            first, last = np.arctan2(np.sin(bearings) * ring[0], np.cos(bearings) * ring[1])
            last = first + (last - first) % (2 * np.pi)
            corners = np.pi / 4 * np.arange(np.ceil(4 * first / np.pi), 4 * last / np.pi)
            turns = np.union1d(np.linspace(first, last, _STEPS + 1), corners)
        unit = np.column_stack([np.cos(turns), np.sin(turns)])
        return np.asarray(unit / (np.abs(unit).max(axis=1, keepdims=True) if self.shape.kind == "box" else 1) * ring)

    def _pixels_a_unit(self) -> Floats:
        """Rows are the steps in pixels for one unit along the width and along the height, at the centre."""
        small = 1e-5 if self.shape.on_sky else 1
        return np.asarray((self.from_plane(small * np.eye(2)) - self.from_plane(np.zeros((1, 2)))) / small)

    def _unit(self, frame: str) -> float:
        """The length in the grid's pixels of a unit of a pixel frame, or of a degree."""
        if frame in PIXEL_FRAMES:
            steps = self.grid.frames.matrix(frame)[:2, :2]
        else:
            steps = np.linalg.inv(self.grid.sky.pixel_scale_matrix)
        longest, shortest = np.linalg.svd(steps, compute_uv=False)
        if longest > 1.01 * shortest:
            raise InputError(
                "The region has a centre and a size in different coordinates, and these pixels are not square. "
                "Write each shape wholly in sky or wholly in image coordinates."
            )
        return float(np.sqrt(longest * shortest))

    def _check_sector(self) -> None:
        """Refuse a panda on the sky whose angles DS9 writes wrongly.

        On a mirrored image it writes the rest of the ring. On a rotated one it rotates an epanda's angles twice.
        """
        wrong = _is_mirrored(self.grid)
        if self.shape.kind != "circle" and not wrong:
            west = Figure(replace(self.shape, angle=0, sector=None), self.grid)._pixels_a_unit()[0]
            x, y = np.linalg.solve(self.grid.frames.image[:2, :2], west)
            wrong = abs(np.arctan2(y, x)) > np.radians(1)
        if wrong:
            raise InputError(
                "The region has a panda in sky coordinates, whose angles DS9 does not keep on an image that is "
                "mirrored or turned like this one. Save it in image coordinates."
            )

    def _check_edges(self) -> None:
        """Refuse a polygon across the cut of an all-sky map: its edges are straight on the image, as in DS9."""
        corners = self.grid.from_frame(self.shape.frame, unit_vectors(np.array(self.shape.points)))
        arcs = self.grid.pixels_at(np.linspace(corners, np.roll(corners, -1, axis=0), 33))
        steps = np.linalg.norm(np.diff(arcs, axis=0), axis=-1)
        # Only a cut makes one step far longer than those on both sides of it.
        beside = np.pad(steps, ((1, 1), (0, 0)))
        if not self.grid.sky.wcs.ctype[0].endswith("TAN") and (steps > 1 + 8 * (beside[2:] + beside[:-2])).any():
            raise InputError("The region has a polygon that crosses the edge of this map of the sky. Cut it in two.")


def _is_mirrored(grid: PixelGrid) -> bool:
    """Whether east is to the right of north in the file, as DS9 shows it."""
    if grid.wcs is None:
        return False
    steps = grid.wcs.pixel_scale_matrix[[grid.wcs.wcs.lng, grid.wcs.wcs.lat]]
    return bool(np.linalg.det(steps) * np.linalg.det(grid.frames.image) > 0)


def _in_polygon(points: Floats, vertices: Floats) -> Bools:
    """The even-odd rule. Each edge meets only the points of its own rows, so a contour of many vertices is quick."""
    order = np.argsort(points[:, 1])
    x, y = points[order].T
    following = np.roll(vertices, -1, axis=0)
    spans = np.searchsorted(y, np.sort([vertices[:, 1], following[:, 1]], axis=0).T)
    inside = np.zeros(len(x), bool)
    for edge in np.flatnonzero(spans[:, 0] < spans[:, 1]):
        (x0, y0), (x1, y1), rows = vertices[edge], following[edge], slice(*spans[edge])
        inside[order[rows]] ^= x[rows] < x0 + (y[rows] - y0) * (x1 - x0) / (y1 - y0)
    return inside
