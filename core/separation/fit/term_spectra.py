"""The spectra of a model of terms in many pixels, with their derivatives.

The terms are computed at a few nodes of the shared coordinates. The weights are linear, so they need no nodes.
"""

from collections.abc import Container
from dataclasses import dataclass

import numpy as np

from unweave.core.arrays import Floats, Ints
from unweave.core.models.terms.sums import STEP, TermSum

_NEGLIGIBLE = 1e-9


@dataclass(frozen=True, eq=False)
class Nodes:
    """Each of m pixels, at (m, dim) ``coordinates``, belongs to a ``node``: one of the (k, dim) ``centres``."""

    coordinates: Floats
    centres: Floats
    node: Ints

    @classmethod
    def exact(cls, coordinates: Floats) -> "Nodes":
        return cls(coordinates, coordinates, np.arange(len(coordinates)))

    @classmethod
    def within(cls, coordinates: Floats, sides: Floats) -> "Nodes":
        """One node for each occupied cell of a grid with these (dim,) `sides`, at the mean of its pixels."""
        cells, node = np.floor(coordinates / sides).astype(int), np.zeros(len(coordinates), int)
        for column in (cells - cells.min(axis=0)).T[np.isfinite(sides)]:
            node = np.unique(node * (column.max() + 1) + column, return_inverse=True)[1]  # anew, so that it stays small
        members = np.bincount(node)
        return cls(coordinates, np.column_stack([np.bincount(node, row) / members for row in coordinates.T]), node)

    def stepped(self, axes: list[int]) -> Floats:
        """((1 + q) k, dim): the centres, and then those a small step along each of q axes."""
        dim = self.centres.shape[1]
        return np.reshape(self.centres + STEP * np.vstack([np.zeros(dim), np.eye(dim)[axes]])[:, None], (-1, dim))

    def spread(self, values: Floats, axes: list[int], dtype: np.dtype) -> Floats:
        """From ((1 + q) k, j) values at `stepped`, the (1 + q, j, m) values in the pixels and their derivatives."""
        table = values.reshape(1 + len(axes), len(self.centres), -1).transpose(0, 2, 1)
        table = np.concatenate([table[:1], (table[1:] - table[0]) / STEP]).astype(dtype)
        found = table.take(self.node, axis=2)
        for slope, offset in zip(found[1:], (self.coordinates - self.centres[self.node]).T[axes], strict=True):
            found[0] += slope * offset.astype(dtype)
        return found


def group_weights(decoder: TermSum, coordinates: Floats) -> tuple[Floats, Floats]:
    """(groups, m): the weight of each group of terms, and its derivative by the group's own coordinate."""
    weights, slopes = np.ones((2, 1 + len(decoder.linear), len(coordinates)))
    for group, axis in enumerate(decoder.linear, 1):
        weights[group] = decoder.free[axis].value(coordinates[:, axis])
        slopes[group] = decoder.free[axis].slope(weights[group])
    return weights, slopes


def term_tangents(
    decoder: TermSum, nodes: Nodes, widths: Floats, dtype: np.dtype, only: Container[str] | None = None
) -> tuple[Ints, Floats]:
    """The normalised spectra g / (`widths` · g) of a model of terms in m pixels, with their derivatives.

    Returns the j channels that the terms reach, and the (1 + dim, j, m) values there. g may be the sum of `only` some
    terms.
    """
    shared, (weights, slopes) = decoder.shared, group_weights(decoder, nodes.coordinates)
    patches, used = decoder.group_patches(nodes.stepped(shared), only), np.zeros(len(widths), bool)
    fluxes = np.zeros((1 + len(shared), *weights.shape))
    for group, channels, part in patches:
        used[channels] = True
        fluxes[:, group] += nodes.spread(part @ widths[channels], shared, np.dtype(float))[:, 0]
    totals = np.sum(fluxes * weights, axis=1)
    total = np.where(np.abs(totals[0]) > 1e-150, totals[0], np.inf)
    scale = 1 / np.abs(total)
    found, places = np.zeros((1 + len(decoder.free), used.sum(), len(scale)), dtype), np.cumsum(used) - 1
    size = float(np.median(scale)) or 1.0  # so that single precision holds the terms
    for group, channels, part in patches:
        rows = channels if used.all() else places[channels]
        values = nodes.spread(part * size, shared, dtype)
        for column, value in zip((0, *(1 + axis for axis in shared)), values, strict=True):
            found[column, rows] += value * (weights[group] * scale / size).astype(dtype)
        if group:
            found[1 + decoder.linear[group - 1], rows] += values[0] * (slopes[group] * scale / size).astype(dtype)
    gains = np.zeros((len(decoder.free), len(scale)))
    gains[shared], gains[decoder.linear] = totals[1:], (fluxes[0] * slopes)[1:]
    for slope, gain in zip(found[1:], gains / total, strict=True):
        slope -= found[0] * gain.astype(dtype)
    for column in found:  # Products of far wings would be denormal numbers, which are slow.
        sizes = np.abs(column)
        column *= sizes > _NEGLIGIBLE * sizes.max(initial=0)
    return np.flatnonzero(used), found
