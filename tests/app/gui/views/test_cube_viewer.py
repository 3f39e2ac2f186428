import json
import re

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from PyQt6.QtCore import QPointF, Qt

from support.views import RIGHT, colour_at, drag, heard, hover, make_axis, make_cube, make_wcs, place, show, wheel
from unweave.app.gui.views import sums
from unweave.app.gui.views.header_viewer import HeaderViewer
from unweave.app.gui.views.images.cube_viewer import CubeViewer
from unweave.core.data.cube import Cube

PLAIN = {"colour_map": "Grey", "limits": "Min–max", "stretch": "Linear", "compass": False, "scale_bar": False}


@pytest.fixture
def viewer(qtbot):
    return show(qtbot, CubeViewer())


@pytest.mark.parametrize("level", [1.0, 1e-15, 1e-36, 1e30])
def test_a_marked_pixel_is_drawn_with_x_to_the_right_and_y_up(viewer, level):
    data = np.zeros((2, 30, 40), np.float32)
    data[1, 4, 27] = level
    viewer.set_cube(Cube.from_array(data))
    viewer.restore(PLAIN | {"band": [1, 1]})
    assert colour_at(viewer.canvas, 27, 4) == "#ffffff"
    for other in [(4, 27), (27, 25), (12, 4), (26, 4), (28, 4), (27, 3), (27, 5)]:
        assert colour_at(viewer.canvas, *other) == "#000000"
    hover(viewer.canvas, 27.4, 3.6)
    assert float(viewer.value.text()) == pytest.approx(level, rel=1e-4, abs=0)
    assert viewer.position.text() == "x 27  y 4"


@pytest.mark.parametrize("centre", [(228.48, -59.14), (0.001, -0.002), (83.6, 89.99)])
def test_the_readout_agrees_with_astropy(viewer, centre):
    cube = make_cube(wcs=make_wcs(centre, turn=33))
    viewer.set_cube(cube)
    viewer.set_channel(2)
    moves = heard(viewer.cursor_moved)
    for x, y in [(0, 0), (39, 29), (7, 22)]:
        hover(viewer.canvas, x, y)
        ra, dec = re.match(r"RA (\S+)  Dec (\S+) \(ICRS\)", viewer.position.text()).groups()
        assert SkyCoord(ra, dec, unit=("hourangle", "deg")).separation(cube.wcs.pixel_to_world(x, y)) < 0.01 * u.arcsec
        assert viewer.value.text() == f"{cube.data[2, y, x]:.5g} count"
        assert moves[-1] == (x, y)
    assert viewer.band_label.text() == "3 keV · channel 2"


def test_the_scale_of_a_unit_reads_as_a_factor(viewer):
    viewer.set_cube(make_cube(np.full((1, 30, 40), 5.0), unit="1e-20 erg"))
    hover(viewer.canvas, 6, 5)
    assert viewer.value.text() == "5 × 10⁻²⁰ erg"


def test_masked_voxels_show_neither_as_colour_nor_as_a_value(viewer):
    data, valid = np.ones((2, 30, 40)), np.ones((2, 30, 40), bool)
    data[:, 0, 0], data[0, 5, 6], valid[0, 5, 6], valid[1] = 2, 1e9, False, False
    viewer.set_cube(make_cube(data, valid=valid))
    for state in ({"band": [0, 1]}, {"band": [0, 0]}, {"smoothing": 2}):
        viewer.restore(PLAIN | state)
        assert viewer.view.limits[1] <= 2
        assert np.argwhere(viewer.canvas.pixels == 0).tolist() == [[5, 6]]
    hover(viewer.canvas, 6, 5)
    assert viewer.value.text() == "masked"
    viewer.restore({"band": [1, 1], "contours": True, "limits": "ZScale", "stretch": "Log", "grid": True})
    viewer.grab()
    assert not viewer.canvas.pixels.any()


@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 1, 50), (3, 50, 1)])
def test_the_thinnest_cubes_display(viewer, shape):
    viewer.set_cube(make_cube(np.full(shape, 3.0)))
    viewer.restore({"contours": True, "grid": True, "smoothing": 1, "limits": "ZScale"})
    viewer.grab()
    assert viewer.canvas.pixels.all()


def test_keys_step_and_freeze(viewer, qtbot):
    viewer.set_cube(make_cube())
    bands, moves = heard(viewer.band_changed), heard(viewer.cursor_moved)
    qtbot.keyClicks(viewer.canvas, "+++---a")
    assert bands == [(0, 0), (1, 1), (2, 2), (1, 1), (0, 0), (0, 5)]
    hover(viewer.canvas, 3, 4)
    qtbot.keyClicks(viewer.canvas, "f")
    hover(viewer.canvas, 9, 9)
    assert viewer.position.text().endswith("x 3  y 4")
    qtbot.keyClick(viewer.canvas, Qt.Key.Key_Up)
    qtbot.keyClicks(viewer.canvas, "f")
    hover(viewer.canvas, 8, 8)
    assert moves == [(3, 4), (3, 5), (8, 8)]


