"""Components as cubes, as spectral-cube and Unweave read them."""

import warnings
from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits

from support.products import assert_verified, axis, made_up, with_points
from unweave.core import export, load
from unweave.core.products.export import cube_caveats

WINDOWS = np.r_[0:9, 31:40, 55:60]
AXES = {
    "windows": axis(np.linspace(6500, 6575, 61), u.AA, "air wavelength").take(WINDOWS),
    "descending": axis(np.linspace(110.3, 110.1, 61), u.GHz, "frequency", rest_frequency=110.2 * u.GHz).take(WINDOWS),
    "velocity": axis(np.linspace(-30, 30, 61), u.km / u.s, "velocity").take(WINDOWS),
    "logarithmic": axis(np.geomspace(4000, 7000, 61), u.AA, "wavelength").take(WINDOWS),
    "energy": axis(np.linspace(0.5, 8, 61)).take(WINDOWS),
}


def spectral_cube(path):
    """Its values, and its axis."""
    with warnings.catch_warnings(), fits.open(path, memmap=False) as hdus:
        warnings.simplefilter("ignore")
        from spectral_cube import SpectralCube

        cube = SpectralCube.read(hdus)
        return cube.filled_data[:].value, cube.spectral_axis


@pytest.mark.parametrize("kind", AXES)
def test_spectral_cube_reads_a_band_of_several_windows(kind, tmp_path):
    result, cube = made_up(["stars", "gas"], AXES[kind], unit="K", density=True)
    cube = replace(cube, variance=np.full(cube.shape, 4.0))
    written = export(
        result, tmp_path, cube=cube, cubes="gas", subtract=["stars", "background"], regular=kind == "energy"
    )
    assert [path.name for path in written] == ["cube_1_gas.fits", "data_less_0_background.fits"]
    stars, gas = result.spectra[..., None, None] * result.maps[:, None]
    for path, wanted in zip(written, (gas, cube.data - stars - result.background[:, None, None]), strict=True):
        values, centres = spectral_cube(path)
        np.testing.assert_allclose(values[WINDOWS], wanted, rtol=1e-4, atol=1e-4)
        np.testing.assert_allclose(centres[WINDOWS].to_value(AXES[kind].unit), AXES[kind].centers.value, atol=1e-7)
        assert np.isnan(np.delete(values, WINDOWS, axis=0)).all()
    again = load(written[1])
    np.testing.assert_allclose(again.spectral.to(AXES[kind].unit).centers[WINDOWS].value, AXES[kind].centers.value)
    assert np.all(np.asarray(again.variance)[WINDOWS, 5, 5] == 4)
    assert_verified(written[1])


def test_the_parts_and_the_residual_add_up_to_the_data(tmp_path):
    result, cube = made_up()
    parts = "0,1,2,points,background"
    written = export(with_points(result), tmp_path, cube=cube, products="residual", cubes=parts)
    np.testing.assert_allclose(sum(fits.getdata(path) for path in written), cube.data, atol=1e-3)


@pytest.mark.parametrize("density", [True, False])
def test_uneven_channels_are_resampled_on_request_and_keep_their_flux(density, tmp_path):
    uneven = axis(np.cumsum(np.random.default_rng(0).uniform(1, 3, 30)), u.um, "wavelength").take(np.r_[0:9, 20:29])
    result, _ = made_up(["dust"], uneven, density=density)
    assert "--regular" in cube_caveats(result, export(result, tmp_path / "table", cubes="all"), regular=False)[0]
    values, centres = spectral_cube(*export(result, tmp_path, cubes=0, regular=True))
    old, new = (uneven.widths.value, np.diff(centres.to_value("um"))[0]) if density else (np.ones(18), 1)
    assert np.nansum(values[:, 5, 5]) * new == pytest.approx(result.maps[0, 5, 5] * result.spectra[0] @ old, rel=1e-5)
    assert np.isnan(values[len(values) // 2]).all()
