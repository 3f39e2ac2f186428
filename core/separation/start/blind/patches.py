"""Blind separation by joint diagonalisation of local covariances, which uses the places where a map is blank.

GMCA prefers maps whose details do not overlap, and is biased when they do. The covariance of the details in
small patches tells more: where one map is blank while another is busy, leakage shows plainly, and such patches
get the most weight. This is the joint diagonalisation of those covariances.
"""

import numpy as np

from unweave.core.arrays import Bools, Floats
from unweave.core.separation import starlet
from unweave.core.separation.linear import angles, bin_images, outer_rows, unit_columns
from unweave.core.separation.steps import Iterating
from unweave.core.separation.subspace.problem import Problem, patch_side

# Added to a patch's variance, in units of the noise's, so that weights do not follow the noise.
_SOFTENING = 3.0
# Leakage is expected to make two maps correlate by about this much.
_SPREAD = 0.3
# Leakage follows Student's law with this many degrees of freedom: sparsity is sometimes far off.
LEAK_DOF = 3.0
# Details below this share of an image are no evidence. Without noise, maps that add up to 1 have a sum with none.
_FINEST = 0.01
_BUSY = 4.0
_GROUP, _CHANCE = 4, 2.5
_ITERATIONS = 30


def student_t(leaks: Floats) -> tuple[Floats, Floats]:
    """For leakages in units of their spread: −2 log of their prior, and their weights in reweighted least squares."""
    return (LEAK_DOF + 1) * np.log1p(leaks**2 / LEAK_DOF), (LEAK_DOF + 1) / (LEAK_DOF + leaks**2)


