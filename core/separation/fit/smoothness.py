"""The prior that a free spectrum is smooth: a smoothing spline, whose stiffness λ maximises the marginal likelihood.

The spectrum is s = b u, where b is the response's shape times a broad trend, and the cost is ½ λ ∫ u″². So the edges of
an effective area stay, and roughness is relative. The prior also settles a mixture that the likelihood cannot: a smooth
spectrum holds none of another component's lines.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse
from scipy.linalg import cho_solve_banded, cholesky_banded

from unweave.core.arrays import Floats
from unweave.core.separation.knowledge.known import Band

_TREND_DEGREE = 3
_STIFFNESSES = 25
# A feature is narrower than this share of the band, and somewhere reaches the first of these σ. It ends at the second.
_WIDEST_FEATURE, _DETECTED, _FOLLOWED = 1 / 6, 5.0, 1.0


class Smoother:
    """The smoothing spline of a whitened `spectrum` ± `noise` (channels,), whose channels are the `bands` in turn."""

    def __init__(self, bands: Sequence[Band], spectrum: Floats, noise: Floats) -> None:
        cuts = np.cumsum([len(band.places) for band in bands])[:-1]
        parts = zip(bands, np.split(spectrum, cuts), np.split(noise, cuts), strict=True)
        self._baseline = np.concatenate([_baseline(*part) for part in parts])
        self._values, self._weights = spectrum / self._baseline, (self._baseline / noise) ** 2
        self._bends = sparse.block_diag([_second_derivative(band.places) for band in bands], "csr")
        roughness = self._bends.T @ self._bends
        self._roughness = np.array([np.pad(roughness.diagonal(-row), (0, row))[: len(noise)] for row in range(3)])
        # A stiffness smooths over about (λ / weight)^¼ channels: from a fraction of one to a third of the band.
        lengths = np.geomspace(0.2, np.clip(len(noise) / 3, 1, 300), _STIFFNESSES)
        self._stiffnesses = np.mean(self._weights) * lengths**4

    def smoothed(self) -> Floats:
        """The posterior mean."""
        nothing = np.zeros((0, len(self._values)))
        return self._best(nothing, np.zeros((0, 0))).smooth * self._baseline

    def traces(self, features: Floats, precision: Floats) -> tuple[Floats, Floats]:
        """The amplitude in the spectrum of each of these (k, channels) `features`, and its variance; both (k,).

        Their prior is Gaussian, with mean 0 and the (k, k) `precision`.
        """
        best = self._best(features / self._baseline, precision)
        return best.traces, best.variances

    def _best(self, features: Floats, precision: Floats) -> "_Posterior":
        found = (self._posterior(stiffness, features, precision) for stiffness in self._stiffnesses)
        return min(found, key=lambda one: one.cost)

    def _posterior(self, stiffness: float, features: Floats, precision: Floats) -> "_Posterior":
        band = stiffness * self._roughness
        band[0] += self._weights + 1e-14 * band[0]
        factor, rows = cholesky_banded(band, lower=True), np.vstack([self._values, features])
        smooth = cho_solve_banded((factor, True), (rows * self._weights).T).T
        left, bends = rows - smooth, self._bends @ smooth.T
        products = (left * self._weights) @ left.T + stiffness * bends.T @ bends
        covariance = np.linalg.inv(products[1:, 1:] + precision)
        traces = covariance @ products[1:, 0]
        cost = products[0, 0] - traces @ products[1:, 0] - np.linalg.slogdet(covariance)[1]
        cost += 2 * np.log(factor[0]).sum() - len(bends) * np.log(stiffness)
        return _Posterior(smooth[0], traces, np.diag(covariance), float(cost))


@dataclass(frozen=True, eq=False)
class _Posterior:
    """The fit at one stiffness. ``cost`` is −2 log of its marginal likelihood."""

    smooth: Floats
    traces: Floats
    variances: Floats
    cost: float


def features_of(bands: Sequence[Band], spectrum: Floats, noise: Floats) -> Floats:
    """The narrow features of a whitened `spectrum` that stand above its `noise`, and 0 in the other channels."""
    cuts, found = np.cumsum([len(band.places) for band in bands])[:-1], []
    for band, values, error in zip(bands, np.split(spectrum, cuts), np.split(noise, cuts), strict=True):
        size = 2 * max(round(_WIDEST_FEATURE * len(values)), 2) + 1
        excess = values - band.shape * ndimage.median_filter(values / band.shape, size, mode="nearest")
        islands, _ = ndimage.label(np.abs(excess) > _FOLLOWED * error)
        found.append(excess * np.isin(islands, islands[np.abs(excess) > _DETECTED * error]))
    return np.concatenate(found)


def _baseline(band: Band, spectrum: Floats, noise: Floats) -> Floats:
    """The band's shape, times a polynomial fitted to the logarithm of what the spectrum adds to that."""
    size = np.hypot(ndimage.median_filter(spectrum, 5, mode="nearest"), np.minimum(noise, 10 * np.median(noise)))
    terms = np.vander(2 * (band.places - band.places.mean()) / (np.ptp(band.places) + 1e-300), _TREND_DEGREE + 1)
    weights = np.minimum(size / noise, 5)
    trend = np.linalg.lstsq(terms * weights[:, None], np.log(size / band.shape) * weights)[0]
    return np.asarray(band.shape * np.exp(terms @ trend))


def _second_derivative(places: Floats) -> sparse.sparray:
    """(channels − 2, channels): the matrix D for which |D u|² is ∫ u″², in units of the mean step between `places`."""
    if len(places) < 3:
        return sparse.csr_array((0, len(places)))
    steps = np.abs(np.diff(places))
    steps = np.maximum(steps / steps.mean(), 1e-3)
    before, after = steps[:-1], steps[1:]
    rows = np.array([1 / before, -1 / before - 1 / after, 1 / after]) / np.sqrt((before + after) / 2)
    return sparse.diags_array(rows, offsets=[0, 1, 2], shape=(len(places) - 2, len(places)))
