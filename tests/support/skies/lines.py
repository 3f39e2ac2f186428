"""Rotating gas with Gaussian noise: a disc under a radio beam, and a galaxy in an optical cube."""

import astropy.units as u
import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.signal import fftconvolve
from scipy.special import ndtr

from support.line_fits import LIGHT, REST
from support.skies.truth import (
    FWHM,
    Sky,
    ellipse,
    knots,
    log_uniform,
    point_images,
    scattered,
    sky_wcs,
    smooth_field,
    unit_sum,
)
from unweave.core import Cube
from unweave.core.data.cube import Observation
from unweave.core.data.spectral import SpectralAxis

VELOCITIES = 10.0 * np.arange(-32, 33)
WAVES = 6550 + 1.25 * np.arange(129)
LINE = "line:centre=-260:260,width=4:70"
GAS = "halpha-nii:redshift=0.0085:0.0115,sigma=35:180,ratio=0.05:1.5"


def disc(seed, *, side=64, gradients=True):
    """One line in Jy/beam. The beam smooths the sky and the noise, whose level is not given.

    By the seed's remainder over 3, it is a spiral disc (0), a ring (1), or a faint ring with a peak of about 12σ and
    a line about as narrow as a channel (2). The true `centre` and `width` are the moments of the line after the beam,
    which skews it where the velocity turns quickly. Without `gradients`, nothing rotates.
    """
    rng, kind = np.random.default_rng([seed, 3]), seed % 3
    beam = rng.uniform(2.5, 4)
    radius, azimuth, _ = ellipse(rng, side, rng.uniform(0.5, 0.85))
    if kind:
        image = np.exp(-0.5 * ((radius - rng.uniform(0.24, 0.32)) / rng.uniform(0.02, 0.04)) ** 2)
    else:
        arms = 1 + rng.uniform(0.2, 0.7) * np.cos(2 * azimuth - rng.uniform(4, 7) * np.log(radius + 0.03))
        hole = 1 - rng.uniform(0.3, 0.9) * np.exp(-0.5 * (radius / 0.06) ** 2)
        image = np.exp(-radius / rng.uniform(0.15, 0.3)) * ndtr((0.37 - radius) / 0.03) * arms * hole
    image = image * np.exp(0.3 * smooth_field(rng, side, 0.03))
    speed = rng.uniform(*((70, 120) if kind == 2 else (100, 190))) * np.tanh(radius / rng.uniform(0.1, 0.18))
    turning = speed * np.cos(azimuth - rng.uniform(-0.8, 0.8) * radius) + 3 * smooth_field(rng, side, 0.06)
    centre = rng.uniform(-30, 30) + gradients * turning
    width = rng.uniform(*((4.5, 7) if kind == 2 else (10, 18))) * (1 + gradients * 0.5 * np.exp(-radius / 0.1))

    def smoothed(values):
        return gaussian_filter(values, beam / FWHM, mode="constant", axes=(-2, -1))

    clean = smoothed(image * np.moveaxis(_gaussians(VELOCITIES, centre, width), -1, 0))
    flux = smoothed(image)
    mean = smoothed(image * centre) / flux
    spread = np.sqrt(smoothed(image * (centre**2 + width**2)) / flux - mean**2)
    peak, rms = rng.uniform(11, 13) if kind == 2 else log_uniform(rng, 20, 80), log_uniform(rng, 3e-4, 3e-3)
    scale = peak * rms / clean.max()
    noise = smoothed(rng.standard_normal((len(clean), side + 16, side + 16)))[:, 8:-8, 8:-8]
    cube = Cube(
        (scale * clean + rms * noise / noise.std()).astype(np.float32, order="C"),
        np.ones((1, side, side), bool),
        SpectralAxis.from_edges(VELOCITIES[:-1], VELOCITIES[1:], u.km / u.s, "velocity"),
        wcs=sky_wcs(side, 1),
        unit="Jy/beam",
        density=True,
        observation=Observation(beam=(beam / 3600, beam / 3600, 0.0)),
    )
    label = f"{('disc', 'ring', 'faint ring')[kind]}, peak {peak:.0f}σ"
    return Sky(
        label, cube, [LINE], scale * clean, scale * flux[None], {(0, "centre"): mean, (0, "width"): spread}, beam
    )


