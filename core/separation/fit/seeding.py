"""The scene that a fit starts from: that of the start's estimate, or of a finished result."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.data.cube import Cube
from unweave.core.models.model import SpectrumModel
from unweave.core.separation import starlet
from unweave.core.separation.assembly import without_negatives
from unweave.core.separation.fit.confinement import confine_maps, sky_pixels
from unweave.core.separation.fit.dataset import Dataset
from unweave.core.separation.fit.deconvolution import Sky
from unweave.core.separation.fit.scene import FreeComponent, ModelledComponent, Scene, SkyComponent
from unweave.core.separation.fit.tying import tie_up
from unweave.core.separation.knowledge.known import Band, Known
from unweave.core.separation.linear import nearest_known
from unweave.core.separation.report import BADLY_WRONG
from unweave.core.separation.result import Result
from unweave.core.separation.start.task import Estimate, StartTask

# The start's maps are divided by the exposure, but by no less than this share of the deepest.
_SHALLOW = 0.05


def scene_of_estimate(
    cube: Cube,
    dataset: Dataset,
    task: StartTask,
    estimate: Estimate,
    freed: Sequence[int] = (),
    flat: Sequence[int] = (),
) -> Scene:
    """The scene of a start's `estimate`, with least-squares maps from the signal subspace.

    The `freed` components leave their models, and the `flat` ones start without features.
    """
    problem, live = task.problem, dataset.field.live
    spectra, cleared = (
        problem.unwhiten(one).T[:, live] * dataset.whitening
        for one in (estimate.spectra, without_negatives(task, estimate))
    )
    # The start's spectra are those that were detected, and the fit's are those before the exposure.
    seen = dataset.mean_exposure(np.abs(problem.images[0]))
    seen = seen / seen.mean()
    for rows in (spectra, cleared):
        rows[~task.fixed] /= seen
    spectra[list(flat)] = cleared[list(flat)] = dataset.whitening / np.linalg.norm(dataset.whitening)
    components: list[SkyComponent] = []
    for index, spectrum in enumerate(spectra):
        if (one := estimate.modelled.get(index)) is not None and index not in freed:
            components.append(modelled_component(dataset, one.model, one.coordinates))
            continue
        components.append(free := FreeComponent(spectrum, bool(task.fixed[index]) or index in estimate.spares))
        free.spectrum = cleared[index]
    unmixing, spread = np.linalg.pinv(spectra.T, rcond=1e-9), estimate.spread
    for index, component in enumerate(components):
        if isinstance(component, ModelledComponent) and spread is not None and index not in estimate.known.supports:
            component.sparsity = np.delete(unmixing / (spread[:, [index]] + 1e-12), index, axis=0)
    means = np.array([one.mean_columns(np.zeros(0))[0] for one in components])
    columns = problem.whiten(dataset.in_channels(means * seen).T)
    maps = np.tensordot(np.linalg.pinv(columns, rcond=1e-3) @ problem.basis, problem.images, 1)
    depth = dataset.depth
    if dataset.likelihood.counts:
        maps, depth = (starlet.smoothed(one, 1, problem.field.footprint) for one in (maps, depth))
    if dataset.exposure is not None:
        maps = maps / np.maximum(depth, _SHALLOW * depth.max())
    error = np.zeros(maps.shape)
    if dataset.likelihood.counts:
        error += starlet.smoothed(np.abs(maps).mean(axis=0), 3) + 1e-2 * np.abs(maps).mean()
    background = None if problem.field.background is None else problem.field.on_all_channels(problem.field.background)
    scene = Scene(
        components,
        maps.reshape(len(maps), -1),
        error.reshape(len(maps), -1),
        _background(cube, dataset, background),
        levels=dataset.backgrounds.start,
    )
    return with_knowledge(scene, estimate.known, [(cube, dataset)])


def scene_of_result(cube: Cube, dataset: Dataset, result: Result, known: Known) -> Scene:
    """The scene of a finished `result`, without its point sources, which the caller measures again."""
    live, components = dataset.field.live, list[SkyComponent]()
    for index, (fit, spectrum) in enumerate(
        zip(result.components, result.spectra[:, live] * dataset.whitening, strict=True)
    ):
        freed = (
            (fit.distance or 0) > BADLY_WRONG
            and index not in {*result.coordinates, *known.tied}
            and result.recipe.settings.give_way
        )
        if fit.model is None or freed or (model := result.models.get(fit.model.digest or "")) is None:
            components.append(FreeComponent(spectrum / (np.linalg.norm(spectrum) + 1e-300), fit.fixed))
            continue
        if index in result.coordinates:
            images = result.coordinates[index].reshape(model.dim, -1)
            component = modelled_component(dataset, model, images.mean(axis=1))
            component.maps = {axis: image for axis, image in enumerate(images) if np.ptp(image) > 0}
            factor = result.factors.get(index, np.ones(len(live)))[live]
            component.factor = factor / np.median(factor) if np.ptp(factor) > 1e-6 else np.ones(len(factor))
        else:
            weights = dataset.field.on_all_channels(dataset.whitening)
            component = modelled_component(
                dataset, model, model.project(result.spectra[index], weights=weights).coordinates
            )
            strict = component.spectra_at(component.levels)
            scaled = spectrum * (strict @ dataset.flux) / (spectrum @ dataset.flux + 1e-300)
            component.factor = np.divide(
                scaled, strict, out=np.ones(len(strict)), where=np.abs(strict) > 1e-4 * np.abs(strict).max()
            )
            gave_way = np.linalg.norm(scaled - strict) > max(3 * model.error, 1e-4) * np.linalg.norm(strict)
            component.factor = np.maximum(component.factor, 1e-6) if gave_way else np.ones(len(strict))
        components.append(component)
    per_amplitude = np.array([one.mean_columns(np.zeros(0))[0] for one in components]) @ dataset.flux
    maps = (
        np.nan_to_num(result.denoised_maps).reshape(len(components), -1)
        / np.where(per_amplitude, per_amplitude, 1)[:, None]
    )
    if dataset.exposure is not None:
        emitted = np.abs(result.spectra[:, live]) * dataset.widths[live]
        seen = dataset.exposure.over_channels(emitted / (emitted.sum(axis=1, keepdims=True) + 1e-300))
        maps /= np.maximum(seen, 1e-4).reshape(maps.shape)
    error = 0.1 * (
        starlet.smoothed(np.abs(maps).reshape(-1, *dataset.shape), 3).reshape(maps.shape) + np.abs(maps).mean()
    )
    background = _background(cube, dataset, result.background)
    flat = None if background is None else background.spectrum
    levels = dataset.backgrounds.levels_of(result.instrument.backgrounds, flat, live, dataset.whitening)
    scene = Scene(components, maps, error * dataset.likelihood.counts, background, levels=levels)
    if dataset.psf is not None and result.deconvolved_maps is not None and result.deconvolved_error is not None:
        sky, spread = (
            nearest_known(one) / per_amplitude[:, None, None]
            for one in (result.deconvolved_maps, result.deconvolved_error)
        )
        scene.sky = Sky(
            dataset.psf, sky, 0 * spread, np.median(np.abs(spread), axis=(1, 2)), (sky < 0).any(axis=(1, 2))
        )
    return with_knowledge(scene, known, [(cube, dataset)])


def with_knowledge(scene: Scene, known: Known, parts: Sequence[tuple[Cube, Dataset]]) -> Scene:
    """The scene, changed to agree with what is `known`. `parts` are its observations; it has the first one's pixels."""
    bands = (Band.of(cube, dataset.field.live, dataset.flux) for cube, dataset in parts if known.smooth)
    scene.known = replace(known, bands=tuple(bands))
    confine_maps(parts[0][1], scene)
    tie_up(scene)
    if scene.sky is not None:
        scene.sky.restrict(sky_pixels(parts[0][1], scene))
    return scene


def modelled_component(dataset: Dataset, model: SpectrumModel, coordinates: Floats) -> ModelledComponent:
    """A component at these `coordinates` of a model, scaled so that its whitened spectrum has unit length."""
    whitening = dataset.whitening
    component = ModelledComponent(
        model,
        dataset.field.live,
        whitening,
        dataset.widths,
        np.array(coordinates, float),
        np.ones(len(whitening)),
    )
    component.gain = whitening / (np.linalg.norm(component.spectra_at(component.levels)) + 1e-300)
    return component


def _background(cube: Cube, dataset: Dataset, spectrum: Floats | None) -> FreeComponent | None:
    """The flat part of a background whose mean in a pixel is this `spectrum`."""
    if (measured := dataset.measured_flat(cube)) is not None:
        return FreeComponent(measured, fixed=True)
    if spectrum is None or not isinstance(cube.background, str):
        return None
    flat, footprint = spectrum[dataset.field.live] * dataset.whitening, dataset.field.footprint
    if dataset.backgrounds.known is not None:
        flat = flat - dataset.backgrounds.known.over_pixels(footprint / footprint.sum())
    return FreeComponent(flat / dataset.mean_exposure(footprint.astype(float)))
