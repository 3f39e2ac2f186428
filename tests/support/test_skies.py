import numpy as np
import pytest

from support.skies import SCORING, SKIES, TUNING, galaxy, remnant


@pytest.mark.parametrize("seed", TUNING[:3])
@pytest.mark.parametrize("name", SKIES)
def test_the_truth_adds_up_to_the_noiseless_cube(name, seed):
    sky = SKIES[name](seed, side=24)
    widths = (sky.cube.spectral.hi - sky.cube.spectral.lo).value ** sky.cube.density
    truth = sky.maps.sum(0) + sky.point_image + np.sum(sky.background)
    assert np.tensordot(widths, sky.clean, 1) == pytest.approx(truth, rel=1e-4)
    assert np.sum(sky.point_image) == pytest.approx(sky.points[:, 2].sum())


def test_the_data_differ_from_it_by_their_noise_and_the_cosmic_rays():
    counts, optical = remnant(TUNING[0], side=24), galaxy(TUNING[0], side=24)
    assert np.mean((counts.cube.data - counts.clean) ** 2 / counts.clean) == pytest.approx(1, abs=0.05)
    sigmas = (optical.cube.data - optical.clean) / np.sqrt(optical.cube.variance)
    assert np.array_equal(np.argwhere(sigmas > 7), optical.hot)
    assert sigmas[sigmas < 7].std() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("make", [remnant, galaxy])
def test_switching_effects_off_leaves_the_same_maps_with_one_spectrum_each(make):
    plain = make(TUNING[1], side=24, gradients=False, points=False)
    assert np.array_equal(plain.maps, make(TUNING[1], side=24).maps)
    diffuse = plain.clean.reshape(len(plain.clean), -1).T - plain.background
    assert np.linalg.matrix_rank(diffuse, rtol=1e-9) == plain.n


def test_no_scoring_seed_is_a_tuning_seed():
    assert not set(TUNING) & set(SCORING)
