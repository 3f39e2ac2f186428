"""Keeping narrow lines out of a continuum.

Gas and stars often peak in the same place. Sparsity then finds a continuum with the lines on top of it, and a line
map with its centre missing. The spectra give it away: one's fine structure is a copy of the other's.
"""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from unweave.core.arrays import Bools, Floats
from unweave.core.separation.linear import unit_columns
from unweave.core.separation.subspace.problem import Problem

# Structure narrower than this fraction of the band is fine.
_FINE = 1 / 30
# The share of a spectrum's energy that is fine: at least this in a line spectrum, and at most that in a continuum.
_LINES, _CONTINUUM = 0.3, 0.03
_EXPLAINED = 0.3


def remove_lines_from_continua(problem: Problem, spectra: Floats, fixed: Bools) -> Floats:
    """Take the line spectra out of each free spectrum that is a continuum once they are gone."""
    whitening = problem.subspace.whitening[:, None]
    fine = spectra - whitening * gaussian_filter1d(spectra / whitening, _FINE * len(spectra), axis=0, mode="nearest")
    noise = len(spectra) * problem.spectrum_noise(spectra) ** 2
    energy = np.sum(fine**2, axis=0) - noise
    result = spectra.copy()
    for column in np.flatnonzero(~fixed):
        lines = (energy > max(_LINES, 1.2 * energy[column])) & (noise < _LINES / 3)
        if not lines.any() or energy[column] < noise[column]:
            continue
        weights = np.linalg.lstsq(fine[:, lines], fine[:, column], rcond=None)[0]
        rest = spectra[:, column] - spectra[:, lines] @ weights
        left = energy[column] - np.sum((fine[:, lines] @ weights) ** 2)
        if left < min((1 - _EXPLAINED) * energy[column], _CONTINUUM * rest @ rest) and rest.min() > -0.1 * rest.max():
            result[:, column] = rest
    return unit_columns(result)
