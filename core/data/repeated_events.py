"""Events that several lists hold: a survey's tiles, and cuts from one observation, repeat those of their overlap."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from unweave.core.arrays import Bools, Floats
from unweave.core.data.event_store import EventStore, Survey
from unweave.core.data.events import Events
from unweave.core.data.sky import pixel_size
from unweave.core.errors import InputError
from unweave.core.progress import Progress

# Two rows are one event if they agree this well in time (s), in the logarithm of the energy and in position (″).
_TIME, _ENERGY, _ARCSECONDS = 1e-6, 1e-5, 1.0


def without_repeats(lists: Sequence[Events], notes: list[str], progress: Progress) -> list[Events]:
    """The lists, each without the events that an earlier one holds. They must share a grid, and have times as tags."""
    kept: list[Events] = []
    exposures = np.arange(len(lists))
    for own, events in enumerate(lists):
        for number, earlier in enumerate(kept):
            before = len(events)
            events = _without(events, earlier, progress)
            if len(events) < before:
                notes.append(
                    f"{before - len(events):,} events of {events.name} are also in {earlier.name}, and were counted "
                    "once. The two are taken to be parts of one exposure."
                )
                exposures[exposures == exposures[own]] = exposures[number]
        kept.append(events)
    return [replace(events, tags=None, part_of=int(label)) for events, label in zip(kept, exposures, strict=True)]


def _without(events: Events, earlier: Events, progress: Progress) -> Events:
    if events.tags is None or earlier.tags is None or events.wcs is None or not _may_share(events, earlier):
        return events
    # Moving whole pixels to another grid has spread each event over its pixel.
    reach = max(1.5, _ARCSECONDS / pixel_size(events.wcs))
    low, high = events.survey.whole[:2] - reach, events.survey.whole[2:] + reach
    near = [keys[((low <= chunk[:2].T) & (high >= chunk[:2].T)).all(axis=1)] for chunk, keys in _keyed(earlier, reach)]
    tree = KDTree(np.vstack(near), balanced_tree=False)

    def found(keys: Floats) -> Bools:
        return np.asarray(np.isfinite(tree.query(keys, p=np.inf, distance_upper_bound=1)[0]))

    # Coarse times and channels agree by chance, and then do so a little way off too.
    repeated, chance = [], 0
    for _, keys in _keyed(events, reach):
        repeated.append(found(keys))
        chance += int(np.count_nonzero(found(keys + np.array([0, 0, 2.5, 0]))))
        progress(1)
    count = sum(map(np.count_nonzero, repeated))
    if count <= 10 * (chance + 1):
        return events
    if count == len(events):
        raise InputError(f"{earlier.name} already holds all the events of {events.name}. Leave that one out.")
    store, tags = EventStore(), EventStore(1, np.float64)
    for chunk, times, again in zip(events.store.chunks(), events.tags.chunks(), repeated, strict=True):
        store.add(*chunk[:, ~again])
        tags.add(*times[:, ~again])
    return replace(events, store=store, tags=tags, survey=Survey.of(store, lambda _: progress(1)))


def _may_share(one: Events, other: Events) -> bool:
    """Whether one instrument took both over a common span of time."""
    spans = []
    for events in (one, other):
        assert events.tags is not None
        ends = [(np.fmin.reduce(times[0]), np.fmax.reduce(times[0])) for times in events.tags.chunks()]
        spans.append((np.fmin.reduce(np.ravel(ends)), np.fmax.reduce(np.ravel(ends))))
    first, last = np.transpose(spans)
    return one.observation.instrument == other.observation.instrument and bool(first.max() < last.min())


def _keyed(events: Events, reach: float) -> Iterator[tuple[Floats, Floats]]:
    """Each chunk, and its (n, 4) time, energy, x and y in units of their tolerances."""
    assert events.tags is not None
    for chunk, (times,) in zip(events.store.chunks(), events.tags.chunks(), strict=True):
        x, y, energy = chunk.astype(float)
        yield chunk, np.column_stack([np.nan_to_num(times) / _TIME, np.log(energy) / _ENERGY, x / reach, y / reach])
