"""Getting back the cube that a result was made from, and knowing that it is the same."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from unweave.core.analysis.as_separated import as_separated
from unweave.core.arrays import Floats
from unweave.core.data.cube import Cube, totals
from unweave.core.errors import InputError
from unweave.core.io.load import load_source
from unweave.core.io.sky_header import without_ecliptic
from unweave.core.products.locate import relocated
from unweave.core.progress import Progress
from unweave.core.separation.recipe import Recipe
from unweave.core.separation.result import Result


def reload_cube(result: Result, near: Path | None = None, progress: Progress | None = None) -> Cube:
    """The cube that `result` was made from. `near` is the result's file, around which moved inputs are looked for."""
    cube, notes = read_input(result.recipe, near, progress)
    cube = as_separated(cube, result)
    require_same_cube(result, cube, progress)
    return replace(cube, notes=notes + cube.notes)


def read_input(recipe: Recipe, near: Path | None, progress: Progress | None) -> tuple[Cube, tuple[str, ...]]:
    if recipe.source is None:
        raise InputError(
            "This run was made from an array in Python, so there is no file to read again. "
            "Pass the same array as cube= to rerun() or export() in Python."
        )
    source, notes = relocated(recipe.source, near)
    for name in (name for one in (source, *source.joint) for name in one.files):
        if not name.startswith("example:") and not Path(name).exists():
            place = f"in the folder of {near.name}" if near else "back"
            raise InputError(f"The input {name} is no longer there. Put it {place}, and try again.")
    return load_source(source, progress), notes


def require_same_cube(result: Result, cube: Cube, progress: Progress | None = None) -> None:
    if change := difference(result, cube, progress):
        raise InputError(
            f"The input no longer gives the cube that this result was made from ({change}). "
            "If the file has changed, restore it. If not, Unweave now reads it otherwise: separate it again."
        )


def difference(result: Result, cube: Cube, progress: Progress | None = None) -> str | None:
    """How `cube` differs from the one that `result` was made from, or None if it does not."""
    shape = (len(result.spectral), *result.maps.shape[1:])
    if cube.shape != shape:
        return f"it is {' × '.join(map(str, cube.shape))}, and was {' × '.join(map(str, shape))}"
    if cube.spectral.unit != result.spectral.unit or not cube.spectral.matches(result.spectral):
        return "its channels have changed"
    if not _same_sky(result, cube):
        return "its sky coordinates have changed"
    sums = totals(cube, progress)
    for now, then in ((sums.spectrum, result.observed_spectrum), (sums.image.ravel(), result.observed_image)):
        if then is not None and not _close(now, np.nan_to_num(then).ravel()):
            return "its values have changed"
    before, after = result.response, cube.response
    if before and after and not (before.matrix.shape == after.matrix.shape and _close(after.matrix, before.matrix)):
        return "its response has changed"
    for number, (other, part) in enumerate(zip(cube.joint, result.joint, strict=False), 2):
        if change := difference(part, as_separated(other, part), progress):
            return f"in observation {number}, {change}"
    return None


def _same_sky(result: Result, cube: Cube) -> bool:
    if result.wcs is None or cube.wcs is None:
        return result.wcs is cube.wcs
    _, ny, nx = cube.shape
    points = np.array([[0.25, 0.25], [0.75, 0.25], [0.25, 0.75]]) * [nx, ny]
    back = without_ecliptic(result.wcs).wcs_world2pix(cube.wcs.wcs_pix2world(points, 0), 0)
    return not (np.abs(back - points) > 1e-3).any()


def _close(now: Floats, then: Floats) -> bool:
    """Equal but for the rounding of single precision."""
    return bool(np.allclose(now, then, rtol=1e-5, atol=1e-5 * np.abs(then).mean()))
