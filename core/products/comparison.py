"""Two results side by side: their components, their quality of fit, and the settings that differ."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from unweave.core.analysis.field_units import flux_conversion, parameter_conversion, with_systemic
from unweave.core.analysis.matching import matched
from unweave.core.arrays import Floats
from unweave.core.data.preparation import Preparation
from unweave.core.data.region_shapes import HEADER
from unweave.core.data.typeset import unit_label
from unweave.core.errors import InputError
from unweave.core.models.text import family_text
from unweave.core.notes import typed
from unweave.core.products.fluxes import fluxes
from unweave.core.products.text import one_line, plus_minus
from unweave.core.products.totals import totals_of
from unweave.core.separation.carrying import rebinned
from unweave.core.separation.mapping.fitted import flux_weights
from unweave.core.separation.result import ComponentFit, Result

if TYPE_CHECKING:
    from astropy.table import Table

MISSING = "–"
Sides = tuple[str, str]
# What it means to leave a setting out, where that is not "automatic".
_LEFT_OUT = {"band": "everything", "region": "the whole field", "background": "default", "systemic": "none"}


class Pair(NamedTuple):
    """A component's index in each result, or None, and the angle between its two spectra in degrees."""

    first: int | None
    second: int | None
    angle: float | None = None


class Quantity(NamedTuple):
    """A component's flux or one of its parameters, in each result. What a result lacks is NaN."""

    name: str
    unit: str
    first: float
    first_error: float
    second: float
    second_error: float


@dataclass(frozen=True, eq=False)
class Comparison:
    """Two results side by side. ``print`` shows the whole comparison.

    Attributes
    ----------
    settings
        The settings that differ, by keyword, with a text for each result.
    """

    results: tuple[Result, Result]
    pairs: tuple[Pair, ...]  # which component is which
    quality: dict[str, Sides]  # a text for each result, by the name of the measure
    settings: dict[str, Sides]

    def quantities(self, pair: Pair) -> list[Quantity]:
        """Velocities are counted from one systemic velocity: the first result's, or else the second's."""
        systemic = next(filter(None, (one.recipe.settings.systemic for one in self.results)), None)
        results = (with_systemic(one, systemic) for one in self.results)
        first, second = (_readings(*side) for side in zip(results, pair[:2], strict=True))
        blank = (np.nan, np.nan)
        return [Quantity(*key, *first.get(key, blank), *second.get(key, blank)) for key in first | second]

    @property
    def table(self) -> "Table":
        """An astropy table of the paired fluxes and parameters. The index −1 means that a result lacks a component."""
        from astropy.table import Table

        rows = [
            (*(-1 if index is None else index for index in pair[:2]), *quantity)
            for pair in self.pairs
            for quantity in self.quantities(pair)
        ]
        return Table(rows=rows, names=("first_component", "second_component", "quantity", *Quantity._fields[1:]))

    def rows(self) -> Iterator[tuple[str, str, str]]:
        """The whole comparison in words: what is compared, and a text for each result."""
        yield from ((name, *sides) for name, sides in self.quality.items())
        yield "", "", ""
        yield "Settings that differ" + ": none" * (not self.settings), "", ""
        yield from ((f"  {name}", *sides) for name, sides in self.settings.items())
        for pair in self.pairs:
            fits = [None if at is None else one.components[at] for one, at in zip(self.results, pair[:2], strict=True)]
            first, second = (MISSING if fit is None else f"{fit.name} ({constraint_words(fit)})" for fit in fits)
            yield "", "", ""
            yield "Component" if pair.angle is None else f"Spectra {pair.angle:.2f}° apart", first, second
            for one in self.quantities(pair):
                title = f"  {one.name}" + f" ({unit_label(one.unit)})" * bool(one.unit)
                yield title, _number(one.first, one.first_error), _number(one.second, one.second_error)

    def __str__(self) -> str:
        rows = [tuple(map(one_line, row)) for row in self.rows()]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def compare(first: Result, second: Result) -> Comparison:
    """Compare the fluxes, parameters, settings and quality of fit of two results.

    Components are paired by their spectra, over the band that both results cover. Each flux is that of the result's
    own band. The reduced χ² is shown only for results from the window or the commands; for others, call `verdict`.

    Returns
    -------
    Comparison
    """
    if not (isinstance(first, Result) and isinstance(second, Result)):
        raise InputError("compare takes two results: those of separate, or of load_result.")
    quality = _side_by_side(_quality(first), _quality(second))
    choices = _side_by_side(_choices(first), _choices(second))
    further = (one.recipe.source.joint if one.recipe.source else () for one in (first, second))
    for number, sources in enumerate(zip(*further, strict=False), 2):
        sides = ({f"observation {number}: {name}": _text(value) for name, value in one.preparation} for one in sources)
        choices |= _side_by_side(*sides)
    different = {name: sides for name, sides in choices.items() if sides[0] != sides[1]}
    return Comparison((first, second), _paired(first, second), quality, different)


