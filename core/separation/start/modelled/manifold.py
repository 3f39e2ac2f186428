"""A spectrum model as the start sees it: in whitened channels, beside the signal subspace."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.models.model import Projection, SpectrumModel
from unweave.core.separation.linear import unit_columns
from unweave.core.separation.subspace.problem import Problem
from unweave.core.separation.thresholds import noise_limit


class Manifold:
    """A model's spectra, whitened and of unit length."""

    def __init__(self, model: SpectrumModel, problem: Problem) -> None:
        self.model = model
        self._problem = problem
        self.samples = unit_columns(problem.whiten(model.sample_spectra.T))

    def at(self, coordinates: Floats) -> tuple[Floats, Floats]:
        """The spectrum and its tangents (channels, dim), which are orthogonal to it."""
        both = self._problem.whiten(np.column_stack(self.model.tangents(coordinates)))
        both /= max(float(np.linalg.norm(both[:, 0])), 1e-300)
        spectrum, tangents = both[:, 0], both[:, 1:]
        return spectrum, tangents - np.outer(spectrum, spectrum @ tangents)

    def nearest(self, spectrum: Floats) -> Projection:
        """The model's exact projection of a whitened spectrum."""
        values, weights = self._problem.unwhiten(np.column_stack([spectrum, self._problem.subspace.whitening**2])).T
        return self.model.project(values, weights=weights)


@dataclass(frozen=True, eq=False)
class OnManifold:
    """Component ``index``, at ``coordinates`` on its manifold."""

    index: int
    manifold: Manifold
    coordinates: Floats

    @cached_property
    def spectrum(self) -> Floats:
        return self.manifold.at(self.coordinates)[0]


def off_subspace(problem: Problem, spectra: Floats) -> Floats:
    """The squared sine of the angle between the signal subspace and a unit spectrum, or each of several columns."""
    return np.asarray(np.maximum(1 - np.sum((problem.basis[:, : problem.n].T @ spectra) ** 2, axis=0), 1e-14))


def misfit_angle(problem: Problem, spectrum: Floats) -> float:
    """The angle between a unit spectrum and the signal subspace, beyond what noise allows. It is 0 if they agree."""
    if (dof := len(spectrum) - problem.n) <= 0:
        return 0.0
    noise = noise_limit(dof, problem.between_channels) * problem.spectrum_noise(spectrum) ** 2
    return float(np.arcsin(np.sqrt(np.clip(off_subspace(problem, spectrum) - noise, 0, 1))))
