"""Regions on any grid, against spherical trigonometry and against DS9 itself."""

import os
import subprocess

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import FK4, FK5, ICRS, BarycentricMeanEcliptic, Galactic, SkyCoord
from astropy.io import fits
from astropy.wcs import WCS

from support.observations import SKY, WAVE, header
from support.products import require
from unweave.core.data.region_shapes import written
from unweave.core.data.region_syntax import terms_in
from unweave.core.data.regions import Selection, region_mask
from unweave.core.errors import InputError
from unweave.core.io.load import load

FRAMES = {"icrs": ICRS(), "fk5": FK5(), "fk4": FK4(), "galactic": Galactic(), "ecliptic": BarycentricMeanEcliptic()}
GALACTIC = {"CTYPE1": "GLON-TAN", "CTYPE2": "GLAT-TAN", "RADESYS": None}


def in_frame(position, name):
    """DS9's FK4 and FK5 are of 1950 and 2000, and its ecliptic is of the data's equinox."""
    dated = name == "ecliptic" and hasattr(position.frame, "equinox")
    frame = BarycentricMeanEcliptic(equinox=position.equinox) if dated else FRAMES[name]
    return position.transform_to(frame, merge_attributes=False)


def random_sky(random):
    """Pixels of any size, shape, handedness and turn, anywhere on the sky, around pixel (20, 20)."""
    size, turn = 10 ** random.uniform(-7, -0.3), random.uniform(0, 2 * np.pi)
    steps = size * random.uniform(0.5, 1, 2) * random.choice([-1, 1], 2)
    cards = header(SKY, GALACTIC if random.random() < 0.3 else {"RADESYS": random.choice(["ICRS", "FK5", "FK4"])})
    cards.update(CRVAL1=random.uniform(0, 360), CRVAL2=random.uniform(-89, 89), CRPIX1=21, CRPIX2=21)
    projection = random.choice(["TAN", "SIN", "CAR", "AIT"])
    cards.update(CTYPE1=cards["CTYPE1"][:5] + projection, CTYPE2=cards["CTYPE2"][:5] + projection)
    cards.update(CDELT1=steps[0], CDELT2=steps[1], CROTA2=np.degrees(turn))
    return WCS(cards), size


@pytest.mark.parametrize("seed", range(40))
def test_a_sky_shape_holds_the_pixels_that_trigonometry_puts_in_it(seed):
    random = np.random.default_rng(seed)
    (wcs, size), frame = random_sky(random), random.choice(list(FRAMES))
    y, x = np.indices((41, 41))
    pixels = in_frame(wcs.pixel_to_world(x, y), frame)
    centre = in_frame(wcs.pixel_to_world(*random.uniform(15, 25, 2)), frame)
    (a, b), angle = size * random.uniform(3, 9, 2), random.uniform(0, 360)
    distance = centre.separation(pixels).deg
    bearing = centre.position_angle(pixels).rad - np.radians(angle - 90)
    along, across = distance * np.cos(bearing), distance * np.sin(bearing)
    # Each is 1 on the shape's edge.
    measures = {
        f"circle({{}},{a})": distance / a,
        f'annulus({{}},{1800 * a}",{3600 * a}")': np.abs(4 * distance / a - 3),
        f"ellipse({{}},{a},{b},{angle})": np.hypot(along / a, across / b),
        f"box({{}},{120 * a}',{120 * b}',{angle})": np.maximum(np.abs(along) / a, np.abs(across) / b),
    }
    for shape, measure in measures.items():
        text = f"{frame}; " + shape.format(f"{centre.spherical.lon.deg},{centre.spherical.lat.deg}")
        clear = np.abs(measure - 1) > 2e-3
        for version in (text, written(terms_in(text))):
            np.testing.assert_array_equal(region_mask(version, wcs, x.shape)[clear], (measure < 1)[clear], version)
        assert (measure < 1).sum() > 10


