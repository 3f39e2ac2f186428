"""From event lists to a cube of counts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from astropy.wcs import WCS

from unweave.core.arrays import Bools, Floats, Ints
from unweave.core.data import limits
from unweave.core.data.cube import Cube
from unweave.core.data.disk import Scratch
from unweave.core.data.event_channels import Channels, choose_channels
from unweave.core.data.event_grid import Grid, choose_grid
from unweave.core.data.events import Events, exposures_of, merged_observation
from unweave.core.data.field_of_view import footprint
from unweave.core.data.on_disk import DiskArray, DiskVoxels
from unweave.core.data.preparation import Preparation
from unweave.core.data.region_frames import PixelFrames
from unweave.core.data.region_shapes import PIXEL_FRAMES
from unweave.core.data.regions import EmptySelectionError, Selection, frames_in
from unweave.core.data.sky import binned_wcs
from unweave.core.data.spectral import SpectralAxis
from unweave.core.data.voxels import Precision, StoredArray, Voxels
from unweave.core.errors import InputError
from unweave.core.progress import Progress

SLIVER = 1e-3


@dataclass(frozen=True, eq=False)
class Sketch:
    """The image and the spectrum that a binning will give, estimated from a sample of the events."""

    image: Floats
    spectrum: Floats
    spectral: SpectralAxis
    wcs: WCS | None


class _Counter:
    """A cube of counts, in a temporary file if it is large. It is float32 until that would lose a count."""

    def __init__(self, shape: tuple[int, int, int]) -> None:
        self._shape = shape
        self._allocate(np.float32)

    def _allocate(self, dtype: Precision) -> None:
        large = math.prod(self._shape) * np.dtype(dtype).itemsize > limits.held_bytes(made=True)
        self._dtype = dtype
        self._scratch = Scratch(self._shape, dtype) if large else None
        self.values: Floats = np.zeros(self._shape, dtype) if self._scratch is None else self._scratch.values

    def add(self, places: Ints) -> None:
        """Count one event at each of these places in the flattened cube."""
        voxels, counts = np.unique(places, return_counts=True)
        sums = self.values.reshape(-1)[voxels] + counts
        if self._dtype is np.float32 and sums.max(initial=0) > 2**24:
            narrow = self.values
            self._allocate(np.float64)
            self.values[:] = narrow
        self.values.reshape(-1)[voxels] = sums

    def finished(self, valid: Bools) -> Floats | DiskArray:
        if self._scratch is None:
            return self.values
        stored, channels = Voxels(StoredArray(self._scratch.finished())), np.arange(self._shape[0])
        return DiskVoxels(stored, channels, valid, self._dtype, self._dtype, uniform=True).arrays()[0]


def selection_on(events: Events, region: str) -> Selection:
    """A region on a list's sky pixels. Its X and Y are both the physical and the image coordinates."""
    if not events.sky_pixels and frames_in(region) & set(PIXEL_FRAMES):
        raise InputError(
            f"The region is in pixels, and {events.name} has no X and Y. Save it in fk5 or icrs coordinates."
        )
    return Selection.parse(region, events.wcs, PixelFrames.of_file())


