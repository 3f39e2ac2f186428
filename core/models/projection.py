"""Finding the point of a manifold nearest to a spectrum."""

from collections.abc import Callable

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.least_squares import Quadratic, levenberg_marquardt

MAX_STEPS = 60


def unit_rows(spectra: Floats) -> Floats:
    """Spectra scaled to unit norm along the last axis; zero stays zero."""
    scaled = spectra / np.maximum(np.abs(spectra).max(axis=-1, keepdims=True), 1e-300)
    return np.asarray(scaled / np.maximum(np.linalg.norm(scaled, axis=-1, keepdims=True), 1e-300))


def angle_between(first: Floats, second: Floats) -> Floats:
    """The angle in radians along the last axis, accurate also when it is tiny."""
    first, second = unit_rows(first), unit_rows(second)
    return np.asarray(2 * np.arctan2(np.linalg.norm(first - second, axis=-1), np.linalg.norm(first + second, axis=-1)))


def decibels(angle: float) -> float:
    """−10 log₁₀ of an angle in radians: higher is closer."""
    return float(-10 * np.log10(max(angle, 1e-12)))


def descend(
    tangents: Callable[[Floats], tuple[Floats, Floats]],
    target: Floats,
    weight: Floats,
    start: Floats,
    limits: Floats,
    steps: int = MAX_STEPS,
) -> tuple[Floats, float]:
    """Minimise ‖t − u(c)‖² from c = `start`, for the unit vectors t along `target` and u along `weight` × g(c).

    `tangents` gives the spectrum g(c) and its derivatives (channels, dim). Returns the coordinates c, within `limits`,
    and that cost.
    """
    target = unit_rows(target)

    def expand(point: Floats) -> Quadratic:
        spectrum, jacobian = tangents(point)
        spectrum = weight * spectrum
        norm = max(float(np.sqrt(spectrum @ spectrum)), 1e-150)
        spectrum, slopes = spectrum / norm, jacobian.T * (weight / norm)
        slopes -= (slopes @ spectrum)[:, None] * spectrum
        residual = target - spectrum
        return Quadratic(point, float(residual @ residual), slopes @ residual, slopes @ slopes.T)

    *_, best = levenberg_marquardt(expand, start, limits, steps=steps, atol=1e-24, rtol=1e-9)
    return best.point, best.cost
