"""The components' spectra, summed over the field or a region."""

from dataclasses import dataclass

import numpy as np

from unweave.core.analysis.region_spectra import fit_spectra
from unweave.core.arrays import Bools, Floats, Ints
from unweave.core.data.cube import BLOCK_VOXELS, Cube
from unweave.core.data.regions import region_mask
from unweave.core.errors import InputError
from unweave.core.io.region_file import region_text
from unweave.core.products.fluxes import field_pixels, fluxes, point_shares
from unweave.core.progress import Progress
from unweave.core.separation.mapping.fitted import local_spectra
from unweave.core.separation.result import Result
from unweave.core.separation.steps import paced
from unweave.core.separation.subspace.passes import pass_length

ERRORS_NOTE = (
    "Errors are 1 sigma, given the maps. They leave out the error of the separation itself, "
    "which is correlated between channels and between components."
)
TOTAL_ERRORS_NOTE = (
    "Total errors include the separation's response to the noise. They leave out errors of the calibration and "
    "of the models, and most of the leakage into free components."
)
CONSTRAINT_NOTE = (
    "A spectrum that was held to a model is no evidence for that model. "
    "Fit the unconstrained spectrum: what the data ask for, given the maps."
)

# A free spectrum can hold a few per cent of another's shape, which then costs a component this much fainter a tenth.
_OUTSHINES = 5
# About how many a region's spectra take.
_PASSES = 3


@dataclass(frozen=True, eq=False)
class Spectra:
    """Spectra (n, channels) summed over ``pixels`` pixels, in the cube's unit. ``area`` says which pixels.

    ``points`` (channels,) is the light of all point sources in those pixels.
    """

    fitted: Floats
    unconstrained: Floats
    error: Floats
    background: Floats | None
    pixels: int
    area: str
    fitted_error: Floats | None = None
    background_error: Floats | None = None
    caveats: tuple[str, ...] = ()
    points: Floats | None = None


def field_spectra(result: Result) -> Spectra:
    flux, pixels = fluxes(result)[:, np.newaxis], field_pixels(result)
    return Spectra(
        result.spectra * flux,
        result.unconstrained_spectra * flux,
        result.conditional_error * np.abs(flux),
        None if result.background is None else result.background * pixels,
        pixels,
        "the whole field of view",
        result.summed_spectra_error,
        None if result.background_error is None else result.background_error * pixels,
        points=_point_light(result, None),
    )


def region_spectra(result: Result, cube: Cube, region: str, label: str, progress: Progress) -> Spectra:
    mask = _mask(result, region)
    pixels = int(mask.sum())
    if not pixels:
        raise InputError("The region holds no pixel of the field of view. Check its position and coordinate system.")
    unconstrained, error = fit_spectra(cube, result, mask, paced(progress, _PASSES * pass_length(cube)))
    return Spectra(
        np.array([_summed_spectrum(result, index, np.flatnonzero(mask)) for index in range(len(result.spectra))]),
        unconstrained,
        error,
        None if result.background is None else result.background * pixels,
        pixels,
        f"the region {label}",
        caveats=region_caveats(result, region),
        points=_point_light(result, mask),
    )


def _point_light(result: Result, mask: Bools | None) -> Floats | None:
    return None if result.point_sources is None else point_shares(result, mask) @ result.point_sources.spectra


def region_caveats(result: Result, region: str) -> tuple[str, ...]:
    """Which components a free one outshines in the region. The errors leave out what it takes from them."""
    flux = np.abs(result.maps[:, _mask(result, region)].sum(axis=1, dtype=float))
    free = [index for index, one in enumerate(result.components) if one.model is None and not one.fixed]
    if not free:
        return ()
    bright = max(free, key=lambda index: flux[index])
    faint = [one.name for one, own in zip(result.components, flux, strict=True) if _OUTSHINES * own < flux[bright]]
    if not faint:
        return ()
    name = result.components[bright].name
    return (
        f"In this region {name} is free and far brighter than {', '.join(faint)}. A few per cent of its flux may "
        f"belong to the fainter, whose errors leave that out. Give {name} a model before you quote them.",
    )


def _mask(result: Result, region: str) -> Bools:
    return np.asarray(region_mask(region_text(region), result.wcs, result.maps.shape[1:]) & np.isfinite(result.maps[0]))


def _summed_spectrum(result: Result, index: int, pixels: Ints) -> Floats:
    """A component over some pixels of the flattened image, each with its own spectrum if it has a parameter map."""
    flux = result.maps[index].ravel().astype(float)
    if index not in result.coordinates:
        return np.asarray(result.spectra[index] * flux[pixels].sum())
    parts = np.array_split(pixels, 1 + len(pixels) * len(result.spectral) // BLOCK_VOXELS)
    return np.asarray(sum(local_spectra(result, index, part) @ flux[part] for part in parts))
