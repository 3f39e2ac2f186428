"""Generalised morphological component analysis, on starlet details in units of their noise."""

import numpy as np

from unweave.core.arrays import Bools, Floats
from unweave.core.separation.linear import unit_columns
from unweave.core.separation.steps import Iterating
from unweave.core.separation.subspace.problem import Problem
from unweave.core.separation.thresholds import THRESHOLD, shrink

_LARGEST_SUPPORT = 0.5


def significant(problem: Problem, most: int, rng: np.random.Generator) -> Floats:
    """(m, k): the coefficients that are not noise in every image, or a random `most` of them."""
    details = problem.details
    scales, m = details.shape[:2]
    flat = details.reshape(scales, m, -1)
    energy = np.einsum("smp,smp->sp", flat, flat).ravel()
    chosen = np.flatnonzero(energy > THRESHOLD**2)
    if len(chosen) < 10 * m:
        chosen = np.argsort(-energy, kind="stable")[: 10 * m]
    if len(chosen) > most:
        chosen = np.sort(rng.choice(chosen, most, replace=False, shuffle=False))
    scale, pixel = np.divmod(chosen, flat.shape[2])
    return np.ascontiguousarray(flat[scale, :, pixel].T)


def sparse_sources(
    coefficients: Floats, unmixing: Floats, support: float, previous: Floats | None, sigma: Floats
) -> Floats:
    """Least squares, then thresholds that keep the fraction `support` of each source's coefficients above 3σ."""
    sources = unmixing.astype(np.float32) @ coefficients
    floor = (THRESHOLD * np.maximum(sigma, 1e-20)).astype(np.float32)[:, None]
    start = floor.copy()
    if support < 1:
        ordered = np.sort(np.abs(sources), axis=1)
        for index, row in enumerate(ordered):
            above = len(row) - int(np.searchsorted(row, floor[index, 0]))
            start[index] = row[-min(max(int(support * above), 5), len(row))]
    return shrink(sources, floor, previous, start)


def update_spectra(problem: Problem, coefficients: Floats, sources: Floats, spectra: Floats) -> Floats:
    """A = X S⁺, with unit columns and positive sums. A source that lost all its coefficients keeps its spectrum."""
    gram = (sources @ sources.T).astype(float)
    size = np.sqrt(np.diag(gram))
    alive = size > 0
    size[~alive] = 1
    inverse = np.linalg.pinv(gram / np.outer(size, size), rcond=1e-6, hermitian=True)
    updated = unit_columns(problem.basis @ ((coefficients @ sources.T) / size) @ inverse)
    return np.where(alive, updated * np.where(updated.sum(axis=0) < 0, -1, 1), spectra)


def unmix(problem: Problem, spectra: Floats) -> tuple[Floats, Floats]:
    """The (n, m) matrix that takes the images to the sources, and the noise that each source then has."""
    inverse = np.linalg.pinv(spectra, rcond=1e-7)
    return inverse @ problem.basis, np.linalg.norm(inverse, axis=1)


def gmca(
    problem: Problem, coefficients: Floats, start: Floats | None, fixed: Bools, *, nonnegative: bool, iterations: int
) -> Iterating[Floats]:
    """Blind separation X ≈ A S: alternately threshold the sources S = A⁺ X and fit the spectra A = X S⁺.

    X is the (m, k) `coefficients`, and A is returned as (channels, n). The `fixed` columns of `start` do not move.

    Without a start, the spectra begin as the leading eigenvectors of the details, and the threshold falls over
    the first half of the iterations. ℓ1 reweighting takes over from there.
    """
    falling = iterations // 2
    spectra: Floats
    if start is None:
        spectra = problem.basis @ np.linalg.eigh((coefficients @ coefficients.T).astype(float))[1][:, ::-1]
        spectra = spectra[:, : problem.n] * np.where(spectra[:, : problem.n].sum(axis=0) < 0, -1, 1)
    else:
        spectra = start
    sources = None
    for iteration in range(0 if start is None else falling, iterations):
        support = _LARGEST_SUPPORT * min((iteration + 1) / falling, 1)
        unmixing, sigma = unmix(problem, spectra)
        sources = sparse_sources(coefficients, unmixing, support, sources if iteration >= falling else None, sigma)
        updated = update_spectra(problem, coefficients, sources, spectra)
        if nonnegative and iteration >= falling:  # any earlier, clipping can merge two eigenvectors for good
            updated = unit_columns(np.maximum(updated, 0))
        spectra = np.where(fixed, spectra, updated)
        yield spectra
    return spectra
