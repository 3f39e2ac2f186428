"""The prior on spectra of emission that goes with the least volume: they are not negative, and have no holes."""

import numpy as np

from unweave.core.arrays import Bools, Floats
from unweave.core.separation.linear import unit_columns
from unweave.core.separation.start.blind.colours import Colours
from unweave.core.separation.subspace.problem import Problem
from unweave.core.separation.thresholds import THRESHOLD, with_bands

# The norm that stands for the deepest of a spectrum's dips.
_POWER = 4
# Zero is known no better than this, relative to a spectrum's root mean square.
_LEAST_BLUR = 1e-3


class EmissionPrior:
    """Each term is a −log prior on the scale of one colour's likelihood, with its slope in the `corners` (n, n).

    Only the `free` columns count. A `blur` makes the terms smoother.
    """

    def __init__(self, problem: Problem, colours: Colours) -> None:
        self._colours, self._basis = colours, problem.basis[:, : problem.n]
        self._bands = with_bands(self._basis, problem.between_channels)
        self._mean = np.maximum(self._basis @ unit_columns(colours.values.mean(axis=1, keepdims=True)), 0)
        self._noise = float(np.sqrt(np.mean(1 / problem.strengths)))

    def negativity(self, corners: Floats, free: Bools, blur: float) -> tuple[float, Floats]:
        """Half the χ² of what lies clearly below zero."""
        softness, count = self._softness(blur), len(self._colours.misfit)
        below = np.minimum(self._bands @ unit_columns(corners) + THRESHOLD * self._noise, 0) / softness * free
        return float(np.sum(below**2) / 2 / count), _through_norm(corners, self._bands.T @ below / softness / count)

    def floors(self, corners: Floats, free: Bools, blur: float) -> tuple[float, Floats]:
        """The penalty on a spectrum that just touches 0 where the field is bright, which would be a coincidence.

        Its floor is its least ratio to the field's mean spectrum, and its prior density is proportional to that.
        """
        dips, rates = self._dips(corners, blur)
        weight = free / self._colours.independent
        slope = self._basis.T @ (rates * dips / dips.sum(axis=0)) * weight
        return float(weight @ np.log(dips.mean(axis=0)) / _POWER), _through_norm(corners, slope)

    def holes(self, corners: Floats, free: Bools) -> float:
        """The same cost, with each floor over its spectrum's typical ratio: a line in an empty band has no hole."""
        dips, _ = self._dips(corners, 0.0)
        depths = (np.log(dips.mean(axis=0)) - np.log(dips).mean(axis=0)) / _POWER
        return float(depths @ free / self._colours.independent)

    def _dips(self, corners: Floats, blur: float) -> tuple[Floats, Floats]:
        """(channels, n): a power of the mean spectrum over each one, and the slope of that ratio's logarithm."""
        spectra, softness = self._basis @ unit_columns(corners), self._softness(blur)
        root = np.hypot(spectra, 2 * softness)
        # A smooth maximum with 0, in the form that does not cancel.
        positive = np.where(spectra > 0, (root + spectra) / 2, 2 * softness**2 / (root + np.abs(spectra)))
        return ((self._mean + softness) / positive) ** _POWER, -1 / root

    def _softness(self, blur: float) -> float:
        return float(np.hypot(self._noise, max(blur, _LEAST_BLUR) / np.sqrt(len(self._basis))))


def _through_norm(corners: Floats, slope: Floats) -> Floats:
    """From a slope in the unit columns to that in the `corners` themselves."""
    units = unit_columns(corners)
    return np.asarray((slope - units * np.sum(units * slope, axis=0)) / np.linalg.norm(corners, axis=0))
