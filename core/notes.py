"""Notes: sentences for the user, with a code and a severity for programs."""

from collections.abc import Iterable
from typing import Literal, Self

Severity = Literal["warning", "caution", "info"]
"""A warning can make the result wrong. A caution limits what it means, and an info says what was done."""

WARNING = "Warning: "
# The codes of the notes that stored results hold as bare text, by their first words.
_CODES_OF_TEXT = {
    "Verdict: ": "verdict",
    "Error bars: ": "error-bars",
    "The input no longer gives": "changed-input",
}


class Note(str):
    """A sentence that is a `str` to callers. Decide by its ``code`` and ``severity``, never by its words."""

    code: str
    severity: Severity

    def __new__(cls, text: str, code: str = "other", severity: Severity = "info") -> Self:
        note = super().__new__(cls, text)
        note.code, note.severity = code, severity
        return note


def warning(text: str, code: str) -> Note:
    """A note of something that can make the result wrong."""
    return Note(WARNING + text, code, "warning")


def typed(notes: Iterable[str]) -> tuple[Note, ...]:
    """The notes, with a code and a severity read from the text of any that has none."""
    return tuple(note if isinstance(note, Note) else _from_text(note) for note in notes)


def _from_text(text: str) -> Note:
    words = text.removeprefix(WARNING)
    code = next((code for start, code in _CODES_OF_TEXT.items() if words.startswith(start)), "other")
    return Note(text, code, "warning" if text.startswith(WARNING) else "info")
