"""The background of a cube: found in the data, or measured in a region or a blank-sky file."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from unweave.core.arrays import Bools, Floats
from unweave.core.data.binning import CubeBinning
from unweave.core.data.cube import FLAT_BACKGROUND, Cube, totals
from unweave.core.data.event_binning import EventBinning, selection_on
from unweave.core.data.event_grid import choose_grid
from unweave.core.data.partly_exposed import WHOLE, live_pixels, masked, trimmed
from unweave.core.data.paths import expanded
from unweave.core.data.preparation import Preparation
from unweave.core.data.region_syntax import is_region_text
from unweave.core.data.regions import EmptySelectionError
from unweave.core.data.regridding import Binning, Pixels
from unweave.core.data.sky import pixel_size
from unweave.core.data.units import is_surface_brightness, parse_unit
from unweave.core.errors import InputError
from unweave.core.instrument.channel_images import ChannelImages
from unweave.core.instrument.instrument import Background
from unweave.core.io.background_model import model_values
from unweave.core.io.blank_sky import BlankSky
from unweave.core.io.contents import read_contents
from unweave.core.io.exposure_file import regridded_exposure
from unweave.core.io.files import is_text, reading
from unweave.core.io.header import Header
from unweave.core.io.region_file import is_region_table, region_text
from unweave.core.io.response_file import read_rmf
from unweave.core.io.template import BACKGROUND, Template
from unweave.core.progress import Progress

# Fewer background events a channel than this give a visibly noisy spectrum.
FEW_EVENTS = 10


def resolved_background(text: str | None) -> str | None:
    """The choice as it is stored: "auto", "none", a region as text, or the absolute path of a blank-sky file."""
    if text is None or is_region_text(text):
        return text
    if text.lower() in ("auto", "none"):
        return text.lower()
    path = expanded(text).absolute()
    with reading(path.name):
        if not path.is_file():
            raise InputError(
                f"There is no file {path}. The background (--background) is auto, none, a region or a blank-sky file."
            )
        return region_text(path) if is_text(path) or is_region_table(path) else str(path.resolve())


def with_background(
    cube: Cube,
    binning: EventBinning | CubeBinning,
    preparation: Preparation,
    maps: Sequence[Template],
    notes: list[str],
    progress: Progress,
) -> Cube:
    """The cube with the background that the preparation asks for, and with its partly exposed pixels masked.

    By default, event lists without a background model get a flat one, to be found in the data, and cubes get none.
    """
    choice = preparation.background or (
        "auto" if isinstance(binning, EventBinning) and not cube.instrument.backgrounds else "none"
    )
    if choice == "none":
        return replace(cube, background=None)
    if choice == "auto":
        notes.append(FLAT_BACKGROUND)
        return trimmed(replace(cube, background="flat"), progress)
    cube = trimmed(replace(cube, background=None), progress)
    if is_region_text(choice):
        if cube.instrument.backgrounds:
            raise InputError(
                "The background region (--background) holds the counts of the background model too, which would be "
                "taken off twice. Use --background auto beside the model, or leave one of them out."
            )
        spectrum = _from_region(cube, binning, preparation.changed(region=choice), maps, notes, progress)
        return replace(cube, background=spectrum)
    if isinstance(binning, EventBinning):
        rmf = read_rmf(preparation.rmf[0]) if preparation.rmf else None
        blank = BlankSky.read(choice, preparation.energy_scale, rmf, progress)
        spectrum, values = blank.background(cube, binning, notes, progress)
    else:
        spectrum, values = _from_blank_cube(cube, binning, choice, preparation, notes, progress)
    if cube.counts and spectrum.sum() > 1.05 * _mean_spectrum(cube, progress)[0].sum():
        notes.append("Warning: the scaled blank sky is brighter than the observation. Check both exposure times.")
    values = values or ChannelImages.of_product(spectrum, live_pixels(cube))
    return replace(cube, background=spectrum, blank_sky=Background(Path(choice).name, values))


def _mean_spectrum(cube: Cube, progress: Progress) -> tuple[Floats, int]:
    """The mean over the valid pixels of each channel, and the number of pixels."""
    sums = totals(cube, progress)
    return sums.spectrum / np.maximum(sums.pixels, 1), int(sums.pixels.max())


def _whole_spectrum(
    part: EventBinning | CubeBinning, exposure: Floats | None, known: Bools | None, progress: Progress
) -> tuple[Floats, int]:
    """The mean spectrum of a fully exposed pixel of `part`, and the number of such pixels.

    `known` marks pixels that are already known to be partly exposed.
    """
    cube = part.cube(exposure, progress)
    cube = cube if cube.exposure is not None else replace(cube, exposure=exposure)
    if known is not None and (cube.footprint & ~known).any():
        cube = masked(cube, known)
    if cube.exposure_map is not None and (whole := live_pixels(replace(cube, filled=None)) >= WHOLE).any():
        cube = masked(cube, ~whole)
    cube = trimmed(cube, progress)
    spectrum, pixels = _mean_spectrum(cube, progress)
    # Bins that a region cuts are left where they are most of it, or where the background is faint.
    share = 1.0 if cube.filled is None else float(cube.filled[cube.footprint].mean())
    return spectrum / share, max(1, round(pixels * share))


def _partly_exposed(cube: Cube, binning: EventBinning | CubeBinning, part: EventBinning | CubeBinning) -> Bools | None:
    """The pixels of `part` that the cube masks as partly exposed. They are easier to find in the whole field."""
    if cube.trim is None:
        return None
    factor = binning.grid.factor if isinstance(binning, EventBinning) else binning.factor
    columns, rows = (
        np.clip(np.floor((there - here[0]) / factor + 0.5), -1, len(here)).astype(int) + 1
        for there, here in zip(part.centers(), binning.centers(), strict=True)
    )
    return np.asarray(np.pad(cube.trim.pixels, 1)[np.ix_(rows, columns)])


def _exposure(maps: Sequence[Template], part: Binning, progress: Progress) -> Floats | None:
    """The sum of the exposure maps on the pixels of `part`, or None unless they cover it all."""
    if not maps or part.wcs is None:
        return None
    pixels = Pixels.of(part, progress)
    reached = np.any([each.regridding(pixels).coverage > 0 for each in maps], axis=0) | (pixels.filled(None) == 0)
    return (
        np.sum([regridded_exposure(each, pixels, progress).image for each in maps], axis=0) if reached.all() else None
    )


def _from_region(
    cube: Cube,
    binning: EventBinning | CubeBinning,
    preparation: Preparation,
    maps: Sequence[Template],
    notes: list[str],
    progress: Progress,
) -> Floats:
    """(channels,): the background region's mean spectrum in a pixel of the cube.

    The region is measured in the whole file: it need not lie in the part that is kept.
    """
    assert preparation.region is not None
    if isinstance(binning, EventBinning):
        region = selection_on(binning.lists[0], preparation.region)
        try:
            grid = choose_grid(binning.lists, binning.channels, binning.grid.pixel, region)
            part = replace(binning, grid=grid, region=region)
            exposure = _exposure(maps, part, progress)
            spectrum, pixels = _whole_spectrum(part, exposure, _partly_exposed(cube, binning, part), progress)
        except EmptySelectionError:
            raise InputError("The background region (--background) holds no events of the band. Move it.") from None
    else:
        try:
            cut = CubeBinning.choose(binning.stored, preparation.changed(pixel=None))
            exposure = _exposure(maps, cut, progress)
            spectrum, pixels = _whole_spectrum(cut, exposure, _partly_exposed(cube, binning, cut), progress)
        except EmptySelectionError:
            raise InputError("The background region (--background) holds no valid pixel. Move it.") from None
        if not is_surface_brightness(cube.unit):
            spectrum, pixels = spectrum * binning.factor**2, max(1, pixels // binning.factor**2)
    notes.append(f"The background is flat, with the mean spectrum of a region of {pixels:,} pixels.")
    if cube.counts and spectrum.mean() * pixels < FEW_EVENTS:
        notes.append(f"Warning: the background region holds only {spectrum.sum() * pixels:,.0f} events. Enlarge it.")
    return spectrum


def _from_blank_cube(
    cube: Cube, binning: CubeBinning, path: str, preparation: Preparation, notes: list[str], progress: Progress
) -> tuple[Floats, ChannelImages | None]:
    """A blank-sky cube's mean spectrum in a pixel; and its value in every voxel, if it is of counts on the same sky."""
    name = Path(path).name
    how = preparation.changed(region=None, pixel=None, extension=None, common_beam=False)
    how = how.changed(exposure=None, noise_kind=None, mask_bits=None)
    stored = read_contents([path], how, [], progress).cube
    blank = None if stored is None else CubeBinning.choose(stored, how).cube(None, progress)
    if stored is None or blank is None or not blank.spectral.matches(cube.spectral):
        raise InputError(f"The blank-sky file {name} (--background) must be a cube with the observation's channels.")
    if blank.unit and cube.unit and (parse_unit(blank.unit) or blank.unit) != (parse_unit(cube.unit) or cube.unit):
        raise InputError(f'The blank-sky file {name} is in "{blank.unit}", and the cube in "{cube.unit}". Convert it.')
    scale = 1.0
    if cube.counts and cube.observation.exposure and blank.observation.exposure:
        scale = cube.observation.exposure / blank.observation.exposure
    notes.append(f"The background starts from {name} × {scale:.4g}. Its level is fitted.")
    values, pixels = None, Pixels.of(binning, progress)
    placing = pixels.regridding(stored.wcs, stored.shape[1:]) if cube.counts and stored.wcs and cube.wcs else None
    if placing is not None and (placing.coverage[cube.footprint] >= 0.25).all():
        template = Template(name, replace(BACKGROUND, flag="--background"), stored, Header(b"", name))
        values = model_values(template, placing, cube, pixels, notes, progress).scaled(scale)
    if not is_surface_brightness(cube.unit):
        both = cube.wcs is not None and blank.wcs is not None
        scale *= (pixel_size(cube.wcs) / pixel_size(blank.wcs) if both else max(1, round(preparation.pixel or 1))) ** 2
    return _mean_spectrum(trimmed(blank, progress), progress)[0] * scale, values
