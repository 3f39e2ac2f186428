"""The signal subspace: the leading eigenvectors of the channels' whitened covariance."""

from dataclasses import dataclass

import numpy as np

from unweave.core.arrays import Bools, Floats
from unweave.core.separation.recipe import MAX_COMPONENTS
from unweave.core.separation.subspace.bulk import noise_edge
from unweave.core.separation.subspace.filling import Filling
from unweave.core.separation.subspace.noise import NoiseKind, NoiseModel

# Beyond this many channels the covariance is never formed, and only its leading eigenvectors are found.
WIDE = 1000
# Data without noise are given this much, relative to the signal's amplitude: what float32 can resolve.
LEAST_NOISE = 1e-6
LEADING = MAX_COMPONENTS + 10
# So many random directions measure the spread of the other eigenvalues.
_SAMPLED = 4


@dataclass(frozen=True, eq=False)
class Subspace:
    """Eigenvectors of the whitened covariance, strongest first; with very many channels, the first few.

    Multiplying the live channels by ``whitening`` gives them noise of variance 1 at pixel weight 1. An
    eigenvalue is 1 for pure noise, give or take what ``pixels`` samples allow. ``excess`` is the measured
    variance over the one that counts or a variance cube predict. ``lacking`` is the noise that was added to each
    channel's variance, to make up for filled voxels and empty channels. ``tail`` is as in `NoiseEigenvalues`.
    Where gaps hide most of a source, a channel is whitened as if its noise variance were 1 / ``weights`` times higher.
    ``unmeasured`` marks the channels in which they leave a direction unknown.
    """

    field: NoiseModel
    kind: NoiseKind
    whitening: Floats
    vectors: Floats
    values: Floats
    pixels: float
    excess: float
    mean: Floats
    lacking: Floats
    tail: float = 0.0
    weights: Floats | float = 1.0
    unmeasured: Bools | None = None

    @property
    def edge(self) -> float:
        """The largest eigenvalue that noise is likely to give."""
        return noise_edge(len(self.values), self.pixels)

    @property
    def variance(self) -> Floats:
        """(live channels,): the noise variance of each channel, at pixel weight 1."""
        return np.asarray(self.weights / self.whitening**2)

    @property
    def noiseless(self) -> bool:
        return bool(self.values[0] * LEAST_NOISE**2 > 0.1)

    def filler(self, rank: int) -> Filling:
        """The `Filling` that imputes masked voxels from the first `rank` directions.

        Directions below the noise are left out, since filling from them would amplify it.
        """
        power = self.values[:rank] - self.edge
        rank = max(int(np.sum(power > 0)), 1)
        return Filling(self.vectors[:, :rank], self.whitening, np.maximum(power[:rank], 1e-3))


def shows_noise(channels: int, pixels: float, n: int) -> bool:
    """Whether enough eigenvalues are left beside `n` components to measure the noise. Ten in all always suffice."""
    return min(channels, pixels) >= min(n + 3, 10)


def effective_count(shares: Floats) -> float:
    """Kish's effective sample size, (Σ w)² / Σ w², of samples with the weights `shares`."""
    return float(shares.sum() ** 2 / np.sum(shares**2))


def eigen(matrix: Floats) -> tuple[Floats, Floats]:
    """Eigenvalues in falling order, and their vectors."""
    values, vectors = np.linalg.eigh(matrix)
    return values[::-1], _upright(vectors[:, ::-1])


def with_samples(vectors: Floats) -> Floats:
    """The probes for a `power_step`: the leading `vectors` so far, and random ones orthogonal to them."""
    samples = np.random.default_rng(1).standard_normal((len(vectors), _SAMPLED))
    return np.column_stack([vectors, np.linalg.qr(samples - vectors @ (vectors.T @ samples))[0]])


def power_step(probes: Floats, product: Floats, trace: float) -> tuple[Floats, Floats, float]:
    """One step of subspace iteration on a symmetric matrix, from its `product` with the `probes` of `with_samples`.

    Returns all the eigenvalues, better leading eigenvectors, and the ``tail``. The eigenvalues not found share the rest
    of the `trace` equally, and the tail is an estimate of their sum of squares about that mean.
    """
    (vectors, samples), (product, sampled) = (np.hsplit(each, [LEADING]) for each in (probes, product))
    values, turn = eigen((vectors.T @ product + product.T @ vectors) / 2)
    rest = len(probes) - LEADING
    mean = max(trace - values.sum(), 0) / rest
    off = sampled - vectors @ (vectors.T @ sampled) - mean * samples
    values = np.append(np.maximum(values, mean), np.full(rest, mean))
    return values, _upright(np.linalg.qr(product @ turn)[0]), float(len(probes) * np.sum(off**2) / _SAMPLED)


def _upright(vectors: Floats) -> Floats:
    return np.asarray(vectors * np.where(vectors.sum(axis=0) < 0, -1, 1))
