"""Skies through telescopes, simulated channel by channel with none of Unweave's operators."""

from dataclasses import dataclass, replace

import astropy.units as u
import numpy as np
from scipy.signal import fftconvolve

from support.skies.truth import Sky, point_images, sky_wcs
from unweave.core import Cube
from unweave.core.data.sky import binned_wcs
from unweave.core.data.spectral import SpectralAxis
from unweave.core.instrument.channel_images import ChannelImages
from unweave.core.instrument.instrument import Instrument
from unweave.core.instrument.profiles import gaussian, moffat

SECONDS, BETA = 1e4, 2.5


@dataclass
class Observed(Sky):
    """`sharp` (n, ny, nx) are the maps before the telescope, in counts where the exposure is 1."""

    sharp: np.ndarray | None = None


def moffat_kernels(fwhm, reach, beta=BETA):
    """(channels, side, side), averaged within pixels."""
    middle = np.full((1, 2), float(reach))
    alphas = np.asarray(fwhm) / 2 / np.sqrt(2 ** (1 / beta) - 1)
    return np.vstack([point_images(middle, 2 * reach + 1, lambda r, a=a: (1 + (r / a) ** 2) ** -beta) for a in alphas])


def through_telescope(sky, seed, *, fwhm=2.0, depth=1.0, binning=1, vignetting=True, particles=0.6):
    """An X-ray `sky` again, blurred by a PSF whose `fwhm` doubles over the band, vignetted and with two chip gaps.

    `depth` multiplies the exposure time, and `binning` joins pixels. The share `particles` of the background is not
    vignetted. The sky goes on beyond the field as at its edge.
    """
    rng, (channels, side, _) = np.random.default_rng([seed, 7]), sky.clean.shape
    along, reach = np.linspace(0, 1, channels), int(7 * fwhm)
    y, x = (np.mgrid[:side, :side] - side * rng.uniform(0.3, 0.7, (2, 1, 1))) / side
    live, area = np.ones((side, side)), np.ones((channels, side, side))
    if vignetting:
        area = 1 / (1 + (2 + 3 * along[:, None, None]) * (x**2 + y**2))
        for across in (y - 0.3 * x + 0.15, x + 0.3 * y - 0.1):
            live *= 1 - 0.85 * np.exp(-0.5 * (across * side / 0.9) ** 2)
    kernels = moffat_kernels(fwhm * (1 + along), reach)

    def binned(images):
        return images.reshape(-1, side // binning, binning, side // binning, binning).sum((2, 4))

    def seen(cube):
        wider = np.pad(cube, [(0, 0), (reach, reach), (reach, reach)], "edge")
        return binned(depth * live * area * np.maximum(fftconvolve(wider, kernels, "valid", axes=(1, 2)), 0))

    background = depth * sky.background[:, None, None] * live * (particles + (1 - particles) * area)
    clean = seen(sky.clean - sky.background[:, None, None]) + binned(background)
    exposure = ChannelImages.of_cube(binned(live * area) / binning**2)
    cube = replace(
        sky.cube,
        data=rng.poisson(clean).astype(np.float32),
        valid=np.ones((1, *clean.shape[1:]), bool),
        wcs=binned_wcs(sky.cube.wcs, 0, 0, binning),
        instrument=Instrument(exposure, SECONDS * depth, moffat(fwhm * (1 + along) / binning, BETA)),
    )
    maps = np.array([seen(part).sum(0) for part in sky.parts])
    changes = {"cube": cube, "clean": clean, "maps": maps, "blur": np.hypot(sky.blur, 1.3 * fwhm)}
    return Observed(**vars(sky) | changes, sharp=depth * sky.maps)


def quasar(seed, *, side=40, channels=120, contrast=10, drift=0.5):
    """A nucleus that is `contrast` times as bright as its disc galaxy, under seeing that improves to the red.

    Its centre moves by `drift` pixels over the band. The only component is the host, and it has no model.
    """
    rng, wavelength = np.random.default_rng([seed, 8]), np.linspace(4800, 9000, channels)
    fwhm, beta = rng.uniform(2.8, 3.8) * (wavelength / 6500) ** -rng.uniform(0.25, 0.45), rng.uniform(2.3, 3.5)
    centre = (side - 1) / 2 + rng.uniform(-2, 2, 2)

    def line(middle, sigma):
        return np.exp(-0.5 * ((wavelength - middle) / sigma) ** 2)

    nucleus = (wavelength / 6500) ** -1.6 * (1 + 1.5 * line(7100, 90) + 0.6 * line(5260, 70))
    stars = (wavelength / 6500) ** 0.3 * (1 - 0.3 * line(5600, 45) - 0.2 * line(6380, 40) + 0.5 * line(7100, 25))
    turn, reach = rng.uniform(0, np.pi), 24
    y, x = np.mgrid[-reach : side + reach, -reach : side + reach] - centre[::-1, None, None]
    place = (x + 1j * y) * np.exp(-1j * turn)
    disc = np.exp(-np.hypot(place.real, place.imag / rng.uniform(0.6, 0.9)) / rng.uniform(3, 5))
    host = fftconvolve(disc[None], moffat_kernels(fwhm, reach, beta), "full", axes=(1, 2))
    host = host[:, 2 * reach : -2 * reach, 2 * reach : -2 * reach] * stars[:, None, None]
    host *= 1e5 / host.sum()
    alphas, shifts = fwhm / 2 / np.sqrt(2 ** (1 / beta) - 1), drift * np.linspace(-0.5, 0.5, channels)
    point = np.vstack(
        [
            point_images(np.array([centre + np.array([shift, 0])]), side, lambda r, a=a: (1 + (r / a) ** 2) ** -beta)
            for a, shift in zip(alphas, shifts, strict=True)
        ]
    )
    point *= (contrast * 1e5 * nucleus / nucleus.sum())[:, None, None]
    clean, half = host + point, (wavelength[1] - wavelength[0]) / 2
    variance = 0.1 + 0.05 * clean
    cube = Cube(
        (clean + np.sqrt(variance) * rng.standard_normal(clean.shape)).astype(np.float32),
        np.ones((1, side, side), bool),
        SpectralAxis.from_edges(wavelength - half, wavelength + half, u.AA, "wavelength"),
        variance.astype(np.float32),
        sky_wcs(side, 0.2),
    )
    points = np.array([[*centre, point.sum()]])
    return Sky("a quasar", cube, [], clean, host.sum(0)[None], {}, float(fwhm.mean()), points, point.sum(0))


def on_another_grid(seed, *, arcsec=1.0, degrees=0.0, shift=0.0, fwhm=2.0, depth=1.0, side=40, star=0.0):
    """Two components of Gaussian knots, under a Gaussian PSF of this `fwhm` in arcseconds, on any grid.

    The field is `side` arcseconds wide, and may hold a `star` of so many counts at a `depth` of 1.
    Returns the cube, and the (2, ny, nx) maps before and after the PSF.
    """
    rng, count, turn = np.random.default_rng([seed, 9]), round(side / arcsec), np.radians(degrees)
    wcs = sky_wcs(count, arcsec)
    wcs.wcs.pc = [[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]
    wcs.wcs.crpix += shift
    fine = (np.arange(3 * count) - 1) / 3
    x, y = sky_wcs(side, 1.0).world_to_pixel(wcs.pixel_to_world(*np.meshgrid(fine, fine)))
    places, widths = rng.uniform(0.2 * side, 0.8 * side, (2, 2, 9, 1, 1)), rng.uniform(0.8, 3, (2, 9, 1, 1))

    places[0] = (places[0] + np.array([0.1, 0.9])[:, None, None, None] * side) / 2  # one is left, and the other right

    def spots(middle, variance):
        values = np.exp(-((x - middle[0]) ** 2 + (y - middle[1]) ** 2) / 2 / variance) / (2 * np.pi * variance)
        return depth * arcsec**2 * values.reshape(*values.shape[:-2], count, 3, count, 3).mean((-3, -1))

    sharp, seen = (1500 * spots(places, widths**2 + blur**2).sum(axis=1) for blur in (0, fwhm / 2.355))
    along = np.linspace(0, 1, 16)
    spectra = np.array([np.exp(-3 * along), 0.2 + np.exp(-(((along - 0.7) / 0.15) ** 2)), 1.2 + np.cos(14 * along)])
    point = star * spots((0.42 * side, 0.86 * side), (fwhm / 2.355) ** 2)
    clean = np.tensordot(spectra.T / spectra.sum(axis=1), np.vstack([seen, point[None]]), 1)
    counts = np.random.default_rng([seed, int(100 * depth), count]).poisson(clean)
    instrument = Instrument(seconds=SECONDS * depth, psf=gaussian(np.full(16, fwhm / arcsec)))
    return replace(Cube.from_array(counts), counts=True, wcs=wcs, instrument=instrument), sharp, seen
