import gzip
from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from support.products import sky
from unweave.core import InputError, load
from unweave.core.io.point_list import MAX_POINTS, points_setting, read_point_list

PLACES = np.array([[5.25, 30.5], [40.0, 8.75], [22.5, 19.0]])
ON_SKY = sky().pixel_to_world(*PLACES.T)
RA, DEC = ON_SKY.ra.deg, ON_SKY.dec.deg
HMS, DMS = ON_SKY.ra.to_string(u.hourangle, sep=":", precision=3), ON_SKY.dec.to_string(sep=":", precision=2)


@pytest.fixture(scope="module")
def observation(tmp_path_factory):
    header = sky().to_header()
    header.update(WCSAXES=3, CTYPE3="ENER", CUNIT3="keV", CRPIX3=0.5, CRVAL3=0.5, CDELT3=0.25)
    fits.writeto(path := tmp_path_factory.mktemp("points") / "obs.fits", np.ones((4, 40, 48)), header)
    return path


@pytest.fixture(scope="module")
def cube(observation):
    return load(observation)


@pytest.fixture
def read(cube, tmp_path):
    def reader(content, cube=cube):
        (tmp_path / "list").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_point_list(str(tmp_path / "list"), cube)

    return reader


def lines(header, row, *columns):
    return header + "\n" + "".join(row.format(*cells) + "\n" for cells in zip(*columns or (RA, DEC), strict=True))


TEXTS = {
    "csv": lines("name,RA,Dec", "a b,{},{}"),
    "columns in another order": lines("DEC,flux,ra", "{1},3,{0}"),
    "a spreadsheet's": lines("My stars, with RA and Dec\n;\nRA (deg);Dec (deg)", "{};{}").replace(".", ",") + ";\n",
    "numpy's": lines("# ra dec", "{:.18e} {:.18e}"),
    "units between spaces": lines("RA [deg]   Dec [deg]", "{}   {}"),
    "sexagesimal": lines("ra dec", "{} {}", HMS, DMS),
    "with letters": lines("ra,dec", "{},{}", ON_SKY.ra.to_string(u.hourangle), ON_SKY.dec.to_string()),
    "vizier's": lines(
        "#Column RAJ2000 DEJ2000 here\n\n_RAJ2000\t_DEJ2000\tRAJ2000\tDEJ2000\n"
        'deg\tdeg\t"h:m:s"\t"d:m:s"\n--\t--\t--\t--',
        "{}\t{}\t{}\t{}",
        *(RA, DEC, np.char.replace(HMS, ":", " "), np.char.replace(DMS, ":", " ")),
    ),
    "hours": lines("RA [h],Dec", "{},{}", RA / 15, DEC),
    "galactic": lines("GLON|GLAT", "{}|{}", ON_SKY.galactic.l.deg, ON_SKY.galactic.b.deg),
    "pixels": lines("X,Y", "{},{}", *PLACES.T),
    "the sky before another image's pixels": lines("x,y,ra,dec", "1,1,{},{}"),
    "sextractor's": lines("#   1 X_IMAGE  Along x  [pixel]\n#   2 Y_IMAGE  Along y  [pixel]", " {} {}", *PLACES.T + 1),
    "ds9 on the sky": lines("# ra dec\nicrs", 'circle({},{},10")'),
    "ds9 in pixels": lines("image", "point({},{})", *PLACES.T + 1),
}


@pytest.mark.parametrize("kind", TEXTS)
def test_text_as_people_and_programs_save_it(kind, read):
    np.testing.assert_allclose(read(TEXTS[kind]).places, PLACES, atol=0.01)


@pytest.mark.parametrize("kind", ["fits", "ascii.ecsv", "votable", "ascii.ipac"])
@pytest.mark.parametrize("unit", [u.deg, u.rad])
def test_tables_that_astropy_writes(kind, unit, read, tmp_path):
    Table({"Ra": ON_SKY.ra.to(unit).value * unit, "DEC": DEC}).write(tmp_path / "table", format=kind)
    np.testing.assert_allclose(read((tmp_path / "table").read_bytes()).places, PLACES, atol=0.01)


