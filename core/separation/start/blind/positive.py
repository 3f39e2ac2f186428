"""Correcting the free spectra so that their maps are non-negative.

If spectrum i holds too much of spectrum k, map k is too low by the same amount wherever map i is bright, and may go
negative. This looks for the smallest change of the spectra that leaves both maps and spectra non-negative, and for
the best compromise where there is none.
"""

import numpy as np

from unweave.core.arrays import Bools, Floats
from unweave.core.separation.linear import bin_images, outer_rows, unit_columns
from unweave.core.separation.start.blind.patches import LEAK_DOF
from unweave.core.separation.subspace.problem import Problem, patch_side
from unweave.core.separation.thresholds import with_bands

_TOLERANCE = 4.0
# A negative part of this relative size costs as much as the expected leakage.
_MAP_SLACK, _SPECTRUM_SLACK = 0.005, 0.001
# With more of its energy below zero than this, the cube itself is not an image of positive emission.
_SIGNED = 0.01
_STEPS = 20
_SAMPLES = 5000


class Signs:
    """Bright pixels and cells, on which the maps' signs are tested. A ``signed`` cube is itself negative."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._basis = problem, problem.basis[:, : problem.n]
        self._data, self._noise = _samples(problem)
        flux = self._basis.sum(axis=0)
        total = flux @ self._data / max(float(np.linalg.norm(flux)), 1e-300)
        self.signed = np.sum(np.minimum(total + _TOLERANCE, 0) ** 2) >= _SIGNED * total @ total

    def lift(self, spectra: Floats, held: Bools, spread: Floats) -> Floats:
        """Remix the (channels, n) spectra A as A (I + E), so that spectra and maps are nearly non-negative.

        Gauss-Newton steps minimise |negative parts / slack|² plus a Student-t prior on the leakage E, whose scale is
        the (n, n) `spread`. The columns that are `held` do not change.
        """
        problem, data, basis, n = self._problem, self._data, self._basis, len(held)
        moving = ~np.eye(n, dtype=bool) & ~held
        if not moving.any() or self.signed:
            return spectra
        start, mix, prior = basis.T @ spectra, np.eye(n), (1 / np.maximum(spread, 1e-6) ** 2).ravel()
        unmixing, bands = np.linalg.pinv(start, rcond=1e-9), with_bands(basis @ start, problem.between_channels)
        map_sizes = _MAP_SLACK * np.maximum(np.linalg.norm(unmixing @ data, axis=1), 1e-300)

        def terms(mix: Floats) -> tuple[float, Floats, Floats]:
            """The cost, half its gradient in `mix`, and the Gauss-Newton curvature."""
            back = np.linalg.pinv(mix, rcond=1e-9)
            maps, columns = back @ unmixing @ data, basis @ start @ mix
            low_maps = self._below_zero(back @ unmixing)
            low_spectra = (
                np.minimum(bands @ mix + _TOLERANCE * problem.spectrum_noise(columns), 0) * ~held / _SPECTRUM_SLACK
            )
            low_maps /= map_sizes[:, None]
            offset = (mix - np.eye(n)).ravel()
            pull = prior * (LEAK_DOF + 1) / (LEAK_DOF + prior * offset**2)
            gradient, curvature = pull * offset, np.diag(pull)
            for k in range(n):
                seen = maps[:, low_maps[k] < 0] / map_sizes[k]
                gradient -= np.kron(back[k], seen @ low_maps[k, low_maps[k] < 0])
                curvature += np.kron(np.outer(back[k], back[k]), seen @ seen.T)
                rows = bands[low_spectra[:, k] < 0] / _SPECTRUM_SLACK
                gradient[k::n] += rows.T @ low_spectra[low_spectra[:, k] < 0, k]
                curvature[k::n, k::n] += rows.T @ rows
            surprise = (LEAK_DOF + 1) * np.log1p(prior * offset**2 / LEAK_DOF).sum()
            return float(np.sum(low_maps**2) + np.sum(low_spectra**2) + surprise), gradient, curvature

        cost, gradient, curvature = terms(mix)
        free, length = moving.ravel(), 1.0
        for _ in range(_STEPS):
            step = np.zeros(n * n)
            step[free] = -np.linalg.solve(curvature[np.ix_(free, free)], gradient[free])
            if -length * step @ gradient < 0.01 * (1 + 0.1 * cost):
                break
            trial = terms(moved := mix + length * step.reshape(n, n))
            if trial[0] < cost:
                mix, (cost, gradient, curvature), length = moved, trial, min(1.0, 2 * length)
            else:
                length /= 3
        return np.where(held, spectra, unit_columns(spectra + basis @ start @ (mix - np.eye(n))))

    def _below_zero(self, unmixing: Floats) -> Floats:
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
