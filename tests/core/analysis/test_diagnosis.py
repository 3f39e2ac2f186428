"""The verdict names the cause of a poor fit, and the fit is good once its advice is followed."""

import re

import numpy as np
import pytest

from support.scenes import continuum, hump, line
from support.starry import FLUXES, starry
from support.trials import CHANNELS, continuum_and_line, models, noisy
from unweave.core import separate, verdict

NOISES = ("white", "poisson")


def observed(clean, noise):
    return noisy(np.random.default_rng(0), clean, noise, clean.mean() / 2)


def first_finding(cube, result, code):
    found = verdict(cube, result)
    assert not found.good
    assert (found.findings[0].code, found.findings[0].severity) == (code, "warning"), str(found)
    return found.findings[0]


def assert_fluxes(result, truth):
    """A free component can trade some flux with the others, which their errors must allow for."""
    found = result.maps.sum(axis=(1, 2))
    assert found == pytest.approx(truth, rel=0.2)
    assert np.all(np.abs(found - truth) < [3 * fit.flux_error for fit in result.components])


def assert_cured(cube, before, after):
    old, new = verdict(cube, before), verdict(cube, after)
    assert new.good, str(new)
    assert new.reduced_chi2 < old.reduced_chi2


@pytest.mark.parametrize(("noise", "index", "name"), [("white", 0, "slope"), ("poisson", 1, "centre")])
def test_a_gradient(noise, index, name):
    truth, ramp = continuum_and_line(0, noise, 300_000), np.linspace(-1, 1, 48) * np.ones((48, 1))
    spectra = [continuum(1.5 + 0.5 * ramp * (index == 0), CHANNELS), line(0.5 + 0.03 * ramp * index, CHANNELS, 0.06)]
    cube = observed(np.einsum("kyxc,kyx->cyx", spectra, truth.maps), noise)
    steady = separate(cube, 2, models=models(), vary={})
    advice = re.search(r"--vary (\d+)=(\w+)", first_finding(cube, steady, "gradient"))
    assert advice.groups() == (str(index), name)
    assert_cured(cube, steady, separate(cube, 2, models=models(), vary={index: name}))


@pytest.mark.parametrize(
    "noise",
    ["poisson", pytest.param("white", marks=pytest.mark.xfail(reason="Points that took a component are not named."))],
)
def test_a_point_source(noise):
    cube = starry(0, noise).cube
    diffuse = separate(cube, 2, models=models(), points="none")
    assert "--points auto" in first_finding(cube, diffuse, "point-source")
    fitted = separate(cube, 2, models=models(), points="auto")
    assert len(fitted.points) == len(FLUXES)
    assert_cured(cube, diffuse, fitted)


@pytest.mark.parametrize(("noise", "give_way"), [("white", False), ("poisson", True)])
def test_a_wrong_model(noise, give_way):
    truth = continuum_and_line(1, noise, 300_000)
    cube = observed(np.tensordot(np.array([truth.spectra[0], hump(0.7, CHANNELS)]).T, truth.maps, 1), noise)
    wrong = separate(cube, 2, models=models(), give_way=give_way)
    assert "model line" in first_finding(cube, wrong, "wrong-model")
    freed = separate(cube, 2, models=models()[:1], give_way=give_way)
    assert verdict(cube, freed).good
    assert_fluxes(freed, truth.fluxes)


@pytest.mark.parametrize("noise", NOISES)
def test_a_missing_component(noise):
    truth, other = (continuum_and_line(seed, noise, 300_000) for seed in (2, 3))
    spectra, maps = np.vstack([truth.spectra, line(0.85, CHANNELS)]), np.array([*truth.maps, 0.3 * other.maps[1]])
    cube = observed(np.tensordot(spectra.T, maps, 1), noise)
    short = separate(cube, 2, models=models())
    assert re.search("[Tt]ry 3 components", first_finding(cube, short, "missing-component"))
    whole = separate(cube, 3, models=models())
    assert_cured(cube, short, whole)
    assert_fluxes(whole, maps.sum(axis=(1, 2)))
