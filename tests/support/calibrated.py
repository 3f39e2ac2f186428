"""Skies of known photon flux behind a CCD, and closed forms for what they emit."""

from dataclasses import replace

import numpy as np

from support.instruments import xray_cube
from support.skies.photons import transmission
from unweave.core.data.cube import Observation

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
