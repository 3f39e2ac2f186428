"""Point sources, knots and cosmic rays."""

from dataclasses import replace

import numpy as np
import pytest

from support.scenes import continuum, line
from support.skies import cluster, disc, galaxy, remnant
from support.skies.truth import knots, point_images
from support.starry import FLUXES, PLACES, SEEING, SPECTRA, moffat, starry
from support.trials import CHANNELS, SHAPE, continuum_and_line, models, noisy
from unweave.core import expected, separate

# The clouds have structure as small as a point, of up to about this many counts.
SKY_UNDER_A_POINT = 2000


def fluxes(result):
    return result.maps.sum(axis=(1, 2))


@pytest.mark.parametrize("noise", ["white", "poisson"])
def test_points_are_found_with_their_places_fluxes_spectra_and_width(noise):
    truth = starry(0, noise)
    result = separate(truth.cube, 2, models=models())
    found = result.point_sources
    np.testing.assert_allclose(np.column_stack([found.x, found.y]), PLACES, atol=0.1 * SEEING)
    assert found.flux == pytest.approx(FLUXES, rel=0.1, abs=SKY_UNDER_A_POINT)
    assert found.profile.fwhm == pytest.approx(SEEING, rel=0.06)
    np.testing.assert_allclose(found.spectra, SPECTRA * FLUXES[:, None], atol=SKY_UNDER_A_POINT / 4)
    assert np.all(np.abs(found.spectra / found.flux[:, None] - SPECTRA).mean(axis=1) < 0.007)
    assert result.denoised_maps.sum(axis=(1, 2)) == pytest.approx(truth.fluxes, rel=0.03)
    assert [fit.parameters[0].value for fit in result.components] == pytest.approx(truth.parameters, rel=0.02)
    assert expected(truth.cube, result).sum() == pytest.approx(truth.cube.data.sum(), rel=0.01)
    assert not result.parameter_maps
    assert not [note for note in result.notes if note.severity == "warning"]


@pytest.mark.parametrize("noise", ["white", "poisson"])
def test_the_maps_keep_their_flux_under_points(noise):
    truth = starry(0, noise)
    result = separate(truth.cube, 2, models=models())
    assert fluxes(result) == pytest.approx(truth.fluxes, rel=0.02)
    assert result.maps.sum() + result.point_sources.flux.sum() == pytest.approx(truth.cube.data.sum(), rel=0.01)


@pytest.mark.parametrize(("seed", "noise"), [(2, "poisson"), (1, "white")])
def test_a_source_that_looks_narrow_on_its_sky_does_not_set_the_width(seed, noise):
    truth = starry(seed, noise)
    result = separate(truth.cube, 2, models=models())
    assert result.point_sources.profile.fwhm == pytest.approx(SEEING, rel=0.06)
    assert fluxes(result) == pytest.approx(truth.fluxes, rel=0.03)


def test_the_errors_of_points_cover_their_fluxes():
    found = separate(starry(1, "poisson").cube, 2, models=models()).point_sources
    true = np.pad(FLUXES, (0, len(found.flux) - len(FLUXES)))  # a false discovery has no flux
    assert np.all(np.abs(found.flux - true) < 3.5 * found.flux_error)


@pytest.mark.parametrize("noise", ["white", "poisson"])
def test_knots_as_sharp_as_points_stay_in_their_component(noise):
    rng, truth = np.random.default_rng(1), continuum_and_line(1, noise, 200_000)
    truth.maps += [flux * knots(rng, np.ones(SHAPE), 15, (0.6, 1.2)) for flux in (50e3, 80e3)]
    clean = np.tensordot(truth.spectra.T, truth.maps, 1)
    result = separate(noisy(rng, clean, noise, clean.mean() / 2), 2, models=models())
    assert result.point_sources is None
    assert len(result.points) == 0
    assert fluxes(result) == pytest.approx(truth.fluxes, rel=0.01)


