from itertools import product

import numpy as np
import pytest
from scipy.optimize import least_squares

from unweave.core.least_squares import Quadratic, bounded_newton_step, levenberg_marquardt

X = np.linspace(0, 4, 40)
NOISE = 0.02 * np.random.default_rng(0).standard_normal(40)


def rosenbrock(p):
    return np.array([10 * (p[1] - p[0] ** 2), 1 - p[0]]), np.array([[-20 * p[0], 10], [-1, 0]])


def decay(p):
    """An exponential on a floor, whose height is in units a million times smaller than the others'."""
    shape = np.exp(-p[1] * X)
    residual = 1e-6 * p[0] * shape + p[2] - (2 * np.exp(-1.3 * X) + 0.5 + NOISE)
    return residual, np.column_stack([1e-6 * shape, -1e-6 * p[0] * X * shape, np.ones(40)])


def minimise(function, start, bounds, steps=200):
    def expand(point):
        assert np.all((bounds[0] <= point) & (point <= bounds[1]))
        residual, jacobian = function(point)
        return Quadratic(point, residual @ residual, -residual @ jacobian, jacobian.T @ jacobian)

    return list(levenberg_marquardt(expand, np.array(start, float), np.array(bounds, float), steps=steps, atol=1e-20))


@pytest.mark.parametrize(
    ("function", "start", "bounds"),
    [
        (rosenbrock, [-1.2, 1], [[-np.inf] * 2, [np.inf] * 2]),
        (rosenbrock, [2, 2], [[-np.inf, 1.5], [np.inf] * 2]),
        (rosenbrock, [-1, -1], [[-1, -1], [0.5, 0.1]]),
        (decay, [1e5, 5, 0], [[0, 0, -9], [1e7, 9, 9]]),
        (decay, [1e5, 0.1, 0], [[0, 0, -9], [1e7, 1, 9]]),
        (decay, [0, 3, 0], [[0, 0, 0], [1.5e6, 9, 0.4]]),
    ],
)
def test_the_cost_falls_to_the_minimum_that_scipy_finds(function, start, bounds):
    path = minimise(function, start, bounds)
    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "x_scale": "jac", "method": "dogbox"}
    expected = least_squares(lambda p: function(p)[0], start, lambda p: function(p)[1], bounds, **tight)
    np.testing.assert_array_equal(path[0].point, start)
    assert np.all(np.diff([one.cost for one in path]) < 0)
    np.testing.assert_allclose(path[-1].point, expected.x, rtol=1e-6)
    assert path[-1].cost == pytest.approx(2 * expected.cost, rel=1e-9, abs=1e-15)


def test_an_unknown_with_no_effect_stays_and_a_start_outside_the_bounds_is_moved_in():
    path = minimise(lambda p: (p[:1] - 0.25, np.array([[1.0, 0]])), [7, 0.3], [[-1, -1], [1, 1]])
    np.testing.assert_allclose(path[-1].point, [0.25, 0.3])


def test_it_takes_no_more_steps_than_allowed():
    assert len(minimise(decay, [2e6, 1, 0], [[0, 0, -9], [1e7, 9, 9]], steps=1)) == 2


def test_a_bounded_step_is_the_best_over_every_face_of_the_box():
    rng = np.random.default_rng(1)
    for _ in range(100):
        root = rng.standard_normal((4, 3)) + rng.standard_normal((4, 1))
        fisher, score = root.T @ root, 2 * rng.standard_normal(3)
        lowest, highest = -rng.choice([0, 0.3, 3], 3), rng.choice([0.1, 1, 30], 3)
        candidates = []
        for sides in map(np.array, product((-1, 0, 1), repeat=3)):
            system = np.where(sides[:, None] == 0, fisher, np.eye(3))
            x = np.linalg.solve(system, np.choose(sides + 1, [lowest, score, highest]))
            candidates.append(np.clip(x, lowest, highest))
        expected = min(candidates, key=lambda x: x @ fisher @ x / 2 - score @ x)
        np.testing.assert_allclose(bounded_newton_step(fisher, score, lowest, highest), expected, atol=1e-8)
