"""How a result and a cube show themselves in a notebook."""

import io
from base64 import b64encode
from collections.abc import Iterable, Sequence
from html import escape

import numpy as np

from unweave.core.analysis.field_units import quoted_axis
from unweave.core.analysis.flux_table import band_text
from unweave.core.data.cube import Cube, totals
from unweave.core.data.sky import pixel_size
from unweave.core.data.spectral import SpectralAxis
from unweave.core.data.typeset import unit_label
from unweave.core.notes import typed
from unweave.core.products.figure import build_figure
from unweave.core.products.figure_options import Box
from unweave.core.products.figure_panels import Panel, colour_map, draw_panel, flux_norm, sky_axes
from unweave.core.products.figure_sheet import arrange
from unweave.core.products.figure_style import JournalFigure, axis_title, journal_style, scaled_unit
from unweave.core.products.fluxes import fluxes
from unweave.core.products.palette import component_colour
from unweave.core.products.quoted import energy_flux, flux_scale, misfit, quantity, quoted_parameters
from unweave.core.products.text import one_line, significant
from unweave.core.products.totals import totals_of
from unweave.core.separation.physical.sky import ENERGY_FLUX_UNIT
from unweave.core.separation.result import Result

# A cell must not take long to show a result of many components.
_MOST_DRAWN = 8
_DPI = 160


def result_html(result: Result) -> str:
    count, (scale, unit) = len(result.components), flux_scale(result)
    energies = [energy_flux(result, index) for index in range(count)]
    heading = ["#", "Name", "Model", *([f"Flux, {band_text(result)}"] if any(energies) else [])]
    heading += [
        "Detected" if any(energies) else "Flux" if totals_of(result).integrated else "Sum over pixels",
        "Parameters",
    ]
    rows = []
    for index, (component, flux, energy) in enumerate(zip(result.components, fluxes(result), energies, strict=True)):
        model = component.model.name if component.model else "fixed" if component.fixed else "free"
        cells = [component.name, f"{model} ({fault})" if (fault := misfit(result, index)) else model]
        if any(energies):
            cells.append(quantity(energy[0], ENERGY_FLUX_UNIT, 3, energy[1]) if energy else "")
        cells.append(quantity(flux * scale, unit, 4, component.flux_error and component.flux_error * scale))
        readings = "<br>".join(_text(one.text()) for one in quoted_parameters(result, index))
        rows.append([f'<span style="color:{component_colour(index)}">●</span> {index}', *map(_text, cells), readings])
    figure = build_figure(result, components=range(min(count, _MOST_DRAWN)))
    facts = f"{count} component{'s' * (count != 1)}, {_size(result.spectral, result.maps.shape[1:])}"
    if result.point_sources is not None:
        facts += f", {len(result.point_sources)} point source{'s' * (len(result.point_sources) != 1)}"
    facts += ", not converged" * (not result.converged) + f"; the first {_MOST_DRAWN} are drawn" * (count > _MOST_DRAWN)
    return _page("Result", result.observation.target, facts, result.notes, _table(rows, heading) + _picture(figure))


def cube_html(cube: Cube) -> str:
    """A cube that stays on disk is not read for a picture."""
    axis, seen = _usual_axis(cube), cube.observation
    ends = " to ".join(significant(end, 6) for end in (axis.lo.value.min(), axis.hi.value.max()))
    facts = {
        "Instrument": f"{seen.telescope} {seen.instrument}".strip(),
        axis.kind.capitalize(): f"{ends} {unit_label(str(axis.unit))}" * (axis.kind != "channel"),
        "Pixel": "no sky coordinates" if cube.wcs is None else f"{pixel_size(cube.wcs):.4g}″",
        "Beam": f"{3600 * seen.beam[0]:.4g}″ × {3600 * seen.beam[1]:.4g}″" if seen.beam else "",
        "Unit": unit_label(cube.unit) or "none",
        "Variance": "given" * (cube.variance is not None),
        "Response": cube.response.description if cube.response else "",
    }
    body = _table([[_text(name), _text(value)] for name, value in facts.items() if value])
    body += "" if cube.on_disk else _picture(_cube_figure(cube, axis))
    return _page("Cube", seen.target, _size(axis, cube.shape[1:]), cube.notes, body)


def _usual_axis(cube: Cube) -> SpectralAxis:
    axis = quoted_axis(cube)[0]
    return axis if axis.kind == "channel" else axis.to(axis.usual_unit)


def _cube_figure(cube: Cube, axis: SpectralAxis) -> JournalFigure:
    """The cube summed over its channels, and over its pixels."""
    sums, (_, ny, nx) = totals(cube), cube.shape
    image, box = np.where(cube.footprint, sums.image, np.nan), Box(0, nx - 1, 0, ny - 1)
    with journal_style():
        figure = JournalFigure((3.5, 3.5))
        frame, norm = sky_axes(figure, cube.wcs, box, (True, True), 2.7), flux_norm(image, "asinh", None)
        draw_panel(
            figure, frame, Panel(image, "", "Sum over channels", cube.unit, colour_map("magma", 0), norm), box, 2.7
        )
        plot, order = figure.add_axes((0, 0, 1, 1)), np.argsort(axis.centers.value)
        spectrum = np.where(sums.pixels > 0, sums.spectrum, np.nan)
        plot.plot(axis.centers.value[order], spectrum[order], drawstyle="steps-mid", color="0.1", linewidth=0.6)
        plot.set_xlabel(axis_title(axis.kind.capitalize(), str(axis.unit)))
        plot.set_ylabel(f"Sum over pixels\n{scaled_unit(cube.unit)}".strip())
        arrange(figure, [frame], 1, box.aspect, plot)
    return figure


def _size(axis: SpectralAxis, shape: Sequence[int]) -> str:
    return f"{len(axis)} channels, {shape[1]} × {shape[0]} pixels"


def _text(text: str) -> str:
    return escape(one_line(text))


def _table(rows: Iterable[Sequence[str]], heading: Sequence[str] = ()) -> str:
    """The cells are HTML already."""
    lines = ["".join(f'<th style="text-align:left">{_text(title)}</th>' for title in heading)] * bool(heading)
    lines += ["".join(f'<td style="text-align:left">{cell}</td>' for cell in row) for row in rows]
    return f"<table>{''.join(f'<tr>{line}</tr>' for line in lines)}</table>"


def _picture(figure: JournalFigure) -> str:
    figure.savefig(drawn := io.BytesIO(), format="png", dpi=_DPI)
    source = f"data:image/png;base64,{b64encode(drawn.getvalue()).decode()}"
    return f'<img src="{source}" width="{100 * figure.get_figwidth():.0f}" alt="Maps and spectra">'


def _page(kind: str, target: str, facts: str, notes: Iterable[str], body: str) -> str:
    """What can make it wrong comes first, and the other notes are folded away."""
    warnings, others = ([n for n in typed(notes) if (n.severity == "warning") == grave] for grave in (True, False))
    parts = [f"<p><b>{kind}</b> {_text(target[:80])}{': ' * bool(target)}{facts}</p>"]
    parts += [f'<p style="border-left:3px solid #c02038;padding-left:6px">{_text(note)}</p>' for note in warnings]
    parts.append(body)
    if others:
        items = "".join(f"<li>{_text(note)}</li>" for note in others)
        parts.append(f"<details><summary>Notes ({len(others)})</summary><ul>{items}</ul></details>")
    # The classes keep MathJax from typesetting a name that holds dollar signs.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