def galaxy(seed, *, side=64, gradients=True, points=True, cosmic_rays=True):
    """Hα and [N II] over a stellar continuum, which is the free component, with a variance cube.

    The first point is the nucleus, with a broad line, and the others are foreground stars. All are Moffat profiles of
    one seeing. The variance knows nothing of the cosmic rays.
    """
    rng = np.random.default_rng([seed, 4])
    seeing, beta, redshift = rng.uniform(2.2, 3.8), rng.uniform(2.5, 3.5), rng.uniform(0.0095, 0.0105)
    depth, (radius, azimuth, nucleus) = log_uniform(rng, 0.4, 3), ellipse(rng, side, rng.uniform(0.5, 0.9))
    along, step = np.linspace(-1, 1, len(WAVES) - 1), WAVES[1] - WAVES[0]

    def moffat(r):
        return (1 + (2 ** (1 / beta) - 1) * (2 * r / seeing) ** 2) ** -beta

    def seen(image):
        return unit_sum(fftconvolve(image, moffat(np.hypot(*np.mgrid[-side : side + 1, -side : side + 1])), "same"))

    def lines(z, sigma, ratio):
        centres = [rest * (1 + z) for rest in REST]
        alpha, red, blue = (_gaussians(WAVES, centre, centre * sigma / LIGHT) for centre in centres)
        return alpha + np.asarray(ratio)[..., None] * (red + 0.338 * blue)

    def continuum(slope, z, alpha):
        dips = rng.uniform(0.05, 0.5, 8) @ _gaussians(WAVES, rng.uniform(WAVES[0], WAVES[-1], 8), 2.0)
        return unit_sum(np.exp(slope * along - dips - alpha * _gaussians(WAVES, REST[0] * (1 + z), 5.0)))

    arms = 1 + rng.uniform(0.3, 0.9) * np.cos(2 * azimuth - rng.uniform(4, 7) * np.log(radius + 0.03))
    diffuse = unit_sum(np.exp(-radius / rng.uniform(0.12, 0.22)) * ndtr((0.42 - radius) / 0.04) * arms)
    regions = knots(rng, diffuse * radius, max(round(30 * (side / 64) ** 2), 3), (0.4, 1.2))
    light = np.exp(-radius / rng.uniform(0.1, 0.18)) * (1 + 0.15 * arms) + rng.uniform(1, 5) * np.exp(-radius / 0.03)
    totals = depth * side**2 * np.array([rng.uniform(150, 500), rng.uniform(1500, 4000)])
    maps = totals[:, None, None] * [seen(diffuse + rng.uniform(0.4, 1.5) * regions), seen(light)]

    speed = rng.uniform(90, 220) * np.tanh(radius / rng.uniform(0.08, 0.16)) * np.cos(azimuth)
    z = redshift + gradients * (1 + redshift) * (speed + 5 * smooth_field(rng, side, 0.06)) / LIGHT
    sigma = rng.uniform(50, 75) * (1 + gradients * rng.uniform(0.2, 0.8) * np.exp(-0.5 * (radius / 0.08) ** 2))
    ratio = rng.uniform(0.2, 0.35) + gradients * rng.uniform(0.3, 0.7) * np.exp(-radius / 0.15)
    clean = np.moveaxis(unit_sum(lines(z, sigma, ratio), -1), -1, 0) * maps[0]
    clean += continuum(rng.uniform(-0.08, 0.08), redshift, rng.uniform(1, 2.5))[:, None, None] * maps[1]

    number = rng.integers(3, 7)
    places = np.vstack([nucleus, scattered(rng, side, number, [nucleus])])
    fluxes = totals[1] * np.append(log_uniform(rng, 0.015, 0.08), log_uniform(rng, 0.002, 0.1, number))
    broad = _gaussians(WAVES, REST[0] * (1 + redshift), rng.uniform(12, 25))
    own = [0.6 * unit_sum(np.exp(-0.05 * along)) + 0.3 * unit_sum(broad) + 0.1 * unit_sum(lines(redshift, 170, 1.2))]
    own += [continuum(rng.uniform(-0.25, 0.25), 0, rng.uniform(0, 6)) for _ in range(number)]
    kept = slice(None if points else 0)
    images = (fluxes[:, None, None] * point_images(places, side, moffat))[kept]
    clean = (clean + np.tensordot(np.array(own)[kept].T, images, 1)) / step

    airglow = rng.uniform(1, 10, 5) @ _gaussians(WAVES, rng.uniform(WAVES[0], WAVES[-1], 5), 1.1)
    variance = (rng.uniform(20, 60) * (1 + airglow)[:, None, None] + clean) / step
    data = clean + np.sqrt(variance) * rng.standard_normal(clean.shape)
    hits = rng.integers(0, np.array(clean.shape) - 2, (rng.integers(3, 9), 3))
    tracks = [hit + np.outer(range(rng.integers(1, 4)), np.eye(3, dtype=int)[rng.integers(3)]) for hit in hits]
    hot = np.unique(np.vstack(tracks), axis=0)[: None if cosmic_rays else 0]
    data[*hot.T] += log_uniform(rng, 15, 300, len(hot)) * np.sqrt(variance[*hot.T])
    cube = Cube(
        data.astype(np.float32, order="C"),
        np.ones((1, side, side), bool),
        SpectralAxis.from_edges(WAVES[:-1], WAVES[1:], u.AA, "wavelength"),
        variance=variance.astype(np.float32, order="C"),
        wcs=sky_wcs(side, 0.2),
        unit="1e-20 erg/(s cm2 Angstrom)",
        density=True,
    )
    parameters = {(0, "redshift"): z, (0, "sigma"): sigma, (0, "ratio"): ratio}
    table = np.column_stack([places, fluxes])[kept]
    label = f"depth {depth:.1f}, seeing {seeing:.1f} pixels"
    return Sky(label, cube, [GAS], clean, maps, parameters, seeing, table, images.sum(0), hot=hot)


def _gaussians(edges, centre, width):
    """(..., channels): lines of unit area, averaged over each channel."""
    return np.diff(ndtr((edges - np.asarray(centre)[..., None]) / np.asarray(width)[..., None])) / np.diff(edges)
