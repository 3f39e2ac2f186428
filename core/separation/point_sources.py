"""The point sources of a result, and their shape on the sky."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from astropy.wcs import WCS
from scipy.optimize import least_squares

from unweave.core.arrays import Bools, Floats, Ints
from unweave.core.data.units import parse_unit
from unweave.core.instrument.psf import Psf

if TYPE_CHECKING:
    from astropy.table import Table

Stamp = tuple[slice, slice]
"""Rows and columns of an image."""

# A source's light is followed out to this many times its width.
_REACH = 5


def stamp_around(y: float, x: float, half: int, shape: tuple[int, ...]) -> Stamp:
    """The pixels within `half` of a place along both axes, as far as the image goes."""
    rows, columns = (
        slice(max(round(middle) - half, 0), min(round(middle) + half + 1, side))
        for middle, side in zip((y, x), shape, strict=True)
    )
    return rows, columns


@dataclass(frozen=True)
class Profile:
    """A round Moffat profile, (1 + r² / α²)^−β, whose full width at half maximum is ``fwhm`` pixels.

    With a ``psf``, that is the profile, and the Moffat only describes it roughly.
    """

    fwhm: float
    beta: float
    psf: Psf | None = None

    @classmethod
    def of(cls, psf: Psf) -> "Profile":
        """Described by the Moffat that best fits the PSF's mean over the channels."""
        kernel = psf.kernel(np.ones(psf.weights.shape[1]))
        rows, columns = (slice(-(side // 2), side // 2 + 1) for side in kernel.shape)

        def misfit(numbers: Floats) -> Floats:
            image = cls(np.exp(numbers[0]), 1 / numbers[1]).image(0, 0, (rows, columns))
            return np.asarray((image - kernel).ravel() / kernel.max())

        start = np.log(max(np.sqrt(0.7 / kernel.max()), 0.5))
        width, wings = least_squares(misfit, [start, 0.3], bounds=([np.log(0.3), 0.03], [start + 2, 0.9]), xtol=1e-3).x
        return cls(float(np.exp(width)), float(1 / wings), psf)

    @property
    def reach(self) -> int:
        return int(np.ceil(_REACH * self.fwhm)) + 1 if self.psf is None else self.psf.reach + 1

    @property
    def span(self) -> float:
        """The FWHM or, with a PSF, that of a Gaussian in which as much noise falls. Wide wings make that larger."""
        if self.psf is None:
            return self.fwhm
        return float(np.sqrt(2 * np.log(2) / np.pi / np.sum(self.psf.kernel(np.ones(self.psf.weights.shape[1])) ** 2)))

    def within(self, live: Bools) -> "Profile":
        """On some of its channels."""
        return self if self.psf is None else replace(self, psf=self.psf.within(live))

    def on_all_channels(self, live: Bools) -> "Profile":
        """The reverse. Each of the other channels has the PSF of the nearest before it."""
        if self.psf is None:
            return self
        return replace(self, psf=replace(self.psf, weights=self.psf.weights[:, np.maximum(np.cumsum(live) - 1, 0)]))

    def images(self, y: float, x: float, stamp: Stamp) -> tuple[Floats, Floats]:
        """The share of a source's light in each pixel of a stamp: weights (r, channels) of images (r, rows, columns).

        A profile that is the same in all channels has the one weight 1.
        """
        if self.psf is None:
            return np.ones((1, 1)), self.image(y, x, stamp)[None]
        offsets = (np.arange(part.start, part.stop) - at for part, at in zip(stamp, (y, x), strict=True))
        return self.psf.weights, self.psf.around(*offsets)

    def image(self, y: float, x: float, stamp: Stamp) -> Floats:
        """The mean of that over the channels."""
        if self.psf is not None:
            weights, images = self.images(y, x, stamp)
            return np.tensordot(weights.mean(axis=1), images, 1)
        alpha_squared = self.fwhm**2 / 4 / (2 ** (1 / self.beta) - 1)
        steps = int(np.ceil(3 / self.fwhm)) | 1
        rows, columns = (
            (np.arange(part.start * steps, part.stop * steps) + 0.5) / steps - 0.5 - middle
            for part, middle in zip(stamp, (y, x), strict=True)
        )
        fine = (1 + (rows[:, None] ** 2 + columns**2) / alpha_squared) ** -self.beta
        pixels = fine.reshape(len(rows) // steps, steps, -1, steps).mean(axis=(1, 3))
        return np.asarray(pixels * (self.beta - 1) / (np.pi * alpha_squared))


@dataclass(frozen=True, eq=False)
class PointSources:
    """Sources at ``x`` and ``y``, in pixels from 0, brightest first, which share one ``profile``.

    ``spectra`` (sources, channels) and their 1σ ``spectra_error`` are in the cube's unit, summed over the profile,
    where the exposure is 1. ``flux`` and ``flux_error`` are as detected, in the unit of the maps.
    """

    x: Floats
    y: Floats
    flux: Floats
    flux_error: Floats
    spectra: Floats
    spectra_error: Floats
    profile: Profile

    def __len__(self) -> int:
        return len(self.x)

    def light(self, pixels: slice | Ints, shape: tuple[int, ...]) -> Floats:
        """(channels, k): what they put into some pixels of the flattened image."""
        wanted = np.arange(*pixels.indices(shape[0] * shape[1])) if isinstance(pixels, slice) else pixels
        rows, columns = np.divmod(wanted, shape[1])
        light = np.zeros((self.spectra.shape[1], len(wanted)))
        for y, x, spectrum in zip(self.y, self.x, self.spectra, strict=True):
            stamp = stamp_around(y, x, self.profile.reach, shape)
            down, across = rows - stamp[0].start, columns - stamp[1].start
            near = np.flatnonzero((down >= 0) & (rows < stamp[0].stop) & (across >= 0) & (columns < stamp[1].stop))
            if near.size:
                weights, images = self.profile.images(y, x, stamp)
                light[:, near] += (weights * spectrum).T @ images[:, down[near], across[near]]
        return light


def points_table(sources: PointSources | None, wcs: WCS | None, unit: str) -> "Table":
    """A row for each source. Places on the sky are NaN without sky coordinates."""
    from astropy.coordinates import SkyCoord
    from astropy.table import Table

    x, y, flux, error = (
        np.zeros((4, 0)) if sources is None else (sources.x, sources.y, sources.flux, sources.flux_error)
    )
    ra, dec = np.full((2, len(x)), np.nan)
    if len(x) and wcs is not None and isinstance(place := wcs.pixel_to_world(x, y), SkyCoord):
        ra, dec = place.icrs.ra.deg, place.icrs.dec.deg
    units = {"ra": "deg", "dec": "deg"} | dict.fromkeys(("flux", "flux_error") if unit else (), parse_unit(unit))
    return Table({"x": x, "y": y, "ra": ra, "dec": dec, "flux": flux, "flux_error": error}, units=units)
