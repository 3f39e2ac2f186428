from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from scipy.ndimage import binary_dilation

from support.line_fits import LIGHT
from support.shells import INDEX, LINE, WIDTH, line_shape, power_law, shell, shell_models, small_shell
from unweave.core import separate, verdict
from unweave.core.analysis.region_spectra import fit_spectra
from unweave.core.data.spectral import SpectralAxis
from unweave.core.models.parameter import Parameter
from unweave.core.separation.fit.readings import parameter_map
from unweave.core.separation.mapping.fitted import fitted_pixels


def rms(values):
    return np.sqrt(np.nanmean(values**2))


def assert_recovered(found, truth, flux, within):
    bright = flux > 0.5 * flux.mean()
    assert np.isfinite(found.values[bright]).mean() > 0.95
    assert rms((found.values - truth)[bright]) < within
    assert 0.3 < rms((found.values - truth) / found.error) < 1.5
    assert np.array_equal(np.isnan(found.values), np.isnan(found.error))


@pytest.mark.parametrize(
    ("noise", "modelled", "shift"),
    [
        ("poisson", 1, 0.3),
        ("poisson", 2, 0.04),
        ("gaussian", 1, 0.04),
        ("gaussian", 1, 0.3),
        ("gaussian", 2, 0.3),
        ("variance", 1, 0.3),
        ("variance", 2, 0.04),
    ],
)
def test_a_moving_line_is_mapped_however_far_it_moves(models, noise, modelled, shift):
    scene = small_shell(1, noise=noise, shift=shift)
    result = separate(scene.cube, 2, models=models[:modelled], vary={0: "centre"})
    (found,) = result.parameter_maps
    assert_recovered(found, scene.centre, scene.line, 0.004)
    assert np.isfinite(found.values[~binary_dilation(scene.line > 1e-3)]).mean() < 0.01
    assert result.components[0].parameters[1].value == pytest.approx(WIDTH, rel=0.03)
    assert result.maps.sum(axis=(1, 2)) == pytest.approx([scene.line.sum(), scene.continuum.sum()], rel=0.04)
    assert result.converged
    assert not result.components[0].warnings


def test_stray_photons_at_the_rim_start_no_false_line():
    scene = shell(1, "turbulent")
    found = separate(scene.cube, 2, models=shell_models(scene.cube)).parameter_maps[0]
    assert np.nanmax(np.abs(found.values - scene.centre)) < 0.06


def test_masks_and_a_background(models):
    scene = small_shell(2, background=0.3)
    valid = np.random.default_rng(0).random(scene.cube.shape) > 0.1
    valid[:, 10:16, 20:26] = valid[5] = False
    valid[29:32, 30:36] = False  # half of the line, in some rows
    cube = replace(scene.cube, data=np.where(valid, scene.cube.data, np.nan), valid=valid)
    result = separate(cube, 2, models=models, vary={0: "centre"})
    (found,) = result.parameter_maps
    assert np.isnan(found.values[10:16, 20:26]).all()
    assert_recovered(found, scene.centre, scene.line * cube.footprint, 0.003)
    assert not result.spectra[:, 5].any()
    assert result.components[1].parameters[0].value == pytest.approx(INDEX, abs=0.15)


def test_parameters_of_two_components_are_mapped_together(models):
    scene = small_shell(3, tilt=0.6, counts=1e6)
    result = separate(scene.cube, 2, models=models, vary={1: "photon_index", 0: ["Center", "width"]})
    index, centre, width = result.parameter_maps
    assert_recovered(centre, scene.centre, scene.line, 0.001)
    assert_recovered(index, scene.index, scene.continuum, 0.06)
    assert np.nanmax(np.abs(width.values / WIDTH - 1)) < 0.04
    assert index.velocity is None
    assert width.velocity is None


def test_a_line_at_rest_gives_a_flat_map(models):
    (found,) = separate(small_shell(4, shift=0).cube, 2, models=models, vary={0: "centre"}).parameter_maps
    assert np.nanmax(np.abs(found.values - LINE)) < 0.001


def test_a_component_that_is_not_there_gives_a_blank_map_and_says_so(models):
    scene = small_shell()
    continuum = np.moveaxis(scene.continuum[..., None] * power_law(scene.edges, INDEX), 2, 0)
    cube = replace(scene.cube, data=np.random.default_rng(0).poisson(continuum).astype(np.float32))
    result = separate(cube, 2, models=models, vary={0: "centre"})
    assert np.isnan(result.parameter_maps[0].values).all()
    assert any("too faint" in note and "centre" in note for note in result.notes)
    assert np.isfinite(result.spectra).all()


