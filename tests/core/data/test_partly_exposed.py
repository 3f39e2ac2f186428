"""A soft source on a hard, flat background that outweighs it, seen through detectors with edges and gaps."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage

from support.observations import event_wcs, noted, warned, write, write_cube, write_events
from unweave.core import export, load, separate, verdict
from unweave.core.data import limits
from unweave.core.data.cube import Cube
from unweave.core.data.partly_exposed import trimmed, untrimmed
from unweave.core.products.reloading import reload_cube

BINS = {"band": "1:5", "channel_width": 0.5}
SOFT = np.arange(1, 17) ** -1.5 / np.sum(np.arange(1, 17) ** -1.5)
MIDDLE = 500.5


def turned(x, y):
    return 0.88 * x + 0.475 * y, 0.88 * y - 0.475 * x


def dithered(x, y):
    u, v = turned(x, y)
    edges = np.clip((150 - np.maximum(abs(u), abs(v))) / 12, 0, 1)
    return edges * np.clip(0.3 + abs(u - 90) / 12, 0, 1)


DETECTORS = {
    "square": lambda x, y: np.maximum(abs(x), abs(y)) < 194,
    "round": lambda x, y: np.hypot(x, y) < 190,
    "turned": lambda x, y: np.abs(turned(x, y)).max(axis=0) < 145,
    "gaps": lambda x, y: (abs(x - 100) > 6) & (abs(y + 140) > 6),
    "columns": lambda x, y: (abs(x - 121) > 1) & ((abs(x + 90) > 1.5) | (y < 0)),
    "dithered": dithered,
    "holes": lambda x, y: (np.hypot(x - 120, y + 100) > 25) & (np.hypot(x + 140, y) > 15),
}


def observe(detector):
    """x and y from the middle, eV, and which events are the source's."""
    random = np.random.default_rng(11)
    source = np.arange(220_000) < 20_000
    x, y = np.where(source, random.normal(0, 22, (2, len(source))), random.uniform(-200, 200, (2, len(source))))
    ev = 1000 + 4000 * random.random(len(x)) ** np.where(source, 3, 1)
    kept = random.random(len(x)) < DETECTORS[detector](x, y)
    return x[kept], y[kept], ev[kept], source[kept]


def events_of(tmp_path, detector):
    x, y, ev, _ = observe(detector)
    return write_events(tmp_path / "events.fits", x + MIDDLE, y + MIDDLE, energy=(ev, "eV"))


def cube_of(tmp_path, detector):
    x, y, ev, _ = observe(detector)
    sky = np.arange(-220, 221, 4)
    counts = np.histogramdd([ev, y, x], [np.linspace(1000, 5000, 9), sky, sky])[0]
    return write_cube(tmp_path / "cube.fits", counts.astype(np.int16), BUNIT="count")


def map_of(tmp_path, exposure):
    y, x = np.indices((440, 440)) - 219.5
    wcs = event_wcs()
    wcs.wcs.crpix = 220, 220
    image = exposure(x, y) * (np.maximum(abs(x), abs(y)) < 200)
    return write(tmp_path / "map.fits", fits.PrimaryHDU(image.astype(np.float32), wcs.to_header()))


def assert_right(cube, detector):
    result = separate(cube, 1)
    assert np.nansum(result.maps) == pytest.approx(observe(detector)[3].sum(), rel=0.12)
    assert noted(result, "only partly exposed")
    assert not noted(result, "Warning")


@pytest.mark.parametrize("detector", DETECTORS)
@pytest.mark.parametrize("pixel", [5, 9])
def test_the_flux_from_an_event_list(tmp_path, detector, pixel):
    assert_right(load(events_of(tmp_path, detector), pixel=pixel, **BINS), detector)


@pytest.mark.parametrize("detector", ["gaps", "dithered"])
def test_with_an_exposure_map_only_pixels_without_exposure_are_masked(tmp_path, detector):
    exposure = map_of(tmp_path, DETECTORS[detector])
    cube = load(events_of(tmp_path, detector), pixel=9, exposure_map=exposure, **BINS)
    np.testing.assert_array_equal(cube.footprint, cube.exposure > 0)
    assert (cube.instrument.exposure.at()[0, cube.footprint.ravel()] < 0.5).sum() > 40
    assert np.nansum(separate(cube, 1).maps) == pytest.approx(observe(detector)[3].sum(), rel=0.12)


def test_the_flux_in_a_region_across_the_edge(tmp_path):
    assert_right(load(events_of(tmp_path, "turned"), pixel=9, region="physical; circle(540,520,150)", **BINS), "turned")


@pytest.mark.parametrize(("detector", "pixel"), [("round", None), ("gaps", 3), ("dithered", 2)])
def test_the_flux_from_a_cube_that_is_zero_outside_the_field(tmp_path, detector, pixel):
    assert_right(load(cube_of(tmp_path, detector), pixel=pixel, background="auto"), detector)


def test_a_background_region_across_a_gap_and_the_edge(tmp_path):
    cube = load(events_of(tmp_path, "gaps"), pixel=9, background="physical; circle(630,380,90)", **BINS)
    assert cube.background.sum() == pytest.approx(200_000 * (9 / 400) ** 2, rel=0.02)


