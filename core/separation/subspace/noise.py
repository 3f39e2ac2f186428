"""The noise model: which kind it is, and how it varies over the field.

The solver works with noise that factors into channel × pixel. `survey` finds the pixel factor, the channel
factor comes with the covariance (`moments`), and the final maps are weighted exactly (`maps`).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from unweave.core.arrays import Bools, Floats, Ints
from unweave.core.data.cube import Block, Cube
from unweave.core.errors import InputError
from unweave.core.instrument.channel_images import ChannelImages
from unweave.core.separation.recipe import NoiseChoice
from unweave.core.separation.steps import Passing

# A variance this many times the usual one marks a bad voxel.
_FLAG = 1e12

NoiseKind = Literal["gaussian", "per-channel", "poisson", "variance"]


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """The kind of noise, where the data are, and the noise's variation over the field, as `survey` finds them.

      live            (channels,)       the channels that hold data
      footprint       (ny, nx)          the pixels that hold data
      padding         (ny, nx)          the pixels left out because they hold nothing but zeros
      gaps                              whether any voxel is masked in a live channel, within the footprint
      pixel_variance  (ny, nx)          each pixel's relative noise variance; None if all are alike
      profile                           a variance cube's factor for each channel
      mean            (live channels,)  the mean of the valid voxels, if some may be masked
      counts          (ny, nx)          a count cube's total image
      background      (live channels,)  the mean background in a pixel
      structure                         the background's departure from that mean

    The last two include the user's templates, at the ``template_level``.
    """

    kind: NoiseKind
    live: Bools
    footprint: Bools
    gaps: bool
    pixel_variance: Floats | None = None
    profile: Floats | None = None
    counts: Floats | None = None
    background: Floats | None = None
    padding: Bools | None = None
    structure: ChannelImages | None = None
    template_level: float = 1.0
    mean: Floats | None = None

    @cached_property
    def weights(self) -> Floats:
        """(ny, nx): the inverse of the pixel variance, and 0 outside the field."""
        if self.pixel_variance is None:
            return self.footprint.astype(float)
        return np.divide(1, self.pixel_variance, out=np.zeros(self.footprint.shape), where=self.footprint)

    @cached_property
    def emphasis(self) -> Floats:
        """(ny, nx), of mean 1: how much more than its weight a pixel counts in the search for the subspace.

        Among counts, a noisier pixel also holds more signal. The best weight is the inverse variance for a
        component that shows in single pixels, and uniform for one that does not. This is halfway.
        """
        if self.counts is None or self.pixel_variance is None:
            return self.footprint.astype(float)
        root = np.sqrt(self.pixel_variance) * self.footprint
        return np.asarray(root / root[self.footprint].mean())

    def background_at(self, pixels: slice | Ints) -> Floats:
        """(live channels, pixels) in some pixels of the flattened image, or (live channels, 1) if it is flat."""
        flat = np.zeros((int(self.live.sum()), 1)) if self.background is None else self.background[:, None]
        return flat if self.structure is None else flat + self.structure.at(pixels)

    def on_all_channels(self, values: Floats, fill: float = 0.0) -> Floats:
        """From (live channels, ...) to (all channels, ...)."""
        full = np.full((len(self.live), *values.shape[1:]), fill)
        full[self.live] = values
        return full

    def blocks(self, cube: Cube, rows: slice | None = None) -> Iterator[Block]:
        """A pass over the live channels."""
        return map(self.usable, cube.blocks(rows))

    def usable(self, block: Block) -> Block:
        """A block's live channels, masked also in the padding and where the variance is invalid."""
        block = self.measured(block)
        if self.padding is not None and (padding := self.padding.ravel()[block.pixels]).any():
            block = replace(block, valid=block.valid & ~padding)
        return block

    def measured(self, block: Block) -> Block:
        """A block's live channels, masked also where the variance is invalid."""
        block = _with_variance(block) if self.kind == "variance" else replace(block, variance=None)
        if self.live.all():
            return block
        valid = block.valid if len(block.valid) == 1 else block.valid[self.live]
        variance = None if block.variance is None else block.variance[self.live]
        return Block(block.pixels, block.data[self.live], valid, variance)


def choose_noise(cube: Cube, choice: NoiseChoice) -> Passing[NoiseKind]:
    """The kind of noise for a `choice`. "auto" is decided from the values; an impossible choice is refused."""
    if choice == "variance" and cube.variance is None:
        raise InputError("This cube has no variance, so the noise cannot be 'variance'. Choose 'auto' (--noise auto).")
    if choice != "auto":
        return choice
    if cube.variance is not None and not cube.counts:
        return "variance"
    for block in cube.blocks():
        if block.data.min() < 0 or not (cube.counts or np.array_equal(block.data, np.rint(block.data))):
            return "gaussian" if cube.variance is None else "variance"
        yield
    return "poisson"


def _with_variance(block: Block) -> Block:
    """A voxel whose variance is not a positive number, or is a flag, counts as masked, and has variance 1."""
    variance, valid = block.variance, np.broadcast_to(block.valid, block.data.shape)
    assert variance is not None
    sample = np.s_[:: max(1, len(variance) // 32), :: max(1, variance.shape[1] // 32)]
    # The variance of a value of 0 may be a floor, far below the usual.
    usual = variance[sample][valid[sample] & (variance[sample] > 0) & (block.data[sample] != 0)]
    limit = _FLAG * float(np.quantile(usual, 0.1, method="lower")) if usual.size else np.inf
    limit = min(max(limit, 1), float(np.finfo(variance.dtype).max))  # masked voxels are 1
    if variance.min() > 0 and variance.max() <= limit:
        return replace(block, valid=block.valid[:1] if block.valid.all() else valid)
    valid = (variance > 0) & (variance <= limit) & valid
    return Block(block.pixels, block.data * valid, valid, np.where(valid, variance, 1))
