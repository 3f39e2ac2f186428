"""Simulated cubes with known truth, made without any of Unweave's code."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter


@dataclass
class Scene:
    cube: np.ndarray
    spectra: np.ndarray
    maps: np.ndarray
    sigma: float = 0.0

    @property
    def clean(self):
        return np.tensordot(self.spectra.T, self.maps, 1)


def line(centre, channels=48, width=0.04):
    """A Gaussian line; centre and width are fractions of the band."""
    return summing_to_one(np.exp(-0.5 * ((np.linspace(0, 1, channels) - np.asarray(centre)[..., None]) / width) ** 2))


def continuum(slope, channels=48):
    return summing_to_one(np.linspace(1, 6, channels) ** -np.asarray(slope, float)[..., None])


def hump(centre, channels=48, floor=0.2):
    """A broad bump that stays well above zero."""
    shape = line(centre, channels, 0.15)
    return summing_to_one(shape / shape.max(axis=-1, keepdims=True) + floor)


def summing_to_one(spectra):
    return spectra / spectra.sum(axis=-1, keepdims=True)


def knots(rng, shape, count=40):
    """Gaussian blobs of many sizes and brightnesses, on an empty sky."""
    image = np.zeros(shape)
    for size in (1.0, 2.0, 4.0):
        points = np.zeros(shape)
        places = (rng.integers(side, size=count // 3) for side in shape)
        points[tuple(places)] = rng.lognormal(0, 0.7, count // 3) * size**1.5
        image += gaussian_filter(points, size)
    return image / image.sum()


def clouds(rng, shape, contrast=1.0):
    """A log-normal field, positive everywhere."""
    field = sum(gaussian_filter(rng.standard_normal(shape), size) * size for size in (1.5, 3, 6))
    image = np.exp(contrast * field / field.std())
    return image / image.sum()


def observe(rng, spectra, maps, *, snr=30.0, counts=None):
    """Mix, then add white noise at `snr` dB or draw about `counts` photons."""
    spectra, maps = np.asarray(spectra), np.asarray(maps)
    clean = np.tensordot(spectra.T, maps, 1)
    if counts:
        gain = counts / clean.sum()
        return Scene(rng.poisson(clean * gain).astype(np.float32), spectra, maps * gain)
    sigma = np.sqrt(np.mean(clean**2)) * 10 ** (-snr / 20)
    return Scene(clean + sigma * rng.standard_normal(clean.shape), spectra, maps, sigma)


def three_components(seed, shape=(64, 80), channels=48, **noise):
    """A continuum in clouds, and two lines in knots."""
    rng = np.random.default_rng(seed)
    spectra = [continuum(1.3, channels), line(0.3, channels), line(0.62, channels)]
    return observe(rng, spectra, [3 * clouds(rng, shape), knots(rng, shape), 0.7 * knots(rng, shape)], **noise)


def faint_lines(seed, flux, channels=700):
    """Two narrow lines in knots, of this mean flux a pixel, on a continuum in clouds of 1 a voxel. The noise is 1."""
    rng = np.random.default_rng(seed)
    lines = summing_to_one(line(np.array([0.3, 0.62]), channels, 0.003).sum(axis=0))
    stars, gas = (image / image.mean() for image in (clouds(rng, (64, 64)), knots(rng, (64, 64))))
    spectra, maps = np.array([continuum(0.3, channels), lines]), np.array([channels * stars, flux * gas])
    clean = np.tensordot(spectra.T, maps, 1)
    return Scene(clean + rng.standard_normal(clean.shape), spectra, maps, 1.0)


def shares(rng, shape, contrast, count=3):
    """Maps that add up to 1 in each pixel. At a `contrast` of 3 many pixels are nearly pure, and at 1.5 few are."""
    fields = np.array([clouds(rng, shape, contrast) for _ in range(count)])
    fields /= np.exp(np.log(fields).mean(axis=(1, 2), keepdims=True))
    return fields / fields.sum(axis=0)


def layers(rng, shape):
    """Three zones behind a wavy front, as in a photodissociation region, under one pattern of light."""
    depth = np.linspace(-1.5, 1.5, shape[1]) + 0.3 * np.log(clouds(rng, shape) * np.prod(shape))
    zones = np.exp(-0.5 * ((depth - np.array([-1.1, 0, 1.1])[:, None, None]) / 0.5) ** 2)
    zones *= [clouds(rng, shape, 0.3) for _ in zones]
    return zones / zones.sum(axis=0) * clouds(rng, shape, 0.6)


def bands(rng, count=3, channels=48):
    """Spectra with the same four bands in other ratios, each on its own continuum."""
    profiles = line(np.array([0.15, 0.35, 0.6, 0.85]), channels, 0.03)
    strengths = np.array([np.roll([1, 0.3, 0.15, 0.4], k) for k in range(count)]) * rng.lognormal(0, 0.3, (count, 4))
    return summing_to_one(strengths @ profiles + 0.7 * continuum(rng.uniform(-1, 1, count), channels))


def with_variability(rng, scene, size):
    """The scene with each spectrum bent by this relative amount, differently from place to place."""
    channels, shape = scene.spectra.shape[1], scene.maps.shape[1:]
    bends = gaussian_filter(rng.standard_normal((len(scene.maps), channels, *shape)), (0, channels / 12, 1, 1))
    extra = np.einsum("ij,iyx,ijyx->jyx", scene.spectra, scene.maps, size * bends / bends.std())
    return Scene(scene.cube + extra, scene.spectra, scene.maps, scene.sigma)
