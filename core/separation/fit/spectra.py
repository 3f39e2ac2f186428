"""The update of the free spectra and the background, by regressing each channel's residuals on the maps."""

from dataclasses import dataclass

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.separation.fit.crosstalk import Directions, mixture_precision
from unweave.core.separation.fit.curvature import Curvature
from unweave.core.separation.fit.dataset import Dataset
from unweave.core.separation.fit.scene import FreeComponent, Scene, without
from unweave.core.separation.fit.smoothness import Smoother, features_of
from unweave.core.separation.thresholds import without_noise_floor


@dataclass(frozen=True, eq=False)
class Regression:
    """The least-squares ``change`` in k spectra at fixed maps, and its 1σ ``noise``; both (k, channels)."""

    change: Floats
    noise: Floats


def regress(dataset: Dataset, curvature: Curvature, rows: list[int]) -> Regression:
    """Regress each channel's residuals on these `rows` of `Scene.multipliers`: change = fisher⁻¹ score.

    A coefficient that no data constrain gets a huge noise.
    """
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
    """For each free spectrum: its component, its least-squares step (channels,), and the step's mean χ² per channel.

    The step is projected out of the components' span, where any mixture fits as well, and out of the `directions`,
    which `Newton` solves.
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
    """Set each free component's ``spectrum`` from its ``unclipped`` one, by applying its constraints.

    One that is known to be smooth is smoothed, and with `spectra`, negative noise is cleared. A flat background is only
    clipped at 0, if the data are counts and there are no templates.
    """
    if not (free := _with_background(scene)):
        return
    for (index, component), noise in zip(free.items(), regress(dataset, curvature, list(free)).noise, strict=True):
        component.spectrum = values = component.unclipped
        if component is scene.background:
            alone = dataset.likelihood.counts and not dataset.backgrounds.templates
            component.spectrum = np.maximum(values, 0) if alone else values
        elif index in scene.known.smooth:
            smooth = Smoother(scene.known.bands, values, noise * dataset.noise_in_sums).smoothed()
            component.spectrum = np.maximum(smooth, 0) if spectra and smooth.max() > 0 else smooth
        elif spectra and values.max() > 0:
            cleared = without_noise_floor(values, float(np.median(noise)), dataset.between_channels)
            component.spectrum = cleared if cleared.any() else np.maximum(values, 0)


def remove_traces(dataset: Dataset, scene: Scene, curvature: Curvature, means: Floats, spread: Floats) -> Floats:
    """Remove crosstalk from each smooth spectrum, measured by how much of the others' narrow features it shows.

    Takes and returns the `spread` of the mixture, as from `JointDiagonaliser.spread`. Beside a moving line, the prior
    of `crosstalk` has done this already.
    """
    known, spread, sizes = scene.known, spread.copy(), np.linalg.norm(means, axis=1) + 1e-300
    noise = regress(dataset, curvature, list(range(curvature.channel_score.shape[1]))).noise * dataset.noise_in_sums
    others = [index for index in np.flatnonzero(~scene.moving_lines).tolist() if index not in known.smooth]
    features = np.reshape([features_of(known.bands, means[k], noise[k]) / sizes[k] for k in others], (-1, len(means.T)))
    others = [index for index, row in zip(others, features, strict=True) if row.any()]
    features = features[features.any(axis=1)]
    for index in (index for index in known.smooth if index in scene.free and len(others)):
        component = scene.free[index]
        hold = mixture_precision(sizes[index], float(np.median(noise[index] ** -2)), spread=1.0)
        smoother = Smoother(known.bands, component.unclipped, noise[index])
        traces, variances = smoother.traces(features, hold * np.eye(len(others)))
        taken = traces / sizes[others] @ means[others]
        component.unclipped, component.reference = component.unclipped - taken, component.reference - taken
        scene.maps[others] += np.outer(traces / sizes[others], scene.maps[index])
        measured = variances * hold < 0.5
        spread[others, index] = np.where(measured, np.sqrt(variances) / sizes[index], spread[others, index])
    return spread


def _with_background(scene: Scene) -> dict[int, FreeComponent]:
    """The spectra that the data alone decide, by their row in the multipliers."""
    fitted = scene.background is not None and not scene.background.fixed
    return scene.free | ({len(scene.components): scene.background} if fitted and scene.background else {})
