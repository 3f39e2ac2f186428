"""A rotating galaxy with six emission lines on stars that absorb under them, and fits to each of its spaxels.

Nothing here calls Unweave's models.
"""

from dataclasses import dataclass

import astropy.units as u
import numpy as np
from scipy.ndimage import gaussian_filter, gaussian_filter1d
from scipy.optimize import least_squares
from scipy.special import erf

from unweave.core.data.cube import Cube
from unweave.core.data.spectral import SpectralAxis

LIGHT, REDSHIFT, FWHM = 299_792.458, 0.021, 2.6
# Wavelengths in vacuum, each with its share of the named line's flux.
LINES = {
    "Halpha": [(6564.61, 1)],
    "Hbeta": [(4862.68, 1)],
    "OIII_5007": [(5008.24, 1), (4960.30, 0.335)],
    "NII_6583": [(6585.27, 1), (6549.86, 0.338)],
    "SII_6716": [(6718.29, 1)],
    "SII_6731": [(6732.67, 1)],
}
REST = np.exp(np.arange(np.log(4600), np.log(7100), 20 / LIGHT))


def templates():
    """(3, wavelengths) on REST: a young, a middle-aged and an old population, with Balmer and metal lines."""
    rng = np.random.default_rng(1)
    places, depths = rng.uniform(4600, 7100, 500), rng.exponential(0.07, 500)
    metals = np.exp(-0.5 * ((REST[:, None] - places) / 1.1) ** 2) @ depths
    balmer = sum(1 / (1 + ((REST - at) / width) ** 2) for at, width in ((4862.68, 5.0), (6564.61, 4.0)))
    kinds = ((-2.2, 0.5, 0.2), (-1.0, 0.4, 0.7), (0.4, 0.2, 1.4))
    return np.array([(REST / 5800) ** slope * (1 - deep * balmer) * np.exp(-z * metals) for slope, deep, z in kinds])


def write_templates(path):
    table = np.column_stack([REST, *templates()])
    np.savetxt(path, table, delimiter=",", header="wavelength [Angstrom],young,middle,old", comments="")
    return path


def profile(edges, name, redshift, sigma):
    """(..., channels): a line of unit flux, averaged over each channel."""
    total = 0
    for rest, share in LINES[name]:
        centre = rest * (1 + np.asarray(redshift))[..., None]
        width = np.hypot(centre * np.asarray(sigma)[..., None] / LIGHT, FWHM / 2.3548)
        total = total + share * (erf((edges[1] - centre) / width / 2**0.5) - erf((edges[0] - centre) / width / 2**0.5))
    return total / 2 / (edges[1] - edges[0])


def starlight(edges, spectra, redshift, sigma):
    """(..., channels): some `spectra` on REST, broadened, shifted and averaged over each channel."""
    broad = gaussian_filter1d(spectra, np.hypot(sigma, 50) / 20, axis=-1, mode="nearest")
    fine = (edges[0] + np.array([[0.125], [0.375], [0.625], [0.875]]) * (edges[1] - edges[0])) / (1 + redshift)
    return np.reshape(
        [np.interp(fine, REST, row).mean(axis=0) for row in np.atleast_2d(broad)], (*spectra.shape[:-1], -1)
    )


@dataclass
class Galaxy:
    """``fluxes`` are images by line. The noise is 1 in every voxel, and ``snr`` is that of each line's flux."""

    cube: Cube
    edges: np.ndarray
    fluxes: dict
    snr: dict
    redshift: np.ndarray
    sigma: np.ndarray
    stellar_redshift: np.ndarray
    stellar_sigma: np.ndarray
    outflow: dict


