"""Point sources as files of their own: a table, a DS9 region file, and their spectra."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from unweave.core.analysis.flux_table import band_text
from unweave.core.data.sky import pixel_size
from unweave.core.products.fluxes import map_unit
from unweave.core.products.spectra import Described, channel_columns, write_columns_csv, write_columns_ecsv
from unweave.core.products.totals import totals_of
from unweave.core.separation.physical.sky import PHOTON_FLUX_UNIT
from unweave.core.separation.point_sources import PointSources
from unweave.core.separation.result import Result

POINT_FILES = ("points.ecsv", "points.csv", "points.reg", "point_spectra.ecsv", "point_spectra.csv")


def point_writers(result: Result) -> dict[str, Callable[[Path], None]]:
    """Each file's name, with the function that writes it."""
    sources = result.point_sources
    assert sources is not None
    spectra = partial(_spectrum_columns, result, sources)
    exposed = ", as it would be seen where the relative exposure is 1" * (result.instrument.exposure is not None)
    comments = [f"Each source's spectrum, summed over its profile{exposed}. {_profile(sources)}"]
    writers: tuple[Callable[[Path], None], ...] = (
        lambda path: write_columns_ecsv(_table_columns(result), {"comments": [_profile(sources)]}, path),
        lambda path: write_columns_csv(_table_columns(result), path),
        partial(_write_regions, result, sources),
        lambda path: write_columns_ecsv(spectra(), {"comments": comments}, path),
        lambda path: write_columns_csv(spectra(), path),
    )
    return dict(zip(POINT_FILES, writers, strict=True))


def _profile(sources: PointSources) -> str:
    profile = sources.profile
    if profile.psf is not None:
        return f"The sources have the shape of the PSF, whose FWHM is about {profile.fwhm:.3g} pixels."
    return f"The sources share a Moffat profile with a FWHM of {profile.fwhm:.3g} pixels and beta = {profile.beta:.3g}."


def _table_columns(result: Result) -> list[Described]:
    points, unit, totals = result.points, map_unit(result), totals_of(result)
    values = {name: np.array(points[name]) for name in points.colnames}
    columns: list[Described] = [
        ("index", np.arange(len(points)), "", "Brightest first"),
        ("x", values["x"], "pixel", "In the maps, counted from 0"),
        ("y", values["y"], "pixel", "In the maps, counted from 0"),
        *((name, values[name], "deg", "ICRS") for name in ("ra", "dec") if np.isfinite(values[name]).any()),
        ("flux", values["flux"], unit, "As detected in the band, summed over the source's whole profile"),
        ("flux_error", values["flux_error"], unit, "1 sigma"),
    ]
    if "photon_flux" in values:
        meaning = f"In {band_text(result)}, absorbed; model-free, from a smooth curve folded through the response"
        columns += [
            ("photon_flux", values["photon_flux"], PHOTON_FLUX_UNIT, meaning),
            ("photon_flux_error", values["photon_flux_error"], PHOTON_FLUX_UNIT, "1 sigma"),
        ]
    if totals.converted:
        columns += [
            (f"integrated_{name}", values[name] * totals.factor, totals.flux_unit, "Integrated over the sky")
            for name in ("flux", "flux_error")
        ]
    return columns


def _write_regions(result: Result, sources: PointSources, path: Path) -> None:
    """Circles whose radius is the FWHM: on the sky if there is one, and otherwise in the maps' pixels."""
    points, radius = result.points, sources.profile.fwhm
    if result.wcs is not None and np.isfinite(points["ra"]).all():
        frame, size = "icrs", f'{radius * pixel_size(result.wcs):.6f}"'
        places = [f"{ra:.8f},{dec:.8f}" for ra, dec in zip(points["ra"], points["dec"], strict=True)]
    else:
        frame, size = "image", f"{radius:.3f}"
        places = [f"{x + 1:.3f},{y + 1:.3f}" for x, y in zip(sources.x, sources.y, strict=True)]
    shapes = [f"circle({place},{size}) # text={{{index}}}" for index, place in enumerate(places)]
    path.write_text("\n".join(["# Region file format: DS9 version 4.1", frame, *shapes, ""]), "ascii")


def _spectrum_columns(result: Result, sources: PointSources) -> list[Described]:
    columns = channel_columns(result)
    for index, (x, y) in enumerate(zip(sources.x, sources.y, strict=True)):
        columns += [
            (f"point {index}", sources.spectra[index], result.unit, f"The source at x = {x:.2f}, y = {y:.2f}"),
            (f"point {index} error", sources.spectra_error[index], result.unit, "1 sigma"),
        ]
    return columns
