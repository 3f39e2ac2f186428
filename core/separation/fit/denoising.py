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

from unweave.core.arrays import Bools, Floats, Ints
from unweave.core.separation import starlet
from unweave.core.separation.fit import stacks
from unweave.core.separation.steps import Passing

MOST_SCALES = 5
# The number of independent details that inform a local factor, against the one that its prior is worth.
_NEIGHBOURS = 4
_ROUNDS = 2
# The cost grows as the cube of the number of maps, so more than this many are denoised in groups.
_LARGEST_GROUP = 6
# The work can be cancelled after so many runs of pixels.
_RUNS_A_STEP = 50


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
    values, error = np.empty(maps.shape), np.empty(maps.shape)
    for first in range(0, len(maps), _LARGEST_GROUP):
        group = slice(first, first + _LARGEST_GROUP)
        own = covariance[group, group]
        units = np.sqrt(np.mean(stacks.diagonal(own), axis=(1, 2), where=inside, keepdims=True)) + 1e-300
        scaled = np.divide(maps[group], units, out=np.empty(own.shape[1:], np.float32))
        smoothed = yield from _smoothed_covariances(own, units, inside, len(scale_noise))
        found, variance = yield from _posterior(scaled, smoothed, inside, scale_noise)
        np.multiply(found * inside, units, out=values[group])
        np.multiply(np.sqrt(variance), units, out=error[group])
    return Denoised(values, error)


def _places(n: int) -> Ints:
    """(n, n): where each element of a symmetric matrix lies in its *packed* form, the rows of its upper triangle."""
    places, upper = np.empty((n, n), int), np.triu_indices(n)
    places[upper] = places[upper[::-1]] = range(len(upper[0]))
    return places


def _smoothed_covariances(covariance: Floats, units: Floats, inside: Bools, scales: int) -> Passing[list[Floats]]:
    """The packed covariance in these `units`, smoothed 0 to `scales` times; with one pixel if all are alike.

    Outside the field it takes its mean value.
    """
    pairs = list(zip(*np.triu_indices(len(units)), strict=True))
    packed = np.empty((len(pairs), *inside.shape), np.float32)
    for image, (row, column) in zip(packed, pairs, strict=True):
        np.divide(covariance[row, column], units[row] * units[column], out=image)
        if not inside.all():
            image[~inside] = image[inside].mean(dtype=float)
    yield
    if np.array_equal(packed.min(axis=(1, 2)), packed.max(axis=(1, 2))):
        return [packed[:, :1, :1].copy() for _ in range(scales + 1)]
    smoothed = [packed]
    for scale in range(scales):
        smoothed.append(starlet.smooth_once(smoothed[-1], 2**scale))
        yield
    return smoothed


def _posterior(
    maps: Floats, smoothed: list[Floats], inside: Bools, scale_noise: Floats
) -> Passing[tuple[Floats, Floats]]:
    """The posterior mean and variance of the maps, built up from the coarsest starlet scale to the finest.

    The `smoothed` covariances are used up.
    """
    n, scales = len(maps), len(scale_noise)
    details, estimate = np.empty((scales, *maps.shape), maps.dtype), np.empty_like(maps)
    for index, image in enumerate(maps):
        details[:, index], estimate[index] = starlet.transform(image, scales, inside)
        yield
    gains = ((starlet.filter_norms(scales) * scale_noise) ** 2).astype(np.float32)
    variance = np.empty_like(maps)
    variance[:] = smoothed[-1][np.diag(_places(n))] * (gains[-1] / 4)  # of the coarse image
    for scale in reversed(range(scales)):
        # A detail's filter, squared, reaches a little further than the smoothing before it.
        noise = smoothed.pop()
        for image, finer in zip(noise, smoothed[-1], strict=True):
            image[:] = (0.8 * finer + 0.2 * image) * gains[scale]
        flat = (one.reshape(len(one), -1) for one in (details[scale], noise, estimate, variance))
        yield from _Scale(*flat, inside=inside).add_posterior(2**scale)
    return estimate, variance


