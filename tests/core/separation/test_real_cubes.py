import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from scipy.io import loadmat

from support.line_fits import LIGHT, direct_fits
from support.metrics import sad
from support.scenes import knots, observe
from unweave.core import expected, family_model, load, separate


def median_energies(result):
    return result.spectral.centers.value[np.argmax(np.cumsum(result.spectra, axis=1) > 0.5, axis=1)]


def test_the_example_comes_apart_blind():
    cube = load("example:msh1552")
    result = separate(cube, 2)
    nebula, thermal = median_energies(result)
    assert thermal < 1.4 < 1.8 < nebula < 2.3
    pulsar = result.points[0]
    place = SkyCoord(pulsar["ra"], pulsar["dec"], unit="deg")
    assert place.separation(SkyCoord(228.482, -59.135, unit="deg")).arcsec < 10
    hard = result.point_sources.spectra[0, cube.spectral.centers.value > 3].sum()
    assert hard > 0.5 * pulsar["flux"]
    fitted = np.nansum(expected(cube, result), axis=(1, 2))
    observed = cube.data.sum(axis=(1, 2))
    assert np.all(np.abs(fitted - observed) < 0.08 * observed + 3 * np.sqrt(observed))


@pytest.mark.parametrize("n", [2, 3, 4])
def test_muse_filaments_leave_the_stellar_continuum(data, n):
    cube = load(data / "ifu" / "muse_a478_halpha.fits")
    result = separate(cube, n)
    in_lines = np.abs(cube.spectral.centers.value - 7135) < 30
    contrast = result.spectra[:, in_lines].mean(axis=1) / result.spectra[:, ~in_lines].mean(axis=1)
    assert contrast[0] == pytest.approx(1, abs=0.15)
    assert contrast[1] > 10
    assert np.nansum(result.maps[1]) > 0


@pytest.mark.parametrize("names", ["redshift", "redshift,sigma"])
def test_the_muse_filaments_move_as_direct_line_fits_say(data, names):
    path = data / "ifu/muse_a478_halpha.fits"
    redshift, error, flux = direct_fits(path, step=2)
    found = separate(load(path), 2, models=["halpha-nii"], vary={0: names}).parameter_maps[0]
    bright = flux > np.nanmedian(flux)
    direct = LIGHT * (redshift[bright] - found.mean) / (1 + found.mean)
    difference = found.velocity[bright] - direct
    assert np.std(direct) > 40
    assert abs(np.mean(difference)) < 4
    assert np.sqrt(np.mean(difference**2)) < 7
    errors = np.hypot(found.velocity_error[bright], LIGHT * error[bright] / (1 + found.mean))
    assert np.sqrt(np.mean((difference / errors) ** 2)) < 1.5


def test_g310_parts_from_the_particle_background(data):
    cube = load(data / "xray" / "Cube_IGRJ1400_Erebin16.FTZ")
    result = separate(cube, 2)
    nebula, background = result.spectra[:, cube.spectral.centers.value > 9].sum(axis=1)
    assert nebula < 0.02 < 0.25 < background


def test_samson_comes_apart_blind(data):
    samson = loadmat(data / "remote-sensing" / "Samson.mat")
    assert sad(samson["GT"], separate(samson["Y"].reshape(-1, 95, 95), 3, points="none").spectra) > 14


def test_ngc_7023_gives_ionised_and_neutral_pah_and_small_grains_from_any_start(data):
    cube = load(data / "ifu" / "spitzer_ngc7023.fits")
    result, microns = separate(cube, 3), cube.spectral.centers.to_value("um")

    def band(lo, hi):
        return result.spectra[:, (lo < microns) & (microns < hi)]

    ionised, neutral, grains = np.argsort(band(11.1, 11.5).mean(axis=1) / band(7.4, 8).mean(axis=1))
    assert np.argmax(band(10.9, 11.1).mean(axis=1) / band(11.1, 11.5).mean(axis=1)) == ionised
    peaks = band(7.4, 8).argmax(axis=1)  # The 7.7 µm band of small grains peaks further to the red.
    assert peaks[grains] > max(peaks[ionised], peaks[neutral])
    assert np.all(band(11.1, 11.5).min(axis=1) > 2 * band(10, 10.6).mean(axis=1))
    assert np.all(np.nansum(np.minimum(result.maps, 0), axis=(1, 2)) > -0.05 * np.nansum(result.maps, axis=(1, 2)))
    for other in (separate(cube, 3, initial="pure-pixel"), separate(cube, start=result)):
        assert np.nansum(other.maps, axis=(1, 2)) == pytest.approx(np.nansum(result.maps, axis=(1, 2)), rel=0.01)


def test_narrow_lines_between_the_training_spectra_are_not_taken_for_their_neighbours(data):
    cube = load(data / "ifu" / "muse_a478_halpha.fits")
    model, rng = family_model("halpha-nii", cube), np.random.default_rng(7)
    image = knots(rng, (24, 24), 9)
    for place in ([-0.26, -0.99, 0.66], [0.48, -0.82, 0.08], [0.82, -0.7, 0.87], [-0.34, -0.99, -0.93]):
        spectrum = model.decode(place)
        assert model.project(spectrum).coordinates[0] == pytest.approx(place[0], abs=1e-3)
        found = separate(observe(rng, [spectrum], [image], snr=10).cube, 1, models=[model]).components[0]
        assert found.parameters[0].value == pytest.approx(model.parameters_at(place)[0].value, abs=2e-5)
