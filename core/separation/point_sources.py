"""The point sources of a result, and their shape on the sky."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from astropy.wcs import WCS

from unweave.core.arrays import Floats, Ints
from unweave.core.data.units import parse_unit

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
    """A round Moffat profile, (1 + r² / α²)^−β, whose full width at half maximum is ``fwhm`` pixels."""

    fwhm: float
    beta: float

    @property
    def reach(self) -> int:
        return int(np.ceil(_REACH * self.fwhm)) + 1

    def image(self, y: float, x: float, stamp: Stamp) -> Floats:
        """The share of a source's light in each pixel of a stamp."""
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

    ``spectra`` (sources, channels) and their 1σ ``spectra_error`` are in the cube's unit, summed over the profile.
    ``flux`` and ``flux_error`` are in the unit of the maps.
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
                light[:, near] += np.outer(spectrum, self.profile.image(y, x, stamp)[down[near], across[near]])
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
