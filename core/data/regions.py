"""The pixels and the events that a DS9, CIAO or CRTF region selects."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from astropy.wcs import WCS

from unweave.core.arrays import Bools, Floats
from unweave.core.data.region_frames import PixelFrames, PixelGrid
from unweave.core.data.region_geometry import EVERYWHERE, Figure
from unweave.core.data.region_shapes import Term
from unweave.core.data.region_syntax import terms_in
from unweave.core.errors import InputError

_POINTS_AT_ONCE = 2**18
# A Fibonacci lattice on the unit square: no two points share a row or a column, so straight edges get a fair share.
_SAMPLES = np.column_stack([np.arange(610) + 0.5, np.arange(610) * 377 % 610 + 0.5]) / 610 - 0.5


class EmptySelectionError(InputError):
    """A region or a band leaves none of the data."""


@dataclass(frozen=True, eq=False)
class Area:
    """A term of a region on a grid of pixels: one shape, or the common part of several."""

    term: Term
    figures: tuple[Figure, ...]

    @classmethod
    def of(cls, term: Term, grid: PixelGrid) -> Self:
        figures = [Figure(shape, grid) for shape in term.shapes]
        return cls(term, tuple(figure for figure in figures if figure.is_shown or not figure.shape.negated))

    @property
    def is_shown(self) -> bool:
        return all(figure.is_shown for figure in self.figures)

    @cached_property
    def outlines(self) -> list[Floats]:
        """(n, 2) pixels for each edge of each shape."""
        return [outline for figure in self.figures for outline in figure.outlines]

    @cached_property
    def box(self) -> Floats:
        """Left, bottom, right and top, which may be infinite."""
        boxes = np.array([EVERYWHERE, *(figure.box for figure in self.figures if not figure.shape.negated)])
        return np.hstack([boxes[:, :2].max(axis=0), boxes[:, 2:].min(axis=0)])

    def contains(self, pixels: Floats) -> Bools:
        """Which of (n, 2) positions lie in it."""
        inside = np.ones(len(pixels), bool)
        for figure in self.figures:
            near = inside & ((pixels >= figure.box[:2]) & (pixels <= figure.box[2:])).all(axis=1)
            if near.any():
                near[near] = figure.contains(pixels[near])
            inside &= near != figure.shape.negated
        return inside

    def mask(self, x: Floats, y: Floats) -> Bools:
        """(len(y), len(x)): which points of a grid with these ascending coordinates lie in it."""
        mask = np.zeros((len(y), len(x)), bool)
        self.paint(mask, x, y, True)
        return mask

    def paint(self, mask: Bools, x: Floats, y: Floats, value: bool) -> None:
        """Set those points of `mask` to `value`."""
        rows, columns = _between(y, *self.box[1::2]), _between(x, *self.box[::2])
        step = max(1, _POINTS_AT_ONCE // max(1, len(x[columns])))
        for start in range(rows.start, rows.stop, step):
            part = slice(start, min(start + step, rows.stop))
            pixels = np.stack(np.meshgrid(x[columns], y[part]), axis=-1)
            mask[part, columns][self.contains(pixels.reshape(-1, 2)).reshape(pixels.shape[:2])] = value


def _between(ascending: Floats, low: float, high: float) -> slice:
    return slice(int(np.searchsorted(ascending, low)), int(np.searchsorted(ascending, high, side="right")))


@dataclass(frozen=True)
class Selection:
    """A region on a pixel grid: the union of the ``included`` areas, or the whole grid, less the ``excluded`` ones."""

    included: tuple[Area, ...]
    excluded: tuple[Area, ...]

    @classmethod
    def parse(cls, text: str, wcs: WCS | None, frames: PixelFrames | None = None) -> Self:
        """Without ``frames``, image coordinates are the grid's pixels, and physical ones are refused."""
        grid, terms = PixelGrid(wcs, frames or PixelFrames()), [term for term in terms_in(text) if term.has_area]
        if not terms:
            raise InputError("The region holds no shape with an area. Use a circle, ellipse, box, polygon or annulus.")
        if len({_is_background(term) for term in terms if not term.excluded}) > 1:
            raise InputError(
                "The region mixes source and background shapes. Save them apart, for --region and --background."
            )
        areas = [Area.of(term, grid) for term in terms]
        if not all(area.is_shown or area.term.excluded for area in areas):
            raise InputError("The region lies far outside the field. Check its coordinates and size.")
        return cls(
            tuple(area for area in areas if not area.term.excluded),
            tuple(area for area in areas if area.term.excluded and area.is_shown),
        )

    def each(self) -> list[tuple[str, "Selection"]]:
        """The label of each included area, and that area less all the excluded ones."""
        return [(area.term.name, Selection((area,), self.excluded)) for area in self.included]

    def bounds(self) -> Floats | None:
        """Left, bottom, right and top of the included areas, if they have any."""
        boxes = np.array([area.box for area in self.included])
        if not self.included or not np.isfinite(boxes).all():
            return None
        return np.hstack([boxes[:, :2].min(axis=0), boxes[:, 2:].max(axis=0)])

    def mask(self, x: Floats, y: Floats) -> Bools:
        """(len(y), len(x)): which points of a grid with these ascending coordinates are selected."""
        mask = np.full((len(y), len(x)), not self.included)
        for area, value in self._in_turn():
            area.paint(mask, x, y, value)
        return mask

    def contains(self, x: Floats, y: Floats) -> Bools:
        """Which of these positions, such as those of events, are selected."""
        order = np.argsort(x)
        pixels = np.column_stack([x[order], y[order]]).astype(float)
        across, inside = pixels[:, 0].copy(), np.full(len(x), not self.included)
        for area, value in self._in_turn():
            part = _between(across, *area.box[::2])
            inside[order[part][area.contains(pixels[part])]] = value
        return inside

    def shares(self, x: Floats, y: Floats, side: float, *, whole_pixels: bool = False) -> Floats:
        """(len(y), len(x)): the selected part of each square bin with these centres, to about 0.5% of a bin.

        With ``whole_pixels`` a position is that of its pixel, so a pixel is in or out as a whole.
        """
        corners = self.mask(*(np.r_[axis - side / 2, axis[-1] + side / 2] for axis in (x, y))).astype(np.int8)
        count = corners[1:, 1:] + corners[1:, :-1] + corners[:-1, 1:] + corners[:-1, :-1]
        shares, cut = count / 4, count % 4 > 0
        # A small or thin shape may miss every corner.
        for area, _ in self._in_turn():
            for outline in area.outlines:
                bins = (outline - (x[0], y[0])) / side
                longest = np.nanmax(np.abs(np.diff(bins, axis=0)), initial=0)
                bins = np.linspace(bins[:-1], bins[1:], int(min(4 * longest, 2**20 / len(bins))) + 2).reshape(-1, 2)
                column, row = np.rint(bins[((bins > -0.5) & (bins < (len(x) - 0.5, len(y) - 0.5))).all(axis=1)]).T
                cut[row.astype(int), column.astype(int)] = True
        rows, columns = np.nonzero(cut)
        step = _POINTS_AT_ONCE // len(_SAMPLES)
        for start in range(0, len(rows), step):
            row, column = rows[start : start + step], columns[start : start + step]
            points = np.column_stack([x[column], y[row]])[:, None] + side * _SAMPLES
            points = np.floor(points + 0.5) if whole_pixels else points
            shares[row, column] = self.contains(*points.reshape(-1, 2).T).reshape(len(row), -1).mean(axis=1)
        return shares

    def _in_turn(self) -> Iterator[tuple[Area, bool]]:
        return ((area, not area.term.excluded) for area in (*self.included, *self.excluded))


