"""Images and spectra from a cube. Masked voxels enter no sum, and what has no valid voxel is NaN."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from unweave.app.gui.views.pacing import Steps
from unweave.app.gui.views.spectra.fit_sums import Fit, Layers, pixel_layers, region_layers
from unweave.core.arrays import Bools, Floats

if TYPE_CHECKING:
    from unweave.core.data.cube import Cube

# A step, with its reading from disk, takes a few milliseconds. The viewer and the spectrum each take one a turn.
STEP_VOXELS = 2**19


@dataclass(frozen=True, eq=False)
class Extracted:
    """Sums over some pixels, by channel. ``pixels`` counts the valid ones.

    ``parts`` (n, channels) are the fitted components over the same voxels, and ``background`` and ``points`` likewise.
    """

    values: Floats
    pixels: Floats
    variance: Floats | None
    parts: Floats | None
    background: Floats | None
    points: Floats | None = None


def channel_image(cube: Cube, channel: int) -> Floats:
    data, valid, _ = cube.part(np.s_[channel : channel + 1, :, :])
    return np.asarray(np.where(valid, data, np.nan)[0])


def band_image(cube: Cube, first: int, last: int) -> Steps[Floats]:
    """Channels `first` to `last`, in the cube's unit: the sum of amounts, or the width-weighted mean of densities."""
    channels, ny, nx = cube.shape
    weights = np.asarray(cube.spectral.widths.value, float) if cube.density else np.ones(channels)
    weights = weights / weights.max()
    step = max(1, STEP_VOXELS // (ny * nx))
    if last - first >= step:  # The turn that asks has enough to do, when it is that of a new cube.
        yield 0.0
    total, weight = np.zeros((ny, nx)), np.zeros((ny, nx))
    for start in range(first, last + 1, step):
        if start > first:
            yield (start - first) / (last + 1 - first)
        chunk = slice(start, min(start + step, last + 1))
        data, good, _ = cube.part(np.s_[chunk, :, :])
        share = weights[chunk].astype(np.result_type(data.dtype, np.float32))
        if not cube.channel_masked:
            with np.errstate(all="ignore"):  # Masked pixels may hold anything.
                total += np.tensordot(share, data, 1)
            weight += good[0] * weights[chunk].sum()
        else:
            total += np.tensordot(share, np.where(good, data, 0), 1)
            weight += np.tensordot(share, good, 1)
    image = np.full((ny, nx), np.nan)
    np.divide(total, weight if cube.density else 1, out=image, where=weight > 0)
    return image


def pixel_spectrum(cube: Cube, x: int, y: int, fit: Fit | None) -> Extracted:
    data, valid, variance = cube.part(np.s_[:, y : y + 1, x : x + 1])
    pixels = np.broadcast_to(valid.ravel(), len(data)).astype(float)
    layers = None if fit is None else pixel_layers(fit, x, y)
    return _extracted(data.ravel(), pixels, None if variance is None else variance.ravel(), layers)


def region_spectrum(cube: Cube, mask: Bools | None, fit: Fit | None) -> Steps[Extracted]:
    """The sum over the (ny, nx) `mask`, or over the whole field."""
    channels, ny, nx = cube.shape
    mask = np.ones((ny, nx), bool) if mask is None else mask
    values, pixels, variance = np.zeros((3, channels))
    fluxes = np.zeros((0 if fit is None else len(fit.maps), channels))
    ys, xs = np.flatnonzero(mask.any(axis=1)), np.flatnonzero(mask.any(axis=0))
    if ys.size:
        sky = np.s_[ys[0] : ys[-1] + 1, xs[0] : xs[-1] + 1]
        maps = None if fit is None else np.nan_to_num(fit.maps[:, sky[0], sky[1]]).astype(float)
        step = max(1, STEP_VOXELS // mask[sky].size)
        for start in range(0, channels, step):
            if step < channels:  # The turn that asks has enough to do, when it is that of a new cube.
                yield start / channels
            chunk = slice(start, start + step)
            data, valid, noise = cube.part((chunk, *sky))
            good = valid & mask[sky]
            pixels[chunk] = [np.count_nonzero(plane) for plane in good]
            values[chunk] = np.where(good, data, 0).sum(axis=(1, 2), dtype=float)
            if noise is not None:
                variance[chunk] = np.where(good, noise, 0).sum(axis=(1, 2), dtype=float)
            if maps is not None:
                fluxes[:, chunk] = np.tensordot(maps, good, ((1, 2), (1, 2)))
    layers = None if fit is None else (yield from region_layers(fit, cube, mask, fluxes, pixels, STEP_VOXELS))
    return _extracted(values, pixels, None if cube.variance is None else variance, layers)


def _extracted(values: Floats, pixels: Floats, variance: Floats | None, layers: Layers | None) -> Extracted:
    def masked(array: Floats) -> Floats:
        return np.where(pixels > 0, array, np.nan).astype(float)

    noise, *fit = (None if one is None else masked(one) for one in (variance, *(layers or (None, None, None))))
    return Extracted(masked(values), pixels, noise, *fit)
