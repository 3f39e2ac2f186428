"""Quantities that follow from a result's maps, and their units."""

import numpy as np

from unweave.core.arrays import Bools, Floats
from unweave.core.data.units import flux_unit
from unweave.core.products.headers import quotient_unit
from unweave.core.separation.mapping.fitted import flux_weights
from unweave.core.separation.point_sources import stamp_around
from unweave.core.separation.result import Result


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


def point_shares(result: Result, mask: Bools | None = None) -> Floats:
    """(sources,): how much of each point source's light falls in the (ny, nx) `mask`, or in the field of view."""
    if (sources := result.point_sources) is None:
        return np.zeros(0)
    mask = np.isfinite(result.maps[0]) if mask is None else mask
    places = [
        (y, x, stamp_around(y, x, sources.profile.reach, mask.shape)) for y, x in zip(sources.y, sources.x, strict=True)
    ]
    return np.array([sources.profile.image(y, x, stamp)[mask[stamp]].sum() for y, x, stamp in places])


def points_flux(result: Result) -> tuple[float, float]:
    """The light of all point sources within the field of view and its 1σ error, in `map_unit`."""
    if (sources := result.point_sources) is None:
        return 0.0, 0.0
    shares = point_shares(result)
    return float(shares @ sources.flux), float(np.linalg.norm(shares * sources.flux_error))


def corrected_maps(result: Result, exposure: Floats) -> tuple[Floats, str]:
    """The maps divided by the exposure map, NaN where nothing was exposed, and their unit."""
    exposed = np.where(exposure > 0, exposure, np.nan)
    return (result.maps / exposed).astype(result.maps.dtype), quotient_unit(map_unit(result), result.exposure_unit)
