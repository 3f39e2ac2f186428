"""The panels that figures are made of."""

import re
from typing import Any, Literal

import matplotlib
import numpy as np
from astropy import visualization
from matplotlib import font_manager, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.gridspec import SubplotSpec

from unweave.core.arrays import Floats
from unweave.core.data.units import parse_unit
from unweave.core.products.fluxes import map_unit
from unweave.core.products.headers import quotient_unit
from unweave.core.products.palette import component_colour
from unweave.core.products.summed import field_spectra
from unweave.core.products.text import ascii_text, one_line, plus_minus
from unweave.core.products.totals import totals_of
from unweave.core.separation.mapping.fitted import live_channels
from unweave.core.separation.result import Result

Stretch = Literal["asinh", "linear", "sqrt", "log"]

_STRETCHES = {
    "linear": visualization.LinearStretch(),
    "sqrt": visualization.SqrtStretch(),
    "log": visualization.LogStretch(300),
}
_SKY_NAMES = {"RA": "Right ascension", "DEC": "Declination", "GLON": "Galactic longitude", "GLAT": "Galactic latitude"}
_MOST_ERROR_BARS = 200
_POINT_COLOUR = "#22c3d6"


def literal(text: str, longest: int = 60) -> str:
    """Users' text as matplotlib must be given it: never mathematics, and with no character that the font lacks."""
    font = font_manager.get_font(font_manager.findfont("DejaVu Sans"))
    line = "".join(c if font.get_char_index(ord(c)) else ascii_text(c) for c in one_line(text))
    return (line if len(line) <= longest else line[: longest - 1] + "…").replace("$", r"\$")


def _norm(image: Floats, stretch: Stretch) -> Any:
    finite = image[np.isfinite(image)]
    low, high = np.percentile(finite, [0.5, 99.9]) if finite.size else (0.0, 1.0)
    if -low < 0.5 * high:  # Noise below zero is no use, unless the map is negative in earnest.
        low = max(low, 0.0)
    if high <= low:
        high = max(float(finite.max()), low + (abs(low) or 1.0))
    if stretch == "asinh":  # The emptier the field, the more its faint end is lifted.
        middle = (np.median(finite) - low) / (high - low) if finite.size else 0.0
        curve = visualization.AsinhStretch(float(np.clip(3 * middle, 0.03, 1)))
    else:
        curve = _STRETCHES[stretch]
    return visualization.ImageNormalize(vmin=low, vmax=high, stretch=curve, clip=False)


def _round_ticks(norm: Any) -> list[float]:
    """The roundest values near even steps along a colour bar, which is stretched as its image is."""
    places = np.array([0.2, 0.55, 0.88])
    for digits in range(1, 7):
        ticks = [float(f"{value:.{digits}g}") for value in norm.inverse(places)]
        if np.abs(norm(np.clip(ticks, norm.vmin, norm.vmax)) - places).max() < 0.08:
            return ticks
    return []


def unit_label(text: str) -> str:
    unit = parse_unit(text)
    label = text if unit is None else unit.to_string("unicode").replace("1×10", "10")
    return literal(re.sub(r"\bct\b", "counts", label))


def sky_axes(figure: Figure | SubFigure, place: SubplotSpec, result: Result, edges: tuple[bool, bool]) -> Any:
    """Axes with sky coordinates if there are any, labelled at the bottom and on the left as `edges` says."""
    axes: Any = figure.add_subplot(place, projection=result.wcs)
    if result.wcs is None:
        axes.set(xlabel="x (pixel)" * edges[0], ylabel="y (pixel)" * edges[1])
        axes.tick_params(labelbottom=edges[0], labelleft=edges[1])
        return axes
    matrix = np.abs(result.wcs.pixel_scale_matrix)
    turned = matrix[0, 1] > matrix[0, 0]  # Longitude then changes along the left side.
    frame = f" ({result.wcs.wcs.radesys})" if result.wcs.wcs.radesys in ("FK4", "FK4-NO-E") else ""
    for coordinate, kind, across in zip(axes.coords, result.wcs.wcs.ctype, (not turned, turned), strict=True):
        side, shown = ("b", edges[0]) if across else ("l", edges[1])
        name = kind[:4].strip("-")
        coordinate.set_ticks(number=4, color="0.6", size=3)
        coordinate.set_ticklabel_position(side)
        coordinate.set_axislabel_position(side)
        coordinate.set_ticklabel(exclude_overlapping=True, size=7)
        coordinate.set_axislabel(literal(_SKY_NAMES.get(name, name) + frame), minpad=0.6)
        coordinate.set_ticklabel_visible(shown)
    return axes


def draw_map(
    figure: SubFigure,
    place: SubplotSpec,
    result: Result,
    image: Floats,
    index: int,
    stretch: Stretch,
    edges: tuple[bool, bool],
    *,
    in_sigma: bool = False,
) -> None:
    axes = sky_axes(figure, place, result, edges)
    colours = matplotlib.colormaps["magma"].with_extremes(bad="0.9")
    norm = _norm(image, stretch)
    drawn = axes.imshow(image, origin="lower", cmap=colours, norm=norm, interpolation="none")
    _mark_points(axes, result)
    bar = figure.colorbar(drawn, cax=axes.inset_axes((0, 1.02, 1, 0.045)), orientation="horizontal", ticklocation="top")
    if ticks := _round_ticks(norm):
        bar.set_ticks(ticks, labels=[f"{tick:g}" for tick in ticks])
    bar.ax.tick_params(labelsize=6.5, length=2, pad=1)
    if unit := "σ" if in_sigma else unit_label(map_unit(result)):
        bar.set_label(unit, size=6.5, labelpad=2)
    bar.ax.set_title(literal(result.components[index].name, 26), color=component_colour(index), weight="bold", pad=4)


