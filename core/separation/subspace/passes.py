"""A pass over the cube: in this thread, in two, or on a cluster."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import cache, reduce
from itertools import repeat
from typing import Any

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.data.cube import BLOCK_VOXELS, Cube
from unweave.core.parallel import current_pool, one_blas_thread, ordered_map
from unweave.core.separation.steps import Passing, outcome

Sums = tuple[Floats, ...]
Work = Callable[..., Passing[Sums]]

# The size of a worker's share. It depends on the cube alone, so the sums do not depend on the number of workers.
PART_VOXELS = 2**25
# Each reads ahead, in a thread and a few hundred megabytes of its own. More cores are for Dask to use.
THREADS = 2


def pass_length(cube: Cube) -> float:
    """About how many times a pass yields."""
    return float(np.clip(cube.data.size / BLOCK_VOXELS, 1, cube.shape[1]))


def summed(work: Work, cube: Cube, *shared: Any) -> Passing[Sums]:
    """Run ``work(cube, rows, *shared)`` over all the rows. What it returns for parts of the cube must add up."""
    channels, ny, nx = cube.shape
    step = max(1, PART_VOXELS // (channels * nx))
    parts = [slice(start, min(start + step, ny)) for start in range(0, ny, step)]
    total: Sums = ()
    # A cube in memory would take longer to send than to sum.
    if len(parts) == 1 or not cube.on_disk:
        for rows in parts:
            total = added(total, (yield from work(cube, rows, *shared)))
        return total
    if current_pool() is None:
        for start in range(0, len(parts), THREADS):
            stages = [work(cube, rows, *shared) for rows in parts[start : start + THREADS]]
            total = reduce(added, (yield from _side_by_side(stages)), total)
        return total
    with closing(ordered_map(_whole_part, parts, work, cube, shared)) as results:
        for sums, blocks in results:
            total = added(total, sums)
            yield from repeat(None, blocks)
    return total


def added(total: Sums, sums: Sums) -> Sums:
    return tuple(a + b for a, b in zip(total, sums, strict=True)) if total else sums


def _side_by_side(stages: Sequence[Passing[Sums]]) -> Passing[list[Sums]]:
    """Run the `stages` in threads, in lockstep, so that none runs on while the pass is paused or cancelled."""
    done: dict[int, Sums] = {}
    threads = _threads(os.getpid())
    while busy := [index for index in range(len(stages)) if index not in done]:
        with one_blas_thread:
            steps = list(threads.map(_step, (stages[index] for index in busy)))
        done |= {index: sums for index, sums in zip(busy, steps, strict=True) if sums is not None}
        yield from repeat(None, len(stages) - len(done))
    return [done[index] for index in range(len(stages))]


def _step(stage: Passing[Sums]) -> Sums | None:
    try:
        return next(stage)
    except StopIteration as stop:
        sums: Sums = stop.value
        return sums


@cache
def _threads(_process: int) -> ThreadPoolExecutor:
    """This process's thread pool. It is kept, since the allocator holds memory for each new thread."""
    return ThreadPoolExecutor(THREADS, "unweave-pass")


def _whole_part(rows: slice, work: Work, cube: Cube, shared: tuple[Any, ...]) -> tuple[Sums, int]:
    """The sums, and the number of blocks behind them, so that progress runs as it does in one process."""
    blocks = 0

    def counted() -> None:
        nonlocal blocks
        blocks += 1

    return outcome(work(cube, rows, *shared), counted), blocks - 1
