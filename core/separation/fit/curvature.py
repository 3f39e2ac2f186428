"""One pass over the cube: the likelihood to second order about a scene.

In each pixel, with weights W, residual r, the components' spectra S and further spectral columns T:

    covariance  Σ = (SᵀWS)⁻¹              amplitudes  a + Σ SᵀW r
    mixing      M = Σ SᵀWT                fisher      TᵀWT − TᵀWS M            score  TᵀW (r − S Σ SᵀW r)

The last two are those of T with the pixel's amplitudes left free. So the maps' prior cannot pull on the spectra, as it
would at a joint maximum.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.data.cube import Cube
from unweave.core.separation.fit import stacks
from unweave.core.separation.fit.dataset import Chunk, Dataset
from unweave.core.separation.fit.likelihood import Poisson
from unweave.core.separation.fit.points import without_points
from unweave.core.separation.fit.scene import Scene, mixed
from unweave.core.separation.linear import outer_rows
from unweave.core.separation.steps import Passing
from unweave.core.separation.subspace.passes import Sums, summed

# Counts are weighed as if each map were this many of its errors brighter, so that no component is ever ruled out.
_BENEFIT_OF_DOUBT = 0.3
# A mask hides a component where it raises its variance this much, or leaves less than this share of its spectrum.
_UNDETERMINED, _LITTLE_SEEN = 1e3, 0.01


@dataclass(frozen=True, eq=False)
class Curvature:
    """The terms above, with the pixels last. T holds the derivatives of ``Scene.parameters``, then the `directions`.

    ``channel_score`` (channels, k) and ``channel_fisher`` (channels, k, k) regress each channel's residuals on the
    scene's multipliers. ``photons`` (k, pixels) shares each pixel's counts among them.

    ``excess`` (pixels,) and ``channel_excess`` are χ² less its degrees of freedom, and ``power`` (pixels,) is the χ² of
    the maps' signal. ``cost`` is −log L at the amplitudes ``base``. ``hidden`` counts the pixels in which a mask hides
    a component, and ``spanning`` those with data in every eighth of the band.
    """

    amplitudes: Floats
    covariance: Floats
    mixing: Floats
    fisher: Floats
    score: Floats
    channel_score: Floats
    channel_fisher: Floats
    photons: Floats
    excess: Floats
    power: Floats
    channel_excess: Floats
    base: Floats
    cost: float
    hidden: int
    spanning: int

    def cost_at(self, maps: Floats) -> float:
        """−log L at other amplitudes (n, pixels), to second order."""
        normal = stacks.inverse(self.covariance)
        new, old = (
            np.vdot(off, stacks.times(normal, off)) for off in (maps - self.amplitudes, self.base - self.amplitudes)
        )
        return self.cost + float(new - old) / 2


def linearise(cube: Cube, dataset: Dataset, scene: Scene, directions: Floats) -> Passing[Curvature]:
    """`directions` are (q, channels) spectra for T, the same in every pixel."""
    inside = dataset.field.footprint.ravel()
    base = scene.maps
    if dataset.likelihood.positive:
        base = (np.maximum(base, 0) + _BENEFIT_OF_DOUBT * scene.error) * inside
    multipliers = scene.multipliers(dataset.field.footprint)
    means = np.array([columns[0] for columns in scene.mean_columns()])
    sums = yield from summed(_linearise_part, cube, dataset, scene, directions, base, multipliers, means)
    amplitudes, covariance, mixing, fisher, score, channel_score, channel_fisher, photons = sums[:8]
    (excess, power), channel_excess, totals = sums[8:]
    covariance[..., ~inside] = covariance[..., inside].mean(axis=-1, keepdims=True)
    k = len(multipliers)
    return Curvature(
        amplitudes=amplitudes * inside,
        covariance=covariance,
        mixing=mixing,
        fisher=fisher,
        score=score,
        channel_score=channel_score,
        channel_fisher=channel_fisher.reshape(-1, k, k),
        photons=photons * inside,
        excess=excess * inside,
        power=power * inside,
        channel_excess=channel_excess,
        base=base,
        cost=float(totals[0]),
        hidden=int(totals[1]),
        spanning=int(totals[2]),
    )


def _linearise_part(
    cube: Cube,
    rows: slice,
    dataset: Dataset,
    scene: Scene,
    directions: Floats,
    base: Floats,
    multipliers: Floats,
    means: Floats,
) -> Passing[Sums]:
    (n, pixels), k, m = base.shape, len(multipliers), len(scene.parameters) + len(directions)
    amplitudes, covariance, score = np.zeros((n, pixels)), np.zeros((n, n, pixels)), np.zeros((m, pixels))
    mixing, fisher = np.zeros((n, m, pixels), np.float32), np.zeros((m, m, pixels), np.float32)
    channel_score, channel_fisher = np.zeros((len(dataset.flux), k)), np.zeros((len(dataset.flux), k * k))
    photons, totals = np.zeros((k * dataset.likelihood.positive, pixels)), np.zeros(3)
    excess, power = chi2 = np.zeros((2, pixels))
    channel_excess = np.zeros(len(dataset.flux))
    for chunk in dataset.chunks(cube, rows):
        here, low = chunk.pixels, chunk.values.dtype
        found = [component.columns(here, low) for component in scene.components]
        spectra, tangents = [one[0] for one in found], [slope for one in found for slope in one[1:]]
        expected = mixed(spectra, base[:, here].astype(low))
        if scene.background is not None:
            expected += scene.background.spectrum[:, None].astype(low)
        values, glare = without_points(scene.points, chunk.values, here, dataset.shape)
        weights = dataset.likelihood.weights(chunk.precision, expected if glare is None else expected + glare)
        if glare is None:
            totals[0] += dataset.likelihood.cost(values, expected, weights)
        else:
            totals[0] += dataset.likelihood.cost(values + glare, expected + glare, weights)
        residual = np.subtract(values, expected, out=expected)

        products = gram([*spectra, *tangents, *directions, residual], weights)
        normal, inside = products[:n, :n], dataset.field.footprint.ravel()[here]
        pull = products[:n, n:]
        if dataset.field.gaps:
            hold = _holds(chunk, spectra, means, weights) * inside
            stacks.diagonal(normal)[:] += hold
            pull[:, -1] -= hold * base[:, here]
            eighths = np.array_split(chunk.valid, min(8, len(chunk.valid)))
            totals[1] += np.count_nonzero(hold.any(axis=0))
            totals[2] += np.count_nonzero(np.all([part.any(axis=0) for part in eighths], axis=0) & inside)
        else:
            totals[2] += np.count_nonzero(inside)
        stacks.diagonal(normal)[:] += max(10 * float(np.finfo(low).eps), 1e-10) * stacks.diagonal(normal) + ~inside
        covariance[..., here] = spread = stacks.inverse(normal)
        solved = np.einsum("ijp,jap->iap", spread, pull)
        left = products[n:-1, n:] - np.einsum("iap,ibp->abp", pull[:, :-1], solved)
        amplitudes[:, here], mixing[..., here] = base[:, here] + solved[:, -1], solved[:, :-1]
        fisher[..., here], score[:, here] = left[:, :-1], left[:, -1]
        power[here] = np.sum(base[:, here] * stacks.times(normal, base[:, here]), axis=0)
        excess[here] = products[-1, -1] - np.sum(pull[:, -1] * solved[:, -1], axis=0) + n
        excess[here] -= chunk.valid.sum(axis=0) * (len(values) // len(chunk.valid))
        if isinstance(dataset.likelihood, Poisson):
            rows_of_light = [*spectra, *([] if scene.background is None else [scene.background.spectrum])]
            photons[:, here] = _em_step(
                rows_of_light, base[:, here], values * weights, (chunk.valid / dataset.likelihood.photon).astype(low)
            )

        residual -= mixed(spectra, solved[:, -1].astype(low))
        unweighted, residual = residual, residual * weights
        channel_excess += np.vecdot(unweighted, residual) - np.count_nonzero(chunk.valid & inside, axis=1)
        guide = multipliers[:, here].T
        sizes = np.abs(guide).max(axis=0) + 1e-300  # so that the products fit in single precision
        channel_score += residual @ (guide / sizes).astype(low) * sizes
        pairs = outer_rows(guide / sizes).astype(low)
        summed_pairs = weights @ (pairs if weights.shape[1] == len(pairs) else pairs.sum(axis=0, keepdims=True))
        channel_fisher += summed_pairs * np.outer(sizes, sizes).ravel()
        yield
    return (
        amplitudes,
        covariance,
        mixing,
        fisher,
        score,
        channel_score,
        channel_fisher,
        photons,
        chi2,
        channel_excess,
        totals,
    )


def gram(columns: Sequence[Floats], weights: Floats) -> Floats:
    """(m, m, pixels): the weighted products of m spectra, each (channels,) or (channels, pixels)."""
    steady = np.array([index for index, column in enumerate(columns) if column.ndim == 1], int)
    local = [index for index, column in enumerate(columns) if column.ndim == 2]
    matrix = np.reshape([columns[index] for index in steady], (len(steady), len(weights)))
    products = np.empty((len(columns), len(columns), columns[local[0]].shape[1] if local else weights.shape[1]))
    first, second = np.triu_indices(len(steady))
    pairs = (matrix[first] * matrix[second]).astype(weights.dtype if weights.shape[1] > 1 else float) @ weights
    products[steady[first], steady[second]] = products[steady[second], steady[first]] = pairs
    for place, index in enumerate(local):
        weighted = weights * columns[index]
        products[index, steady] = products[steady, index] = matrix.astype(weighted.dtype) @ weighted
        for other in local[place:]:
            products[index, other] = products[other, index] = np.einsum("cp,cp->p", weighted, columns[other])
    return products


def _holds(chunk: Chunk, spectra: Sequence[Floats], means: Floats, weights: Floats) -> Floats:
    """(n, pixels): the precision that holds an amplitude at 0 where the mask hides its component, and else 0."""
    hold = np.zeros((len(spectra), chunk.values.shape[1]))
    valid = np.broadcast_to(chunk.valid, chunk.values.shape)
    holed = np.flatnonzero(~chunk.valid.all(axis=0) & valid.any(axis=0))
    if holed.size:
        there = valid[:, holed].astype(weights.dtype)
        seen = gram([one if one.ndim == 1 else one[:, holed] for one in spectra], there)
        power, full = np.sum(means**2, axis=1)[:, None], np.diag(np.linalg.pinv(means @ means.T))[:, None]
        hidden = stacks.diagonal(seen) < _LITTLE_SEEN * power
        stacks.diagonal(seen)[:] += 1e-6 * power
        hidden |= stacks.diagonal(stacks.inverse(seen)) > _UNDETERMINED * full
        hold[:, holed] = hidden * weights[:, holed].sum(axis=0) / there.sum(axis=0) / np.maximum(full, 1e-300)
    return hold


def _em_step(spectra: Sequence[Floats], base: Floats, ratio: Floats, exposure: Floats) -> Floats:
    """The amplitudes after one step of the EM algorithm for counts. A last spectrum may be the background.

    `ratio` is the counts times their weights, and `exposure` the number of photons in a unit of each voxel.
    """
    shared = []
    for spectrum, image in zip(spectra, [*base, 1.0], strict=False):
        light = np.maximum(spectrum, 0).astype(ratio.dtype)
        seen, whole = (
            light @ part if light.ndim == 1 else np.einsum("cp,cp->p", light, part) for part in (ratio, exposure)
        )
        shared.append(image * seen / (whole + 1e-30))
    return np.array(shared)
