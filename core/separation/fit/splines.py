"""Smooth images as quadratic B-splines, whose normal equations are banded.

There are d images. Their coefficients are ordered by row of knots, then column, then image.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import cholesky_banded

from unweave.core.arrays import Floats

_OFFSETS = [(0, 0), (0, 1), (0, 2), *product((1, 2), range(-2, 3))]


class Splines:
    """The basis B of ``count`` images of ``shape`` (ny, nx), with knots ``spacing`` pixels apart."""

    def __init__(self, shape: tuple[int, ...], spacing: float, count: int) -> None:
        self.shape, self.spacing, self.count = shape, spacing, count
        self._rows, self._columns = (_basis(side, spacing) for side in shape)
        self.grid = (self._rows.shape[1], self._columns.shape[1])
        self.knots = self.grid[0] * self.grid[1]
        self._width = (2 * self.grid[1] + 3) * count

    def images(self, coefficients: Floats) -> Floats:
        """B v: the (d, ny, nx) images of the flat `coefficients` v."""
        return np.asarray(self._rows @ np.moveaxis(coefficients.reshape(*self.grid, -1), 2, 0) @ self._columns.T)

    def collect(self, images: Floats) -> Floats:
        """Bᵀ x: the adjoint of `images`, from (d, ny, nx) to flat coefficients."""
        return np.moveaxis(self._rows.T @ images @ self._columns, 0, 2).ravel()

    def matrix(self) -> Any:
        """B for one image, as a sparse (pixels, knots) array."""
        return sparse.kron(sparse.csr_array(self._rows), sparse.csr_array(self._columns), "csr")

    def normal(self, weights: Floats) -> Floats:
        """The lower band of Bᵀ W B, for (d, d, ny, nx) weights."""
        band = np.zeros((self._width, self.knots * self.count), order="F")
        along = [_pairs(self._rows, dy).T @ weights for dy in range(3)]
        across = {dx: _pairs(self._columns, dx) for dx in range(-2, 3)}
        for dy, dx, a, b, row in self._diagonals():
            band[row, a :: self.count] += (along[dy][a, b] @ across[dx]).ravel()
        return band

    def variances(self, covariance: Floats) -> Floats:
        """(d, ny, nx): each pixel's variance, diag(B C Bᵀ), from the band of the coefficients' `covariance` C."""
        result = np.zeros((self.count, *self.shape))
        for dy, dx, a, b, row in self._diagonals():
            if a == b:
                entries = covariance[row, a :: self.count].reshape(self.grid)
                result[a] += (2 if row else 1) * _pairs(self._rows, dy) @ entries @ _pairs(self._columns, dx).T
        return result

    def add_roughness(self, band: Floats, stiffness: Floats) -> None:
        """Add, for each image, its stiffness times the matrix of its roughness."""
        for (dy, dx), entries in self._roughness.items():
            band[(dy * self.grid[1] + dx) * self.count] += np.outer(entries, stiffness).ravel()

    @cached_property
    def log_determinant(self) -> float:
        """log det Q, where Q is the roughness matrix of all the images."""
        band = np.zeros((self._width, self.knots * self.count), order="F")
        self.add_roughness(band, np.ones(self.count))
        return float(2 * np.log(cholesky_banded(band, overwrite_ab=True, lower=True)[0]).sum())

    @cached_property
    def _roughness(self) -> dict[tuple[int, int], Floats]:
        """∫ v_xx² + 2 v_xy² + v_yy², as of a thin plate, with enough tension for the image to die away to 0."""
        ys, xs = ([_differences(side, order) for order in range(3)] for side in self.grid)
        bending, tension = self.spacing**-2, (2 / max(self.shape)) ** 2
        terms: tuple[tuple[int, int, float], ...]
        terms = ((2, 0, bending), (1, 1, 2 * bending), (0, 2, bending), (1, 0, tension), (0, 1, tension))
        terms += ((0, 0, (tension * self.spacing / 2) ** 2),)
        return {
            (dy, dx): np.sum(
                [weight * np.outer(_pairs(ys[i], dy).sum(0), _pairs(xs[j], dx).sum(0)) for i, j, weight in terms], 0
            )
            for dy, dx in _OFFSETS
        }

    def _diagonals(self) -> Iterator[tuple[int, int, int, int, int]]:
        """Each offset between knots and pair of images, with its row in the band."""
        for (dy, dx), a, b in product(_OFFSETS, range(self.count), range(self.count)):
            if dy or dx or b >= a:
                yield dy, dx, a, b, (dy * self.grid[1] + dx) * self.count + b - a


def _basis(pixels: int, spacing: float) -> Floats:
    """(pixels, knots)."""
    knots = int(np.ceil(pixels / spacing)) + 2
    distance = np.abs((np.arange(pixels)[:, None] - (pixels - 1) / 2) / spacing - np.arange(knots) + (knots - 1) / 2)
    return np.asarray(np.where(distance < 0.5, 0.75 - distance**2, np.maximum(1.5 - distance, 0) ** 2 / 2))


def _differences(size: int, order: int) -> Floats:
    return np.diff(np.eye(size), order, axis=0)


def _pairs(matrix: Floats, offset: int) -> Floats:
    """Each column times the one `offset` further on, or 0 where there is none."""
    return np.asarray(matrix * np.pad(matrix, ((0, 0), (2, 2)))[:, 2 + offset : 2 + offset + matrix.shape[1]])
