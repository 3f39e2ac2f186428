"""Telling values from noise."""

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from unweave.core.arrays import Bools, Floats

# In units of the noise.
THRESHOLD = 3.0
# The channels over which a broad feature is looked for.
_RUN = 15
# A reduced χ² above this is more than noise.
_NOISE_CHI2 = 1.5


def shrink(values: Floats, floor: Floats, previous: Floats | None, start: Floats | None = None) -> Floats:
    """Soft thresholding at `start`, lowered by ℓ1 reweighting: t = start / (1 + |previous| / floor)."""
    threshold = floor if start is None else start
    if previous is not None:
        threshold = threshold / (1 + np.abs(previous) / floor)
    return np.asarray(values - np.minimum(np.maximum(values, -threshold), threshold))


def variance_along(spectra: Floats, between_channels: float) -> Floats:
    """The noise's variance along each column, over that of independent channels.

    Adjacent channels are correlated by `between_channels`, and further ones as after smoothing by a Gaussian.
    """
    lags = range(1, min(len(spectra), _RUN) if between_channels else 0)
    shared = sum(between_channels ** (lag**2) * np.sum(spectra[lag:] * spectra[:-lag], axis=0) for lag in lags)
    return np.asarray(1 + 2 * shared / np.maximum(np.sum(spectra**2, axis=0), 1e-300))


def noise_limit(dof: int, between_channels: float) -> float:
    """The largest χ² that passes for noise. Correlated channels make it scatter more."""
    widening = variance_along(np.ones(max(dof, 1)), between_channels**2)
    return float(max(_NOISE_CHI2 * dof, dof + 4 * np.sqrt(2 * dof * widening)))


def run_noise(channels: int, between_channels: float) -> float:
    """The noise of a sum over so many neighbouring channels, in units of one channel's."""
    return float(np.sqrt(channels * variance_along(np.ones(channels), between_channels)))


def with_bands(spectra: Floats, between_channels: float) -> Floats:
    """The rows, then their sums over 4, 16, … neighbours, scaled so that the noise is the same in every row."""
    rows, sums = [spectra], spectra
    while (count := len(sums) // 4) > 1:
        sums = sums[: 4 * count].reshape(count, 4, -1).sum(axis=1)
        rows.append(sums / run_noise(4 ** len(rows), between_channels))
    return np.vstack(rows)


def broad_features(values: Floats, noise: float, between_channels: float) -> Bools:
    """The channels in and beside a run whose mean stands above the noise, though no single one of them may."""
    limit = THRESHOLD * noise * run_noise(_RUN, between_channels) / _RUN
    return np.asarray(maximum_filter1d(uniform_filter1d(values, _RUN) > limit, _RUN))


def without_noise_floor(values: Floats, noise: float, between_channels: float = 0.0) -> Floats:
    """A non-negative spectrum whose sum has gained next to nothing from the noise.

    Cutting off at zero alone would keep the upper half of the noise, and in hundreds of empty channels that adds up
    to a good part of a line's flux. So the faintest of those go too, until they hold as much as the negative ones did.
    """
    limit, result = (THRESHOLD + 1) * noise, np.maximum(values, 0)
    faint = np.flatnonzero((result < min(limit, result.max() / 2)) & ~broad_features(values, noise, between_channels))
    faint = faint[np.argsort(result[faint], kind="stable")]
    lost = -np.clip(values, -limit, 0).sum()
    result[faint[np.cumsum(result[faint]) - result[faint] / 2 < lost]] = 0
    return result
