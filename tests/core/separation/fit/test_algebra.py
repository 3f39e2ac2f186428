"""The fit's stacked and banded algebra, and its prior on parameter maps, against dense matrices."""

import numpy as np
import pytest
from scipy.linalg import cholesky_banded
from scipy.stats import multivariate_normal

from unweave.core.separation.fit import stacks
from unweave.core.separation.fit.banded import inverse_band
from unweave.core.separation.fit.fields import FieldSystem, evidence
from unweave.core.separation.fit.splines import Splines
from unweave.core.separation.steps import outcome


def dense(band):
    size = band.shape[1]
    lower = sum(np.diag(row[: size - k], -k) for k, row in enumerate(band[:size]))
    return lower + np.tril(lower, -1).T


@pytest.mark.parametrize(
    ("shape", "spacing", "count"), [((9, 13), 2.3, 1), ((7, 5), 1, 2), ((1, 12), 3, 3), ((6, 1), 2, 2)]
)
def test_banded_algebra_agrees_with_dense_matrices(shape, spacing, count):
    rng = np.random.default_rng(0)
    splines = Splines(shape, spacing, count)
    size = splines.knots * count
    basis = np.stack([splines.images(unit) for unit in np.eye(size)], axis=-1)
    roots = rng.standard_normal((count, count, *shape))
    weights = np.einsum("acyx,bcyx->abyx", roots, roots)
    band = splines.normal(weights)
    np.testing.assert_allclose(dense(band), np.einsum("ayxi,abyx,byxj->ij", basis, weights, basis), atol=1e-12)
    np.testing.assert_allclose(splines.collect(roots[0]), np.tensordot(roots[0], basis, 3), atol=1e-12)
    np.testing.assert_allclose(splines.images(np.ones(size)), 1)
    splines.add_roughness(band, np.arange(1.0, count + 1))
    expected = np.einsum("ayxi,ij,ayxj->ayx", basis, np.linalg.inv(dense(band)), basis)
    inverse = outcome(inverse_band(cholesky_banded(band, lower=True)))
    np.testing.assert_allclose(splines.variances(inverse), expected, rtol=1e-6)


@pytest.mark.parametrize("size", [1, 2, 7])
@pytest.mark.parametrize(("dtype", "within"), [(np.float64, 1e-11), (np.float32, 1e-4)])
def test_stacked_inverses_are_lapacks_whatever_the_units(size, dtype, within):
    rng = np.random.default_rng(size)
    roots, units = rng.standard_normal((4, 5, size, size + 4)), 10 ** rng.uniform(-4, 4, size)
    plain, scale = roots @ roots.swapaxes(2, 3), np.outer(units, units)
    found = stacks.inverse(np.moveaxis(plain * scale, (0, 1), (2, 3)).astype(dtype))
    assert found.dtype == dtype
    np.testing.assert_allclose(np.moveaxis(found, (2, 3), (0, 1)) * scale, np.linalg.inv(plain), atol=within)


def prior_covariance(splines):
    """Between the pixels of a map of unit stiffness."""
    basis = np.column_stack([splines.images(unit).ravel() for unit in np.eye(splines.knots)])
    band = splines.normal(np.zeros((1, 1, *splines.shape)))
    splines.add_roughness(band, np.ones(1))
    return basis @ np.linalg.solve(dense(band), basis.T)


@pytest.mark.parametrize("others", [0, 2])
def test_the_evidence_for_a_map_is_a_ratio_of_gaussian_marginal_likelihoods(others):
    rng, (y, x) = np.random.default_rng(0), np.mgrid[:10, :12]
    splines, fisher = Splines(x.shape, 2.0, 1), rng.uniform(20, 80, x.shape)
    images = rng.uniform(0.5, 2, (1 + others, *x.shape))
    data = images[0] * (1 + 0.3 * np.sin(x / 2.5) * np.cos(y / 3)) + rng.standard_normal(x.shape) / np.sqrt(fisher)
    flat = images.reshape(1 + others, -1)
    constant = np.diag(1 / fisher.ravel()) + 1e4 * flat.T @ flat
    varying = np.outer(flat[0], flat[0]) * prior_covariance(splines)

    def gain(log_stiffness):
        covariances = constant + varying / np.exp(log_stiffness), constant
        with_map, without = (multivariate_normal(cov=one).logpdf(data.ravel()) for one in covariances)
        return 2 * (with_map - without)

    trials = np.arange(2, 9, 0.2)
    gains = [gain(one) for one in trials]
    best = trials[np.argmax(gains)]
    assert trials[0] < best < trials[-1]
    assert outcome(evidence(splines, fisher, fisher * data, images, best)).gain == pytest.approx(max(gains), abs=0.01)
    unaided = outcome(evidence(splines, fisher, fisher * data, images, None))
    assert gain(unaided.log_stiffness) == pytest.approx(max(gains), abs=1)


def test_a_map_and_its_level_are_the_posterior_mean_of_a_gaussian_process():
    rng, splines = np.random.default_rng(1), Splines((8, 9), 1.5, 1)
    fisher, data = rng.uniform(1, 9, (1, 8, 9)), 3 + rng.standard_normal((1, 8, 9))
    system = FieldSystem(splines, fisher[None], fisher * data, splines.collect(fisher)[None], np.array([2.0]))
    score, information = system.eliminated(np.array([np.sum(fisher * data)]), np.array([[fisher.sum()]]))
    level = np.linalg.solve(information, score)
    prior = prior_covariance(splines) / np.exp(2) + 1e6
    gain = prior @ np.linalg.inv(prior + np.diag(1 / fisher.ravel()))
    np.testing.assert_allclose((level + system.images(level)).ravel(), gain @ data.ravel(), atol=1e-4)
    variances = outcome(system.variances(np.linalg.inv(information), [0]))
    # Every pixel has the same allowance on top, for what the knots cannot resolve.
    allowance = variances.ravel() - np.diag(gain) / fisher.ravel()
    assert np.ptp(allowance) < 1e-5 < allowance.min() < 0.2 * variances.min()
