"""Event lists, once read."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from astropy.wcs import WCS

from unweave.core.data.cube import Observation
from unweave.core.data.event_store import EventStore, Survey
from unweave.core.data.sky import transfer
from unweave.core.progress import Progress


@dataclass(frozen=True)
class EnergyScale:
    """Channel PI covers ``origin + step × (PI … PI + 1)`` keV.

    The mission's rule puts its energy at the channel's middle (``centred``) or at its lower edge.
    """

    origin: float
    step: float
    centred: bool = False

    def edge(self, energy: float) -> int:
        """The first channel whose nominal energy is not below ``energy``."""
        return int(np.ceil(np.clip((energy - self.origin) / self.step - 0.5 * self.centred - 1e-6, -1e15, 1e15)))


@dataclass(frozen=True, eq=False)
class Events:
    """An event list: positions on the pixels of ``wcs``, counted from 0, and energies in keV.

    ``scale`` is set when the energies are the middles of PI channels. ``sky_pixels`` says that the pixels are the
    mission's X and Y, so that a bin must be a whole number of them. ``whole_pixels`` says that the positions are
    integers. ``by_rmf`` says that the energies came from an RMF, and would change with it.

    ``tags`` holds one more column, such as TIME or CCD_ID, in the same chunks as ``store``. Lists with the same
    ``part_of`` are parts of one exposure.
    """

    name: str
    store: EventStore
    survey: Survey
    wcs: WCS | None
    observation: Observation
    scale: EnergyScale | None = None
    sky_pixels: bool = True
    whole_pixels: bool = False
    notes: tuple[str, ...] = ()
    by_rmf: bool = False
    tags: EventStore | None = None
    part_of: int | None = None

    def __len__(self) -> int:
        return len(self.store)

    def on_pixels_of(self, wcs: WCS, progress: Progress) -> "Events | None":
        """The same events on another grid, or None if none of them has a place on it."""
        assert self.wcs is not None
        if self.wcs.wcs.compare(wcs.wcs, cmp=1):
            return self
        store, random = EventStore(), np.random.default_rng(0)
        tags, old_tags = EventStore(1, np.float64), None if self.tags is None else self.tags.chunks()
        for chunk in self.store.chunks(lambda fraction: progress(0.9 * fraction)):
            old = chunk[:2].astype(float)
            if self.whole_pixels:
                # One lattice binned on another makes stripes, so spread each event over its own pixel.
                old += random.uniform(-0.5, 0.5, old.shape[::-1]).T
            x, y = transfer(self.wcs, wcs, old[0], old[1])
            kept = (np.abs(x) < 1e9) & (np.abs(y) < 1e9)
            store.add(x[kept], y[kept], chunk[2, kept])
            if old_tags is not None:
                tags.add(next(old_tags)[0, kept])
        if not len(store):
            return None
        survey = Survey.of(store, lambda fraction: progress(0.9 + 0.1 * fraction))
        return replace(self, store=store, survey=survey, wcs=wcs, whole_pixels=False, tags=tags or None)


def exposures_of(lists: Sequence[Events]) -> list[list[int]]:
    """The numbers of the lists, grouped by the exposure that they are parts of."""
    groups: dict[int, list[int]] = {}
    for number, events in enumerate(lists):
        groups.setdefault(number if events.part_of is None else events.part_of, []).append(number)
    return list(groups.values())


def merged_observation(lists: Sequence[Events]) -> Observation:
    """One description of several lists, with the sum of their exposures."""
    each = [events.observation for events in lists]
    times = [max(each[number].exposure or 0 for number in group) for group in exposures_of(lists)]
    joined = {
        field: "+".join(dict.fromkeys(filter(None, (getattr(observation, field) for observation in each))))
        for field in ("telescope", "instrument", "filter")
    }
    return each[0].changed(exposure=sum(times) if all(times) else None, **joined)
