import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

from support import scenes
from support.metrics import sad
from support.scenes import clouds, knots, observe, three_components
from unweave.core import separate
from unweave.core.separation.linear import angles


def value(result, index):
    return result.components[index].parameters[0].value


def test_models_come_first_in_the_order_given_and_name_the_physics(line, continuum):
    scene = three_components(21)
    result = separate(scene.cube, 3, models=[line, continuum, line])
    assert [c.model.name for c in result.components] == ["line", "continuum", "line"]
    assert value(result, 1) == pytest.approx(1.3, abs=2e-3)
    assert sorted([value(result, 0), value(result, 2)]) == pytest.approx([0.3, 0.62], abs=1e-4)
    assert sad(scene.spectra, result.spectra) > 33
    assert all(c.distance < 2e-3 and not c.warnings for c in result.components)


@pytest.mark.parametrize(("method", "least"), [("paper", 24), ("nearest", 12)])
def test_the_paper_s_loop_puts_spectra_on_their_manifolds(line, continuum, method, least):
    scene = three_components(22)
    result = separate(scene.cube, 3, models=[continuum, line, line], method=method)
    assert sad(scene.spectra, result.spectra) > least
    assert continuum.project(result.spectra[0]).angle < 1e-4
    assert line.project(result.spectra[1]).angle < 1e-3


def test_modelled_free_and_fixed_mix(line):
    scene = three_components(23)
    blind = separate(scene.cube, 3)
    result = separate(scene.cube, start=blind, assign={1: line, 2: 5 * scene.spectra[2]})
    np.testing.assert_allclose(result.spectra[2], scene.spectra[2], atol=1e-12)
    assert value(result, 1) == pytest.approx(0.3, abs=2e-4)
    assert [(c.model is not None, c.fixed) for c in result.components] == [(False, False), (True, False), (False, True)]
    assert sad(scene.spectra, result.spectra) > 24

    again = separate(scene.cube, start=result, assign={2: "free"})
    assert [(c.model is not None, c.fixed) for c in again.components] == [(False, False), (True, False), (False, False)]
    assert angles(again.spectra.T, scene.spectra.T).max() < 0.01


def test_ten_components_with_one_model_used_nine_times(line, continuum):
    rng = np.random.default_rng(24)
    centres = np.linspace(0.1, 0.9, 9)
    maps = [3 * clouds(rng, (96, 96))] + [knots(rng, (96, 96)) for _ in centres]
    scene = observe(rng, [scenes.continuum(1.7), *scenes.line(centres)], maps, snr=40)
    result = separate(scene.cube, 10, models=[continuum] + 9 * [line])
    assert value(result, 0) == pytest.approx(1.7, abs=0.01)
    assert sorted(value(result, index) for index in range(1, 10)) == pytest.approx(centres, abs=3e-4)


def test_close_lines_come_apart_even_when_their_maps_are_alike(line):
    rng = np.random.default_rng(25)
    common = clouds(rng, (64, 64))
    scene = observe(
        rng, scenes.line(np.array([0.5, 0.52])), [common * clouds(rng, (64, 64), 0.3) for _ in "ab"], snr=45
    )
    result = separate(scene.cube, 2, models=[line, line])
    assert sorted([value(result, 0), value(result, 1)]) == pytest.approx([0.5, 0.52], abs=5e-4)


def test_a_model_assigned_to_the_wrong_component_stays_there_and_is_flagged(line):
    scene = three_components(26)
    blind = separate(scene.cube, 3)
    result = separate(scene.cube, start=blind, assign={0: line})
    assert [c.model is not None for c in result.components] == [True, False, False]
    assert angles(result.spectra.T, scene.spectra.T).max() < 0.02
    assert result.components[0].distance > 0.3
    words = " ".join(result.notes)
    assert "does not fit Component 0" in words
    assert "better than Component 0" in words


def test_a_model_gives_way_as_far_as_the_data_demand(line, continuum):
    rng = np.random.default_rng(27)
    bend = gaussian_filter1d(rng.standard_normal(48), 3)
    spectra = [scenes.continuum(1.3) * (1 + 0.05 * bend / bend.std()), scenes.line(0.3), scenes.line(0.62)]
    scene = observe(rng, spectra, three_components(27).maps, snr=40)
    result = separate(scene.cube, 3, models=[continuum, line, line])
    rigid = separate(scene.cube, 3, models=[continuum, line, line], give_way=False)
    assert sad(scene.spectra, result.spectra) > sad(scene.spectra, rigid.spectra) + 5
    assert result.components[0].distance == pytest.approx(continuum.project(spectra[0]).angle, rel=0.35)
    assert continuum.project(rigid.spectra[0]).angle < 1e-4
    assert not result.components[0].warnings


def test_parameters_come_back_from_counts(line, continuum):
    scene = three_components(28, counts=2e5)
    result = separate(scene.cube, 3, models=[continuum, line, line])
    assert value(result, 0) == pytest.approx(1.3, abs=0.04)
    assert sorted([value(result, 1), value(result, 2)]) == pytest.approx([0.3, 0.62], abs=2e-3)


def test_a_parameter_beyond_its_range_is_reported(continuum):
    rng = np.random.default_rng(29)
    scene = observe(rng, [scenes.continuum(3.6)], [clouds(rng, (40, 40))])
    assert any("slope" in note and "edge" in note for note in separate(scene.cube, 1, models=[continuum]).notes)


@pytest.mark.parametrize(("how", "seed"), [("by hand", 30), ("twice", 30), ("twice", 35)])
def test_a_model_that_fits_another_component_does_not_pull_its_own_over_there(continuum, how, seed):
    rng = np.random.default_rng(seed)
    spectra = [scenes.continuum(1.5), scenes.hump(0.25, floor=0)]
    scene = observe(rng, spectra, [5 * knots(rng, (48, 48), 6), knots(rng, (48, 48), 6)], counts=1e5)
    if how == "by hand":
        result = separate(scene.cube, start=separate(scene.cube, 2), assign={1: continuum})
    else:
        result = separate(scene.cube, 2, models=[continuum, continuum])
    wrong = 1 if how == "by hand" else int(np.argmin(result.maps.sum(axis=(1, 2))))
    np.testing.assert_allclose(result.maps.sum(axis=(1, 2))[[1 - wrong, wrong]], scene.maps.sum(axis=(1, 2)), rtol=0.1)
    assert "does not fit" in result.components[wrong].warnings[0]
