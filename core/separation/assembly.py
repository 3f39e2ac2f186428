"""From the final spectra to a result: order, scale, maps and notes."""

from dataclasses import replace
from typing import Any

import numpy as np

from unweave.core.arrays import Floats, Ints
from unweave.core.data.cube import FAINT_FRACTION, Cube
from unweave.core.instrument.channel_images import ChannelImages
from unweave.core.instrument.instrument import SKY, Background, Instrument
from unweave.core.notes import Note
from unweave.core.separation import report
from unweave.core.separation.mapping.counts import counted_maps
from unweave.core.separation.mapping.fitted import flux_weights, spectrum_fluxes
from unweave.core.separation.mapping.maps import denoise, linear_maps, nonnegative_maps
from unweave.core.separation.mapping.mask_notes import mask_notes
from unweave.core.separation.mapping.spectra_fit import free_spectra
from unweave.core.separation.recipe import Recipe
from unweave.core.separation.result import Result
from unweave.core.separation.start.task import Estimate, StartTask
from unweave.core.separation.steps import Passing
from unweave.core.separation.subspace.noise import NoiseModel
from unweave.core.separation.subspace.problem import Problem
from unweave.core.separation.thresholds import without_noise_floor

_INSTRUMENT_UNUSED = Note(
    "Without the full fit, nothing is deconvolved, and the exposure is only divided into the sky maps afterwards. "
    "Use the method sgmca without --quick to fit through them.",
    "instrument-unused",
    "caution",
)


def scaled_spectra(cube: Cube, spectra: Floats) -> Floats:
    """Scale columns to sum to 1, or to integrate to 1 over the channel widths in a cube of densities."""
    return spectra / spectrum_fluxes(spectra, flux_weights(cube.spectral, cube.density))


def ordered(task: StartTask, estimate: Estimate) -> Estimate:
    """With the components in the result's order."""
    order = _order(task, estimate)
    own_maps = None if estimate.maps is None else estimate.maps[order]
    return estimate.renumbered(np.argsort(order).tolist(), estimate.spectra[:, order], own_maps)


def described(cube: Cube, recipe: Recipe, task: StartTask, estimate: Estimate, **found: Any) -> Result:
    """The result with the fields that were `found`, and those that come from the run's input."""
    return Result(
        recipe=recipe,
        spectral=cube.spectral,
        wcs=cube.wcs,
        unit=cube.unit,
        density=cube.density,
        noise=task.problem.subspace.kind,
        iterations=0,
        observation=cube.observation,
        models={one.model.digest: one.model for one in estimate.modelled.values()},
        response=cube.response,
        exposure=cube.exposure,
        exposure_unit=cube.exposure_unit,
        **found,
    )


def assemble(
    cube: Cube, recipe: Recipe, task: StartTask, estimate: Estimate, notes: tuple[str, ...]
) -> Passing[Result]:
    """The result of a run that ends without the fit: maps by least squares, each denoised on its own."""
    problem, field = task.problem, task.problem.field
    raw = problem.unwhiten(estimate.spectra)
    spectra = scaled_spectra(cube, problem.unwhiten(without_negatives(task, estimate)))
    live = spectra[field.live]

    if isinstance(cube.background, str):
        problem = problem.with_background(_refined_background(problem, estimate.spectra))
    linear = yield from linear_maps(cube, problem, live)
    maps, denoised, background = linear.values, denoise(problem, linear), problem.field.background
    level = 1.0
    free = yield from free_spectra(cube, problem, live, maps, denoised)
    positive = task.nonnegative_maps
    if estimate.maps is not None:
        maps = (estimate.maps * (raw.sum(axis=0) / spectra.sum(axis=0))[:, None]).reshape(maps.shape)
    elif positive and field.kind == "poisson":
        maps, level = yield from counted_maps(cube, problem, live, denoised, linear)
        background = None if background is None else np.maximum(background, 0) * level
    elif positive:
        maps = yield from nonnegative_maps(problem, live, linear)
    if positive:
        np.maximum(denoised, 0, out=denoised)
    outside = ~field.footprint
    if field.padding is not None and problem.subspace.noiseless:  # there, zeros are what the sources give
        outside &= ~field.padding
    maps[:, outside] = denoised[:, outside] = np.nan

    components = report.component_fits(recipe, task, estimate)
    return described(
        cube,
        recipe,
        task,
        estimate,
        spectra=np.ascontiguousarray(spectra.T),
        maps=maps,
        denoised_maps=denoised,
        background=None if background is None else field.on_all_channels(background),
        instrument=_as_subtracted(cube, field, background, level),
        unconstrained_spectra=field.on_all_channels(free.spectra).T,
        conditional_error=field.on_all_channels(free.errors).T,
        components=components,
        converged=estimate.converged,
        notes=(
            *cube.notes,
            *notes,
            *report.run_notes(cube, recipe, task, estimate),
            *mask_notes(cube, problem.subspace, linear.undetermined, linear.spanning),
            *report.warning_notes(components),
            *[_INSTRUMENT_UNUSED] * (cube.instrument.shapes_the_sky or cube.instrument.fit_psf),
        ),
        observed_spectrum=free.observed_spectrum,
        observed_image=free.observed_image,
    )


