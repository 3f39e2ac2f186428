"""The pixels' colours: their spectra in the signal subspace, each divided by its brightness.

Mixtures of n spectra with non-negative maps have their colours in a simplex, whose corners are those spectra.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from unweave.core.arrays import Bools, Floats
from unweave.core.separation.linear import bin_images, outer_rows
from unweave.core.separation.subspace.problem import Problem, patch_side

# A colour is measured where the brightness is this many times its noise.
_LEAST_SIGNAL = 5.0
# Pixels are binned until the weakest direction has this many times the noise's variance, or so few cells are left.
_CLEAR, _FEWEST_CELLS = 50, 150
_MOST = 2000
# The correlation of the colours is measured on at most this many cells along a side.
_GRID = 128


@dataclass(frozen=True, eq=False)
class Colours:
    """``values`` (n, k), whose first row is 1, and the covariance of their ``noise``, flattened to (n², k).

    ``misfit`` (k,) is the squared length of what n spectra leave of each, beyond noise. Neighbours are alike, so the
    colours are worth only so many ``independent`` ones.
    """

    values: Floats
    noise: Floats
    misfit: Floats
    independent: float

    def variance(self, unmixing: Floats, blur: Floats | float) -> Floats:
        """(n, k): the variance of ``unmixing @ values``, if each row takes up the share `blur` of the misfit."""
        return np.asarray(outer_rows(unmixing) @ self.noise + np.sum(unmixing**2, axis=1)[:, None] * blur * self.misfit)


def measure_colours(problem: Problem, rng: np.random.Generator) -> Colours | None:
    """The colours of a sample of bright, binned pixels; None if too few are bright enough to show a simplex."""
    n, field, side = problem.n, problem.field, 1
    excess, area = max(problem.scale_noise.max() ** 2, 1), field.footprint.sum()
    while (problem.subspace.values[n - 1] - 1) * side**2 < _CLEAR * excess and area >= _FEWEST_CELLS * 4 * side**2:
        side *= 2
    pixels = field.footprint * (1.0 if field.pixel_variance is None else field.pixel_variance)
    images, variance, misfit = (bin_images(one, side) for one in (problem.images[:n], pixels, problem.misfit))
    bright = (variance > 0) & (images[0] > _LEAST_SIGNAL * np.sqrt(excess * variance))
    chosen = np.flatnonzero(bright)
    if len(chosen) < 5 * n:
        return None
    if len(chosen) > _MOST:
        chosen = np.sort(rng.choice(chosen, _MOST, replace=False, shuffle=False))
    rows, columns = np.divmod(chosen, bright.shape[1])
    shape: Floats = np.eye(n).reshape(-1, 1)
    if problem.patch_noise is not None:
        patch = patch_side(field)
        local = problem.patch_noise / np.maximum(bin_images(pixels, patch), 1e-300)
        # A patch of few photons shows no noise at all in some directions.
        shape = 0.1 * shape + 0.9 * local[:, rows * side // patch, columns * side // patch]
    values = images[:, rows, columns].astype(float)
    # One pixel may fit well by chance, and would then seem to mark a face exactly. So half is the field's misfit.
    usual = max(misfit[bright].sum(), 0) / side**2 / np.sum((images[0, bright].astype(float) / side) ** 2)
    clear = np.maximum(misfit - 2 * np.sqrt(2 * len(problem.basis)) * variance / side, 0)
    noise, own = (one[rows, columns] / values[0] ** 2 for one in (excess * variance, clear))
    misfit = (own + usual) / 2
    return Colours(values / values[0], shape * noise, misfit, min(_independent(images, bright), len(chosen)))


def _independent(images: Floats, bright: Bools) -> float:
    """Bartlett's number of independent samples, N / Σ ρ², for the autocorrelation ρ of the whitened colours."""
    step = -(-max(bright.shape) // _GRID)
    while bright[::step, ::step].sum() < min(bright.sum(), _FEWEST_CELLS):
        step -= 1
    images, bright = images[:, ::step, ::step], bright[::step, ::step]
    colours = images[1:, bright].astype(float) / images[0, bright]
    whitened, size = np.zeros(images[1:].shape), [2 * length for length in bright.shape]
    whitened[:, bright] = np.linalg.svd(colours - colours.mean(axis=1, keepdims=True), full_matrices=False)[2]
    correlation = fft.irfft2(np.mean(np.abs(fft.rfft2(whitened, size)) ** 2, axis=0), size)
    return float(bright.sum() / np.sum(correlation**2))
