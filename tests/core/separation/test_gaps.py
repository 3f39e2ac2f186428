"""Masks and variances that follow the sources, where filling in is hardest."""

from dataclasses import replace

import numpy as np
import pytest

from support.scenes import continuum, line
from unweave.core import Cube, export, separate, verdict
from unweave.core.separation.steps import outcome
from unweave.core.separation.subspace import whitening
from unweave.core.separation.subspace.count import scree

CHANNELS = 90
SPECTRA = np.array([continuum(0.5, CHANNELS), line(0.3, CHANNELS, 0.012) * 0.7 + line(0.38, CHANNELS, 0.012) * 0.3])
BLOCKS = {
    "a saturated core": np.s_[60:70, 20:28, 20:28],
    "the red end of the galaxy": np.s_[50:, 17:31, 17:31],
    "part of a mosaic": np.s_[60:, :, :28],
}


@pytest.fixture(params=["covariance", "power iteration"])
def either_way(request, monkeypatch):
    if request.param == "power iteration":
        monkeypatch.setattr(whitening, "WIDE", 50)


def galaxy(lines=1.0):
    """The maps of a galaxy with a nucleus and a star, and of knots of gas; and their cube without noise."""
    y, x = np.mgrid[:48, :48]

    def blob(x0, y0, width):
        return np.exp(-0.5 * ((x - x0) ** 2 + (y - y0) ** 2) / width**2)

    stars = 1000 * blob(24, 24, 6) + 2000 * blob(24, 24, 1.5) + 1500 * blob(40, 9, 1)
    gas = sum(150 * lines * blob(*place, 1.2) for place in np.random.default_rng(1).uniform(6, 42, (12, 2)))
    return np.array([stars, gas]), np.tensordot(SPECTRA.T, [stars, gas], 1)


def noise():
    return np.random.default_rng(2).standard_normal((CHANNELS, 48, 48))


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize("sigma", [1, 0.05])
@pytest.mark.parametrize("block", BLOCKS)
def test_a_masked_block_leaves_no_mark_on_spectra_or_fluxes(block, sigma):
    maps, cube = galaxy()
    cube += sigma * noise()
    cube[BLOCKS[block]] = np.nan
    result = separate(cube, 2)
    masked, ratio = np.isnan(cube).any(axis=(1, 2)), result.spectra[0] / SPECTRA[0]
    assert ratio[masked].mean() / ratio[~masked].mean() == pytest.approx(1, abs=0.05 * sigma**0.5)
    stars, gas = result.maps.sum(axis=(1, 2)) / maps.sum(axis=(1, 2))
    assert stars == pytest.approx(1, abs=0.03 * sigma**0.5)
    assert gas == pytest.approx(1, abs=0.2 * sigma**0.5)  # a sixteenth of the flux, and free to take some of the rest
    assert not any(note.startswith("Warning") for note in result.notes)


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize("sigma", [1e-3, 0])
def test_a_quick_run_and_the_count_are_right_under_a_mask_however_low_the_noise(sigma):
    cube = (galaxy()[1] + sigma * noise()).astype(np.float32)
    whole = separate(cube, 2, refine=False)
    cube[BLOCKS["the red end of the galaxy"]] = np.nan
    result = separate(cube, 2, refine=False)
    np.testing.assert_allclose(result.spectra[0], whole.spectra[0], rtol=0.01)
    assert not any(note.code == "masked-source" for note in result.notes)
    assert scree(Cube.from_array(cube)).detected == 2


@pytest.mark.parametrize("method", ["paper", "gmca", "hals", "snmf"])
def test_the_baselines_restore_what_a_mask_hides(method):
    clean, block = galaxy()[1], BLOCKS["the red end of the galaxy"]
    cube = clean + 0.3 * noise()
    cube[block] = np.nan
    result = separate(cube, 2, method=method)
    assert np.tensordot(result.spectra.T, result.maps, 1)[block].sum() == pytest.approx(clean[block].sum(), rel=0.03)


def test_a_channel_with_data_on_empty_sky_alone_spoils_no_other_in_a_bright_cube():
    cube = (1e3 * galaxy()[1] + noise()).astype(np.float32)
    cube[-1, 1:] = cube[-1, :, 2:] = np.nan
    result = separate(cube, 2, refine=False)
    np.testing.assert_allclose(np.tensordot(result.spectra.T, result.maps, 1)[:-1], cube[:-1], atol=10)
    assert any(note.code == "masked-source" and "channel 89." in note for note in result.notes)


@pytest.mark.parametrize(("block", "most"), [(np.s_[:0], 1), (np.s_[::7, ::5, ::3], 2), (np.s_[60:, :, :28], 4)])
def test_gaps_cost_few_passes(block, most, monkeypatch):
    passes, measure = [], whitening.measure
    monkeypatch.setattr(whitening, "measure", lambda *given: passes.append(1) or measure(*given))
    cube = galaxy()[1] + noise()
    cube[block] = np.nan
    outcome(whitening.find_subspace(Cube.from_array(cube), 2, "auto"))
    assert len(passes) <= most


