"""Setting a finished result up as a fit again, to ask more of it."""

from dataclasses import replace

import numpy as np

from unweave.core.arrays import Bools, Floats
from unweave.core.data.cube import Cube
from unweave.core.separation.cleaned import Cleaned
from unweave.core.separation.fit.dataset import Dataset
from unweave.core.separation.fit.optimiser import Optimiser
from unweave.core.separation.fit.photometry import Cutout, measure
from unweave.core.separation.fit.points import Point
from unweave.core.separation.fit.seeding import scene_of_result
from unweave.core.separation.fit.spectra import regress
from unweave.core.separation.mapping.spectra_fit import summed_error
from unweave.core.separation.result import Result
from unweave.core.separation.steps import Passing
from unweave.core.separation.subspace.problem import Problem


def revisit(cube: Cube, dataset: Dataset, result: Result) -> Passing[Optimiser]:
    """An optimiser that stands at the result, and has not yet read the cube."""
    weighed, scene = Cleaned.of(cube, result.outliers, patched=False), scene_of_result(cube, dataset, result)
    if (sources := result.point_sources) is not None:
        profile, spectra = (
            sources.profile.within(dataset.field.live),
            sources.spectra[:, dataset.field.live] * dataset.whitening,
        )
        points: list[Point] = []
        for y, x, spectrum in zip(sources.y, sources.x, spectra, strict=True):
            cutout = Cutout.read(weighed, dataset, y, x, profile.span, points)
            points.append(replace(measure(cutout, y, x, profile).point, spectrum=spectrum))
            yield
        scene.points = tuple(points)
    return Optimiser(weighed, dataset, scene, scene.mapped)


def region_spectra(cube: Cube, problem: Problem, result: Result, region: Bools) -> Passing[tuple[Floats, Floats]]:
    """(n, channels): the fitted spectra summed over the region, plus what its residuals ask for; and the errors."""
    dataset = Dataset.of(cube, problem)
    optimiser = yield from revisit(cube, dataset, result)
    scene, inside = optimiser.scene, region.ravel()
    scene.window = region
    curvature = yield from optimiser.linearised()
    n = len(scene.components)
    asked = regress(dataset, curvature, list(range(n)))
    totals, variance = curvature.amplitudes[:, inside].sum(axis=1), np.einsum("iip->ip", curvature.covariance) * inside
    values, shapes = np.zeros((2, n, len(dataset.flux)))
    for index in range(n):
        values[index] = yield from scene.summed(index, curvature.amplitudes[index] * inside)
        shapes[index] = (yield from scene.summed(index, variance[index])) / variance[index].sum()
    values += totals[:, None] * asked.change
    errors = summed_error(
        problem, totals, variance.sum(axis=1), shapes / dataset.whitening, asked.noise / dataset.whitening
    )
    return dataset.field.on_all_channels((values / dataset.whitening).T).T, dataset.field.on_all_channels(errors.T).T
