"""The default method's blind stage: the spectra by sparsity or by least volume, whichever suits the maps."""

from dataclasses import replace

import numpy as np

from unweave.core.arrays import Bools, Floats
from unweave.core.errors import InputError
from unweave.core.models.model import SpectrumModel
from unweave.core.separation.knowledge.ties import VELOCITIES
from unweave.core.separation.start.blind.choice import evidence_for_volume
from unweave.core.separation.start.blind.colours import Colours, measure_colours
from unweave.core.separation.start.blind.crosstalk import flip_inverted_lines, remove_crosstalk
from unweave.core.separation.start.blind.gmca import significant
from unweave.core.separation.start.blind.lines import remove_lines_from_continua
from unweave.core.separation.start.blind.nonnegativity import NonnegativityPrior
from unweave.core.separation.start.blind.patches import JointDiagonaliser
from unweave.core.separation.start.blind.pure_pixels import pure_pixel_spectra
from unweave.core.separation.start.blind.start import blind_start, in_starting_order
from unweave.core.separation.start.blind.volume import least_volume
from unweave.core.separation.start.task import MapPrior, StartTask
from unweave.core.separation.steps import Iterating, converted

_COEFFICIENTS = 8000
_GMCA_ITERATIONS = 20


def has_lines_that_move(model: SpectrumModel) -> bool:
    return any(one.free and one.name in VELOCITIES for one in model.info.parameters)


class BlindStage:
    """Estimates spectra from the maps' statistics alone. The stage with models reuses it for the free spectra.

    After `estimate`, ``prior`` is the one that it followed.
    """

    def __init__(self, task: StartTask) -> None:
        self._task, self._problem = task, task.problem
        self.patches, self.prior = JointDiagonaliser(task.problem), MapPrior()
        positive = task.nonnegative and task.settings.nonnegative_maps is not False
        self._nonnegativity = NonnegativityPrior(task.problem) if positive else None

    def estimate(self) -> Iterating[Floats]:
        """Estimate all the (channels, n) spectra. Unless a prior is asked for, sparsity and minimum volume compete."""
        task, settings = self._task, self._task.settings
        if self._problem.n == 1 or task.fixed.all() or settings.prior == "sparse":
            return (yield from self._by_sparsity(task))
        possible = self._nonnegativity is not None and not self._nonnegativity.signed
        asked = settings.prior == "min-volume" or (possible and settings.initial == "pure-pixel")
        # A line that moves would pass for a corner of the simplex, and only the fit can take that out.
        free = self._problem.n - len(task.models) - task.fixed.sum()
        open_question = possible and free > 0 and not any(map(has_lines_that_move, task.models))
        colours = measure_colours(self._problem, task.rng()) if asked or open_question else None
        if colours is None:
            if settings.prior == "min-volume":
                raise InputError(
                    "Too little of this cube is clearly above zero to find the least volume. "
                    "Bin it more coarsely, or leave the prior to the data (--prior auto)."
                )
            return (yield from self._by_sparsity(task))
        if asked:
            self.prior = MapPrior("min-volume")
            return (yield from self._by_volume(colours))
        # The choice must not depend on an earlier run, so sparsity competes without its spectra.
        afresh = replace(task, start=task.start * task.fixed) if (task.started & ~task.fixed).any() else task
        sparse = yield from self._by_sparsity(task)
        # While the rivals are worked out, these spectra stay on show.
        fresh = sparse if afresh is task else (yield from converted(self._by_sparsity(afresh), lambda _: sparse))
        smallest = yield from converted(self._by_volume(colours), lambda _: sparse)
        evidence = evidence_for_volume(self._problem, colours, self.patches, fresh, smallest, task.fixed)
        self.prior = MapPrior("min-volume" if evidence > 0 else "sparse", evidence if np.isfinite(evidence) else None)
        if self.prior.name == "sparse":
            return sparse
        yield smallest
        return smallest

    def _by_sparsity(self, task: StartTask) -> Iterating[Floats]:
        """The spectra by GMCA, refined by joint diagonalisation and then by non-negativity."""
        spectra = task.start
        if not task.started.all():
            coefficients = significant(self._problem, _COEFFICIENTS, task.rng())
            spectra = yield from blind_start(task, coefficients, _GMCA_ITERATIONS, nonnegative=False)
        if not task.fixed.all():
            spectra = yield from self.patches.diagonalise(spectra, task.fixed)
            if task.nonnegative:
                spectra = flip_inverted_lines(task.problem, spectra, task.fixed)
                yield (spectra := remove_crosstalk(task.problem, spectra, task.fixed, self.patches))
        spectra = yield from self.remix_for_signs(spectra, task.fixed)
        return in_starting_order(task, spectra)

    def _by_volume(self, colours: Colours) -> Iterating[Floats]:
        """The spectra as the corners of the smallest simplex around the pixels.

        It always starts from the purest pixels, so that the answer does not depend on an earlier run.
        """
        task, problem = self._task, self._problem
        spectra = in_starting_order(task, pure_pixel_spectra(problem))
        spectra = yield from least_volume(problem, colours, spectra, task.fixed, nonnegative=task.nonnegative)
        if task.nonnegative:
            # A line that is nowhere alone keeps a pedestal, which only its spectrum shows.
            spectra = remove_crosstalk(problem, spectra, task.fixed, self.patches, related=False)
        return in_starting_order(task, spectra)

    def remix_for_signs(self, spectra: Floats, fixed: Bools) -> Iterating[Floats]:
        """Correct the columns not `fixed` where they make a map negative, or copy another's lines."""
        if fixed.all() or self.prior.name != "sparse" or not self._task.nonnegative:
            return spectra
        if self._nonnegativity is not None:
            spectra = self._nonnegativity.remix(spectra, fixed, self.patches.spread(spectra))
        spectra = remove_lines_from_continua(self._problem, spectra, fixed)
        yield spectra
        return spectra
