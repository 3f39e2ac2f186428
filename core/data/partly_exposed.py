"""Masking the pixels of a count cube that hold only part of the background.

The background is the same in every pixel, so these would pull its level down, and pass for a component.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import ndimage

from unweave.core.arrays import Bools, Floats
from unweave.core.data.block_sums import block_sums
from unweave.core.data.chip_gaps import gap_exposure
from unweave.core.data.cube import FAINT_FRACTION, Cube, Trim
from unweave.core.data.faint_sky import DARK, WHOLE, Sky, box_sums, shortfall
from unweave.core.data.field_edges import empty_cells, rim_exposure
from unweave.core.data.on_disk import DiskArray
from unweave.core.instrument.particles import live_share
from unweave.core.progress import Progress

_BANDS = 4
# Larger images are searched in cells of several pixels, so that the search takes a short time.
_MOST_SIDE, _CELLS_A_SIDE = 160, 96
_SMALLEST_SIDE = 8
_FEWEST_WHOLE = 25
# A pixel stays if the background that it lacks is less than this share of its source counts.
_HARMLESS = 0.25
# A background with less than this share of the counts is too faint to matter.
_NEGLIGIBLE = 0.02
# An uneven background is warned of if it can add this share to the sources' counts.
_TOLERATED = 0.1
# The share of a real faint sky that may be darker than its level.
_UNEVEN = 0.05
_WAY_OUT = "keep an even part of the field (--region), or use --background none and one more component"


def trimmed(cube: Cube, progress: Progress = lambda _: None) -> Cube:
    """The cube without its partly exposed pixels, and with notes on them. Only counts can be judged."""
    if not cube.counts or cube.trim is not None or cube.exposure_map is not None:
        return cube
    bands, field = _band_images(cube, progress), cube.footprint
    if bands.min() < 0:
        return cube
    known = field * (1.0 if cube.filled is None else cube.filled)
    if (exposure := cube.exposure_map) is not None:
        known *= _relative(exposure, field)
    whole, cell = known >= WHOLE, _cell(field.size)
    sky = Sky(block_sums(bands * whole, cell), block_sums(whole, cell) / cell**2, block_sums(field, cell) == 0)
    found, strips, risk = _searched(sky, gaps=exposure is None)
    sky = sky.without(found < 1)
    share = known * found.repeat(cell, axis=0).repeat(cell, axis=1)[: len(field), : field.shape[1]]

    counts, level, whole = bands.sum(axis=0, dtype=float), sky.level / cell**2, share >= WHOLE
    lost = np.zeros_like(field)
    if whole.sum() < min(_FEWEST_WHOLE, field.sum() / 2):
        notes = [
            "Warning: most pixels are only partly exposed, so the background is too low and the maps are wrong. "
            "Use smaller pixels (--pixel), or --background none and one more component."
        ]
    else:
        notes = list(_warnings(cube, sky, whole, risk))
        if level * whole.sum() > _NEGLIGIBLE * counts.sum():
            lost = field & ~whole & ~_outshone(counts, share, level, sky.box * cell | 1)
    if lost.any():
        notes.append(
            f"Pixels at edges, in gaps or in holes are masked: {np.count_nonzero(lost):,}, with "
            f"{(held := round(counts[lost].sum())):,} count{'s' * (held != 1)}. They are only partly exposed, and lack "
            "part of the background. Fluxes leave them out; --background none keeps them."
        )
    if lost.any() and strips and exposure is None:
        notes.append(
            "Dark strips or empty holes in the faint sky were taken for gaps in the detector. An exposure map "
            "(--exposure-map) would tell whether a strip is one."
        )
    if not notes:
        return cube
    return replace(
        masked(cube, lost), trim=Trim(cube.data, cube.valid, lost, tuple(notes)), notes=(*cube.notes, *notes)
    )


def live_pixels(cube: Cube) -> Floats:
    """(ny, nx): the share of each pixel that a working detector covers, which is what a particle background follows.

    It holds the gaps and edges of the exposure map and the cuts of a region, and not the vignetting.
    """
    share = cube.footprint * (1.0 if cube.filled is None else cube.filled)
    exposure = cube.exposure_map
    return np.asarray(share if exposure is None else share * live_share(exposure, cube.footprint))


def untrimmed(cube: Cube) -> Cube:
    """The cube as it was before `trimmed`."""
    if (trim := cube.trim) is None:
        return cube
    notes = tuple(note for note in cube.notes if note not in trim.notes)
    return replace(cube, data=trim.data if cube.on_disk else cube.data, valid=trim.valid, notes=notes, trim=None)


def _cell(pixels: int) -> int:
    side = math.sqrt(pixels)
    return round(side / _CELLS_A_SIDE) if side > _MOST_SIDE else 1


def _band_images(cube: Cube, progress: Progress) -> Floats:
    """(bands, ny, nx): the counts in equal parts of the channels, made up for masked voxels."""
    channels, ny, nx = cube.shape
    parts = (np.arange(channels) * _BANDS // channels == np.arange(_BANDS)[:, None]).astype(np.float32)
    images = np.zeros((_BANDS, ny * nx), np.float32)
    for block in cube.blocks():
        images[:, block.pixels] = parts @ block.data
        if len(block.valid) > 1:
            images[:, block.pixels] *= parts.sum(axis=1, keepdims=True) / np.maximum(parts @ block.valid, 1)
        progress(block.pixels.stop / (ny * nx))
    return images.reshape(_BANDS, ny, nx)


def _relative(exposure: Floats, field: Bools) -> Floats:
    """Each pixel's exposure over that around it. A closing fills the gaps, and follows vignetting and steps."""
    side = max(3, int(np.sqrt(field.sum()) / 12) | 1)
    around = ndimage.grey_closing(np.pad(exposure, side, mode="edge"), side)[side:-side, side:-side]
    return np.asarray(exposure / np.maximum(around, 1e-300))


