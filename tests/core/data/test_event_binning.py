import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st

from support.observations import (
    event_wcs,
    flat_field,
    noted,
    total,
    write,
    write_cube,
    write_events,
    write_flat_field,
)
from unweave.core.data import limits
from unweave.core.errors import InputError
from unweave.core.io.load import load


@pytest.fixture
def path(tmp_path):
    return tmp_path / "events.fits"


@settings(derandomize=True, deadline=None, max_examples=40, database=None)
@given(
    seed=st.integers(0, 99),
    pixel=st.sampled_from([None, 0.5, 1, 2, 3, 7.2, 100]),
    width=st.sampled_from([None, "37eV", "0.5keV", "9keV", "12%"]),
    band=st.sampled_from([[(1, 5)], [(1.234, 3.21)], [(0.5, 2), (2.5, 2.9), (4, 9)]]),
)
def test_every_event_is_counted_at_its_own_energy_and_place_on_the_sky(tmp_path_factory, seed, pixel, width, band):
    x, y, ev = (values.astype(np.float32) for values in flat_field(600, seed))
    path = write_events(tmp_path_factory.getbasetemp() / "property.fits", x, y, energy=(ev, "eV"))
    cube = load(path, band=band, channel_width=width, pixel=pixel)
    kev = ev.astype(float) / 1000
    assert total(cube) == sum(np.count_nonzero((kev >= lo) & (kev < hi)) for lo, hi in band)
    column, row = np.rint(cube.wcs.all_world2pix(*event_wcs().all_pix2world(x, y, 1), 0)).astype(int)
    channel, event = np.nonzero((kev >= cube.spectral.lo.value[:, None]) & (kev < cube.spectral.hi.value[:, None]))
    expected = np.zeros(cube.shape)
    np.add.at(expected, (channel, row[event], column[event]), 1)
    np.testing.assert_array_equal(cube.data, expected)


def test_whole_pixels_make_no_stripes(path):
    y, x = (np.indices((60, 60)).reshape(2, -1) + 481).astype(np.int16)
    cube = load(write_events(path, x, y, energy=(np.linspace(1e3, 5e3, len(x)), "eV")), band="0.5:6", pixel=2.7)
    assert (cube.data.sum(axis=0) == 9).all()
    assert noted(cube, "Pixels are 3″ wide")


def test_the_field_of_view_keeps_empty_pixels_inside_it_and_masks_those_outside(path):
    x, y, ev = flat_field(5000)
    inside = abs(x - 512.5) + abs(y - 512.5) < 32
    cube = load(write_events(path, x[inside], y[inside], energy=(ev[inside], "eV")), band="1:5", pixel=1)
    column, row = event_wcs().all_world2pix(*cube.wcs.all_pix2world(*np.indices(cube.shape[1:])[::-1], 0), 1)
    distance = abs(column - 512.5) + abs(row - 512.5)
    assert (cube.data.sum(axis=0)[distance < 27] == 0).mean() > 0.2
    assert cube.footprint[distance < 27].all()
    assert not cube.footprint[distance > 35].any()
    assert total(cube) == inside.sum()


def test_defaults_get_finer_with_more_events(path):
    shapes = []
    for count in (10_000, 400_000):
        x, y, ev = flat_field(count, side=1000)
        cube = load(write_events(path, x, y, energy=(ev, "eV")), background="none")
        assert total(cube) == count
        assert 2 < count / cube.footprint.sum() < 30
        shapes.append(cube.shape)
    assert all(np.greater(shapes[1], shapes[0]))


def test_regions_include_and_exclude(path):
    x, y, ev = flat_field(20_000)
    write_events(path, x, y, energy=(ev, "eV"))
    ra, dec = event_wcs().all_pix2world(510.5, 500.5, 1)
    cube = load(path, band="1:5", pixel=2, region=f'icrs; box({ra},{dec},20",12",0)\nphysical; -box(510.5,500.5,4,4,0)')
    dx, dy = abs(x - 510.5), abs(y - 500.5)
    assert total(cube) == cube.data.sum() == np.count_nonzero((dx < 10) & (dy < 6) & ~((dx < 2) & (dy < 2)))
    assert cube.footprint.sum() == 56
    with pytest.raises(InputError, match="outside the field"):
        load(path, region='icrs; circle(84,-62,10")')


