"""Skies that only the user's knowledge separates. The simulations use none of Unweave's models."""

from dataclasses import dataclass

import astropy.units as u
import numpy as np
from scipy.ndimage import gaussian_filter

from support.shells import line_shape, power_law
from support.skies import xray
from support.skies.photons import energies, plasma, transmission
from support.skies.truth import sky_wcs, smooth_field, unit_sum
from unweave.core import Cube
from unweave.core.data.response import Response
from unweave.core.data.spectral import SpectralAxis

KT, NH, ABUNDANCE = 2.2, 0.8, 2.0
SHELL_MODEL = f"thermal:kt=1.5:4,abundance={ABUNDANCE},redshift=-0.02:0.02,nh={NH}"


@dataclass
class KnownSky:
    """`maps` (n, ny, nx) are in counts, and `spectra` (n, channels) are their means, with a sum of 1."""

    cube: Cube
    maps: np.ndarray
    spectra: np.ndarray
    redshift: np.ndarray | None = None

    @property
    def fluxes(self):
        return self.maps.sum(axis=(1, 2))


def two_shells(seed, *, side=40, counts=1e6, speed=0.008, alike=0.8, projected=False):
    """The near and the far half of one shell of plasma, with equal fluxes. The near one comes first.

    The logarithms of their clumps correlate by `alike`. If `projected`, the redshift falls from `speed` in the middle
    to half of that at the rim.
    """
    rng = np.random.default_rng([seed, 14])
    radius = np.hypot(*np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j])
    depth = np.sqrt(np.maximum(0.85**2 - radius**2, 0)) - np.sqrt(np.maximum(0.65**2 - radius**2, 0))
    shared, *own = (smooth_field(rng, side, 0.06) for _ in range(3))
    clumps = [np.exp(0.5 * (alike**0.5 * shared + (1 - alike) ** 0.5 * one)) for one in own]
    maps = np.array([counts / 2 * unit_sum(gaussian_filter(depth, 0.7) * one) for one in clumps])
    redshift = speed * np.sqrt(np.maximum(1 - projected * radius**2, 0.2))
    nodes = np.linspace(-speed, speed, 41)
    table = np.array([_detected(plasma(np.array(KT), ABUNDANCE), z) for z in nodes])
    local = [np.stack([np.interp(sign * redshift, nodes, column) for column in table.T]) for sign in (-1, 1)]
    parts = maps[:, None] * local
    fine = np.geomspace(0.25, 9, 1801)
    response = Response(fine[:-1], fine[1:], xray._ccd((fine[1:] + fine[:-1]) / 2), True, True, "a toy CCD")
    cube = _counted(rng, parts.sum(axis=0), xray.EDGES, response=response)
    return KnownSky(cube, maps, unit_sum(parts.sum(axis=(2, 3)), -1), redshift)


def _detected(photons, redshift):
    energy = energies() / (1 + redshift)
    return unit_sum((photons * transmission(energy, NH) * np.gradient(energy)) @ xray._ccd(energy))


def line_on_continuum(seed, *, side=32, counts=2e5, alike=0.8, background=0.0, radius=np.inf, indices=(2.0, 3.0)):
    """A power law, and a steeper one with three lines that lies within a `radius` in pixels of the field's middle."""
    rng = np.random.default_rng([seed, 15])
    edges, apart = np.linspace(1, 6, 61), np.hypot(*np.indices((side, side)) - (side - 1) / 2)
    shared, *own = (smooth_field(rng, side, 0.06) for _ in range(3))
    maps = np.exp(0.6 * (alike**0.5 * shared + (1 - alike) ** 0.5 * np.array(own)) - (apart / (0.33 * side)) ** 4)
    maps = counts * np.array([0.6 * unit_sum(maps[0]), 0.4 * unit_sum(maps[1] * (apart < radius))])
    lines = line_shape(edges, [1.85, 2.45, 3.9], 0.07).T @ [0.2, 0.1, 0.03]
    spectra = np.array([power_law(edges, indices[0]), unit_sum(power_law(edges, indices[1]) + lines)])
    clean = np.tensordot(spectra.T, maps, 1)
    cube = _counted(rng, clean + background * clean.mean(), edges, background="flat" if background else None)
    return KnownSky(cube, maps, spectra)


def shell_and_nebula(seed, *, counts=2e5, noise=0):
    """40 × 40 pixels: a nebula of index 2, and 13.5 pixels out a shell of index 2.4 with a sixth of the light."""
    rng = np.random.default_rng([seed, 16])
    edges, radius = np.linspace(1, 8, 61), np.hypot(*np.indices((40, 40)) - 19.5)
    shapes = (1 + (radius / 3) ** 2) ** -2.5, np.exp(-0.5 * ((radius - 13.5) / 1.7) ** 2) * (abs(radius - 13.5) < 5.5)
    maps = [unit_sum(shape * np.exp(0.4 * smooth_field(rng, 40, 0.06))) for shape in shapes]
    maps, spectra = counts * np.array([5 * maps[0], maps[1]]) / 6, power_law(edges, np.array([2.0, 2.4]))
    clean = np.tensordot(spectra.T, maps, 1)
    rng = np.random.default_rng([seed, 17, noise])
    return KnownSky(_counted(rng, clean + 0.05 * clean.mean(), edges, background="flat"), maps, spectra)


def _counted(rng, clean, edges, **more):
    axis, side = SpectralAxis.from_edges(edges[:-1], edges[1:], u.keV, "energy"), clean.shape[-1]
    data, valid = rng.poisson(clean).astype(np.float32, order="C"), np.ones((1, side, side), bool)
    return Cube(data, valid, axis, wcs=sky_wcs(side, 4), unit="count", counts=True, **more)
