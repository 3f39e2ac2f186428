"""Whitening the channels by their noise, and finding the signal subspace."""

import zlib
from dataclasses import replace
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.data.cube import Cube
from unweave.core.errors import InputError
from unweave.core.separation.recipe import NoiseChoice
from unweave.core.separation.steps import Passing
from unweave.core.separation.subspace.bulk import NoiseEigenvalues
from unweave.core.separation.subspace.channel_noise import by_factor_analysis, by_regression, channel_noise
from unweave.core.separation.subspace.filling import Filling
from unweave.core.separation.subspace.moments import Moments, measure
from unweave.core.separation.subspace.noise import NoiseKind, NoiseModel, choose_noise
from unweave.core.separation.subspace.signal import (
    LEADING,
    LEAST_NOISE,
    WIDE,
    Subspace,
    effective_count,
    eigen,
    power_step,
    shows_noise,
    with_samples,
)
from unweave.core.separation.subspace.survey import survey
from unweave.core.separation.subspace.weighted_pca import refit, unmeasured

_MOST_PASSES = 30
# Where sums in single precision are hardly enough, the noise would never settle.
_NOISE_ROUNDS = 3
_POWER_ROUNDS = 2

# A run, its verdict, its error bars and its next step all ask for the same subspace, which costs half of a run's
# passes. That of a cube on disk is kept, since nothing can write to its values. A verdict may ask for a second one.
_latest: WeakKeyDictionary[Cube, list[tuple[tuple[object, ...], Subspace]]] = WeakKeyDictionary()


def find_subspace(cube: Cube, n: int, choice: NoiseChoice) -> Passing[Subspace]:
    """Estimate the noise and diagonalise the whitened covariance. Masked voxels are imputed from `n` components."""
    key = (n, choice, *_checksums(cube)) if cube.on_disk else None
    if kept := dict(_latest.get(cube, ())).get(key or ()):
        return kept
    kind = yield from choose_noise(cube, choice)
    subspace = yield from _under(cube, kind, n, choice)
    if choice == "auto" and kind == "poisson" and not cube.counts and not 0.6 < subspace.excess < 1.6:
        # Whole numbers that do not scatter as counts do: detector units, or rounded values.
        subspace = yield from _under(cube, "gaussian", n, choice)
    if key:
        _latest[cube] = [*_latest.get(cube, [])[-1:], (key, subspace)]
    return subspace


def _checksums(cube: Cube) -> list[int]:
    """Checksums of the mask, variance and background that are in memory, which a script can change between runs."""
    arrays = (each for each in (cube.valid, cube.variance, cube.background) if isinstance(each, np.ndarray))
    return [zlib.crc32(np.ascontiguousarray(each).data) for each in arrays]


def _under(cube: Cube, kind: NoiseKind, n: int, choice: NoiseChoice) -> Passing[Subspace]:
    """The subspace under one `kind` of noise. With gaps, each pass is also a step of the fit that fills them."""
    field = yield from survey(cube, kind)
    _check_count(n, field)
    mean = np.ones(field.live.sum()) if field.mean is None else field.mean
    fill = Filling.scaled(mean - (0 if field.background is None else field.background))
    if len(mean) > WIDE:
        return (yield from _by_power_iteration(cube, field, fill, n, choice))
    for done in range(_MOST_PASSES):
        moments = yield from measure(cube, field, fill)
        subspace = _diagonalise(field, moments, n, choice)
        if moments.equations is None:
            return subspace
        fill, converged = refit(moments.equations, subspace, n)
        if converged and done:  # The first model knew nothing of the noise.
            break
    return _judged(subspace, moments, converged=converged)


def _judged(subspace: Subspace, moments: Moments, *, converged: bool) -> Subspace:
    """The last subspace, with the channels that gaps leave unmeasured: without convergence, all that they dominate."""
    if moments.equations is None:
        return subspace
    dominated = (moments.channel_weights < 1) & (not converged)
    return replace(subspace, unmeasured=dominated | unmeasured(moments.equations, moments.coverage, subspace))


