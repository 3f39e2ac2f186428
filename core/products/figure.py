"""Figures for publication."""

import io
import os
from collections.abc import Sequence
from typing import Literal, get_args

import matplotlib.style
from matplotlib.figure import Figure

from unweave.core.atomic import check_writable, replacing
from unweave.core.data.paths import expanded
from unweave.core.errors import InputError
from unweave.core.products.figure_panels import Stretch, draw_composite, draw_map, draw_spectra
from unweave.core.products.locate import refuse_inputs
from unweave.core.products.parameter_figure import draw_parameter_maps, maps_to_draw, parameter_grid
from unweave.core.separation.result import Result

Layout = Literal["overview", "maps", "spectra", "rgb", "parameters", "significance"]
LAYOUTS = {
    "overview": "Maps above spectra",
    "maps": "Maps",
    "spectra": "Spectra",
    "rgb": "Three maps as red, green and blue",
    "parameters": "Parameter maps and their uncertainties",
    "significance": "Significance maps, from the error bars",
}
FORMATS = ("pdf", "svg", "png")

# Inches: the two columns and the one column of most journals.
_PAGE, _COLUMN = 7.2, 3.5
_STYLE = {
    "font.size": 8,
    "axes.titlesize": 9,
    "axes.linewidth": 0.6,
    "xtick.direction": "in",
    "ytick.direction": "in",
    "legend.frameon": False,
    "pdf.fonttype": 42,  # Journals refuse Type 3 fonts.
}


def save_figure(
    result: Result,
    path: str | os.PathLike[str],
    *,
    layout: Layout = "overview",
    components: Sequence[int] | None = None,
    denoised: bool = True,
    stretch: Stretch = "asinh",
    dpi: int = 200,
    overwrite: bool = False,
) -> None:
    """Draw a result as PDF, SVG or PNG, as the suffix of `path` says.

    `layout` is "overview", "maps", "spectra", "rgb", "parameters" or "significance". `components` chooses and
    orders the components by index; for "rgb" they are red, green and blue. `stretch` is "asinh", "linear", "sqrt"
    or "log".
    """
    path = expanded(path)
    kind = path.suffix.lower().removeprefix(".")
    if kind not in FORMATS:
        raise InputError(f"The figure's name, {path.name}, must end in .pdf, .svg or .png.")
    if not 30 <= dpi <= 1200:
        raise InputError(f"The resolution must be from 30 to 1200 dots an inch, not {dpi}.")
    refuse_inputs([path], result.recipe)
    check_writable(path, overwrite=overwrite)
    drawn = io.BytesIO()  # On a full disk, matplotlib's PDF writer fails again as it tidies up, and hides the cause.
    with matplotlib.style.context(["default", _STYLE]):
        figure = build_figure(result, layout, components, denoised, stretch)
        figure.savefig(drawn, format=kind, dpi=dpi, bbox_inches="tight", pad_inches=0.05)
    with replacing(path, overwrite=overwrite) as scratch:
        scratch.write_bytes(drawn.getbuffer())


def build_figure(
    result: Result, layout: Layout, components: Sequence[int] | None, denoised: bool, stretch: Stretch
) -> Figure:
    for value, choices in ((layout, tuple(LAYOUTS)), (stretch, get_args(Stretch))):
        if value not in choices:
            raise InputError(f"A figure cannot be {value!r}. Choose from {', '.join(choices)}.")
    shown = _chosen(result, layout, components)
    maps = result.denoised_maps if denoised else result.maps
    if layout == "significance":
        if result.significance is None:
            raise InputError("Significance maps need error bars. Find them first (--errors 100).")
        maps = result.significance
    aspect = min(max(maps.shape[1] / maps.shape[2], 0.3), 1.8)
    if layout == "rgb":
        figure = Figure((1.4 * _COLUMN, 1.4 * _COLUMN * aspect), layout="constrained")
        draw_composite(figure, result, maps, shown, stretch)
        return figure
    if layout == "spectra":
        figure = Figure((_PAGE, 3.4), layout="constrained")
        draw_spectra(figure.add_subplot(), result, shown)
        return figure
    mapped = [] if layout in ("maps", "significance") else maps_to_draw(result, shown, required=layout == "parameters")
    mapped_rows, pairs = parameter_grid(len(mapped))
    mapped_height = mapped_rows * (3.2 / pairs * aspect + 0.6 + 0.15 * pairs) + 0.3
    if layout == "parameters":
        figure = Figure((_PAGE, mapped_height), layout="constrained")
        draw_parameter_maps(figure, result, mapped)
        return figure
    rows = -(-len(shown) // 4)
    columns = -(-len(shown) // rows)
    width = _PAGE if columns > 1 or layout == "overview" else _COLUMN
    heights = [rows * (min((width - 0.8) / columns, 3.2) * aspect + 0.75) + 0.3, *[2.6] * (layout == "overview")]
    heights[1:1] = [mapped_height] * bool(mapped)
    figure = Figure((width, sum(heights)), layout="constrained")
    parts = figure.subfigures(len(heights), height_ratios=heights, squeeze=False)[:, 0]
    grid = parts[0].add_gridspec(rows, columns)
    for place, index in enumerate(shown):
        edges = (place + columns >= len(shown), place % columns == 0)
        draw_map(parts[0], grid[place], result, maps[index], index, stretch, edges, in_sigma=layout == "significance")
    if mapped:
        draw_parameter_maps(parts[1], result, mapped)
    if layout == "overview":
        draw_spectra(parts[-1].add_subplot(), result, shown)
    return figure


def _chosen(result: Result, layout: Layout, components: Sequence[int] | None) -> list[int]:
    count = len(result.components)
    if components is None:
        if layout != "rgb":
            return list(range(count))
        # As the eye would have it: the softest spectrum is red, and the hardest blue.
        axis = result.spectral
        weights = abs(result.spectra[:3])
        mean = (weights * axis.centers.value).sum(axis=1) / weights.sum(axis=1).clip(1e-300)
        return [
            int(i) for i in (mean if axis.kind in ("energy", "frequency", "wavenumber", "channel") else -mean).argsort()
        ]
    if not components or not all(0 <= index < count for index in components):
        raise InputError(f"Choose components from 0 to {count - 1}, not {list(components)}.")
    if layout == "rgb" and len(components) > 3:
        raise InputError("A colour composite shows at most three components: red, green and blue.")
    return list(components)
