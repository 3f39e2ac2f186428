import numpy as np
import pytest
from astropy.wcs import WCS

from support.observations import SKY, VALUES, header, noted, table, write, write_cube
from unweave.core.data import region_syntax
from unweave.core.data.region_frames import PixelFrames
from unweave.core.data.regions import region_centres, region_mask
from unweave.core.errors import InputError
from unweave.core.io.load import load
from unweave.core.io.region_file import region_text

WCS_ = WCS(header(SKY))
Y, X = np.indices((20, 24))
RADIUS = np.hypot(X - 12, Y - 8)
CENTRE = WCS_.pixel_to_world(12, 8)
RA, DEC = CENTRE.fk5.ra, CENTRE.fk5.dec
CORNERS = ", ".join(f"[{at.ra.deg}deg, {at.dec.deg}deg]" for at in WCS_.pixel_to_world([8.5, 15.5], [6.5, 9.5]))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("image; circle(13,9,4.5)", RADIUS < 4.5),
        ("circle(13,9,4.5)", RADIUS < 4.5),
        ("# Region file format: DS9 version 4.1; image; circle(13,9,4.5)", RADIUS < 4.5),
        ("image; -circle(13,9,4.5)", RADIUS > 4.5),
        ("image\n-circle(13,9,2.5)\ncircle(13,9,4.5) # color=red\npoint(1,1)", (RADIUS < 4.5) & (RADIUS > 2.5)),
        ("image; annulus(13,9,2.5,4.5)", (RADIUS < 4.5) & (RADIUS > 2.5)),
        ("image; box(13,9,7,3,90)", (abs(X - 12) < 2) & (abs(Y - 8) < 4)),
        ("image; polygon(0.5,0.5,9,0.5,0.5,9)", X + Y < 7.5),
        (f'fk5; circle({RA.to_string("hour", sep=":")},{DEC.to_string(sep=":")},4.5")', RADIUS < 4.5),
        (f"galactic; circle({CENTRE.galactic.l.deg},{CENTRE.galactic.b.deg},0.075')", RADIUS < 4.5),
        (f"#CRTFv0\ncircle[[{RA.deg}deg, {DEC.deg}deg], 4.5arcsec] coord=J2000", RADIUS < 4.5),
        (f"-circle[[{RA.deg}deg, {DEC.deg}deg], 4.5arcsec] coord=J2000", RADIUS > 4.5),
        ("circle[[12pix, 8pix], 4.5pix]", RADIUS < 4.5),
        ("#CRTFv0\nglobal coord=J2000\n   \n  circle[[12pix, 8pix], 4.5pix], color=red", RADIUS < 4.5),
        ("rotbox[[12pix, 8pix], [7pix, 3pix], 90deg]", (abs(X - 12) < 2) & (abs(Y - 8) < 4)),
        (f"box[{CORNERS}] coord=ICRS", (abs(X - 12) < 4) & (abs(Y - 8) < 2)),
        (f"global coord=ICRS\n-box [{CORNERS}]", (abs(X - 12) > 3) | (abs(Y - 8) > 1)),
        ("image; box(13,9,7,3) # color=red", (abs(X - 12) < 4) & (abs(Y - 8) < 2)),
        ("# too small; see below\n# physical; circle(3,3,2)\nimage\ncircle(13,9,4.5)", RADIUS < 4.5),
        ("image\n# composite(9,9,0) || composite=1\ncircle(13,9,4.5) ||\nbox(13,9,2,2) ||\npoint(1,1)", RADIUS < 4.5),
        ("image\ncircle(13,9,4.5) # text={core; circle of two} color=red color=blue", RADIUS < 4.5),
        ("image; circle 13 9 4.5 color=red", RADIUS < 4.5),
        ("image; circle(13,9,4.5) # include=0", RADIUS > 4.5),
        ("image; circle(13,9,4.5)\n# vector(3,3,5,0) vector=1\nx point 3 3\ntext 3 3 {a}", RADIUS < 4.5),
        ('image; circle(13,9,4.5")', RADIUS < 4.5),
        (f'circle({RA.to_string("hour", sep=":")},{DEC.to_string(sep=":")},4.5")', RADIUS < 4.5),
        ("circle(13,9,4.5)-circle(13,9,2.5)", (RADIUS < 4.5) & (RADIUS > 2.5)),
        ("CIR(13,9,4.5) &! circle(13,9,2.5)", (RADIUS < 4.5) & (RADIUS > 2.5)),
        ("circle(13,9,4.5)*rectangle(13.5,0,30,30)", (RADIUS < 4.5) & (X > 12)),
        ("circle(13,9,6.5)-circle(13,9,4.5)+circle(13,9,2.5)", (RADIUS < 6.5) & (RADIUS > 4.5) | (RADIUS < 2.5)),
        ("field()-circle(13,9,4.5)", RADIUS > 4.5),
        ("!circle(13,9,4.5)*!rotbox(1,1,5,3,90)", (RADIUS > 4.5) & ((X > 1) | (Y > 2))),
        ("sector(13.5,9.5,270,0)", (X > 12) & (Y <= 8)),
        ("pie(13,9,2.5,4.5,-1,181)", (RADIUS < 4.5) & (RADIUS > 2.5) & (Y >= 8)),
    ],
)
def test_shapes_as_text_and_as_windows_saves_them(tmp_path, text, expected):
    np.testing.assert_array_equal(region_mask(text, WCS_, X.shape), expected)
    (tmp_path / "a.reg").write_text(text, encoding="utf-8-sig", newline="\r\n")
    np.testing.assert_array_equal(region_mask(region_text(tmp_path / "a.reg"), WCS_, X.shape), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("missing.reg", "no region file"),
        ("image; circle(1,2)", "region"),
        ("image; circle(5,5,3)\ndiamond(5,5,3,3)", "not a known shape"),
        ("image; circle(5,5,3) circle(9,9,2)", "without an operator"),
        ("image; circle(5,5,3),circle(9,9,2)", "not a shape"),
        ("image; circle(5,5,9)-circle(9,9,2)*circle(9,9,3)", "two ways"),
        ("image; circle(5,5,0)", "not above zero"),
        ("image; circle(5,nan,2)", "in place of a number"),
        ("image; polygon(1,1,5,1,5,5,3)", "in pairs"),
        ("fk5; circle(4096,4096,20)", "beyond 90"),
        ("image; circle(5,5,3)\ndetector; circle(5,5,3)", "Cannot use all"),
        ("image; circle(13,5,9,5,4,5)", "has 6 values"),
        ("circle[[12pix, 8pix], 4.5pix]\n-circle[[83.6deg, -62deg], 3arcsec]", "names no frame"),
        ("circle[[83.6deg, -62deg], 3pix] coord=J2000", "mixes pixels and angles"),
        ("circle[[12pix, 8pix], 3arcsec]", "mixes pixels and angles"),
        ("image\npoint(3,3)", "no shape with an area"),
        ('circle(83.6,-62,3")', "names no frame"),
        ("physical; circle(5,5,3)", "physical coordinates"),
        ('fk5; circle(263.6,62,3")', "far outside"),
    ],
)
def test_a_region_is_used_whole_or_not_at_all(text, message):
    with pytest.raises(InputError, match=message):
        region_mask(region_text(text), WCS_, X.shape)


