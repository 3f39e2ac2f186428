"""From what the user writes to a `Knowledge`, and what is left of it when components change."""

import re
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from os import PathLike, fspath

from unweave.core.errors import InputError
from unweave.core.io.region_file import region_text
from unweave.core.separation.recipe import Component, Knowledge, Tie

Ties = str | Iterable[str] | Mapping[str, str | Iterable[int | str]]
Supports = Mapping[int, str | PathLike[str] | None]
Indices = int | str | Iterable[int | str]

_SEPARATORS = re.compile(r"[,:\s]+")
_TIE_EXAMPLES = "Write it like nh, kt=0,1 or redshift=opposite."


def revised(
    earlier: Knowledge, tie: Ties | None = None, support: Supports | None = None, smooth: Indices | None = None
) -> Knowledge:
    """Each of the three that is given replaces the `earlier` one. Region files are read now."""
    return earlier.changed(
        tie=earlier.tie if tie is None else ties_from(tie),
        support=earlier.support if support is None else _supports_from(support),
        smooth=earlier.smooth if smooth is None else _smooth_from(smooth),
    )


def ties_from(given: Ties) -> tuple[Tie, ...]:
    """From texts such as "nh", "kt=0,1" and "redshift=0,1,opposite", or from those as a mapping by name."""
    if isinstance(given, Mapping):
        given = [f"{name}={','.join(_words(value))}" for name, value in given.items()]
    texts = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    if [str(text).strip().lower() for text in texts] == ["none"]:
        return ()
    return tuple(dict.fromkeys(_tie_from(text) for text in texts))


def _tie_from(text: object) -> Tie:
    name, _, rest = (part.strip() for part in str(text).partition("="))
    words = [word.lower() for word in _words(rest)]
    numbers = [int(word) for word in words if _is_index(word)]
    others = {word for word in words if not _is_index(word)} - {"all", "same"}
    if not isinstance(text, str) or not re.fullmatch(r"\w[\w./]*", name) or others - {"opposite"}:
        raise InputError(f"The tie {text!r} cannot be read. {_TIE_EXAMPLES}")
    if len(set(numbers)) == 1:
        raise InputError(f"The tie {text} names one component, and needs two. {_TIE_EXAMPLES}")
    return Tie(name=name, components=tuple(sorted(set(numbers))), opposite=bool(others))


def _supports_from(given: Supports) -> dict[int, str]:
    if not isinstance(given, Mapping) or not all(_is_index(str(index)) for index in given):
        raise InputError("support gives regions by component, as in support={1: 'shell.reg'}.")
    texts = {}
    for index, region in given.items():
        if region is not None and not isinstance(region, str | PathLike):
            raise InputError(
                f"Give the support of component {index} as a region file or as DS9 text, not {type(region).__name__}. "
                "A Regions object has serialize(format='ds9')."
            )
        if region is not None and fspath(region).strip().lower() != "none":
            texts[int(index)] = region_text(fspath(region))
    return dict(sorted(texts.items()))


def _smooth_from(given: Indices) -> tuple[int, ...]:
    words = [word.lower() for word in _words(given)]
    if words != ["none"] and not all(map(_is_index, words)):
        raise InputError(f"smooth lists components by their numbers from 0, such as 1 or 1,2, not {given!r}.")
    return tuple(sorted({int(word) for word in words if word != "none"}))


def _words(given: object) -> list[str]:
    parts = given if isinstance(given, Iterable) and not isinstance(given, str | Integral) else [given]
    return [word for part in parts for word in _SEPARATORS.split(str(part)) if word]


def _is_index(word: str) -> bool:
    return bool(re.fullmatch(r"[0-9]{1,9}", word))


def still_known(knowledge: Knowledge, before: Sequence[Component], after: Sequence[Component]) -> Knowledge:
    """For a next step. A component that loses its model leaves its ties, and only a free one stays smooth."""
    pairs = enumerate(zip(before, after, strict=False))
    released = {index for index, (old, new) in pairs if old.model is not None and new.model is None}
    modelled, ties = sum(one.model is not None for one in after), []
    for tie in knowledge.tie:
        left = tuple(index for index in tie.components if index not in released)
        if not released or (len(left) if tie.components else modelled) > 1:
            ties.append(tie.changed(components=left))
    held = {index for index, one in enumerate(after) if one.model is not None or one.fixed}
    return knowledge.changed(tie=ties, smooth=[index for index in knowledge.smooth if index not in held])
