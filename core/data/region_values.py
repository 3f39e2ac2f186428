"""From the name and the values of a DS9 or CIAO shape to a `Shape`. Errors are clauses that follow its text."""

import math
import re
from dataclasses import replace

import numpy as np

from unweave.core.data.region_shapes import PIXEL_FRAMES, Kind, Pair, Shape, pairs
from unweave.core.errors import InputError

_SHORT = {"cir": "circle", "ell": "ellipse", "rotbox": "box", "poly": "polygon", "rect": "rectangle", "sect": "sector"}
# The numbers of values that each takes. Those that go on take more in pairs, or one by one for an annulus.
_COUNTS = {
    "circle": (3,), "annulus": (4, ...), "ellipse": (4, 5, ...), "box": (4, 5, ...), "polygon": (6, ...),
    "panda": (8,), "epanda": (10, 11), "bpanda": (10, 11), "pie": (6,), "sector": (4,), "rectangle": (4,),
    "field": (0,), "point": (2,), "text": (2,), "line": (4,),
}  # fmt: skip
SHAPE_NAMES = (*_COUNTS, *_SHORT)
_KINDS: dict[str, Kind] = {"ellipse": "ellipse", "epanda": "ellipse", "box": "box", "bpanda": "box"}
_UNSIZED: tuple[Kind, ...] = ("polygon", "field", "point", "text", "line")
_DEGREES = {"d": 1, "r": 180 / math.pi, "'": 1 / 60, '"': 1 / 3600, "''": 1 / 3600}
_PIXELS = {"i": "image", "p": "physical"}
_NUMBER = re.compile(r"""([-+]?(?:\d++\.?\d*+|\.\d+)(?:e[-+]?\d+)?)(''|[dr'"ip]?)""")
_SEXAGESIMAL = re.compile(r"([-+]?)(\d{1,3})([:hd])(\d\d?)[:m](\d\d?(?:\.\d*)?)s?")
# A sector has no end. This one lies beyond any image.
_FAR_PIXELS = 1e6


def shape_from(name: str, text: str, frame: str) -> Shape:
    """``text`` is what stands between the brackets, and ``frame`` the one that was named last."""
    name = _SHORT.get(name, name)
    if name not in _COUNTS:
        raise InputError("is not a known shape. Use a circle, ellipse, box, polygon, annulus or panda")
    text, *divided = re.split(r"\bn\s*=", text.lower())
    values = re.findall(r"[^\s,]+", text)
    _check_count(name, len(values))
    unsized = next((kind for kind in _UNSIZED if kind == name), None)
    count = len(values) if unsized or name == "rectangle" else 2
    places = [_position(values[index], values[index + 1], frame) for index in range(0, count, 2)]
    if len({own for own, _ in places}) > 1:
        raise InputError("has its points in different coordinates. Write them in the same")
    shape = Shape(unsized or _KINDS.get(name, "circle"), places[0][0] if places else frame, tuple(p for _, p in places))
    if name == "rectangle":
        (left, bottom), (right, top) = shape.points
        return replace(shape, kind="polygon", points=((left, bottom), (right, bottom), (right, top), (left, top)))
    if unsized:
        return shape
    shape = _sized(shape, name, values[2:], frame)
    if name.endswith("panda"):
        divided, sectors = [values[7 if name == "panda" else 9]], _parts(values[4])
        shape = replace(shape, wedges=(_angle(values[2]), sectors) if sectors > 1 else None)
    if divided and len(shape.rings) == 2:
        return replace(shape, rings=pairs(np.linspace(shape.rings[0], shape.rings[1], _parts(divided[0]) + 1)))
    return shape


def _parts(text: str) -> int:
    return int(np.clip(_number(text.strip())[0], 1, 512))


