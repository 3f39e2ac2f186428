"""Turning what a run's stages yield into snapshots."""

from collections.abc import Generator
from copy import copy
from dataclasses import replace
from functools import partial

import numpy as np

from unweave.core.arrays import Bools, Floats
from unweave.core.data.cube import Cube
from unweave.core.separation.assembly import scaled_spectra
from unweave.core.separation.fit.optimiser import Iteration, Optimiser
from unweave.core.separation.fit.outcome import physical_map
from unweave.core.separation.fit.scene import Scene
from unweave.core.separation.linear import angles
from unweave.core.separation.mapping.fitted import spectrum_fluxes
from unweave.core.separation.parameter_map import ParameterMap
from unweave.core.separation.request import free_parameters
from unweave.core.separation.snapshot import Snapshot, Stage
from unweave.core.separation.steps import T, share_done
from unweave.core.separation.subspace.passes import pass_length
from unweave.core.separation.subspace.problem import Problem

# Where each stage starts and ends, in units of a quick run, and roughly how many passes and further steps it takes.
_SPANS: dict[Stage, tuple[float, float, int, int]] = {
    "reading": (0.0, 0.3, 3, 0),
    "blind": (0.3, 0.55, 0, 30),
    "semi-blind": (0.55, 0.8, 0, 20),
    "maps": (0.8, 1.0, 2, 0),
    "fit": (0.8, 3.0, 8, 400),
}


class Watch:
    """Follows a run's stages, and turns their progress and estimates into snapshots.

    ``problem`` is needed to interpret the start's spectra, and ``optimiser`` holds those of the fit.
    """

    def __init__(self, cube: Cube, last: Stage) -> None:
        self.problem: Problem | None = None
        self.optimiser: Optimiser | None = None
        self.iteration = 0
        self._cube, self._end = cube, _SPANS[last][1]
        self._counts = dict.fromkeys(_SPANS, 0)
        self._last = Snapshot("reading", 0.0)

    def follow(
        self, stage: Stage, steps: Generator[Floats | Iteration | None, None, T], *, shown: bool = True
    ) -> Generator[Snapshot, None, T]:
        """Run the `steps` of a stage, yielding snapshots, and return their outcome.

        A stage may be followed several times, and progress never goes back. Unless `shown`, its estimates are skipped.
        """
        low, high, passes, more = _SPANS[stage]
        while True:
            try:
                step = next(steps)
            except StopIteration as stop:
                value: T = stop.value
                return value
            self._counts[stage] += 1
            done = share_done(self._counts[stage], passes * pass_length(self._cube) + more)
            progress = max((low + (high - low) * done) / self._end, self._last.progress)
            self._last = replace(self._last, stage=stage, progress=progress, change=None)
            step = step if shown else None
            if isinstance(step, Iteration):
                self._note_fit(step)
            elif step is not None:
                self._note_start(step)
            yield self._last

    def _note_start(self, spectra: Floats) -> None:
        problem = self.problem
        assert problem is not None
        shown = scaled_spectra(self._cube, problem.unwhiten(spectra)).T
        if self._last.spectra is None or np.abs(shown - self._last.spectra).max() > 1e-8 * np.abs(shown).max():
            preview = partial(_preview, problem.whiten(shown.T), problem.basis, problem.images, problem.field.footprint)
            self._advance(shown, preview=preview)

    def _note_fit(self, step: Iteration) -> None:
        assert self.optimiser is not None
        dataset, scene, means = self.optimiser.dataset, self.optimiser.scene, self.optimiser.newton.directions.means
        scales = spectrum_fluxes(means.T, dataset.flux)[:, None]
        detected = scales if dataset.exposure is None else scales * self.optimiser.newton.curvature.exposure
        frozen = Scene(
            [copy(one) for one in scene.components], scene.maps.astype(np.float32), scene.error.astype(np.float32)
        )
        for component in frozen.modelled.values():
            component.maps = {axis: image.astype(np.float32) for axis, image in component.maps.items()}
        self._advance(
            dataset.in_channels(means / scales),
            preview=partial(_scaled, frozen.maps, detected, dataset.field.footprint),
            cost=step.cost,
            points=np.reshape([(point.x, point.y) for point in scene.points], (-1, 2)),
            parameter_maps=partial(_parameter_maps, self._cube, frozen),
        )

    def _advance(self, spectra: Floats, **more: object) -> None:
        assert self.problem is not None
        self.iteration += 1
        spectra.flags.writeable = False
        before, whiten = self._last.spectra, self.problem.whiten
        change = None if before is None else float(angles(whiten(before.T), whiten(spectra.T)).max())
        self._last = replace(self._last, iteration=self.iteration, spectra=spectra, change=change, **more)  # type: ignore[arg-type]


def _preview(spectra: Floats, basis: Floats, images: Floats, footprint: Bools) -> Floats:
    sizes = np.maximum(np.linalg.norm(spectra, axis=0), 1e-300)
    unmixing = np.linalg.pinv(spectra / sizes, rcond=1e-7) @ basis / sizes[:, None]
    return np.where(footprint, np.tensordot(unmixing, images, 1), np.nan)


def _scaled(amplitudes: Floats, scales: Floats, footprint: Bools) -> Floats:
    return np.where(footprint, (amplitudes * scales).reshape(-1, *footprint.shape), np.nan)


def _parameter_maps(cube: Cube, scene: Scene) -> tuple[ParameterMap, ...]:
    physical = (one for one in scene.mapped if free_parameters(scene.modelled[one[0]].model))
    return tuple(physical_map(cube, scene, one) for one in physical)