def test_a_map_that_runs_out_of_the_range_says_so(models):
    result = separate(small_shell(shift=0.75).cube, 2, models=models, vary={0: "centre"})
    assert any("edge of its range" in warning for warning in result.components[0].warnings)


def test_a_spare_component_does_not_take_the_gradient(models):
    scene = small_shell(noise="gaussian")
    result = separate(scene.cube, 3, models=models, vary={0: "centre"})
    assert_recovered(result.parameter_maps[0], scene.centre, scene.line, 0.004)


def test_the_fit_the_residuals_and_a_regions_spectrum_follow_the_map(models):
    scene = small_shell(5, shift=0.15, noise="gaussian")
    steady = separate(scene.cube, 2, models=models, vary={})
    result = separate(scene.cube, start=steady, vary={0: "centre"})
    assert rms(verdict(scene.cube, result).by_pixel) < 1.2 < 3 < rms(verdict(scene.cube, steady).by_pixel)
    fitted = fitted_pixels(result, slice(None))
    np.testing.assert_allclose(fitted.sum(axis=1), result.maps.sum(axis=(1, 2)) @ result.spectra, rtol=1e-3)
    lines = scene.line[..., None] * line_shape(scene.edges, scene.centre)
    assert np.abs(result.spectra[0] - lines.sum(axis=(0, 1)) / lines.sum()).max() < 0.002
    assert result.parameter_maps[0].mean == pytest.approx(np.average(scene.centre, weights=scene.line), abs=0.002)
    region = scene.centre > LINE + 0.08
    values, errors = fit_spectra(scene.cube, result, region)
    assert 0.5 < rms((values[0] - lines[region].sum(axis=0)) / errors[0]) < 2
    y, x = np.indices(region.shape) // 8
    for region in ((x == 0) & (y == row) for row in range(6)):  # at the edge, where the line is faint
        values, errors = fit_spectra(scene.cube, result, region)
        assert abs(values[0].sum() - lines[region].sum()) < 3.5 * np.linalg.norm(errors[0])


@pytest.mark.parametrize("scale", [1e-20, 1e12])
def test_the_unit_of_the_data_does_not_matter(models, scale):
    cube = small_shell(6, noise="gaussian").cube
    plain, scaled = (
        separate(replace(cube, data=cube.data * factor), 2, models=models[:1], vary={0: "centre"}).parameter_maps[0]
        for factor in (1, scale)
    )
    np.testing.assert_allclose(scaled.values, plain.values, atol=1e-4)


def test_maps_can_be_kept_from_going_negative(models):
    scene = small_shell(7, noise="gaussian")
    maps = separate(scene.cube, 2, models=models, vary={0: "centre"}, nonnegative_maps=True).maps
    assert maps.min() == 0
    assert np.corrcoef(maps[0].ravel(), scene.line.ravel())[0, 1] > 0.99


@pytest.mark.parametrize(
    ("name", "unit", "kind", "value", "velocity"),
    [
        ("centre", u.keV, "energy", 1 / 1.001, 0.001 * LIGHT),
        ("centre", u.GHz, "frequency", 1 / 0.998, -0.002 * LIGHT),
        ("centre", u.um, "wavelength", 1.001, 0.001 * LIGHT),
        ("centre", u.m / u.s, "velocity", 1.5, 0.0005),
        ("redshift", u.one, "wavelength", 1.002, 0.001 * LIGHT),
    ],
)
def test_recession_is_positive_on_every_kind_of_axis(name, unit, kind, value, velocity):
    parameter = Parameter(name=name, lo=0.5, hi=2, unit=unit.to_string())
    axis = SpectralAxis.from_centers(np.linspace(0.5, 2, 9), unit, kind)
    at = parameter.coordinate(np.array([[value, value + 1e-6]]))
    found = parameter_map(0, parameter, at, np.diff(at), np.ones((1, 2), bool), 1.0, axis)
    assert found.velocity[0, 0] == pytest.approx(velocity)
    assert found.velocity_error[0, 0] == pytest.approx(abs(np.diff(found.velocity)[0, 0]), rel=1e-3)
