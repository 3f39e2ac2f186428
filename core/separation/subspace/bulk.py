"""The eigenvalues of a sample covariance of pure noise: their mean, and their upper edge."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.separation.recipe import MAX_COMPONENTS


def noise_edge(channels: int, pixels: float) -> float:
    """The edge of the Marchenko–Pastur law, plus three widths of the largest eigenvalue's scatter (Tracy–Widom)."""
    roots = channels**0.5 + pixels**0.5
    return float((roots**2 + 3 * roots * (channels**-0.5 + pixels**-0.5) ** (1 / 3)) / pixels)


def beam_excess(ratio: float) -> float:
    """The relative rise of the noise's largest eigenvalue under a Gaussian beam, at a `ratio` of channels to samples.

    A beam weighs the image's Fourier modes unevenly. Silverstein's equation then puts the edge at the root above 1 of
    x − ln x = 1 + 2 ratio, where even weights of the same variance give (1 + √ratio)².
    """
    edge = even = (1 + math.sqrt(ratio)) ** 2
    for _ in range(4):
        edge -= (edge - math.log(edge) - 1 - 2 * ratio) / (1 - 1 / edge)
    return edge / even - 1


@dataclass(frozen=True, eq=False)
class NoiseEigenvalues:
    """Falling eigenvalues of a covariance over so many ``pixels``, of which all but the first few are noise.

    Where only the leading ones were found, the others stand at their mean, and ``tail`` is their sum of squares
    about it.
    """

    values: Floats
    pixels: float
    tail: float = 0.0

    @cached_property
    def _moments(self) -> tuple[Floats, Floats]:
        """The mean of the values from each one on, and their variance over its square."""
        sizes = np.arange(len(self.values), 0, -1)
        means = np.cumsum(self.values[::-1])[::-1] / sizes
        squares = (np.cumsum(self.values[::-1] ** 2)[::-1] + self.tail) / sizes
        return means, np.maximum(squares / np.maximum(means**2, 1e-100 * squares + 1e-300) - 1, 1e-12)

    def level(self, count: int) -> float:
        """The noise's mean eigenvalue, if `count` directions are signal."""
        return float(self._moments[0][count] * self.pixels / (self.pixels - count))

    def edge(self, count: int) -> float:
        """The largest likely eigenvalue of noise, in units of `level`, if `count` directions are signal.

        Correlated noise acts as fewer pixels would, and that number is measured from the eigenvalues' spread.
        """
        size, pixels = len(self.values) - count, max(self.pixels - count, 1)
        samples = min(max(size / float(self._moments[1][count]), 1), pixels)
        return noise_edge(size + 1, samples) * (1 + (1 - samples / pixels) * beam_excess(size / samples))

    def floor(self, n: int) -> float:
        """The noise's mean eigenvalue, leaving out those that stand above the rest, in a run for `n` components."""
        channels, pixels = len(self.values), self.pixels
        most = int(min(max(n, min(MAX_COMPONENTS, channels // 2, pixels // 2)), max(min(channels, pixels) - 3, 0)))
        for count in range(most, 0, -1):
            if self.values[count - 1] > self.level(count) * self.edge(count):
                return self.level(count)
        return self.level(0)
