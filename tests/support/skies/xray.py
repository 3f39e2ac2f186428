"""A supernova remnant and a cool-core cluster, as counts behind a CCD."""

import astropy.units as u
import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.special import ndtr

from support.skies.photons import energies, plasma, power_law, transmission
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
from unweave.core.data.response import Response
from unweave.core.data.spectral import SpectralAxis

EDGES = np.linspace(0.5, 8, 101)
EJECTA_ABUNDANCE, CLUSTER_REDSHIFT, CLUSTER_NH = 2.0, 0.05, 0.04
POWERLAW = "powerlaw:photon_index=1.2:3.6,nh=0.2:2.5"
WARM_PLASMA = f"thermal:kt=1.3:3.5,abundance={EJECTA_ABUNDANCE},nh=0.2:2.5"
HOT_PLASMA = f"thermal:kt=3.6:12,abundance={EJECTA_ABUNDANCE},nh=0.2:2.5"
BLACKBODY = "blackbody:kt=0.12:0.6,nh=0.2:2.5"
CLUSTER_PLASMA = f"thermal:kt=1.3:12,abundance=0.2:1.5,redshift={CLUSTER_REDSHIFT},nh={CLUSTER_NH}"


def remnant(seed, *, side=64, gradients=True, points=True):
    """Synchrotron filaments and a shell of knotty plasma, behind one absorbing screen.

    By the seed's remainder over 3, there is nothing else (0), a soft thermal continuum (1) or a hotter plasma (2).
    """
    rng, kind = np.random.default_rng([seed, 1]), seed % 3
    total, blur = log_uniform(rng, 1.5e5, 1.5e6) * (side / 64) ** 2, rng.uniform(0.6, 1.0)
    radius, _, _ = ellipse(rng, side, rng.uniform(0.8, 1))
    radius = radius / rng.uniform(0.3, 0.37) * (1 + 0.05 * smooth_field(rng, side, 0.08))

    def shell(place, width, patchiness):
        return unit_sum(np.exp(-0.5 * ((radius - place) / width) ** 2 + patchiness * smooth_field(rng, side, 0.07)))

    def knotty(where, number):
        share = rng.uniform(0.3, 0.6)
        return (1 - share) * where + share * knots(rng, where, max(round(number * (side / 64) ** 2), 3), (0.4, 1.2))

    def drift(size):
        return gradients * size * rng.uniform(0.6, 1.2) * smooth_field(rng, side, rng.uniform(0.06, 0.14))

    threads = unit_sum(np.exp(-0.5 * (smooth_field(rng, side, 0.06) / 0.15) ** 2) * ndtr((0.95 - radius) / 0.05))
    rim = 0.55 * shell(1, rng.uniform(0.03, 0.06), 0.7) + 0.35 * threads + 0.1 * shell(0, 0.6, 0.2)
    ejecta = knotty(shell(rng.uniform(0.6, 0.8), rng.uniform(0.1, 0.18), 0.5), 90)
    third = knotty(shell(rng.uniform(0.35, 0.9), rng.uniform(0.1, 0.2), 0.9), 40)
    shares = unit_sum(rng.uniform([0.25, 0.3, 0.12], [0.5, 0.5, 0.3])[: 2 + (kind > 0)])
    shapes = [unit_sum(gaussian_filter(image, blur)) for image in (rim, ejecta, third)]
    maps = total * shares[:, None, None] * shapes[: len(shares)]

    nh = rng.uniform(0.5, 1.3) * np.exp(drift(0.15))
    index, warm = rng.uniform(2, 2.8) + drift(0.2), rng.uniform(1.9, 2.4) * np.exp(drift(0.13))
    kt = rng.uniform(*((0.22, 0.32) if kind == 1 else (5.5, 7.5))) * np.exp(drift(0.13))
    energy = energies()
    parts = [
        (POWERLAW, "photon_index", index, power_law(index)),
        (WARM_PLASMA, "kt", warm, plasma(warm, EJECTA_ABUNDANCE)),
    ]
    if kind == 1:
        parts.append((BLACKBODY, "kt", kt, energy**2 / np.expm1(energy / kt[..., None])))
    elif kind == 2:
        parts.append((HOT_PLASMA, "kt", kt, plasma(kt, EJECTA_ABUNDANCE)))
    parameters = {}
    for k, (_, name, values, _) in enumerate(parts):
        parameters |= {(k, name): values, (k, "nh"): nh}
    spectra = [_detected(part[3], nh) for part in parts]
    stars = total * log_uniform(rng, 2e-4, 1e-2, max(round(rng.integers(6, 13) * side / 64), 2))
    label = f"{('one plasma', 'plasma and blackbody', 'two plasmas')[kind]}, {total:.1e} counts"
    return _observed(rng, label, [part[0] for part in parts], maps, spectra, parameters, blur, stars, points)


