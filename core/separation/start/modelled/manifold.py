"""A spectrum model and a blind estimate, as the semi-blind stage sees them: in whitened channels."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.models.model import Projection, SpectrumModel
from unweave.core.separation.linear import unit_columns
from unweave.core.separation.start.blind.patches import LEAK_DOF
from unweave.core.separation.subspace.problem import Problem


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


@dataclass(frozen=True, eq=False)
class Blind:
    """The blind estimate as a prior: unit ``spectra`` (channels, n), and the (n, n) ``spread`` of their leakage."""

    spectra: Floats
    spread: Floats

    @cached_property
    def unmixing(self) -> Floats:
        return np.linalg.pinv(self.spectra, rcond=1e-9)

    def leakage(self, index: int, spectra: Floats) -> tuple[Floats, Floats]:
        """Write each column as the blind spectrum `index` plus others.

        Returns the others' weights in units of their spread, (n, columns), and the weight of that spectrum.
        """
        mix = self.unmixing @ spectra
        own = np.maximum(mix[index], 0.02 * np.abs(mix).max(axis=0) + 1e-300)
        others = mix / own / self.spread[:, [index]]
        others[index] = 0
        return others, own

    def neg_log_prior(self, index: int, spectra: Floats) -> Floats:
        """−2 log of the prior probability that each column is component `index`."""
        others, _ = self.leakage(index, spectra)
        return np.asarray((LEAK_DOF + 1) * np.log1p(others**2 / LEAK_DOF).sum(axis=0))

    def resembles(self, index: int, spectra: Floats) -> Floats:
        """The weight of blind spectrum `index` in each column, over the largest weight there."""
        mix = self.unmixing @ spectra
        return np.asarray(mix[index] / np.maximum(mix.max(axis=0), 1e-300))
