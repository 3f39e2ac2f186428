"""One observation's pixels on the grid of another.

Each goes into the pixel under its centre, so counts stay counts. Where those centres do not lie alike in the grid's
pixels, each first takes shares of its neighbours, which move it there and blur all alike. What that does to the
exposure and to the PSF is carried along. The blur's σ is up to half of the observation's own pixel.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Self

import astropy.units as u
import numpy as np
from scipy import sparse

from unweave.core.arrays import Bools, Floats, Ints
from unweave.core.data.cube import Cube
from unweave.core.data.sky import transfer
from unweave.core.data.units import parse_unit
from unweave.core.errors import InputError
from unweave.core.instrument.channel_images import ChannelImages
from unweave.core.instrument.psf import Psf

# Gauss and Hermite's three places and weights, for a mean over a normal law.
_NODES = (-(3**0.5), 1 / 6), (0, 2 / 3), (3**0.5, 1 / 6)
# In its own pixels: the longest move that three positive shares can make.
_LONGEST_MOVE = 0.85


@dataclass(frozen=True, eq=False)
class Overlay:
    """The mapping of an observation's pixels onto a reference grid of this ``shape``.

    ``places`` (2, pixels) are their y and x on the grid. ``jacobian`` (2, 2) turns a step on the grid into a step in
    the observation's pixels. A sky that puts 1 into a pixel of the grid puts ``scale`` into one of the observation.
    ``psf`` says that it has a PSF, which can take up an offset that all its pixels share.
    """

    places: Floats
    shape: tuple[int, ...]
    own_shape: tuple[int, ...]
    jacobian: Floats
    scale: float
    psf: bool

    @classmethod
    def of(cls, cube: Cube, first: Cube, name: str) -> Self:
        """`cube` on the grid of the `first`. Its `name` is for errors."""
        shape, own_shape = first.shape[1:], cube.shape[1:]
        places: Floats = np.indices(own_shape, float).reshape(2, -1)
        jacobian: Floats = np.eye(2)
        if cube.wcs is not None and first.wcs is not None:
            places = np.array(transfer(cube.wcs, first.wcs, places[1], places[0]))[::-1]
            around = np.array(shape)[:, None] / 2 + np.array([[0, 1, 0], [0, 0, 1]])
            there = np.array(transfer(first.wcs, cube.wcs, around[1], around[0]))[::-1]
            jacobian = there[:, 1:] - there[:, :1]
        elif cube.wcs is not first.wcs or shape != own_shape:
            raise InputError(
                f"{name} cannot be placed on the first observation, as one of them has no sky coordinates. "
                "Give both their coordinates, or the same pixels."
            )
        # Rounded, so that centres on the grid's corners all go the same way.
        overlay = cls(np.nan_to_num(places, nan=-1e9).round(4), shape, own_shape, jacobian, 1.0, False)
        if not first.footprint.ravel()[overlay.nearest[overlay.inside & cube.footprint.ravel()]].any():
            raise InputError(f"{name} does not overlap the first observation. Is it of the same part of the sky?")
        return replace(overlay, scale=_scale(cube, first, overlay.area, name), psf=cube.instrument.psf is not None)

    @property
    def area(self) -> float:
        """The area of one of the observation's pixels, in pixels of the grid."""
        return float(1 / abs(np.linalg.det(self.jacobian)))

    @property
    def nearest(self) -> Ints:
        """(pixels,): for each of the observation's pixels, the index of the nearest in the flattened grid."""
        return np.asarray(np.ravel_multi_index(tuple(np.floor(self.places + 0.5).astype(int)), self.shape, "clip"))

    @property
    def inside(self) -> Bools:
        """(pixels,): those that fall on the grid."""
        return np.asarray(np.all((self.places >= -0.5) & (self.places < np.array(self.shape)[:, None] - 0.5), axis=0))

    @cached_property
    def _offsets(self) -> tuple[Floats, Floats]:
        """(2, pixels inside): where they lie in the grid's pixels, and the centroid of those that share one."""
        offsets, cells = (self.places - np.floor(self.places + 0.5))[:, self.inside], self.nearest[self.inside]
        return offsets, np.array([np.bincount(cells, along)[cells] for along in offsets]) / np.bincount(cells)[cells]

    @cached_property
    def _moves(self) -> tuple[Floats, Floats]:
        """In its own pixels: the (2, pixels inside) moves that bring all centroids to one place, and the least variance
        (2,) that the shares can have for all of them."""
        centroids = self._offsets[1]
        moves = self.jacobian @ (centroids.mean(axis=1, keepdims=True) * self.psf - centroids)
        moves = moves.clip(-_LONGEST_MOVE, _LONGEST_MOVE).round(2)
        return moves, np.max(np.abs(moves) * (1 - np.abs(moves)), axis=1)

    def matrix(self, footprint: Bools) -> sparse.csr_array:
        """(own pixels, grid pixels): the sparse matrix that sums the pixels in the `footprint` onto the grid."""
        inside, (moves, variance) = np.flatnonzero(self.inside), self._moves
        squares = variance[:, None] + moves**2
        shares = {-1: (squares - moves) / 2, 0: 1 - squares, 1: (squares + moves) / 2}
        (rows, columns), present = np.unravel_index(inside, self.own_shape), np.pad(footprint, 1)
        cells, size = self.nearest[inside], (footprint.size, self.shape[0] * self.shape[1])
        total = sparse.csr_array(size, dtype=np.float32)
        for dy, dx in product(shares, repeat=2):
            weights = (shares[dy][0] * shares[dx][1]).astype(np.float32)
            used = footprint.ravel()[inside] & present[rows + 1 + dy, columns + 1 + dx] & (weights > 1e-6)
            total += sparse.csr_array((weights[used], (inside[used] + dy * footprint.shape[1] + dx, cells[used])), size)
        return total

    def summed(self, images: Floats | Bools, footprint: Bools) -> Floats:
        """Sum (..., *own_shape) images onto the grid, as (..., *shape)."""
        flat = images.reshape(-1, footprint.size) @ self.matrix(footprint)
        return np.asarray(flat).reshape(*images.shape[:-2], *self.shape)

    def own_place(self, y: float, x: float) -> tuple[float, float]:
        """Where a place on the grid lies among its own pixels."""
        near = int(np.argmin(np.hypot(self.places[0] - y, self.places[1] - x)))
        there = np.unravel_index(near, self.own_shape) + self.jacobian @ ([y, x] - self.places[:, near])
        return float(there[0]), float(there[1])

    def reach(self, psf: Psf) -> int:
        """The radius of the observation's PSF, in pixels of the grid."""
        return int(np.ceil((psf.reach + self._moves[1].any()) * np.linalg.norm(np.linalg.inv(self.jacobian), 2) - 1e-3))

    def psf_samples(self, psf: Psf, reach: int, oversampling: int) -> ChannelImages:
        """Its PSF as the grid's pixels see it: the mean over the places in one at which its own pixels lie."""
        (offsets, centroids), variance = self._offsets, self._moves[1].mean()
        middles, spreads = centroids.mean(axis=1), np.sqrt(np.var(offsets - centroids, axis=1) + variance * self.area)
        along = np.arange(-reach * oversampling, reach * oversampling + 1) / oversampling
        total = np.zeros((len(psf.weights), len(along), len(along)))
        for (dy, down), (dx, across) in product(_NODES if spreads.any() else [(0, 1)], repeat=2):
            places = np.meshgrid(*(along + (middles + spreads * [dy, dx])[:, None]), indexing="ij")
            total += down * across * psf.at(np.tensordot(self.jacobian, places, 1))
        return ChannelImages(psf.weights, total / self.area)


def _scale(cube: Cube, first: Cube, area: float, name: str) -> float:
    """The factor by which one sky's pixel values in `cube` exceed those in the `first`.

    It is the ratio of pixel `area` for most units, 1 for a surface brightness, and the ratio of the beams' areas for a
    unit per beam.
    """
    unit = parse_unit(cube.unit)
    if unit is not None and u.beam in unit.bases:
        own, other = cube.observation.beam, first.observation.beam
        if own is None or other is None:
            raise InputError(f"{name} is in {cube.unit}, and a beam is not known. Give each its own (--beam).")
        return own[0] * own[1] / (other[0] * other[1])
    return 1.0 if unit is not None and {u.K, u.rad} & set(unit.decompose().bases) else area
