"""What the fit found, in words."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from unweave.core.arrays import Floats, Ints
from unweave.core.data.cube import Cube
from unweave.core.data.doppler import doppler_of
from unweave.core.data.spectral import SpectralAxis
from unweave.core.data.units import parse_unit
from unweave.core.models.model import SpectrumModel
from unweave.core.notes import Note, warning
from unweave.core.separation.fit.knowledge_notes import knowledge_notes
from unweave.core.separation.fit.newton import AT_BOUND
from unweave.core.separation.fit.optimiser import Optimiser
from unweave.core.separation.fit.point_search import MOST_SHAPES
from unweave.core.separation.fit.scene import Scene
from unweave.core.separation.fit.search import possible_copies
from unweave.core.separation.parameter_map import ParameterMap, as_shown
from unweave.core.separation.point_sources import PointSources
from unweave.core.separation.recipe import Recipe
from unweave.core.separation.request import free_parameters
from unweave.core.separation.result import ComponentFit

# The share of a component's flux whose map may lie at the edge of the parameter's range without a warning.
_AT_EDGE = 0.05
_NAMED_OUTLIERS = 5


def map_warnings(name: str, model: SpectrumModel, axis: int, found: ParameterMap, brightness: Floats) -> Iterator[str]:
    shown = np.isfinite(found.values).ravel()
    facts = {"component": found.component, "parameter": found.name}
    if not shown.any():
        words = f"{name} is too faint for a map of {found.name}, which is blank everywhere."
        yield Note(words, "faint-map", "warning", facts)
        return
    coordinates = free_parameters(model)[axis].coordinate(found.values.ravel()[shown])
    # An end that physics sets, such as no flux in a line, is no edge.
    ends = [end for end in (-1, 1) if model.parameters_at(np.full(model.dim, end))[axis].at_edge]
    at_edge = (np.outer(coordinates, ends) > 1 - AT_BOUND).any(axis=1)
    if (share := brightness[shown] @ at_edge / brightness.sum()) > _AT_EDGE:
        words = f"{name}: for {share:.0%} of its flux, {found.name} is held at the edge of its range. Widen the range."
        yield Note(words, "range-edge", "warning", facts)


def mixing_warnings(name: str, scene: Scene, index: int) -> Iterator[str]:
    if index in possible_copies(scene, scene.mapped):
        words = (
            f"{name} is free, and looks like a line that another component maps. The two can trade flux by more than "
            "their errors. Give it a line model too, with a range of its own, or ask for fewer components."
        )
        yield Note(words, "line-copy", "warning", {"component": index})
    if index in scene.modelled and scene.has_both_signs(index):
        words = (
            f"{name}: its map is clearly positive in some places and negative in others. Unless it both emits and "
            "absorbs, it is mixed up with another component, as when two lines cross. Narrow the models' ranges."
        )
        yield Note(words, "signed-map", "warning", {"component": index})


def fit_notes(
    cube: Cube,
    recipe: Recipe,
    optimiser: Optimiser,
    components: Sequence[ComponentFit],
    maps: Sequence[ParameterMap],
    points: PointSources | None,
    outliers: Ints,
) -> Iterator[Note]:
    yield from knowledge_notes(recipe, optimiser, components)
    for one in maps:
        if np.isfinite(one.values).any():
            yield Note(_map_note(components[one.component].name, one, cube.spectral), "parameter-map")
    if maps and optimiser.selection.limited:
        yield Note(
            f"Parameter maps of this size resolve about {2 * optimiser.selection.spacing:.0f} pixels, less than the "
            "data could. Map a smaller region (--region) for finer detail.",
            "map-resolution",
            "caution",
        )
    if points is not None:
        count, origin = len(points), "found" if recipe.settings.points == "auto" else "listed"
        yield Note(
            f"{count} point source{' was' if count == 1 else 's were'} {origin} and fitted apart from the components, "
            f"with a FWHM of {points.profile.fwhm:.2g} pixels. The brightest is at x = {points.x[0]:.1f}, "
            f"y = {points.y[0]:.1f}. They are not in the maps (--points).",
            "point-sources",
        )
    if points is not None and recipe.settings.points == "auto" and len(points) >= MOST_SHAPES:
        words = f"The search looks closely at about {4 * MOST_SHAPES} peaks. List any others (--points FILE)."
        yield Note(words, "crowded-field", "caution")
    if maps or points is not None:
        yield Note("The fitted cube is more than spectra times maps. In Python, `expected` gives it.", "use-expected")
    if count := len(outliers):
        places = "; ".join(f"channel {channel}, x = {x}, y = {y}" for channel, y, x in outliers[:_NAMED_OUTLIERS])
        yield Note(
            f"{count} voxel{' stands' if count == 1 else 's stand'} out as cosmic rays or hot voxels do, and got no "
            f"weight: {places}{', and the others in the result' * (count > _NAMED_OUTLIERS)}.",
            "outliers",
            "caution",
        )
    if optimiser.astray:
        yield warning(
            "the fit was still moving by more than its errors when it stopped. Try fewer components, narrower ranges, "
            "or name the parameters that vary (--vary).",
            "unsettled",
        )


def _map_note(name: str, one: ParameterMap, axis: SpectralAxis) -> str:
    shown, known = as_shown(one), np.isfinite(one.values)
    mean = f"{one.mean:.6g} {one.unit}".rstrip()
    if (doppler := doppler_of(axis)) and one.name in ("centre", "width") and parse_unit(one.unit) == axis.unit:
        mean, scale = f"{doppler.slope * (one.mean - doppler.zero):.6g} km/s", abs(doppler.slope)
        if not shown.is_velocity:
            shown = replace(shown, unit="km/s", values=scale * one.values, error=scale * one.error)
    low, high = np.percentile(shown.values[known], [5, 95])
    unit, error = f" {shown.unit}".rstrip(), float(f"{np.median(shown.error[known]):.2g}")
    zero = f"As velocities relative to its mean, {mean}, " * shown.is_velocity
    return (
        f"{name}: {one.name} is mapped in {known.sum()} pixels. {zero}90% of them lie "
        f"from {float(f'{low:.4g}'):g} to {float(f'{high:.4g}'):g}{unit} (median uncertainty {error:g}{unit})."
    )
