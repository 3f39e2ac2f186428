"""The blind stage that every GMCA-based method starts with."""

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.separation.linear import best_order, unit_columns
from unweave.core.separation.start.blind.gmca import gmca
from unweave.core.separation.start.blind.pure_pixels import pure_pixel_spectra
from unweave.core.separation.start.task import StartTask
from unweave.core.separation.steps import Iterating


def blind_start(task: StartTask, coefficients: Floats, iterations: int, *, nonnegative: bool) -> Iterating[Floats]:
    """GMCA, or the pure pixels, with the components in the places of their starting spectra."""
    problem, started = task.problem, task.started
    if task.settings.initial == "pure-pixel":
        spectra = in_starting_order(task, pure_pixel_spectra(problem))
        yield spectra
        return spectra
    start = task.start
    if not started.all():
        free = np.zeros(problem.n, bool)
        stage = gmca(problem, coefficients, None, free, nonnegative=nonnegative, iterations=iterations)
        start = in_starting_order(task, (yield from stage))
        if not started.any():
            return start
    spectra = yield from gmca(problem, coefficients, start, task.fixed, nonnegative=nonnegative, iterations=iterations)
    return in_starting_order(task, spectra)


def in_starting_order(task: StartTask, spectra: Floats) -> Floats:
    """Reorder columns so that each stands where the starting spectrum most like it does; put the fixed ones in."""
    started = np.flatnonzero(task.started)
    if not len(started):
        return spectra
    # The angle alone hardly tells similar spectra apart; the weights that mix one set from the other do.
    problem = task.problem
    mix = np.linalg.pinv(spectra, rcond=1e-9) @ task.start[:, started]
    places = best_order(unit_columns(mix).T + task.start[:, started].T @ spectra)
    order = np.empty(problem.n, int)
    order[started] = places
    order[~task.started] = np.setdiff1d(np.arange(problem.n), places)
    return np.where(task.fixed, task.start, spectra[:, order])
