from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from scipy.ndimage import grey_opening

from support.instruments import blank, spectrum_of, xray_cube
from unweave.core import InputError, family_model, load, separate
from unweave.core.models.families import physics
from unweave.core.models.families.catalogue import build_family
from unweave.core.models.families.ejecta_lines import _IRON_L, TERMS
from unweave.core.models.storage import model_from_bytes, model_to_bytes
from unweave.core.models.text import parse_family

FINE = blank(np.arange(0.5, 8.001, 0.002), "keV", "energy")
KEV = FINE.spectral.centers.value
# Each element's mass, and the kT at which MEKAL has both of its ions.
ELEMENTS = {
    "O": (16, 0.2),
    "Ne": (20, 0.4),
    "Mg": (24, 0.8),
    "Si": (28, 1.2),
    "S": (32, 1.6),
    "Ar": (40, 2.2),
    "Ca": (40, 3),
}


@pytest.mark.parametrize("name", ELEMENTS)
def test_the_lyman_lines_follow_dirac(name):
    number = max(TERMS[name])
    coupling, mass = number / 137.035999, 510.99895 / (1 + 1 / (1822.9 * ELEMENTS[name][0]))

    def level(n, j):
        return mass / np.hypot(1, coupling / (n - j - 0.5 + np.sqrt((j + 0.5) ** 2 - coupling**2)))

    for n, (wavelength, _) in enumerate(TERMS[name][number], 2):
        energy = (2 * level(n, 1.5) + level(n, 0.5)) / 3 - level(1, 0.5)
        assert 12.398420 / wavelength == pytest.approx(energy, rel=5e-4)  # the Lamb shift is up to 4e-4


@pytest.mark.parametrize("name", ELEMENTS)
def test_the_helium_like_lines_form_a_rydberg_series(name):
    charge = min(TERMS[name])
    alpha, _, _, beta, gamma = (12.398420 / wavelength for wavelength, _ in TERMS[name][charge])
    steps = 0.0136057 * charge**2 * -np.diff([1 / 4, 1 / 9, 1 / 16])
    assert [beta - alpha, gamma - beta] == pytest.approx(steps, rel=0.012)


def test_every_line_is_one_of_mekals(data):
    """Its bins are 0.27% wide. A line must stand above the continuum within one bin of its place.

    It lumps the higher lines of a series together, so Heγ and Lyγ are left to the two tests above.
    """
    with fits.open(data / "tables/mekal_cie.fits") as hdus:
        rows, tops = np.array(hdus["SPECTRA"].data), np.array(hdus["ENERGIES"].data["ENERG_HI"])
    cases = [(k, ELEMENTS[name][1], own[:-1]) for k, name in enumerate(ELEMENTS, 1) for own in TERMS[name].values()]
    cases += [(8, kt, own) for kt, own in zip((0.3, 0.55, 0.7, 0.85, 1, 1.15, 1.3, 1.8), _IRON_L.values(), strict=True)]
    cases += [(8, 9, TERMS["Fe_K"][ion][:-1]) for ion in (25, 26)]
    for column, kt, lines in cases:
        photons = rows[f"ADDSP{column:03d}"][np.abs(np.log(rows["PARAMVAL"].ravel() / kt)).argmin()].astype(float)
        places = np.searchsorted(tops, 12.39842 / np.array(lines)[:, 0])
        seen = np.array([(photons - grey_opening(photons, 25))[place - 1 : place + 2].sum() for place in places])
        faint = seen / seen[0] < 0.2 * np.array(lines)[:, 1]
        assert set(np.array(lines)[faint, 0]) <= {3.3655}  # it has Ar's Heβ off its series


def test_an_element_has_its_share_of_the_photons_its_ions_and_its_velocity():
    values = {"kt": 2, "nh": 0.7, "velocity": 3000, "sigma": 300, "Si_ion": 13.25}
    continuum = spectrum_of("ejecta", FINE, **values)
    lines = spectrum_of("ejecta", FINE, **values, **{"Si/continuum": 0.4}) - continuum
    assert (continuum.sum(), lines.sum()) == pytest.approx((1, 0.4), rel=5e-3)
    absorbed = spectrum_of("bremsstrahlung", FINE, kt=2, nh=0.7)
    assert continuum == pytest.approx(absorbed * continuum.sum() / absorbed.sum())
    lyman = np.abs(KEV - 2.0055 / 1.01) < 0.02
    assert np.average(KEV[lyman], weights=lines[lyman]) == pytest.approx(2.0055 / 1.01, rel=1e-4)
    emitted = lines * np.exp(0.7 * physics.cross_section(KEV * 1.01))
    assert emitted[lyman].sum() / emitted.sum() == pytest.approx(0.25 / 1.14, rel=0.02)


