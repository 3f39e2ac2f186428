"""The advice in a note, as a change that a program can make. It comes from the note's code and facts."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from unweave.core.data.band_edits import band_without
from unweave.core.errors import InputError
from unweave.core.models.families.catalogue import UNIT_SUFFIX, default_family
from unweave.core.models.reference import FamilySpec, ModelRef
from unweave.core.notes import Facts, Note
from unweave.core.separation.physical.telescope import blank_cube
from unweave.core.separation.planning import Assignment, extended, next_recipe
from unweave.core.separation.recipe import MAX_COMPONENTS, Recipe, Varied, blind_components
from unweave.core.separation.request import free_parameters
from unweave.core.separation.result import Result

# An end of a range is reached beyond this coordinate, and widening moves it out to `_WIDENED`: by half the range.
_REACHED, _WIDENED = 0.98, 2.0
# The share of its peak above which a channel belongs to a line, and below which most of a line's spectrum lies.
_IN_A_LINE = 0.1


@dataclass(frozen=True)
class Advice:
    """A next run, by what sets it apart from a result. ``label`` says it in a few words, as on a button.

    ``settings`` and ``preparation`` hold the fields that change. ``free`` is a component to release from its model,
    and ``widen`` a parameter whose range is to grow. The run continues the result, unless ``count`` is smaller.
    """

    label: str
    count: int | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    preparation: Mapping[str, Any] = field(default_factory=dict)
    vary: tuple[Varied, ...] | None = None
    free: int | None = None
    widen: Varied | None = None

    def starts_afresh(self, result: Result) -> bool:
        return self.count is not None and self.count < len(result.components)

    def assignments(self, result: Result) -> dict[int, Assignment]:
        """The components whose constraint changes. Widening may read a family's tables, so call this in a worker."""
        if self.widen is not None:
            return {self.widen.component: _widened(result, self.widen)}
        return {} if self.free is None else {self.free: "free"}

    def recipe(self, result: Result) -> Recipe:
        recipe = next_recipe(result, self.assignments(result))
        if self.count is not None and self.starts_afresh(result):
            fresh, vary = blind_components(self.count), () if recipe.vary == () else None
            recipe = recipe.changed(components=fresh, identify=recipe.model_refs, vary=vary)
        elif self.count is not None:
            recipe = recipe.changed(components=extended(recipe.components, self.count))
        source = recipe.source and recipe.source.changed(
            preparation=recipe.source.preparation.changed(**self.preparation)
        )
        return recipe.changed(
            source=source, settings=recipe.settings.changed(**self.settings), vary=self.vary or recipe.vary
        )


def advice_in(note: Note, result: Result) -> list[Advice]:
    """What can be done about one of the result's notes. A verdict has the advice of all its findings."""
    found: list[Advice] = []
    for code, facts in [(note.code, note.facts), *((one["code"], one) for one in note.facts.get("findings", ()))]:
        try:
            offers = list(_BY_CODE[code](facts, result)) if code in _BY_CODE else []
        except (LookupError, TypeError, ValueError):  # A note from an older file has no facts.
            offers = []
        found += [one for one in offers if one not in found and (result.recipe.source or not one.preparation)]
    return found


def _other_count(facts: Facts, result: Result) -> Iterator[Advice]:
    modelled = sum(one.model is not None for one in result.components)
    count = min(max(int(facts["count"]), modelled, 1), MAX_COMPONENTS)
    fewer = count < len(result.components)
    bound = result.recipe.knowledge or any(one.fixed for one in result.components)
    if count != len(result.components) and not (fewer and bound):
        yield Advice(f"{'Separate again with' if fewer else 'Try'} {count} component{'s' * (count > 1)}", count=count)


def _full_fit(result: Result) -> Iterator[Advice]:
    if not result.recipe.settings.fits:
        yield Advice("Run the full fit", settings={"method": "sgmca", "refine": True})


def _point_source(_: Facts, result: Result) -> Iterator[Advice]:
    if result.recipe.settings.points == "none":
        yield Advice("Find point sources", settings={"method": "sgmca", "refine": True, "points": "auto"})
    else:
        yield from _full_fit(result)


