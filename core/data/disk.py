"""Arrays that stay in their files.

They are read with plain reads, although a memory map is 3 times as quick: if the file is overwritten or cut, a map
kills the process with SIGBUS, and with it the window's unsaved work. `dask.array` over a map has the same fault, and
takes 5 times as long as this for a spectrum and 70 times for a plane (a cube of 3,700 × 160 × 160).
"""

import errno
import math
import mmap
import os
import shutil
import sys
import tempfile
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from io import FileIO
from pathlib import Path
from typing import IO, Any, Self

import numpy as np
from numpy.typing import DTypeLike, NDArray

from unweave.core.data import limits
from unweave.core.errors import InputError

Box = tuple[slice, ...]
# Shorter runs of bytes are not worth a system call each.
SHORTEST_READ = 256


@contextmanager
def using_scratch() -> Iterator[None]:
    """Report a temporary folder that is full or cannot be written."""
    try:
        yield
    except OSError as error:
        # `gettempdir` itself fails when no folder has room.
        folder = tempfile.tempdir or os.environ.get("TMPDIR", "")
        raise InputError(
            f"Cannot write in the temporary folder {folder}".rstrip() + f": {error.strerror or error}. "
            "Free some space there, or set TMPDIR to a folder with room."
        ) from None


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def _reader(file: FileIO) -> Callable[[list[memoryview], int], int]:
    """`os.preadv` on this file, also where the system lacks it."""

    def read(buffers: list[memoryview], offset: int) -> int:
        file.seek(offset)
        return file.readinto(buffers[0]) or 0

    return partial(os.preadv, file.fileno()) if hasattr(os, "preadv") else read


def reuse_freed_memory() -> None:
    """Make glibc keep freed blocks for reuse. Call it before many reads of a few megabytes.

    By default such blocks go back to the system, and faulting them in again doubles the time of a pass. glibc raises
    its mmap threshold when a larger block is freed. This one is never touched, so it costs nothing.
    """
    np.empty(2**25 - 2**16, np.uint8)