def test_lists_with_different_pointings_and_pixels_merge_on_one_sky(tmp_path):
    paths, source = [], event_wcs().all_pix2world(511, 521, 1)
    for seed, wcs in enumerate((event_wcs(), event_wcs(83.603, -61.999, 0.9))):
        x, y, ev = flat_field(3000, seed)
        x[:300], y[:300] = wcs.all_world2pix(*source, 1)
        paths.append(write_events(tmp_path / f"{seed}.fits", x, y, wcs=wcs, energy=(ev, "eV")))
    cube = load(paths, band="1:5", pixel=1)
    column, row = np.rint(cube.wcs.all_world2pix(*source, 0)).astype(int)
    assert cube.data[:, row, column].sum() >= 600
    assert (total(cube), cube.observation.exposure) == (6000, 2000)


def test_what_cannot_be_merged_is_refused(path, tmp_path):
    write_flat_field(path)
    with pytest.raises(InputError, match="twice"):
        load([path, path])
    with pytest.raises(InputError, match="another part of the sky"):
        load([path, write_flat_field(tmp_path / "far.fits", wcs=event_wcs(90, -50))])
    with pytest.raises(InputError, match="Several files"):
        load([path, write_cube(tmp_path / "cube.fits")])


def test_an_exposure_map_on_a_turned_grid_sets_the_field_of_view(path, tmp_path):
    grid = event_wcs(arcsec=0.7)
    grid.wcs.crpix, grid.wcs.pc = (100, 100), [[0.8, -0.6], [0.6, 0.8]]
    x, _ = event_wcs().all_world2pix(*grid.all_pix2world(*np.indices((220, 220))[::-1], 0), 1)
    image = fits.PrimaryHDU(np.where(x < 526.5, x, np.nan), grid.to_header())
    cube = load(write_flat_field(path), band="1:5", pixel=4, exposure_map=write(tmp_path / "map.fits", image))
    np.testing.assert_allclose(cube.exposure[:, :11], np.tile(482.5 + 4 * np.arange(11), (16, 1)), atol=0.15)
    np.testing.assert_allclose(cube.exposure[:, 11], 525.5 / 2, rtol=0.1)
    assert cube.footprint.sum(axis=0).tolist() == [16] * 12 + [0] * 4
    assert (cube.exposure_unit, cube.counts) == ("s", True)
    assert total(cube) == np.count_nonzero(flat_field(20_000)[0] < 528.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"band": "6:8keV"}, r"empty.*within 1:5keV"),
        ({"band": "3:2keV"}, "empty"),
        ({"band": "3"}, "LO:HI"),
        ({"band": "0:1e308"}, "LO:HI"),
        ({"region": "image; circle(5,5,nan)"}, "region"),
        ({"region": "~nobody-at-all/a.reg"}, "no region file"),
        ({"band": "1:2 parsnips"}, "not a unit"),
        ({"band": "1:2 kg"}, "cannot be converted"),
        ({"band": "0:5", "spacing": "log"}, "above zero"),
        ({"channel_width": 0}, "must be positive"),
        ({"channel_width": "3 km/s"}, "unit like keV"),
        ({"channel_width": "1e-6eV"}, "--channel-width .* would fit"),
        ({"pixel": -1}, "--pixel"),
        ({"pixel": float("nan")}, "pixel"),
        ({"pixel": 1e-4}, "would fit: --pixel"),
    ],
)
def test_bad_choices_name_the_way_out(path, options, message):
    with pytest.raises(InputError, match=message):
        load(write_flat_field(path, 500), **options)


@pytest.mark.parametrize("kind", ["events", "cube"])
def test_the_pixel_size_offered_for_a_cube_too_large_does_fit(path, monkeypatch, kind):
    write_flat_field(path, 2000) if kind == "events" else write_cube(path, np.ones((40, 64, 64), np.int16))
    monkeypatch.setattr(limits, "memory_budget", lambda: 100_000)
    with pytest.raises(InputError, match="half of the memory") as caught:
        load(path, pixel=1)
    offered = float(str(caught.value).partition("--pixel ")[2].partition(". ")[0])
    assert load(path, pixel=offered).data.nbytes < 100_000
