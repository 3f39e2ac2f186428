"""Every form of a PSF, against closed forms."""

import numpy as np
import pytest
from astropy.io import fits
from scipy.special import ndtr

from support.observations import ENERGY_EDGES, noted, table, write, write_cube, write_rmf
from support.telescopes import EDGES, SHAPE, kernels, moments, whole, write_counts, write_planes
from unweave.core import InputError, load
from unweave.core.instrument import profiles

FWHM = np.sqrt(8 * np.log(2))
CENTERS = (EDGES[1:] + EDGES[:-1]) / 2


def gaussian(sigma, places, width=1.0):
    """The light in pixels of this width at these offsets."""
    along = ndtr((places + width / 2) / sigma) - ndtr((places - width / 2) / sigma)
    return np.outer(along, along)


def offsets(psf):
    return np.arange(-psf.reach, psf.reach + 1)


@pytest.fixture
def counts(tmp_path):
    return write_counts(tmp_path / "counts.fits")


@pytest.mark.parametrize("sigma", [0.15, 0.5, 1.5, 9])
def test_a_gaussian_is_integrated_over_pixels_and_between_them(sigma):
    psf = profiles.gaussian([FWHM * sigma])
    wanted = gaussian(sigma, offsets(psf))
    assert np.abs(kernels(psf)[0] - wanted).sum() < 0.01
    shifted = offsets(psf) + 0.3
    assert np.abs(psf.weights[0, 0] * psf.around(shifted, shifted)[0] - gaussian(sigma, shifted)).sum() < 0.02


def test_a_moffat_of_thousands_of_channels_takes_a_few_terms():
    fwhm, beta = np.linspace(4.5, 3, 3000), np.linspace(2.8, 2.3, 3000)
    psf = profiles.moffat(fwhm, beta)
    assert len(psf.samples) <= 4
    fine = (np.arange(-5 * psf.reach - 2, 5 * psf.reach + 3) / 5) ** 2
    for channel in (0, 1700, -1):
        alpha = fwhm[channel] / 2 / np.sqrt(2 ** (1 / beta[channel]) - 1)
        light = (beta[channel] - 1) / (np.pi * alpha**2) * (1 + (fine + fine[:, None]) / alpha**2) ** -beta[channel]
        wanted = light.reshape(len(fine) // 5, 5, -1, 5).mean(axis=(1, 3))
        assert np.abs(np.tensordot(psf.weights[:, channel], psf.kernels, 1) - wanted).sum() < 0.012


@pytest.mark.parametrize(
    ("text", "fwhm"),
    [
        ("gauss:6", 6 + 0 * CENTERS),
        (" Gaussian: FWHM = 0.1′ ", 6 + 0 * CENTERS),
        ("gauss:6pix", 6 + 0 * CENTERS),
        ("gauss:4@1keV:8@4keV", 4 * np.sqrt(CENTERS)),
        ('gauss:8@4000:4"@1000eV', 4 * np.sqrt(CENTERS)),
    ],
)
def test_a_formula_is_in_arcseconds_and_follows_the_channel(counts, text, fwhm):
    psf = load(counts, psf=text, pixel=2).instrument.psf
    for kernel, width in zip(kernels(psf), fwhm, strict=True):
        assert np.abs(kernel - gaussian(width / 2 / FWHM, offsets(psf))).sum() < 0.012


def test_a_king_profile_is_a_moffat(counts):
    one, other = (load(counts, psf=text).instrument.psf for text in ("king:2,2", "moffat:beta=2,fwhm=2.57438"))
    np.testing.assert_allclose(kernels(one), kernels(other), rtol=1e-3, atol=1e-9)


@pytest.mark.parametrize(
    "text",
    ["gauss:", "gauss:0,8", "gauss:-1", "gauss:nan", "gauss:1kg", "gauss:1@2keV", "gauss:1@2:2@2", "gauss:1:2",
     "gauss:1e9", "moffat:1", "moffat:1,1", "moffat:1,2arcsec", "king:core=1,core=2", "king:5,1.01",
     "gauss:1@400:2@900", "gauss:1@1K:2@2K"],
)  # fmt: skip
def test_a_formula_that_makes_no_sense_is_refused(counts, text):
    with pytest.raises(InputError, match="--psf"):
        load(counts, psf=text)


@pytest.mark.parametrize(("arcsec", "side"), [(1, 21), (0.25, 80), (0.37, 61), (1.5, 15)])
def test_kernels_on_any_pixels_become_the_cubes(tmp_path, counts, arcsec, side):
    sigmas, places = np.linspace(1.5, 2.2, 8), (np.arange(side) - (side - 1) / 2) * arcsec
    path = write_planes(tmp_path / "psf.fits", [7 * gaussian(each, places, arcsec) for each in sigmas], arcsec=arcsec)
    psf = load(counts, psf=path, band="2:5").instrument.psf
    for kernel, sigma in zip(kernels(psf), sigmas[2:], strict=True):
        assert np.abs(kernel - gaussian(sigma, offsets(psf))).sum() < 0.015
    assert psf.oversampling == max(1, int(1 / arcsec))


def test_a_turned_or_mirrored_kernel_keeps_its_direction_on_the_sky(tmp_path, counts):
    y, x = np.indices((41, 41)) - 20
    image = np.exp(-0.5 * ((x + y) ** 2 / 32 + (x - y) ** 2 / 8))

    def tilt(**cards):
        psf = load(counts, psf=write_planes(tmp_path / "psf.fits", image, **cards)).instrument.psf
        return moments(kernels(psf)[0])[1]

    np.testing.assert_allclose(tilt(), [[10, 6], [6, 10]], atol=0.15)
    np.testing.assert_allclose(tilt(CDELT1=1 / 3600), [[10, -6], [-6, 10]], atol=0.15)
    root = 0.5**0.5
    np.testing.assert_allclose(tilt(PC1_1=root, PC1_2=root, PC2_1=-root, PC2_2=root), [[4, 0], [0, 16]], atol=0.2)


def test_kernels_on_true_energies_go_through_the_response(tmp_path, counts):
    true = (ENERGY_EDGES[1:] + ENERGY_EDGES[:-1]) / 2
    dense = 1.0 * (np.digitize(true / 1.5, EDGES)[:, None] == np.arange(1, 9))
    path = write_planes(
        tmp_path / "psf.fits", [gaussian(each / 2, np.arange(-20, 21)) for each in true], edges=ENERGY_EDGES
    )
    psf = load(counts, psf=path, rmf=write_rmf(tmp_path / "a.rmf", dense, EDGES)).instrument.psf
    widths = [np.sqrt(moments(kernel)[1][0, 0] - 1 / 12) for kernel in kernels(psf)]
    np.testing.assert_allclose(widths, 1.5 * CENTERS / 2, rtol=0.04)


ROUND = gaussian(1.5, np.arange(-10, 11))


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (ROUND - 0.005, "is negative"),
        (-ROUND, "is negative"),
        (np.roll(ROUND, 1, 0), r"off-centre.*\(11.0, 12.0\)"),
        (0 * ROUND, "is empty"),
        ([ROUND] * 7 + [np.nan * ROUND], "empty in 1 of the 8"),
    ],
)
def test_a_kernel_that_is_no_psf_is_refused(tmp_path, counts, values, cause):
    with pytest.raises(InputError, match=f"bad.fits.*{cause}"):
        load(counts, psf=write_planes(tmp_path / "bad.fits", values))


