import numpy as np
import pytest

from support.shells import line_shape, small_shell
from unweave.core import InputError, separate, train_model
from unweave.core.separation.planning import next_recipe
from unweave.core.separation.solver import resolve_models, solve


@pytest.fixture(scope="module")
def cube():
    return small_shell().cube


@pytest.fixture(scope="module")
def mapped(cube, models):
    return separate(cube, 2, models=models, vary={0: "centre"})


@pytest.mark.parametrize(
    ("vary", "words"),
    [
        ({2: "centre"}, "Component 2 is free.*0 has line, 1 has powerlaw"),
        ({3: "centre"}, "no component 3"),
        ({0: "speed"}, "no parameter 'speed'.*centre, width"),
        ({0: ""}, "no parameter ''"),
        ({1: "nh"}, "nh is fixed at 0"),
        ("centre", "by component"),
        ({"line": "centre"}, "by component"),
        ({-1: "centre"}, "by component"),
        ({0: 1.5}, "by component"),
    ],
)
def test_a_bad_request_is_refused_before_the_cube_is_read(cube, models, monkeypatch, vary, words):
    monkeypatch.setattr("unweave.core.separation.fit_state.compress", None)
    with pytest.raises(InputError, match=words):
        separate(cube, 3, models=models, vary=vary)


def test_a_model_without_physics_has_nothing_to_map(cube):
    library = train_model(line_shape(np.linspace(5, 8, 61), np.linspace(6.5, 6.7, 40)), 1, name="library")
    with pytest.raises(InputError, match="library has no physical parameters"):
        separate(cube, 2, models=[library], vary={0: "centre"})


def test_the_baselines_make_no_maps(cube, models):
    with pytest.raises(InputError, match="Choose the method sgmca"):
        separate(cube, 2, models=models, vary={0: "centre"}, method="paper")


def test_a_continued_run_keeps_its_maps_while_their_component_keeps_its_model(cube, mapped):
    again = separate(cube, start=mapped, assign={1: "free"})
    np.testing.assert_allclose(
        again.parameter_maps[0].values[20:28], mapped.parameter_maps[0].values[20:28], atol=0.003
    )
    assert not separate(cube, start=mapped, assign={0: "free"}).parameter_maps
    assert not separate(cube, start=mapped, vary={}).parameter_maps
    assert next_recipe(mapped, {1: "fixed"}).vary
    assert not next_recipe(mapped, {0: "fixed"}).vary


def test_progress_rises_through_the_last_stage(cube, mapped):
    snapshots = list(solve(cube, mapped.recipe, resolve_models(mapped.recipe, cube, mapped.models)))
    progress = [snapshot.progress for snapshot in snapshots]
    assert progress == sorted(progress)
    assert sum(snapshot.stage == "fit" for snapshot in snapshots) > 10
    np.testing.assert_array_equal(snapshots[-1].result.parameter_maps[0].values, mapped.parameter_maps[0].values)
