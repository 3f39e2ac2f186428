from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from scipy.special import ndtr

from support.galaxy import LIGHT, galaxy, write_templates
from support.line_fits import direct_fits
from unweave.core import InputError, expected, export, load, load_result, measure, save_result, separate
from unweave.core.separation.fit.curvature import gram

BLUE, RED = (4930, 5140), (6660, 6900)


@pytest.fixture(scope="module")
def truth():
    return galaxy(0, 20, (BLUE, RED))


@pytest.fixture(scope="module")
def result(truth, tmp_path_factory):
    stars = write_templates(tmp_path_factory.mktemp("stars") / "stars.csv")
    return separate(truth.cube, 2, models=["nebular", f"stars:{stars}"], points="none")


def shares(result, fluxes, component=0):
    """Of each line's true flux, what its map holds."""
    maps = (one for one in result.line_maps if one.component == component)
    return {one.name: np.nansum(one.values) / fluxes[one.name].sum() for one in maps}


def test_each_line_has_its_own_flux_and_honest_errors(truth, result):
    assert shares(result, truth.fluxes) == pytest.approx(dict.fromkeys(truth.fluxes, 1), abs=0.025)
    pulls = np.array([(one.values - truth.fluxes[one.name]) / one.error for one in result.line_maps])
    assert pulls.std() == pytest.approx(1, abs=0.06)
    assert min(one.values.min() for one in result.line_maps) < 0


def test_ratio_maps_are_closer_than_the_ratios_of_pixels(truth, result):
    lines = {one.name: one.values for one in result.line_maps}
    found = next(one for one in result.parameter_maps if one.name == "NII_6583/Halpha")
    true, faint = truth.fluxes["NII_6583"] / truth.fluxes["Halpha"], abs(truth.snr["NII_6583"] - 6.5) < 3.5
    assert np.std((found.values - true)[faint]) < np.std((lines["NII_6583"] / lines["Halpha"] - true)[faint]) / 2


def test_the_fitted_cube_leaves_the_noise(truth, result):
    assert np.std(truth.cube.data - expected(truth.cube, result)) == pytest.approx(1, abs=0.01)


def test_line_maps_are_stored_exported_measured_and_drawn(truth, result, tmp_path):
    save_result(result, tmp_path / "result.fits")
    again, alpha = load_result(tmp_path / "result.fits"), result.line_maps[0]
    assert [one.name for one in again.line_maps] == [one.name for one in result.line_maps]
    assert np.array_equal(again.line_maps[0].error, alpha.error)
    export(again, tmp_path, products=["maps"])
    assert np.array_equal(fits.getdata(tmp_path / "line_0_Component_0_Halpha.fits"), alpha.values)
    row = measure(again, "image; box(5.5, 5.5, 10, 10, 0)")[0]
    assert row["Halpha_flux"] == pytest.approx(alpha.values[:10, :10].sum())
    assert 0.9 < row["Halpha_flux_error"] / np.linalg.norm(alpha.error[:10, :10]) < 2
    assert abs(row["Halpha_flux"] - truth.fluxes["Halpha"][:10, :10].sum()) < 3 * row["Halpha_flux_error"]
    texts = [text.get_text() for axes in again.figure("lines").axes for text in axes.texts]
    assert any("[N II] 6583" in text for text in texts)
    with pytest.raises(InputError, match="no line maps"):
        again.figure("lines", components=[1])


def test_a_hidden_line_is_blank_and_an_absent_one_is_noise():
    truth = galaxy(1, 14, ((6400, 6900),), stars=0)
    valid = np.ones(truth.cube.shape, bool)
    valid[truth.edges[0] > 6830, :2, :3] = False
    found = separate(replace(truth.cube, valid=valid), 1, models=["nebular"], points="none")
    maps = {one.name: one for one in found.line_maps}
    assert np.array_equal(np.isnan(maps["SII_6716"].values), ~valid.all(axis=0))
    assert np.isfinite(maps["Halpha"].values).all()
    pulls = maps["OI_6300"].values / maps["OI_6300"].error
    assert (pulls.mean(), pulls.std()) == pytest.approx((0, 1), abs=0.2)
    assert not found.components[0].warnings


