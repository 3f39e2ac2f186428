import numpy as np
import pytest

from support.observations import noted, warned, write_cube
from unweave.core.data import limits
from unweave.core.io.load import load

RANDOM = np.random.default_rng(0)
MAP = RANDOM.uniform(1, 2, (16, 20))
LINE = np.exp(-0.5 * ((np.arange(30) - 14) / 2.5) ** 2)[:, None, None] * MAP
NOISE = RANDOM.normal(0, 0.05, LINE.shape)
ZEROED = [0, 1, 15, 16, 29]


def zeroed(values):
    values = values.astype(np.float32)
    values[ZEROED] = 0
    values[:, :2] = np.nan
    return values


def dead_channels(cube):
    return np.flatnonzero(~np.broadcast_to(np.asarray(cube.valid), cube.shape).any(axis=(1, 2))).tolist()


@pytest.mark.parametrize("values", [LINE + NOISE, 100 + LINE + NOISE, 1e-17 * (LINE + NOISE)])
@pytest.mark.parametrize("on_disk", [False, True])
def test_planes_of_zeros_in_a_noisy_cube_are_masked(tmp_path, monkeypatch, values, on_disk):
    if on_disk:
        monkeypatch.setattr(limits, "held_bytes", lambda made=False: 0)
    path = write_cube(tmp_path / "cube.fits", zeroed(values), BUNIT="K")
    cube = load(path)
    assert (dead_channels(cube), cube.on_disk) == (ZEROED, on_disk)
    assert noted(cube, "channels 0 to 1, 15 to 16, 29")
    assert dead_channels(load(path, band="5018:5040")) == [5, 6]
    # Channels 14 and 15 are joined, and the one that was measured stands for both.
    np.testing.assert_allclose(load(path, channel_width=4).data[7, 2:], values[14, 2:], rtol=1e-6)


@pytest.mark.parametrize(
    "values",
    [
        np.where(LINE.max(axis=(1, 2), keepdims=True) > 0.1, LINE, 0),
        np.where((LINE + NOISE > 0.3) & (RANDOM.random(LINE.shape) > 0.5), LINE + NOISE, 0),
        RANDOM.poisson(20 * LINE),
        RANDOM.poisson(20 * LINE) / MAP,
    ],
    ids=["model", "clipped", "counts", "fluxes from counts"],
)
def test_zeros_that_are_data_stay(tmp_path, values):
    assert not values[0].any()
    cube = load(write_cube(tmp_path / "cube.fits", values.astype(np.float32)))
    assert cube.valid.all()
    assert not noted(cube, "Warning")


def test_an_empty_channel_among_many_counts_is_warned_of(tmp_path):
    cube = load(write_cube(tmp_path / "cube.fits", zeroed(RANDOM.poisson(5 + LINE)), BUNIT="count"))
    assert not dead_channels(cube)
    assert warned(cube, "0 to 1, 15 to 16, 29")
