"""What a generator returns, and the shapes that they all draw with."""

from dataclasses import dataclass, field

import numpy as np
from astropy.wcs import WCS
from scipy.ndimage import gaussian_filter

from unweave.core import Cube

FWHM = np.sqrt(8 * np.log(2))


@dataclass
class Sky:
    """A cube, the `models` to separate it with, and its truth. Fluxes are in the unit of a result's maps.

    `maps` (n, ny, nx) is each component's detected flux, blurred and without the points; the modelled ones come first.
    `parameters[component, name]` is an image of every parameter that the models leave free.
    `points` has a row of x, y and flux for each point source, and `point_image` is their blurred sum.
    `background` is (channels,), a pixel. `hot` has a row of channel, y and x for each voxel that a cosmic ray hit.
    `clean` is the cube without noise and cosmic rays. `blur` is the FWHM of a point, in pixels.
    `parts` (n, channels, ny, nx) is each component's share of that cube, for the skies in X-rays.
    """

    label: str
    cube: Cube
    models: list
    clean: np.ndarray
    maps: np.ndarray
    parameters: dict
    blur: float
    points: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))
    point_image: np.ndarray | float = 0.0
    background: np.ndarray | float = 0.0
    hot: np.ndarray = field(default_factory=lambda: np.empty((0, 3), int))
    parts: np.ndarray | None = None

    @property
    def n(self):
        return len(self.maps)

    def mean(self, component, name):
        """A parameter's flux-weighted mean."""
        return np.average(self.parameters[component, name], weights=self.maps[component])


def sky_wcs(side, arcsec):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.cunit = ["RA---TAN", "DEC--TAN"], ["deg", "deg"]
    wcs.wcs.crval, wcs.wcs.crpix, wcs.wcs.cdelt = [150, -20], [(side + 1) / 2] * 2, [-arcsec / 3600, arcsec / 3600]
    return wcs


def log_uniform(rng, lo, hi, size=None):
    return np.exp(rng.uniform(np.log(lo), np.log(hi), size))


def smooth_field(rng, side, scale):
    """A random image of mean 0 and deviation 1 that stays within ±2.2. `scale` is a share of the side."""
    image = gaussian_filter(rng.standard_normal((side, side)), scale * side)
    return 2.2 * np.tanh((image - image.mean()) / image.std() / 1.9)


def ellipse(rng, side, flattening):
    """Radius, in sides, and azimuth in a tilted plane near the middle of the field, and that centre's x and y."""
    centre, turn = (side - 1) / 2 + side * rng.uniform(-0.04, 0.04, 2), rng.uniform(0, 2 * np.pi)
    y, x = np.mgrid[:side, :side]
    place = (x - centre[0] + 1j * (y - centre[1])) * np.exp(-1j * turn) / side
    place = place.real + 1j * place.imag / flattening
    return np.abs(place), np.angle(place), centre


def knots(rng, where, number, widths):
    """Gaussian knots of total flux 1, as likely in a pixel as `where` is bright, with σ within `widths` pixels."""
    y, x = np.indices(where.shape)
    image = np.zeros(where.shape)
    for pixel in rng.choice(where.size, number, p=(where / where.sum()).ravel()):
        up, across = np.unravel_index(pixel, where.shape) + rng.uniform(-0.5, 0.5, 2)
        knot = np.exp(-0.5 * ((x - across) ** 2 + (y - up) ** 2) / rng.uniform(*widths) ** 2)
        image += rng.lognormal(0, 0.8) * knot / knot.sum()
    return image / image.sum()


def scattered(rng, side, number, taken=()):
    """(number, 2) places, x and y, off the field's edge and as far as a tenth of it from each other and `taken`."""
    places = list(taken)
    while len(places) < len(taken) + number:
        place = (side - 1) * rng.uniform(0.08, 0.92, 2)
        if all(np.hypot(*(place - other)) > side / 10 for other in places):
            places.append(place)
    return np.array(places[len(taken) :])


def point_images(places, side, profile):
    """(points, ny, nx): `profile(radius)` at each place, averaged within pixels, with a sum of 1."""
    y, x = (np.mgrid[: 3 * side, : 3 * side] - 1) / 3
    fine = profile(np.hypot(x - places[:, 0, None, None], y - places[:, 1, None, None]))
    images = fine.reshape(-1, side, 3, side, 3).sum((2, 4))
    return images / images.sum((1, 2), keepdims=True)


def unit_sum(values, axis=None):
    return values / values.sum(axis, keepdims=True)
