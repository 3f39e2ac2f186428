"""The fit in a pixel or a region, through the instrument and over the same voxels as the data."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from unweave.app.gui.views.pacing import Steps
from unweave.core.arrays import Bools, Floats, Ints

if TYPE_CHECKING:
    from unweave.core.data.cube import Cube
    from unweave.core.separation.result import Result


@dataclass(frozen=True, eq=False)
class Fit:
    """Spectra (n, channels), maps (n, ny, nx) and the background (channels,) of one pixel.

    Their ``result`` is asked wherever the fit is more than their product: for parameter maps, point sources, an
    exposure map, a PSF or a background with structure.
    """

    spectra: Floats
    maps: Floats
    background: Floats | None = None
    result: Result | None = None


class Layers(NamedTuple):
    """The components (n, channels), the background (channels,) and the point sources (channels,)."""

    parts: Floats
    background: Floats | None
    points: Floats | None


def pixel_layers(fit: Fit, x: int, y: int) -> Layers:
    if (result := fit.result) is None:
        return Layers(fit.spectra * np.nan_to_num(fit.maps[:, y, x, np.newaxis]), fit.background, None)
    from unweave.core.separation.mapping.fitted import background_pixels, component_pixels, point_pixels

    pixel = np.array([y * fit.maps.shape[2] + x])
    return Layers(
        np.array([component_pixels(result, index, pixel)[:, 0] for index in range(len(fit.maps))]),
        None if result.background is None else background_pixels(result, pixel)[:, 0],
        None if result.point_sources is None else point_pixels(result, pixel)[:, 0],
    )


def region_layers(fit: Fit, cube: Cube, mask: Bools, fluxes: Floats, voxels: Floats, step: int) -> Steps[Layers]:
    """Sums over the valid voxels of the (ny, nx) `mask`, of which `step` are taken at a time.

    `fluxes` (n, channels) are the maps summed over those, and `voxels` (channels,) their number.
    """
    parts, background = fit.spectra * fluxes, None if fit.background is None else fit.background * voxels
    if (result := fit.result) is None:
        return Layers(parts, background, None)
    from unweave.core.separation.mapping.fitted import background_pixels, component_pixels

    # The result's spectrum of a component with parameter maps is its mean over the whole field.
    uneven = list(range(len(parts)) if result.has_fitted_instrument else [] if mask.all() else result.coordinates)
    structured = background is not None and bool(result.instrument.backgrounds)
    if uneven or structured:
        parts[uneven], summed, done = 0, np.zeros(len(voxels)), 0
        for pixels, valid in _tiles(cube, mask, step // 4 // max(len(uneven), 1)):
            if done:
                yield done / int(mask.sum())
            for index in uneven:
                parts[index] += (component_pixels(result, index, pixels) * valid).sum(axis=1)
            if structured:
                summed += (background_pixels(result, pixels) * valid).sum(axis=1)
            done += len(pixels)
        background = summed if structured else background
    points = None if result.point_sources is None else (yield from _point_light(result, cube, mask, step))
    return Layers(parts, background, points)


def _tiles(cube: Cube, mask: Bools, voxels: int) -> Iterator[tuple[Ints, Bools]]:
    """The pixels of a mask, in the flattened image, a few at a time; and which of their voxels are valid."""
    mask, size = mask & cube.footprint, max(1, voxels // cube.shape[0])
    pixels = np.flatnonzero(mask)
    for start in range(0, len(pixels), size):
        some, valid = pixels[start : start + size], np.ones((1, 1), bool)
        if cube.channel_masked:
            y, x = np.divmod(some, mask.shape[1])
            _, box, _ = cube.part(np.s_[:, y[0] : y[-1] + 1, x.min() : x.max() + 1])
            valid = box[:, y - y[0], x - x.min()]
        yield some, valid


def _point_light(result: Result, cube: Cube, mask: Bools, step: int) -> Steps[Floats]:
    """(channels,): what the point sources put into the valid voxels of a region. Only their stamps are visited."""
    from unweave.core.separation.mapping.fitted import exposure_pixels
    from unweave.core.separation.point_sources import stamp_around

    sources, light, voxels = result.point_sources, np.zeros(cube.shape[0]), 0
    assert sources is not None
    for done, (y, x, spectrum) in enumerate(zip(sources.y, sources.x, sources.spectra, strict=True)):
        stamp = stamp_around(y, x, sources.profile.reach, mask.shape)
        if not (inside := mask[stamp]).any():
            continue
        if voxels > step:
            voxels = 0
            yield done / len(sources)
        rows, columns = np.nonzero(inside)
        exposure = exposure_pixels(result, (rows + stamp[0].start) * mask.shape[1] + columns + stamp[1].start)
        weights, images = sources.profile.images(y, x, stamp)
        _, valid, _ = cube.part((slice(None), *stamp))
        light += spectrum * (weights.T * ((valid[:, inside] * exposure) @ images[:, inside].T)).sum(axis=1)
        voxels += max(len(light) * inside.size, step // 16)
    return light
