"""What a user can choose of a figure, read from Python's values or from the text of a flag or a field."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Literal, TypeVar

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.data.regions import region_mask
from unweave.core.errors import InputError
from unweave.core.io.region_file import region_text
from unweave.core.separation.result import Result

Layout = Literal["overview", "maps", "spectra", "rgb", "parameters", "lines", "significance"]
Stretch = Literal["asinh", "linear", "sqrt", "log"]
Span = tuple[float | None, float | None]
SpanLike = Sequence[float | None] | str
Limits = SpanLike | Mapping[int | str, SpanLike]
ColourMaps = str | Mapping[int | str, str]
Crop = Sequence[int] | str | PathLike[str]
Value = TypeVar("Value")

# Millimetres: one and two columns of Astronomy & Astrophysics.
WIDTHS = {"single": 88.0, "double": 180.0}
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_MOST_LEVELS = 30


@dataclass(frozen=True)
class Box:
    """The first and last pixel that a figure shows along x and along y, counted from 0."""

    x0: int
    x1: int
    y0: int
    y1: int

    @property
    def pixels(self) -> tuple[slice, slice]:
        return slice(self.y0, self.y1 + 1), slice(self.x0, self.x1 + 1)

    @property
    def aspect(self) -> float:
        """Height over width."""
        return (self.y1 - self.y0 + 1) / (self.x1 - self.x0 + 1)


def _tidied(text: str) -> str:
    return text.strip().replace("−", "-")


def read_span(given: SpanLike) -> Span:
    """Two limits, as a pair or as "LO:HI". One that is left out is chosen from the data."""
    try:
        parts = [part.strip() or None for part in _tidied(given).split(":")] if isinstance(given, str) else given
        low, high = (None if part is None else float(part) for part in parts)
    except (TypeError, ValueError):
        raise InputError(
            f"The limits {given!r} cannot be read. Give two numbers, as in 0:2.5, or one, as in 0:."
        ) from None
    if not all(math.isfinite(end) for end in (low, high) if end is not None):
        raise InputError(f"The limits {given!r} must be finite.")
    if low is not None and high is not None and not 0 < high - low < math.inf:
        raise InputError(f"Of the limits {given!r}, the lower must come first.")
    return low, high


def by_panel(texts: Sequence[str]) -> dict[int | str, str]:
    """Entries such as "0:50" and "sigma=20:200". The one that names no panel has the key ""."""
    found: dict[int | str, str] = {}
    for text in texts:
        key, _, value = (part.strip() for part in text.rpartition("="))
        if key in found:
            raise InputError(f"There are two entries for {key or 'all maps'}: {found[key]} and {value}. Keep one.")
        found[key] = value
    return found


def keyed(given: Value | Mapping[int | str, Value] | None, result: Result, *more: str) -> dict[str, Value]:
    """A choice by panel, with its keys checked. One for no panel in particular has the key ""."""
    if not isinstance(given, Mapping):
        return {} if given is None else {"": given}
    names = [str(index) for index in range(len(result.components))]
    for one in result.parameter_maps:
        for name in (one.name, *["velocity"] * (one.velocity is not None)):
            names += [name, f"{one.component}.{name}"]
    names += [name for one in result.line_maps for name in (one.name, f"{one.component}.{one.name}")]
    names += more
    known = {name.lower() for name in names} | {""}
    for key in given:
        if str(key).lower() not in known:
            raise InputError(f"This result has no panel {key!r}. Choose from {', '.join(dict.fromkeys(names))}.")
    return {str(key).lower(): value for key, value in given.items()}


def chosen_for(choices: Mapping[str, Value], keys: Sequence[str]) -> Value | None:
    """The choice under the first of a panel's `keys` that has one."""
    return next((choices[key.lower()] for key in keys if key.lower() in choices), None)


def read_width(given: str | float) -> float:
    """In inches, from "single", "double" or millimetres."""
    text = str(given).strip().lower()
    match = re.fullmatch(rf"({_NUMBER})\s*(mm|cm|in)?", text)
    width = WIDTHS.get(text) or (match and float(match[1]) * {"cm": 10, "in": 25.4}.get(match[2], 1))
    if not width or not 50 <= width <= 600:
        raise InputError(f"The width is single, double, or from 50 to 600 millimetres, not {given!r}.")
    return width / 25.4


def read_crop(given: Crop | None, result: Result) -> Box:
    """From (x0, x1, y0, y1), from "X0:X1,Y0:Y1", or the box around a region. By default, around the field of view."""
    ny, nx = result.maps.shape[1:]
    ends: Sequence[object] | None = None if isinstance(given, str | PathLike) else given
    if isinstance(given, str) and re.fullmatch(r"[-+\d\s.:,;\[\]]*", _tidied(given)):
        match = re.fullmatch(r"\[?\s*(-?\d+)\s*:\s*(-?\d+)\s*[,;\s]\s*(-?\d+)\s*:\s*(-?\d+)\s*\]?", _tidied(given))
        ends = [int(end) for end in match.groups()] if match else ()
    if ends is None:
        if isinstance(given, str | PathLike):
            inside = region_mask(region_text(str(given)), result.wcs, (ny, nx))
            if not inside.any():
                raise InputError("The region to crop to holds no pixel of the maps. Check its place and its frame.")
        else:
            inside = np.asarray(np.isfinite(result.maps).any(axis=0) | (not np.isfinite(result.maps).any()))
        x, y = np.flatnonzero(inside.any(axis=0)), np.flatnonzero(inside.any(axis=1))
        return Box(int(x[0]), int(x[-1]), int(y[0]), int(y[-1]))
    numbers = np.asarray(ends)
    if numbers.shape != (4,) or numbers.dtype.kind not in "iu":
        raise InputError(f"The crop {given!r} cannot be read. Give whole pixels as X0:X1,Y0:Y1, or a region file.")
    x0, x1, y0, y1 = numbers.tolist()
    box = Box(max(x0, 0), min(x1, nx - 1), max(y0, 0), min(y1, ny - 1))
    if box.x0 > box.x1 or box.y0 > box.y1:
        raise InputError(
            f"The crop holds no pixel. x runs from 0 to {nx - 1} and y from 0 to {ny - 1}, lower end first."
        )
    return box


def read_levels(given: Sequence[float] | str | None, values: Floats) -> list[float]:
    """Contour levels, rising: numbers, or text such as "5, 10, 20" or "10%, 50%" of the peak of the `values`."""
    peak = float(values.max())
    if given is None:  # A few bright pixels must not take every contour.
        floor, top = max(float(values.min()), 0.0), float(np.percentile(values, 99.5))
        top = top if top > floor else peak
        return sorted({float(f"{floor + share * (top - floor):.2g}") for share in (0.2, 0.4, 0.8)})
    try:
        parts = re.split(r"\s*[,;]\s*|\s+(?!%)", _tidied(given)) if isinstance(given, str) else map(str, given)
        levels = {float(part[:-1]) * peak / 100 if part.endswith("%") else float(part) for part in parts}
    except (TypeError, ValueError):
        levels = set()
    if not 0 < len(levels) <= _MOST_LEVELS or not all(map(math.isfinite, levels)):
        raise InputError(
            f"The contour levels {given!r} cannot be read. Give up to {_MOST_LEVELS} values, as in 5,10,20, or shares "
            "of the peak, as in 10%,50%."
        )
    return sorted(levels)
