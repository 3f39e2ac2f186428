"""The components' spectra, summed over the field or a region."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from unweave.core.analysis.region_spectra import fit_spectra
from unweave.core.arrays import Bools, Floats, Ints
from unweave.core.data.cube import BLOCK_VOXELS, Cube
from unweave.core.data.regions import region_mask
from unweave.core.errors import InputError
from unweave.core.io.region_file import region_text
from unweave.core.products.fluxes import field_pixels, fluxes, point_light
from unweave.core.progress import Progress
from unweave.core.separation.mapping.fitted import background_pixels, component_pixels, flux_weights
from unweave.core.separation.physical.sky import mean_exposure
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
# About how many passes over the cube a region's spectra take, for their progress.
_PASSES = 3


@dataclass(frozen=True, eq=False)
class Spectra:
    """Spectra (n, channels) summed over ``pixels`` pixels, in the cube's unit. ``area`` says which pixels.

    ``points`` (channels,) is the light of all point sources in those pixels. All are as detected. With an exposure map
    or a PSF, ``exposures`` (n, channels) are each component's `mean_exposure` there.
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
    exposures: Floats | None = None


def field_spectra(result: Result) -> Spectra:
    """Each component's spectrum summed over the field of view: its normalised spectrum times its flux."""
    pixels, exposures = field_pixels(result), _exposures(result, None)
    flux = fluxes(result)[:, np.newaxis]
    shaping: Floats | float = 1.0
    if exposures is not None and result.deconvolved_maps is not None:  # The spectra are those at an exposure of 1.
        detected = (result.spectra * exposures) @ flux_weights(result.spectral, result.density)
        shaping = exposures / np.where(detected != 0, detected, 1)[:, np.newaxis]
    return Spectra(
        result.spectra * flux * shaping,
        result.unconstrained_spectra * flux * shaping,
        result.conditional_error * np.abs(flux * shaping),
        None if result.background is None else result.background * pixels,
        pixels,
        "the whole field of view",
        None if result.summed_spectra_error is None else result.summed_spectra_error * np.abs(shaping),
        None if result.background_error is None else result.background_error * pixels,
        points=_point_light(result, None),
        exposures=exposures,
    )


def region_spectra(result: Result, cube: Cube, region: str, label: str, progress: Progress) -> Spectra:
    """Each component's spectrum summed over a region. The unconstrained ones are fitted anew from the `cube`."""
    mask = _mask(result, region)
    pixels = int(mask.sum())
    if not pixels:
        raise InputError("The region holds no pixel of the field of view. Check its position and coordinate system.")
    unconstrained, error = fit_spectra(cube, result, mask, paced(progress, _PASSES * pass_length(cube)))
    return Spectra(
        np.array([_summed(result, partial(component_pixels, result, i), mask) for i in range(len(result.spectra))]),
        unconstrained,
        error,
        None if result.background is None else _summed(result, partial(background_pixels, result), mask),
        pixels,
        f"the region {label}",
        caveats=region_caveats(result, region),
        points=_point_light(result, mask),
        exposures=_exposures(result, mask),
    )


def _point_light(result: Result, mask: Bools | None) -> Floats | None:
    return None if result.point_sources is None else point_light(result, mask).sum(axis=0)


def region_caveats(result: Result, region: str) -> tuple[str, ...]:
    """A warning if a free component is far brighter in the region than others, whose flux it may partly hold."""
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


def _exposures(result: Result, mask: Bools | None) -> Floats | None:
    means = [mean_exposure(result, index, mask) for index in range(len(result.spectra))]
    return None if any(one is None for one in means) else np.array(means)


def _summed(result: Result, part: Callable[[Ints], Floats], mask: Bools) -> Floats:
    """(channels,): the sum over a mask of a `part` of the fitted cube, which is asked for a few pixels at a time."""
    channels, pixels = len(result.spectral), np.flatnonzero(mask)
    blocks = np.array_split(pixels, 1 + len(pixels) * channels // BLOCK_VOXELS)
    sums = [np.broadcast_to(part(one), (channels, len(one))).sum(axis=1, dtype=float) for one in blocks]
    return np.asarray(np.sum(sums, axis=0))
