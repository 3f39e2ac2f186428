"""A cube without what would mislead a separation: cosmic rays and hot voxels, and the pixels of point sources."""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Self

import numpy as np

from unweave.core.arrays import Bools, Floats, Ints
from unweave.core.data.cube import Block, Cube
from unweave.core.data.disk import Box
from unweave.core.data.voxels import Planes


def neighbourhood(cube: Cube, voxel: Ints) -> tuple[Floats, tuple[int, ...]]:
    """The values within 3 channels and 2 pixels of a voxel, NaN where masked; and its place among them."""
    channels, rows, columns = (
        slice(max(at - reach, 0), at + reach + 1) for at, reach in zip(voxel.tolist(), (3, 2, 2), strict=True)
    )
    data, valid, _ = cube.part((channels, rows, columns))
    place = tuple(int(at - part.start) for at, part in zip(voxel, (channels, rows, columns), strict=True))
    return np.where(valid, data, np.nan).astype(float), place


def _stand_in(values: Floats, place: tuple[int, ...]) -> float:
    """The lower median of a voxel's own pixel, plus what its channel typically adds to that in the pixels beside it."""
    channel, y, x = place
    middles = np.maximum(np.isfinite(values).sum(axis=0) - 1, 0) // 2
    levels = np.take_along_axis(np.sort(values, axis=0), middles[None], axis=0)[0]
    beside = (values[channel] - levels)[max(y - 1, 0) : y + 2, max(x - 1, 0) : x + 2]
    return float(levels[y, x] + np.median(beside[np.isfinite(beside)])) if np.isfinite(values[place]) else 0.0


@dataclass(frozen=True, eq=False)
class Cleaned(Cube):
    """A view of a cube with its ``outliers`` replaced by their ``stand_ins``, and its ``hidden`` pixels masked.

    ``outliers`` (k, 3) are channel, y and x. Without stand-ins they are masked too. The arrays are the original's, so
    nothing is copied.
    """

    outliers: Ints = field(default_factory=lambda: np.zeros((0, 3), int))
    stand_ins: Floats | None = None
    hidden: Bools | None = None

    @classmethod
    def of(cls, cube: Cube, outliers: Ints, *, patched: bool = True, hidden: Bools | None = None) -> Self | Cube:
        """The cleaned cube. If `patched`, each outlier reads as its `_stand_in`."""
        if not len(outliers) and hidden is None:
            return cube
        stand_ins = np.array([_stand_in(*neighbourhood(cube, voxel)) for voxel in (outliers if patched else ())])
        given = {one.name: getattr(cube, one.name) for one in fields(Cube)}
        return cls(**given, outliers=outliers, stand_ins=stand_ins if patched else None, hidden=hidden)

    @cached_property
    def footprint(self) -> Bools:
        whole = Cube(self.data, self.valid, self.spectral).footprint
        return whole if self.hidden is None else np.asarray(whole & ~self.hidden)

    def part(self, box: Box) -> Planes:
        data, valid, variance = super().part(box)
        starts = [part.indices(side)[0] for part, side in zip(box, self.shape, strict=True)]
        hidden = None if self.hidden is None else self.hidden[box[1:]]
        return *self._cleaned(data, valid, self.outliers - starts, hidden), variance

    def blocks(self, rows: slice | None = None) -> Iterator[Block]:
        channel, y, x = self.outliers.T
        for block in super().blocks(rows):
            places = np.column_stack([channel, y * self.shape[2] + x - block.pixels.start])
            hidden = None if self.hidden is None else self.hidden.ravel()[block.pixels]
            data, valid = self._cleaned(block.data, block.valid, places, hidden)
            variance = block.variance
            if variance is not None and valid is not block.valid:
                variance = np.where(valid, variance, 1)
            yield Block(block.pixels, data, valid, variance)

    def _cleaned(self, data: Floats, valid: Bools, places: Ints, hidden: Bools | None) -> tuple[Floats, Bools]:
        if (here := np.all((places >= 0) & (places < data.shape), axis=1)).any():
            data, at = data.copy(), tuple(places[here].T)
            data[at] = 0 if self.stand_ins is None else self.stand_ins[here]
            if self.stand_ins is None:
                valid = np.broadcast_to(valid, data.shape).copy()
                valid[at] = False
        if hidden is not None and hidden.any():
            data, valid = np.where(hidden, 0, data), valid & ~hidden
        return data, valid
