"""Cubes of counts and the files that describe their telescope, written with astropy alone."""

import numpy as np
from astropy.io import fits

from support.observations import SKY, header, table, write

EDGES = np.linspace(1, 5, 9)
SHAPE = (8, 24, 30)
Y, X = np.indices(SHAPE[1:])


def grid(arcsec=1.0, shape=SHAPE, **cards):
    """Pixels about one place on the sky."""
    place = {"CRPIX1": (shape[-1] + 1) / 2, "CRPIX2": (shape[-2] + 1) / 2}
    return header(SKY, place, {"CDELT1": -arcsec / 3600, "CDELT2": arcsec / 3600}, cards)


def write_planes(path, values, unit="", edges=EDGES, arcsec=1.0, **cards):
    """An image, or a cube with these edges in keV."""
    values = np.asarray(values, float)
    bounds = [table("EBOUNDS", E_MIN=(edges[:-1], "keV"), E_MAX=(edges[1:], "keV"))] * (values.ndim == 3)
    return write(path, fits.PrimaryHDU(values, grid(arcsec, values.shape, BUNIT=unit, **cards)), *bounds)


def write_counts(path, expected=2.0, **cards):
    counts = np.random.default_rng(0).poisson(np.broadcast_to(expected, SHAPE))
    return write_planes(
        path, counts, "count", **{"EXPOSURE": 1000.0, "TELESCOP": "CHANDRA", "INSTRUME": "ACIS"} | cards
    )


def whole(values):
    """A `ChannelImages` as a cube."""
    return values.at().reshape(values.shape)


def kernels(psf):
    return np.tensordot(psf.weights.T, psf.kernels, 1)


def moments(kernel):
    """The centroid in y and x, and the covariance, in pixels."""
    places = np.indices(kernel.shape).reshape(2, -1) - np.array(kernel.shape)[:, None] // 2
    mean = places @ kernel.ravel()
    return mean, (places * kernel.ravel()) @ places.T - np.outer(mean, mean)


def binned(values, channels, pixels):
    c, ny, nx = values.shape
    return values.reshape(c // channels, channels, ny // pixels, pixels, nx // pixels, pixels).sum(axis=(1, 3, 5))