def test_a_listed_point_is_fitted_even_with_the_spectrum_of_a_component(tmp_path):
    slope = continuum_and_line(2, "poisson").parameters[0]
    truth = starry(2, "poisson", np.array([SPECTRA[0], continuum(slope, CHANNELS), SPECTRA[2]]))
    listed = tmp_path / "points.reg"
    listed.write_text("image\n" + "".join(f"point({x + 1},{y + 1})\n" for x, y in PLACES))
    result = separate(truth.cube, 2, models=models(), points=listed)
    np.testing.assert_allclose(np.column_stack([result.points["x"], result.points["y"]]), PLACES, atol=0.3)
    assert result.point_sources.flux == pytest.approx(FLUXES, rel=0.1, abs=SKY_UNDER_A_POINT)
    assert result.denoised_maps.sum(axis=(1, 2)) == pytest.approx(truth.fluxes, rel=0.03)


@pytest.mark.parametrize("modelled", [0, 2])
def test_a_component_that_was_asked_for_keeps_a_target_that_is_a_point(modelled):
    truth = continuum_and_line(3, "poisson", 200_000)
    truth.maps[1] = 20e3 * point_images(PLACES[:1], SHAPE[0], moffat)[0]
    cube = noisy(np.random.default_rng(3), np.tensordot(truth.spectra.T, truth.maps, 1), "poisson", 0)
    result = separate(cube, 2, models=models()[:modelled])
    assert result.point_sources is None
    assert fluxes(result) == pytest.approx(truth.fluxes, rel=0.05)


@pytest.mark.parametrize("noise", ["white", "poisson"])
def test_cosmic_rays_are_named_and_change_nothing(noise):
    cube = continuum_and_line(4, noise).cube
    hits, data = np.array([[3, 40, 7], [16, 20, 21], [16, 20, 22], [29, 5, 33]]), cube.data.copy()
    data[*hits.T] += [300, 5000, 2000, 100]
    clean, hit = (separate(one, 2, models=models()) for one in (cube, replace(cube, data=data)))
    assert not len(clean.outliers)
    assert sorted(hit.outliers.tolist()) == hits.tolist()
    assert any(note.code == "outliers" and "channel 3, x = 7, y = 40" in note for note in hit.notes)
    assert hit.point_sources is None
    assert fluxes(hit) == pytest.approx(fluxes(clean), rel=0.002)
    np.testing.assert_allclose(hit.spectra, clean.spectra, atol=2e-4)
    assert np.abs(hit.denoised_maps - clean.denoised_maps).max() < 0.02 * clean.denoised_maps.max()


@pytest.mark.parametrize("noise", ["white", "poisson"])
def test_a_narrow_line_of_a_point_is_no_cosmic_ray(noise):
    narrow = line(25 / 31, CHANNELS, 0.01)
    result = separate(starry(5, noise, np.array([narrow, *SPECTRA[1:]])).cube, 2, models=models())
    assert not len(result.outliers)
    assert result.point_sources.spectra[0, 25] == pytest.approx(FLUXES[0] * narrow[25], rel=0.05)


@pytest.mark.parametrize("seed", [7, 9])
def test_a_nucleus_on_a_bulge_is_a_point_and_stays_out_of_the_gas(seed):
    sky = galaxy(seed)
    result = separate(sky.cube, 2, models=sky.models)
    assert np.hypot(result.point_sources.x - sky.points[0, 0], result.point_sources.y - sky.points[0, 1]).min() < 0.5
    assert result.point_sources.profile.fwhm == pytest.approx(sky.blur, rel=0.06)
    assert np.linalg.norm(result.denoised_maps[0] - sky.maps[0]) < 0.12 * np.linalg.norm(sky.maps[0])


@pytest.mark.parametrize("seed", [14, 33])
def test_a_cool_core_is_no_point_where_no_other_source_gives_the_width(seed):
    sky = cluster(seed, points=False)
    result = separate(sky.cube, 1, models=sky.models)
    assert result.point_sources is None
    assert np.nansum(result.maps) == pytest.approx(sky.maps.sum(), rel=0.1)


def test_a_point_among_knots_is_found_in_the_residuals():
    sky = remnant(45, gradients=False)
    found = separate(sky.cube, 2, models=sky.models).point_sources
    assert np.hypot(found.x - sky.points[0, 0], found.y - sky.points[0, 1]).min() < 1


def test_a_bright_disc_has_no_points():
    sky = disc(3)
    assert separate(sky.cube, 1, models=sky.models).point_sources is None


def test_a_cosmic_ray_beside_a_line_is_named_too():
    sky = galaxy(8)
    assert sorted(separate(sky.cube, 2, models=sky.models).outliers.tolist()) == sky.hot.tolist()
