"""The iteration: maps given the spectra, then spectra on their manifolds given the maps, until nothing moves."""

from collections.abc import Generator, Sequence
from dataclasses import dataclass

import numpy as np

from unweave.core.data.cube import Cube
from unweave.core.separation.fit.crosstalk import crosstalk_directions
from unweave.core.separation.fit.curvature import Curvature, linearise
from unweave.core.separation.fit.dataset import Dataset
from unweave.core.separation.fit.denoising import denoise
from unweave.core.separation.fit.discrepancy import SIMPLICITY, Discrepancy, Sparsity, model_discrepancy
from unweave.core.separation.fit.fields import Evidence, coarsest_spacing, finest_spacing, wanted_spacing
from unweave.core.separation.fit.newton import Newton, Step
from unweave.core.separation.fit.scene import Scene
from unweave.core.separation.fit.search import moving_axis, search
from unweave.core.separation.fit.spectra import move_free_spectra, regress
from unweave.core.separation.request import free_parameters
from unweave.core.separation.steps import Passing

MOST_ITERATIONS = 30
# The iteration has converged when a step's χ² is below this, plus a share of the maps' degrees of freedom.
_TOLERANCE, _TOLERANCE_OF_MAPS = 0.2, 0.05

Parameter = tuple[int, int]


@dataclass(frozen=True)
class Iteration:
    """Says that the scene holds new maps and spectra, whose ``cost`` is this."""

    cost: float


