"""The paper's two non-negative baselines. Unlike the other methods, they read the whole cube at each iteration."""

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.data.cube import Cube
from unweave.core.separation.linear import angles, unit_columns
from unweave.core.separation.start.task import Estimate, StartTask
from unweave.core.separation.steps import Iterating
from unweave.core.separation.subspace.filling import prepared_blocks

_ITERATIONS = 200
_INNER = 3
# The ℓ1 weight of sparse NMF, in units of the noise.
_SPARSITY = 1.0
_TINY = 1e-12


def factorise(cube: Cube, task: StartTask) -> Iterating[Estimate]:
    """Accelerated HALS (Gillis and Glineur 2012), or sparse NMF with unit spectra (Le Roux et al. 2015)."""
    problem, sparse = task.problem, task.settings.method == "snmf"
    n, whitening = problem.n, problem.subspace.whitening[:, None]
    spectra = np.maximum(problem.basis[:, :n], 0) + np.abs(problem.basis[:, :n]).mean() / 10
    spectra = unit_columns(np.where(task.started, np.maximum(task.start, _TINY), spectra))
    maps = np.abs(spectra.T @ problem.basis @ problem.images.reshape(len(problem.images), -1)) / n
    weights, converged = problem.field.weights.ravel(), False
    for _ in range(_ITERATIONS):
        gram, cross, map_gram = spectra.T @ spectra, np.zeros_like(spectra), np.zeros((n, n))
        for block, values, _ in prepared_blocks(cube, None, problem.field, problem.subspace.filler(n)):
            part, target = maps[:, block.pixels], (spectra * whitening).T.astype(values.dtype) @ values
            if sparse:
                part *= np.maximum(target, 0) / (gram @ part + _SPARSITY / np.sqrt(weights[block.pixels] + _TINY))
            else:
                _nonnegative_sweeps(part, gram, target, _INNER)
            weighted = part * weights[block.pixels]
            cross += whitening * (values @ weighted.T.astype(values.dtype))
            map_gram += part @ weighted.T
        moved = spectra.copy()
        if sparse:
            up, down = np.maximum(cross, 0), spectra @ map_gram
            up, down = up + spectra * np.sum(spectra * down, 0), down + spectra * np.sum(spectra * up, 0)
            moved *= up / (down + _TINY)
        else:
            _nonnegative_sweeps(moved.T, map_gram, cross.T, _INNER)
        moved = np.where(task.fixed | ~moved.any(axis=0), spectra, moved)
        maps *= np.linalg.norm(moved, axis=0)[:, None]
        before, spectra = spectra, unit_columns(moved)
        yield spectra
        if converged := bool(angles(before, spectra).max() < 1e-6):
            break
    return Estimate(spectra, converged=converged, maps=maps)


def _nonnegative_sweeps(values: Floats, gram: Floats, target: Floats, sweeps: int) -> None:
    """Coordinate descent, in place, towards the non-negative solution of gram @ values = target."""
    for _ in range(sweeps):
        for row in range(len(values)):
            values[row] = np.maximum(values[row] + (target[row] - gram[row] @ values) / max(gram[row, row], 1e-12), 0)