def test_a_fit_that_is_cut_short_has_a_warning(monkeypatch):
    monkeypatch.setattr(whitening, "_MOST_PASSES", 2)
    cube = galaxy()[1] + 0.05 * noise()
    cube[BLOCKS["the red end of the galaxy"]] = np.nan
    assert any(note.code == "masked-source" and "50 to 89." in note for note in separate(cube, 2).notes)


def test_a_source_that_is_wholly_masked_in_some_channels_has_a_warning():
    cube = galaxy()[1] + noise()
    cube[50:, 4:44, 4:44] = np.nan
    (warning,) = (note for note in separate(cube, 2).notes if note.severity == "warning")
    assert warning.code == "masked-source"
    assert "channels 50 to 89." in warning


def test_a_hidden_line_is_zero_in_its_map_and_takes_nothing_from_the_continuum():
    maps, cube = galaxy()
    cube += 0.05 * noise()
    hole = np.s_[16:32, 16:32]
    cube[20:42, *hole] = np.nan
    result = separate(cube, 2, assign=dict(enumerate(SPECTRA)))
    assert np.abs(result.maps[1][hole]).max() < 1
    np.testing.assert_allclose(result.maps[0][hole], maps[0][hole], atol=3)
    assert any((note.code, note.severity) == ("hidden-component", "warning") for note in result.notes)


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize("lines", [10, 3000])
def test_photon_noise_in_a_variance_cube_does_not_cut_the_peaks_off_lines(lines):
    maps, clean = galaxy(lines)
    result = separate(replace(Cube.from_array(clean + np.sqrt(1 + clean) * noise()), variance=1 + clean), 2)
    gas = result.spectra.max(axis=1).argmax()
    assert result.spectra[gas].max() == pytest.approx(SPECTRA[1].max(), rel=0.03)
    assert result.maps[gas].max() == pytest.approx(maps[1].max(), rel=0.07)
    assert not any("hid" in note for note in result.notes)


@pytest.mark.usefixtures("either_way")
def test_wild_voxels_with_a_variance_to_match_do_no_harm():
    variance = np.where(np.random.default_rng(3).random((CHANNELS, 48, 48)) < 0.01, 1e12, 1.0)
    cube = replace(Cube.from_array(galaxy()[1] + np.sqrt(variance) * noise()), variance=variance)
    result = separate(cube, 2)
    np.testing.assert_allclose(result.spectra, SPECTRA, atol=0.005)
    assert verdict(cube, result).supported == 2


@pytest.mark.usefixtures("either_way")
def test_ragged_end_channels_spoil_nothing_but_themselves():
    maps, cube = galaxy()
    cube += noise()
    whole = separate(cube[:-4], 2)
    cube[-4:-2, 2:] = cube[-2:, 1:] = cube[-1, :, 3:] = np.nan
    result = separate(cube, 2)
    summed = [each.spectra[:, : CHANNELS - 4] * each.maps.sum(axis=(1, 2))[:, None] for each in (result, whole)]
    np.testing.assert_allclose(*summed, atol=0.02 * maps[0].sum() / CHANNELS)
    assert any("in channels 86 to 89" in note for note in result.notes)


def test_pointings_that_share_few_channels_have_a_warning():
    cube = galaxy()[1] + noise()
    cube[50:, :, :22] = cube[:40, :, 26:] = np.nan
    assert any(note.code == "few-whole-spectra" and " 8%" in note for note in separate(cube, 2).notes)
    assert scree(Cube.from_array(cube)).detected == 2


@pytest.mark.parametrize("flag", [1e30, 0])
def test_a_variance_that_is_a_flag_masks_its_voxel(flag, tmp_path):
    data, variance = galaxy()[1] + noise(), np.ones((CHANNELS, 48, 48), np.float32)
    flagged = np.s_[45:, 24]
    data[flagged], variance[flagged] = 7, flag
    cube = replace(Cube.from_array(data.astype(np.float32)), variance=variance)
    result = separate(cube, 2)
    assert export(result, tmp_path, products=["residual"], cube=cube)
    data[flagged] = np.nan
    masked = separate(replace(Cube.from_array(data.astype(np.float32)), variance=np.ones_like(variance)), 2)
    np.testing.assert_allclose(result.maps, masked.maps, atol=0.1)


def test_a_line_that_is_masked_over_a_bright_core_of_counts_makes_no_source_there():
    maps, clean = galaxy()
    cube = np.random.default_rng(4).poisson(clean).astype(np.float32)
    cube[:45, 21:28, 21:28] = np.nan
    result = separate(cube, 2)
    assert result.maps[1, 21:28, 21:28].max() < 0.2 * maps[1].max()
    assert any(note.code == "hidden-component" and "49 pixels" in note for note in result.notes)


def test_variances_at_a_floor_flag_nothing():
    counts = np.random.default_rng(5).poisson(galaxy()[1] / 5).astype(float)
    result = separate(replace(Cube.from_array(counts), variance=np.maximum(counts, 1e-20)), 2, noise="variance")
    assert np.isfinite(result.maps).all()


def test_the_filling_does_not_run_away_when_nearly_all_is_masked():
    maps, cube = galaxy()
    cube = (cube + noise())[::3]
    cube[np.random.default_rng(6).random(cube.shape) < 0.85] = np.nan
    assert np.nansum(separate(cube, 2).maps) == pytest.approx(maps.sum() / 3, rel=0.4)