def cluster(seed, *, side=64, gradients=True, points=True):
    """One plasma that fills the field, cooler and richer in its core, with cavities and a sloshing spiral."""
    rng = np.random.default_rng([seed, 2])
    total, blur = log_uniform(rng, 4e4, 6e5) * (side / 64) ** 2, rng.uniform(0.6, 1.2)
    radius, azimuth, _ = ellipse(rng, side, rng.uniform(0.7, 1))
    core, beta = rng.uniform(0.07, 0.12), rng.uniform(0.62, 0.8)
    image = (1 + (radius / core) ** 2) ** (0.5 - 3 * beta) + rng.uniform(1, 5) * (1 + (3 * radius / core) ** 2) ** -2
    spiral = rng.uniform(0, 0.25) * np.cos(azimuth - 2.5 * np.log(radius + 0.02)) * np.tanh(radius / 0.04)
    cavities = np.exp(-0.5 * ((radius - core) / 0.025) ** 2) * np.cos(azimuth - rng.uniform(0, np.pi)) ** 8
    maps = total * unit_sum(gaussian_filter(image * (1 + spiral) * (1 - rng.uniform(0, 0.4) * cavities), blur))[None]

    cool = 1 / (1 + (radius / rng.uniform(0.06, 0.13)) ** 2)
    fall = (1 - rng.uniform(0.35, 0.55) * cool) * (1 + (radius / 0.7) ** 2) ** -0.3 * (1 - 0.4 * spiral)
    kt = rng.uniform(4, 8) * fall**gradients
    abundance = rng.uniform(0.3, 0.45) + gradients * rng.uniform(0.1, 0.5) * cool
    spectra = [_detected(plasma(kt, abundance), CLUSTER_NH, CLUSTER_REDSHIFT)]
    parameters = {(0, "kt"): kt, (0, "abundance"): abundance}
    nuclei = total * log_uniform(rng, 1e-3, 2e-2, rng.integers(3, 7))
    return _observed(rng, f"{total:.1e} counts", [CLUSTER_PLASMA], maps, spectra, parameters, blur, nuclei, points)


def _observed(rng, label, models, maps, spectra, parameters, blur, fluxes, points):
    """Add point sources of these `fluxes` and a flat background, and draw the counts."""
    side, number, middle = maps.shape[-1], len(fluxes), (EDGES[1:] + EDGES[:-1]) / 2
    places = scattered(rng, side, number)
    images = fluxes[:, None, None] * point_images(places, side, lambda r: np.exp(-0.5 * (r / blur) ** 2))
    own = _detected(power_law(rng.uniform(0.8, 3.2, number)), log_uniform(rng, 0.03, 4, number))
    particles = unit_sum(1 + 2.5 * np.exp(-0.5 * ((middle - 1.49) / 0.06) ** 2))
    level = rng.uniform(0.04, 0.2) * maps.sum() / side**2
    background = level * (0.6 * particles + 0.4 * _detected(power_law(np.array(1.6)), 0.03))
    kept = slice(None if points else 0)
    parts = np.einsum("kyx,kyxc->kcyx", maps, spectra)
    clean = parts.sum(0) + np.tensordot(own[kept].T, images[kept], 1)
    clean += background[:, None, None]
    fine = np.geomspace(0.25, 9, 1801)
    cube = Cube(
        rng.poisson(clean).astype(np.float32, order="C"),
        np.ones((1, side, side), bool),
        SpectralAxis.from_edges(EDGES[:-1], EDGES[1:], u.keV, "energy"),
        wcs=sky_wcs(side, 4),
        unit="count",
        counts=True,
        background="flat",
        response=Response(fine[:-1], fine[1:], _ccd((fine[1:] + fine[:-1]) / 2), True, True, "a toy CCD"),
    )
    table = np.column_stack([places, fluxes])[kept]
    return Sky(
        label, cube, models, clean, maps, parameters, FWHM * blur, table, images[kept].sum(0), background, parts=parts
    )


def _ccd(energy):
    """(energies, channels) in cm²: a mirror with an edge at 2.1 keV, and a resolution that grows as √E."""
    energy = energy[:, None]
    area = 600 * np.exp(-((np.log(energy / 1.6) / 1.05) ** 2)) * (1 - 0.3 * ndtr((energy - 2.1) / 0.04))
    return area * np.diff(ndtr((EDGES - energy) / (0.025 + 0.018 * np.sqrt(energy))))


def _detected(photons, nh, redshift=0.0):
    """Count spectra (..., channels) with a sum of 1, from photons per keV at `energies()`, in the source's frame."""
    energy = energies() / (1 + redshift)
    return unit_sum((photons * transmission(energy, nh) * np.gradient(energy)) @ _ccd(energy), -1)
