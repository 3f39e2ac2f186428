"""Emission lines: one Gaussian, or a group that moves together."""

import re

import astropy.units as u
import numpy as np

from unweave.core.arrays import Bools, Floats
from unweave.core.errors import InputError
from unweave.core.models.families.base import Family, Norm, Options, Values
from unweave.core.models.families.resampling import LIGHT_SPEED
from unweave.core.models.families.spectrometer import Spectrometer
from unweave.core.models.parameter import Parameter
from unweave.core.models.terms.lines import Line, Lines
from unweave.core.models.terms.sums import Terms

# Rest positions in vacuum, with their relative fluxes. The parameter "ratio" multiplies those marked so.
PRESETS = {
    "halpha-nii": ("Hα + [N II]", "6564.61 Angstrom 1; 6585.27 Angstrom 1 ratio; 6549.86 Angstrom 0.338 ratio"),
    "hbeta-oiii": ("[O III] + Hβ", "5008.24 Angstrom 1; 4960.30 Angstrom 0.335; 4862.68 Angstrom 1 ratio"),
    "sii": ("[S II] doublet", "6718.29 Angstrom 1; 6732.67 Angstrom 1 ratio"),
    "si": ("Si complex", "1.865 keV 0.6; 1.854 keV 0.12; 1.839 keV 0.28; 2.183 keV 0.1; 2.006 keV 1 ratio"),
    "s": ("S complex", "2.461 keV 0.6; 2.448 keV 0.14; 2.430 keV 0.26; 2.884 keV 0.1; 2.622 keV 1 ratio"),
    "fe-k": (
        "Fe-K complex",
        "6.700 keV 0.55; 6.682 keV 0.125; 6.668 keV 0.125; 6.637 keV 0.2; 6.973 keV 0.667 ratio; 6.952 keV 0.333 ratio",
    ),
}

# On a velocity axis, a line must lie within this share of the rest frequency, unless the band is wider.
_SAME_LINE = 0.005

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_ENTRY = re.compile(rf"({_NUMBER})\s*([^\W\d_]+)(?:\s+(-?{_NUMBER}))?(\s+ratio)?")


def line(spectrometer: Spectrometer, options: Options) -> Family:
    first, last = spectrometer.band
    step = float(np.median(spectrometer.widths))
    # A band that spans under 1% in frequency is cut around one line, which its channels resolve.
    around_a_line = spectrometer.kind == "velocity" or (spectrometer.physical and last < 1.01 * first)
    widest = max((last - first) / 60, 2 * step, min(12 * step, (last - first) / 6) * around_a_line)
    narrowest = 0.7 * step if spectrometer.response is None and spectrometer.sigma < step / 2 else widest / 20
    unit = spectrometer.unit_text
    parameters = (
        Parameter(name="centre", lo=first, hi=last, unit=unit),
        Parameter(name="width", lo=float(f"{narrowest:.2g}"), hi=float(f"{widest:.2g}"), unit=unit, log=True),
    )

    def spectra(values: Values) -> Floats:
        centres = values["centre"][:, None]
        return spectrometer.lines(centres, values["width"][:, None], np.ones_like(centres))

    edges = float(spectrometer.channel_lo.min()), float(spectrometer.channel_hi.max())
    allowed = {"centre": edges, "width": (0.0, edges[1] - edges[0])}
    return Family(
        "line",
        parameters,
        spectra,
        allowed,
        spectrometer.bias_notes("line"),
        norm=Norm("gaussian: photons/cm2/s in the line"),
    )


def group(spectrometer: Spectrometer, options: Options) -> Family:
    if spectrometer.kind == "velocity":
        return _group_in_velocity(spectrometer, options)
    spectrometer.require_physical("lines")
    text = options.get("lines") or default_preset(spectrometer)
    rest, strengths, scaled = parse_lines(text)
    if spectrometer.brightness is not None:
        strengths = strengths * (rest / rest[0]) ** spectrometer.brightness.flux_power(
            on_wavelengths=spectrometer.on_wavelengths
        )
    name = text.lower() if text.lower() in PRESETS else "lines"
    first, last = np.sort(spectrometer.angstrom(np.array(spectrometer.band)))
    lo, hi = first / rest.min() - 1, last / rest.max() - 1
    centres = (spectrometer.channel_lo + spectrometer.channel_hi) / 2  # A range that is given may be in any window.
    every = spectrometer.angstrom(centres.clip(spectrometer.lo.min(), spectrometer.hi.max()))
    widest = max(every.min() / rest.max() - 1, -0.5), every.max() / rest.min() - 1
    if lo >= hi:
        lo, hi = first / rest[0] - 1, last / rest[0] - 1
    if hi <= -0.03:
        raise InputError(f"The lines of {name} lie redward of the cube's band. Choose other lines, or another band.")
    if spectrometer.xray:
        lo, hi = (max(lo, -0.03), min(hi, 0.03)) if lo < 0 else (lo, hi)
    else:
        lo = max(lo, min(-0.005, hi - 0.005))
    step = LIGHT_SPEED * float(np.median(spectrometer.widths)) / np.mean(spectrometer.band)
    slowest = 0.7 * step if spectrometer.response is None and not spectrometer.sigma else 0.3 * step
    sigma = (300.0, 6000.0) if spectrometer.response is not None else (slowest, max(10 * step, 10.0))
    parameters = [
        Parameter(name="redshift", lo=np.ceil(lo * 1e6) / 1e6, hi=np.ceil(hi * 1e6) / 1e6),
        Parameter(name="sigma", lo=float(f"{sigma[0]:.2g}"), hi=float(f"{sigma[1]:.2g}"), unit="km/s", log=True),
        *[Parameter(name="ratio", lo=0, hi=3)] * bool(scaled.any() and not scaled.all()),
    ]

    def spectra(values: Values) -> Floats:
        centres = spectrometer.on_axis(np.outer(1 + values["redshift"], rest))
        ratio = values.get("ratio", np.ones(len(centres)))[:, None]
        sigmas = centres * values["sigma"][:, None] / LIGHT_SPEED
        return spectrometer.lines(centres, sigmas, strengths * np.where(scaled, ratio, 1))

    allowed = {"redshift": widest, "sigma": (0.0, 1e5), "ratio": (0.0, 1e3)}
    notes = spectrometer.bias_notes(name)
    norm = Norm("photons/cm2/s in a line of strength 1")
    return Family(name, tuple(parameters), spectra, allowed, notes, steady=spectrometer.response is None, norm=norm)