def draw_composite(figure: Figure, result: Result, maps: Floats, shown: list[int], stretch: Stretch) -> None:
    axes = sky_axes(figure, figure.add_gridspec()[0], result, (True, True))
    picture = np.zeros((*maps.shape[1:], 3))
    for plane, (index, colour) in enumerate(zip(shown, ("#ff6b6b", "#5fe06f", "#7fa8ff"), strict=False)):
        picture[..., plane] = np.nan_to_num(_norm(maps[index], stretch)(maps[index], clip=True).filled(0))
        axes.annotate(
            literal(result.components[index].name, 40),
            (0, 1),
            (7, -7 - 12 * plane),
            "axes fraction",
            "offset points",
            va="top",
            color=colour,
            weight="bold",
            bbox={"facecolor": "black", "alpha": 0.6, "pad": 1, "linewidth": 0},
        )
    axes.imshow(picture, origin="lower", interpolation="none")
    _mark_points(axes, result)


def _mark_points(axes: Axes, result: Result) -> None:
    """A ring where each point source was, since the maps do not hold them."""
    if (sources := result.point_sources) is not None:
        style: dict[str, Any] = {"markersize": 5, "markeredgewidth": 0.6, "fillstyle": "none", "color": _POINT_COLOUR}
        axes.plot(sources.x, sources.y, "o", scalex=False, scaley=False, **style)


def draw_spectra(axes: Axes, result: Result, shown: list[int]) -> None:
    """Each component summed over the field: lines as separated, and points without the model's constraint."""
    axis, spectra, totals = result.spectral, field_spectra(result), totals_of(result)
    order = np.argsort(axis.centers.value)
    centers, lo, hi = (part.value[order] for part in (axis.centers, axis.lo, axis.hi))
    per_width = (
        not result.density
        and axis.kind != "channel"
        and (bool(result.unit) or np.ptp(hi - lo) > 1e-3 * np.min(hi - lo))
    )
    widths = (hi - lo if per_width else 1.0) / totals.factor
    # Steps, broken where channels do not touch.
    gaps = np.append(lo[1:] - hi[:-1] > 0.5 * (hi - lo)[1:], True)
    x = np.column_stack([lo, hi, np.where(gaps, np.nan, hi)]).ravel()

    def steps(values: Floats, label: str, color: str, linewidth: float = 1.0) -> None:
        heights = np.where(live_channels(result), values, np.nan)[order] / widths  # Masked channels hold 0.
        axes.plot(x, np.repeat(heights, 3), label=label, color=color, linewidth=linewidth)

    if result.observed_spectrum is not None:
        steps(result.observed_spectrum, "Data", color="0.15", linewidth=0.7)
    for index in shown:
        component, colour = result.components[index], component_colour(index)
        # The space keeps a name that starts with "_" in the legend.
        held = f" ({component.model.name})" if component.model and component.model.name != component.name else ""
        label = literal(f"{component.name}{held}").replace("_", "\u200a_", 1)
        known = [f"{p.name} = {plus_minus(p.value, p.error)} {p.unit}" for p in component.parameters if p.error]
        steps(spectra.fitted[index], "\n".join([label, *map(literal, known)]), color=colour)
        if spectra.fitted_error is not None:
            ends = (spectra.fitted[index] + sign * spectra.fitted_error[index] for sign in (-1, 1))
            low, high = (np.repeat(end[order] / widths, 3) for end in ends)
            axes.fill_between(x, low, high, color=colour, alpha=0.3, linewidth=0)
        if component.model and len(axis) <= _MOST_ERROR_BARS:
            values, errors = (part[index, order] / widths for part in (spectra.unconstrained, spectra.error))
            axes.errorbar(centers, values, errors, fmt=".", color=colour, markersize=2, elinewidth=0.5)
    if spectra.points is not None:
        steps(spectra.points, f"Point sources ({len(result.points)})", color=_POINT_COLOUR, linewidth=0.8)
    if spectra.background is not None:
        steps(spectra.background, "Background", color="0.6", linewidth=0.8)
    axes.margins(x=0)
    peaks = (spectra.fitted[shown][:, order] / widths).max(axis=1)
    if axis.kind == "energy" and lo[0] > 0 and peaks.min() > 0:
        axes.set(xscale="log", yscale="log", xlim=(lo[0], hi[-1]))
        axes.set_ylim(bottom=max(peaks.min() / 100, axes.get_ylim()[0]))
        axes.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if hi[-1] < 300 * lo[0] else (1,)))
        if hi[-1] < 4 * lo[0]:
            axes.xaxis.set_major_locator(ticker.AutoLocator())
        axes.xaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
        axes.xaxis.set_minor_formatter(ticker.NullFormatter())
    else:
        axes.ticklabel_format(axis="x", useOffset=False)
    spectral_unit = axis.unit.to_string("unicode")
    unit = unit_label(quotient_unit(totals.spectrum_unit, str(axis.unit)) if per_width else totals.spectrum_unit)
    axes.set_xlabel(axis.kind.capitalize() + (f" ({spectral_unit})" if spectral_unit else ""))
    axes.set_ylabel(
        ("Sum over the field" if totals.integrated else "Sum over pixels") + (f"\n({unit})" if unit else "")
    )
    axes.tick_params(which="both", top=True, right=True)
    axes.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=len(shown) + 2 if len(shown) <= 3 else 4,
        borderaxespad=0.2,
        fontsize=7.5,
    )
