"""The voxels of a cube that is too large to hold, and arrays that read them as they are asked for.

`disk` gives the measured reasons why these are neither memory maps nor Dask arrays.
"""

import math
import operator
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal, cast

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike, NDArray

from unweave.core.arrays import Bools, Ints
from unweave.core.data.disk import Box
from unweave.core.data.read_ahead import read_ahead
from unweave.core.data.voxels import Planes, Precision, Voxels

# Rows are read this many voxels at a time, because a row is a short run of bytes in every plane of the file.
# With a quarter of this, a pass over 3,700 channels takes 1.6 times as long.
SLAB_VOXELS = 2**23
PIECE_VOXELS = 2**20


@dataclass(frozen=True, eq=False)
class DiskVoxels:
    """The ``channels`` of ``voxels``, masked outside ``inside`` (ny, nx).

    ``uniform`` says that every voxel inside is known to be valid.
    """

    voxels: Voxels
    channels: Ints
    inside: Bools
    dtype: Precision
    noise_dtype: Precision
    uniform: bool = False

    @property
    def shape(self) -> tuple[int, int, int]:
        ny, nx = self.inside.shape
        return len(self.channels), ny, nx

    def arrays(self) -> tuple["DiskArray", "DiskArray | Bools", "DiskArray | None"]:
        """A cube's data, mask and variance."""
        valid = self.inside[np.newaxis] if self.uniform else DiskArray(self, "valid")
        return DiskArray(self, "data"), valid, None if self.voxels.noise is None else DiskArray(self, "variance")

    def gives(self, valid: object, variance: object) -> bool:
        """Whether these are this source's own mask and variance, so that one read can serve all three arrays."""
        return all(
            getattr(given, "source", None) is self and getattr(given, "role", None) == own.role
            if isinstance(own, DiskArray)
            else given is own or (isinstance(given, np.ndarray) and own is not None and np.array_equal(given, own))
            for given, own in zip((valid, variance), self.arrays()[1:], strict=True)
        )

    def read(self, box: Box) -> Planes:
        """Values, validity and variance. The validity is one plane if it is the same in all."""
        return self._converted(self.voxels.in_memory(self.channels[box[0]], box[1:]), (), self.inside[box[1:]])

    def _converted(self, held: Voxels, box: Box, inside: Bools) -> Planes:
        if self.uniform:
            return held.values.read(box, self.dtype), inside[np.newaxis], held.variance(box, self.noise_dtype)
        values, valid, variance = held.read(box, self.dtype, self.noise_dtype)
        if not inside.all():
            valid &= inside
        return values, valid, variance

    def rows(self, first: int, last: int, step: int) -> Iterator[tuple[slice, Planes]]:
        """Yield blocks of ``step`` rows, with masked values set to 0 and their variances to 1. A thread reads ahead."""
        tall = step * max(1, SLAB_VOXELS // (step * self.shape[0] * self.shape[2]))
        slabs = (self._slab(slice(start, min(start + tall, last)), step) for start in range(first, last, tall))
        return read_ahead(slabs)

    def _slab(self, slab: slice, step: int) -> Iterator[tuple[slice, Planes]]:
        held = self.voxels.in_memory(self.channels, (slab, slice(None)))
        for start in range(slab.start, slab.stop, step):
            rows = slice(start, min(start + step, slab.stop))
            box = np.s_[:, rows.start - slab.start : rows.stop - slab.start, :]
            values, valid, variance = self._converted(held, box, self.inside[rows])
            if not valid.all():
                masked = ~valid
                np.copyto(values, 0, where=masked)
                if variance is not None:
                    np.copyto(variance, 1, where=masked)
            yield rows, (values, valid, variance)


@dataclass(frozen=True, eq=False, repr=False)
class DiskArray(NDArrayOperatorsMixin):
    """A read-only (channels, ny, nx) array. Indexing reads the box that it spans; anything else reads it all."""

    source: DiskVoxels
    role: Literal["data", "valid", "variance"]
    ndim = 3

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.source.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype({"data": self.source.dtype, "valid": bool, "variance": self.source.noise_dtype}[self.role])

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def nbytes(self) -> int:
        return self.size * self.dtype.itemsize

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"<{self.dtype} array of shape {self.shape}, read from disk as it is indexed>"

    def __getitem__(self, key: Any) -> NDArray[Any]:
        box, within = _spanned(key, self.shape)
        channels, inside = np.arange(len(self))[box[0]], self.source.inside[box[1:]]
        values = np.empty((len(channels), *inside.shape), self.dtype)
        step = max(1, PIECE_VOXELS // max(1, inside.size))
        for start in range(0, len(channels), step):
            values[start : start + step] = self._read(channels[start : start + step], box[1:])
        return cast("NDArray[Any]", values[within])

    def _read(self, channels: Ints, sky: Box) -> Any:
        source, whole = self.source, np.s_[:, :, :]
        channels = source.channels[channels]
        if self.role == "data":
            return source.voxels.values.in_memory(channels, sky).read(whole, source.dtype)
        held = source.voxels.in_memory(channels, sky)
        if self.role == "variance":
            return held.variance(whole, source.noise_dtype)
        return held.read(whole, source.dtype, source.noise_dtype)[1] & source.inside[sky]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        if copy is False:
            raise ValueError("An array on disk cannot be used without a copy.")
        return np.asarray(self[:], dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(each, DiskArray) for each in options.get("out", inputs[:1] if method == "at" else ())):
            raise ValueError("An array on disk is read-only. Change a copy: np.array(cube.data).")
        if isinstance(options.get("where"), DiskArray):
            options["where"] = options["where"][:]
        return getattr(ufunc, method)(*(each[:] if isinstance(each, DiskArray) else each for each in inputs), **options)

    def __bool__(self) -> bool:
        raise ValueError("The truth value of an array is ambiguous. Use any() or all().")

    def __getattr__(self, name: str) -> Any:
        """An array's other methods, such as ``sum`` and ``astype``, work on a read-only copy."""
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        values = self[:]
        values.flags.writeable = False
        return getattr(values, name)


def _spanned(key: Any, shape: tuple[int, ...]) -> tuple[Box, tuple[Any, ...]]:
    """Split a NumPy index into a box of ascending slices to read, and an index into it: a[key] = a[box][within]."""
    parts: list[Any] = []
    for part in key if isinstance(key, tuple) else (key,):
        if part is None or part is Ellipsis or isinstance(part, slice):
            parts.append(part)
        elif (index := np.asarray(part)).dtype == bool:
            if not index.ndim:
                return (slice(None),) * len(shape), key
            parts += [(each, side) for each, side in zip(index.nonzero(), index.shape, strict=True)]
        else:
            parts.append((index if index.size else index.astype(int), None))
    free = len(shape) - sum(part is not None and part is not Ellipsis for part in parts)
    if free < 0 or sum(part is Ellipsis for part in parts) > 1:
        raise IndexError(f"Too many indices for an array of shape {shape}.")
    box: list[slice] = []
    within: list[Any] = []
    for part in parts:
        if part is None or part is Ellipsis:
            box += [slice(None)] * (0 if part is None else free)
            within.append(part)
        elif isinstance(part, slice):
            taken = range(shape[len(box)])[part]
            ascending = taken if taken.step > 0 else taken[::-1]
            box.append(slice(ascending.start, ascending.stop, ascending.step) if taken else slice(0, 0))
            within.append(slice(None, None, 1 if taken.step > 0 else -1))
        else:
            (index, mask_side), side = part, shape[len(box)]
            if (
                index.dtype.kind not in "iu"
                or mask_side not in (None, side)
                or ((index < -side) | (index >= side)).any()
            ):
                raise IndexError(f"The index does not fit axis {len(box)}, of size {side}.")
            index = index.astype(int) % side
            start = int(index.min()) if index.size else 0
            box.append(slice(start, int(index.max(initial=0)) + 1))
            within.append(index - start if index.ndim else operator.index(index) - start)
    return (*box, *[slice(None)] * (len(shape) - len(box))), tuple(within)
