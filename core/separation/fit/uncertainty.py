"""Errors from the curvature of the objective at its optimum."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from unweave.core.arrays import Floats
from unweave.core.separation.fit import stacks
from unweave.core.separation.fit.empty_sky import EmptySky
from unweave.core.separation.fit.newton import Newton, Step
from unweave.core.separation.fit.optimiser import Optimiser
from unweave.core.separation.steps import Passing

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


def uncertainty(optimiser: Optimiser, spread: Floats) -> Passing[Uncertainty]:
    """`spread` [k, i] is how much of unit spectrum k the maps' sparsity would allow in the free unit spectrum i.

    Where some parameters vary, the others probably do too, below what the data can show. So fluxes and means get the
    errors of a fit in which they do, plus the distance to that fit.
    """
    newton, scene, shape = optimiser.newton, optimiser.scene, optimiser.dataset.shape
    step, d = optimiser.selection.widened(newton) or optimiser.step, len(newton.parameters)
    covariance, own = _with_scatter(newton, step), [newton.parameters.index(one) for one in step.mapped]
    yield

    def variance(by_shared: Floats, by_maps: Floats) -> float:
        """Of a quantity with these derivatives."""
        given = 0.0
        if step.system is not None:
            given, more = step.system.propagated(by_maps.reshape(-1, *shape))
            by_shared = by_shared + more
        return max(given + float(by_shared @ covariance @ by_shared), 0)

    guide, per_amplitude = newton.guide, newton.directions.means @ newton.dataset.flux
    totals, fluxes = newton.curvature.amplitudes.sum(axis=1), _given_the_spectra(newton, spread, optimiser.empty_sky)
    further = step.change - optimiser.step.change
    for index, mixing in enumerate(newton.curvature.mixing):
        slopes = -mixing * per_amplitude[index]
        by_shared = (slopes @ guide.T)[newton.columns, newton.owners]
        leaks = np.flatnonzero((newton.owners == index) & (newton.columns >= d))
        by_shared[leaks] += totals[index] * newton.directions.spectra[newton.columns[leaks] - d] @ newton.dataset.flux
        fluxes[index] += variance(by_shared, slopes[own] * guide[newton.owners[own]]) + np.vdot(slopes, further) ** 2
        yield
    means = {}
    for place, (index, axis) in enumerate(newton.parameters):
        shares = flux_shares(newton, index)
        total = variance(
            np.eye(len(step.shared))[place], np.outer([one == (index, axis) for one in step.mapped], shares)
        )
        total += (further[place] @ guide[index] / (guide[index] @ guide[index] + 1e-300)) ** 2
        if (image := scene.modelled[index].maps.get(axis)) is not None:  # the shares are noisy too
            noise = newton.curvature.covariance[index, index] * (shares != 0) * newton.dataset.pixel_correlation
            flux = newton.curvature.amplitudes[index, shares != 0].sum()
            total += min(float((image - image @ shares) ** 2 @ noise / (flux**2 + 1e-300)), float(np.var(image)))
        means[index, axis] = float(total**0.5)
    maps, step = {}, optimiser.step
    if step.system is not None:
        own = [newton.parameters.index(one) for one in step.mapped]
        images = yield from step.system.variances(_with_scatter(newton, step), own)
        maps = {parameter: np.sqrt(image).ravel() for parameter, image in zip(step.mapped, images, strict=True)}
    return Uncertainty(np.sqrt(fluxes), means, maps)


def _with_scatter(newton: Newton, step: Step) -> Floats:
    """The shared numbers' covariance, when they follow the uncertain centres of their priors."""
    held = np.flatnonzero(np.diag(newton.scatter))
    following = step.covariance[:, held] @ np.linalg.inv(step.covariance[np.ix_(held, held)])
    return np.asarray(step.covariance + following @ newton.scatter[np.ix_(held, held)] @ following.T)


def _given_the_spectra(newton: Newton, spread: Floats, empty_sky: EmptySky | None) -> Floats:
    """(n,): the fluxes' variance from each pixel's noise, and from what the likelihood cannot tell apart: a flat
    background from a level in the maps, and one mixture of free spectra from another.
    """
    dataset, scene, means = newton.dataset, newton.scene, newton.directions.means
    footprint, per_amplitude = dataset.field.footprint, means @ dataset.flux
    pixels = stacks.diagonal(newton.curvature.covariance)
    summed = pixels[:, footprint.ravel()].sum(axis=1)
    correlation = np.array([dataset.correlation(row[None]) for row in means])
    if empty_sky is not None:
        summed += (
            empty_sky.variance(newton.curvature, int(footprint.sum()), dataset.pixel_correlation)
            / dataset.pixel_correlation
        )
    variance = np.maximum(summed, 0) * per_amplitude**2 * correlation
    sizes, totals = np.linalg.norm(means, axis=1) + 1e-300, newton.curvature.amplitudes.sum(axis=1)
    for index in scene.free:
        moved = (spread[:, index] * sizes[index] * totals[index] * per_amplitude / sizes) ** 2
        moved[[index, *(k for k, one in scene.modelled.items() if one.is_moving_line)]] = 0
        variance += moved
        variance[index] += moved.sum()
    return np.asarray(variance)
