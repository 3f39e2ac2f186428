"""The maps before the point-spread function: the sky that fits best, under a prior on its total variation.

With PSF(channel) = Σᵣ wᵣ(channel) Kᵣ, the cube depends on the sky s only through the images y = Kᵣ ∗ sₖ. So one pass
gives the likelihood as a quadratic form in each pixel's y, and the sky is found without reading the cube again:

    cost = Σ pixels (½ yᵀ H y − b · y)  +  Σ terms λ Σ pixels √(|∇z|² + ε²)  +  Σ maps μ Σ pixels (∇²u)² / 2.

A map of emission is s = exp(u), so it cannot ring below zero, and one of both signs is s = sinh(u). The terms z are
each u, and the logarithm of each map's share of their sum, which is measured far better than any one of them. The
last sum keeps noise from gathering in single pixels. Each strength λ and stiffness μ maximises the marginal likelihood
(MacKay's fixed point), as if the fit were the same all around a pixel.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from unweave.core.arrays import Bools, Floats
from unweave.core.instrument.psf import Convolution, Psf
from unweave.core.separation import starlet
from unweave.core.separation.fit import stacks
from unweave.core.separation.linear import nearest_known
from unweave.core.separation.steps import Passing

# ε: a step between adjacent pixels is smoothed if it is smaller than this in u, and kept as an edge if it is larger.
_EDGE = 1.0
_STRENGTHS = (0.02, 1.0, 1000.0)  # the least, the first and the most
_STIFFNESS = (1e-3, 0.1, 1000.0)
_LONGEST_STEP = 1.5
_MOST_PRODUCTS = 25
_RINGS = 10
_SAMPLED_PIXELS = 4000
# The estimate has settled when a step lowers the cost by less than this for each number that the data determine.
_TOLERANCE = 0.01
# A map of emission stays above this share of its noise.
_FAINTEST = 1e-4


@dataclass(frozen=True, eq=False)
class BlurredFit:
    """−log L = Σ pixels ½ yᵀ ``normal`` y − ``pull`` · y, for y (n × r, pixels): each map under each kernel."""

    normal: Floats
    pull: Floats
    shape: tuple[int, ...]

    @cached_property
    def local(self) -> Floats:
        """``normal``, averaged over the neighbours, whose light a pixel of the sky shares."""
        return starlet.smooth_once(self.normal.reshape(-1, *self.shape), 1).reshape(self.normal.shape)


class Sky:
    """The deconvolved ``maps`` (n, ny, nx), which start from denoised ones.

    `noise` (n,) is a pixel's typical error, and `signed` (n,) says which maps may be negative. ``blurred``
    (n, r, pixels) holds them under each kernel. Beyond the image, the sky is taken to go on as at its edge.
    """

    def __init__(self, psf: Psf, maps: Floats, error: Floats, noise: Floats, signed: Bools) -> None:
        n, self._shape = len(maps), maps.shape[1:]
        self._convolution = Convolution(psf.kernels, self._shape, np.float32, continued=True)
        self._units, self._signed = noise[:, None, None].astype(np.float32), signed[:, None, None]
        scaled = maps / self._units
        lifted = np.maximum(scaled, 0) + 0.2 * error / self._units + _FAINTEST
        self._logs = np.where(self._signed, np.arcsinh(scaled), np.log(lifted)).astype(np.float32)
        self._sharing = np.flatnonzero(~signed) if np.sum(~signed) > 1 else np.zeros(0, int)
        self._allowed: Bools = np.ones((1, 1, 1), bool)
        self._support = self._allowed
        self._fluxes = np.ones((n, 1, 1), np.float32)
        self.strengths = np.full(n + len(self._sharing), _STRENGTHS[1])
        self.stiffness = np.full(n, _STIFFNESS[1])
        self._areas, self._roughness, self._transfer = _rings(psf.kernels, self._shape)
        self.blurred = self._blurred(self._logs)

    @property
    def maps(self) -> Floats:
        return (self._values(self._logs)[0] * self._support).astype(float)

    @property
    def support(self) -> Bools:
        """(ny, nx): where any map may be other than 0."""
        return np.broadcast_to(self._support.any(axis=0), self._shape)

    def seen(self, mixtures: Floats, pixels: Bools | None = None) -> Floats:
        """(n, pixels): the maps, or their part in some (ny, nx) `pixels`, under (n, r) `mixtures` of the kernels."""
        blurred = self.blurred if pixels is None else self._convolution.apply(self.maps * pixels)
        seen = np.einsum("kr,krp->kp", mixtures, blurred.reshape(self.blurred.shape))
        return np.asarray(np.where(self._signed[:, 0], seen, np.maximum(seen, 0)))

    def confine(self, support: Bools) -> None:
        """Hold the maps of emission at 0 outside the (ny, nx) `support`, until the next call."""
        self._support = (support | self._signed) & self._allowed
        self.blurred = self._blurred(self._logs)

    def restrict(self, allowed: Bools) -> None:
        """Hold each map at 0 outside its (n, ny, nx) `allowed` pixels, permanently. Its prior sees no edge there."""
        self._logs = np.array([nearest_known(one[None])[0] for one in np.where(allowed, self._logs, np.nan)])
        self._support = self._allowed = allowed
        self.blurred = self._blurred(self._logs)

    def tint(self, index: int, pixels: slice, weights: Floats, seen: Floats) -> Floats:
        """(channels, pixels): how a PSF with these (r, channels) `weights` changes a component's spectrum in a pixel.

        A bright knot looks softer, and its halo harder, if hard light is spread further. The mean is 1 over the
        channels, weighted by the flux that is `seen` in each.
        """
        light = weights.T.astype(np.float32) @ self.blurred[index, :, pixels]
        mean = np.sum(light * seen, axis=0) / (seen.sum(axis=0) + 1e-30)
        if not self._signed[index]:
            return np.asarray(np.maximum(light / np.maximum(mean, 0.1 * _FAINTEST * self._units[index, 0]), 0))
        return np.asarray(1 + (light - mean) * (mean / (mean**2 + self._units[index, 0] ** 2)))

    def improve(self, fit: BlurredFit, fluxes: Floats, steps: int) -> Passing[None]:
        """Take at most so many Gauss-Newton `steps`. `fluxes` (n,) are those of a unit of each map."""
        self._fluxes = np.abs(fluxes / np.abs(fluxes).max())[:, None, None].astype(np.float32) + 1e-6
        for _ in range(steps):
            before = np.append(self.strengths, self.stiffness)
            determined = self._choose_strengths(fit)
            gain = yield from self._step(fit)
            moved = np.abs(np.log(np.append(self.strengths, self.stiffness) / before)).max()
            if gain < _TOLERANCE * determined + 0.1 and moved < 0.1:
                return

    def error(self, fit: BlurredFit) -> Passing[Floats]:
        """(n, ny, nx): the posterior deviation of each pixel."""
        variance = np.zeros((len(self._logs), self.blurred.shape[-1]))
        prior = self._prior(slice(None))[0]
        for area, (_, precision) in zip(self._areas, self._precisions(fit, prior, slice(None)), strict=True):
            variance += area * stacks.diagonal(stacks.inverse(precision))
            yield
        return np.asarray(self._values(self._logs)[1] * np.sqrt(variance).reshape(self._logs.shape) * self._allowed)

    def _values(self, logs: Floats) -> tuple[Floats, Floats]:
        """The maps, and their derivatives by u."""
        rising = np.exp(logs)
        falling = self._signed / rising
        half = self._units * np.where(self._signed, np.float32(0.5), np.float32(1))
        return half * (rising - falling), half * (rising + falling)

    def _blurred(self, logs: Floats) -> Floats:
        blurred = self._convolution.apply(self._values(logs)[0] * self._support)
        return blurred.reshape(*blurred.shape[:2], -1)

    def _terms(self, logs: Floats) -> tuple[Floats, Floats]:
        """z (terms, ny, nx), and the shares."""
        parts = (self._values(logs)[0] * self._fluxes)[self._sharing]
        shares = parts / (parts.sum(axis=0) + 1e-30)
        return np.concatenate([logs, np.log(shares + 1e-30)]), shares

    def _weights(self, terms: Floats) -> Floats:
        """λ / √(|∇z|² + ε²): the weights of |∇z|² in the quadratic that majorises the prior at these `terms` (IRLS)."""
        strengths = self.strengths[:, None, None].astype(np.float32)
        return np.asarray(strengths / np.sqrt(_squared_slopes(terms) + _EDGE**2))

    def _cost(self, fit: BlurredFit, logs: Floats, start: Floats, score: Floats) -> tuple[float, Floats]:
        """The cost at u = `logs`, and the blurred maps there.

        The data's term is counted from the blurred maps `start`, at which the likelihood's gradient is `score`.
        """
        blurred = self._blurred(logs)
        change = blurred.reshape(start.shape) - start
        misfit = np.sum(change * (stacks.times(fit.normal, change) / 2 - score), dtype=float)
        variation = np.sqrt(_squared_slopes(self._terms(logs)[0]) + _EDGE**2).sum(axis=(1, 2), dtype=float)
        bending = np.sum(_divergence(logs) ** 2, axis=(1, 2), dtype=float) / 2
        return float(misfit + self.strengths @ variation + self.stiffness @ bending), blurred

    def _step(self, fit: BlurredFit) -> Passing[float]:
        """One step by preconditioned conjugate gradients. Returns how much it lowered the cost."""
        n, logs, sharing = len(self._logs), self._logs, self._sharing
        slopes, (terms, shares) = self._values(logs)[1] * self._support, self._terms(logs)
        weights = self._weights(terms)

        def from_data(by_blurred: Floats) -> Floats:
            return np.asarray(slopes * self._convolution.adjoint(by_blurred.reshape(n, -1, *self._shape)))

        def from_terms(by_terms: Floats) -> Floats:
            total = by_terms[:n].copy()
            total[sharing] += by_terms[n:] - shares * by_terms[n:].sum(axis=0)
            return np.asarray(total)

        def bent(change: Floats) -> Floats:
            return np.asarray(self.stiffness[:, None, None].astype(np.float32) * _divergence(_divergence(change)))

        start = self.blurred.reshape(len(fit.pull), -1)
        score = fit.pull - stacks.times(fit.normal, start)
        asked = from_data(score)
        # Where the data push a map down, the exponential curves the cost more than Gauss-Newton knows.
        damping = np.maximum(-asked, 0) * ~self._signed + 1e-4

        def curved(change: Floats) -> Floats:
            blurred = self._convolution.apply(slopes * change).reshape(start.shape)
            moved = np.concatenate([change, change[sharing] - np.sum(shares * change[sharing], axis=0)])
            smoothing = from_terms(_divergence(moved, weights)) + bent(change)
            return np.asarray(from_data(stacks.times(fit.normal, blurred)) + smoothing + damping * change)

        own = self._information(fit, np.tensordot(self._areas, self._transfer, 1), slice(None))
        own += 4 * self._prior(slice(None))[0]
        stacks.diagonal(own)[:] += damping.reshape(n, -1) + 20 * self.stiffness[:, None]
        inverse = stacks.inverse(own).reshape(n, n, *self._shape).astype(np.float32)
        left = asked - from_terms(_divergence(terms, weights)) - bent(logs)
        step, direction = np.zeros_like(logs), stacks.times(inverse, left)
        first = size = _dot(left, direction)
        for _ in range(_MOST_PRODUCTS):
            if size <= 3e-3 * first:
                break
            product = curved(direction)
            length = size / _dot(direction, product)
            step, left = step + length * direction, left - length * product
            scaled = stacks.times(inverse, left)
            before, size = size, _dot(left, scaled)
            direction = scaled + size / before * direction
            yield

        cost = self._cost(fit, logs, start, score)[0]
        for length in (1, 0.5, 0.2, 0.05):
            trial = logs + np.clip(length * step, -_LONGEST_STEP, _LONGEST_STEP)
            trial = np.where(self._signed, trial, np.maximum(trial, np.float32(np.log(_FAINTEST))))
            lower, blurred = self._cost(fit, trial, start, score)
            if lower < cost:
                self._logs, self.blurred = trial, blurred
                return cost - lower
        return 0.0

    def _prior(self, pixels: slice) -> tuple[Floats, Floats, Floats]:
        """The prior's quadratic form in some `pixels`, which are the last axis of each array.

        Returns the (n, n) precision of a difference in u between neighbours, each term's weight in that, and the terms'
        (terms, n) derivatives by u.
        """
        n, (terms, shares) = len(self._logs), self._terms(self._logs)
        weights = self._weights(terms).reshape(len(terms), -1)[:, pixels].astype(float)
        slopes = np.eye(n)[[*range(n), *self._sharing], :, None].repeat(weights.shape[1], axis=2)
        slopes[n:, self._sharing] -= shares.reshape(len(shares), self.blurred.shape[-1])[:, pixels]
        return np.einsum("tap,tbp->abp", slopes * weights[:, None], slopes), weights, slopes

    def _information(self, fit: BlurredFit, transfer: Floats, pixels: slice) -> Floats:
        """(n, n, pixels): the data's precision in u, for detail that the kernels pass with the (r, r) `transfer`."""
        n, r = self.blurred.shape[:2]
        normal = np.einsum("arbsp,rs->abp", fit.local[..., pixels].reshape(n, r, n, r, -1), transfer.astype(np.float32))
        slopes = (self._values(self._logs)[1] * self._support).reshape(n, -1)[:, pixels].astype(float)
        return np.asarray(normal * slopes[:, None] * slopes)

    def _precisions(self, fit: BlurredFit, prior: Floats, pixels: slice) -> Iterator[tuple[Floats, Floats]]:
        """For each ring of spatial frequencies: the precision (n, n, pixels) of u there, before the data and after."""
        for roughness, transfer in zip(self._roughness, self._transfer, strict=True):
            before = roughness * prior + np.diag(roughness**2 * self.stiffness)[..., None]
            yield before, before + self._information(fit, transfer, pixels)

    def _choose_strengths(self, fit: BlurredFit) -> float:
        """One MacKay update of the strengths and stiffnesses. Returns the effective number of parameters."""
        stride = (self.blurred.shape[-1] // _SAMPLED_PIXELS) | 1
        pixels = slice(None, None, stride)
        prior, weights, slopes = self._prior(pixels)
        of_slopes, of_bends = np.zeros((2, *prior.shape))
        for area, roughness, (before, after) in zip(
            self._areas, self._roughness, self._precisions(fit, prior, pixels), strict=True
        ):
            learnt = stride * area * (stacks.inverse(before) - stacks.inverse(after))
            of_slopes += roughness * learnt
            of_bends += roughness**2 * learnt
        determined = np.append(
            np.einsum("tap,abp,tbp,tp->t", slopes, of_slopes, slopes, weights),
            self.stiffness * stacks.diagonal(of_bends).sum(axis=1),
        )
        terms = self._terms(self._logs)[0]
        used = np.append(
            np.sum(self._weights(terms) * _squared_slopes(terms), axis=(1, 2), dtype=float),
            self.stiffness * np.sum(_divergence(self._logs) ** 2, axis=(1, 2), dtype=float),
        )
        factors = np.clip((np.maximum(determined, 0) + 1) / (used + 1), 0.5, 2)
        self.strengths = np.clip(self.strengths * factors[: len(terms)], _STRENGTHS[0], _STRENGTHS[2])
        self.stiffness = np.clip(self.stiffness * factors[len(terms) :], _STIFFNESS[0], _STIFFNESS[2])
        return float(determined.sum())


def _dot(first: Floats, second: Floats) -> float:
    return float(np.sum(first * second, dtype=float))


def _squared_slopes(images: Floats) -> Floats:
    """|∇|² by forward differences."""
    squares = np.zeros_like(images)
    squares[:, :-1] = np.diff(images, axis=1) ** 2
    squares[:, :, :-1] += np.diff(images, axis=2) ** 2
    return squares


def _divergence(images: Floats, weights: Floats | None = None) -> Floats:
    """∇ᵀ(weights ∇ images), which without weights is minus the Laplacian."""
    down, across = np.diff(images, axis=1), np.diff(images, axis=2)
    if weights is not None:
        down, across = down * weights[:, :-1], across * weights[:, :, :-1]
    total = np.zeros_like(images)
    total[:, :-1] -= down
    total[:, 1:] += down
    total[:, :, :-1] -= across
    total[:, :, 1:] += across
    return total


def _rings(kernels: Floats, shape: tuple[int, ...]) -> tuple[Floats, Floats, Floats]:
    """For rings of spatial frequency: their shares of all frequencies, their mean |∇|², and the mean products (r, r) of
    the kernels' transfer functions."""
    grid = [max(min(side, 256), length) for side, length in zip(shape, kernels.shape[1:], strict=True)]
    transfer = fft.fft2(kernels, grid).reshape(len(kernels), -1)[:, 1:]
    roughness = np.add.outer(*(4 * np.sin(np.pi * fft.fftfreq(side)) ** 2 for side in grid)).ravel()[1:]
    edges = np.geomspace(roughness.min(), roughness.max(), _RINGS + 1)[1:-1]
    ring = np.searchsorted(edges, roughness)
    members = [np.flatnonzero(ring == place) for place in np.unique(ring)]
    return (
        np.array([len(some) for some in members]) / len(roughness),
        np.array([roughness[some].mean() for some in members]),
        np.array([(transfer[:, some] @ transfer[:, some].conj().T).real / len(some) for some in members]),
    )
