import numpy as np
import pytest
from scipy.ndimage import convolve

from unweave.core.separation import starlet


def test_details_are_differences_of_spline_smoothings():
    image = smooth = np.random.default_rng(0).random((37, 52))
    details, coarse = starlet.transform(image, 3)
    for scale in range(3):
        taps = np.zeros(4 * 2**scale + 1)
        taps[:: 2**scale] = np.array([1, 4, 6, 4, 1]) / 16
        finer, smooth = smooth, convolve(smooth, np.outer(taps, taps), mode="mirror")
        np.testing.assert_allclose(details[scale], finer - smooth, atol=1e-12)
    np.testing.assert_allclose(coarse, smooth)


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (9, 2), (20, 31)])
def test_any_shape_and_mask_is_rebuilt_and_masked_pixels_do_not_leak(shape):
    rng = np.random.default_rng(1)
    image, mask = rng.random(shape), rng.random(shape) < 0.8
    details, coarse = starlet.transform(np.where(mask, image, np.nan), 4, mask)
    np.testing.assert_allclose(details.sum(axis=0) + coarse, image * mask, atol=1e-12)
    assert np.abs(starlet.transform(np.where(mask, 7.0, 1e9), 4, mask)[0]).max() < 1e-12


def test_filter_norms_are_the_published_ones():
    np.testing.assert_allclose(starlet.filter_norms(4), [0.8908, 0.2007, 0.0855, 0.0412], atol=1e-4)


def test_the_variance_of_details_is_that_of_a_simulation():
    variance = np.ones((48, 60))
    variance[20:26, 30:33] = 50
    noise = np.random.default_rng(2).standard_normal((1500, 48, 60)) * np.sqrt(variance)
    ratio = starlet.transform(noise, 2)[0].var(axis=1) / starlet.coefficient_variance(variance, 2)
    np.testing.assert_allclose(ratio[:, 7:-7, 7:-7], 1, atol=0.2)


@pytest.mark.parametrize("step", [1, 16])
@pytest.mark.parametrize("shape", [(150, 700), (5, 3)])
def test_smoothing_has_no_seams_between_strips_and_mirrors_an_image_smaller_than_its_filter(shape, step):
    image, taps = np.random.default_rng(3).random(shape), np.zeros(4 * step + 1)
    taps[::step] = np.array([1, 4, 6, 4, 1]) / 16
    wanted = np.pad(image, 2 * step, mode="reflect")
    for axis in range(2):
        wanted = np.apply_along_axis(np.convolve, axis, wanted, taps, "valid")
    np.testing.assert_allclose(starlet.smooth_once(image, step), wanted)


def test_the_variance_of_details_is_the_same_for_even_and_nearly_even_noise():
    even = np.full((20, 30), 4.0)
    nearly = even + 1e-9 * np.arange(30)
    np.testing.assert_allclose(starlet.coefficient_variance(even, 3), starlet.coefficient_variance(nearly, 3))
