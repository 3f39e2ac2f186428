"""The session's runs."""

from PyQt6.QtCore import QSignalBlocker, Qt, pyqtSignal
from PyQt6.QtGui import QKeyEvent
from PyQt6.QtWidgets import QInputDialog, QListWidget, QListWidgetItem

from unweave.app.gui.actions import Actions
from unweave.app.gui.session import Session
from unweave.app.gui.views.controls import tip
from unweave.app.gui.widgets import confirm, present
from unweave.app.gui.wording import run_details, run_titles
from unweave.core.products.session import Run

_HOW = "Double-click to name it, and press Delete to remove it."


class HistoryPanel(QListWidget):
    """The newest run is at the top."""

    picked = pyqtSignal(int)

    def __init__(self, session: Session, actions: Actions) -> None:
        super().__init__()
        self._session, self._actions = session, actions
        self._runs: list[Run] = []
        self._titles: dict[int, str] = {}
        self.setAccessibleName("History of runs")
        self.setSpacing(1)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.setContextMenuPolicy(Qt.ContextMenuPolicy.ActionsContextMenu)
        self.addActions(actions[name] for name in ("name_run", "tab_compare", "replay", "remove_run"))
        self.itemSelectionChanged.connect(self._picked)
        self.itemDoubleClicked.connect(actions["name_run"].trigger)
        session.changed.connect(self._refresh)

    def ask_for_name(self) -> None:
        """Of the run on show."""
        assert self._session.run is not None
        number, dialog = self._session.run.number, QInputDialog(self.window())
        dialog.setWindowTitle(f"Name run {number}")
        dialog.setLabelText("Its name in the History, in Compare and in the files that are suggested:")
        dialog.setTextValue(self._session.plan.titles.get(number, ""))
        dialog.textValueSelected.connect(lambda text: self._session.name_run(number, text))
        present(dialog)

    def ask_to_remove(self) -> None:
        """The run on show."""
        assert self._session.run is not None
        number = self._session.run.number
        question = f"Remove “{self._titles[number]}”? This cannot be undone."
        confirm(
            self.window() or self, "Remove from history", question, "Remove", lambda: self._session.remove_run(number)
        )

    def keyPressEvent(self, event: QKeyEvent | None) -> None:
        if event is not None and event.key() in (Qt.Key.Key_Delete, Qt.Key.Key_Backspace):
            self._actions["remove_run"].trigger()
        else:
            super().keyPressEvent(event)

    def _refresh(self) -> None:
        runs, titles = list(self._session.runs.values())[::-1], run_titles(self._session)
        with QSignalBlocker(self):
            if (runs, titles) != (self._runs, self._titles):
                self._runs, self._titles = runs, titles
                self.clear()
                for run in runs:
                    QListWidgetItem(titles[run.number], self).setToolTip(tip(f"{run_details(run)}\n{_HOW}"))
            self.setCurrentRow(runs.index(self._session.run) if self._session.run else -1)
        self.setEnabled(self._session.live is None)

    def _picked(self) -> None:
        for index in self.selectedIndexes():
            self.picked.emit(self._runs[index.row()].number)
