"""The fit's main loop: alternate between the maps and the spectra until the steps are small beside their errors.

Each iteration makes one pass over the cube (`linearise`), denoises the least-squares maps, and takes a damped
Gauss-Newton step (`Newton`) in the models' parameters, with a regression step in the free spectra.
"""

from collections.abc import Generator, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from unweave.core.arrays import Bools, Floats
from unweave.core.data.cube import Cube
from unweave.core.separation.fit import stacks
from unweave.core.separation.fit.confinement import confine_maps, fitted_pixels, sky_pixels
from unweave.core.separation.fit.crosstalk import crosstalk_directions
from unweave.core.separation.fit.curvature import Curvature, linearise
from unweave.core.separation.fit.dataset import Dataset
from unweave.core.separation.fit.deconvolution import Sky
from unweave.core.separation.fit.denoising import bridged, denoise
from unweave.core.separation.fit.discrepancy import Discrepancy, model_discrepancy
from unweave.core.separation.fit.emission import LevelEvidence, emitting, with_outskirts
from unweave.core.separation.fit.empty_sky import EmptySky, find_empty_sky
from unweave.core.separation.fit.newton import Newton, Step
from unweave.core.separation.fit.points import Point, glare
from unweave.core.separation.fit.scene import Parameter, Scene
from unweave.core.separation.fit.selection import MapSelection
from unweave.core.separation.fit.spectra import clear_negatives, free_steps, regress
from unweave.core.separation.linear import nearest_known
from unweave.core.separation.steps import Passing

MOST_ITERATIONS = 20
# The sky takes so many steps when it is first deconvolved, and then one in each iteration.
_FIRST_SKY_STEPS = 4
# A step no longer matters when its χ² is below this for each shared number, plus a share of the maps' prior cost; and
# one in a spectrum when its χ² is below this in the mean channel.
_TOLERANCE, _TOLERANCE_OF_MAPS, _TOLERANCE_OF_SPECTRA = 0.2, 0.1, 0.05
# Nor does one with less than this share of the χ² by which a model first gave way, or that is left beyond what an
# error in the noise's level would explain.
_TOLERANCE_OF_MISFIT = 2e-4
# The cosine below which a step has turned back on the last one, which was therefore too long.
_REVERSAL = -0.4
# The least share of a step that is taken, and the number of tolerances beyond which a last step is warned of.
_SHORTEST, _ASTRAY = 0.2, 50


@dataclass(frozen=True)
class Iteration:
    """Yielded after each iteration, when the scene holds new maps and spectra. ``cost`` is the objective's value."""

    cost: float


def psf_mixtures(dataset: Dataset, scene: Scene, spectra: Floats) -> Floats:
    """(n, r): the weights of the PSF's kernels for the detected light of components with these mean `spectra`."""
    assert dataset.psf is not None
    exposures = [dataset.mean_exposure(scene.brightness(index).reshape(dataset.shape)) for index in range(len(spectra))]
    light = np.abs(spectra) * dataset.flux * exposures
    return np.asarray(light @ dataset.psf.weights.T / (light.sum(axis=1, keepdims=True) + 1e-300))