class Optimiser:
    """Changes the `scene` in place. After `settle`, ``newton`` and ``step`` describe the optimum.

    `vary` lists the parameters that have maps, or is None for the data to decide. ``sparsity`` is what the start
    learnt of the modelled spectra from the maps, which holds as long as nothing varies.
    """

    newton: Newton
    step: Step

    def __init__(
        self, cube: Cube, dataset: Dataset, scene: Scene, vary: Sequence[Parameter] | None, *, nonnegative: bool
    ) -> None:
        self.cube, self.dataset, self.scene = cube, dataset, scene
        self.sparsity: dict[int, Sparsity] = {}
        self.stiffness: dict[Parameter, float] = {}
        self.spacing = coarsest_spacing(dataset.shape)
        self.converged = self.astray = self.limited = False
        self._vary, self._nonnegative = vary, nonnegative
        self._searched: set[int] = set()
        self._dropped: list[Parameter] = []

    def settle(self, *, give_way: bool = False) -> Generator[Iteration | None, None, None]:
        scene, length, before = self.scene, 1.0, None
        for count in range(1, MOST_ITERATIONS + 1):
            yield from self.update_maps()
            newton = self.newton
            moved = yield from self._choose_maps()
            step = self.step
            yield Iteration(newton.curvature.cost_at(scene.maps) + step.prior_cost)
            if moved:
                continue
            wanted = self.discrepancies() if give_way else {}
            tolerance = _TOLERANCE * max(len(step.shared), 1) + _TOLERANCE_OF_MAPS * 2 * step.prior_cost
            if before is not None and before.shape == step.change.shape:  # a step that turns back was too long
                length = max(length / 2, 0.2) if newton.cosine(before, step.change) < -0.5 else min(1.5 * length, 1)
            proposal = newton.proposal(step, length)
            free = move_free_spectra(
                self.dataset, scene, newton.curvature, newton.directions, nonnegative=self._nonnegative, dry=True
            )
            others = max([free, *(self._change_of(index, one) for index, one in wanted.items())])
            steady = step.mapped == scene.mapped and (count > 1 or not self.dataset.likelihood.positive)
            self.converged = steady and (proposal.chi2 < tolerance or proposal.negligible) and others < 0.03
            self.astray = not self.converged and proposal.chi2 > 10 * tolerance
            if self.converged or count == MOST_ITERATIONS:
                return
            newton.take(proposal)
            move_free_spectra(self.dataset, scene, newton.curvature, newton.directions, nonnegative=self._nonnegative)
            for index, one in wanted.items():
                scene.modelled[index].factor = one.factor
            before = step.change

    def linearised(self) -> Passing[Curvature]:
        """One pass over the cube, which changes nothing."""
        return linearise(self.cube, self.dataset, self.scene, np.zeros((0, len(self.dataset.flux))))

    def update_maps(self) -> Passing[None]:
        """One pass over the cube for the maps that the spectra give, and for the next step."""
        dataset, scene, shape = self.dataset, self.scene, self.dataset.shape
        directions = crosstalk_directions(scene)
        curvature = yield from linearise(self.cube, dataset, scene, directions.spectra)
        n = len(scene.components)
        maps, covariance = curvature.amplitudes.reshape(n, *shape), curvature.covariance.reshape(n, n, *shape)
        denoised = yield from denoise(maps, covariance, dataset.field.footprint, dataset.scale_noise)
        scene.maps, scene.error = denoised.values.reshape(n, -1), denoised.error.reshape(n, -1)
        self.newton = Newton(dataset, scene, curvature, directions)

    def discrepancies(self) -> dict[int, Discrepancy]:
        """How far the data would have each model give way."""
        curvature, columns = self.newton.curvature, self.scene.mean_columns()
        found = regress(self.dataset, curvature, list(range(curvature.channel_score.shape[1])))
        means, sparsity = self.newton.directions.means, {} if self.scene.mapped else self.sparsity
        return {
            index: model_discrepancy(
                columns[index],
                one.factor,
                found.change[index],
                np.hypot(found.noise[index], one.model.error * np.sqrt(np.mean(means[index] ** 2))),
                np.delete(means, index, axis=0),
                self.dataset.between_channels,
                sparsity.get(index),
            )
            for index, one in self.scene.modelled.items()
        }

    def _change_of(self, index: int, wanted: Discrepancy) -> float:
        """The mean χ² of a model's giving way so."""
        curvature, factor = self.newton.curvature, self.scene.modelled[index].factor
        if np.array_equal(wanted.factor, factor):
            return 0.0
        noise = regress(self.dataset, curvature, list(range(curvature.channel_score.shape[1]))).noise[index]
        change = self.newton.directions.means[index] * (wanted.factor / factor - 1)
        return float(np.mean(change**2 / (noise**2 + 1e-7 * np.mean(self.newton.directions.means[index] ** 2))))

    def _choose_maps(self) -> Passing[bool]:
        """Set each map's stiffness, drop the maps that the data no longer ask for, add new ones, and solve.

        Returns True if a search has moved a map, so that the step no longer holds.
        """
        newton, coarsest = self.newton, coarsest_spacing(self.dataset.shape)
        step = newton.solve(self.stiffness, self.spacing)
        yield
        for parameter, start in list(self.stiffness.items()):
            found = yield from newton.evidence(parameter, step, self.spacing, start)
            self.stiffness[parameter] = found.log_stiffness
            if self._vary is None and found.gain < SIMPLICITY / 3 and self._dropped.count(parameter) < 2:
                del self.stiffness[parameter]
                self._dropped.append(parameter)
        if step.mapped:
            step = self._solved()
        physical = [one for one in newton.parameters if free_parameters(self.scene.modelled[one[0]].model)]
        while waiting := [one for one in (physical if self._vary is None else self._vary) if one not in self.stiffness]:
            tests = {}
            for parameter in waiting:
                tests[parameter] = yield from newton.evidence(parameter, step, coarsest, None)
            best = max(tests, key=lambda parameter: tests[parameter].gain)
            if self._vary is None and tests[best].gain < SIMPLICITY:
                break
            self.stiffness[best] = tests[best].log_stiffness
            if (yield from self._search(best[0], tests)):
                self.step = step
                return True
            step = self._solved()
        self.step = step
        return False

    def _solved(self) -> Step:
        """With knots as close as the roughest map needs, and can afford."""
        if self.stiffness:
            shape = self.dataset.shape
            wanted = min(wanted_spacing(self.newton.information(one), value) for one, value in self.stiffness.items())
            finest = finest_spacing(shape, len(self.stiffness))
            best, self.limited = max(min(wanted, coarsest_spacing(shape)), finest), wanted < 0.6 * finest
            if not max(0.95 * finest, 0.5 * best) <= self.spacing <= 1.25 * best:
                self.spacing = best
        return self.newton.solve(self.stiffness, self.spacing)

    def _search(self, index: int, tests: dict[Parameter, Evidence]) -> Passing[bool]:
        """When a component first varies, find its line in every place."""
        component = self.scene.modelled[index]
        axis = None if index in self._searched else moving_axis(component)
        if axis is None or (index, axis) not in tests:
            return False
        self._searched.add(index)
        if (found := (yield from search(self.cube, self.dataset, self.scene, index, axis))) is None:
            return False
        component.maps[axis] = found
        component.levels[axis] = component.typical(self.scene.brightness(index))[axis]
        self.stiffness = {one: value for one, value in self.stiffness.items() if one in self.scene.mapped}
        self.stiffness[index, axis] = tests[index, axis].log_stiffness
        return True
