"""The facts of a cube, for people and for scripts."""

import warnings
from typing import Any

import numpy as np

from unweave.core.data.cube import Cube, totals
from unweave.core.data.sky import pixel_size
from unweave.core.data.units import flux_unit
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
        "notes": list(cube.notes),
    }


def _center(cube: Cube) -> list[float] | None:
    if cube.wcs is None:
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        position = cube.wcs.pixel_to_world((cube.shape[2] - 1) / 2, (cube.shape[1] - 1) / 2).icrs
    degrees = [float(position.ra.deg), float(position.dec.deg)]
    return degrees if np.isfinite(degrees).all() else None
