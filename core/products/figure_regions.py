"""The regions of a table, drawn over a figure's maps."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patheffects import withStroke

from unweave.core.analysis.apertures import areas_in, named_areas
from unweave.core.arrays import Floats
from unweave.core.errors import InputError
from unweave.core.io.region_file import region_text
from unweave.core.products.figure_options import Box
from unweave.core.products.figure_style import SMALL, literal
from unweave.core.separation.result import Result

# More names than this would hide the map.
_MOST_NAMES = 30


def draw_regions(frames: Sequence[Axes], result: Result, box: Box, regions: str) -> str:
    """Outline the regions on every map, and name them on the first as `measure` does. Returns the caption's words."""
    areas = areas_in(region_text(regions), result.wcs)
    measured = [outline for _, _, area in named_areas(areas) for outline in area.outlines]
    excluded = [outline for area in areas if area.term.excluded for outline in area.outlines]
    if not any(len(_in_sight(outline, box)) for outline in (*measured, *excluded)):
        raise InputError("No region's outline lies in the figure's field. Check their coordinates, and the crop.")
    # White in a black rim shows on any colour map.
    rim = [withStroke(linewidth=1.3, foreground="black")]
    for axes in frames:
        for outlines, dashes, name in ((measured, "solid", "regions"), (excluded, (0, (4, 4)), "excluded")):
            lines = LineCollection(outlines, colors="white", linewidths=0.6, linestyles=[dashes], path_effects=rim)
            lines.set_gid(name)
            axes.add_collection(lines, autolim=False)
    seen = [
        (name, points)
        for _, name, area in named_areas(areas, whole=True)
        if area.outlines and len(points := _in_sight(np.vstack(area.outlines), box))
    ]
    for name, points in seen if len(seen) <= _MOST_NAMES else ():
        _write_name(frames[0], name, points, box)
    return "Outlines mark the regions" + ", and dashed ones what is excluded from them" * bool(excluded) + "."


def _in_sight(outline: Floats, box: Box) -> Floats:
    """Points along the outline that are in the box. Straight edges are filled in, since they may cross it."""
    if len(outline) < 50:
        outline = np.linspace(outline[:-1], outline[1:], 20).reshape(-1, 2)
    low, high = (box.x0 - 0.5, box.y0 - 0.5), (box.x1 + 0.5, box.y1 + 0.5)
    return outline[((outline >= low) & (outline <= high)).all(axis=1)]


def _write_name(axes: Axes, name: str, points: Floats, box: Box) -> None:
    """Above the outline, or below it if that would be near the panel's own name or beyond the map."""
    (left, bottom), (right, top) = points.min(axis=0), points.max(axis=0)
    across, (low, high) = ((left + right) / 2 - box.x0) / (box.x1 - box.x0 + 1), axes.get_ylim()
    above = top < high - 0.18 * (high - low) or bottom < low + 0.1 * (high - low)
    inside = above and top > high - 0.1 * (high - low)
    side = "left" if across < 0.15 else "right" if across > 0.85 else "center"
    axes.annotate(
        literal(name, 24),
        ({"left": left, "right": right}.get(side, (left + right) / 2), top if above else bottom),
        (0, 1.5 if above and not inside else -2),
        textcoords="offset points",
        ha=side,
        va="bottom" if above and not inside else "top",
        size=SMALL,
        color="white",
        path_effects=[withStroke(linewidth=1.4, foreground="black")],
        annotation_clip=False,
        zorder=4,
    ).set_in_layout(False)
