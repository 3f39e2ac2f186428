"""From the fitted scene to a result."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from unweave.core.arrays import Floats
from unweave.core.data.cube import Cube
from unweave.core.models.terms.model import mean_weights
from unweave.core.notes import Note
from unweave.core.separation import report, starlet
from unweave.core.separation.assembly import described
from unweave.core.separation.fit.dataset import Dataset
from unweave.core.separation.fit.flux_range import flux_ranges
from unweave.core.separation.fit.instrument_notes import instrument_notes, psf_refusal
from unweave.core.separation.fit.line_fluxes import line_maps
from unweave.core.separation.fit.optimiser import Optimiser, psf_mixtures
from unweave.core.separation.fit.points import glare
from unweave.core.separation.fit.positive import nonnegative_amplitudes, shared_photons
from unweave.core.separation.fit.readings import parameter_map
from unweave.core.separation.fit.remarks import fit_notes, map_warnings, mixing_warnings
from unweave.core.separation.fit.scene import Parameter, Scene
from unweave.core.separation.fit.screening import Screening
from unweave.core.separation.fit.spectra import regress
from unweave.core.separation.fit.uncertainty import Uncertainty, uncertainty
from unweave.core.separation.mapping.counts import clipped
from unweave.core.separation.mapping.fitted import spectrum_fluxes
from unweave.core.separation.mapping.mask_notes import mask_notes
from unweave.core.separation.parameter_map import ParameterMap
from unweave.core.separation.point_sources import PointSources
from unweave.core.separation.recipe import Recipe
from unweave.core.separation.request import free_parameters
from unweave.core.separation.result import ComponentFit, Result
from unweave.core.separation.start.task import DOUBTFUL_MODEL, Estimate, StartTask
from unweave.core.separation.steps import Passing

# A parameter map is shown where its component is this many of its errors above 0, and where it is known better than
# this, in a model's coordinates, whose range is 2.
_PRESENT, _KNOWN = 1.5, 0.4
_LAST_SKY_STEPS = 30


def fitted_result(
    cube: Cube,
    recipe: Recipe,
    task: StartTask,
    estimate: Estimate,
    optimiser: Optimiser,
    spread: Floats,
    screening: Screening | None,
    order: Sequence[Parameter] | None,
    notes: tuple[str, ...],
    *,
    explained: bool,
) -> Passing[Result]:
    """Build the `Result` of a finished fit: spectra and maps in the cube's units, errors, sources and notes.

    `spread` is as for `uncertainty`. `order` is that of the parameter maps, if the recipe names them. A simulation has
    no `screening`. `explained` says that without the point sources, the data hold no more spectral directions than
    components.
    """
    dataset, scene, curvature = optimiser.dataset, optimiser.scene, optimiser.newton.curvature
    field, n = dataset.field, len(scene.components)
    yield
    amplitudes, denoised = _amplitudes(optimiser, positive=task.nonnegative_maps)
    denoised, sky, sky_error, refusal = yield from _deconvolved(optimiser, denoised)
    amplitudes, denoised = amplitudes * curvature.exposure, denoised * curvature.exposure
    means = optimiser.newton.directions.means.copy()
    for index in {index for index, _ in scene.mapped}:
        # Weighted by the map, so that the field's fitted spectrum is still that of spectra times maps.
        image = (
            amplitudes[index]
            if amplitudes[index].sum() > 0.5 * scene.brightness(index).sum()
            else scene.brightness(index)
        )
        if image.sum() > 0:
            means[index] = (yield from scene.summed(index, image)) / image.sum()
    scales = spectrum_fluxes(means.T, dataset.flux)[:, None]
    errors = yield from uncertainty(optimiser, spread, scales * curvature.exposure)
    lines = yield from line_maps(optimiser, errors.maps)
    outside = ~field.footprint
    if field.padding is not None and task.problem.subspace.noiseless:  # there, zeros are what the sources give
        outside &= ~field.padding

    def on_the_sky(rows: Floats) -> Floats:
        return np.where(outside, np.nan, (rows * scales).reshape(n, *dataset.shape))

    asked = regress(dataset, curvature, list(range(curvature.channel_score.shape[1])))
    found = {one: physical_map(cube, scene, one, errors.maps.get(one), errors.shares[one[0]]) for one in scene.mapped}
    maps = tuple(found[one] for one in (order or found) if one in found)
    components = _component_fits(recipe, task, estimate, optimiser, errors, found)
    if screening is not None and task.nonnegative and task.settings.nonnegative_maps is not False:
        ranges, fluxes = (yield from flux_ranges(optimiser, asked, scales)), np.nansum(on_the_sky(amplitudes), (1, 2))
        components = tuple(
            fit.changed(flux_range=(fluxes[index] + ranges[index]).tolist()) if index in ranges else fit
            for index, fit in enumerate(components)
        )
    varying = {index: one for index, one in scene.modelled.items() if one.maps}
    level_errors = np.sqrt(np.diag(optimiser.step.covariance)[optimiser.newton.levels])
    flat = None if scene.background is None else scene.background.spectrum
    instrument, background = dataset.as_fitted(cube, scene.levels, level_errors, flat)
    if refusal is not None:
        instrument, notes = replace(instrument, psf=None), (*notes, refusal)
    points, outliers = _point_sources(dataset, scene), screening.outliers if screening else np.zeros((0, 3), int)
    return described(
        cube,
        recipe,
        task,
        estimate,
        spectra=dataset.in_channels(means / scales),
        maps=on_the_sky(amplitudes),
        denoised_maps=on_the_sky(denoised),
        deconvolved_maps=on_the_sky(sky),
        deconvolved_error=np.abs(on_the_sky(sky_error)),
        instrument=instrument,
        background=background,
        unconstrained_spectra=dataset.in_channels((means + asked.change[:n]) / scales),
        conditional_error=np.abs(dataset.in_channels(asked.noise[:n] / scales)),
        components=components,
        converged=optimiser.converged,
        notes=(
            *cube.notes,
            *notes,
            *report.run_notes(
                cube,
                recipe,
                task,
                replace(estimate, converged=True),
                explained=bool(maps or (points and explained) or instrument.shapes_the_sky or instrument.backgrounds),
            ),
            *mask_notes(cube, task.problem.subspace, curvature.hidden, curvature.spanning),
            *fit_notes(cube, recipe, optimiser, components, maps, points, outliers),
            *instrument_notes(instrument, cube.footprint),
            *report.warning_notes(components),
        ),
        observed_spectrum=screening and screening.spectrum,
        observed_image=screening and screening.image,
        parameter_maps=maps,
        line_maps=lines,
        coordinates={
            index: one.coordinates(slice(None)).T.reshape(-1, *dataset.shape) for index, one in varying.items()
        },
        factors={
            index: dataset.in_channels(one.factor * one.gain / scales[[index]])[0] for index, one in varying.items()
        },
        point_sources=points,
        outliers=outliers,
        error_model=errors.model,
    )


def _amplitudes(optimiser: Optimiser, *, positive: bool) -> tuple[Floats, Floats]:
    """(n, pixels): those that are unbiased in a region, and the denoised ones."""
    dataset, scene, curvature = optimiser.dataset, optimiser.scene, optimiser.newton.curvature
    if not positive:
        return curvature.amplitudes, scene.maps
    footprint = dataset.field.footprint
    denoised = np.array([clipped(image, footprint.ravel()) for image in scene.maps])
    if not dataset.likelihood.counts:
        return nonnegative_amplitudes(curvature), denoised
    sizes = np.maximum(optimiser.newton.directions.means, 0) @ dataset.flux
    return shared_photons(curvature, sizes, footprint), denoised


def _deconvolved(optimiser: Optimiser, denoised: Floats) -> Passing[tuple[Floats, Floats, Floats, Note | None]]:
    """(n, pixels): the best amplitudes after the PSF and before it, and the errors of those.

    Without a PSF, both are the `denoised` ones. So they are if the data contradict it, which the note then says.
    """
    scene, blurred = optimiser.scene, optimiser.newton.curvature.blurred
    if blurred is None:
        return denoised, denoised, scene.error, None
    yield from optimiser.deconvolve(_LAST_SKY_STEPS, sparse=True)
    assert scene.sky is not None
    dataset, means = optimiser.dataset, optimiser.newton.directions.means
    seen = scene.sky.seen(psf_mixtures(dataset, scene, means))
    trusted = scene.sky.support & dataset.field.footprint & ~glare(dataset, scene.points)
    if refusal := psf_refusal(dataset, optimiser.newton.curvature, seen, means @ dataset.flux, trusted):
        return denoised, denoised, scene.error, refusal
    error = yield from scene.sky.error(blurred)
    return seen, scene.sky.maps.reshape(seen.shape), error.reshape(seen.shape), None


def physical_map(
    cube: Cube, scene: Scene, parameter: Parameter, error: Floats | None = None, shares: Floats | None = None
) -> ParameterMap:
    """One parameter's map in physical units, shown where its component is detected and its value constrained.

    `error` (pixels,) is in the model's coordinates, and `shares` (pixels,) weigh the mean. During the fit neither is
    known: the errors are then NaN, and the mean is weighted by brightness.
    """
    (index, axis), shape = parameter, cube.shape[1:]
    component, weights = scene.modelled[index], scene.brightness(index)
    physical = free_parameters(component.model)[axis]
    values = physical.value(np.clip(component.maps[axis], -1, 1))
    shares = weights + 1e-300 if shares is None else shares
    shares = mean_weights(component.model, axis, component.coordinates(slice(None)), shares)
    mean = float(np.clip(np.average(values, weights=shares), physical.lo, physical.hi))
    present = (weights > _PRESENT * scene.error[index]).reshape(shape).astype(float)
    # The neighbours vote, so that the map's edge does not follow the noise. A bright knot needs none of them, and an
    # island beside the largest needs such a knot.
    clear = weights > 3 * _PRESENT * scene.error[index]
    islands = ndimage.label((starlet.smoothed(present, 1) > 0.5) | clear.reshape(shape))[0].ravel()
    shown = np.isin(islands, [*np.unique(islands[clear]), 1 + np.bincount(islands, minlength=2)[1:].argmax()])
    shown &= (scene.maps[index] != 0) & (error is None or error < _KNOWN)
    errors = np.full(shape, np.nan) if error is None else error.reshape(shape)
    return parameter_map(
        index, physical, component.maps[axis].reshape(shape), errors, shown.reshape(shape), mean, cube.spectral
    )


def _component_fits(
    recipe: Recipe,
    task: StartTask,
    estimate: Estimate,
    optimiser: Optimiser,
    errors: Uncertainty,
    maps: dict[Parameter, ParameterMap],
) -> tuple[ComponentFit, ...]:
    """Each component's report: its parameters and flux with their errors, its model's misfit, and warnings."""
    scene, modelled = optimiser.scene, dict(estimate.modelled)
    for index, found in optimiser.discrepancies(scene.modelled).items():
        centre = scene.modelled[index].levels.copy()
        for axis in scene.modelled[index].maps:
            centre[axis] = free_parameters(scene.modelled[index].model)[axis].coordinate(
                np.array(maps[index, axis].mean)
            )
        rival = estimate.modelled[index].rival if found.distance > DOUBTFUL_MODEL else None
        # A moving line's mean spectrum is spread thin, and its misfit must be judged against a pixel's.
        component = scene.modelled[index]
        local = np.linalg.norm(component.spectra_at(component.typical(scene.brightness(index))))
        found = replace(
            found,
            distance=found.distance
            * min(float(np.linalg.norm(optimiser.newton.directions.means[index]) / (local + 1e-300)), 1),
        )
        modelled[index] = replace(
            estimate.modelled[index],
            coordinates=centre,
            distance=found.distance,
            rival=rival,
            follows_data=bool((scene.modelled[index].factor != 1).any()),
        )
    fits = []
    for index, fit in enumerate(report.component_fits(recipe, task, replace(estimate, modelled=modelled))):
        parameters, more = [], list[str]()
        for axis, reading in enumerate(fit.parameters if index in scene.modelled else ()):
            physical = free_parameters(modelled[index].model)[axis]
            parameters.append(
                reading.changed(error=float(errors.means[index, axis] * physical.slope(np.array(reading.value))))
            )
            if (index, axis) in maps:
                more += map_warnings(
                    fit.name, scene.modelled[index].model, axis, maps[index, axis], scene.brightness(index)
                )
        more += mixing_warnings(fit.name, scene, index)
        fits.append(
            fit.changed(
                flux_error=float(errors.fluxes[index]),
                parameters=parameters or fit.parameters,
                warnings=(*fit.warnings, *more),
            )
        )
    return tuple(fits)


def _point_sources(dataset: Dataset, scene: Scene) -> PointSources | None:
    """The scene's point sources as a catalogue in the cube's units, brightest first."""
    if not scene.points:
        return None
    points = sorted(scene.points, key=lambda point: -point.spectrum * point.exposure(dataset) @ dataset.flux)
    spectra, noise = np.array([point.spectrum for point in points]), np.array([point.noise for point in points])
    exposures = np.array([point.exposure(dataset) for point in points])
    return PointSources(
        x=np.array([point.x for point in points]),
        y=np.array([point.y for point in points]),
        flux=spectra * exposures @ dataset.flux,
        flux_error=np.hypot(
            np.sqrt((noise * exposures) ** 2 @ dataset.flux**2 * (1 + 2 * dataset.between_channels)),
            np.array([point.confusion for point in points]) * (exposures @ dataset.flux / dataset.flux.sum()),
        ),
        spectra=dataset.in_channels(spectra),
        spectra_error=dataset.in_channels(noise),
        profile=dataset.stored_profile(points[0].profile),
    )
