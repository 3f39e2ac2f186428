"""Maps of the sky before the telescope, and the physical fluxes of components and point sources."""

from typing import TYPE_CHECKING

import astropy.units as u
import numpy as np

from unweave.core.arrays import Bools, Floats
from unweave.core.data.sky import pixel_size
from unweave.core.data.units import flux_unit, parse_unit, unit_text
from unweave.core.instrument.channel_images import ChannelImages
from unweave.core.instrument.psf import Convolution
from unweave.core.separation.mapping.fitted import flux_weights
from unweave.core.separation.physical.conversion import component_conversion, point_conversion, telescope_of
from unweave.core.separation.physical.telescope import Band, has_fluxes
from unweave.core.separation.result import Result

if TYPE_CHECKING:
    from astropy.table import Table

PHOTON_FLUX_UNIT, ENERGY_FLUX_UNIT = "photon cm-2 s-1", "erg cm-2 s-1"
# Without the fit, pixels with less of the full exposure than this are left out: dividing by it gives noise alone.
_LEAST_EXPOSURE = 0.01


def sees_unevenly(result: Result) -> bool:
    """Whether an exposure map or a PSF stands between the sky and the maps, and is taken out."""
    deconvolved = result.instrument.psf is not None and result.deconvolved_maps is not None
    return deconvolved or relative_exposure(result) is not None


def has_sky_maps(result: Result) -> bool:
    """Whether the sky maps are anything but the denoised maps."""
    return has_fluxes(result) or sees_unevenly(result)


def has_sky_errors(result: Result) -> bool:
    return (result.significance if result.deconvolved_maps is None else result.deconvolved_error) is not None


def sky_unit(result: Result) -> str:
    """The unit of `sky_maps`."""
    if has_fluxes(result):
        return PHOTON_FLUX_UNIT
    return flux_unit(sky_value_unit(result), result.spectral, result.density)


def sky_value_unit(result: Result) -> str:
    """The cube's unit, with a pixel in place of a beam that was deconvolved."""
    unit = parse_unit(result.unit)
    return result.unit if unit is None or _beams_in_pixel(result) is None else unit_text(unit * u.beam / u.pix)


def sky_maps(result: Result) -> Floats:
    """(n, ny, nx) in `sky_unit`: the denoised maps without the exposure, and without the PSF if the fit took it out."""
    maps = sky_counts(result) * (_beams_in_pixel(result) or 1.0)
    if has_fluxes(result):
        for index, image in enumerate(maps.reshape(len(maps), -1)):
            image *= component_conversion(result, index).per_count(telescope_of(result).band).values[0]
    return maps


def sky_maps_error(result: Result) -> Floats | None:
    """1σ in each pixel of `sky_maps`, with the error of the conversion. None if the maps have no errors."""
    if not has_sky_errors(result):
        return None
    error: Floats
    if result.deconvolved_maps is not None:
        error = np.array(result.deconvolved_error, float, order="C")
    else:
        assert result.significance is not None and result.maps_error is not None
        known = np.abs(result.significance) > 0  # where the denoised map is 0, the raw one's error is an upper limit
        of_denoised = np.abs(result.denoised_maps / np.where(known, result.significance, 1))
        error = _over_exposure(result, np.where(known, of_denoised, result.maps_error))
    if not has_fluxes(result):
        return np.asarray(error * (_beams_in_pixel(result) or 1.0))
    for index, (counts, image) in enumerate(zip(sky_counts(result), error.reshape(len(error), -1), strict=True)):
        conversion = component_conversion(result, index)
        per_count = conversion.per_count(telescope_of(result).band)
        slopes, covariance = per_count.slopes[:, 0], np.nan_to_num(conversion.covariance(*_stated(result, index)))
        variance = np.einsum("im,im->m", slopes, covariance[1:, 1:] @ slopes)
        image[:] = np.sqrt((image * per_count.values[0]) ** 2 + counts.ravel() ** 2 * np.maximum(variance, 0))
    return error


def sky_counts(result: Result) -> Floats:
    """(n, ny, nx): the best maps in their own unit, as they would be seen where the exposure is 1."""
    if result.deconvolved_maps is not None:
        return np.array(result.deconvolved_maps, float, order="C")
    return _over_exposure(result, result.denoised_maps)


def relative_exposure(result: Result) -> ChannelImages | None:
    """The instrument's exposure or, for an older result without one, its exposure map over the full exposure."""
    if result.instrument.exposure is not None or result.exposure is None or result.deconvolved_maps is not None:
        return result.instrument.exposure
    unit, seconds = parse_unit(result.exposure_unit), result.observation.exposure
    in_time = unit is not None and seconds and unit.is_equivalent(u.s)
    full = u.s.to(unit, seconds) if in_time else np.nanmax(result.exposure)
    return ChannelImages.of_product(np.ones(len(result.spectral)), np.nan_to_num(result.exposure) / full)


def exposure_image(result: Result, index: int) -> Floats:
    """(ny, nx): the relative exposure for light with a component's mean spectrum."""
    if (exposure := relative_exposure(result)) is None:
        return np.ones(result.maps.shape[1:])
    shares = np.abs(result.spectra[index]) * flux_weights(result.spectral, result.density)
    return np.maximum(exposure.over_channels(shares / (shares.sum() + 1e-300)), 0)


def sky_weights(result: Result, index: int, mask: Bools | None = None) -> Floats:
    """(ny, nx): for one count detected within `mask`, the counts that its pixels would have at an exposure of 1.

    They follow the best map, and are even where that is empty. Without a mask they cover all that was seen.
    """
    sky = sky_counts(result)[index]
    inside = np.ones(sky.shape, bool) if mask is None else mask
    seen = inside & np.isfinite(result.denoised_maps[index])
    detected = np.maximum(result.denoised_maps[index][seen], 0).sum(dtype=float)
    weights = np.where(inside, np.maximum(np.nan_to_num(sky), 0), 0)
    if detected > 0 and weights.any():
        return np.asarray(weights / detected)
    return np.asarray(seen / (exposure_image(result, index)[seen].sum() or np.inf))