def test_the_channel_box_and_slider_pick_channels(viewer, qtbot):
    viewer.set_cube(make_cube())
    bands = heard(viewer.band_changed)
    qtbot.keyClick(viewer.channels.number, Qt.Key.Key_Up)
    viewer.channels.slider.setValue(4)
    qtbot.keyClick(viewer.channels.number, Qt.Key.Key_Down)
    assert bands == [(0, 0), (4, 4), (3, 3)]


def test_playback_loops_and_stops_when_hidden(viewer, qtbot):
    viewer.set_cube(make_cube())
    viewer.set_channel(4)
    bands = heard(viewer.band_changed)
    viewer.channels.play.click()
    qtbot.waitUntil(lambda: len(bands) >= 2)
    viewer.hide()
    assert bands[:2] == [(5, 5), (0, 0)]
    assert not viewer.channels.play.isChecked()


def test_the_wheel_zooms_about_the_pointer(viewer):
    viewer.set_cube(make_cube())
    position, before = place(viewer.canvas, 30, 7), viewer.canvas.magnification()
    wheel(viewer.canvas, position, 3)
    point = viewer.canvas.to_picture(position)
    assert (point.x(), point.y()) == pytest.approx((30, 7))
    assert viewer.canvas.magnification() > 1.5 * before


def test_right_drag_moves_the_bias_until_it_is_reset(viewer):
    viewer.set_cube(make_cube(np.broadcast_to(np.linspace(0, 1, 41), (1, 30, 41))))
    viewer.restore(PLAIN)
    canvas, middle = viewer.canvas, viewer.canvas.height() / 2
    drag(canvas, QPointF(10, 10), QPointF(canvas.width() * 0.75, middle), RIGHT)
    assert int(colour_at(canvas, 20, 5)[1:3], 16) == pytest.approx(64, abs=1)
    viewer.display.contrast_reset.emit()
    assert int(colour_at(canvas, 20, 5)[1:3], 16) == pytest.approx(128, abs=1)


def test_fixed_limits_stay_from_channel_to_channel(viewer, qtbot):
    viewer.set_cube(make_cube(np.arange(2400.0).reshape(2, 30, 40)))
    viewer.restore(PLAIN | {"band": [0, 0]})
    viewer.display.limits.setCurrentText("Fixed")
    viewer.set_channel(1)
    assert viewer.view.limits == (0, 1199)
    for typed, limits in [("5e3", (0, 5000)), ("-1", (0, 5000)), ("nan", (0, 5000)), ("many", (0, 5000))]:
        viewer.display.high.selectAll()
        qtbot.keyClicks(viewer.display.high, typed)
        qtbot.keyClick(viewer.display.high, Qt.Key.Key_Return)
        assert viewer.view.limits == limits


def test_a_slow_band_never_lands_on_a_later_choice(viewer, qtbot, monkeypatch):
    monkeypatch.setattr(sums, "STEP_VOXELS", 1)
    viewer.set_cube(cube := make_cube(spectral=make_axis([6, 5, 4, 3, 2, 1])))
    viewer.set_band(0, 3)
    viewer.set_band(2, 4)
    qtbot.waitUntil(lambda: viewer.band_label.text() == "1.5–4.5 keV · sum of channels 2–4")
    np.testing.assert_allclose(viewer.view.image, cube.data[2:5].sum(axis=0))
    viewer.set_band(0, 4)
    viewer.set_channel(5)
    qtbot.wait(30)
    np.testing.assert_array_equal(viewer.view.image, cube.data[5])


def test_state_survives_json_and_nonsense_is_ignored(viewer, qtbot):
    other = show(qtbot, CubeViewer())
    for each in (viewer, other):
        each.set_cube(make_cube())
    viewer.restore(
        {"stretch": "Log", "limits": "Fixed", "fixed": [1, 9], "inverted": True, "grid": True, "band": [1, 3]}
    )
    other.restore(json.loads(json.dumps(viewer.state())))
    np.testing.assert_array_equal(other.canvas.pixels, viewer.canvas.pixels)
    other.restore({"stretch": 4, "fixed": [3, "x"], "smoothing": None, "band": "no", "grid": [], "inverted": "yes"})
    assert other.state() == viewer.state()


def test_the_header_viewer_filters_cards(viewer):
    viewer.set_headers({"PRIMARY": "OBJECT  = '<b>M1</b>'".ljust(80) + "NAXIS   = 3".ljust(80), "SCI": "A = 1\nB = 2"})
    viewer.header_button.click()
    dialog = viewer.findChild(HeaderViewer)
    dialog.filter.setText("object")
    assert dialog.cards.toPlainText() == "OBJECT  = '<b>M1</b>'"
    dialog.filter.clear()
    dialog.extension.setCurrentText("SCI")
    assert dialog.cards.toPlainText() == "A = 1\nB = 2"
