"""Errors from the curvature of the objective at its optimum."""

from dataclasses import dataclass

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.data.cube import FAINT_FRACTION
from unweave.core.separation.fit import stacks
from unweave.core.separation.fit.newton import Newton, Step
from unweave.core.separation.steps import Passing
from unweave.core.separation.subspace.background import faint_pixels

_DIM_FRACTION = 0.4


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """1σ errors: of the ``fluxes`` (n,), and in the models' coordinates of the ``means`` of the parameters and of the
    ``maps`` (pixels,) of those that vary, by component and axis.
    """

    fluxes: Floats
    means: dict[tuple[int, int], float]
    maps: dict[tuple[int, int], Floats]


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
        weights = scene.brightness(parameter[0])
        by_maps = np.outer([one == parameter for one in step.mapped], weights / (weights.sum() + 1e-300))
        means[parameter] = variance(np.eye(len(step.shared))[place], by_maps) ** 0.5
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
        moved[[index, *(k for k, one in scene.modelled.items() if one.is_line and one.maps)]] = 0
        variance += moved
        variance[index] += moved.sum()
    return np.asarray(variance)
