"""The sets of pixels that are measured: one for each shape of a region, or for each of its rings or sectors."""

from collections import Counter
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from astropy.wcs import WCS
from astropy.wcs.utils import proj_plane_pixel_scales

from unweave.core.arrays import Bools, Floats, Ints
from unweave.core.data.region_frames import PixelGrid
from unweave.core.data.region_geometry import Figure
from unweave.core.data.region_shapes import Shape, pairs
from unweave.core.data.region_syntax import terms_in
from unweave.core.data.regions import Area
from unweave.core.errors import InputError

MAX_APERTURES = 5000
ProfileKind = Literal["radial", "azimuthal"]


@dataclass(frozen=True, eq=False)
class Aperture:
    """A shape's ``pixels`` within the field of view, as indices into the flattened image.

    It is ``cut`` if the shape reaches beyond the field. A ring or a sector has a ``place``: the table's columns that
    say where it lies, each as a value and its unit. ``origin`` is the shape's index in the list of areas.
    """

    name: str
    pixels: Ints
    cut: bool = False
    area: Area | None = None
    place: dict[str, tuple[float, str]] = field(default_factory=dict)
    origin: int = -1


def areas_in(text: str, wcs: WCS | None) -> list[Area]:
    """The shapes of region text that have an area, on the pixels of a result's maps."""
    grid, terms = PixelGrid(wcs), [term for term in terms_in(text) if term.has_area]
    if not terms:
        raise InputError("The regions hold no shape with an area. Use circles, ellipses, boxes, polygons or annuli.")
    _check_count(sum(not term.excluded for term in terms))
    return [Area.of(term, grid) for term in terms]


def apertures(
    areas: Sequence[Area], inside: Bools, only: Container[int] | None = None, *, whole: bool = False
) -> list[Aperture]:
    """An aperture for each included area, less all the excluded ones. `inside` (ny, nx) is the field of view.

    Without an included area there is one, for the rest of the field. Each is named by its label, or by its number from
    1. An annulus or a panda gives one for each of its rings and sectors, unless it is to stay `whole`. `only` keeps the
    areas with those indices.
    """
    y, x = (np.arange(side, dtype=float) for side in inside.shape)
    allowed = np.ones(inside.shape, bool)
    for area in areas:
        if area.term.excluded and area.is_shown:
            area.paint(allowed, x, y, False)
    if all(area.term.excluded for area in areas):
        return [Aperture("field", np.flatnonzero(allowed & inside))]
    found = []
    for origin, name, area in named_areas(areas, only, whole=whole):
        held = np.flatnonzero(area.mask(x, y) & allowed) if area.is_shown else np.zeros(0, int)
        pixels, box = held[inside.ravel()[held]], area.box
        beyond = np.isfinite(box).all() and (min(box[:2]) < -1 or box[2] > len(x) or box[3] > len(y))
        found.append(Aperture(name, pixels, bool(len(pixels) < len(held) or beyond), area, origin=origin))
    return found


def named_areas(
    areas: Sequence[Area], only: Container[int] | None = None, *, whole: bool = False
) -> list[tuple[int, str, Area]]:
    """What `apertures` measures: each part's place among the `areas`, its name in a table, and itself."""
    included = [(place, area) for place, area in enumerate(areas) if not area.term.excluded]
    names = [area.term.name.strip() or str(number) for number, (_, area) in enumerate(included, 1)]
    repeats, found = Counter(names), list[tuple[int, str, Area]]()
    for number, (name, (place, area)) in enumerate(zip(names, included, strict=True), 1):
        if only is not None and place not in only:
            continue
        name = name if repeats[name] == 1 else f"{name} ({number})"
        first, *others = area.term.shapes
        cells = {} if whole else first.cells()
        _check_count(len(found) + len(cells))
        if len(cells) < 2:
            found.append((place, name, area))
            continue
        for part, shape in cells.items():
            term = replace(area.term, shapes=(shape, *others))
            found.append((place, f"{name} {part}", Area.of(term, area.figures[0].grid)))
    return found


