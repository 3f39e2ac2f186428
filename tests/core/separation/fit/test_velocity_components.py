from dataclasses import replace

import numpy as np
import pytest

from support.instruments import blank
from unweave.core import family_model, separate

EDGES = np.linspace(-9, 9, 121)
OFFSETS, WEIGHTS = np.array([-7.0652, 0, 4.8467]), np.array([1, 5, 3]) / 9


def two_sheets(gradient, side=20, sigma=0.35):
    """HCN from two sheets 1.1 km/s apart, which share a gradient. Returns the cube, and their velocities and fluxes."""
    y, x = np.indices((side, side)) / (side - 1) * 2 - 1
    velocities = np.array([-0.55 + gradient * x, 0.55 + gradient * x + 0.2 * y])
    heights = np.array([2 * np.exp(-((y + 0.5) ** 2)), 1.5 * np.exp(-((y - 0.4) ** 2) - (x / 1.5) ** 2)])
    speeds = ((EDGES[1:] + EDGES[:-1]) / 2)[:, None, None, None]
    depth = np.exp(-((((speeds - velocities)[..., None] - OFFSETS) / sigma) ** 2) / 2) @ WEIGHTS
    lines = heights * -np.expm1(-2 * depth)
    data = lines.sum(axis=1) + np.random.default_rng(0).normal(0, 0.06, (len(speeds), side, side))
    cube = replace(
        blank(EDGES, "km/s", "velocity", density=True, unit="K"), data=data, valid=np.ones((1, side, side), bool)
    )
    return cube, velocities, lines.sum(axis=0) * (EDGES[1] - EDGES[0])


@pytest.mark.parametrize("gradient", [0.7, 2.0])
def test_two_copies_of_a_line_keep_their_order_where_the_gradient_exceeds_their_separation(gradient):
    cube, velocities, fluxes = two_sheets(gradient)
    result = separate(cube, 2, models=[family_model("hyperfine:hcn", cube)] * 2)
    found = np.array([one.values for one in result.parameter_maps if one.name == "velocity"])
    assert result.maps.sum(axis=(1, 2)) == pytest.approx(fluxes.sum(axis=(1, 2)), rel=0.04)
    assert not (found[0] >= found[1]).any()
    assert np.sqrt(np.nanmean((found - velocities) ** 2)) < 0.04
