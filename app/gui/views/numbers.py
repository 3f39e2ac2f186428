"""Numbers and units as text."""

import math
import re

from unweave.core.products.text import significant

_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "+")
_LOWERED = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789")


number = significant


def power_of_ten(exponent: int) -> str:
    return "10" + str(exponent).translate(_RAISED)


def common_exponent(largest: float) -> int:
    """The power of ten to take out of an axis that reaches `largest`; 0 if its numbers are short already."""
    if not math.isfinite(largest) or largest <= 0 or 1e-2 <= largest < 1e5:
        return 0
    return max(3 * math.floor(math.log10(largest) / 3), -300)


def unit_text(unit: str) -> str:
    """A FITS unit for the eye: "erg Angstrom-1 cm-2" becomes "erg Å⁻¹ cm⁻²"."""
    unit = re.sub(r"\bJY\b", "Jy", re.sub(r"(?<=/)(BEAM|PIXEL)\b", lambda word: word[0].lower(), unit))
    unit = re.sub(r"\bum\b", "µm", re.sub(r"\bAngstrom\b", "Å", unit)).replace(" / ", "/")
    unit = re.sub(r"^1e\+?(-?\d+)(?= |$)", lambda power: power_of_ten(int(power[1])), unit)
    unit = re.sub(r"\bkm s-1$", "km/s", unit.replace(" beam-1", "/beam"))
    raised = r"(?:(?:\*\*|\^)(?:\(([-+]?\d+)\)|([-+]?\d+))|(?<=[A-Za-zÅ])(?<!\d[eE])(-?\d))(?![\w.])"
    unit = re.sub(raised, lambda match: (match[1] or match[2] or match[3]).translate(_RAISED), unit)
    return re.sub(r"(?<!\*)\*(?!\*)", " ", unit)


def after_number(unit: str) -> str:
    """A unit whose scale, if it has one, reads as a factor."""
    shown = unit_text(unit)
    return "× " * shown[:1].isdigit() + shown


def split_scale(unit: str) -> tuple[int, str]:
    """The power of ten that a unit begins with, and the rest of it for the eye."""
    shown = unit_text(unit)
    scaled = re.fullmatch(r"10(⁻?[⁰¹²³⁴⁵⁶⁷⁸⁹]+) +(.*)", shown)
    return (int(scaled[1].translate(_LOWERED)), scaled[2]) if scaled else (0, shown)


def with_unit(name: str, unit: str, exponent: int = 0) -> str:
    """An axis title, such as "Sum (10⁻¹⁵ erg)"."""
    scale, rest = split_scale(unit)
    inside = f"{power_of_ten(exponent + scale) if exponent + scale else ''} {rest}".strip()
    return f"{name} ({inside})" if name and inside else name or inside
