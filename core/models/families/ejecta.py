"""The family ``ejecta``: a continuum and the lines of each element, with no equilibrium between them."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from unweave.core.arrays import Floats
from unweave.core.data.cube import Cube
from unweave.core.data.folding import overlaps
from unweave.core.errors import InputError
from unweave.core.models.families import physics
from unweave.core.models.families.base import Family, Options, Values
from unweave.core.models.families.ejecta_lines import TERMS
from unweave.core.models.families.spectrometer import FWHM, KEV_ANGSTROM, Spectrometer
from unweave.core.models.families.xray import bremsstrahlung
from unweave.core.models.parameter import Parameter
from unweave.core.models.reference import FamilySpec
from unweave.core.models.terms.ions import BEYOND, SHARPEST, UNRESOLVED, IonLines
from unweave.core.models.terms.lines import Line, Lines
from unweave.core.models.terms.shapes import Computed
from unweave.core.models.terms.sums import Terms

PARAMETERS = ("kt", "nh", "velocity", "sigma", "blur", *TERMS, *(f"{name}_ion" for name in TERMS))
# In keV. A term's weight is its photons over the continuum's in this band, both behind the absorber.
_REFERENCE_BAND = np.geomspace(0.5, 8, 121)
_MOST_PHOTONS, _TYPICAL_PHOTONS = 10.0, 0.05
# The σ of the L-shell ions that emit together.
_IRON_L_SPREAD = 1.6
# Iron's L complex has far more lines than this model. Each map errs by this share of its flux: the root mean square
# against MEKAL at 0.35 to 2.5 keV, at a CCD's resolution.
IRON_L_ERROR = {"O": 0.005, "Ne": 0.05, "Mg": 0.035, "Fe_L": 0.1, "Fe": 0.1}


def ejecta(spectrometer: Spectrometer, options: Options) -> Family:
    """Absorbed bremsstrahlung + Σ weight × an element's lines. All lines share a velocity and a width."""
    names = _named(options["elements"]) if "elements" in options else _in_the_band(spectrometer)
    continuum, lines = bremsstrahlung(spectrometer, {}), _lines(spectrometer, names)
    bare = spectrometer.response is None and not spectrometer.sigma  # then the width is mostly the detector's
    guessed = spectrometer.response is not None and not spectrometer.response.has_redistribution
    sigma = Parameter(name="sigma", lo=UNRESOLVED, hi=20_000 if bare else 10_000, unit="km/s", log=True)
    weights = {name: f"{name}/continuum" for name in names}
    parameters = (
        Parameter(name="kt", lo=max(float(f"{spectrometer.band_kev[0] / 10:.1g}"), 0.1), hi=20, unit="keV", log=True),
        continuum.parameters[-1],
        Parameter(name="velocity", lo=-8000, hi=8000, unit="km/s"),
        sigma.changed(lo=1000, hi=1000) if guessed else sigma,
        Parameter(name="blur", lo=SHARPEST if guessed else 1, hi=1.5 if guessed else 1),
        *(_ion(spectrometer, name, alone=len(names) == 1) for name in names),
        *(Parameter(name=weight, lo=0, hi=_MOST_PHOTONS) for weight in weights.values()),
    )

    def scaled_continuum(values: Values) -> Floats:
        return np.asarray((continuum.compute(values) / _reference_photons(values)[:, None])[:, None])

    shapes = (Computed(("continuum",), ("kt", "nh"), scaled_continuum), lines)
    iron = tuple(name for name in names if name.startswith("Fe_"))
    channels = continuum.spectra(np.zeros((1, len(continuum.free)))).shape[1]
    typical = dict.fromkeys(weights.values(), _TYPICAL_PHOTONS) | {
        "velocity": 0,
        "sigma": 8000 if bare else 1500,
        "blur": 0.9,
    }
    typical |= {f"{name}_ion": min(TERMS[name]) + 0.3 for name in names if name not in iron}
    terms = Terms(
        shapes, channels, weights, tuple(names), typical, {"Fe": iron} if iron else {}, uniform=("nh", "sigma", "blur")
    )

    def unabsorbed(values: Values) -> Floats:
        clear = {**values, "nh": 0 * values["nh"]}
        gain = _reference_photons(clear) / _reference_photons(values)
        gains = lines.transmitted(clear) / lines.transmitted(values) / gain[:, None]
        clear |= {weight: values[weight] * own for weight, own in zip(weights.values(), gains.T, strict=True)}
        return np.asarray(gain[:, None] * terms.spectra(clear))

    allowed = {
        "kt": (0.05, 100.0),
        "nh": (0.0, 100.0),
        "velocity": (-1e5, 1e5),
        "sigma": (0.0, 1e5),
        "blur": (0.3, 3.0) if guessed else (1.0, 1.0),
    }
    allowed = lines.natural_ends() | allowed | dict.fromkeys(weights.values(), (0.0, 1e4))
    notes = spectrometer.bias_notes("ejecta")
    if names == ["Fe_K"]:
        notes += ("Iron's K line alone cannot tell a velocity from an ion. It is Fe XXV unless you set Fe_K_ion.",)
    return Family("ejecta", parameters, terms.spectra, allowed, notes, steady=True, unabsorbed=unabsorbed, terms=terms)


