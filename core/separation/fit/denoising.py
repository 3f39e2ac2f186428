"""The prior on maps: all are denoised together, by a Gaussian scale mixture on their starlet details.

At each scale and pixel, the n maps' details w have the noise covariance N of the least-squares maps, and the prior

    w ~ Normal(0, diag(v₁ … vₙ) + v₀ m mᵀ),      vₖ = βₖ |mₖ|^1.5 zₖ,      v₀ = β₀ z₀,

where m holds the maps as denoised down to the next coarser scale. So details scale with brightness, and v₀ is a
fluctuation that all components share: their sum is measured far better than each one. The strengths β of each scale
and the local factors z maximise the marginal likelihood (MacKay's fixed point); z has a heavy-tailed prior, which makes
the details sparse. The estimate is the posterior mean.
"""

from dataclasses import dataclass

import numpy as np

from unweave.core.arrays import Bools, Floats
from unweave.core.separation import starlet
from unweave.core.separation.fit import stacks
from unweave.core.separation.steps import Passing

MOST_SCALES = 5
_BRIGHTNESS_POWER = 1.5
# The number of independent details that inform a local factor, against the one that its prior is worth.
_NEIGHBOURS = 4
_ROUNDS = 2
# The cost grows as the cube of the number of maps, so more than this many are denoised in groups.
_LARGEST_GROUP = 6


@dataclass(frozen=True, eq=False)
class Denoised:
    """(n, ny, nx): the posterior mean of the maps, and its standard deviation."""

    values: Floats
    error: Floats


def bridged(maps: Floats, covariance: Floats, exposure: Floats) -> tuple[Floats, Floats]:
    """Interpolate (n, ny, nx) maps across pixels with under half the `exposure` around them; scale their covariance.

    The starlet weighs all pixels alike, so the noise of a chip gap would otherwise swamp the details around it.
    """
    around = starlet.smoothed(exposure, 2) + 1e-300
    own = np.minimum(2 * exposure / around, 1)
    neighbours = starlet.smoothed(maps * exposure, 1) / (starlet.smoothed(exposure, 1) + 1e-300)
    return neighbours + own * (maps - neighbours), covariance * np.where(exposure > 0, own, 1)


def denoise(maps: Floats, covariance: Floats, inside: Bools, scale_noise: Floats) -> Passing[Denoised]:
    """Denoise (n, ny, nx) `maps` whose errors in each pixel have the (n, n, ny, nx) `covariance`.

    `scale_noise` has an entry for each starlet scale: its noise, over what independent pixels would give.
    """
    values, error = np.zeros((2, *maps.shape))
    for first in range(0, len(maps), _LARGEST_GROUP):
        group = slice(first, first + _LARGEST_GROUP)
        own = covariance[group, group]
        units = np.sqrt(np.mean(stacks.diagonal(own)[:, inside], axis=1))[:, None, None] + 1e-300
        scaled = (maps[group] / units).astype(np.float32), (own / (units[:, None] * units)).astype(np.float32)
        found, variance = yield from _posterior(*scaled, inside, scale_noise)
        values[group], error[group] = found * units, np.sqrt(variance) * units
    return Denoised(values * inside, error)


def _posterior(maps: Floats, covariance: Floats, inside: Bools, scale_noise: Floats) -> Passing[tuple[Floats, Floats]]:
    """The posterior mean and variance of the maps, built up from the coarsest starlet scale to the finest."""
    scales = len(scale_noise)
    details, estimate = starlet.transform(maps, scales, inside)
    gains = ((starlet.filter_norms(scales) * scale_noise) ** 2).astype(np.float32)
    smoothed = _smoothed_covariances(covariance, inside, scales)
    variance = stacks.diagonal(smoothed[-1]) * gains[-1] / 4  # of the coarse image
    for scale in reversed(range(scales)):
        # A detail's filter, squared, reaches a little further than the smoothing before it.
        noise = (0.8 * smoothed[scale] + 0.2 * smoothed[scale + 1]) * gains[scale]
        mean, spread = yield from _shrunk(details[scale], noise, estimate, variance, inside, 2**scale)
        estimate, variance = estimate + mean, variance + spread
    return estimate, variance


def _smoothed_covariances(covariance: Floats, inside: Bools, scales: int) -> list[Floats]:
    """The covariance smoothed 0 to `scales` times. Outside the field it takes its mean value."""
    known = covariance[..., inside]
    if np.array_equal(known.min(axis=-1), known.max(axis=-1)):
        return [known[..., :1, None]] * (scales + 1)
    smoothed = [np.where(inside, covariance, known.mean(axis=-1)[..., None, None])]
    upper = np.triu_indices(len(covariance))
    for scale in range(scales):
        full = np.empty_like(covariance)
        full[upper] = full[upper[::-1]] = starlet.smooth_once(smoothed[-1][upper], 2**scale)
        smoothed.append(full)
    return smoothed


def _shrunk(
    details: Floats, noise: Floats, coarser: Floats, coarser_variance: Floats, inside: Bools, step: int
) -> Passing[tuple[Floats, Floats]]:
    """The posterior mean and variance of one scale's details, whose filter has taps `step` pixels apart."""
    n, mask = len(details), inside.astype(np.float32)
    shares = coarser * mask
    shapes = np.concatenate([(coarser**2 + coarser_variance) ** (_BRIGHTNESS_POWER / 2), mask[None]])
    power, noise_power, room = (
        np.sum(images * mask, axis=(1, 2), dtype=float) for images in (details**2, stacks.diagonal(noise), shapes[:n])
    )
    own = np.maximum(power - noise_power, 0.05 * noise_power) / room
    shared = 0.3 * np.sum(own * room) / (np.sum(shares**2, dtype=float) + room.sum())
    strengths, local = np.append(own, shared)[:, None, None].astype(np.float32), np.ones_like(shapes)
    for done in range(_ROUNDS + 1):
        prior = strengths * shapes * local
        total = prior[n] * shares[:, None] * shares + noise
        stacks.diagonal(total)[:] += prior[:n] + 1e-5 * stacks.diagonal(total)
        precision = stacks.inverse(total)
        pull = stacks.times(precision, details)
        yield
        if done == _ROUNDS:
            break
        # For each variance: the power that the data put into it, and the share of a number that they determine.
        along = np.sum(pull * shares, axis=0), np.sum(stacks.times(precision, shares) * shares, axis=0)
        explained = prior * np.concatenate([pull, along[0][None]]) ** 2 * mask
        determined = prior * np.concatenate([stacks.diagonal(precision), np.abs(along[1])[None]]) * mask
        sums = [part.sum(axis=(1, 2), keepdims=True) + 1e-6 for part in (explained, determined)]
        growth = np.clip(sums[0] / sums[1], 1e-2, 1e2)
        nearby = [
            _NEIGHBOURS * starlet.smooth_once(part, step) + 1 for part in (explained * local / growth, determined)
        ]
        strengths, local = strengths * growth, nearby[0] / nearby[1]
    variance = np.clip(prior[:n] * (1 - prior[:n] * stacks.diagonal(precision)), 0, stacks.diagonal(noise))
    return details - stacks.times(noise, pull), variance
