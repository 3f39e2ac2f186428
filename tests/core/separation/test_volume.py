"""The prior of minimum volume, the choice of prior, and the range of fluxes."""

import numpy as np
import pytest
from astropy.io import fits

from support.metrics import matching, sad
from support.scenes import bands, clouds, hump, knots, observe, shares, three_components, with_variability
from unweave.core import InputError, load_result, save_result, separate, train_model
from unweave.core.separation.fit.flux_range import Mixtures


def dense(seed, contrast=3.0, **noise):
    rng = np.random.default_rng(seed)
    return observe(rng, bands(rng), shares(rng, (48, 48), contrast) * clouds(rng, (48, 48), 0.2), **noise)


def prior_of(result):
    return next(note.facts["prior"] for note in result.notes if note.code == "prior")


def flux_errors(scene, result):
    found = result.maps.sum(axis=(1, 2))[matching(scene.spectra, result.spectra)]
    return np.abs(found / scene.maps.sum(axis=(1, 2)) - 1)


@pytest.mark.parametrize(
    ("contrast", "noise"), [(3, {"snr": 35}), (1.5, {"snr": 35}), (3, {"snr": 200}), (3, {"counts": 1e7})]
)
def test_maps_that_share_the_light_get_the_least_volume(contrast, noise):
    scene = dense(40, contrast, **noise)
    result = separate(scene.cube, 3)
    assert prior_of(result) == "min-volume"
    assert sad(scene.spectra, result.spectra) > 16
    assert flux_errors(scene, result).max() < 0.06
    assert sad(scene.spectra, separate(scene.cube, 3, prior="sparse", refine=False).spectra) < 12


def test_a_model_for_one_component_keeps_the_least_volume_and_wrong_smoothness_is_disputed():
    scene = dense(41, snr=35)
    blind, true = separate(scene.cube, 3), scene.spectra[0]
    index = int(matching(scene.spectra, blind.spectra)[0])
    model = train_model(true * (1 + np.outer(np.linspace(-0.2, 0.2, 40), np.linspace(-1, 1, len(true)))), dim=1)
    assert flux_errors(scene, separate(scene.cube, start=blind, assign={index: model})).max() < 0.06
    assert "disputed-smoothness" in [note.code for note in separate(scene.cube, start=blind, smooth=[index]).notes]


def test_shares_that_add_up_to_one_without_noise_get_it_too():
    rng = np.random.default_rng(0)
    scene = observe(rng, bands(rng), shares(rng, (20, 20), 3))
    assert sad(scene.spectra, separate(scene.clean, 3, refine=False).spectra) > 24


def test_spectra_that_vary_do_not_push_the_corners_out():
    scene = with_variability(np.random.default_rng(0), dense(41, 5, snr=40), 0.04)
    assert sad(scene.spectra, separate(scene.cube, 3, refine=False).spectra) > 17


@pytest.mark.parametrize("make", [knots, lambda rng, shape: clouds(rng, shape, 0.5)])
def test_unrelated_maps_keep_sparsity(make):
    rng = np.random.default_rng(42)
    scene = observe(rng, [hump(0.2), hump(0.5), hump(0.8)], [make(rng, (64, 64)) for _ in range(3)])
    result = separate(scene.cube, 3, refine=False)
    assert prior_of(result) == "sparse"
    np.testing.assert_array_equal(result.spectra, separate(scene.cube, 3, prior="sparse", refine=False).spectra)


def test_the_answer_does_not_depend_on_the_start_and_a_fixed_spectrum_stays():
    scene = dense(43, snr=35)
    result, sparse = separate(scene.cube, 3), separate(scene.cube, 3, prior="sparse")
    for other in (separate(scene.cube, 3, initial="pure-pixel"), separate(scene.cube, start=sparse, prior="auto")):
        np.testing.assert_allclose(other.spectra[matching(result.spectra, other.spectra)], result.spectra, atol=1e-4)
    held = separate(scene.cube, 3, assign={1: scene.spectra[0]})
    np.testing.assert_allclose(held.spectra[1], scene.spectra[0], rtol=1e-5)
    assert sad(scene.spectra, held.spectra) > 18


@pytest.mark.parametrize(
    ("options", "words"), [({"method": "gmca"}, "Choose sgmca"), ({"nonnegative_maps": False}, "no signed maps")]
)
def test_minimum_volume_is_refused_where_it_means_nothing(options, words):
    with pytest.raises(InputError, match=words):
        separate(dense(44).cube, 3, prior="min-volume", **options)


def test_the_range_of_two_fluxes_is_that_of_lawton_and_sylvestre():
    spectra, maps = np.array([[0.6, 0.3, 0.1], [0.2, 0.3, 0.5]]), np.array([[9.0, 5, 1], [1, 4, 8]])
    mixtures = Mixtures(spectra, np.zeros((2, 1)), maps, np.zeros((2, 3)), maps.sum(axis=1))
    # Along the line through the spectra, they stand at 0 and 1, the pixels from 1/10 to 8/9, and the field at 13/28.
    # A spectrum can go out to -1/4 or to 3/2 before a channel is negative.
    least, most = ((second - 13 / 28) / (second - first) * 28 for first, second in ((-1 / 4, 8 / 9), (1 / 10, 3 / 2)))
    found = [mixtures.extreme(0, sign, ~np.eye(2, dtype=bool)) for sign in (-1, 1)]
    assert found == pytest.approx([least, most], rel=2e-3)


def test_the_range_holds_the_truth_under_a_wrong_prior_and_is_stored(tmp_path):
    scene = dense(45, 1.5, snr=35)
    result = separate(scene.cube, 3, prior="sparse")
    assert flux_errors(scene, result).max() > 0.2
    ranges = np.array([one.flux_range for one in result.components])
    lowest, highest = ranges[matching(scene.spectra, result.spectra)].T
    assert np.all((lowest < scene.maps.sum(axis=(1, 2))) & (scene.maps.sum(axis=(1, 2)) < highest))
    save_result(result, tmp_path / "r.fits")
    assert load_result(tmp_path / "r.fits").components == result.components
    np.testing.assert_array_equal(fits.getdata(tmp_path / "r.fits", "COMPONENTS")["FLUX_MAX"], ranges[:, 1])
    np.testing.assert_array_equal(result.table()["flux_min"], ranges[:, 0])


def test_lines_in_separate_knots_have_a_narrow_range_and_fixed_spectra_none():
    scene = three_components(46, snr=40)
    lines = observe(np.random.default_rng(0), scene.spectra[1:], scene.maps[1:], snr=40)
    for one, flux in zip(separate(lines.cube, 2).components, lines.maps.sum(axis=(1, 2)), strict=True):
        assert one.flux_range == pytest.approx((flux, flux), rel=0.03)
    fixed = separate(lines.cube, 2, assign=dict(enumerate(lines.spectra)))
    assert [one.flux_range for one in fixed.components] == [None, None]
