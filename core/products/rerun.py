"""Repeating a run."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from unweave.core.data.cube import Cube
from unweave.core.data.paths import expanded
from unweave.core.io.load import as_cube
from unweave.core.io.point_list import read_point_list
from unweave.core.models.library import known_again
from unweave.core.models.model import SpectrumModel
from unweave.core.notes import Note
from unweave.core.products.locate import is_result, points_files, with_models_beside, with_points_found
from unweave.core.products.recipe_file import load_recipe, load_recipe_models
from unweave.core.products.reloading import difference, read_input
from unweave.core.products.result_file import load_result
from unweave.core.progress import Progress
from unweave.core.separation.recipe import Recipe
from unweave.core.separation.result import Result
from unweave.core.separation.solver import finish, resolve_models, solve


@dataclass(frozen=True, eq=False)
class Rerun:
    """A run that is ready to be repeated. ``notes`` say how its input differs from the first time."""

    recipe: Recipe
    cube: Cube
    models: Mapping[str, SpectrumModel]
    notes: tuple[str, ...]


def rerun(run: str | os.PathLike[str] | Result, *, cube: Cube | None = None) -> Result:
    """Repeat a run, with the models that are stored in it.

    Parameters
    ----------
    run
        A result, a result file or a recipe file. Its input is read again, and is found even if it has moved together
        with the file.
    cube
        The data, for a run that was made from an array or another object in memory.

    Returns
    -------
    Result
        If the input no longer gives the same cube or point sources, the first of its notes says so.
    """
    job = prepare_rerun(run, cube=cube)
    result = finish(solve(job.cube, job.recipe, resolve_models(job.recipe, job.cube, job.models)))
    return replace(result, notes=job.notes + result.notes)


def prepare_rerun(
    run: str | os.PathLike[str] | Result, *, cube: Cube | None = None, progress: Progress | None = None
) -> Rerun:
    near, earlier = None, None
    if isinstance(run, Result):
        earlier = run
    elif is_result(near := expanded(run)):
        earlier = load_result(near)
    if earlier is not None:
        recipe, models = earlier.recipe, earlier.models
    else:
        assert near is not None
        recipe, models = with_models_beside(load_recipe(near), near), load_recipe_models(near)
    notes: tuple[str, ...] = ()
    if cube is None:
        cube, notes = read_input(recipe, near, progress)
    elif not isinstance(cube, Cube):
        cube = as_cube(cube)
    if cube.source is None and cube.background is None and earlier is not None and earlier.has_own_background:
        cube = replace(cube, background="flat")  # A recipe holds that choice in its source, and an array has none.
    if change := earlier and difference(earlier, cube, progress):
        words = f"The input no longer gives the cube of the first run ({change}), so this result differs."
        notes = (Note(words, "changed-input", "warning"), *notes)
    settings, moved = with_points_found(recipe.settings, near)
    if (
        earlier is not None
        and points_files(settings)
        and not change
        and not _same_points(earlier, settings.points, cube)
    ):
        words = f"{settings.points} no longer lists the point sources of the first run, so this result differs."
        notes = (Note(words, "changed-input", "warning"), *notes)
    recipe = recipe.changed(source=cube.source, settings=settings)
    return Rerun(recipe, cube, known_again(recipe.model_refs, models, cube), notes + moved)


def _same_points(earlier: Result, name: str, cube: Cube) -> bool:
    """Whether a list has the result's sources, each no further off than the fit may have moved it to its peak."""
    listed, fitted = read_point_list(name, cube).places, earlier.point_sources
    if fitted is None or len(fitted) != len(listed):
        return False
    offsets = np.abs(listed[:, None] - np.column_stack([fitted.x, fitted.y])).max(axis=2)
    return bool(max(offsets.min(axis=0).max(), offsets.min(axis=1).max()) < 1.01 + fitted.profile.fwhm / 2)