def _is_background(term: Term) -> bool:
    return ("background", "") in term.properties or ("source", "0") in term.properties


def region_mask(text: str, wcs: WCS | None, shape: tuple[int, int], frames: PixelFrames | None = None) -> Bools:
    """(ny, nx): the pixels whose centre the region selects. ``frames`` is a cube's, to read it as ``--region`` does."""
    ny, nx = shape
    return Selection.parse(text, wcs, frames).mask(np.arange(nx, dtype=float), np.arange(ny, dtype=float))


def region_centres(text: str, wcs: WCS | None, frames: PixelFrames | None = None) -> Floats:
    """(n, 2): the x and y, from 0, of the points and of the middles of the shapes, excluded ones too.

    They may lie outside the image, and are NaN where its projection does not show them.
    """
    grid = PixelGrid(wcs, frames or PixelFrames())
    shapes = (term.shapes[0] for term in terms_in(text))
    places = [(shape.frame, np.array(shape.points)) for shape in shapes if shape.kind not in ("field", "line", "text")]
    return np.array([grid.to_pixels(*place).mean(axis=0) for place in places]).reshape(-1, 2)


def frames_in(text: str) -> set[str]:
    """The frames of a region's shapes. "" stands for DS9 text that names none."""
    return {shape.frame for term in terms_in(text) for shape in term.shapes if shape.points}
