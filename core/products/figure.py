"""Figures for publication."""

import io
import os
from collections.abc import Sequence
from dataclasses import replace
from string import ascii_lowercase
from typing import Any, get_args

import numpy as np
from astropy.units import Quantity
from matplotlib.axes import Axes

from unweave.core.analysis.field_units import with_systemic
from unweave.core.analysis.signal_to_noise import bright_enough
from unweave.core.arrays import Floats
from unweave.core.atomic import check_writable, replacing
from unweave.core.data.paths import expanded
from unweave.core.errors import InputError
from unweave.core.io.overrides import read_beam
from unweave.core.products import figure_options as options
from unweave.core.products import figure_overlays as overlays
from unweave.core.products.figure_caption import beam_sentence, caveat_sentences, map_sentences, velocity_sentences
from unweave.core.products.figure_maps import (
    Look,
    flux_panel,
    line_panels,
    parameter_maps,
    parameter_panels,
    shown_maps,
)
from unweave.core.products.figure_options import Layout, Stretch
from unweave.core.products.figure_panels import Panel, draw_panel, sky_axes, write_names
from unweave.core.products.figure_regions import draw_regions
from unweave.core.products.figure_sheet import arrange
from unweave.core.products.figure_spectra import draw_spectra
from unweave.core.products.figure_style import JournalFigure, journal_style
from unweave.core.products.locate import refuse_inputs
from unweave.core.products.quoted import chosen_components
from unweave.core.products.text import one_line
from unweave.core.separation.physical.sky import has_sky_maps
from unweave.core.separation.physical.telescope import has_fluxes
from unweave.core.separation.result import Result

FORMATS = ("pdf", "svg", "png")

