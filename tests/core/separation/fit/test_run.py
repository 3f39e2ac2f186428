"""The fit as a run: its snapshots, its notes, and recipes that are older than it."""

import json

import numpy as np
import pytest

from support.shells import small_shell
from support.skies.truth import point_images
from support.starry import moffat
from unweave.core import separate
from unweave.core.notes import Note, typed
from unweave.core.separation.fit.optimiser import Iteration, Optimiser
from unweave.core.separation.recipe import Recipe, blind_components
from unweave.core.separation.solver import finish, solve

STAR = (20.4, 27.7)


@pytest.fixture(scope="module")
def cube():
    """A moving line, a continuum, and a point source with a rising spectrum."""
    scene = small_shell(9, shift=0.1)
    star = np.linspace(20, 400, 60)[:, None, None] * point_images(np.array([STAR]), 48, moffat)
    scene.cube.data[...] = np.random.default_rng(9).poisson(scene.clean + star)
    return scene.cube


@pytest.fixture(scope="module")
def recipe(models):
    return Recipe(components=blind_components(2), identify=tuple(model.ref for model in models))


@pytest.fixture(scope="module")
def watched(cube, recipe, models):
    """The snapshots of a run, and the cost of each iteration that its optimiser made."""
    costs, settle = [], Optimiser.settle

    def counted(self, **options):
        for step in settle(self, **options):
            costs.extend([step.cost] if isinstance(step, Iteration) else [])
            yield step

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Optimiser, "settle", counted)
        return list(solve(cube, recipe, models)), costs


def test_every_iteration_is_a_snapshot_and_the_cost_falls(watched):
    snapshots, costs = watched
    iterations = list({one.iteration: one for one in snapshots if one.cost is not None}.values())
    assert list(dict.fromkeys(one.cost for one in iterations)) == list(dict.fromkeys(costs))
    assert len(costs) > 2
    assert costs[-1] < costs[0]
    first, last, result = iterations[0], iterations[-1], snapshots[-1].result
    assert not np.array_equal(first.preview(), last.preview())
    np.testing.assert_allclose(last.spectra, result.spectra, atol=0.01)  # a mean over a sample of the pixels
    np.testing.assert_allclose(last.preview(), result.denoised_maps, atol=0.02 * result.denoised_maps.max())
    np.testing.assert_allclose(last.points, [STAR], atol=0.1)
    np.testing.assert_allclose(
        last.parameter_maps()[0].values[20:28, 8], result.parameter_maps[0].values[20:28, 8], 1e-5
    )


def test_notes_are_typed(watched):
    notes = watched[0][-1].result.notes
    assert all(isinstance(note, Note) for note in notes)
    assert {"noise", "parameter-map", "point-sources"} <= {note.code for note in notes}
    assert not [note for note in notes if note.severity == "warning" and "instrument response" not in note]


def test_a_model_without_a_response_is_more_than_an_info(watched):
    notes = [note for note in watched[0][-1].result.notes if "instrument response" in note]
    assert notes
    assert all(note.code != "other" and note.severity != "info" for note in notes)


def test_a_note_that_was_stored_as_text_gets_its_kind():
    found = typed(["Noise: Poisson.", "Warning: something else.", Note("Noise: a name.", "mine", "caution")])
    assert [(note.code, note.severity) for note in found] == [
        ("noise", "info"),
        ("other", "warning"),
        ("mine", "caution"),
    ]


@pytest.mark.parametrize("named", [[], [{"component": 1, "name": "photon_index"}]])
def test_a_recipe_of_version_1_has_no_points_and_only_the_maps_that_it_names(cube, recipe, models, named):
    record = json.loads(recipe.model_dump_json(exclude={"settings", "vary"})) | {"version": 1}
    result = finish(solve(cube, Recipe.model_validate(record | ({"vary": named} if named else {})), models))
    assert result.point_sources is None
    assert [{"component": one.component, "name": one.name} for one in result.parameter_maps] == named


def test_a_quick_run_stops_after_the_start(cube, models):
    result = separate(cube, 2, models=models, refine=False)
    assert (result.point_sources, result.parameter_maps) == (None, ())
    assert [fit.flux_error for fit in result.components] == [None, None]
