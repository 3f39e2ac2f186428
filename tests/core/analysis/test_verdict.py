from dataclasses import replace

import numpy as np
import pytest

from support.on_disk import both, write_holed
from support.scenes import continuum, knots, line
from support.skies import disc
from support.trials import CHANNELS, NOISES, continuum_and_line, several
from unweave.core import Cube, InputError, separate, verdict
from unweave.core.separation.subspace import passes, whitening


@pytest.mark.parametrize("noise", NOISES)
def test_a_whole_fit_passes_and_a_missing_component_is_found(noise):
    cube = several(0, 3, noise).cube
    whole, short = (verdict(cube, separate(cube, n)) for n in (3, 2))
    assert (whole.good, whole.findings, whole.supported) == (True, (), 3)
    assert whole.reduced_chi2 == pytest.approx(1, abs=0.04)
    assert not short.good
    assert "try 3 components" in str(short)


@pytest.mark.parametrize("counts", [2_000, 20_000, 2_000_000])
@pytest.mark.parametrize("background", [None, "auto"])
def test_a_good_fit_looks_good_at_any_number_of_counts(counts, background):
    rng = np.random.default_rng(0)
    spectra, maps = np.array([continuum(1, CHANNELS), line(0.5, CHANNELS)]), [knots(rng, (96, 96), 9) for _ in "ab"]
    rate = counts * (np.tensordot(spectra.T, maps, 1) + (0.5 / (CHANNELS * 96**2) if background else 0))
    data = rng.poisson(rate).astype(np.float32)
    found = verdict(data, separate(data, 2, assign=dict(enumerate(spectra)), background=background))
    assert found.good, str(found)
    assert abs(found.sigma) < 3
    assert np.mean(found.by_pixel > 3) < 0.005
    assert 0.5 < np.std(found.by_channel) < 1.5
    assert np.std(found.summed_residual) < 1.5


def test_the_channels_of_a_bright_narrow_line_are_not_blamed():
    rng, (y, x) = np.random.default_rng(0), np.mgrid[:96, :96]
    spectra = np.array([continuum(1.5, CHANNELS), line(10 / 31, CHANNELS, 0.02)])
    maps = [np.full(x.shape, 30), 3000 * np.exp(-((x - 30) ** 2 + (y - 60) ** 2) / 18)]
    data = rng.poisson(np.tensordot(spectra.T, maps, 1)).astype(np.float32)
    found = verdict(data, separate(data, 2, assign=dict(enumerate(spectra))))
    assert found.good, str(found)
    assert np.abs(found.by_channel).max() < 3.5


def test_gaussian_pixels_scatter_by_one_sigma_under_a_mask_and_a_variance_cube():
    rng, truth = np.random.default_rng(0), continuum_and_line(0, "white")
    variance = rng.uniform(0.2, 1, truth.cube.shape)
    data = np.tensordot(truth.spectra.T, truth.maps, 1) + np.sqrt(variance) * rng.standard_normal(variance.shape)
    data[rng.random(data.shape) < 0.1] = data[:, :5] = data[7] = np.nan
    cube = replace(Cube.from_array(data), variance=variance)
    found = verdict(cube, separate(cube, 2))
    assert found.good, str(found)
    assert np.isnan(found.by_pixel[:5]).all()
    assert np.isnan(found.by_channel[7])
    assert (found.by_pixel[5:].mean(), found.by_pixel[5:].std()) == pytest.approx((0, 1), abs=0.15)


@pytest.mark.parametrize("channels", [120, 1100])
def test_gaps_add_no_directions_to_a_fit_that_lacks_components(channels):
    rng = np.random.default_rng(0)
    spectra = np.array([continuum(1, channels), *(line(centre, channels) for centre in (0.2, 0.5, 0.8))])
    maps = np.array([knots(rng, (32, 32)) for _ in spectra])
    clean = np.tensordot(spectra.T, maps, 1)
    cube = clean + 0.1 * clean.mean() * rng.standard_normal(clean.shape)
    cube[rng.random(cube.shape) < 0.05] = np.nan
    short = verdict(cube, separate(cube, 2))
    assert short.supported == 4
    assert "try 4 components" in str(short)


