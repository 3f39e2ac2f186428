"""Giving a low-rank model's values to the voxels that are masked, or far noisier than their channel and pixel."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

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
    """Pixels as mixtures of an orthonormal ``basis``, in whitened channels, with amplitudes of variance ``power``."""

    basis: Floats
    whitening: Floats
    power: Floats

    @classmethod
    def scaled(cls, spectrum: Floats) -> Self:
        """A first model, before the noise is known: each pixel is a multiple of a `spectrum`, far above the noise."""
        spectrum = spectrum if spectrum.any() else np.ones(len(spectrum))
        size = np.linalg.norm(spectrum)
        return cls(spectrum[:, None] / size, np.full(len(spectrum), 1e3 / size), np.array([1e6]))

    def posterior(self, data: Floats, gaps: Gaps) -> tuple[Floats, Floats]:
        """The means (pixels, rank) and covariances (pixels, rank, rank) of the amplitudes, at pixel weight 1.

        They are (BᵀWB + 1 / power)⁻¹ BᵀW x and that inverse, where `data` is W x, as `weighted_blocks` gives it.
        """
        whole, holed = np.diag(1 + 1 / self.power + 1e-12), np.flatnonzero(np.bincount(gaps.pixels))
        missing = (gaps.matrix(data.shape).T @ outer_rows(self.basis))[holed].reshape(-1, *whole.shape)
        covariances = np.tile(np.linalg.inv(whole), (data.shape[1], 1, 1))
        covariances[holed] = np.linalg.inv(whole - missing)
        seen = (self.basis.T * self.whitening).astype(data.dtype) @ data
        return np.einsum("pij,jp->pi", covariances, seen), covariances

    def fill(self, data: Floats, gaps: Gaps, amplitudes: Floats) -> None:
        """Add the model's share to the gaps of `data`, in place."""
        model = np.vecdot(self.basis[gaps.channels], amplitudes[gaps.pixels]) / self.whitening[gaps.channels]
        data[gaps.channels, gaps.pixels] += gaps.shares * model


def weighted_blocks(cube: Cube, rows: slice | None, field: NoiseModel) -> Iterator[tuple[Block, Floats, Gaps]]:
    """Each block, its values less the background and less the gaps' shares, and those gaps."""
    inside = field.footprint.ravel()
    for block in field.blocks(cube, rows):
        values, gaps = block.data, _gaps(block, field)
        if field.background is not None:
            values = (values - field.background_at(block.pixels).astype(values.dtype)) * inside[block.pixels]
        if gaps.pixels.size:
            values = values.copy() if values is block.data else values
            values[gaps.channels, gaps.pixels] *= 1 - gaps.shares
        yield block, values, gaps


def prepared_blocks(
    cube: Cube, rows: slice | None, field: NoiseModel, model: Filling
) -> Iterator[tuple[Block, Floats, Gaps]]:
    """The `weighted_blocks`, with their gaps filled."""
    for block, values, gaps in weighted_blocks(cube, rows, field):
        if gaps.pixels.size:
            model.fill(values, gaps, model.posterior(values, gaps)[0])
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
