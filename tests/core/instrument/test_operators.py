import numpy as np
import pytest
from scipy.ndimage import convolve
from scipy.signal import convolve2d

from unweave.core.instrument.channel_images import ChannelImages
from unweave.core.instrument.psf import Convolution, Psf


def gaussian(sigma, dy, dx):
    return np.exp(-(dy[:, None] ** 2 + dx**2) / (2 * sigma**2)) / (2 * np.pi * sigma**2)


@pytest.mark.parametrize("sides", [(5, 7), (41, 3)])
def test_a_convolution_is_the_direct_sum_and_has_its_adjoint(sides):
    rng = np.random.default_rng(0)
    kernels, image, other = rng.random((2, *sides)), rng.random((12, 17)), rng.random((2, 12, 17))
    convolution = Convolution(kernels, image.shape)
    blurred = convolution.apply(image)
    np.testing.assert_allclose(blurred, [convolve2d(image, one, "same") for one in kernels])
    assert np.vdot(blurred, other) == pytest.approx(np.vdot(image, convolution.adjoint(other)))


@pytest.mark.parametrize("sides", [(5, 7), (41, 3)])
def test_a_sky_that_goes_on_beyond_the_edge_is_blurred_as_its_continuation(sides):
    rng = np.random.default_rng(0)
    kernels, image, other = rng.random((2, *sides)), rng.random((12, 17)), rng.random((2, 12, 17))
    convolution = Convolution(kernels, image.shape, continued=True)
    blurred = convolution.apply(image)
    np.testing.assert_allclose(blurred, [convolve(image, one, mode="nearest") for one in kernels])
    assert np.vdot(blurred, other) == pytest.approx(np.vdot(image, convolution.adjoint(other)))


def test_gaussians_blur_to_the_sum_of_their_variances():
    near, far = np.arange(-12.0, 13), np.arange(-20.0, 21)
    psf = Psf(np.eye(2), np.array([gaussian(sigma, near, near) for sigma in (1.5, 2.0)]))
    blurred = psf.apply(np.array([gaussian(3, far, far)] * 2))
    np.testing.assert_allclose(blurred, [gaussian(np.hypot(3, sigma), far, far) for sigma in (1.5, 2)], atol=1e-8)


def test_a_source_between_pixels_has_the_shifted_psf():
    fine, near = np.arange(-18, 19) / 3, np.arange(-3.0, 4)
    psf = Psf(np.ones((1, 1)), gaussian(1, fine, fine)[None], oversampling=3)
    np.testing.assert_allclose(psf.around(near - 0.4, near + 0.25)[0], gaussian(1, near - 0.4, near + 0.25), atol=2e-5)


def test_vignetting_is_a_few_images_and_faint_channels_are_as_exact_as_bright_ones():
    energy, radius = np.linspace(0.5, 8, 60)[:, None, None], np.hypot(*np.indices((30, 30))) / 30
    cube = 10.0**-energy / (1 + (0.8 + 0.25 * energy) * radius**2)
    held = ChannelImages.of_cube(cube)
    assert len(held.images) <= 4
    np.testing.assert_allclose(held.at().reshape(cube.shape), cube, rtol=5e-3)
    np.testing.assert_allclose(held.over_pixels(radius), np.tensordot(cube, radius, 2), rtol=1e-3)
    np.testing.assert_allclose(held.over_channels(np.ones(60)), cube.sum(axis=0), rtol=5e-3)
