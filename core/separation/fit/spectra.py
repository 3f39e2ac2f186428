"""The step in what has a number for each channel: the free spectra, the background, and the models' discrepancies."""

from dataclasses import dataclass

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.separation.fit.crosstalk import Directions
from unweave.core.separation.fit.curvature import Curvature
from unweave.core.separation.fit.dataset import Dataset
from unweave.core.separation.fit.scene import Scene, without
from unweave.core.separation.thresholds import without_noise_floor


@dataclass(frozen=True, eq=False)
class Regression:
    """(k, channels): the ``change`` that the residuals ask of some spectra, given the maps, and its ``noise``."""

    change: Floats
    noise: Floats


def regress(dataset: Dataset, curvature: Curvature, rows: list[int]) -> Regression:
    """Regress each channel's residuals on these `rows` of the multipliers. What no data show gets a huge noise."""
    matrices = curvature.channel_fisher[np.ix_(range(len(dataset.flux)), rows, rows)]
    sizes = np.sqrt(np.maximum(np.einsum("jii->ji", matrices), 0))
    scales = 1 / np.maximum(sizes, 1e-6 * sizes.max(axis=0) + 1e-100)
    scaling = scales[:, :, None] * scales[:, None, :]
    unit = matrices * scaling
    np.einsum("jii->ji", unit)[:] = 1 + 1e-9
    covariance = np.linalg.inv(unit) * scaling
    noise = np.sqrt(np.abs(np.einsum("jii->ij", covariance)) * dataset.pixel_correlation)
    return Regression(np.einsum("jik,jk->ij", covariance, curvature.channel_score[:, rows]), noise)


def move_free_spectra(
    dataset: Dataset,
    scene: Scene,
    curvature: Curvature,
    directions: Directions,
    *,
    nonnegative: bool,
    dry: bool = False,
) -> float:
    """Let them follow the residuals, outside the components' span and the `directions`. Returns the step's mean χ².

    Within the span any mixture fits as well, and the directions are `Newton`'s to solve.
    """
    free = scene.free
    if scene.background is not None and not scene.background.fixed:
        free[len(scene.components)] = scene.background
    if not free:
        return 0.0
    found, held, largest = (
        regress(dataset, curvature, list(free)),
        np.vstack([directions.means, directions.spectra]),
        0.0,
    )
    for (index, component), change, noise in zip(free.items(), found.change, found.noise, strict=True):
        before = directions.means[index] if index < len(directions.means) else component.spectrum
        step = without((before + change - component.unclipped)[None] / noise, held / noise)[0]
        largest = max(largest, float(np.mean(step**2)))
        if dry:
            continue
        component.spectrum = component.unclipped = component.unclipped + step * noise
        if component is scene.background:
            component.spectrum = (
                np.maximum(component.unclipped, 0) if dataset.likelihood.positive else component.spectrum
            )
        elif nonnegative and component.unclipped.max() > 0:
            typical = float(np.median(noise))
            component.spectrum = without_noise_floor(component.unclipped, typical, dataset.between_channels)
    return largest
