"""The continuum and line of `support.trials`, with point sources of other spectra on top."""

import numpy as np

from support.scenes import continuum, hump
from support.skies.truth import point_images
from support.trials import CHANNELS, SHAPE, continuum_and_line, noisy

PLACES, FLUXES, SEEING = np.array([[12.3, 30.6], [35.8, 14.1], [30.0, 37.4]]), np.array([30e3, 12e3, 5e3]), 2.6
SPECTRA = np.array([hump(0.8, CHANNELS), continuum(-0.5, CHANNELS), hump(0.25, CHANNELS, 0.05)])


def moffat(radius):
    return (1 + (2 ** (1 / 3) - 1) * (2 * radius / SEEING) ** 2) ** -3


def starry(seed, noise, spectra=SPECTRA):
    """The truth of the diffuse sky, whose cube has the sources too: at PLACES, as x and y, with FLUXES."""
    truth = continuum_and_line(seed, noise, 200_000)
    diffuse = np.tensordot(truth.spectra.T, truth.maps, 1)
    clean = diffuse + np.tensordot(spectra.T * FLUXES, point_images(PLACES, SHAPE[0], moffat), 1)
    truth.cube = noisy(np.random.default_rng([5, seed]), clean, noise, diffuse.mean() / 2)
    return truth
