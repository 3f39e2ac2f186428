"""What an export needs to know of the further observations of a joint fit, each of which gets a subfolder."""

from dataclasses import replace

import numpy as np

from unweave.core.data.region_frames import PixelGrid
from unweave.core.data.region_shapes import written
from unweave.core.data.region_syntax import terms_in
from unweave.core.data.regions import Area, region_mask
from unweave.core.io.region_file import region_text
from unweave.core.separation.result import Result

# All observations have given these together, so they are written once.
OF_THE_SKY = ("sky", "fluxes")


def subfolder(place: int) -> str:
    """`place` counts from 0, and the names from 1."""
    return f"observation_{place + 1}"


def own_result(result: Result, place: int) -> Result:
    """The result of the observation at `place`, under the whole one's systemic velocity and present file names."""
    if not place:
        return result
    part, source = result.joint[place - 1], result.recipe.source
    own = source.joint[place - 1] if source and source.joint else part.recipe.source
    recipe = part.recipe.changed(source=own, settings=result.recipe.settings)
    return part if recipe == part.recipe else replace(part, recipe=recipe)


def region_on(part: Result, first: Result, region: str) -> str | None:
    """A region's text for a further observation, or None if it holds too few of its pixels for the spectra.

    Pixel coordinates are those of the `first`, whose maps the user has seen.
    """
    text = region_text(region)
    terms = [term for term in terms_in(text) if term.has_area]
    in_pixels = any(not one.on_sky or one.size_frame not in (None, "sky") for term in terms for one in term.shapes)
    if in_pixels and first.wcs is not None:
        figures = [Area.of(term, PixelGrid(first.wcs)).figures for term in terms]
        shapes = [tuple(figure.in_frame("icrs").shape for figure in each) for each in figures]
        text = written([replace(term, shapes=each) for term, each in zip(terms, shapes, strict=True)])
    inside = region_mask(text, part.wcs, part.maps.shape[1:]) & np.isfinite(part.maps[0])
    return text if inside.sum() >= len(part.maps) else None
