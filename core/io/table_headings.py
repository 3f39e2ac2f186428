"""What the heading of a column says that it holds."""

import re
from collections import Counter

from unweave.core.data.bands import split_quantity
from unweave.core.data.spectral import kind_of
from unweave.core.data.units import parse_unit

AXIS = re.compile(
    r"(energ[a-z]*|e|wave[a-z]*|wl|wvl|(log)?lam(bda)?|λ|freq[a-z]*|nu|vel[a-z]*|chan[a-z]*|bin|band|cent(er|re)"
    r"|[km]?ev|nm|um|angstroms?|[mg]hz)(?![a-z\d])(?![ _]?\d)",
    re.I,
)
# Unlike "e" or "band", these head nothing but an axis or a parameter.
SURE_AXIS = re.compile(r"energ|wave|(log)?lam|λ|freq", re.I)
EDGE = re.compile(r"((e|energ[a-z]*|bin|wave[a-z]*)[ _]?)?(lo|hi|low|high|min|max)(?![a-z])", re.I)
LABEL = re.compile(r"|#|n|no\.?|id|index|idx|row|sample|spectrum|name|label|unnamed: 0", re.I)
CHANNEL = re.compile(r"(ch|chan|channel|bin|band|e)[ _]?\d", re.I)
SAMPLE = re.compile(r"(spec|spectrum|sample|model)[ _]?\d", re.I)
FLUX = re.compile(r"(flux([ _]density)?|f_?lam(bda)?|f_?nu|spec(trum)?|counts|intensity|data)\s*([(\[].*)?", re.I)
# What programs call columns that were given no name.
NAMELESS = re.compile(r"(col|column|var|v|field)[ _]?\d+", re.I)
_AUXILIARY = re.compile(
    r"(flux|f|x|y|stat|sys)?(errs?|errors?|i?var|sig|sigma|unc)|uncert[a-z]*|std|std?dev|stdev|rms|noise|variance"
    r"|invvar|weights?|wht|mask|flags?|dq|qual|quality|snr|[de]flux|d[efxy]|dlam(bda)?|dwave|delta|(bin|half)?width"
)


def is_axis(name: str) -> bool:
    return bool(AXIS.match(name) or EDGE.match(name)) and not is_auxiliary(name)


def is_auxiliary(name: str) -> bool:
    """Whether a heading names errors, weights, flags or widths, which describe another column."""
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", re.split(r"[(\[]", name)[0]).lower())
    # The journals write the error of Flux as e_Flux.
    journal = re.match(r"e_[^\W\d]", name) and not (EDGE.match(name) or AXIS.match(name[2:]) or name[2:5] == "mid")
    return bool(journal) or any(map(_AUXILIARY.fullmatch, words))


def spectral_unit(text: str) -> str:
    """The standard spelling of a unit of energy, wavelength or the like, and "" for any other text."""
    unit = parse_unit(text)
    return str(unit.to_string()) if unit is not None and kind_of(unit) != "channel" else ""


def unit_in(name: str) -> str:
    """The spectral unit in a heading such as "Energy (keV)" or "wavelength_nm"."""
    if (bracket := re.search(r"[(\[]([^)\]]+)[)\]]\s*$", name)) and (unit := spectral_unit(bracket[1])):
        return unit
    words = reversed(re.findall(r"(?:1/)?[^\W\d_]+(?:/s|\^?-1)?", name))
    return next(filter(None, (spectral_unit(word) for word in words if len(word) > 1 or word in "AÅm")), "")


def position_in(name: str) -> float | None:
    """The number in a heading such as "1.25" or "1,25 keV"."""
    quantity = split_quantity(name.replace(",", "."))
    return quantity[0] if quantity and (not quantity[1] or unit_in(quantity[1])) else None


def numbered_columns(names: list[str]) -> list[int]:
    """The columns whose headings differ only in a number."""
    forms = [re.sub(r"[-+]?\d+([.,]\d+)?(e[-+]?\d+)?", "0", name.lower().replace(" ", "")) for name in names]
    form, count = Counter(forms).most_common(1)[0]
    return [i for i, own in enumerate(forms) if own == form] if count > 1 and "0" in form else []