@pytest.mark.parametrize("kind", ["fits", "ascii.ecsv"])
def test_a_column_of_sky_coordinates_in_any_frame(kind, read, tmp_path):
    Table({"where": ON_SKY.galactic}).write(tmp_path / "table", format=kind)
    np.testing.assert_allclose(read(gzip.compress((tmp_path / "table").read_bytes())).places, PLACES, atol=0.01)


def test_a_source_list_of_ciao_is_read_on_the_sky(read, tmp_path):
    Table({"RA": RA, "DEC": DEC, "X": [4096.0] * 3, "Y": [4096.0] * 3, "SHAPE": ["ellipse"] * 3}).write(
        tmp_path / "t.fits"
    )
    np.testing.assert_allclose(read((tmp_path / "t.fits").read_bytes()).places, PLACES, atol=0.01)


def test_in_a_binned_cube_the_pixels_of_the_file_are_followed(read, observation):
    binned = load(observation, pixel=16)
    for kind in ("csv", "sextractor's", "ds9 in pixels"):
        np.testing.assert_allclose(read(TEXTS[kind], binned).places, (PLACES - 0.5) / 2, atol=0.01)
    with pytest.raises(InputError, match="x_image"):
        read(TEXTS["pixels"], binned)


def test_sources_outside_the_field_and_repeated_ones_are_counted(read, cube):
    valid = np.ones((1, 40, 48), bool)
    valid[:, 30:, 40:] = valid[:, 19, 22] = False
    listed = read(TEXTS["pixels"] + "60,3\n45,36\n5.3,30.4\n", replace(cube, valid=valid))
    np.testing.assert_array_equal(listed.places, PLACES)
    notes = {note.code: note for note in listed.notes}
    assert notes["points-outside"].endswith("left out: 2.")
    assert notes["points-repeated"].endswith("with it: 1.")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("ra,dec\n", "lists no source"),
        (lines("", "{} {}"), "names no columns of positions"),
        (lines("ra,dec", "{1},{0}"), "Line 2 .* beyond a pole"),
        (lines("ra,dec", "{},{}", RA / 15, DEC), "None of the 3 sources"),
        (TEXTS["csv"] + "b,228.4,\n", "Line 5 .* lacks its RA and Dec"),
        (TEXTS["csv"] + "b,228.4,south\n", "Line 5 .* has south for Dec"),
        ("ra dec\n15 13 55 -59 08 00\n", "Line 2 .* has 6 values"),
        (lines("ra,dec,RAJ2000,DEJ2000", "{},{},228.48,-59.13"), "other places .* Keep one pair"),
        (lines("ra,dec,ra", "{},{},3"), "two columns named ra"),
        (lines("RA (arcsec),Dec (arcsec)", "{},{}"), "is in arcsec"),
        ("icrs\ncircle(228.48)\n", "Cannot use all of the region"),
        (lines("x,y", "{},3", np.linspace(0, 40, MAX_POINTS + 1)), "the limit is 1,000"),
        ("x,y\n" + "1,2\n" * 200_000, "limit of 100,000 rows"),
        (b"\x93NUMPY\0", "neither text nor FITS"),
    ],
    ids=lambda value: repr(value[:24]),
)
def test_a_list_that_cannot_be_used_says_why(content, message, read):
    with pytest.raises(InputError, match=message):
        read(content)


def test_other_files_that_cannot_be_used(read, cube, observation, tmp_path):
    with pytest.raises(InputError, match="no sky coordinates"):
        read(TEXTS["csv"], replace(cube, wcs=None))
    with pytest.raises(InputError, match="names no columns"):
        read(observation.read_bytes())
    Table({"RA": RA, "DEC": DEC}, meta={"EQUINOX": 1950.0}).write(tmp_path / "old.fits")
    with pytest.raises(InputError, match="not for the equinox J2000"):
        read_point_list(str(tmp_path / "old.fits"), cube)
    with pytest.raises(InputError, match="no list"):
        read_point_list(str(tmp_path / "absent.reg"), cube)


def test_a_recipe_records_a_file_by_its_whole_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    given = ["None", "auto", "stars.csv", "image;point(3,4)"]
    assert list(map(points_setting, given)) == ["none", "auto", str(tmp_path / "stars.csv"), "image;point(3,4)"]
