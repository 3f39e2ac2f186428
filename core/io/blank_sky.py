"""A background from a blank-sky event list, scaled as CIAO's blanksky prescribes.

Each event weighs its chip's BKGSCALn, times the ratio of the exposures if BKGMETH is "particle-rate". Without those
cards, or for several lists, the weight is the ratio of the exposures.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from unweave.core.arrays import Bools, Floats, Ints
from unweave.core.data.cube import Cube
from unweave.core.data.event_binning import EventBinning
from unweave.core.data.event_grid import SIDES, choose_grid
from unweave.core.data.events import Events
from unweave.core.data.folding import Rmf
from unweave.core.data.missions import same_instrument
from unweave.core.data.partly_exposed import live_pixels, trimmed
from unweave.core.data.regions import EmptySelectionError
from unweave.core.data.regridding import resample
from unweave.core.data.sky import pixel_size
from unweave.core.data.smooth_background import band_weights, smoothed_images
from unweave.core.errors import InputError
from unweave.core.instrument.channel_images import ChannelImages
from unweave.core.io.event_file import choose_events, event_hdus, read_events
from unweave.core.io.files import InputFile, cancellable, reading
from unweave.core.io.fits_file import read_hdus
from unweave.core.io.header import Header
from unweave.core.progress import Progress


@dataclass(frozen=True, eq=False)
class BlankSky:
    """``events`` has each event's chip as its tag, if the list names them."""

    events: Events
    header: Header

    @classmethod
    def read(cls, path: str, energy_scale: str | None, rmf: Rmf | None, progress: Progress) -> "BlankSky":
        with cancellable(progress) as report:
            file = InputFile(path, lambda: report(0))
            with reading(file.name):
                hdus = read_hdus(file) if file.format == "fits" else []
                if not (tables := event_hdus(hdus)):
                    raise InputError(
                        f"The blank-sky file {file.name} (--background) must be an event list, like the observation."
                    )
                hdu = choose_events(tables, hdus)
                # Its events come from many observations, so good times say nothing of them.
                events = read_events(hdus, hdu, energy_scale, rmf, report, tag="CCD_ID", good_times=False)
                return cls(events, hdu.header.over(hdus[0].header))

    def background(
        self, cube: Cube, binning: EventBinning, notes: list[str], progress: Progress
    ) -> tuple[Floats, ChannelImages | None]:
        """The mean spectrum of a pixel; and smoothed counts in every voxel, if the list is on the cube's sky."""
        name, blank = self.events.name, self.events
        if (blank.wcs is None) != (cube.wcs is None):
            raise InputError(
                f"The pixels of {name} (--background) cannot be compared: one file has no sky coordinates."
            )
        # BKGSCAL matches one observation, and which of several is not known.
        tailored = len(binning.lists) == 1 and any(key.startswith("BKGSCAL") for key in self.header)
        scales, way = self._scales(cube.observation.exposure, tailored=tailored)
        part, field = self._field(binning, progress)
        where = "its own field"
        if tailored and cube.wcs is not None and part.wcs is not None:
            # Chips differ in their background, so only those under the cube count.
            under = cube.footprint & (resample(1.0 * field[None], part.wcs, cube.wcs, cube.shape[1:])[0] > 0.99)
            assert binning.lists[0].wcs is not None
            if under.sum() > cube.footprint.sum() / 2 and (moved := blank.on_pixels_of(binning.lists[0].wcs, progress)):
                part, field, where = replace(binning, lists=[moved]), under, "the cube's pixels"
        counts = _counts_by_chip(part, field, len(scales), progress)
        used = scales[counts.any(axis=1)]
        if not len(used):
            raise InputError(f"The blank-sky file {name} (--background) holds no events of the band in the field.")
        if not any(same_instrument(blank.observation, events.observation) for events in binning.lists):
            notes.append(f"Warning: the blank-sky file {name} is from another instrument than the observation.")
        factors = f"{used[0]:.4g}" if np.ptp(used) == 0 else f"{used.min():.4g} to {used.max():.4g}, chip by chip"
        notes.append(f"The background starts from {name} in {where} × {factors} ({way}). Its level is fitted.")
        spectrum = scales @ counts / field.sum() * (binning.grid.pixel / part.grid.pixel) ** 2
        if part.grid is not binning.grid:
            return spectrum, None
        bands, live = band_weights(counts.sum(axis=0)), live_pixels(replace(cube, filled=None))
        images = _band_images(part, bands, scales, progress) * field
        shapes = smoothed_images(images, live * field, float(used.mean()), live_pixels(cube))
        return spectrum, ChannelImages(bands * spectrum * field.sum(), shapes)

    def _field(self, binning: EventBinning, progress: Progress) -> tuple[EventBinning, Bools]:
        """The list in the cube's channels, on a grid of its own, and its fully exposed pixels there."""
        blank = self.events
        # Only the area of its field matters, so it need not be as finely binned as a small part of the observation.
        extent = float(np.ptp(blank.survey.core.reshape(2, 2), axis=0).max())
        pixel = max(binning.grid.pixel, extent / SIDES[1] * (1 if blank.wcs is None else pixel_size(blank.wcs)))
        try:
            part = EventBinning([blank], binning.channels, choose_grid([blank], binning.channels, pixel, None), None)
            return part, trimmed(part.cube(None, progress), progress).footprint
        except EmptySelectionError:
            raise InputError(f"The blank-sky file {blank.name} (--background) holds no events of the band.") from None

    def _scales(self, exposure: float | None, *, tailored: bool) -> tuple[Floats, str]:
        """The factors from the blank sky's counts to the observation's, and words for where they came from.

        There is one for each of ACIS's ten chips, or one for all. It is BKGSCAL if the file is `tailored` to the
        observation, and otherwise the ratio of the exposures. With BKGMETH = particle-rate it is their product.
        """
        header, name = self.header, self.events.name
        stated = {key[7:]: header.positive(key) for key in header if tailored and re.fullmatch(r"BKGSCAL[\dE]?", key)}
        stated = {chip: scale for chip, scale in stated.items() if scale}
        by_rate = header.text("BKGMETH").lower() == "particle-rate"
        chips = [str(chip) for chip in range(10)] if self.events.tags is not None else list(stated)[:1] or [""]
        if self.events.tags is None and len(set(stated.values())) > 1:
            raise InputError(f"{name} has a BKGSCAL for each chip, and no CCD_ID column. Make it again with that one.")
        scales = []
        for chip in chips:
            scale = stated.get(chip) or stated.get("E") or stated.get("")
            if scale is None or by_rate:
                # The blank skies of the chips were taken for different times.
                own = header.positive(f"EXPOSUR{chip}", f"LIVTIME{chip}") or self.events.observation.exposure
                if stated and not by_rate and not (exposure and own):
                    scale = float(np.mean([each for each in stated.values() if each]))
                elif exposure and own:
                    scale = (scale or 1) * exposure / own
                else:
                    raise InputError(
                        f"The blank-sky file {name} cannot be scaled: it or the observation has no EXPOSURE card."
                    )
            scales.append(scale)
        ways = ["its BKGSCAL"] * bool(stated) + ["the ratio of the exposures"] * (by_rate or not stated)
        return np.array(scales), " and ".join(ways)


