import numpy as np
import pytest

from support.instruments import blank, spectrum_of, xray_cube
from unweave.core.models.candidates import candidates
from unweave.core.models.library import offered_families

OPTICAL = {"halpha-nii", "hbeta-oiii", "sii"}


@pytest.mark.parametrize(
    ("cube", "wanted", "unwanted"),
    [
        (blank(np.linspace(5.2, 14.5, 186), "um", "wavelength"), {"modified-blackbody", "nebular"}, OPTICAL),
        (blank(np.linspace(2.0, 2.4, 900), "um", "wavelength"), OPTICAL, {"hyperfine", "powerlaw"}),
        (blank(np.linspace(7000, 7300, 241), "Angstrom", "wavelength"), {*OPTICAL, "nebular"}, {"modified-blackbody"}),
        (blank(np.linspace(93.15, 93.17, 500), "GHz", "frequency"), {"hyperfine", "line"}, {*OPTICAL, "nebular"}),
        (blank(np.linspace(1.40, 1.41, 99), "GHz", "frequency"), {"line"}, {"hyperfine", "modified-blackbody"}),
        (xray_cube(), {"ejecta", "si", "fe-k", "powerlaw"}, {*OPTICAL, "nebular", "continuum", "xspec"}),
        (blank(np.linspace(0.5, 2.1, 33), "keV", "energy"), {"ejecta", "si"}, {"s", "fe-k"}),
        (blank(np.linspace(10, 70, 31), "keV", "energy"), {"powerlaw"}, {"ejecta", "si", "fe-k"}),
    ],
)
def test_only_families_that_suit_the_band_are_offered(cube, wanted, unwanted):
    names = {ref.name for _, ref in offered_families(cube)}
    assert wanted <= names and not unwanted & names


def test_ejecta_fits_a_spectrum_of_lines_before_it_is_built(ccd):
    spectrum = spectrum_of("ejecta", ccd, kt=1, nh=1, velocity=0, **{"Mg/continuum": 0.3, "S/continuum": 0.2})
    offered = (one for one in candidates(ccd, {}) if one.family is not None)
    angles = {one.ref.name: one.fit(spectrum, np.ones(len(spectrum)))[1] for one in offered}
    assert angles.pop("ejecta") < 0.002 and min(angles.values()) > 0.1
