"""Channels that a pipeline filled with zeros because it had no data for them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from unweave.core.arrays import Bools, Floats, Ints
from unweave.core.data.stored import StoredCube
from unweave.core.data.voxels import StoredArray

_SAMPLED_PLANES = 24
_SAMPLED_SIDE = 48
# Noise leaves at least this share of a plane's pixels off zero. A cube that was clipped to its signal has fewer.
_DENSE = 0.75
# The rounding of single precision stays below this fraction of the signal, and measured noise above it.
_FAINTEST_NOISE = 1e-5
# Beside a channel with this many counts, an empty one is no accident.
_MANY_COUNTS = 100


def without_zeroed_planes(cube: StoredCube, report: Callable[[], None]) -> StoredCube:
    """Mask the planes that are exactly zero in a noisy cube, where no measurement is.

    Zeros are data in a model without noise, in a cube clipped to its signal, and in photon counts.
    """
    values = cube.voxels.values
    count, ny, _ = cube.shape
    # A few rows rule out nearly every plane, without a pass over the cube.
    suspect = np.ones(count, bool)
    for row in {ny // 4, ny // 2, 3 * ny // 4}:
        for start in range(0, count, 256):
            rows = values.read(np.s_[start : start + 256, row : row + 1, :])
            suspect[start : start + 256] &= ~_nonzero(rows).any(axis=(1, 2))
    if not suspect.any():
        return cube
    others = np.flatnonzero(suspect if suspect.all() else ~suspect)
    sample = _sample(values, others[:: -(-len(others) // _SAMPLED_PLANES)])
    if not _is_noisy(sample):
        return cube
    zeroed = np.zeros(count, bool)
    for channel in np.flatnonzero(suspect).tolist():
        plane = values.read(np.s_[channel : channel + 1, :, :])
        zeroed[channel] = (plane == 0).any() and not _nonzero(plane).any()
        report()
    if (sample >= 0).all():
        zeroed = _abrupt(values, zeroed)
    if not zeroed.any():
        return cube
    listed = _listed(np.flatnonzero(zeroed))
    if (sample >= 0).all() and (sample % 1 == 0).all():
        note = (
            f"Warning: there is not one count in {listed}, beside channels that have many. "
            "If nothing was measured there, leave that part out with --band."
        )
        return replace(cube, notes=(*cube.notes, note))
    note = f"The file holds only zeros in {listed}. In a noisy cube that is no measurement, so they are masked."
    return replace(cube, voxels=replace(cube.voxels, dead=zeroed), notes=(*cube.notes, note))


def _nonzero(values: Floats) -> Bools:
    return np.asarray(np.isfinite(values) & (values != 0))


def _sample(values: StoredArray, channels: Ints) -> Floats:
    """(planes, pixels) of those of each that hold something, with 0 where blank."""
    _, ny, nx = values.raw.shape
    sky = np.s_[:: max(1, ny // _SAMPLED_SIDE), :: max(1, nx // _SAMPLED_SIDE)]
    planes = np.array([values.read((slice(channel, channel + 1), *sky)).ravel() for channel in channels.tolist()])
    lit = _nonzero(planes)
    return np.asarray(np.where(lit, planes, 0)[lit.any(axis=1)][:, lit.any(axis=0)])


def _is_noisy(sample: Floats) -> bool:
    """Whether (planes, pixels) values hold noise: most are not zero, and the matrix has nearly full rank.

    The planes of a model without noise are sums of a few maps.
    """
    if not sample.size or np.median((sample != 0).mean(axis=1)) < _DENSE:
        return False
    strengths = np.linalg.svd(sample / np.abs(sample).max(axis=0), compute_uv=False)
    return bool(strengths[3 * len(strengths) // 4] > _FAINTEST_NOISE * strengths[0])


def _abrupt(values: StoredArray, zeroed: Bools) -> Bools:
    """Those runs of `zeroed` planes that have a well-filled plane beside them. Counts may also just fade out."""
    kept = np.zeros_like(zeroed)
    for start, stop in np.flatnonzero(np.diff(zeroed, prepend=False, append=False)).reshape(-1, 2).tolist():
        beside = [channel for channel in (start - 1, stop) if 0 <= channel < len(zeroed)]
        planes = (values.read(np.s_[channel : channel + 1, :, :]) for channel in beside)
        kept[start:stop] = any(
            np.count_nonzero(_nonzero(plane)) >= min(_MANY_COUNTS, _DENSE * plane.size) for plane in planes
        )
    return kept


def _listed(channels: Ints) -> str:
    runs = np.split(channels, np.flatnonzero(np.diff(channels) > 1) + 1)
    spans = [f"{run[0]}" if len(run) == 1 else f"{run[0]} to {run[-1]}" for run in runs]
    more = f" and {sum(map(len, runs[5:]))} more" if len(runs) > 5 else ""
    return f"channel{'s' * (len(channels) > 1)} {', '.join(spans[:5])}{more} (counted from 0)"
