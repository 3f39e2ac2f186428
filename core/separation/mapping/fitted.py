"""The cube that a result predicts."""

import numpy as np

from unweave.core.arrays import Bools, Floats, Ints
from unweave.core.data.cube import Cube
from unweave.core.data.spectral import SpectralAxis
from unweave.core.errors import InputError
from unweave.core.separation.result import Result


def check_shape(cube: Cube, result: Result) -> None:
    """Refuse a cube whose channels or pixels are not the result's in number."""
    if cube.shape != (result.spectra.shape[1], *result.maps.shape[1:]):
        raise InputError(f"The result was not made from this cube, whose shape is {cube.shape}.")


def flux_weights(spectral: SpectralAxis, density: bool) -> Floats:
    """What multiplies each channel in a spectrum's flux."""
    return np.asarray(spectral.widths.value, float) if density else np.ones(len(spectral))


def spectrum_fluxes(spectra: Floats, weights: Floats) -> Floats:
    """What to divide each column by for a flux of 1. One that sums to nothing is scaled by its absolute values."""
    total, size = weights @ spectra, weights @ np.abs(spectra)
    return np.where(np.abs(total) > 1e-9 * size, total, np.maximum(size, 1e-300))


def live_channels(result: Result) -> Bools:
    """Those that held data. The spectra can all be 0 in one that did, but not their errors as well."""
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


def fitted_pixels(result: Result, pixels: slice | Ints) -> Floats:
    """(channels, k): all components, the point sources and the background, in some pixels of the flattened image.

    Outside the field of view there is the background alone.
    """
    maps = np.nan_to_num(result.maps.reshape(len(result.maps), -1)[:, pixels])
    steady = [index for index in range(len(maps)) if index not in result.coordinates]
    fitted: Floats = result.spectra[steady].T @ maps[steady]
    for index in result.coordinates:
        fitted += local_spectra(result, index, pixels) * maps[index]
    if result.point_sources is not None:
        fitted += result.point_sources.light(pixels, result.maps.shape[1:])
    if result.background is not None:
        fitted += result.background[:, None]
    return fitted
