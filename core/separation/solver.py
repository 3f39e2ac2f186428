"""The one generator that the command line, the Python call and the window all drive."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace

from unweave.core.data.cube import Cube
from unweave.core.models.model import SpectrumModel
from unweave.core.progress import Progress
from unweave.core.separation.joint.observations import check_joint
from unweave.core.separation.recipe import Recipe
from unweave.core.separation.result import Result
from unweave.core.separation.run import run_once
from unweave.core.separation.snapshot import Snapshot
from unweave.core.separation.steps import converted
from unweave.core.separation.uncertainty.errors import error_bars


def solve(cube: Cube, recipe: Recipe, models: Sequence[SpectrumModel] = ()) -> Iterator[Snapshot]:
    """Run a recipe. `models` holds one model for each of ``recipe.model_refs``; the last snapshot has the result."""
    if cube.joint:
        check_joint(cube, recipe, models)
    return (_with_errors if recipe.errors else run_once)(cube.with_blank_sky_fitted(), recipe, models)


def finish(snapshots: Iterable[Snapshot]) -> Result:
    """Drive a run to its end."""
    return next(snapshot.result for snapshot in snapshots if snapshot.result is not None)


def resolve_models(
    recipe: Recipe,
    cube: Cube,
    known: Mapping[str, SpectrumModel] | None = None,
    progress: Progress | None = None,
) -> list[SpectrumModel]:
    """The model behind each of ``recipe.model_refs``: one of those `known` by digest, a file's, or a new one."""
    from unweave.core.models.library import resolve

    return [resolve(ref, cube, known or {}, progress) for ref in recipe.model_refs]


def _with_errors(cube: Cube, recipe: Recipe, models: Sequence[SpectrumModel]) -> Iterator[Snapshot]:
    """The run itself takes a draw's share of the progress."""
    share = 1 / (recipe.errors + 1)
    for last in run_once(cube, recipe.changed(errors=0), models):
        if last.result is None:
            yield replace(last, progress=last.progress * share)
    assert last.result is not None

    def drawing(done: float) -> Snapshot:
        return replace(last, stage="errors", progress=share + done * (1 - share), result=None)

    with closing(error_bars(cube, last.result, recipe.errors)) as stage:
        result = yield from converted(stage, drawing)
    yield replace(last, result=result)
