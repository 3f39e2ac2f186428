"""The X-ray and gamma-ray families: photons, absorbed and folded through the response."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.errors import InputError
from unweave.core.models.families import physics
from unweave.core.models.families.base import Family, Norm, NotesAt, Options, Values, option_file
from unweave.core.models.families.spectrometer import Spectrometer
from unweave.core.models.families.xspec import TableParameter, read_table
from unweave.core.models.parameter import MAX_FREE, Parameter
from unweave.core.models.terms.shapes import Computed
from unweave.core.models.terms.sums import Terms

PHOTON_INDEX = Parameter(name="photon_index", lo=0.5, hi=4)
GAMMA_RAY_INDEX = PHOTON_INDEX.changed(lo=1, hi=5)
REDSHIFT = Parameter(name="redshift", lo=0, hi=0)
_POSITIVE = (1e-4, 1e13)
_ENERGY_UNITS = {"keV": 1.0, "MeV": 1e3, "GeV": 1e6, "TeV": 1e9}


def powerlaw(spectrometer: Spectrometer, options: Options) -> Family:
    def photons(energy: Floats, values: Values) -> Floats:
        return energy ** -values["photon_index"]

    index = GAMMA_RAY_INDEX if spectrometer.gamma else PHOTON_INDEX
    return _smooth("powerlaw", spectrometer, options, (index,), photons, _power_norm("powerlaw", spectrometer))


def cutoff_powerlaw(spectrometer: Spectrometer, options: Options) -> Family:
    def photons(energy: Floats, values: Values) -> Floats:
        return np.asarray(energy ** -values["photon_index"] * np.exp(-energy / values["cutoff"]))

    cutoff = _energy_scale("cutoff", spectrometer, 0.1, 10)
    if spectrometer.gamma:  # such a band spans decades, and a cutoff may lie in any of them
        cutoff = cutoff.changed(lo=min(cutoff.lo, float(f"{spectrometer.band_kev[0]:.1g}")))
    norm = _power_norm("cutoffpl", spectrometer)
    return _smooth("cutoff-powerlaw", spectrometer, options, (PHOTON_INDEX, cutoff), photons, norm)


def log_parabola(spectrometer: Spectrometer, options: Options) -> Family:
    """(E / pivot)^−(Γ + β ln(E / pivot)), with the natural logarithm as in gammapy and the Fermi catalogues."""

    def photons(energy: Floats, values: Values) -> Floats:
        x = np.log(energy / values["pivot"])
        return np.asarray(np.exp(-x * (values["photon_index"] + values["beta"] * x)))

    _require_xray(spectrometer, "log-parabola")
    first, last = spectrometer.band_kev
    pivot = 10.0 ** round(np.log10(max(first, 1.0) ** 0.75 * last**0.25))
    parameters = (
        GAMMA_RAY_INDEX if spectrometer.gamma else PHOTON_INDEX,
        Parameter(name="beta", lo=-0.2, hi=1),
        Parameter(name="pivot", lo=pivot, hi=pivot, unit="keV"),
    )
    unit = _energy_unit(spectrometer)
    norm = Norm(f"photons/cm2/s/{unit} at the pivot", lambda values: _ENERGY_UNITS[unit])
    return _smooth("log-parabola", spectrometer, options, parameters, photons, norm)


def blackbody(spectrometer: Spectrometer, options: Options) -> Family:
    kt = _energy_scale("kt", spectrometer, 0.01, 0.4)
    norm = Norm("bbody: L / (1e39 erg/s) / (D / 10 kpc)^2")
    return _smooth("blackbody", spectrometer, options, (kt,), lambda e, v: physics.blackbody(e, v["kt"]), norm)


def bremsstrahlung(spectrometer: Spectrometer, options: Options) -> Family:
    kt = _energy_scale("kt", spectrometer, 0.05, 4)
    norm = Norm("bremss: 3.02e-15 / (4 pi D^2) times the integral of n_e n_I dV, in cm-5")
    return _smooth(
        "bremsstrahlung", spectrometer, options, (kt,), lambda e, v: physics.bremsstrahlung(e, v["kt"]), norm
    )


def thermal(spectrometer: Spectrometer, options: Options) -> Family:
    _require_xray(spectrometer, "thermal")
    coverage = _coverage(spectrometer, *physics.PLASMA_ENERGIES, "The plasma table")
    parameters = (
        Parameter(name="kt", lo=physics.PLASMA_KT[0], hi=15, unit="keV", log=True),
        Parameter(name="abundance", lo=physics.PLASMA_ABUNDANCE[0], hi=physics.PLASMA_ABUNDANCE[1], unit="solar"),
        REDSHIFT,
    )

    def photons(values: Values) -> Floats:
        return physics.plasma(*spectrometer.kev, values["kt"], values["abundance"], values["redshift"])

    allowed = {"kt": physics.PLASMA_KT, "abundance": physics.PLASMA_ABUNDANCE}
    norm = Norm("apec: 1e-14 / (4 pi (D_A (1 + z))^2) times the integral of n_e n_H dV, in cm-5")
    source = Family("thermal", parameters, photons, allowed, notes_at=coverage, norm=norm, bounded=True)
    return observed(source, spectrometer, options)


def table(spectrometer: Spectrometer, options: Options) -> Family:
    path = option_file(options, "file", "table")
    spectrometer.require_physical("table")
    model = read_table(path)
    if not model.additive:
        raise InputError(
            f"{path} is a multiplicative table. Apply it to a spectrum, as in powerlaw:mtable={path.name}."
        )
    own = model.interpolated + model.added
    free = [p for p in own if p.default.free][:MAX_FREE]
    parameters = [p.default if p in free else _frozen(p) for p in own]
    taken = {parameter.name.lower() for parameter in parameters}
    together = bool(model.added) and "abundance" not in taken
    shifted = "redshift" not in taken
    parameters += [Parameter(name="abundance", lo=1, hi=1)] * together + [REDSHIFT] * shifted

    def photons(values: Values) -> Floats:
        scale = values["abundance"] if together else 1
        values = {**values, **{p.default.name: values[p.default.name] * scale for p in model.added}}
        redshift = values["redshift"] if shifted else np.zeros_like(values[parameters[0].name])
        return model.on_bins(values, redshift, *spectrometer.kev)

    allowed = {"abundance": (0.0, 1e3)} | {p.default.name: p.allowed for p in own}
    coverage = _coverage(spectrometer, model.lo.min(), model.hi.max(), path.name, shifted=shifted)
    norm = Norm("atable: what multiplies the table")
    source = Family(path.stem, tuple(parameters), photons, allowed, notes_at=coverage, norm=norm, bounded=True)
    family = observed(source, spectrometer, options)
    return _with_maps(family, model.added, options["maps"]) if "maps" in options else family


def _with_maps(family: Family, added: tuple[TableParameter, ...], text: str) -> Family:
    """A table's family as terms: one for each additive parameter that `text` names, and one for all the rest."""
    known = {one.default.name.lower(): one for one in added}
    words = list(known) if text.lower() == "all" else [word.strip().lower() for word in text.split("+")]
    if not words or set(words) - known.keys():
        names = ", ".join(one.default.name for one in added) or "none"
        raise InputError(
            f"maps takes additive parameters joined by +, or all, not {text!r}. {family.name} has {names}."
        )
    chosen = {one.default.name: one for key, one in known.items() if key in words}
    freed = {
        name: one.default.changed(lo=max(one.allowed[0], 0), hi=min(one.allowed[1], 10 * max(one.initial, 1)))
        for name, one in chosen.items()
    }

    def each(values: Values) -> Floats:
        none = {**values, **{name: 0 * values[name] for name in chosen}}
        rest = family.compute(none)
        return np.stack([rest, *(family.compute(none | {name: none[name] + 1}) - rest for name in chosen)], axis=1)

    others = tuple(one for one in family.parameters if one.name not in chosen)
    shapes = Computed(("the rest", *chosen), tuple(one.name for one in others), each)
    channels = family.compute({one.name: np.array([one.lo]) for one in family.parameters}).shape[1]
    typical = {name: one.initial for name, one in chosen.items()}
    terms = Terms((shapes,), channels, {name: name for name in chosen}, tuple(chosen), typical)
    return replace(family, parameters=tuple(freed.get(one.name, one) for one in family.parameters), terms=terms)


