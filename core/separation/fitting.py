"""The full fit, from a cube to a result.

1. Measure the noise, compress the cube to its signal subspace, and screen it for outliers.
2. Start: find first spectra in that subspace, again without the point sources' pixels if those mislead it.
3. Fit the spectra, maps and parameter maps to the whole cube, and tell point sources from compact knots.
4. Refine the fit, add any other observations, and compute the errors.
"""

from collections.abc import Generator, Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from unweave.core.arrays import Bools, Ints
from unweave.core.data.cube import Cube
from unweave.core.errors import InputError
from unweave.core.io.point_list import read_point_list
from unweave.core.models.model import SpectrumModel
from unweave.core.notes import typed
from unweave.core.separation.cleaned import Cleaned
from unweave.core.separation.fit.dataset import Dataset
from unweave.core.separation.fit.dominance import are_apart, dominant_points
from unweave.core.separation.fit.optimiser import Optimiser
from unweave.core.separation.fit.outcome import fitted_result
from unweave.core.separation.fit.peaks import Peak, find_peaks
from unweave.core.separation.fit.point_search import find_points, listed_points, measure_all
from unweave.core.separation.fit.points import Point, glare
from unweave.core.separation.fit.residual_outliers import residual_outliers
from unweave.core.separation.fit.scene import Parameter, Scene, is_line_model
from unweave.core.separation.fit.screening import Screening, screen
from unweave.core.separation.fit.search import possible_copies
from unweave.core.separation.fit.seeding import scene_of_estimate, scene_of_result
from unweave.core.separation.fit.stage import first_fit, judge_points, refine
from unweave.core.separation.fit.tension import DISPUTED, tension
from unweave.core.separation.joint.observations import Observed
from unweave.core.separation.joint.run import fit_jointly
from unweave.core.separation.knowledge.absorber import with_one_absorber
from unweave.core.separation.knowledge.known import Masks
from unweave.core.separation.recipe import Recipe
from unweave.core.separation.report import BADLY_WRONG, WRONG_MODEL
from unweave.core.separation.request import varied_axes
from unweave.core.separation.result import Result
from unweave.core.separation.snapshot import Snapshot
from unweave.core.separation.start.blind.patches import JointDiagonaliser
from unweave.core.separation.start.informed import on_ties
from unweave.core.separation.start.task import Estimate, StartTask
from unweave.core.separation.starting import run_start
from unweave.core.separation.steps import Passing, T
from unweave.core.separation.subspace.problem import Problem, compress
from unweave.core.separation.subspace.rank import estimate_rank
from unweave.core.separation.watch import Watch

# The start is repeated at most this often, each time without the point sources that the last one showed.
_MOST_RESTARTS = 3

Running = Generator[Snapshot, None, T]


