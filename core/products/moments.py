"""Moment maps of the data, of a component or of the residual."""

from numbers import Real
from typing import Any

import numpy as np
from astropy.io import fits
from numpy.typing import ArrayLike
from scipy import ndimage

from unweave.core.analysis.field_units import flux_conversion
from unweave.core.analysis.parts import Part, Term, Terms
from unweave.core.arrays import Bools, Floats
from unweave.core.data.cube import Cube
from unweave.core.data.units import unit_text
from unweave.core.errors import InputError
from unweave.core.products import headers
from unweave.core.products.kinematics import Slab
from unweave.core.progress import Progress
from unweave.core.separation.mapping.fitted import flux_weights
from unweave.core.separation.result import Result

MOMENTS = {"MOMENT0": "Moment 0, the flux,", "MOMENT1": "Moment 1, the mean,", "MOMENT2": "Moment 2, the dispersion,"}
DEFAULT_CLIP = 4.0


def moments(
    cube: Cube | ArrayLike | None,
    result: Result,
    of: Term = "data",
    *,
    subtract: Terms = None,
    band: str | None = None,
    line: Any = None,
    clip: float = DEFAULT_CLIP,
    progress: Progress | None = None,
) -> fits.HDUList:
    """Make maps of the flux, the mean velocity and the velocity dispersion.

    Parameters
    ----------
    cube
        The data, which only "data" and "residual" need. With None, the input is read again.
    result
        The result of separating it.
    of
        "data", "residual", "fit", or a component's index or name.
    subtract
        Components, "points" or "background" to take from the data first, such as a continuum.
    band
        The channels to use, in any unit of the axis or in km/s, such as ``"-300:300km/s"``.
    line
        The line's wavelength or energy at rest, which puts the maps in km/s from the systemic redshift. A radio cube
        does not need it.
    clip
        With Gaussian noise, moments 1 and 2 use only runs of two or more channels above this many σ, and their wings
        down to half of that. This lowers the dispersion of a faint line; 0 uses all channels. Moment 0 is never
        clipped.
    progress
        A function that is called with the fraction done.

    Returns
    -------
    astropy.io.fits.HDUList
        The extensions ``MOMENT0``, ``MOMENT1`` and ``MOMENT2``. They have no errors. A component's moments are those
        of its fitted spectra, and include the width of a channel.
    """
    if isinstance(clip, bool) or not isinstance(clip, Real) or not 0 <= float(clip) < np.inf:
        raise InputError(f"clip is a number of σ, 0 or more, and not {clip!r}.")
    slab, shape = Slab.of(cube, result, of, subtract, band, line), result.maps.shape[1:]
    shown, places = flux_conversion(result), np.asarray(slab.axis.centers.value, float)
    widths, maps = flux_weights(result.spectral, result.density)[slab.channels], np.full((3, np.prod(shape)), np.nan)
    clipped = clip > 0 and slab.part.needs_data and result.noise != "poisson"
    residuals = Part("residual").blocks(slab.cube, result)
    for pixels, whole in slab.part.blocks(slab.cube, result):
        values = np.nan_to_num(whole[slab.channels])
        maps[0, pixels] = np.where(np.isfinite(whole[slab.channels]).any(axis=0), widths @ values * shown.scale, np.nan)
        if clipped:
            values = values * _above(whole, clip * _noise(slab, pixels, next(residuals)[1]))[slab.channels]
        maps[1:, pixels] = _mean_and_dispersion(values * widths[:, None], places, signed=isinstance(slab.part.of, int))
        if progress is not None:
            progress(pixels.stop / maps.shape[1])
    if isinstance(slab.part.of, int):
        maps[1:, ~_shows(result, slab.part.of).ravel()] = np.nan
    primary = fits.PrimaryHDU(header=headers.observation_header(result))
    headers.add_provenance(primary.header, result)
    hdus, units = [primary], (shown.unit, *[unit_text(slab.axis.unit)] * 2)
    for (name, meaning), image, unit in zip(MOMENTS.items(), maps, units, strict=True):
        hdus.append(fits.ImageHDU(image.reshape(shape), headers.image_header(result, unit), name=name))
        slab.describe(hdus[-1].header, meaning)
        if clipped and name != "MOMENT0":
            hdus[-1].header["CLIP"] = (float(clip), "[sigma] fainter channels are left out")
    return fits.HDUList(hdus)


def _noise(slab: Slab, pixels: slice, residual: Floats) -> Floats:
    """The 1σ of each voxel: 1.4826 × the median |residual| of its pixel, scaled by any variance cube."""
    assert slab.cube is not None
    shape: Floats = np.ones((1, 1))
    if slab.result.noise == "variance":
        width = slab.cube.shape[2]
        variance = slab.cube.part(np.s_[:, pixels.start // width : pixels.stop // width, :])[2]
        assert variance is not None
        shape = np.sqrt(np.where(variance > 0, variance, np.nan)).reshape(residual.shape)
    sizes = np.sort(np.abs(residual / shape), axis=0)  # NaN comes last
    return np.asarray(1.4826 * np.take_along_axis(sizes, np.isfinite(sizes).sum(axis=0, keepdims=True) // 2, 0) * shape)


def _above(values: Floats, limit: Floats) -> Bools:
    """(channels, k): the signal mask. Runs of two or more channels above the `limit` grow to half of it, and by one."""
    high = values > limit
    high[1:] &= high[:-1].copy()
    high[0] = False
    along = np.ones((3, 1), bool)
    return np.asarray(ndimage.binary_dilation(ndimage.binary_propagation(high, along, values > limit / 2), along))


def _mean_and_dispersion(fluxes: Floats, places: Floats, *, signed: bool) -> Floats:
    """(2, k): moments 1 and 2 of (channels, k) fluxes f at the (channels,) `places` v, in the unit of v:

      m₁ = Σ f v / Σ f,    m₂ = √(Σ f (v − m₁)² / Σ f)

    They are NaN unless Σ f is positive, or with `signed` not zero, and where m₁ falls outside the band.
    """
    total, offsets = fluxes.sum(axis=0, dtype=float), places - places.mean()
    total = np.where((total != 0) if signed else (total > 0), total, np.nan)
    mean = offsets @ fluxes / total
    mean = np.where(
        (offsets.min() - 1e-9 * np.ptp(offsets) <= mean) & (mean <= offsets.max() * (1 + 1e-9)), mean, np.nan
    )
    variance = offsets**2 @ fluxes / total - mean**2
    return np.array([mean + places.mean(), np.sqrt(np.where(variance > 0, variance, np.nan))])


def _shows(result: Result, index: int) -> Bools:
    """(ny, nx): where a component is bright enough for its spectrum to be measured, and not extrapolated."""
    known = [np.isfinite(one.values) for one in result.parameter_maps if one.component == index]
    return np.asarray(np.any(known, axis=0) if known else result.denoised_maps[index] > 0)