def test_a_sky_region_needs_sky_coordinates():
    with pytest.raises(InputError, match="image coordinates"):
        region_mask('fk5; circle(83.6,-62,3")', None, X.shape)


def test_ciao_cuts_a_shape_out_of_those_before_it_and_ds9_out_of_all():
    lines, frames = "circle(13,9,6.5)\n-circle(13,9,4.5)\ncircle(13,9,2.5)", PixelFrames.of_file()
    ring = (RADIUS < 6.5) & (RADIUS > 4.5)
    np.testing.assert_array_equal(region_mask(lines, None, X.shape, frames), ring)
    ciao = region_mask(f"# Region file format: CIAO version 1.0\n{lines}", None, X.shape, frames)
    np.testing.assert_array_equal(ciao, ring | (RADIUS < 2.5))


@pytest.mark.parametrize("frame", ["physical;", ""])
def test_physical_coordinates_follow_the_header_and_the_binning(tmp_path, frame):
    path = write_cube(tmp_path / "a.fits", LTM1_1=0.25, LTM2_2=0.25, LTV1=-1000.0, LTV2=-500.0)
    cube = load(path, region=f"{frame}box(4020,2016,12,4,0)")
    np.testing.assert_array_equal(cube.data, VALUES[:, 3:4, 3:6])
    assert noted(cube, "names no frame") == (not frame)
    binned = load(path, region="image; box(6.5,4.5,8,4,0)", pixel=2)
    np.testing.assert_allclose(region_centres(f"{frame}point(4022,2022)", binned.wcs, binned.frames), [[1, 1]])


def test_image_coordinates_keep_the_files_order_of_axes(tmp_path):
    cards = {"CTYPE1": "DEC--TAN", "CRVAL1": -62.0, "CTYPE2": "RA---TAN", "CRVAL2": 83.6}
    cube = load(write_cube(tmp_path / "a.fits", **cards), region="image; circle(9,3,0.4)")
    np.testing.assert_array_equal(cube.data.ravel(), VALUES[:, 2, 8])


def test_centres_of_a_list_of_sources():
    text = f"fk5; point({RA.deg},{DEC.deg}); image; -circle(3,4,1); polygon(1,1,3,1,3,5,1,5); line(1,1,2,2)"
    np.testing.assert_allclose(region_centres(text, WCS_), [[12, 8], [2, 3], [1, 2]], atol=1e-6)


