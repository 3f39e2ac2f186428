"""The scene that a fit starts from: that of the start's estimate, or of a finished result."""

from collections.abc import Sequence

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.data.cube import Cube
from unweave.core.models.model import SpectrumModel
from unweave.core.separation import starlet
from unweave.core.separation.assembly import without_negatives
from unweave.core.separation.fit.dataset import Dataset
from unweave.core.separation.fit.scene import FreeComponent, ModelledComponent, Scene, SkyComponent
from unweave.core.separation.report import BADLY_WRONG
from unweave.core.separation.result import Result
from unweave.core.separation.start.task import Estimate, StartTask


def scene_of_estimate(
    cube: Cube,
    dataset: Dataset,
    task: StartTask,
    estimate: Estimate,
    freed: Sequence[int] = (),
    flat: Sequence[int] = (),
) -> Scene:
    """Its maps are those of least squares within the signal subspace.

    The `freed` components leave their models, and the `flat` ones start without features.
    """
    problem, live = task.problem, dataset.field.live
    spectra, cleared = (
        problem.unwhiten(one).T[:, live] * dataset.whitening
        for one in (estimate.spectra, without_negatives(task, estimate))
    )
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
        if isinstance(component, ModelledComponent) and spread is not None:
            component.sparsity = np.delete(unmixing / (spread[:, [index]] + 1e-12), index, axis=0)
    means = np.array([one.mean_columns(np.zeros(0))[0] for one in components])
    columns = problem.whiten(dataset.in_channels(means).T)
    maps = np.tensordot(np.linalg.pinv(columns, rcond=1e-3) @ problem.basis, problem.images, 1)
    if dataset.likelihood.counts:
        maps = starlet.smoothed(maps, 1, problem.field.footprint)
    error = (
        np.zeros(maps.shape)
        + (starlet.smoothed(np.abs(maps), 3).mean(axis=0) + 1e-2 * np.abs(maps).mean()) * dataset.likelihood.counts
    )
    background = None if problem.field.background is None else problem.field.on_all_channels(problem.field.background)
    return Scene(
        components, maps.reshape(len(maps), -1), error.reshape(len(maps), -1), _background(cube, dataset, background)
    )


def scene_of_result(cube: Cube, dataset: Dataset, result: Result) -> Scene:
    """Without its point sources, which the caller measures again."""
    live, components = dataset.field.live, list[SkyComponent]()
    for index, (fit, spectrum) in enumerate(
        zip(result.components, result.spectra[:, live] * dataset.whitening, strict=True)
    ):
        freed = (
            (fit.distance or 0) > BADLY_WRONG and index not in result.coordinates and result.recipe.settings.give_way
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
    error = 0.1 * (
        starlet.smoothed(np.abs(maps).reshape(-1, *dataset.shape), 3).reshape(maps.shape) + np.abs(maps).mean()
    )
    return Scene(components, maps, error * dataset.likelihood.counts, _background(cube, dataset, result.background))


def modelled_component(dataset: Dataset, model: SpectrumModel, coordinates: Floats) -> ModelledComponent:
    """With its spectrum at these coordinates of unit length."""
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
    if spectrum is None:
        return None
    return FreeComponent(spectrum[dataset.field.live] * dataset.whitening, fixed=not isinstance(cube.background, str))
