"""Simulations of a fitted cube under its own noise.

The data themselves are not resampled, since they hold noise already. A simulation starts from the denoised maps, so it
has the noise once, as the observation did.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from unweave.core.arrays import Bools, Floats, Ints
from unweave.core.data.cube import BLOCK_VOXELS, Cube
from unweave.core.data.disk import room_for
from unweave.core.models.model import SpectrumModel
from unweave.core.separation.cleaned import Cleaned
from unweave.core.separation.knowledge.known import Masks, support_masks
from unweave.core.separation.mapping.counts import simplex_threshold
from unweave.core.separation.mapping.fitted import check_shape, fitted_pixels
from unweave.core.separation.planning import next_recipe
from unweave.core.separation.recipe import Recipe
from unweave.core.separation.result import Result
from unweave.core.separation.steps import Passing
from unweave.core.separation.subspace.scatter import NoiseCovariance, measure_scatter
from unweave.core.separation.subspace.whitening import find_subspace


@dataclass(frozen=True, eq=False)
class Trial:
    """All that a draw needs: the truth of the simulations, their noise, and the run to repeat.

    ``frame`` is the cube without its values. ``truth`` is the result with its denoised maps for maps, and 0 outside
    the field. ``whitening`` is 0 in channels without data.
    """

    frame: Cube
    recipe: Recipe
    models: tuple[SpectrumModel, ...]
    truth: Result
    whitening: Floats
    footprint: Bools
    scatter: NoiseCovariance
    supports: Masks


def prepare_trial(cube: Cube, result: Result) -> Passing[Trial]:
    """Measure the cube's noise, and gather what is needed to simulate the `result` and fit it again."""
    n, settings = len(result.spectra), result.recipe.settings
    check_shape(cube, result)
    patched = Cleaned.of(cube, result.outliers)
    subspace = yield from find_subspace(patched, n, settings.noise)
    scatter = yield from measure_scatter(patched, subspace, n)
    maps = np.nan_to_num(result.denoised_maps).astype(float)
    if maps.min() >= 0:
        # Cutting the denoised maps off at zero added a haze, which the draws would take for background.
        flux = np.nansum(result.maps, axis=(1, 2), dtype=float)
        maps = np.array(
            [np.maximum(m - simplex_threshold(m.ravel(), total), 0) for m, total in zip(maps, flux, strict=True)]
        )
        maps *= (flux / np.maximum(maps.sum(axis=(1, 2)), 1e-300))[:, None, None]
    variance = cube.variance if subspace.kind == "variance" else None
    frame = replace(
        cube,
        data=np.empty((0, 0, 0), float if cube.data.dtype.itemsize > 4 else np.float32),
        variance=variance,
        wcs=None,
        exposure=None,
        trim=None,
    )
    recipe, models = result.recipe, [result.models[digest] for digest in _digests(result)]
    if result.coordinates or result.point_sources is not None:  # such a draw starts from the result, in its order
        recipe = next_recipe(result)
        models = [result.models[ref.digest or ""] for ref in recipe.model_refs]
    return Trial(
        frame=frame,
        recipe=recipe.changed(errors=0, settings=settings.changed(noise=subspace.kind)),
        models=tuple(models),
        truth=replace(result, maps=maps, denoised_maps=maps, wcs=None, maps_error=None, significance=None),
        whitening=subspace.field.on_all_channels(subspace.whitening),
        footprint=subspace.field.footprint,
        scatter=scatter,
        supports=support_masks(recipe, cube),
    )


def _digests(result: Result) -> list[str]:
    """The digest of the model behind each of the recipe's ``model_refs``."""
    pairs = zip(result.recipe.components, result.components, strict=True)
    fitted = [(asked.model is not None, fit.model) for asked, fit in pairs if fit.model is not None]
    by_hand, found = ([ref for hand, ref in fitted if hand is wanted] for wanted in (True, False))
    for asked in result.recipe.identify:
        same = [ref for ref in found if asked.changed(name=ref.name, digest=ref.digest) == ref]
        by_hand.append(next((ref for ref in same if ref.digest == asked.digest), same[0]))
        found.remove(by_hand[-1])
    return [ref.digest or "" for ref in by_hand]


