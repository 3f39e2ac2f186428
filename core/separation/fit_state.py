"""What the steps of a full fit share: the request, the outliers found so far, and the latest start."""

from collections.abc import Generator, Sequence
from dataclasses import replace

import numpy as np

from unweave.core.arrays import Bools, Ints
from unweave.core.data.cube import Cube
from unweave.core.models.model import SpectrumModel
from unweave.core.separation.cleaned import Cleaned
from unweave.core.separation.fit.dataset import Dataset
from unweave.core.separation.fit.optimiser import Optimiser
from unweave.core.separation.fit.scene import Parameter, Scene
from unweave.core.separation.fit.seeding import scene_of_estimate
from unweave.core.separation.knowledge.known import Masks
from unweave.core.separation.recipe import Recipe
from unweave.core.separation.request import varied_axes
from unweave.core.separation.snapshot import Snapshot
from unweave.core.separation.start.blind.patches import JointDiagonaliser
from unweave.core.separation.start.task import Estimate, StartTask
from unweave.core.separation.starting import run_start
from unweave.core.separation.steps import T
from unweave.core.separation.subspace.problem import Problem, compress
from unweave.core.separation.subspace.rank import estimate_rank
from unweave.core.separation.watch import Watch

Running = Generator[Snapshot, None, T]


class FitState:
    """One run of a recipe. ``task`` and ``estimate`` are those of the latest start."""

    dataset: Dataset
    task: StartTask
    estimate: Estimate

    def __init__(
        self, watch: Watch, cube: Cube, recipe: Recipe, models: Sequence[SpectrumModel], supports: Masks
    ) -> None:
        self.watch, self.cube, self.recipe, self.models = watch, cube, recipe, models
        self.supports = supports
        self.outliers: Ints = np.zeros((0, 3), int)

    @property
    def weighed(self) -> Cube:
        """The cube with its outliers masked, not filled in, so that they have no weight in the likelihood."""
        return Cleaned.of(self.cube, self.outliers, patched=False)

    def compressed(self, hidden: Bools | None = None) -> Running[Problem]:
        """Reduce the cube to its signal subspace, without its outliers or the `hidden` (ny, nx) pixels."""
        cube = Cleaned.of(self.cube, self.outliers, hidden=hidden)
        return self.watch.follow(
            "reading" if hidden is None else "fit", compress(cube, len(self.recipe.components), self.recipe.settings)
        )

    def begin(self, problem: Problem) -> Running[None]:
        self.dataset = Dataset.of(self.cube, problem, self.recipe.settings.scales)
        yield from self.start(problem)

    def start(self, problem: Problem) -> Running[None]:
        self.task, self.estimate = yield from run_start(
            self.watch, self.cube, problem, self.recipe, self.models, self.supports
        )
        self.estimate = replace(self.estimate, spread=JointDiagonaliser(problem).spread(self.estimate.spectra))

    def spare_directions(self) -> int:
        """The spectral directions above the noise, less the number of components."""
        problem = self.task.problem
        return estimate_rank(problem.subspace, problem.correlation).count - problem.n

    def vary(self) -> list[Parameter] | None:
        """The parameters that the recipe asks to map, with those tied to them; None if the data are to decide."""
        models = {index: one.model for index, one in self.estimate.modelled.items()}
        return None if self.recipe.vary is None else self.estimate.known.with_tied(varied_axes(self.recipe, models))

    def scene(
        self, like: Scene, estimate: Estimate | None = None, *, freed: Sequence[int] = (), flat: Sequence[int] = ()
    ) -> Scene:
        """The scene of an `estimate`, by default the start's, with the point sources of another."""
        scene = scene_of_estimate(self.cube, self.dataset, self.task, estimate or self.estimate, freed, flat)
        return replace(scene, points=like.points, window=like.window)

    def optimiser(self, scene: Scene, vary: Sequence[Parameter] | None) -> Optimiser:
        signs = {"nonnegative_spectra": self.task.nonnegative, "nonnegative_maps": self.task.nonnegative_maps}
        self.watch.optimiser = Optimiser(self.weighed, self.dataset, scene, vary, **signs)
        return self.watch.optimiser