class DiskFile:
    """A file that must not change after `seal`. A Dask worker is sent its name, never its contents."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self.name = self.path.name
        self._stamp = (0, 0)
        self._own = False
        self._memory: mmap.mmap | None = None

    def move_to_scratch(self) -> None:
        """Point to a new, empty temporary file, which is deleted with this object."""
        with using_scratch(), tempfile.NamedTemporaryFile(prefix="unweave-", delete=False) as file:
            self.path = Path(file.name)
        self._own = True
        weakref.finalize(self, _remove, self.path)

    def seal(self) -> None:
        """Record the file's size and date. Every later read checks them."""
        self._stamp = self._stat()

    @property
    def size(self) -> int:
        return self._stamp[0]

    def _stat(self) -> tuple[int, int]:
        status = self.path.stat()
        # Some systems date a file that was written through a map only later.
        return status.st_size, 0 if self._own else status.st_mtime_ns

    def _changed(self) -> InputError:
        return InputError(f"{self.name} has changed since it was opened. Open it again.")

    @contextmanager
    def unchanged(self) -> Iterator[None]:
        """Refuse what is read within, if the file has changed before or meanwhile."""
        try:
            if self._stat() != self._stamp:
                raise self._changed()
            yield
            if self._stat() != self._stamp:
                raise self._changed()
        except FileNotFoundError:
            raise InputError(
                f"{self.name} is read as it is needed, and {self.path} is no longer there. Open it again. "
                "For workers on other machines, keep it and the temporary folder (TMPDIR) on a shared disk."
            ) from None
        except OSError as error:
            raise InputError(f"Cannot read {self.name}: {error.strerror}.") from None

    def runs(self, offsets: range, size: int) -> NDArray[np.uint8]:
        """Read ``size`` bytes at each offset, into one buffer."""
        buffer = np.empty(len(offsets) * size, np.uint8)
        with self.unchanged(), FileIO(self.path) as file:
            memory, read = buffer.data, _reader(file)
            for place, offset in zip(range(0, len(buffer), size), offsets, strict=True):
                done = read([memory[place : place + size]], offset)
                while done < size:
                    if not (count := read([memory[place + done : place + size]], offset + done)):
                        raise self._changed()
                    done += count
        return buffer

    def mapped(self) -> mmap.mmap:
        """The whole file. The map is kept, which makes neighbouring reads quick, unless that would lock the file."""
        memory = self._memory
        if memory is None:
            with FileIO(self.path) as file:
                memory = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
            if sys.platform != "win32":
                memory.madvise(mmap.MADV_RANDOM)
                self._memory = memory
        return memory

    def __getstate__(self) -> dict[str, Any]:
        return {"path": self.path, "name": self.name, "_stamp": self._stamp, "_own": self._own, "_memory": None}

    def array(self, offset: int, dtype: DTypeLike, shape: tuple[int, ...]) -> "FileArray":
        strides = tuple(np.dtype(dtype).itemsize * math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
        return FileArray(self, offset, np.dtype(dtype), shape, strides)


@dataclass(frozen=True, eq=False)
class FileArray:
    """Where an array lies in a file. Slicing reads that part; nothing is kept between reads."""

    file: DiskFile
    offset: int
    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    strides: tuple[int, ...]

    def _mapped(self) -> NDArray[Any]:
        with self.file.unchanged():
            return np.ndarray(self.shape, self.dtype, self.file.mapped(), self.offset, self.strides)

    def _span(self) -> int:
        return sum((side - 1) * stride for side, stride in zip(self.shape, self.strides, strict=True))

    def arranged(self, arrange: Callable[[NDArray[Any]], NDArray[Any]]) -> Self:
        """The array after a transposition, reshaping or slicing, without reading it.

        `arrange` must return a view with positive strides.
        """
        whole = self._mapped()
        view = arrange(whole)
        assert np.may_share_memory(whole, view)
        offset = self.offset + view.ctypes.data - whole.ctypes.data
        return replace(self, offset=offset, dtype=view.dtype, shape=view.shape, strides=view.strides)

    def __getitem__(self, box: Box) -> NDArray[Any]:
        """Read the part within ascending slices of the first axes."""
        ranges = [range(side)[box[axis] if axis < len(box) else slice(None)] for axis, side in enumerate(self.shape)]
        shape = tuple(map(len, ranges))
        if not all(shape):
            return np.empty(shape, self.dtype)
        offset = self.offset + sum(each.start * stride for each, stride in zip(ranges, self.strides, strict=True))
        strides = [each.step * stride * (len(each) > 1) for each, stride in zip(ranges, self.strides, strict=True)]
        part = replace(self, offset=offset, shape=shape, strides=tuple(strides))
        outer, wanted = int(np.argmax(strides or [0])), math.prod(shape) * self.dtype.itemsize
        span = part._span() + self.dtype.itemsize
        run = span - (shape[outer] - 1) * strides[outer] if shape else span
        if span <= 2 * wanted:
            buffer = self.file.runs(range(offset, offset + 1), span)
        elif run >= SHORTEST_READ and run * shape[outer] <= 4 * wanted:
            buffer = self.file.runs(range(offset, offset + shape[outer] * strides[outer], strides[outer]), run)
            strides[outer] = run
        else:
            # Only scattered values come through a map, since the process dies if the file shrinks under one.
            with self.file.unchanged():
                return part._mapped().copy()
        return np.ndarray(shape, self.dtype, buffer, 0, strides)


def _mapped_zeros(file: IO[bytes], shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """An array that lies in this empty temporary file, and outlasts its closing."""
    size, zeros = math.prod(shape) * np.dtype(dtype).itemsize, bytes(2**22)
    if size > shutil.disk_usage(tempfile.gettempdir()).free:
        raise OSError(errno.ENOSPC, f"{size / 2**30:,.1f} GB do not fit")
    # Written out, so that a full disk is an error here and not a crash under the map.
    for start in range(0, size, len(zeros)):
        file.write(zeros[: size - start])
    file.flush()
    return np.asarray(np.memmap(file, dtype, "r+", 0, shape))


class Scratch:
    """An array of zeros in a temporary file, to be filled through ``values``."""

    def __init__(self, shape: tuple[int, ...], dtype: DTypeLike) -> None:
        self._file = DiskFile("The temporary copy of the cube")
        self._file.move_to_scratch()
        with using_scratch(), self._file.path.open("w+b") as file:
            self.values = _mapped_zeros(file, shape, dtype)

    def finished(self) -> FileArray:
        """The array for reading. Nothing may be written after this."""
        self._file.seal()
        return self._file.array(0, self.values.dtype, self.values.shape)


def room_for(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """Like ``np.empty``, but a large array lies in a temporary file."""
    if math.prod(shape) * np.dtype(dtype).itemsize <= limits.held_bytes(made=True):
        return np.empty(shape, dtype)
    # The system removes this file once its map is gone. Windows would refuse to remove a named one that is mapped.
    with using_scratch(), tempfile.TemporaryFile(prefix="unweave-") as file:
        return _mapped_zeros(file, shape, dtype)
