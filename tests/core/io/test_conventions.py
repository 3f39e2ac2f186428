import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from support.observations import SKY, VALUES, WAVELENGTHS, ebounds, header, noted, warned, write, write_cube
from unweave.core.io.load import load


@pytest.fixture
def path(tmp_path):
    return tmp_path / "cube.fits"


@pytest.mark.parametrize(
    ("placeholder", "dtype"), [(-9999, "f4"), (-999.9, "f4"), (-999.9, "f8"), (-1e30, "f4"), (-32768, "i2")]
)
def test_an_undeclared_placeholder_is_masked_and_stays_out_of_bins(path, placeholder, dtype):
    values = VALUES.astype(dtype)
    values[:, :, :2] = placeholder
    cube = load(write_cube(path, values))
    np.testing.assert_array_equal(cube.valid[0], np.broadcast_to(np.arange(10) >= 2, (8, 10)))
    assert noted(cube, "mark missing data")
    binned = load(path, channel_width=4)
    assert binned.data[np.broadcast_to(binned.valid, binned.data.shape)].sum() == VALUES[:, :, 2:].sum()


@pytest.mark.parametrize(("lowest", "offset"), [(-999, 900), (-5432.1, 0)])
def test_a_low_measurement_is_no_placeholder(path, lowest, offset):
    values = VALUES - offset
    values[0, 0, 0] = lowest
    assert load(write_cube(path, values)).valid.all()


@pytest.mark.parametrize(
    ("name", "unit", "stored"),
    [
        ("ERR", "mJy/beam", 2000),
        ("RMS", "JY/BEAM", 2),
        ("FLUXERR", "", 2),
        ("VAR", "mJy2/beam2", 4e6),
        ("VAR", "mJy/beam", 4e6),
        ("VAR", "Jy/beam", 4),
        ("IVAR", "beam2/mJy2", 0.25e-6),
    ],
)
def test_noise_is_converted_to_the_unit_of_the_data(path, name, unit, stored):
    noise = fits.ImageHDU(np.full_like(VALUES, stored), header(BUNIT=unit), name=name)
    np.testing.assert_allclose(load(write_cube(path, VALUES, noise, BUNIT="Jy/beam")).variance, 4, rtol=1e-6)


def test_noise_in_an_unrelated_unit_gives_a_warning(path):
    noise = fits.ImageHDU(np.ones_like(VALUES), header(BUNIT="K"), name="ERR")
    assert noted(load(write_cube(path, VALUES, noise, BUNIT="Jy/beam")), 'Warning: the error is in "K"')


def test_a_mask_that_marks_the_good_values_gives_a_warning(path):
    good = np.ones((8, 10), np.int16)
    good[:2] = 0
    assert noted(load(write_cube(path, VALUES, fits.ImageHDU(good, name="MASK"))), "MASK masks 75%")
    assert not noted(load(write_cube(path, VALUES, fits.ImageHDU(1 - good, name="MASK"))), "Warning")
    assert not noted(load(write_cube(path, VALUES * (1 - good), fits.ImageHDU(good, name="MASK"))), "Warning")


def test_listed_wavelengths_win_over_a_header_that_approximates_them(path):
    listed = WAVELENGTHS + 0.2 * np.arange(6) ** 2
    cube = load(write_cube(path, VALUES, fits.ImageHDU(listed, header(BUNIT="Angstrom"), name="WAVE"), CTYPE3="AWAV"))
    np.testing.assert_allclose(cube.spectral.centers.to_value("Angstrom"), listed)
    assert cube.spectral.kind == "air wavelength"
    assert noted(cube, "disagree")
    assert not noted(load(write_cube(path, VALUES, fits.ImageHDU(WAVELENGTHS, name="WAVE"))), "Warning")


@pytest.mark.parametrize(
    ("listed", "fault"), [(WAVELENGTHS[[0, 3, 1, 2, 5, 4]], "are out of order"), (np.arange(1.0, 7), "lie outside")]
)
def test_a_list_that_cannot_be_the_wavelengths_does_not_overrule_the_header(path, listed, fault):
    cube = load(write_cube(path, VALUES, fits.ImageHDU(listed, header(BUNIT="Angstrom"), name="WAVE")))
    np.testing.assert_allclose(cube.spectral.centers.to_value("Angstrom"), WAVELENGTHS)
    assert warned(cube, fault)


def test_a_sky_in_a_lookup_table_is_named_as_that(path):
    cube = load(write_cube(path, CTYPE1="RA---TAB", CTYPE2="DEC--TAB"))
    assert cube.wcs is None
    assert noted(cube, "lookup table")
    assert not noted(cube, "emory")


