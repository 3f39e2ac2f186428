"""counts = seconds × exposure × (photons @ matrix), whatever form the exposure map has."""

import numpy as np
import pytest

from support.observations import event_wcs, flat_field, noted, write_arf, write_events, write_rmf
from support.telescopes import EDGES, SHAPE, X, Y, binned, whole, write_counts, write_planes
from unweave.core import InputError, load
from unweave.core.data import limits
from unweave.core.io import template

ENERGY_EDGES = np.linspace(0.1, 10, 100)
TRUE = np.sqrt(ENERGY_EDGES[1:] * ENERGY_EDGES[:-1])
CENTERS = (EDGES[1:] + EDGES[:-1]) / 2
SOURCE = 0.05 + 20 * (np.hypot(X - 20, Y - 12) < 1.5)


def vignetting(energy, x=X, y=Y):
    return 1 / (1 + (1 + 0.3 * np.reshape(energy, (-1, 1, 1))) * ((x - 5) ** 2 + (y - 8) ** 2) / 30**2)


def area(energy):
    return 300 * np.exp(-energy / 3) * np.where(energy < 2.2, 1, 0.6)


def photons(lo, hi, index=2.5):
    return lo ** (1 - index) - hi ** (1 - index)


def predicted(cube, index=2.5):
    response, instrument = cube.response, cube.instrument
    rates = photons(response.energy_lo, response.energy_hi, index) @ response.matrix
    return instrument.seconds * whole(instrument.exposure) * rates[:, None, None]


@pytest.fixture
def counts(tmp_path):
    return write_counts(tmp_path / "counts.fits", SOURCE)


@pytest.fixture
def blurring(tmp_path):
    """An RMF that sends 30% of the photons to half their energy, and its matrix on the cube's channels."""
    dense = sum(
        share * (np.digitize(TRUE * ratio, EDGES)[:, None] == np.arange(1, 9))
        for share, ratio in ((0.7, 1), (0.3, 0.5))
    )
    return write_rmf(tmp_path / "a.rmf", dense, EDGES, edges=ENERGY_EDGES), dense


def test_without_a_map_the_time_is_known(counts):
    assert (load(counts).instrument.seconds, load(counts).instrument.exposure) == (1000, None)


@pytest.mark.parametrize(("unit", "scale"), [("s", 1000), ("ks", 1), ("", 1)])
def test_a_cube_follows_the_band_the_binning_and_the_region(tmp_path, counts, monkeypatch, unit, scale):
    monkeypatch.setattr(template, "_MOST_PLANES", 3)
    exposure = write_planes(tmp_path / "map.fits", scale * vignetting(CENTERS), unit)
    cube = load(counts, exposure_map=exposure, band="2:5", channel_width=1, pixel=2, region="image; -circle(9,9,4.2)")
    inside = np.hypot(X - 8, Y - 8) > 4.2
    wanted = binned(1000 * vignetting(CENTERS)[2:] * inside, 2, 2) / 8
    np.testing.assert_allclose(cube.instrument.seconds * whole(cube.instrument.exposure), wanted, rtol=4e-3, atol=1e-6)
    assert cube.exposure.shape == cube.shape[1:]


def test_bins_at_the_far_edge_have_the_exposure_of_what_they_hold(tmp_path, counts):
    cube = load(counts, pixel=4, exposure_map=write_planes(tmp_path / "map.fits", np.full(SHAPE[1:], 1000), "s"))
    np.testing.assert_allclose(whole(cube.instrument.exposure)[0, 0], [1] * 7 + [0.5])


def test_events_in_a_region_match_their_relative_exposure(tmp_path):
    x, y, ev = flat_field(400_000, side=40)
    kept = np.random.default_rng(1).random(len(x)) < np.where(x < 500.5, 1, 0.4)
    events = write_events(tmp_path / "e.fits", x[kept], y[kept], energy=(ev[kept], "eV"))
    place = event_wcs().wcs.crval
    image = np.where(np.indices((60, 60))[1] < 30, 1000, 400)
    exposure = write_planes(tmp_path / "map.fits", image, "s", CRVAL1=place[0], CRPIX1=30, CRPIX2=30)
    cube = load(
        events, band="1:5", channel_width=1, pixel=4, exposure_map=exposure, region="physical; circle(500,500,15)"
    )
    expected = 4000 * whole(cube.instrument.exposure)[0]
    assert np.abs((cube.data.sum(axis=0) - expected) / np.sqrt(expected + 100)).max() < 4
    assert ((expected > 0) & (expected < 800)).any()


