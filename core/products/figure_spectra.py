"""The spectra of a figure, with a legend that quotes the models' parameters."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.offsetbox import HPacker

from unweave.core.analysis.field_units import quoted_axis
from unweave.core.arrays import Floats
from unweave.core.data.spectral import SpectralAxis
from unweave.core.data.typeset import model_title, symbol
from unweave.core.products.figure_options import Span
from unweave.core.products.figure_overlays import POINT_COLOUR
from unweave.core.products.figure_panels import spanned
from unweave.core.products.figure_style import axis_title, common_power, literal, tick_texts
from unweave.core.products.headers import quotient_unit
from unweave.core.products.palette import component_colour
from unweave.core.products.quoted import Quoted, energy_flux, misfit, quoted_parameters
from unweave.core.products.summed import field_spectra
from unweave.core.products.totals import totals_of
from unweave.core.separation.mapping.fitted import live_channels
from unweave.core.separation.physical.sky import ENERGY_FLUX_UNIT
from unweave.core.separation.result import Result

_MOST_ERROR_BARS = 200
# Inches: in a wider figure the legend stands beside the plot, and otherwise above it.
_WIDE = 5.5


def draw_spectra(
    axes: Axes, result: Result, shown: Sequence[int], x: Span | None = None, y: Span | None = None
) -> None:
    """Each component summed over the field: lines as separated, and points without the model's constraint."""
    spectra, totals = field_spectra(result), totals_of(result)
    axis, velocity = quoted_axis(result)
    axis = axis if velocity or axis.kind == "channel" else axis.to(axis.usual_unit)
    order = np.argsort(axis.centers.value)
    centers, lo, hi = (part.value[order] for part in (axis.centers, axis.lo, axis.hi))
    uneven = np.ptp(hi - lo) > 1e-3 * np.min(hi - lo)
    per_width = not result.density and axis.kind != "channel" and (bool(result.unit) or uneven)
    widths = (hi - lo if per_width else 1.0) / totals.factor
    # Steps, broken where channels do not touch.
    gaps = np.append(lo[1:] - hi[:-1] > 0.5 * (hi - lo)[1:], True)
    edges = np.column_stack([lo, hi, np.where(gaps, np.nan, hi)]).ravel()
    span = spanned((lo[0], hi[-1]), x)
    # Masked channels hold 0.
    drawn = live_channels(result)[order] & (hi > span[0]) & (lo < span[1])

    def heights(values: Floats) -> Floats:
        return np.asarray(np.where(drawn, values[order], np.nan) / widths)

    def steps(values: Floats, label: str, color: str, linewidth: float = 0.9, linestyle: str = "-") -> None:
        axes.plot(edges, np.repeat(heights(values), 3), label=label, color=color, lw=linewidth, ls=linestyle)

    if result.observed_spectrum is not None:
        steps(result.observed_spectrum, "Data", "0.1", 0.6)
    wide = axes.figure.bbox.width / axes.figure.dpi > _WIDE
    for index in shown:
        colour = component_colour(index)
        steps(spectra.fitted[index], _entry(result, index, 1 if wide else 2), colour)
        if spectra.fitted_error is not None:
            ends = (spectra.fitted[index] + sign * spectra.fitted_error[index] for sign in (-1, 1))
            low, high = (np.repeat(heights(end), 3) for end in ends)
            axes.fill_between(edges, low, high, color=colour, alpha=0.3, linewidth=0)
        if result.components[index].model and drawn.sum() <= _MOST_ERROR_BARS:
            values, errors = (heights(part[index]) for part in (spectra.unconstrained, spectra.error))
            axes.errorbar(centers, values, errors, fmt=".", color=colour, markersize=1.6, elinewidth=0.4)
    if spectra.points is not None:
        steps(spectra.points, f"Point sources ({len(result.points)})", POINT_COLOUR, 0.7)
    if spectra.background is not None:
        steps(spectra.background, "Background", "0.6", 0.7)
    peaks = np.nan_to_num([heights(spectra.fitted[index]) for index in shown]).max(axis=1)
    unit = quotient_unit(totals.spectrum_unit, str(axis.unit)) if per_width else totals.spectrum_unit
    power = _set_scales(axes, axis, span, y, float(peaks.min()), unit)
    axes.set_xlabel(axis_title(symbol(velocity, "mathtext") or axis.kind.capitalize(), str(axis.unit)))
    if not totals.integrated or "arcsec" in unit:
        name = "Sum over the field" if totals.integrated else "Sum over pixels"
    else:
        name = (
            "" if result.noise == "poisson" and not power else "Flux density" if result.density or per_width else "Flux"
        )
    title = axis_title(name, unit, power) or "Counts"
    axes.set_ylabel(title.replace(" (", "\n(", 1) if len(title) > 45 else title.replace("counts", "Counts", not name))
    axes.tick_params(which="both", top=True, right=True, direction="in")
    _legend(axes, wide)


