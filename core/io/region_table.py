"""FITS region tables, as CIAO and the SAS write them (ASC-FITS-REGION)."""

from dataclasses import replace
from typing import Any

import numpy as np

from unweave.core.data.region_frames import PixelFrames, PixelGrid
from unweave.core.data.region_geometry import Figure
from unweave.core.data.region_shapes import Shape, Term, written
from unweave.core.data.region_syntax import MAX_SHAPES
from unweave.core.data.region_values import shape_from
from unweave.core.errors import InputError
from unweave.core.io.fits_file import Hdu
from unweave.core.io.sky_header import column_wcs

# How many of a row's R and ROTANG each shape takes, after its centre.
_SIZED = {
    "point": (0, 0), "circle": (1, 0), "annulus": (2, 0), "ellipse": (2, 1), "box": (2, 1), "rotbox": (2, 1),
    "pie": (2, 2), "sector": (0, 2),
}  # fmt: skip


def region_hdus(hdus: list[Hdu]) -> list[Hdu]:
    return [hdu for hdu in hdus if "SHAPE" in hdu.columns or (hdu.is_table and hdu.name == "REGION")]


def table_text(hdu: Hdu) -> str:
    """The table as text: on the sky if its X and Y have sky coordinates, and otherwise in physical ones."""
    name = hdu.file.name
    if not {"X", "Y"} <= set(hdu.columns) or hdu.columns["X"].unit.lower().startswith("deg"):
        raise InputError(f"The region table of {name} has no X and Y in sky pixels. Save it in those, or as DS9 text.")
    if not 0 < hdu.rows <= MAX_SHAPES:
        raise InputError(f"The region table of {name} has {hdu.rows:,} rows. It must have 1 to {MAX_SHAPES:,}.")
    with hdu.in_astropy() as table:
        columns = {column.upper(): list(table.data[column]) for column in table.columns.names}
    rows = [dict(zip(columns, cells, strict=True)) for cells in zip(*columns.values(), strict=True)]
    shapes = [_shape(row, f"Row {number} of {name}") for number, row in enumerate(rows, 1)]
    wcs = column_wcs(hdu.header, (hdu.columns["X"].number, hdu.columns["Y"].number), [])
    if wcs is not None:
        grid = PixelGrid(wcs, PixelFrames.of_file())
        on_sky = {shape: Figure(shape, grid).in_frame(grid.sky_frame).shape for shape in set(shapes)}
        shapes = [on_sky[shape] for shape in shapes]
    return written(_terms(shapes, columns.get("COMPONENT")))


def _shape(row: dict[str, Any], place: str) -> Shape:
    text = str(row.get("SHAPE", "point")).strip().lower()
    name = text.lstrip("! ")
    x, y, sizes, angles = (np.ravel(row.get(key, [])).astype(float) for key in ("X", "Y", "R", "ROTANG"))
    if name in _SIZED:
        name = "sector" if name == "pie" and not np.nan_to_num(sizes[:2]).any() else name
        count, turns = _SIZED[name]
        values = np.r_[x[0], y[0], sizes[:count], np.nan_to_num(np.r_[angles, 0, 0][:turns])]
    elif name in ("rectangle", "rotrectangle"):
        name, values = "box", np.r_[x[:2].mean(), y[:2].mean(), np.ptp(x[:2]), np.ptp(y[:2])]
        if np.nan_to_num(angles[:1]).any():
            raise InputError(f"{place} is a turned rectangle, which programs read differently. Write it as a rotbox.")
    elif name == "polygon":
        # The vertices end where the first comes again, or with a blank.
        ends = np.flatnonzero(np.isnan(x) | ((x == x[0]) & (y == y[0])))[1:]
        values = np.column_stack([x, y])[: ends[0] if len(ends) else None].ravel()
    else:
        values = np.empty(0)
    try:
        shape = shape_from(name, ",".join(map(repr, values.tolist())), "physical")
    except InputError as error:
        raise InputError(f"{place}, a {name[:20]}, {error}.") from None
    return replace(shape, negated=text.startswith("!"))


def _terms(shapes: list[Shape], components: list[Any] | None) -> list[Term]:
    """The rows of one component intersect, and components add up. Without any, each row stands alone, as in DS9."""
    if components is None:
        return [Term((replace(shape, negated=False),), shape.negated) for shape in shapes]
    groups: dict[int, list[Shape]] = {}
    for shape, component in zip(shapes, components, strict=True):
        if shape.has_area:
            groups.setdefault(int(component), []).append(shape)
    holes = [{shape for shape in group if shape.negated} for group in groups.values()]
    common = set.intersection(*holes) if holes else set()
    terms = [Term((replace(shape, negated=False),)) for shape in shapes if not shape.has_area]
    for group in groups.values():
        own = sorted((shape for shape in group if shape not in common), key=lambda shape: shape.negated)
        if own or len(groups) > 1:
            terms.append(Term((*[Shape("field", "physical")] * all(shape.negated for shape in own), *own)))
    return terms + [Term((replace(shape, negated=False),), True) for shape in dict.fromkeys(shapes) if shape in common]