def galaxy(seed, side=36, windows=((4900, 5180), (6620, 6940)), *, stars=12.0, peak=500.0, outflow=0.0, ageing=0.35):
    """`stars` is the continuum at the centre, `peak` about the brightest Hα flux, and `outflow` that of a wind."""
    rng = np.random.default_rng([14, seed])
    lo = np.concatenate([np.arange(*window, 1.25) for window in windows])
    edges = np.array([lo, lo + 1.25])
    y, x = (np.mgrid[:side, :side] - (side - 1) / 2) / (side / 2)
    turn = rng.uniform(0, np.pi)
    along, across = x * np.cos(turn) + y * np.sin(turn), (y * np.cos(turn) - x * np.sin(turn)) / 0.75
    radius = np.hypot(along, across) + 1e-9

    def clouds(size):
        image = gaussian_filter(rng.standard_normal((side, side)), size, mode="wrap")
        return image / image.std()

    alpha = peak / 1.5 * np.exp(-radius / 0.45 + 0.6 * clouds(1.5))
    sulphur, dense = 0.22 * np.exp(0.25 * radius + 0.12 * clouds(3)), 0.75 + 0.25 * np.exp(-radius / 0.3)
    ratios = {
        "Halpha": 1,
        "Hbeta": 0.35 * np.exp(-0.45 * np.exp(-radius / 0.5) + 0.05 * clouds(3)),
        "OIII_5007": 0.25 * np.exp(0.9 * radius + 0.2 * clouds(3)),
        "NII_6583": 0.6 * np.exp(-0.8 * radius + 0.12 * clouds(3)),
        "SII_6716": sulphur,
        "SII_6731": sulphur * dense,
    }
    fluxes = {name: alpha * ratio for name, ratio in ratios.items()}
    rotation = np.tanh(radius / 0.25) * along / radius / LIGHT * (1 + REDSHIFT)
    redshift, sigma = REDSHIFT + 170 * rotation, 35 + 45 * np.exp(-radius / 0.25)
    stellar_redshift, stellar_sigma = REDSHIFT + 110 * rotation, 70 + 80 * np.exp(-radius / 0.4)
    shapes = {name: profile(edges, name, redshift, sigma) for name in LINES}
    clean = sum(fluxes[name][..., None] * shapes[name] for name in LINES)
    cone = outflow * np.exp(-((along / 0.25) ** 2 + ((across - 0.3) / 0.45) ** 2) / 2)
    wind = {name: cone * ratio for name, ratio in zip(LINES, (1, 0.25, 1.6, 1.2, 0.4, 0.4), strict=True)}
    for name in LINES:
        clean += wind[name][..., None] * profile(edges, name, REDSHIFT - (200 + 120 * across) / LIGHT, 260 + 0 * x)
    young = np.clip(0.36 + ageing * (radius - 0.6), 0, 0.7)
    mixtures = np.stack([young, 0.3 + 0 * young, 0.7 - young], axis=-1) @ templates()
    for at in np.ndindex(side, side) if stars else ():
        light = starlight(edges, mixtures[at], stellar_redshift[at], stellar_sigma[at])
        clean[at] += stars * np.exp(-radius[at] / 0.5) * light
    data = np.moveaxis(clean + rng.standard_normal(clean.shape), -1, 0).astype(np.float32)
    axis = SpectralAxis.from_edges(*edges, u.AA, "wavelength")
    cube = Cube(data.copy(), np.ones((1, side, side), bool), axis, unit="1e-20 erg/s/cm2/Angstrom", density=True)
    snr = {name: fluxes[name] * np.linalg.norm(shapes[name], axis=-1) for name in LINES}
    return Galaxy(cube, edges, fluxes, snr, redshift, sigma, stellar_redshift, stellar_sigma, wind)


def spaxel_fits(truth, pixels):
    """Fluxes (lines, pixels) with one velocity and width in each of some (y, x) `pixels`.

    They start at the truth, and are told the stars' true templates, velocity and dispersion.
    """
    found, library = [], templates()
    for at in map(tuple, pixels):
        values = truth.cube.data[:, at[0], at[1]].astype(float)
        stars = starlight(truth.edges, library, truth.stellar_redshift[at], truth.stellar_sigma[at])

        def solved(place, values=values, stars=stars):
            lines = [profile(truth.edges, name, place[0] / LIGHT, place[1]) for name in LINES]
            design = np.vstack([*lines, stars]).T
            weights = np.linalg.lstsq(design, values, rcond=None)[0]
            return values - design @ weights, weights[: len(LINES)]

        speed = truth.redshift[at] * LIGHT
        bounds = [speed - 300, 5], [speed + 300, 300]
        best = least_squares(
            lambda place: solved(place)[0], [speed, truth.sigma[at]], bounds=bounds, x_scale=10, ftol=1e-5
        )
        found.append(solved(best.x)[1])
    return np.transpose(found)
