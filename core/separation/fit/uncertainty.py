"""Errors from the curvature of the objective at its optimum (the Laplace approximation).

To the noise of each pixel are added the errors that pixels share: those of the spectra and parameters, of the
backgrounds' levels, and of the unmixing of the free spectra.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy import ndimage

from unweave.core.arrays import Floats
from unweave.core.models.projection import unit_rows
from unweave.core.separation.error_model import ErrorModel
from unweave.core.separation.fit import stacks
from unweave.core.separation.fit.confinement import fitted_pixels, sky_pixels
from unweave.core.separation.fit.crosstalk import Directions, crosstalk_prior
from unweave.core.separation.fit.empty_sky import EmptySky
from unweave.core.separation.fit.newton import Newton, Step
from unweave.core.separation.fit.optimiser import Optimiser
from unweave.core.separation.fit.propagation import Propagator
from unweave.core.separation.fit.scene import FreeComponent
from unweave.core.separation.linear import bin_images
from unweave.core.separation.mapping.fitted import spectrum_fluxes
from unweave.core.separation.steps import Passing

# Below this signal-to-noise ratio of its flux, the unbiased map is too noisy to weigh a mean.
MEASURED = 10
# The errors that pixels share are kept on this many cells across the field, or more where the knots are closer.
_CELLS = 64
# One Gauss-Newton step goes only part of the way to the fit without a prior, so its length is multiplied by this.
_WHOLE_WAY = 1.5
# Sparsity errs by these multiples of its `spread`: between unrelated maps, and between those that correlate by 1/2.
_UNRELATED, _RELATED = 0.4, 1.5
# A spectrum's features are sparse, so their median size understates one by this factor.
_SPARSE_FEATURES = 1.5


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The 1σ errors of a fit.

    ``fluxes`` (n,) are those of the components' total fluxes. ``means`` and ``maps`` are those of each parameter's mean
    and of its (pixels,) map, in the model's coordinates, by (component, axis). ``shares`` (n, pixels) are the weights
    of the means, and ``model`` gives the errors of any region.
    """

    fluxes: Floats
    means: dict[tuple[int, int], float]
    maps: dict[tuple[int, int], Floats]
    shares: Floats
    model: ErrorModel


def uncertainty(optimiser: Optimiser, spread: Floats, detected: Floats) -> Passing[Uncertainty]:
    """Compute the errors of a settled fit.

    `spread` [k, i] is how much of unit spectrum k the maps' sparsity would allow in the free unit spectrum i.
    `detected` is the flux of a unit amplitude, as (n, pixels) or (n, 1).
    """
    newton, scene, shape = optimiser.newton, optimiser.scene, optimiser.dataset.shape
    footprint, n = optimiser.dataset.field.footprint.ravel(), len(scene.components)
    yield
    detected = detected * (footprint & fitted_pixels(optimiser.dataset, scene))
    shares = np.array([_flux_shares(newton, index, detected[index]) for index in range(n)])
    yield
    model = yield from _error_model(optimiser, spread, detected, shares)
    yield
    coordinates = {
        i: one.coordinates(slice(None)).T.reshape(-1, *shape) for i, one in scene.modelled.items() if one.maps
    }
    fluxes = np.sum(newton.curvature.amplitudes * detected, axis=1)
    inside = shares if footprint.all() else shares[:, footprint]
    covariance = Propagator(model, coordinates).covariance(np.flatnonzero(footprint), fluxes, inside)
    errors = np.sqrt(np.maximum(np.diag(covariance), 0))
    yield
    maps, step = {}, optimiser.step
    if step.system is not None:
        own = [newton.parameters.index(one) for one in step.mapped]
        images = yield from step.system.variances(_with_scatter(newton, step), own)
        maps = {parameter: np.sqrt(image).ravel() for parameter, image in zip(step.mapped, images, strict=True)}
    return Uncertainty(errors[:n], dict(zip(newton.parameters, errors[n:].tolist(), strict=True)), maps, shares, model)


def _flux_shares(newton: Newton, index: int, detected: Floats) -> Floats:
    """(pixels,): each pixel's share of a component's flux, which sum to 1.

    They come from the least-squares map, in and beside the places where the component is detected, so that a mean does
    not favour the brightest. If that flux is too noisy they come from the denoised map.
    """
    scene, shape, fluxes = newton.scene, newton.dataset.shape, newton.curvature.amplitudes[index] * detected
    shows = ndimage.binary_dilation((scene.brightness(index) > scene.error[index]).reshape(shape), iterations=2).ravel()
    variance = (newton.curvature.covariance[index, index] * detected**2) @ shows * newton.dataset.pixel_correlation
    if abs(fluxes @ shows) > MEASURED * np.sqrt(variance):
        return np.asarray(fluxes * shows / (fluxes @ shows))
    weights = scene.brightness(index) * np.abs(detected) + 1e-300 * newton.dataset.field.footprint.ravel()
    return np.asarray(weights / weights.sum())


