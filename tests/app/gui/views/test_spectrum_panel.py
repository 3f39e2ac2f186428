import json

import astropy.units as u
import numpy as np
import pyqtgraph as pg
import pytest
from PyQt6.QtCore import QPointF
from PyQt6.QtGui import QColor

from support.views import drag, heard, make_axis, make_cube, on_plot, show, wheel
from unweave.app.gui.views.spectra.spectrum_panel import SpectrumPanel
from unweave.app.gui.views.theme import blend, current_theme
from unweave.core.data.cube import Cube
from unweave.core.products.palette import component_colour


@pytest.fixture
def panel(qtbot):
    limit = pg.getConfigOption("mouseRateLimit")
    pg.setConfigOption("mouseRateLimit", 0)  # A test moves the mouse faster than a hand.
    yield show(qtbot, SpectrumPanel())
    pg.setConfigOption("mouseRateLimit", limit)


def drawn(plot):
    x, y = plot.lines[len(plot.curves) - 1].getData()
    return x, y * 10.0**plot.exponent


def test_pixel_region_and_whole_field(panel):
    panel.set_cube(cube := make_cube())
    np.testing.assert_allclose(drawn(panel.plot)[1][::2], cube.data.sum(axis=(1, 2)))
    mask = np.zeros((30, 40), bool)
    mask[2:4, 5:8] = True
    panel.show_region(mask, "Knot")
    panel.show_pixel(31, 7)
    np.testing.assert_allclose(drawn(panel.plot)[1][::2], cube.data[:, 7, 31])
    panel.show_selection()
    assert panel.title.text() == "Knot: 6 pixels"
    np.testing.assert_allclose(drawn(panel.plot)[1][::2], cube.data[:, mask].sum(axis=1))


def test_a_surface_brightness_is_averaged_with_its_error(panel):
    panel.set_cube(make_cube(np.full((6, 10, 10), 3.0), unit="K", variance=np.full((6, 10, 10), 4.0)))
    (band,) = panel.plot.areas
    np.testing.assert_allclose([band.low, band.high], np.array([[2.8], [3.2]]) * np.ones(6))
    assert panel.plot.y_axis.title == "Mean (K)"


@pytest.mark.parametrize("unit", ["uK", "Kelvin", "count / (s deg2)", "erg/s/cm2/arcmin^2", "Rayleigh", "MJy/ster"])
def test_every_surface_brightness_that_binning_averages_is_averaged(panel, unit):
    panel.set_cube(make_cube(np.full((6, 10, 10), 3.0), unit=unit))
    np.testing.assert_allclose(drawn(panel.plot)[1], 3)


def test_the_old_fit_does_not_stand_under_the_new_names(panel, qtbot, monkeypatch):
    def stacked():
        return [(area.label, area.high[0]) for area in panel.plot.areas]

    monkeypatch.setattr("unweave.app.gui.views.sums.STEP_VOXELS", 1)
    panel.set_cube(make_cube(np.ones((6, 1, 1))))
    for name, flux in (("first", 2), ("second", 5)):
        panel.set_fit(np.ones((1, 6)), np.full((1, 1, 1), flux), names=[name])
        assert stacked() == []
        qtbot.waitUntil(lambda: bool(stacked()))
        assert stacked() == [(name, flux)]


def test_a_line_in_a_gap_has_no_channel_to_be_marked_in(panel):
    panel.set_cube(make_cube(spectral=make_axis([6.3, 6.4, 6.5, 6.9, 7.0, 7.1], 0.1)))
    panel.restore({"unit": "channel", "lines": True})
    assert panel.markers.marks == [(pytest.approx(1.04), "Fe Kα"), (pytest.approx(3.66), "Fe XXVI")]


def test_a_descending_axis_with_a_gap_is_drawn_in_order_and_broken(panel):
    data = np.arange(1.0, 7).reshape(6, 1, 1) * 1e-15
    panel.set_cube(make_cube(data, spectral=make_axis([9, 8, 7, 3, 2, 1]), unit="erg"))
    assert panel.plot.x_axis.log  # A wide band of energies opens on a logarithmic axis.
    panel.bar.log_x.click()
    x, y = drawn(panel.plot)
    np.testing.assert_allclose(x, [0.5, 1.5, 1.5, 2.5, 2.5, 3.5, 6.5, 6.5, 7.5, 7.5, 8.5, 8.5, 9.5])
    np.testing.assert_allclose(y * 1e15, [6, 6, 5, 5, 4, 4, np.nan, 3, 3, 2, 2, 1, 1])
    assert panel.plot.y_axis.title == "Sum (10⁻¹⁵ erg)"
    assert 6 < panel.plot.box.viewRange()[1][1] < 7


