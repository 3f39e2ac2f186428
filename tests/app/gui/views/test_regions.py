import astropy.units as u
import numpy as np
import pytest
from PyQt6.QtCore import Qt
from regions import Regions

from support.observations import write_cube, write_flat_field
from support.views import drag_pixels, heard, make_cube, make_wcs, show
from unweave.app.gui.views.images.cube_viewer import CubeViewer
from unweave.core import load
from unweave.core.data.regions import region_mask

Y, X = np.mgrid[:30, :40]
FILE = """# Region file format: DS9 version 4.1
fk5
circle(15:13:55.2,-59:08:24,9") # text={a <b>knot</b>} color=red
-ellipse(228.49,-59.143,8",4",30)
box(228.47,-59.137,12",6",70)
annulus(228.48,-59.14,12",20")
polygon(228.47,-59.14,228.49,-59.14,228.49,-59.135)
point(228.48,-59.135)
line(228.47,-59.14,228.49,-59.14)
# text(228.48,-59.145) text={label}
galactic
circle(320.32,-1.16,5")
"""


@pytest.fixture
def viewer(qtbot):
    viewer = show(qtbot, CubeViewer())
    viewer.set_cube(make_cube(wcs=make_wcs(turn=25)))
    viewer.failures = heard(viewer.failed)
    return viewer


def draw(viewer, kind, start, end):
    viewer.region_layer.draw(kind)
    drag_pixels(viewer.canvas, start, end)


def pixels(text, wcs):
    (region,) = Regions.parse(text, format="ds9")
    return region.to_pixel(wcs).to_mask().to_image((30, 40)) > 0


@pytest.mark.parametrize(
    ("kind", "reach", "truth"),
    [
        ("Circle", (5.3, 0), np.hypot(X - 12, Y - 9) < 5.3),
        ("Annulus", (0, 6.6), (np.hypot(X - 12, Y - 9) < 6.6) & (np.hypot(X - 12, Y - 9) > 3.3)),
        ("Ellipse", (7.3, -3.3), np.hypot((X - 12) / 7.3, (Y - 9) / 3.3) < 1),
        ("Box", (6.5, 2.5), (abs(X - 12) < 6.5) & (abs(Y - 9) < 2.5)),
        ("Polygon", (-2.5, 4.5), (abs(X - 12) < 2.5) & (abs(Y - 9) < 4.5)),
    ],
)
def test_a_drawn_region_selects_its_pixels_and_is_written_on_the_sky(viewer, kind, reach, truth):
    edits, selections = heard(viewer.regions_changed), heard(viewer.region_selected)
    draw(viewer, kind, (12, 9), (12 + reach[0], 9 + reach[1]))
    ((text,),) = edits
    assert text.splitlines()[1] == "icrs"
    np.testing.assert_array_equal(pixels(text, make_wcs(turn=25)), truth)
    np.testing.assert_array_equal(selections[-1][0], truth)
    assert selections[-1][1] == f"{kind} 1"


def test_a_circle_has_the_right_centre_and_radius(viewer):
    draw(viewer, "Circle", (20, 15), (25, 15))
    (circle,) = Regions.parse(viewer.regions(), format="ds9")
    assert (circle.center.ra.deg, circle.center.dec.deg) == pytest.approx((228.48, -59.14), abs=1e-7)
    assert circle.radius.to_value(u.arcsec) == pytest.approx(10, rel=1e-4)


def test_without_a_sky_regions_are_in_ds9s_image_coordinates(viewer, qtbot):
    viewer.set_cube(make_cube(wcs=None))
    draw(viewer, "Circle", (12, 9), (15, 9))
    assert viewer.regions().splitlines()[1:] == ["image", "circle(13,10,3)"]
    with qtbot.waitSignal(viewer.failed):
        viewer.set_regions(FILE)
    assert "the data have none" in viewer.failures[-1][0]


def test_moving_resizing_and_deleting(viewer, qtbot):
    viewer.set_cube(make_cube())
    draw(viewer, "Circle", (12, 9), (15.3, 9))
    edits, selections = heard(viewer.regions_changed), heard(viewer.region_selected)
    drag_pixels(viewer.canvas, (12, 9), (12, 9))
    assert not edits
    drag_pixels(viewer.canvas, (13, 9), (23, 14))
    drag_pixels(viewer.canvas, (25.3, 14), (28.2, 14))
    qtbot.keyClick(viewer.canvas, Qt.Key.Key_Up, Qt.KeyboardModifier.ControlModifier)
    np.testing.assert_array_equal(pixels(viewer.regions(), make_wcs()), np.hypot(X - 22, Y - 15) < 6.2)
    drag_pixels(viewer.canvas, (2, 2), (2, 2))
    assert selections[-1] == (None, "")
    qtbot.keyClicks(viewer.canvas, "n")
    qtbot.keyClick(viewer.canvas, Qt.Key.Key_Delete)
    assert len(edits) == 4
    assert edits[-1] == ("",)


