"""From a family, a function or a file of spectra to a trained model."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from unweave.core.arrays import Floats
from unweave.core.data.cube import Cube
from unweave.core.errors import InputError
from unweave.core.models.channels import Channels
from unweave.core.models.families.base import Family, Options, option_choice, option_count
from unweave.core.models.families.catalogue import (
    UNIT_SUFFIX,
    build_family,
    check_options,
    family_kind,
    settled,
    spectrometer_for,
    with_ranges,
    with_units,
)
from unweave.core.models.families.continua import from_function
from unweave.core.models.families.spectrometer import Spectrometer
from unweave.core.models.families.tabulated import read_library
from unweave.core.models.model import ModelInfo, SpectrumModel
from unweave.core.models.process import OnLoss, run_task
from unweave.core.models.reference import FamilySpec
from unweave.core.models.tabulation import SHOWN, family_task, sample_points
from unweave.core.models.terms.building import term_model
from unweave.core.models.text import Ranges, read_range, short_name
from unweave.core.models.training import PAPER_EPOCHS, checked_spectra, library_task, picked_anchors
from unweave.core.progress import Progress

SAMPLING_SHARE = 0.2


def build_model(
    spec: FamilySpec, cube: Cube | None, progress: Progress | None = None, on_loss: OnLoss | None = None
) -> SpectrumModel:
    """Train the model of a spec. Only a library can do without a cube: it then keeps its own channels."""
    options = (key for key in spec.options if not key.endswith(UNIT_SUFFIX))
    check_options(spec.family, options, family_kind(spec.family).options)
    name, (spec, notes) = short_name(spec), (spec, ()) if cube is None else settled(spec, cube)
    info = _info(name, spec.options, cube).changed(family=spec if cube is None else with_units(spec, cube))
    if spec.family == "library":
        if spec.ranges:
            raise InputError("A library of spectra has no ranges to set. Leave them out.")
        library = read_library(spec.options, None if cube is None else spectrometer_for(spec, cube))
        dim, epochs = (option_count(spec.options, key) for key in ("dim", "epochs"))
        info = info.changed(notes=library.notes)
        if library.axis is not None:
            density = option_choice(spec.options, "values", ("density", "amount"), "amount") == "density"
            info = info.changed(channels=Channels.along(library.axis, density=density))
        task = library_task(library.spectra, dim, info, library.parameters, _anchors(spec.options), epochs)
        return run_task(task, progress, on_loss)
    if cube is None:
        raise InputError(f"The family {spec.family} is computed on a cube's channels. Name the cube (--like).")
    family = build_family(spec, cube)
    return _train(replace(family, notes=notes + family.notes), info, spec.options, progress, on_loss)


def function_model(
    function: Callable[..., ArrayLike], cube: Cube, ranges: Ranges, options: Options, progress: Progress | None = None
) -> SpectrumModel:
    ends = {name: read_range(name, given)[0] for name, given in ranges.items()}
    family = with_ranges(from_function(function, Spectrometer(cube, options.get("resolution", "")), ends), {}, {})
    check_options(family.name, options, ())
    return _train(family, _info(family.name, options, cube), options, progress, None)


def preview(spec: FamilySpec, cube: Cube) -> tuple[Floats, int, tuple[str, ...]]:
    """Before any training: some spectra of a spec, its dimension and its notes. ``anchors`` counts in these rows."""
    if spec.family == "library":
        library = read_library(spec.options, spectrometer_for(spec, cube))
        dim = option_count(spec.options, "dim")
        task = library_task(library.spectra, dim, ModelInfo(name="library"), library.parameters)
        return checked_spectra(library.spectra[:SHOWN]), task.dim, library.notes
    family = build_family(settled(spec, cube)[0], cube)
    return checked_spectra(family.spectra(sample_points(len(family.free), SHOWN))), len(family.free), family.notes


def _train(
    family: Family, info: ModelInfo, options: Options, progress: Progress | None, on_loss: OnLoss | None
) -> SpectrumModel:
    def report(start: float, share: float) -> Progress:
        return lambda done: None if progress is None else progress(start + share * done)

    if family.terms is not None:
        if unused := [key for key in ("anchors", "epochs", "method") if options.get(key, "fast") != "fast"]:
            raise InputError(f"The model {family.name} is computed and not trained. Leave out {unused[0]}.")
        return term_model(family, info, progress)
    share = 0.6 if family.steady else SAMPLING_SHARE
    task = family_task(family, info, report(0, share))
    anchors = picked_anchors(task.spectra[:SHOWN], _anchors(options), task.dim)
    task = replace(task, anchors=anchors, epochs=option_count(options, "epochs") or PAPER_EPOCHS)
    return run_task(task, report(share, 1 - share), on_loss)


def _info(name: str, options: Options, cube: Cube | None) -> ModelInfo:
    return ModelInfo.checked(
        name=name,
        method=option_choice(options, "method", ("fast", "paper"), "fast"),
        seed=option_count(options, "seed") or 0,
        channels=None if cube is None else Channels.of(cube),
    )


def _anchors(options: Options) -> list[int] | None:
    if "anchors" not in options:
        return None
    rows = options["anchors"].split("+")
    if not np.all([row.strip().isdecimal() for row in rows]):
        raise InputError(f"anchors are row numbers joined by +, as in anchors=0+12+40, not {options['anchors']!r}.")
    return [int(row) for row in rows]