@pytest.mark.parametrize("log", [False, True])
def test_components_are_stacked_in_their_colours(panel, log):
    panel.set_cube(make_cube(np.full((6, 1, 1), 10.0), counts=True, spectral=make_axis(np.arange(1, 7))))
    panel.restore({"errors": False, "log_y": log, "log_x": log})
    spectra = np.array([[3.0] * 6, [5.0] * 5 + [0.1]])
    panel.set_fit(spectra, np.ones((2, 1, 1)), np.full(6, 1.0), ["a", "b"])
    picture, scale = panel.plot.grab().toImage(), np.log10 if log else float
    for height, index in [(2.5, 0), (7, 1)]:
        point = panel.plot.box.mapViewToScene(QPointF(scale(2), scale(height))) * panel.devicePixelRatioF()
        expected = QColor(blend(current_theme().base, component_colour(index), 0.7))
        assert picture.pixelColor(point.toPoint()).getRgb() == pytest.approx(expected.getRgb(), abs=2)
    np.testing.assert_allclose(drawn(panel.residual_plot)[1][0], (10 - 9) / 3)


def test_a_negative_component_hangs_below_zero_and_the_fit_is_drawn(panel):
    panel.set_cube(Cube.from_array(np.full((6, 1, 1), 2.5)))
    panel.set_fit(np.ones((2, 6)), np.array([3.0, -1.0]).reshape(2, 1, 1))
    assert [(area.low[0], area.high[0]) for area in panel.plot.areas] == [(0, 3), (0, -1)]
    assert panel.plot.curves[0].values[0] == 2
    assert (drawn(panel.residual_plot)[1][0], panel.residual_plot.y_axis.title) == (0.5, "Resid.")
    panel.set_fit(np.ones((2, 6)), np.ones((2, 4, 4)))
    assert panel.residual_plot.isHidden()
    assert not panel.plot.areas


@pytest.mark.parametrize("noise", ["variance", "counts"])
def test_residuals_of_the_true_model_are_unit_noise(panel, noise):
    rng = np.random.default_rng(0)
    spectra, maps = rng.uniform(0.1, 1, (2, 2000)), rng.uniform(0.1, 1, (2, 3, 3))
    model = np.tensordot(spectra.T, maps, 1)
    if noise == "counts":
        panel.set_cube(make_cube(rng.poisson(model).astype(float), counts=True))
    else:
        panel.set_cube(make_cube(rng.normal(model, 0.2), variance=np.full(model.shape, 0.04)))
    panel.set_fit(spectra, maps)
    for _ in ("whole field", "one pixel"):
        residuals = panel.residual_plot.curves[0].values
        assert (residuals.mean(), residuals.std()) == pytest.approx((0, 1), abs=0.09)
        panel.show_pixel(1, 1)


def test_a_band_is_dragged_out_moved_and_widened_on_a_descending_axis(panel):
    panel.set_cube(make_cube(np.ones((10, 2, 2)), spectral=make_axis(np.arange(10, 0, -1))))
    panel.restore({"log_x": False})
    bands, plot = heard(panel.band_changed), panel.plot
    panel.grab()
    for start, end, band in [(1.6, 4.4, (6, 8)), (3, 6, (3, 5)), (7.5, 9.4, (1, 5)), (2.2, 2.2, (8, 8))]:
        drag(plot.viewport(), on_plot(plot, start), on_plot(plot, end))
        assert bands[-1] == band
    count = len(bands)
    panel.set_band(0, 1)
    assert plot.shade.getRegion() == (8.5, 10.5)
    assert len(bands) == count


