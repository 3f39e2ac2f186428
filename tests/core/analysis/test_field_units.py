"""The conversions, against astropy's Doppler equivalencies and a simulated line."""

import csv
from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits

from support.products import assert_verified, axis, sky
from support.radio import REST, line_result
from unweave.core import InputError, export, load, load_result, save_result, separate
from unweave.core.analysis.field_units import flux_conversion, parameter_conversion, quoted_axis
from unweave.core.data.doppler import Systemic
from unweave.core.data.typeset import title, unit_label
from unweave.core.products.quoted import quoted_map, quoted_parameters

KM_S, C = u.km / u.s, 299_792.458
DOPPLER = {"VRAD": u.doppler_radio, "VOPT": u.doppler_optical, "VELO": u.doppler_relativistic}


def radio(hertz, rest=REST):
    return (hertz * u.Hz).to_value(KM_S, u.doppler_radio(rest))


@pytest.mark.parametrize(
    ("systemic", "rest", "less"), [(None, REST, 0), (2790, REST, 2790), ("z=0.0094", REST / 1.0094, 0)]
)
def test_frequencies_become_radio_velocities(systemic, rest, less):
    result = line_result().with_systemic(systemic)
    centre, width = quoted_parameters(result, 0)
    assert centre.value == pytest.approx(radio(1.4072e9, rest) - less)
    assert width.value == pytest.approx(radio(1.4071e9, rest) - radio(1.4072e9, rest))
    assert centre.error == pytest.approx(width.value / 20)
    found = result.parameter_maps[0]
    np.testing.assert_allclose(quoted_map(result, found).values, radio(found.values, rest) - less)
    channels = radio(result.spectral.centers.value, rest) - less
    np.testing.assert_allclose(quoted_axis(result)[0].centers.to_value(KM_S), channels)
    flux = flux_conversion(result)
    assert u.Unit(flux.unit, format="fits") == u.Jy / u.beam * KM_S
    assert flux.value(result.spectral.widths.value[0]) == pytest.approx(channels[1] - channels[0])


@pytest.mark.parametrize("kind", DOPPLER)
def test_a_systemic_redshift_gives_the_rest_frame_in_every_convention(kind):
    seen = (REST / 1.3 / (1 + 40 / C)).to_value(u.m / u.s, DOPPLER[kind](REST))  # 40 km/s, seen from the source
    result = line_result(axis(seen + np.linspace(-3e5, 3e5, 13), u.m / u.s, "velocity"), centre=seen)
    result = replace(result, observation=result.observation.changed(velocity_type=kind))
    assert quoted_parameters(result, 0)[0].value == pytest.approx(seen / 1000)
    assert quoted_parameters(result.with_systemic("z=0.3"), 0)[0].value == pytest.approx(40, rel=1e-3)


def test_a_band_far_from_the_rest_frequency_has_velocities_only_with_its_redshift():
    result = line_result(
        axis(np.linspace(1.4088e9, 1.4056e9, 13), u.Hz, "frequency", rest_frequency=3 * 1.4072e9 * u.Hz)
    )
    assert u.Unit(flux_conversion(result).unit) == u.Jy / u.beam * u.Hz
    assert [one.value for one in quoted_parameters(result, 0)] == pytest.approx([1.4072e9, C * 1e5 / 1.4072e9])
    assert quoted_parameters(result.with_systemic("z=2"), 0)[0].value == pytest.approx(0, abs=1e-6)
    assert flux_conversion(result.with_systemic("z=2")).scale == pytest.approx(C / 1.4072e9)


def test_a_redshift_is_a_velocity_once_there_is_a_zero():
    optical = axis(np.linspace(7000, 7300, 13), u.AA, "wavelength")
    result = line_result(optical, name="redshift", centre=0.086, width=1e-4, widths=(0, 1))
    assert quoted_parameters(result, 0)[0].text() == "z = 0.0860000 ± 0.0000050 (mean)"
    assert quoted_map(result, result.parameter_maps[0]).values is result.parameter_maps[0].velocity
    for systemic in ("z=0.085", 0.085 * C):
        assert quoted_parameters(result.with_systemic(systemic), 0)[0].value == pytest.approx(C * (1.086 / 1.085 - 1))
    on_radio = line_result(name="redshift", centre=0.0094, width=1e-4, widths=(0, 1))
    assert parameter_conversion(on_radio, 0, "redshift").value(0.0094) == pytest.approx(radio(REST.value / 1.0094))


