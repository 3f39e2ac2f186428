"""One draw for the error bars: separate a simulation, and see how far that falls from its truth."""

from dataclasses import dataclass

import numpy as np

from unweave.core.arrays import Bools, Floats
from unweave.core.errors import InputError
from unweave.core.separation.linear import best_order, unit_columns
from unweave.core.separation.result import Result
from unweave.core.separation.run import run_once
from unweave.core.separation.steps import Passing
from unweave.core.separation.uncertainty.simulation import Trial, simulate


@dataclass(frozen=True, eq=False)
class Draw:
    """How far one run fell from the truth of its simulation, with the components in the result's order.

    ``summed_spectra`` are spectra times fluxes. ``parameters`` has an array for each component, of NaN where its
    model went to another. ``confused`` marks the components that came out more like another one than like themselves.
    """

    spectra: Floats
    summed_spectra: Floats
    fluxes: Floats
    parameters: tuple[Floats, ...]
    background: Floats
    maps: Floats
    denoised_maps: Floats
    confused: Bools


def run_draw(index: int, trial: Trial, seed: int) -> Passing[Draw | None]:
    """Simulate and fit draw number `index`, reproducibly from `seed`. None if its cube could not be separated."""
    rng = np.random.default_rng([seed, index])
    recipe = trial.recipe.changed(settings=trial.recipe.settings.changed(seed=int(rng.integers(2**31))))
    try:
        cube = yield from simulate(trial, rng)
        for snapshot in run_once(cube, recipe, trial.models, trial.truth, trial.supports):
            if snapshot.result is not None:
                return _compared(trial, snapshot.result)
            yield
    except InputError:
        pass
    return None


def _compared(trial: Trial, found: Result) -> Draw:
    """Match the components `found` in a simulation to those of its truth, and take the differences."""
    truth = trial.truth
    true, spectra = (unit_columns((rows * trial.whitening).T) for rows in (truth.spectra, found.spectra))
    # The angle alone hardly tells similar spectra apart; the weights that mix one set from the other do.
    mix = np.abs(unit_columns(np.linalg.pinv(true, rcond=1e-9) @ spectra))
    order = best_order(mix + np.abs(true.T @ spectra))
    confused = mix[:, order].argmax(axis=0) != np.arange(len(order))
    # Spectra share one normalisation, but that of a spectrum that sums to nearly 0 can turn its sign.
    signs = np.where(np.sum(true * spectra[:, order], axis=0) < 0, -1.0, 1.0)
    maps, denoised = (np.nan_to_num(m[order]) * signs[:, None, None] for m in (found.maps, found.denoised_maps))
    rows = found.spectra[order] * signs[:, None]
    fluxes, true_fluxes = maps.sum(axis=(1, 2)), truth.maps.sum(axis=(1, 2))
    parameters = []
    for place, was in enumerate(truth.components):
        now = found.components[order[place]]
        same = (was.model and was.model.digest) == (now.model and now.model.digest)
        confused[place] |= not same
        values = [p.value for p in now.parameters] if same else np.nan
        parameters.append(values - np.array([p.value for p in was.parameters]))
    return Draw(
        spectra=rows - truth.spectra,
        summed_spectra=rows * fluxes[:, None] - truth.spectra * true_fluxes[:, None],
        fluxes=fluxes - true_fluxes,
        parameters=tuple(parameters),
        background=np.zeros(0)
        if truth.background is None or found.background is None
        else found.background - truth.background,
        maps=maps - truth.maps,
        denoised_maps=denoised - truth.maps,
        confused=confused,
    )
