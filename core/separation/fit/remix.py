"""Separating the free components again, once the gradient is out of the way.

A gradient takes up directions of the signal subspace, so the first separation may not have seen every component. The
fit recovers the span of the free spectra, but any mixture of them fits as well as any other. The fitted maps times one
spectrum each are the cube as it would be without the gradient, and the blind stage can choose the mixture from that.
"""

from dataclasses import replace

import numpy as np

from unweave.core.arrays import Bools, Floats
from unweave.core.separation.linear import bin_images, outer_rows, unit_columns
from unweave.core.separation.start.blind.patches import JointDiagonaliser
from unweave.core.separation.start.blind.start import in_starting_order
from unweave.core.separation.start.sgmca import SemiBlind
from unweave.core.separation.start.task import StartTask
from unweave.core.separation.steps import Passing, converted
from unweave.core.separation.subspace.problem import Problem, patch_side
from unweave.core.separation.subspace.signal import effective_count, eigen


def remixed(
    task: StartTask, spectra: Floats, maps: Floats, free: Bools, background: Floats
) -> Passing[tuple[Floats, Floats]]:
    """Run the blind stage again on the cube `spectra` × `maps`, to choose the mixture of the `free` spectra.

    Returns the whitened (n, channels) spectra, each in the place of the most alike, and their
    `JointDiagonaliser.spread`.
    """
    problem = _steady_problem(task.problem, spectra, maps, background)
    task = replace(task, problem=problem, start=unit_columns(spectra.T), fixed=~free, assigned={}, identify=())
    found = yield from converted(SemiBlind(replace(task, start=task.start * ~free)).blind(), lambda _: None)
    found = in_starting_order(task, found)
    return found.T * np.linalg.norm(spectra, axis=1, keepdims=True), JointDiagonaliser(problem).spread(found)


def _steady_problem(problem: Problem, spectra: Floats, maps: Floats, background: Floats) -> Problem:
    """The compression of the cube that is `spectra` times `maps`, with the noise of the real one."""
    field, subspace, n = problem.field, problem.subspace, len(spectra)
    span, inside = np.linalg.qr(spectra.T)
    images, weights = inside @ maps, (field.weights * field.emphasis).ravel()
    power, turn = eigen((images * weights) @ images.T / field.emphasis[field.footprint].sum())
    turn = turn * np.where((span @ turn).sum(axis=0) < 0, -1, 1)
    basis, shape = span @ turn, (-1, *field.footprint.shape)
    values = np.append(power, np.ones(len(subspace.values) - n))
    subspace = replace(subspace, vectors=basis, values=values, pixels=effective_count(field.emphasis), tail=0.0)
    patch_noise = None
    if field.kind == "poisson":
        variances = np.vstack([spectra, background]) * subspace.whitening * subspace.excess
        amounts = bin_images(np.vstack([maps, field.footprint.ravel()]).reshape(shape), patch_side(field))
        patch_noise = np.tensordot((variances @ outer_rows(basis)).T, amounts, 1)
    images = (turn.T @ images).reshape(shape).astype(np.float32)
    return replace(problem, subspace=subspace, basis=basis, images=images, patch_noise=patch_noise)
