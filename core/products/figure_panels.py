"""The maps of a figure: their colours, sky axes, colour bars and names."""

import difflib
import textwrap
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import matplotlib
import numpy as np
from astropy import visualization
from astropy.wcs import WCS
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure

from unweave.core.arrays import Bools, Floats
from unweave.core.errors import InputError
from unweave.core.products.figure_options import Box, Span, Stretch
from unweave.core.products.figure_style import SIZE, SMALL, axis_title, common_power, literal, tick_texts
from unweave.core.products.palette import component_colour

# Beyond this height over width, a map has its colour bar at its side and its name above.
TALL = 1.6
WARNING_COLOUR = "#b00020"

# With the window's constants, so that the same limits give the same picture.
_STRETCHES = {"sqrt": visualization.SqrtStretch, "log": visualization.LogStretch, "asinh": visualization.AsinhStretch}
_SKY_NAMES = {"RA": "RA", "DEC": "Dec", "GLON": "Galactic longitude", "GLAT": "Galactic latitude"}
_LETTER_WIDTH = 0.058  # inches


@dataclass(frozen=True, eq=False)
class Panel:
    """One map. ``quantity`` is in mathtext. ``held`` pixels are hatched, and a ``caveat`` stands under the name."""

    image: Floats
    name: str
    quantity: str
    unit: str
    colours: Colormap
    norm: Normalize
    caveat: str = ""
    held: Bools | None = None


def colour_map(name: str, component: int) -> Colormap:
    """One of matplotlib's, in any letter case, or "own" for a ramp through the component's colour."""
    known = {own.lower(): own for own in matplotlib.colormaps}
    wanted = str(name).strip()
    if wanted.lower() in ("own", "own_r"):
        ramp = [(0, "black"), (0.6, component_colour(component)), (1, "white")]
        colours: Colormap = LinearSegmentedColormap.from_list("own", ramp)
        colours = colours.reversed() if wanted.lower() == "own_r" else colours
    elif wanted.lower() in known:
        colours = matplotlib.colormaps[wanted if wanted in matplotlib.colormaps else known[wanted.lower()]]
    else:
        near = [known[one] for one in difflib.get_close_matches(wanted.lower(), known)] or ["viridis", "gray_r"]
        raise InputError(f"There is no colour map {name!r}. Give own, or one of matplotlib's: {', '.join(near)}.")
    return colours.with_extremes(bad="white")


def spanned(automatic: tuple[float, float], given: Span | None) -> tuple[float, float]:
    """The user's limits, with an automatic one for any that is left out."""
    low, high = (own if end is None else end for own, end in zip(automatic, given or (None, None), strict=True))
    if high <= low and given is not None and given != (None, None):
        raise InputError(
            f"The limit leaves nothing to show of values from {automatic[0]:.3g} to {automatic[1]:.3g}. "
            "Give both ends, in the map's own unit."
        )
    return low, high if high > low else low + (abs(low) or 1.0)


def flux_norm(image: Floats, stretch: Stretch, given: Span | None) -> Normalize:
    finite = image[np.isfinite(image)]
    low, high = map(float, np.percentile(finite, [0.5, 99.9])) if finite.size else (0.0, 1.0)
    if -low < 0.5 * high:  # Noise below zero is no use, unless the map is negative in earnest.
        low = max(low, 0.0)
    if high <= low:
        high = max(float(finite.max()), low + (abs(low) or 1.0))
    low, high = spanned((low, high), given)
    if stretch == "linear":
        return Normalize(low, high)
    curve = _STRETCHES[stretch]()
    if stretch == "asinh" and given is None:  # The emptier the field, the more its faint end is lifted.
        middle = (np.median(finite) - low) / (high - low) if finite.size else 0.0
        curve = visualization.AsinhStretch(float(np.clip(3 * middle, 0.03, 1)))
    norm: Normalize = visualization.ImageNormalize(vmin=low, vmax=high, stretch=curve, clip=False)
    return norm


def sky_axes(figure: Figure, wcs: WCS | None, box: Box, edges: tuple[bool, bool], side: float) -> Any:
    """Axes about `side` inches wide, labelled at the bottom and on the left as `edges` says."""
    axes: Any = figure.add_axes((0, 0, 1, 1), projection=wcs)
    axes.set(xlim=(box.x0 - 0.5, box.x1 + 0.5), ylim=(box.y0 - 0.5, box.y1 + 0.5), autoscale_on=False)
    if wcs is None:
        axes.set(xlabel="$x$ (pixel)" * edges[0], ylabel="$y$ (pixel)" * edges[1])
        axes.tick_params(labelbottom=edges[0], labelleft=edges[1], top=True, right=True, color="0.6")
        axes.locator_params(nbins=4, integer=True)
        return axes
    matrix = np.abs(wcs.pixel_scale_matrix)
    turned = matrix[0, 1] > matrix[0, 0]  # The first coordinate then changes along the left side.
    for coordinate, kind, across in zip(axes.coords, wcs.wcs.ctype, (not turned, turned), strict=True):
        place, shown = ("b", edges[0]) if across else ("l", edges[1])
        name = kind[:4].strip("-")
        count = side / 0.6 if across else side * box.aspect / 0.45
        coordinate.set_ticks(number=int(np.clip(count, 3, 5)), color="0.6", size=3, width=0.6)
        if coordinate.get_format_unit() == u.deg:
            coordinate.set_separator(("°", "′", "″"))
        coordinate.set_ticks_position("bt" if across else "lr")
        coordinate.set_ticklabel_position(place)
        coordinate.set_axislabel_position(place)
        coordinate.set_ticklabel(exclude_overlapping=True, size=SMALL, pad=2)
        words = _SKY_NAMES.get(name, name) + (_frame(wcs) if name in ("RA", "DEC") else "")
        coordinate.set_axislabel(literal(words), minpad=0.5, size=SIZE)
        coordinate.set_ticklabel_visible(shown)
    return axes


