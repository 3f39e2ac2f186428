"""From DS9 and CIAO text to shapes.

The DS9 parser of `regions` is not used. It drops pandas, physical coordinates, sizes in another unit than the centre's
and whatever follows a line's first shape, and it has no CIAO syntax.
"""

import re
from collections.abc import Iterator
from dataclasses import replace

from unweave.core.data.region_crtf import crtf_terms, is_crtf
from unweave.core.data.region_shapes import Shape, Term
from unweave.core.data.region_values import SHAPE_NAMES, shape_from
from unweave.core.errors import InputError

MAX_SHAPES = 100_000
# Enough for 2,000 sources that each have a shape cut out.
_MAX_COMPARISONS = 2_000_000
_MAX_PROBLEMS = 1000
_FRAMES = {name: name for name in ("image", "physical", "fk4", "fk5", "icrs", "galactic", "ecliptic", "wcs")}
_FRAMES |= {"j2000": "fk5", "b1950": "fk4"}
_UNKNOWN_FRAMES = re.compile(r"detector|amplifier|linear|wcs[a-z0]|tile\s+\d+")
# Drawings without an area, which DS9 writes as comments for the sake of other programs.
_DRAWINGS = ("vector", "ruler", "compass", "projection", "segment")
_ANNOTATION = re.compile(rf"#\s?(?=(?:text|composite|{'|'.join(_DRAWINGS)})\()")
_ANY_SHAPE = re.compile(
    rf"(?:^|;)\s*[-+!]?\s*(?:(?:{'|'.join(SHAPE_NAMES)}|centerbox)\b\s*[(\[ ]\s*[-+\d.\[]|field\(\))", re.I
)
# Braces and quotes hold a label, in which a semicolon or a # means nothing.
_LABEL = r"""\{[^{}]*\}|(?<==)\s*"[^"]*"|(?<==)\s*'[^']*'"""
_STATEMENT = re.compile(rf"(?:{_LABEL}|[^;])++")
_PROPERTY = re.compile(rf"(\w++)\s*+=({_LABEL}|\s*[^\s=]+(?:\s+\d+\b)*)|({_LABEL})|(\w+)")
_JOINED_SHAPE = re.compile(r"([-+*&|!\s]*+)(?:\w+\s+(?=point\b))?([a-z]++)\s*+(?:\(([^()]*)\)|([-+.\d][^#{|]*))", re.I)
_OPERATORS = {"": "", "+": "+", "|": "+", "||": "+", "-": "-", "*": "*", "&": "*", "&&": "*"}

Properties = list[tuple[str, str]]


class _TooLargeError(InputError):
    """Unlike a line that cannot be read, this ends the reading."""


def is_region_text(text: str) -> bool:
    """Whether this is a region itself, rather than the name of a file."""
    named = text.lower().endswith((".reg", ".crtf", ".txt", ".fits", ".gz"))
    return "\n" in text or (bool(_ANY_SHAPE.search(text)) and not named)


def terms_in(text: str) -> list[Term]:
    """Every term of DS9, CIAO or CRTF text, points and labels included. It is read whole or not at all."""
    terms, problems, _ = readable_terms(text)
    if problems:
        raise InputError(f"Cannot use all of the region: {problems[0]}.")
    return terms


def readable_terms(text: str) -> tuple[list[Term], list[str], list[str]]:
    """The terms that can be read, why others cannot, and the names of the drawings that were passed over."""
    if is_crtf(text):
        return crtf_terms(text), [], []
    reader = _Reader(in_order=bool(re.match(r"\s*#\s*Region file format:\s*CIAO", text, re.I)))
    problems: list[str] = []
    for statement in _statements(text):
        if len(problems) == _MAX_PROBLEMS:
            return [], problems, []
        try:
            reader.read(statement)
        except _TooLargeError:
            raise
        except InputError as error:
            shown = statement if len(statement) <= 80 else statement[:80] + "…"
            problems.append(f"{shown} {error}")
    return reader.terms, problems, reader.drawings


def _statements(text: str) -> Iterator[str]:
    """The parts between semicolons and line ends. A comment that starts one runs to the end of its line."""
    for line in re.sub(r"^\s*# Region file format[^;\n]*;", "", text).splitlines():
        for match in _STATEMENT.finditer(line):
            statement = match[0].strip()
            if annotation := _ANNOTATION.match(statement):
                yield statement[annotation.end() :]
            elif statement.startswith("#"):
                break
            elif statement:
                yield statement


def _properties(text: str) -> Properties:
    found = []
    for key, value, label, word in _PROPERTY.findall(text):
        if key or label or word == "background":
            found.append((key.lower(), value.strip()) if key else ("text", label) if label else (word, ""))
    return found


