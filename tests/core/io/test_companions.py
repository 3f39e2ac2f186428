"""Which extensions give a cube its noise and its mask."""

import numpy as np
import pytest
from astropy.io import fits

from support.observations import SKY, VALUES, WAVE, header, noted, write, write_cube
from unweave.core.errors import InputError
from unweave.core.io.load import load

PLANE_FLAGS = np.array([0, 1, 2, 3, 1024, 2**15])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "cube.fits"


def science(name="DATA", **cards):
    return fits.ImageHDU(VALUES, header(SKY, WAVE, cards), name=name)


def filled(name, values, dtype="f4", **cards):
    planes = np.broadcast_to(np.reshape(values, (-1, 1, 1)), VALUES.shape)
    return fits.ImageHDU(planes.astype(dtype), header(cards), name=name)


def masked_planes(cube):
    return np.flatnonzero(~np.broadcast_to(cube.valid, cube.shape).all(axis=(1, 2))).tolist()


@pytest.mark.parametrize(
    ("data", "noise"),
    [
        (science("FLUX"), filled("SIG", 2)),
        (science("FLUX"), filled("INVERSE_VARIANCE", 0.25)),
        (science("OBJ", ERRDATA="W"), filled("W", 0.25, HDUCLAS3="INVMSE")),
        (science("OBJ", ERREXT="SKY_ERR"), filled("SKY_ERR", 2)),
        (science("OBJ"), filled("N", 4, HDUCLAS2="ERROR", HDUCLAS3="MSE")),
    ],
)
def test_the_noise_that_a_name_or_a_card_declares(path, data, noise):
    cube = load(write(path, data, noise))
    np.testing.assert_array_equal([cube.data, cube.variance], [VALUES, 4 + 0 * VALUES])


def test_the_extension_that_the_header_names_comes_before_a_likely_name(path):
    write(path, science(ERRDATA="GOOD"), filled("ERR", 9), filled("GOOD", 2, HDUCLAS3="RMSE"))
    assert (load(path).variance == 4).all()


@pytest.mark.parametrize(
    ("data", "note", "choice"),
    [(science(), "--noise-kind W=error", "w=error"), (science(ERRDATA="W"), "Warning", "error")],
)
def test_noise_of_an_unknown_kind_is_pointed_out_and_waits_for_the_user(path, data, note, choice):
    cube = load(write(path, data, filled("W", 2)))
    assert (cube.variance, noted(cube, note)) == (None, True)
    assert (load(path, noise_kind=choice).variance == 4).all()


@pytest.mark.parametrize(
    ("kind", "variance"), [("variance", 2), ("error", 4), ("inverse-variance", 0.5), ("inverse error", 0.25)]
)
def test_the_user_overrules_the_kind_of_noise(path, tmp_path, kind, variance):
    np.savez(tmp_path / "cube.npz", data=VALUES, var=2 + 0 * VALUES)
    for file in (write(path, science(), filled("ERR", 2, HDUCLAS3="RMSE")), tmp_path / "cube.npz"):
        assert (load(file, noise_kind=kind).variance == variance).all()
        assert load(file, noise_kind="none").variance is None


@pytest.mark.parametrize("dtype", ["i2", "u2", "i4", "u4", "u8", "f4"])
def test_the_user_chooses_the_flags_that_mask(path, dtype):
    write(path, science(QUALDATA="DQI"), filled("DQI", PLANE_FLAGS, dtype))
    assert masked_planes(cube := load(path)) == [1, 2, 3, 4, 5]
    assert noted(cube, "1 (33.3%), 2 (33.3%), 1024 (16.7%), 32768 (16.7%)")
    expected = {1024: [4], "0x401": [1, 3, 4], (2, 1024): [2, 3, 4], "~2": [1, 3, 4, 5], ~2: [1, 3, 4, 5], 0: []}
    for bits, planes in (expected | {"~1,32768": [2, 3, 4], "none": [], "zero": [0]}).items():
        assert masked_planes(load(path, mask_bits=bits)) == planes, bits


def test_the_flags_that_the_file_calls_bad_are_the_default(path):
    write(path, science(), filled("Q", PLANE_FLAGS, "i4", HDUCLAS2="QUALITY", QUALMASK=2**32 - 2))
    assert masked_planes(load(path)) == [2, 3, 4, 5]
    assert masked_planes(load(path, mask_bits="all")) == [1, 2, 3, 4, 5]


def test_a_mask_of_good_values_under_any_name(path, tmp_path):
    good = np.arange(80).reshape(8, 10) > 20
    np.savez(tmp_path / "cube.npz", data=VALUES, use=good)
    for file in (write_cube(path, VALUES, fits.ImageHDU(good.astype("u1"), name="USE")), tmp_path / "cube.npz"):
        np.testing.assert_array_equal(load(file, mask_bits="USE=zero").footprint, good)


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ({"noise_kind": "loud"}, "kind of noise"),
        ({"noise_kind": "error"}, "as in --noise-kind W=error"),
        ({"noise_kind": "X=error"}, r"no extension X \(--noise-kind\)"),
        ({"noise_kind": "DATA=error"}, "another image"),
        ({"mask_bits": 4}, "No usable flags"),
        ({"mask_bits": "W=2"}, "masks every value"),
        ({"mask_bits": [0, 3, 10]}, "1,8,1024 for bits 0, 3 and 10"),
        ({"mask_bits": "some"}, "--mask-bits"),
        ({"mask_bits": 2**70}, "--mask-bits"),
    ],
)
def test_a_choice_that_cannot_be_followed_is_refused(path, choice, message):
    with pytest.raises(InputError, match=message):
        load(write(path, science(), filled("W", 2)), **choice)
