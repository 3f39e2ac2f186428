"""An observation, ready to be separated."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, Self
from weakref import WeakKeyDictionary

import numpy as np
from astropy.wcs import WCS
from numpy.typing import ArrayLike

from unweave.core.arrays import Bools, Floats, Ints
from unweave.core.data.disk import Box
from unweave.core.data.on_disk import DiskArray, DiskVoxels
from unweave.core.data.preparation import Source
from unweave.core.data.region_frames import PixelFrames
from unweave.core.data.response import Response
from unweave.core.data.spectral import SpectralAxis
from unweave.core.data.voxels import Planes
from unweave.core.errors import InputError
from unweave.core.instrument.instrument import Background, Instrument
from unweave.core.notes import Note
from unweave.core.plain import Plain
from unweave.core.progress import Progress

BLOCK_VOXELS = 2**19
FAINT_FRACTION = 0.1
FLAT_BACKGROUND = Note(
    "The background is flat, with the spectrum of the faintest part of the field. "
    "Emission that fills the whole field is counted as background.",
    "flat-background",
    "caution",
)


class Observation(Plain):
    """What the header says of the observation. ``exposure`` is in seconds; ``beam`` is BMAJ, BMIN, BPA in degrees.

    ``velocity_type`` and ``spectral_frame`` are the FITS names of the Doppler convention and the standard of rest.
    """

    target: str = ""
    telescope: str = ""
    instrument: str = ""
    filter: str = ""
    date: str = ""
    exposure: float | None = None
    beam: tuple[float, float, float] | None = None
    velocity_type: str = ""
    spectral_frame: str = ""


@dataclass(frozen=True)
class Block:
    """Whole rows of a cube, as (channels, pixels). ``pixels`` is their place in the flattened image.

    Masked voxels are 0 in ``data`` and 1 in ``variance``, and ``valid`` broadcasts to their shape. The arrays may be
    views: never write to them.
    """

    pixels: slice
    data: Floats
    valid: Bools
    variance: Floats | None


@dataclass(frozen=True, eq=False)
class Totals:
    """Sums of the valid voxels: ``spectrum`` (channels,) over the pixels, and ``image`` (ny, nx) over the channels.

    ``pixels`` (channels,) counts the valid pixels of each channel.
    """

    spectrum: Floats
    image: Floats
    pixels: Ints


@dataclass(frozen=True, eq=False)
class Trim:
    """A cube's arrays before its partly exposed ``pixels`` were masked, and the notes that this added."""

    data: Floats | DiskArray
    valid: Bools | DiskArray
    pixels: Bools
    notes: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Cube:
    """An observation that is ready to be separated, as `load` returns it.

    The arrays of a large cube stay on disk and are read-only. Indexing one reads only that part, as in
    ``cube.data[1200]``, while ``np.asarray(cube.data)`` or any arithmetic reads all of it into memory. Its ``shape``
    and ``dtype`` read nothing.

    Attributes
    ----------
    data
        (channels, ny, nx). The x axis is longitude, and channels are in the file's order. Masked voxels may hold
        anything.
    valid
        Booleans that broadcast to that shape, and are false where a voxel is masked.
    variance
        The variance of each voxel, or None.
    spectral
        The channels. ``spectral.centers``, ``spectral.lo`` and ``spectral.hi`` are quantities with a value for each,
        and are dimensionless if the file does not describe its channels.
    wcs
        An astropy WCS of the two sky axes, or None.
    unit
        The unit of the values, as text.
    background
        None, "flat" if a flat background is to be found in the data, or a measured spectrum per pixel, (channels,).
    notes
        A sentence for everything that was repaired or assumed.
    """

    data: Floats | DiskArray
    valid: Bools | DiskArray
    spectral: SpectralAxis
    variance: Floats | DiskArray | None = None
    wcs: WCS | None = None
    unit: str = ""
    density: bool = False  # values per unit of the spectral axis (per Å, Jy, K), and not amounts per channel
    counts: bool = False  # the file declares photon counts
    # A measured one is what a whole pixel of the region records, clear of gaps and edges. An exposure map does not
    # correct it for vignetting. From a `blank_sky` it is the mean of that, until `with_blank_sky_fitted`.
    background: Literal["flat"] | Floats | None = None
    response: Response | None = None
    exposure: Floats | None = None  # an exposure map on the cube's pixels
    exposure_unit: str = ""
    observation: Observation = field(default_factory=Observation)
    source: Source | None = None
    notes: tuple[str, ...] = ()
    # The share of each bin that the file's valid pixels fill, where pixels were joined, or that a region keeps of a
    # bin of events. For events `exposure` includes it, as `exposure_origin` says.
    filled: Floats | None = None
    trim: Trim | None = None
    exposure_origin: Literal["map", "map and region", "region"] = "map"
    # Places the file's image and physical coordinates on these pixels.
    frames: PixelFrames = field(default_factory=PixelFrames)
    instrument: Instrument = field(default_factory=Instrument)
    blank_sky: Background | None = None
    joint: tuple["Cube", ...] = ()  # further observations of the same sky, which a run fits together with this one

    @classmethod
    def from_array(cls, values: ArrayLike) -> Self:
        """Wrap a (channels, ny, nx) array, masking what is not finite or is masked already."""
        array = np.asanyarray(values)
        if array.ndim != 3 or array.size == 0 or array.dtype.kind not in "fiub":
            raise InputError(
                f"A cube is an array of real numbers of shape (channels, ny, nx), not {array.dtype} {array.shape}."
            )
        wide = array.dtype.itemsize > 4
        if array.dtype.kind in "iu" and array.dtype.itemsize > 2:  # float32 holds whole numbers up to 2²⁴ exactly
            wide = max(-int(np.asarray(array).min()), int(np.asarray(array).max())) > 2**24
        data: Floats = np.asarray(array, dtype=np.float64 if wide else np.float32)
        with np.errstate(all="ignore"):
            clean = not np.ma.is_masked(array) and np.isfinite(np.ones(data.shape[1], data.dtype) @ data).all()
        valid = np.ones((1, *data.shape[1:]), bool) if clean else np.isfinite(data) & ~np.ma.getmaskarray(array)
        return cls(data, valid, SpectralAxis.numbered(len(data)))

    def __repr__(self) -> str:
        channels, ny, nx = self.shape
        return f"<Cube: {channels} channels, {nx} × {ny} pixels{f', in {self.unit}' * bool(self.unit)}>"

    def _repr_html_(self) -> str:
        from unweave.core.products.notebook import cube_html

        return cube_html(self)

    @property
    def shape(self) -> tuple[int, int, int]:
        channels, ny, nx = self.data.shape
        return channels, ny, nx

    @cached_property
    def footprint(self) -> Bools:
        """The pixels with at least one valid channel, as (ny, nx) booleans."""
        if isinstance(self.valid, DiskArray):
            return self.valid.source.inside.copy()
        planes = self.valid if self.valid.ndim == 3 else self.valid[np.newaxis]
        return np.broadcast_to(planes.any(axis=0), self.shape[1:]).copy()

    @property
    def exposure_map(self) -> Floats | None:
        """The exposure as the user's map gives it, whatever a region cuts out. It is None without a map."""
        if self.exposure is None or self.exposure_origin == "region":
            return None
        if self.filled is None or self.exposure_origin == "map":
            return self.exposure
        return np.asarray(self.exposure / np.where(self.filled > 0, self.filled, 1))

    def with_blank_sky_fitted(self) -> Self:
        """The cube as the solver takes it: a blank sky is one of the instrument's backgrounds, with a fitted level."""
        joint = tuple(one.with_blank_sky_fitted() for one in self.joint)
        if self.blank_sky is None or not isinstance(self.background, np.ndarray):
            return self if joint == self.joint else replace(self, joint=joint)
        instrument = replace(self.instrument, backgrounds=(*self.instrument.backgrounds, self.blank_sky))
        return replace(self, joint=joint, background=None, blank_sky=None, instrument=instrument)

    @property
    def channel_masked(self) -> bool:
        """Whether the mask may differ from one channel to the next."""
        return self.valid.ndim == 3 and len(self.valid) > 1

    @property
    def on_disk(self) -> bool:
        """Whether the values are read from a file as they are needed."""
        return isinstance(self.data, DiskArray)

    @cached_property
    def _disk(self) -> DiskVoxels | None:
        """The source on disk of the data, the mask and the variance; None if in memory, or if one was replaced."""
        if not isinstance(self.data, DiskArray):
            return None
        source = self.data.source
        return source if source.gives(self.valid, self.variance) else None

    def part(self, box: Box) -> Planes:
        """Values, validity and variance within three slices. One plane of validity may stand for all."""
        if self._disk is not None:
            return self._disk.read(box)
        if isinstance(self.valid, DiskArray):
            valid = self.valid[box]
        elif self.channel_masked:
            valid = np.broadcast_to(self.valid, self.shape)[box]
        else:
            valid = np.broadcast_to(self.valid, (1, *self.shape[1:]))[(slice(None), *box[1:])]
        return self.data[box], valid, None if self.variance is None else self.variance[box]

    def blocks(self, rows: slice | None = None) -> Iterator[Block]:
        """Go through the cube, or a range of its rows, a few rows at a time.

        Each block has ``data``, ``valid`` and ``variance`` as (channels, pixels), and ``pixels``, a slice of the
        flattened image. Do not write to them.
        """
        channels, ny, nx = self.shape
        first, last, _ = (rows or slice(None)).indices(ny)
        step = max(1, BLOCK_VOXELS // (channels * nx))
        for part, (data, valid, variance) in (self._disk.rows if self._disk else self._rows)(first, last, step):
            variance = None if variance is None else variance.reshape(channels, -1)
            pixels = slice(part.start * nx, part.stop * nx)
            yield Block(pixels, data.reshape(channels, -1), valid.reshape(len(valid), -1), variance)

    def _rows(self, first: int, last: int, step: int) -> Iterator[tuple[slice, Planes]]:
        for start in range(first, last, step):
            rows = slice(start, min(start + step, last))
            data, valid, variance = self.part(np.s_[:, rows, :])
            data = data.astype(data.dtype.newbyteorder("="), copy=False)
            if not valid.all():
                data, variance = np.where(valid, data, 0), None if variance is None else np.where(valid, variance, 1)
            yield rows, (data, valid, variance)


_disk_totals: WeakKeyDictionary[DiskVoxels, Totals] = WeakKeyDictionary()


def totals(cube: Cube, progress: Progress | None = None) -> Totals:
    """Sum the cube in one pass. The sums of a cube on disk, which cannot change, are cached."""
    if cube._disk is None:
        return _totals(cube, progress)
    if cube._disk not in _disk_totals:
        _disk_totals[cube._disk] = _totals(cube, progress)
    return _disk_totals[cube._disk]


def _totals(cube: Cube, progress: Progress | None) -> Totals:
    channels, ny, nx = cube.shape
    spectrum, image, pixels = np.zeros(channels), np.zeros(ny * nx), np.zeros(channels, int)
    for block in cube.blocks():
        with np.errstate(over="ignore", invalid="ignore"):
            spectrum += block.data.sum(axis=1, dtype=float)
            image[block.pixels] = block.data.sum(axis=0, dtype=float)
        pixels += block.valid.sum(axis=1, dtype=np.int32)
        if progress is not None:
            progress(block.pixels.stop / image.size)
    return Totals(spectrum, image.reshape(ny, nx), pixels)
