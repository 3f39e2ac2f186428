import numpy as np
import pytest

from support.line_fits import LIGHT
from support.rotating import GAS_MODEL, rotating
from unweave.core import family_model, separate


@pytest.fixture(scope="module")
def mapped():
    model = family_model(GAS_MODEL, rotating(0).cube)
    return lambda scene, count, points: separate(scene.cube, count, models=[model], vary={0: "redshift"}, points=points)


@pytest.mark.parametrize("changes", [{"noise": "poisson"}, {"speed": 300}])
def test_two_continua_are_told_apart_under_rotating_gas(mapped, changes):
    scene = rotating(0, **changes)
    result = mapped(scene, 3, "none")
    order = [0, *(1 + np.argsort(-result.maps[1:].sum(axis=(1, 2))))]
    errors = np.linalg.norm(result.maps[order] - scene.maps, axis=(1, 2)) / np.linalg.norm(scene.maps, axis=(1, 2))
    assert result.maps[order].sum(axis=(1, 2)) == pytest.approx(scene.maps.sum(axis=(1, 2)), rel=0.04)
    assert errors.max() < 0.08
    assert LIGHT * np.nanstd(result.parameter_maps[0].values - scene.redshift) < 5
    assert result.converged


@pytest.mark.parametrize(
    "changes",
    [
        {"gas": 30},
        pytest.param(
            {"unmodelled": 0.3, "speed": 30},
            marks=pytest.mark.xfail(reason="The continuum gets 8% too much beside a line that the model lacks."),
        ),
    ],
)
def test_the_correction_of_a_model_trades_no_flux_with_a_continuum(mapped, changes):
    scene = rotating(0, stars=0, **changes)
    assert mapped(scene, 2, "none").maps.sum(axis=(1, 2)) == pytest.approx(scene.maps[:2].sum(axis=(1, 2)), rel=0.03)


def test_a_resolved_core_under_bright_gas_is_no_point(mapped):
    assert mapped(rotating(0, stars=0, gas=30), 2, "auto").point_sources is None