def constraint_words(fit: ComponentFit) -> str:
    return fit.model.name if fit.model else "fixed" if fit.fixed else "free"


def _paired(first: Result, second: Result) -> tuple[Pair, ...]:
    """Results without a common band are paired in order."""
    ours: Floats = first.spectra * flux_weights(first.spectral, first.density)
    theirs: Floats = second.spectra * flux_weights(second.spectral, second.density)
    if not first.spectral.matches(second.spectral):
        if len(ours.T) > len(theirs.T):  # The coarser channels are the ones that both know.
            ours, covered = rebinned(ours, first.spectral, second.spectral)
        else:
            theirs, covered = rebinned(theirs, second.spectral, first.spectral)
        ours, theirs = ours[:, covered > 0.99], theirs[:, covered > 0.99]
    if ours.shape[1] < 2:
        return tuple(Pair(a, b) for a, b in zip_longest(range(len(ours)), range(len(theirs))))
    match = matched(ours, theirs)
    alone = sorted(set(range(len(theirs))) - {b for b, _ in match.values()})
    return (*(Pair(a, *match.get(a, (None, None))) for a in range(len(ours))), *(Pair(None, b) for b in alone))


def _readings(result: Result, index: int | None) -> dict[tuple[str, str], tuple[float, float]]:
    """By name and unit: a value and its error, in the units that astronomers quote."""
    if index is None:
        return {}
    fit, totals = result.components[index], totals_of(result)
    flux = flux_conversion(result, totals.spectrum_unit)
    found = {
        ("flux" if totals.integrated else "sum over pixels", flux.unit): (
            flux.value(float(fluxes(result)[index]) * totals.factor),
            np.nan if fit.flux_error is None else flux.error(fit.flux_error * totals.factor),
        )
    }
    for one in fit.parameters:
        shown = parameter_conversion(result, index, one.name)
        error = np.nan if one.error is None else shown.error(one.error, one.value)
        found[shown.name, shown.unit] = shown.value(one.value), error
    return found


def _number(value: float, error: float) -> str:
    return MISSING if np.isnan(value) else f"{value:.5g}" if np.isnan(error) else plus_minus(value, error)


def _side_by_side(first: dict[str, str], second: dict[str, str]) -> dict[str, Sides]:
    return {name: (first.get(name, MISSING), second.get(name, MISSING)) for name in first | second}


def _verdict(result: Result) -> Mapping[str, Any]:
    return next((note.facts for note in reversed(typed(result.notes)) if note.code == "verdict"), {})


def _chi2_text(facts: Mapping[str, Any]) -> str:
    judged = facts.get("reduced_chi2") is not None
    return f"{facts['reduced_chi2']:.3f} ({facts['sigma']:+.1f}σ)" if judged else "not judged"


def _quality(result: Result) -> dict[str, str]:
    notes, facts = typed(result.notes), _verdict(result)
    judged = facts.get("reduced_chi2") is not None
    channels, (_, ny, nx) = len(result.spectral), result.maps.shape
    return {
        "Reduced χ²": _chi2_text(facts),
        **{f"χ² of observation {number}": _chi2_text(_verdict(part)) for number, part in enumerate(result.joint, 2)},
        "Residuals": ("like noise" if facts["good"] else "more than noise") if judged else "not judged",
        "Warnings": str(sum(note.severity == "warning" for note in notes)),
        "Converged": "yes" if result.converged else "no",
        "Point sources": str(len(result.point_sources or ())),
        "Parameter maps": ", ".join(f"{one.name} of {one.component}" for one in result.parameter_maps) or "none",
        "Channels, pixels": f"{channels}, {nx} × {ny}",
    }


def _choices(result: Result) -> dict[str, str]:
    """Every field of the preparation and of the settings, so that a new one is compared too."""
    recipe, source = result.recipe, result.recipe.source
    models = [
        family_text(fit.model.family) if fit.model and fit.model.family else constraint_words(fit)
        for fit in result.components
    ]
    vary = None if recipe.vary is None else [f"{one.component}={one.name}" for one in recipe.vary]
    fields = {"files": source.files if source else "an array", "components": len(models), "models": sorted(models)}
    supports = [
        f"{index}={' '.join(text.removeprefix(HEADER).split())}" for index, text in recipe.knowledge.support.items()
    ]
    fields |= {
        "tie": [*map(str, recipe.knowledge.tie)],
        "support": supports,
        "smooth": [*map(str, recipe.knowledge.smooth)],
    }
    fields |= {"joint": [name for one in source.joint for name in one.files] if source else ()}
    fields |= dict(source.preparation if source else Preparation()) | dict(recipe.settings)
    fields |= {name: words for name, words in _LEFT_OUT.items() if fields[name] is None}
    return {name: _text(value) for name, value in (fields | {"vary": vary, "errors": recipe.errors}).items()}


def _text(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Sequence) and not isinstance(value, str):
        return "; ".join(map(_text, value)) or "none"
    return "automatic" if value is None else one_line(f"{value:.8g}" if isinstance(value, float) else str(value))
