import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from scipy.stats import norm

from support.instruments import blank, optical_cube, spectrum_of
from unweave.core import InputError, family_model
from unweave.core.models.building import build_model
from unweave.core.models.families.resampling import rebin
from unweave.core.models.families.spectrometer import Spectrometer
from unweave.core.models.families.tabulated import read_library
from unweave.core.models.library import resolve
from unweave.core.models.text import parse_family

CENTRES = np.linspace(7060, 7190, 60)
NM = np.geomspace(690, 740, 3000)
LINES = norm.pdf(10 * NM, CENTRES[:, None], 6)


def library(tmp_path, spectra=LINES, **columns):
    np.savez(path := tmp_path / "set.npz", spectra=spectra, **columns)
    return str(path)


def test_rebinning_conserves_flux_in_any_order():
    edges, amounts = np.array([0.0, 1, 3, 4]), np.array([2.0, 8, 1])
    new = np.array([-1, 0.5, 2, 9])
    assert rebin(edges[:-1], edges[1:], amounts, new[:-1], new[1:]) == pytest.approx([1, 5, 5])
    assert rebin(edges[-2::-1], edges[:0:-1], amounts[::-1], new[:-1], new[1:]) == pytest.approx([1, 5, 5])


def test_a_library_is_resampled_with_its_flux(tmp_path):
    cube, path = optical_cube(), library(tmp_path, wavelength_nm=NM)
    wanted = np.diff(norm.cdf(7000 + 1.25 * np.arange(201), CENTRES[:, None], 6))
    assert read_library({"file": path}, Spectrometer(cube)).spectra == pytest.approx(wanted / 1.25, abs=3e-5)
    counts = blank((7000 + 1.25 * np.arange(201)) * u.AA.to(u.um), "um", "wavelength")
    found = read_library({"file": path, "values": "density"}, Spectrometer(counts)).spectra
    assert found == pytest.approx(wanted / 10, abs=3e-5)


def test_a_library_keeps_its_own_channels_is_rebuilt_for_a_cube_and_gives_physics(tmp_path):
    cube, path = optical_cube(), library(tmp_path, wavelength_nm=NM, peak=CENTRES)
    own = build_model(parse_family(f"library:{path}"), None)
    with pytest.raises(InputError, match="made for 3000 channels from 689"):
        own.check(optical_cube(3000))
    model = resolve(own.ref, cube, {own.digest: own})
    projection = model.project(norm.pdf(cube.spectral.centers.value, 7123.4, 6))
    assert model.parameters_at(projection.coordinates)[0][:2] == ("peak", pytest.approx(7123.4, abs=0.01))


@pytest.mark.parametrize(
    ("spectra", "axis", "message"),
    [
        (np.where(NM > 739, np.nan, LINES), NM, "has no number"),
        (LINES[:5], NM, "at least 10 spectra"),
        (LINES, NM + 100, "does not overlap the cube's band"),
        (LINES, NM + 20, "covers only part"),
        (LINES, None, "3000 channels and the cube has 200"),
    ],
)
def test_a_bad_library_gets_a_clear_message(tmp_path, spectra, axis, message):
    path = library(tmp_path, spectra, **({} if axis is None else {"wavelength_nm": axis}))
    with pytest.raises(InputError, match=message):
        family_model(f"library:{path},dim=1", optical_cube())


def test_a_template_is_shifted_and_broadened(tmp_path):
    rest = np.arange(6400, 7300, 0.2)
    table = np.c_[rest, 1 - 5 * norm.pdf(rest, 6700, 3)]
    np.savetxt(path := tmp_path / "star.csv", table, delimiter=",", header="Wavelength (Angstrom),flux", comments="")
    cube = optical_cube()
    found = spectrum_of(f"template:{path}", cube, redshift=0.06, sigma=4 / 6700 * 299792)
    wanted = 1 - 5 * np.diff(norm.cdf((7000 + 1.25 * np.arange(201)) / 1.06, 6700, 5)) / (1.25 / 1.06)
    assert found / found[0] == pytest.approx(wanted, abs=1e-3)


