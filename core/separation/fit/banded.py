"""The part of a banded matrix's inverse that lies within its band."""

import numpy as np
from scipy.linalg import solve_triangular

from unweave.core.arrays import Floats
from unweave.core.separation.steps import Passing


def inverse_band(factor: Floats) -> Passing[Floats]:
    """From a lower Cholesky factor in LAPACK's band storage, the inverse in the same storage.

    Takahashi's recursion, on blocks as wide as the band: Σ₂₁ = −Σ₂₂ M and Σ₁₁ = (L₁₁ L₁₁ᵀ)⁻¹ − Mᵀ Σ₂₁,
    with M = L₂₁ L₁₁⁻¹.
    """
    side, size = factor.shape
    band = np.pad(factor, ((0, 0), (0, -size % side)))
    band[0, size:] = 1
    columns = np.arange(side)
    rows = columns[:, None] + columns
    later = np.zeros((side, side))
    for start in reversed(range(0, size, side)):
        panel = np.zeros((2 * side, side))
        panel[rows, columns] = band[:, start : start + side]
        root = solve_triangular(panel[:side], np.eye(side), lower=True, check_finite=False)
        link = panel[side:] @ root
        panel[side:] = -later @ link
        panel[:side] = later = root.T @ root - link.T @ panel[side:]
        band[:, start : start + side] = panel[rows, columns]
        yield
    return band[:, :size]
