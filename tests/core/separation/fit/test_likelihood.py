"""The likelihoods against SciPy's distributions, and their curvature against least squares in each pixel."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from support.shells import small_shell
from unweave.core.separation.fit.curvature import linearise
from unweave.core.separation.fit.dataset import Dataset
from unweave.core.separation.fit.likelihood import Gaussian, Poisson
from unweave.core.separation.fit.scene import FreeComponent, Scene
from unweave.core.separation.recipe import Settings
from unweave.core.separation.steps import outcome
from unweave.core.separation.subspace.problem import compress


def test_the_gaussian_cost_is_the_log_of_a_likelihood_ratio():
    rng, likelihood = np.random.default_rng(0), Gaussian()
    mean, sigma = rng.uniform(0.5, 3, (2, 9, 40))
    values, valid = rng.normal(mean, sigma), rng.random(mean.shape) > 0.2
    ratio = stats.norm.logpdf(values, values, sigma) - stats.norm.logpdf(values, mean, sigma)
    found = likelihood.cost(values, mean, likelihood.weights(valid / sigma**2, mean), valid / sigma**2)
    assert found == pytest.approx(ratio[valid].sum())


@pytest.mark.parametrize("level", [0.05, 3, 1e4])
def test_the_poisson_cost_is_the_log_of_a_likelihood_ratio(level):
    rng = np.random.default_rng(0)
    rate, photon = level * rng.uniform(0.2, 3, (9, 40)), rng.uniform(0.1, 10, (9, 1))
    counts, valid, likelihood = rng.poisson(rate), rng.random(rate.shape) > 0.2, Poisson(photon)
    weights = likelihood.weights(valid * 1.0, rate * photon)
    np.testing.assert_allclose(weights, valid / stats.poisson.var(rate) / photon**2)
    ratio = stats.poisson.logpmf(counts, counts) - stats.poisson.logpmf(counts, rate)
    assert likelihood.cost(counts * photon, rate * photon, weights, valid * 1.0) == pytest.approx(ratio[valid].sum())


def test_a_photon_where_none_is_expected_has_a_finite_cost():
    likelihood, expected = Poisson(np.ones((3, 1))), np.array([[0.0, 0], [-1, 0], [5, 0]])
    exposure = np.ones((1, 1))
    assert 0 < likelihood.cost(np.ones((3, 2)), expected, likelihood.weights(exposure, expected), exposure) < np.inf


@pytest.mark.parametrize("noise", ["gaussian", "variance", "poisson"])
@pytest.mark.parametrize("masked", [0, 0.1])
def test_one_pass_gives_each_pixels_weighted_least_squares(noise, masked):
    rng, cube = np.random.default_rng(0), small_shell(noise=noise, side=12, channels=30, background=0.3).cube
    valid = rng.random(cube.shape) >= masked
    cube = replace(cube, data=np.where(valid, cube.data, np.nan), valid=valid, background=None)
    dataset = Dataset.of(cube, outcome(compress(cube, 2, Settings(noise=noise))))
    whitening = dataset.whitening
    spectra, more = rng.uniform(0.1, 1, (2, 30)) * whitening, rng.standard_normal((2, 30)) * whitening
    maps, floor = rng.uniform(20, 60, (2, 144)), 5 * whitening
    scene = Scene([FreeComponent(one) for one in spectra], maps, 0 * maps, FreeComponent(floor))
    found = outcome(linearise(cube, dataset, scene, more))

    values = np.nan_to_num(cube.data).reshape(30, -1) * whitening[:, None]
    if noise == "poisson":
        variance = (spectra.T @ maps + floor[:, None]) * dataset.likelihood.photon
    else:
        variance = dataset.level * (np.ones((30, 144)) if cube.variance is None else cube.variance.reshape(30, -1))
    for pixel in range(0, 144, 5):
        root = valid.reshape(30, -1)[:, pixel] / np.sqrt(variance[:, pixel])
        design, extra, target = (spectra * root).T, (more * root).T, (values[:, pixel] - floor) * root
        amplitudes, mixing = np.linalg.lstsq(design, target)[0], np.linalg.lstsq(design, extra)[0]
        residual, left = target - design @ amplitudes, extra - design @ mixing
        wanted = {
            "amplitudes": amplitudes,
            "covariance": np.linalg.inv(design.T @ design),
            "mixing": mixing,
            "fisher": left.T @ left,
            "score": left.T @ residual,
        }
        for name, value in wanted.items():
            close = 1e-3 * np.abs(value).max()
            np.testing.assert_allclose(getattr(found, name)[..., pixel], value, atol=close, err_msg=name)
        assert found.excess[pixel] + np.count_nonzero(root) - 2 == pytest.approx(residual @ residual, rel=1e-3)
