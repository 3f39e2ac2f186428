import astropy.units as u
import numpy as np
import pytest

from support.products import axis
from support.radio import EDGES, REST
from unweave.core.data.cube import Cube
from unweave.core.models.families.catalogue import build_family
from unweave.core.models.library import parse_model


def test_a_line_on_a_frequency_axis_takes_its_ranges_in_km_s():
    cube = Cube(np.zeros((12, 2, 2)), np.ones((1, 2, 2), bool), axis(EDGES, u.Hz, "frequency", rest_frequency=REST))
    centre, width = build_family(parse_model("line:centre=2700:2900km/s,width=10000:60000m/s").family, cube).parameters
    hertz = ([2900, 2700, 0, 10, 60] * u.km / u.s).to_value(u.Hz, u.doppler_radio(REST))
    assert [centre.lo, centre.hi] == pytest.approx(hertz[:2], abs=1)
    assert [width.lo, width.hi] == pytest.approx(hertz[2] - hertz[3:])