def _entry(result: Result, index: int, in_a_line: int) -> str:
    """A component's name, its model, and the parameters, unless the model is too wrong for them to mean anything."""
    component, fault = result.components[index], misfit(result, index)
    model = model_title(component.model.name) if component.model else ""
    # The space keeps a name that starts with "_" in the legend.
    lines = [literal(component.name, 32).replace("_", "\u200a_", component.name.startswith("_"))]
    if model not in ("", component.name):
        lines[0] += (" " if len(model + component.name) < 15 * (1 + in_a_line) else "\n") + f"({literal(model, 28)})"
    lines += [f"Model {fault}"] * bool(fault)
    known = [] if fault == "does not fit" else [one.text("mathtext") for one in quoted_parameters(result, index)]
    if flux := energy_flux(result, index):
        lines.append(Quoted("F", "energy flux", ENERGY_FLUX_UNIT, *flux, "≈" if fault else "=").text("mathtext"))
    return "\n".join(lines + [",  ".join(known[at : at + in_a_line]) for at in range(0, len(known), in_a_line)])


def _set_scales(
    axes: Axes, axis: SpectralAxis, span: tuple[float, float], y: Span | None, faintest: float, unit: str
) -> int:
    """X-ray spectra are logarithmic on both axes. Returns the power of ten taken out of the vertical numbers."""
    if axis.kind == "energy" and span[0] > 0 and faintest > 0 and all(end is None or end > 0 for end in y or ()):
        axes.set(xscale="log", yscale="log", xlim=span)
        bottom, top = axes.get_ylim()
        axes.set_ylim(spanned((max(faintest / 100, bottom), top), y))
        axes.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if span[1] < 300 * span[0] else (1,)))
        if span[1] < 4 * span[0]:
            axes.xaxis.set_major_locator(ticker.AutoLocator())
        axes.xaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
        axes.xaxis.set_minor_formatter(ticker.NullFormatter())
        return 0
    axes.set(xlim=span, ylim=spanned(axes.get_ylim(), y))
    axes.ticklabel_format(axis="x", useOffset=False, style="plain")
    axes.locator_params(nbins=7, steps=[1, 2, 5, 10])
    axes.minorticks_on()
    power = common_power(axes.get_ylim(), unit)
    axes.yaxis.set_major_formatter(_Scaled(power))
    return power


class _Scaled(ticker.Formatter):
    def __init__(self, power: int) -> None:
        self._power = power

    def __call__(self, x: float, pos: int | None = None) -> str:
        return tick_texts([x], self._power)[0]

    def format_ticks(self, values: list[float]) -> list[str]:
        return tick_texts(values, self._power)


def _legend(axes: Axes, wide: bool) -> None:
    style: dict[str, Any] = {"handlelength": 1.3, "handletextpad": 0.5, "borderpad": 0, "columnspacing": 1.2}
    room = axes.figure.bbox.width - 0.75 * axes.figure.dpi
    for columns in (1,) if wide else (3, 2, 1):
        style["loc"] = "upper left" if wide else "lower right"
        legend = axes.legend(bbox_to_anchor=(1, 1), borderaxespad=0.5, ncols=columns, **style)
        if legend.get_window_extent().width < room:
            break
    for entry in legend.findobj(HPacker):  # An entry's line stands beside its name, and not halfway down.
        entry.align = "top"
