"""Non-linear least squares within bounds, for a few unknowns.

`scipy.optimize.least_squares` does not serve here. It wants the Jacobian, where the solver has only the normal
equations of a robust cost; it cannot pause after a step; and its overhead is several times that of a projection.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from unweave.core.arrays import Floats


@dataclass(frozen=True, eq=False)
class Quadratic:
    """A cost to second order: at ``point`` + x it is ``cost`` − 2 ``score`` · x + xᵀ ``fisher`` x.

    For a sum of squared residuals r = data − model, and the model's Jacobian J, these are rᵀr, Jᵀr and JᵀJ.
    """

    point: Floats
    cost: float
    score: Floats
    fisher: Floats


Q = TypeVar("Q", bound=Quadratic)


def levenberg_marquardt(
    expand: Callable[[Floats], Q], start: Floats, bounds: Floats, *, steps: int, atol: float, rtol: float = 0.0
) -> Iterator[Q]:
    """Minimise a cost by damped Gauss-Newton steps. Yields its `Quadratic` at the start, and at each better point.

    `expand` gives that for any point within `bounds` (2, unknowns). A step solves (F + λ diag F) x = score within
    them. The damping λ falls after a step that lowers the cost, and rises after one that does not. It stops when a
    step promises to gain under `atol` + `rtol` × cost, or when it has tried so many `steps`.
    """
    (low, high), damping = bounds, 1e-6
    yield (here := expand(start.clip(low, high)))
    for _ in range(steps):
        diagonal = here.fisher.diagonal()
        damped = here.fisher + np.diag(damping * diagonal + 1e-14)  # invertible even if an unknown has no effect
        step = bounded_newton_step(damped, here.score, low - here.point, high - here.point)
        if not (gain := step @ here.score) > atol + rtol * here.cost:
            return
        if (there := expand((here.point + step).clip(low, high))).cost < here.cost:
            here, damping = there, max(damping / 5, 1e-10)
            yield here
        else:  # as much more as cuts that step to a third
            damping += float(2 * gain / (diagonal @ step**2))


def bounded_newton_step(fisher: Floats, score: Floats, lowest: Floats, highest: Floats) -> Floats:
    """The x from `lowest` to `highest` that minimises ½ xᵀ `fisher` x − `score` · x. The matrix is positive definite.

    It first tries holding at their bounds just those unknowns that would cross them if they moved alone. Where that
    is not the minimum, it turns to bounded-variable least squares (Stark and Parker 1995), which is much slower.
    """
    alone = score / fisher.diagonal()
    step = alone.clip(lowest, highest)
    if not (pinned := step != alone).any():
        step, pressed = np.linalg.solve(fisher, score), True
    else:
        free = ~pinned
        if free.any():
            step[free] += np.linalg.solve(fisher[free][:, free], (score - fisher @ step)[free])
        pressed = bool(((score - fisher @ step) * (alone - step))[pinned].min() >= 0)
    if pressed and ((lowest <= step) & (step <= highest)).all():
        return step
    from scipy.optimize import lsq_linear

    scale = np.sqrt(fisher.diagonal())
    root = np.linalg.cholesky(fisher / np.outer(scale, scale))
    target = np.linalg.solve(root, score / scale)
    return np.asarray(lsq_linear(root.T, target, (lowest * scale, highest * scale), "bvls").x / scale)