def region_table(path, rows, cards=None, components=True):
    """Each row is its shape, x, y, sizes, angles and component."""
    names, *cells, numbers = zip(*rows, strict=True)
    padded = [np.array([np.pad(np.ravel(cell), (0, 6 - np.size(cell))) for cell in column], float) for column in cells]
    columns = dict(zip(("X", "Y", "R", "ROTANG"), padded, strict=True)) | {"SHAPE": np.array(names, "S16")}
    return write(path, table("REGION", cards, **columns, **({"COMPONENT": np.array(numbers)} if components else {})))


TABLE = [
    ("Circle", 13, 9, 6.5, 0, 1),
    ("!Annulus", 13, 9, (2.5, 4.5), 0, 1),
    ("ROTBOX", 13, 9, (9, 1), 90, 2),
    ("Polygon", (0.5, 9, 0.5, 0.5), (0.5, 0.5, 9, 0.5), 0, 0, 3),
    ("Pie", 22.5, 16.5, (0, 30), (0, 90), 4),
    ("Rectangle", (23.5, 30), (0, 18.5), 0, 0, 4),
]
IN_TABLE = (RADIUS < 2.5) | (RADIUS < 6.5) & (RADIUS > 4.5) | (X == 12) & (abs(Y - 8) < 5) | (X + Y < 7.5)
IN_TABLE |= (X == 23) & (Y > 15) & (Y < 18)


def test_a_fits_table_joins_its_components_and_intersects_their_rows(tmp_path):
    text = region_text(region_table(tmp_path / "a.fits", TABLE))
    np.testing.assert_array_equal(region_mask(text, None, X.shape, PixelFrames.of_file()), IN_TABLE)
    holes = [("!CIRCLE", 13, 9, 4.5, 0, 1), ("!CIRCLE", 1, 1, 0.5, 0, 1)]
    for components in (True, False):
        text = region_text(region_table(tmp_path / "a.fits", holes, components=components))
        mask = region_mask(text, None, X.shape, PixelFrames.of_file())
        np.testing.assert_array_equal(mask, (RADIUS > 4.5) & (X + Y > 0))


def test_a_fits_table_with_sky_coordinates_keeps_its_place_on_other_pixels(tmp_path):
    keys = {"TCTYP": "CTYPE", "TCRVL": "CRVAL", "TCRPX": "CRPIX", "TCDLT": "CDELT"}
    cards = {f"{own}{i}": SKY[f"{key}{i}"] for own, key in keys.items() for i in (1, 2)} | {"RADESYS": "ICRS"}
    text = region_text(region_table(tmp_path / "a.fits", TABLE, cards))
    np.testing.assert_array_equal(region_mask(text, WCS_[2:, 3:], (18, 21)), IN_TABLE[2:, 3:])


def test_a_fits_table_serves_as_the_background(tmp_path):
    region = region_table(tmp_path / "b.fits", [("BOX", 2, 3, (3, 1), 0, 1)])
    cube = load(write_cube(tmp_path / "a.fits"), background=region)
    np.testing.assert_allclose(cube.background, VALUES[:, 2, :3].mean(axis=1), rtol=1e-6)


def test_a_fits_file_that_is_no_usable_region_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"Row 1 of a\.fits.*diamond"):
        region_text(region_table(tmp_path / "a.fits", [("Diamond", 2, 3, (3, 1), 0, 1)]))
    with pytest.raises(InputError, match="not a DS9"):
        region_text(write_cube(tmp_path / "a.fits"))


def test_a_region_past_the_limits_is_refused(monkeypatch):
    monkeypatch.setattr(region_syntax, "MAX_SHAPES", 50)
    with pytest.raises(InputError, match="more than 50 shapes"):
        region_mask("circle(5,5,2)-circle(5,5,1)+" * 10 + "circle(5,5,2)", None, X.shape)
    monkeypatch.setattr(region_syntax, "_MAX_COMPARISONS", 20)
    with pytest.raises(InputError, match="too often"):
        region_mask("\n".join(f"circle({9 * n},5,2)-circle({9 * n},5,1)" for n in range(10)), None, X.shape)


def test_a_file_of_something_else_is_not_quoted_whole():
    with pytest.raises(InputError) as refusal:
        region_mask("0.123456," * 500 + "\n", WCS_, RADIUS.shape)
    assert len(str(refusal.value)) < 300


def test_source_and_background_shapes_in_one_file_are_refused():
    with pytest.raises(InputError, match="mixes source and background"):
        region_mask("image\ncircle(5,5,2)\ncircle(12,12,2) # background\n", None, (20, 20))


@pytest.mark.parametrize("rest", [" color=red", " text={a b}", ' # text="src; circle one"'])
def test_properties_are_no_values_of_a_shape(rest):
    plain = region_mask("image\ncircle(10,9,5)", WCS_, X.shape)
    np.testing.assert_array_equal(region_mask(f"image\ncircle(10,9,5){rest}", WCS_, X.shape), plain)
