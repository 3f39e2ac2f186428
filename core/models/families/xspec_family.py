"""The family ``xspec:EXPRESSION``: any of XSPEC's models, folded through the response."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.data.folding import overlaps
from unweave.core.errors import InputError
from unweave.core.models.families.base import Family, Norm, Options, Values, option_choice
from unweave.core.models.families.spectrometer import Spectrometer
from unweave.core.models.families.xray import observed
from unweave.core.models.families.xspec_expression import Call, Node, calls, parse_expression
from unweave.core.models.families.xspec_library import XspecParameter, xspec_library
from unweave.core.models.parameter import MAX_FREE, Parameter
from unweave.core.models.terms.shapes import count_of

# The first is XSPEC's own default.
ABUNDANCE_TABLES = ("angr", "wilm", "aspl", "lodd", "grsa", "feld", "aneb", "lpgp", "lpgs")
_UNITS = {"10^22": "1e22 cm-2", "s/cm^3": "s cm-3", "cm^-3": "cm-3", "KeV": "keV", "A": "Angstrom"}
# A convolution moves photons into the band, so it is computed from the band's bottom and top times these.
_MARGINS = (0.2, 12.0)
# In ln E: the bins that fill those margins, and any gap in the band.
_FILLING = 0.005
_KEPT_VALUES = 2**23
_RELATIVE_NORM = XspecParameter("norm", "", 1.0, (1e-3, 1e2), (0.0, 1e20), False)


@dataclass(frozen=True)
class Expression:
    """An expression's tree, and for each of its calls the parameters by the names that they have in the family.

    A name that occurs twice ends in its component's number, as in ``kT_2``. Each additive model but the first has a
    ``norm_N``, as a multiple of the first's.
    """

    tree: Node
    parameters: Mapping[Call, Mapping[str, XspecParameter]]

    @classmethod
    def of(cls, options: Options) -> "Expression":
        if not options.get("expression"):
            raise InputError("The family xspec needs an expression, as in xspec:tbabs*powerlaw.")
        tree = parse_expression(options["expression"], xspec_library().models)
        first = next(call for call in calls(tree) if call.kind == "add")
        own = {c: c.model.parameters + (_RELATIVE_NORM,) * (c.kind == "add" and c != first) for c in calls(tree)}
        # The options method and seed have their names already.
        uses = Counter(["norm", "method", "seed", *(one.name.lower() for each in own.values() for one in each)])
        named = {
            call: {one.name + f"_{call.number}" * (uses[one.name.lower()] > 1): one for one in each}
            for call, each in own.items()
        }
        if any(len(named[call]) < len(each) for call, each in own.items()):
            raise InputError(f"A model of {options['expression']} has two parameters of one name. Use table:FILE.")
        return cls(tree, named)

    @property
    def named(self) -> dict[str, XspecParameter]:
        return {name: one for each in self.parameters.values() for name, one in each.items()}


def xspec(spectrometer: Spectrometer, options: Options) -> Family:
    spectrometer.require_physical("xspec")
    expression, text = Expression.of(options), options["expression"]
    photons = _Photons(expression, *spectrometer.kev, option_choice(options, "abund", ABUNDANCE_TABLES, "angr"))
    thawed = [name for name, one in expression.named.items() if not one.frozen]
    parameters = tuple(
        _default(name, one, spectrometer.band_kev, free=name in thawed[:MAX_FREE])
        for name, one in expression.named.items()
    )

    def notes_at(chosen: Mapping[str, Parameter], given: Collection[str]) -> tuple[str, ...]:
        held = ", ".join(str(chosen[name]) for name in thawed[MAX_FREE:] if name not in given)
        note = f"Only {MAX_FREE} parameters of {text} can be free, so it keeps XSPEC's {held}. Give those values."
        return (note,) * bool(held)

    allowed = {name: one.hard for name, one in expression.named.items()}
    first = next(call for call in expression.parameters if call.kind == "add")
    norm = Norm(f"{first.model.name}: XSPEC's norm")
    source = Family(text, parameters, photons.absorbed, allowed, notes_at=notes_at, norm=norm)
    return observed(replace(source, unabsorbed=photons.unabsorbed), spectrometer, options, absorb=False)


def _default(name: str, one: XspecParameter, band: tuple[float, float], *, free: bool) -> Parameter:
    """A parameter's default range: XSPEC's soft limits or, where those are decades wide, what the band can measure."""
    (least, most), key, unit = one.soft, one.name.lower(), _UNITS.get(one.unit, one.unit)
    if not free:
        return Parameter(name=name, lo=one.initial, hi=one.initial, unit=unit)
    usual = {"nh": (0.01, 10), "phoindex": (0.5, 4), "kt": (band[0] / 4, 2 * band[1])}
    if key in usual:
        lo, hi = (float(f"{end:.1g}") for end in usual[key])
    elif key in ("linee", "edgee"):
        lo, hi = band
    elif one.initial > 0 and most > 30 * one.initial and most > 1e6 * least:
        lo, hi = one.initial / 10, one.initial * 10
    else:
        lo, hi = least, most
    lo, hi = (max(lo, least), min(hi, most)) if lo < most and hi > least else (least, most)
    return Parameter(name=name, lo=lo, hi=hi, unit=unit, log=0 < 10 * lo <= hi)


class _Photons:
    """An expression's photons / cm² / s in the bins `lo` to `hi` (keV), which may have gaps and come in any order.

    Each model's spectra are kept, so that a plasma is not computed again for every column that absorbs it.
    """

    def __init__(self, expression: Expression, lo: Floats, hi: Floats, abund: str) -> None:
        self._expression, self._abund = expression, abund
        convolved = any(call.kind == "con" for call in expression.parameters)
        self._edges = _contiguous(lo, hi, _MARGINS if convolved else (1, 1))
        self._to_bins = overlaps(self._edges[:-1], self._edges[1:], lo, hi)
        self._kept: dict[tuple[str, bytes], Floats] = {}

    def absorbed(self, values: Values) -> Floats:
        return np.asarray(self._evaluate(self._expression.tree, values) @ self._to_bins)

    def unabsorbed(self, values: Values) -> Floats:
        """The photons with the column nH of every multiplicative model at 0."""
        factors = (each for call, each in self._expression.parameters.items() if call.kind == "mul")
        columns = [name for each in factors for name, one in each.items() if one.name.lower() == "nh"]
        return self.absorbed({**values, **{name: 0 * values[name] for name in columns}})

    def _evaluate(self, node: Node, values: Values) -> Floats:
        if isinstance(node, Call):
            return self._model(node, values)
        if node.operator == "+":
            return np.asarray(sum(self._evaluate(part, values) for part in node.parts))
        product = self._evaluate(node.parts[-1], values)
        for part in node.parts[-2::-1]:
            if isinstance(part, Call) and part.kind == "con":
                rows = self._rows(part, values)
                product = xspec_library().evaluate(part.model, self._edges, rows, self._abund, product)
            else:
                product = product * self._evaluate(part, values)
        return product

    def _rows(self, call: Call, values: Values) -> Floats:
        return np.reshape([values[name] for name in self._expression.parameters[call]], (-1, count_of(values))).T

    def _model(self, call: Call, values: Values) -> Floats:
        rows, norms = np.hsplit(self._rows(call, values), [len(call.model.parameters)])
        if len(self._kept) * len(self._edges) > _KEPT_VALUES:
            self._kept = {}
        kept, keys = self._kept, [(call.model.name, row.tobytes()) for row in rows]
        if new := {key: row for key, row in zip(keys, rows, strict=True) if key not in kept}:
            found = xspec_library().evaluate(call.model, self._edges, np.array([*new.values()]), self._abund)
            if not np.nan_to_num(found).any():
                self._require_data(call)
            kept |= zip(new, found, strict=True)
        return np.asarray(np.array([kept[key] for key in keys]) * norms.prod(axis=1, keepdims=True))

    def _require_data(self, call: Call) -> None:
        """Refuse a model that is 0 at all energies, which may mean that it lacks its data files."""
        initial = np.array([[one.initial for one in call.model.parameters]])
        wide = xspec_library().evaluate(call.model, np.geomspace(0.05, 200, 500), initial, self._abund)
        if not np.nan_to_num(wide).any():
            raise xspec_library().lacks_data(call.model, "returns only zeros", sure=False)


def _contiguous(lo: Floats, hi: Floats, margins: tuple[float, float]) -> Floats:
    """Ascending edges that include the bins' own, and differ even in single precision."""
    own = np.unique([*lo, *hi, lo.min() * margins[0], hi.max() * margins[1]])
    own = own[np.append(True, np.diff(np.log(own)) > 3e-7)]
    middles, order = (own[1:] + own[:-1]) / 2, np.argsort(lo)
    before = np.searchsorted(lo[order], middles) - 1
    gaps = np.flatnonzero((before < 0) | (hi[order][before] < middles))
    filling = [np.geomspace(own[i], own[i + 1], int(np.log(own[i + 1] / own[i]) / _FILLING) + 2)[1:-1] for i in gaps]
    return np.sort(np.concatenate([own, *filling]))
