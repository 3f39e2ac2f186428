from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest

from support.instruments import blank, spectrum_of
from unweave.core import InputError, family_model
from unweave.core.data.cube import Observation
from unweave.core.models.families.hyperfine import TRANSITIONS
from unweave.core.models.storage import model_from_bytes, model_to_bytes

C = 299_792.458
EDGES = np.linspace(70, 20, 501)
HCN = np.array([88630.4138, 88631.8467, 88633.9354]), np.array([3, 5, 1]) / 9


def radio_cube(rest=88631.8467, convention="VRAD", edges=EDGES, unit="km/s", kind="velocity"):
    cube = blank(edges, unit, kind, density=True, unit="K", observation=Observation(velocity_type=convention))
    return replace(cube, spectral=replace(cube.spectral, rest_frequency=rest and rest * u.MHz))


def hcn_profile(frequencies, redshift, sigma, tau):
    """The channel means of 1 − exp(−τ), over tau, between edges in MHz."""
    fine = np.linspace(frequencies[:-1], frequencies[1:], 41)
    speeds = C * np.log((fine[1:] + fine[:-1])[..., None] / 2 * (1 + redshift) / HCN[0])
    return -np.expm1(-tau * np.exp(-((speeds / sigma) ** 2) / 2) @ HCN[1]).mean(axis=0) / tau


@pytest.mark.parametrize("tau", [0.1, 20])
@pytest.mark.parametrize(
    ("cube", "frequencies", "redshift"),
    [
        (radio_cube(), 88631.8467 * (1 - EDGES / C), 1 / (1 - 45 / C) - 1),
        (radio_cube(88633.9354, "VOPT"), 88633.9354 / (1 + EDGES / C), 45 / C),
        (radio_cube(None, "", 88631.8467 * (1 - EDGES / C), "MHz", "frequency"), None, 1 / (1 - 45 / C) - 1),
    ],
)
def test_a_thick_line_on_each_kind_of_axis(cube, frequencies, redshift, tau):
    frequencies = 88631.8467 * (1 - EDGES / C) if frequencies is None else frequencies
    expected = hcn_profile(frequencies, redshift, 0.2, tau)
    for text in ("hyperfine", "hyperfine:88630.4138 MHz 3; 88.6318467 GHz 5; 88633.9354 MHz 1"):
        found = spectrum_of(text, cube, velocity=45, sigma=0.2, tau=tau)
        assert found == pytest.approx(expected, abs=2e-3 * expected.max())


def test_the_weights_obey_the_sum_rules():
    """Each F₁ → F₁′ group of NH₃ has its share from the 6j symbols, and N₂H⁺'s three groups go as 2 F₁ + 1."""
    for name, cuts, shares in (
        ("n2hp", [-4, 3], np.array([1, 5, 3]) / 9),
        ("nh3", [-12, -4, 4, 12], [1 / 9, 5 / 36, 1 / 2, 5 / 36, 1 / 9]),
        ("nh3-22", [-20, -8, 8, 20], [1 / 20, 7 / 135, 43 / 54, 7 / 135, 1 / 20]),
    ):
        line = TRANSITIONS[name]
        assert np.bincount(np.digitize(line.offsets, cuts), line.weights) / sum(line.weights) == pytest.approx(
            shares, rel=5e-3
        )


def test_the_model_names_its_line_finds_its_parameters_and_is_stored():
    model = family_model("hyperfine", radio_cube())
    assert model.info.family.options == {"transition": "hcn"}
    again = model_from_bytes(model_to_bytes(model))
    found = again.project(hcn_profile(88631.8467 * (1 - EDGES / C), 1 / (1 - 51 / C) - 1, 0.3, 4))
    assert [one.value for one in again.parameters_at(found.coordinates)] == pytest.approx([51, 0.3, 4], rel=2e-3)


def test_offsets_need_no_rest_frequency_and_a_name_gets_a_note():
    cube, values = radio_cube(None), {"velocity": 45, "sigma": 0.3, "tau": 2}
    listed = spectrum_of("hyperfine:-7.0652 km/s 1; 0 km/s 5; 4846.7 m/s 3", cube, **values)
    assert listed == pytest.approx(spectrum_of("hyperfine", radio_cube(), **values))
    assert "no rest frequency" in family_model("hyperfine:HCN", cube).info.notes[0]


def test_lines_on_a_velocity_axis():
    text = "lines:88630.4138 MHz 0.6 ratio; 88631.8467 MHz 1; 88633.9354 MHz 0.2,redshift=40:50km/s"
    model = family_model(text, radio_cube(convention="VOPT"))
    assert C * model.info.parameters[0].hi == pytest.approx(50)
    found = model.project(hcn_profile(88631.8467 / (1 + EDGES / C), 45 / C, 0.3, 1e-6))
    assert [one.value for one in model.parameters_at(found.coordinates)] == pytest.approx([45 / C, 0.3, 1], rel=1e-3)


@pytest.mark.parametrize(
    ("text", "cube", "message"),
    [
        ("hyperfine", radio_cube(110201.35), "do not tell which line"),
        ("hyperfine:nh3", radio_cube(), "outside the cube's band"),
        ("hyperfine:n2hp", radio_cube(None, "", 88631.8467 * (1 - EDGES / C), "MHz", "frequency"), "outside"),
        ("hyperfine:co", radio_cube(), "could not be read"),
        ("hyperfine:0 km/s 1; 88 GHz 1", radio_cube(), "could not be read"),
        ("hyperfine:0 km/s -1", radio_cube(), "could not be read"),
        ("lines:88.63 GHz 1", radio_cube(None), "no rest frequency"),
        ("halpha-nii", radio_cube(), "outside the band"),
        ("lines", radio_cube(), "List the lines"),
    ],
)
def test_refusals(text, cube, message):
    with pytest.raises(InputError, match=message):
        family_model(text, cube)
