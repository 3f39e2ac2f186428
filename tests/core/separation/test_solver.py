from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest

from support.on_disk import both, write_holed
from support.scenes import three_components
from unweave.core import Cube, InputError, separate
from unweave.core.data.spectral import SpectralAxis
from unweave.core.separation.linear import angles
from unweave.core.separation.planning import continued
from unweave.core.separation.recipe import Recipe, blind_components
from unweave.core.separation.solver import finish, solve
from unweave.core.separation.steps import outcome
from unweave.core.separation.subspace import passes

SCENE = three_components(51)
RECIPE = Recipe(components=blind_components(3))


def test_snapshots_show_the_run_as_it_goes(line):
    recipe = RECIPE.changed(identify=[line.ref])
    snapshots = list(solve(Cube.from_array(SCENE.cube), recipe, [line]))
    assert list(dict.fromkeys(s.stage for s in snapshots)) == ["reading", "blind", "semi-blind", "fit", "done"]
    assert np.all(np.diff([s.progress for s in snapshots]) >= 0)
    assert [s.result is not None for s in snapshots].index(True) == len(snapshots) - 1
    early = next(s for s in snapshots if s.spectra is not None)
    rebuilt = np.tensordot(early.spectra.T, early.preview(), 1)
    assert (rebuilt - SCENE.cube).std() < 1.1 * SCENE.sigma


def test_a_recipe_gives_the_same_result_after_a_trip_through_json(line):
    first = separate(SCENE.cube, start=separate(SCENE.cube, 3), assign={2: line}, seed=5)
    recipe = Recipe.model_validate_json(first.recipe.model_dump_json())
    second = finish(solve(Cube.from_array(SCENE.cube), recipe, [line]))
    np.testing.assert_array_equal(first.maps, second.maps)


@pytest.mark.parametrize("method", ["sgmca", "paper"])
def test_components_keep_their_places_when_a_run_is_continued(line, method):
    spectra = separate(SCENE.cube, 3).spectra[[2, 0, 1]]
    recipe = continued(RECIPE.changed(settings={"method": method}), spectra).changed(identify=[line.ref] * 2)
    result = finish(solve(Cube.from_array(SCENE.cube), recipe, [line, line]))
    assert angles(result.spectra.T, spectra.T).max() < 0.03
    assert [c.model is None for c in result.components] == [False, True, False]


def test_a_continued_run_can_add_a_component():
    two = separate(SCENE.cube, 2)
    three = separate(SCENE.cube, 3, start=two)
    assert list(np.argmax(three.spectra[:2] @ (two.spectra.T / np.linalg.norm(two.spectra, axis=1)), axis=1)) == [0, 1]


def test_the_cube_is_read_in_a_few_passes_and_never_changed(monkeypatch):
    values, passes, blocks = SCENE.cube.copy(), [], Cube.blocks
    values.flags.writeable = False
    monkeypatch.setattr(Cube, "blocks", lambda *arguments: passes.append(1) or blocks(*arguments))
    separate(values, 3)
    assert len(passes) <= 5


def test_densities_integrate_to_one_so_that_maps_are_fluxes():
    edges = np.geomspace(4000, 7000, 49)
    axis = SpectralAxis.from_edges(edges[:-1], edges[1:], u.AA, "wavelength")
    cube = replace(Cube.from_array(SCENE.cube / np.diff(edges)[:, None, None]), spectral=axis, density=True)
    result = separate(cube, 3)
    np.testing.assert_allclose(result.spectra @ np.diff(edges), 1)
    np.testing.assert_allclose(result.maps.sum(axis=(1, 2)), SCENE.maps.sum(axis=(1, 2)), rtol=0.02)


@pytest.mark.parametrize("part", [np.s_[:, :1], np.s_[:, :, :1], np.s_[:, :2, :2], np.s_[[5, 14, 29]]])
def test_tiny_cubes_are_fitted(part):
    cube = SCENE.cube[part]
    result = separate(cube, 3)
    assert (np.tensordot(result.spectra.T, result.maps, 1) - cube).std() < 2 * SCENE.sigma


@pytest.mark.parametrize(
    ("cube", "n", "options", "message"),
    [
        (SCENE.cube[:2], 3, {}, "3 components cannot be separated from 2 channels"),
        (SCENE.cube[:, :1, :2], 3, {}, "from 2 pixels"),
        (SCENE.cube, 0, {}, "from 1 to"),
        (SCENE.cube, 2.5, {}, "whole number"),
        (SCENE.cube[0], 2, {}, "shape"),
        (SCENE.cube * np.nan, 2, {}, "masked"),
        (SCENE.cube * 0, 2, {}, "zeros"),
        (SCENE.cube - 1, 2, {"noise": "poisson"}, "negative values"),
        (SCENE.cube, 2, {"noise": "variance"}, "no variance"),
        (SCENE.cube, 2, {"noise": "pink"}, "noise: .*'auto'"),
        (SCENE.cube, 2, {"assign": {2: "free"}}, "no component 2"),
        (SCENE.cube, 2, {"assign": {0: np.ones(7)}}, "7 channels"),
        (SCENE.cube, 2, {"assign": {0: "fixed"}}, "earlier result"),
        ("cube.fits", 2, {}, "load"),
    ],
)
def test_bad_requests_are_refused_in_words(cube, n, options, message):
    with pytest.raises(InputError, match=message):
        separate(cube, n, **options)


def test_models_that_cannot_be_used_are_refused(line):
    with pytest.raises(InputError, match="2 models for 1 free"):
        separate(SCENE.cube, 1, models=[line, line])
    with pytest.raises(InputError, match="blind"):
        separate(SCENE.cube, 3, models=[line], method="hals")
    with pytest.raises(InputError, match="48 channels"):
        separate(SCENE.cube[:40], 3, models=[line])


def test_a_pass_in_two_threads_sums_every_part_and_runs_only_when_asked(tmp_path, monkeypatch):
    held, stored = both(write_holed(tmp_path / "cube.fits"))
    monkeypatch.setattr(passes, "PART_VOXELS", held.data.size // 4 - 1)
    monkeypatch.setattr("unweave.core.data.cube.BLOCK_VOXELS", 1)
    seen = []

    def work(cube, rows):
        total = np.zeros(1)
        for block in cube.blocks(rows):
            seen.append(block.pixels.start)
            total += block.data.sum(dtype=float)
            yield
        return (total,)

    stage = passes.summed(work, stored)
    next(stage)
    assert len(seen) == passes.THREADS
    assert outcome(stage)[0] == pytest.approx(held.data[held.valid].sum(dtype=float))
    assert sorted(seen) == list(range(0, held.footprint.size, held.shape[2]))
