from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import nnls

from support.metrics import matching, sad, sdr
from support.scenes import clouds, continuum, faint_lines, hump, knots, line, observe, summing_to_one, three_components
from unweave.core import Cube, separate
from unweave.core.separation.thresholds import without_noise_floor


def test_spectra_and_maps_are_recovered_and_rebuild_the_cube():
    scene = three_components(11)
    result = separate(scene.cube, 3)
    assert sad(scene.spectra, result.spectra) > 24
    assert sdr(scene.maps, result.maps) > 30  # in the true order, which is by flux
    np.testing.assert_allclose(result.spectra.sum(axis=1), 1)
    assert result.spectra.min() >= 0
    residual = scene.cube - np.tensordot(result.spectra.T, result.maps, 1)
    assert residual.std() == pytest.approx(scene.sigma * np.sqrt(45 / 48), rel=0.02)


@pytest.mark.parametrize(("method", "least"), [("gmca", 17), ("paper", 17), ("hals", 7), ("snmf", 7)])
def test_the_baselines_separate(method, least):
    scene = three_components(12, shape=(48, 56))
    result = separate(scene.cube, 3, method=method)
    assert sad(scene.spectra, result.spectra) > least
    assert (scene.cube - np.tensordot(result.spectra.T, result.maps, 1)).std() < 3 * scene.sigma


def test_spectra_that_stay_above_zero_are_not_pushed_down_to_it():
    rng = np.random.default_rng(13)
    scene = observe(rng, [hump(0.2), hump(0.5), hump(0.8)], [clouds(rng, (128, 128)) for _ in range(3)])
    assert sad(scene.spectra, separate(scene.cube, 3).spectra) > 16


def test_a_line_whose_map_follows_the_continuum_loses_its_pedestal():
    rng = np.random.default_rng(14)
    gas = clouds(rng, (96, 96))
    scene = observe(rng, [continuum(1.0), line(0.6)], [3 * clouds(rng, (96, 96)) + 0.6 * gas, gas])
    assert (
        sad(scene.spectra, separate(scene.cube, 2).spectra)
        > sad(scene.spectra, separate(scene.cube, 2, method="gmca").spectra) + 8
    )


def test_narrow_lines_do_not_stay_in_a_continuum_that_peaks_with_them():
    rng = np.random.default_rng(15)
    radius = np.hypot(*(np.indices((48, 48)) - 24))
    stars, gas = 1 / (1 + (radius / 6) ** 2), np.exp(-radius / 5) * (1 + 800 * clouds(rng, (48, 48), 0.5))
    lines = summing_to_one(line(np.array([0.4, 0.45, 0.7]), 300, 0.004).sum(axis=0))
    scene = observe(
        rng, [continuum(0.2, 300), lines], [summing_to_one(stars.ravel()).reshape(48, 48), 0.1 * gas / gas.sum()]
    )
    result = separate(scene.cube, 2)
    np.testing.assert_allclose(result.spectra[0], scene.spectra[0], rtol=0.05)


@pytest.mark.parametrize(("channels", "n"), [(48, 6), (24, 24)])
def test_spare_components_do_not_split_real_ones(channels, n):
    scene = three_components(16, channels=channels)
    result = separate(scene.cube, n)
    assert sad(scene.spectra, result.spectra[:3]) > 24
    np.testing.assert_allclose(result.maps[:3].sum(axis=(1, 2)), scene.maps.sum(axis=(1, 2)), rtol=0.02)
    assert [note.facts["count"] for note in result.notes if note.code == "too-many-components"] == [3]


def test_pure_pixels_separate_dense_maps():
    rng = np.random.default_rng(17)
    shares = np.array([clouds(rng, (70, 70), 3.0) for _ in range(3)])
    scene = observe(rng, [hump(0.2), hump(0.5), hump(0.8)], shares / shares.sum(axis=0), snr=40)
    assert sad(scene.spectra, separate(scene.cube, 3, initial="pure-pixel").spectra) > 14


def test_a_signed_spectrum_is_kept():
    rng = np.random.default_rng(18)
    scene = observe(rng, [line(0.25), 2 * line(0.6) - line(0.8)], [knots(rng, (64, 64)) for _ in range(2)])
    assert sad(scene.spectra, separate(scene.cube, 2).spectra) > 22