class FullFit:
    """One run of a recipe. ``task`` and ``estimate`` are those of the latest start."""

    dataset: Dataset
    task: StartTask
    estimate: Estimate

    def __init__(
        self, watch: Watch, cube: Cube, recipe: Recipe, models: Sequence[SpectrumModel], supports: Masks
    ) -> None:
        self._watch, self._cube, self._recipe, self._models = watch, cube, recipe, models
        self._supports = supports
        self._outliers: Ints = np.zeros((0, 3), int)

    def run(self, notes: tuple[str, ...]) -> Running[Result]:
        """Fit the cube, yielding snapshots of the progress. `notes` are passed on to the result."""
        cube, follow, points = self._cube, self._watch.follow, self._recipe.settings.points
        listed = None if points in ("auto", "none") else read_point_list(points, cube)
        problem = yield from self._compressed()
        screening = yield from follow("reading", screen(cube, Dataset.of(cube, problem)))
        self._outliers = screening.outliers
        # Outliers matter to the subspace once their χ² nears what noise adds to an eigenvalue.
        if screening.chi2 > np.sqrt(cube.data.size) / 4:
            problem = yield from self._compressed()
        yield from self._begin(problem)
        whole = self.task
        peaks = (yield from follow("fit", find_peaks(self.dataset, screening.white_light))) if points == "auto" else []
        given: tuple[Point, ...] = ()
        if listed is not None:
            given = yield from follow(
                "fit", listed_points(self._weighed, self.dataset, listed.places[:, ::-1].tolist())
            )
        first = self.estimate
        optimiser, dominant, remix = yield from self._with_points_judged(given, peaks)
        # The start without the suspects was for nothing if they prove to be knots, or a component that was asked for.
        pointless = self.task is not whole and not optimiser.scene.points
        if pointless or (dominant and not are_apart(optimiser, dominant)):
            self.task, self.estimate, self._watch.problem = whole, first, problem
            peaks = [one for one in peaks if not (pointless or any(point.is_at(one.y, one.x) for point in dominant))]
            optimiser, _, remix = yield from self._with_points_judged(given, peaks)
        notes, screening = notes + (listed.notes if listed else ()), replace(screening, outliers=self._outliers)
        if cube.instrument.fit_psf:
            optimiser = yield from self._through_the_points_psf(optimiser)
        return (yield from self._finished(optimiser, whole, screening, notes, remix=remix))

    def repeat(self, truth: Result) -> Running[Result]:
        """Fit a simulation of `truth`, for error bars.

        Which parameters vary and where the point sources lie are taken from `truth`, not searched for. If it has
        either, the fit also starts from its scene.
        """
        yield from self._begin((yield from self._compressed()))
        if any(note.code == "shared-nh" for note in typed(truth.notes)):
            self.estimate = self._behind_one_screen() or self.estimate
        if truth.coordinates or truth.point_sources is not None:
            scene = scene_of_result(self._cube, self.dataset, truth, self.estimate.known)
        else:
            scene = scene_of_estimate(self._cube, self.dataset, self.task, self.estimate, freed=self._doubted())
        if (sources := truth.point_sources) is not None:
            measuring = measure_all(
                self._cube,
                self.dataset,
                list(zip(sources.y, sources.x, strict=True)),
                sources.profile.within(self.dataset.field.live),
            )
            scene.points = tuple(one.point for one in (yield from self._watch.follow("fit", measuring)))
        optimiser = self._optimiser(scene, scene.mapped)
        yield from self._watch.follow("fit", first_fit(optimiser))
        yield from self._watch.follow("fit", judge_points(optimiser, [], yielding=False))
        return (yield from self._finished(optimiser, self.task, None, (), remix=False))

    @property
    def _weighed(self) -> Cube:
        """The cube with its outliers masked, not filled in, so that they have no weight in the likelihood."""
        return Cleaned.of(self._cube, self._outliers, patched=False)

    def _compressed(self, hidden: Bools | None = None) -> Running[Problem]:
        """Reduce the cube to its signal subspace, without its outliers or the `hidden` (ny, nx) pixels."""
        cube = Cleaned.of(self._cube, self._outliers, hidden=hidden)
        return self._watch.follow(
            "reading" if hidden is None else "fit", compress(cube, len(self._recipe.components), self._recipe.settings)
        )

    def _begin(self, problem: Problem) -> Running[None]:
        self.dataset = Dataset.of(self._cube, problem, self._recipe.settings.scales)
        yield from self._start(problem)

    def _start(self, problem: Problem) -> Running[None]:
        self.task, self.estimate = yield from run_start(
            self._watch, self._cube, problem, self._recipe, self._models, self._supports
        )
        self.estimate = replace(self.estimate, spread=JointDiagonaliser(problem).spread(self.estimate.spectra))

    def _spare_directions(self) -> int:
        """The spectral directions above the noise, less the number of components."""
        problem = self.task.problem
        return estimate_rank(problem.subspace, problem.correlation).count - problem.n

    def _vary(self) -> list[Parameter] | None:
        """The parameters that the recipe asks to map, with those tied to them; None if the data are to decide."""
        models = {index: one.model for index, one in self.estimate.modelled.items()}
        return None if self._recipe.vary is None else self.estimate.known.with_tied(varied_axes(self._recipe, models))

    def _optimiser(self, scene: Scene, vary: Sequence[Parameter] | None) -> Optimiser:
        signs = {"nonnegative_spectra": self.task.nonnegative, "nonnegative_maps": self.task.nonnegative_maps}
        self._watch.optimiser = Optimiser(self._weighed, self.dataset, scene, vary, **signs)
        return self._watch.optimiser

    def _with_points_judged(
        self, given: tuple[Point, ...], peaks: Sequence[Peak]
    ) -> Running[tuple[Optimiser, list[Point], bool]]:
        """Fit the scene, and decide which `peaks` are point sources beside the `given` ones.

        Returns the optimiser, the sources that had taken up a free component of the start, and whether any candidate
        went back into the diffuse maps.
        """
        optimiser, dominant = yield from self._without_points(given, peaks)
        suspects = len(optimiser.scene.points)
        shared = yield from self._with_shared_nh(optimiser.scene, rough=bool(suspects))
        optimiser = shared or (yield from self._with_sound_models(optimiser, rough=bool(suspects)))
        if len(more := (yield from self._watch.follow("fit", residual_outliers(optimiser)))):
            self._outliers = np.vstack([self._outliers, more])
            optimiser.cube, optimiser.outdated = self._weighed, True
        yield from self._watch.follow("fit", judge_points(optimiser, peaks, yielding=self._recipe.settings.give_way))
        if shared and _disputes_shared_nh(optimiser):
            known = optimiser.scene.known
            optimiser.scene.known, optimiser.outdated = replace(known, links=known.links[:-1]), True
            self.estimate = replace(self.estimate, known=optimiser.scene.known)
            yield from self._watch.follow("fit", optimiser.settle())
        return optimiser, dominant, len(optimiser.scene.points) < suspects

    def _without_points(
        self, points: tuple[Point, ...], peaks: Sequence[Peak]
    ) -> Running[tuple[Optimiser, list[Point]]]:
        """Find candidate point sources, and repeat the start without their pixels while that changes anything.

        Returns an optimiser whose scene holds the candidates, and the sources that had taken up a free component.
        """
        taken: list[Point] = []
        follow, dataset, hidden = self._watch.follow, self.dataset, np.zeros(self.dataset.shape, bool)
        for attempt in range(_MOST_RESTARTS + 1):
            problem, dominant = self.task.problem, list[tuple[Point, bool]]()
            scene = replace(scene_of_estimate(self._cube, dataset, self.task, self.estimate), points=points)
            optimiser = self._optimiser(scene, self._vary())
            if peaks:
                yield from follow("fit", optimiser.update_maps())
                points, window = yield from follow("fit", find_points(optimiser, peaks, tentative=True))
                optimiser.set_points(points, window)
                if self._spare_directions() > 0:
                    # Beside a hidden source lies its host, which would be taken away piece by piece.
                    beside = ndimage.binary_dilation(hidden, iterations=2)
                    further = [peak for peak in peaks if not beside[round(peak.y), round(peak.x)]]
                    dominant = yield from follow("fit", dominant_points(self._weighed, dataset, scene, further))
            lit = hidden | glare(dataset, [*points, *(point for point, _ in dominant)])
            if (
                attempt == _MOST_RESTARTS
                or (attempt and not dominant)
                or not hidden.sum() < lit.sum() < dataset.field.footprint.sum() / 2
            ):
                break
            dimmed = yield from self._compressed(lit)
            if dimmed.detected < problem.detected:  # the sources are a component that was asked for
                break
            hidden, taken = lit, taken + [point for point, free in dominant if free]
            yield from self._start(dimmed)
        return optimiser, taken

    def _through_the_points_psf(self, optimiser: Optimiser) -> Running[Optimiser]:
        """The fit again, with the point sources' profile as the instrument's PSF."""
        scene = optimiser.scene
        if not scene.points or (psf := self.dataset.stored_profile(scene.points[0].profile).psf) is None:
            raise InputError(
                "The PSF is to be fitted (--psf fit), but no point source was found to fit it on. "
                "List a bright one (--points FILE), or give the PSF as a file or a formula."
            )
        self.dataset = replace(self.dataset, instrument=replace(self.dataset.instrument, psf=psf))
        optimiser = self._optimiser(scene, self._vary())
        yield from self._watch.follow("fit", optimiser.settle())
        return optimiser

    def _doubted(self) -> list[int]:
        """The components whose spectra the start found far from their models, and that were not asked to vary.

        The model may be wrong, or a parameter may vary over the sky.
        """
        asked = {index for index, _ in self._vary() or ()} | self.estimate.known.tied
        far = [index for index, one in self.estimate.modelled.items() if one.distance > BADLY_WRONG]
        return [index for index in far if index not in asked] if self._recipe.settings.give_way else []

    def _is_plainly_wrong(self) -> bool:
        """Whether a continuum model is doubted, though the data show just one direction for each component."""
        doubted = (self.estimate.modelled[index].model for index in self._doubted())
        return not all(map(is_line_model, doubted)) and self._spare_directions() == 0

    def _first_fit(self, optimiser: Optimiser, *, rough: bool) -> Running[Optimiser]:
        """Run `first_fit`, and try a second start if a line's map comes out with both signs.

        Such a map may be cancelling a copy of the line in a free spectrum. The second start has those spectra flat, and
        is kept if no line's map has both signs.
        """
        copies = possible_copies(optimiser.scene, optimiser.selection.allowed)
        yield from self._watch.follow("fit", first_fit(optimiser, rough=rough))
        if not (copies and _has_signed_line(optimiser.scene)):
            return optimiser
        rival = self._optimiser(self._scene(optimiser.scene, flat=copies), self._vary())
        yield from self._watch.follow("fit", first_fit(rival, rough=rough), shown=False)
        self._watch.optimiser = optimiser if _has_signed_line(rival.scene) else rival
        return self._watch.optimiser

    def _behind_one_screen(self) -> Estimate | None:
        """The start's estimate with one N_H in all its models, or None if they cannot share one."""
        models = {index: one.model for index, one in self.estimate.modelled.items()}
        known = with_one_absorber(self._recipe, models, self._cube, self.estimate.known)
        return None if known is None else replace(on_ties(self.task, self.estimate, known.links), known=known)

    def _with_shared_nh(self, like: Scene, *, rough: bool) -> Running[Optimiser | None]:
        """The first fit with one N_H, and the point sources of a scene `like` it. None if the data do not allow it."""
        if (tied := self._behind_one_screen()) is None:
            return None
        before, self.estimate = (self.estimate, self._watch.optimiser), tied
        optimiser = yield from self._first_fit(self._optimiser(self._scene(like), self._vary()), rough=rough)
        scene = optimiser.scene
        fitting = all(one.distance <= WRONG_MODEL for one in optimiser.discrepancies(scene.modelled).values())
        if fitting and not _disputes_shared_nh(optimiser) and not any(map(scene.has_absorption, scene.modelled)):
            return optimiser
        self.estimate, self._watch.optimiser = before
        return None

    def _scene(self, like: Scene, *, freed: Sequence[int] = (), flat: Sequence[int] = ()) -> Scene:
        """The scene of the start's estimate, with the point sources of another."""
        scene = scene_of_estimate(self._cube, self.dataset, self.task, self.estimate, freed, flat)
        return replace(scene, points=like.points, window=like.window)

    def _with_sound_models(self, strict: Optimiser, *, rough: bool) -> Running[Optimiser]:
        """Run the first fit. If a doubted model still misfits, fit again with its spectrum free and keep the better.

        A model assigned by hand must not win just by moving to another component, so it needs a parameter map to win a
        tie.
        """
        doubted = self._doubted()
        strict = yield from self._first_fit(strict, rough=rough and not doubted)
        moved = any(index in self.task.assigned and not strict.scene.modelled[index].maps for index in doubted)
        moved &= len(strict.scene.components) > 1
        if not moved and not (strict.scene.mapped and self._is_plainly_wrong()):
            found = strict.discrepancies(strict.scene.modelled).values() if doubted else ()
            if all(one.distance <= WRONG_MODEL for one in found):
                return strict
        vary = (
            self._vary()
            if strict.scene.mapped and self._recipe.vary is not None
            else [one for one in strict.scene.mapped if one[0] not in doubted]
        )
        freed = self._optimiser(self._scene(strict.scene, freed=doubted), vary)
        yield from self._watch.follow("fit", first_fit(freed, rough=True), shown=False)
        margin = len(doubted) * len(self.dataset.flux) * self.dataset.pixel_correlation
        if freed.cost < strict.cost + (margin if moved else -margin):
            freed = self._optimiser(freed.scene, self._vary())
            yield from self._watch.follow("fit", first_fit(freed, rough=rough))
            return freed
        self._watch.optimiser = strict
        return strict

    def _finished(
        self,
        optimiser: Optimiser,
        whole: StartTask,
        screening: Screening | None,
        notes: tuple[str, ...],
        *,
        remix: bool,
    ) -> Running[Result]:
        """Refine the fit, add any joint observations, and build the result.

        `whole` is the task of the start that saw every pixel.
        """
        assert self.estimate.spread is not None
        settled = replace(self.task, settings=self.task.settings.changed(prior=self.estimate.prior.name))
        spread = yield from self._watch.follow("fit", refine(optimiser, settled, self.estimate.spread, remix=remix))
        explained = self._spare_directions() <= 0

        def ending(part: Observed, optimiser: Optimiser, more: tuple[str, ...]) -> Passing[Result]:
            task, estimate, told = whole, self.estimate, notes
            if part.cube is not self._cube:
                own = {
                    i: replace(one, model=optimiser.scene.modelled[i].model)
                    for i, one in estimate.modelled.items()
                    if i in optimiser.scene.modelled
                }
                task, estimate, told = replace(whole, problem=part.problem), replace(estimate, modelled=own), ()
            return fitted_result(
                part.cube,
                self._recipe,
                task,
                estimate,
                optimiser,
                spread,
                part.screening,
                self._vary(),
                (*told, *more),
                explained=explained,
            )

        first = Observed(self._cube, whole.problem, self.dataset, screening)
        if self._cube.joint:
            return (yield from fit_jointly(self._watch, self._recipe, first, optimiser, self._vary(), ending))
        return (yield from self._watch.follow("fit", ending(first, optimiser, ())))


def _disputes_shared_nh(optimiser: Optimiser) -> bool:
    """Whether the data ask for more than one N_H. That link is the scene's last.

    Gradients that are too slight to map must not be the reason, so they are allowed for.
    """
    step = optimiser.selection.widened(optimiser.newton) or optimiser.step
    return tension(optimiser.newton, step, optimiser.scene.known.links[-1]).sigma > DISPUTED


def _has_signed_line(scene: Scene) -> bool:
    return any(one.is_line and scene.has_both_signs(index) for index, one in scene.modelled.items())