def _error_model(optimiser: Optimiser, spread: Floats, detected: Floats, shares: Floats) -> Passing[ErrorModel]:
    """Build the `ErrorModel`: each pixel's noise, and the modes of the errors that pixels share.

    Where some parameters vary, the others probably do too, below what the data can show. So the errors are those of a
    fit in which they do, with the distance to that fit as one more mode.
    """
    newton, dataset, shape = optimiser.newton, optimiser.dataset, optimiser.dataset.shape
    step, means = optimiser.selection.widened(newton) or optimiser.step, newton.directions.means
    yield
    spacing = max(shape) if step.system is None else step.system.splines.spacing
    side, own = max(min(int(spacing), -(-max(shape) // _CELLS)), 1), [newton.parameters.index(p) for p in step.mapped]

    def in_cells(images: Floats) -> Floats:
        return bin_images(images.reshape(*images.shape[:-1], *shape), side).astype(np.float32)

    between_channels = np.array([[dataset.correlation(row[None])] for row in means]) / dataset.pixel_correlation
    noise = np.sqrt(np.maximum(stacks.diagonal(newton.curvature.covariance), 0) * between_channels) * np.abs(detected)
    if newton.scene.points:
        noise = np.hypot(noise, _confusion(newton, detected))
    units = np.array([np.median(row[dataset.field.footprint.ravel()]) for row in noise])
    units = np.where(units > 0, units, 1)
    detected = detected / units[:, None]
    noise /= units[:, None]
    yield

    area, modes = in_cells(np.ones(noise.shape[1])), []
    for levels, maps, amplitudes, _ in _modes(optimiser, step):
        amplitudes *= detected
        modes.append((levels, in_cells(maps) / area, in_cells(amplitudes)))
        del amplitudes, _  # they are large, and the next mode's take their place
        yield
    level_modes, map_modes, flux_modes = (np.array(part) for part in zip(*modes, strict=True))
    light = np.sum(np.abs(newton.scene.maps * detected), axis=0) + 0.1 * noise.mean(axis=0) + 1e-20
    rows, columns = np.ix_(*(np.arange(length) // side for length in shape))
    guide = newton.guide[newton.owners[own]]
    yield
    mixture = _mixture(newton, spread)
    yield
    return ErrorModel(
        units=units,
        parameters=np.array(newton.parameters, int).reshape(-1, 2),
        mapped=np.array(own, int),
        shares=shares.reshape(-1, *shape).astype(np.float32),
        noise=noise.reshape(-1, *shape).astype(np.float32),
        correlation=float(dataset.pixel_correlation),
        level_modes=level_modes,
        map_modes=map_modes,
        flux_modes=flux_modes,
        information=in_cells(newton.map_information(step.mapped)),
        log_stiffness=np.zeros(0) if step.system is None else step.system.log_stiffness,
        spacing=float(spacing),
        slopes=in_cells(-newton.curvature.mixing[:, own] * guide * detected[:, None]),
        empty_sky=in_cells(_level_errors(newton, step, optimiser.empty_sky, detected)) * (side**2 / area),
        mixture=mixture,
        side=side,
        light=(light.reshape(shape) / in_cells(light)[rows, columns]).astype(np.float32),
    )


def shared_changes(optimiser: Optimiser) -> Iterator[Floats]:
    """Independent 1σ changes of what all pixels share, each as (columns, pixels) amounts of the spectral columns."""
    return (change for *_, change in _modes(optimiser, optimiser.step))


def _modes(optimiser: Optimiser, step: Step) -> Iterator[tuple[Floats, Floats, Floats, Floats]]:
    """The error modes: independent 1σ changes of the shared unknowns, and then the systematic ones.

    Those are the differences from the fit to this `step`, and to a fit that does not hold a continuum smooth under a
    line. Each mode is a change of the parameters' levels (D,), of the step's maps (d, pixels), of the amplitudes (n,
    pixels) and of the spectral columns (columns, pixels).
    """
    newton, fitted, count = optimiser.newton, optimiser.step, len(optimiser.newton.parameters)
    dataset, own = newton.dataset, [newton.parameters.index(one) for one in step.mapped]
    n, covariance = len(newton.scene.components), _with_scatter(newton, step)
    if (direction := _template_direction(newton, step)) is not None:  # `_level_errors` holds that part
        others = np.eye(len(covariance))
        others[newton.levels, newton.levels] -= np.outer(*direction)
        covariance = others @ covariance @ others.T
    # The flux of a free spectrum changes with its shape, by this share for a unit of each shared number.
    leaks = np.flatnonzero((newton.columns >= count) & (newton.owners < n))
    gains = np.zeros((n, len(covariance)))
    gains[newton.owners[leaks], leaks] = newton.directions.spectra[newton.columns[leaks] - count] @ dataset.flux
    gains /= spectrum_fluxes(newton.directions.means.T, dataset.flux)[:, None]

    def mode(shared: Floats, maps: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        per_owner = np.zeros((len(step.change), len(newton.guide)))
        per_owner[newton.columns, newton.owners] = shared
        change = per_owner @ newton.guide
        change[own] += maps * newton.guide[newton.owners[own]]
        moved = (gains @ shared)[:, None] * newton.curvature.amplitudes
        for run in stacks.runs(moved.shape[1], n * len(change)):
            moved[:, run] -= stacks.times(newton.curvature.mixing[..., run].astype(float), change[:, run])
        if optimiser.empty_sky is not None:  # the flat background takes up what they gain there
            moved -= optimiser.empty_sky.mean(moved)[:, None]
        return shared[:count], maps, moved, change

    sizes = np.sqrt(np.abs(np.diag(covariance))) + 1e-150
    values, vectors = np.linalg.eigh(covariance / np.outer(sizes, sizes))
    for shift in (vectors * np.sqrt(np.maximum(values, 0))).T * sizes:
        yield mode(shift, step.maps if step.system is None else step.system.following(shift).reshape(len(own), -1))
    places, further = [step.mapped.index(one) for one in fitted.mapped], step.maps.copy()
    further[places] -= fitted.maps
    yield mode(step.shared - fitted.shared, further)
    if len(newton.directions.lines) and fitted.system is not None:
        loose, further = _without_smoothness(newton, fitted), np.zeros(step.maps.shape)
        shift, further[places] = loose.shared - fitted.shared, loose.maps - fitted.maps
        chi2 = float(shift[leaks] @ np.linalg.solve(loose.covariance[np.ix_(leaks, leaks)], shift[leaks]))
        length = _WHOLE_WAY * np.sqrt(max(1 - 2 * len(leaks) / max(chi2, 1e-300), 0))  # 0 if it is noise
        yield mode(length * shift, length * further)


class _Trusting(Newton):
    """Normal equations that take a moving line's residuals at face value, as evidence on the continuum under it."""

    def _discount_mimicry(self) -> None:
        pass


def _without_smoothness(newton: Newton, fitted: Step) -> Step:
    """The step when free spectra need not be smooth under a moving line, as stars with absorption lines are not."""
    assert fitted.system is not None
    directions = replace(newton.directions, lines=newton.directions.lines[:0])
    loose = _Trusting(newton.dataset, newton.scene, newton.curvature, directions, nonnegative=False, apart=newton.apart)
    stiffness = dict(zip(fitted.mapped, fitted.system.log_stiffness.tolist(), strict=True))
    return loose.solve(stiffness, fitted.system.splines.spacing)


def _with_scatter(newton: Newton, step: Step) -> Floats:
    """The shared unknowns' covariance C, plus the uncertainty S of their priors' centres: C + J S Jᵀ.

    J = C[:, h] C[h, h]⁻¹ is the regression of all the unknowns on those, h, whose centres are uncertain.
    """
    held = np.flatnonzero(np.diag(newton.scatter))
    following = step.covariance[:, held] @ np.linalg.inv(step.covariance[np.ix_(held, held)])
    return np.asarray(step.covariance + following @ newton.scatter[np.ix_(held, held)] @ following.T)


def _confusion(newton: Newton, detected: Floats) -> Floats:
    """(n, pixels): as noise, the flux that each point source may have taken from the maps under it, or left in them."""
    dataset, maps = newton.dataset, np.abs(newton.scene.maps).reshape(-1, *newton.dataset.shape)
    variance, per_amplitude = np.zeros(maps.shape), np.abs(newton.directions.means @ dataset.flux)
    for point in newton.scene.points:
        image = np.maximum(point.profile.image(point.y, point.x, point.core), 0)
        under = np.tensordot(maps[:, *point.core], image, 2)
        amplitudes = point.confusion * under / (under @ per_amplitude + 1e-300)
        variance[:, *point.core] += np.multiply.outer(amplitudes**2, image / image.sum())
    return np.asarray(np.sqrt(variance.reshape(detected.shape) / dataset.pixel_correlation) * np.abs(detected))


def _template_direction(newton: Newton, step: Step) -> tuple[Floats, Floats] | None:
    """The 1σ change of the background templates' levels that most changes the empty sky's flux, and its dual vector.

    With their covariance C and that flux's gradient g, these are C g / σ and g / σ, where σ² = gᵀ C g. None unless the
    empty sky has set the levels.
    """
    if newton.empty is None or len(newton.scene.components) in newton.leaks:
        return None
    mixing = newton.curvature.mixing[:, newton.columns[newton.levels]][..., newton.empty.pixels]
    slopes = newton.directions.means @ newton.dataset.flux @ mixing.sum(axis=-1, dtype=float)
    pulled = step.covariance[newton.levels, newton.levels] @ slopes
    size = np.sqrt(slopes @ pulled) + 1e-300
    return pulled / size, slopes / size


def _level_errors(newton: Newton, step: Step, empty_sky: EmptySky | None, detected: Floats) -> Floats:
    """(2, n, pixels): `ErrorModel.empty_sky`, the error of the maps' zero levels, which trade against a background."""
    if newton.empty is not None and (direction := _template_direction(newton, step)) is not None:
        moved = np.tensordot(direction[0], newton.curvature.mixing[:, newton.columns[newton.levels]], (0, 1)) * detected
        return np.array([moved, moved * newton.empty.pixels * newton.empty.emptiness])
    if empty_sky is None:
        return np.zeros((2, *detected.shape))
    dataset = newton.dataset
    level = np.sqrt(empty_sky.variance(newton.curvature, int(dataset.field.footprint.sum()), dataset.pixel_correlation))
    variance = stacks.diagonal(newton.curvature.covariance) * dataset.pixel_correlation
    weights = empty_sky.depth * empty_sky.pixels
    overlap = variance * weights / weights.sum() / np.where(level > 0, level, np.inf)[:, None]
    return np.array([level[:, None] * detected, overlap * detected])


def _mixture(newton: Newton, spread: Floats) -> Floats:
    """(n, n): `ErrorModel.mixture`, the error of the unmixing of the free spectra, which the likelihood leaves open."""
    scene, means = newton.scene, newton.directions.means
    if not scene.free:
        return np.zeros(spread.shape)
    fluxes = spectrum_fluxes(means.T, newton.dataset.flux) / (np.linalg.norm(means, axis=1) + 1e-300)
    maps = scene.maps[:, newton.dataset.field.footprint.ravel()]
    maps = unit_rows(maps - maps.mean(axis=1, keepdims=True))
    spread = spread * np.interp(maps @ maps.T, (0, 0.5), (_UNRELATED, _RELATED))
    for (line, model), (index, free) in product(scene.modelled.items(), scene.free.items()):
        if model.is_line:
            spread[line, index] = 0 if model.maps else min(spread[line, index], _hidden_line(newton, line, free))
    lit = sky_pixels(newton.dataset, scene).reshape(len(means), -1)
    spread = spread * ~((~lit * 1.0) @ (lit * scene.maps**2).T > 0.1 * np.sum(scene.maps**2, axis=1))  # the data tell
    np.fill_diagonal(spread, 0)
    return np.asarray(spread * fluxes[:, None] / fluxes * np.isin(range(len(means)), list(scene.free)))


def _hidden_line(newton: Newton, line: int, free: FreeComponent) -> float:
    """How much of a line's unit spectrum a free unit spectrum may hold, judging by its features there and elsewhere."""
    means, size = newton.directions.means, float(np.linalg.norm(free.unclipped)) + 1e-150
    along = Directions(unit_rows(means[[line]]), [line], means, means[[line]])
    prior = crosstalk_prior(free, along, newton.dataset.whitening, 1e8 / size**2)
    if not prior.scatter.any():  # the feature is too large to be a trace
        return np.inf
    return float(np.hypot(prior.score[0] / prior.precision[0, 0], _SPARSE_FEATURES * prior.scatter[0, 0] ** 0.5) / size)