def test_a_missing_knot_is_placed_in_the_spectrum_and_on_the_sky():
    data = continuum_and_line(0, "white").cube.data.copy()
    data[25, 30:35, 8:13] += 6
    said = str(verdict(data, separate(data, 2)))
    assert "channel 25," in said and "x = 10, y = 32" in said


def test_a_wrong_fixed_spectrum_fails():
    truth = continuum_and_line(0, "poisson")
    found = verdict(truth.cube, separate(truth.cube, 2, assign={0: truth.spectra[0], 1: line(0.7, CHANNELS)}))
    assert not found.good
    assert "other constraints" in str(found)


def test_a_moving_line_is_recognised():
    rng = np.random.default_rng(0)
    spectra = line(np.linspace(0.48, 0.52, 48) * np.ones((48, 1)), CHANNELS, 0.06)
    data = rng.poisson(2e5 * np.moveaxis(spectra, -1, 0) * knots(rng, (48, 48))).astype(np.float32)
    findings = verdict(data, separate(data, 1)).findings
    assert any(note.code == "gradient" and "shift" in note and "Component 0" in note for note in findings)


def test_a_fit_with_no_freedom_left_is_not_judged():
    data = continuum_and_line(0, "white").cube.data[[2, 16]]
    assert "cannot be judged" in str(verdict(data, separate(data, 2)))


def test_another_cube_is_refused():
    data = continuum_and_line(0, "white").cube.data
    with pytest.raises(InputError, match="not made from this cube"):
        verdict(data[:, 1:], separate(data, 2))


@pytest.mark.parametrize("n", [1, 2])
def test_a_cube_on_disk_is_judged_in_parts_as_it_is_whole_in_memory(tmp_path, monkeypatch, n):
    held, stored = both(write_holed(tmp_path / "cube.fits"))
    result = separate(held, n)
    whole = verdict(held, result)
    monkeypatch.setattr(passes, "PART_VOXELS", held.data.size // 5)
    parted = verdict(stored, result)
    assert (parted.good, parted.findings) == (n == 2, whole.findings)
    assert parted.reduced_chi2 == pytest.approx(whole.reduced_chi2, rel=1e-4)
    for name in ("by_pixel", "by_channel", "summed_residual"):
        np.testing.assert_allclose(getattr(parted, name), getattr(whole, name), rtol=1e-3, atol=1e-3)


def test_only_a_cube_on_disk_keeps_the_subspace_of_its_last_run(tmp_path, monkeypatch):
    held, stored = both(write_holed(tmp_path / "cube.fits"))
    surveys, survey = [], whitening.survey
    monkeypatch.setattr(whitening, "survey", lambda cube, kind: surveys.append(kind) or survey(cube, kind))
    verdict(stored, separate(stored, 2))
    assert surveys == ["variance"]
    assert separate(stored, 2, noise="gaussian").noise == "gaussian"

    stored = replace(stored, background=np.ones(len(stored.spectral)))
    separate(stored, 2)
    stored.background[:] = 0.01
    np.testing.assert_array_equal(separate(stored, 2).maps, separate(replace(stored), 2).maps)

    before = separate(held, 2)
    held.data[...] = held.data[::-1].copy()
    held.valid[...] = held.valid[::-1].copy()
    np.testing.assert_allclose(separate(held, 2).spectra, before.spectra[:, ::-1], atol=0.01)


def test_noise_that_rises_outwards_is_named():
    truth, (y, x) = several(0, 3, "white", shape=(48, 48)), np.mgrid[-24:24, -24:24]
    clean = np.tensordot(truth.spectra.T, truth.maps, 1).repeat(8, axis=0)
    noise = 3 * clean.mean() * np.random.default_rng(0).standard_normal(clean.shape)
    even, rising = clean + noise, clean + noise * (0.3 + (x**2 + y**2) / 24**2)
    assert "uneven-noise" in [note.code for note in verdict(rising, separate(rising, 3)).findings]
    assert "uneven-noise" not in [note.code for note in verdict(even, separate(even, 2)).findings]


def test_a_bright_line_that_moves_is_not_taken_for_noise():
    sky = disc(6)
    found = verdict(sky.cube, separate(sky.cube, 1, models=sky.models))
    assert found.good
    assert found.reduced_chi2 == pytest.approx(1, abs=0.05)