def _binned(binning: EventBinning, chips: int, progress: Progress) -> Iterator[tuple[Ints, Ints, Ints]]:
    """The chips, channels and pixels of the events of the binning's one list, a part at a time."""
    (events,) = binning.lists
    tags = None if events.tags is None else events.tags.chunks()
    for x, y, energy in events.store.chunks(progress):
        chip = np.zeros(len(x)) if tags is None else np.nan_to_num(next(tags)[0]).clip(0, chips - 1)
        pixel, channel = binning.grid.index(x, y), binning.channels.index(energy)
        kept = (pixel >= 0) & (channel >= 0)
        yield chip[kept].astype(int), channel[kept], pixel[kept]


def _counts_by_chip(binning: EventBinning, field: Bools, chips: int, progress: Progress) -> Floats:
    """(chips, channels): the events in these pixels."""
    counts = np.zeros((chips, len(binning.channels.lo)))
    for chip, channel, pixel in _binned(binning, chips, progress):
        np.add.at(counts, (chip, channel), field.ravel()[pixel])
    return counts


def _band_images(binning: EventBinning, bands: Floats, scales: Floats, progress: Progress) -> Floats:
    """(bands, ny, nx): the events, each with the scale of its chip and the weights of its channel."""
    images = np.zeros((len(bands), *binning.grid.shape))
    for chip, channel, pixel in _binned(binning, len(scales), progress):
        for image, weights in zip(images, bands, strict=True):
            image += np.bincount(pixel, weights[channel] * scales[chip], image.size).reshape(image.shape)
    return images
