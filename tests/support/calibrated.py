"""Skies of known photon flux behind a CCD, and closed forms for what they emit."""

from dataclasses import replace
from functools import cache

import numpy as np

from support.instruments import xray_cube
from support.skies.photons import transmission
from unweave.core import separate
from unweave.core.data.cube import Observation
from unweave.core.instrument.channel_images import ChannelImages
from unweave.core.instrument.instrument import Instrument

SECONDS, SIDE, ERG = 1e5, 24, 1.602176634e-9


def blob(y, x, width):
    rows, columns = np.mgrid[:SIDE, :SIDE]
    image = np.exp(-0.5 * ((rows - y) ** 2 + (columns - x) ** 2) / width**2)
    return image / image.sum()


def power_law(response, index, nh):
    """(..., energies): photons / cm² / s for 1 photon / cm² / s / keV at 1 keV."""
    lo, hi, index = response.energy_lo.astype(float), response.energy_hi.astype(float), np.asarray(index)[..., None]
    return (hi ** (1 - index) - lo ** (1 - index)) / (1 - index) * transmission((lo + hi) / 2, nh)


def band_flux(index, nh, lo, hi, *, energy=False):
    """Of the same, in photons or ergs."""
    edges = np.geomspace(lo, hi, 4001)
    middles = np.sqrt(edges[1:] * edges[:-1])
    return (middles ** (energy - index) * transmission(middles, nh)) @ np.diff(edges) * (ERG if energy else 1)


def observed(photons, seed, cube=None):
    """A cube of counts from (ny, nx, energies) photons / cm² / s."""
    cube = cube or xray_cube()
    expected = np.moveaxis(SECONDS * photons @ cube.response.matrix, -1, 0)
    counts = np.random.default_rng(seed).poisson(expected).astype(np.float32)
    valid = np.ones((1, *counts.shape[1:]), bool)
    return replace(cube, data=counts, valid=valid, unit="count", observation=Observation(exposure=SECONDS))


RESPONSE = xray_cube().response
ENERGIES = (RESPONSE.energy_lo + RESPONSE.energy_hi) / 2
NORM, INDEX, NH = 0.2, 2.2, 0.8
SKY = NORM * blob(11, 12, 4)


def truth(lo, hi):
    return {
        "photon_flux": NORM * band_flux(INDEX, NH, lo, hi),
        "energy_flux": NORM * band_flux(INDEX, NH, lo, hi, energy=True),
        "unabsorbed_photon_flux": NORM * (hi ** (1 - INDEX) - lo ** (1 - INDEX)) / (1 - INDEX),
        "unabsorbed_energy_flux": NORM * ERG * (hi ** (2 - INDEX) - lo ** (2 - INDEX)) / (2 - INDEX),
        "norm": NORM,
    }


def ratios(row, expected):
    return np.array([row[name] / value for name, value in expected.items()])


def fitted(cube, model="powerlaw", **options):
    return separate(cube, 1, models=[model] if model else [], **{"points": "none", "vary": {}} | options)


@cache
def vignetted():
    """The exposure falls to the right, and faster for harder photons."""
    exposure = 1 / (1 + np.linspace(1, 4, 40)[:, None, None] * np.tile(np.arange(SIDE) / SIDE, (SIDE, 1)))
    photons = SKY[..., None] * power_law(RESPONSE, INDEX, NH)
    counts = np.random.default_rng(2).poisson(exposure * np.moveaxis(SECONDS * photons @ RESPONSE.matrix, -1, 0))
    instrument = Instrument(ChannelImages.of_cube(exposure), SECONDS)
    image = SECONDS * exposure.mean(axis=0)
    cube = replace(observed(photons, 0), data=counts.astype(np.float32), instrument=instrument)
    cube = replace(cube, exposure=image, exposure_unit="s")
    return fitted(cube), cube
