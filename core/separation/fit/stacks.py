"""Linear algebra on many small symmetric matrices, stacked along the last axes: (n, n, ...).

With the stack last, each step is one vectorised operation, several times faster than LAPACK on each matrix.
"""

import numpy as np

from unweave.core.arrays import Floats


def inverse(matrices: Floats) -> Floats:
    """The inverse of each positive definite matrix, by the sweep operator."""
    swept = matrices.copy()
    least = np.finfo(swept.dtype).eps * np.einsum("ii...->i...", matrices) + np.finfo(swept.dtype).tiny ** 0.5
    for k in range(len(swept)):
        pivot = 1 / np.maximum(swept[k, k], least[k])
        column = swept[k].copy()
        scaled = column * pivot
        for row in range(len(swept)):
            swept[row] -= column[row] * scaled
        swept[k], swept[:, k], swept[k, k] = scaled, scaled, -pivot
    return np.negative(swept, out=swept)


def times(matrices: Floats, vectors: Floats) -> Floats:
    """(n, ...): each (n, m) matrix times its (m,) vector."""
    return np.asarray(np.einsum("ij...,j...->i...", matrices, vectors))


def diagonal(matrices: Floats) -> Floats:
    """(n, ...): a view of the diagonals, which can be written to."""
    return np.asarray(np.einsum("ii...->i...", matrices))
