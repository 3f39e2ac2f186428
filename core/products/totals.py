"""What turns a sum over pixels into a flux, in a cube of surface brightness."""

from dataclasses import dataclass

import astropy.units as u
import numpy as np

from unweave.core.data.sky import pixel_size
from unweave.core.data.units import flux_unit, is_surface_brightness, parse_unit
from unweave.core.notes import typed
from unweave.core.separation.result import Result

# One solid angle stands for all the field's pixels when none is further from it than this.
_EVEN_PIXELS = 0.02
_SAMPLED_PIXELS = 200


@dataclass(frozen=True)
class Totals:
    """The ``factor`` from sums over pixels to fluxes: spectra are then in ``spectrum_unit``, and maps in ``flux_unit``.

    ``integrated`` is false when they stay sums of a surface brightness, or of values that may be one. ``converted``
    says that the unit changes, as from Jy/beam to Jy.
    """

    factor: float
    spectrum_unit: str
    flux_unit: str
    integrated: bool
    converted: bool

    def error(self, of_sum: float | None) -> float | None:
        return None if of_sum is None else of_sum * self.factor


def totals_of(result: Result) -> Totals:
    found = None
    if is_surface_brightness(result.unit):
        found = _integral(result)
    elif result.noise == "poisson" or (result.unit and parse_unit(result.unit) is not None):
        found = 1.0, result.unit
    factor, unit = found or (1.0, result.unit)
    return Totals(
        factor, unit, flux_unit(unit, result.spectral, result.density), found is not None, unit != result.unit
    )


def _integral(result: Result) -> tuple[float, str] | None:
    """The factor that integrates a surface brightness over a pixel, and the resulting unit; None if it is not known."""
    unit = parse_unit(result.unit)
    if unit is None or result.wcs is None or not result.wcs.has_celestial:
        return None
    powers = dict(zip(unit.bases, unit.powers, strict=True))
    angles = u.Unit(1)
    for base, power in powers.items():
        if base.is_equivalent((u.rad, u.sr)):
            angles *= base**power
    if powers.get(u.beam) == -1 and angles == u.Unit(1):
        factor, unit = _beams_in_pixel(result), unit * u.beam
    elif angles.is_equivalent(u.sr**-1):
        factor, unit = _solid_angle(result, angles**-1), unit / angles
    elif unit.is_equivalent((u.K, u.K * u.m / u.s, u.R)):
        factor, unit = _solid_angle(result, u.arcsec**2), unit * u.arcsec**2
    else:
        return None
    if factor is None:
        return None
    if unit == u.MJy:
        return factor * 1e6, "Jy"
    try:
        return factor, str(unit.to_string("fits"))
    except ValueError:
        return factor, str(unit)


def _beams_in_pixel(result: Result) -> float | None:
    """A pixel's area over the beam's, π BMAJ BMIN / (4 ln 2). None unless all channels have one known beam."""
    beam = result.observation.beam
    if beam is None or result.wcs is None or any(note.code == "changing-beam" for note in typed(result.notes)):
        return None
    return float((pixel_size(result.wcs) / 3600) ** 2 / (np.pi / (4 * np.log(2)) * beam[0] * beam[1]))


def _solid_angle(result: Result, unit: u.UnitBase) -> float | None:
    """The mean solid angle of the field's pixels in `unit`, or None if they differ by 2% or more.

    It is measured on the sphere, since far from a projection's centre it is not the one that the header states.
    """
    assert result.wcs is not None
    y, x = np.nonzero(np.isfinite(result.maps[0]))
    chosen = np.linspace(0, len(x) - 1, _SAMPLED_PIXELS).astype(int)
    dx, dy = np.array([[-0.5, 0.5, 0, 0], [0, 0, -0.5, 0.5]])[..., None]
    world, axes = result.wcs.all_pix2world(x[chosen] + dx, y[chosen] + dy, 0), result.wcs.wcs
    lon, lat = np.radians(world[axes.lng]), np.radians(world[axes.lat])
    left, right, below, above = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1)
    areas = np.linalg.norm(np.cross(right - left, above - below), axis=-1)
    areas = areas[np.isfinite(areas)]
    if not areas.size or np.abs(areas - areas.mean()).max() >= _EVEN_PIXELS * areas.mean():
        return None
    return float(areas.mean() * u.sr.to(unit))
