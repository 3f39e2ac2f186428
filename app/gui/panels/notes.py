"""What was repaired, assumed or found doubtful."""

from collections.abc import Iterable
from html import escape

from PyQt6.QtWidgets import QTextEdit

from unweave.app.gui.session import Session
from unweave.app.gui.views.theme import current_theme, theme_notifier
from unweave.core.notes import Note, typed, warning

_SEVERITIES = ("warning", "caution", "info")
# Among notes of one severity, these come first.
_LEADING = (
    *("verdict", "component", "too-many-components", "more-directions", "error-bars", "response", "free-flux"),
    *("point-sources", "parameter-map"),
)
_FOR_PROGRAMMERS = ("use-expected",)


def ranked(notes: Iterable[str]) -> list[Note]:
    """Each note once, the gravest first."""

    def rank(note: Note) -> tuple[int, int]:
        return _SEVERITIES.index(note.severity), _LEADING.index(note.code) if note.code in _LEADING else len(_LEADING)

    return list(dict.fromkeys(sorted((note for note in typed(notes) if note.code not in _FOR_PROGRAMMERS), key=rank)))


class NotesPanel(QTextEdit):
    """The panel shows only a few lines, so what bears most on the result comes first."""

    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session, self._html = session, ""
        self.setReadOnly(True)
        self.setTabChangesFocus(True)
        self.setAccessibleName("Notes")
        self.setPlaceholderText("Nothing had to be repaired or assumed.")
        if (document := self.document()) is not None:
            document.setDocumentMargin(2)
        session.changed.connect(self._refresh)
        theme_notifier().changed.connect(self._refresh)

    def _refresh(self) -> None:
        result, cube, theme = self._session.result, self._session.cube, current_theme()
        warnings = [warning(text, "component") for one in self._session.components for text in one.warnings]
        notes = ranked([*warnings, *(result.notes if result else ()), *(cube.notes if cube else ())])
        colours = {"warning": theme.warning, "caution": theme.text, "info": theme.muted}
        items = "".join(f"<li style='color: {colours[note.severity]}'>{escape(note)}</li>" for note in notes)
        html = f"<ul style='margin: 0 0 0 14px; -qt-list-indent: 0'>{items}</ul>" if notes else ""
        if html != self._html:
            self._html = html
            self.setHtml(html)