def _smooth(
    name: str,
    spectrometer: Spectrometer,
    options: Options,
    parameters: tuple[Parameter, ...],
    density: Callable[[Floats, Values], Floats],
    norm: Norm,
) -> Family:
    """A family from its photons per keV, integrated over each bin by two-point Gauss-Legendre."""
    _require_xray(spectrometer, name)
    lo, hi = spectrometer.kev
    middle, half = (hi + lo) / 2, (hi - lo) / 2

    def photons(values: Values) -> Floats:
        columns = {key: value[:, None] for key, value in values.items()}
        return (density(middle - half / 3**0.5, columns) + density(middle + half / 3**0.5, columns)) * half

    allowed = {"photon_index": (-5.0, 10.0), "beta": (-2.0, 5.0)} | dict.fromkeys(("kt", "cutoff", "pivot"), _POSITIVE)
    return observed(Family(name, parameters, photons, allowed, norm=norm), spectrometer, options)


def observed(source: Family, spectrometer: Spectrometer, options: Options, *, absorb: bool = True) -> Family:
    """Turn a family of photons in the fine bins into one in the cube's unit, behind absorption and any `mtable`."""
    lo, hi = spectrometer.kev
    parameters, allowed = source.parameters, {"redshift": (-0.5, 10.0), "nh": (0.0, 1e3), **source.allowed}
    absorbs = absorb and spectrometer.xray and "nh" not in {parameter.name.lower() for parameter in parameters}
    matters = absorbs and spectrometer.band_kev[0] < 5
    seen = matters and len(source.free) < MAX_FREE
    if absorbs:
        parameters += (Parameter(name="nh", lo=0.01 * seen, hi=10 * seen, unit="1e22 cm-2", log=seen),)
    factor = read_table(option_file(options, "mtable", source.name), "m_") if "mtable" in options else None
    notes = source.notes + spectrometer.bias_notes(source.name)
    if factor is not None:
        if factor.additive:
            raise InputError(f"{options['mtable']} is an additive table. Use it as table:file=NAME.")
        own = factor.interpolated + factor.added
        parameters += tuple(_frozen(parameter) for parameter in own)
        allowed |= {parameter.default.name: parameter.allowed for parameter in own}
        if span := _shortfall(spectrometer, factor.lo.min(), factor.hi.max()):
            below, above = factor.outside
            notes += (f"{Path(options['mtable']).name} {span}; its factor is {below:g} below and {above:g} above.",)
    depths = physics.cross_section(lo + np.outer([0.125, 0.375, 0.625, 0.875], hi - lo))
    stated = spectrometer.brightness
    power = 0 if stated is None else stated.photon_power(on_wavelengths=spectrometer.on_wavelengths)
    worth = ((lo + hi) / 2) ** -power

    def spectra(values: Values) -> Floats:
        photons = source.compute(values)
        if absorbs:
            columns, rows = np.unique(values["nh"], return_inverse=True)
            photons = photons * np.exp(-columns[:, None, None] * depths).mean(axis=1)[rows]
        if factor is not None:
            photons = photons * factor.on_bins(values, np.zeros(len(photons)), lo, hi)
        return spectrometer.fold(photons * worth)

    def unabsorbed(values: Values) -> Floats:
        return spectrometer.fold((source.unabsorbed or source.compute)(values) * worth)

    def notes_at(chosen: Mapping[str, Parameter], given: Collection[str]) -> tuple[str, ...]:
        bare = f"The {source.name} model has no absorption, since its own parameters leave no room for a free nh. "
        bare += "Give nh a value, or a range and another parameter a value."
        return source.notes_at(chosen, given) + (bare,) * (matters and not seen and "nh" not in given)

    return replace(
        source,
        parameters=parameters,
        compute=spectra,
        allowed=allowed,
        notes=notes,
        notes_at=notes_at,
        unabsorbed=unabsorbed,
    )