@pytest.mark.parametrize("held", [True, False])
def test_voxels_without_exposure_are_masked(tmp_path, counts, monkeypatch, held):
    if not held:
        monkeypatch.setattr(limits, "held_bytes", lambda made=False: 0)
    values = 1000 * vignetting(CENTERS) * (vignetting(CENTERS) > 0.45)
    cube = load(counts, exposure_map=write_planes(tmp_path / "map.fits", values, "s"))
    np.testing.assert_array_equal(np.asarray(cube.valid), values > 0)
    assert sum(block.valid.sum() for block in cube.blocks()) == np.count_nonzero(values)


@pytest.mark.parametrize(
    ("unit", "scale", "arf"), [("s", 1000, 1), ("cm**2 s", 1000, None), ("m2 s", 0.1, 3), ("cm2", 1, None)]
)
def test_an_exposure_on_true_energies_acts_before_the_redistribution(tmp_path, counts, blurring, unit, scale, arf):
    values = scale * vignetting(TRUE) * (1 if unit == "s" else area(TRUE)[:, None, None])
    exposure = write_planes(tmp_path / "map.fits", values, unit, ENERGY_EDGES)
    given = arf and write_arf(tmp_path / "a.arf", arf * area(TRUE), ENERGY_EDGES)
    cube = load(counts, exposure_map=exposure, rmf=blurring[0], arf=given)
    for index, tolerance in ((2.5, 5e-3), (1.5, 0.05), (3.5, 0.05)):
        rates = photons(ENERGY_EDGES[:-1], ENERGY_EDGES[1:], index) * area(TRUE) * blurring[1].T
        np.testing.assert_allclose(
            predicted(cube, index), 1000 * np.tensordot(rates, vignetting(TRUE), 1), rtol=tolerance
        )
    assert cube.response.has_area
    assert not noted(cube, "no ARF")


def test_an_arf_fills_in_between_a_few_planes(tmp_path, counts, blurring):
    edges = np.array([0.9, 1.8, 4, 10])
    nodes = (edges[1:] + edges[:-1]) / 2
    exposure = write_planes(
        tmp_path / "map.fits", 1000 * area(nodes)[:, None, None] * np.ones(SHAPE[1:]), "cm2 s", edges
    )
    cube = load(
        counts, exposure_map=exposure, rmf=blurring[0], arf=write_arf(tmp_path / "a.arf", 2 * area(TRUE), ENERGY_EDGES)
    )
    np.testing.assert_allclose(cube.response.matrix, area(TRUE)[:, None] * blurring[1], rtol=2e-3)


def test_one_image_of_areas_keeps_the_arf_at_the_source(tmp_path, counts, blurring):
    image, arf = 1e5 * vignetting(1)[0], write_arf(tmp_path / "a.arf", area(TRUE), ENERGY_EDGES)
    cube = load(counts, exposure_map=write_planes(tmp_path / "map.fits", image, "cm2 s"), rmf=blurring[0], arf=arf)
    np.testing.assert_allclose(cube.response.matrix, area(TRUE)[:, None] * blurring[1], rtol=1e-5)
    np.testing.assert_allclose(whole(cube.instrument.exposure)[3], image / image[12, 20], rtol=0.01)
    assert noted(cube, "does not say at which energy")
    dated = write_planes(tmp_path / "dated.fits", image, "cm2 s", ENERG_LO=1.5, ENERG_HI=1.5)
    ratio = predicted(load(counts, exposure_map=dated, rmf=blurring[0], arf=arf)) / predicted(cube)
    np.testing.assert_allclose(ratio, image[12, 20] / 1000 / area(np.array(1.5)), rtol=0.01)


def test_one_image_of_areas_without_an_arf_gives_photon_fluxes_and_a_warning(tmp_path, counts):
    image = 1e5 * vignetting(1)[0]
    cube = load(counts, exposure_map=write_planes(tmp_path / "map.fits", image, "cm**2 s"))
    np.testing.assert_allclose(predicted(cube, 0)[3], -0.5 * image, rtol=0.01)
    np.testing.assert_allclose(cube.exposure, image)
    assert noted(cube, "Warning: map.fits gives one effective area")


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"CRVAL1": 200.0}, "another sky"), ({"edges": EDGES + 2}, "covers 3:7keV, and the band is 1:5keV")],
)
def test_a_map_of_another_sky_or_band_is_refused(tmp_path, counts, options, cause):
    with pytest.raises(InputError, match=f"wrong.fits.*{cause}"):
        load(counts, exposure_map=write_planes(tmp_path / "wrong.fits", np.ones(SHAPE), "s", **options))
