"""Raw arrays, and how they become values, a mask and a variance."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray

from unweave.core.arrays import Bools, Floats, Ints
from unweave.core.data.disk import Box, FileArray

Noise = Literal["variance", "inverse variance", "error", "inverse error"]
Planes = tuple[Floats, Bools, Floats | None]
Precision = type[np.floating[Any]]


@dataclass(frozen=True, eq=False)
class StoredArray:
    """The true values are ``raw × scale + zero``, and unknown where ``raw`` is ``blank``."""

    raw: NDArray[Any] | FileArray
    scale: float = 1.0
    zero: float = 0.0
    blank: float | None = None

    @property
    def scaled(self) -> bool:
        return (self.scale, self.zero) != (1, 0)

    def arranged(self, arrange: Callable[[NDArray[Any]], NDArray[Any]]) -> Self:
        """The array after a transposition, reshaping or slicing that gives a view. Nothing is read."""
        return replace(self, raw=self.raw.arranged(arrange) if isinstance(self.raw, FileArray) else arrange(self.raw))

    def in_memory(self, channels: Ints, sky: Box) -> Self:
        """Read these ascending channels in this part of the image, without scaling them."""
        runs = np.split(channels, np.flatnonzero(np.diff(channels) != 1) + 1)
        parts = [self.raw[(slice(run[0], run[-1] + 1), *sky)] for run in runs]
        return replace(self, raw=parts[0] if len(parts) == 1 else np.concatenate(parts))

    def read(self, box: Box = (), dtype: Precision = np.float64) -> Floats:
        """A new array of true values, NaN where blank."""
        raw = self.raw[box]
        with np.errstate(all="ignore"):
            values: Floats = raw.astype(float if self.scaled else dtype, order="C")
            if self.scaled:
                values *= self.scale
                values += self.zero
                values = values.astype(dtype, copy=False)
        if self.blank is not None:
            values[raw == self.blank] = np.nan
        return values

    def precision(self, power: int = 1) -> Precision:
        """float32, unless a sample of the values (to this power) would overflow, underflow or lose their variation."""
        dtype = self.raw.dtype
        if power == 1 and (dtype.itemsize <= 2 or dtype.str[1:] == "f4") and not self.scaled:
            return np.float32
        channels, ny, nx = self.raw.shape
        values = self.read(np.s_[:: max(1, channels // 16), :: max(1, ny // 128), :: max(1, nx // 128)])
        values = values[np.isfinite(values) & (values != 0)]
        if not values.size:
            return np.float32
        sizes = np.log10(np.abs(values)) * power
        if np.percentile(sizes, 1) < -30 or sizes.max() > 30:
            return np.float64
        large_integers = dtype.kind in "iu" and self.scale == 1 and np.abs(values).max() > 2**24
        pedestal = 0 < values.std() < 1e-4 * abs(values.mean())
        return np.float64 if large_integers or pedestal else np.float32


@dataclass(frozen=True, eq=False)
class Flags(StoredArray):
    """Values are bad where one of the bits of ``bad`` is set, or with ``marks_good`` where none is. -1 has all bits."""

    bad: int = -1
    marks_good: bool = False

    def good(self, box: Box) -> Bools:
        if self.bad == -1 and not self._whole:
            values = self.read(box)
            return np.asarray(np.abs(values) > 0 if self.marks_good else values == 0)
        if self.bad == -1:
            clear = self.raw[box] == -int(self.zero)
        else:
            clear = self.bits(box) & np.uint64(self.bad % 2**64) == 0
        return np.asarray(~clear if self.marks_good else clear)

    def bits(self, box: Box) -> NDArray[np.uint64]:
        """The flags as unsigned numbers. A blank one has every bit."""
        if self._whole:
            bits = self.raw[box].astype(np.int64).view(np.uint64) + np.uint64(int(self.zero) % 2**64)
        else:
            bits = np.nan_to_num(self.read(box), nan=-1).clip(-(2**62), 2**62).astype(np.int64).view(np.uint64)
        # The sign of a short integer is one flag, and not all those above it too.
        width = 8 * self.raw.dtype.itemsize if self.raw.dtype.kind in "iu" else 64
        return np.asarray(bits & np.uint64(2**width - 1))

    @property
    def _whole(self) -> bool:
        return self.scale == 1 and self.blank is None and self.raw.dtype.kind in "iu" and self.zero % 1 == 0


@dataclass(frozen=True, eq=False)
class Voxels:
    """(channels, ny, nx) values with their noise. ``flags`` mark bad values, and ``dead`` whole channels of them."""

    values: StoredArray
    noise: StoredArray | None = None
    noise_kind: Noise = "variance"
    flags: tuple[Flags, ...] = ()
    dead: Bools | None = None

    @property
    def in_files(self) -> bool:
        """Whether the values, the noise and the flags all still lie in files."""
        return all(isinstance(each.raw, FileArray) for each in (self.values, self.noise, *self.flags) if each)

    def precisions(self) -> tuple[Precision, Precision]:
        """The types in which to keep the values and the variance."""
        power = 2 if self.noise_kind.endswith("error") else 1
        return self.values.precision(), np.float32 if self.noise is None else self.noise.precision(power)

    def cropped(self, rows: slice, columns: slice) -> Self:
        return self._each(lambda stored: stored.arranged(lambda raw: raw[:, rows, columns]))

    def in_memory(self, channels: Ints, sky: Box) -> Self:
        held = self._each(lambda stored: stored.in_memory(channels, sky))
        return held if self.dead is None else replace(held, dead=self.dead[channels])

    def _each(self, change: Callable[[Any], Any]) -> Self:
        noise = self.noise and change(self.noise)
        return replace(self, values=change(self.values), noise=noise, flags=tuple(map(change, self.flags)))

    def variance(self, box: Box, dtype: Precision) -> Floats | None:
        return None if self.noise is None else self._as_variance(self.noise.read(box, dtype))

    def _as_variance(self, noise: Floats) -> Floats:
        with np.errstate(all="ignore"):
            if self.noise_kind.endswith("error"):
                np.square(noise, out=noise)
            if self.noise_kind.startswith("inverse"):
                np.reciprocal(noise, out=noise)
        return noise

    def read(self, box: Box, dtype: Precision, noise_dtype: Precision = np.float64) -> Planes:
        """Values, validity and variance. A placeholder such as an error of 1e30 may overflow, and is then masked."""
        values = self.values.read(box, dtype)
        valid = np.isfinite(values)
        for flags in self.flags:
            valid &= flags.good(box)
        if self.dead is not None:
            valid[self.dead[box[:1]]] = False
        if self.noise is None:
            return values, valid, None
        noise = self.noise.read(box, noise_dtype)
        with np.errstate(invalid="ignore"):
            valid &= noise >= 0
        variance = self._as_variance(noise)
        valid &= np.isfinite(variance)
        return values, valid, variance
