"""L-BFGS in its compact matrix form.

It is a generator, so that the decoder can advance several starts in turn and go on with the best, each with its
history. SciPy's `minimize` cannot be resumed. Speed is no reason: for 400 evaluations of the encoder's loss this takes
0.84 s, SciPy's L-BFGS-B 0.99 s and ``torch.optim.LBFGS`` 1.18 s, and both reach an error a fifth lower.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg.blas import dtrsv

from unweave.core.arrays import Floats

HISTORY = 60


def minimise(objective: Callable[[Floats], tuple[float, Floats]], point: Floats) -> Iterator[tuple[Floats, float]]:
    """Yield the best point and its value after each evaluation of `objective`, which returns value and gradient."""
    value, gradient = objective(point)
    steps, changes = np.zeros((2, HISTORY, len(point)))
    cross, gram = np.zeros((2, HISTORY, HISTORY))
    stored, scale = 0, 0.01 / max(float(np.linalg.norm(gradient)), 1e-30)
    while True:
        direction = -scale * gradient
        if stored:
            order = np.arange(max(0, stored - HISTORY), stored) % HISTORY
            upper = np.asfortranarray(cross[order][:, order])
            inner, outer = np.zeros((2, HISTORY))
            inner[order] = dtrsv(upper, (steps @ gradient)[order])
            right = cross.diagonal() * inner + scale * (gram @ inner - changes @ gradient)
            outer[order] = dtrsv(upper, right[order], trans=1)
            direction += scale * (inner @ changes) - outer @ steps
        for _ in range(20):
            trial, trial_gradient = objective(point + direction)
            if trial <= value + 1e-4 * (gradient @ direction):
                break
            direction *= 0.3
            yield point, value
        else:
            return
        change = trial_gradient - gradient
        if direction @ change > 1e-10 * np.linalg.norm(direction) * np.linalg.norm(change):
            slot = stored % HISTORY
            steps[slot], changes[slot] = direction, change
            cross[:, slot] = steps @ change
            gram[:, slot] = gram[slot] = changes @ change
            stored, scale = stored + 1, cross[slot, slot] / gram[slot, slot]
        else:
            stored, scale = 0, 2 * scale
        point, value, gradient = point + direction, trial, trial_gradient
        yield point, value
