"""Long event lists, against short ones and against NumPy's histogram."""

from dataclasses import replace

import numpy as np
import pytest

from support.observations import event_wcs, flat_field, write_events
from support.on_disk import both
from unweave.core.data import event_store, limits
from unweave.core.data.cube import totals
from unweave.core.data.event_binning import EventBinning
from unweave.core.data.event_channels import choose_channels
from unweave.core.data.preparation import Preparation
from unweave.core.io import event_file, opened
from unweave.core.io.contents import read_contents
from unweave.core.io.load import load, open_files

BINS = {"band": "1:5keV", "channel_width": "500eV", "pixel": 4}


@pytest.fixture
def events(tmp_path):
    x, y, energy = (column.astype(np.float32) for column in flat_field(60_000))
    x[::5000] = y[::5000] = 1
    energy[7::1000] = np.nan
    return write_events(tmp_path / "events.fits", x, y, energy=(energy, "eV")), (energy, y, x)


def lower_thresholds(monkeypatch):
    monkeypatch.setattr(event_store, "HELD_BYTES", 1000)
    monkeypatch.setattr(event_file, "CHUNK", 997)


def test_events_on_disk_are_counted_as_numpy_counts_them(events, monkeypatch):
    path, columns = events
    lower_thresholds(monkeypatch)
    monkeypatch.setattr(event_store, "SAMPLE", 5000)
    edges = np.linspace(480.5, 544.5, 17)
    truth, _ = np.histogramdd(np.array(columns, float).T, [np.linspace(1000, 5000, 9), edges, edges])
    for cube in both(path, **BINS):
        np.testing.assert_array_equal(cube.data, truth)
        np.testing.assert_array_equal(np.hstack([block.data for block in cube.blocks()]), truth.reshape(8, -1))
        assert any("12 events far outside" in note for note in cube.notes)


def test_the_defaults_and_a_merger_do_not_depend_on_the_chunks(events, tmp_path, monkeypatch):
    x, y, energy = flat_field(9000, seed=1)
    other = write_events(tmp_path / "other.fits", x.round(), y.round(), wcs=event_wcs(83.601), energy=(energy, "eV"))
    monkeypatch.setattr(event_store, "SAMPLE", 5000)
    whole = load([events[0], other])
    lower_thresholds(monkeypatch)
    chunked = load([events[0], other])
    assert (chunked.source, chunked.notes) == (whole.source, whole.notes)
    np.testing.assert_array_equal(chunked.data, whole.data)
    np.testing.assert_array_equal(chunked.valid, whole.valid)


def test_a_band_that_the_sample_misses_is_not_called_empty(tmp_path, monkeypatch):
    monkeypatch.setattr(event_store, "SAMPLE", 1000)
    x, y, energy = flat_field(20_000)
    energy[1::1000] = 7000
    cube = load(write_events(tmp_path / "events.fits", x, y, energy=(energy, "eV")), band="6:8keV", pixel=4)
    assert cube.data.sum() == 20


def test_a_long_list_has_a_sketch_like_its_cube(events, monkeypatch):
    monkeypatch.setattr(event_store, "SAMPLE", 15_000)
    files, preparation = (
        open_files(events[0]),
        Preparation(**BINS, region="physical; box(500,510,30,50,0)", background="none"),
    )
    assert files.sketch(preparation, lambda _: None) is None
    monkeypatch.setattr(opened, "SKETCH_ABOVE_EVENTS", 50_000)
    sketch, cube = files.sketch(preparation, lambda _: None), files.prepare(preparation)
    np.testing.assert_allclose(sketch.spectrum, cube.data.sum(axis=(1, 2)), rtol=0.15)
    np.testing.assert_array_equal(np.isfinite(sketch.image), cube.footprint)


@pytest.mark.parametrize(
    "choice", [BINS, {"band": "1:2,3:5keV", "channel_width": "70eV"}, {"band": "1:5keV", "channel_width": "3%"}]
)
def test_an_energy_on_or_beside_an_edge_finds_its_channel(events, choice):
    lists = read_contents([str(events[0])], Preparation(), [], lambda _: None).lists
    channels = choose_channels(lists, Preparation(**choice), lambda _: None)
    lo, hi = np.float32(channels.lo), np.float32(channels.hi)
    edges = np.r_[lo, hi, np.float32([1e-19, 1e19])]
    energy = np.r_[edges, np.nextafter(edges, np.float32(0)), np.nextafter(edges, np.float32(99))]
    inside = (energy[:, None] >= lo) & (energy[:, None] < hi)
    np.testing.assert_array_equal(channels.index(energy), np.where(inside.any(axis=1), inside.argmax(axis=1), -1))


@pytest.mark.parametrize("held", [limits.HELD_BYTES, 100])
def test_a_voxel_counts_exactly_beyond_what_float32_holds(events, monkeypatch, held):
    (read,) = read_contents([str(events[0])], Preparation(), [], lambda _: None).lists
    chunk, repeats = np.repeat(np.float32([[500, 520], [500, 520], [2.2, 3.2]]), (2**16 + 1, 1), axis=1), 261

    class Repeated:
        def __len__(self):
            return repeats * chunk.shape[1]

        def chunks(self):
            return [chunk] * repeats

    binning = EventBinning.choose([read], Preparation(**BINS), lambda _: None)
    monkeypatch.setattr(limits, "HELD_BYTES", held)
    cube = replace(binning, lists=[replace(read, store=Repeated())]).cube(np.ones((16, 16)), lambda _: None)
    assert cube.on_disk == (held == 100)
    assert [int(cube.data[2, 5, 5]), int(cube.data[4, 10, 10])] == [repeats * (2**16 + 1), repeats]
    assert totals(cube).image.sum() == len(Repeated())


def test_counting_the_events_of_a_narrow_band_can_be_cancelled(events):
    def cancel(_):
        raise KeyboardInterrupt

    lists = read_contents([str(events[0])], Preparation(), [], lambda _: None).lists
    with pytest.raises(KeyboardInterrupt):
        EventBinning.choose(lists, Preparation(band="1:1.1keV"), cancel)


def test_the_progress_moves_while_lists_are_merged(events, tmp_path, monkeypatch):
    lower_thresholds(monkeypatch)
    x, y, energy = flat_field(9000, seed=1)
    other, seen = write_events(tmp_path / "other.fits", x, y, wcs=event_wcs(83.601), energy=(energy, "eV")), []
    open_files([events[0], other], progress=seen.append)
    assert seen == sorted(seen)
    assert seen.count(max(seen)) == 1
