"""What the numbers of a column show that it holds, whatever its heading."""

import numpy as np

from unweave.core.arrays import Floats

# Bins meet if the gap between them is below this fraction of their width, which allows for rounding.
_MEETING = 0.02


def is_ordered(values: Floats) -> bool:
    return bool(abs(np.sign(np.diff(values)).sum()) == len(values) - 1)


def is_index(values: Floats) -> bool:
    """Whether the values are 0, 1, 2, … or 1, 2, 3, …"""
    return len(values) > 1 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _is_even(values: Floats) -> bool:
    """Evenly spaced, or evenly in the logarithm, allowing for rounding."""
    for scaled in (values, np.log(values) if values.min() > 0 else values):
        steps = np.diff(scaled)
        if steps.mean() and np.abs(steps / steps.mean() - 1).max() < 0.05:
            return True
    return False


def first_row_is_axis(values: Floats) -> bool:
    """Whether the first row of an unlabelled table runs like an axis, and unlike the rows below it."""
    if min(values.shape) < 2 or values.shape[1] < 4:
        return False
    steps = np.diff(values, axis=1)
    if _is_even(values[0]):
        return not _is_even(values[1]) and not _is_even(values[-1])
    return values.shape[1] >= 10 and bool((steps[0] > 0).all() and ((steps[1:] > 0).mean(axis=1) < 0.9).all())


def only_first_row_rises(values: Floats) -> bool:
    """Whether the first row rises evenly and all others fall.

    This tells a logarithmic axis from power laws on it, which are evenly spaced in the logarithm too.
    """
    if min(values.shape) < 4 or values[0, 0] >= values[0, -1]:
        return False
    return _is_even(values[0]) and bool((values[1:, 0] > values[1:, -1]).all())


def leading_bins(values: Floats) -> tuple[int, Floats] | None:
    """How many of the first columns describe bins that meet, and their edges (2, rows).

    They are two edges, or a centre and a half or whole width. Channel numbers and centres may stand beside edges.
    """
    rows, columns = values.shape
    if rows < 4:
        return None
    for start in range(min(3, columns - 2)):
        first, second, third = values[:, start : start + 3].T
        edges = np.sort([first, second], axis=0)
        # In a sweep, each spectrum may be the last one shifted. Then the third column goes on like the first two.
        paired = is_ordered(first) and is_ordered(second) and _share_meeting(edges) > 0.6
        if paired and _share_meeting(np.sort([second, third], axis=0)) <= 0.6:
            if not all(is_index(column) or _describes(column, edges) for column in values.T[:start]):
                continue
            end = start + 2
            while end < columns - 1 and _describes(values[:, end], edges):
                end += 1
            return end, edges
        if is_ordered(first) and all(map(is_index, values.T[:start])) and _may_be_widths(second, first):
            for below, above in ((1, 1), (0.5, 0.5), (0, 1)):
                if _share_meeting(edges := np.array([first - below * second, first + above * second])) == 1:
                    return start + 2, edges
    return None


def _share_meeting(edges: Floats) -> float:
    """The share of the bins that meet the next. It is 0 if any overlap or are empty."""
    lo, hi = edges[:, np.argsort(edges[0])]
    if (hi <= lo).any():
        return 0
    gaps = (lo[1:] - hi[:-1]) / (hi - lo)[1:]
    return float(np.mean(gaps < _MEETING)) if gaps.min() > -_MEETING else 0


def _describes(column: Floats, edges: Floats) -> bool:
    """Whether a column holds the centres or the widths of these bins."""
    lo, hi = edges
    return bool(((column > lo) & (column < hi)).all() or np.allclose(column, hi - lo, rtol=1e-3, atol=0))


def _may_be_widths(column: Floats, centres: Floats) -> bool:
    """Whether a column may hold the widths of channels with these `centres`: on an even grid it must be constant."""
    steps = np.abs(np.diff(centres))
    return bool(np.ptp(steps) > _MEETING * steps.mean() or np.ptp(column) <= 1e-4 * abs(column.mean()))


def alternate_with_errors(values: Floats) -> bool:
    """Whether every second column is positive and fainter than both its neighbours, as errors are."""
    columns = values.shape[1]
    if columns < 4 or columns % 2 or values[:, 1::2].min() < 0:
        return False
    levels = np.abs(values).mean(axis=0)
    fluxes, errors = levels[::2], levels[1::2]
    # Among few columns, such a zigzag may be chance, unless it is deep.
    below = (errors < (1 if columns >= 20 else 0.3) * fluxes).all()
    return bool(below and np.mean(errors[:-1] < fluxes[1:]) > 0.7)