def _frame(wcs: WCS) -> str:
    system, equinox = wcs.wcs.radesys, wcs.wcs.equinox
    if system.startswith("FK") and np.isfinite(equinox):
        return f" ({'J' if system == 'FK5' else 'B'}{equinox:g})"
    return f" ({system})" if system else ""


def draw_panel(figure: Figure, axes: Axes, panel: Panel, box: Box, side: float) -> None:
    drawn = axes.imshow(panel.image, origin="lower", cmap=panel.colours, norm=panel.norm, interpolation="none")
    if panel.held is not None and panel.held.any():
        ny, nx = panel.held.shape
        padded = np.pad(panel.held, 1).astype(float)
        axes.contourf(np.arange(-1, nx + 1), np.arange(-1, ny + 1), padded, [0.5, 2], colors="none", hatches=["//////"])
    tall = box.aspect > TALL
    gap, thickness = np.array([0.035, 0.07]) / (side if tall else side * box.aspect)
    place = axes.inset_axes((1 + gap, 0, thickness, 1) if tall else (0, 1 + gap, 1, thickness))
    bar = figure.colorbar(drawn, cax=place, location="right" if tall else "top")
    ticks = _round_ticks(panel.norm, int(np.clip((side * box.aspect if tall else side) / 0.42, 3, 6)))
    power, steps = common_power(ticks, panel.unit), np.diff(ticks)
    bar.set_ticks(ticks, labels=tick_texts(ticks, power, even=np.allclose(steps, steps[:1], atol=0)))
    bar.minorticks_off()
    bar.ax.tick_params(labelsize=SMALL, length=2, width=0.6, pad=1.5, direction="out")
    bar.set_label(axis_title(panel.quantity, panel.unit, power), size=SMALL if side < 2 else SIZE, labelpad=3)
    letters = max(int(side / _LETTER_WIDTH) - 2, 18)
    lines = [(line, "black") for line in textwrap.wrap(panel.name, letters, max_lines=2, placeholder="…")]
    write_names(axes, lines + [(line, WARNING_COLOUR) for line in textwrap.wrap(panel.caveat, letters)], above=tall)


def write_names(axes: Axes, lines: list[tuple[str, str]], *, above: bool = False, patch: str = "white") -> None:
    """Lines of plain text, each in its colour, in the upper left corner of a map or above it."""
    step = SMALL + 2.4
    for number, (line, colour) in enumerate(lines):
        offset = (0, step * (len(lines) - number) - 6) if above else (5.5, -step * (number + 1) - 0.5)
        behind = None if above else {"facecolor": patch, "alpha": 0.85, "pad": 1.2, "linewidth": 0}
        axes.annotate(
            literal(line),
            (0, 1),
            offset,
            "axes fraction",
            "offset points",
            color=colour,
            size=SMALL,
            bbox=behind,
            zorder=5,
        )


def _round_ticks(norm: Any, count: int) -> list[float]:
    """Round values along a colour bar, which is stretched as its image is."""
    low, high = norm.vmin, norm.vmax
    locator = ticker.MaxNLocator(count + 1, steps=[1, 2, 5, 10], min_n_ticks=3 if count > 3 else 2)
    even = [float(tick) for tick in locator.tick_values(low, high)]
    even = [tick for tick in even if low <= tick <= high]
    places = np.asarray(norm(np.array(even)))
    if len(even) < 2 or (np.diff(places).min() > 0.6 / count and np.diff([0, *places, 1]).max() < 0.45):
        return even
    if not isinstance(norm, visualization.ImageNormalize):
        return even
    decade = np.floor(np.log10(max(abs(low), abs(high))))
    steps = [mantissa * 10.0 ** (decade - down) for mantissa in (1, 5, 2) for down in range(4)]
    ticks: list[float] = []
    for tick in (0.0, *steps, *even):
        if low <= tick <= high and all(abs(np.diff(norm(np.array([tick, other])))[0]) > 0.6 / count for other in ticks):
            ticks.append(tick)
    return sorted(ticks) if len(ticks) >= 3 else even
