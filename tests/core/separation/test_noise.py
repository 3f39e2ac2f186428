from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from scipy.ndimage import gaussian_filter

from support.metrics import sad
from support.observations import write_cube
from support.on_disk import on_disk
from support.scenes import continuum, knots, line, observe, three_components
from unweave.core import Cube, separate
from unweave.core.separation import starlet
from unweave.core.separation.cleaned import Cleaned
from unweave.core.separation.recipe import Settings
from unweave.core.separation.steps import outcome
from unweave.core.separation.subspace import sharpen, whitening
from unweave.core.separation.subspace.problem import compress


def problem(values, n=3, **fields):
    return outcome(compress(replace(Cube.from_array(values), **fields), n, Settings()))


def given_spectra(cube, scene, **options):
    return separate(cube, len(scene.spectra), assign=dict(enumerate(scene.spectra)), **options)


def test_the_level_of_white_noise_is_found_and_said():
    scene = three_components(31)
    np.testing.assert_allclose(1 / problem(scene.cube).subspace.whitening, scene.sigma, rtol=0.01)
    assert separate(scene.cube, 3).notes[0].startswith("Noise: white Gaussian")


def test_each_channel_s_noise_is_found():
    rng, scene = np.random.default_rng(32), three_components(32)
    sigma = scene.sigma * rng.lognormal(0, 0.8, 48)
    found = problem(scene.clean + sigma[:, None, None] * rng.standard_normal(scene.cube.shape)).subspace
    assert found.kind == "per-channel"
    errors = np.sort(np.abs(found.whitening * sigma - 1))
    assert errors[-3] < 0.05
    assert errors[-1] < 0.3  # the quietest channel of a line sets that line's map, which hides its noise


def test_a_line_in_one_channel_is_not_taken_for_noise():
    rng = np.random.default_rng(33)
    scene = observe(rng, [continuum(1.0), np.eye(48)[20]], [knots(rng, (64, 64)), 0.02 * knots(rng, (64, 64))])
    assert sad(scene.spectra, separate(scene.cube, 2, noise="per-channel").spectra) > 15


def test_a_variance_cube_weighs_every_voxel():
    rng, scene = np.random.default_rng(34), three_components(34)
    variance = (scene.sigma * rng.lognormal(0, 0.7, scene.cube.shape) * np.linspace(0.4, 2, 80)) ** 2
    variance[rng.random(variance.shape) < 0.01] *= 1e8
    values = scene.clean + np.sqrt(variance) * rng.standard_normal(variance.shape)
    result = separate(replace(Cube.from_array(values), variance=variance), 3)
    assert result.noise == "variance"
    assert result.point_sources is None
    assert sad(scene.spectra, result.spectra) > 22
    sigma = np.sqrt(variance[:, 9, 70])
    exact = np.linalg.lstsq(result.spectra.T / sigma[:, None], values[:, 9, 70] / sigma, rcond=None)[0]
    np.testing.assert_allclose(result.maps[:, 9, 70], exact, rtol=2e-4)  # the sums are in single precision


def test_hiding_point_sources_on_disk_leaves_the_factors_of_an_even_variance_even(tmp_path):
    scene = three_components(35)
    variance = fits.ImageHDU(np.full(scene.cube.shape, (scene.sigma * 1e-3) ** 2), name="STAT")
    cube = on_disk(write_cube(tmp_path / "cube.fits", scene.cube * 1e-3, variance))
    hidden = np.zeros(cube.shape[1:], bool)
    hidden[10:20, 10:20] = True
    field = outcome(compress(Cleaned.of(cube, np.zeros((0, 3), int), hidden=hidden), 3, Settings())).field
    np.testing.assert_allclose(field.profile, variance.data[0, 0, 0], rtol=1e-3)
    np.testing.assert_allclose(field.pixel_variance, 1, rtol=1e-3)


def test_a_variance_cube_that_is_too_low_is_reported():
    scene = three_components(35)
    cube = replace(Cube.from_array(scene.cube), variance=np.full(scene.cube.shape, scene.sigma**2 / 2))
    assert any(note.code == "noise-level" and "2 times" in note for note in separate(cube, 3).notes)


def test_correlated_noise_is_measured_at_each_scale():
    rng, scene = np.random.default_rng(36), three_components(36, shape=(96, 96))
    noise = gaussian_filter(rng.standard_normal(scene.cube.shape), (0, 1.2, 1.2))
    found = problem(scene.clean + 3 * scene.sigma * noise / noise.std(), 4)
    assert found.detected == 3
    measured = starlet.transform(noise / noise.std(), 3)[0].std(axis=(1, 2, 3))
    np.testing.assert_allclose(found.scale_noise[:3] * starlet.filter_norms(3), measured, rtol=0.2)


def test_whole_numbers_are_counts_only_if_they_scatter_like_counts():
    assert separate(three_components(37, counts=1e6).cube, 3).noise == "poisson"
    scene = three_components(37)
    assert separate(np.rint(50 * scene.cube / scene.sigma + 300).astype(np.uint32), 4).noise == "gaussian"


