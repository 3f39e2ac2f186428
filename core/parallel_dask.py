"""Everything that touches Dask. Only `unweave.core.parallel` imports this."""

import logging
import signal
import tempfile
import time
import uuid
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from importlib.metadata import PackageNotFoundError, version
from itertools import count
from typing import Any
from weakref import WeakKeyDictionary

import dask
import distributed

from unweave.core.blas import numerical_libraries
from unweave.core.errors import InputError, WorkerDiedError
from unweave.core.parallel_parcel import Parcel

CONNECT_SECONDS = 10
SETTINGS = {
    # Dask's status pages would be open to the machine's other users.
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    # Dask has glibc hand back every freed array at once, and the page faults then double the time of a run.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**28,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 2**25,
}


class Pool:
    """The workers of one client."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._threads: dict[str, int] = {}
        self._counted = -float("inf")

    @classmethod
    def current(cls) -> "Pool | None":
        with suppress(ValueError):
            distributed.get_worker()
            return None
        with suppress(ValueError):
            return cls(distributed.default_client())
        return None

    def size(self) -> int:
        """How many tasks can run at once. Workers come and go, so they are counted again every few seconds."""
        if time.monotonic() > self._counted + 2:
            with _explained():
                self._threads, self._counted = self._client.nthreads(), time.monotonic()
        return sum(self._threads.values())

    def window(self) -> int:
        """How many tasks to have under way, so that no worker waits and results do not pile up."""
        return 2 * max(1, self.size())

    @contextmanager
    def sharing(self, function: Callable[..., Any], shared: tuple[Any, ...]) -> Iterator[Callable[[Any], Any]]:
        """Give a call that starts ``function(item, *shared)``. What is unfinished at the end is cancelled."""
        futures: WeakKeyDictionary[Any, str | None] = WeakKeyDictionary()
        copies: dict[str | None, Any] = {}
        turns = count()

        def start(worker: str | None, task: Callable[..., Any], *arguments: Any) -> Any:
            place = {"workers": [worker], "allow_other_workers": True} if worker else {}
            key = f"unweave_{task.__name__.strip('_')}-{uuid.uuid4().hex}"
            with _explained(), warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                future = self._client.submit(task, *arguments, key=key, priority=-next(turns), **place)
            futures[future] = worker if task is _call else None
            return future

        def submit(item: Any) -> Any:
            # Left to itself, Dask would queue every task on the one worker that holds the shared values, and would
            # drop another's copy whenever that worker paused. So each has a copy under a name of its own.
            busy = Counter(worker for future, worker in futures.items() if not future.done())
            worker = min(self._threads, key=lambda worker: busy[worker] / self._threads[worker], default=None)
            if worker not in copies:
                copies[worker] = start(worker, _keep, common)
            return start(worker, _call, Parcel.of(item), copies[worker])

        # A task, not scattered data: the scheduler can then make it again when the worker that held it dies.
        common = start(None, Parcel, Parcel.of((function, shared)).packed)
        try:
            yield submit
        finally:
            if self._client.status == "running":
                with suppress(OSError):
                    self._client.cancel(list(futures))

    def result(self, future: Any) -> Any:
        with _explained():
            value, error = future.result()
        if error is not None:
            raise error
        return value


def _keep(parcel: Parcel) -> Parcel:
    return parcel


def _call(item: Parcel, common: Parcel) -> tuple[Any, Exception | None]:
    """Errors are returned, since Dask would log a traceback for each one that is raised."""
    try:
        function, shared = common.contents
        # Never restored: that would lift the limit for the worker's other threads.
        numerical_libraries().limit(limits=1)
        return function(item.contents, *shared), None
    except (InputError, MemoryError, OSError) as error:
        return None, InputError(str(error)) if isinstance(error, InputError) else error


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except distributed.KilledWorker:
        raise WorkerDiedError(
            "Each worker that took this on died, most likely for lack of memory. Use fewer workers, or bin the cube."
        ) from None
    except (CancelledError, OSError, distributed.client.ClosedClientError):
        raise InputError("The connection to the Dask scheduler was lost. Check that it runs, and try again.") from None


@contextmanager
def connected(scheduler: str | None, size: int) -> Iterator[Pool]:
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(SETTINGS))
        if scheduler is None:
            scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="unweave-", ignore_cleanup_errors=True))
            stack.enter_context(dask.config.set({"temporary-directory": scratch}))
            cluster = distributed.LocalCluster(
                n_workers=size,
                threads_per_worker=1,
                host="127.0.0.1",
                # Keys made for this run keep the machine's other users from running code on these workers.
                security=True,
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
                # Without a limit, nothing is spilled to disk.
                memory_limit=0,
                local_directory=scratch,
                preload=[__name__],
                silence_logs=logging.CRITICAL,
            )
            client = distributed.Client(stack.enter_context(cluster))
        else:
            client = _reach(scheduler)
            stack.enter_context(_quiet_when_lost(client))
        stack.callback(client.close)
        if scheduler is not None:
            _check_version(client, scheduler)
        yield Pool(client)


@contextmanager
def _quiet_when_lost(client: Any) -> Iterator[None]:
    """Dask logs tracebacks as it tries to reach a lost scheduler, of which `_explained` tells in one line."""

    def wanted(record: logging.LogRecord) -> bool:
        return record.levelno >= logging.WARNING and client.status == "running"

    with ExitStack() as stack:
        for log in map(logging.getLogger, ("distributed.client", "distributed.batched")):
            log.addFilter(wanted)
            stack.callback(log.removeFilter, wanted)
        yield


def dask_setup(worker: Any) -> None:
    """Dask calls this in each local worker.

    Ctrl-C reaches the workers too, but it is the command that stops them, and then clears their scratch files away.
    """
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    tempfile.tempdir = worker.local_directory


def _reach(scheduler: str) -> Any:
    if not scheduler.strip():  # An unset shell variable, which Dask would answer with a cluster of its own.
        raise InputError("The scheduler's address is empty. Give it as tcp://HOST:PORT.")
    try:
        return distributed.Client(scheduler, timeout=CONNECT_SECONDS)
    except (OSError, ValueError, TypeError) as error:
        reason = f"no answer in {CONNECT_SECONDS} s" if isinstance(error, OSError) else str(error).partition("\n")[0]
        raise InputError(
            f"The Dask scheduler at {scheduler} cannot be reached ({reason}). "
            "Check that it runs, and give its address as tcp://HOST:PORT."
        ) from None


def _check_version(client: Any, scheduler: str) -> None:
    try:
        with _explained():
            theirs = f"Unweave {client.run_on_scheduler(version, 'unweave')}"
    except PackageNotFoundError:
        theirs = "no Unweave"
    if theirs != f"Unweave {version('unweave')}":
        raise InputError(
            f"The scheduler at {scheduler} has {theirs}, and this is {version('unweave')}. "
            "Start it and its workers from the same environment."
        )