def _check_count(n: int, field: NoiseModel) -> None:
    for what, available, way in (("channels", field.live.sum(), "band"), ("pixels", field.footprint.sum(), "region")):
        if n > available:
            raise InputError(
                f"{n} components cannot be separated from {available} {what} with data. "
                f"Ask for fewer components (-n), or use a wider {way} or finer binning."
            )


def _diagonalise(field: NoiseModel, moments: Moments, n: int, choice: NoiseChoice) -> Subspace:
    """Estimate each channel's noise, whiten the covariance, and diagonalise it, with the noise's eigenvalues at 1."""
    pixels = effective_count(field.emphasis)
    measurable = shows_noise(len(moments.power), pixels, n)
    inside = int(field.footprint.sum())
    factored = measurable and min(n, 4) <= (min(len(moments.power), inside) - 1) // 2
    unexplained = partial(by_factor_analysis, moments, inside, n) if factored else None
    kind, variance, lacking = channel_noise(field, moments, choice, unexplained)
    weights = moments.channel_weights
    variance, lacking = variance / weights, 1 - weights * (1 - lacking)
    whitened = moments.covariance / np.sqrt(np.outer(variance, variance))
    level = 1.0
    for _ in range(4 if measurable and lacking.any() else 0):
        floor = NoiseEigenvalues(np.linalg.eigvalsh(whitened + np.diag(level * lacking))[::-1], pixels).floor(n)
        level = max(level + (floor - level) / max(1 - lacking.mean(), 0.5), floor / 100)
        if abs(floor - level) < 0.01 * level:
            break
    values, vectors = eigen(whitened + np.diag(level * lacking))
    excess = max(NoiseEigenvalues(values, pixels).floor(n), 0.0) if measurable else 1.0
    level = max(excess, values[0] * LEAST_NOISE**2)
    return Subspace(
        field,
        kind,
        (variance * level) ** -0.5,
        vectors,
        values / level,
        pixels,
        excess,
        moments.mean,
        lacking,
        weights=weights,
    )


def _by_power_iteration(cube: Cube, field: NoiseModel, fill: Filling, n: int, choice: NoiseChoice) -> Passing[Subspace]:
    """The leading eigenvectors alone, a pass for each step, so that the cost is linear in the number of channels."""
    pixels = effective_count(field.emphasis)
    start = np.random.default_rng(0).standard_normal((int(field.live.sum()), LEADING))
    moments = yield from measure(cube, field, fill, start)
    kind, variance, unseen = channel_noise(field, moments, choice, None)
    weights, excess, converged = moments.channel_weights, 1.0, True
    scale = np.sqrt(weights / variance)[:, None]
    vectors: Floats = np.linalg.qr(scale * moments.covariance)[0]
    for done in range(1, _MOST_PASSES + 1):
        probes = with_samples(vectors)
        moments = yield from measure(cube, field, fill, scale * probes)
        lacking = 1 - weights * (1 - unseen)
        product = scale * moments.covariance + excess * lacking[:, None] * probes
        trace = float(np.sum(moments.power * scale[:, 0] ** 2 + excess * lacking))
        values, vectors, tail = power_step(probes, product, trace)
        excess = NoiseEigenvalues(values, pixels, tail).floor(n)
        level = max(excess, values[0] * 1e-7)  # these sums are in single precision
        whitening, values, tail = scale[:, 0] / np.sqrt(level), values / level, tail / level**2
        subspace = Subspace(
            field, kind, whitening, vectors, values, pixels, excess, moments.mean, lacking, tail, weights
        )
        if moments.equations is not None:
            fill, converged = refit(moments.equations, subspace, n)
        change: Floats = np.ones(len(variance))
        if moments.noise is None and done < _POWER_ROUNDS + _NOISE_ROUNDS and pixels > 2 * LEADING:
            unexplained = partial(by_regression, moments, scale * probes, subspace)
            kind, measured, _ = channel_noise(field, moments, choice, unexplained)
            change = measured / variance
        if done >= _POWER_ROUNDS and converged and np.ptp(np.log(change)) < 0.1:
            break
        variance, excess = variance * change, excess / float(np.median(change))
        weights = moments.channel_weights
        before, scale = scale, np.sqrt(weights / variance)[:, None]
        vectors = np.linalg.qr(vectors * scale / before)[0]
    return _judged(subspace, moments, converged=converged)