def _searched(sky: Sky, *, gaps: bool) -> tuple[Floats, bool, float]:
    """The share of the exposure that the counts show in each cell, whether they show gaps, and the `Sky.risk` left.

    Narrow empty areas come last, since parts of a gap are empty, and the rest would no longer be a strip.
    """
    if sky.side < _SMALLEST_SIDE:
        return np.ones(sky.area.shape), False, 0.0
    beyond, _ = empty_cells(sky, sky.widest + 1)
    sky = sky.ending_at(beyond)
    edges = ~beyond * rim_exposure(sky)
    sky = sky.without(edges < 1)
    share, doubted = gap_exposure(sky) if gaps else (np.ones(edges.shape), np.zeros_like(beyond))
    holes, _ = empty_cells(sky.without(share < 1), 1)
    if holes.any():
        share *= ~holes * rim_exposure(sky.without(share < 1).ending_at(holes))
    inside = bool((share < 1)[sky.inner].any())
    rest = sky.without(share < 1)
    # Corners and crossings reach further than the edges and strips that make them.
    fringe = _dark(rest, 1, 3) & ndimage.maximum_filter(edges * share < 1, 3)
    share[fringe] = rest.counts[fringe] / (rest.level * rest.area[fringe])
    rest = rest.without(fringe)
    if np.count_nonzero(_dark(rest, rest.box, 2.5) & rest.faint) > _UNEVEN * np.count_nonzero(rest.faint):
        # No flat floor is left, so these gaps may be the darker parts of an emission that fills the field.
        share, rest, doubted, inside = np.ones(edges.shape), sky, doubted | (share < 1), False
    for side in {rest.box, 2 * rest.box + 1, max(3, int(rest.side / 8) | 1)}:
        doubted |= ndimage.maximum_filter(_dark(rest, side, 5), side)
    return edges * share, inside, max(empty_cells(rest, rest.widest + 1)[1], rest.risk(doubted))


def _dark(sky: Sky, side: int, sigma: float) -> Bools:
    """The middles of the squares that are clearly darker than the faint sky."""
    return shortfall(box_sums(sky.counts, side), DARK * sky.level * box_sums(sky.area, side)) > sigma


def _warnings(cube: Cube, sky: Sky, whole: Bools, risk: float) -> Iterator[str]:
    """Of what masking cannot mend."""
    background = sky.level * sky.area.sum()
    tolerated = max(_TOLERATED * (sky.counts.sum() - background), 3 * np.sqrt(background / FAINT_FRACTION))
    if isinstance(cube.background, str) and risk > tolerated:
        yield (
            "Warning: part of the field is darker than the rest of the faint sky, and the background is taken there. "
            "If that part is less exposed, the background is too low and the fluxes are too high. Give an exposure "
            f"map (--exposure-map) or a background region (--background), {_WAY_OUT}."
        )
    if cube.exposure is not None:
        uneven = cube.exposure[whole].mean() / np.quantile(cube.exposure[whole], FAINT_FRACTION) - 1
        if uneven > 1 - WHOLE and uneven * background > tolerated:
            yield (
                f"Warning: the mean exposure is {uneven:.0%} above that of the least exposed sky, but the background "
                f"is taken as flat. What follows the exposure goes into the components. If that matters, {_WAY_OUT}."
            )


def _outshone(counts: Floats, share: Floats, level: float, box: int) -> Bools:
    """Where a source is so bright that masking would cost more than the lack of background does."""
    source = box_sums(counts, box) / np.maximum(box_sums(np.ceil(share), box), 1) - level
    return np.asarray((source > level) & ((1 - share) * level < _HARMLESS * share * source))


def masked(cube: Cube, pixels: Bools) -> Cube:
    """The cube without these (ny, nx) pixels. One on disk stays there."""
    if isinstance(cube.data, DiskArray):
        source = cube.data.source
        if source.gives(cube.valid, cube.variance):
            data, valid, _ = replace(source, inside=source.inside & ~pixels).arrays()
            return replace(cube, data=data, valid=valid)
    return replace(cube, valid=np.asarray(cube.valid) & ~pixels)
