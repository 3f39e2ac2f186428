"""What real observations should give, by plain methods that share no code with the solver."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from astropy.io import fits
from scipy.ndimage import binary_dilation, binary_propagation, gaussian_filter
from scipy.optimize import curve_fit
from scipy.special import xlogy
from scipy.stats import median_abs_deviation

from support.skies.photons import energies, transmission
from unweave.core import export


def masked_moments(data):
    """The sum over channels within a mask, as it is and less each pixel's mean outside the mask.

    The mask is the smoothed cube above 2σ around peaks of 5σ, grown by one voxel.
    """
    smooth = gaussian_filter(data, (1, 2, 2))
    sigmas = smooth / median_abs_deviation(smooth, axis=None, scale="normal")
    mask = binary_dilation(binary_propagation(sigmas > 5, mask=sigmas > 2))
    return data.sum(0, where=mask), (data - data.mean(0, where=~mask)).sum(0, where=mask)


def exported_fit(result, photons, guess, bounds, *, redshift=0.0):
    """Values and errors from χ² on component 0's exported PHA, ARF and RMF.

    `photons(*values)` returns a spectrum at `energies()` in the source's frame, and the absorbing column.
    """
    with TemporaryDirectory() as folder:
        export(result, folder, products=["pha"])
        spectrum = fits.getdata(next(Path(folder).glob("spectrum_0*.pha")), "SPECTRUM", memmap=False)
        rows = fits.getdata(Path(folder, "response.rmf"), "MATRIX", memmap=False)
        area = fits.getdata(Path(folder, "response.arf"), "SPECRESP", memmap=False)["SPECRESP"]
    good, energy = spectrum["QUALITY"] == 0, energies() / (1 + redshift)
    rate, error = spectrum["RATE"][good], spectrum["STAT_ERR"][good]
    matrix, step = (rows["MATRIX"] * area[:, None])[:, good], np.gradient(energy)

    def model(_, level, *values):
        emitted, nh = photons(*np.array(values)[:, None])
        below = np.cumsum(emitted * transmission(energy, nh) * step)
        lo, hi = (np.interp(rows[edge], energy + step / 2, below) for edge in ("ENERG_LO", "ENERG_HI"))
        folded = (hi - lo) @ matrix
        return level * rate.sum() * folded / folded.sum()

    limits = np.transpose([(0, np.inf), *bounds])
    best, covariance = curve_fit(model, None, rate, [1, *guess], error, absolute_sigma=True, bounds=limits)
    return best[1:], np.sqrt(np.diag(covariance))[1:]


def deviance(counts, expected, valid):
    """Twice the Poisson log-likelihood that is lost against the counts themselves."""
    expected = np.maximum(expected, 1e-3 * counts.mean())
    return 2 * np.sum(expected - counts + xlogy(counts, counts / expected), where=valid)


def held_out_gain(fitted, held_out, expected, valid):
    """The log-likelihood of the `held_out` counts under `expected`, less that under a plain model, for each photon.

    The plain model is the total spectrum of the `fitted` counts times their total image smoothed by 1.5 pixels.
    2% of it is mixed into `expected`, which keeps the logarithm finite.
    """
    spectrum, image = fitted.sum((1, 2)), gaussian_filter(fitted.sum(0), 1.5)
    plain = np.maximum(np.multiply.outer(spectrum / spectrum.sum(), image), 1e-12)
    mixed = 0.98 * np.maximum(expected, 0) + 0.02 * plain
    return np.sum(held_out * np.log(mixed / plain) - (mixed - plain), where=valid) / np.sum(held_out, where=valid)
