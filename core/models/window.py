"""Keeping only the channels near a moving line."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from unweave.core.arrays import Floats


@dataclass(frozen=True, eq=False)
class Window:
    """At the first coordinate ``places``, spectra vanish outside ``width`` channels around ``middles``.

    Channel j is kept in slot j mod ``width``. Wrapping is linear, so wrapped spectra interpolate like whole ones.
    """

    places: Floats
    middles: Floats
    width: int
    channels: int

    def wrap(self, spectra: Floats) -> Floats:
        """Fold (m, channels) spectra into (m, width) slots."""
        padded = np.pad(spectra, ((0, 0), (0, -self.channels % self.width)))
        return np.asarray(padded.reshape(len(spectra), -1, self.width).sum(axis=1))

    def unwrap(self, wrapped: Floats, coordinate: Floats) -> Floats:
        """Restore (..., channels) spectra from (..., width) slots, at these values of the first `coordinate`."""
        channel = np.arange(self.channels)
        start = np.clip(
            np.interp(coordinate, self.places, self.middles) - self.width / 2, 0, self.channels - self.width
        )
        offset = channel - np.round(start)[..., None]
        return np.asarray(wrapped[..., channel % self.width] * ((offset >= 0) & (offset < self.width)))

    def packed(self) -> Floats:
        return np.vstack([[self.width, self.channels], np.column_stack([self.places, self.middles])])

    @classmethod
    def unpacked(cls, packed: Floats) -> Self:
        return cls(packed[1:, 0], packed[1:, 1], int(packed[0, 0]), int(packed[0, 1]))
