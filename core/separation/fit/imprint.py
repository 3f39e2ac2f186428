"""The prior that a component with a support leaves no imprint on the other maps.

Outside its support, the likelihood tells how much of its spectrum lies in the others'. How much of theirs lies in its
own it cannot tell, since their amplitudes make up for that with a copy of its map. So within the support, the Haar
details of each other map are regressed on those of this one, and the slope is near 0. Places count for less where
the other map is busy. The support's edge is a detail only as far as the total light has a step there.
"""

import numpy as np
from scipy import ndimage

from unweave.core.arrays import Bools, Floats, Ints
from unweave.core.separation.fit.confinement import sky_pixels
from unweave.core.separation.fit.curvature import Curvature
from unweave.core.separation.fit.dataset import Dataset
from unweave.core.separation.fit.points import glare
from unweave.core.separation.fit.scene import Scene
from unweave.core.separation.linear import bin_images
from unweave.core.separation.start.blind.patches import LEAK_DOF

# Two maps may correlate by about this much of themselves.
_RELATED = 0.3
# Details are a map's own as far as their power is this many of its errors above the noise.
_CLEARLY = 3.0


def imprints(
    dataset: Dataset, scene: Scene, curvature: Curvature, means: Floats, owners: Ints, columns: Ints
) -> tuple[Floats, Floats]:
    """The prior's score and Fisher matrix in the shared numbers, whose `owners` and `columns` are as in `Newton`.

    `means` (n, channels) are the mean spectra.
    """
    score, fisher = np.zeros(len(owners)), np.zeros((len(owners), len(owners)))
    if not scene.known.supports:
        return score, fisher
    seen = sky_pixels(dataset, scene) & dataset.field.footprint & ~glare(dataset, scene.points)
    light = (means @ dataset.flux @ curvature.amplitudes).reshape(dataset.shape)
    gains = dataset.scale_noise**2 * dataset.correlation(means) / dataset.pixel_correlation
    for index in scene.known.supports:
        for other in set(range(len(seen))) - {index}:
            if not (both := seen[index] & seen[other]).any():
                continue
            pair = [other, index]
            maps = curvature.amplitudes[pair].reshape(2, *both.shape)
            covariance = curvature.covariance[np.ix_(pair, pair)].reshape(2, 2, *both.shape)
            sums = _haar_sums(maps, covariance, both, gains)
            if real := _sharpness(light, both, seen[other] & ~both):
                sums += real * (_haar_sums(maps, covariance, seen[other], gains) - sums)
            overlap, signal, variance, own = sums
            if signal <= 0:
                continue
            leak, precision = overlap / signal, signal**2 / (variance + _RELATED**2 * signal * own)
            weights = (scene.brightness(index) + 1e-300) * both.ravel()
            slopes = (curvature.mixing[other] @ (weights / weights.sum()))[columns] * (owners == index)
            precision *= (LEAK_DOF + 1) / (LEAK_DOF + leak**2 * precision)
            score += precision * leak * slopes
            fisher += precision * np.outer(slopes, slopes)
    return score, fisher


def _sharpness(light: Floats, inside: Bools, outside: Bools) -> float:
    """From 0 to 1: how far the edge between these pixels is a step in the `light`, beyond the slopes beside it."""
    layers = []
    for own, other in ((inside, outside), (outside, inside)):
        first, both = (own & ndimage.binary_dilation(other, iterations=reach) for reach in (1, 2))
        layers += [light[first], light[both & ~first]]
    if min(map(len, layers)) < 2:
        return 0.0
    within, deeper, beyond, further = (float(layer.mean()) for layer in layers)
    error = np.hypot(*(layer.std() / np.sqrt(len(layer)) for layer in layers[::2]))
    doubt = abs(deeper - within) + abs(beyond - further) + _CLEARLY * error
    return float(1 - doubt / (within - beyond)) if within - beyond > doubt else 0.0


def _haar_sums(maps: Floats, covariance: Floats, inside: Bools, gains: Floats) -> Floats:
    """`_regression_sums` over all scales, for two (2, ny, nx) `maps` whose noise has this `covariance`.

    `gains` multiply that at each scale.
    """
    area, sums, noises = inside.astype(float), maps * inside, covariance * inside
    totals, scale = np.zeros(4), 0
    while max(area.shape) > 1:
        wide, wide_sums = bin_images(area, 2), bin_images(sums, 2)
        rows, columns = np.ix_(*(np.arange(side) // 2 for side in area.shape))
        details = sums / np.maximum(area, 1) - (wide_sums / np.maximum(wide, 1))[:, rows, columns]
        shares = (
            (1 - area / np.maximum(wide, 1)[rows, columns]) / np.maximum(area, 1) * gains[min(scale, len(gains) - 1)]
        )
        count = np.maximum(bin_images((area > 0).astype(float), 2) - 1, 0)
        totals += _regression_sums(
            bin_images(details[:, None] * details * area, 2), bin_images(noises * shares, 2), count
        )
        area, sums, noises, scale = wide, wide_sums, bin_images(noises, 2), scale + 1
    return totals


def _regression_sums(products: Floats, noise: Floats, count: Floats) -> Floats:
    """Over the cells of one scale, from the (2, 2) `products` of the `count` details in each and their `noise`.

    With u the first map's details and h the second's, less the noise that they share with u, these are the weighted
    sums of u h, of h² without its noise, of the variance of u h, and of u² without its noise.
    """
    number = _around(count) + 1e-30
    floor = _around(noise[0, 0]) / number + 1e-300
    threshold = 1 + _CLEARLY * np.sqrt(2 / number)
    busy = np.maximum(_around(products[0, 0]) / number - threshold * floor, 0)
    shared = np.divide(noise[0, 1], noise[0, 0], out=np.zeros(count.shape), where=count > 0) * floor / (floor + busy)
    power, chance = (one[1, 1] - 2 * shared * one[0, 1] + shared**2 * one[0, 0] for one in (products, noise))
    shows = np.maximum(1 - threshold * _around(chance) / (_around(power) + 1e-300), 0) * (count > 0)
    weights, overlap = shows / (floor + busy), products[0, 1] - shared * products[0, 0]
    terms = overlap, power - chance, shows * power, busy * count
    return np.array([np.sum(weights * term) for term in terms])


def _around(cells: Floats) -> Floats:
    """The sums over 3 × 3 cells."""
    return np.asarray(ndimage.correlate(cells, np.ones((3, 3)), mode="constant"))
