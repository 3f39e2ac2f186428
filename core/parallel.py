"""Spreading work over Dask's workers, when there are any. Dask is an optional extra, imported only when asked for."""

import sys
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from itertools import islice
from threading import RLock
from typing import TYPE_CHECKING, Any, TypeVar

from unweave.core.blas import numerical_libraries
from unweave.core.errors import InputError, WorkerDiedError

if TYPE_CHECKING:
    from unweave.core.parallel_dask import Pool

Item = TypeVar("Item")
Value = TypeVar("Value")

NO_DASK = 'Dask is not installed. Install the extra unweave[dask]: pip install ".[dask]" in Unweave\'s folder.'


def has_dask() -> bool:
    return find_spec("distributed") is not None


def cores() -> int:
    """Those that this process may use, within the limits of its container or its batch job. Needs Dask."""
    from dask.system import CPU_COUNT

    return int(CPU_COUNT)


@contextmanager
def workers(scheduler: str | None = None, *, count: int | None = None) -> Iterator[int]:
    """Make a Dask client current: of the scheduler at this address, or of `count` new processes (default: one a core).

    Gives the number of tasks that can run at once, which is 0 while a scheduler waits for its first worker.
    """
    if not has_dask():
        raise InputError(NO_DASK)
    from unweave.core.parallel_dask import connected

    with connected(scheduler, count or cores()) as pool:
        yield pool.size()


def ordered_map(function: Callable[..., Value], items: Iterable[Any], *shared: Any) -> Generator[Value, None, None]:
    """Yield ``function(item, *shared)`` for each item, in order. Closing the iterator cancels what is pending.

    The function is defined at the top of a module, changes none of its arguments, and may be run twice for an item
    if a worker dies. It runs on one BLAS thread everywhere, so that its sums do not depend on where it ran.
    """
    pool = current_pool()
    if pool is None:
        for item in items:
            with one_blas_thread:
                value = function(item, *shared)
            yield value
        return
    waiting = iter(items)
    with pool.sharing(function, shared) as submit:
        flying = deque(map(submit, islice(waiting, pool.window())))
        while flying:
            value = pool.result(flying.popleft())
            flying.extend(map(submit, islice(waiting, max(0, pool.window() - len(flying)))))
            yield value


def unordered_map(
    function: Callable[[Item], Value], items: Iterable[Item], waiting: Callable[[int], None] = lambda _: None
) -> Generator[tuple[Item, Value | WorkerDiedError], None, None]:
    """`ordered_map` for long tasks: yield each item with its value as it finishes, or with the deaths that it caused.

    `waiting` is called now and then with the number of tasks that can run at once.
    """
    pool, remaining = current_pool(), deque(items)
    if pool is None:
        yield from zip(remaining, ordered_map(function, remaining), strict=True)
        return
    with pool.sharing(function, ()) as submit:
        flying: dict[Any, Item] = {}
        while remaining or flying:
            waiting(pool.size())
            while remaining and len(flying) < max(1, pool.size()):
                item = remaining.popleft()
                flying[submit(item)] = item
            time.sleep(0.05)
            for future in [future for future in flying if future.done()]:
                try:
                    value = pool.result(future)
                except WorkerDiedError as error:
                    value = error
                yield flying.pop(future), value


def current_pool() -> "Pool | None":
    """The current client's workers; None without a client, and inside a worker."""
    if "distributed" not in sys.modules:
        return None
    from unweave.core.parallel_dask import Pool

    return Pool.current()


class _OneBlasThread:
    """Holds BLAS to one thread, as on a worker, so that sums do not depend on where they were made.

    The limit is the whole process's, so it lasts until the last of the window's jobs that asked for it is done.
    """

    def __init__(self) -> None:
        self._lock, self._users, self._limit = RLock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit.enter_context(numerical_libraries().limit(limits=1))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.close()


one_blas_thread = _OneBlasThread()
