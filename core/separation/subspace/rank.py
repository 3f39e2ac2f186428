"""The rank of the signal: how many eigenvalues of the channels' covariance exceed those of noise."""

from dataclasses import dataclass

import numpy as np

from unweave.core.separation.subspace.bulk import NoiseEigenvalues, noise_edge
from unweave.core.separation.subspace.noise import NoiseModel
from unweave.core.separation.subspace.signal import Subspace, effective_count

# Fewer eigenvalues than this say nothing about their own level and spread.
_SMALLEST_BULK = 3
# No noise model is exact, so however many pixels there are, this little above the noise is no component.
_LEAST_EXCESS = 0.02
# A channel's photons gather in a part of the field, so fewer pixels count than the noise model has it.
_UNEVEN_COUNTS = 1.6


@dataclass(frozen=True)
class RankEstimate:
    """``count`` eigenvalues are above ``floor``, the largest that noise is likely to give."""

    count: int
    floor: float


def estimate_rank(subspace: Subspace, correlation: float = 1.0, between_channels: float = 0.0) -> RankEstimate:
    """Count the eigenvalues up to the last that lies beyond the Marchenko–Pastur edge of those after it.

    Correlated noise widens the bulk, so its width is measured, and is at least that of 1 / `correlation` of the
    pixels. `between_channels` is the correlation of adjacent channels.
    """
    values, channels = subspace.values, len(subspace.values)
    unevenness = _unevenness(subspace.field) if subspace.kind == "poisson" else 1
    bulk = NoiseEigenvalues(values, subspace.pixels / unevenness, subspace.tail)
    pixels = bulk.pixels / correlation
    most = int(min(channels - _SMALLEST_BULK, max(channels // 2, 8), pixels // 2))
    if channels < 2 * _SMALLEST_BULK or most < 1:
        most = 0
    pair = _photon_pair(subspace) if subspace.kind == "poisson" else 0.0

    def floor(count: int) -> float:
        if count > most or not most:  # the noise model alone must do
            return max(noise_edge(channels, pixels), 1 + _LEAST_EXCESS) + pair
        edge = max(bulk.edge(count), noise_edge(channels - count + 1, max(pixels - count, 1)))
        # The level of a bulk that has lost real noise to the signal is too low; the noise model's level is 1.
        level = max(values[count:].mean() * pixels / (pixels - count), 1)
        return float(level * max(edge, 1 + 2.5 * between_channels, 1 + _LEAST_EXCESS) + pair)

    if most:
        count = next((count for count in range(most, 0, -1) if values[count - 1] > floor(count)), 0)
    else:
        count = int(np.sum(values > floor(0)))
    return RankEstimate(count, floor(max(count, 1)))


def _unevenness(field: NoiseModel) -> float:
    """For counts, the factor by which the effective number of pixels is too high, since empty sky holds no noise."""
    assert field.counts is not None
    weights, counts = field.weights * field.emphasis, field.counts
    pairs = np.sum(weights**2 * counts * np.maximum(counts - 1, 0))
    return float(_UNEVEN_COUNTS * max(effective_count(field.emphasis) * pairs / np.sum(weights * counts) ** 2, 1))


def _photon_pair(subspace: Subspace) -> float:
    """What two photons add to an eigenvalue when they meet by chance in the emptiest channel and place."""
    field = subspace.field
    weight = (field.weights * field.emphasis).max() / field.footprint.sum()
    binning = subspace.pixels / effective_count(field.emphasis)
    return float(2 * weight * subspace.whitening.max() ** 2 * subspace.excess**2 * binning)