def test_the_unabsorbed_spectrum_is_the_absorbed_one_over_the_transmission():
    family = build_family(parse_family("ejecta:velocity=0,sigma=100"), FINE)
    values = family.values(np.full((1, len(family.free)), 0.1))
    behind = family.unabsorbed(values)[0] * np.exp(-values["nh"] * physics.cross_section(KEV))
    assert behind.reshape(25, -1).sum(1) == pytest.approx(family.compute(values)[0].reshape(25, -1).sum(1), rel=0.01)


def test_the_model_holds_the_elements_in_the_band_and_is_stored():
    model = family_model("ejecta:Si=0:2", blank(np.arange(1.6, 3.0, 0.02), "keV", "energy"))
    assert model.terms.mapped == ("Si", "S")
    again = model_from_bytes(model_to_bytes(model))
    assert again.decode(model.samples[:3]) == pytest.approx(model.decode(model.samples[:3]))
    assert not any(one.at_edge for one in again.parameters_at(-np.ones(again.dim)) if one.name.endswith("_ion"))


def test_a_hot_plasma_of_another_code_is_fitted_through_the_response():
    ccd = xray_cube(150)
    model, spectrum = family_model("ejecta", ccd), spectrum_of("thermal", ccd, kt=3, abundance=1, nh=0.5)
    found = model.project(spectrum, weights=spectrum**-0.5)
    readings = {one.name: one.value for one in model.parameters_at(found.coordinates)}
    assert found.angle < 0.02 and abs(readings["velocity"]) < 1000
    assert (readings["kt"], readings["nh"]) == pytest.approx((3, 0.5), rel=0.25)


def test_each_element_gets_its_map_even_if_it_is_absent():
    cube, ramp = xray_cube(100), np.linspace(0, 1, 144).reshape(12, 12)
    shapes = {
        "continuum": spectrum_of("bremsstrahlung", cube, kt=3, nh=0.5),
        "Si": spectrum_of("si", cube, redshift=0, sigma=1000, ratio=0.3),
        "Fe": spectrum_of("fe-k", cube, redshift=0, sigma=1000, ratio=0.1),
    }
    maps = {"continuum": 4000 + 0 * ramp, "Si": 1200 * ramp, "Fe": 200 * (1 - ramp.T)}
    sky = sum(np.multiply.outer(shapes[name] / shapes[name].sum(), maps[name]) for name in maps)
    cube = replace(cube, data=np.random.default_rng(0).poisson(sky).astype(float), valid=np.ones((1, 12, 12), bool))
    result = separate(cube, 1, models=[family_model("ejecta:Si+Ca+Fe_K,Ca=0:1", cube)])
    found = {one.name: one for one in result.line_maps}
    for name in ("Si", "Fe"):
        assert found[name].values.sum() == pytest.approx(maps[name].sum(), rel=0.05)
    for name in ("Si", "Fe", "Ca"):
        assert 0.75 < np.sqrt(np.mean(((found[name].values - maps.get(name, 0)) / found[name].error) ** 2)) < 1.3


def test_many_velocities_at_once_are_those_of_one_at_a_time(ccd):
    model = family_model("ejecta", ccd)
    places = np.tile(model.samples[3], (900, 1))
    places[:, 2] = np.linspace(-0.5, 0.5, 900)
    assert model.decode(places)[::100] == pytest.approx(model.decode(places[::100]), abs=1e-4)


def test_without_an_rmf_the_data_set_the_lines_width():
    cube = load("example:msh1552", band="0.8:3keV", channel_width="14.6eV", pixel=60)
    energy, values = cube.spectral.centers.value, {"kt": 1, "velocity": 0, "Mg_ion": 12, "Mg/continuum": 1e5}
    usual, sharp = (spectrum_of("ejecta:Mg", cube, blur=blur, **values) for blur in (1, 0.5))
    folded = spectrum_of("line", cube, centre=1.4723, width=0.001)
    near = np.abs(energy - 1.4723) < 0.12
    assert usual[near] / usual[near].sum() == pytest.approx(folded[near] / folded[near].sum(), abs=4e-3)
    assert (sharp.sum(), sharp.max()) == pytest.approx((usual.sum(), 2 * usual.max()), rel=0.05)


@pytest.mark.parametrize(
    ("text", "band", "message"),
    [
        ("ejecta", (9, 20), "outside the cube's band"),
        ("ejecta:Si+O", (1, 4), "O are not in"),
        ("ejecta:Ti", (1, 8), "no element"),
    ],
)
def test_refusals(text, band, message):
    with pytest.raises(InputError, match=message):
        family_model(text, blank(np.linspace(*band, 50), "keV", "energy"))
