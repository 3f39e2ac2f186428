"""Sampling a family for training: a grid as fine as each parameter needs, and spectra off it to test on."""

import itertools
from collections.abc import Callable

import numpy as np
from scipy.interpolate import make_interp_spline

from unweave.core.arrays import Floats
from unweave.core.errors import InputError
from unweave.core.models.families.base import Family
from unweave.core.models.model import ModelInfo
from unweave.core.models.projection import angle_between, unit_rows
from unweave.core.models.task import Task
from unweave.core.models.window import Window
from unweave.core.progress import Progress

# The interpolation error aimed at, in radians, by the number of free parameters.
TOLERANCE = {1: 1e-5, 2: 5e-5, 3: 2e-4, 4: 5e-4}
WORST_TOLERANCE = 0.03
MAX_NODES = 50_000
MAX_VALUES = 6_000_000
SAMPLES = {1: 256, 2: 512, 3: 1024, 4: 1024}
HELD_OUT = 128
# The first samples are the ones shown to the user, and among which anchors can be picked.
SHOWN = 64


def sample_points(dim: int, count: int) -> Floats:
    """Points that fill [−1, 1]^dim evenly, however many are taken: the additive golden-ratio sequence."""
    ratio = 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / (dim + 1))
    return 2 * ((0.5 + np.outer(np.arange(count), ratio ** -np.arange(1.0, dim + 1))) % 1) - 1


def grid_points(nodes: tuple[Floats, ...]) -> Floats:
    """(m, dim): every combination of the nodes along each axis, with the last axis running fastest."""
    return np.stack(np.meshgrid(*nodes, indexing="ij"), axis=-1).reshape(-1, len(nodes))


def family_task(family: Family, info: ModelInfo, progress: Progress, *, alone: bool = True) -> Task:
    """Sample a family for training: a table on a grid, evenly spread spectra, and random ones held out.

    If the cube is fitted `alone`, parameters that its channels cannot constrain are refused.
    """
    dim = len(family.free)
    channels = family.spectra(np.zeros((1, dim))).shape[1]
    if alone and channels <= dim + 1:
        raise InputError(f"{channels} channels are too few for {dim} free parameters. Fix some, or use more channels.")
    nodes: tuple[Floats, ...] = ()
    table = window = None
    if info.method == "fast":
        needed: list[Floats] = []
        for axis in range(dim):
            needed.append(_nodes(family, axis, lambda: progress(0.3 * len(needed) / dim), alone))
        window = _window(family, needed[0], channels)
        nodes = _affordable(family, needed, channels if window is None else window.width)
        table = _table(family, nodes, window, lambda done: progress(0.3 + 0.6 * done))
    # The projection starts from the nearest sample, so a line must not slip between two of them.
    points = sample_points(dim, max(SAMPLES[dim], min(max(map(len, nodes), default=0), 4096)))
    held_out = np.random.default_rng(info.seed).uniform(-1, 1, (HELD_OUT, dim))
    spectra = unit_rows(family.spectra(points))
    return Task(
        info.changed(parameters=family.parameters, notes=family.notes),
        dim,
        spectra,
        unit_rows(family.spectra(held_out)),
        coordinates=points,
        held_out_coordinates=held_out,
        table=table,
        window=None if window is None else window.packed(),
        nodes=nodes,
    )


def spline_nodes(family: Family, channels: int, checkpoint: Callable[[], None]) -> tuple[Floats, ...]:
    """The spline nodes along each free parameter, thinned so that a table of whole spectra fits in memory."""
    return _affordable(family, [_nodes(family, axis, checkpoint, False) for axis in range(len(family.free))], channels)


def _values(family: Family, points: Floats) -> Floats:
    spectra = family.spectra(points)
    return spectra if family.steady else unit_rows(spectra)


def _table(family: Family, nodes: tuple[Floats, ...], window: Window | None, progress: Progress) -> Floats:
    points = grid_points(nodes)
    parts = []
    for start in range(0, len(points), 1024):
        progress(start / len(points))
        values = _values(family, points[start : start + 1024])
        parts.append(values if window is None else window.wrap(values))
    return np.concatenate(parts).reshape(*map(len, nodes), -1)


