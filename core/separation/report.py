"""What a run chose and found, in words."""

from collections.abc import Iterable, Iterator

import numpy as np

from unweave.core.data.cube import FLAT_BACKGROUND, Cube
from unweave.core.notes import Note, component_warning, typed, warning
from unweave.core.separation.recipe import Recipe
from unweave.core.separation.result import ComponentFit, ParameterValue
from unweave.core.separation.start.task import Estimate, MapPrior, StartTask
from unweave.core.separation.subspace.rank import estimate_rank

# Calibration errors alone put real spectra a few per cent from any model. Beyond this angle the model is wrong.
WRONG_MODEL = 0.08
BADLY_WRONG = 2 * WRONG_MODEL


def component_fits(recipe: Recipe, task: StartTask, estimate: Estimate) -> tuple[ComponentFit, ...]:
    refs = {index: c.model for index, c in enumerate(recipe.components) if c.model is not None}
    refs |= dict(zip(estimate.identified, recipe.identify, strict=True))
    fits = []
    for index, component in enumerate(recipe.components):
        name, one = component.name, estimate.modelled.get(index)
        if one is None:
            fits.append(ComponentFit(name=name, fixed=component.fixed))
            continue
        model = refs[index].changed(name=one.model.name, digest=one.model.digest)
        parameters = tuple(ParameterValue(**reading._asdict()) for reading in one.model.parameters_at(one.coordinates))
        warnings: list[str] = []
        if one.distance > WRONG_MODEL:
            gave_way = task.settings.give_way and task.settings.method == "sgmca" and one.follows_data
            badly = one.distance > BADLY_WRONG
            trust = "not to be trusted" if badly else "approximate"
            words = (
                f"The model {model.name} does not fit {name}{'' if badly else ' well'}: the data are "
                f"{np.sin(min(one.distance, np.pi / 2)):.0%} away from it. "
                + ("The spectrum follows the data, " if gave_way else "The spectrum is held to it all the same, ")
                + (f"and the parameters are {trust}. " if parameters else "so check its map. ")
                + ("Try another model, or leave the component free." if badly else "It may vary over the sky.")
            )
            warnings.append(Note(words, "wrong-model" if badly else "poor-model", "warning", {"component": index}))
        if len(recipe.components) > 1 and any(parameter.name == "abundance" for parameter in parameters):
            words = (
                f"With a free abundance, {name} can take continuum from the other components, which lowers the "
                "abundance and mixes the maps. Fix the abundance if you know it."
            )
            warnings.append(Note(words, "free-abundance", "warning", {"component": index}))
        if one.rival is not None:
            words = (
                f"The model {model.name} would fit {recipe.components[one.rival].name} better than {name}, "
                "to which it was assigned."
            )
            warnings.append(Note(words, "misassigned-model", "warning", {"component": index, "rival": int(one.rival)}))
        warnings += [
            Note(
                f"{name}: {parameter.name} is at the edge of its range. Widen the range, or try another model.",
                "range-edge",
                "warning",
                {"component": index, "parameter": parameter.name},
            )
            for parameter in parameters
            if parameter.at_edge
        ]
        fits.append(
            ComponentFit(name=name, model=model, parameters=parameters, distance=one.distance, warnings=tuple(warnings))
        )
    return tuple(fits)


def warning_notes(components: Iterable[ComponentFit]) -> tuple[Note, ...]:
    """The components' own warnings, as they stand among a result's notes."""
    notes = (component_warning(text) for one in components for text in one.warnings)
    return tuple(warning(note, note.code, note.facts) for note in notes)


