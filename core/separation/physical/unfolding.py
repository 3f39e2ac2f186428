"""Spectral unfolding: the photon spectrum of a component without a model, by forward folding a smooth curve.

ln(photons) is a penalised spline in ln E, which goes on as a power law outside the band. Its counts are fitted to the
spectrum by Gauss-Newton steps. What it leaves beyond the noise, such as lines, is added by `Telescope.correction`.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.ndimage import median_filter

from unweave.core.arrays import Floats
from unweave.core.separation.physical.telescope import Telescope

# In ln E: between the spline's knots, and the width of the groups of bins on which it is fitted.
_KNOT_SPACING, _GROUP = 0.3, 0.02
# The prior: the photon index is about 2, and changes by about `_BEND` over a factor of e in energy.
_INDEX, _INDEX_SPREAD, _BEND = 2.0, 3.0, 1.0
_STEPS = 40
# Every channel is weighed as if it expected this many more counts.
_FEWEST = 0.05


@dataclass(frozen=True, eq=False)
class Unfolded:
    """``photons`` (bins,) / cm² / s for each count, and their (k, bins) independent 1σ ``deviations``."""

    photons: Floats
    deviations: Floats


class Unfolder:
    """Unfolds count spectra through one telescope's response. The spline basis and the prior are set up once."""

    def __init__(self, telescope: Telescope) -> None:
        self._telescope = telescope
        first, last = np.log(telescope.band)
        pieces = max(round((last - first) / _KNOT_SPACING), 1)
        step, x = (last - first) / pieces, np.log(telescope.energies)
        knots = first + step * np.arange(-2, pieces + 3)
        spline, inside = BSpline(knots, np.eye(pieces + 2), 2), np.clip(x, first, last)
        self._basis = spline(inside) + spline(inside, 1) * (x - inside)[:, None]
        # Zero coefficients are the prior's power law.
        self._prior = np.diff(np.log(telescope.edges)) * np.exp((1 - _INDEX) * (x - first)) * (telescope.area > 0)
        slopes = np.diff(np.eye(pieces + 2), axis=0) / step
        rows = np.vstack([np.diff(slopes, axis=0) / (_BEND * np.sqrt(step)), slopes.mean(axis=0) / _INDEX_SPREAD])
        self._penalty = rows.T @ rows
        seen = np.flatnonzero(self._prior)
        _, groups = np.unique(np.floor(x[seen] / _GROUP), return_inverse=True)
        grouping = sparse.csr_array((self._prior[seen], (groups, seen)), shape=(groups.max() + 1, len(x)))
        self._coarse_matrix = grouping @ telescope.matrix
        self._coarse_basis = grouping @ self._basis / grouping.sum(axis=1)[:, None]

    def __call__(self, counts: Floats, errors: Floats) -> Unfolded:
        """Unfold (channels,) `counts` ± `errors`, on any scale. Without a positive sum, return the prior's shape."""
        telescope, total = self._telescope, counts.sum()
        if not total > 0:
            return Unfolded(self._prior / (self._prior @ telescope.area), np.zeros((0, len(self._prior))))
        counts, variance = counts / total, np.clip(np.nan_to_num(errors / total, nan=1e6), 1e-7, 1e6) ** 2
        variance_of = _variance_law(counts, variance)
        coefficients, covariance = self._fitted(counts, variance_of)
        smooth = self._prior * np.exp(np.minimum(self._basis @ coefficients, 300))
        smooth /= smooth @ telescope.area
        left = counts - smooth @ telescope.matrix
        # The James-Stein share of the residuals that is not noise.
        misfit = np.mean(left**2 / np.maximum(variance, variance_of(counts - left)))
        kept = max(1 - 1 / (misfit + 1e-300), 0.0) ** 2
        spreading = telescope.spreading(smooth)
        photons = smooth * (1 + kept * spreading @ left)
        changes = np.vstack(
            [
                np.sqrt(1 - kept**2) * (self._basis @ np.linalg.cholesky(covariance)).T * smooth,
                kept * np.sqrt(variance)[:, None] * spreading.T * smooth if kept else np.zeros((0, len(smooth))),
            ]
        )
        scale = photons @ telescope.area
        return Unfolded(photons / scale, (changes - np.outer(changes @ telescope.area, photons / scale)) / scale)

    def _fitted(self, counts: Floats, variance_of: Callable[[Floats], Floats]) -> tuple[Floats, Floats]:
        """The coefficients for `counts` that sum to 1, and their covariance."""
        basis, matrix = self._coarse_basis, self._coarse_matrix

        def folded(coefficients: Floats) -> Floats:
            return np.asarray(np.exp(np.minimum(basis @ coefficients, 300)) @ matrix)

        def cost(coefficients: Floats, weights: Floats) -> float:
            with np.errstate(over="ignore"):
                return float(
                    (counts - folded(coefficients)) ** 2 @ weights + coefficients @ self._penalty @ coefficients
                )

        coefficients = np.full(basis.shape[1], -np.log(matrix.sum()))
        for _ in range(_STEPS):
            model = folded(coefficients)
            weights = 1 / variance_of(model)
            slopes = (basis.T * np.exp(np.minimum(basis @ coefficients, 300))) @ matrix
            curvature = (slopes * weights) @ slopes.T + self._penalty + 1e-6 * np.eye(len(slopes))
            step = np.linalg.solve(curvature, slopes @ (weights * (counts - model)) - self._penalty @ coefficients)
            gain, before = step @ curvature @ step, cost(coefficients, weights)
            step /= max(np.abs(step).max() / 3, 1)
            while cost(coefficients + step, weights) > before and np.abs(step).max() > 1e-6:
                step /= 3
            coefficients = coefficients + step
            if gain < 1e-3:
                break
        root = np.linalg.inv(np.linalg.cholesky(curvature))
        return coefficients, root.T @ root + 1e-14 * np.eye(len(root))


def _variance_law(counts: Floats, variance: Floats) -> Callable[[Floats], Floats]:
    """Fit variance = sky + gain × counts to a spectrum, and return it as a function of the model's counts.

    Weights that followed the data would pull the curve down wherever it cannot follow a line.
    """
    light = np.maximum(counts, 0) * (variance < 1e3 * np.median(variance) + counts**2)
    gain = light @ variance / (light @ light) if light.any() else float(np.median(variance))
    sky = np.maximum(variance - gain * light, 0)
    sky = np.maximum(median_filter(sky, 5, mode="nearest"), sky / 10)
    return lambda model: sky + gain * (model + _FEWEST * gain)
