"""Files of version 2 that Unweave wrote. Every later release must open them, with these values."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from support.stored_formats import (
    BACKGROUND_LEVEL,
    COLUMNS,
    FLUXES,
    HALPHA,
    HOT_VOXEL,
    NII,
    STAR,
    STAR_FLUX,
    galaxies,
    star,
    truth,
)
from unweave.app.cli.main import run
from unweave.core import expected, export, load, load_model, load_result, rerun, save_result, separate
from unweave.core.products.recipe_file import load_recipe
from unweave.core.products.session_file import load_session

V2 = Path(__file__).parents[2] / "fixtures" / "v2"


@pytest.fixture(params=["as released", "saved again"])
def result(request, tmp_path):
    if request.param == "as released":
        return load_result(V2 / "result.fits")
    save_result(load_result(V2 / "result.fits"), tmp_path / "again.fits")
    return load_result(tmp_path / "again.fits")


def stored(name):
    return fits.getdata(V2 / "result.fits", name)


def assert_has_the_star(result):
    (point,) = result.points
    assert (point["x"], point["y"]) == pytest.approx(STAR, abs=0.1)
    assert point["flux"] == pytest.approx(STAR_FLUX, rel=0.1)


def test_a_result_has_its_point_source_and_outlier(result):
    assert fits.getval(V2 / "result.fits", "UWRESULT") == 2
    assert_has_the_star(result)
    sources, header = result.point_sources, fits.getheader(V2 / "result.fits", "POINTS")
    np.testing.assert_array_equal(sources.spectra, stored("POINT_SPECTRA"))
    np.testing.assert_array_equal(sources.spectra_error, stored("POINT_SPECTRA_ERROR"))
    np.testing.assert_array_equal(sources.flux_error, stored("POINTS")["FLUX_ERROR"])
    assert (sources.profile.fwhm, sources.profile.beta) == pytest.approx((header["FWHM"], header["BETA"]))
    assert result.outliers.tolist() == [list(HOT_VOXEL)]


def test_a_result_has_errors_without_simulations_and_notes_with_codes(result):
    line, _ = result.components
    assert (line.name, result.recipe.errors) == ("Fe Kα", 0)
    assert [one.flux_error for one in result.components] == list(stored("COMPONENTS")["FLUX_ERROR"])
    assert 0 < line.parameters[0].error == stored("PARAMETERS")["ERROR"][0]
    assert {("point-sources", "info"), ("outliers", "caution")} <= {(n.code, n.severity) for n in result.notes}


def test_a_result_has_its_parameter_map_and_predicts_its_sky(result):
    (one,) = result.parameter_maps
    _, centre, clean = truth(COLUMNS)
    assert (one.component, one.name) == (0, "centre")
    assert np.nanstd(one.values - centre) < 0.01
    np.testing.assert_array_equal(result.factors[0], stored("FACTOR"))
    np.testing.assert_array_equal(result.coordinates[0], stored("COORDINATES"))
    found = expected(load(V2 / "obs.fits"), result)
    assert np.linalg.norm(found - clean - star()) < 0.05 * np.linalg.norm(clean)


def test_a_result_exports(tmp_path, monkeypatch):
    monkeypatch.chdir(V2)
    assert tmp_path / "points.reg" in export(load_result("result.fits"), tmp_path)
    fitted, residual = (fits.getdata(tmp_path / f"{name}_cube.fits") for name in ("fitted", "residual"))
    np.testing.assert_allclose(fitted + residual, fits.getdata("obs.fits"), atol=1e-3)
    assert abs(residual[:, 6:12, 26:32].sum()) < 0.2 * STAR_FLUX


def test_a_recipe_still_runs_with_the_model_inside(tmp_path, monkeypatch):
    assert load_recipe(V2 / "recipe.json") == load_result(V2 / "result.fits").recipe
    monkeypatch.setenv("UNWEAVE_HOME", str(tmp_path / "empty"))
    monkeypatch.setattr("subprocess.Popen", lambda *_, **__: pytest.fail("the model was trained again"))
    result = rerun(V2 / "recipe.json")
    np.testing.assert_allclose(result.maps.sum(axis=(1, 2)), FLUXES, rtol=0.05)
    assert_has_the_star(result)


def test_a_session_has_its_plan_with_its_list_and_its_quick_run():
    session = load_session(V2 / "session.unweave")
    plan, (first,) = session.plan, session.runs
    assert (plan.source.files, plan.settings.points) == ((str(V2 / "obs.fits"),), str(V2 / "star.reg"))
    assert (plan.vary, plan.names, first.result.recipe.settings.refine) == ("auto", {1: {0: "Nébuleuse"}}, False)
    assert (plan.settings.prior, plan.knowledge[1].support) == ("min-volume", {1: "image\ncircle(5,6,3)"})


def test_a_joint_result_has_its_instrument_its_lines_and_what_the_user_knew():
    whole = load_result(V2 / "galaxies.fits")
    assert len(whole.joint) == 1
    assert [one.name for one in whole.recipe.knowledge.tie] == ["sigma"]
    assert list(whole.recipe.knowledge.support) == [0, 1]
    for part in (whole, *whole.joint):
        lines = {(one.component, one.name): np.nansum(one.values) / HALPHA for one in part.line_maps}
        wanted = {(0, "Halpha"): 1, (1, "Halpha"): 1, (0, "NII_6583"): NII[0], (1, "NII_6583"): NII[1]}
        assert lines == pytest.approx(wanted, rel=0.05)
        assert part.instrument.backgrounds[0].level == pytest.approx(BACKGROUND_LEVEL, rel=0.05)
        assert part.instrument.psf is not None
        assert np.nansum(part.sky_maps, axis=(1, 2)) == pytest.approx(np.nansum(part.maps, axis=(1, 2)), rel=0.03)


@pytest.mark.parametrize("name", ["NII_6583", "NII_6583/Halpha"])
def test_its_ratios_can_be_tied(name):
    model, (_, clean, template) = load_model(V2 / "terms.model"), galaxies()
    counts = np.random.default_rng(0).poisson(clean - BACKGROUND_LEVEL * template)
    result = separate(counts, 2, models=[model, model], tie=name, vary={}, points="none")
    assert result.components[0].parameters[-1].value == pytest.approx(result.components[1].parameters[-1].value)


def test_a_model_of_terms_still_measures_its_lines():
    model, (_, clean, template) = load_model(V2 / "terms.model"), galaxies()
    found = model.parameters_at(model.project((clean - BACKGROUND_LEVEL * template)[:, 7, 3]).coordinates)
    values = {one.name: one.value for one in found}
    assert (values["redshift"], values["NII_6583/Halpha"]) == pytest.approx((0.01, NII[0]), rel=0.02)


def test_a_batch_still_runs(tmp_path):
    folder = shutil.copytree(V2, tmp_path / "moved")
    assert run(["batch", str(folder / "jobs.toml"), "--workers", "1", "-q"]) == 0
    result = load_result(folder / "jobs-results" / "obs.fits")
    assert result.recipe.vary is None
    assert_has_the_star(result)