def test_a_kernel_without_coordinates_is_on_the_files_pixels_and_may_peak_at_half_its_size(tmp_path, counts):
    cube = load(counts, pixel=2, psf=write(tmp_path / "psf.fits", fits.PrimaryHDU(ROUND[:-1, :-1])))
    assert np.abs(kernels(cube.instrument.psf)[0] - gaussian(0.75, offsets(cube.instrument.psf))).sum() < 0.01
    assert noted(cube, "no pixel size")


@pytest.mark.parametrize(("unit", "power"), [("Jy/beam", 2), ("K", 0)])
def test_beams_that_change_with_the_channel(tmp_path, unit, power):
    major = np.linspace(6, 8, 5)
    beams = table("BEAMS", BMAJ=(major, "arcsec"), BMIN=(major / 2, "arcsec"), BPA=(np.full(5, 45.0), "deg"))
    path = write_cube(tmp_path / "radio.fits", np.random.default_rng(0).normal(size=(5, *SHAPE[1:])), beams, BUNIT=unit)
    cube = load(path, psf="beam")
    for kernel, width in zip(kernels(cube.instrument.psf), major / FWHM, strict=True):
        # East is to the left, so a beam at 45° runs from the lower right to the upper left.
        np.testing.assert_allclose(moments(kernel)[1], width**2 * np.array([[5, -3], [-3, 5]]) / 8, rtol=0.015)
    gains = 1 if cube.instrument.exposure is None else whole(cube.instrument.exposure)[:, 0, 0]
    np.testing.assert_allclose(gains, (major / 7) ** power, rtol=1e-6)
    assert not noted(cube, "false components")
    assert load(path).instrument.psf is None
    assert len(load(path, psf="beam", common_beam=True).instrument.psf.samples) == 1


def test_words(counts):
    assert load(counts, psf="Fit").instrument.fit_psf
    assert load(counts, psf="none").instrument.psf is None
    with pytest.raises(InputError, match="--beam"):
        load(counts, psf="beam")
    with pytest.raises(InputError, match="no file"):
        load(counts, psf="airy:3")