def _window(family: Family, nodes: Floats, channels: int) -> Window | None:
    """The channels that the spectra reach as the first parameter moves them, if those are few."""
    if len(nodes) < 100:
        return None
    places = nodes[np.linspace(0, len(nodes) - 1, 64).round().astype(int)]
    corners = itertools.product((-1.0, 1.0), repeat=len(family.free) - 1)
    spectra = np.array([family.spectra(np.array([(place, *corner) for place in places])) for corner in corners])
    reached = np.abs(unit_rows(spectra)).max(axis=0) > 1e-5
    first, last = reached.argmax(axis=1), channels - 1 - reached[:, ::-1].argmax(axis=1)
    width = int(1.05 * (last - first).max()) + 8
    return Window(places, (first + last) / 2, width, channels) if width < 0.7 * channels else None


def _nodes(family: Family, axis: int, checkpoint: Callable[[], None], alone: bool) -> Floats:
    """Nodes along one axis that even out the spline's error, which goes as the fourth power of their spacing."""
    dim = len(family.free)
    tolerance = TOLERANCE[dim]
    across = np.vstack([np.full(dim, -0.9), np.full(dim, 0.9), sample_points(dim, 4)[1:]])[: 1 if dim == 1 else None]

    def along(places: Floats, through: Floats) -> Floats:
        points = np.tile(through, (len(places), 1))
        points[:, axis] = places
        return _values(family, points)

    def errors(nodes: Floats) -> Floats:
        tests, found = nodes[:-1] + 0.45 * np.diff(nodes), []
        for through in across:
            checkpoint()
            spline = make_interp_spline(nodes, along(nodes, through), k=min(3, len(nodes) - 1))
            found.append(angle_between(spline(tests), along(tests, through)))
        return np.asarray(np.max(found, axis=0))

    nodes: Floats = np.array([-1.0, 1.0])
    ends = np.stack([along(np.array([-1, -0.41, 0.23, 1]), through) for through in across], axis=1)
    if alone and angle_between(ends[1:], ends[0]).max() < 1e-9:
        name = family.free[axis].name
        raise InputError(f"{name} does not change the shape of {family.name} in this band. Fix it at a value.")
    if errors(nodes).max() < tolerance / 10:
        return nodes
    nodes = np.linspace(-1, 1, 9)
    for _ in range(8):
        error = errors(nodes)
        worst = np.maximum.reduce([error, np.r_[error[1:], 0] / 3, np.r_[0, error[:-1]] / 3])
        parts = np.append(0, np.cumsum(np.clip((worst / tolerance) ** 0.25, 0.6, 4)))
        count = max(int(np.ceil(parts[-1])) + 1, 4)
        settled = error.max() < 10 * tolerance and abs(count - len(nodes)) <= 0.1 * len(nodes) + 1
        nodes = np.interp(np.linspace(0, parts[-1], count), parts, nodes)
        # Once the spline nearly fits, the fourth-power law can be trusted without a costly further look.
        if settled or (error.max() < WORST_TOLERANCE and count * ends.shape[-1] > MAX_VALUES / 10):
            break
        if count * ends.shape[-1] > 2 * MAX_VALUES:
            raise _too_fast(family, axis)
    return nodes


def _affordable(family: Family, needed: list[Floats], channels: int) -> tuple[Floats, ...]:
    """The nodes, thinned evenly until the table fits in memory."""
    budget, share = min(MAX_NODES, MAX_VALUES // channels), 1.0
    while True:
        counts = [max(round(share * len(nodes)), min(len(nodes), 4)) for nodes in needed]
        if np.prod(counts, dtype=float) <= budget:
            break
        share *= 0.97
        if TOLERANCE[len(needed)] / share**4 > WORST_TOLERANCE:
            raise _too_fast(family, int(np.argmax(counts)))
    return tuple(
        np.interp(np.linspace(0, len(nodes) - 1, count), np.arange(len(nodes)), nodes)
        for nodes, count in zip(needed, counts, strict=True)
    )


def _too_fast(family: Family, axis: int) -> InputError:
    name = family.free[axis].name
    return InputError(
        f"The spectra of {family.name} change too fast over {name} for one model. "
        f"Narrow that range (add {name}=LO:HI to the family), fix another parameter, or choose a narrower band."
    )
