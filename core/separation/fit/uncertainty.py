"""Errors from the curvature of the objective at its optimum."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from unweave.core.arrays import Floats
from unweave.core.data.cube import FAINT_FRACTION
from unweave.core.separation.fit import stacks
from unweave.core.separation.fit.newton import Newton, Step
from unweave.core.separation.steps import Passing
from unweave.core.separation.subspace.background import faint_pixels

_DIM_FRACTION = 0.4
# Below this signal-to-noise ratio of its flux, the unbiased map is too noisy to weigh a mean.
_MEASURED = 10


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """1σ errors: of the ``fluxes`` (n,), and in the models' coordinates of the ``means`` of the parameters and of the
    ``maps`` (pixels,) of those that vary, by component and axis.
    """

    fluxes: Floats
    means: dict[tuple[int, int], float]
    maps: dict[tuple[int, int], Floats]


def flux_shares(newton: Newton, index: int) -> Floats:
    """(pixels,): each one's share of a component's flux, for a mean that does not favour the brightest.

    They are those of the unbiased map, in and beside the places where the component shows.
    """
    scene, shape, amplitudes = newton.scene, newton.dataset.shape, newton.curvature.amplitudes[index]
    shows = ndimage.binary_dilation((scene.brightness(index) > scene.error[index]).reshape(shape), iterations=2).ravel()
    shows &= newton.dataset.field.footprint.ravel()
    noise = np.sqrt(newton.curvature.covariance[index, index] @ shows * newton.dataset.pixel_correlation)
    if abs(amplitudes @ shows) > _MEASURED * noise:
        return np.asarray(amplitudes * shows / (amplitudes @ shows))
    weights = scene.brightness(index) + 1e-300
    return np.asarray(weights / weights.sum())


def uncertainty(newton: Newton, step: Step, spread: Floats) -> Passing[Uncertainty]:
    """`spread` [k, i] is how much of unit spectrum k the maps' sparsity would allow in the free unit spectrum i."""
    scene, shape = newton.scene, newton.dataset.shape
    centred = step.covariance
    held = np.flatnonzero(np.diag(newton.scatter))
    if held.size:  # the other numbers follow a shift in where a prior is centred
        following = step.covariance[:, held] @ np.linalg.inv(step.covariance[np.ix_(held, held)])
        centred = step.covariance + following @ newton.scatter[np.ix_(held, held)] @ following.T

    def variance(by_shared: Floats, by_maps: Floats) -> float:
        """Of a quantity with these derivatives."""
        own = 0.0
        if step.system is not None:
            own, more = step.system.propagated(by_maps.reshape(-1, *shape))
            by_shared = by_shared + more
        return max(own + float(by_shared @ centred @ by_shared), 0)

    own = [newton.parameters.index(one) for one in step.mapped]
    guide, per_amplitude = newton.guide, newton.directions.means @ newton.dataset.flux
    totals, fluxes = newton.curvature.amplitudes.sum(axis=1), _given_the_spectra(newton, spread)
    for index, mixing in enumerate(newton.curvature.mixing):
        by_shared = -(mixing @ guide.T)[newton.columns, newton.owners] * per_amplitude[index]
        leaks = np.flatnonzero((newton.owners == index) & (newton.columns >= len(newton.parameters)))
        added = newton.directions.spectra[newton.columns[leaks] - len(newton.parameters)]
        by_shared[leaks] += totals[index] * added @ newton.dataset.flux
        fluxes[index] += variance(by_shared, -mixing[own] * guide[newton.owners[own]] * per_amplitude[index])
    means = {}
    for place, parameter in enumerate(newton.parameters):
        weights = flux_shares(newton, parameter[0])
        by_maps = np.outer([one == parameter for one in step.mapped], weights)
        total = variance(np.eye(len(step.shared))[place], by_maps)
        if (image := scene.modelled[parameter[0]].maps.get(parameter[1])) is not None:  # the weights are noisy too
            noise = (
                newton.curvature.covariance[parameter[0], parameter[0]]
                * (weights != 0)
                * newton.dataset.pixel_correlation
            )
            flux = newton.curvature.amplitudes[parameter[0]][weights != 0].sum()
            total += min(float((image - image @ weights) ** 2 @ noise / (flux**2 + 1e-300)), float(np.var(image)))
        means[parameter] = total**0.5
    maps = {}
    if step.system is not None:
        images = yield from step.system.variances(centred, own)
        maps = {parameter: np.sqrt(image).ravel() for parameter, image in zip(step.mapped, images, strict=True)}
    return Uncertainty(np.sqrt(fluxes), means, maps)


def _given_the_spectra(newton: Newton, spread: Floats) -> Floats:
    """(n,): the fluxes' variance from each pixel's noise, and from what the likelihood cannot tell apart: a flat
    background from a level in the maps, and one mixture of free spectra from another.
    """
    dataset, scene, means = newton.dataset, newton.scene, newton.directions.means
    footprint, per_amplitude = dataset.field.footprint, means @ dataset.flux
    pixels = stacks.diagonal(newton.curvature.covariance)
    summed = pixels[:, footprint.ravel()].sum(axis=1)
    if scene.background is not None and not scene.background.fixed:
        total = (per_amplitude @ scene.maps).reshape(footprint.shape)
        faint, dim = (faint_pixels(total, footprint, share).ravel() for share in (FAINT_FRACTION, _DIM_FRACTION))
        summed += pixels[:, faint].sum(axis=1) * (1 / FAINT_FRACTION - 2) / FAINT_FRACTION
        # A map that is still falling where the sky is faintest goes on under the background by about as much.
        if (rim := dim & ~faint).any():
            amplitudes = newton.curvature.amplitudes
            fall = amplitudes[:, rim].mean(axis=1) - amplitudes[:, faint].mean(axis=1)
            noise = sum(pixels[:, some].mean(axis=1) / some.sum() for some in (rim, faint))
            summed += np.maximum(fall**2 - 2 * noise, 0) * footprint.sum() ** 2
    variance = summed * per_amplitude**2 * [dataset.correlation(row[None]) for row in means]
    sizes, totals = np.linalg.norm(means, axis=1) + 1e-300, newton.curvature.amplitudes.sum(axis=1)
    for index in scene.free:
        moved = (spread[:, index] * sizes[index] * totals[index] * per_amplitude / sizes) ** 2
        moved[[index, *(k for k, one in scene.modelled.items() if one.is_moving_line)]] = 0
        variance += moved
        variance[index] += moved.sum()
    return np.asarray(variance)
