"""A first look at the cube: where it holds data, how noisy each pixel is, and its background."""

from dataclasses import replace

import numpy as np

from unweave.core.arrays import Bools, Floats
from unweave.core.data.cube import Cube
from unweave.core.errors import InputError
from unweave.core.instrument.channel_images import ChannelImages
from unweave.core.instrument.particles import live_share
from unweave.core.separation import starlet
from unweave.core.separation.steps import Passing
from unweave.core.separation.subspace.background import faint_pixels, neighbours_level
from unweave.core.separation.subspace.noise import NoiseKind, NoiseModel
from unweave.core.separation.subspace.passes import Sums, summed

# Smoothing the counts until a pixel's neighbourhood holds this many keeps its weight from following its own noise.
_COUNTS_FOR_A_WEIGHT = 200


def survey(cube: Cube, kind: NoiseKind) -> Passing[NoiseModel]:
    field = NoiseModel(kind, np.ones(cube.shape[0], bool), cube.footprint, gaps=False)
    if kind == "variance" or cube.channel_masked or (kind != "poisson" and _may_be_padded(cube)):
        field = yield from _extent(cube, field)
    if not field.footprint.any():
        reason = "is masked or has no positive variance" if kind == "variance" else "is masked or zero"
        raise InputError(f"Every voxel of the cube {reason}. Choose another band, region or extension.")
    fitted = isinstance(cube.background, str) or bool(cube.instrument.backgrounds)
    total = (yield from _total_image(cube, field)) if kind == "poisson" or fitted else None
    if kind == "poisson" and total is not None:
        field = replace(field, counts=total, pixel_variance=_expected_counts(total, field.footprint))
    if fitted or cube.background is not None:
        field = yield from _with_background(cube, field, total)
    return field


def _with_background(cube: Cube, field: NoiseModel, total: Floats | None) -> Passing[NoiseModel]:
    """Add a first background to the noise model: a flat spectrum, or else the templates' level.

    It is measured in the faintest tenth of the `total` image. With an exposure map, "flat" is halfway between following
    the exposure and following the detector's live time.
    """
    live, footprint, instrument = field.live, field.footprint, cube.instrument
    templates = ChannelImages.sum([one.values.within(live) for one in instrument.backgrounds])
    exposure: Floats = np.ones(footprint.shape)
    pattern = exposure
    if instrument.exposure is not None:
        exposure = np.maximum(instrument.exposure.over_channels(live / live.sum()), 0)
        pattern = live_share(exposure, footprint)
        if isinstance(cube.background, str):
            pattern = (exposure / exposure[footprint].mean() + pattern / pattern[footprint].mean()) / 2
    flat, level = np.zeros(int(live.sum())), 1.0
    if isinstance(cube.background, np.ndarray):
        flat = np.asarray(cube.background, float)[live]
    if isinstance(cube.background, str) or templates is not None:
        assert total is not None
        known = 0.0 if templates is None else templates.over_channels(np.ones(len(flat)))
        brightness = neighbours_level(total - known, footprint, pattern if templates is None else exposure)
        faint = faint_pixels(brightness, footprint).ravel()
        sums, used, predicted = yield from summed(_spectrum_part, cube, field, faint * pattern.ravel(), templates)
        if isinstance(cube.background, str):
            flat = (sums - predicted) / np.where(used > 0, used, 1)
        elif predicted.sum() > 0:
            level = _lowest_level(sums - flat * used, predicted, counts=cube.counts)
    if templates is None and instrument.exposure is None:
        return replace(field, background=flat)
    whole = ChannelImages.sum(
        [ChannelImages.of_product(flat, pattern), *([templates.scaled(level)] if templates else [])]
    )
    assert whole is not None
    means = whole.images[:, footprint].mean(axis=1)
    structure = ChannelImages(whole.spectra, whole.images - means[:, None, None])
    return replace(field, background=means @ whole.spectra, structure=structure, template_level=level)