def test_x_ray_lines_stay_in_kev():
    result = line_result(axis(np.linspace(6, 7, 13)), centre=6.7, width=0.05, widths=(0.01, 1))
    assert [one.text() for one in quoted_parameters(result, 0)] == [
        "E = 6.7000 ± 0.0025 keV (mean)",
        "σ = 0.0500 ± 0.0010 keV (mean)",
    ]


@pytest.mark.parametrize(
    "given", [-12.5, np.float32(-12.5), " −12.5 KM/S ", "-12500m/s", "-1.25e1 km s-1", -12500 * u.m / u.s]
)
def test_a_systemic_velocity_is_read_as_typed(given):
    assert str(Systemic.read(given)) == "-12.5 km/s"


@pytest.mark.parametrize("given", ["3,500", "z=1 km/s", "z=-1", 3e5, np.nan, True, "fast", 5 * u.kg, [1, 2]])
def test_any_other_is_refused(given):
    with pytest.raises(InputError, match=r"systemic|redshift"):
        line_result().with_systemic(given)


def test_labels_are_a_journals():
    assert unit_label("Jy km beam-1 s-1") == "Jy/beam km/s"
    assert unit_label("10**(-20)*erg/s/cm**2/Angstrom") == "10⁻²⁰ erg s⁻¹ cm⁻² Å⁻¹"
    assert title("nh", "1e22 cm-2", "latex") == r"$N_\mathrm{H}$ (10$^{22}$\,cm$^{-2}$)"
    assert title("a_b$", "odd%", "latex") == r"a\_b\$ (odd\%)"


def test_a_simulated_line_comes_back_in_km_s_and_old_files_keep_their_numbers(tmp_path):
    hertz, (y, x) = 1.4084e9 - 5e4 * np.arange(48), np.mgrid[:16, :20]
    speed, peak = 2790 + 3.0 * (x - 9.5), np.exp(-((x - 9.5) ** 2 + (y - 8) ** 2) / 60)
    data = peak * np.exp(-0.5 * ((radio(hertz)[:, None, None] - speed) / 25) ** 2)
    header = sky().to_header()
    header.update(WCSAXES=3, CTYPE3="FREQ", CUNIT3="Hz", CRPIX3=1, CRVAL3=hertz[0], CDELT3=-5e4, RESTFRQ=REST.value)
    header.update(BUNIT="K")
    fits.writeto(tmp_path / "cube.fits", data + np.random.default_rng(0).normal(0, 0.005, data.shape), header)
    made = separate(load(tmp_path / "cube.fits"), 1, models=["line"], vary={0: "centre"}, points="none", systemic=2780)
    save_result(made, tmp_path / "result.fits")
    result = load_result(tmp_path / "result.fits")
    (row,) = result.table()
    assert [row["velocity"], row["width"]] == pytest.approx([10, 25], abs=0.4)

    export(result, tmp_path, products=["maps", "summary", "spectra"])
    moment, velocity = tmp_path / "kms_map_0_Component_0.fits", tmp_path / "kms_parameter_0_Component_0_centre.fits"
    assert u.Unit(fits.getval(moment, "BUNIT")) == u.K * KM_S
    assert fits.getdata(moment).sum() == pytest.approx(peak.sum() * 25 * np.sqrt(2 * np.pi), rel=0.01)
    np.testing.assert_allclose(fits.getdata(velocity)[peak > 0.5], (speed - 2780)[peak > 0.5], atol=1)
    assert (fits.getval(velocity, "VSYS"), fits.getval(velocity, "VELCONV")) == (2780, "radio")
    np.testing.assert_array_equal(fits.getdata(tmp_path / "map_0_Component_0.fits"), result.maps[0])
    assert np.nanmean(fits.getdata(tmp_path / "parameter_0_Component_0_centre.fits")) == pytest.approx(
        1.4072e9, rel=1e-4
    )
    (cells,) = csv.DictReader((tmp_path / "components.csv").read_text("utf-8").splitlines())
    assert float(cells["velocity [km s-1]"]) == row["velocity"]
    assert float(cells["centre [Hz]"]) == result.components[0].parameters[0].value
    assert float(cells["line flux [K arcsec2 km s-1]"]) == pytest.approx(64 * fits.getdata(moment).sum(), rel=1e-3)
    assert_verified(velocity)
