"""sGMCA as Carloni Gertosio, Bobin and Acero define it, and the baselines that share its loop."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.models.model import SpectrumModel
from unweave.core.models.projection import descend
from unweave.core.separation.linear import angles, unit_columns
from unweave.core.separation.start.blind.gmca import significant, sparse_sources, unmix, update_spectra
from unweave.core.separation.start.blind.start import blind_start
from unweave.core.separation.start.modelled.manifold import Manifold
from unweave.core.separation.start.task import Estimate, Modelled, StartTask
from unweave.core.separation.steps import Iterating

_COEFFICIENTS = 60_000
_GMCA_ITERATIONS = 60
_ITERATIONS = 50
_TOLERANCE = 1e-6
_LEAKS = np.linspace(0, 1, 11)
# The paper's grid has 11ᵏ points for k spectra already identified. Only the most similar of them enter ours.
_MOST_LEAKERS = 3
# The identification is repeated until it has given the same answer this many times running.
_STEADY = 5


class Alternating:
    """Projected alternating least squares: `blind` is GMCA, and `with_models` the paper's Algorithm 1."""

    def __init__(self, task: StartTask) -> None:
        self._task, self._problem = task, task.problem
        self._coefficients = significant(task.problem, _COEFFICIENTS, task.rng())
        self._manifolds = {model.digest: Manifold(model, task.problem) for model in task.models}

    def blind(self) -> Iterating[Floats]:
        return blind_start(self._task, self._coefficients, _GMCA_ITERATIONS, nonnegative=self._task.nonnegative)

    def with_models(self, spectra: Floats) -> Iterating[Estimate]:
        task, problem = self._task, self._problem
        sources, identified, steady, converged = None, (), 0, False
        places: tuple[int, ...] = identified
        starts: dict[int, Floats] = {}
        for _ in range(_ITERATIONS):
            unmixing, sigma = unmix(problem, spectra)
            before, sources = sources, sparse_sources(self._coefficients, unmixing, 0.5, sources, sigma)
            fitted = update_spectra(problem, self._coefficients, sources, spectra)
            if steady < _STEADY:
                starts = self._identify(fitted)
                earlier, places = places, tuple(starts)
                steady = steady + 1 if places == earlier else 0
            spectra = unit_columns(np.maximum(fitted, 0)) if task.nonnegative else fitted.copy()
            spectra[:, task.fixed] = task.start[:, task.fixed]
            modelled = {}
            for index, model in (task.assigned | dict(zip(places, task.identify, strict=True))).items():
                coordinates, spectra[:, index] = self._project(model, fitted[:, index], starts.get(index))
                if index in starts:
                    starts[index] = coordinates
                modelled[index] = Modelled(model, coordinates, float(angles(fitted, spectra)[index]))
            yield spectra
            if converged := before is not None and bool(
                np.linalg.norm(sources - before) <= _TOLERANCE * np.linalg.norm(sources)
            ):
                break
        return Estimate(spectra, modelled, places, converged)

    def _project(self, model: SpectrumModel, spectrum: Floats, start: Floats | None) -> tuple[Floats, Floats]:
        """The coordinates and the unit spectrum of the exact projection, or of the nearest training spectrum.

        With a `start` it is the nearest minimum from there. Leakage would draw a wider search to a wrong place.
        """
        manifold = self._manifolds[model.digest]
        if self._task.settings.method == "nearest":
            coordinates = model.samples[np.argmax(spectrum @ manifold.samples)]
        elif start is None:
            coordinates = manifold.nearest(spectrum).coordinates
        else:
            coordinates = descend(manifold.at, spectrum, np.ones(len(spectrum)), start, model.limits)[0]
        return coordinates, manifold.at(coordinates)[0]

    def _fast_projection(self, model: SpectrumModel, spectra: Floats) -> Floats:
        """The encoder's answer for each column, or the nearest training spectrum where that is closer."""
        problem, samples = self._problem, self._manifolds[model.digest].samples
        nearest = samples[:, np.argmax(spectra.T @ samples, axis=1)]
        if self._task.settings.method == "nearest":
            return np.asarray(nearest)
        encoded = unit_columns(problem.whiten(model.decode(model.encode(problem.unwhiten(spectra).T)).T))
        return np.where(np.sum((encoded - nearest) * spectra, axis=0) > 0, encoded, nearest)

    def _identify(self, spectra: Floats) -> dict[int, Floats]:
        """Algorithm 2: pair off the spectrum and model that agree best once known spectra are taken out.

        Returns each model's component, in the models' order, with the coordinates of its spectrum without leakage.
        """
        task = self._task
        known = [self._fast_projection(model, spectra[:, [index]])[:, 0] for index, model in task.assigned.items()]
        known += list(task.start[:, task.fixed].T)
        waiting, places = task.unclaimed, dict[int, tuple[int, Floats]]()
        while len(places) < len(task.identify):
            slots = {
                model.digest: slot for slot, model in reversed(list(enumerate(task.identify))) if slot not in places
            }
            trials = [
                (*self._cleaned_fit(task.identify[slot], spectra[:, index], known), slot, index)
                for slot in slots.values()
                for index in waiting
            ]
            _, spectrum, slot, index = min(trials, key=lambda trial: trial[0])
            known.append(spectrum)
            waiting.remove(index)
            places[slot] = index, self._manifolds[task.identify[slot].digest].nearest(spectrum).coordinates
        return dict(places[slot] for slot in range(len(places)))

    def _cleaned_fit(self, model: SpectrumModel, spectrum: Floats, known: Sequence[Floats]) -> tuple[float, Floats]:
        """The least squared distance to the manifold over the grid of leakages, and the projection there."""
        leakers = sorted(known, key=lambda other: -float(other @ spectrum))[:_MOST_LEAKERS]
        grid = np.array(list(product(_LEAKS, repeat=len(leakers)))).T
        cleaned = spectrum[:, None] - np.reshape(leakers, (len(leakers), len(spectrum))).T @ grid
        projected = self._fast_projection(model, cleaned)
        projected = projected * np.maximum(np.sum(projected * cleaned, axis=0), 0)
        errors = np.sum((cleaned - projected) ** 2, axis=0)
        return float(errors.min()), projected[:, np.argmin(errors)]
