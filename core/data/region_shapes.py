"""The shapes of a region, in the coordinates that they were written in, and their DS9 text."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.errors import InputError

Kind = Literal["circle", "ellipse", "box", "polygon", "field", "point", "line", "text"]
Pair = tuple[float, float]
# "" is the frame of text that names none.
PIXEL_FRAMES = ("image", "physical", "")
HEADER = "# Region file format: DS9 version 4.1"


@dataclass(frozen=True)
class Shape:
    """``points`` is the centre, or the vertices: degrees in a sky ``frame``, and otherwise pixels counted from 1.

    ``rings`` holds the half width and half height of each outline, from the inside out. With several, the shape is the
    annulus between the first and the last. They are in the frame's unit unless ``size_frame`` names a pixel frame or
    "sky". ``angle`` turns the width from the x axis towards y; on the sky, from the frame's west towards its north.
    ``sector`` keeps the part that starts at its first angle, counted from the width, and spans its second.
    ``wedges`` is the angle at which a panda starts and the number of equal sectors that it has, if there are several.
    """

    kind: Kind
    frame: str
    points: tuple[Pair, ...] = ()
    rings: tuple[Pair, ...] = ()
    angle: float = 0.0
    sector: Pair | None = None
    size_frame: str | None = None
    negated: bool = False
    wedges: tuple[float, int] | None = None

    @property
    def has_area(self) -> bool:
        return self.kind not in ("point", "line", "text")

    @property
    def on_sky(self) -> bool:
        return self.frame not in PIXEL_FRAMES

    def cells(self) -> dict[str, "Shape"]:
        """Each ring and sector, by a name such as "ring 2 sector 1". A shape that is in one piece is named ""."""
        rings = {f"ring {k}": pair for k, pair in enumerate(pairwise(self.rings), 1)}
        sectors: dict[str, Pair | None] = {"": self.sector}
        if self.wedges is not None:
            start, count = self.wedges
            step = (self.sector[1] if self.sector else 360) / count
            sectors = {f"sector {k + 1}": (start + k * step, step) for k in range(count)}
        return {
            f"{ring} {sector}".strip(): replace(self, rings=edges, sector=angles, wedges=None)
            for ring, edges in (rings.items() if len(rings) > 1 else [("", self.rings)])
            for sector, angles in sectors.items()
        }

    def may_touch(self, other: "Shape") -> bool:
        """False only if the two are certainly apart, whatever grid they are put on."""
        if self.frame != other.frame or not (self.rings and other.rings) or self.size_frame or other.size_frame:
            return True
        (x0, y0), (x1, y1) = self.points[0], other.points[0]
        reach = math.hypot(*self.rings[-1]) + math.hypot(*other.rings[-1])
        if not self.on_sky:
            return math.hypot(x1 - x0, y1 - y0) <= reach
        # A chord is shorter than its arc.
        across = 2 * math.sin(math.radians(x1 - x0) / 2) * math.cos(math.radians(max(abs(y0), abs(y1))))
        return max(abs(y1 - y0), math.degrees(abs(across))) <= reach


@dataclass(frozen=True)
class Term:
    """What lies in all of its shapes, or outside those that are negated. A line of a DS9 file is a term of one shape.

    A region is the union of its terms, less the ``excluded`` ones. ``properties`` are DS9's, as written: the pairs
    ("color", "red") or ("text", "{A knot}").
    """

    shapes: tuple[Shape, ...]
    excluded: bool = False
    properties: tuple[tuple[str, str], ...] = ()

    @property
    def has_area(self) -> bool:
        return self.shapes[0].has_area

    @property
    def name(self) -> str:
        text = dict(self.properties).get("text", "")
        return text[1:-1] if text.startswith(("{", '"', "'")) else text


def pairs(points: Floats) -> tuple[Pair, ...]:
    """An (n, 2) array as a shape holds it."""
    return tuple((x, y) for x, y in points.tolist())


def written(terms: Iterable[Term]) -> str:
    """DS9 text. A term of several shapes, which DS9 has no way to write, joins them as CIAO does."""
    lines, frame = [], None
    for term in terms:
        frames = {shape.frame or "physical" for shape in term.shapes if shape.points} or {frame or "image"}
        if len(frames) > 1:
            raise InputError("The region joins shapes of different frames. Write them in one.")
        if frames != {frame}:
            lines.append(frame := frames.pop())
        line = "-" * term.excluded + "*".join("!" * shape.negated + _shape_text(shape) for shape in term.shapes)
        properties = " ".join(f"{key}={value}" if value else key for key, value in term.properties)
        lines.append(f"{line} # {properties}" if properties else line)
    return "\n".join([HEADER, *lines, ""]) if lines else ""


def _shape_text(shape: Shape) -> str:
    def numbers(values: Iterable[float], suffix: str = "") -> list[str]:
        # VLBI's pixels, of 1e-9 degrees, need all these decimals.
        return [np.format_float_positional(value, 13 if shape.on_sky else 8, trim="-") + suffix for value in values]

    name: str = shape.kind
    rings, sector = shape.rings, shape.sector or (shape.wedges and (shape.wedges[0], 360))
    if sector is not None:
        name = {"circle": "panda", "ellipse": "epanda", "box": "bpanda"}[name]
        rings = (rings[0] if len(rings) > 1 else (0, 0), rings[-1])
    elif name == "circle" and len(rings) > 1:
        name = "annulus"
    lengths = [side * (1 + (shape.kind == "box")) for ring in rings for side in ring[: 1 + (shape.kind != "circle")]]
    values = numbers(lengths, {None: "", "sky": "d", "image": "i"}.get(shape.size_frame, "p"))
    if sector is not None:
        start = (sector[0] + shape.angle * (shape.kind == "circle")) % 360
        counts = shape.wedges[1] if shape.wedges else 1, max(len(shape.rings) - 1, 1)
        values = [*numbers((start, start + sector[1])), str(counts[0]), *values, str(counts[1])]
    if shape.kind in ("ellipse", "box"):
        values += numbers([round(shape.angle, 8) % 360])
    return f"{name}({','.join([*numbers(value for point in shape.points for value in point), *values])})"