class _Scale:
    """The (n, pixels) `details` of one scale and their packed `noise`, with the coarser `estimate` and its `variance`.

    The prior's n + 1 variances are ``strengths`` × ``shapes`` × ``local``: β, |m|^1.5 or 1, and z in the module's
    equation. The pixels are solved in runs, so that no (n, n) stack is ever as large as the image.
    """

    def __init__(self, details: Floats, noise: Floats, estimate: Floats, variance: Floats, *, inside: Bools) -> None:
        n, pixels = details.shape
        self.details, self.noise = details, np.broadcast_to(noise, (len(noise), pixels))
        self.estimate, self.variance = estimate, variance
        self.mask, self.image_shape = inside.ravel().astype(np.float32), inside.shape
        self.places, self.runs = _places(n), stacks.runs(pixels, n * n)
        self.shapes, self.local = np.empty((n + 1, pixels), np.float32), np.ones((n + 1, pixels), np.float32)
        self.shapes[n], sums = self.mask, np.zeros((4, n))
        for run in self.runs:
            squares = estimate[:, run] ** 2
            brightness = np.sqrt(squares + variance[:, run])
            shapes = np.multiply(brightness, np.sqrt(brightness), out=self.shapes[:n, run])
            terms = details[:, run] ** 2, self.noise[np.diag(self.places), run], shapes, squares
            sums += [term @ self.mask[run] for term in terms]
        power, noise_power, room, shared_room = sums
        own = np.maximum(power - noise_power, 0.05 * noise_power) / room
        shared = 0.3 * np.sum(own * room) / (shared_room.sum() + room.sum())
        self.strengths = np.append(own, shared)[:, None].astype(np.float32)

    def add_posterior(self, step: int) -> Passing[None]:
        """Fit the prior, and add the details' posterior mean and variance to the coarser ones, in place.

        The scale's filter has taps `step` pixels apart.
        """
        for _ in range(_ROUNDS):
            yield from self._refit_prior(step)
        for count, run in enumerate(self.runs):
            if count % _RUNS_A_STEP == 0:
                yield
            prior, _, noise, precision, pull = self._solved(run)
            own = prior[:-1]
            spread = np.maximum(own * (1 - own * stacks.diagonal(precision)), 0)
            self.estimate[:, run] += self.details[:, run] - stacks.times(noise, pull)
            self.variance[:, run] += np.minimum(spread, stacks.diagonal(noise))

    def _solved(self, run: slice) -> tuple[Floats, Floats, Floats, Floats, Floats]:
        """In a run of pixels: the prior's variances, m, N, the precision P of the details w, and P w."""
        prior = self.strengths * self.shapes[:, run] * self.local[:, run]
        shares, noise = self.estimate[:, run] * self.mask[run], self.noise[self.places, run]
        total = prior[-1] * shares[:, None] * shares
        total += noise
        stacks.diagonal(total)[:] += prior[:-1] + 1e-5 * stacks.diagonal(total)
        precision = stacks.inverse(total)
        return prior, shares, noise, precision, stacks.times(precision, self.details[:, run])

    def _refit_prior(self, step: int) -> Passing[None]:
        """One round of the fixed point for ``strengths`` and ``local``."""
        # For each variance: the power that the data put into it, and the share of a number that they determine.
        explained, determined = np.empty_like(self.local), np.empty_like(self.local)
        for count, run in enumerate(self.runs):
            if count % _RUNS_A_STEP == 0:
                yield
            prior, shares, _, precision, pull = self._solved(run)
            along = np.sum(pull * shares, axis=0), np.sum(stacks.times(precision, shares) * shares, axis=0)
            prior *= self.mask[run]
            np.multiply(prior, np.vstack([pull, along[0]]) ** 2, out=explained[:, run])
            np.multiply(prior, np.vstack([stacks.diagonal(precision), np.abs(along[1])]), out=determined[:, run])
        growth = np.clip((explained.sum(axis=1) + 1e-6) / (determined.sum(axis=1) + 1e-6), 1e-2, 1e2)
        self.strengths = self.strengths * growth[:, None]
        explained *= self.local
        for index, local in enumerate(self.local):
            above, below = (
                starlet.smooth_once(part[index].reshape(self.image_shape), step).ravel()
                for part in (explained, determined)
            )
            above *= 1 / growth[index]
            above += 1 / _NEIGHBOURS
            below += 1 / _NEIGHBOURS
            np.divide(above, below, out=local)
