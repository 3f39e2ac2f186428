"""Small pieces of linear algebra. Spectra are columns here, as in the equations."""

import numpy as np
from scipy import ndimage

from unweave.core.arrays import Floats, Ints


def unit_columns(matrix: Floats) -> Floats:
    """Scale each column to unit length; a column of zeros stays one."""
    return np.asarray(matrix / np.maximum(np.sqrt(np.sum(matrix * matrix, axis=0)), 1e-300))


def angles(first: Floats, second: Floats) -> Floats:
    """The angle between matching columns, in radians, accurate also when it is tiny."""
    chord = np.linalg.norm(unit_columns(first) - unit_columns(second), axis=0)
    return np.asarray(2 * np.arcsin(np.minimum(chord / 2, 1)))


def best_order(score: Floats) -> Ints:
    """The column assigned to each row that maximises the total `score`: the linear assignment problem."""
    from scipy.optimize import linear_sum_assignment

    return np.asarray(linear_sum_assignment(score, maximize=True)[1])


def bin_images(images: Floats, side: int) -> Floats:
    """Sum (..., ny, nx) images over squares of `side` pixels; those at the far edges may be smaller."""
    ny, nx = images.shape[-2:]
    rows = np.zeros((*images.shape[:-2], -(-ny // side), nx), images.dtype)
    for offset in range(min(side, ny)):
        part = images[..., offset::side, :]
        rows[..., : part.shape[-2], :] += part
    return np.add.reduceat(rows, np.arange(0, nx, side), axis=-1)


def add_binned(sums: Floats, values: Floats, pixels: slice, width: int, side: int) -> None:
    """Add (k, pixels) values, which are whole rows of an image `width` wide, to its sums over squares."""
    columns = np.add.reduceat(values.reshape(len(values), -1, width), np.arange(0, width, side), axis=2)
    for row in range(columns.shape[1]):
        sums[:, (pixels.start // width + row) // side] += columns[:, row]


def outer_rows(matrix: Floats) -> Floats:
    """The outer product of each row with itself, flattened: (rows, n) to (rows, n²)."""
    return (matrix[:, :, None] * matrix[:, None, :]).reshape(len(matrix), matrix.shape[1] ** 2)


def nonnegative_least_squares(normal: Floats, best: Floats, sweeps: int) -> Floats:
    """In each pixel, the x ≥ 0 that minimises χ² = (x − `best`)ᵀ `normal` (x − `best`), by coordinate descent.

    `best` (n, pixels) is the unconstrained fit, and `normal` broadcasts to (n, n, pixels).
    """
    normal = np.broadcast_to(normal, (len(best), *best.shape))
    found, moving = np.maximum(best, 0), np.flatnonzero((best < 0).any(axis=0))
    for _ in range(sweeps):
        if not moving.size:
            break
        own, values, target = normal[..., moving], found[:, moving], best[:, moving]
        for row in range(len(best)):
            values[row] = np.maximum(values[row] + np.sum(own[row] * (target - values), axis=0) / own[row, row], 0)
        moved = np.einsum("ip,iip->p", (values - found[:, moving]) ** 2, own)
        found[:, moving], moving = values, moving[moved > 1e-6]
    return found


def nearest_known(images: Floats) -> Floats:
    """(n, ny, nx) images whose NaNs, which they share, are replaced by the nearest pixel that has a value."""
    nearest = ndimage.distance_transform_edt(np.isnan(images[0]), return_distances=False, return_indices=True)
    return np.asarray(images[:, *nearest])
