"""What can make the result wrong, with buttons for its advice. What was merely done is folded away."""

from functools import partial
from html import escape

from PyQt6.QtCore import Qt, pyqtSignal
from PyQt6.QtWidgets import QLabel, QPushButton, QToolButton, QWidget

from unweave.app.gui.control_names import Control, pieces, with_controls
from unweave.app.gui.session import Session
from unweave.app.gui.views.controls import label, tip
from unweave.app.gui.widgets import button_text, column, row, scrolled
from unweave.core.analysis.advice import Advice, advice_in
from unweave.core.notes import WARNING, Note, ranked
from unweave.core.separation.report import warning_notes

_FOR_PROGRAMMERS = ("use-expected",)
_MARKS = {"warning": "⚠", "caution": "•", "info": "•"}
_ROLES = {"warning": "warning", "caution": "", "info": "muted"}


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


class _Row(QWidget):
    """One note. The controls that it names are links, and each piece of its advice is a button."""

    control_wanted = pyqtSignal(object)

    def __init__(self, note: Note, advice: list[Advice]) -> None:
        super().__init__()
        self.note, self._controls = note, list[Control]()
        role, html = "" if note.code == "verdict" and note.severity == "info" else _ROLES[note.severity], ""
        text = note.removeprefix(WARNING)
        if text != note and text.partition(" ")[0].isalpha() and not note.of_a_component:
            text = text[0].upper() + text[1:]  # It ran on from its prefix. A component's name keeps its case.
        for words, control in pieces(text):
            if control is None or not control.place:
                html += escape(words)
            else:
                html += f"<a href='{len(self._controls)}'>{escape(words)}</a>"
                self._controls.append(control)
        mark = label("✓" if role == "" and note.severity == "info" else _MARKS[note.severity], role, wrap=False)
        mark.setFixedWidth(self.fontMetrics().height())
        mark.setAlignment(Qt.AlignmentFlag.AlignHCenter | Qt.AlignmentFlag.AlignTop)
        self.words = QLabel(html)
        self.words.setTextFormat(Qt.TextFormat.RichText)
        self.words.setWordWrap(True)
        self.words.setAlignment(Qt.AlignmentFlag.AlignTop)
        self.words.setProperty("role", role)
        self.words.setAccessibleName(with_controls(note))
        flags = Qt.TextInteractionFlag
        self.words.setTextInteractionFlags(flags.TextSelectableByMouse | flags.LinksAccessibleByMouse)
        self.words.linkActivated.connect(self._follow_link)
        self.setLayout(layout := row(mark, self.words, grow=self.words, spacing=4))
        self.buttons = [QPushButton(button_text(one.label, 40)) for one in advice]
        for button in self.buttons:
            button.setToolTip(tip("Start a new run with this change. The run on show stays in the History."))
            layout.addWidget(button, 0, Qt.AlignmentFlag.AlignTop)

    def _follow_link(self, link: str) -> None:
        self.control_wanted.emit(self._controls[int(link)])


class NotesPanel(QWidget):
    """``advised`` carries an `Advice` for the run on show, ``control_wanted`` a `Control`, and ``titled`` a heading."""

    advised = pyqtSignal(object)
    control_wanted = pyqtSignal(object)
    titled = pyqtSignal(str)

    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session = session
        self._shown: object = None
        self.rows: list[_Row] = []
        self._list = column(spacing=2)
        self._empty = label("Nothing had to be repaired or assumed.", "muted")
        self.fold = QToolButton()
        self.fold.setProperty("tool", True)
        self.fold.setCheckable(True)
        self.fold.setToolButtonStyle(Qt.ToolButtonStyle.ToolButtonTextBesideIcon)
        self.fold.hide()
        self._routine = column(spacing=2)
        self._area = scrolled(
            column(self._empty, self._list, row(self.fold, None), self._routine, None, margin=3, spacing=2)
        )
        self._area.setMinimumHeight(self.fontMetrics().height() * 3)
        self.setLayout(column(self._area))
        self.setAccessibleName("Notes")
        self.fold.toggled.connect(self._refresh)
        session.changed.connect(self._refresh)

    def text(self) -> str:
        """The notes that are not folded away, a line each."""
        return "\n".join(with_controls(one.note) for one in self.rows)

    def _notes(self) -> list[Note]:
        session = self._session
        result, cube = session.result, session.cube
        own = warning_notes(result.components if result else ())
        notes = ranked([*(result.notes if result else ()), *own, *(cube.notes if cube else ())])
        return [note for note in notes if note.code not in _FOR_PROGRAMMERS]

    def _refresh(self) -> None:
        session, notes = self._session, self._notes()
        if (wanted := (notes, session.run, self.fold.isChecked())) != self._shown:
            self._shown = wanted
            self._fill(notes)
        for button in (button for one in self.rows for button in one.buttons):
            button.setEnabled(session.live is None and session.editable and session.cube is not None)

    def _fill(self, notes: list[Note]) -> None:
        for old in self.rows:
            old.hide()
            old.deleteLater()
        self.rows, result, opened = [], self._session.result, self.fold.isChecked()
        offered: list[Advice] = []
        for note in (note for note in notes if opened or not note.routine):
            advice = [one for one in (advice_in(note, result) if result else ()) if one not in offered]
            offered += advice
            self.rows.append(made := _Row(note, advice))
            made.control_wanted.connect(self.control_wanted)
            for button, one in zip(made.buttons, advice, strict=True):
                button.clicked.connect(partial(self._advise, one))
            (self._routine if note.routine else self._list).addWidget(made)
        routine = sum(note.routine for note in notes)
        self._empty.setVisible(not notes)
        self.fold.setVisible(bool(routine))
        self.fold.setText(_counted(routine, "routine note"))
        self.fold.setArrowType(Qt.ArrowType.DownArrow if opened else Qt.ArrowType.RightArrow)
        counts = {kind: sum(note.severity == kind for note in notes) for kind in ("warning", "caution")}
        summary = ", ".join(_counted(count, kind) for kind, count in counts.items() if count)
        self.titled.emit(f"Notes: {summary}" if summary else "Notes")
        if not opened and (bar := self._area.verticalScrollBar()) is not None:
            bar.setValue(0)

    def _advise(self, advice: Advice, _checked: bool = False) -> None:
        self.advised.emit(advice)