_PRIMARIES = ("#ff6b6b", "#5fe06f", "#7fa8ff")
# Inches: what the labels on the left take, and the least width of a map.
_LABELS, _NARROWEST = 0.7, 1.3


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
    width: str | float | None = None,
    sky: bool | None = None,
    limits: options.Limits | None = None,
    colour_map: options.ColourMaps | None = None,
    crop: options.Crop | None = None,
    smoothing: float = 0.0,
    min_snr: float = 0.0,
    contours: overlays.ContourSource | None = None,
    levels: Sequence[float] | str | None = None,
    beam: bool | str = True,
    points: bool = True,
    regions: str | os.PathLike[str] | None = None,
    systemic: float | str | Quantity | None = None,
) -> str:
    """Draw a result as PDF, SVG or PNG, as the suffix of `path` says, and return the sentences for its caption.

    Parameters
    ----------
    layout
        "overview", "maps", "spectra", "rgb", "parameters", "lines" or "significance".
    components
        Their indices, in order. For "rgb" they are red, green and blue.
    denoised
        Whether to show the denoised maps or the raw ones.
    dpi
        The resolution of a PNG.
    overwrite
        Whether an existing file may be replaced.
    stretch
        "asinh", "linear", "sqrt" or "log", for the flux maps.
    width
        "single" (88 mm), "double" (180 mm), or millimetres. By default one map is single, and all else double.
    sky
        Whether to show ``sky_maps`` in place of the detected ones. By default, when the effective area is known.
    limits, colour_map
        (low, high) in the map's own unit, and a name of matplotlib's or "own": for the flux maps, or for what else
        the layout shows alone. Or a dictionary by panel: a component's index, a parameter such as "velocity" or
        "0.sigma", and for limits "x" and "y" of the spectra.
    crop
        The first and last pixel along x and then along y, from 0; or a region, whose box is shown.
    smoothing
        The σ in pixels of a Gaussian over the flux maps.
    min_snr
        Parameter maps are blank where their component's signal to noise in a pixel is below this.
    contours, levels
        A component's index, "data" or a FITS image, to draw over every map; values, or text such as "10%, 50%".
    beam
        False for none, or "MAJOR,MINOR,PA" in arcseconds and degrees in place of the result's.
    points
        Whether to ring the point sources.
    regions
        A region file or text, as for `measure`. Its shapes are outlined on every map, and named on the first.
    systemic
        As in `Result.with_systemic`.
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
    look: dict[str, Any] = {"width": width, "sky": sky, "limits": limits, "colour_map": colour_map, "crop": crop}
    marks: dict[str, Any] = {"min_snr": min_snr, "contours": contours, "levels": levels, "beam": beam, "points": points}
    figure = build_figure(
        result,
        layout,
        components,
        denoised,
        stretch,
        smoothing=smoothing,
        regions=regions,
        systemic=systemic,
        **look,
        **marks,
    )
    figure.savefig(drawn, format=kind, dpi=dpi)
    with replacing(path, overwrite=overwrite) as scratch:
        scratch.write_bytes(drawn.getbuffer())
    return figure.caption


def build_figure(
    result: Result,
    layout: Layout = "overview",
    components: Sequence[int] | None = None,
    denoised: bool = True,
    stretch: Stretch = "asinh",
    *,
    width: str | float | None = None,
    sky: bool | None = None,
    limits: options.Limits | None = None,
    colour_map: options.ColourMaps | None = None,
    crop: options.Crop | None = None,
    smoothing: float = 0.0,
    min_snr: float = 0.0,
    contours: overlays.ContourSource | None = None,
    levels: Sequence[float] | str | None = None,
    beam: bool | str = True,
    points: bool = True,
    regions: str | os.PathLike[str] | None = None,
    systemic: float | str | Quantity | None = None,
) -> JournalFigure:
    """The figure that `save_figure` writes."""
    for value, allowed in ((layout, get_args(Layout)), (stretch, get_args(Stretch))):
        if value not in allowed:
            raise InputError(f"A figure cannot be {value!r}. Choose from {', '.join(allowed)}.")
    if levels is not None and contours is None:
        raise InputError("Levels need contours. Say whose: a component's index, data, or a FITS image.")
    result = with_systemic(result, systemic)
    shown, box = _chosen(result, layout, components), options.read_crop(crop, result)
    spans = {key: options.read_span(span) for key, span in options.keyed(limits, result, "x", "y").items()}  # type: ignore[arg-type]
    look = Look(box, stretch, spans, options.keyed(colour_map, result))
    in_sigma, alone = layout == "significance", layout == "parameters"
    if sky and not denoised:
        raise InputError("The maps of the sky are always denoised. Choose them or the raw maps, not both.")
    sky = not in_sigma and (has_fluxes(result) and denoised if sky is None else sky and has_sky_maps(result))
    kind = "significance" if in_sigma else "sky" if sky else "denoised" if denoised else "raw"
    maps, unit = shown_maps(result, kind, smoothing)
    cut = bright_enough(result, min_snr)
    mapped = parameter_maps(cut, shown, required=alone) if layout in ("overview", "parameters") else []
    quantity = r"Significance ($\sigma$)" if in_sigma else ""
    with_flux = [] if layout in ("spectra", "parameters", "lines") else shown
    panels = [flux_panel(result, index, maps[index], quantity, unit, look) for index in with_flux]
    panels += line_panels(result, shown, smoothing, look) if layout == "lines" else []
    panels += [panel for one in mapped for panel in parameter_panels(cut, one, look, alone=alone)]
    count = min(len(panels), 1) if layout == "rgb" else len(panels)
    inches = options.read_width(("single" if count == 1 else "double") if width is None else width)
    columns = _columns(count, inches, box.aspect, pairs=alone)
    side = min((inches - _LABELS) / columns, 3.6 / box.aspect)
    quoted = shown if layout in ("overview", "spectra") else []
    words = list(map_sentences(result, shown, kind, smoothing)) if with_flux else []
    words += map_sentences(result, shown, "raw", smoothing) if layout == "lines" else ()
    if mapped and min_snr:
        words.append(f"Parameters are shown where their component's signal to noise is above {min_snr:g}.")
    with journal_style():
        figure = JournalFigure((inches, inches))
        edges = [(at + columns >= count, at % columns == 0) for at in range(count)]
        frames = [sky_axes(figure, result.wcs, box, labelled, side) for labelled in edges]
        if layout == "rgb":
            _draw_composite(frames[0], panels)
            words.append("Each colour is scaled by itself.")
        else:
            for at, (axes, panel) in enumerate(zip(frames, panels, strict=True)):
                letter = f"({ascii_lowercase[at]}) " if 1 < count <= 26 else ""
                draw_panel(figure, axes, replace(panel, name=letter + one_line(panel.name)), box, side)
        if frames:
            lines = None if contours is None else overlays.find_contours(result, contours, levels, maps, unit, box)
            words += _overlay(frames, result, box, lines, _beam(result, beam, deconvolved=sky), points)
            if regions is not None:
                words.append(draw_regions(frames, result, box, os.fspath(regions)))
        plot = figure.add_axes((0, 0, 1, 1)) if quoted else None
        if plot is not None:
            draw_spectra(plot, result, shown, spans.get("x"), options.chosen_for(spans, ["y", *[""] * (not frames)]))
            words.append("The spectra are summed over the whole field.")
            if others := [fit.name for index, fit in enumerate(result.components) if index not in shown]:
                words.append(f"The data also hold {', '.join(others)}, not shown.")
            if plot.containers:
                words.append("Points are the spectra that the data ask for without the models.")
        arrange(figure, frames, columns, box.aspect, plot)
    words += [*velocity_sentences(result, mapped, quoted), *caveat_sentences(result, shown, mapped, quoted)]
    figure.caption = one_line(" ".join(words))
    return figure


def _columns(count: int, width: float, aspect: float, *, pairs: bool) -> int:
    """As many maps in a row as fit, in rows that are as even as they can be. `pairs` are never parted."""
    group = 1 + pairs
    most = max(int((width - _LABELS) / _NARROWEST / group), 1)
    if aspect < 0.6 and count <= 6:  # Flat maps would be too low.
        most = max(most // 2, 1) if width < 5 or count != 3 else most
    rows = max(-(-count // group // most), 1)
    return group * max(-(-count // group // rows), 1)


def _beam(result: Result, beam: bool | str, *, deconvolved: bool) -> tuple[float, float, float] | None:
    if str(beam).strip().lower() in ("none", "false"):
        return None
    if isinstance(beam, bool | np.bool_):
        taken_out = deconvolved and result.instrument.psf is not None
        return None if result.wcs is None or taken_out else result.observation.beam
    if result.wcs is None:
        raise InputError("A beam can be drawn only on maps with sky coordinates, and these have none.")
    return read_beam(",".join(map(str, beam)) if isinstance(beam, tuple | list) else str(beam))


def _overlay(
    frames: Sequence[Axes],
    result: Result,
    box: options.Box,
    contours: overlays.Contours | None,
    beam: tuple[float, float, float] | None,
    points: bool,
) -> list[str]:
    """Draw the same marks over every map, and say what they are."""
    outline: Floats | None = None if beam is None else overlays.beam_outline(result.wcs, beam, box)
    for axes in frames:
        if contours is not None:
            overlays.draw_contours(axes, contours)
        if outline is not None:
            overlays.draw_beam(axes, outline)
        if points:
            overlays.mark_points(axes, result)
    words = [contours.caption] if contours else []
    words += [beam_sentence(beam)] if beam else []
    if result.point_sources is not None:
        words.append("Rings mark point sources, which were removed." if points else "Point sources were removed.")
    return words


def _draw_composite(axes: Axes, panels: Sequence[Panel]) -> None:
    picture = np.zeros((*panels[0].image.shape, 3))
    for plane, panel in enumerate(panels):
        picture[..., plane] = np.nan_to_num(np.ma.filled(panel.norm(panel.image, clip=True), 0))
    axes.imshow(picture, origin="lower", interpolation="none")
    names = [one_line(panel.name)[:40] + f" ({panel.caveat})" * bool(panel.caveat) for panel in panels]
    write_names(axes, list(zip(names, _PRIMARIES, strict=False)), patch="black")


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
    chosen = chosen_components(result, components)
    if layout == "rgb" and len(chosen) > 3:
        raise InputError("A colour composite shows at most three components: red, green and blue.")
    return chosen
