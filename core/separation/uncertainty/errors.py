"""Error bars by parametric bootstrap: the scatter of repeated runs on simulations of the fitted cube."""

from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from itertools import combinations

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.data.cube import Cube
from unweave.core.errors import InputError
from unweave.core.notes import typed
from unweave.core.parallel import current_pool, one_blas_thread, ordered_map
from unweave.core.progress import Progress
from unweave.core.separation.recipe import MIN_DRAWS
from unweave.core.separation.result import Result
from unweave.core.separation.steps import converted, outcome
from unweave.core.separation.uncertainty.draws import Draw, run_draw
from unweave.core.separation.uncertainty.simulation import Trial, prepare_trial

_CODE = "error-bars"
NOTE_START = "Error bars: "
LEFT_OUT = (
    "The errors cover the noise, given the number of components, their models and a flat background. They leave out "
    "calibration errors, errors of the models, gradients that are not mapped, and most of the leakage into free "
    "components, which can be much larger."
)

_ONE_SIGMA = 0.6827
_UNSTABLE = 0.1
_CORRELATED = 0.9


def with_errors(cube: Cube, result: Result, draws: int, *, progress: Progress = lambda _: None) -> Result:
    """The result with error bars, as a run with ``errors=draws`` gives it."""
    with closing(error_bars(cube, result, draws)) as stage:
        return outcome(converted(stage, progress))


def error_bars(cube: Cube, result: Result, draws: int) -> Generator[float, None, Result]:
    """Add error bars from so many simulated `draws` to a result. Yields the fraction that is done."""
    recipe = result.recipe.changed(errors=draws)
    if not draws:
        raise InputError(f"Error bars need at least {MIN_DRAWS} draws; 100 is usual.")
    yield 0.0
    trial = yield from converted(prepare_trial(cube, result), lambda _: 0.0)
    kept: list[Draw] = []
    squares, nothing = np.zeros((2, *result.maps.shape)), np.empty(0)
    with closing(_drawn(trial, draws, recipe.settings.seed)) as steps:
        for done, draw in steps:
            if draw is not None:
                squares += draw.maps**2, draw.denoised_maps**2
                kept.append(replace(draw, maps=nothing, denoised_maps=nothing))
            yield done / draws
    if len(kept) < draws / 2:
        raise InputError(
            "Most simulations of this fit could not be separated, so it has no error bars. "
            "Use larger pixels or wider channels, or ask for fewer components."
        )
    return _summarised(replace(result, recipe=recipe), trial, kept, np.sqrt(squares / len(kept)))


def _drawn(trial: Trial, count: int, seed: int) -> Generator[tuple[int, Draw | None], None, None]:
    """Run the draws, yielding the number done and each new one. Without a pool, it also yields None within a draw."""
    if current_pool() is not None:
        with closing(ordered_map(_whole_draw, range(count), trial, seed)) as results:
            yield from enumerate(results, 1)
        return
    with one_blas_thread:
        done = 0

        def working(_: None) -> tuple[int, None]:
            return done, None

        while done < count:
            draw = yield from converted(run_draw(done, trial, seed), working)
            done += 1
            yield done, draw


def _whole_draw(index: int, trial: Trial, seed: int) -> Draw | None:
    return outcome(run_draw(index, trial, seed))


def _summarised(result: Result, trial: Trial, draws: Sequence[Draw], map_errors: Floats) -> Result:
    """The result with the draws' errors. `map_errors` (2, n, ny, nx) are the RMS of the maps and the denoised maps."""
    components = []
    # The draws start from the fit's own mixture of free spectra, so only the fit's errors allow for a wrong one.
    mixed = result.error_model is not None and result.error_model.mixture.any()
    for index, (fit, flux) in enumerate(zip(result.components, _bar([d.fluxes for d in draws]), strict=True)):
        bars = _bar([d.parameters[index] for d in draws if np.isfinite(d.parameters[index]).all()])
        errors = bars.tolist() if bars.ndim else [None] * len(fit.parameters)
        parameters = [p.changed(error=error) for p, error in zip(fit.parameters, errors, strict=True)]
        components.append(
            fit.changed(flux_error=max(float(flux), (fit.flux_error or 0) * mixed), parameters=parameters)
        )
    outside = np.where(np.isfinite(result.maps), 1, np.nan)
    # Denoising flattens a sharp peak, and that bias is no reason to doubt the peak.
    noise = map_errors.min(axis=0)
    significance = np.divide(trial.truth.maps, noise, out=np.zeros(noise.shape), where=noise > 0)
    notes = [note for note in typed(result.notes) if note.code != _CODE]
    return replace(
        result,
        components=tuple(components),
        spectra_error=_bar([d.spectra for d in draws]),
        summed_spectra_error=_bar([d.summed_spectra for d in draws]),
        background_error=None if result.background is None else _bar([d.background for d in draws]),
        maps_error=map_errors[0] * outside,
        significance=significance * outside,
        notes=(*notes, *_notes(result, trial, draws)),
    )


def _bar(deviations: Sequence[Floats]) -> Floats:
    """The 68th percentile of the draws' absolute `deviations` from the truth, so that a bias counts as error too."""
    if not deviations:
        return np.array(np.nan)
    return np.asarray(np.quantile(np.abs(deviations), _ONE_SIGMA, axis=0, method="weibull"))


def _notes(result: Result, trial: Trial, draws: Sequence[Draw]) -> Iterator[str]:
    asked, scatter, names = result.recipe.errors, trial.scatter, [fit.name for fit in result.components]
    between = [
        what for what, is_so in (("pixels", scatter.squared > 1), ("channels", scatter.between_channels)) if is_so
    ]
    noise = f"fresh noise, correlated between {' and '.join(between)} as in the data" if between else "fresh noise"
    yield f"{NOTE_START}68% intervals, from {len(draws)} runs on the fitted cube with {noise}. {LEFT_OUT}"
    if len(draws) < asked:
        yield f"Warning: {NOTE_START}{asked - len(draws)} of {asked} draws could not be separated, and are left out."
    for name, count in zip(names, np.sum([d.confused for d in draws], axis=0), strict=True):
        if count > _UNSTABLE * len(draws):
            yield (
                f"Warning: {NOTE_START}{name} is unstable. In {count} of {len(draws)} draws it was lost or confused "
                "with another, so its errors are a lower limit. Ask for fewer components, or give it a model."
            )
    fluxes = np.array([d.fluxes for d in draws])
    fluxes = fluxes - fluxes.mean(axis=0)
    fluxes /= np.maximum(np.linalg.norm(fluxes, axis=0), 1e-300)
    for first, second in combinations(range(len(names)), 2):
        if abs(correlation := fluxes[:, first] @ fluxes[:, second]) > _CORRELATED:
            meaning = "their sum" if correlation < 0 else "their ratio"
            yield (
                f"{NOTE_START}the fluxes of {names[first]} and {names[second]} are strongly correlated "
                f"({correlation:+.2f}), so {meaning} is better known than their errors suggest."
            )
