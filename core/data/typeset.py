"""Parameters' symbols, units and users' text as a journal prints them: in plain text, mathtext or LaTeX."""

import math
import re
from typing import Literal

import astropy.units as u

from unweave.core.data.units import parse_unit

Style = Literal["plain", "mathtext", "latex"]

# A name's plain text, and its mathematics, which mathtext and LaTeX both read.
_SYMBOLS = {
    "photon_index": ("Γ", r"\Gamma"),
    "phoindex": ("Γ", r"\Gamma"),
    "nh": ("N_H", r"N_\mathrm{H}"),
    "kt": ("kT", "kT"),
    "cutoff": ("E_cut", r"E_\mathrm{cut}"),
    "abundance": ("Z", "Z"),
    "redshift": ("z", "z"),
    "sigma": ("σ", r"\sigma"),
    "width": ("σ", r"\sigma"),
    "beta": ("β", r"\beta"),
    "index": ("α", r"\alpha"),
    "temperature": ("T", "T"),
    "tau": ("τ", r"\tau"),
    "velocity": ("v", "v"),
    "radio velocity": ("v_rad", r"v_\mathrm{rad}"),
    "optical velocity": ("v_opt", r"v_\mathrm{opt}"),
    "LSR velocity": ("v_LSR", r"v_\mathrm{LSR}"),
    "relative velocity": ("v − v_sys", r"v - v_\mathrm{sys}"),
    "velocity from the mean": ("v − ⟨v⟩", r"v - \langle v \rangle"),
    "systemic velocity": ("v_sys", r"v_\mathrm{sys}"),
    "systemic redshift": ("z_sys", r"z_\mathrm{sys}"),
    "energy flux": ("F", "F"),
    "unabsorbed energy flux": ("F_unabs", r"F_\mathrm{unabs}"),
    "line energy": ("E", "E"),
    "line wavelength": ("λ", r"\lambda"),
    "line frequency": ("ν", r"\nu"),
}
_WORDS = {"centre": "Centre", "ratio": "Ratio"}
_MODELS = {"powerlaw": "power law", "cutoff-powerlaw": "cut-off power law", "line": "Gaussian"}
_MODELS |= {"halpha-nii": "Hα + [N II]", "hbeta-oiii": "Hβ + [O III]", "sii": "[S II]", "fe-k": "Fe K"}
_UNIT_NAMES = {"ct": "counts", "ph": "photons", "pix": "pixel", "Angstrom": "Å", "um": "µm", "uJy": "µJy", "uK": "µK"}
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_LATEX = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": "$<$",
    ">": "$>$",
    "|": "$|$",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "Å": r"\AA{}",
    "µ": r"$\mu$",
    "−": "$-$",
    "₂": "$_2$",
}
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau phi chi psi omega"
_LATEX |= {letter: f"$\\{name}$" for letter, name in zip("αβγδεζηθικλμνξπρστφχψω", _GREEK.split(), strict=True)}


def escaped(text: str, style: Style) -> str:
    """Users' text, so that it is never taken for mathematics or a command."""
    if style == "latex":
        return "".join(_LATEX.get(character, character) for character in text)
    return text.replace("$", r"\$") if style == "mathtext" else text


def symbol(name: str, style: Style = "plain") -> str:
    """Such as Γ for "photon_index". A name from a user's table or library stays as it is."""
    if (known := _SYMBOLS.get(name) or _SYMBOLS.get(name.lower())) is None:
        return escaped(_WORDS.get(name) or line_title(name), style)
    return known[0] if style == "plain" else f"${known[1]}$"


def line_title(name: str) -> str:
    """Such as "[N II] 6583 / Hα" for "NII_6583/Halpha". Any other name stays as it is."""

    def title(line: str) -> str:
        if found := re.fullmatch(r"(H|Pa|Br)(alpha|beta|gamma|delta|epsilon)", line):
            return found[1] + "αβγδε"[_GREEK.split().index(found[2])]
        if found := re.fullmatch(r"(?:H2|([A-Z][a-z]?)([IVX]+))_([\d.]+)(um)?", line):
            ion = "H₂" if found[1] is None else f"He {found[2]}" if found[1] == "He" else f"[{found[1]} {found[2]}]"
            return f"{ion} {found[3]}{' µm' * bool(found[4])}"
        return line

    titles = [title(part) for part in name.split("/")]
    return name if titles == name.split("/") else " / ".join(titles)


def model_title(name: str) -> str:
    """A family's name in prose."""
    return _MODELS.get(name, name)


def unit_label(unit: str, style: Style = "plain") -> str:
    """A unit in the order that it is spoken: "Jy/beam km/s", "10⁻²⁰ erg s⁻¹ cm⁻² Å⁻¹". It is for the eye alone."""
    if unit == "solar":
        return "solar" if style == "plain" else r"$Z_\odot$"
    parsed = parse_unit(unit)
    if parsed is None:
        return escaped(unit, style)

    def raised(base: str, power: float) -> str:
        if power == 1:
            return base
        if style != "plain":
            return f"{base}$^{{{float(power):g}}}$"
        return base + (f"{power}".translate(_RAISED) if isinstance(power, int) else f"^{float(power):g}")

    parts = [raised(escaped(_UNIT_NAMES.get(str(b), str(b)), style), power) for b, power in spoken_order(parsed)]
    if parsed.scale != 1:
        exponent = split_scale(unit)[0]
        parts.insert(0, power_of_ten(exponent, style) if exponent else f"{parsed.scale:g}")
    if style != "plain":
        return (r"\," if style == "latex" else " ").join(parts)
    return re.sub(r"(?<=\w) beam⁻¹", "/beam", re.sub(r"\b(k?m) s⁻¹", r"\1/s", " ".join(parts)))


def power_of_ten(exponent: int, style: Style = "plain") -> str:
    return "10" + (str(exponent).translate(_RAISED) if style == "plain" else f"$^{{{exponent}}}$")


def split_scale(unit: str) -> tuple[int, str]:
    """The power of ten in a unit, and the rest of it."""
    parsed = parse_unit(unit)
    exponent = math.log10(parsed.scale) if parsed is not None and parsed.scale > 0 else 0.0
    if parsed is None or not round(exponent) or abs(exponent - round(exponent)) > 1e-9:
        return 0, unit
    return round(exponent), str(u.CompositeUnit(1, parsed.bases, parsed.powers))


def spoken_order(unit: u.UnitBase) -> list[tuple[u.UnitBase, float]]:
    """A unit's bases with their powers: the quantity, then what it is per, and a velocity last."""
    powers = dict(zip(unit.bases, unit.powers, strict=True))
    speed = powers.get(u.s) == -1 and 1 in (powers.get(u.km), powers.get(u.m))

    def rank(pair: tuple[u.UnitBase, float]) -> int:
        base, power = pair
        if speed and base in (u.km, u.m, u.s):
            return 8 + (power < 0)
        if power > 0:
            return int(base.is_equivalent((u.m, u.Hz, u.sr, u.rad)))
        if base.is_equivalent(u.s):
            return 2
        return 3 if base.is_equivalent(u.m) and power == -2 else 4 if base.is_equivalent(u.m, u.spectral()) else 5

    return sorted(powers.items(), key=rank)


def title(name: str, unit: str, style: Style = "plain") -> str:
    """The heading of an axis or a column: a parameter's symbol, with its unit in brackets."""
    label = unit_label(unit, style)
    return f"{symbol(name, style)} ({label})" if label else symbol(name, style)