def mean_exposure(result: Result, index: int, mask: Bools | None = None) -> Floats | None:
    """(channels,): a component's effective exposure in the field or a `mask`; None without an exposure map or PSF.

    That is its counts there, over those that its sky there would give at an exposure of 1. It includes the light that
    the PSF moves in and out.
    """
    exposure, fitted = relative_exposure(result), result.deconvolved_maps is not None
    psf, weights = result.instrument.psf if fitted else None, sky_weights(result, index, mask)
    if (exposure is None and psf is None) or not weights.any():
        return None
    exposure = exposure or ChannelImages.of_product(np.ones(len(result.spectral)), np.ones(weights.shape))
    if psf is None:
        means = exposure.over_pixels(weights)
    else:
        seen = np.isfinite(result.maps[index]) & (True if mask is None else mask)
        blurred = Convolution(psf.kernels, weights.shape).apply(sky_weights(result, index)) * seen
        means = np.sum(psf.weights * [exposure.over_pixels(image) for image in blurred], axis=0)
    # The scale is the one that `component_fluxes` has.
    shares, means = np.abs(result.spectra[index]) * flux_weights(result.spectral, result.density), np.maximum(means, 0)
    scale = means @ shares / shares.sum()
    return np.asarray((means / scale if scale > 0 else np.ones(len(means))) / weights.sum())


def component_fluxes(
    result: Result,
    index: int,
    band: Band | None = None,
    *,
    mask: Bools | None = None,
    values: Floats | None = None,
    covariance: Floats | None = None,
) -> tuple[Floats, Floats]:
    """A component's (5,) `QUANTITIES` and their 1σ errors, over the field or within an (ny, nx) `mask`.

    They are its unbiased counts, times what a count stands for in the best map. `values` are those counts and then its
    parameters, with this `covariance`; both are needed with a mask. What is not known is NaN.
    """
    if values is None or covariance is None:
        assert mask is None
        values, covariance = _stated(result, index)
    conversion, weights = component_conversion(result, index), sky_weights(result, index, mask).ravel()
    per_count = conversion.per_count(band or telescope_of(result).band)
    weights = weights if per_count.values.shape[1] > 1 else weights.sum(keepdims=True)
    return per_count.flux(values[0], conversion.covariance(values, covariance), weights)


def _stated(result: Result, index: int) -> tuple[Floats, Floats]:
    """A component's counts and parameters in the whole field, and their variances amid covariances of NaN."""
    fit = result.components[index]
    values = np.array([np.nansum(result.maps[index], dtype=float), *(one.value for one in fit.parameters)])
    covariance = np.full((len(values), len(values)), np.nan)
    np.fill_diagonal(covariance, np.array([fit.flux_error, *(one.error for one in fit.parameters)], float) ** 2)
    return values, covariance


def point_fluxes(result: Result, band: Band | None = None) -> tuple[Floats, Floats]:
    """The point sources' (sources, 5) `QUANTITIES` and their 1σ errors, over the whole PSF."""
    sources, telescope = result.point_sources, telescope_of(result)
    found = np.zeros((2, 0 if sources is None else len(sources), 5))
    for index in range(found.shape[1]):
        assert sources is not None
        counts = float(telescope.counts(sources.spectra[index]).sum()) / _unfitted_exposure(result, index)
        error = abs(counts / sources.flux[index]) * sources.flux_error[index]
        conversion = point_conversion(result, index)
        covariance = conversion.covariance(np.array([counts]), np.array([[error**2]]))
        found[:, index] = conversion.per_count(band or telescope.band).flux(counts, covariance, np.ones(1))
    return found[0], found[1]


def with_photon_fluxes(points: "Table", result: Result) -> "Table":
    """The table of point sources, with ``photon_flux`` and its error if the result has an effective area."""
    if has_fluxes(result):
        for name, found in zip(("photon_flux", "photon_flux_error"), point_fluxes(result), strict=True):
            points[name] = found[:, 0]
            points[name].unit = PHOTON_FLUX_UNIT
    return points


def _unfitted_exposure(result: Result, index: int) -> float:
    """The relative exposure at a point source, if its spectrum was fitted without it."""
    sources, exposure = result.point_sources, relative_exposure(result)
    if sources is None or exposure is None or exposure is result.instrument.exposure:
        return 1.0
    place = np.clip(np.rint([sources.y[index], sources.x[index]]).astype(int), 0, np.array(exposure.shape[1:]) - 1)
    return float(exposure.images[0][tuple(place)]) or np.nan


def _over_exposure(result: Result, maps: Floats) -> Floats:
    exposure = np.array([exposure_image(result, index) for index in range(len(maps))])
    return np.ascontiguousarray(maps / np.where(exposure > _LEAST_EXPOSURE * exposure.max(), exposure, np.nan))


def _beams_in_pixel(result: Result) -> float | None:
    """A pixel's area in beams, if the maps are per beam and the beam was deconvolved; else None."""
    unit, psf = parse_unit(result.unit), result.instrument.psf
    if psf is None or result.deconvolved_maps is None or unit is None or u.beam not in unit.bases:
        return None
    if result.observation.beam is None or result.wcs is None:
        return None
    major, minor, _ = result.observation.beam
    return float((pixel_size(result.wcs) / 3600) ** 2 / (np.pi / (4 * np.log(2)) * major * minor))
