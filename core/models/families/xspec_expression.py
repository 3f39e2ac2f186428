"""XSPEC's model expressions, such as ``tbabs*(powerlaw+vnei)``, read into a tree. Nothing in them is executed."""

import difflib
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from unweave.core.errors import InputError
from unweave.core.models.families.xspec_library import XspecModel

_TOKEN = re.compile(r"[A-Za-z]\w*|\S", re.ASCII)
_MOST_TOKENS = 100


@dataclass(frozen=True)
class Call:
    """One model of an expression. ``number`` counts from 1 at the left, as XSPEC numbers its components."""

    model: XspecModel
    number: int

    @property
    def kind(self) -> str:
        return self.model.kind


@dataclass(frozen=True)
class Operation:
    """The sum ("+") or the product ("*") of ``parts``. Its ``kind`` is "add" if it emits, and "mul" if not."""

    operator: str
    parts: tuple["Node", ...]
    kind: str


Node = Call | Operation


def parse_expression(text: str, models: Mapping[str, XspecModel]) -> Node:
    """Parse an expression into its tree. As in XSPEC, case does not matter, and a bracket needs no * beside it."""
    tree = _Parser(text, models).whole()
    if tree.kind != "add":
        raise InputError(f"{text} emits nothing. Multiply it by an additive model, as in {text}*powerlaw.")
    return tree


def calls(node: Node) -> Iterator[Call]:
    """The models of an expression, from left to right."""
    if isinstance(node, Call):
        yield node
    else:
        for part in node.parts:
            yield from calls(part)


class _Parser:
    """Recursive descent over: sum = product {"+" product}; product = factor {["*"] factor}; factor = name | (sum)."""

    def __init__(self, text: str, models: Mapping[str, XspecModel]) -> None:
        self._text, self._models = text, models
        self._tokens, self._place, self._count = [*_TOKEN.findall(text), ""], 0, 0

    def whole(self) -> Node:
        if len(self._tokens) > _MOST_TOKENS:
            raise InputError("The XSPEC expression is too long. Give each component of the sky a model of its own.")
        tree = self._sum()
        if self._next:
            raise self._unexpected()
        return tree

    @property
    def _next(self) -> str:
        return self._tokens[self._place]

    def _take(self, token: str) -> bool:
        found = self._next == token
        self._place += found
        return found

    def _sum(self) -> Node:
        parts = [self._product()]
        while self._take("+"):
            parts.append(self._product())
        if len(parts) == 1:
            return parts[0]
        if {part.kind for part in parts} not in ({"add"}, {"mul"}):
            raise self._error("only additive models can be added to additive ones")
        return Operation("+", tuple(parts), parts[0].kind)

    def _product(self) -> Node:
        parts = [self._factor()]
        while (
            self._take("*") or self._next == "(" or (self._tokens[self._place - 1] == ")" and self._next[:1].isalpha())
        ):
            parts.append(self._factor())
        if len(parts) == 1:
            return parts[0]
        kinds = [part.kind for part in parts]
        if kinds.count("add") > 1:
            raise self._error("additive models can be added, but not multiplied")
        if "con" in kinds[kinds.index("add") if "add" in kinds else 0 :]:
            raise self._error("a convolution model must stand before an additive one")
        return Operation("*", tuple(parts), "add" if "add" in kinds else "mul")

    def _factor(self) -> Node:
        if self._take("("):
            inside = self._sum()
            if not self._take(")"):
                raise self._unexpected()
            return inside
        name = self._next
        if not name[:1].isalpha():
            raise self._unexpected()
        if name.lower() in ("atable", "mtable", "etable"):
            raise self._error("tables cannot be named. Use table:FILE, or the option mtable=FILE")
        if (model := self._models.get(name.lower())) is None:
            longer = [known for known in self._models if known.startswith(name.lower())]
            close = longer[:4] or difflib.get_close_matches(name.lower(), self._models, 1)
            advice = f"Did you mean {' or '.join(close)}?" if close else "Local models are not loaded: use table:FILE."
            raise InputError(f"XSPEC has no model {name}. {advice}")
        if model.kind not in ("add", "mul", "con"):
            raise self._error(f"{model.name} acts on counts or on several data sets, which only XSPEC can do")
        self._place, self._count = self._place + 1, self._count + 1
        return Call(model, self._count)

    def _unexpected(self) -> InputError:
        found = f"{self._next!r} is out of place" if self._next else "something is missing at the end"
        return self._error(f"{found}. Join models by +, * and brackets, as in xspec:tbabs*(powerlaw+bremss),nH=1")

    def _error(self, fault: str) -> InputError:
        return InputError(f"In the XSPEC expression {self._text!r}, {fault}.")
