"""The cube that a result predicts."""

import numpy as np

from unweave.core.arrays import Bools, Floats, Ints
from unweave.core.data.cube import Cube, totals
from unweave.core.data.spectral import SpectralAxis
from unweave.core.errors import InputError
from unweave.core.separation.result import Result


def check_shape(cube: Cube, result: Result) -> None:
    """Refuse a cube whose channels or pixels are not the result's in number."""
    if cube.shape != (result.spectra.shape[1], *result.maps.shape[1:]):
        raise InputError(f"The result was not made from this cube, whose shape is {cube.shape}.")


def part_for(cube: Cube, result: Result) -> Result:
    """After a joint fit, the result of the observation that `cube` holds. It is the first if no other is."""
    for part in result.joint:
        if cube.shape == (len(part.spectral), *part.maps.shape[1:]) and part.observed_spectrum is not None:
            own, first = totals(cube).spectrum, result.observed_spectrum
            is_first = first is not None and first.shape == own.shape and np.allclose(own, first, rtol=1e-4, atol=0)
            if not is_first and np.allclose(own, part.observed_spectrum, rtol=1e-4, atol=1e-4 * np.abs(own).mean()):
                return part
    return result


def flux_weights(spectral: SpectralAxis, density: bool) -> Floats:
    """(channels,): w such that flux = spectrum @ w. These are the channels' widths for a `density`, and else 1."""
    return np.asarray(spectral.widths.value, float) if density else np.ones(len(spectral))


def spectrum_fluxes(spectra: Floats, weights: Floats) -> Floats:
    """(n,): the flux of each (channels, n) column; or, where that cancels to 0, the flux of its absolute values."""
    total, size = weights @ spectra, weights @ np.abs(spectra)
    return np.where(np.abs(total) > 1e-9 * size, total, np.maximum(size, 1e-300))


def live_channels(result: Result) -> Bools:
    """(channels,): those that held data, which are those where a spectrum or its error is not 0."""
    return np.asarray(result.spectra.any(axis=0) | result.conditional_error.any(axis=0))


def local_spectra(result: Result, index: int, pixels: slice | Ints) -> Floats:
    """(channels, k): a component's spectrum in some pixels of the flattened image, or (channels, 1) if it has one."""
    if index not in result.coordinates:
        return result.spectra[index, :, None]
    ref, coordinates = result.components[index].model, result.coordinates[index]
    assert ref is not None and ref.digest is not None
    spectra = result.models[ref.digest].decode(coordinates.reshape(len(coordinates), -1)[:, pixels].T)
    weights = flux_weights(result.spectral, result.density)
    if index in result.factors:
        total = np.maximum(np.abs(spectra @ weights), 1e-3 * np.abs(spectra) @ weights)
        return np.asarray(spectra.T * result.factors[index][:, None] / (total + 1e-300))
    spectra, correction = spectra * live_channels(result), result.corrections[index]
    return np.asarray(
        spectra.T * (1 - weights @ correction) / np.maximum(spectra @ weights, 1e-300) + correction[:, None]
    )


def exposure_pixels(result: Result, pixels: slice | Ints) -> Floats:
    """(channels, k): the relative exposure that the fit applied, or (1, 1) ones if it applied none."""
    return np.ones((1, 1)) if result.deconvolved_maps is None else result.instrument.exposure_at(pixels)


def component_pixels(result: Result, index: int, pixels: slice | Ints) -> Floats:
    """(channels, k): what one component puts into some pixels of the flattened image, through the instrument.

    Its flux in each pixel is that of its map, and 0 outside the field of view.
    """
    flux, spectra = np.nan_to_num(result.maps[index].ravel()[pixels]), local_spectra(result, index, pixels)
    if not result.has_fitted_instrument:
        return np.asarray(spectra * flux)
    weights = flux_weights(result.spectral, result.density)
    seen = spectra * exposure_pixels(result, pixels)
    total = weights @ seen
    amplitudes = np.zeros((1, 1))
    if result.blurred_maps is not None and result.instrument.psf is not None:
        amplitudes = result.instrument.psf.weights.T @ result.blurred_maps[index][:, pixels]
        flux = flux - weights @ (seen * amplitudes)
    return np.asarray(seen * (amplitudes + flux / np.where(total != 0, total, np.inf)))


def point_pixels(result: Result, pixels: slice | Ints) -> Floats:
    """(channels, k): the point sources' light in k pixels of the flattened image, or (1, 1) zeros if there are none."""
    if result.point_sources is None:
        return np.zeros((1, 1))
    return result.point_sources.light(pixels, result.maps.shape[1:]) * exposure_pixels(result, pixels)


def background_pixels(result: Result, pixels: slice | Ints) -> Floats:
    """The whole background in k pixels of the flattened image; it broadcasts to (channels, k)."""
    if result.instrument.backgrounds:
        return result.instrument.background_at(pixels)
    return np.zeros((1, 1)) if result.background is None else result.background[:, None]


def fitted_pixels(result: Result, pixels: slice | Ints) -> Floats:
    """(channels, k): all components, the point sources and the background, in some pixels of the flattened image.

    Outside the field of view there is the background alone.
    """
    n = len(result.maps)
    steady = [] if result.has_fitted_instrument else [index for index in range(n) if index not in result.coordinates]
    fitted: Floats = result.spectra[steady].T @ np.nan_to_num(result.maps.reshape(n, -1)[:, pixels][steady])
    for index in sorted(set(range(n)) - set(steady)):
        fitted += component_pixels(result, index, pixels)
    if result.point_sources is not None:
        fitted += point_pixels(result, pixels)
    if result.background is not None:
        fitted += background_pixels(result, pixels)
    return fitted
