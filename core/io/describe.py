"""The facts of a cube, for people and for scripts."""

import warnings
from typing import Any

import numpy as np

from unweave.core.data.cube import Cube, totals
from unweave.core.data.sky import pixel_size
from unweave.core.data.units import flux_unit
from unweave.core.instrument.profiles import half_light_radii
from unweave.core.progress import Progress


def describe(cube: Cube, progress: Progress | None = None) -> dict[str, Any]:
    """JSON-ready facts. Spectral values are in ``spectral_unit``, positions are ICRS degrees; unknowns are None."""
    channels, ny, nx = cube.shape
    axis, sums = cube.spectral, totals(cube, progress)
    with np.errstate(over="ignore", invalid="ignore"):
        total, good = float(sums.spectrum.sum()), int(sums.pixels.sum())
    background = cube.background
    return {
        "files": list(cube.source.files) if cube.source else [],
        **cube.observation.model_dump(mode="json"),
        "shape": [channels, ny, nx],
        "unit": cube.unit,
        "map_unit": flux_unit(cube.unit, axis, cube.density),
        "density": cube.density,
        "counts": cube.counts,
        "total": total if np.isfinite(total) else None,
        "masked": channels * ny * nx - good,
        "has_variance": cube.variance is not None,
        "spectral_kind": axis.kind,
        "spectral_unit": axis.unit.to_string(),
        "first_channel": float(axis.centers.value[0]),
        "last_channel": float(axis.centers.value[-1]),
        "band": [float(axis.lo.value.min()), float(axis.hi.value.max())],
        "channel_width": float(np.median(axis.widths.value)),
        "pixel": None if cube.wcs is None else pixel_size(cube.wcs),
        "center": _center(cube),
        "response": cube.response.description if cube.response else None,
        "background": "none" if background is None else "flat" if isinstance(background, str) else "measured",
        "has_exposure_map": cube.exposure_map is not None,
        "exposure_map": _exposure(cube),
        "psf": _psf(cube),
        "background_models": [
            {"name": part.name, "total": float(part.values.over_pixels(cube.footprint).sum())}
            for part in cube.with_blank_sky_fitted().instrument.backgrounds
        ],
        "notes": list(cube.notes),
    }


def _exposure(cube: Cube) -> dict[str, Any] | None:
    if (image := cube.exposure_map) is None:
        return None
    relative, seen = cube.instrument.exposure, image[cube.footprint]
    by_channel = relative is not None and len(relative.images) > 1
    return {
        "unit": cube.exposure_unit,
        "median": float(np.median(seen)),
        "max": float(seen.max()),
        "by_channel": by_channel,
    }


def _psf(cube: Cube) -> dict[str, Any] | None:
    """``half_light_radius`` is that of the first and the last channel, in arcseconds or else in pixels."""
    if (psf := cube.instrument.psf) is None:
        return {"description": "fit", "half_light_radius": None} if cube.instrument.fit_psf else None
    radii = half_light_radii(psf)[[0, -1]] * (1 if cube.wcs is None else pixel_size(cube.wcs))
    return {"description": psf.description, "half_light_radius": radii.tolist()}


def _center(cube: Cube) -> list[float] | None:
    if cube.wcs is None:
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        position = cube.wcs.pixel_to_world((cube.shape[2] - 1) / 2, (cube.shape[1] - 1) / 2).icrs
    degrees = [float(position.ra.deg), float(position.dec.deg)]
    return degrees if np.isfinite(degrees).all() else None
