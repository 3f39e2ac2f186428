"""The errors that come with every fit, against the inverse of a dense Fisher matrix and against simulations."""

import numpy as np
import pytest

from support.scenes import continuum, hump, line
from support.shells import small_shell
from support.skies.truth import point_images
from support.starry import moffat
from support.trials import CHANNELS, continuum_and_line
from support.trials import models as trial_models
from unweave.core import separate


def shapes(parameters):
    return np.array([continuum(parameters[0], CHANNELS), line(parameters[1], CHANNELS, 0.06)])


def cramer_rao(truth, variance):
    """The least errors of the two fluxes and the two parameters, when every pixel's amplitudes are free."""
    slopes = (shapes(np.add(truth.parameters, 1e-6)) - truth.spectra) / 1e-6
    maps, weights = truth.maps.reshape(2, -1), 1 / variance.reshape(CHANNELS, -1)
    design = np.concatenate(
        [np.broadcast_to(truth.spectra, (maps.shape[1], 2, CHANNELS)), maps.T[..., None] * slopes], 1
    )
    fisher = np.einsum("pic,cp,pjc->pij", design, weights, design)
    own = np.linalg.inv(fisher[:, :2, :2])
    following = own @ fisher[:, :2, 2:]
    shared = np.linalg.inv(np.sum(fisher[:, 2:, 2:] - fisher[:, 2:, :2] @ following, axis=0))
    fluxes = own.sum(axis=0) + following.sum(axis=0) @ shared @ following.sum(axis=0).T
    return np.sqrt([*np.diag(fluxes), *np.diag(shared)])


def readings(result):
    """The fluxes and the first parameters, and their errors."""
    first = [fit.parameters[0] for fit in result.components]
    values = [*result.maps.sum(axis=(1, 2)), *(one.value for one in first)]
    return np.array(values), np.array([*(fit.flux_error for fit in result.components), *(one.error for one in first)])


@pytest.mark.parametrize("noise", ["white", "poisson"])
def test_errors_are_those_of_the_fisher_matrix(noise):
    truth = continuum_and_line(0, noise, 300_000)
    clean = np.tensordot(truth.spectra.T, truth.maps, 1)
    least = cramer_rao(truth, clean if noise == "poisson" else np.full(clean.shape, clean.mean() ** 2))
    assert readings(separate(truth.cube, 2, models=trial_models()))[1] == pytest.approx(least, rel=0.1)


def test_errors_match_the_scatter_under_correlated_noise():
    deviations = []
    for seed in range(8):
        truth = continuum_and_line(seed, "correlated")
        values, errors = readings(separate(truth.cube, 2, models=trial_models()))
        deviations.append((values - [*truth.fluxes, *truth.parameters]) / errors)
    assert 0.7 < np.sqrt(np.mean(np.square(deviations))) < 1.35


@pytest.fixture(scope="module")
def simulated(models):
    """A shell with a point source, and its fit without and with simulated errors."""
    scene = small_shell(8, side=32)
    star = 8000 * hump(0.8, 60)[:, None, None] * point_images(np.array([[14.3, 20.6]]), 32, moffat)
    scene.cube.data[...] = np.random.default_rng(8).poisson(scene.clean + star)
    return scene, *(separate(scene.cube, 2, models=models, errors=draws) for draws in (None, 10))


def test_simulated_errors_of_a_fit_with_a_map_and_a_point_cover_the_truth(simulated):
    scene, plain, drawn = simulated
    assert [one.name for one in drawn.parameter_maps] == ["centre"]
    assert drawn.point_sources.flux == pytest.approx([8000], rel=0.1)
    np.testing.assert_array_equal(drawn.maps, plain.maps)
    fluxes, errors = (part[:2] for part in readings(drawn))
    assert np.all(np.abs(fluxes - [scene.line.sum(), scene.continuum.sum()]) < 3 * errors)
    assert np.isfinite(drawn.maps_error).all()
    assert not [note for note in drawn.notes if note.severity == "warning" and "instrument response" not in note]


@pytest.mark.parametrize(
    "which",
    [[0, 1], [2, 3]],
    ids=["fluxes", "parameters"],
)
def test_simulated_errors_agree_with_the_curvature(simulated, which):
    _, plain, drawn = simulated
    ratios = (readings(drawn)[1] / readings(plain)[1])[which]
    assert np.all((ratios > 0.4) & (ratios < 2.5)), ratios