class JointDiagonaliser:
    """Holds the (n, n) covariance C of the starlet details in each patch and scale, in units of the noise."""

    def __init__(self, problem: Problem) -> None:
        self._basis = problem.basis[:, : problem.n]
        footprint, n = problem.field.footprint, problem.n
        side = patch_side(problem.field)
        area = bin_images(footprint.astype(float), side)
        used = area >= min(side**2 / 2, area.max())
        details = problem.details[:, :n]
        covariances = np.empty((len(details), int(used.sum()), n, n))
        for scale, images in enumerate(details):
            covariances[scale] = _patch_products(images, side)[used] / area[used, None, None]
        self._covariances = covariances.reshape(-1, n * n)
        rows, columns = np.nonzero(used)
        self._groups = rows // _GROUP * (used.shape[1] // _GROUP + 1) + columns // _GROUP
        self._noise = _noise(problem, side, used)
        self._floor = _SOFTENING + _FINEST**2 * problem.subspace.values[:n]
        self._signal = self._covariances - self._noise

    def diagonalise(self, spectra: Floats, fixed: Bools) -> Iterating[Floats]:
        """Move the columns not `fixed`, by iterating wᵢ ∝ (W Vᵢ)⁻¹ eᵢ with Vᵢ = Σ (C − noise) / (wᵢᵀ C wᵢ + 3)."""
        n, free = len(fixed), np.flatnonzero(~fixed)
        for _ in range(_ITERATIONS if len(free) and n > 1 else 0):
            unmixing = self._unmixing(spectra)
            weights = 1 / (self._covariances @ outer_rows(unmixing).T + _SOFTENING)
            weighted = (weights.T @ self._signal).reshape(n, n, n)
            values, vectors = np.linalg.eigh(weighted)
            # A direction that holds no signal may come out below zero by chance.
            least = np.sqrt(np.sum(weights**2, axis=0))[:, None]
            weighted = (vectors * np.maximum(values, least)[:, None, :]) @ vectors.transpose(0, 2, 1)
            for row in range(n):
                others = free[free != row]
                seen = unmixing[others] @ weighted[row]
                leak = np.linalg.lstsq(seen @ unmixing[others].T, seen @ unmixing[row], rcond=None)[0]
                unmixing[row] -= leak @ unmixing[others]
            moved = unit_columns(self._basis @ np.linalg.pinv(unmixing))
            before, spectra = spectra, np.where(fixed, spectra, moved * np.where(moved.sum(axis=0) < 0, -1, 1))
            yield spectra
            if angles(before, spectra).max() < 1e-4:
                break
        return spectra

    def spread(self, spectra: Floats) -> Floats:
        """(n, n): the uncertainty of the unmixing. [k, i] is how much of unit spectrum k could hide in spectrum i."""
        inverse = np.linalg.pinv(self._basis.T @ spectra, rcond=1e-9)
        products = outer_rows(inverse).T
        variance, least = self._covariances @ products, np.maximum(np.sum(inverse**2, axis=1), 1e-30)
        contrast = (1 / np.maximum(variance, least)).T @ np.maximum(self._signal @ products, 0) / len(variance)
        return np.asarray(np.minimum(_SPREAD / np.sqrt(contrast + 1e-12), 3))

    def dependence(self, spectra: Floats) -> Floats:
        """For each map, the strongest correlation with another that is left within patches, less what chance gives.

        Leakage makes a correlation that grows with the contrast between two maps, and `diagonalise` removes it.
        What is left means that the maps really are related, and that sparsity is biased.
        """
        unmixing, n = self._unmixing(spectra), spectra.shape[1]
        variance = self._covariances @ outer_rows(unmixing).T
        busy = variance > _BUSY * np.maximum(self._noise @ outer_rows(unmixing).T, 1)
        scale = busy / np.sqrt(np.maximum(variance, 1))
        signal = unmixing @ self._signal.reshape(-1, n, n) @ unmixing.T
        local = signal * scale[:, :, None] * scale[:, None, :]
        count = np.maximum(busy.T.astype(float) @ busy, 1)
        # One chance overlap of two knots shows in many patches and scales, so neighbours count as one sample.
        grouped = np.zeros((self._groups.max() + 1, n, n))
        np.add.at(grouped, self._groups, local.reshape(-1, len(self._groups), n, n).sum(axis=0))
        chance = _CHANCE * np.sqrt(np.sum(grouped**2, axis=0) + 1) / count
        return np.asarray(np.max((np.abs(local.sum(axis=0)) / count - chance) * (1 - np.eye(n)), axis=1))

    def log_density(self, spectra: Floats) -> float:
        """The mean log-likelihood of a detail, up to a constant, if the maps' details are Gaussian.

        Each map has a variance in each patch, and one matrix of correlations holds everywhere.
        """
        unmixing, n = self._unmixing(spectra), spectra.shape[1]
        covariances = unmixing @ (self._covariances.reshape(-1, n, n) + np.diag(self._floor)) @ unmixing.T
        sigma = np.sqrt(np.einsum("pii->pi", covariances))
        correlation = np.mean(covariances / sigma[:, :, None] / sigma[:, None, :], axis=0)
        volume = np.linalg.slogdet(unmixing)[1] - np.linalg.slogdet(correlation)[1] / 2
        return float(volume - np.log(sigma).sum(axis=1).mean())

    def _unmixing(self, spectra: Floats) -> Floats:
        return unit_columns(np.linalg.pinv(self._basis.T @ spectra, rcond=1e-9).T).T


def _noise(problem: Problem, side: int, used: Bools) -> Floats:
    """The noise's share of each patch's covariance, flattened. That of photons follows the local spectrum."""
    if problem.patch_noise is None:
        return np.eye(problem.n).reshape(1, -1)
    norms = starlet.filter_norms(problem.scales)[:, None, None]
    assumed = bin_images((problem.detail_noise / norms) ** 2 * problem.field.footprint, side)
    shares = []
    for scale, total in enumerate(assumed):
        reach = scale + 1 - int(np.log2(side))
        noise = starlet.smoothed(problem.patch_noise, reach, used) if reach > 0 else problem.patch_noise
        shares.append((noise[:, used] / total[used]).T)
    return np.vstack(shares)


def _patch_products(images: Floats, side: int) -> Floats:
    """(rows, columns, n, n): Σ x xᵀ over each square of pixels."""
    n, ny, nx = images.shape
    rows, columns = -(-ny // side), -(-nx // side)
    padded = np.zeros((n, rows * side, columns * side), images.dtype)
    padded[:, :ny, :nx] = images
    squares = padded.reshape(n, rows, side, columns, side).transpose(1, 3, 0, 2, 4).astype(float, order="C")
    squares = squares.reshape(rows, columns, n, side * side)
    return np.asarray(squares @ squares.transpose(0, 1, 3, 2))
