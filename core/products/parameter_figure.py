"""A figure of parameter maps, each beside its uncertainty."""

from collections.abc import Sequence

import matplotlib
from matplotlib import ticker
from matplotlib.figure import Figure, SubFigure

from unweave.core.errors import InputError
from unweave.core.products.figure_panels import literal, sky_axes, unit_label
from unweave.core.products.palette import component_colour
from unweave.core.separation.parameter_map import ParameterMap, as_shown
from unweave.core.separation.result import Result


def maps_to_draw(result: Result, components: Sequence[int], *, required: bool) -> list[ParameterMap]:
    maps = [one for index in components for one in result.parameter_maps if one.component == index]
    if required and not maps:
        whose = "These components have" if result.parameter_maps else "This result has"
        raise InputError(f"{whose} no parameter maps. Make one with --vary, or choose another layout.")
    return maps


def parameter_grid(count: int) -> tuple[int, int]:
    """The rows that so many maps take, and the maps in a row."""
    pairs = 1 if count == 1 else 2
    return -(-count // pairs), pairs


def draw_parameter_maps(figure: Figure | SubFigure, result: Result, maps: Sequence[ParameterMap]) -> None:
    rows, pairs = parameter_grid(len(maps))
    grid = figure.add_gridspec(rows, 2 * pairs)
    for number, one in enumerate(maps):
        shown, name = as_shown(one), result.components[one.component].name
        zero = f" from {one.name} {one.mean:.6g} {unit_label(one.unit)}".rstrip() * shown.is_velocity
        panels = (
            (shown.values, shown.limits, "coolwarm" if shown.is_velocity else "viridis", shown.name, zero),
            (shown.error, shown.error_limits, "cividis", "uncertainty (1σ)", ""),
        )
        for column, (image, (low, high), colours, title, remark) in enumerate(panels):
            edges = (number + pairs >= len(maps), number % pairs == column == 0)
            axes = sky_axes(figure, grid[2 * number + column], result, edges)
            palette = matplotlib.colormaps[colours].with_extremes(bad="white")
            drawn = axes.imshow(image, origin="lower", cmap=palette, vmin=low, vmax=high, interpolation="none")
            place = axes.inset_axes((0, 1.02, 1, 0.045))
            bar = figure.colorbar(drawn, cax=place, orientation="horizontal", ticklocation="top")
            bar.locator = ticker.MaxNLocator(5 if pairs == 1 else 3, symmetric=shown.is_velocity and column == 0)
            bar.ax.tick_params(labelsize=6.5, length=2, pad=1)
            bar.set_label(unit_label(shown.unit) + literal(remark), size=6.5, labelpad=2)
            between = ": " if pairs == 1 else "\n"
            words = literal(title) if column else between.join((literal(name, 20), literal(title, 20)))
            bar.ax.set_title(words, color=component_colour(one.component), weight="bold", pad=4)
