"""Files that a released Unweave wrote. Every later release must open them, with these values."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from support.products import sky
from support.shells import line_shape
from support.stored_formats import EDGES, FLUXES, WIDTH, truth
from unweave.core import export, load_model, load_result, rerun, save_result
from unweave.core.products.recipe_file import load_recipe, load_recipe_models
from unweave.core.products.session_file import load_session
from unweave.core.separation.mapping.fitted import fitted_pixels

V1 = Path(__file__).parents[2] / "fixtures" / "v1"
LINE, LINE_WITH_RESPONSE = "8fbe04047cf24139e95b2ba109f71f4e", "006f863556337532f5c25248299319ef"
IMAGES = {
    "MAPS": "maps",
    "DENOISED": "denoised_maps",
    "SPECTRA": "spectra",
    "BACKGROUND": "background",
    "UNCONSTRAINED": "unconstrained_spectra",
    "CONDITIONAL_ERROR": "conditional_error",
    "SPECTRA_ERROR": "spectra_error",
    "SUMMED_ERROR": "summed_spectra_error",
    "BACKGROUND_ERROR": "background_error",
    "MAPS_ERROR": "maps_error",
    "SIGNIFICANCE": "significance",
}


@pytest.fixture(params=["as released", "saved again"])
def result(request, tmp_path):
    if request.param == "as released":
        return load_result(V1 / "result.fits")
    save_result(load_result(V1 / "result.fits"), tmp_path / "again.fits")
    return load_result(tmp_path / "again.fits")


def test_a_result_has_its_arrays_and_coordinates(result):
    for extension, field in IMAGES.items():
        np.testing.assert_array_equal(getattr(result, field), fits.getdata(V1 / "result.fits", extension), extension)
    np.testing.assert_allclose(result.maps.sum(axis=(1, 2)), [39939.21, 59728.21], rtol=1e-6)
    np.testing.assert_allclose(result.spectral.lo.to_value("keV"), EDGES[:-1])
    assert result.wcs.pixel_to_world(3, 15).separation(sky().pixel_to_world(3, 15)).arcsec < 1e-6
    assert (result.unit, result.density, result.noise, result.observation.exposure) == ("count", False, "poisson", 3e4)
    np.testing.assert_allclose(result.response.matrix, 100 * np.eye(24).repeat(3, axis=0), atol=1e-3)


def test_a_result_has_its_components_and_their_errors(result):
    line, free = result.components
    (centre,) = line.parameters
    assert (line.name, line.model.digest, free.model) == ("Fe Kα", LINE_WITH_RESPONSE, None)
    assert (centre.name, centre.unit) == ("centre", "keV")
    assert (centre.value, centre.error, line.flux_error) == pytest.approx((6.501461, 7.392918e-4, 2330.817))
    assert "Noise: Poisson counts, chosen from the data." in result.notes
    assert {"noise", "settings", "flat-background", "parameter-map", "error-bars"} <= {n.code for n in result.notes}


def test_a_result_has_its_parameter_map_and_predicts_the_same_cube(result):
    (one,) = result.parameter_maps
    _, centre, clean = truth()
    assert (one.component, one.name, one.unit) == (0, "centre", "keV")
    assert (one.values[5, 4], one.error[5, 4], one.velocity[5, 4]) == pytest.approx((6.465758, 1.817776e-3, 1655.385))
    assert np.isfinite(one.values).sum() == 241
    assert np.nanstd(one.values - centre) < 0.004
    fitted = fitted_pixels(result, slice(None)).reshape(clean.shape)
    assert fitted[11, 5, 4] == pytest.approx(332.3234)
    assert np.linalg.norm(fitted - clean) < 0.05 * np.linalg.norm(clean)


def test_a_result_exports(tmp_path, monkeypatch):
    monkeypatch.chdir(V1)
    export(load_result("result.fits"), tmp_path)
    fitted, residual = (fits.getdata(tmp_path / f"{name}_cube.fits") for name in ("fitted", "residual"))
    np.testing.assert_allclose(fitted + residual, fits.getdata("obs.fits"), atol=1e-3)


@pytest.mark.parametrize(
    ("name", "digest", "decoded", "encoded"),
    [
        ("family", LINE, 0.9649607, -0.2600026),
        ("library", "afd6353f19ac52cff3a7e9fbccf04e85", 0.6687266, -0.6499276),
        ("paper", "d8833020ccf51651424be55da7111c30", 0.3938906, 0.08566864),
    ],
)
def test_each_kind_of_model_gives_the_same_spectra(name, digest, decoded, encoded):
    model = load_model(V1 / f"{name}.model")
    assert (model.digest, model.dim, model.channels) == (digest, 1, 24)
    assert model.decode([0.2])[12] == pytest.approx(decoded, rel=1e-5)
    assert model.encode(line_shape(EDGES, 6.37, WIDTH)) == pytest.approx([encoded], rel=1e-5)


@pytest.mark.parametrize("name", ["family", "library"])
def test_a_model_still_measures_a_line(name):
    model, spectrum = load_model(V1 / f"{name}.model"), line_shape(EDGES, 6.37, WIDTH)
    projection = model.project(spectrum)
    np.testing.assert_allclose(projection.spectrum, spectrum, atol=1e-4)
    assert model.parameters_at(projection.coordinates)[0][:2] == ("centre", pytest.approx(6.37, abs=1e-4))


def test_a_recipe_is_that_of_the_result():
    recipe = load_recipe(V1 / "recipe.json")
    assert recipe == load_result(V1 / "result.fits").recipe
    assert [component.name for component in recipe.components] == ["Fe Kα", "Component 1"]
    assert (recipe.source.files, recipe.source.preparation.background, recipe.errors) == (("obs.fits",), "auto", 20)
    assert recipe.identify[0].family.ranges == {"centre": (6, 7), "width": (WIDTH, WIDTH)}
    assert [(one.component, one.name) for one in recipe.vary] == [(0, "centre")]
    assert recipe.settings.points == "none"
    assert list(load_recipe_models(V1 / "recipe.json")) == [LINE_WITH_RESPONSE]


@pytest.mark.parametrize(
    ("version", "meaning"), [("", ("none", ())), ('"version": 1,', ("none", ())), ('"version": 2,', ("auto", None))]
)
def test_a_recipe_leaves_points_and_maps_to_the_data_only_from_version_2(version, meaning, tmp_path):
    (tmp_path / "r.json").write_text(f'{{{version} "components": [{{"name": "a"}}]}}')
    recipe = load_recipe(tmp_path / "r.json")
    assert (recipe.settings.points, recipe.vary) == meaning
    assert recipe.settings.prior == ("sparse" if meaning[0] == "none" else "auto")


def test_a_recipe_still_runs_with_the_model_inside(tmp_path, monkeypatch):
    monkeypatch.setenv("UNWEAVE_HOME", str(tmp_path / "empty"))
    monkeypatch.setattr("subprocess.Popen", lambda *_, **__: pytest.fail("the model was trained again"))
    recipe = shutil.copytree(V1, tmp_path / "moved") / "recipe.json"
    recipe.write_text(recipe.read_text("utf-8").replace('"errors": 20', '"errors": 0'), "utf-8")
    result = rerun(recipe)
    np.testing.assert_allclose(result.maps.sum(axis=(1, 2)), FLUXES, rtol=0.05)
    assert np.nanstd(result.parameter_maps[0].values - truth()[1]) < 0.01


def test_a_session_has_its_plan_run_and_model():
    session = load_session(V1 / "session.unweave")
    plan, (run,) = session.plan, session.runs
    assert plan.source.files == run.result.recipe.source.files == (str(V1 / "obs.fits"),)
    assert (plan.run, plan.count, plan.regions, plan.names) == (1, 2, "image\ncircle(5,6,3)", {1: {0: "Nébuleuse"}})
    assert plan.assignments == {1: {0: "fixed", 1: session.models[LINE].ref}}
    np.testing.assert_allclose(run.result.maps.sum(axis=(1, 2)), [60686.96, 40746.04], rtol=1e-6)
    assert (plan.settings.points, plan.vary) == ("none", "none")
    assert (run.result.recipe.settings.points, run.result.recipe.vary) == ("none", ())
    assert session.view == {"page": "components"}
