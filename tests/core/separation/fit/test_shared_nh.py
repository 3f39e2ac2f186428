"""One N_H for all components, unless the data ask for more."""

from dataclasses import replace

import numpy as np
import pytest

from support.skies import remnant
from support.skies.photons import plasma, power_law
from support.skies.xray import _detected
from unweave.core import separate
from unweave.core.io.load import together
from unweave.core.separation.recipe import Recipe, blind_components


def columns(result):
    return [next(one for one in fit.parameters if one.name == "nh") for fit in result.components]


def is_shared(result):
    return any(note.code == "shared-nh" for note in result.notes)


def behind(first, second, depth=1.0, seed=1):
    """A remnant without gradients, whose synchrotron and plasma have these columns."""
    sky = remnant(0, gradients=False, points=False)
    spectra = _detected(power_law(np.array(2.3)), first), _detected(plasma(np.array(2.0), 2.0), second)
    clean = np.tensordot(np.transpose(spectra), sky.maps, 1) + sky.background[:, None, None]
    sky.cube.data[...] = np.random.default_rng(seed).poisson(depth * clean)
    return sky


def test_one_screen_gives_one_column_and_smaller_errors():
    sky = behind(0.9, 0.9)
    shared, own = (separate(sky.cube, 2, models=sky.models, shared_nh=choice) for choice in (None, False))
    assert (is_shared(shared), is_shared(own)) == (True, False)
    assert columns(shared)[0].value == columns(shared)[1].value == pytest.approx(0.9, abs=3 * columns(shared)[0].error)
    assert columns(own)[0].value != columns(own)[1].value
    assert columns(shared)[0].error < max(one.error for one in columns(own))
    assert not shared.recipe.knowledge


@pytest.mark.parametrize("second", [0.8, 2.0])
def test_columns_that_differ_are_kept_apart(second):
    sky = behind(0.7, second)
    result = separate(sky.cube, 2, models=sky.models)
    assert not is_shared(result)
    assert [one.value for one in columns(result)] == pytest.approx([0.7, second], rel=0.04)
    assert np.nansum(result.maps, axis=(1, 2)) == pytest.approx(sky.maps.sum(axis=(1, 2)), rel=0.04)


def test_a_plan_for_nh_is_followed():
    sky = behind(0.9, 0.9)
    mapped = separate(sky.cube, 2, models=sky.models, vary={1: "nh"})
    assert [(one.component, one.name) for one in mapped.parameter_maps] == [(1, "nh")]
    assert not is_shared(mapped)
    assert not is_shared(separate(sky.cube, 2, models=sky.models, tie="nh"))


def test_further_observations_can_dispute_what_the_first_allows():
    skies = [behind(0.7, 0.9, 0.02, seed) for seed in range(6)]
    cubes = [replace(sky.cube, observation=sky.cube.observation.changed(exposure=1e4)) for sky in skies]
    alone, joint = (separate(cube, 2, models=skies[0].models) for cube in (cubes[0], together(cubes)))
    assert (is_shared(alone), is_shared(joint)) == (True, False)
    assert [one.value for one in columns(joint)] == pytest.approx([0.7, 0.9], rel=0.06)


@pytest.mark.parametrize("draws", [None, 10])
def test_a_difference_too_small_to_dispute_is_within_the_errors(draws):
    sky = behind(0.7, 0.9, 0.02, 0)
    result = separate(sky.cube, 2, models=sky.models, errors=draws)
    assert is_shared(result)
    assert all(abs(one.value - truth) < 2.5 * one.error for one, truth in zip(columns(result), (0.7, 0.9), strict=True))


def test_a_recipe_of_version_1_shares_nothing():
    components = [one.model_dump() for one in blind_components(2)]
    assert not Recipe.model_validate({"version": 1, "components": components}).settings.shared_nh


@pytest.mark.parametrize("seed", [13, 14, 22])
def test_faint_remnants_of_three_components_get_their_fluxes(seed):
    """Their parameter maps can stand in for another component, or run to the ends of their ranges."""
    sky = remnant(seed)
    result = separate(sky.cube, 3, models=sky.models)
    assert np.nansum(result.maps, axis=(1, 2)) == pytest.approx(sky.maps.sum(axis=(1, 2)), rel=0.2)
    assert not [note for note in result.notes if note.severity == "warning"]
