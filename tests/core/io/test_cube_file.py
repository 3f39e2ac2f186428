import bz2
import gzip
from itertools import permutations

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from support.observations import SKY, VALUES, WAVE, WAVELENGTHS, header, noted, warned, write, write_cube
from unweave.core.errors import AmbiguousInputError, InputError
from unweave.core.io.load import load, open_files

STOKES = {"CTYPE4": "STOKES", "CRVAL4": 2.0, "CRPIX4": 1.0, "CDELT4": -1.0}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "cube.fits"


def science(values=VALUES, name="SCI", **cards):
    return fits.ImageHDU(values, header(SKY, WAVE, cards), name=name)


def assert_plain(cube):
    np.testing.assert_array_equal(cube.data, VALUES)
    np.testing.assert_allclose(cube.spectral.centers.to_value("Angstrom"), WAVELENGTHS)
    np.testing.assert_allclose(
        cube.wcs.pixel_to_world_values(9, 2), WCS(header(SKY)).pixel_to_world_values(9, 2), 1e-13
    )


def test_a_plain_cube_is_native_float32_with_one_mask_plane(path):
    cube = load(write_cube(path, BUNIT="K", OBJECT="M 1", BMAJ=0.001, BMIN=0.0005, BPA=30))
    assert_plain(cube)
    assert cube.data.dtype == np.float32
    assert cube.valid.shape == (1, 8, 10)
    assert cube.valid.all()
    assert (cube.unit, cube.density, cube.counts, cube.background, cube.notes) == ("K", True, False, None, ())
    assert (cube.observation.target, cube.observation.beam) == ("M 1", (0.001, 0.0005, 30))


@pytest.mark.parametrize("order", list(permutations((1, 2, 3, 4))))
def test_axes_are_found_by_type_in_any_order(path, order):
    """Axis order[i] of the usual x, y, channel, Stokes becomes axis i + 1. Stokes I is the second plane."""
    cards = {
        f"{key[:-1]}{order.index(int(key[-1])) + 1}" if key[-1].isdigit() else key: value
        for key, value in (SKY | WAVE | STOKES).items()
    }
    values = np.stack([-VALUES, VALUES]).transpose([4 - axis for axis in order[::-1]])
    cube = load(write(path, fits.PrimaryHDU(values, header(cards)), fits.ImageHDU(abs(values) / 2, name="VAR")))
    assert_plain(cube)
    np.testing.assert_array_equal(cube.variance, VALUES / 2)
    assert noted(cube, "Stokes I was taken")


def test_idle_axes_and_cards_for_absent_axes_are_ignored(path):
    assert_plain(load(write_cube(path, VALUES[None], CTYPE4="", CDELT4=0.0)))
    assert_plain(load(write_cube(path, WCSAXES=4, **STOKES)))


def test_a_cube_without_stokes_i_says_what_was_taken(path):
    assert warned(load(write_cube(path, VALUES[None], **STOKES)), "Stokes I")


def test_two_long_axes_besides_the_sky_are_refused(path):
    with pytest.raises(InputError, match=r"2 \(TIME\)"):
        load(write_cube(path, np.stack([VALUES, VALUES]), CTYPE4="TIME"))


@pytest.mark.parametrize(
    ("name", "stored", "cards"),
    [
        ("STAT", 4.0, {}),
        ("VAR", 4.0, {}),
        ("IVAR", 0.25, {}),
        ("ERR", 2.0, {}),
        ("SCI_ERR", 2.0, {}),
        ("ERROR", 4.0, {"HDUCLAS3": "MSE"}),
        ("UNCERT", 0.25, {"UTYPE": "InverseVariance"}),
    ],
)
def test_noise_becomes_variance_by_its_name(path, name, stored, cards):
    cube = load(write(path, science(), fits.ImageHDU(np.full_like(VALUES, stored), header(cards), name=name)))
    assert_plain(cube)
    assert (cube.variance == 4).all()
    assert noted(cube, f"variance comes from extension {name}")


def test_every_way_of_marking_a_bad_voxel(path):
    values, weights, flags = VALUES.copy(), np.ones_like(VALUES), np.zeros(VALUES.shape, np.uint32)
    plane = np.zeros((8, 10), np.int16)
    values[0, 0, 0], values[1, 1, 1], weights[2, 2, 2], weights[3, 3, 3] = np.nan, -np.inf, 0, np.nan
    flags[4, 4, 4], plane[5, 5] = 2**31, 1
    extras = [fits.ImageHDU(array, name=name) for name, array in (("IVAR", weights), ("DQ", flags), ("MASK", plane))]
    cube = load(write(path, science(values, "FLUX"), *extras, fits.ImageHDU(weights, name="WMAP")))
    expected = {(i, i, i) for i in range(5)} | {(i, 5, 5) for i in range(6)}
    assert set(map(tuple, np.argwhere(~cube.valid))) == expected
    assert noted(cube, "11 blank or flagged")


