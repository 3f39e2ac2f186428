"""Files that have been read once, and can be prepared many times."""

import threading
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import astropy.units as u
import numpy as np

from unweave.core.data.bands import span_text, unit_suffix
from unweave.core.data.binning import CubeBinning
from unweave.core.data.cube import Cube, Observation
from unweave.core.data.event_binning import EventBinning, Sketch
from unweave.core.data.events import Events
from unweave.core.data.folding import Arf, Rmf, mean_response
from unweave.core.data.paths import expanded
from unweave.core.data.preparation import FILE_LISTS, Preparation, Source, names_psf_file
from unweave.core.data.region_syntax import is_region_text
from unweave.core.data.regions import frames_in
from unweave.core.data.response import Response
from unweave.core.data.spectral import SpectralAxis
from unweave.core.data.stored import StoredCube
from unweave.core.errors import InputError
from unweave.core.io import example
from unweave.core.io.background import resolved_background, with_background
from unweave.core.io.background_model import read_background_model
from unweave.core.io.checksums import verify_file
from unweave.core.io.contents import Contents, Input, read_contents
from unweave.core.io.exposure_file import read_exposure_map
from unweave.core.io.gammapy_dataset import UNUSED_RESPONSES
from unweave.core.io.psf_file import read_psf
from unweave.core.io.region_file import region_text
from unweave.core.io.response_file import read_arf, read_rmf
from unweave.core.io.telescope import Telescope
from unweave.core.notes import typed
from unweave.core.progress import Progress

T = TypeVar("T")
# Fewer events than this are binned before anyone would miss a sketch.
SKETCH_ABOVE_EVENTS = 4_000_000


def absolute(name: str | Path) -> str:
    """A name that means the same file from any folder."""
    text = str(name)
    try:
        return text if text.startswith(example.PREFIX) else str(expanded(text).resolve())
    except (OSError, ValueError, RuntimeError):
        raise InputError(f"{text!r} is not a usable file name.") from None


def _stamps(files: tuple[str, ...]) -> list[tuple[int, int] | None]:
    """The size and date of each file, or None if it is not there."""
    stamps: list[tuple[int, int] | None] = []
    for name in files:
        try:
            status = Path(name).stat()
            stamps.append((status.st_size, status.st_mtime_ns))
        except OSError:
            stamps.append(None)
    return stamps


def _with_arf_exposure(contents: Contents, arfs: list[Arf], notes: list[str]) -> Contents:
    """A file without an exposure time takes that of its own ARF, which CIAO writes into it."""
    parts: tuple[Events | StoredCube, ...] = contents.lists if contents.cube is None else (contents.cube,)
    if len(parts) != len(arfs):
        return contents
    timed = []
    for part, arf in zip(parts, arfs, strict=True):
        if part.observation.exposure is None and (seconds := arf.observation.exposure):
            notes.append(f"The file gives no exposure, so that of {arf.name} was taken: {seconds:,.0f} s (--exposure).")
            part = replace(part, observation=part.observation.changed(exposure=seconds))
        timed.append(part)
    cube = next((part for part in timed if isinstance(part, StoredCube)), None)
    return replace(contents, cube=cube, lists=tuple(part for part in timed if isinstance(part, Events)))


