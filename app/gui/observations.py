"""The observations that are open: each on its own, and together as the cube that a run fits."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from weakref import WeakSet

from unweave.core.data.cube import Cube
from unweave.core.data.preparation import Source
from unweave.core.errors import InputError
from unweave.core.io.load import Opened
from unweave.core.models.transfer import require_common_scale
from unweave.core.separation.joint.observations import check_joint, name_of
from unweave.core.separation.recipe import Recipe, blind_components
from unweave.core.separation.result import Result

# What a further observation takes over from the first, if one telescope made both.
_SHARED = ("band", "channel_width", "spacing", "pixel")


@dataclass(frozen=True, eq=False)
class Draft:
    """One observation: its opened files, and the ``cube`` of its ``source`` once that has been made."""

    source: Source
    opened: Opened
    cube: Cube | None = None


@dataclass(frozen=True, eq=False)
class Data:
    """A cube, with the opened files from which other preparations are made. ``further`` are those of its ``joint``.

    ``results`` are those known to be of this cube. An equal source does not tell, since files change.
    """

    source: Source
    opened: Opened
    cube: Cube
    further: tuple[Opened, ...] = ()
    results: WeakSet[Result] = field(default_factory=WeakSet)

    @property
    def drafts(self) -> tuple[Draft, ...]:
        first = replace(self.cube, joint=(), source=self.source.changed(joint=())) if self.further else self.cube
        return tuple(map(Draft, sources_of(self.source), (self.opened, *self.further), (first, *self.cube.joint)))


@dataclass(frozen=True, eq=False)
class Unprepared:
    """Files that open, but give no cube as they are prepared. ``place`` is the observation to look at."""

    drafts: tuple[Draft, ...]
    error: InputError
    place: int = 0


def sources_of(source: Source) -> tuple[Source, ...]:
    """One for each observation."""
    return source.changed(joint=()), *source.joint


def joined(sources: Sequence[Source]) -> Source:
    return sources[0].changed(joint=tuple(sources[1:]))


def share_files(one: Source, other: Source) -> bool:
    """Whether some observation is in both."""
    return any(a.files == b.files for a in sources_of(one) for b in sources_of(other))


def gathered(drafts: Sequence[Draft]) -> Data:
    """Prepared observations as one cube. Those that no run could fit together are refused."""
    first, *others = cubes = [draft.cube for draft in drafts if draft.cube is not None]
    assert len(cubes) == len(drafts)
    source = joined([draft.source for draft in drafts])
    if others:
        first = replace(first, joint=tuple(others), source=source)
        check_joint(first, Recipe(components=blind_components(1)), ())
    return Data(source, drafts[0].opened, first, tuple(draft.opened for draft in drafts[1:]))


def without_models(cube: Cube) -> list[str]:
    """Why its observations can be fitted only with free spectra, if that is so."""
    reasons = []
    for place, other in enumerate(cube.joint, 1):
        try:
            require_common_scale(cube, other)
        except InputError as error:
            reasons.append(f"{name_of(other, place)} cannot share a model with the first. {error}")
    return reasons


def like_the_first(draft: Draft, first: Draft) -> Draft:
    """An observation by the telescope of the `first` starts with its band and binning."""
    assert draft.cube is not None and first.cube is not None
    if not (telescope := first.cube.observation.telescope) or draft.cube.observation.telescope != telescope:
        return draft
    made = draft.source.preparation.changed(**{name: getattr(first.source.preparation, name) for name in _SHARED})
    return draft if made == draft.source.preparation else Draft(draft.source.changed(preparation=made), draft.opened)
