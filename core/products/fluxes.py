"""Quantities that follow from a result's maps, and their units."""

import astropy.units as u
import numpy as np

from unweave.core.arrays import Bools, Floats
from unweave.core.data.units import flux_unit, parse_unit
from unweave.core.products.headers import quotient_unit
from unweave.core.separation.mapping.fitted import exposure_pixels, flux_weights
from unweave.core.separation.physical.conversion import component_conversion, telescope_of
from unweave.core.separation.physical.sky import exposure_image
from unweave.core.separation.physical.telescope import has_fluxes
from unweave.core.separation.point_sources import stamp_around
from unweave.core.separation.result import Result

# The second is CIAO's.
_AREA_TIMES = (u.cm**2 * u.s, u.cm**2 * u.s * u.count / u.photon)


def map_unit(result: Result) -> str:
    return flux_unit(result.unit, result.spectral, result.density)


def fluxes(result: Result) -> Floats:
    """(n,): each map summed over the field, in `map_unit`. For users, scale it by `totals_of`."""
    total: Floats = np.nansum(result.maps, axis=(1, 2), dtype=np.float64)
    return total


def field_pixels(result: Result) -> int:
    return int(np.isfinite(result.maps[0]).sum())


def background_flux(result: Result) -> float:
    """The background summed over the field and the band, in `map_unit`."""
    if result.background is None:
        return 0.0
    return float(result.background @ flux_weights(result.spectral, result.density)) * field_pixels(result)


def point_light(result: Result, mask: Bools | None = None) -> Floats:
    """(sources, channels): each point source's detected spectrum within the (ny, nx) `mask`, or the field of view."""
    if (sources := result.point_sources) is None:
        return np.zeros((0, len(result.spectral)))
    mask = np.isfinite(result.maps[0]) if mask is None else mask
    numbers, light = np.arange(mask.size).reshape(mask.shape), []
    for y, x, spectrum in zip(sources.y, sources.x, sources.spectra, strict=True):
        stamp = stamp_around(y, x, sources.profile.reach, mask.shape)
        weights, images = sources.profile.images(y, x, stamp)
        shares = weights.T @ images[:, mask[stamp]] * exposure_pixels(result, numbers[stamp][mask[stamp]])
        light.append(spectrum * shares.sum(axis=1))
    return np.array(light)


def point_shares(result: Result, mask: Bools | None = None) -> Floats:
    """(sources,): how much of each point source's flux falls in the (ny, nx) `mask`, or in the field of view."""
    flux = point_light(result, mask) @ flux_weights(result.spectral, result.density)
    return flux if result.point_sources is None else flux / result.point_sources.flux


def points_flux(result: Result) -> tuple[float, float]:
    """The light of all point sources within the field of view and its 1σ error, in `map_unit`."""
    if (sources := result.point_sources) is None:
        return 0.0, 0.0
    shares = point_shares(result)
    return float(shares @ sources.flux), float(np.linalg.norm(shares * sources.flux_error))


def corrected_maps(result: Result, exposure: Floats) -> tuple[Floats, str]:
    """The (n, ny, nx) maps divided by the exposure, NaN where it is 0, and their unit.

    Each component's exposure is weighted by its own spectrum. So for an exposure map in cm² s these are photon fluxes,
    like the sky maps but neither denoised nor deconvolved.
    """
    unit, seconds = parse_unit(result.exposure_unit), result.instrument.seconds
    exposures = np.array(np.broadcast_to(exposure, result.maps.shape), float)
    for index, image in enumerate(exposures):
        if result.instrument.exposure is None or unit is None:
            break
        if unit.is_equivalent(u.s) and seconds:
            image[:] = exposure_image(result, index) * u.s.to(unit, seconds)
        elif unit.is_equivalent(_AREA_TIMES) and has_fluxes(result):
            photons = component_conversion(result, index).per_count(telescope_of(result).band).values[0]
            area = exposure_image(result, index).ravel() / np.where(photons > 0, photons, np.nan)
            image[:] = next(filter(unit.is_equivalent, _AREA_TIMES)).to(unit, area.reshape(image.shape))
    exposed = np.where((exposure > 0) & (exposures > 0), exposures, np.nan)
    return (result.maps / exposed).astype(result.maps.dtype), quotient_unit(map_unit(result), result.exposure_unit)
