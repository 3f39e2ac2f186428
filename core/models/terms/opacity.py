"""A line with hyperfine components and an optical depth, at one excitation temperature."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.models.terms.shapes import Patch, Shapes, Values

# A line of this optical depth looks the same as any thinner one.
THIN = 0.1
# A component is computed to this many σ on each side.
_REACH = 6.0
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(2)


@dataclass(frozen=True, eq=False)
class ThickLine(Shapes):
    """One term: (1 − exp(−τ(v))) / tau, with τ(v) = tau Σ weightᵢ exp(−(v − offsetᵢ − slopeᵢ velocity)² / 2 sigma²).

    ``lines`` (3, components) holds the offsets, slopes and weights; the weights add up to 1. ``bins`` (4, bins) holds,
    in rising order of v: the two edges in km/s, and the channel that the bin is part of with the factor on its mean.
    Each is integrated by two-point Gauss-Legendre. ``blur`` is the instrument's σ, which is added to the line's.
    """

    is_line: ClassVar[bool] = True

    lines: Floats
    bins: Floats
    blur: float = 0.0

    def patches(self, values: Values) -> list[Patch]:
        offsets, slopes, weights = self.lines
        sigma, tau = np.hypot(values["sigma"], self.blur)[:, None], np.maximum(values["tau"], 1e-9)[:, None]
        centres, points = offsets + np.outer(values["velocity"], slopes), self._points
        first, last = (np.searchsorted(points, centres + side * _REACH * sigma) for side in (-1, 1))
        # Each row has a run of points of its own for each component, and all runs have one length.
        start, run = int(first.min()) // 2 * 2, np.arange((last - first).max())
        padded = np.append(points, np.full(len(run) + 2, np.inf))
        depth, rows = np.zeros((len(centres), (first.max() + len(run) - start) // 2 * 2 + 2)), np.arange(len(centres))
        for centre, at, weight in zip(centres.T, first.T, weights, strict=True):
            places = at[:, None] + run
            distances = np.minimum(np.abs(padded[places] - centre[:, None]) / sigma, 30)
            depth[rows[:, None], places - start] += weight * np.exp(-(distances**2) / 2)
        means = (-np.expm1(-tau * depth) / tau).reshape(len(depth), -1, 2) @ _WEIGHTS / 2
        channels, factors = self.bins[2:, start // 2 : start // 2 + means.shape[1]]
        if not len(channels):
            return []
        firsts = np.flatnonzero(np.diff(channels, prepend=-1))
        return [Patch(0, channels[firsts].astype(int), np.add.reduceat(means[:, : len(factors)] * factors, firsts, 1))]

    def natural_ends(self) -> dict[str, tuple[float, float]]:
        return {"tau": (THIN, np.inf)}

    @cached_property
    def _points(self) -> Floats:
        lo, hi = self.bins[:2, :, None]
        return np.asarray(((lo + hi) / 2 + (hi - lo) / 2 * _POINTS).ravel())