def _gradient(facts: Facts, result: Result) -> Iterator[Advice]:
    wanted = Varied(component=facts["component"], name=facts["parameter"])
    mapped = (Varied(component=one.component, name=one.name) for one in result.parameter_maps)
    label = f"Map {wanted.name} of {result.components[wanted.component].name}"
    yield Advice(label, settings={"method": "sgmca", "refine": True}, vary=(*mapped, wanted))


def _constraint(facts: Facts, result: Result) -> Iterator[Advice]:
    """Offer to free the component, or to widen the range of the parameter that the note names."""
    index = facts["component"]
    name = result.components[index].name
    if "parameter" not in facts:
        yield Advice(f"Leave {name} free", free=index)
    elif (family := _family_of(result, index)) is not None and family.family != "library":
        yield Advice(f"Widen the range of {facts['parameter']}", widen=Varied(component=index, name=facts["parameter"]))


def _bad_channel(facts: Facts, result: Result) -> Iterator[Advice]:
    channel = range(len(result.spectral))[facts["channel"]]
    for fit, spectrum in zip(result.components, np.abs(result.spectra), strict=True):
        # In a modelled line a misfit is more likely the line's shape, and a mask would throw the signal away.
        if fit.model is not None and spectrum[channel] > _IN_A_LINE * spectrum.max() > np.median(spectrum):
            return
    yield Advice("Mask the worst channel", preparation={"band": band_without(result.spectral, channel, channel)})


def _changing_beam(_: Facts, __: Result) -> Iterator[Advice]:
    yield Advice("Smooth to a common beam", preparation={"common_beam": True})


def _unfinished(_: Facts, __: Result) -> Iterator[Advice]:
    yield Advice("Iterate further")


_BY_CODE: dict[str, Callable[[Facts, Result], Iterator[Advice]]] = {
    **dict.fromkeys(("too-many-components", "missing-component"), _other_count),
    **dict.fromkeys(("wrong-model", "range-edge"), _constraint),
    **dict.fromkeys(("unsettled", "iteration-limit"), _unfinished),
    "point-source": _point_source,
    "gradient": _gradient,
    "bad-channel": _bad_channel,
    "changing-beam": _changing_beam,
}


def _family_of(result: Result, index: int) -> FamilySpec | None:
    ref = result.components[index].model
    return None if ref is None else result.models[ref.digest or ""].info.family


def _widened(result: Result, wanted: Varied) -> ModelRef:
    """The component's family, with each end that the parameter reaches moved out, as far as the physics allows."""
    fit, spec = result.components[wanted.component], _family_of(result, wanted.component)
    assert fit.model is not None and spec is not None
    parameters = free_parameters(result.models[fit.model.digest or ""])
    one = next(parameter for parameter in parameters if parameter.name == wanted.name)
    values = [reading.value for reading in fit.parameters if reading.name == one.name]
    for found in result.parameter_maps:
        if (found.component, found.name) == (wanted.component, one.name):
            values += found.values[np.isfinite(found.values)].tolist()
    places = one.coordinate(np.array(values))
    ends = np.array([-_WIDENED if places.min() < -_REACHED else -1, _WIDENED if places.max() > _REACHED else 1])
    allowed = default_family(spec, blank_cube(result)).allowed.get(one.name, (-np.inf, np.inf))
    lo, hi = (float(f"{end:.9g}") for end in np.clip(one.value(ends), *allowed))
    if hi - lo < (one.hi - one.lo) * (1 + 1e-3):
        raise InputError(
            f"In {fit.model.name}, {one.name} cannot go beyond {allowed[0]:.6g} to {allowed[1]:.6g}. Try another model."
        )
    old = (one.name.lower(), one.name.lower() + UNIT_SUFFIX)
    ranges = {name: span for name, span in spec.ranges.items() if name.lower() not in old} | {one.name: (lo, hi)}
    options = {name: text for name, text in spec.options.items() if name.lower() not in old}
    if any(name.lower() == old[1] for name in spec.options) and one.unit:
        options[one.name + UNIT_SUFFIX] = one.unit
    return ModelRef(name=fit.model.name, family=spec.changed(ranges=ranges, options=options))
