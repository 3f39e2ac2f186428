"""Users' text, made fit for FITS headers, file names and spreadsheet cells."""

import math
import re
import unicodedata

_SIGNS = {"″": "arcsec", "′": "arcmin", "°": "deg", "Å": "Angstrom", "×": "x", "−": "-", "–": "-", "—": "-"}
_SIGNS |= {"‘": "'", "’": "'", "“": '"', "”": '"', "±": "+/-", "≥": ">=", "≤": "<=", "µ": "u", "…": "..."}
_STEM_BYTES = 80


def ascii_text(text: str) -> str:
    """`text` in printable ASCII: "Hα" becomes "Halpha" and "é" "e"; what has no such spelling is escaped."""
    return "".join(_ascii_character(character) for character in unicodedata.normalize("NFC", text))


def _ascii_character(character: str) -> str:
    if " " <= character <= "~":
        return character
    if character.isspace():
        return " "
    if character in _SIGNS:
        return _SIGNS[character]
    if greek := re.match(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(character, "")):
        letter = greek[2].replace("LAMDA", "LAMBDA")
        return letter.lower() if greek[1] == "SMALL" else letter.capitalize()
    plain = "".join(part for part in unicodedata.normalize("NFKD", character) if not unicodedata.combining(part))
    return plain if plain and plain.isascii() and plain.isprintable() else ascii(character)[1:-1]


def file_stem(text: str) -> str:
    """The letters and digits of `text`, in any script, as part of a file name that every system accepts."""
    stem = re.sub(r"[^\w-]+", "_", unicodedata.normalize("NFC", text))
    return stem.encode()[:_STEM_BYTES].decode(errors="ignore").strip("_")


def cell(text: str) -> str:
    """`text` as a spreadsheet cell that is never taken for a formula."""
    line = one_line(text)
    return f"'{line}" if line.lstrip().startswith(("=", "+", "-", "@")) else line


def significant(value: float, digits: int = 4) -> str:
    """`value` to `digits` significant digits. Whole digits up to a million are all kept."""
    if not math.isfinite(value):
        return "masked"
    text = f"{value:.0f}" if 10**digits - 0.5 <= abs(value) < 1e6 else f"{value + 0.0:.{digits}g}"
    return re.sub(r"e\+?(-?)0*(?=\d)", r"e\1", text)


def plus_minus(value: float, error: float) -> str:
    """Such as "2.013 ± 0.046": the error has two digits, and the value as many decimals."""
    if not error > 0:
        return f"{value:.4g} ± 0"
    size = max(abs(value), error)
    power = 0 if 1e-3 <= size < 1e9 else math.floor(math.log10(size))
    value, error = value / 10.0**power, error / 10.0**power
    places = min(1 - math.floor(math.log10(error)), 12)
    text = " ± ".join(f"{round(number, places):,.{max(places, 0)}f}" for number in (value, error))
    return f"({text})e{power}" if power else text


def one_line(text: str) -> str:
    """`text` with spaces in place of line breaks and control characters."""
    return "".join(" " if unicodedata.category(c) in ("Cc", "Cs", "Zl", "Zp") else c for c in text)