def settled(spec: FamilySpec, cube: Cube) -> tuple[FamilySpec, tuple[str, ...]]:
    """The spec with its elements named, so that the model has the same ones in another cube."""
    spectrometer = Spectrometer(cube)
    inside = _in_the_band(spectrometer)
    wanted = _named(spec.options["elements"]) if "elements" in spec.options else inside
    if "fe" in spec.options.get("elements", "").lower().replace(" ", "").split("+") and {"Fe_L", "Fe_K"} & {*inside}:
        wanted = [name for name in wanted if name in inside or not name.startswith("Fe_")]
    if outside := [name for name in wanted if name not in inside]:
        first, last = spectrometer.band_kev
        raise InputError(
            f"The lines of {outside[0]} are not in the cube's band, {first:.3g} to {last:.3g} keV. "
            f"Choose among {', '.join(inside)}, or another band."
        )
    return spec.changed(options=spec.options | {"elements": "+".join(wanted)}), ()


def _named(text: str) -> list[str]:
    spelled = {name.lower(): [name] for name in TERMS} | {"fe": ["Fe_L", "Fe_K"]}
    words = [word.strip() for word in text.split("+")]
    if unknown := [word for word in words if word.lower() not in spelled]:
        raise InputError(f"ejecta has no element {unknown[0]!r}. Join any of {', '.join(TERMS)} and Fe by +.")
    return [name for name in TERMS if any(name in spelled[word.lower()] for word in words)]


def _in_the_band(spectrometer: Spectrometer) -> list[str]:
    spectrometer.require_physical("ejecta")
    if not (names := [name for name in TERMS if _ions_seen(spectrometer, name)]):
        raise InputError("The lines of ejecta lie at 0.55 to 7 keV, outside the cube's band. Choose another model.")
    return names


def _ions_seen(spectrometer: Spectrometer, name: str) -> list[int]:
    """The ions of an element whose strongest line falls in a channel."""
    lo, hi = np.sort(spectrometer.angstrom(np.array([spectrometer.channel_lo, spectrometer.channel_hi])), axis=0)
    return [ion for ion, lines in TERMS[name].items() if ((lo <= lines[0][0]) & (lines[0][0] < hi)).any()]


def _ion(spectrometer: Spectrometer, name: str, *, alone: bool) -> Parameter:
    """The parameter for an element's mean ion, which ranges over the ions that the band shows."""
    ions = _ions_seen(spectrometer, name) or list(TERMS[name])
    lo, hi = (25, 25) if alone and name == "Fe_K" else (min(ions), max(ions))
    if name == "Fe_L":
        lo, hi = lo - BEYOND, hi + BEYOND
    return Parameter(name=f"{name}_ion", lo=lo, hi=hi)


def _lines(spectrometer: Spectrometer, names: list[str]) -> IonLines:
    stated = spectrometer.brightness
    power = 0 if stated is None else stated.photon_power(on_wavelengths=spectrometer.on_wavelengths)
    lines, photons, ions = list[Line](), list[float](), []
    for term, name in enumerate(names):
        for ion, own in TERMS[name].items():
            rest, strengths = np.array(own).T
            shares, energies = strengths / strengths.sum(), KEV_ANGSTROM / rest
            rows = zip(rest, shares * energies**-power, physics.cross_section(energies), strict=True)
            lines += [Line(f"{name} {ion}", place, strength, depth=depth) for place, strength, depth in rows]
            photons += list(shares)
            ions.append((term, ion, _IRON_L_SPREAD * (name == "Fe_L")))
    found = _without_the_guessed_rmf(Lines.on(spectrometer, lines), spectrometer)
    return IonLines(tuple(names), found.lines, found.bins, found.fold, np.array(photons), np.array(ions, float).T)


def _without_the_guessed_rmf(lines: Lines, spectrometer: Spectrometer) -> Lines:
    """Where a Gaussian stands in for the RMF, it becomes the lines' blur, which the data can then narrow or widen."""
    if spectrometer.response is None or spectrometer.response.has_redistribution or lines.fold is None:
        return lines
    if lines.fold.shape[1] != len(spectrometer.widths):  # these are photons before the telescope
        return lines
    hi, lo = KEV_ANGSTROM / np.exp(lines.bins[:2])
    ends = np.sort(
        KEV_ANGSTROM / spectrometer.angstrom(np.array([spectrometer.channel_lo, spectrometer.channel_hi])), 0
    )
    energy = (lo + hi) / 2
    sigma = np.hypot(spectrometer.mission.resolution(energy) / FWHM, (hi - lo) / np.sqrt(12))
    per_count = 1 / spectrometer.widths if spectrometer.density else np.ones(len(spectrometer.widths))
    in_band = np.diff(ndtr((ends[:, None] - energy[:, None]) / sigma[:, None]), axis=0)[0].sum(axis=1)
    area = (lines.fold / per_count).sum(axis=1) / np.maximum(in_band, 1e-3)
    fold = area[:, None] * overlaps(lo, hi, *ends).toarray() * per_count
    return replace(
        lines, bins=np.array([*lines.bins[:2], sigma / energy, *lines.bins[3:]]), fold=fold.astype(np.float32)
    )


def _reference_photons(values: Values) -> Floats:
    """(m,): the photons of the absorbed continuum in the reference band."""
    energy = np.sqrt(_REFERENCE_BAND[1:] * _REFERENCE_BAND[:-1])
    absorbed = np.exp(-np.outer(values["nh"], physics.cross_section(energy)))
    return np.asarray(physics.bremsstrahlung(energy, values["kt"][:, None]) * absorbed @ np.diff(_REFERENCE_BAND))