def _energy_unit(spectrometer: Spectrometer) -> str:
    """keV for X-rays. For gamma rays, the one of MeV, GeV and TeV that is nearest to the bottom of the band."""
    if not spectrometer.gamma:
        return "keV"
    return min(_ENERGY_UNITS, key=lambda name: abs(np.log(_ENERGY_UNITS[name] / spectrometer.band_kev[0])))


def _power_norm(model: str, spectrometer: Spectrometer) -> Norm:
    """A power law's norm: at 1 keV as in XSPEC, or for gamma rays near the band, where it is well measured."""
    unit = _energy_unit(spectrometer)
    meaning = f"{model}: photons/cm2/s/{unit} at 1 {unit}"
    return Norm(meaning, lambda values: _ENERGY_UNITS[unit] ** (1 - values["photon_index"]))


def _frozen(parameter: TableParameter) -> Parameter:
    return parameter.default.changed(lo=parameter.initial, hi=parameter.initial)


def _energy_scale(name: str, spectrometer: Spectrometer, lo: float, hi: float) -> Parameter:
    """A range of energies as multiples of the top of the band, to one significant figure."""
    _require_xray(spectrometer, "of X-ray spectra")
    lo, hi = (float(f"{end * spectrometer.band_kev[1]:.1g}") for end in (lo, hi))
    return Parameter(name=name, lo=lo, hi=hi, unit="keV", log=True)


def _require_xray(spectrometer: Spectrometer, name: str) -> None:
    spectrometer.require_physical(name)
    if not spectrometer.xray:
        raise InputError(
            f"The family {name} needs a band above 0.1 keV. For this cube use continuum or modified-blackbody."
        )


def _coverage(spectrometer: Spectrometer, lo: float, hi: float, what: str, *, shifted: bool = True) -> NotesAt:
    """What to say of a table of photons from `lo` to `hi` keV, which the parameter redshift moves if `shifted`."""

    def notes_at(parameters: Mapping[str, Parameter], given: Collection[str]) -> tuple[str, ...]:
        redshift = parameters["redshift"] if shifted else REDSHIFT
        near, far = 1 + redshift.lo, 1 + redshift.hi
        span = _shortfall(spectrometer, lo / near, hi / far, " at its redshifts" * (near != 1 or far != 1))
        first, last = spectrometer.band_kev
        if last <= lo / far or first >= hi / near:
            raise InputError(f"{what} {span}: they do not overlap. Choose another band or model.")
        return (f"{what} {span}; the model is zero outside.",) if span else ()

    return notes_at


def _shortfall(spectrometer: Spectrometer, lo: float, hi: float, when: str = "") -> str:
    """How `lo` to `hi` keV falls short of the band, or "" if it does not."""
    first, last = spectrometer.band_kev
    if first >= 0.98 * lo and last <= 1.02 * hi and last > lo and first < hi:
        return ""
    return f"covers {lo:.4g} to {hi:.4g} keV{when}, and the cube {first:.4g} to {last:.4g} keV"
