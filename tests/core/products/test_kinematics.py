"""Moment maps and position-velocity cuts of a line whose flux, centre and width are known in every pixel."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from support.on_disk import both, write_holed
from support.products import assert_verified, axis, made_up, sky
from support.skies import disc
from unweave.core import Cube, InputError, family_model, separate
from unweave.core.analysis.field_units import with_systemic
from unweave.core.products.kinematics import save_hdus
from unweave.core.products.moments import moments
from unweave.core.products.pv_cut import pv_cut

Y, X = np.mgrid[:18, :24]
SPEEDS, LIGHT, REST = np.linspace(-400, 400, 81), 299_792.458, 1420.405752
CENTRE, FLUX = 10.0 * (X - 12) + 2 * Y, 50.0 + X
AXES = {
    "velocity": (axis(np.linspace(-405e3, 405e3, 82), u.m / u.s, "velocity"), "Jy/beam", None),
    "frequency": (
        axis(REST * (1 - np.linspace(-405, 405, 82) / LIGHT), u.MHz, "frequency", rest_frequency=REST * u.MHz),
        "K",
        None,
    ),
    "wavelength": (axis(7700 * (1 + np.linspace(-405, 405, 82) / LIGHT), u.AA, "wavelength"), "erg/Angstrom", "700nm"),
}


def observed(kind="velocity"):
    """A line of σ = 30 km/s on a continuum, which is the result's one component."""
    spectral, unit, _ = AXES[kind]
    line = FLUX * np.exp(-0.5 * ((SPEEDS[:, None, None] - CENTRE) / 30) ** 2) / (30 * np.sqrt(2 * np.pi))
    band, maps = spectral.widths.value.sum(), np.full((1, 18, 24), 3.0)
    result = made_up(["stars"], spectral, unit=unit, density=True, noise="gaussian", background=None, response=None)[0]
    result = replace(result, spectra=np.full((1, 81), 1 / band), maps=maps * band, denoised_maps=maps * band)
    return Cube(line + 3, np.ones((1, 18, 24), bool), spectral, wcs=sky(), unit=unit, density=True), result


@pytest.mark.parametrize("kind", AXES)
def test_moments_are_in_km_s_on_any_axis(kind, tmp_path):
    cube, result = observed(kind)
    line = AXES[kind][2]
    found = moments(cube, with_systemic(result, line and "z=0.1"), subtract="stars", line=line, clip=0)
    np.testing.assert_allclose(found["MOMENT0"].data, FLUX * (7700 / LIGHT if line else 1), rtol=1e-6)
    np.testing.assert_allclose(found["MOMENT1"].data, CENTRE, atol=1e-3)
    np.testing.assert_allclose(found["MOMENT2"].data, 30, atol=1e-2)
    assert u.Unit(found["MOMENT0"].header["BUNIT"]) == u.Unit(cube.unit) * (u.AA if line else u.km / u.s)
    assert u.Unit(found["MOMENT2"].header["BUNIT"]) == u.km / u.s
    half = moments(cube, with_systemic(result, line and "z=0.1"), "residual", band="-400:0km/s", line=line)
    assert half["MOMENT0"].data[5, 11] / found["MOMENT0"].data[5, 11] == pytest.approx(0.566, abs=0.002)
    save_hdus(found, tmp_path / "m.fits", overwrite=False)
    assert_verified(tmp_path / "m.fits")


def test_clipping_keeps_the_line_and_blanks_the_noise_and_a_component_needs_no_cube():
    scene = disc(0, side=48)
    result = separate(scene.cube, 1, models=[family_model(scene.models[0], scene.cube)])
    bright, empty = scene.maps[0] > 0.3 * scene.maps.max(), scene.maps[0] < 1e-4 * scene.maps.max()
    for found, stray in ((moments(scene.cube, result), 0.01), (moments(None, result, 0), 0.15)):
        assert np.median(np.abs(found["MOMENT1"].data - scene.parameters[0, "centre"])[bright]) < 2
        assert np.median((found["MOMENT2"].data / scene.parameters[0, "width"])[bright]) == pytest.approx(1, abs=0.1)
        assert np.isfinite(found["MOMENT1"].data[empty]).mean() < stray
    np.testing.assert_allclose(found["MOMENT0"].data, result.maps[0], rtol=1e-4)


@pytest.mark.parametrize(
    ("slit", "slope"),
    [("line(3,9,23,9)", 10), ("line(23,9,3,9)", -10), ("box(13,9,3,20,90)", 10), ("ellipse(13,9,7,3,36.87)", 9.2)],
)
def test_a_cut_shows_the_gradient_along_it(slit, slope, tmp_path):
    cube, result = observed("frequency")
    save_hdus(pv_cut(cube, result, f"image; {slit}", subtract=0), tmp_path / "pv.fits", overwrite=False)
    image, header = fits.getdata(tmp_path / "pv.fits", header=True)
    offsets, speeds = WCS(header, fix=False).wcs_pix2world(*np.indices(image.shape)[::-1], 0)
    means = (image * speeds).sum(axis=0) / image.sum(axis=0) / 1000
    np.testing.assert_allclose(means, CENTRE[8, 12] + slope * offsets[0] / 8, atol=0.1)
    assert 10 * image.sum(axis=0)[image.shape[1] // 2] == pytest.approx(FLUX[8, 12], rel=1e-3)
    assert_verified(tmp_path / "pv.fits")


def test_a_cube_on_disk_gives_the_same(tmp_path, monkeypatch):
    held, large = both(write_holed(tmp_path / "holed.fits"))
    result = separate(held, 2, refine=False)
    wanted = moments(held, result, subtract=0), pv_cut(held, result, "image; line(20,4,60,20)", "residual", width=3)
    monkeypatch.setattr("unweave.core.data.cube.BLOCK_VOXELS", 5000)
    found = moments(large, result, subtract=0), pv_cut(large, result, "image; line(20,4,60,20)", "residual", width=3)
    for one, other in zip([*found[0][1:], found[1][0]], [*wanted[0][1:], wanted[1][0]], strict=True):
        assert np.isfinite(other.data).sum() > 50
        np.testing.assert_allclose(one.data, other.data, rtol=1e-4, atol=1e-4)


def test_a_cut_is_blank_beyond_the_field():
    image = pv_cut(*observed(), "image; line(-4,9,10,9)")[0].data
    assert list(np.isnan(image[40])) == [True] * 5 + [False] * 10


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"of": "gas"}, r"Choose from 0 \(stars\)"),
        ({"of": 0, "subtract": 0}, "only from the data"),
        ({"subtract": "points"}, "no component 'points'"),
        ({"line": "6563"}, "far from the channels"),
        ({"line": "Halpha"}, "cannot be read"),
        ({"band": "1:2Angstrom"}, "holds no channel"),
        ({"width": 0}, "above 0"),
        ({"slit": "image; circle(5,5,3)"}, "one line, box or ellipse"),
        ({"slit": "image; line(100,100,120,120)"}, "outside the field"),
        ({"slit": "image; line(1,1,1e9,1)"}, "far larger"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(InputError, match=words):
        pv_cut(*observed("wavelength"), **{"slit": "image; line(3,9,23,9)"} | options)
