"""Filling in the voxels that are masked, or far noisier than their channel and pixel.

Fill, find the subspace, fill again: that is expectation–maximisation, and ends at the weighted fit to the data alone.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from unweave.core.arrays import Bools, Floats, Ints
from unweave.core.data.cube import Block, Cube
from unweave.core.separation.linear import outer_rows
from unweave.core.separation.subspace.noise import NoiseModel

# Beyond this many times the variance of its channel and pixel, a voxel would spoil the factored noise model.
_WILD_VARIANCE = 10


@dataclass(frozen=True, eq=False)
class Gaps:
    """A block's voxels that are not ``known``, and the share of each that is filled in: 1 if it is masked."""

    known: Bools
    channels: Ints
    pixels: Ints
    shares: Floats

    def matrix(self, shape: tuple[int, ...]) -> csr_array:
        return csr_array((self.shares, (self.channels, self.pixels)), shape=shape)


@dataclass(frozen=True, eq=False)
class Filling:
    """Pixels as mixtures of the columns of ``basis``, in whitened channels, with amplitudes of variance ``power``."""

    basis: Floats
    whitening: Floats
    power: Floats

    def expected(self, data: Floats, gaps: Gaps) -> Floats:
        """The most probable values in the gaps, given `data` from which the gaps' shares have been taken out."""
        basis, rank = self.basis, len(self.power)
        missing = (gaps.matrix(data.shape).T @ self._products).reshape(-1, rank, rank)
        seen = ((basis.T * self.whitening).astype(data.dtype) @ data).T
        normal = basis.T @ basis + np.diag(1 / self.power + 1e-12) - missing
        amplitudes = np.linalg.solve(normal, seen[:, :, None])[gaps.pixels, :, 0]
        return np.asarray(np.vecdot(basis[gaps.channels], amplitudes) / self.whitening[gaps.channels])

    @cached_property
    def _products(self) -> Floats:
        return outer_rows(self.basis)

    @cached_property
    def _unmixing(self) -> Floats:
        return np.linalg.pinv(self.basis) * self.whitening

    def weighed(self, values: Floats, gaps: Gaps, weights: Floats) -> tuple[Floats, Floats]:
        """The weighted sums of the amplitudes' products: over all pixels, and over each channel's gaps."""
        amplitudes, rank = (self._unmixing.astype(values.dtype) @ values).T.astype(float), len(self.power)
        products = outer_rows(amplitudes) * weights[:, None]
        filled = gaps.matrix(values.shape) @ products
        return products.sum(axis=0).reshape(rank, rank), filled.reshape(-1, rank, rank)


def prepared_blocks(
    cube: Cube, rows: slice | None, field: NoiseModel, fill: Filling | None
) -> Iterator[tuple[Block, Floats, Gaps]]:
    """Each block, its values less the background and with gaps filled, and those gaps."""
    inside = field.footprint.ravel()
    for block in field.blocks(cube, rows):
        values, gaps = block.data, _gaps(block, field)
        if field.background is not None:
            values = (values - field.background_at(block.pixels).astype(values.dtype)) * inside[block.pixels]
        if gaps.pixels.size:
            values = values.copy() if values is block.data else values
            values[gaps.channels, gaps.pixels] *= 1 - gaps.shares
            part, within, holed = values, gaps, np.flatnonzero(np.bincount(gaps.pixels))
            if 2 * holed.size < values.shape[1]:  # otherwise picking them out costs more than it saves
                part, within = values.take(holed, axis=1), replace(gaps, pixels=np.searchsorted(holed, gaps.pixels))
            values[gaps.channels, gaps.pixels] += gaps.shares * (fill.expected if fill else _flat)(part, within)
        yield block, values, gaps


def _gaps(block: Block, field: NoiseModel) -> Gaps:
    """The voxels to fill: the masked ones, and a share of those far noisier than their channel and pixel.

    Such a voxel keeps a share in proportion to its weight, since it may be the peak of a line under photon noise.
    """
    known, inside, weights = block.valid, field.footprint.ravel()[block.pixels], field.weights.ravel()[block.pixels]
    limit = None if field.profile is None else _WILD_VARIANCE * field.profile
    if block.variance is not None and limit is not None:
        low = block.variance.dtype
        known = known & (block.variance * weights.astype(low) <= limit[:, None].astype(low))
    channels, pixels = np.divmod(np.flatnonzero(~known & inside), len(inside))
    shares = np.ones(len(pixels))
    if block.variance is not None and limit is not None:
        valid = np.broadcast_to(block.valid, block.data.shape)[channels, pixels]
        shares -= valid * np.minimum(limit[channels] / (block.variance[channels, pixels] * weights[pixels]), 1)
    return Gaps(known, channels, pixels, shares)


def _flat(data: Floats, gaps: Gaps) -> Floats:
    """A first guess: the mean spectrum of these pixels, scaled to each."""
    channels, pixels, shares = gaps.channels, gaps.pixels, gaps.shares
    mean = data.sum(axis=1, dtype=float) / np.maximum(data.shape[1] - np.bincount(channels, shares, len(data)), 1)
    seen = mean @ mean - np.bincount(pixels, shares * mean[channels] ** 2, data.shape[1])
    return np.asarray(mean[channels] * (mean @ data / np.maximum(seen, 0.05 * mean @ mean + 1e-300))[pixels])
