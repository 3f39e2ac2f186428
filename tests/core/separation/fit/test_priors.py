"""What the data decide unasked: which parameters vary, how smooth the maps are, and whether a model gives way."""

import numpy as np
import pytest

from support.scenes import line
from support.shells import INDEX, LINE, WIDTH, line_shape, small_shell
from support.trials import CHANNELS, NOISES, continuum_and_line, noisy
from support.trials import models as trial_models
from unweave.core import separate


def names(result):
    return [(one.component, one.name) for one in result.parameter_maps]


def misfit(found, truth, flux):
    """The rms error of a map where it is shown, weighted by the true flux."""
    shown = np.isfinite(found.values)
    assert flux[shown].sum() > 0.9 * flux.sum()
    return np.sqrt(np.average((found.values - truth)[shown] ** 2, weights=flux[shown]))


@pytest.mark.parametrize("noise", ["poisson", "gaussian", "variance"])
def test_a_constant_stays_constant(models, noise):
    result = separate(small_shell(10, noise=noise, shift=0).cube, 2, models=models)
    assert not result.parameter_maps
    assert not result.coordinates
    found = [*result.components[0].parameters[:2], result.components[1].parameters[0]]
    for one, truth in zip(found, (LINE, WIDTH, INDEX), strict=True):
        assert abs(one.value - truth) < 3.5 * one.error < 0.06 * truth


@pytest.mark.parametrize("noise", ["poisson", "gaussian"])
def test_only_the_parameters_that_vary_are_mapped(models, noise):
    scene = small_shell(11, noise=noise, tilt=0.8)
    result = separate(scene.cube, 2, models=models)
    assert names(result) == [(0, "centre"), (1, "photon_index")]
    assert misfit(result.parameter_maps[0], scene.centre, scene.line) < 0.002
    assert misfit(result.parameter_maps[1], scene.index, scene.continuum) < 0.12
    assert result.components[0].parameters[1].value == pytest.approx(WIDTH, rel=0.02)


def test_no_parameter_varies_when_none_may(models):
    scene = small_shell(12)
    result = separate(scene.cube, 2, models=models, vary={})
    assert not result.parameter_maps
    assert not result.coordinates
    variance = np.cov(scene.centre.ravel(), aweights=scene.line.ravel())
    assert result.components[0].parameters[1].value == pytest.approx(np.sqrt(WIDTH**2 + variance), rel=0.03)


def test_five_maps_come_back_in_the_order_given(models):
    scene = small_shell(13, side=32, tilt=0.5, counts=5e5)
    centre, flux = scene.centre.T - 0.45, 0.6 * scene.line[::-1]
    clean = scene.clean + flux * np.moveaxis(line_shape(scene.edges, centre), 2, 0)
    scene.cube.data[...] = np.random.default_rng(13).poisson(clean)
    vary = {2: ["width", "centre"], 0: ["photon_index"], 1: ["centre", "width"]}
    result = separate(scene.cube, 3, models=[models[1], models[0], models[0]], vary=vary)
    assert names(result) == [(index, name) for index, wanted in vary.items() for name in wanted]
    low, high = sorted((one for one in result.parameter_maps if one.name == "centre"), key=lambda one: one.mean)
    assert misfit(low, centre, flux) < 0.002
    assert misfit(high, scene.centre, scene.line) < 0.002
    assert misfit(result.parameter_maps[2], scene.index, scene.continuum) < 0.1
    assert all(np.nanmax(np.abs(one.values / WIDTH - 1)) < 0.05 for one in result.parameter_maps if one.name == "width")


@pytest.mark.parametrize("noise", NOISES)
def test_denoising_beats_the_raw_maps(noise):
    truth = continuum_and_line(0, noise, 20_000)
    result = separate(truth.cube, 2, models=trial_models())
    raw, denoised = (np.linalg.norm(maps - truth.maps, axis=(1, 2)) for maps in (result.maps, result.denoised_maps))
    assert np.all(denoised < (0.95 if noise == "correlated" else 0.65) * raw)
    assert result.denoised_maps.sum(axis=(1, 2)) == pytest.approx(truth.fluxes, rel=0.04)


@pytest.mark.parametrize(
    "noise", ["poisson", pytest.param("white", marks=pytest.mark.xfail(reason="Denoising adds 3% to a faint map."))]
)
def test_denoising_keeps_the_flux(noise):
    result = separate(continuum_and_line(0, noise, 20_000).cube, 2, models=trial_models())
    assert result.denoised_maps.sum(axis=(1, 2)) == pytest.approx(result.maps.sum(axis=(1, 2)), rel=0.02)


def chi2(cube, result, variance):
    return np.sum((cube.data - np.tensordot(result.spectra.T, result.maps, 1)) ** 2 / variance)


@pytest.mark.parametrize(
    ("noise", "ripple"),
    [
        ("white", 0),
        ("white", 0.03),
        ("white", 0.15),
        ("poisson", 0.03),
        ("poisson", 0.15),
    ],
)
def test_giving_way_fits_no_worse_than_the_strict_model_and_gives_a_line_no_pedestal(noise, ripple):
    truth, along = continuum_and_line(6, noise, 1e6), np.linspace(0, 1, CHANNELS)
    spectra = np.array([truth.spectra[0] * (1 + ripple * np.sin(14 * along)), line(0.5, CHANNELS, 0.06 * (1 + ripple))])
    clean = np.tensordot(spectra.T, truth.maps, 1)
    cube = noisy(np.random.default_rng(6), clean, noise, clean.mean() / 4)
    variance = clean if noise == "poisson" else (clean.mean() / 4) ** 2
    strict, yielding = (separate(cube, 2, models=trial_models(), give_way=allowed) for allowed in (False, True))
    assert chi2(cube, yielding, variance) <= chi2(cube, strict, variance) - (50 if ripple else -0.5)
    assert np.abs(yielding.spectra[1, np.abs(along - 0.5) > 0.3]).sum() < 1e-3
    assert yielding.point_sources is None
    assert yielding.maps.sum(axis=(1, 2)) == pytest.approx(spectra.sum(axis=1) * truth.fluxes, rel=0.01 + ripple / 3)