@dataclass(frozen=True, eq=False)
class EventBinning:
    """The channels and pixels chosen for lists that share one sky grid."""

    lists: Sequence[Events]
    channels: Channels
    grid: Grid
    region: Selection | None

    @classmethod
    def choose(cls, lists: Sequence[Events], preparation: Preparation, progress: Progress) -> "EventBinning":
        channels = choose_channels(lists, preparation, progress)
        region = selection_on(lists[0], preparation.region) if preparation.region else None
        return cls(lists, channels, choose_grid(lists, channels, preparation.pixel, region), region)

    @property
    def preparation(self) -> Preparation:
        """The preparation, with the band, the channel width and the pixel that were chosen."""
        return self.channels.preparation.changed(pixel=self.grid.pixel)

    @property
    def wcs(self) -> WCS | None:
        grid, wcs = self.grid, self.lists[0].wcs
        return None if wcs is None else binned_wcs(wcs, grid.x0 * grid.factor, grid.y0 * grid.factor, grid.factor)

    @cached_property
    def shares(self) -> Floats | None:
        """(ny, nx): the fraction of each bin that lies in the region, or None without a region."""
        if self.region is None:
            return None
        whole_pixels = all(events.whole_pixels for events in self.lists)
        return self.region.shares(*self.centers(), self.grid.factor, whole_pixels=whole_pixels)

    def _selected(self, x: Floats, y: Floats, wanted: Bools) -> Bools:
        """Those of the wanted events that lie in the region, each by its own position."""
        if self.region is not None:
            wanted[wanted] = self.region.contains(x[wanted], y[wanted])
        return wanted

    def sketch(self) -> Sketch:
        """A preview from the sample of the events, in a time that does not depend on their number."""
        inside = np.ones(self.grid.shape, bool) if self.shares is None else self.shares > 0
        image, spectrum = np.zeros(inside.size), np.zeros(len(self.channels.lo))
        for events in self.lists:
            x, y, energy = events.survey.sample
            pixel, channel = self.grid.index(x, y), self.channels.index(energy)
            kept = self._selected(x, y, (pixel >= 0) & (channel >= 0))
            image += np.bincount(pixel[kept], minlength=len(image)) * (len(events) / len(x))
            spectrum += np.bincount(channel[kept], minlength=len(spectrum)) * (len(events) / len(x))
        return Sketch(np.where(inside, image.reshape(inside.shape), np.nan), spectrum, self.channels.axis, self.wcs)

    def cube(self, exposure: Floats | None, progress: Progress) -> Cube:
        """Count the events. The field of view comes from the exposure map, or else from the events themselves."""
        grid, notes = self.grid, [*self.channels.notes, *self.grid.notes]
        pixels = grid.shape[0] * grid.shape[1]
        total = sum(len(events) for events in self.lists)
        counter = _Counter((len(self.channels.lo), *grid.shape))
        fields, done, strays = [], 0, 0
        for group in exposures_of(self.lists):
            occupied = np.zeros(pixels, bool)
            for x, y, energy in (chunk for number in group for chunk in self.lists[number].store.chunks()):
                pixel, channel = grid.index(x, y), self.channels.index(energy)
                occupied[pixel[pixel >= 0]] = True
                strays += int(np.count_nonzero((pixel < 0) & (channel >= 0)))
                counter.add((channel * pixels + pixel)[self._selected(x, y, (pixel >= 0) & (channel >= 0))])
                done += len(pixel)
                progress(done / total)
            if exposure is None and occupied.any():
                fields.append(footprint(occupied.reshape(grid.shape), grid.density))
        image = counter.values.sum(axis=0, dtype=float)

        if exposure is not None:
            valid: Bools = exposure > 0
            if lost := int(image[~valid].sum()):
                notes.append(f"{lost:,} events where the exposure map is zero were left out.")
        else:
            valid = np.any(fields, axis=0) if fields else np.zeros(grid.shape, bool)
            notes.append("The field of view is the outline of the events; an exposure map would give it exactly.")
            if len(fields) > 1 and np.all(fields, axis=0).sum() < 0.8 * valid.sum():
                notes.append(
                    "Warning: the lists cover different fields, so the exposure and the background are not even. "
                    "Give their exposure maps (--exposure-map), or keep the common part with a region (--region)."
                )
        # A sliver of a bin may hold an event and none of the points that measured it.
        shares = None if self.shares is None else np.maximum(self.shares, SLIVER * (image > 0))
        if shares is not None:
            valid = valid & (shares > 0)
        if strays and (self.region is None or self.region.bounds() is None):
            notes.append(f"{strays:,} events far outside the field were left out.")
        if not image[valid].any():
            raise EmptySelectionError(
                "No events of the band are left in the field. Check the band (--band), "
                "and the coordinates of any region (--region) or exposure map (--exposure-map)."
            )
        counter.values[:, (image > 0) & ~valid] = 0
        values = counter.finished(valid)
        cube = Cube(values, valid[np.newaxis], self.channels.axis, wcs=self.wcs, unit="count", counts=True)
        frames = PixelFrames.of_file().binned(grid.x0 * grid.factor, grid.y0 * grid.factor, grid.factor)
        cube = replace(cube, background="flat", observation=merged_observation(self.lists), notes=tuple(notes))
        cube = replace(cube, exposure=exposure, frames=frames if self.lists[0].sky_pixels else PixelFrames())
        return cube if shares is None else _partly_kept(cube, shares)

    def centers(self) -> tuple[Floats, Floats]:
        """The x of each column and the y of each row of bins, in the lists' sky pixels."""
        grid = self.grid
        x, y = grid.x0 + np.arange(grid.shape[1]), grid.y0 + np.arange(grid.shape[0])
        return (x + 0.5) * grid.factor - 0.5, (y + 0.5) * grid.factor - 0.5


def _partly_kept(cube: Cube, shares: Floats) -> Cube:
    """The cube with the exposure that a region leaves to each bin. Without a map, that is a part of the list's time."""
    if not (cut := np.count_nonzero(cube.footprint & (shares < 1))):
        return cube
    note = f"The region was applied to each event. The {cut:,} pixels that it cuts have that much less exposure."
    cube = replace(cube, filled=shares, notes=(*cube.notes, note))
    if cube.exposure is not None:
        return replace(cube, exposure=cube.exposure * shares, exposure_origin="map and region")
    if cube.observation.exposure is None:
        return cube
    exposure = cube.observation.exposure * shares * cube.footprint
    return replace(cube, exposure=exposure, exposure_unit="s", exposure_origin="region")
