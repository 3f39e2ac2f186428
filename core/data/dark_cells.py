"""Guessing from the counts alone where a field lacks exposure: the fallback for data without an exposure map.

Sources only add to a flat background. So what is clearly darker than the faint sky, and is an empty area, the rim of
the field or a straight lane, has lost exposure, unless emission fills the field.
"""

import numpy as np
from scipy import ndimage

from unweave.core.arrays import Bools, Floats, Ints
from unweave.core.data.block_sums import block_sums

# A real faint sky varies down to this share of its level.
DARK = 0.85
# A square that should hold this many counts and holds none was not exposed.
_EMPTY_COUNTS = 20
# Some hundred thousand lanes are tried, so chance reaches about 4.5σ.
_SIGMA = 5.5
_STRETCHES, _MOST_LANES = 4, 80


def faint_level(counts: Floats, used: Bools) -> float:
    """The background's counts in a cell, from the faintest wide part of the (ny, nx) `counts` that is `used`.

    A morphological closing fills narrow dark features first, so chip gaps do not lower it.
    """
    block = max(2, round(np.sqrt(used.sum()) / 16))
    total, area = block_sums(counts * used, block), block_sums(used, block)
    whole = area > area.max() / 2
    if not whole.any():
        return 0.0
    rate = np.where(whole, total / np.maximum(area, 1), 0)
    floor = np.quantile(ndimage.grey_closing(rate, 3)[whole], 0.15)
    # A closing follows the peaks of the noise, so the level is the median of the blocks that agree with it.
    return float(np.median(rate[whole & (rate <= floor + 2 * np.sqrt(floor / area.max()))]))


def box_side(level: float, used: Bools) -> int:
    """The odd side, in cells, of a square that holds about 25 counts at the background `level`."""
    return int(np.clip(np.sqrt(25 / max(level, 1e-9)), 3, max(np.sqrt(used.sum()), 3))) | 1


def box_sums(image: Floats | Bools, side: int) -> Floats:
    """The sum over the square around each cell."""
    return np.asarray(np.maximum(ndimage.uniform_filter(image.astype(float), side, mode="constant") * side**2, 0))


def deficit_significance(counts: Floats, expected: Floats) -> Floats:
    """By how many σ the `counts` n lie below the `expected` μ, and 0 if they do not.

    It is the root of the Poisson deviance, √(2 (μ − n + n ln(n / μ))).
    """
    counts, expected = np.clip(counts, 1e-9, np.maximum(expected, 1e-9)), np.maximum(expected, 1e-9)
    return np.asarray(np.sqrt(2 * np.maximum(expected - counts + counts * np.log(counts / expected), 0)))


def faint_cells(counts: Floats, used: Bools, level: float) -> Bools:
    """The cells whose neighbourhood is within 3σ of 1.5 times the background `level`, so holds no bright source."""
    side = box_side(level, used)
    expected = level * box_sums(used, side)
    return np.asarray(used & (box_sums(counts * used, side) <= 1.5 * expected + 3 * np.sqrt(expected)))