def run_notes(
    cube: Cube, recipe: Recipe, task: StartTask, estimate: Estimate, *, explained: bool = False
) -> Iterator[Note]:
    """`explained` says that maps of parameters or point sources account for further spectral directions."""
    problem, settings = task.problem, task.settings
    subspace, field = problem.subspace, problem.field
    yield Note(f"Noise: {_noise(cube, task)}{', chosen from the data' if settings.noise == 'auto' else ''}.", "noise")
    if field.kind in ("poisson", "variance") and not 0.8 < subspace.excess < 1.25:
        source = "Poisson counts" if field.kind == "poisson" else "the variance cube"
        words = (
            f"The variance of the data is {subspace.excess:.2g} times that of {source}; the measured level was used."
        )
        yield Note(words, "noise-level")
    if problem.correlation > 1:
        yield Note("The noise is correlated between pixels, so it was measured at each scale.", "correlated-noise")
    yield Note(
        f"Starlet scales: {problem.scales}. Maps are {'non-negative' if task.nonnegative_maps else 'free in sign'}, "
        f"and free spectra {'non-negative' if task.nonnegative else 'free in sign'}.",
        "settings",
    )
    if isinstance(cube.background, str) and all(note.code != FLAT_BACKGROUND.code for note in typed(cube.notes)):
        yield FLAT_BACKGROUND
    if not problem.all_detected and not (explained and len(estimate.modelled) == problem.n):
        yield Note(
            f"Of the {problem.n} components asked for, the data show {problem.detected} above the noise. The others "
            "are noise, unless a model holds them. Ask for fewer components, or bin more coarsely.",
            "too-many-components",
            "caution",
            {"count": int(problem.detected)},
        )
    elif not explained and (more := estimate_rank(subspace, problem.correlation).count - problem.n) > 0:
        yield Note(
            f"The data hold {more} more spectral direction{'s' * (more > 1)} above the noise than there are "
            "components: a missing component, a gradient or an instrumental effect. See the verdict on the fit.",
            "more-directions",
            "caution",
        )
    if problem.n > 1 and len(estimate.modelled) + task.fixed.sum() < problem.n:
        yield Note(
            "Where maps overlap, a free component can take flux from another without harm to the fit. "
            "Check its flux with a model before you quote it.",
            "free-flux",
            "caution",
        )
    if estimate.prior.name == "min-volume" or estimate.prior.evidence is not None:
        yield _prior_note(estimate.prior)
    if dead := int(np.sum(~field.live)):
        words = f"The spectra are 0 in the {dead} channel{'s' * (dead > 1)} without valid data; fluxes leave them out."
        yield Note(words, "empty-channels")
    padded = 0 if field.padding is None else int(field.padding.sum())
    if padded:
        yield Note(
            f"Pixels that are 0 in every channel were taken as padding, and left out of the fit: {padded}.", "padding"
        )
    if unused := int(cube.footprint.sum() - field.footprint.sum()) - padded:
        words = f"Pixels with no positive variance in any channel were left out, and are blank in the maps: {unused}."
        yield Note(words, "no-variance")
    if not estimate.converged:
        yield Note("The method stopped at its iteration limit.", "iteration-limit", "caution")


def _prior_note(prior: MapPrior) -> Note:
    words = {
        "sparse": "The free spectra are those that make the maps sparse",
        "min-volume": "The free spectra are the most alike that leave no map negative (minimum volume), so each map is "
        "taken to reach 0 somewhere",
    }[prior.name]
    words += "." if prior.evidence is None else ". The data chose that prior; --prior sets it."
    facts = {"prior": prior.name, "evidence": prior.evidence}
    return Note(words, "prior", "info" if prior.name == "sparse" else "caution", facts)


def _noise(cube: Cube, task: StartTask) -> str:
    subspace = task.problem.subspace
    sigma, unit = np.sqrt(subspace.variance), f" {cube.unit}".rstrip()
    return {
        "gaussian": f"white Gaussian with σ = {sigma.mean():.3g}{unit}",
        "per-channel": f"Gaussian, per-channel, with σ from {sigma.min():.3g} to {sigma.max():.3g}{unit}",
        "poisson": "Poisson counts",
        "variance": "Gaussian, from the variance cube",
    }[subspace.kind]