def test_a_variance_of_zeros_is_left_out(path):
    cube = load(write(path, science(), fits.ImageHDU(0 * VALUES, name="ERR")))
    assert cube.variance is None
    assert noted(cube, "ERR was not used")


@pytest.mark.parametrize("packing", ["none", "gzip", "bzip2", "tiles"])
def test_scaled_integers_with_blanks_under_any_compression_and_name(path, packing):
    raw = (2 * (VALUES - 50)).astype(np.int16)
    raw[1, 2, 3] = -999
    hdu = (fits.CompImageHDU if packing == "tiles" else fits.ImageHDU)(raw, header(SKY, WAVE))
    hdu.header.update(BSCALE=0.5, BZERO=50.0, BLANK=-999)
    write(path, hdu)
    path.write_bytes({"gzip": gzip.compress, "bzip2": bz2.compress}.get(packing, bytes)(path.read_bytes()))
    cube = load(path)
    assert np.argwhere(~cube.valid).tolist() == [[1, 2, 3]]
    np.testing.assert_array_equal(cube.data[cube.valid], VALUES[cube.valid])


def test_tiny_errors_survive_squaring(path):
    cube = load(write(path, science(VALUES * 1e-20), fits.ImageHDU(np.full_like(VALUES, 1e-25), name="ERR")))
    assert cube.data.dtype == np.float32
    np.testing.assert_allclose(cube.variance, 1e-50, rtol=1e-6)


@pytest.mark.parametrize(
    ("values", "dtype"),
    [
        (VALUES.astype(float) / 7, np.float32),
        (VALUES.astype(float) * 1e-60, np.float64),
        (VALUES.astype(float) * 1e45, np.float64),
        (VALUES.astype(float) + 1e10, np.float64),
        (VALUES.astype(np.int64) * 2**24 + 1, np.float64),
    ],
)
def test_float32_unless_it_would_lose_the_values(path, values, dtype):
    cube = load(write_cube(path, values))
    assert cube.data.dtype == dtype
    np.testing.assert_allclose(cube.data, values, rtol=1e-7 if dtype == np.float32 else 0)


def test_several_cubes_ask_which_and_each_keeps_its_own_variance(path):
    hdus = [
        science(),
        science(2 * VALUES),
        fits.ImageHDU(VALUES + 1, name="VAR"),
        fits.ImageHDU(VALUES + 2, name="VAR"),
    ]
    for hdu, version in zip(hdus, (1, 2, 1, 2), strict=True):
        hdu.ver = version
    write(path, *hdus)
    with pytest.raises(AmbiguousInputError, match="--extension") as caught:
        load(path)
    assert (caught.value.option, caught.value.choices) == ("extension", ("1", "2"))
    for extension in (2, "sci,2"):
        cube = load(path, extension=extension)
        np.testing.assert_array_equal([cube.data, cube.variance], [2 * VALUES, VALUES + 2])
    with pytest.raises(InputError, match="no extension FLUX"):
        load(path, extension="FLUX")


def test_a_model_beside_the_data_does_not_take_their_variance(path):
    write(path, science(3 * VALUES, "MODEL"), science(name="DATA"), fits.ImageHDU(VALUES, name="STAT"))
    assert_plain(load(path))
    assert load(path, extension="MODEL").variance is None


def test_coordinates_in_the_primary_header_serve_an_extension_without_any(path):
    assert_plain(load(write(path, fits.PrimaryHDU(header=header(SKY, WAVE)), fits.ImageHDU(VALUES, name="SCI"))))


def test_broken_cards_elsewhere_do_no_harm(path):
    write_cube(path, OBSERVER="xxxx", AIRMASS=1.25, CDELT1A=1.0)
    raw = path.read_bytes().replace(b"'xxxx    '", b"'Andr\xe9\x00   ").replace(b"1.25", b"1.2.")
    path.write_bytes(raw)
    assert_plain(load(path))
    assert "Andr?" in open_files(path).headers["PRIMARY"]


@pytest.mark.parametrize(("primary", "own"), [({"NEXTEND": 2}, {}), ({}, {"ERRDATA": "STAT"})])
def test_a_file_cut_between_two_extensions_gives_a_warning(path, primary, own):
    data = science()
    data.header.update(own)
    write(path, fits.PrimaryHDU(header=fits.Header(primary)), data, fits.ImageHDU(VALUES, name="STAT"))
    assert not noted(load(path), "cut short")
    with fits.open(path) as hdus:
        end = hdus.fileinfo(2)["hdrLoc"]
    path.write_bytes(path.read_bytes()[:end])
    assert noted(load(path), "cut short")


def test_a_mask_of_ones_is_left_out_and_a_placeholder_error_masks_its_voxel(path):
    values = np.ones((40, 3, 3), np.float32)
    errors = values.copy()
    errors[1, 1, 1] = 1e30
    cube = load(write(path, science(values), fits.ImageHDU(errors, name="ERR"), fits.ImageHDU(values, name="MASK")))
    assert np.argwhere(~cube.valid).tolist() == [[1, 1, 1]]
    assert noted(cube, "MASK was not used")
