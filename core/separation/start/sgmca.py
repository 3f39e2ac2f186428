"""The default method: a strong blind estimate, then the models fitted to the signal subspace.

A direction that is only noise lets a real component split in two at no cost, and both halves look plausible. So only
as many are separated as stand above the noise. The spare ones get those directions, and maps of noise.
"""

from dataclasses import replace

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.separation.linear import unit_columns
from unweave.core.separation.start.blind.stage import BlindStage
from unweave.core.separation.start.modelled.stage import with_models
from unweave.core.separation.start.task import Estimate, MapPrior, StartTask
from unweave.core.separation.steps import Iterating, converted


class SemiBlind:
    """One run: `blind`, then `with_models` if there are any. Both stages see the real components alone."""

    def __init__(self, task: StartTask) -> None:
        problem, free = task.problem, task.unclaimed
        count = max(problem.detected, problem.n - len(free) + len(task.identify), 1)
        # The spares are the free components that start with least of the signal, or else the last.
        signal = np.linalg.norm(problem.basis[:, :count].T @ task.start, axis=0)
        spares = sorted(free, key=lambda index: (signal[index], -index))[: problem.n - count]
        self.spares = tuple(spares)
        self._real = [index for index in range(problem.n) if index not in spares]
        self._spectra: Floats = np.zeros((len(problem.basis), problem.n))
        self._spectra[:, sorted(spares)] = problem.basis[:, count : problem.n]
        if task.nonnegative:
            self._spectra = unit_columns(np.maximum(self._spectra, 0))
        if spares:
            task = replace(
                task,
                problem=problem.leading(count),
                start=task.start[:, self._real],
                fixed=task.fixed[self._real],
                assigned={self._real.index(index): model for index, model in task.assigned.items()},
            )
        self._task, self._blind = task, BlindStage(task)

    @property
    def prior(self) -> MapPrior:
        return self._blind.prior

    def blind(self) -> Iterating[Floats]:
        return self._padded((yield from converted(self._blind.estimate(), self._padded)))

    def with_models(self, spectra: Floats) -> Iterating[Estimate]:
        stage = with_models(self._task, self._blind, spectra[:, self._real])
        estimate = yield from converted(stage, self._padded)
        return estimate.renumbered(self._real, self._padded(estimate.spectra))

    def _padded(self, spectra: Floats) -> Floats:
        padded = self._spectra.copy()
        padded[:, self._real] = spectra
        return padded