@pytest.mark.parametrize(("scale", "name", "warned"), [(1e9, "PRIMARY", False), (100, "EXPOSURE", True)])
def test_an_exposure_cube_is_not_taken_for_counts(path, scale, name, warned):
    cube = load(write_cube(path, scale * VALUES, ebounds(np.arange(1.0, 8)), EXTNAME=name))
    assert (cube.counts, cube.unit, noted(cube, "photon counts")) == (False, "", False)
    assert noted(cube, "are an exposure") == warned
    assert noted(load(write_cube(path, BUNIT="cm2 s")), "are an exposure")


@pytest.mark.parametrize("unit", [r"ergs/cm^2/s/\AA", r"erg/s/cm2/$\mu m$", "flux units A^-1"])
def test_a_density_is_known_however_it_is_spelt(path, unit):
    cube = load(write_cube(path, BUNIT=unit), channel_width=4)
    np.testing.assert_allclose(cube.data[0], VALUES[:2].mean(axis=0))


def test_the_reading_of_an_unknown_unit_is_stated(path):
    assert noted(load(write_cube(path, BUNIT="flux")), "per channel, per pixel")


def test_the_unit_of_a_muse_variance_is_understood(path):
    unit = "10**(-20)*erg/s/cm**2/Angstrom"
    cube = load(write_cube(path, VALUES, fits.ImageHDU(VALUES, header(BUNIT=f"{unit}**2"), name="STAT"), BUNIT=unit))
    np.testing.assert_array_equal(cube.variance, VALUES)
    assert not noted(cube, "Warning")


@pytest.mark.parametrize(
    ("name", "power", "doubted"), [("ERR", 1, False), ("ERR", 2, True), ("VAR", 2, False), ("VAR", 1, True)]
)
def test_noise_stored_under_the_wrong_name_gives_a_warning(path, name, power, doubted):
    values = np.random.default_rng(0).normal(1e-15, 1e-17, VALUES.shape)
    noise = fits.ImageHDU(np.full(VALUES.shape, 1e-17**power), name=name)
    assert bool(noted(load(write_cube(path, values, noise)), "despite its name")) == doubted


@pytest.mark.parametrize("projection", ["TAN", "TPV"])
def test_a_pv_distortion_is_left_out_with_a_warning(path, projection):
    cards = {"CTYPE1": f"RA---{projection}", "CTYPE2": f"DEC--{projection}", "PV1_1": 1.0, "PV2_1": 1.0, "PV1_4": 0.01}
    cube = load(write_cube(path, **cards))
    assert cube.wcs.pixel_to_world(200, 200).separation(WCS(header(SKY)).pixel_to_world(200, 200)).arcsec < 1e-6
    assert noted(cube, "Warning: the PV distortion")


def test_a_mask_beside_a_plain_array_is_not_passed_over_in_silence(tmp_path):
    np.savez(path := tmp_path / "cube.npz", data=VALUES, mask=VALUES > 100)
    assert warned(load(path), "--mask-bits")


def test_a_missing_reference_pixel_gives_a_warning(path):
    assert warned(load(write_cube(path, CRPIX1=None)), "CRPIX")


@pytest.mark.parametrize(
    ("names", "centres"),
    [
        (["m82_100um", "m82_160um"], [0, 1]),
        (["ngc_1365_1400MHz", "ngc_1365_5000MHz"], [0, 1]),
        (["m82_0p5-7keV", "m82_7-10p5keV"], [3.75, 8.75]),
    ],
)
def test_a_targets_number_is_not_the_edge_of_a_band(tmp_path, names, centres):
    files = [write(tmp_path / f"{name}.fits", fits.PrimaryHDU(VALUES[0], header(SKY))) for name in names]
    np.testing.assert_allclose(load(files).spectral.centers.value, centres)


def test_noise_is_converted_to_a_unit_that_the_primary_header_gives(path):
    noise = fits.ImageHDU(np.full_like(VALUES, 2000), header(BUNIT="mJy"), name="ERR")
    write(path, fits.PrimaryHDU(header=header(BUNIT="Jy")), fits.ImageHDU(VALUES, name="SCI"), noise)
    np.testing.assert_allclose(load(path).variance, 4, rtol=1e-6)


def test_a_placeholder_is_masked_in_a_plain_array_too(tmp_path):
    np.save(path := tmp_path / "cube.npy", np.where(np.arange(10) < 2, -9999, VALUES))
    np.testing.assert_array_equal(load(path).footprint, np.broadcast_to(np.arange(10) >= 2, (8, 10)))


@pytest.mark.parametrize(
    ("unit", "warned"), [("mag/arcsec2", True), ("ABmag", True), ("log(erg/s)", True), ("nanomaggies", False)]
)
def test_logarithmic_values_give_a_warning(path, unit, warned):
    assert noted(load(write_cube(path, BUNIT=unit)), "do not add up") == warned
