"""The options that say where the work is done, and the workers behind them."""

from contextlib import ExitStack
from typing import TYPE_CHECKING, Annotated, Self

import typer

from unweave.core.errors import InputError

if TYPE_CHECKING:
    from unweave.core.data.cube import Cube
    from unweave.core.separation.recipe import Recipe

Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Work on the Dask cluster with this scheduler: tcp://HOST:PORT.")
]
Workers = Annotated[
    int | None,
    typer.Option(
        metavar="N", min=1, help="Work in N processes on this machine. Default: one a core, if Dask is there."
    ),
]


class Cluster(ExitStack):
    """A scheduler is reached at once, so that a wrong address costs no work. Local workers wait for `spread`."""

    def __init__(self, scheduler: str | None, count: int | None) -> None:
        super().__init__()
        if scheduler is not None and count is not None:
            raise InputError("--workers counts processes on this machine, and --scheduler uses others. Give one.")
        self.count = count
        self._scheduler = scheduler
        self._started = self._idle = False

    def __enter__(self) -> Self:
        from unweave.core.parallel import NO_DASK, has_dask, workers

        if self._scheduler is not None:
            self.report(self.enter_context(workers(self._scheduler)))
            self._started = True
        elif (self.count or 1) > 1 and not has_dask():
            raise InputError(NO_DASK)
        return self

    def spread(self, tasks: int) -> bool:
        """Have workers for up to so many tasks at once, where that is possible and wanted. Says whether there are."""
        from unweave.core.parallel import cores, has_dask, workers

        if tasks > 1 and not self._started and has_dask() and (count := min(tasks, self.count or cores())) > 1:
            self.enter_context(workers(count=count))
            self._started = True
        return self._started

    def serve(self, cube: "Cube", recipe: "Recipe") -> None:
        """Have workers for a run that gains from them. A big cube does if its own threads leave cores idle."""
        from unweave.core.parallel import cores, has_dask
        from unweave.core.separation.subspace.passes import THREADS

        big = cube.on_disk and (self.count is not None or (has_dask() and cores() > THREADS))
        self.spread(max(recipe.errors, cube.shape[1] * big))

    def report(self, slots: int) -> None:
        """Say why nothing happens, once for each time that the scheduler is without workers."""
        if self._scheduler is not None and not slots and not self._idle:
            typer.echo(f"The scheduler at {self._scheduler} has no workers. Waiting for one.", err=True)
        self._idle = not slots