def simulate(trial: Trial, rng: np.random.Generator) -> Passing[Cube]:
    """The fitted cube with fresh noise, under the observation's mask."""
    scatter, variance, kind = trial.scatter, trial.frame.variance, trial.recipe.settings.noise
    channels, (ny, nx) = len(trial.whitening), trial.truth.maps.shape[1:]
    data = room_for((channels, ny, nx), trial.frame.data.dtype)
    spread: Floats = np.zeros((channels, 1, 1))
    spread[trial.whitening > 0, 0, 0] = np.sqrt(scatter.channel_variance)
    correlated = scatter.between_pixels.size > 1 or scatter.between_channels > 0
    if kind != "poisson" or correlated:
        yield from _fill_with_noise(data, scatter, rng)
    step = max(1, BLOCK_VOXELS // (channels * nx))
    for start in range(0, ny, step):
        yield
        part = data[:, start : start + step]
        clean = fitted_pixels(trial.truth, slice(start * nx, (start + step) * nx)).reshape(part.shape)
        if kind == "poisson":
            rate = np.maximum(clean, 0) / scatter.level
            part[:] = (_counts_of(part, rate) if correlated else _poisson(rate, rng)) * scatter.level
            continue
        if variance is not None:
            given = variance[:, start : start + step]
            spread = np.sqrt(np.where(np.isfinite(given) & (given > 0), given, 0))
        part[:] = clean + part * spread * np.sqrt(scatter.level)
    data[:, ~trial.footprint] = 0  # padding stays padding
    return replace(trial.frame, data=data)


def _poisson(rate: Floats, rng: np.random.Generator) -> Ints:
    """Poisson counts at this `rate`. Where it is low, the total is drawn and each photon placed, which is faster."""
    if rate.mean() > 0.5:
        return rng.poisson(rate)
    edges = np.cumsum(rate, dtype=float)
    places = np.searchsorted(edges, np.sort(rng.random(rng.poisson(edges[-1]))) * edges[-1], side="right")
    return np.bincount(places, minlength=rate.size).reshape(rate.shape)


def _counts_of(deviates: Floats, rate: Floats) -> Floats:
    """Log-normal values with mean and variance `rate`, from standard normal `deviates`: correlated "counts"."""
    spread = np.log1p(1 / np.maximum(rate, 1e-12))
    return np.asarray(rate * np.exp(deviates * np.sqrt(spread) - spread / 2))


def _fill_with_noise(data: Floats, scatter: NoiseCovariance, rng: np.random.Generator) -> Passing[None]:
    """Gaussian noise of variance 1, with the measured correlations."""
    _, ny, nx = data.shape
    reach = len(scatter.between_pixels) // 2
    size = [fft.next_fast_len(side + 2 * reach, real=True) for side in (ny, nx)]
    lags = np.zeros(size)
    lags[np.ix_(*[np.arange(-reach, reach + 1)] * 2)] = scatter.between_pixels
    power = np.maximum(fft.rfft2(lags).real, 0)
    gain = np.sqrt(power / fft.irfft2(power, size)[0, 0])

    def plane() -> Floats:
        if not reach:
            return rng.standard_normal((ny, nx))
        return np.asarray(fft.irfft2(fft.rfft2(rng.standard_normal(size)) * gain, size)[:ny, :nx])

    if not scatter.between_channels:
        for channel in data:
            channel[:] = plane()
            yield
        return
    # Smoothing with (side, 1, side) correlates adjacent channels by 2 side / (1 + 2 side²).
    adjacent = min(scatter.between_channels, 0.7)
    side = (1 - np.sqrt(1 - 2 * adjacent**2)) / (2 * adjacent)
    before, here = plane(), plane()
    for channel in data:
        after = plane()
        channel[:] = (here + side * (before + after)) / np.sqrt(1 + 2 * side**2)
        before, here = here, after
        yield