@pytest.mark.parametrize(("counts", "bias"), [(2e4, 0.12), (1e6, 0.04)])
def test_count_maps_are_nonnegative_and_conserve_each_pixel_s_counts(counts, bias):
    scene = three_components(38, counts=counts)
    result = given_spectra(scene.cube, scene)
    assert result.maps.min() >= 0
    np.testing.assert_allclose(result.maps.sum(axis=0), scene.cube.sum(axis=0), rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(result.maps.sum(axis=(1, 2)), scene.maps.sum(axis=(1, 2)), rtol=bias)


def test_a_flat_background_is_found_and_kept_out_of_the_maps():
    rng = np.random.default_rng(39)
    scene = observe(rng, [continuum(2), line(0.6)], [knots(rng, (110, 110), 12) for _ in "ab"], counts=1e5)
    background = np.linspace(0.05, 0.15, 48)
    cube = scene.cube + rng.poisson(background[:, None, None], scene.cube.shape)
    result = separate(cube, 2, background="auto")
    assert result.background.sum() == pytest.approx(background.sum(), rel=0.05)
    np.testing.assert_allclose(result.maps.sum(axis=(1, 2)), 5e4, rtol=0.06)
    assert result.maps.sum() + 110**2 * result.background.sum() == pytest.approx(cube.sum(), rel=1e-4)


def test_pixels_with_masked_channels_are_not_taken_for_the_faintest_sky():
    rng = np.random.default_rng(39)
    scene = observe(rng, [continuum(2), line(0.6)], [knots(rng, (64, 64), 12) for _ in "ab"], counts=1e5)
    cube = (scene.cube + rng.poisson(0.5, scene.cube.shape)).astype(float)
    cube[:30, :, :30] = np.nan
    assert problem(cube, 2, background="flat").field.background[:30].mean() == pytest.approx(0.5, rel=0.1)


def test_the_level_of_a_variance_cube_is_measured_under_gaps():
    scene = three_components(35, (40, 48))
    scene.cube[np.random.default_rng(35).random(scene.cube.shape) < 0.3] = np.nan
    found = problem(scene.cube, variance=np.full(scene.cube.shape, scene.sigma**2 / 3))
    assert found.subspace.excess == pytest.approx(3, rel=0.05)


@pytest.mark.parametrize("noise", [{"snr": 30}, {"counts": 1e7}])
def test_masked_voxels_never_leak(noise):
    scene = three_components(40, **noise)
    valid = np.random.default_rng(40).random(scene.cube.shape) > 0.1
    valid[5], valid[:, :4] = False, False
    first, second = (
        separate(replace(Cube.from_array(scene.cube), data=np.where(valid, scene.cube, junk), valid=valid), 3)
        for junk in (np.nan, -1e30)
    )
    np.testing.assert_array_equal(first.maps, second.maps)
    assert np.isnan(first.maps[:, :4]).all()
    assert np.isfinite(first.maps[:, 4:]).all()
    assert not first.spectra[:, 5].any()
    assert sad(np.delete(scene.spectra, 5, 1), np.delete(first.spectra, 5, 1)) > 19


def test_pixels_that_hide_a_component_are_reported():
    scene = three_components(41)
    scene.cube[8:21, :10, :10] = np.nan
    assert any(note.code == "hidden-component" and "100 pixels" in note for note in separate(scene.cube, 3).notes)


def test_zero_padding_does_not_lower_the_noise():
    scene = three_components(42)
    padded = np.pad(scene.cube, ((0, 0), (0, 40), (0, 0)))
    np.testing.assert_allclose(1 / problem(padded).subspace.whitening, scene.sigma, rtol=0.01)
    assert np.isnan(separate(padded, 3).maps[:, 64:]).all()
    assert not separate(np.pad(scene.clean, ((0, 0), (0, 40), (0, 0))), 3).maps[:, 64:].any()
    assert np.isfinite(separate(0.37 * three_components(42, counts=1e4).cube, 2).maps).all()


@pytest.mark.parametrize("scale", [1e-20, 1e25])
def test_the_unit_of_the_data_does_not_matter(scale):
    cube = three_components(43).cube
    usual, scaled = separate(cube, 3), separate((cube * scale).astype(np.float32), 3)
    np.testing.assert_allclose(scaled.spectra, usual.spectra, atol=1e-4)
    np.testing.assert_allclose(scaled.maps / scale, usual.maps, atol=1e-3 * usual.maps.max())


@pytest.mark.parametrize("noise", [{"snr": 20}, {"counts": 2e5}])
def test_power_iteration_for_many_channels_agrees_with_the_full_covariance(monkeypatch, noise):
    cube = three_components(44, channels=120, **noise).cube
    cube[np.random.default_rng(44).random(cube.shape) < 0.002] = np.nan
    full = separate(cube, 3)
    for module in (whitening, sharpen):
        monkeypatch.setattr(module, "WIDE", 100)
    assert problem(cube).subspace.vectors.shape[1] < 120
    assert sad(full.spectra, separate(cube, 3).spectra) > (30 if "snr" in noise else 17)


@pytest.mark.parametrize("noise", [{"snr": 0}, {"counts": 3e5}])
def test_unconstrained_spectra_follow_the_data_within_their_errors(noise):
    scene = three_components(45, **noise)
    bent = scene.spectra.copy()
    bent[0, 38:] += 0.004 * (-1) ** np.arange(10)
    result = separate(scene.cube, 3, assign=dict(enumerate(bent)))
    pulls = (result.unconstrained_spectra - scene.spectra) / result.conditional_error
    assert 0.75 < np.sqrt(np.mean(pulls**2)) < 1.35
    assert np.abs((bent - scene.spectra) / result.conditional_error).max() > 5


def test_counts_have_no_negative_spectra_however_high_the_background():
    cube = replace(Cube.from_array(three_components(44, counts=1e5).cube), background=np.full(48, 0.3))
    assert any("free spectra non-negative" in note for note in separate(cube, 3).notes)
