"""Results made by hand, a simulated X-ray observation, and the outside programs that judge our files."""

import shutil
import subprocess
from dataclasses import fields, replace

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from scipy.special import ndtr

from unweave.core.data.cube import Cube, Observation
from unweave.core.data.response import Response
from unweave.core.data.spectral import SpectralAxis
from unweave.core.models.reference import ModelRef
from unweave.core.notes import Note
from unweave.core.separation.point_sources import PointSources, Profile
from unweave.core.separation.recipe import Component, Recipe
from unweave.core.separation.result import ComponentFit, ParameterValue, Result

AWKWARD_NAMES = ("Hα + [N II] l'été", "=SUM(A1:A9)", "../../日本語 $x^$\n")


def sky(frame="ICRS", turn=20.0, centre=(228.48, -59.13)):
    wcs = WCS(naxis=2)
    galactic = frame == "galactic"
    wcs.wcs.ctype = ["GLON-TAN", "GLAT-TAN"] if galactic else ["RA---TAN", "DEC--TAN"]
    if not galactic:
        wcs.wcs.radesys = frame
    cos, sin = np.cos(np.radians(turn)), np.sin(np.radians(turn))
    wcs.wcs.cd = np.array([[-cos, sin], [sin, cos]]) * 8 / 3600
    wcs.wcs.crval, wcs.wcs.crpix = centre, [7.25, 11.5]
    wcs.wcs.set()
    return wcs


def axis(edges, unit=u.keV, kind="energy", **more):
    lo, hi = np.minimum(edges[:-1], edges[1:]) * unit, np.maximum(edges[:-1], edges[1:]) * unit
    return SpectralAxis((lo + hi) / 2, lo, hi, kind, **more)


def made_up(names=AWKWARD_NAMES, spectral=None, **changes):
    """A result with every optional part but a model's weights, and the cube that it fits to within the noise."""
    rng = np.random.default_rng(0)
    spectral = spectral or axis(np.linspace(0.5, 8, 13))
    count, channels = len(names), len(spectral)
    spectra = rng.dirichlet(np.ones(channels), count)
    maps = rng.gamma(2, 50, (count, 18, 24)).astype(np.float32)
    maps[:, :2, :3] = np.nan
    background = rng.uniform(0.1, 0.2, channels)
    data = np.einsum("nc,nyx->cyx", spectra, maps) + background[:, None, None] + rng.normal(size=(channels, 18, 24))
    energies = np.linspace(0, 10, 41)
    response = Response(energies[:-1], energies[1:], rng.uniform(0, 30, (40, channels)), True, True, "réponse.arf")
    model = ModelRef(name="power law é")
    parameters = (
        ParameterValue(name="photon_index", value=2.03),
        ParameterValue(name="nh", value=1.1, unit="1e22 cm-2"),
    )
    result = Result(
        spectra=spectra,
        maps=maps,
        denoised_maps=maps * 0.9,
        background=background,
        unconstrained_spectra=spectra + rng.normal(0, 1e-3, spectra.shape),
        conditional_error=np.full_like(spectra, 1e-3),
        components=(
            ComponentFit(name=names[0], model=model, parameters=parameters, distance=0.01, warnings=("Γ is odd.",)),
            *(ComponentFit(name=name) for name in names[1:]),
        ),
        recipe=Recipe(components=[Component(name=n, start=tuple(s)) for n, s in zip(names, spectra, strict=True)]),
        spectral=spectral,
        wcs=sky(),
        unit="count",
        density=False,
        noise="poisson",
        iterations=17,
        converged=True,
        notes=("Pixels are 8″ wide. " * 9,),
        observation=Observation(
            target="Nébuleuse d'Orion " * 6, telescope="CHANDRA", date="2000-08-14T13:31:27", exposure=19039.5
        ),
        response=response,
        exposure=np.where(np.isfinite(maps[0]), rng.uniform(1e4, 2e4, (18, 24)), 0),
        exposure_unit="s",
        spectra_error=np.full_like(spectra, 2e-3),
        summed_spectra_error=np.full_like(spectra, 3.0),
        background_error=np.full(spectra.shape[1], 1e-3),
        observed_spectrum=np.nansum(data, axis=(1, 2)),
        observed_image=data.sum(axis=0),
    )
    result = replace(result, **changes)
    cube = Cube(data, np.isfinite(maps[:1]), spectral, wcs=result.wcs, unit=result.unit, density=result.density)
    return result, cube


def with_points(result):
    """The result with two point sources, of fluxes 900 and 300, and two outliers."""
    channels, flux = len(result.spectral), np.array([900.0, 300.0])
    spectra = np.random.default_rng(1).dirichlet(np.ones(channels), 2) * flux[:, None]
    x, y = np.array([15.25, 4.0]), np.array([9.5, 12.75])
    sources = PointSources(x, y, flux, np.sqrt(flux), spectra, np.sqrt(spectra), Profile(1.5, 3.0))
    return replace(result, point_sources=sources, outliers=np.array([[3, 5, 20], [7, 16, 2]]))