def test_a_box_turns_and_a_polygon_gains_a_vertex(viewer):
    viewer.set_cube(make_cube(wcs=None))
    draw(viewer, "Box", (20, 15), (28.5, 17.5))
    drag_pixels(viewer.canvas, (28.5 + 18 / viewer.canvas.magnification(), 15), (20, 25))
    np.testing.assert_array_equal(viewer.region_layer.selection()[0], (abs(X - 20) < 2.5) & (abs(Y - 15) < 8.5))
    draw(viewer, "Polygon", (8, 8), (12, 12))
    drag_pixels(viewer.canvas, (8, 12), (8, 16))
    assert Regions.parse(viewer.regions(), format="ds9")[1].area == pytest.approx(64 + 16)


def test_a_file_comes_back_as_it_went_in(viewer, qtbot, tmp_path):
    (tmp_path / "in.reg").write_bytes(b"\xef\xbb\xbf" + FILE.replace("\n", "\r\n").encode())
    with qtbot.waitSignal(viewer.regions_changed):
        viewer.region_button.load(tmp_path / "in.reg")
    viewer.grab()
    viewer.region_button.save(tmp_path / "out.reg")
    before, after = Regions.parse(FILE, format="ds9"), Regions.read(tmp_path / "out.reg")
    assert len(after) == len(before) == 9
    for old, new in zip(before, after, strict=True):
        assert (type(new), new.meta, new.visual) == (type(old), old.meta, old.visual)
        old, new = (region.to_pixel(make_wcs()) for region in (old, new))
        assert new.bounding_box == old.bounding_box
        assert new.area == pytest.approx(old.area, rel=1e-4)
    assert not viewer.failures


def test_regions_keep_their_place_on_the_sky_of_a_finer_cube(viewer):
    viewer.set_cube(make_cube())
    viewer.set_regions("image\ncircle(26,16,3)")
    viewer.set_cube(make_cube(wcs=make_wcs(size=1)))
    (shape,) = viewer.region_layer.shapes
    assert shape.box == pytest.approx((24, 9, 36, 21), abs=0.03)


@pytest.mark.parametrize("intent", ["crop", "exclude", "background"])
def test_an_intent_carries_the_selected_region_alone(viewer, intent):
    viewer.set_regions("icrs\ncircle(228.48,-59.14,0.001)\n-circle(228.49,-59.14,0.002)")
    viewer.region_layer.select(1)
    intents = heard(viewer.region_intent)
    viewer.region_button.intents[intent].trigger()
    ((name, text),) = intents
    (region,) = Regions.parse(text, format="ds9")
    assert (name, region.radius.value, bool(region.meta["include"])) == (intent, 0.002, intent != "exclude")


def test_a_name_is_kept_in_the_text(viewer):
    draw(viewer, "Circle", (12, 9), (15, 9))
    viewer.region_button.rename("Hα knot #2 include=0")
    viewer.region_button.rename("bad}")
    (region,) = Regions.parse(viewer.regions(), format="ds9")
    assert dict(region.meta) == {"text": "Hα knot #2 include=0", "include": 1}
    assert len(viewer.failures) == 1


@pytest.mark.parametrize(
    "content",
    [
        None,
        b"",
        b"SIMPLE  =  T",
        b"\0\1",
        b"some words",
        b"fk5\ncircle(a,b)",
        b"image\ncircle(1,1,-3)",
        b"icrs\ncircle(48,59,1)",
    ],
)
def test_a_bad_file_gives_one_message_and_loses_nothing(viewer, tmp_path, content):
    draw(viewer, "Circle", (12, 9), (15, 9))
    before = viewer.regions()
    if content is not None:
        (tmp_path / "bad.reg").write_bytes(content)
    viewer.region_button.load(tmp_path / "bad.reg")
    assert len(viewer.failures) == 1
    assert viewer.regions() == before


def test_a_shape_that_cannot_be_read_is_reported(viewer):
    viewer.set_regions("image\ncircle(5,5,2)\ndiamond(5,5,2,1)")
    assert len(viewer.region_layer.shapes) == 1
    assert "diamond" in viewer.failures[0][0]


