"""Physical results of whole runs, against the skies that were simulated."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from scipy.stats import norm

from support.calibrated import (
    ENERGIES,
    ERG,
    INDEX,
    NH,
    NORM,
    RESPONSE,
    SECONDS,
    SIDE,
    SKY,
    band_flux,
    blob,
    fitted,
    observed,
    power_law,
    ratios,
    truth,
    vignetted,
)
from support.instruments import blank, gamma_cube, write_table
from unweave.core import InputError, fluxes, load_result, save_result, separate
from unweave.core.data.cube import Observation
from unweave.core.data.folding import mean_response
from unweave.core.io.response_file import read_arf, read_rmf


@pytest.fixture(scope="module")
def cube():
    return observed(SKY[..., None] * power_law(RESPONSE, INDEX, NH), 1)


@pytest.fixture(scope="module")
def result(cube):
    return fitted(cube)


@pytest.mark.parametrize(("band", "ends"), [(None, (0.5, 8)), ("2:10keV", (2, 10)), ([6, 12] * u.AA, (1.0332, 2.0664))])
def test_a_power_law_has_its_closed_form_in_any_band(result, band, ends):
    (row,) = fluxes(result, band)
    assert ratios(row, truth(*ends)) == pytest.approx(1, abs=0.015)
    assert ("Extrapolated" in row["note"]) == (ends[1] > 8) and row["method"] == "model"


def test_a_power_laws_energy_flux_through_a_real_response(data):
    cube = blank(np.linspace(0.5, 8, 51), "keV", "energy", counts=True)
    arf, rmf = (
        read_arf(str(data / "responses/chandra_acis_i.arf")),
        read_rmf(str(data / "responses/acisi_aimpt_cy21.rmf")),
    )
    response = mean_response([arf], [rmf], cube.spectral, [Observation()], [], None)
    cube = observed(SKY[..., None] * power_law(response, INDEX, NH), 1, replace(cube, response=response))
    assert ratios(fluxes(fitted(cube))[0], truth(0.5, 8)) == pytest.approx(1, abs=0.02)
    free = fluxes(fitted(cube, None))[0]
    assert ratios(free, truth(0.5, 8))[:2] == pytest.approx(1, abs=0.02)


def test_errors_hold_the_parameters_and_their_correlations():
    photons = 0.005 * SKY[..., None] * power_law(RESPONSE, INDEX, NH)
    rows = [fluxes(fitted(observed(photons, seed)))[0] for seed in range(24)]
    for name, value in truth(0.5, 8).items():
        pulls = np.array([(row[name] - 0.005 * value) / row[f"{name}_error"] for row in rows])
        assert 0.65 < np.sqrt(np.mean(pulls**2)) < 1.4, name


def test_a_free_spectrum_is_converted_without_a_model_and_not_extrapolated(cube):
    free = fitted(cube, None)
    (row,) = fluxes(free)
    assert row["method"] == "model-free" and np.isnan([row["norm"], row["unabsorbed_energy_flux"]]).all()
    assert ratios(row, truth(0.5, 8))[:2] == pytest.approx(1, abs=0.015)
    with pytest.raises(InputError, match="only a model can tell"):
        fluxes(free, "2:10keV")


def test_a_model_that_gave_way_follows_the_data():
    line = 0.1 * 0.01 * norm.pdf(ENERGIES, 6.5, 0.3)
    (row,) = fluxes(fitted(observed(SKY[..., None] * (power_law(RESPONSE, INDEX, NH) + line), 3)))
    assert row["energy_flux"] / (truth(0.5, 8)["energy_flux"] + 0.1 * NORM * 6.5 * ERG) == pytest.approx(1, abs=0.03)
    assert "gave way" in row["note"]


def test_sky_maps_follow_a_parameter_map():
    index = np.tile(np.linspace(1.2, 3.2, SIDE), (SIDE, 1))
    result = fitted(observed(2e-5 * power_law(RESPONSE, index, NH), 4), vary={0: ["photon_index"]})
    expected = 2e-5 * np.array([band_flux(one, NH, 0.5, 8) for one in index[0]])
    assert (result.sky_maps[0].mean(axis=0) / expected)[2:-2] == pytest.approx(1, abs=0.02)
    counts_per_photon = result.maps[0].mean(axis=0) / expected
    assert counts_per_photon.max() > 1.3 * counts_per_photon.min()
    assert fluxes(result)["norm"][0] == pytest.approx(2e-5 * SIDE**2, rel=0.02)


def test_the_exposure_leaves_no_trace():
    result, cube = vignetted()
    assert ratios(fluxes(result)[0], truth(0.5, 8)) == pytest.approx(1, abs=0.02)
    expected = SKY * band_flux(INDEX, NH, 0.5, 8)
    for half in (np.s_[:, :12], np.s_[:, 12:]):
        assert result.sky_maps[0][half].sum() / expected[half].sum() == pytest.approx(1, abs=0.02)
    bright = expected > 0.1 * expected.max()
    assert 0.4 < np.std(((result.sky_maps[0] - expected) / result.sky_maps_error[0])[bright]) < 1.6
    quick = separate(cube, 1, models=["powerlaw"], refine=False)
    assert np.nansum(quick.sky_maps) / expected.sum() == pytest.approx(1, abs=0.12)
    assert quick.sky_maps_error is None and np.isnan(fluxes(quick)["photon_flux_error"][0])


def test_a_saved_result_needs_no_table_file(cube, tmp_path):
    edges = np.geomspace(0.3, 9, 300)
    grid = {"slope": np.linspace(1.55, 2.95, 29)}
    table = write_table(tmp_path / "t.mod", grid, edges, lambda slope: np.diff(edges ** (1 - slope)) / (1 - slope))
    result = fitted(cube, f"table:{table}")
    unsaved = replace(result)
    save_result(result, tmp_path / "r.fits")
    (tmp_path / "t.mod").unlink()
    reopened = load_result(tmp_path / "r.fits")
    assert ratios(fluxes(reopened, "1:5keV")[0], truth(1, 5)) == pytest.approx(1, abs=0.015)
    assert "lower limit" in fluxes(reopened, "2:20keV")["note"][0]
    (row,) = fluxes(unsaved)
    assert row["method"] == "model-free" and "cannot be read" in row["note"]


def test_a_point_source_has_a_photon_flux():
    star = np.zeros((SIDE, SIDE))
    star[6, 17] = 2e-4
    hard = gaussian_filter(star, 0.9)[..., None] * power_law(RESPONSE, 1.3, 2.0)
    result = fitted(observed(1e-6 * power_law(RESPONSE, INDEX, NH) + hard, 5), points="auto")
    (point,) = result.points
    assert abs(point["photon_flux"] - 2e-4 * band_flux(1.3, 2.0, 0.5, 8)) < 3 * point["photon_flux_error"]
    assert point["photon_flux_error"] < 0.07 * point["photon_flux"]
    assert fluxes(result)["photon_flux"][1] == point["photon_flux"]


def test_gamma_rays_have_their_norm_at_a_tev():
    cube = gamma_cube(area=1e10, seconds=SECONDS)
    tev = np.append(cube.spectral.lo.value, 100)
    result = fitted(observed(blob(11, 12, 4)[..., None] * 4e-11 * np.diff(tev**-1.6) / -1.6, 6, cube))
    (row,) = fluxes(result, "1.5:30TeV")
    assert row["norm"] / 4e-11 == pytest.approx(1, abs=0.03) and "TeV at 1 TeV" in row["norm_meaning"]
    assert row["energy_flux"] / (4e-11 * 1e9 * ERG * (1.5**-0.6 - 30**-0.6) / 0.6) == pytest.approx(1, abs=0.03)


def test_without_an_area_the_sky_maps_are_the_denoised_maps(cube, result):
    bare = replace(result, response=None)
    assert np.array_equal(bare.sky_maps, bare.denoised_maps)
    with pytest.raises(InputError, match="--arf"):
        fluxes(bare)
    with pytest.raises(InputError, match="--exposure"):
        fluxes(replace(result, observation=Observation()))


@pytest.mark.parametrize("band", ["8:2keV", "0:2keV", "1:2keV,3:4keV", "1:2kg", "soft", "1:2TeV", 5, (1, np.nan)])
def test_a_bad_band_is_refused(result, band):
    with pytest.raises(InputError, match="band"):
        fluxes(result, band)
