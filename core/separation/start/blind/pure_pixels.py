"""A blind estimate for dense maps: the spectra of the purest pixels."""

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.separation import starlet
from unweave.core.separation.linear import unit_columns
from unweave.core.separation.subspace.problem import Problem

# A pixel's colour is trusted when its signal is this many times its noise.
_LEAST_SIGNAL = 10


def pure_pixel_spectra(problem: Problem) -> Floats:
    """The corners of the simplex that the pixels' colours fill, by successive projection.

    A single extreme pixel is extreme partly by chance, so each corner is the mean of the pixels near it.
    """
    n, field = problem.n, problem.field
    images = problem.images[:n]
    if problem.subspace.values[n - 1] < 100:
        images = starlet.smoothed(images, problem.scales - 1, field.footprint)
    pixels = images[:, field.footprint].astype(float)
    flux = problem.basis[:, :n].sum(axis=0) @ pixels
    signal = np.linalg.norm(pixels, axis=0) * np.sqrt(field.weights[field.footprint]) * (flux > 0)
    bright = signal >= min(_LEAST_SIGNAL * np.sqrt(n), np.quantile(signal, 0.8))
    colours = pixels[:, bright] / np.maximum(flux[bright], 1e-300)
    corners, residual = [], colours
    for _ in range(n):
        extreme = residual[:, np.argmax(np.sum(residual**2, axis=0))]
        extreme = extreme / max(np.linalg.norm(extreme), 1e-300)
        corners.append(int(np.argmax(extreme @ residual)))
        residual = residual - np.outer(extreme, extreme @ residual)
    shares = np.linalg.pinv(colours[:, corners]) @ colours
    return unit_columns(problem.basis[:, :n] @ (pixels[:, bright] @ (shares >= 0.9 * shares.max(axis=1)[:, None]).T))
