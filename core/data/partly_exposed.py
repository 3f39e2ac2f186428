"""Masking the pixels of a count cube that hold only part of the background, where no exposure map tells how much.

The background is the same in every pixel, so these would pull its level down, and pass for a component.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from unweave.core.arrays import Bools, Floats
from unweave.core.data.block_sums import block_sums
from unweave.core.data.cube import FAINT_FRACTION, Cube, Trim
from unweave.core.data.dark_cells import (
    DARK,
    box_side,
    box_sums,
    deficit_significance,
    exposed_shares,
    faint_cells,
    faint_level,
)
from unweave.core.data.on_disk import DiskArray
from unweave.core.instrument.particles import live_share
from unweave.core.progress import Progress

# A pixel with this share of the exposure around it counts as whole.
WHOLE = 0.95
_BANDS = 4
# Larger images are searched in cells of several pixels, so that the search takes a short time.
_MOST_SIDE, _CELLS_A_SIDE = 160, 96
_FEWEST_CELLS, _FEWEST_WHOLE = 64, 25
# A pixel stays if the background that it lacks is less than this share of its source counts.
_HARMLESS = 0.25
# A background with less than this share of the counts is too faint to matter.
_NEGLIGIBLE = 0.02
_MOSTLY_PARTIAL = (
    "Warning: most pixels are only partly exposed, so the background is too low and the maps are wrong. "
    "Use smaller pixels (--pixel), or give an exposure map (--exposure-map)."
)
_UNEVEN = (
    "Warning: part of the field is darker than the rest of the faint sky, and the background is taken there. "
    "If that part is less exposed, the background is too low and the fluxes are too high. Give an exposure "
    "map (--exposure-map) or a background region (--background), or keep an even part of the field (--region)."
)


def trimmed(cube: Cube, progress: Progress = lambda _: None) -> Cube:
    """The cube with its partly exposed pixels masked, and a note on them.

    Anything but a cube of counts without an exposure map comes back as it is.
    """
    if not cube.counts or cube.trim is not None or cube.exposure_map is not None:
        return cube
    bands, field, known = _band_images(cube, progress), cube.footprint, live_pixels(cube)
    if bands.min() < 0:
        return cube
    side, whole = np.sqrt(field.size), known >= WHOLE
    cell = round(side / _CELLS_A_SIDE) if side > _MOST_SIDE else 1
    area = block_sums(whole, cell) / cell**2
    found, level, uneven = _exposure_from_counts(block_sums(bands * whole, cell) / np.maximum(area, 0.5), area >= 0.5)
    share = known * found.repeat(cell, axis=0).repeat(cell, axis=1)[: len(field), : field.shape[1]]

    counts, whole, lost = bands.sum(axis=0, dtype=float), share >= WHOLE, np.zeros_like(field)
    notes = [_UNEVEN] * (uneven and isinstance(cube.background, str))
    if whole.sum() < min(_FEWEST_WHOLE, field.sum() / 2):
        notes = [_MOSTLY_PARTIAL]
    elif level / cell**2 * whole.sum() > _NEGLIGIBLE * counts.sum():
        lost = field & ~whole & ~_source_dominated(counts, share, level / cell**2, box_side(level, area > 0) * cell | 1)
    if lost.any():
        guess = " Dark lanes, rims and holes in the faint sky were taken for gaps in the detector." * bool(
            (found < 1).any()
        )
        notes.append(
            f"Pixels at edges, in gaps or in holes are masked: {np.count_nonzero(lost):,}, with "
            f"{(held := round(counts[lost].sum())):,} count{'s' * (held != 1)}. They are only partly exposed, and lack "
            f"part of the background.{guess} Fluxes leave them out; an exposure map (--exposure-map) keeps them."
        )
    if not notes:
        return cube
    trim = Trim(cube.data, cube.valid, lost, tuple(notes))
    return replace(masked(cube, lost), trim=trim, notes=(*cube.notes, *notes))


def _exposure_from_counts(bands: Floats, used: Bools) -> tuple[Floats, float, bool]:
    """From (bands, ny, nx) counts: each cell's relative exposure, the background in a cell, and whether it is uneven.

    It is uneven if dark parts remain that could bias the sources' counts by a tenth.
    """
    counts = bands.sum(axis=0)
    shares = exposed_shares(counts, used) if used.sum() >= _FEWEST_CELLS else np.ones(used.shape)
    level = faint_level(counts, used & (shares == 1))
    faint, box = faint_cells(counts, used & (shares == 1), level), box_side(level, used)

    def dark(cells: Bools, side: int, sigma: float) -> Bools:
        return cells & (
            deficit_significance(box_sums(counts * cells, side), DARK * level * box_sums(cells, side)) > sigma
        )

    # Lost exposure darkens every band alike, and leaves a flat floor. The dark parts of an emission do neither.
    inner, outer = (bands[:, cells].sum(axis=1) for cells in ((counts < 0.6 * level) & (shares < 1), faint))
    kept = 1.3 * inner.sum() / max(outer.sum(), 1e-9)
    if (
        np.any(inner - kept * outer > 3 * np.sqrt(kept * (inner + outer) + 1))
        or dark(faint, box, 2.5).sum() > 0.05 * faint.sum()
    ):
        doubted, shares = shares < 1, np.ones(used.shape)
    else:
        doubted = np.zeros_like(used)
    left = used & (shares == 1)
    for side in {box, 2 * box + 1, max(3, int(np.sqrt(used.sum()) / 8) | 1)}:
        doubted |= ndimage.maximum_filter(dark(left, side, 5), side)
    background, missing = level * left.sum(), np.sum((level - counts)[doubted & faint_cells(counts, left, level)])
    tolerated = max(0.1 * (counts[left].sum() - background), 3 * np.sqrt(background / FAINT_FRACTION))
    return shares, level, bool(min(missing / FAINT_FRACTION, background) > tolerated)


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


def _band_images(cube: Cube, progress: Progress) -> Floats:
    """(bands, ny, nx): the counts in equal parts of the channels, scaled up for masked voxels."""
    channels, ny, nx = cube.shape
    parts = (np.arange(channels) * _BANDS // channels == np.arange(_BANDS)[:, None]).astype(np.float32)
    images = np.zeros((_BANDS, ny * nx), np.float32)
    for block in cube.blocks():
        images[:, block.pixels] = parts @ block.data
        if len(block.valid) > 1:
            images[:, block.pixels] *= parts.sum(axis=1, keepdims=True) / np.maximum(parts @ block.valid, 1)
        progress(block.pixels.stop / (ny * nx))
    return images.reshape(_BANDS, ny, nx)


def _source_dominated(counts: Floats, share: Floats, level: float, box: int) -> Bools:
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
