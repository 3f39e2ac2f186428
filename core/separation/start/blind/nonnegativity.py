"""Correcting the free spectra so that their maps are non-negative.

If spectrum i holds too much of spectrum k, map k is too low by the same amount wherever map i is bright, and may go
negative. This looks for the smallest change of the spectra that leaves both maps and spectra non-negative, and for
the best compromise where there is none.
"""

import numpy as np

from unweave.core.arrays import Bools, Floats
from unweave.core.least_squares import Quadratic, levenberg_marquardt
from unweave.core.separation.linear import bin_images, outer_rows, unit_columns
from unweave.core.separation.start.blind.patches import student_t
from unweave.core.separation.subspace.problem import Problem, patch_side
from unweave.core.separation.thresholds import with_bands

_TOLERANCE = 4.0
# A negative part of this relative size costs as much as the expected leakage.
_MAP_SLACK, _SPECTRUM_SLACK = 0.005, 0.001
# With more of its energy below zero than this, the cube itself is not an image of positive emission.
_SIGNED = 0.01
_STEPS = 20
_SAMPLES = 5000


class NonnegativityPrior:
    """Tests the maps' signs in bright pixels and cells. It does not apply to a cube that is ``signed`` itself."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._basis = problem, problem.basis[:, : problem.n]
        self._data, self._noise = _samples(problem)
        flux = self._basis.sum(axis=0)
        total = flux @ self._data / max(float(np.linalg.norm(flux)), 1e-300)
        self.signed = np.sum(np.minimum(total + _TOLERANCE, 0) ** 2) >= _SIGNED * total @ total

    def remix(self, spectra: Floats, fixed: Bools, spread: Floats) -> Floats:
        """Remix the (channels, n) spectra A as A (I + E), so that spectra and maps are nearly non-negative.

        The leakage E minimises |negative parts / slack|² plus a Student-t prior, whose scale is the (n, n) `spread`.
        The columns that are `fixed` do not change.
        """
        problem, data, n = self._problem, self._data, len(fixed)
        moving = ~np.eye(n, dtype=bool) & ~fixed
        if not moving.any() or self.signed:
            return spectra
        start, scale, free = self._basis.T @ spectra, np.maximum(spread, 1e-6)[moving], moving.ravel()
        inside, unmixing = self._basis @ start, np.linalg.pinv(start, rcond=1e-9)
        bands, start_maps = with_bands(inside, problem.between_channels), unmixing @ data
        map_sizes = _MAP_SLACK * np.maximum(np.linalg.norm(start_maps, axis=1), 1e-300)

        def leakage(leaks: Floats) -> Floats:
            """E, from its moving entries in units of their spread."""
            matrix = np.zeros((n, n))
            matrix[moving] = leaks * scale
            return matrix

        def expand(leaks: Floats) -> Quadratic:
            mix = np.eye(n) + leakage(leaks)
            back = np.linalg.pinv(mix, rcond=1e-9)
            maps, low_maps = back @ start_maps, self._below_zero(back @ unmixing) / map_sizes[:, None]
            low_spectra = np.minimum(bands @ mix + _TOLERANCE * problem.spectrum_noise(inside @ mix), 0)
            low_spectra *= ~fixed / _SPECTRUM_SLACK
            score, fisher = np.zeros(n * n), np.zeros((n * n, n * n))
            for k in range(n):
                seen = maps[:, low_maps[k] < 0] / map_sizes[k]
                score += np.kron(back[k], seen @ low_maps[k, low_maps[k] < 0])
                fisher += np.kron(np.outer(back[k], back[k]), seen @ seen.T)
                rows = bands[low_spectra[:, k] < 0] / _SPECTRUM_SLACK
                score[k::n] -= rows.T @ low_spectra[low_spectra[:, k] < 0, k]
                fisher[k::n, k::n] += rows.T @ rows
            neg_log_prior, weights = student_t(leaks)
            cost = float(np.sum(low_maps**2) + np.sum(low_spectra**2) + neg_log_prior.sum())
            fisher = fisher[np.ix_(free, free)] * np.outer(scale, scale) + np.diag(weights)
            return Quadratic(leaks, cost, score[free] * scale - weights * leaks, fisher)

        bounds = np.outer([-np.inf, np.inf], scale)
        *_, best = levenberg_marquardt(expand, np.zeros(len(scale)), bounds, steps=_STEPS, atol=0.01, rtol=1e-3)
        return np.where(fixed, spectra, unit_columns(spectra + inside @ leakage(best.point)))

    def _below_zero(self, unmixing: Floats) -> Floats:
        """(n, samples): how far the maps of this `unmixing` are below what noise allows, as negative numbers."""
        variance = np.maximum(outer_rows(unmixing) @ self._noise, np.sum(unmixing**2, axis=1, keepdims=True))
        return np.asarray(np.minimum(unmixing @ self._data + _TOLERANCE * np.sqrt(variance), 0))


def _samples(problem: Problem) -> tuple[Floats, Floats]:
    """The brightest pixels and sums over squares, (n, k) in units of their noise, and that noise's shape (n², k)."""
    n, field = problem.n, problem.field
    pixels = field.footprint * (1.0 if field.pixel_variance is None else field.pixel_variance)
    # What n components cannot describe disturbs their maps as noise does.
    excess = max(problem.scale_noise.max() ** 2, 1, problem.subspace.values[n:].max(initial=1) / problem.subspace.edge)
    samples, places = [], []
    for side in (1, 4, 16):
        images, variance = (x if side == 1 else bin_images(x, side) for x in (problem.images[:n], pixels))
        energy = np.einsum("iyx,iyx->yx", images, images).ravel()
        chosen = np.flatnonzero(energy > _TOLERANCE**2 * excess * variance.ravel())
        if len(chosen) > _SAMPLES:
            chosen = chosen[np.argpartition(energy[chosen] / variance.ravel()[chosen], -_SAMPLES)[-_SAMPLES:]]
        samples.append(images.reshape(n, -1)[:, chosen] / np.sqrt(variance.ravel()[chosen] * excess))
        places.append(np.array(np.divmod(chosen, variance.shape[1])) * side // patch_side(field))
    if problem.patch_noise is None:
        return np.hstack(samples), np.eye(n).reshape(-1, 1)
    rows, columns = np.hstack(places)
    shapes = problem.patch_noise / np.maximum(bin_images(pixels, patch_side(field)), 1e-300)
    return np.hstack(samples), shapes[:, rows, columns]