@pytest.mark.parametrize(
    ("system", "equinox", "size"),
    [
        ("FK5", 1975, 2),
        ("FK4", 1900, 2),
        ("FK4", 1950, 2),
        ("FK4-NO-E", 1950, 2),
        ("GAPPT", 2000, 2),
        ("FK5", 2000, 2e-5),
    ],
)
@pytest.mark.parametrize("kind", ["Box", "Polygon"])
def test_the_text_of_a_region_gives_its_pixels_on_any_sky(viewer, kind, system, equinox, size):
    wcs = make_wcs(centre=(100, -85), size=size)
    wcs.wcs.radesys, wcs.wcs.equinox = system, equinox
    viewer.set_cube(make_cube(wcs=wcs))
    draw(viewer, kind, (20, 9), (35.1, 11.1))
    truth = (abs(X - 20) < 15.1) & (abs(Y - 9) < 2.1)
    np.testing.assert_array_equal(region_mask(viewer.regions(), wcs, (30, 40)), truth)


@pytest.mark.parametrize("line", ["circle(15,15,9) circle(15,15,3)", "# vector(9,9,5,0)", "circle(15,5,15,5,9)"])
def test_a_line_that_is_not_shown_is_reported(viewer, line):
    viewer.set_regions(f"image\ncircle(5,5,2)\n{line}")
    assert len(viewer.region_layer.shapes) == 1
    assert "left out" in viewer.failures[0][0]


def test_a_comment_stays_one_beyond_a_semicolon_but_a_label_is_shown(viewer):
    viewer.set_regions("image\n# old: circle(9,9,2); circle(15,15,4)\n# text(8,8) text={Knot}\ncircle(5,5,2)")
    assert [shape.term.name for shape in viewer.region_layer.shapes] == ["Knot", ""]


def test_a_crtf_box_on_the_sky_is_as_wide_as_its_corners_are_apart(viewer):
    viewer.set_cube(make_cube())
    (left, right), (bottom, top) = make_wcs().all_pix2world([9.5, 30.5], [9.5, 20.5], 0)
    viewer.set_regions(f"#CRTFv0\nbox[[{left}deg,{bottom}deg],[{right}deg,{top}deg]] coord=ICRS\n")
    viewer.region_layer.select(0)
    np.testing.assert_array_equal(viewer.region_layer.selection()[0], (abs(X - 20) < 10.5) & (abs(Y - 15) < 5.5))


@pytest.mark.parametrize(
    "text",
    [
        "circle(510,512,20.3)-circle(515,512,6.2)",
        "# Region file format: CIAO version 1.0\npie(510,512,5,25,20,200)*rotbox(510,512,61,19,30)\n",
        "field()-ellipse(510,512,20,7,40)",
        "image; annulus(510,512,5,11,19)",
    ],
)
def test_the_viewer_reads_a_region_on_binned_events_as_the_engine_does(viewer, tmp_path, text):
    cube = load(write_flat_field(tmp_path / "a.fits"), pixel=2)
    viewer.set_cube(cube)
    viewer.set_regions(text)
    viewer.grab()
    wanted = region_mask(text, cube.wcs, cube.shape[1:], cube.frames)
    assert 50 < wanted.sum() < wanted.size - 50
    np.testing.assert_array_equal(region_mask(viewer.regions(), cube.wcs, cube.shape[1:], cube.frames), wanted)
    viewer.region_layer.select(0)
    viewer.region_layer.nudge(0, 0)
    np.testing.assert_array_equal(region_mask(viewer.regions(), cube.wcs, cube.shape[1:]), wanted)
    assert not viewer.failures


@pytest.mark.parametrize("shape", ["annulus(5,4,1.2,3.3)", "box(5,4,6.3,3.1,30)", "panda(5,4,10,120,1,0.5,3.3,1)"])
@pytest.mark.parametrize("step", [-1, 1, 3])
def test_pixel_shapes_keep_their_pixels_when_the_viewer_puts_them_on_the_sky(viewer, tmp_path, shape, step):
    cube = load(write_cube(tmp_path / "a.fits", CDELT1=step / 3600))
    viewer.set_cube(cube)
    viewer.set_regions(f"image; {shape}")
    viewer.region_layer.select(0)
    viewer.region_layer.nudge(0, 0)
    assert "icrs" in viewer.regions()
    wanted = region_mask(f"image; {shape}", None, (8, 10))
    np.testing.assert_array_equal(region_mask(viewer.regions(), cube.wcs, (8, 10)), wanted)