def all_sky(projection):
    cards = {"CTYPE1": f"GLON-{projection}", "CTYPE2": f"GLAT-{projection}", "CDELT1": -2, "CDELT2": 2}
    return WCS(header(cards, CRPIX1=90.5, CRPIX2=45.5))


@pytest.mark.parametrize("projection", ["CAR", "AIT"])
@pytest.mark.parametrize(("lon", "lat", "radius"), [(30, 60, 15), (178, -20, 15), (10, 85, 12), (40, 10, 150)])
def test_a_circle_on_a_map_of_the_whole_sky(projection, lon, lat, radius):
    wcs = all_sky(projection)
    pixels = wcs.pixel_to_world(*np.indices((90, 180))[::-1])
    wanted = pixels.separation(SkyCoord(lon, lat, unit="deg", frame="galactic")).deg < radius
    np.testing.assert_array_equal(region_mask(f"galactic; circle({lon},{lat},{radius})", wcs, (90, 180)), wanted)


def test_boxes_and_polygons_on_a_map_of_the_whole_sky():
    wcs = all_sky("CAR")
    pixels = wcs.pixel_to_world(*np.indices((90, 180))[::-1])
    wanted = (np.abs(pixels.l.wrap_at(180 * u.deg).deg) < 60) & (np.abs(pixels.b.deg) < 10)
    for shape in ("box(0,0,120,20,0)", "box(0,0,20,120,90)", "polygon(60,-10,300,-10,300,10,60,10)"):
        np.testing.assert_array_equal(region_mask(f"galactic; {shape}", wcs, (90, 180)), wanted)
    with pytest.raises(InputError, match="crosses the edge"):
        region_mask("galactic; polygon(170,0,190,0,190,10)", wcs, (90, 180))


def test_a_crtf_ellipse_counts_its_angle_from_north_through_east():
    wcs = WCS(header(SKY, GALACTIC, CRPIX1=21, CRPIX2=21))
    at = wcs.pixel_to_world(20.2, 20.3).icrs
    crtf = f"ellipse[[{at.ra.deg}deg, {at.dec.deg}deg], [15arcsec, 4arcsec], 120deg] coord=ICRS"
    ds9 = f'icrs; ellipse({at.ra.deg},{at.dec.deg},15",4",30)'
    np.testing.assert_array_equal(region_mask(crtf, wcs, (41, 41)), region_mask(ds9, wcs, (41, 41)))


def test_what_has_no_one_meaning_is_refused():
    with pytest.raises(InputError, match="panda in sky coordinates"):
        region_mask('icrs; panda(83.6,-62,0,90,1,1",5",1)', WCS(header(SKY, CDELT1=1 / 3600)), (9, 9))
    with pytest.raises(InputError, match="panda in sky coordinates"):
        region_mask('icrs; epanda(83.6,-62,0,90,1,1",1",5",3",1,0)', WCS(header(SKY, CROTA2=20)), (9, 9))
    with pytest.raises(InputError, match="not square"):
        region_mask('image; circle(5,5,3")', WCS(header(SKY, CDELT1=-3 / 3600)), (9, 9))


@pytest.mark.parametrize(
    ("shape", "area"),
    [("circle(21,19,0.9)", 0.81 * np.pi), ("box(21,19,50,0.5,33)", 25), ("annulus(21,19,7,19.3)", 323.49 * np.pi)],
)
def test_the_shares_of_bins_add_up_to_the_area(shape, area):
    centres = 8.0 * np.arange(-2, 8)
    assert 64 * Selection.parse(shape, None).shares(centres, centres, 8).sum() == pytest.approx(area, abs=0.5)


