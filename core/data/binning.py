"""Cutting and binning a stored cube."""

import dataclasses
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from astropy.wcs import WCS
from scipy.sparse import csr_array

from unweave.core.arrays import Bools, Floats
from unweave.core.data import limits
from unweave.core.data.bands import (
    channels_in,
    check_channel_count,
    group_channels,
    grouped_axis,
    parse_band,
    parse_width,
)
from unweave.core.data.beams import Smoother, beam_notes, median_beam
from unweave.core.data.block_sums import block_sums
from unweave.core.data.cube import Cube
from unweave.core.data.disk import reuse_freed_memory
from unweave.core.data.gathering import Arrays, CubeBuilder, Tally
from unweave.core.data.on_disk import DiskVoxels
from unweave.core.data.preparation import Preparation
from unweave.core.data.regions import EmptySelectionError, Selection
from unweave.core.data.sky import binned_wcs, pixel_size
from unweave.core.data.spectral import SpectralAxis
from unweave.core.data.stored import StoredCube
from unweave.core.data.units import is_counts, is_density, is_logarithmic, is_surface_brightness, parse_unit
from unweave.core.data.voxels import Planes, Precision, Voxels
from unweave.core.progress import Progress

READ_VOXELS = 2**19


@dataclass(frozen=True, eq=False)
class CubeBinning:
    """How a stored cube becomes a `Cube`: what is kept, and what is binned.

    ``groups`` are the file's channels in each new channel of ``axis``. ``rows`` and ``columns`` are the region's
    bounding box, and ``inside`` its mask there. A bin is ``factor`` pixels a side. ``sums_background`` says that each
    bin sums a background over several of the file's pixels.
    """

    stored: StoredCube
    groups: list[slice]
    axis: SpectralAxis
    rows: slice
    columns: slice
    inside: Bools
    factor: int
    sums_background: bool
    smoother: Smoother | None
    notes: tuple[str, ...]
    _searched: list[Bools] = dataclasses.field(default_factory=list, init=False)

    @classmethod
    def choose(cls, stored: StoredCube, preparation: Preparation) -> "CubeBinning":
        """Turn the user's band, widths and region into whole channels and pixels of the file. No data are read."""
        axis, (count, ny, nx), notes = stored.spectral, stored.shape, []
        channels = channels_in(parse_band(preparation.band, axis), axis) if preparation.band else np.arange(count)
        lo, hi = float(axis.lo.value[channels].min()), float(axis.hi.value[channels].max())
        width, text = None, preparation.channel_width
        if text is None and preparation.spacing == "log":
            text = f"{axis.widths.value[channels[axis.lo.value[channels].argmin()]]:.17g}"
        if text is not None:
            width = parse_width(text, preparation.spacing, axis, lo or float(axis.hi.value[channels].min()))
        groups = group_channels(channels, axis, width)
        check_channel_count(len(groups), [(lo, hi)], axis.unit)
        binned = grouped_axis(axis, groups, log=width is not None and width.log)
        if width is not None and not width.log and abs(np.median(binned.widths.value) / width.value - 1) > 0.005:
            notes.append(f"Channels are {np.median(binned.widths):.5g} wide, a whole number of the file's.")

        native, unit = (pixel_size(stored.wcs), "″") if stored.wcs is not None else (1.0, " of the file's")
        factor = max(1, round(min((preparation.pixel or 0) / native, max(ny, nx))))
        if preparation.pixel and (stored.wcs is None or abs(factor * native / preparation.pixel - 1) > 0.005):
            notes.append(f"Pixels are {factor * native:.4g}{unit} wide: bins hold whole pixels of the file.")
        rows, columns, inside = _region_box(preparation.region, stored)
        smoother = Smoother.choose(stored, channels) if preparation.common_beam else None
        notes += beam_notes(stored, channels, smoother)
        sums = factor > 1 and preparation.background not in (None, "none") and not is_surface_brightness(stored.unit)
        return cls(stored, groups, binned, rows, columns, inside, factor, sums, smoother, tuple(notes))

    @property
    def pixel(self) -> float:
        """A bin's size, as ``--pixel`` takes it."""
        return self.factor * (pixel_size(self.stored.wcs) if self.stored.wcs is not None else 1.0)

    @property
    def shape(self) -> tuple[int, int, int]:
        ny, nx = self.inside.shape
        return len(self.groups), -(-ny // self.factor), -(-nx // self.factor)

    def centers(self) -> tuple[Floats, Floats]:
        """The x of each column and the y of each row of bins, in the file's pixels."""
        x, y = ((np.arange(side) + 0.5) * self.factor - 0.5 for side in self.shape[:0:-1])
        return x + self.columns.start, y + self.rows.start

    @property
    def wcs(self) -> WCS | None:
        wcs = self.stored.wcs
        return None if wcs is None else binned_wcs(wcs, self.columns.start, self.rows.start, self.factor)

    def cube(self, exposure: Floats | None, progress: Progress) -> Cube:
        """Read the cube once, a few channels at a time. Pixels without exposure are masked."""
        stored, notes = self.stored, list(self.notes)
        stays = self._stays_in_file()
        reuse_freed_memory()
        covered = self.covered(lambda _: progress(0))
        field = block_sums(self.inside, self.factor) > 0
        if exposure is not None:
            field &= exposure > 0
        (data, valid, variance), tally = self._gathered(field, covered, stays, progress)
        if not tally.valid:
            raise EmptySelectionError(
                "Every value is blank or flagged as bad. Choose another band (--band), region (--region) "
                "or extension (--extension)."
            )

        unit, counts = stored.unit, is_counts(stored.unit) and variance is None
        if not unit and tally.whole and stored.may_be_counts and stored.spectral.kind == "energy" and variance is None:
            unit, counts = "count", True
            notes.append("The file gives no unit. Its values are whole numbers, and were taken as photon counts.")
        elif not unit:
            notes.append("The file gives no unit. Its values are taken as amounts per channel and pixel.")
        elif parse_unit(unit) is None:
            spectral = "densities along the spectral axis" if is_density(unit) else "amounts per channel"
            sky = "solid angle" if is_surface_brightness(unit) else "pixel"
            notes.append(f'The unit "{unit}" is not a standard one. Its values are taken as {spectral}, per {sky}.')
        if is_logarithmic(unit):
            notes.append(
                f'Warning: values in "{unit}" are logarithms, in which components do not add up. Convert them first.'
            )
        if masked := len(data) * int(np.count_nonzero(field)) - tally.valid:
            notes.append(f"{masked:,} blank or flagged values are masked.")
        beam = self.smoother.beam if self.smoother else median_beam(stored, np.r_[tuple(self.groups)])
        observation = stored.observation.changed(beam=beam) if beam else stored.observation
        counts = counts and self.smoother is None
        filled = None
        if counts and tally.whole and self.factor > 1:
            filled = block_sums(covered, self.factor) / self.factor**2
        elif self.sums_background:
            notes += self._short_bins(covered)
        frames = stored.frames.binned(self.columns.start, self.rows.start, self.factor)
        cube = Cube(data, valid, self.axis, variance, self.wcs, unit, is_density(unit), counts)
        return replace(cube, observation=observation, notes=tuple(notes), filled=filled, frames=frames)

    @cached_property
    def _voxels(self) -> Voxels:
        return self.stored.voxels.cropped(self.rows, self.columns)

    @cached_property
    def _joined(self) -> bool:
        """Whether any channels or pixels are binned together."""
        return self.factor > 1 or any(group.stop - group.start > 1 for group in self.groups)

    @cached_property
    def _precisions(self) -> tuple[Precision, Precision]:
        return self.stored.voxels.precisions()

    def _stays_in_file(self) -> bool:
        """Whether the cube is large and unbinned, and so is read from its file as needed.

        A cube that has to be built in memory or in a temporary file, and is too large for that, is refused.
        """
        dtype, noise_dtype = self._precisions
        size = np.dtype(dtype).itemsize + (self._voxels.noise is not None) * np.dtype(noise_dtype).itemsize
        as_it_is = not self._joined and self.smoother is None and self._voxels.in_files
        if as_it_is and math.prod(self.shape) * size > limits.held_bytes() and limits.fits_on_disk(self.shape):
            return True
        limits.check_fits(self.shape, 1 + size, self.factor, self.pixel / self.factor)
        return False

    def _short_bins(self, covered: Bools) -> list[str]:
        """A warning if some bins are partly empty, since they then hold less background than the fit gives them."""
        pixels = block_sums(covered, self.factor)
        if not (short := np.count_nonzero((pixels > 0) & (pixels < 0.9 * pixels.max()))):
            return []
        return [
            f"Warning: {short:,} bins are only partly filled, at an edge or around masked pixels. They lack part of "
            "the background, so the maps are too low there. Leave them out of any flux, or use the file's own pixels."
        ]

    def _gathered(self, field: Bools, covered: Bools, stays: bool, progress: Progress) -> tuple[Arrays, Tally]:
        """The data, mask and variance, from one pass. If the cube `stays` in its file, only the mask is kept."""
        dtype, noise_dtype = self._precisions
        builder = None if stays else CubeBuilder(self.shape, dtype, None if self._voxels.noise is None else noise_dtype)
        tally = builder.tally if builder else Tally(self.shape[1:])
        for batch in self._batches():
            groups = self.groups[batch]
            if self._joined:
                values, valid, variance = self._binned(groups, covered)
            else:
                values, valid, variance = self._read(slice(groups[0].start, groups[-1].stop), dtype, noise_dtype)
            valid &= field
            if builder:
                builder.add(batch, (values, valid, variance))
            else:
                tally.add(values, valid)
            progress(batch.stop / len(self.groups))
        if builder:
            return builder.arrays(), tally
        channels = np.array([group.start for group in self.groups])
        return DiskVoxels(self._voxels, channels, tally.footprint, dtype, noise_dtype, tally.uniform).arrays(), tally

    @property
    def _planes_a_read(self) -> int:
        return 1 if self.smoother else max(1, READ_VOXELS // self.inside.size)

    def _batches(self) -> list[slice]:
        """Runs of groups that are neighbours in the file, and small enough to read at once."""
        most, batches = self._planes_a_read, [slice(0, 1)]
        for index, group in enumerate(self.groups[1:], 1):
            start = batches[-1].start
            if group.start == self.groups[index - 1].stop and group.stop - self.groups[start].start <= most:
                batches[-1] = slice(start, index + 1)
            else:
                batches.append(slice(index, index + 1))
        return batches

    def _pieces(self, channels: slice) -> list[slice]:
        most = self._planes_a_read
        return [slice(start, min(start + most, channels.stop)) for start in range(channels.start, channels.stop, most)]

    def _read(self, channels: slice, dtype: Precision, noise_dtype: Precision) -> Planes:
        if self.smoother is None:
            values, valid, variance = self._voxels.read((channels,), dtype, noise_dtype)
            return values, valid & self.inside, variance
        # What lies just outside a region is smoothed into it.
        reach, cuts = self.smoother.reach(channels), (self.rows, self.columns)
        wider = [slice(max(cut.start - reach, 0), cut.stop + reach) for cut in cuts]
        values, valid, variance = self.stored.voxels.read((channels, *wider), dtype, noise_dtype)
        self.smoother.apply(channels, values, valid, variance)
        box = (
            np.s_[:],
            *(slice(cut.start - wide.start, cut.stop - wide.start) for cut, wide in zip(cuts, wider, strict=True)),
        )
        return values[box], valid[box] & self.inside, None if variance is None else variance[box]

    def covered(self, progress: Progress) -> Bools:
        """The file's pixels that go into the bins: the region's, and when binning only those with a valid channel."""
        if not self._searched:
            self._searched.append(self._covered(progress) if self._joined else self.inside)
        return self._searched[0]

    def _covered(self, progress: Progress) -> Bools:
        covered, dtype = np.zeros_like(self.inside), self._precisions[0]
        for batch in self._batches():
            for piece in self._pieces(slice(self.groups[batch][0].start, self.groups[batch][-1].stop)):
                covered |= self._voxels.read((piece,), dtype)[1].any(axis=0) & self.inside
                if (covered == self.inside).all():
                    return covered
            progress(batch.stop / len(self.groups))
        return covered

    def _binned(self, groups: list[slice], covered: Bools) -> Planes:
        """Values, validity and variance, each (len(groups), ny, nx), from the valid voxels v of each bin:

          value = N × Σ w v / Σ w,    variance = N² × Σ w² var(v) / (Σ w)²

        For a density w is the channel's width, and otherwise 1. N is the number of the bin's channels (1 for a density)
        times that of its `covered` pixels (1 for a surface brightness). So a sum is scaled up for masked voxels, which
        would otherwise put a dip in that one spectrum and make a false component.
        """
        unit, widths = self.stored.unit, self.stored.spectral.widths.value
        density = is_density(unit)
        sums = np.zeros((3, len(groups), *self.shape[1:]))
        owner = np.repeat(np.arange(len(groups)), [group.stop - group.start for group in groups])
        for piece in self._pieces(slice(groups[0].start, groups[-1].stop)):
            values, valid, variance = self._read(piece, np.float64, np.float64)
            owners = owner[piece.start - groups[0].start :][: len(values)]
            reached = np.arange(owners[0], owners[-1] + 1)
            weight = (owners == reached[:, None]) * (widths[piece] if density else 1.0)
            for total, term, scale in zip(sums, (valid, values, variance), (weight, weight, weight**2), strict=True):
                if term is not None:
                    planes = block_sums(term if valid.all() else np.where(valid, term, 0), self.factor)
                    total[reached] += (
                        csr_array(scale).dot(planes.reshape(len(planes), -1)).reshape(-1, *total.shape[1:])
                    )
        weights, total, noise = sums
        full = np.ones((len(groups), 1, 1)) if density else np.bincount(owner)[:, None, None].astype(float)
        if not is_surface_brightness(unit):
            full = full * block_sums(covered, self.factor)
        scale = np.divide(full, weights, out=np.full_like(weights, np.nan), where=weights > 0)
        return total * scale, weights > 0, None if self._voxels.noise is None else noise * scale**2


def _region_box(region: str | None, stored: StoredCube) -> tuple[slice, slice, Bools]:
    """The rows and columns that hold the region, and its mask within them."""
    _, ny, nx = stored.shape
    if region is None:
        return slice(0, ny), slice(0, nx), np.broadcast_to(True, (ny, nx))
    selection = Selection.parse(region, stored.wcs, stored.frames)
    mask = selection.mask(np.arange(nx, dtype=float), np.arange(ny, dtype=float))
    if not mask.any():
        raise EmptySelectionError("The region (--region) leaves no pixel of the cube. Check its coordinates and frame.")
    if not selection.included:
        return slice(0, ny), slice(0, nx), mask
    rows, columns = (slice(int(kept[0]), int(kept[-1]) + 1) for kept in map(np.flatnonzero, (mask.any(1), mask.any(0))))
    return rows, columns, mask[rows, columns]
