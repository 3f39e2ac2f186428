"""The default method's blind stage: GMCA, then what the structure and the signs of the maps add."""

from unweave.core.arrays import Bools, Floats
from unweave.core.separation.start.blind.crosstalk import remove_crosstalk, upright
from unweave.core.separation.start.blind.gmca import significant
from unweave.core.separation.start.blind.lines import clear_continua
from unweave.core.separation.start.blind.patches import JointDiagonaliser
from unweave.core.separation.start.blind.positive import Signs
from unweave.core.separation.start.blind.pure_pixels import pure_pixel_spectra
from unweave.core.separation.start.blind.start import blind_start, in_place
from unweave.core.separation.start.task import StartTask
from unweave.core.separation.steps import Iterating, outcome

_COEFFICIENTS = 8000
_GMCA_ITERATIONS = 20
# The share of a map's energy that may lie below zero.
_NEGATIVE = 0.002


class Sparsity:
    """What the maps say of the spectra. The models' stage asks again, for the spectra that it leaves open."""

    def __init__(self, task: StartTask) -> None:
        self._task, self._problem = task, task.problem
        self._sparse = task.settings.initial == "sparse"
        self.patches = JointDiagonaliser(task.problem)
        positive = self._sparse and task.nonnegative and task.settings.nonnegative_maps is not False
        self._signs = Signs(task.problem) if positive else None

    def estimate(self) -> Iterating[Floats]:
        """All the spectra, without models."""
        task = self._task
        spectra = task.start
        if not (self._sparse and task.started.all()):
            coefficients = significant(self._problem, _COEFFICIENTS, task.rng())
            spectra = yield from blind_start(task, coefficients, _GMCA_ITERATIONS, nonnegative=False)
        spectra = yield from self.from_maps(spectra, task.fixed)
        spectra = yield from self.from_signs(spectra, task.fixed)
        if self._signs is not None and (negativity := self._signs.negativity(spectra)) > _NEGATIVE:
            # Maps that stay negative are too dense for sparsity. The purest pixels may do better.
            purest = in_place(task, pure_pixel_spectra(self._problem))
            purest = outcome(self.from_signs(purest, task.fixed))
            if self._signs.negativity(purest) < negativity / 5:
                spectra = purest
                yield spectra
        return in_place(task, spectra)

    def from_maps(self, spectra: Floats, held: Bools) -> Iterating[Floats]:
        """Estimate the columns not `held` from the structure of the maps."""
        if held.all() or not self._sparse:
            return spectra
        spectra = yield from self.patches.diagonalise(spectra, held)
        if self._task.nonnegative:
            spectra = remove_crosstalk(self._problem, upright(self._problem, spectra, held), held, self.patches)
            yield spectra
        return spectra

    def from_signs(self, spectra: Floats, held: Bools) -> Iterating[Floats]:
        """Correct the columns not `held` where they make a map negative, or copy another's lines."""
        if held.all() or not (self._sparse and self._task.nonnegative):
            return spectra
        if self._signs is not None:
            spectra = self._signs.lift(spectra, held, self.patches.spread(spectra))
        spectra = clear_continua(self._problem, spectra, held)
        yield spectra
        return spectra