# DS9 runs this Tcl itself, and writes the sum of the pixels in each region.
SUMS = """
global current
set out [open sums.txt w]
foreach name [lsort [glob *.fits]] {
    LoadFitsFile $name {} {}
    foreach region [lsort [glob [file rootname $name]_*.reg]] {
        set id [$current(frame) marker load ds9 $region]
        set rows [split [string trim [$current(frame) get marker $id analysis stats image fk5]] "\\n"]
        puts $out "$region [lindex $rows end 1]"
    }
}
close $out
exit
"""
GRIDS = {
    "plain": {},
    "turned": {"CROTA2": 50.0, "LTM1_1": 0.5, "LTM2_2": 0.5, "LTV1": -4.0, "LTV2": 3.0},
    "galactic": GALACTIC | {"WCSNAMEP": "PHYSICAL", "CRPIX1P": 0.5, "CRVAL1P": 9, "CDELT1P": 2, "CDELT2P": 2},
    "mirrored": {"CDELT1": 1 / 60, "RADESYS": "FK5", "EQUINOX": 1975.0},
    "old": {"RADESYS": "FK4", "EQUINOX": 1950.0},
    "transposed": {"CTYPE1": "DEC--TAN", "CRVAL1": -20.0, "CTYPE2": "RA---TAN", "CRVAL2": 83.6},
}
GRIDS["galactic"] |= {"CTYPE1P": "x", "CTYPE2P": "y", "CRPIX2P": 0.5, "CRVAL2P": 3}
IN_PIXELS = [
    "image; circle(20,21,5)",
    "image; annulus(20,21,2,5)",
    "image; box(20,21,6,4,0)",
    "image; polygon(10,10,14,10,14,14,10,14)",
    "image; epanda(20.2,21.1,10,170,1,4,2,15,8,1,30)",
    "image; bpanda(20.2,21.1,300,70,1,4,2,25,12,1,30)",
    'image; circle(20.2,21.1,378")',
    "physical; ellipse(30.2,25.1,9.3,4.1,25)",
    "panda(30.2,25.1,10,130,1,2.2,9.1,1)",
]
ON_SKY = ["ellipse({},12.1',4.3',30)", "box({},0.31,0.11,110)", "circle({},9.3p)", "panda({},17,124,1,3.1',12.17',1)"]


def test_ds9_sums_the_same_pixels(tmp_path):
    require("ds9", "xvfb-run")
    image, ours = np.random.default_rng(0).integers(1, 1000, (41, 41)).astype(np.float32), {}
    for name, cards in GRIDS.items():
        cards = header(SKY, {"CRVAL2": -20, "CRPIX1": 21, "CRPIX2": 21, "CDELT1": -1 / 60, "CDELT2": 1 / 60}, cards)
        fits.writeto(tmp_path / f"{name}.fits", image, cards)
        fits.writeto(tmp_path / f"{name}.cube", np.array([image, image]), header(dict(cards), WAVE))
        texts = list(IN_PIXELS)
        for frame in FRAMES:
            at = in_frame(WCS(cards).pixel_to_world(20.3, 19.6), frame).spherical
            shapes = ON_SKY[: 3 if name in ("mirrored", "transposed") else 4]
            texts += [f"{frame}; {shape.format(f'{at.lon.deg},{at.lat.deg}')}" for shape in shapes]
        for number, text in enumerate(texts):
            (tmp_path / f"{name}_{number}.reg").write_text(text + "\n")
            cube = load(tmp_path / f"{name}.cube", region=text)
            ours[f"{name}_{number}.reg"] = text, cube.data[0][cube.footprint].sum()
    (tmp_path / "sums.tcl").write_text(SUMS)
    command = ["xvfb-run", "-a", "timeout", "60", "ds9", "-source", "sums.tcl"]
    subprocess.run(command, cwd=tmp_path, env=os.environ | {"HOME": str(tmp_path)}, check=True, capture_output=True)
    theirs = dict(line.split() for line in (tmp_path / "sums.txt").read_text().splitlines())
    assert len(theirs) == len(ours) > 100
    assert [(key, *found, theirs[key]) for key, found in ours.items() if found[1] != float(theirs[key])] == []
