"""An object in memory gives the cube that its file gives."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import InverseVariance, NDData, NDDataRef, StdDevUncertainty, UnknownUncertainty
from astropy.wcs import WCS

from support.observations import (
    SKY,
    VALUES,
    WAVE,
    WAVELENGTHS,
    flat_field,
    header,
    noted,
    table,
    write_cube,
    write_events,
)
from unweave.core import InputError, load, separate
from unweave.core.io.load import as_cube

CHOICES = {"band": "5001:5009", "pixel": 2, "region": "image; -circle(3,3,1.2)"}
WHOLE, AXIS = WCS(header(SKY, WAVE)), WAVELENGTHS * u.AA
MASK = VALUES > 190


@pytest.fixture
def path(tmp_path):
    noise = fits.ImageHDU(2 * VALUES, name="STAT")
    return write_cube(tmp_path / "cube.fits", np.where(MASK, np.nan, VALUES), noise, BUNIT="Jy", OBJECT="M 1")


def assert_same(cube, wanted, *, noise=True):
    np.testing.assert_array_equal(cube.valid, wanted.valid)
    np.testing.assert_allclose(np.where(cube.valid, cube.data, 0), np.where(wanted.valid, wanted.data, 0), rtol=1e-6)
    if noise:
        np.testing.assert_allclose(cube.variance * cube.valid, wanted.variance * wanted.valid, rtol=1e-5)
    assert cube.spectral.matches(wanted.spectral)
    assert (cube.unit, cube.density, cube.source) == (wanted.unit, wanted.density, None)
    assert cube.wcs.pixel_to_world(1, 3).separation(wanted.wcs.pixel_to_world(1, 3)).arcsec < 1e-6


def test_hdus(path):
    with fits.open(path) as hdus:
        assert_same(load(hdus, **CHOICES), load(path, **CHOICES))
        assert_same(load(hdus[0], **CHOICES), load(path, **CHOICES), noise=False)
        assert_same(load(hdus[0], variance=hdus[1].data, **CHOICES), load(path, **CHOICES))
        np.testing.assert_array_equal(hdus[1].data, 2 * VALUES)


def test_a_table_of_events(tmp_path):
    x, y, ev = flat_field(3000)
    path = write_events(tmp_path / "events.fits", x, y, energy=(ev, "eV"))
    with fits.open(path) as hdus:
        assert_same(load(hdus["EVENTS"], band="1:4"), load(path, band="1:4"), noise=False)


@pytest.mark.parametrize(
    "make",
    [
        lambda: load(np.ma.array(VALUES, mask=MASK), wcs=WHOLE, variance=2 * VALUES, unit="Jy", **CHOICES),
        lambda: load(
            np.where(MASK, np.nan, VALUES) * u.Jy,
            wcs=WHOLE.celestial,
            spectral_axis=AXIS,
            variance=2e6 * VALUES * u.mJy**2,
            **CHOICES,
        ),
        lambda: load(
            np.ma.array(VALUES, mask=MASK).transpose(1, 2, 0),
            axes="yxc",
            wcs=WHOLE.celestial,
            spectral_axis=np.arange(4997, 5010, 2) * u.AA,
            variance=2 * VALUES.transpose(1, 2, 0),
            unit=u.Jy,
            **CHOICES,
        ),
        lambda: load(NDData(VALUES, StdDevUncertainty(np.sqrt(2 * VALUES)), MASK, WHOLE, unit="Jy"), **CHOICES),
        lambda: load(
            NDData(VALUES.T, InverseVariance(0.5 / VALUES.T), MASK.T, WHOLE.swapaxes(0, 2), unit="Jy"), **CHOICES
        ),
    ],
    ids=["masked", "quantity", "channels last", "NDData", "NDData transposed"],
)
def test_arrays(path, make):
    assert_same(make(), load(path, **CHOICES))


def test_separate_keeps_the_coordinates_of_an_object():
    result = separate(NDData(VALUES, wcs=WHOLE, unit="Jy"), 1, refine=False)
    np.testing.assert_allclose(result.spectral.centers.to_value(u.AA), WAVELENGTHS)
    assert result.wcs.pixel_to_world(1, 3).separation(WHOLE.celestial.pixel_to_world(1, 3)).arcsec < 1e-6
    assert result.unit == "Jy"


def test_a_cut_nddata_keeps_its_place():
    cube = load(NDDataRef(VALUES, wcs=WHOLE, meta={"OBJECT": "M 1", "history": ["é"], 3: 4})[1:, 2:, 3:])
    assert cube.wcs.pixel_to_world(0, 0).separation(WHOLE.celestial.pixel_to_world(3, 2)).arcsec < 1e-6
    np.testing.assert_allclose(cube.spectral.centers.to_value(u.AA), WAVELENGTHS[1:])
    assert cube.observation.target == "M 1"
    stokes = NDDataRef(VALUES[None], wcs=WCS(header(SKY, WAVE, CTYPE4="STOKES")))[0, 1:]
    np.testing.assert_allclose(load(stokes).spectral.centers.to_value(u.AA), WAVELENGTHS[1:])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("dask", [False, True])
def test_a_spectral_cube_keeps_its_cuts_its_mask_and_its_beams(tmp_path, dask):
    spectral_cube = pytest.importorskip("spectral_cube")
    radio = {"CTYPE3": "FREQ", "CUNIT3": "Hz", "CRVAL3": 1e11, "CDELT3": 1e6, "RESTFRQ": 1e11, "BUNIT": "Jy/beam"}
    beams = table(
        "BEAMS", BMAJ=(np.arange(3.0, 9), "arcsec"), BMIN=(np.full(6, 2.0), "arcsec"), BPA=(np.zeros(6), "deg")
    )
    held = spectral_cube.SpectralCube.read(write_cube(tmp_path / "radio.fits", VALUES, beams, **radio), use_dask=dask)
    held = held.with_mask(~MASK).with_spectral_unit(u.km / u.s, velocity_convention="radio")[1:, 2:]
    cube = as_cube(held)
    np.testing.assert_array_equal(cube.valid, ~MASK[1:, 2:])
    np.testing.assert_allclose(cube.spectral.centers.to_value(u.km / u.s), held.spectral_axis.value, atol=1e-6)
    assert u.Unit(cube.unit) == u.Jy / u.beam
    assert cube.observation.beam[0] == pytest.approx(6 / 3600)
    assert cube.wcs.pixel_to_world(0, 0).separation(WHOLE.celestial.pixel_to_world(0, 2)).arcsec < 1e-6


@pytest.mark.filterwarnings("ignore")
def test_a_specutils_spectrum(path):
    specutils = pytest.importorskip("specutils")
    noise = StdDevUncertainty(np.sqrt(2 * VALUES))
    held = specutils.Spectrum(VALUES * u.Jy, wcs=WHOLE, uncertainty=noise, mask=MASK)
    assert_same(load(held, band="5001:5009Angstrom", pixel=2), load(path, band="5001:5009", pixel=2))
    bare = load(specutils.Spectrum(np.moveaxis(VALUES, 0, -1) * u.Jy, spectral_axis=AXIS))
    np.testing.assert_array_equal(bare.data, VALUES)
    assert bare.spectral.matches(load(path).spectral)
    assert noted(bare, "positions are in pixels")


def test_a_quantity_gives_a_file_its_channels(path):
    np.testing.assert_allclose(
        load(path, spectral_axis=np.arange(1, 7) * u.GHz).spectral.centers.value, np.arange(1, 7)
    )


@pytest.mark.parametrize(
    ("given", "options", "cause"),
    [
        (VALUES[0], {}, "three axes"),
        (VALUES * 1j, {}, "real numbers"),
        (VALUES, {"spectral_axis": AXIS[:4]}, "4 values, and the cube 6"),
        (VALUES, {"spectral_axis": AXIS[[0, 2, 1, 3, 4, 5]]}, "rise or fall"),
        (VALUES, {"spectral_axis": WAVELENGTHS}, "spectral_axis"),
        (VALUES, {"variance": VALUES[:, :3]}, "variance has shape"),
        (VALUES * u.Jy, {"variance": VALUES * u.Jy}, "not the square"),
        (VALUES, {"wcs": header(SKY)}, "astropy WCS"),
        (NDData(VALUES, UnknownUncertainty(VALUES)), {}, "no known kind"),
        ("cube.fits", {"wcs": WHOLE}, "go with an array"),
    ],
)
def test_what_does_not_fit_is_refused(given, options, cause):
    with pytest.raises(InputError, match=cause):
        load(given, **options)
