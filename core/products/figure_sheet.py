"""Placing a figure's panels on a page of an exact width.

matplotlib's own layouts fill a page of a given height, and leave gaps around images of fixed shape. Here the height
follows from the width, so that a figure goes into its column unscaled.
"""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from unweave.core.arrays import Floats

# Inches.
_MARGIN, _GAP, _SMALLEST, _HIGHEST_MAP = 0.045, 0.07, 0.25, 3.6


def arrange(figure: Figure, maps: Sequence[Axes], columns: int, aspect: float, plot: Axes | None) -> None:
    """Put `maps` of one shape in rows above the `plot`, with just the room that their labels take."""
    FigureCanvasAgg(figure)
    for axes in maps:  # Sky axes count what a crop hides among their labels.
        for artist in (axes.patch, *axes.images, *axes.collections, *axes.lines, *axes.patches):
            artist.set_in_layout(False)
    panels = [*maps, *([plot] if plot else [])]
    labels = np.zeros((len(panels), 4))
    labels[0, 0] = 0.6
    _place(figure, maps, columns, aspect, plot, labels)
    for _ in range(2):  # The ticks that fit, and so the room that they take, depend on a panel's size.
        labels = np.array([_overhang(figure, panel) for panel in panels])
        _place(figure, maps, columns, aspect, plot, labels)


def _overhang(figure: Figure, axes: Axes) -> Floats:
    """How far a panel's labels reach beyond its left, right, bottom and top, in inches."""
    inner = axes.get_window_extent()
    outer = axes.get_tightbbox(figure.canvas.get_renderer()) or inner  # type: ignore[attr-defined]
    reach = [inner.x0 - outer.x0, outer.x1 - inner.x1, inner.y0 - outer.y0, outer.y1 - inner.y1]
    return np.asarray(np.maximum(reach, 0) / figure.dpi)


def _place(
    figure: Figure, maps: Sequence[Axes], columns: int, aspect: float, plot: Axes | None, labels: Floats
) -> None:
    width, down = figure.get_figwidth(), _MARGIN
    boxes = []
    left = labels[:, 0].max() + _MARGIN
    if maps:
        own = labels[: len(maps)]
        inner = [own[at - 1, 1] + own[at, 0] for at in range(len(maps)) if at % columns]
        gap, right = max(inner, default=0.0) + _GAP, own[columns - 1 :: columns, 1].max() + _MARGIN
        room = width - left - right - (columns - 1) * gap
        side = max(min(room / columns, _HIGHEST_MAP / aspect), _SMALLEST)
        start = left + max(room - columns * side, 0) / 2
        for first in range(0, len(maps), columns):
            row = own[first : first + columns]
            down += row[:, 3].max()
            boxes += [(start + at * (side + gap), down, side, side * aspect) for at in range(len(row))]
            # Where a map has none below it, its labels hang into the empty place.
            above_others = (
                own[first : min(first + columns, len(maps) - columns), 2] if len(maps) > columns else row[:0, 2]
            )
            down += side * aspect + (above_others.max() if above_others.size else row[:, 2].max()) + _GAP
    if plot:
        _, right, below, above = labels[-1]
        across = max(width - left - max(right, 0.05) - _MARGIN, _SMALLEST)
        tall = min(0.68 * across, 2.1 if maps else 2.8)
        boxes.append((left, down + above, across, tall))
        down += above + tall + below + _GAP
    height = down - _GAP + _MARGIN
    figure.set_size_inches(width, height)
    for axes, (x, top, across, tall) in zip([*maps, *([plot] if plot else [])], boxes, strict=True):
        axes.set_position((x / width, 1 - (top + tall) / height, across / width, tall / height))
