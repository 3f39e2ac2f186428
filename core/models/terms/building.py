"""From a family of terms to its model."""

from dataclasses import replace

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.errors import InputError
from unweave.core.models.families.base import Family
from unweave.core.models.model import ModelInfo
from unweave.core.models.parameter import MAX_FREE
from unweave.core.models.projection import angle_between
from unweave.core.models.tabulation import HELD_OUT, grid_points, sample_points, spline_nodes
from unweave.core.models.terms.model import TermModel
from unweave.core.models.terms.shapes import Computed, Tabulated, Values
from unweave.core.models.terms.sums import TermSum
from unweave.core.progress import Progress

# Samples of the shared coordinates lie about this many radians apart, within these counts.
_APART, _FEWEST, _MOST = 0.4, 128, 2048


def term_model(family: Family, info: ModelInfo, progress: Progress | None = None) -> TermModel:
    """The model of a family of terms. Its error is that of the tables that replace `Computed` shapes, or else 0."""
    assert family.terms is not None
    shapes = tuple(
        _tabulated(one, family, progress or (lambda _: None)) if isinstance(one, Computed) else one
        for one in family.terms.shapes
    )
    terms, dim = replace(family.terms, shapes=shapes), len(family.free)
    info = info.changed(parameters=family.parameters, notes=family.notes, dim=dim, channel_count=terms.channels)
    model = TermModel.of(info, terms, _samples(TermSum(terms, family.parameters)))
    if shapes == family.terms.shapes:
        return model
    held_out = np.random.default_rng(info.seed).uniform(-1, 1, (HELD_OUT, dim))
    median, tail = np.percentile(angle_between(model.decode(held_out), family.spectra(held_out)), [50, 95])
    return replace(model, info=info.changed(error=median, tail_error=tail, fast_error=median))


def _samples(decoder: TermSum) -> Floats:
    """(samples, dim): the typical values, and other shared coordinates close enough that no line slips between them."""
    centre = np.zeros(len(decoder.free))
    for axis, one in enumerate(decoder.free):
        if one.name in decoder.terms.typical:
            centre[axis] = one.coordinate(np.clip(decoder.terms.typical[one.name], one.lo, one.hi))
    count, shared = _FEWEST, [axis for axis in decoder.shared if decoder.free[axis].name not in decoder.terms.typical]
    if shared:
        steps = 1e-4 * np.eye(len(centre))[shared]
        turns = 2e4 * angle_between(decoder(centre + steps), decoder(centre))
        count = int(np.clip(np.prod(1 + turns / _APART), _FEWEST, _MOST))
    samples = np.tile(centre, (count, 1))
    varied = shared or decoder.shared or decoder.linear
    samples[:, varied] = sample_points(len(varied), count)
    return samples


def _tabulated(shapes: Computed, family: Family, progress: Progress) -> Tabulated:
    """Replace computed shapes by splines, on a grid as fine as each parameter needs, with all terms counting alike."""
    assert family.terms is not None
    over = tuple(one for one in family.free if one.name in shapes.over)
    if len(over) > MAX_FREE:
        names = ", ".join(one.name for one in over)
        raise InputError(f"Up to {MAX_FREE} of these parameters can be free: {names}. Fix some at a value.")
    held = tuple(one if one in over else one.changed(hi=one.lo) for one in family.parameters)
    middle = shapes.function(replace(family, parameters=held).values(np.zeros((1, len(over)))))[0]
    if not over:
        return Tabulated(shapes.names, (), np.zeros((0, 3)), np.zeros(0), middle)
    peaks = np.abs(middle).max(axis=1, keepdims=True)
    sizes = np.maximum(peaks, 1e-3 * peaks.max() + 1e-300)

    def side_by_side(values: Values) -> Floats:
        return np.reshape(shapes.function(values) / sizes, (-1, middle.size))

    joined = Family(family.name, held, side_by_side, steady=True)
    nodes = spline_nodes(joined, middle.size, lambda: progress(0.0))
    points, parts = grid_points(nodes), []
    for start in range(0, len(points), 256):
        progress(start / len(points))
        parts.append(joined.spectra(points[start : start + 256]))
    table = np.concatenate(parts).reshape(*map(len, nodes), *middle.shape) * sizes
    ranges = np.array([(one.lo, one.hi, one.log) for one in over], float)
    return Tabulated(shapes.names, tuple(one.name for one in over), ranges, np.concatenate(nodes), table)
