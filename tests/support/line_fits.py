"""Hα and [N II] fitted pixel by pixel with SciPy alone."""

import numpy as np
from astropy.io import fits
from scipy.optimize import curve_fit

LIGHT = 299_792.458
# In vacuum. MUSE's wavelengths are in air, whose index is 1.000276 here.
REST, AIR = np.array([6564.61, 6585.27, 6549.86]), 1.000276


def direct_fits(path, step=1, *, lines=False):
    """Images of the redshift, its error, and the flux of the three lines, in every `step`th pixel of a MUSE cube.

    With `lines`, images of the fluxes of Hα and of [N II] 6583 instead.
    """
    with fits.open(path) as hdus:
        header, data, variance = hdus["DATA"].header, hdus["DATA"].data, hdus["STAT"].data
        waves = header["CRVAL3"] + header["CD3_3"] * (np.arange(len(data)) + 1 - header["CRPIX3"])
        near = np.abs(waves - 7130) < 90
        waves, data, variance = waves[near], data[near].astype(float), variance[near].astype(float)

    def profile(x, redshift, width, alpha, nitrogen, level, slope):
        shapes = np.exp(-0.5 * ((x[:, None] - REST * (1 + redshift) / AIR) / width) ** 2) / (width * np.sqrt(2 * np.pi))
        return shapes @ [alpha, nitrogen, 0.338 * nitrogen] + level + slope * (x - 7130)

    found = np.full((5, *data.shape[1:]), np.nan)
    for y in range(0, data.shape[1], step):
        for x in range(0, data.shape[2], step):
            good = np.isfinite(data[:, y, x]) & (variance[:, y, x] > 0)
            values, level = data[good, y, x], np.median(data[good, y, x])
            guess = [0.0858, 3, *[6 * (values.max() - level)] * 2, level, 0]
            best, covariance = curve_fit(profile, waves[good], values, guess, np.sqrt(variance[good, y, x]))
            found[:, y, x] = best[0], np.sqrt(covariance[0, 0]), best[2] + 1.338 * best[3], *best[2:4]
    return found[3:] if lines else found[:3]
