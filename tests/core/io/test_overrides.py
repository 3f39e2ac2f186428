"""What a file declares of its medium, beam, unit and exposure is used, and the user can overrule it."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits

from support.observations import (
    SKY,
    VALUES,
    WAVELENGTHS,
    ebounds,
    header,
    noted,
    write,
    write_cube,
    write_flat_field,
)
from unweave.core.data.preparation import Preparation
from unweave.core.errors import InputError
from unweave.core.io.load import load, load_source, open_files
from unweave.core.models.families.spectrometer import Spectrometer

AIR, VACUUM = "air wavelength", "wavelength"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "cube.fits"


@pytest.mark.parametrize(
    ("cards", "kind", "warned"),
    [
        ({}, VACUUM, False),
        ({"CTYPE3": "AWAV"}, AIR, False),
        ({"PYWWVREF": "AIR"}, AIR, False),
        ({"AIRORVAC": "air", "CTYPE3": "LAMBDA"}, AIR, False),
        ({"AIRORVAC": "vac", "CTYPE3": "LAMBDA"}, VACUUM, False),
        ({"VACUUM": False}, AIR, False),
        ({"CNAME3": "Air wavelength"}, AIR, False),
        ({"CTYPE3": "WAVE-AIR"}, AIR, False),
        ({"CTYPE3": "AWAV", "VACUUM": True}, AIR, True),
        ({"CTYPE3": "LAMBDA"}, VACUUM, True),
        ({"CTYPE3": "Wavelength"}, VACUUM, True),
        ({"CTYPE3": "LINEAR"}, VACUUM, True),
        ({"CTYPE3": "LAMBDA", "CDELT3": 200.0}, VACUUM, False),
        ({"CTYPE3": "LAMBDA", "CUNIT3": "nm"}, VACUUM, False),
    ],
)
def test_the_medium_is_the_declared_one_or_is_warned_of_where_it_matters(path, cards, kind, warned):
    cube = load(write_cube(path, **cards))
    assert (cube.spectral.kind, noted(cube, "Warning")) == (kind, warned)
    for medium, chosen in (("air", AIR), ("vacuum", VACUUM)):
        told = load(path, medium=medium)
        assert (told.spectral.kind, noted(told, "Warning")) == (chosen, False)
        np.testing.assert_array_equal(told.spectral.centers, cube.spectral.centers)


def test_the_medium_in_a_comment_in_the_primary_header_or_beside_a_list(path):
    fits.setval(write_cube(path), "CTYPE3", value="WAVE", comment="Air wavelength")
    assert load(path).spectral.kind == AIR
    data = fits.ImageHDU(VALUES, header(SKY, CTYPE3="WAVE", CRVAL3=5e3, CDELT3=1.0, CUNIT3="Angstrom"), name="SCI")
    assert load(write(path, fits.PrimaryHDU(header=header(PYWWVREF="AIR")), data)).spectral.kind == AIR
    listed = fits.ImageHDU(WAVELENGTHS, header(BUNIT="Angstrom", AIRORVAC="air"), name="WAVE")
    assert load(write_cube(path, VALUES, listed, CTYPE3=None, CUNIT3=None)).spectral.kind == AIR


def test_h_alpha_in_declared_air_is_at_its_rest_wavelength(path):
    cube = load(write_cube(path, CRVAL3=6562.80, CRPIX3=1.0, PYWWVREF="AIR"))
    assert Spectrometer(cube).angstrom(cube.spectral.centers.value[0]) == pytest.approx(6564.61, abs=0.01)


def test_the_beam_that_aips_wrote_last_is_used(path):
    cards = header(SKY, BUNIT="JY/BEAM")
    assert noted(load(write(path, fits.PrimaryHDU(VALUES, cards))), "gives no beam")
    cards.add_history("AIPS   CLEAN BMAJ=  9.0000E-03 BMIN=  8.0000E-03 BPA=   1.00")
    cards.add_history("CONVL BMAJ=  5.0000 BMIN=  4.0000 BPA= -40.2/Output beam")
    cards.add_history("AIPS   CLEAN BMAJ=  1.3889E-03 BMIN=  1.1111E-03 BPA= -40.24")
    cube = load(write(path, fits.PrimaryHDU(VALUES, cards)))
    assert (cube.observation.beam, noted(cube, "gives no beam")) == ((1.3889e-3, 1.1111e-3, -40.24), False)
    assert (
        load(write(path, fits.PrimaryHDU(VALUES, header(cards, HISTORY=None, BMAJ=0.002)))).observation.beam[0] == 0.002
    )


@pytest.mark.parametrize(
    ("beam", "arcseconds"),
    [
        (5, (5, 5, 0)),
        (0.5 * u.arcmin, (30, 30, 0)),
        ((5, 4, -40), (5, 4, -40)),
        ([5, 4] * u.arcsec, (5, 4, 0)),
        ((5 * u.mas, 4 * u.mas, 30 * u.deg), (0.005, 0.004, 30)),
        ("2x1arcmin, 10deg", (120, 60, 10)),
        ('5" 4" -40', (5, 4, -40)),
    ],
)
def test_the_users_beam_replaces_one_written_in_arcseconds(path, beam, arcseconds):
    assert noted(load(write_cube(path, BUNIT="Jy/beam", BMAJ=5.0)), "If it meant arcseconds")
    cube = load(path, beam=beam)
    np.testing.assert_allclose(np.multiply(cube.observation.beam, (3600, 3600, 1)), arcseconds)
    assert not noted(cube, "Warning")


def test_the_users_unit_decides_how_pixels_are_joined(path):
    write_cube(path, BUNIT="Jy")
    summed = VALUES.reshape(6, 4, 2, 5, 2).sum(axis=(2, 4))
    np.testing.assert_allclose(load(path, pixel=2).data, summed)
    cube = load(path, pixel=2, unit=u.Jy / u.beam)
    np.testing.assert_allclose(cube.data, summed / 4)
    assert u.Unit(cube.unit) == u.Jy / u.beam


@pytest.mark.parametrize(
    ("data", "noise", "variance"), [("Jy", "Jy", 4), ("Jy", "mJy", 4), (None, "Jy", 4e6), ("K", "K", 4)]
)
def test_the_noise_follows_the_users_unit(path, data, noise, variance):
    errors = fits.ImageHDU(np.full_like(VALUES, 2), header(BUNIT=noise), name="ERR")
    cube = load(write_cube(path, VALUES, errors, BUNIT=data), unit="mJy")
    np.testing.assert_allclose(cube.variance, variance, rtol=1e-6)


@pytest.mark.parametrize("exposure", [5e4, "50ks", 50 * u.ks])
def test_the_users_exposure_scales_a_blank_sky_and_leaves_its_own(path, tmp_path, exposure):
    bands = ebounds(np.arange(1.0, 8))
    blank = write_cube(tmp_path / "blank.fits", np.full_like(VALUES, 20), bands, EXPOSURE=1e5)
    cube = load(write_cube(path, VALUES, bands, EXPOSURE=1.0), exposure=exposure, background=blank)
    assert cube.observation.exposure == 5e4
    np.testing.assert_allclose(cube.background, 10)


def test_each_event_list_takes_its_own_exposure(tmp_path):
    lists = [write_flat_field(tmp_path / f"{seed}.fits", 2000, seed) for seed in (0, 1)]
    assert load(lists, exposure="10,90ks").observation.exposure == 1e5
    with pytest.raises(InputError, match="each of the 2 event lists"):
        load(lists, exposure=5)
    with pytest.raises(InputError, match="--beam describes a cube"):
        load(lists[0], beam=5)


@pytest.mark.parametrize(
    "choice",
    [
        {"medium": "water"},
        {"medium": "air", "spectral_axis": "1:6keV"},
        {"beam": "wide"},
        {"beam": (4, 5)},
        {"beam": 0},
        {"beam": "5kg"},
        {"beam": "5,4,3,2"},
        {"unit": "parsnips"},
        {"exposure": -1},
        {"exposure": "5 m"},
        {"exposure": float("nan")},
    ],
    ids=str,
)
def test_a_bad_choice_is_refused_by_name(path, choice):
    with pytest.raises(InputError, match=next(iter(choice))):
        load(write_cube(path), **choice)


def test_the_choices_are_kept_for_the_recipe_and_take_effect_on_an_open_file(path):
    extras = [fits.ImageHDU(np.full(VALUES.shape, 2, "i2"), name=name) for name in ("ERR", "DQ")]
    choices = {"medium": "air", "beam": 5, "unit": "K", "noise_kind": "variance", "mask_bits": ~2, "exposure": 9}
    source = load(write_cube(path, VALUES, *extras), **choices).source
    again = load_source(type(source).model_validate_json(source.model_dump_json()))
    opened = open_files(path)
    for number in range(len(choices)):
        cube = opened.prepare(Preparation(**dict(list(choices.items())[: number + 1])))
        assert cube.notes == load(path, **dict(list(choices.items())[: number + 1])).notes
    for each in (again, cube):
        assert (each.spectral.kind, each.unit, each.observation.exposure, each.variance.max()) == (AIR, "K", 9, 2)