def _may_be_padded(cube: Cube) -> bool:
    first, middle = (np.asarray(cube.data[channel]) == 0 for channel in (0, cube.shape[0] // 2))
    return bool(np.any(first & middle & cube.footprint))


def _extent(cube: Cube, field: NoiseModel) -> Passing[NoiseModel]:
    """Which channels and pixels hold data, and the factors of a variance cube.

    The factors are geometric means, so that a few wild voxels do not set them. Each pixel is compared with the
    profile of its own rows first, which is all that one pass can know.
    """
    per_pixel, lit, excess, row_logs, row_counts, sums = yield from summed(_extent_part, cube, field)
    live, has_data = row_counts.sum(axis=0) > 0, (per_pixel > 0).reshape(field.footprint.shape)
    # Empty pixels are data among counts, scaled or not, where many single voxels are 0 as well.
    dense = field.kind != "poisson" and lit.sum() >= 0.9 * per_pixel[lit > 0].sum()
    footprint = has_data & (lit > 0).reshape(has_data.shape) if dense else has_data
    gaps = bool(np.any(per_pixel[footprint.ravel()] < live.sum()))
    mean = sums[live] / row_counts.sum(axis=0)[live]
    field = replace(field, live=live, footprint=footprint, gaps=gaps, padding=has_data & ~footprint, mean=mean)
    if field.kind != "variance" or not live.any():
        return field
    profile = np.sum(row_logs * row_counts, axis=0) / np.maximum(row_counts.sum(axis=0), 1)
    offsets = np.sum((row_logs - profile) * row_counts, axis=1) / np.maximum(row_counts.sum(axis=1), 1)
    pixel = (excess / np.maximum(per_pixel, 1)).reshape(has_data.shape) + offsets[:, None]
    return replace(field, profile=np.exp(profile[live]), pixel_variance=np.exp(pixel))


def _extent_part(cube: Cube, rows: slice, field: NoiseModel) -> Passing[Sums]:
    channels, ny, nx = cube.shape
    per_pixel, lit, excess = np.zeros((3, ny * nx))
    row_logs, row_counts = np.zeros((2, ny, channels))
    sums = np.zeros(channels)
    for block in field.blocks(cube, rows):
        valid = np.broadcast_to(block.valid, block.data.shape).astype(np.float32)
        here = slice(block.pixels.start // nx, block.pixels.stop // nx)
        per_pixel[block.pixels], lit[block.pixels] = valid.sum(axis=0), np.count_nonzero(block.data, axis=0)
        counts = valid.sum(axis=1)
        sums += block.data.sum(axis=1)
        row_counts[here] = counts / (here.stop - here.start)
        if block.variance is not None:
            logs = np.log(block.variance)
            row_logs[here] = mean = logs.sum(axis=1) / np.maximum(counts, 1)
            excess[block.pixels] = logs.sum(axis=0) - mean @ valid
        yield
    return per_pixel, lit, excess, row_logs, row_counts, sums


def _total_image(cube: Cube, field: NoiseModel) -> Passing[Floats]:
    """The sum over channels, made up for masked voxels."""
    share = None
    if field.gaps:
        sums, used, _ = yield from summed(_spectrum_part, cube, field, field.footprint.ravel(), None)
        share = np.abs(sums / used) / max(np.abs(sums / used).sum(), 1e-300)
    (total,) = yield from summed(_total_part, cube, field, share)
    if not total.any():
        raise InputError("The cube holds nothing but zeros. Choose another band or region.")
    return total.reshape(field.footprint.shape)


def _total_part(cube: Cube, rows: slice, field: NoiseModel, share: Floats | None) -> Passing[Sums]:
    total = np.zeros(field.footprint.size)
    for block in field.blocks(cube, rows):
        if field.kind == "poisson" and block.data.min() < 0:
            raise InputError(
                "The cube has negative values, so its noise cannot be 'poisson'. "
                "Use the counts before background subtraction, or choose 'auto' (--noise auto)."
            )
        total[block.pixels] = block.data.sum(axis=0)
        if share is not None:
            total[block.pixels] /= np.maximum(share @ np.broadcast_to(block.valid, block.data.shape), 0.05)
        yield
    return (total,)


def _spectrum_part(
    cube: Cube, rows: slice, field: NoiseModel, weights: Floats, templates: ChannelImages | None
) -> Passing[Sums]:
    """Each channel's sums over the valid voxels of the pixels that have `weights`: of the data, of those weights and
    of the `templates`."""
    sums, used, predicted = np.zeros((3, int(field.live.sum())))
    for block in field.blocks(cube, rows):
        chosen = np.flatnonzero(weights[block.pixels])
        valid = block.valid[:, chosen]
        sums += block.data[:, chosen].sum(axis=1, dtype=float)
        used += valid @ weights[block.pixels][chosen].astype(float)
        if templates is not None:
            predicted += np.sum(templates.at(block.pixels.start + chosen) * valid, axis=1)
        yield
    return sums, used, predicted


def _expected_counts(total: Floats, footprint: Bools) -> Floats:
    """The total image, smoothed in each place just enough to be known, relative to its mean."""
    details, expected = starlet.transform(total, 4, footprint)
    image = expected
    for scale in reversed(range(4)):
        image = image + details[scale]
        pixels = 1 if scale == 0 else 3.5 * 4**scale  # what the smoothing at this scale averages over
        expected = np.where(np.minimum(image, expected) * pixels > _COUNTS_FOR_A_WEIGHT, image, expected)
    mean = total[footprint].mean()
    return np.asarray(np.maximum(expected / mean, 0.05))


def _lowest_level(seen: Floats, predicted: Floats, *, counts: bool) -> float:
    """The templates' level, from the (channels,) sums over the faintest pixels.

    Emission that fills the field only adds to them. So for counts, the level is no higher than any eighth of the band
    allows at 2σ; and if that includes the level as given, and the whole band does not, the given one is kept.
    """
    level = float(seen.sum() / predicted.sum())
    if counts:
        bands = [(a.sum(), b.sum()) for a, b in zip(np.array_split(seen, 8), np.array_split(predicted, 8), strict=True)]
        highest, lowest = min(
            ((a + 2 * np.sqrt(max(a, 0) + 1)) / b, (a - 2 * np.sqrt(max(a, 0))) / b) for a, b in bands if b > 0
        )
        if highest < level:
            level = 1.0 if lowest <= 1 <= highest else (lowest + highest) / 2
    return max(level, 0)