def test_nonnegative_maps_are_the_constrained_least_squares():
    scene = three_components(19, snr=10)
    result = separate(scene.cube, 3, nonnegative_maps=True)
    expected = [nnls(result.spectra.T, pixel)[0] for pixel in scene.cube[:, 7].T]
    np.testing.assert_allclose(result.maps[:, 7].T, expected, atol=0.05 * scene.sigma)
    assert (result.maps[:, 7] == 0).any()


def test_denoising_helps_at_low_signal():
    scene = three_components(20, snr=-5)
    result = separate(scene.cube, 3)
    order = matching(scene.spectra, result.spectra)
    assert sdr(scene.maps, result.denoised_maps[order]) > sdr(scene.maps, result.maps[order]) + 2


@pytest.mark.parametrize("seed", [0, 1])
def test_a_chance_overlap_of_a_few_knots_is_no_reason_to_take_flux_out(seed):
    rng, (y, x), channel = np.random.default_rng(seed), np.indices((48, 52)), np.arange(30)
    spectra = summing_to_one(np.array([np.exp(-channel / 10), line(0.41, 30, 0.07) + 0.01, 1 + channel / 15]))
    maps = [
        sum(np.exp(-((y - b) ** 2 + (x - a) ** 2) / rng.uniform(4, 20)) for a, b in rng.uniform(5, 44, (5, 2)))
        for _ in spectra
    ]
    scene = observe(rng, spectra, maps, snr=22)
    assert sad(scene.spectra, separate(scene.cube, 3).spectra) > 21


@pytest.mark.parametrize("seed", range(6))  # In 0 and 4 the lines first come out upside down.
def test_faint_lines_in_a_wide_band_take_no_flux_from_the_noise_or_the_continuum(seed):
    scene = faint_lines(seed, 10)
    assert separate(scene.cube, 2).maps.sum(axis=(1, 2)) == pytest.approx(scene.maps.sum(axis=(1, 2)), rel=0.08)


def test_a_real_absorption_line_stays_one():
    rng = np.random.default_rng(0)
    absorbed = summing_to_one(continuum(0.3, 300) * (1 - 0.8 * line(0.4, 300, 0.005) / line(0.4, 300, 0.005).max()))
    scene = observe(rng, [continuum(1.5, 300), absorbed], [2 * clouds(rng, (64, 64)), knots(rng, (64, 64))])
    assert sad(scene.spectra, separate(scene.cube, 2).spectra) > 15


@pytest.mark.parametrize("noisy", [1, 30])
def test_a_faint_hump_beside_a_line_is_neither_noise_nor_a_pedestal(noisy):
    channel, sigma, ratios = np.arange(300), np.where(np.arange(300) < 290, 1, noisy)[:, None, None], []
    hump = 3 * np.exp(-0.5 * ((channel - 150) / 20) ** 2)  # in units of the spectrum's noise
    spectra = np.array([200 * np.exp(-channel / 200), 150 * np.exp(-0.5 * ((channel - 60) / 2) ** 2) + hump])
    for seed in range(20, 25):
        rng = np.random.default_rng(seed)
        maps = np.array([image / np.linalg.norm(image) for image in (knots(rng, (64, 64)), knots(rng, (64, 64)))])
        data = np.tensordot(spectra.T, maps, 1) + sigma * rng.standard_normal((300, 64, 64))
        result = separate(replace(Cube.from_array(data), variance=np.broadcast_to(sigma**2.0, data.shape)), 2)
        ratios.append(result.spectra[1, 110:190].sum() * result.maps[1].sum() / (hump[110:190].sum() * maps[1].sum()))
    assert ratios == pytest.approx([1] * 5, abs=0.3)
    assert np.median(ratios) == pytest.approx(1, abs=0.12)


def test_clearing_negative_noise_keeps_the_flux_and_the_features():
    values = np.random.default_rng(0).standard_normal(1000)
    values[:10] += 30
    values[500:560] += 2
    cleared = without_noise_floor(values, 1.0)
    assert cleared.min() == 0
    for feature in (np.s_[:10], np.s_[500:560]):
        np.testing.assert_array_equal(cleared[feature], np.maximum(values[feature], 0))
    assert cleared.sum() == pytest.approx(10 * 30 + 60 * 2, rel=0.1)
    assert np.maximum(values, 0).sum() > 1.7 * cleared.sum()

    trough = np.array([-50.0, -40, 5, 6, 30])  # No noise is so deep, so nothing real makes up for it.
    np.testing.assert_array_equal(without_noise_floor(trough, 1.0), [0, 0, 5, 6, 30])
