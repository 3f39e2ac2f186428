"""The noise in each channel: from the noise model, or else from what the signal leaves unexplained."""

from collections.abc import Callable

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.separation.recipe import MAX_COMPONENTS, NoiseChoice
from unweave.core.separation.subspace.bulk import NoiseEigenvalues
from unweave.core.separation.subspace.moments import Moments
from unweave.core.separation.subspace.noise import NoiseKind, NoiseModel
from unweave.core.separation.subspace.rank import estimate_rank
from unweave.core.separation.subspace.signal import LEAST_NOISE, Subspace, eigen

_FEW_COUNTS = 200
# A direction is taken out of the noise when its eigenvalue is this many times the noise's.
_SIGNAL = 2


def channel_noise(
    field: NoiseModel, moments: Moments, choice: NoiseChoice, unexplained: Callable[[Floats], Floats] | None
) -> tuple[NoiseKind, Floats, Floats]:
    """The kind of noise, its variance in each channel up to a factor, and the share of it that the data lack.

    Without a noise model the variance is the images' roughness, which bright, sharp sources inflate. `unexplained`
    improves on that, where the covariance can tell the noise from the components.
    """
    pixels = int(field.footprint.sum())
    variance: Floats
    if moments.noise is not None:
        variance = moments.noise / moments.coverage
        if field.kind == "poisson":  # or two photons that meet in a nearly empty channel would pass for a component
            variance = np.maximum(variance, np.clip(_FEW_COUNTS / pixels, *(np.array([1e-3, 0.3]) * variance.mean())))
        variance = np.where(variance > 0, variance, variance.max())
        return field.kind, variance, np.clip(1 - moments.noise / variance, 0, 1)
    variance, scatter = _positive(moments.roughness, moments), 3.3 / np.sqrt(min(pixels, 1024))
    if choice != "gaussian" and unexplained is not None:
        variance, scatter = unexplained(variance), np.sqrt(2 / pixels)
    lacking = np.where(moments.power > 0, 1 - moments.coverage, 1)
    logs, doubt = np.log(variance), 4 * scatter / np.sqrt(moments.coverage)
    if choice == "gaussian" or (choice == "auto" and np.max(logs - doubt) - np.min(logs + doubt) < 0.25):
        return "gaussian", np.full(len(variance), np.average(variance, weights=moments.coverage)), lacking
    return "per-channel", variance, lacking


def by_factor_analysis(moments: Moments, pixels: int, n: int, roughness: Floats) -> Floats:
    """(channels,): the noise variances by factor analysis, as what the covariance's leading directions leave over."""
    rank = min(n + 2, (min(len(roughness), pixels) - 1) // 2)
    variance, weights = roughness, moments.channel_weights
    lacking = 1 - weights * moments.coverage
    for _ in range(8):
        before, scale = variance, np.sqrt(weights / variance)
        values, vectors = eigen(moments.covariance * np.outer(scale, scale) + np.diag(lacking))
        # Noise that is smooth along the spectrum has a wide bulk. Taken for signal, its top would starve some channels.
        bulk = NoiseEigenvalues(values, pixels)
        top = bulk.level(rank) * bulk.edge(rank)
        signal = min(rank, int(np.sum(values > max(bulk.floor(n) * _SIGNAL, top))))
        probes = vectors[:, :signal] * scale[:, None]
        left, free = _residuals(moments.power, moments.covariance @ probes, probes, signal)
        variance = _capped(left / np.maximum(free, 1e-12), moments, roughness)
        if np.ptp(np.log(variance / before)) < 0.05:
            break
    return variance


def by_regression(moments: Moments, probes: Floats, subspace: Subspace, roughness: Floats) -> Floats:
    """(channels,): the noise variances, as the residuals of regressing each channel on the signal's images.

    This needs only the covariance's product with the `probes`, which are whitened and gave this `subspace`.
    """
    signal = min(MAX_COMPONENTS, estimate_rank(subspace).count, int(np.sum(subspace.values > _SIGNAL)))
    left, free = _residuals(moments.power, moments.covariance, probes, signal)
    left = np.maximum(left, 1e-6 * moments.power)  # summed in single precision
    return _capped(np.where(free > 0.1, left / np.maximum(free, 0.1), roughness), moments, roughness)


def _residuals(power: Floats, product: Floats, probes: Floats, count: int) -> tuple[Floats, Floats]:
    """What the `count` strongest images along the `probes` leave of each channel's `power`, and of noise of 1.

    `product` is the covariance times the probes. A channel's own noise is in those images too, and so explains a share
    of itself.
    """
    values, turn = eigen(probes.T @ product)
    values, loads, images = values[:count], product @ turn[:, :count], probes @ turn[:, :count]
    return power - loads**2 @ (1 / values), 1 - (loads * images) @ (1 / values)


def _capped(unexplained: Floats, moments: Moments, roughness: Floats) -> Floats:
    """The `unexplained` variances, capped by the images' `roughness`, or a line in one channel would pass for noise."""
    variance = _positive(unexplained / moments.coverage, moments)
    # Roughness misses correlated noise by a factor, which shows best in the channels with the least signal.
    return np.asarray(np.minimum(variance, 2 * roughness * max(np.quantile(variance / roughness, 0.8), 1)))


def _positive(variance: Floats, moments: Moments) -> Floats:
    """Give a typical variance to channels that show no noise at all."""
    least = moments.power.sum() * LEAST_NOISE**2
    noisy = variance > least
    return np.where(noisy, variance, np.median(variance[noisy]) if noisy.any() else least)