def test_an_unlabelled_row_of_wavelengths_serves_for_resampling_and_is_reported(tmp_path):
    own = np.linspace(6990, 7260, 1081)
    np.savetxt(path := tmp_path / "set.csv", [own, *norm.pdf(own, CENTRES[:, None], 6)], delimiter=",")
    found = read_library({"file": str(path)}, Spectrometer(optical_cube()))
    wanted = np.diff(norm.cdf(7000 + 1.25 * np.arange(201), CENTRES[:, None], 6))
    assert found.spectra == pytest.approx(wanted / 1.25, abs=1e-4)
    assert any("first row" in note and "channels" in note for note in found.notes)


def test_an_assumed_medium_is_reported_and_a_given_one_converted(tmp_path):
    path, instrument = library(tmp_path, wavelength_nm=NM), Spectrometer(optical_cube(kind="air wavelength"))
    assumed, given = (read_library({"file": path} | more, instrument) for more in ({}, {"medium": "vacuum"}))
    assert "taken to be in air" in " ".join(assumed.notes) and "medium" not in " ".join(given.notes)
    at = (instrument.channel_lo + instrument.channel_hi) / 2
    means = [np.average(at, weights=found.spectra[30]) for found in (assumed, given)]
    assert means == pytest.approx([CENTRES[30], CENTRES[30] / 1.0002757], abs=0.005)


def test_a_library_that_declares_air_is_converted_for_a_cube_in_vacuum(tmp_path):
    own = np.linspace(6990, 7260, 1081)
    cards = fits.Header({"CTYPE1": "AWAV", "CUNIT1": "Angstrom", "CRPIX1": 1, "CRVAL1": 6990, "CDELT1": 0.25})
    fits.writeto(path := tmp_path / "set.fits", norm.pdf(own, CENTRES[:, None], 6), cards)
    instrument = Spectrometer(optical_cube())
    found = read_library({"file": str(path)}, instrument)
    mean = np.average((instrument.channel_lo + instrument.channel_hi) / 2, weights=found.spectra[30])
    assert mean == pytest.approx(CENTRES[30] * 1.0002757, abs=0.005)
    assert "medium" not in " ".join(found.notes)


def test_choices_are_read_in_any_case(tmp_path):
    path = library(tmp_path, wavelength_nm=NM)
    assert read_library({"file": path, "medium": "Air"}, None).axis.kind == "air wavelength"
    counts = Spectrometer(blank(7000 + 1.25 * np.arange(201), "Angstrom", "wavelength"))
    found, wanted = (read_library({"file": path, "fold": word}, counts).spectra for word in ("Yes", "yes"))
    assert found == pytest.approx(wanted)


def test_spectra_without_an_axis_cannot_be_folded(tmp_path):
    with pytest.raises(InputError, match="cannot be folded"):
        read_library({"file": library(tmp_path, LINES[:, :200]), "fold": "yes"}, Spectrometer(optical_cube()))


def test_a_template_on_the_cubes_own_channels_has_its_redshift_fixed(tmp_path):
    cube, path = optical_cube(), tmp_path / "own.txt"
    centres = cube.spectral.centers.value
    flux = 1 + 100 * norm.pdf(centres, 7100, 6)
    np.savetxt(path, np.column_stack([centres, flux, flux / 100]), header="wavelength flux error")
    model = family_model(f"template:file={path}", cube)
    redshift = model.info.parameters[0]
    assert (redshift.lo, redshift.hi) == (0, 0)
    assert model.project(flux).angle < 0.01
    assert [any(words in note for note in model.info.notes) for words in ("fixed at 0.", "Not taken")] == [True, True]
    np.savetxt(path, np.column_stack([centres, flux])[:-5], header="wavelength flux")
    with pytest.raises(InputError, match="At no redshift"):
        family_model(f"template:file={path}", cube)
