"""Cubes of expected background, on a cube's pixels and channels."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import astropy.units as u
import numpy as np
from scipy import sparse

from unweave.core.arrays import Floats
from unweave.core.data.cube import Cube
from unweave.core.data.folding import averaging, overlaps
from unweave.core.data.partly_exposed import live_pixels, masked
from unweave.core.data.regridding import Pixels, Regridding
from unweave.core.data.smooth_background import band_weights, smooth_spectrum, smoothed_images
from unweave.core.data.units import is_counts, is_surface_brightness, parse_unit
from unweave.core.errors import InputError
from unweave.core.instrument.channel_images import ChannelImages
from unweave.core.instrument.compression import compressed, recompressed
from unweave.core.instrument.instrument import Background
from unweave.core.io.template import BACKGROUND, Template, group_means
from unweave.core.notes import Note
from unweave.core.progress import Progress

# The share of the field that a model may miss, which is then masked.
_MOST_MISSING = 0.05
# A model is smoothed if its voxels are as noisy as this many events would be.
_NOISY_BELOW = 400


def read_background_model(path: str) -> Template:
    return Template.read(path, BACKGROUND)


def with_models(
    cube: Cube, templates: Sequence[Template], pixels: Pixels, notes: list[str], progress: Progress
) -> Cube:
    """The cube with a `Background` for each template, and without the few pixels that they do not reach."""
    if len(set(templates)) < len(templates):
        raise InputError("The same background model (--background-model) is given twice. Leave one out.")
    for template in templates:
        if len(template) == 1:
            raise InputError(f"{template} is one image, without a spectrum. Give a cube that covers the band.")
        regridding = template.regridding(pixels)
        missing = cube.footprint & (regridding.coverage < 0.25)
        if (share := missing.sum() / cube.footprint.sum()) > _MOST_MISSING:
            where = "shows another part of the sky" if share == 1 else f"misses {share:.0%} of the field"
            raise InputError(f"{template} {where}. Give this observation's, or keep what it covers (--region).")
        if missing.any():
            notes.append(f"{np.count_nonzero(missing):,} pixels that {template.name} does not cover are masked.")
            cube = masked(cube, missing)
        found = Background(template.name, model_values(template, regridding, cube, pixels, notes, progress))
        cube = replace(cube, instrument=replace(cube.instrument, backgrounds=(*cube.instrument.backgrounds, found)))
    return cube


def model_values(
    template: Template, regridding: Regridding, cube: Cube, pixels: Pixels, notes: list[str], progress: Progress
) -> ChannelImages:
    """The background that the template predicts in each voxel, in the cube's unit. A noisy one is smoothed."""
    shares, filled = _channel_shares(template, cube, pixels, notes), pixels.filled(cube.filled) * cube.footprint
    area = 1 if is_surface_brightness(cube.unit) else regridding.area
    scale = _unit_factor(template, cube) * area * filled / np.maximum(regridding.coverage, 0.25)

    def runs() -> Iterator[tuple[slice, Floats]]:
        start = 0
        for part in template.planes(regridding, progress, signed=not cube.counts):
            yield slice(start, start := start + len(part)), part * scale

    used = np.ravel(shares.sum(axis=0))
    if cube.counts and (gain := _event_weight(template, regridding, used > 0, progress)):
        gain *= _unit_factor(template, cube)
        spectrum = shares @ np.concatenate([part.sum(axis=(1, 2)) for _, part in runs()])
        if spectrum.any():
            weights = band_weights(spectrum / gain)
            images = sum(np.tensordot(weights @ shares[:, run], part, 1) for run, part in runs())
            notes.append(f"{template.name} is noisy, as if of {spectrum.sum() / gain:,.0f} events, and was smoothed.")
            live = live_pixels(cube)
            shapes = smoothed_images(np.asarray(images), live, gain, live)
            return ChannelImages(weights * smooth_spectrum(spectrum / gain) * gain, shapes)
    planes = compressed(part * (used[run] > 0)[:, None, None] for run, part in runs())
    if not planes.images.any():
        raise InputError(f"{template} is zero in the whole field and band. Is it of this observation?")
    return recompressed(ChannelImages((shares @ planes.spectra.T).T, planes.images))


def _channel_shares(template: Template, cube: Cube, pixels: Pixels, notes: list[str]) -> Any:
    """Sparse (channels, planes): what each plane adds to each channel."""
    if (groups := template.groups(pixels.binning)) is not None:
        means = group_means(groups, len(template))
        return sparse.csr_array(means if cube.density else means > 0, dtype=float)
    own, axis = template.axis(pixels.binning), cube.spectral
    edges = own.lo.value, own.hi.value, axis.lo.value, axis.hi.value
    means = averaging(*edges)
    covered = np.ravel(means.sum(axis=1))
    if covered.min() < 0.5:
        raise InputError(f"{template} has no planes for {np.count_nonzero(covered < 0.5):,} channels of the band.")
    if np.median(own.widths) > 1.5 * np.median(axis.widths):
        words = f"The planes of {template.name} are wider than the channels, so its spectrum is a staircase."
        notes.append(Note(f"{words} Use wider channels (--channel-width) or a finer model.", "background", "caution"))
    return sparse.csr_array(sparse.diags_array(1 / covered) @ (means if cube.density else overlaps(*edges).T))


def _unit_factor(template: Template, cube: Cube) -> float:
    """From the model's unit to the cube's. Counts a second are multiplied by the exposure."""
    text = template.stored.unit
    own, wanted = parse_unit(text), parse_unit(cube.unit)
    if not text or not cube.unit or text == cube.unit or (is_counts(text) and cube.counts):
        return 1.0
    if own is not None and wanted is not None and own.is_equivalent(wanted):
        return float(own.to(wanted))
    if cube.counts and cube.observation.exposure and own in (u.count / u.s, u.count / u.s / u.pix, 1 / u.s):
        return cube.observation.exposure
    raise InputError(f'{template} is in "{text}", and the data in "{cube.unit}". Convert it to what they would show.')


def _event_weight(template: Template, regridding: Regridding, used: np.ndarray, progress: Progress) -> float | None:
    """The value g that one event adds to a noisy template, or None for a smooth one.

    Poisson noise has variance = g × mean. It is measured on the difference of the even and the odd planes, differenced
    again along both axes of the image, which cancels the spectrum, gaps and edges.
    """
    own = replace(regridding, matrix=None)
    halves: Any = 0.0
    start = 0
    for part in template.planes(own, progress):
        number = np.arange(start, start := start + len(part))
        halves = halves + np.tensordot(
            np.array([used[number] & (number % 2 == half) for half in (0, 1)], float), part, 1
        )
    sums = halves.sum(axis=(1, 2))
    if not sums.all() or min(halves.shape[1:]) < 3:
        return None
    difference = np.diff(np.diff(halves[0] / sums[0] - halves[1] / sums[1], axis=0), axis=1)
    gain = float(np.sum(difference**2) / 4 / np.sum(1 / sums))
    voxel = sums.sum() / used.sum() / np.count_nonzero(halves.sum(axis=0))
    # A few sharp sources in a smooth model differ too, but not all over it.
    widespread = np.abs(difference).sum() ** 2 > 0.2 * np.sum(difference**2) * np.count_nonzero(difference)
    return gain if widespread and voxel < _NOISY_BELOW * gain else None
