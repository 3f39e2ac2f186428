"""The fit through an exposure map, a PSF and backgrounds, against skies that were simulated without its operators."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import binary_dilation, gaussian_filter
from scipy.signal import fftconvolve

from support.skies import cluster, disc, remnant
from support.skies.telescopes import moffat_kernels, on_another_grid, quasar, through_telescope
from unweave.core import Cube, InputError, expected, load_result, save_result, separate, verdict
from unweave.core.instrument.channel_images import ChannelImages
from unweave.core.instrument.instrument import Background, Instrument
from unweave.core.instrument.particles import live_share
from unweave.core.instrument.profiles import moffat


def distance(found, true):
    return np.linalg.norm(np.nan_to_num(found) - true) / np.linalg.norm(true)


@pytest.fixture(scope="module")
def blurred():
    sky = through_telescope(remnant(0, side=48, gradients=False, points=False), 0)
    return sky, separate(sky.cube, sky.n, models=sky.models)


def test_fluxes_and_parameters_come_through_the_instrument(blurred):
    sky, result = blurred
    assert np.nansum(result.maps, axis=(1, 2)) == pytest.approx(sky.maps.sum(axis=(1, 2)), rel=0.06)
    assert result.components[0].parameters[0].value == pytest.approx(sky.mean(0, "photon_index"), abs=0.1)
    assert not result.parameter_maps
    assert verdict(sky.cube, result).good


def test_the_sky_maps_are_sharper_than_the_data_and_never_negative(blurred):
    sky, result = blurred
    for found, seen, true in zip(result.deconvolved_maps, sky.maps, sky.sharp, strict=True):
        assert distance(found, true) < 0.75 * distance(seen * true.sum() / seen.sum(), true)
        assert found.sum() == pytest.approx(true.sum(), rel=0.06)
    assert result.deconvolved_maps.min() >= 0


def test_the_errors_of_the_sky_maps_are_about_their_misses(blurred):
    sky, result = blurred
    bright = sky.sharp > 0.1 * sky.sharp.max(axis=(1, 2), keepdims=True)
    within = np.abs(result.deconvolved_maps - sky.sharp) < result.deconvolved_error
    assert 0.5 < within[bright].mean() < 0.95


def test_the_expected_cube_is_the_one_without_noise(blurred):
    sky, result = blurred
    found = expected(sky.cube, result)
    assert distance(found, sky.clean) < 0.1
    assert found.reshape(10, -1).sum(axis=1) == pytest.approx(sky.clean.reshape(10, -1).sum(axis=1), rel=0.03)
    assert result.background.sum() * 48**2 == pytest.approx(sky.clean.sum() - sky.maps.sum(), rel=0.15)


def test_a_result_keeps_its_instrument(blurred, tmp_path):
    sky, result = blurred
    save_result(result, tmp_path / "result.fits")
    again = load_result(tmp_path / "result.fits")
    np.testing.assert_allclose(expected(sky.cube, again), expected(sky.cube, result), rtol=1e-5, atol=1e-9)
    np.testing.assert_allclose(again.sky_maps, result.sky_maps)


def test_a_quick_run_says_that_it_did_not_deconvolve(blurred):
    sky, _ = blurred
    result = separate(sky.cube, sky.n, refine=False)
    assert "instrument-unused" in [note.code for note in result.notes]
    assert np.nansum(result.maps) + result.background.sum() * 48**2 == pytest.approx(sky.clean.sum(), rel=0.01)


@pytest.mark.parametrize("particles", [0.1, 0.9])
def test_gaps_and_vignetting_leave_no_trace_and_the_particles_are_told_from_the_sky(particles):
    true = cluster(2, side=48, gradients=False, points=False)
    true.background *= 5
    true.clean += 0.8 * true.background[:, None, None]
    sky = through_telescope(true, 2, particles=particles)
    result = separate(sky.cube, 1)
    exposure = sky.cube.instrument.exposure.over_channels(np.full(100, 0.01))
    gaps = (live_share(exposure, exposure > 0) < 0.6) & (sky.sharp[0] > np.median(sky.sharp))
    beside = binary_dilation(gaps, iterations=2) & ~gaps
    within, around = (result.deconvolved_maps[0][some].sum() / sky.sharp[0][some].sum() for some in (gaps, beside))
    assert within == pytest.approx(around, rel=0.08)
    parts = {one.name: one.values.at().sum() for one in result.instrument.backgrounds}
    assert (parts["particles"] > parts["sky"]) == (particles > 0.5)


def test_the_live_share_is_the_exposure_without_its_vignetting():
    y, x = np.indices((80, 80)) / 80
    live = 1 - 0.8 * np.exp(-0.5 * ((y - 0.3 * x - 0.4) / 0.015) ** 2)
    inside = np.hypot(y - 0.5, x - 0.5) < 0.5
    found = live_share(live / (1 + 6 * ((y - 0.45) ** 2 + (x - 0.5) ** 2)), inside)
    np.testing.assert_allclose(found[inside], live[inside], atol=0.03)


def faint_source(seed, level, haze=0.0):
    """A point of 200 counts, and perhaps a haze of its spectrum, on a template that falls off from the middle."""
    radius, slope = np.hypot(*(np.indices((48, 48)) - 22)), np.geomspace(1, 0.1, 8)
    template = np.multiply.outer(0.1 * (np.ones(8) if haze else slope**1.1), np.exp(-((radius / 30) ** 2)))
    sharp = (200 * (radius == 0) + haze) * (slope / slope.sum())[:, None, None]
    source = fftconvolve(
        np.pad(sharp, [(0, 0), (14, 14), (14, 14)], "edge"), moffat_kernels([3.0], 14), "valid", (1, 2)
    )
    counts = np.random.default_rng(seed).poisson(np.maximum(source, 0) + level * template)
    instrument = Instrument(
        psf=moffat(np.full(8, 3.0), 2.5), backgrounds=(Background("model", ChannelImages.of_cube(template)),)
    )
    return replace(Cube.from_array(counts), counts=True, instrument=instrument), source.sum()


def test_a_faint_source_on_a_template_of_its_own_colour_is_unbiased_and_its_error_is_that_of_an_aperture():
    results = [separate(faint_source(seed, 1.3)[0], 1) for seed in range(8)]
    fluxes, errors = [np.nansum(one.maps) for one in results], [one.components[0].flux_error for one in results]
    assert np.mean(fluxes) == pytest.approx(200, abs=20)
    assert np.mean([one.instrument.backgrounds[0].level for one in results]) == pytest.approx(1.3, abs=0.05)
    assert 14 < np.median(errors) < 30  # the whole field's counts scatter by 33
    assert np.median([one.deconvolved_maps[0, 21:24, 21:24].sum() for one in results]) > 150


def test_a_haze_that_its_spectrum_shows_is_not_given_to_the_template():
    cube, flux = faint_source(0, 1.0, haze=1.0)
    result = separate(cube, 1)
    assert np.nansum(result.maps) == pytest.approx(flux, rel=0.1)
    assert result.instrument.backgrounds[0].level == pytest.approx(1, abs=0.15)


def test_absorption_is_deconvolved_with_its_sign():
    rng, y, x = np.random.default_rng(0), *np.indices((40, 40))
    sharp = np.exp(-((y - 12) ** 2 + (x - 14) ** 2) / 6) - 0.7 * np.exp(-((y - 27) ** 2 + (x - 25) ** 2) / 6)
    seen = fftconvolve(sharp, moffat_kernels([4.0], 19)[0], "same")
    spectrum = np.exp(-0.5 * ((np.arange(24) - 10) / 3) ** 2)
    values = np.multiply.outer(spectrum / spectrum.sum(), seen) + 1e-3 * rng.standard_normal((24, 40, 40))
    cube = replace(Cube.from_array(values), instrument=Instrument(psf=moffat(np.full(24, 4.0), 2.5)))
    found = separate(cube, 1, points="none").deconvolved_maps[0]
    assert distance(found, sharp) < 0.4 * distance(seen, sharp)


@pytest.mark.parametrize("fit_psf", [False, True])
def test_a_quasar_comes_apart_from_its_host_under_seeing_that_follows_the_wavelength(fit_psf):
    sky = quasar(3)
    result = separate(replace(sky.cube, instrument=Instrument(fit_psf=fit_psf)), 1)
    miss = np.nansum(result.maps) - sky.maps.sum()
    assert abs(miss) < min(0.15 * sky.maps.sum(), 2 * result.components[0].flux_error)
    assert distance(gaussian_filter(result.denoised_maps[0], 1), gaussian_filter(sky.maps[0], 1)) < 0.2
    assert result.point_sources.flux == pytest.approx(sky.points[:, 2], rel=0.02)
    assert (result.instrument.psf is not None) == fit_psf
    assert verdict(sky.cube, result).good


def test_a_psf_that_the_data_contradict_is_not_taken_out():
    cube, _, seen = on_another_grid(1, depth=100, fwhm=3)
    right = separate(cube, 2, points="none")
    wrong = separate(replace(cube, instrument=Instrument(psf=moffat(np.full(16, 3.0), 2.5))), 2, points="none")
    assert ["psf-too-wide" in [note.code for note in one.notes] for one in (right, wrong)] == [False, True]
    assert distance(wrong.sky_maps.sum(axis=0), seen.sum(axis=0)) < 0.03
    assert distance(expected(cube, wrong).sum(axis=0), seen.sum(axis=0)) < 0.03


def test_a_psf_cannot_be_fitted_in_a_field_that_the_source_fills(tmp_path):
    sky = quasar(3, side=11)
    (tmp_path / "nucleus.reg").write_text("image; point({},{})".format(*sky.points[0, :2] + 1))
    with pytest.raises(InputError, match="too small"):
        separate(replace(sky.cube, instrument=Instrument(fit_psf=True)), 1, points=tmp_path / "nucleus.reg")


def test_a_psf_cannot_be_fitted_without_a_point_source():
    sky = cluster(0, side=32, points=False)
    with pytest.raises(InputError, match="no point source"):
        separate(replace(sky.cube, instrument=Instrument(fit_psf=True)), 1, points="none")


@pytest.mark.parametrize(("particles", "hardness"), [(0.1, 0.05), (0.9, 0.3)])
def test_a_faint_source_takes_none_of_the_vignetting_of_a_brighter_background(particles, hardness):
    """With a hardness of 0.3, the source has the background's own spectrum."""
    y, x = np.indices((48, 48)) - 24
    area = 1 / (1 + np.linspace(4, 10, 20)[:, None, None] * (x**2 + y**2) / 48**2)
    own, flat = (np.geomspace(1, end, 20)[:, None, None] for end in (hardness, 0.3))
    source = area * own / own.sum() * 50 * np.exp(-((x - 3) ** 2 + (y + 2) ** 2) / 18)
    clean = source + 15 * flat / flat.sum() * (particles + (1 - particles) * area)
    known = {"counts": True, "background": "flat", "instrument": Instrument(ChannelImages.of_cube(area), 1e4)}
    cubes = [replace(Cube.from_array(np.random.default_rng(seed).poisson(clean)), **known) for seed in range(10, 20)]
    results = [separate(cube, 1, points="none") for cube in cubes]
    misses = np.array([np.nansum(one.maps) - source.sum() for one in results])
    assert abs(np.median(misses)) < 0.1 * source.sum()
    assert 0.5 < np.std(misses / [one.components[0].flux_error for one in results]) < 1.6


def test_a_flat_background_takes_no_flux_from_a_rotating_disc():
    sky = disc(3, side=48)
    baseline = sky.cube.data[:3].std() * np.linspace(-1, 2, len(sky.clean), dtype=np.float32)[:, None, None]
    result = separate(replace(sky.cube, data=sky.cube.data + baseline, background="flat"), 1, models=sky.models)
    assert np.nansum(result.maps) == pytest.approx(sky.maps.sum(), rel=0.05)
