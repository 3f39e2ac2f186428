"""A line that moves by more than its width, beside spare components, a nucleus or dead channels."""

import numpy as np
import pytest
from astropy.io import fits

from unweave.core import load, separate

LINE = "line:centre=6510:6550,width=1:4"
CHANNELS = np.arange(60.0)[:, None, None]
Y, X = np.mgrid[:32, :32]


def blob(x, y, sigma):
    image = np.exp(-((X - x) ** 2 + (Y - y) ** 2) / (2 * sigma**2))
    return image / image.sum()


def line(channel):
    profile = np.exp(-((CHANNELS - channel) ** 2) / 8)
    return profile / profile.sum(axis=0)


GAS = 5000 * line(30 + 6 * np.tanh((X - 16) / 6)) * blob(16, 16, 6)


@pytest.fixture
def observed(tmp_path):
    def observe(clean, seed):
        header = fits.Header({"CTYPE3": "WAVE", "CUNIT3": "Angstrom", "CRVAL3": 6500.0, "CDELT3": 1.0, "CRPIX3": 1.0})
        fits.writeto(tmp_path / "cube.fits", clean + np.random.default_rng(seed).normal(0, 0.1, clean.shape), header)
        return load(tmp_path / "cube.fits")

    return observe


def fluxes(result):
    return np.nansum(result.maps, axis=(1, 2))


@pytest.mark.parametrize("seed", [0, 3])
def test_a_spare_free_component_does_not_take_the_line(observed, seed):
    assert fluxes(separate(observed(GAS, seed), 2, models=[LINE])) == pytest.approx([5000, 0], abs=100)


def test_a_nucleus_that_was_asked_for_keeps_its_component(observed):
    nucleus = 20_000 / 60 * blob(16, 16, 1)
    assert fluxes(separate(observed(GAS + nucleus, 1), 2, models=[LINE])) == pytest.approx([5000, 20_000], rel=0.02)


def test_a_second_line_is_warned_of_while_free_and_right_once_modelled(observed):
    cube = observed(GAS + 2000 * line(45) * blob(10, 22, 4), 0)
    assert any("line model too" in words for words in separate(cube, 2, models=[LINE]).components[1].warnings)
    modelled = separate(cube, 2, models=[LINE, "line:centre=6541:6550,width=1:4"])
    assert fluxes(modelled) == pytest.approx([5000, 2000], rel=0.02)


def test_a_line_keeps_its_flux_through_dead_channels(observed):
    clean = GAS.copy()
    clean[29:31] = np.nan
    image = separate(observed(clean, 2), 1, models=[LINE]).maps[0]
    true = GAS.sum(axis=0)
    assert image[:, 15:18].sum() / image.sum() == pytest.approx(true[:, 15:18].sum() / true.sum(), rel=0.03)