class Optimiser:
    """Fits a `scene` to a cube, changing it in place. After `settle`, ``newton`` and ``step`` describe the optimum.

    `vary` lists the parameters to map over the sky, or is None if the data are to decide. ``astray`` says that the last
    step was still far larger than the errors, and ``outdated`` that the scene has changed since the last pass over the
    cube.
    """

    newton: Newton
    step: Step

    def __init__(
        self,
        cube: Cube,
        dataset: Dataset,
        scene: Scene,
        vary: Sequence[Parameter] | None,
        *,
        nonnegative_spectra: bool = False,
        nonnegative_maps: bool = False,
    ) -> None:
        self.cube, self.dataset, self.scene = cube, dataset, scene
        self.selection = MapSelection(dataset.shape, scene, vary)
        self.converged = self.astray = False
        self.cost, self.outdated = np.inf, True
        self._unweighted = True
        self.empty_sky: EmptySky | None = None
        self._empty: Bools | None = None
        self.nonnegative_spectra, self._nonnegative_maps = nonnegative_spectra, nonnegative_maps

    def anew(self, cube: Cube, dataset: Dataset, scene: Scene, vary: Sequence[Parameter] | None) -> "Optimiser":
        """An optimiser for other data, with the same non-negativity constraints."""
        return Optimiser(
            cube,
            dataset,
            scene,
            vary,
            nonnegative_spectra=self.nonnegative_spectra,
            nonnegative_maps=self._nonnegative_maps,
        )

    def catch_up(self, damping: float = 0.0) -> Passing[None]:
        """Bring the maps, ``newton`` and ``step`` up to date with the spectra, which stay as they are."""
        while self.outdated:
            yield from self.update_maps()
        self.newton.damping = damping
        self.step = yield from self.selection.step(self.newton)

    def settle(
        self, *, roughness: float = 1.0, yielding: Sequence[int] = ()
    ) -> Generator[Iteration | None, None, None]:
        """Iterate until a step's χ² is below `roughness` times the tolerance, or for `MOST_ITERATIONS`.

        The `yielding` components also have their model discrepancy fitted: a factor for each channel. A step that
        reverses the last one is shortened, and the damping raised.
        """
        scene, length, damping, misfit = self.scene, 1.0, 0.0, 0.0
        before: Floats = np.zeros(0)
        strain, caution = np.inf, 1.0
        for count in range(1, MOST_ITERATIONS + 1):
            yield from self.catch_up(damping)
            newton, curvature, step = self.newton, self.newton.curvature, self.step
            fitted = curvature.cost if self.dataset.likelihood.counts else curvature.cost_at(scene.maps)
            self.cost = fitted + step.prior_cost * newton.correlation
            yield Iteration(self.cost)

            if before.shape == step.change.shape and newton.cosine(before, step.change) < _REVERSAL:
                length, damping = max(length / 2, _SHORTEST), 4 * damping + 4
            else:
                length, damping = min(1.3 * length, 1), damping / 1.5
            move, free = newton.proposal(step, length), free_steps(self.dataset, scene, curvature, newton.directions)
            yielded, (levels, offset) = self.discrepancies(yielding), self._levels()
            # Models that give way at once can overshoot together, and then ask for more with each step.
            asked = sum(one.chi2 for one in yielded.values())
            caution, strain = max(caution / 2, _SHORTEST) if asked > strain else caution, asked
            length = min(length, caution)
            # Where nothing varies, sparsity says more of a model that gives way than Newton's step can.
            guided = [index for index in yielded if self._sparsity(index) is not None]
            misfit = max([misfit, *(_TOLERANCE_OF_MISFIT * one.chi2 for one in yielded.values())])
            tolerance = _TOLERANCE * max(len(step.shared), 1) + _TOLERANCE_OF_MAPS * step.prior_cost
            tolerance += _TOLERANCE_OF_MISFIT * max(curvature.excess.sum() - self.dataset.voxels / 4, 0)
            left = 0.0 if guided or move.negligible else move.chi2 / (tolerance + misfit * len(self.dataset.flux))
            spectral = [*(chi2 for _, _, chi2 in free), *(one.chi2 for one in yielded.values())]
            shift = step.shared[newton.levels]
            shifted = float(shift @ np.linalg.solve(step.covariance[newton.levels, newton.levels], shift))
            largest = max(left, offset, shifted, max(spectral, default=0) / (_TOLERANCE_OF_SPECTRA + misfit))
            self.converged = step.mapped == scene.mapped and largest * length**2 < roughness
            self.astray = left > _ASTRAY
            if self.converged or count == MOST_ITERATIONS:
                return

            yield None
            places = {index: scene.modelled[index].levels + length * yielded[index].shift for index in guided}
            newton.take(move)
            for component, change, _ in free:
                component.unclipped = component.unclipped + change
            if scene.known.supports and self.empty_sky is not None:
                # The background has just taken up some of a confined spectrum, and the other maps made up for that.
                followed = self.empty_sky.mean(stacks.times(curvature.mixing, move.change)) * ~scene.moving_lines
                levels = levels - move.length * followed
            if levels.any() and scene.background is not None:
                scene.background.unclipped = scene.background.unclipped + levels @ newton.directions.means
                scene.maps = scene.maps - levels[:, None]
            if shifted > len(shift):  # the sky was chosen under the pattern of a wrong level
                self.empty_sky = self._empty = None
            clear_negatives(self.dataset, scene, curvature, spectra=self.nonnegative_spectra)
            for index, one in yielded.items():
                model = scene.modelled[index]
                model.factor = model.factor + length * (one.factor - model.factor)
                model.levels = np.clip(places.get(index, model.levels), *model.model.limits)
            before, self.outdated = step.change, True
            del newton, curvature, move  # or they would be held beside those of the next pass

    def set_points(self, points: tuple[Point, ...], window: Bools | None = None) -> None:
        """Replace the scene's point sources and its `window` (see `Scene`), and mark the fit as outdated."""
        if points or self.scene.points or window is not None or self.scene.window is not None:
            self.scene.points, self.scene.window, self.empty_sky, self._empty = points, window, None, None
            self.outdated = self._unweighted = True

    def _confine(self, spectra: Floats) -> None:
        if self.scene.known.supports:
            confine_maps(self.dataset, self.scene, self._wings(np.zeros(self.dataset.shape, bool), spectra))

    def _levels(self) -> tuple[Floats, float]:
        """The part of the maps that belongs to a background that is to be found, and its χ²."""
        if self.empty_sky is None or self._empty is None:
            return np.zeros(len(self.scene.components)), 0.0
        wings = self._wings(self.empty_sky.pixels | self._empty, self.newton.directions.means)
        return self.empty_sky.levels(self.newton.curvature, wings, ~self.scene.moving_lines)

    def _wings(self, empty: Bools, spectra: Floats) -> Floats | float:
        """(n, pixels): the amplitudes that the PSF spreads from the rest of the sky, also onto the `empty` part."""
        if self.scene.sky is None:
            return 0.0
        return self.scene.sky.seen(psf_mixtures(self.dataset, self.scene, spectra), ~empty.reshape(self.dataset.shape))

    def _find_empty_sky(self, curvature: Curvature, spectra: Floats, *, flat: bool) -> None:
        """Find the pixels without emission and, if a `flat` background is fitted, the faint sky that sets its level."""
        dataset, fluxes, glaring = self.dataset, spectra @ self.dataset.flux, glare(self.dataset, self.scene.points)
        spread, footprint = dataset.backgrounds.prior[1], dataset.field.footprint
        levelled = curvature.mixing[:, curvature.mixing.shape[1] - len(spread) :]
        if flat:
            levelled = np.hstack([levelled, np.ones_like(curvature.amplitudes[:, None])])
            spread = np.append(spread, np.inf)
        lit = emitting(dataset, curvature, fluxes, levelled, spread)
        self._empty = (footprint & ~(with_outskirts(lit) if flat else lit) & ~glaring).ravel()
        if flat:
            depth = dataset.depth * ~glaring if (footprint & ~glaring).any() else dataset.depth
            unlit = self._empty.sum() / footprint.sum()
            self.empty_sky = find_empty_sky(curvature, fluxes, depth, dataset.pixel_correlation, unlit)

    def update_maps(self) -> Passing[None]:
        """Make one pass over the cube: solve for the maps at the present spectra, denoise them, and set up ``newton``.

        Poisson weights depend on the maps. So the first pass over counts, and the first after the point sources change,
        leave the scene ``outdated``, as does the first deconvolution.
        """
        self.__dict__.pop("newton", None)  # it is as large as the one to come
        dataset, scene, shape = self.dataset, self.scene, self.dataset.shape
        directions = crosstalk_directions(scene)
        self._confine(directions.means)
        curvature = yield from linearise(self.cube, dataset, scene, directions.spectra)
        n = len(scene.components)
        maps, covariance = curvature.amplitudes.reshape(n, *shape), curvature.covariance.reshape(n, n, *shape)
        if dataset.exposure is not None:
            maps, covariance = bridged(maps, covariance, dataset.depth)
        denoised = yield from denoise(maps, covariance, dataset.field.footprint, dataset.scale_noise)
        scene.maps, scene.error = denoised.values.reshape(n, -1), denoised.error.reshape(n, -1)
        yield
        flat, provisional = (
            scene.background is not None and not scene.background.fixed,
            self._unweighted and dataset.likelihood.counts,
        )
        if (flat or len(scene.levels)) and self._empty is None and not provisional:
            self._find_empty_sky(curvature, directions.means, flat=flat)
        apart = np.zeros(n, bool)
        if self.empty_sky is not None and scene.known.supports:
            self.empty_sky = self.empty_sky.beside(fitted_pixels(dataset, scene))
            apart = ~np.asarray(self.empty_sky.levelled)
        empty = None
        if len(scene.levels) and self._empty is not None and self._empty.any():
            wings = self._wings(self._empty, directions.means)
            wings = np.where(fitted_pixels(dataset, scene), wings, curvature.amplitudes)
            empty = LevelEvidence.of(dataset, curvature, self._empty, wings, flat=flat)
            # Noise in the maps there would weigh against its own photons, and so lower the levels.
            scene.maps = scene.maps + (wings - scene.maps) * (empty.emptiness * empty.pixels)
            scene.error = np.where(empty.pixels, np.median(scene.error[:, empty.pixels], axis=1)[:, None], scene.error)
        self._confine(directions.means)
        self.newton = Newton(
            dataset,
            scene,
            curvature,
            directions,
            empty,
            nonnegative=self._nonnegative_maps,
            apart=np.flatnonzero(apart).tolist(),
        )
        self.outdated, self._unweighted = provisional, False
        if dataset.psf is not None and not provisional:
            self.outdated = scene.sky is None
            yield from self.deconvolve(_FIRST_SKY_STEPS if scene.sky is None else 1)

    def deconvolve(self, steps: int, *, sparse: bool = False) -> Passing[None]:
        """Improve the deconvolved maps, ``scene.sky``, by at most so many `steps`, on the last pass's likelihood.

        With `sparse`, maps of emission are held at 0 where none is detected.
        """
        dataset, scene, curvature = self.dataset, self.scene, self.newton.curvature
        assert dataset.psf is not None and curvature.blurred is not None
        if scene.sky is None:
            inside, n = dataset.field.footprint, len(scene.maps)
            allowed, variance = sky_pixels(dataset, scene), stacks.diagonal(curvature.covariance)
            noise = np.sqrt([np.median(variance[index][(allowed[index] & inside).ravel()]) for index in range(n)])
            signed = np.array([not self._nonnegative_maps and scene.has_absorption(index) for index in range(n)])
            maps, error = (
                nearest_known(np.where(inside, one.reshape(n, *inside.shape), np.nan))
                for one in (scene.maps, scene.error)
            )
            scene.sky = Sky(dataset.psf, maps, error, noise, signed)
            scene.sky.restrict(allowed)
        fluxes = self.newton.directions.means @ dataset.flux
        if sparse:
            scene.sky.confine(emitting(dataset, curvature, fluxes, curvature.mixing[:, :0], np.zeros(0)))
        yield from scene.sky.improve(curvature.blurred, fluxes, steps)

    def _sparsity(self, index: int) -> Floats | None:
        """A component's ``sparsity`` constraint, or None if it does not apply: it is tied, or any parameter varies."""
        return None if self.scene.mapped or index in self.scene.known.tied else self.scene.modelled[index].sparsity

    def discrepancies(self, components: Iterable[int]) -> dict[int, Discrepancy]:
        """The `model_discrepancy` of each of these components: how its spectrum in the data departs from its model."""
        if not (modelled := {index: self.scene.modelled[index] for index in components}):
            return {}
        curvature, columns = self.newton.curvature, self.scene.mean_columns()
        found = regress(self.dataset, curvature, list(range(curvature.channel_score.shape[1])))
        means: Floats = self.newton.directions.means
        results = {}
        for index, one in modelled.items():
            noise = np.hypot(found.noise[index], one.model.error * np.sqrt(np.mean(means[index] ** 2)))
            sparsity, (lowest, highest) = self._sparsity(index), one.model.limits
            others, correlation = np.delete(means, index, axis=0), self.dataset.between_channels
            if one.is_line:  # a sloping baseline under a line is no fault of its profile
                others = np.vstack([others, np.vander(np.linspace(-1, 1, len(noise)), 2).T * self.dataset.whitening])
            asked = (one.factor, found.change[index], noise, others, correlation, sparsity)
            result = model_discrepancy(columns[index], *asked)
            # What a parameter cannot do beyond its range is left to the discrepancy.
            pinned = np.where(result.shift > 0, one.levels >= highest, one.levels <= lowest)
            if pinned.any() and not one.maps:
                result = model_discrepancy(columns[index] * np.append(True, ~pinned)[:, None], *asked)
            results[index] = result
        return results
