"""The positions and energies of events, kept in a temporary file when they are many."""

import tempfile
import threading
import weakref
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.data.disk import using_scratch
from unweave.core.data.field_of_view import SAMPLE, core_range
from unweave.core.progress import Progress

CHUNK = 2**17
HELD_BYTES = 2**23


class EventStore:
    """Chunks of (rows, events): by default x, y and energy in float32. They are all added before any is read."""

    def __init__(self, rows: int = 3, dtype: type[np.float32 | np.float64] = np.float32) -> None:
        self._rows, self._dtype = rows, np.dtype(dtype)
        self._file = tempfile.SpooledTemporaryFile(HELD_BYTES, prefix="unweave-")  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._counts: list[int] = []
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return sum(self._counts)

    def add(self, *rows: Floats) -> None:
        if len(rows[0]):
            with using_scratch():
                self._file.write(np.array(rows, self._dtype).data)
            self._counts.append(len(rows[0]))

    def chunks(self, progress: Progress = lambda _: None) -> Iterator[Floats]:
        done, total = 0, len(self)
        for count in self._counts:
            chunk = np.empty((self._rows, count), self._dtype)
            with self._lock, using_scratch():
                self._file.seek(self._rows * self._dtype.itemsize * done)
                self._file.readinto(chunk.data)
            yield chunk
            done += count
            progress(done / total)


@dataclass(frozen=True, eq=False)
class Survey:
    """A sample of an event list and its extent, from which the default band and pixels are chosen.

    ``sample`` is (3, m): the x, y and energy of evenly spaced events. ``whole`` is the bounding box of all positions,
    as left, bottom, right, top. ``core`` is that box without the far outliers, and ``core_sample`` the x and y of a
    sample of the ``core_count`` events in it.
    """

    sample: Floats
    whole: Floats
    core: Floats
    core_sample: Floats
    core_count: int

    @classmethod
    def of(cls, store: EventStore, progress: Progress) -> "Survey":
        sample, whole, _ = _sampled(store.chunks(lambda fraction: progress(fraction / 2)), len(store))
        (left, right), (bottom, top) = core_range(sample[0]), core_range(sample[1])

        def kept(chunk: Floats) -> Floats:
            x, y = chunk[:2]
            return chunk[:2].compress((x >= left) & (x <= right) & (y >= bottom) & (y <= top), axis=1)

        if (whole[:2] >= (left, bottom)).all() and (whole[2:] <= (right, top)).all():
            return cls(sample, whole, whole, sample[:2], len(store))
        chunks = store.chunks(lambda fraction: progress((1 + fraction) / 2))
        core_sample, core, count = _sampled(map(kept, chunks), len(store))
        return cls(sample, whole, core, core_sample, count)


def _sampled(chunks: Iterator[Floats], most: int) -> tuple[Floats, Floats, int]:
    """A sample of the events, the box of all of them, and their number."""
    step, count, parts = max(1, most // SAMPLE), 0, []
    low, high = np.full(2, np.inf), np.full(2, -np.inf)
    for chunk in chunks:
        parts.append(chunk[:, -count % step :: step].copy())
        low = np.minimum(low, chunk[:2].min(axis=1, initial=np.inf))
        high = np.maximum(high, chunk[:2].max(axis=1, initial=-np.inf))
        count += chunk.shape[1]
    return np.concatenate(parts, axis=1), np.r_[low, high], count
