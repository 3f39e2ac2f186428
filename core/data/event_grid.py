"""The pixels into which events are counted."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from unweave.core.arrays import Floats, Ints
from unweave.core.data.event_channels import Channels
from unweave.core.data.events import Events
from unweave.core.data.field_of_view import faint_density
from unweave.core.data.limits import check_fits
from unweave.core.data.regions import EmptySelectionError, Selection
from unweave.core.data.sky import pixel_size

# The default pixel is the smallest power of two that holds this many events on average, within these sizes of image.
EVENTS_PER_PIXEL = 6
SIDES = (48, 1024)


@dataclass(frozen=True)
class Grid:
    """(ny, nx) bins of ``factor`` sky pixels, starting ``x0`` and ``y0`` bins from the sky's first pixel.

    ``pixel`` is a bin's size as ``--pixel`` takes it, and ``density`` the events a bin where the field is faint.
    """

    x0: int
    y0: int
    shape: tuple[int, int]
    factor: float
    pixel: float
    density: float
    notes: tuple[str, ...]

    def index(self, x: Floats, y: Floats) -> Ints:
        """Each event's place in the flattened image, or -1."""
        column, row = _bin(x, self.factor) - self.x0, _bin(y, self.factor) - self.y0
        inside = (column >= 0) & (column < self.shape[1]) & (row >= 0) & (row < self.shape[0])
        return np.where(inside, row * self.shape[1] + column, -1).astype(np.int64)


def _bin(position: Floats, factor: float) -> Floats:
    return np.asarray(np.floor((np.asarray(position, float) + 0.5) / factor))


def choose_grid(lists: Sequence[Events], channels: Channels, pixel: float | None, region: Selection | None) -> Grid:
    """The grid around the events, or around those in the region. It does not move with the band."""
    boxes, areas, densities, wanted = [], [], [], 0.0
    for events in lists:
        survey = events.survey
        if not survey.core_count:
            continue
        density, area = faint_density(survey.core_sample[0], survey.core_sample[1], survey.core_count)
        box, whole = survey.core, survey.whole
        if region is not None and (bounds := region.bounds()) is not None:
            # A region overrules the search for outliers, which may have been wrong.
            box = np.r_[np.maximum(whole[:2], bounds[:2]), np.minimum(whole[2:], bounds[2:])]
            if (box[2:] < box[:2]).any():
                continue
            area = min(area, float(np.prod(box[2:] - box[:2] + 1)))
        x, y, energy = survey.sample
        inside = (x >= box[0]) & (x <= box[2]) & (y >= box[1]) & (y <= box[3]) & (channels.index(energy) >= 0)
        wanted += inside.mean() * len(events)
        boxes.append(box)
        areas.append(area)
        densities.append(density)
    if not boxes:
        raise EmptySelectionError(
            "The region (--region) lies outside the field of view. Check its coordinates and frame."
        )
    low, high = np.min(boxes, axis=0)[:2], np.max(boxes, axis=0)[2:]

    first = lists[0]
    native, unit = (pixel_size(first.wcs), "″") if first.wcs is not None else (1.0, " sky pixels")
    notes = []
    if pixel is None:
        extent, area = float((high - low).max()) + 1, min(sum(areas), float(np.prod(high - low + 1)))
        power = np.ceil(np.log2(EVENTS_PER_PIXEL * area / max(wanted, 1)) / 2)
        power = np.clip(power, np.ceil(np.log2(extent / SIDES[1])), np.floor(np.log2(extent / SIDES[0])))
        factor = float(2 ** max(power, 0))
        notes.append(f"Pixels of {factor * native:.4g}{unit} were chosen from the number of events (--pixel).")
    else:
        factor = _factor(pixel / native, lists)
        if abs(factor * native / pixel - 1) > 0.005:
            notes.append(f"Pixels are {factor * native:.4g}{unit} wide, to match the list's own sky pixels.")
    start = _bin(low, factor)
    nx, ny = (int(side) for side in _bin(high, factor) - start + 1)
    check_fits((len(channels.lo), ny, nx), 4, factor, native)
    size = float(f"{factor * native:.6g}") if first.sky_pixels or pixel is None else pixel
    return Grid(int(start[0]), int(start[1]), (ny, nx), factor, size, min(densities) * factor**2, tuple(notes))


def _factor(wanted: float, lists: Sequence[Events]) -> float:
    """The side of a bin in sky pixels that is nearest to `wanted` and makes no moiré with the list's own pixels."""
    if not lists[0].sky_pixels:
        return round(wanted, 9) or wanted
    if wanted < 0.75 and not any(events.whole_pixels for events in lists):
        return 1 / round(1 / wanted)
    return max(1, round(wanted))