def _group_in_velocity(spectrometer: Spectrometer, options: Options) -> Family:
    """The family ``lines`` on a velocity axis. Such lines are narrow beside the band, so they are not trained."""
    first, last = np.sort(spectrometer.angstrom(np.array(spectrometer.band)))
    if not options.get("lines"):
        raise InputError("List the lines by rest frequency and strength, as in 'lines:88.6318 GHz 5; 88.6304 GHz 3'.")
    rest, strengths, scaled = parse_lines(options["lines"])
    main = rest[np.abs(strengths).argmax()]
    if abs(LIGHT_SPEED * 1e7 / main / (spectrometer.rest or 1) - 1) > max(_SAME_LINE, last / first - 1):
        raise InputError(
            f"The line at {LIGHT_SPEED * 1e7 / main:.8g} MHz is outside the band of this cube, whose rest frequency is "
            f"{spectrometer.rest:.8g} MHz. Choose other lines."
        )
    lo, hi = (
        (first / rest.min(), last / rest.max())
        if last / first > rest.max() / rest.min()
        else (first / main, last / main)
    )
    step, span = spectrometer.unit.to("km/s", [np.median(spectrometer.widths), np.ptp(spectrometer.band)])
    mixed = bool(scaled.any() and not scaled.all())
    parameters = (
        Parameter(name="redshift", lo=round(lo - 1, 9), hi=round(hi - 1, 9)),
        radio_widths(step, span),
        *[Parameter(name="ratio", lo=0, hi=3)] * mixed,
    )
    names = np.where(scaled & mixed, "scaled", "lines")
    shapes = Lines.on(spectrometer, [Line(str(name), *two) for name, *two in zip(names, rest, strengths, strict=True)])
    terms = Terms((shapes,), len(spectrometer.widths), {"scaled": "ratio"} if mixed else {})
    allowed = {"redshift": (first / rest.max() - 1, last / rest.min() - 1), "sigma": (0.0, 1e5), "ratio": (0.0, 1e3)}
    return Family("lines", parameters, terms.spectra, allowed, steady=True, terms=terms)


def radio_widths(step: float, span: float) -> Parameter:
    """The default range of a line's σ, for channels of `step` km/s in a band of `span` km/s."""
    widest = max(span / 30, min(12 * step, span / 6), 2 * step)
    return Parameter(name="sigma", lo=float(f"{0.7 * step:.2g}"), hi=float(f"{widest:.2g}"), unit="km/s", log=True)


def parse_lines(text: str) -> tuple[Floats, Floats, Bools]:
    """Rest wavelengths in Å, strengths, and which lines follow the ratio, from a preset's name or a list."""
    found = []
    for entry in filter(str.strip, PRESETS.get(text.lower(), ("", text))[1].split(";")):
        match = _ENTRY.fullmatch(entry.strip())
        try:
            if match is None or not 0 < float(match[1]) < np.inf:
                raise ValueError(entry)
            unit = u.AA if match[2] in ("A", "Å") else u.Unit(match[2])
            found.append((unit.to(u.AA, float(match[1]), u.spectral()), float(match[3] or 1), bool(match[4])))
        except ValueError:
            found.clear()
            break
    if not found:
        raise InputError(
            f"The lines {text!r} could not be read. Name a preset ({', '.join(PRESETS)}), or list rest positions and "
            "strengths, as in '6564.6 Angstrom 1; 6585.3 Angstrom 1 ratio'. If that is a file's name, it was not found."
        )
    rest, strengths, scaled = (np.array(column) for column in zip(*found, strict=True))
    return rest, strengths, scaled


def default_preset(spectrometer: Spectrometer) -> str:
    """The lines that the family stands for when none are named."""
    if not spectrometer.xray:
        return "halpha-nii"
    return "si" if spectrometer.band_kev[0] < 1.8 else "fe-k"
