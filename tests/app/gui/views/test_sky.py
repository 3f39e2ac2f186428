import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import Angle

from support.views import make_wcs
from unweave.app.gui.views.images.sky import Sky

FIELDS = {
    "turned": make_wcs(turn=40),
    "across zero hours": make_wcs((0.002, 0.001), turn=-100),
    "pole": make_wcs((10, 89.995)),
    "tiny": make_wcs(size=0.01),
    "galactic": make_wcs((0, 0), size=900, axes=("GLON-CAR", "GLAT-CAR")),
    "all sky": make_wcs((0, 0), size=33000, axes=("GLON-AIT", "GLAT-AIT")),
}


@pytest.mark.parametrize("wcs", FIELDS.values(), ids=FIELDS)
def test_every_grid_line_lies_where_its_label_says(wcs):
    sky = Sky(wcs)
    lines = sky.grid(0, 39, 0, 29, 6)
    assert min(sum(line.meridian == kind for line in lines) for kind in (True, False)) >= 2
    for line in lines:
        good = np.isfinite(line.x)
        lon, lat = wcs.pixel_to_world_values(line.x[good], line.y[good])
        label = Angle(line.label.rstrip("°"), "hourangle" if line.meridian and sky.equatorial else "deg").deg
        error = ((lon - label + 180) % 360 - 180) * np.cos(np.radians(lat)) if line.meridian else lat - label
        assert np.nanmax(np.abs(error)) < 1e-7


@pytest.mark.parametrize("wcs", FIELDS.values(), ids=FIELDS)
def test_the_compass_and_the_scale_bar_agree_with_astropy(wcs):
    centre = wcs.pixel_to_world(20, 15)
    for way, angle in zip(Sky(wcs).compass(20, 15), (0, 90), strict=True):
        bearing = centre.position_angle(wcs.pixel_to_world(*(np.array([20, 15]) + 0.01 * way)))
        assert bearing.wrap_at(180 * u.deg).deg == pytest.approx(angle, abs=0.2)
    length, label = Sky(wcs).scale_bar(20, 15, 6)
    ends = wcs.pixel_to_world([20 - length / 2, 20 + length / 2], 15)
    assert 2 < length <= 6
    assert ends[0].separation(ends[1]).deg == pytest.approx(Angle(label).deg, rel=0.01)


def test_positions_round_without_sixty_seconds_and_keep_the_sign():
    assert Sky(make_wcs((359.9999999, -0.5))).position(20, 15) == "RA 00:00:00.000  Dec -00:30:00.00 (ICRS)"
    assert Sky(FIELDS["galactic"]).position(24, 11) == "l 359.00000°  b -1.00000° (Galactic)"
    assert Sky(FIELDS["all sky"]).position(0, 0) == ""


def test_the_galactic_centre_reads_out_in_either_frame():
    origin = Sky(FIELDS["galactic"]).position(20, 15, swapped=True)
    assert origin.startswith("RA 17:45:37.19")
    assert "Dec -28:56:10.2" in origin
    sagittarius_a = Sky(make_wcs((266.416837, -29.007811))).position(20, 15, swapped=True)
    assert sagittarius_a.startswith("l 359.9442")
    assert "b -0.0461" in sagittarius_a