class _Reader:
    """Collects the terms of a region, a statement at a time.

    DS9 cuts an excluded shape out of all others. CIAO (`in_order`), and a - within a line, cut it only out of those
    before it.
    """

    def __init__(self, *, in_order: bool) -> None:
        self.terms: list[Term] = []
        self.drawings: list[str] = []
        self._in_order = in_order
        self._frame = "physical" if in_order else ""
        self._global: Properties = []
        self._includes = False
        self._holes: list[Term] = []
        self._shapes_left, self._comparisons_left = MAX_SHAPES, _MAX_COMPARISONS

    def read(self, statement: str) -> None:
        word = statement.partition("#")[0].strip().lower()
        if word in _FRAMES:
            self._frame = _FRAMES[word]
        elif _UNKNOWN_FRAMES.fullmatch(word):
            self._frame = word
        elif re.match(r"global\b", word):
            self._global = list(dict([*self._global, *_properties(statement)]).items())
        elif drawing := re.match(rf"[-+]?({'|'.join(_DRAWINGS)})\b", word):
            self.drawings.append(drawing[1])
        elif not word.startswith("composite"):
            self._add(*self._shapes(statement))

    def _shapes(self, statement: str) -> tuple[list[tuple[str, Shape]], Properties]:
        """Each shape with the operator before it, and the properties that follow them."""
        shapes: list[tuple[str, Shape]] = []
        end = 0
        while match := _JOINED_SHAPE.match(statement, end):
            if self._frame and self._frame not in _FRAMES:
                raise InputError(f"is in {self._frame} coordinates. Save it in fk5, icrs, image or physical ones")
            self._spend(shapes=1)
            signs, end = "".join(match[1].split()), match.end()
            values, operator = match[3] or match[4] or "", _OPERATORS.get(signs.removesuffix("!"))
            if cut := match[4] and re.search(r"\b(?!n\b)[a-z]+\s*=", values):
                values, end = values[: cut.start()], match.start(4) + cut.start()
            if operator is None or (shapes and not operator) or (operator == "*" and not shapes):
                raise InputError("has shapes without an operator between them. Join them with +, - or *")
            label = re.search(r"\{[^{}]*\}", values)
            shape = shape_from(match[2].lower(), values.replace(label[0], "") if label else values, self._frame)
            shapes.append((operator, replace(shape, negated=signs.endswith("!"))))
        rest = statement[end:].lstrip(" \t|")
        if not shapes or not re.match(r"$|#|\{|\w+\s*=|background$", rest):
            raise InputError("is not a shape of DS9, CIAO or CRTF. Correct it, or start its line with #")
        if len(shapes) > 1 and not all(shape.has_area for _, shape in shapes):
            raise InputError("joins a shape that has no area. Put it on a line of its own")
        own = _properties(rest) + ([("text", label[0])] if label else [])
        return shapes, [pair for pair in self._global if pair[0] not in dict(own)] + own

    def _add(self, shapes: list[tuple[str, Shape]], properties: Properties) -> None:
        groups: list[tuple[str, list[Shape]]] = []
        for operator, shape in shapes:
            if operator == "*":
                groups[-1][1].append(shape)
            else:
                groups.append((operator, [shape]))
        if any(
            operator == "-" and (group[0].negated or (len(group) > 1 and len(groups) > 1)) for operator, group in groups
        ):
            raise InputError("has * or ! after a -, which can be read in two ways. Write *! in place of the -")
        # The others describe how one marker was cut into lines, and would be wrong once a line is edited.
        kept = tuple(pair for pair in properties if not pair[0].endswith(("include", "panda", "composite")))
        for index, (operator, group) in enumerate(groups):
            outside = all(shape.negated for shape in group)
            if operator == "-" or (outside and not index) or ("include", "0") in properties:
                parts = [(replace(shape, negated=False),) for shape in group] if outside else [tuple(group)]
                holes = [Term(part, True, kept) for part in parts]
                self.terms += holes
                if (index or self._in_order) and self._includes:
                    self._holes += [hole for hole in holes if len(hole.shapes) == 1]
            else:
                if group[0].has_area:
                    self._close_holes()
                    self._includes = True
                field = [Shape("field", self._frame)] * outside
                self.terms.append(Term((*field, *sorted(group, key=lambda shape: shape.negated)), False, kept))

    def _close_holes(self) -> None:
        """Cut the pending excluded shapes out of the terms so far, so that they do not apply to later ones."""
        if not self._holes:
            return
        holes = [replace(hole.shapes[0], negated=True) for hole in self._holes if hole.has_area]
        closed, self._holes = {id(hole) for hole in self._holes}, []
        self.terms = [term for term in self.terms if id(term) not in closed]
        for index, term in enumerate(self.terms):
            if term.excluded or not term.has_area:
                continue
            self._spend(comparisons=len(holes))
            if touching := tuple(filter(term.shapes[0].may_touch, holes)):
                self._spend(shapes=len(touching))
                self.terms[index] = replace(term, shapes=term.shapes + touching)

    def _spend(self, *, shapes: int = 0, comparisons: int = 0) -> None:
        self._shapes_left -= shapes
        self._comparisons_left -= comparisons
        if self._shapes_left < 0:
            raise _TooLargeError(f"The region has more than {MAX_SHAPES:,} shapes. Keep those in the field.")
        if self._comparisons_left < 0:
            raise _TooLargeError("The region goes from included to excluded shapes too often. Put the excluded last.")
