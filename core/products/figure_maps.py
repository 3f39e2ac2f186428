"""Which maps a figure shows, and with what limits and colours."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.colors import Normalize
from scipy.ndimage import gaussian_filter

from unweave.core.arrays import Floats
from unweave.core.data.typeset import symbol
from unweave.core.data.units import is_surface_brightness, parse_unit
from unweave.core.errors import InputError
from unweave.core.products.figure_options import Box, Span, Stretch, chosen_for
from unweave.core.products.figure_panels import Panel, colour_map, flux_norm, spanned
from unweave.core.products.figure_style import literal
from unweave.core.products.flux_exports import shown_sky_maps
from unweave.core.products.quoted import QuotedMap, flux_maps, held_pixels, misfit, quoted_map
from unweave.core.separation.parameter_map import ParameterMap
from unweave.core.separation.result import Result


@dataclass(frozen=True)
class Look:
    """The user's choices for the maps. ``limits`` and ``colours`` are by panel, and "" is for the layout's own kind."""

    box: Box
    stretch: Stretch
    limits: Mapping[str, Span]
    colours: Mapping[str, str]


def shown_maps(result: Result, kind: str, smoothing: float) -> tuple[Floats, str]:
    """The (n, ny, nx) "raw", "denoised", "sky" or "significance" maps of the components, and their unit."""
    if not 0 <= smoothing <= 100:
        raise InputError(f"The smoothing is a Gaussian's σ from 0 to 100 pixels, not {smoothing}.")
    if kind == "significance":
        if result.significance is None:
            raise InputError("Significance maps need error bars. Find them first (--errors 100).")
        return result.significance, ""
    maps, unit = (
        shown_sky_maps(result)
        if kind == "sky"
        else flux_maps(result, result.maps if kind == "raw" else result.denoised_maps)
    )
    return _smoothed(maps, smoothing), _per_pixel(unit)


def _smoothed(maps: Floats, smoothing: float) -> Floats:
    if smoothing:
        known, widths = np.isfinite(maps), (0, smoothing, smoothing)
        weight = gaussian_filter(known.astype(float), widths)
        maps = gaussian_filter(np.where(known, maps, 0.0), widths) / np.where(known, weight, np.nan)
    return maps


def _per_pixel(unit: str) -> str:
    per_pixel = unit and parse_unit(unit) is not None and not is_surface_brightness(unit) and "pix" not in unit
    return f"{unit} pix-1" if per_pixel and "/" not in unit else unit


def flux_panel(result: Result, index: int, image: Floats, quantity: str, unit: str, look: Look) -> Panel:
    keys = (str(index), "")
    norm = flux_norm(image[look.box.pixels], look.stretch, chosen_for(look.limits, keys))
    colours = colour_map(chosen_for(look.colours, keys) or "magma", index)
    return Panel(image, result.components[index].name, quantity, unit, colours, norm, _caveat(result, index))


def line_panels(result: Result, components: Sequence[int], smoothing: float, look: Look) -> list[Panel]:
    """The flux of each line of these components."""
    lines, panels = [one for index in components for one in result.line_maps if one.component == index], []
    if not lines:
        whose = "These components have" if result.line_maps else "This result has"
        raise InputError(f"{whose} no line maps. They come from a full fit with a model such as nebular or ejecta.")
    images, unit = flux_maps(result, _smoothed(np.array([one.values for one in lines]), smoothing))
    for one, image in zip(lines, images, strict=True):
        keys, name = (f"{one.component}.{one.name}", one.name, ""), symbol(one.name)
        if len({line.component for line in lines}) > 1:
            name = f"{result.components[one.component].name}: {name}"
        norm = flux_norm(image[look.box.pixels], look.stretch, chosen_for(look.limits, keys))
        colours = colour_map(chosen_for(look.colours, keys) or "magma", one.component)
        panels.append(Panel(image, name, "", _per_pixel(unit), colours, norm, _caveat(result, one.component)))
    return panels


def _caveat(result: Result, index: int) -> str:
    fault = misfit(result, index)
    return fault and f"model {fault}"


def parameter_maps(result: Result, components: Sequence[int], *, required: bool) -> list[ParameterMap]:
    maps = [one for index in components for one in result.parameter_maps if one.component == index]
    if required and not maps:
        whose = "These components have" if result.parameter_maps else "This result has"
        raise InputError(f"{whose} no parameter maps. Make one with --vary, or choose another layout.")
    return maps


def parameter_panels(result: Result, found: ParameterMap, look: Look, *, alone: bool) -> list[Panel]:
    """A parameter's map. In a figure of those `alone`, its uncertainty follows."""
    shown, index, part = quoted_map(result, found), found.component, look.box.pixels
    keys = [f"{index}.{shown.name}", f"{index}.{found.name}", shown.name, found.name, *[""] * alone]
    seen = QuotedMap(shown.name, shown.unit, shown.values[part], shown.error[part], shown.is_velocity, "", shown.middle)
    norm = Normalize(*spanned(seen.limits, chosen_for(look.limits, keys)))
    colours = colour_map(chosen_for(look.colours, keys) or ("coolwarm" if shown.is_velocity else "viridis"), index)
    label, name = symbol(shown.label, "mathtext"), result.components[index].name
    label = label if label.startswith("$") else literal(symbol(shown.label), 20)
    held = held_pixels(result, found)
    panels = [Panel(shown.values, name, label, shown.unit, colours, norm, _caveat(result, index), held)]
    if alone:
        norm, colours = Normalize(*spanned(seen.error_limits, None)), colour_map("cividis", index)
        label = "$v$" if shown.is_velocity else label
        panels.append(Panel(shown.error, "", f"Error of {label}", shown.unit, colours, norm, held=held))
    return panels
