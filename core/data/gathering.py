"""Gathering a cube's planes as they are read: into memory, into a temporary file, or leaving them where they are."""

import math

import numpy as np

from unweave.core.arrays import Bools, Floats
from unweave.core.data import limits
from unweave.core.data.disk import Scratch
from unweave.core.data.on_disk import DiskArray, DiskVoxels
from unweave.core.data.voxels import Planes, Precision, StoredArray, Voxels

Arrays = tuple[Floats | DiskArray, Bools | DiskArray, Floats | DiskArray | None]


class Tally:
    """Running facts about the planes read so far.

    ``footprint`` marks the pixels that are valid in any, and ``valid`` counts the valid voxels. ``whole`` says that all
    their values are non-negative integers, as counts are.
    """

    def __init__(self, shape: tuple[int, int]) -> None:
        self.footprint: Bools = np.zeros(shape, bool)
        self.channels, self.valid, self.whole = 0, 0, True

    def add(self, values: Floats, valid: Bools) -> None:
        self.footprint |= valid.any(axis=0)
        self.channels += len(values)
        self.valid += int(np.count_nonzero(valid))
        if self.whole:
            with np.errstate(invalid="ignore"):
                self.whole = bool(np.all(((values >= 0) & (values == np.floor(values))) | ~valid))

    @property
    def uniform(self) -> bool:
        """Whether every plane has the same mask."""
        return self.valid == self.channels * int(np.count_nonzero(self.footprint))


class CubeBuilder:
    """A new cube, filled in the order of its channels. A large one goes to temporary files."""

    def __init__(self, shape: tuple[int, int, int], dtype: Precision, noise_dtype: Precision | None) -> None:
        self._types = [dtype] if noise_dtype is None else [dtype, noise_dtype]
        large = math.prod(shape) * sum(np.dtype(each).itemsize for each in self._types) > limits.held_bytes(made=True)
        self._files = [Scratch(shape, each) for each in self._types] if large else []
        self._arrays = [file.values for file in self._files] or [np.empty(shape, each) for each in self._types]
        self._valid: Bools | None = None
        self.tally = Tally(shape[1:])

    def add(self, channels: slice, planes: Planes) -> None:
        values, valid, variance = planes
        data = self._arrays[0]
        for target, part in zip(self._arrays, (values, variance), strict=False):
            with np.errstate(over="ignore"):
                target[channels] = part
            valid &= np.isfinite(target[channels])
        before = self.tally.footprint.copy()
        self.tally.add(values, valid)
        if self._files:
            data[channels][~valid] = np.nan
        elif not self.tally.uniform:
            # One plane stood for all until two differed.
            if self._valid is None:
                self._valid = before[np.newaxis].repeat(len(data), axis=0)
            self._valid[channels] = valid

    def arrays(self) -> Arrays:
        tally = self.tally
        if self._files:
            values, *noise = (StoredArray(file.finished()) for file in self._files)
            voxels = Voxels(values, noise[0] if noise else None)
            channels = np.arange(tally.channels)
            return DiskVoxels(
                voxels, channels, tally.footprint, self._types[0], self._types[-1], tally.uniform
            ).arrays()
        valid = tally.footprint[np.newaxis] if self._valid is None else self._valid
        return self._arrays[0], valid, self._arrays[1] if len(self._arrays) > 1 else None
