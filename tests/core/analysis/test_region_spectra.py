import re
from dataclasses import replace

import numpy as np
import pytest

from support.scenes import continuum, line
from support.trials import NOISES, noisy
from unweave.core import export, separate
from unweave.core.analysis.region_spectra import fit_spectra
from unweave.core.products.summed import region_caveats

Y, X = np.mgrid[:48, :48]
SPECTRA = np.array([continuum(1.5, 24), line(0.3, 24, 0.05)])
CORE, KNOT = (np.exp(-((X - centre) ** 2 + (Y - centre) ** 2) / 18) for centre in (12, 36))
MAPS = np.array([300 * CORE + 0.5, 100 * KNOT + 0.2])


def observed(noise):
    cube = noisy(np.random.default_rng(0), np.tensordot(SPECTRA.T, MAPS, 1), noise, 0.3)
    return cube, separate(cube, 2, assign=dict(enumerate(SPECTRA)))


@pytest.mark.parametrize("noise", NOISES)
def test_errors_cover_the_true_flux_where_a_component_is_faint(noise):
    cube, result = observed(noise)
    sums, fits = [], []
    for tile in range(36):
        region = tile == Y // 8 * 6 + X // 8
        values, errors = fit_spectra(cube, result, region)
        misses = values - MAPS[:, region].sum(axis=1)[:, None] * SPECTRA
        sums.append(misses.sum(axis=1) / np.linalg.norm(errors, axis=1))
        fits.append(np.sum(misses * SPECTRA / errors**2, axis=1) / np.linalg.norm(SPECTRA / errors, axis=1))
    for pulls in (sums, fits):
        assert np.abs(pulls).max() < 4
        assert 0.5 < np.sqrt(np.mean(np.square(pulls))) < 1.2


def test_a_free_component_that_outshines_another_is_named():
    _, fixed = observed("poisson")
    result = replace(fixed, components=(fixed.components[0], fixed.components[1].changed(fixed=False)))
    knot, core = "image; circle(37,37,5)", "image; circle(13,13,5)"
    assert re.search("Component 1 .*brighter.* Component 0", region_caveats(result, knot)[0])
    assert region_caveats(result, core) == region_caveats(fixed, knot) == ()


def test_an_export_can_be_cancelled_while_it_fits_a_region(tmp_path):
    cube, result = observed("white")

    def cancel(done):
        if done > 0.5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        export(result, tmp_path / "out", region="image; circle(13,13,5)", cube=cube, progress=cancel)
    assert not (tmp_path / "out").exists()


def test_spectra_add_up_to_the_maps_and_the_data_where_a_model_misses():
    tilted = continuum(1.9, 24)[:, None, None] * 40 * np.exp(-((X - 12) ** 2 + (Y - 36) ** 2) / 18)
    spectra = np.array([continuum(1.5, 24), continuum(0.8, 24)])
    cube = noisy(np.random.default_rng(0), np.tensordot(spectra.T, MAPS, 1) + 10 * tilted, "poisson", 0)
    result = separate(cube, 2, assign=dict(enumerate(spectra)), points="none")
    region = np.hypot(X - 12, Y - 36) < 7
    values, _ = fit_spectra(cube, result, region)
    data = cube.data[:, region].sum(axis=1)
    assert np.linalg.lstsq(spectra.T, data)[0][1] < -0.1 * data.sum()  # which the maps, being positive, cannot be
    np.testing.assert_allclose(values.sum(axis=1), result.maps[:, region].sum(axis=1), atol=0.1)
    assert np.sum((values.sum(axis=0) - data) ** 2 / data) < 24
