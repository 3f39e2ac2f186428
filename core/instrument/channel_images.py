"""An image for each channel, held as a few images that the channels share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from unweave.core.arrays import Bools, Floats, Ints

# Of each channel's image, in relative L2 norm.
TOLERANCE = 1e-3


def low_rank(rows: Floats, tolerance: float = TOLERANCE) -> tuple[Floats, Floats]:
    """Factor (m, p) `rows` as ``weights.T @ basis``, of shapes (r, m) and (r, p), with the least rank r.

    Each row is kept to a relative L2 error of `tolerance`. It is the truncated singular value decomposition of the rows
    at unit length, so that faint rows are as exact as bright ones.
    """
    sizes = np.linalg.norm(rows, axis=1).astype(float)
    unit = rows / np.where(sizes > 0, sizes, 1)[:, None]
    kept = leading_vectors(unit, tolerance, at_least=1)
    return np.ascontiguousarray(kept.T * sizes), kept.T @ unit


def leading_vectors(rows: Floats, tolerance: float, at_least: int = 0) -> Floats:
    """(m, r): the fewest left singular vectors of the (m, p) `rows` that leave each within `tolerance` in L2 norm."""
    values, vectors = np.linalg.eigh(rows @ rows.T)
    missing = np.cumsum(np.maximum(values, 0) * vectors**2, axis=1).max(axis=0)
    return vectors[:, min(int(np.searchsorted(missing, tolerance**2)), len(rows) - at_least) :][:, ::-1]


@dataclass(frozen=True, eq=False)
class ChannelImages:
    """value(channel, y, x) = Σᵣ ``spectra``[r, channel] × ``images``[r, y, x].

    Exposures and backgrounds change slowly with the channel, so r is small and they take far less memory than a cube.
    """

    spectra: Floats
    images: Floats

    @classmethod
    def of_cube(cls, values: Floats, tolerance: float = TOLERANCE) -> Self:
        """From (channels, ny, nx)."""
        spectra, images = low_rank(values.reshape(len(values), -1), tolerance)
        return cls(spectra, images.reshape(-1, *values.shape[1:]))

    @classmethod
    def of_product(cls, spectrum: Floats, image: Floats) -> Self:
        """One (ny, nx) image times one (channels,) spectrum."""
        return cls(np.asarray(spectrum, float)[None], np.asarray(image, float)[None])

    @classmethod
    def sum(cls, parts: Sequence["ChannelImages"]) -> Self | None:
        """None if there are no parts."""
        if not parts:
            return None
        return cls(np.vstack([one.spectra for one in parts]), np.concatenate([one.images for one in parts]))

    @property
    def shape(self) -> tuple[int, ...]:
        """(channels, ny, nx)."""
        return self.spectra.shape[1], *self.images.shape[1:]

    def at(self, pixels: slice | Ints = slice(None)) -> Floats:
        """(channels, k): the values in some pixels of the flattened image."""
        return np.asarray(self.spectra.T @ self.images.reshape(len(self.images), -1)[:, pixels])

    def over_channels(self, weights: Floats | Bools) -> Floats:
        """(..., ny, nx): the sum over the channels, with (..., channels) `weights`."""
        return np.tensordot(weights @ self.spectra.T, self.images, 1)

    def over_pixels(self, weights: Floats | Bools) -> Floats:
        """(channels,): the sum over the pixels, with (ny, nx) `weights`."""
        return np.asarray(np.tensordot(self.images, weights, 2) @ self.spectra)

    def within(self, channels: Bools | slice) -> Self:
        """On some of its channels."""
        return type(self)(self.spectra[:, channels], self.images)

    def scaled(self, factors: Floats | float) -> Self:
        """Times a number, or one for each channel."""
        return type(self)(self.spectra * factors, self.images)
