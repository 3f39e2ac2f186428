from dataclasses import replace

import numpy as np
import pytest

from support.on_disk import both, write_holed
from support.products import axis, made_up
from support.views import finish, make_axis, make_cube
from unweave.app.gui.views import sums
from unweave.app.gui.views.spectra.fit_sums import Fit
from unweave.core.instrument.channel_images import ChannelImages
from unweave.core.instrument.instrument import Background, Instrument
from unweave.core.instrument.profiles import moffat
from unweave.core.separation.point_sources import PointSources, Profile


@pytest.fixture(params=[(30, 40), (1, 30, 40), (6, 30, 40), (6, 1, 1)])
def holed(request, monkeypatch):
    """A cube whose masked voxels hold rubbish, summed in several steps; and the same as a masked array."""
    monkeypatch.setattr(sums, "STEP_VOXELS", 2500)
    rng = np.random.default_rng(1)
    valid = rng.random(request.param) > 0.3
    data = rng.uniform(1, 2, (6, 30, 40))
    truth = np.ma.array(data, mask=~np.broadcast_to(valid, data.shape))
    return np.where(valid, data, rng.choice([np.nan, np.inf, -np.inf, 1e30], data.shape)), valid, truth


def test_a_band_sums_amounts_and_averages_densities(holed):
    data, valid, truth = holed
    widths = np.arange(1.0, 7)
    axis = make_axis(np.cumsum(widths) - widths / 2, widths)
    amounts, densities = (make_cube(data, valid=valid, spectral=axis, density=density) for density in (False, True))
    np.testing.assert_allclose(finish(sums.band_image(amounts, 1, 5)), truth[1:].sum(axis=0).filled(np.nan))
    mean = np.ma.average(truth[1:], axis=0, weights=widths[1:])
    np.testing.assert_allclose(finish(sums.band_image(densities, 1, 5)), mean.filled(np.nan))


def test_point_sources_are_summed_over_the_valid_voxels_of_a_region(holed):
    data, valid, truth = holed
    spectra, mask = np.arange(12.0).reshape(2, 6), np.zeros((30, 40), bool)
    mask[:12, 5:] = True
    sources = PointSources(
        np.array([5.2, 38]), np.array([1.0, 11.4]), *np.ones((2, 2)), spectra, spectra, Profile(2, 3)
    )
    spectra, maps = np.ones((1, 6)), np.ones((1, 30, 40))
    fit = Fit(spectra, maps, None, made_up(["a"], spectra=spectra, maps=maps, point_sources=sources)[0])
    light = np.ma.array(sources.light(slice(None), (30, 40)).reshape(data.shape), mask=truth.mask)
    found = finish(sums.region_spectrum(make_cube(data, valid=valid), mask, fit))
    np.testing.assert_allclose(found.points, light[:, mask].sum(axis=1).filled(np.nan))


def test_data_variance_and_fit_are_summed_over_the_same_voxels(holed):
    data, valid, truth = holed
    rng = np.random.default_rng(2)
    fit = Fit(rng.random((2, 6)), rng.random((2, 30, 40)), rng.random(6))
    region = rng.random((30, 40)) > 0.5
    region[:3] = region[:, 33:] = False
    found = finish(sums.region_spectrum(make_cube(data, valid=valid, variance=2 * data), region, fit))

    def total(cube):
        return np.ma.array(cube, mask=truth.mask)[:, region].sum(axis=1).filled(np.nan)

    np.testing.assert_allclose(found.values, total(truth.data))
    np.testing.assert_allclose(found.variance, total(2 * truth.data))
    np.testing.assert_allclose(found.parts[1], total(fit.spectra[1, :, None, None] * fit.maps[1]))
    np.testing.assert_allclose(found.background, total(fit.background[:, None, None] * np.ones((30, 40))))


def test_a_pixel_is_masked_where_the_cube_is(holed):
    data, valid, truth = holed
    for x in range(8):
        found = sums.pixel_spectrum(make_cube(data, valid=valid), x, 3, None)
        np.testing.assert_array_equal(found.values, truth[:, 3, x].filled(np.nan))


def test_an_empty_region_has_no_spectrum():
    assert np.isnan(finish(sums.region_spectrum(make_cube(), np.zeros((30, 40), bool), None)).values).all()


def test_a_cube_on_disk_shows_the_same(tmp_path, monkeypatch):
    monkeypatch.setattr(sums, "STEP_VOXELS", 2500)
    rng = np.random.default_rng(2)
    fit, region = Fit(rng.random((2, 20)), rng.random((2, 24, 80))), np.zeros((24, 80), bool)
    region[1:9, 30:41] = True

    def views(cube):
        spectra = finish(sums.region_spectrum(cube, region, fit)), sums.pixel_spectrum(cube, 31, 7, fit)
        images = sums.channel_image(cube, 4), finish(sums.band_image(cube, 2, 17))
        return *images, *(part for each in spectra for part in (each.values, each.variance, each.parts))

    for held, stored in zip(*map(views, both(write_holed(tmp_path / "cube.fits"))), strict=True):
        np.testing.assert_array_equal(stored, held)


def test_the_fit_goes_through_the_instrument_in_the_valid_voxels(holed):
    data, valid, truth = holed
    rng = np.random.default_rng(3)
    exposure, particles = (ChannelImages(rng.random((2, 6)), rng.random((2, 30, 40))) for _ in range(2))
    spectra, maps, flux = rng.dirichlet(np.ones(6), 1), rng.random((1, 30, 40)), rng.random((1, 6))
    psf = moffat(np.linspace(1.5, 3, 6), 3.0)
    sources = PointSources(np.array([9.3]), np.array([7.6]), *np.ones((2, 1)), flux, flux, Profile.of(psf))
    instrument = Instrument(exposure, backgrounds=(Background("particles", particles, 2.0),))
    result, _ = made_up(["a"], axis(np.arange(1.0, 8)))
    result = replace(result, spectra=spectra, maps=maps, deconvolved_maps=maps, point_sources=sources)
    fit, region = (
        Fit(spectra, maps, result.background, replace(result, instrument=instrument)),
        rng.random((30, 40)) > 0.5,
    )
    found = finish(sums.region_spectrum(make_cube(data, valid=valid), region, fit))

    def total(cube):
        return np.ma.array(cube.reshape(data.shape), mask=truth.mask)[:, region].sum(axis=1).filled(np.nan)

    seen = spectra.T * exposure.at()
    np.testing.assert_allclose(found.parts[0], total(seen / seen.sum(axis=0) * maps.ravel()))
    np.testing.assert_allclose(found.background, total(2 * particles.at()))
    np.testing.assert_allclose(found.points, total(sources.light(slice(None), (30, 40)) * exposure.at()))
