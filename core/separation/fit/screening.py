"""A pass that needs no model: it sums the cube, and finds cosmic rays and hot voxels.

An outlier stands far above the noise, and is sharper than the telescope and the spectrograph could make anything:
few of its neighbours, on the sky or along the spectrum, share it.
"""

import warnings
from dataclasses import dataclass

import numpy as np

from unweave.core.arrays import Floats, Ints
from unweave.core.data.cube import Cube
from unweave.core.separation.cleaned import neighbourhood
from unweave.core.separation.fit.dataset import VERY_NOISY, Dataset
from unweave.core.separation.fit.likelihood import Poisson
from unweave.core.separation.steps import Passing
from unweave.core.separation.subspace.passes import Sums, summed

OUTLYING = 7.0
# A neighbour shares a voxel's excess if it has this much of it.
SHARED = 0.25
FEWEST_CHANNELS = 12
# The most suspects that are looked at, in each row of the image.
_SUSPECTS = 16


@dataclass(frozen=True, eq=False)
class Screening:
    """The sums and outliers of a cube.

    ``spectrum`` (channels,) and ``image`` (ny, nx) are sums of the valid voxels, and ``white_light`` (ny, nx) is the
    sum of the whitened channels. ``outliers`` (k, 3) are channel, y and x, and ``chi2`` is their total χ².
    """

    spectrum: Floats
    image: Floats
    white_light: Floats
    outliers: Ints
    chi2: float


def screen(cube: Cube, dataset: Dataset) -> Passing[Screening]:
    spectrum, image, white_light, suspects = yield from summed(_screen_part, cube, dataset)
    rows, slots = np.nonzero(suspects[..., 2])
    channels, columns, chi2 = suspects[rows, slots].T
    voxels = np.column_stack([np.flatnonzero(dataset.field.live)[channels.astype(int)], rows, columns.astype(int)])
    kept = np.zeros(len(voxels), bool)
    for place, voxel in enumerate(voxels):
        kept[place] = _is_isolated(*neighbourhood(cube, voxel), counts=dataset.likelihood.counts)
        yield
    shape = dataset.shape
    return Screening(spectrum, image.reshape(shape), white_light.reshape(shape), voxels[kept], float(chi2[kept].sum()))


def _screen_part(cube: Cube, rows: slice, dataset: Dataset) -> Passing[Sums]:
    channels, ny, nx = cube.shape
    spectrum, (image, white_light), suspects = np.zeros(channels), np.zeros((2, ny * nx)), np.zeros((ny, _SUSPECTS, 3))
    for block in cube.blocks(rows):
        image[block.pixels] = np.ones(channels, block.data.dtype) @ block.data
        spectrum += block.data @ np.ones(block.data.shape[1], block.data.dtype)
        chunk = dataset.whitened(dataset.field.usable(block))
        values, sky = chunk.with_known, chunk.values
        sound = block.variance is None or chunk.precision * VERY_NOISY > chunk.precision.mean(axis=0)
        white_light[block.pixels] = np.ones(len(values), values.dtype) @ (sky if sound is True else sky * sound)
        if len(values) >= FEWEST_CHANNELS and min(nx, ny) >= 3:
            around = np.empty_like(values)
            np.add(values[:-4], values[4:], out=around[2:-2])
            around[2:-2] *= 0.5
            around[:2], around[-2:] = values[2:4], values[-4:-2]
            chi2 = np.square(values - around)
            if isinstance(dataset.likelihood, Poisson):
                photon = dataset.likelihood.photon.astype(values.dtype)
                chi2 /= (np.abs(around) + 2 * photon / chunk.exposure) * photon
            chi2 *= chunk.precision
            _note_suspects(suspects, chi2, block.pixels.start, nx)
        yield
    return spectrum, image, white_light, suspects


def _note_suspects(suspects: Floats, chi2: Floats, first: int, width: int) -> None:
    """Keep, for each row, the strongest voxels that stand out from those three pixels away: channel, column and χ²."""
    flat = chi2.ravel()
    if not (found := np.flatnonzero(flat > OUTLYING**2)).size:
        return
    for offset in (-3, 3):
        found = found[flat.take(found + offset, mode="clip") < SHARED**2 * flat[found]]
    found = found[np.argsort(-flat[found])]
    channels, pixels = np.divmod(found, chi2.shape[1])
    rows, columns = np.divmod(pixels + first, width)
    for row in np.unique(rows):
        own = np.flatnonzero(rows == row)[:_SUSPECTS]
        suspects[row, : len(own)] = np.column_stack([channels[own], columns[own], flat[found[own]]])


def _is_isolated(values: Floats, place: tuple[int, ...], *, counts: bool) -> bool:
    """Whether the voxel at `place` in its neighbourhood is an outlier."""
    channel, y, x = place
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # a pixel may be masked throughout
        median = np.nanmedian if np.isnan(values).any() else np.median
        levels = median(values, axis=0)
    excess = values - levels
    own, sizes = excess[place], np.abs(excess)
    noise = 1.48 * float(median(sizes))
    if not abs(own) > OUTLYING * max(noise, np.sqrt(abs(levels[y, x]) + 2) * counts):
        return False
    if (
        SHARED**2 * abs(own) < levels[y, x] - np.nanmedian(levels[max(y - 1, 0) : y + 2, max(x - 1, 0) : x + 2]) - noise
    ):  # a line of a source that is itself sharp
        return False
    shared = excess * np.sign(own) > SHARED * abs(own)
    return bool(shared[channel].sum() <= 3 and shared.sum() <= 5 and np.isfinite(values[channel]).sum() > 5)
