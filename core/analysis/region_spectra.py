"""The components' spectra within a region of the sky."""

import numpy as np

from unweave.core.arrays import Bools, Floats
from unweave.core.data.cube import Cube
from unweave.core.errors import InputError
from unweave.core.separation.cleaned import Cleaned
from unweave.core.separation.fit.revisiting import region_spectra
from unweave.core.separation.mapping.fitted import check_shape
from unweave.core.separation.mapping.maps import linear_maps
from unweave.core.separation.mapping.spectra_fit import free_spectra, summed_error
from unweave.core.separation.result import Result
from unweave.core.separation.steps import Checkpoint, Passing, carry_on, outcome
from unweave.core.separation.subspace.problem import compress


def fit_spectra(cube: Cube, result: Result, mask: Bools, checkpoint: Checkpoint = carry_on) -> tuple[Floats, Floats]:
    """Each component's unconstrained spectrum summed over the (ny, nx) `mask`, and its error: both (n, channels)."""
    return outcome(_fitting(cube, result, mask), checkpoint)


def _fitting(cube: Cube, result: Result, mask: Bools) -> Passing[tuple[Floats, Floats]]:
    check_shape(cube, result)
    problem = yield from compress(Cleaned.of(cube, result.outliers), len(result.spectra), result.recipe.settings)
    if result.background is not None:
        problem = problem.with_background(result.background[problem.field.live])
    region = mask & problem.field.footprint
    if region.sum() < problem.n:
        raise InputError(
            f"The region holds {region.sum()} pixels of the field of view, too few to fit {problem.n} spectra. "
            "Draw a larger one."
        )
    if result.coordinates or result.point_sources is not None or len(result.outliers):
        return (yield from region_spectra(cube, problem, result, region))
    field = problem.field
    spectra = result.spectra.T[field.live]
    maps = yield from linear_maps(cube, problem, spectra)
    free = yield from free_spectra(cube, problem, spectra, maps.values, np.nan_to_num(result.denoised_maps), region)
    flux, variance = (each[:, region].sum(axis=1) for each in np.broadcast_arrays(maps.values, maps.variance))
    errors = summed_error(problem, flux, variance, spectra.T, free.errors.T)
    return field.on_all_channels(free.spectra * flux).T, field.on_all_channels(errors.T).T