def assert_same(found, expected, where="result"):
    """Equal in every field, at any depth."""
    if isinstance(expected, WCS):
        corners = [[0, 0], [500, 0], [0, 500]]
        np.testing.assert_allclose(found.all_pix2world(corners, 0), expected.all_pix2world(corners, 0), atol=1e-11)
        assert (found.wcs.radesys, list(found.wcs.ctype)) == (expected.wcs.radesys, list(expected.wcs.ctype))
    elif isinstance(expected, np.ndarray):
        assert getattr(found, "unit", None) == getattr(expected, "unit", None), where
        np.testing.assert_array_equal(found, expected, err_msg=where)
        assert found.dtype.isnative, where
    elif hasattr(expected, "digest") and hasattr(expected, "decode"):
        assert (found.digest, found.info) == (expected.digest, expected.info), where
    elif hasattr(expected, "__dataclass_fields__"):
        for field in fields(expected):
            assert_same(getattr(found, field.name), getattr(expected, field.name), f"{where}.{field.name}")
    elif isinstance(expected, Note):
        assert (found, found.code, found.severity) == (expected, expected.code, expected.severity), where
    elif isinstance(expected, tuple):
        for place, (one, other) in enumerate(zip(found, expected, strict=True)):
            assert_same(one, other, f"{where}[{place}]")
    elif isinstance(expected, dict):
        assert list(found) == list(expected), where
        for key in expected:
            assert_same(found[key], expected[key], f"{where}[{key}]")
    else:
        assert found == expected, where


def require(*programs):
    for program in programs:
        if not shutil.which(program):
            pytest.skip(f"the program {program} is not installed")


def assert_verified(path):
    require("fitsverify")
    report = subprocess.run(
        ["fitsverify", path.name], cwd=path.parent, capture_output=True, text=True, errors="replace"
    )
    assert "0 warning(s) and 0 error(s)" in report.stdout, report.stdout + report.stderr


PHOTON_INDEX, NEBULA_NORM, EXPOSURE = 2.1, 4e-3, 3e4


def simulate_xray(folder, seed=0):
    """Write a cube of counts, with its ARF and RMF: filaments with a power law, and knots with a line at 2 keV."""
    rng = np.random.default_rng(seed)
    grid, edges = np.linspace(0.2, 10, 491), np.linspace(0.5, 8, 31)
    energy = (grid[1:] + grid[:-1]) / 2
    area = 500 * np.exp(-0.5 * (np.log(energy / 1.6) / 0.8) ** 2)
    spread = np.diff(ndtr((edges - energy[:, None]) / (0.06 * np.sqrt(energy[:, None]))), axis=1)
    photons = NEBULA_NORM * np.diff(grid ** (1 - PHOTON_INDEX)) / (1 - PHOTON_INDEX)
    line = 1e-3 * np.diff(ndtr((grid - 2) / 0.25))
    spectra = EXPOSURE * (np.array([photons, line]) * area) @ spread
    y, x = np.mgrid[:40, :48]
    places = ([(8, 9), (14, 30), (27, 12), (31, 22)], [(7, 40), (20, 20), (30, 39)])
    maps = np.array([sum(np.exp(-((y - b) ** 2 + (x - a) ** 2) / 6) for b, a in spots) for spots in places])
    maps /= maps.sum(axis=(1, 2), keepdims=True)
    counts = rng.poisson(np.einsum("nc,nyx->cyx", spectra, maps)).astype(np.int32)

    header = sky().to_header()
    header.update(WCSAXES=3, CTYPE3="ENER", CUNIT3="keV", CRPIX3=0.5, CRVAL3=0.5, CDELT3=0.25, BUNIT="count")
    header.update(EXPOSURE=EXPOSURE, OBJECT="simulation")
    fits.writeto(folder / "obs.fits", counts, header)

    def table(name, **columns):
        formats = {key: f"{np.size(v[0])}{'J' if v.dtype.kind == 'i' else 'D'}" for key, v in columns.items()}
        units = {key: "keV" if key.startswith("E") else None for key in columns}
        made = [fits.Column(key, formats[key], units[key], array=values) for key, values in columns.items()]
        return fits.BinTableHDU.from_columns(made, name=name)

    bins, ones = {"ENERG_LO": grid[:-1], "ENERG_HI": grid[1:]}, np.ones(len(energy), int)
    fits.HDUList([fits.PrimaryHDU(), table("SPECRESP", **bins, SPECRESP=area)]).writeto(folder / "obs.arf")
    matrix = table("MATRIX", **bins, N_GRP=ones, F_CHAN=ones, N_CHAN=30 * ones, MATRIX=spread)
    bounds = table("EBOUNDS", CHANNEL=np.arange(1, 31), E_MIN=edges[:-1], E_MAX=edges[1:])
    fits.HDUList([fits.PrimaryHDU(), matrix, bounds]).writeto(folder / "obs.rmf")
    return spectra, maps


STARS, STAR_FLUXES = np.array([[40.3, 18.6], [5.0, 35.2]]), (6000, 2500)


def stars(shape, places=STARS, fluxes=STAR_FLUXES):
    """The counts expected of stars at (x, y), 1.5 pixels wide, each with a bump in its spectrum that no other has."""
    channels, ny, nx = shape
    light = np.zeros(shape)
    for number, ((x, y), flux) in enumerate(zip(places, fluxes, strict=True)):
        spectrum = 0.1 + np.exp(-0.5 * ((np.linspace(0, 1, channels) - 0.85 + 0.25 * number) / 0.1) ** 2)
        down, across = (np.diff(ndtr((np.arange(size + 1) - 0.5 - at) / 0.64)) for size, at in ((ny, y), (nx, x)))
        light += flux * np.einsum("c,y,x->cyx", spectrum / spectrum.sum(), down, across)
    return light


def add_stars(folder):
    """Write the observation of `simulate_xray` again with `stars` and a flat background, as stars.fits."""
    counts, header = fits.getdata(folder / "obs.fits", header=True)
    fits.writeto(folder / "stars.fits", counts + np.random.default_rng(1).poisson(stars(counts.shape) + 0.5), header)
