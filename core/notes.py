"""Notes: sentences for the user, with a code and a severity for programs."""

import re
from collections.abc import Iterable, Mapping
from typing import Any, Literal, Self

Severity = Literal["warning", "caution", "info"]
"""A warning can make the result wrong. A caution limits what it means, and an info says what was done."""

Facts = Mapping[str, Any]
"""What a note says, as JSON-ready data for programs: a count, a component's index, a parameter's name."""

SEVERITIES: tuple[Severity, ...] = ("warning", "caution", "info")
# The codes of a component's own warnings, with the words by which those that were stored as bare text are known.
_OF_A_COMPONENT = {
    "poor-model": r"The model .{1,200} does not fit .{1,200} well: the data are ",
    "wrong-model": r"The model .{1,200} does not fit .{1,200}: the data are ",
    "misassigned-model": r"The model .{1,200} would fit .{1,200} better than ",
    "free-abundance": r"With a free abundance, ",
    "range-edge": r".{1,300} at the edge of its range",
    "faint-map": r".{1,200} is too faint for a map of ",
    "line-copy": r".{1,200} is free, and looks like a line ",
    "signed-map": r".{1,200}: its map is clearly positive in some places ",
    "component": r"",
}
# Among notes of one severity these come first: they are about the run, and the others about its input.
_LEADING = (
    *("verdict", "component", "too-many-components", "more-directions", "error-bars", "free-flux", "response"),
    *("point-sources", "parameter-map"),
)
WARNING = "Warning: "
# The code and the severity of a note that comes as bare text, as all do in results of version 1, by its words.
_KINDS_OF_TEXT: dict[str, tuple[str, Severity]] = {
    r"Verdict: ": ("verdict", "info"),
    r"Error bars: ": ("error-bars", "info"),
    r"The input no longer gives": ("changed-input", "warning"),
    r"the beam changes with the channel": ("changing-beam", "warning"),
    r".{0,200}model was made without an (ARF|instrument response)": ("no-response", "caution"),
    r"The array's axes |The exposure map gives no unit": ("guess", "caution"),
    r"The file does not describe its channels\. They were taken": ("guess", "caution"),
    r"there is no ARF ": ("no-arf", "warning"),
    r"One response serves the whole field": ("one-response", "info"),
    r"Noise: ": ("noise", "info"),
    r"The variance of the data is ": ("noise-level", "info"),
    r"The noise is correlated between pixels": ("correlated-noise", "info"),
    r"Starlet scales: ": ("settings", "info"),
    r"The background is flat, with the": ("flat-background", "caution"),
    r"Of the \d+ components asked for": ("too-many-components", "caution"),
    r"The data hold \d+ more spectral direction": ("more-directions", "caution"),
    r"Where maps overlap, a free component": ("free-flux", "caution"),
    r"The spectra are 0 in the ": ("empty-channels", "info"),
    r"Pixels that are 0 in every channel were taken": ("padding", "info"),
    r"Pixels with no positive variance": ("no-variance", "info"),
    r"The method stopped at its iteration limit": ("iteration-limit", "caution"),
    r"masked voxels hide most of a source": ("masked-source", "warning"),
    r"only \d+% of the pixels cover the whole band": ("few-whole-spectra", "warning"),
    r"In \d+ pixels?, masked channels hide|a component is hidden in": ("hidden-component", "caution"),
    r".{1,200} is mapped in \d+ pixels": ("parameter-map", "info"),
}


class Note(str):
    """A sentence for the user. It is a ``str``, but its words may change, so programs should test its attributes.

    Attributes
    ----------
    code
        A short name for what the note is about, such as "verdict".
    severity
        "warning" if it can make the result wrong, "caution" if it limits what the result means, and otherwise "info".
    """

    code: str
    severity: Severity
    facts: Facts

    def __new__(cls, text: str, code: str = "other", severity: Severity = "info", facts: Facts | None = None) -> Self:
        note = super().__new__(cls, text)
        note.code, note.severity, note.facts = code, severity, facts or {}
        return note

    @property
    def routine(self) -> bool:
        """Whether it only says what was done, and can be folded away. A verdict is worth reading even when good."""
        return self.severity == "info" and self.code != "verdict"

    @property
    def of_a_component(self) -> bool:
        """Whether it is one of a component's own ``warnings``."""
        return self.code in _OF_A_COMPONENT

    def reworded(self, text: str) -> "Note":
        return Note(text, self.code, self.severity, self.facts)


def warning(text: str, code: str, facts: Facts | None = None) -> Note:
    """A note of something that can make the result wrong."""
    return Note(WARNING + text, code, "warning", facts)


def component_warning(text: str, facts: Facts | None = None) -> Note:
    """One of a component's ``warnings`` as a note. If it comes as bare text, its code is read from its words."""
    if isinstance(text, Note):
        return text
    code = next(code for code, start in _OF_A_COMPONENT.items() if re.match(start, text.removeprefix(WARNING)))
    return Note(text, code, "warning", facts)


def ranked(notes: Iterable[str]) -> list[Note]:
    """Each note once, the gravest first."""

    def rank(note: Note) -> tuple[int, int]:
        code = "component" if note.of_a_component else note.code
        return SEVERITIES.index(note.severity), _LEADING.index(code) if code in _LEADING else len(_LEADING)

    return list(dict.fromkeys(sorted(typed(notes), key=rank)))


def typed(notes: Iterable[str]) -> tuple[Note, ...]:
    """The notes, with a code and a severity read from the text of any that has none."""
    return tuple(note if isinstance(note, Note) else _from_text(note) for note in notes)


def _from_text(text: str) -> Note:
    words = text.removeprefix(WARNING)
    kinds = (kind for start, kind in _KINDS_OF_TEXT.items() if re.match(start, words))
    code, severity = next(kinds, ("other", "info"))
    return Note(text, code, "warning" if text.startswith(WARNING) else severity)