def test_a_cube_on_disk_gets_the_same_mask_and_stays_there(tmp_path, monkeypatch):
    path = cube_of(tmp_path, "gaps")
    held = load(path, background="auto")
    monkeypatch.setattr(limits, "held_bytes", lambda made=False: 0)
    cube = load(path, background="auto")
    assert cube.on_disk
    assert not cube.channel_masked
    np.testing.assert_array_equal(cube.footprint, held.footprint)
    np.testing.assert_allclose(separate(cube, 1).maps, separate(held, 1).maps, atol=1e-2)


@pytest.mark.parametrize(("loaded", "run"), [("auto", "none"), ("none", "auto")])
def test_a_run_that_changes_the_background_has_the_pixels_of_its_source(tmp_path, loaded, run):
    result = separate(load(events_of(tmp_path, "gaps"), pixel=9, background=loaded, **BINS), 2, background=run)
    np.testing.assert_array_equal(reload_cube(result).footprint, np.isfinite(result.maps[0]))
    assert np.isfinite(result.maps).all() == (run == "none") != noted(result, "partly exposed")


def test_an_exposure_that_falls_off_is_not_masked(tmp_path):
    exposure = map_of(tmp_path, lambda x, y: 1 - (x**2 + y**2) / 300**2)
    cube = load(events_of(tmp_path, "square"), pixel=9, exposure_map=exposure, **BINS)
    assert cube.footprint[1:-1, 1:-1].all()


def test_too_few_whole_pixels_are_warned_of(tmp_path):
    assert noted(load(cube_of(tmp_path, "square"), pixel=40, background="auto"), "Warning: most pixels")


Y, X = (np.indices((90, 90)) - 45) / 45
RADIUS, LANE = np.hypot(X, Y), abs(X - 0.4 * Y) < 0.05
LUMPS = ndimage.gaussian_filter(np.random.default_rng(3).normal(size=X.shape), 1.5)


def counted(emission, background, exposure=1):
    rate = (background / 16 + SOFT[:, None, None] * emission) * exposure
    return trimmed(replace(Cube.from_array(np.random.default_rng(5).poisson(rate)), counts=True, background="flat"))


@pytest.mark.parametrize("background", [0.3, 4, 100])
@pytest.mark.parametrize(
    "emission",
    [0 * X, 120 * np.exp(-(RADIUS**2) / 0.15), 80 * (RADIUS < 0.7) * ~LANE, 80 * (abs(RADIUS - 0.5) < 0.2)],
    ids=["nothing", "halo", "lane", "shell"],
)
def test_faint_sky_and_dark_structure_in_a_source_stay(emission, background):
    cube = counted(emission, background)
    assert cube.footprint.all()
    assert not cube.notes


@pytest.mark.parametrize(
    "emission",
    [40 * ~LANE, 40 * (np.hypot(X - 0.3, Y) > 0.2), 20 * np.exp(0.7 * LUMPS / LUMPS.std())],
    ids=["lane", "cavity", "lumps"],
)
def test_dark_structure_in_emission_that_fills_the_field_stays_with_a_warning(emission):
    cube = counted(emission, 5)
    assert cube.footprint.all()
    assert warned(cube, "darker")


def test_knots_that_fade_towards_the_edges_make_no_rim():
    knots = np.sin(np.linspace(0, 3 * np.pi, 21)) ** 2
    assert counted(1000 * np.outer(knots, knots), 5).footprint.all()


def test_a_gap_is_masked_in_the_faint_sky_and_not_where_a_source_outshines_it():
    cube = counted(300 * (RADIUS < 0.4), 5, np.where(LANE, 0.5, 1))
    assert cube.footprint[RADIUS < 0.35].all()
    assert cube.footprint[LANE & (RADIUS > 0.5)].mean() < 0.02
    assert cube.footprint[abs(X - 0.4 * Y) > 0.1].all()
    assert noted(cube, "taken for gaps")


def test_a_result_that_kept_the_partly_exposed_pixels_still_finds_its_cube(tmp_path):
    cube = load(events_of(tmp_path, "gaps"), **BINS)
    result = separate(untrimmed(cube), 1)
    assert np.isfinite(result.maps[0]).sum() > cube.footprint.sum()
    np.testing.assert_array_equal(reload_cube(result).footprint, np.isfinite(result.maps[0]))
    assert export(result, tmp_path / "out", products=["residual", "spectra"], region="image; circle(20,20,8)")


def test_a_verdict_sees_the_pixels_that_its_run_did(tmp_path):
    cube = load(events_of(tmp_path, "gaps"), background="none", **BINS)
    result = separate(cube, 1, background="auto")
    np.testing.assert_array_equal(np.isnan(verdict(cube, result).by_pixel), np.isnan(result.maps[0]))


def test_an_export_takes_the_background_of_the_run_and_not_of_the_cube(tmp_path):
    cube = load(events_of(tmp_path, "gaps"), **BINS)
    result = separate(cube, 2, background="none")
    given, read = (
        export(result, tmp_path / name, products=["spectra"], region="image; circle(20,20,8)", cube=each)[1]
        for name, each in (("given", cube), ("read", None))
    )
    assert given.read_text("utf-8") == read.read_text("utf-8")