def _as_subtracted(cube: Cube, field: NoiseModel, background: Floats | None, level: float) -> Instrument:
    """The cube's instrument, with the background that the start took off as its only one."""
    if field.structure is None or background is None:
        return cube.instrument
    flat = ChannelImages.of_product(background, np.ones(field.footprint.shape))
    parts = ChannelImages.sum([flat, field.structure.scaled(level)])
    assert parts is not None
    values = ChannelImages(field.on_all_channels(parts.spectra.T).T, parts.images)
    return replace(cube.instrument, backgrounds=(Background("templates" if cube.background is None else SKY, values),))


def without_negatives(task: StartTask, estimate: Estimate) -> Floats:
    """Clear the negative values that are noise: not those of a fixed spectrum, nor of a model that goes negative."""
    problem, spectra = task.problem, estimate.spectra.copy()
    noise = problem.spectrum_noise(spectra)
    for index in np.flatnonzero(task.nonnegative & ~task.fixed & (spectra.max(axis=0) > 0)).tolist():
        if (one := estimate.modelled.get(index)) is None:
            spectra[:, index] = without_noise_floor(spectra[:, index], noise[index], problem.between_channels)
        elif (shape := one.model.decode(one.coordinates)).min() > -0.01 * shape.max():
            spectra[:, index] = np.maximum(spectra[:, index], 0)
    return spectra


def _refined_background(problem: Problem, spectra: Floats) -> Floats:
    """What no spectrum explains of the whole field's mean goes to the background, as far as its noise allows."""
    subspace, background = problem.subspace, problem.field.background
    assert background is not None
    mean = subspace.mean * subspace.whitening
    unexplained = (mean - spectra @ np.linalg.lstsq(spectra, mean, rcond=None)[0]) / subspace.whitening
    ratio: Floats | float = 1 / FAINT_FRACTION  # of the variances of the faint spectrum and of the mean
    if problem.field.kind == "poisson":
        ratio *= np.maximum(background, 0.1 * background.mean()) * subspace.whitening**2
    return background + unexplained * ratio / (ratio + 2)


def _order(task: StartTask, estimate: Estimate) -> Ints:
    """Components keep their places in a continued run. Otherwise the identified come first, then the brightest."""
    problem = task.problem
    order = np.arange(problem.n)
    if task.started.any():
        return order
    totals = problem.images.sum(axis=(1, 2), dtype=float)
    flux = np.linalg.pinv(estimate.spectra) @ problem.basis @ totals * problem.unwhiten(estimate.spectra).sum(axis=0)
    free = sorted(set(task.unclaimed) - set(estimate.identified), key=lambda index: -flux[index])
    order[task.unclaimed] = [*estimate.identified, *free]
    return order
