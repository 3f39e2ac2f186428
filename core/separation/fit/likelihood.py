"""The Gaussian and Poisson likelihoods of data x given the model μ, both whitened and (channels, pixels)."""

from dataclasses import dataclass

import numpy as np
from scipy.special import xlogy

from unweave.core.arrays import Floats

# No voxel is expected to hold less than this share of its pixel's mean, so that a stray photon has a bounded pull.
_LEAST_RATE = 3e-3


@dataclass(frozen=True, eq=False)
class Gaussian:
    """−log L = ½ Σ (x − μ)² / σ²."""

    counts = False

    def weights(self, precision: Floats, expected: Floats) -> Floats:
        """The inverse variance of each voxel: its `precision`, whatever is `expected` there."""
        return precision

    def cost(self, values: Floats, expected: Floats, weights: Floats, precision: Floats) -> float:
        residual = values - expected
        return float(np.vdot(residual * weights, residual)) / 2


@dataclass(frozen=True, eq=False)
class Poisson:
    """−log L = Σ μ − x + x log(x / μ), in photons. ``photon`` (channels, 1) is the whitened value of one."""

    photon: Floats
    counts = True

    def weights(self, precision: Floats, expected: Floats) -> Floats:
        """The inverse variance of each voxel, from the counts `expected` there. `precision` is its exposure."""
        photon = self.photon.astype(expected.dtype)
        least = _LEAST_RATE * np.abs(np.mean(1 / photon * expected, axis=0)) + 1e-12
        variance = np.maximum(expected, photon * least)
        variance *= photon
        return np.asarray(np.divide(precision, variance, out=variance))

    def cost(self, values: Floats, expected: Floats, weights: Floats, precision: Floats) -> float:
        photon, used = self.photon.astype(values.dtype), weights > 0
        per_value = precision / photon
        rate, counts = per_value**2 / (weights + ~used), np.maximum(values, 0) * per_value
        lit = np.flatnonzero(counts)
        found = counts.ravel()[lit]
        logs = np.sum(xlogy(found, found / rate.ravel()[lit]), dtype=float)
        return float(np.sum(rate, dtype=float) - np.sum(found, dtype=float) + logs)


Likelihood = Gaussian | Poisson
