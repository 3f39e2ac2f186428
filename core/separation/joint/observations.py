"""The observations of a joint fit, and what they must have in common."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import PurePath

from unweave.core.data.cube import Cube
from unweave.core.errors import InputError
from unweave.core.models.channels import Channels
from unweave.core.models.model import SpectrumModel
from unweave.core.models.transfer import has_family, require_common_scale
from unweave.core.separation.cleaned import Cleaned
from unweave.core.separation.fit.dataset import Dataset
from unweave.core.separation.fit.screening import Screening, screen
from unweave.core.separation.joint.overlay import Overlay
from unweave.core.separation.recipe import Recipe
from unweave.core.separation.steps import Passing
from unweave.core.separation.subspace.problem import Problem, compress

MOST_OBSERVATIONS = 12


@dataclass(frozen=True, eq=False)
class Observed:
    """One observation on its own pixels, with its noise measured. ``first`` is the reference cube; None for itself."""

    cube: Cube
    problem: Problem
    dataset: Dataset
    screening: Screening | None
    first: Cube | None = None

    @cached_property
    def overlay(self) -> Overlay:
        return Overlay.of(self.cube, self.first or self.cube, "The observation")

    @property
    def weighed(self) -> Cube:
        """The cube with its outliers masked."""
        return self.cube if self.screening is None else Cleaned.of(self.cube, self.screening.outliers, patched=False)


def name_of(cube: Cube, place: int) -> str:
    """For messages; `place` counts from 0."""
    file = f" ({PurePath(cube.source.files[0]).name})" if cube.source is not None and cube.source.files else ""
    return f"Observation {place + 1}{file}"


def check_joint(first: Cube, recipe: Recipe, models: Sequence[SpectrumModel]) -> None:
    """Refuse observations that cannot be fitted as one sky, before any is read."""
    if len(first.joint) >= MOST_OBSERVATIONS:
        raise InputError(
            f"At most {MOST_OBSERVATIONS} observations can be fitted jointly, not {len(first.joint) + 1}. "
            "Merge those of one instrument first: give their event lists together, or stack the datasets in gammapy."
        )
    if not recipe.settings.fits:
        raise InputError("A joint fit needs the full fit. Use the method sgmca, without --quick.")
    if recipe.errors:
        raise InputError("A joint fit has errors from its curvature, and cannot simulate them. Leave --errors out.")
    if fixed := [one.name for one in recipe.components if one.fixed]:
        raise InputError(
            f"{fixed[0]} is fixed on one observation's channels. In a joint fit, free it or give it a model."
        )
    for place, cube in enumerate(first.joint, 1):
        name = name_of(cube, place)
        Overlay.of(cube, first, name)
        if any(_repeats(cube, earlier) for earlier in (first, *first.joint[: place - 1])):
            raise InputError(f"{name} repeats an earlier one, and its data would count twice. Leave it out.")
        if len(recipe.components) > cube.shape[0]:
            raise InputError(f"{name} has fewer channels than there are components. Give it narrower channels.")
        if cube.instrument.fit_psf or first.instrument.fit_psf:
            raise InputError("A joint fit cannot fit the PSFs. Give each observation's as a file or a formula (--psf).")
        if (cube.instrument.psf is None) != (first.instrument.psf is None):
            raise InputError(f"{name} and the first differ in having a PSF. Give each its own (--psf), or none.")
        if isinstance(cube.background, str) != isinstance(first.background, str):
            raise InputError(
                f"{name} and the first differ in having a fitted background. Give --background auto to all, or to none."
            )
        if not models:
            continue
        try:
            require_common_scale(first, cube)
        except InputError as error:
            raise InputError(f"{name} cannot share a model with the first. {error}") from None
        learnt = [model.name for model in models if not has_family(model)]
        if learnt and not Channels.of(cube).same_as(Channels.of(first)):
            raise InputError(
                f"{name} has other channels or another response than the first, and the model {learnt[0]} is known "
                "only on its own. Use a family, such as powerlaw or table:FILE."
            )


def _repeats(cube: Cube, other: Cube) -> bool:
    """Whether two observations take some of the same channels and pixels from one file."""
    if cube.source is None or other.source is None or not {*cube.source.files} & {*other.source.files}:
        return False
    if cube.source.preparation.extension != other.source.preparation.extension:
        return False
    one, two = cube.spectral, other.spectral
    if one.kind != two.kind:
        return False
    shared = ((one.centers[:, None] > two.lo) & (one.centers[:, None] < two.hi)).any()
    regions = cube.source.preparation.region, other.source.preparation.region
    return bool(shared) and (regions[0] == regions[1] or None in regions)


def observed(cube: Cube, first: Observed, place: int, recipe: Recipe) -> Passing[Observed]:
    """Measure the noise of a further observation, and find its outliers."""
    name = name_of(cube, place)
    try:
        problem = yield from compress(cube, len(recipe.components), recipe.settings)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    dataset = Dataset.of(cube, problem, recipe.settings.scales)
    if dataset.likelihood.counts != first.dataset.likelihood.counts:
        raise InputError(
            f"Only one of the first observation and {name} holds counts. Choose one noise for all (--noise)."
        )
    return Observed(cube, problem, dataset, (yield from screen(cube, dataset)), first.cube)
