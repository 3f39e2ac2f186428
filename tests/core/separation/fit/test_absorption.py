"""Components behind columns of gas that are equal, or not."""

import numpy as np
import pytest

from support.skies import remnant
from support.skies.photons import plasma, power_law
from support.skies.xray import _detected
from unweave.core import separate


def columns(result):
    return [next(one.value for one in fit.parameters if one.name == "nh") for fit in result.components]


@pytest.mark.parametrize("second", [0.7, 0.8, 2.0])
def test_each_component_gets_its_own_column(second):
    sky = remnant(0, gradients=False, points=False)
    spectra = _detected(power_law(np.array(2.3)), 0.7), _detected(plasma(np.array(2.0), 2.0), second)
    clean = np.tensordot(np.transpose(spectra), sky.maps, 1) + sky.background[:, None, None]
    sky.cube.data[...] = np.random.default_rng(1).poisson(clean)
    result = separate(sky.cube, 2, models=sky.models)
    assert columns(result) == pytest.approx([0.7, second], rel=0.04)
    assert np.nansum(result.maps, axis=(1, 2)) == pytest.approx(sky.maps.sum(axis=(1, 2)), rel=0.04)


@pytest.mark.parametrize(
    "seed", [13, 14, 22, 31, pytest.param(11, marks=pytest.mark.xfail(reason="One plasma takes the other's flux."))]
)
def test_faint_remnants_of_three_components_get_their_fluxes(seed):
    """From their first start, a component is lost, takes another's place, or has a map that runs to its bounds."""
    sky = remnant(seed)
    result = separate(sky.cube, 3, models=sky.models)
    assert np.nansum(result.maps, axis=(1, 2)) == pytest.approx(sky.maps.sum(axis=(1, 2)), rel=0.25)
    assert len(set(columns(result))) == 3
    assert not [note for note in result.notes if note.code == "tie"]