def _check_count(name: str, count: int) -> None:
    counts = _COUNTS[name]
    more = counts[-1] is ... and count > 5 - (name == "annulus") and not (name == "polygon" and count % 2)
    if count not in counts and not more:
        wanted = " or ".join("more" if each is ... else str(each) for each in counts)
        raise InputError(
            f"has {count} values, not {wanted}{' in pairs' * (name == 'polygon')}. Write numbers with decimal points, "
            "and sexagesimal coordinates with colons"
        )


def _sized(shape: Shape, name: str, values: list[str], frame: str) -> Shape:
    """The shape with the sizes and angles that follow its centre."""
    angles: list[str] = []
    if name.endswith("panda"):
        last = 5 if name == "panda" else 7
        angles, values = values[:2], values[3:last] + values[last + 1 :]
    elif name in ("pie", "sector"):
        angles, values = values[-2:], values[:-2] or ["180d" if shape.on_sky else str(_FAR_PIXELS)]
    turn = _angle(values.pop()) if shape.kind != "circle" and len(values) % 2 else 0.0
    lengths = [_length(value, frame) for value in values]
    sizes = [size / 2 if shape.kind == "box" else size for _, size in lengths]
    rings = sorted(
        zip(sizes, sizes, strict=True) if shape.kind == "circle" else zip(sizes[::2], sizes[1::2], strict=True)
    )
    units = {unit for unit, size in lengths if size}
    if min(sizes) < 0 or min(rings[-1]) == 0:
        raise InputError("has a size that is not above zero. Correct it")
    if len(units) > 1:
        raise InputError("has sizes in pixels and in angles. Write them in one of them")
    unit = units.pop()
    x, y = shape.points[0]
    if unit == "sky" and shape.frame == "" and 0 <= x <= 360 and abs(y) <= 90:
        raise InputError("names no frame. Start it with one, such as fk5; or physical;")
    sector = None
    if angles:
        start, stop = map(_angle, angles)
        sector = (start, span) if (span := (stop - start) % 360) > 1e-6 and span < 360 - 1e-6 else None
    own = unit == ("sky" if shape.on_sky else shape.frame)
    return replace(shape, rings=tuple(rings), angle=turn, sector=sector, size_frame=None if own else unit)


def _number(text: str) -> tuple[float, str]:
    match = _NUMBER.fullmatch(text)
    if match is None or not abs(float(match[1])) < 1e12:
        raise InputError(f"has {text[:20]} in place of a number. Correct it")
    return float(match[1]), match[2]


def _angle(text: str) -> float:
    value, suffix = _number(text)
    return value * _DEGREES.get(suffix, 1)


def _length(text: str, frame: str) -> tuple[str, float]:
    """The pixel frame that a length is in, or "sky" for degrees, and its value."""
    value, suffix = _number(text)
    if suffix in _DEGREES:
        return "sky", value * _DEGREES[suffix]
    return _PIXELS.get(suffix, frame if frame in PIXEL_FRAMES else "sky"), value


def _position(first: str, second: str, frame: str) -> tuple[str, Pair]:
    """Its frame and coordinates. Angles in a pixel frame are J2000, to DS9 and CIAO alike."""
    sky = "fk5" if frame in PIXEL_FRAMES else frame
    found = []
    for text, longitude in ((first, True), (second, False)):
        if match := _SEXAGESIMAL.fullmatch(text):
            if match[3] == ":" and sky == "wcs":
                raise InputError("names no sky frame. Start it with one, such as fk5; or galactic;")
            hours = match[3] == "h" or (match[3] == ":" and longitude and sky not in ("galactic", "ecliptic"))
            value = (int(match[2]) + int(match[4]) / 60 + float(match[5]) / 3600) * (15 if hours else 1)
            found.append(("sky", -value if match[1] == "-" else value))
        else:
            found.append(_length(text, frame))
    (unit, x), (other, y) = found
    if unit != other:
        raise InputError("has one coordinate in pixels and one in an angle. Write both in the same")
    if unit == "sky" and abs(y) > 90:
        raise InputError("has a latitude beyond 90°. Check its frame")
    return sky if unit == "sky" else unit, (x, y)
