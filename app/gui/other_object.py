"""Keeping a second object out of the first one's session file, unless the user wants it there."""

from collections.abc import Callable

from PyQt6.QtCore import Qt
from PyQt6.QtWidgets import QMessageBox, QWidget

from unweave.app.gui.saver import Saver
from unweave.app.gui.session import Session
from unweave.app.gui.widgets import present
from unweave.app.gui.wording import source_name
from unweave.core.data.preparation import Source


def admit(session: Session, saver: Saver, window: QWidget, source: Source | None, go: Callable[[], object]) -> None:
    """Call `go`, which takes `source` into the session. If that is saved and is of other files, ask first."""
    own = [one for one in (session.plan.source, *(run.result.recipe.source for run in session.runs.values())) if one]
    if source is None or session.path is None or not own or any({*one.files} & {*source.files} for one in own):
        go()
        return
    question = f"{source_name(source)} is not the observation of the session {session.path.name}."
    box = QMessageBox(QMessageBox.Icon.Question, "Another observation", question, parent=window)
    box.setTextFormat(Qt.TextFormat.PlainText)
    box.setInformativeText("Add it to this session only to compare their runs.")
    fresh = box.addButton("Open in a new session", QMessageBox.ButtonRole.AcceptRole)
    beside = box.addButton("Add to this session", QMessageBox.ButtonRole.ActionRole)
    box.addButton(QMessageBox.StandardButton.Cancel)
    box.setDefaultButton(fresh)

    def answered() -> None:
        if box.clickedButton() is fresh:
            saver.start_afresh(go)
        elif box.clickedButton() is beside:
            go()

    box.finished.connect(answered)
    present(box)
