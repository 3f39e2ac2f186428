"""Parameters that components share."""

from dataclasses import replace

import numpy as np
import pytest

from support.known_skies import KT, SHELL_MODEL, shell_and_nebula, two_shells
from unweave.core import InputError, load_result, measure, rerun, save_result, separate
from unweave.core.models.parameter import Parameter
from unweave.core.separation.knowledge.given import ties_from
from unweave.core.separation.knowledge.ties import Link, links_of

BOTH = ["kt", "redshift=opposite"]


def reading(result, index, name):
    return next(one for one in result.components[index].parameters if one.name == name)


def codes(result):
    return {note.code for note in result.notes}


@pytest.fixture(scope="module")
def shells():
    sky = two_shells(0)
    return sky, separate(sky.cube, 2, models=[SHELL_MODEL] * 2, tie=BOTH)


def test_two_shells_get_their_fluxes_and_velocities(shells):
    sky, result = shells
    assert np.nansum(result.maps, axis=(1, 2)) == pytest.approx(sky.fluxes, rel=0.06)
    near, far = (reading(result, index, "redshift") for index in range(2))
    assert far.value == pytest.approx(0.008, abs=3 * far.error)
    assert (near.value, near.error) == pytest.approx((-far.value, far.error))
    assert reading(result, 0, "kt").value == reading(result, 1, "kt").value
    assert reading(result, 0, "kt").value == pytest.approx(KT, rel=0.01)
    assert "disputed-tie" not in codes(result)


def test_the_errors_know_of_the_tie(shells):
    sky, result = shells
    untied = separate(sky.cube, start=result, tie=[])
    assert result.components[0].flux_error < untied.components[0].flux_error / 3
    simulated = separate(sky.cube, start=result, errors=10)
    assert simulated.components[0].flux_error == pytest.approx(result.components[0].flux_error, rel=0.6)


def test_opposite_is_about_the_systemic_velocity_of_the_run(shells, tmp_path):
    sky, first = shells
    result = separate(sky.cube, start=first, systemic="z=0.001")
    assert sum(reading(result, index, "redshift").value for index in range(2)) == pytest.approx(0.002)
    save_result(result.with_systemic(5000), tmp_path / "a.fits")
    np.testing.assert_allclose(rerun(load_result(tmp_path / "a.fits"), cube=sky.cube).maps, result.maps, rtol=1e-5)


def test_a_component_that_is_set_free_leaves_its_ties(shells):
    sky, result = shells
    assert not separate(sky.cube, start=result, assign={1: "free"}).recipe.knowledge


def test_opposite_parameters_have_one_map():
    sky = two_shells(0, counts=2e7, projected=True)
    result = separate(sky.cube, 2, models=[SHELL_MODEL] * 2, tie=BOTH, vary={1: "redshift"})
    far, near = result.parameter_maps
    both = np.isfinite(far.values + near.values)
    np.testing.assert_allclose(far.values[both], -near.values[both], rtol=1e-9)
    np.testing.assert_allclose(far.error[both], near.error[both], rtol=0.05)
    misses = (far.values - sky.redshift)[both]
    assert np.std(misses) < np.std(sky.redshift[both]) / 2
    assert 0.4 < np.sqrt(np.mean((misses / far.error[both]) ** 2)) < 1.8
    rows = measure(result, "image; circle(28,20,2)")
    assert rows["redshift_error"][0] == pytest.approx(rows["redshift_error"][1], rel=0.3)


def test_a_tie_that_the_data_dispute_is_reported():
    apart = {0: "image; circle(20.5,20.5,9)", 1: "image; -circle(20.5,20.5,9)"}
    result = separate(
        shell_and_nebula(0).cube, 2, models=["powerlaw:nh=0"] * 2, tie="photon_index", support=apart, vary={}
    )
    assert "disputed-tie" in codes(result)


def test_ranges_must_overlap(shells):
    sky, result = shells
    (model,) = result.models.values()
    cooler = [one.changed(lo=0.5, hi=1) if one.name == "kt" else one for one in model.info.parameters]
    with pytest.raises(InputError, match="no values in common"):
        links_of(ties_from("kt"), {0: model, 1: replace(model, info=model.info.changed(parameters=cooler))}, sky.cube)


def test_values_are_tied_and_not_coordinates():
    link = Link(((0, 0), (1, 0)), (Parameter(name="nh", lo=0.1, hi=10, log=True), Parameter(name="nh", lo=0, hi=4)))
    assert link.span == (0.1, 4)
    assert link.coordinates(0.0) == pytest.approx([0, -0.5])
    assert link.slopes(0.0) == pytest.approx([1, np.log(10) / 2])


def test_ties_are_written_in_several_ways():
    assert ties_from({"nh": "all", "kt": [1, 0], "z": (0, 1, "opposite")}) == ties_from(
        ["nh", "kt=0:1", "z=0,1,opposite"]
    )


@pytest.mark.parametrize(
    ("second", "options", "words"),
    [
        (SHELL_MODEL, {"tie": "photon_index"}, "0 has kt, redshift"),
        (SHELL_MODEL, {"tie": "nh"}, "fixed at 0.8"),
        (SHELL_MODEL, {"tie": "kt=0,2"}, "no component 2"),
        (SHELL_MODEL, {"tie": "kt=1"}, "needs two"),
        (SHELL_MODEL, {"tie": "kt=hot"}, "cannot be read"),
        (SHELL_MODEL, {"tie": "kt=opposite"}, "with a sign"),
        (SHELL_MODEL, {"tie": ["kt", "redshift"]}, "same spectrum"),
        (SHELL_MODEL, {"tie": ["redshift", "redshift=opposite"]}, "two ties"),
        (SHELL_MODEL, {"tie": BOTH, "systemic": "z=0.1"}, "opposite sides of 0.1"),
        (SHELL_MODEL, {"tie": "kt", "refine": False}, "full fit"),
        (SHELL_MODEL, {"tie": "kt", "method": "paper"}, "full fit"),
        (None, {"tie": "kt=0,1"}, "has no model"),
    ],
)
def test_an_impossible_tie_is_refused(shells, second, options, words):
    with pytest.raises(InputError, match=words):
        separate(shells[0].cube, 2, models=[SHELL_MODEL, *[second] * bool(second)], **options)