def test_zooming_refits_the_values_and_takes_the_residuals_along(panel):
    data = np.ones((100, 1, 1))
    data[95] = 50
    panel.set_cube(make_cube(data))
    panel.restore({"log_x": False})
    panel.set_fit(np.ones((1, 100)), np.ones((1, 1, 1)))
    panel.grab()
    wheel(panel.plot.viewport(), on_plot(panel.plot, 20), 3)
    assert panel.plot.box.viewRange()[1][1] < 2
    assert panel.residual_plot.box.viewRange()[0] == pytest.approx(panel.plot.box.viewRange()[0])


def test_energies_convert_to_wavelengths(panel, qtbot):
    panel.set_cube(cube := make_cube())
    panel.restore({"unit": "Angstrom", "lines": True})
    x, y = drawn(panel.plot)
    assert (x[0], x[-1]) == pytest.approx((12.39842 / 6.5, 12.39842 / 0.5))
    assert y[0] == pytest.approx(cube.data[5].sum())
    assert panel.plot.x_axis.title == "Wavelength (Å)"
    assert {name: at for at, name in panel.markers.marks}["O VIII"] == pytest.approx(18.97, abs=0.005)
    other = show(qtbot, SpectrumPanel())
    other.set_cube(cube)
    other.restore(json.loads(json.dumps(panel.state())))
    assert other.markers.marks == panel.markers.marks


def test_frequencies_convert_to_radio_velocities(panel):
    axis = make_axis(115271.2018 + np.arange(6) - 3, 1, u.MHz, "frequency", rest_frequency=115.2712018 * u.GHz)
    panel.set_cube(make_cube(spectral=axis))
    panel.restore({"unit": "km/s", "lines": True})
    np.testing.assert_allclose(panel.plot.axis.centers, -299792.458 * (np.arange(6) - 3) / 115271.2018, atol=1e-6)
    assert panel.markers.marks == [(pytest.approx(0, abs=1e-6), "CO 1–0")]


@pytest.mark.parametrize(("kind", "rest"), [("wavelength", 6564.61), ("air wavelength", 6562.80)])
def test_halpha_is_marked_in_vacuum_or_air_at_its_redshift(panel, kind, rest):
    panel.set_cube(make_cube(spectral=make_axis(6400 + 200 * np.arange(6), 200, u.AA, kind)))
    panel.bar.redshift.setValue(0.0858)
    assert {name: at for at, name in panel.markers.marks}["Hα"] == pytest.approx(rest * 1.0858, abs=0.03)


def test_log_axes_survive_zeros_and_a_masked_pixel(panel):
    valid = np.ones((1, 2, 2), bool)
    valid[0, 0, 0] = False
    panel.set_cube(make_cube(np.zeros((6, 2, 2)), valid=valid, spectral=make_axis(np.arange(6) - 2), counts=True))
    panel.restore({"log_x": True, "log_y": True})
    panel.show_pixel(0, 0)
    panel.grab()
    assert panel.title.text().endswith("masked")
    assert np.isnan(drawn(panel.plot)[1]).all()
    assert not panel.plot.x_axis.log
    panel.set_cube(None)
    assert not panel.plot.curves


@pytest.mark.parametrize(
    ("start", "unit", "kind", "title", "shown"),
    [
        (1.42e9, u.Hz, "frequency", "Frequency (GHz)", 1.42),
        (-4500, u.m / u.s, "velocity", "Velocity (km/s)", -4.5),
        (2e7, u.keV, "energy", "Energy (GeV)", 20),
        (6500, u.AA, "air wavelength", "Air wavelength (Å)", 6500),
    ],
)
def test_an_axis_opens_in_a_unit_with_short_numbers(panel, start, unit, kind, title, shown):
    panel.set_cube(make_cube(spectral=make_axis(start + np.arange(6), 1, unit, kind)))
    assert (panel.plot.x_axis.title, panel.plot.axis.centers[0]) == (title, pytest.approx(shown))


def test_a_band_is_chosen_on_a_logarithmic_axis(panel):
    panel.set_cube(make_cube(np.ones((50, 2, 2))))
    bands, plot = heard(panel.band_changed), panel.plot
    panel.grab()
    drag(plot.viewport(), on_plot(plot, np.log10(2.5)), on_plot(plot, np.log10(9.5)))
    assert bands[-1] == (2, 8)
    assert plot.shade.getRegion() == pytest.approx(np.log10([2.5, 9.5]))
