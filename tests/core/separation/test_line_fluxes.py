"""Lines keep their own flux under a beam, under smoothed channels, and in a long spectrum."""

import numpy as np
import pytest
from scipy.ndimage import convolve1d, gaussian_filter

from support.scenes import continuum, summing_to_one
from support.scenes import line as gaussian
from unweave.core import Cube, separate
from unweave.core.separation.linear import unit_columns
from unweave.core.separation.recipe import Settings
from unweave.core.separation.steps import outcome
from unweave.core.separation.subspace.problem import compress

SIDE = 72


def blob(x, y, size, side=SIDE):
    rows, columns = (np.indices((side, side)) + 0.5) / side
    return np.exp(-0.5 * ((columns - x) ** 2 + (rows - y) ** 2) / size**2)


def radio(seed, *, beam=True, hanning=True, gain=1.5, channels=200, width=0.025):
    """Two lines and point sources of continuum, under noise of 1: the cube, its spectra, and the fluxes they give."""
    spectra = np.array([gaussian(0.38, channels, width), gaussian(0.6, channels, 0.04), continuum(0, channels)])
    peaks = [6 * blob(0.4, 0.4, 0.06), 5 * blob(0.6, 0.6, 0.08), 8 * blob(0.5, 0.5, 0.025)]
    noise = np.random.default_rng(seed).standard_normal((channels, SIDE, SIDE))
    if beam:
        noise = gaussian_filter(noise, (0, 1.7, 1.7), mode="wrap")
    if hanning:
        noise = convolve1d(noise, [1, 2, 1], axis=0, mode="wrap")
    cube = gain * np.tensordot(spectra.T / spectra.max(axis=1), peaks, 1) + noise / noise.std()
    return cube, spectra, np.linalg.pinv(spectra.T) @ cube.sum(axis=(1, 2))


def fluxes(result, spectra):
    order = np.argmax(unit_columns(spectra.T).T @ unit_columns(result.spectra.T), axis=1)
    return result.maps[order].sum(axis=(1, 2))


@pytest.mark.parametrize(("beam", "hanning"), [(False, False), (True, False), (False, True), (True, True)])
def test_the_noise_of_spectra_is_predicted(beam, hanning):
    data, spectra, _ = radio(1, beam=beam, hanning=hanning)
    problem = outcome(compress(Cube.from_array(data), 3, Settings()))
    truth = unit_columns(problem.whiten(spectra.T))
    errors = truth - problem.basis @ (problem.basis.T @ truth)
    np.testing.assert_allclose(problem.spectrum_noise(truth), errors.std(axis=0), rtol=0.35)


@pytest.mark.parametrize("seed", [2, 3])
def test_free_fluxes_under_a_beam_and_hanning_smoothing(seed):
    data, spectra, expected = radio(seed)
    np.testing.assert_allclose(fluxes(separate(data, 3), spectra), expected, rtol=0.15)


def test_under_a_beam_a_right_model_fits_and_a_wrong_one_does_not(line):
    data, spectra, expected = radio(5, gain=2, channels=48, width=0.04)
    result = separate(data, 3, models=[line, line])
    assert not any(component.warnings for component in result.components)
    assert fluxes(result, spectra)[0] == pytest.approx(expected[0], rel=0.15)
    wrong = separate(radio(5, gain=6, channels=48, width=0.06)[0], 3, models=[line, line])
    assert any("does not fit" in warning for component in wrong.components for warning in component.warnings)


def test_lines_in_thousands_of_channels_lose_the_pedestal_of_a_galaxy_beneath_them():
    channels, side = 2400, 32
    lines = summing_to_one(gaussian(np.array([0.1, 0.62]), channels, 0.0015).sum(axis=0))
    spectra = np.array([continuum(0.3, channels), lines])
    galaxy = 10 * blob(0.45, 0.5, 0.15, side) + 20 * blob(0.45, 0.5, 0.04, side)
    maps = np.array([channels * galaxy, 1000 * blob(0.55, 0.6, 0.06, side)])
    data = np.tensordot(spectra.T, maps, 1) + np.random.default_rng(6).standard_normal((channels, side, side))
    np.testing.assert_allclose(fluxes(separate(data, 2), spectra), maps.sum(axis=(1, 2)), rtol=0.15)