class Opened:
    """An observation that has been read and not yet binned. It keeps what it read, so that it can be binned again."""

    def __init__(self, files: tuple[Input, ...], preparation: Preparation, progress: Progress) -> None:
        if not files:
            raise InputError("No file was given. Choose a cube or an event list.")
        self._inputs = tuple(absolute(each) if isinstance(each, str) else each for each in files)
        self.files = tuple(each for each in self._inputs if isinstance(each, str))
        if len(set(self.files)) < len(self.files):
            raise InputError("The same file is given twice, which would count it twice. Leave one out.")
        self._companions: dict[tuple[object, str], tuple[object, Any]] = {}
        self._asked = preparation
        self._lock = threading.RLock()
        self._read(self._resolved(preparation), progress)

    @property
    def headers(self) -> dict[str, str]:
        """The text of each header, by the name of its HDU."""
        return self._contents.headers

    @cached_property
    def defaults(self) -> Preparation:
        """The preparation that the files were opened with, with the band, width and pixel filled in."""
        with self._lock:
            return self._with_defaults(self._asked)

    def _with_defaults(self, asked: Preparation) -> Preparation:
        resolved = self._resolved(asked)
        contents = self._current(resolved, lambda _: None)
        if contents.cube is None:
            chosen = EventBinning.choose(contents.lists, resolved, lambda _: None).preparation
            return asked.changed(**{key: getattr(chosen, key) for key in ("band", "channel_width", "spacing", "pixel")})
        binning = CubeBinning.choose(self._stored(contents.cube, resolved), resolved)
        axis, widths = binning.axis, binning.axis.widths.value
        # Uneven channels have no width that would leave them as they are.
        width = f"{widths[0]:.8g}{unit_suffix(axis.unit)}" if np.ptp(widths) < 1e-3 * widths[0] else None
        return asked.changed(
            band=asked.band or span_text(axis.lo.value.min(), axis.hi.value.max(), axis.unit),
            channel_width=asked.channel_width or (None if asked.spacing == "log" else width),
            pixel=asked.pixel or float(f"{binning.pixel:.6g}"),
        )

    def prepare(self, preparation: Preparation, progress: Progress | None = None) -> Cube:
        """The cube that this preparation makes. Files are read again only if they, or the way to read them, changed."""
        with self._lock:
            return self._prepare(self._resolved(preparation), progress or (lambda _: None))

    def sketch(self, preparation: Preparation, progress: Progress) -> Sketch | None:
        """A first look at what `prepare` will make of a long event list; None for anything else."""
        with self._lock:
            resolved = self._resolved(preparation)
            lists = self._current(resolved, progress).lists
            if sum(map(len, lists)) <= SKETCH_ABOVE_EVENTS:
                return None
            return EventBinning.choose(lists, resolved, progress).sketch()

    def _prepare(self, preparation: Preparation, progress: Progress) -> Cube:
        contents = self._current(preparation, progress)
        notes: list[str] = []
        arfs = [self._arf(name) for name in preparation.arf]
        psf_files = [name for name in [preparation.psf] if name and names_psf_file(name)]
        telescope = Telescope(
            arfs,
            [self._rmf(name) for name in preparation.rmf],
            [self._companion(read_exposure_map, name) for name in preparation.exposure_map],
            [self._companion(read_background_model, name) for name in preparation.background_model],
            self._companion(read_psf, psf_files[0]) if psf_files else preparation.psf,
            contents.dataset,
        )
        contents = _with_arf_exposure(contents, arfs, notes)
        regions = [text for text in (preparation.region, preparation.background) if text and is_region_text(text)]
        frames = {frame for text in regions for frame in frames_in(text)}
        binning: EventBinning | CubeBinning
        if contents.cube is None:
            binning = EventBinning.choose(contents.lists, preparation, lambda _: progress(0))
            preparation = binning.preparation
            if "image" in frames:
                notes.append("Warning: the region's image coordinates were taken as the events' X and Y.")
            observations = [events.observation for events in contents.lists]
            response = self._response(preparation, binning.channels.axis, observations, notes)
        else:
            stored = self._stored(contents.cube, preparation, notes)
            binning = CubeBinning.choose(stored, preparation)
            if "" in frames and not np.array_equal(stored.frames.matrix(""), stored.frames.image):
                notes.append("The region names no frame, so it is in physical coordinates, as DS9 and CIAO take it.")
            grouping = stored.spectral, binning.groups
            response = self._response(preparation, binning.axis, [stored.observation], notes, grouping)
        cube = telescope.cube(binning, response, notes, progress)
        cube = with_background(cube, binning, preparation, telescope.exposures, notes, lambda _: progress(1))
        if self.files == (example.EVENTS,) and preparation.arf == (example.ARF,):
            notes = [example.NOTE, *(note for note in typed(notes) if note.code != "response-date")]
        for name in (
            *preparation.arf,
            *preparation.rmf,
            *preparation.exposure_map,
            *preparation.background_model,
            *psf_files,
        ):
            notes += self._companion(verify_file, example.located(name))
        every = dict.fromkeys((*contents.notes, *cube.notes, *notes))
        if preparation.exposure_map:
            every.pop(UNUSED_RESPONSES, None)
        ordered = sorted(typed(every), key=lambda note: note.severity != "warning")
        source = Source(files=self.files, preparation=preparation) if self.files == self._inputs else None
        return replace(cube, source=source, notes=tuple(ordered))

    def _resolved(self, preparation: Preparation) -> Preparation:
        """The preparation with absolute paths, regions as text, and blank text as no choice."""
        blank = {key: None for key, value in preparation if isinstance(value, str) and not value.strip()}
        preparation = example.with_example_arf(self.files, preparation.changed(**blank))
        if preparation.pixel is not None and not 1e-9 < preparation.pixel < 1e9:
            raise InputError(
                f"The pixel size (--pixel) must be a positive number of arcseconds, not {preparation.pixel:g}."
            )
        return preparation.changed(
            region=preparation.region and region_text(preparation.region),
            background=resolved_background(preparation.background),
            psf=absolute(psf) if (psf := preparation.psf) and names_psf_file(psf) else psf,
            **{key: tuple(map(absolute, getattr(preparation, key))) for key in FILE_LISTS},
        )

    def _reading_options(self, preparation: Preparation, by_rmf: bool) -> tuple[object, ...]:
        """The options that decide how the files are read. When they change, the files are read again."""
        how = preparation.extension, preparation.axes, preparation.spectral_axis, preparation.energy_scale
        stated = preparation.medium, preparation.beam, preparation.unit, preparation.exposure
        return (*how, *stated, preparation.noise_kind, preparation.mask_bits, preparation.rmf if by_rmf else ())

    def _read(self, preparation: Preparation, progress: Progress) -> None:
        stamps = _stamps(self.files)
        contents = read_contents(self._inputs, preparation, [self._rmf(name) for name in preparation.rmf], progress)
        self._stamps = stamps
        self._by_rmf = any(events.by_rmf for events in contents.lists)
        self._contents, self._read_as = contents, self._reading_options(preparation, self._by_rmf)

    def _current(self, preparation: Preparation, progress: Progress) -> Contents:
        """The files' contents, read again if a file or a reading option has changed."""
        replaced = any(now not in (None, then) for now, then in zip(_stamps(self.files), self._stamps, strict=True))
        if replaced or self._reading_options(preparation, self._by_rmf) != self._read_as:
            self._read(preparation, progress)
        return self._contents

    def _rmf(self, name: str) -> Rmf:
        return self._companion(read_rmf, example.located(name))

    def _arf(self, name: str) -> Arf:
        return self._companion(read_arf, example.located(name))

    def _companion(self, read: Callable[[str], T], path: str | Path) -> T:
        """A response or an exposure map, read once, and again if its file has been replaced."""
        name = str(path)
        (stamp,), key = _stamps((name,)), (read, name)
        if key not in self._companions or stamp not in (None, self._companions[key][0]):
            self._companions[key] = stamp, read(name)
        found: T = self._companions[key][1]
        return found

    def _stored(self, cube: StoredCube, preparation: Preparation, notes: list[str] | None = None) -> StoredCube:
        """A cube without energies takes those of an RMF with as many channels."""
        if cube.spectral.kind != "channel":
            return cube
        notes = [] if notes is None else notes
        rmf = self._rmf(preparation.rmf[0]) if preparation.rmf else None
        if rmf is None or len(rmf.channel_lo) != len(cube.spectral) or (rmf.channel_hi <= rmf.channel_lo).any():
            notes.append("The file does not describe its channels, so they are numbered from 0 (--spectral-axis).")
            return cube
        notes.append(f"The file does not describe its channels. They were taken to be those of {rmf.name}.")
        return replace(cube, spectral=SpectralAxis.from_edges(rmf.channel_lo, rmf.channel_hi, u.keV, "energy"))

    def _response(
        self,
        preparation: Preparation,
        axis: SpectralAxis,
        observations: list[Observation],
        notes: list[str],
        grouping: tuple[SpectralAxis, list[slice]] | None = None,
    ) -> Response | None:
        count = len(observations)
        for kind, names in (("ARF", preparation.arf), ("RMF", preparation.rmf)):
            if len(names) not in (0, 1, count):
                wanted = "one" if count == 1 else f"one for each of the {count} event lists, in their order"
                raise InputError(f"{len(names)} {kind}s were given (--{kind.lower()}). Give {wanted}.")
            if len(names) == 1 < count:
                notes.append(f"Warning: one {kind} serves all {count} lists. Each should bring its own.")
        if not preparation.arf and not preparation.rmf:
            return None
        arfs, rmfs = [self._arf(name) for name in preparation.arf], [self._rmf(name) for name in preparation.rmf]
        return mean_response(arfs, rmfs, axis, observations, notes, grouping)
