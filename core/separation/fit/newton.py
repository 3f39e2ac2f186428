"""The joint Gauss-Newton step in the models' parameters, their maps, and the free spectra's crosstalk with them.

To first order, each unknown changes the cube by one spectral column of the `Curvature` times one image: the map of the
component that *owns* it, or ones for a background. The *shared* unknowns are single numbers for the whole field: each
parameter's level, each amount of crosstalk, and each background's level. A *mapped* parameter also has spline
coefficients, which are eliminated before the shared unknowns are solved for:

  (F + P) δ = g + p        F, g: the likelihood's Fisher matrix and score;  P, p: those of the priors
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from unweave.core.arrays import Floats
from unweave.core.least_squares import bounded_newton_step
from unweave.core.separation.fit import stacks
from unweave.core.separation.fit.crosstalk import Directions, Prior, crosstalk_prior, sparsity_prior
from unweave.core.separation.fit.curvature import Curvature
from unweave.core.separation.fit.dataset import Dataset
from unweave.core.separation.fit.emission import LevelEvidence
from unweave.core.separation.fit.fields import Evidence, FieldSystem, evidence, log_brightest, splines_for
from unweave.core.separation.fit.imprint import imprints
from unweave.core.separation.fit.nonnegativity import negativity
from unweave.core.separation.fit.scene import FreeComponent, Parameter, Scene
from unweave.core.separation.fit.tying import link_slopes, tie_up, tied_maps, unit_slopes, with_map_ties
from unweave.core.separation.fit.velocity_order import hold_positive, in_order, velocity_components
from unweave.core.separation.knowledge.ties import elimination
from unweave.core.separation.steps import Passing

# The most that one step may turn a spectrum, in radians: on average, and in any pixel.
_LONGEST_STEP, _LONGEST_LOCAL_STEP = 0.3, 0.6
# The most that it may move a coordinate on average, however little that turns the spectrum.
_LONGEST_STRIDE = 0.4
# A coordinate this near to an end of its range is at it.
AT_BOUND = 0.01


@dataclass(frozen=True, eq=False)
class Step:
    """A solution of the normal equations.

    ``shared`` is the change in the shared unknowns, and ``covariance`` is their covariance; ``fisher`` and ``score``
    are theirs before any are tied. ``maps`` (d, pixels) are the new maps of the d ``mapped`` parameters less their new
    levels, and ``prior_cost`` is the −log prior of those.

    ``change`` (columns, pixels) is how much of each spectral column the step adds to the cube, and ``chi2`` is its
    size, Σ changeᵀ F change over the pixels.
    """

    shared: Floats
    covariance: Floats
    mapped: list[Parameter]
    maps: Floats
    system: FieldSystem | None
    change: Floats
    chi2: float
    prior_cost: float
    fisher: Floats
    score: Floats


@dataclass(frozen=True, eq=False)
class Move:
    """A ``step`` within bounds, of which a share ``length`` is to be taken.

    Each of the ``parameters`` moves by a number or an image. ``change`` and ``chi2`` are as in a `Step`. A
    ``negligible`` move is smaller than the models' own errors.
    """

    step: Step
    length: float
    parameters: list[Floats]
    change: Floats
    chi2: float
    negligible: bool


class Newton:
    """The normal equations of one linearisation.

    Shared unknown j multiplies spectral column ``columns[j]`` and image ``guide[owners[j]]``. The ``parameters`` come
    first, then the crosstalk (``leaks``), then the backgrounds' levels, at the slice ``levels``. ``damping`` is added
    to the diagonal for each parameter, as in Levenberg's method.

    The `empty` sky helps to set the backgrounds' levels. The supports of the components that are `apart` leave out the
    faintest sky, so the data tell how much of their spectra a flat background holds.
    """

    def __init__(
        self,
        dataset: Dataset,
        scene: Scene,
        curvature: Curvature,
        directions: Directions,
        empty: LevelEvidence | None = None,
        *,
        nonnegative: bool,
        apart: Sequence[int] = (),
    ) -> None:
        self.damping, self.apart = 0.0, apart
        self.dataset, self.scene, self.curvature, self.directions = dataset, scene, curvature, directions
        self.parameters, n = scene.parameters, len(scene.components)
        d, q = len(self.parameters), len(directions.spectra)
        self.leaks: dict[int, tuple[FreeComponent, Sequence[int]]] = {
            i: (one, range(q)) for i, one in scene.free.items()
        }
        if scene.background is not None and not scene.background.fixed:
            self.leaks[n] = scene.background, directions.besides(set(range(n)) - set(apart))
        pairs = [(index, column) for column, (index, _) in enumerate(self.parameters)]
        pairs += [(index, d + place) for index, (_, places) in self.leaks.items() for place in places]
        self.levels = slice(len(pairs), len(pairs) + len(scene.levels))
        pairs += [(n, d + q + place) for place in range(len(scene.levels))]
        self.owners, self.columns = np.array(pairs, int).reshape(-1, 2).T
        self.correlation = correlation = dataset.correlation(directions.means)
        self.guide = scene.multipliers(dataset.field.footprint)
        # Negative patches would steer a continuum's parameters to imitate the other components. A negative line, or a
        # map that is negative as a whole, says that its spectrum is misplaced, and must still move it.
        for index, one in scene.modelled.items():
            if nonnegative and not one.is_line and scene.maps[index].sum() > 0:
                np.maximum(self.guide[index], 0, out=self.guide[index])
        self._fisher, self._score = curvature.fisher, curvature.score
        if correlation != 1 or directions.varying or velocity_components(scene):  # they are large: copy only to change
            self._fisher, self._score = self._fisher / np.float32(correlation), self._score / correlation
            hold_positive(scene, curvature, self._score, self._fisher, correlation)
            self._discount_mimicry()
        elif scene.mapped:
            self._score = self._score.copy()
        self._release_bounds()
        k, m = len(self.guide), len(self._score)
        moments = np.zeros((m, m, k, k))
        for run in stacks.runs(self.guide.shape[1], m * m):
            guide = self.guide[:, run]
            moments += np.tensordot(self._fisher[..., run].astype(float), guide[:, None] * guide, (2, 2))
        self._shared_fisher = moments[self.columns[:, None], self.columns, self.owners[:, None], self.owners]
        self._shared_score = (self._score @ self.guide.T)[self.columns, self.owners]
        self.empty = empty
        self._add_priors(correlation)
        score, fisher = imprints(dataset, scene, curvature, directions.means, self.owners, self.columns)
        self._shared_score, self._shared_fisher = self._shared_score + score, self._shared_fisher + fisher
        if nonnegative:
            score, fisher = negativity(dataset, curvature, self.guide, self.owners, self.columns)
            self._shared_score, self._shared_fisher = self._shared_score + score, self._shared_fisher + fisher

    def _release_bounds(self) -> None:
        """Drop the pull on a map wherever it is at an end of its range and pulled further: the active set.

        No step can satisfy that pull, so it would make the map ever softer, and bend the other parameters with it.
        """
        for index, axis in self.scene.mapped:
            score, image = self._score[self.parameters.index((index, axis))], self.scene.modelled[index].maps[axis]
            (low, high), pull = self._limits((index, axis)), score * self.guide[index]
            score[((image <= low + AT_BOUND) & (pull < 0)) | ((image >= high - AT_BOUND) & (pull > 0))] = 0

    def _limits(self, parameter: Parameter) -> Floats:
        """(2,): the lowest and highest coordinate of a parameter, within any tie."""
        if (link := self.scene.known.link_of(parameter)) is None:
            return self.scene.modelled[parameter[0]].model.limits[:, parameter[1]]
        return np.sort(link.coordinates(link.limits)[link.members.index(parameter)])

    def _discount_mimicry(self) -> None:
        """Project each pixel's mapped derivatives out of the crosstalk with that component's mean spectrum.

        More flux needs smaller shifts for the same residuals, and the maps' prior would favour that.
        """
        d = len(self.parameters)
        for place, index in enumerate(self.directions.varying):
            own, column = [self.parameters.index((index, axis)) for axis in self.scene.modelled[index].maps], d + place
            block = self._fisher[np.ix_(own, own)].astype(float)
            stacks.diagonal(block)[:] = np.maximum(stacks.diagonal(block), 0) * (1 + 1e-4) + 1e-20
            mimics = stacks.times(stacks.inverse(block), self._fisher[own, column])
            self._score[column] -= np.sum(mimics * self._score[own], axis=0)
            self._fisher[column] -= np.einsum("ap,abp->bp", mimics, self._fisher[own])
            self._fisher[:, column] -= np.einsum("ap,bap->bp", mimics, self._fisher[:, own])

    def _add_priors(self, correlation: float) -> None:
        """Add the Gaussian priors on the parameters, the crosstalk and the backgrounds' levels to the equations."""
        d = len(self.parameters)
        priors = [Prior(np.zeros(d), np.eye(d), np.zeros((d, d)))]  # a coordinate spans 2
        if d and not self.scene.mapped:
            priors = [sparsity_prior(component) for component in self.scene.modelled.values()]
        for index, (component, places) in self.leaks.items():
            information = float(np.median(self.curvature.channel_fisher[:, index, index])) / correlation
            if component is self.scene.background:
                ridge = np.eye(len(places)) * (1e-6 * information + 1e-30)
                priors.append(Prior(np.zeros(len(places)), ridge, 0 * ridge))
            else:
                priors.append(
                    crosstalk_prior(
                        component,
                        self.directions,
                        self.dataset.whitening,
                        information,
                        confined=index in self.scene.known.supports,
                    )
                )
        priors.append(self._level_prior())
        self._shared_score = self._shared_score + np.concatenate([prior.score for prior in priors])
        self._shared_fisher = self._shared_fisher + block_diag(*(prior.precision for prior in priors))
        self.scatter = block_diag(*(prior.scatter for prior in priors))

    def _level_prior(self) -> Prior:
        """The prior that the backgrounds' levels are near their expected values, and leave the empty sky at 0."""
        centre, spread, _, _ = self.dataset.backgrounds.prior
        score, precision = (centre - self.scene.levels) / spread**2, np.diag(spread**-2)
        if self.empty is not None:
            score, precision = (
                score + self.empty.score / self.correlation,
                precision + self.empty.fisher / self.correlation,
            )
        return Prior(score, precision, 0 * precision)

    def solve(self, stiffness: dict[Parameter, float], spacing: float) -> Step:
        """Solve for the step, within the parameters' bounds and ties.

        Each parameter in `stiffness` gets a spline map with that log weight of its smoothness prior, and knots
        `spacing` pixels apart. Any other parameter map in the scene is flattened.
        """
        scene, shape, mapped = self.scene, self.dataset.shape, sorted(stiffness)
        flattening = np.zeros(self._score.shape)
        for index, axis in scene.mapped:
            component = scene.modelled[index]
            flattening[self.parameters.index((index, axis))] = (
                component.levels[axis] - component.maps[axis]
            ) * self.guide[index]
        for link in (link for link in scene.known.links if link.leader in scene.mapped):
            leader = scene.modelled[link.leader[0]]
            offsets = leader.levels[link.leader[1]] - leader.maps[link.leader[1]]
            for member, slope in zip(link.members, link_slopes(scene, link), strict=True):
                flattening[self.parameters.index(member)] = slope * offsets * self.guide[member[0]]
        pull: Floats = self._score
        score: Floats = self._shared_score
        if scene.mapped:
            lost = stacks.times(self._fisher, flattening)
            pull, score = pull - lost, score - (lost @ self.guide.T)[self.columns, self.owners]
        fisher, system = self._shared_fisher, None
        own, guide = [self.parameters.index(one) for one in mapped], self.guide[[index for index, _ in mapped]]
        if mapped:
            splines = splines_for(shape, spacing, len(mapped))
            local = self.map_information(mapped).reshape(len(own), len(own), *shape)
            couplings = [
                splines.collect((self._fisher[own, column] * guide * self.guide[owner]).reshape(-1, *shape))
                for owner, column in zip(self.owners, self.columns, strict=True)
            ]
            target = (pull[own] * guide).reshape(-1, *shape)
            system = FieldSystem(
                splines, local, target, np.array(couplings), np.array([stiffness[one] for one in mapped])
            )
            score, fisher = system.eliminated(score, fisher)
        fisher = _positive_definite(fisher, np.diag(self._shared_fisher))
        along, kept = elimination(scene.known.links, self.parameters, self.coordinates(), len(score))
        damped = fisher + np.diag(self.damping * (self.columns < len(self.parameters)))
        lowest, highest = self._bounds()
        shared = along @ bounded_newton_step(along.T @ damped @ along, score @ along, lowest[kept], highest[kept])
        covariance = along @ np.linalg.inv(along.T @ fisher @ along) @ along.T
        maps = tied_maps(scene, mapped) @ system.images(shared).reshape(len(mapped), -1) if system else guide
        per_owner = np.zeros((len(flattening), len(self.guide)))
        per_owner[self.columns, self.owners] = shared
        change = per_owner @ self.guide
        if scene.mapped:
            change += flattening
        change[own] += maps * guide
        chi2 = stacks.summed_form(change, self._fisher, change)
        prior_cost = system.prior_cost(shared, local) if system else 0.0
        return Step(shared, covariance, mapped, maps, system, change, chi2, prior_cost, fisher, score)

    def coordinates(self) -> Floats:
        """The present levels of the ``parameters``."""
        return np.array([self.scene.modelled[index].levels[axis] for index, axis in self.parameters])

    def _bounds(self) -> tuple[Floats, Floats]:
        """The lowest and highest step in each shared unknown."""
        lowest, highest = np.full(len(self.owners), -np.inf), np.full(len(self.owners), np.inf)
        for place, (parameter, level) in enumerate(zip(self.parameters, self.coordinates(), strict=True)):
            lowest[place], highest[place] = self._limits(parameter) - level
        lowest[self.levels], highest[self.levels] = self.dataset.backgrounds.prior[2:] - self.scene.levels
        return lowest, highest

    def information(self, parameter: Parameter) -> Floats:
        """(pixels,): the Fisher information on one parameter and those tied to it, with the amplitudes left free."""
        _, _, fisher, guide = self._joined(parameter)
        return np.asarray(np.maximum(fisher, 0) * guide**2)

    def _joined(self, parameter: Parameter) -> tuple[list[int], Floats, Floats, Floats]:
        """Merge a parameter and those tied to it into one spectral column.

        Returns their columns, the (members, pixels) weights that mix those, and the mixture's Fisher information and
        guide image, each (pixels,).
        """
        members = self.scene.known.group(parameter)
        columns, guides = [self.parameters.index(one) for one in members], self.guide[[index for index, _ in members]]
        if (link := self.scene.known.link_of(parameter)) is None:
            return columns, np.ones((1, 1)), self._fisher[columns[0], columns[0]].astype(float), guides[0]
        guides = guides * unit_slopes(self.scene, link)[:, None]
        guide = np.linalg.norm(guides, axis=0)
        weights = guides / (guide + 1e-300)
        return (
            columns,
            weights,
            np.einsum("ap,abp,bp->p", weights, self._fisher[np.ix_(columns, columns)], weights),
            guide,
        )

    def map_information(self, mapped: list[Parameter]) -> Floats:
        """(d, d, pixels): each pixel's Fisher matrix of these parameters, with the prior that ties their maps."""
        own = np.array([self.parameters.index(one) for one in mapped], int)
        guide = self.guide[self.owners[own]]
        return with_map_ties(self.scene, mapped, self._fisher[np.ix_(own, own)] * guide[:, None] * guide)

    def loose_stiffness(self, parameter: Parameter) -> float:
        """The log stiffness at which the best pixels of a map are smoothed over about two pixels."""
        return log_brightest(self.information(parameter)) + 4 * float(np.log(2))

    def evidence(self, parameter: Parameter, step: Step, spacing: float, start: float | None) -> Passing[Evidence]:
        """The Bayesian evidence for a map of one parameter and those tied to it, with all else as after the `step`.

        A new map must explain more than an error in any component's one spectrum could.
        """
        (columns, weights, fisher, guide), shape = self._joined(parameter), self.dataset.shape
        pull = np.sum(weights * (self._score[columns] - stacks.times(self._fisher[columns], step.change)), axis=0)
        images = np.vstack([guide, np.delete(self.guide, parameter[0], axis=0)])
        if parameter in step.mapped:
            members = self.scene.known.group(parameter)
            added = [self.guide[index] * step.maps[step.mapped.index((index, axis))] for index, axis in members]
            pull, images = pull + fisher * np.sum(weights * added, axis=0), images[:1]
        splines = splines_for(shape, spacing, 1)
        return evidence(splines, fisher.reshape(shape), pull.reshape(shape), images.reshape(-1, *shape), start)

    def cosine(self, first: Floats, second: Floats) -> float:
        """The cosine of the angle between two (columns, pixels) changes of the cube, in the Fisher metric."""
        sizes = stacks.summed_form(first, self._fisher, first) * stacks.summed_form(second, self._fisher, second)
        return float(stacks.summed_form(first, self._fisher, second) / np.sqrt(max(sizes, 1e-200)))

    def proposal(self, step: Step, length: float) -> Move:
        """The move for a share `length` of a step, clipped to the models' ranges and shortened to a trust region."""
        scene, moves, rates, turn, negligible = self.scene, list[Floats](), list[float](), 0.0, True
        goals = dict(zip(self.parameters, self.coordinates() + step.shared[: len(self.parameters)], strict=True))
        goals |= {one: goals[one] + image for one, image in zip(step.mapped, step.maps, strict=True)}
        for link in scene.known.links:
            goals |= dict(zip(link.members, link.coordinates(goals[link.leader]), strict=True))
        for (index, axis), wanted in goals.items():
            component = scene.modelled[index]
            weights = scene.brightness(index) + 1e-300 if component.maps or np.ndim(wanted) else np.ones(1)
            moves.append(
                np.clip(wanted, *component.model.limits[:, axis]) - component.maps.get(axis, component.levels[axis])
            )
            rates.append(max(float(component.rates(component.typical(weights))[axis]), _LONGEST_STEP / _LONGEST_STRIDE))
            angle = rates[-1] * float(
                np.average(np.broadcast_to(np.abs(np.asarray(moves[-1])), weights.shape), weights=weights)
            )
            turn, negligible = max(turn, angle), negligible and angle < max(component.model.error / 10, 1e-7)
        length = min(length, _LONGEST_STEP / max(turn, 1e-300))
        moves = [
            np.clip(move, -_LONGEST_LOCAL_STEP / rate / length, _LONGEST_LOCAL_STEP / rate / length)
            for move, rate in zip(moves, rates, strict=True)
        ]
        now = {
            (i, axis): scene.modelled[i].maps.get(axis, scene.modelled[i].levels[axis]) for i, axis in self.parameters
        }
        reached = {one: now[one] + length * move for one, move in zip(self.parameters, moves, strict=True)}
        for one, image in in_order(scene, reached).items():
            moves[self.parameters.index(one)] = (image - now[one]) / length
        change = step.change.copy()
        for place, (index, _) in enumerate(self.parameters):
            change[place] = moves[place] * self.guide[index]
        chi2 = stacks.summed_form(change, self._fisher, change)
        return Move(step, length, moves, change, chi2, negligible and len(step.shared) == len(self.parameters) > 0)

    def take(self, move: Move) -> None:
        """Apply a move to the scene's parameters, levels and free spectra, with the maps' first-order response."""
        scene, step, length, d = self.scene, move.step, move.length, len(self.parameters)
        for place, (index, axis) in enumerate(self.parameters):
            component = scene.modelled[index]
            before = component.maps.pop(axis, component.levels[axis])
            component.levels[axis] += length * step.shared[place]
            if (index, axis) in step.mapped:
                component.maps[axis] = before + length * move.parameters[place]
        tie_up(scene)
        scene.levels = scene.levels + length * step.shared[self.levels]
        leaks = slice(d, self.levels.start)
        for owner, column, size in zip(self.owners[leaks], self.columns[leaks], step.shared[leaks], strict=True):
            free = self.leaks[owner][0]
            free.unclipped = free.unclipped + length * size * self.directions.spectra[column - d]
        scene.maps = scene.maps - length * stacks.times(self.curvature.mixing, move.change)


def _positive_definite(matrix: Floats, sizes: Floats) -> Floats:
    """A symmetric `matrix` made positive definite: each eigenvalue λ becomes max(|λ|, 1e-10).

    That is done in units of `sizes`, the magnitudes of its diagonal terms, since it is their rounding that spoils it.
    """
    scale = np.sqrt(np.outer(np.abs(sizes), np.abs(sizes))) + 1e-300
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2 / scale)
    return np.asarray((vectors * np.maximum(np.abs(values), 1e-10)) @ vectors.T * scale)