def test_a_disc_and_an_outflow_come_apart():
    truth = galaxy(2, 16, (RED,), stars=0, outflow=150)
    found = separate(truth.cube, 2, models=["nebular", "nebular"], points="none")
    for component, fluxes in enumerate((truth.fluxes, truth.outflow)):
        assert list(shares(found, fluxes, component).values()) == pytest.approx([1] * 4, abs=0.08)


def test_a_joint_fit_maps_the_lines_of_both_arms():
    sky = WCS({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -1e-4, "CDELT2": 1e-4})
    red, blue = (galaxy(3, 12, (window,), stars=0) for window in (RED, BLUE))
    found = separate([replace(one.cube, wcs=sky) for one in (red, blue)], 1, models=["nebular"], points="none")
    assert shares(found, red.fluxes) == pytest.approx(dict.fromkeys(red.fluxes, 1), abs=0.04)
    assert [one.name for one in found.joint[0].line_maps] == ["Hbeta", "OIII_5007"]


def test_products_over_the_lines_channels_alone_are_the_whole_ones():
    rng = np.random.default_rng(0)
    columns = rng.standard_normal((8, 60, 5))
    columns[1:7, 12:] = 0
    weights = rng.random((60, 5))
    assert gram(list(columns), weights) == pytest.approx(np.einsum("acp,bcp,cp->abp", columns, columns, weights))


def test_muse_agrees_with_direct_fits(data):
    path = data / "ifu/muse_a478_halpha.fits"
    found = separate(load(path, band="7030:7230"), 2, models=["nebular"])
    for line, direct in zip(found.line_maps, direct_fits(path, step=2, lines=True), strict=True):
        ratios = (line.values / direct)[direct > np.nanmedian(direct)]
        assert abs(np.median(ratios) - 1) < 0.04
        assert ratios.std() < 0.1


def test_the_mean_of_a_ratio_is_the_ratio_of_the_summed_lines(truth, result):
    row = measure(result, "image; box(10.5, 10.5, 20, 20, 0)")[0]
    stated = {one.name: one.value for one in result.components[0].parameters}
    for name in ("NII_6583", "OIII_5007"):
        true = truth.fluxes[name].sum() / truth.fluxes["Halpha"].sum()
        assert (row[f"{name}/Halpha"], stated[f"{name}/Halpha"]) == pytest.approx((true, true), rel=0.025)


def test_lines_need_the_full_fit(truth):
    with pytest.raises(InputError, match="--quick"):
        separate(truth.cube, 2, models=["nebular"], refine=False)


@pytest.mark.parametrize(("speed", "peak"), [(420, 60), (330, 300)])
def test_a_fast_rotator_keeps_its_outskirts_and_its_nucleus(speed, peak):
    (y, x), edges = np.indices((24, 24)) - 11.5, np.arange(6600, 6950, 1.5)
    alpha, velocity = peak * np.exp(-np.hypot(x, y) / 6), speed * np.tanh(x / 4)
    nitrogen, redshift = alpha * (0.3 + np.exp(-(x**2 + y**2) / 18)), 1.02 * (1 + velocity / LIGHT) - 1
    lines = {6564.61: alpha, 6585.27: nitrogen, 6549.86: 0.338 * nitrogen, 6718.29: 0.2 * alpha, 6732.67: 0.15 * alpha}
    clean = 5 + sum(
        flux * np.diff(ndtr((edges[:, None, None] - rest * (1 + redshift)) / 1.3), axis=0) / 1.5
        for rest, flux in lines.items()
    )
    noisy = clean + np.random.default_rng(4).standard_normal(clean.shape)
    cube = load(
        noisy, spectral_axis=(edges[1:] - 0.75) * u.AA, variance=np.ones(clean.shape), unit="erg/(s cm2 Angstrom)"
    )
    found = separate(cube, 2, models=["nebular"])
    assert found.point_sources is None
    assert np.sum(np.abs(found.parameter_maps[0].values - redshift) * LIGHT > 100) < 10
    own = next(one for one in found.line_maps if one.name == "NII_6583")
    assert own.values.sum() == pytest.approx(nitrogen.sum(), rel=0.05)
