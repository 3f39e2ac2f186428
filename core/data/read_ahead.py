"""Reading the next part of a cube in a thread, while a pass works on this one."""

import os
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from queue import SimpleQueue
from threading import Event
from typing import TypeVar

T = TypeVar("T")


@cache
def _readers(_process: int) -> ThreadPoolExecutor:
    """The threads are kept, because the allocator holds tens of megabytes for each new one. A fork needs its own."""
    return ThreadPoolExecutor(2, "unweave-read")


def read_ahead(slabs: Iterator[Iterator[T]]) -> Iterator[T]:
    """Yield the blocks of each slab in turn, which a thread produces at most one slab ahead.

    Each block is handed on as soon as it is ready, because a pass can be cancelled only between blocks. Closing the
    iterator stops the thread. No thread waits for the caller, so a paused pass holds up no other.
    """
    closed = Event()

    def start() -> tuple[Future[None], SimpleQueue[T | None]] | None:
        if (slab := next(slabs, None)) is None:
            return None
        ready: SimpleQueue[T | None] = SimpleQueue()

        def read() -> None:
            try:
                while not closed.is_set() and (block := next(slab, None)) is not None:
                    ready.put(block)
            finally:
                ready.put(None)

        return _readers(os.getpid()).submit(read), ready

    try:
        coming = start()
        while coming is not None:
            (reading, ready), coming = coming, None
            while (block := ready.get()) is not None:
                if coming is None and reading.done():
                    coming = start()
                yield block
            reading.result()
            coming = coming or start()
    finally:
        closed.set()