def divided(whole: Sequence[Aperture], kind: ProfileKind, count: int, width: int) -> list[Aperture]:
    """Each aperture in `count` rings of one width, or sectors of one angle. The image is `width` pixels wide."""
    if isinstance(count, bool) or not isinstance(count, int | np.integer) or count < 1:
        raise InputError(f"A {kind} profile needs a whole number of bins, 1 or more, and not {count!r}.")
    _check_count(count * len(whole))
    return [part for aperture in whole for part in _parts(aperture, kind, int(count), width)]


def _parts(aperture: Aperture, kind: ProfileKind, count: int, width: int) -> Iterator[Aperture]:
    figure = aperture.area.figures[0] if aperture.area and aperture.area.figures else None
    if figure is None or figure.shape.kind not in ("circle", "ellipse"):
        raise InputError(f"A profile needs a circle, an ellipse or an annulus, and region {aperture.name} is none.")
    if not len(aperture.pixels):
        yield aperture
        return
    places = np.column_stack(np.divmod(aperture.pixels, width)[::-1]).astype(float)
    name, unit, values, (first, last) = _radii(figure, places) if kind == "radial" else _angles(figure, places)
    edges = np.linspace(first, last, count + 1)
    # As in DS9, a round edge belongs to what it encloses.
    bins = np.clip(np.searchsorted(edges, values, "left" if kind == "radial" else "right") - 1, 0, count - 1)
    for number in np.unique(bins):
        lo, hi = edges[number : number + 2].tolist()
        place = {name: ((lo + hi) / 2, unit), f"{name}_lo": (lo, unit), f"{name}_hi": (hi, unit)}
        yield Aperture(aperture.name, aperture.pixels[bins == number], False, aperture.area, place)


def _radii(figure: Figure, places: Floats) -> tuple[str, str, Floats, tuple[float, float]]:
    """A profile's column name and unit, the radius of each of the (n, 2) `places`, and the inner and outer radius.

    In an ellipse, a place's radius is the semi-major axis of the similar ellipse through it.
    """
    rings, side = np.array(figure.shape.rings), square_pixel(figure.grid.wcs)
    scale, unit = (3600.0, "arcsec") if figure.shape.on_sky else (side, "arcsec") if side else (1.0, "pix")
    outer = scale * float(rings[-1].max())
    inner = outer * float(np.min(rings[0] / rings[-1])) if len(rings) > 1 else 0.0
    return "radius", unit, outer * np.linalg.norm(figure.to_plane(places) / rings[-1], axis=1), (inner, outer)


def _angles(figure: Figure, places: Floats) -> tuple[str, str, Floats, tuple[float, float]]:
    """As `_radii`, for position angles from north through east; without sky coordinates, from the x axis towards y."""
    grid = figure.grid
    if grid.wcs is None:
        across, up = (places - figure.points[0]).T
        return "angle", "deg", np.degrees(np.arctan2(up, across)) % 360, (0, 360)
    frame = figure.shape.frame if figure.shape.on_sky else grid.sky_frame
    upright = Figure(Shape("circle", frame, pairs(grid.from_pixels(frame, figure.points)), ((1, 1),)), grid)
    west, north = upright.to_plane(places).T
    return "position_angle", "deg", np.degrees(np.arctan2(-west, north)) % 360, (0, 360)


def square_pixel(wcs: WCS | None) -> float | None:
    """The side of a pixel in arcseconds, if it has one."""
    if wcs is None or not wcs.has_celestial:
        return None
    sides = proj_plane_pixel_scales(wcs) * 3600
    return float(np.sqrt(sides.prod())) if sides.max() < 1.01 * sides.min() else None


def _check_count(count: int) -> None:
    if count > MAX_APERTURES:
        raise InputError(f"That makes {count:,} regions, and the limit is {MAX_APERTURES:,}. Measure them in parts.")
