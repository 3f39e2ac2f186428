import numpy as np
import pytest

from unweave.app.gui.views.images.image_view import ImageView
from unweave.app.gui.views.images.overlays import contour_lines
from unweave.app.gui.views.images.scaling import (
    COLOUR_MAPS,
    LEVELS,
    Scale,
    colour_table,
    find_limits,
    quantise,
    smoothed,
)
from unweave.app.gui.views.numbers import number, unit_text

CURVES = {
    "Linear": lambda x: x,
    "Sqrt": np.sqrt,
    "Log": lambda x: np.log(1000 * x + 1) / np.log(1001),
    "Asinh": lambda x: np.arcsinh(10 * x) / np.arcsinh(10),
}


@pytest.mark.parametrize("stretch", CURVES)
@pytest.mark.parametrize(("low", "span"), [(-2e-15, 7e-15), (0, 913), (1e6, 0.5)])
def test_the_image_and_the_colour_bar_follow_the_stretch(qtbot, stretch, low, span):
    view, ramp = ImageView(scale=Scale(stretch, "Min–max", "Grey")), np.linspace(0, 1, 200)[np.newaxis]
    qtbot.addWidget(view)
    view.set_image(low + span * ramp)
    np.testing.assert_allclose(view.canvas.pixels & 255, 255 * CURVES[stretch](ramp), atol=1.5)
    ticks = view.colour_bar.ticks(6)
    assert len(ticks) >= 5
    for place, text in ticks:
        assert place == pytest.approx(CURVES[stretch](max(0, (float(text) - low) / span)), abs=0.004)


def test_percentiles_of_a_large_image_are_those_of_its_valid_pixels():
    image = np.random.default_rng(0).normal(size=(600, 600))
    image[:200] = np.nan
    assert find_limits(image, Scale(limits="95%")) == pytest.approx((-1.96, 1.96), abs=0.06)


@pytest.mark.parametrize("limits", ["99.5%", "ZScale"])
def test_a_lone_photon_is_seen(limits):
    image = np.zeros((600, 600))
    image[5, 7] = 3
    assert find_limits(image, Scale(limits=limits)) == (0, 3)


def test_a_negative_map_is_not_hidden_below_zero():
    ramp = np.linspace(0, 1, 1000)[np.newaxis]
    assert find_limits(ramp - 0.1, Scale(), from_zero=True)[0] == 0
    assert find_limits(ramp - 0.8, Scale(), from_zero=True)[0] == pytest.approx(-0.8, abs=0.01)


def test_smoothing_does_not_darken_the_edge_of_a_hole():
    image = np.full((20, 20), 5.0)
    image[5:9, 5:9] = np.nan
    np.testing.assert_allclose(smoothed(image, 2), image)


@pytest.mark.parametrize("name", COLOUR_MAPS)
def test_only_masked_pixels_are_transparent(name):
    table = colour_table(Scale(colour_map=name))
    assert (table[:-1] >> 24 == 255).all()
    assert table[-1] == 0
    assert len(set(table)) > 200


@pytest.mark.parametrize("side", [100, 610])
def test_the_contour_of_a_cone_is_a_circle(side):
    y, x = np.mgrid[:side, :side] / side
    points = contour_lines(np.hypot(x - 0.6, y - 0.4), np.array([0.3]))
    radii = np.hypot(*(points[np.isfinite(points[:, 0])] - np.array([0.6, 0.4]) * side).T)
    assert len(radii) > 50
    np.testing.assert_allclose(radii, 0.3 * side, atol=0.1)


def test_numbers_and_units_read_well():
    assert [number(v) for v in (1.23456e-15, 214423.0, -0.0, 2e10, 1e-5)] == [
        "1.235e-15",
        "214423",
        "0",
        "2e10",
        "1e-5",
    ]
    assert unit_text("1e-20 erg Angstrom-1 cm-2") == "10⁻²⁰ erg Å⁻¹ cm⁻²"
    assert unit_text("10**(-20)*erg/s/cm**2") == "10⁻²⁰ erg/s/cm²"
    assert unit_text("1E-7 W m^0.5") == "1E-7 W m^0.5"


@pytest.mark.parametrize("high", [1e-310, 1e-36, 1.0, 1e300])
def test_levels_hold_over_any_range(high):
    assert list(quantise(np.array([0, 2 * high, np.nan]), 0.0, high)) == [0, LEVELS - 1, LEVELS]