def exposed_shares(counts: Floats, used: Bools) -> Floats:
    """(ny, nx): each cell's relative exposure from 0 to 1, as the `counts` suggest it. It is 1 where not `used`.

    Empty areas get 0. Dark rims and straight lanes get their counts over those of the sky beside them.
    """
    empty = _empty(counts, used)
    field = used & ~empty
    depth = ndimage.distance_transform_cdt(np.pad(field, 1))[1:-1, 1:-1]
    widest = max(2, int(np.sqrt(field.sum()) / 12))
    level = faint_level(counts, field & (depth > min(widest, depth.max()) // 2))
    faint, shares = faint_cells(counts, field, level), 1.0 - empty
    # A sky that is rougher than photon noise needs that much more evidence.
    steps = np.abs(np.diff(counts))[faint[:, 1:] & faint[:, :-1]]
    rough = max(1.0, np.median(steps) / np.sqrt(level + 1)) if steps.size else 1.0
    # Where the field fills the image, each side cuts its cells differently, and is judged as a lane is.
    rim_sigma = _SIGMA if field.all() else 3.5
    _find_dark_lanes(shares, counts, faint, depth[None], np.zeros_like(depth)[None], level, widest, rim_sigma * rough)
    y, x = np.indices(counts.shape, np.float32) - np.array(counts.shape, np.float32)[:, None, None] // 2
    angles = np.linspace(0, np.pi, 2 * int(np.sqrt(field.sum()) * 0.75 + 16), endpoint=False, dtype=np.float32)
    cos, sin, reach = np.cos(angles)[:, None, None], np.sin(angles)[:, None, None], np.hypot(x, y).max() + 1
    lanes = (x * cos + y * sin + (int(reach) + 1.5)).astype(np.int32)
    stretches = ((y * cos - x * sin + reach) * (_STRETCHES / (2 * reach))).astype(np.int32)
    _find_dark_lanes(shares, counts, faint & (shares == 1), lanes, stretches, level, widest, _SIGMA * rough)
    return np.where(used, shares, 1)


def _empty(counts: Floats, used: Bools) -> Bools:
    """The areas without a count that are too large to be empty by chance, given the background elsewhere."""
    side = 1
    while side < np.sqrt(used.sum()):
        none = np.pad((counts == 0) | ~used, side, constant_values=True)
        empty = used & ndimage.grey_opening(none, side)[side:-side, side:-side]
        level = faint_level(counts, used & ~empty)
        if not empty.any() or level * side**2 >= _EMPTY_COUNTS:
            labels, _ = ndimage.label(empty)
            empty &= np.bincount(labels.ravel())[labels] * level >= _EMPTY_COUNTS
            # A source that fades out leaves stray counts in the emptiness around it.
            strays = counts[box_sums(counts, 2 * side + 1) < 0.05 * level * box_sums(used, 2 * side + 1)].sum()
            return np.asarray(empty & (strays <= 5 + 1e-3 * empty.sum()))
        side = max(side + 1, min(2 * side, int(np.sqrt(_EMPTY_COUNTS / max(level, 1e-9)))))
    return np.zeros_like(used)


def _find_dark_lanes(
    shares: Floats, counts: Floats, seen: Bools, lanes: Ints, stretches: Ints, level: float, widest: int, sigma: float
) -> None:
    """Find dark strips, the most significant first, and lower the `shares` there in place.

    A strip is a few neighbouring lanes whose `seen` cells lie over `sigma` below the sky on both sides. `lanes` and
    `stretches` are (ways, ny, nx). For each way of cutting the image, such as each angle, they give a cell's lane and
    its section along that lane.
    """
    widths = [width for width in (1, 2, 3, 5, 8) if width <= widest]
    margin, parts = 3 * widths[-1] + 3, int(stretches.max()) + 1
    shape = len(lanes), parts, int(lanes.max()) + 2 * margin + 1
    places = (np.arange(len(lanes))[:, None, None] * parts + stretches) * shape[2] + lanes + margin
    runs = np.array([(np.arange(parts) >= a) & (np.arange(parts) <= b) for a in range(parts) for b in range(a, parts)])

    def summed(cells: Bools) -> Floats:
        at = places[:, cells].ravel()
        sums = [np.bincount(at, each, np.prod(shape)) for each in (np.tile(counts[cells], len(lanes)), None)]
        return np.asarray(runs.astype(np.float32) @ np.reshape(sums, (2, *shape)).cumsum(axis=-1).astype(np.float32))

    def within(start: int, stop: int) -> Floats:
        return sums[..., margin + stop - 1 : stop - margin - 1] - sums[..., margin + start - 1 : start - margin - 1]

    sums, seen = summed(seen), seen.copy()
    for _ in range(_MOST_LANES):
        best = sigma, (0, 0, 0), 0, 1.0
        for width in widths:
            (held, area), beside = within(0, width), max(width, 2)
            at = np.nonzero(level * area - held > 0.7 * sigma * np.sqrt(level * np.maximum(area, 0)) + 1e-3)
            held, area = held[at], area[at]
            near, far = (
                np.array(
                    [
                        within(*ends)[:, at[0], at[1], at[2]]
                        for ends in ((width + skip, width + skip + beside), (-skip - beside, -skip))
                    ]
                )
                for skip in (0, beside)
            )
            rates, beyond = (
                np.where(each[:, 1] > area / 2, each[:, 0] / np.maximum(each[:, 1], 1), 0) for each in (near, far)
            )
            # The sky beside a gap is level. On the slope of a source it goes on rising.
            rates, known = rates * np.minimum(rates / np.maximum(beyond, 1e-9), 1) ** 2, near[:, 1] > area / 2
            # A wide lane needs sky on both sides, or any dim corner would be one. A rim has only one.
            judged = known.all(axis=0) | (known.any(axis=0) & (width == 1 or len(lanes) == 1))
            full = np.minimum(np.where(known, rates, level).min(axis=0), level) * judged
            scores = deficit_significance(held, full * area) * (held < (0.9 if width == 1 else 0.75) * full * area)
            scores /= np.sqrt(1 + area / np.maximum(near[:, 1].sum(axis=0), 1))  # the sides are noisy too
            if scores.max(initial=0) > best[0]:
                one = scores.argmax()
                best = scores[one], (at[0][one], at[1][one], at[2][one]), width, held[one] / (full * area)[one]
        _, (way, run, first), width, share = best
        if not width:
            return
        dark = (lanes[way] >= first) & (lanes[way] < first + width) & runs[run][stretches[way]]
        shares[dark] = np.minimum(shares[dark], share)
        sums -= summed(dark & seen)
        seen &= ~dark
