"""The part of the sky that an event list covers."""

import numpy as np
from scipy import ndimage
from scipy.spatial import ConvexHull

from unweave.core.arrays import Bools, Floats

# A disc that should hold this many events and holds none lies outside the field.
EMPTY_DISC_EVENTS = 16
SAMPLE = 2**18


def core_range(values: Floats) -> tuple[float, float]:
    """Limits that hold all of a sample of positions along one axis but the far outliers."""
    ordered = np.sort(values).astype(float)
    while len(ordered) > 20:
        # A few events beyond a void wider than all the rest: placeholders such as (0, 0).
        cut = int(np.diff(ordered).argmax()) + 1
        few, most = sorted((ordered[:cut], ordered[cut:]), key=len)
        if len(few) > 0.05 * len(ordered) or ordered[cut] - ordered[cut - 1] <= max(2 * np.ptp(most), 16):
            break
        ordered = most
    tail = len(ordered) // 200
    lo, hi = ordered[tail], ordered[-1 - tail]
    margin = max((hi - lo) / 2, 8)
    return float(lo - margin), float(hi + margin)


def faint_density(x: Floats, y: Floats, count: int) -> tuple[float, float]:
    """The events a square pixel in the faint parts of the field, and the area in pixels² that holds 90% of all.

    `x` and `y` are a sample of the `count` events.
    """
    share = len(x) / count
    x, y = x - x.min(), y - y.min()
    extent = float(max(x.max(), y.max())) + 1
    area = None
    for cells in (256, 128, 64, 32, 16, 8, 4, 2, 1):
        side = np.ceil(extent / cells)
        counts = np.bincount((y // side).astype(int) * cells + (x // side).astype(int))
        counts = np.sort(counts[counts > 0])[::-1]
        busy = int(np.searchsorted(np.cumsum(counts), 0.9 * len(x)))
        # Each is measured on the finest grid whose cells hold enough events to tell.
        if area is None and counts[busy] >= 4:
            area = (busy + 1) * side**2
        if (faint := np.percentile(counts, 25)) >= 4:
            break
    return float(faint / side**2 / share), float(area or len(counts) * side**2)


def footprint(occupied: Bools, density: float) -> Bools:
    """(ny, nx): the field of view, as the morphological closing of the `occupied` pixels with its holes filled.

    The closing's disc would hold `EMPTY_DISC_EVENTS` at the `density`, in events a pixel, of the faint parts.
    """
    radius = max(1.5, np.sqrt(EMPTY_DISC_EVENTS / (np.pi * density)))
    # A wide disc is as well drawn on a coarser grid, at a fraction of the cost.
    step = max(1, int(radius // 8))
    ny, nx = occupied.shape
    padded = np.pad(occupied, ((0, -ny % step), (0, -nx % step)))
    coarse = np.asarray(padded.reshape(len(padded) // step, step, -1, step).any(axis=(1, 3)))
    radius /= step
    pad = int(radius) + 2
    # Mirrored, so that a field that fills the grid keeps its edges and corners.
    grown = ndimage.distance_transform_edt(~np.pad(coarse, pad, mode="symmetric")) <= radius
    closed = grown if grown.all() else ndimage.distance_transform_edt(grown) > radius
    filled = ndimage.binary_fill_holes(closed[pad:-pad, pad:-pad] | coarse)
    filled = filled.repeat(step, axis=0).repeat(step, axis=1)[:ny, :nx]
    return np.asarray(filled & _hull(occupied, 1.5 / np.sqrt(density)))


def _hull(occupied: Bools, margin: float) -> Bools:
    """The pixels within a margin of the convex hull of the occupied ones."""
    ny, nx = occupied.shape
    rows = np.flatnonzero(occupied.any(axis=1))
    ends = occupied[rows].argmax(axis=1) - 0.5, nx - occupied[rows, ::-1].argmax(axis=1) - 0.5
    corners = np.concatenate([np.column_stack([x, rows + dy]) for x in ends for dy in (-0.5, 0.5)])
    y, left, right = np.arange(ny), np.full(ny, -np.inf), np.full(ny, np.inf)
    for a, b, offset in ConvexHull(corners).equations:
        limit = (margin - offset - b * y) / (a or 1e-12)
        left, right = (left, np.minimum(right, limit)) if a >= 0 else (np.maximum(left, limit), right)
    x = np.arange(nx)
    return np.asarray((x >= left[:, None]) & (x <= right[:, None]))
