"""The step in what has a number for each channel: the free spectra, the background, and the models' discrepancies."""

from dataclasses import dataclass

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.separation.fit.crosstalk import Directions
from unweave.core.separation.fit.curvature import Curvature
from unweave.core.separation.fit.dataset import Dataset
from unweave.core.separation.fit.scene import FreeComponent, Scene, without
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


def free_steps(
    dataset: Dataset, scene: Scene, curvature: Curvature, directions: Directions
) -> list[tuple[FreeComponent, Floats, float]]:
    """Each free spectrum, the change that the residuals ask of it, and the mean χ² of that.

    It lies outside the components' span, where any mixture fits as well, and the `directions`, which `Newton` solves.
    """
    free, steps = _with_background(scene), []
    if not free:
        return []
    found = regress(dataset, curvature, list(free))
    for component, change, noise in zip(free.values(), found.change, found.noise, strict=True):
        held = np.vstack([directions.means, directions.spectra])
        if component is scene.background and scene.moving_lines.any():  # no map of such a line can stand in for it
            held = np.vstack([directions.means[~scene.moving_lines], directions.spectra[len(directions.varying) :]])
        scale = component.open / noise
        step = without((component.spectrum + change - component.unclipped)[None] * scale, held * scale)[0]
        steps.append((component, step * noise, float(np.mean(step**2))))
    return steps


def clear_negatives(dataset: Dataset, scene: Scene, curvature: Curvature, *, spectra: bool) -> None:
    """Set each free spectrum from its unclipped one: without negative noise if `spectra` must be, and among counts."""
    if not (free := _with_background(scene)):
        return
    for component, noise in zip(free.values(), regress(dataset, curvature, list(free)).noise, strict=True):
        component.spectrum = values = component.unclipped
        if component is scene.background:
            alone = dataset.likelihood.counts and not dataset.backgrounds.templates
            component.spectrum = np.maximum(values, 0) if alone else values
        elif spectra and values.max() > 0:
            cleared = without_noise_floor(values, float(np.median(noise)), dataset.between_channels)
            component.spectrum = cleared if cleared.any() else np.maximum(values, 0)


def _with_background(scene: Scene) -> dict[int, FreeComponent]:
    """The spectra that the data alone decide, by their row in the multipliers."""
    fitted = scene.background is not None and not scene.background.fixed
    return scene.free | ({len(scene.components): scene.background} if fitted and scene.background else {})
