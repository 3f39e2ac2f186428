"""Linear algebra on many small symmetric matrices, stacked along the last axes: (n, n, ...).

With the stack last, each step is one vectorised operation, several times faster than LAPACK on each matrix.
"""

import numpy as np

from unweave.core.arrays import Floats

# Temporary arrays of about this many values stay in the processor's cache.
_RUN_VALUES = 2**17


def runs(count: int, size: int) -> list[slice]:
    """Split a stack of `count` matrices, each of `size` values, into runs that are short enough to work on at once."""
    step = max(_RUN_VALUES // max(size, 1), 1024)
    return [slice(start, start + step) for start in range(0, count, step)]


def inverse(matrices: Floats) -> Floats:
    """The inverse of each positive definite matrix, by the sweep operator on its upper triangle."""
    n, swept, limits = len(matrices), matrices.copy(), np.finfo(matrices.dtype)
    least = limits.eps * diagonal(matrices) + limits.tiny**0.5
    for k in range(n):
        pivot = 1 / np.maximum(swept[k, k], least[k])
        column = np.concatenate([swept[:k, k], swept[k, k:]])
        scaled = column * pivot
        for row in (*range(k), *range(k + 1, n)):
            swept[row, row:] -= column[row] * scaled[row:]
        swept[:k, k], swept[k, k:], swept[k, k] = scaled[:k], scaled[k:], -pivot
    for row in range(n):
        swept[row:, row] = swept[row, row:] = -swept[row, row:]
    return swept


def times(matrices: Floats, vectors: Floats) -> Floats:
    """(n, ...): each (n, m) matrix times its (m,) vector."""
    return np.asarray(np.einsum("ij...,j...->i...", matrices, vectors))


def summed_form(left: Floats, matrices: Floats, right: Floats) -> float:
    """Σ leftᵀ M right over a stack of (n, n, count) `matrices` M, for (n, count) vectors."""
    parts = runs(matrices.shape[-1], len(matrices) ** 2)
    return float(sum(np.vdot(left[:, run], times(matrices[..., run].astype(float), right[:, run])) for run in parts))


def diagonal(matrices: Floats) -> Floats:
    """(n, ...): a view of the diagonals, which can be written to."""
    return np.asarray(np.einsum("ii...->i...", matrices))
