"""The model-free conversion, on spectra whose photons are known."""

import numpy as np
import pytest
from scipy.stats import norm

from support.calibrated import ENERGIES, ERG, RESPONSE, power_law
from unweave.core.separation.physical.telescope import Telescope
from unweave.core.separation.physical.unfolding import Unfolder

CHANNELS = np.linspace(0.5, 8, 41)
EDGES = np.append(RESPONSE.energy_lo, RESPONSE.energy_hi[-1])
TELESCOPE = Telescope(EDGES, RESPONSE.matrix, np.ones(40, bool), CHANNELS[:-1], CHANNELS[1:], np.ones(40))
SPECTRA = {
    "soft": power_law(RESPONSE, 3.5, 0.05),
    "absorbed": power_law(RESPONSE, 1.2, 5.0),
    "lines": power_law(RESPONSE, 2.0, 0.5)
    + 0.003 * (norm.pdf(ENERGIES, 0.9, 0.03) + 0.3 * norm.pdf(ENERGIES, 6.6, 0.05)),
    "one line": norm.pdf(ENERGIES, 6.4, 0.05),
}


@pytest.mark.parametrize("total", [100, 3000, 1e6])
@pytest.mark.parametrize("name", SPECTRA)
def test_fluxes_are_unbiased_and_their_errors_are_honest(name, total):
    photons = SPECTRA[name] * total / (SPECTRA[name] @ RESPONSE.matrix).sum()
    inside, expected = (ENERGIES > 0.5) & (ENERGIES < 8), photons @ RESPONSE.matrix
    truth = np.array([photons @ inside, photons @ (inside * ENERGIES * ERG)])
    random, unfold, within = np.random.default_rng(77), Unfolder(TELESCOPE), TELESCOPE.within((0.5, 8))
    background, ratios, errors = 0.1 * total / 40, [], []
    for _ in range(30):
        counts = random.poisson(expected + background) - background
        found = unfold(counts, np.sqrt(expected + background))
        flux = within @ found.photons * counts.sum()
        shape = np.linalg.norm(found.deviations @ within.T, axis=0) * counts.sum()
        ratios.append(flux / truth)
        errors.append(np.hypot(shape, flux * np.sqrt(1.1 / total)) / truth)
    ratios, errors = np.array(ratios), np.array(errors)
    assert np.all(np.abs(ratios.mean(axis=0) - 1) < 0.01 + errors.mean(axis=0))
    assert ratios.std(axis=0) / errors.mean(axis=0) == pytest.approx(1, abs=0.5)


def test_a_steep_source_in_wide_bins_with_errors_that_follow_its_noise():
    """As in a Fermi dataset: each true bin straddles two channels, and an empty channel claims to have no error."""
    channels, edges = np.geomspace(1e7, 5e8, 12), np.geomspace(1e7, 5e8 * 50 ** (1 / 11), 12 * 14 + 1) / 50 ** (1 / 22)
    matrix = np.repeat(0.55 * np.eye(12, 11) + 0.45 * np.eye(12, 11, -1), 14, axis=0)
    telescope = Telescope(edges, matrix, np.ones(11, bool), channels[:-1], channels[1:], np.ones(11))
    photons = -np.diff(edges**-3.1)
    photons *= 215 / (photons @ telescope.area)
    counts = np.array([151, 46, 14, 5, -0.74, 0, 0, 0, 0, 0, 0])
    found = Unfolder(telescope)(counts, np.array([26, 12, 7, 4, 0.74, 0, 0, 0, 0, 0, 0]))
    within = telescope.within(telescope.band)
    assert within @ found.photons * 215 / (within @ photons) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    "counts", [np.zeros(40), -np.ones(40), np.eye(40)[0], np.eye(40)[39], np.cos(np.arange(40.0)) + 0.01]
)
def test_any_spectrum_gives_a_finite_conversion(counts):
    found = Unfolder(TELESCOPE)(counts, np.ones(40))
    assert found.photons @ TELESCOPE.area == pytest.approx(1) and np.isfinite(found.deviations).all()
