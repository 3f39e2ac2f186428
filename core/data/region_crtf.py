"""From CASA's CRTF text to shapes. The parser of `regions` skips or misreads some lines, which are checked here."""

import re
import threading
import warnings
from typing import Any

import numpy as np

from unweave.core.data.region_shapes import Kind, Pair, Shape, Term
from unweave.core.errors import InputError

_SHAPE = re.compile(r"([-+]?)(circle|ellipse|box|rotbox|centerbox|poly|annulus)\s*(\[[^=]*\])(.*)", re.I)
_CORNERS = re.compile(r"\[\s*\[([^][,]+),([^][,]+)\]\s*,\s*\[([^][,]+),([^][,]+)\]\s*\]")
_LOSS = re.compile(r"skipping|^cannot parse", re.I)
_FRAMES = {"icrs": "icrs", "fk5": "fk5", "fk4": "fk4", "galactic": "galactic"}
# The parser reports through warnings, which all threads share.
_PARSING = threading.Lock()


def is_crtf(text: str) -> bool:
    return text.lstrip().startswith("#CRTF") or bool(re.search(r"^[^#{\n]*\w\s*\[\s*\[", text, re.M))


def crtf_terms(text: str) -> list[Term]:
    """The shapes with an area, without the annotations."""
    from regions import Regions

    checked = _checked(text)
    with _PARSING, warnings.catch_warnings(record=True) as complaints:
        warnings.simplefilter("always")
        try:
            regions = list(Regions.parse(checked, format="crtf"))
        except Exception as error:  # The parser raises many types for a malformed line.
            raise InputError(f"Cannot read the region: {_shortened(str(error))}. Correct it.") from None
    if lost := next(filter(_LOSS.search, (str(complaint.message) for complaint in complaints)), None):
        raise InputError(f"Cannot use all of the region: {_shortened(lost.replace(', skipping', ''))}. Correct it.")
    return [
        Term((_shape(region),), not region.meta.get("include", True), _label(region.meta.get("label", "")))
        for region in regions
        if not type(region).__name__.startswith(("Point", "Line", "Text")) and region.meta.get("type") != "ann"
    ]


def _label(text: str) -> tuple[tuple[str, str], ...]:
    return (("text", "{" + re.sub("[{}]", "", text) + "}"),) if text else ()


def _shape(region: Any) -> Shape:
    """Only the numbers are taken from the library: where it would put them depends on its version."""
    place = region.vertices if hasattr(region, "vertices") else region.center
    if hasattr(place, "frame"):
        frame = "ecliptic" if "ecliptic" in place.frame.name else _FRAMES.get(place.frame.name)
        if frame is None:
            raise InputError(f"The region is in {place.frame.name} coordinates. Save it with coord=J2000.")
        first, second = place.data.lon.deg, place.data.lat.deg
    else:
        frame, first, second = "image", place.x + 1, place.y + 1
    points = tuple(zip(np.ravel(first).tolist(), np.ravel(second).tolist(), strict=True))

    def size(name: str) -> float:
        value = getattr(region, name)
        return float(value if frame == "image" else value.to_value("deg"))

    if hasattr(region, "vertices"):
        return Shape("polygon", frame, points)
    if hasattr(region, "width"):
        kind: Kind = "box" if type(region).__name__.startswith("Rectangle") else "ellipse"
        ring: Pair = (size("width") / 2, size("height") / 2)
        return Shape(kind, frame, points, (ring,), float(region.angle.to_value("deg")))
    radii = [size(name) for name in ("radius", "inner_radius", "outer_radius") if hasattr(region, name)]
    return Shape("circle", frame, points, tuple(zip(radii, radii, strict=True)))


def _checked(text: str) -> str:
    """The text with an explicit frame for each shape.

    The parser would read angles as pixels when no frame is named, and pixels as degrees when one is.
    """
    lines, framed = ["#CRTFv0"], False
    for line in map(str.strip, text.splitlines()):
        if not line or line.startswith("#"):
            continue
        framed = framed or bool(re.match(r"global\b.*\bcoord\s*=\s*(?!\s|image)", line, re.I))
        if match := _SHAPE.fullmatch(line):
            sign, shape, numbers, properties = match.groups()
            values = re.findall(r"[^][,\s]+", numbers)
            lengths = values[:-1] if shape.lower() in ("ellipse", "rotbox") else values
            in_pixels = {value.endswith("pix") for value in lengths}
            if len(in_pixels) > 1:
                raise InputError(f"The region's {_shortened(line)} mixes pixels and angles. Write it in one of them.")
            if True in in_pixels:
                line = f"{sign}{shape}{numbers} coord=image"
            elif not framed and not re.search(r"\bcoord\s*=\s*(?!\s|image)", properties, re.I):
                raise InputError(f"The region's {_shortened(line)} names no frame. Add one, such as coord=J2000.")
            elif shape.lower() == "box" and (corners := _CORNERS.fullmatch(numbers)):
                # The parser would take the difference in longitude for the width, as if on the equator.
                x0, y0, x1, y1 = map(str.strip, corners.groups())
                line = f"{sign}poly[[{x0},{y0}],[{x1},{y0}],[{x1},{y1}],[{x0},{y1}]]{properties}"
        lines.append(line)
    return "\n".join(lines)


def _shortened(text: str) -> str:
    return text.rstrip(".") if len(text) <= 160 else text[:160] + "…"
