"""The session's runs."""

from PyQt6.QtCore import QSignalBlocker, Qt, pyqtSignal
from PyQt6.QtWidgets import QListWidget, QListWidgetItem

from unweave.app.gui.actions import Actions
from unweave.app.gui.session import Session
from unweave.app.gui.views.controls import tip
from unweave.app.gui.wording import run_details, run_titles
from unweave.core.products.session import Run


class HistoryPanel(QListWidget):
    """The newest run is at the top."""

    picked = pyqtSignal(int)

    def __init__(self, session: Session, actions: Actions) -> None:
        super().__init__()
        self._session = session
        self._runs: list[Run] = []
        self._titles: dict[int, str] = {}
        self.setAccessibleName("History of runs")
        self.setSpacing(1)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.setContextMenuPolicy(Qt.ContextMenuPolicy.ActionsContextMenu)
        self.addActions(actions[name] for name in ("tab_compare", "replay", "remove_run"))
        self.itemSelectionChanged.connect(self._picked)
        session.changed.connect(self._refresh)

    def _refresh(self) -> None:
        runs, titles = list(self._session.runs.values())[::-1], run_titles(self._session)
        with QSignalBlocker(self):
            if (runs, titles) != (self._runs, self._titles):
                self._runs, self._titles = runs, titles
                self.clear()
                for run in runs:
                    QListWidgetItem(titles[run.number], self).setToolTip(tip(run_details(run)))
            self.setCurrentRow(runs.index(self._session.run) if self._session.run else -1)
        self.setEnabled(self._session.live is None)

    def _picked(self) -> None:
        for index in self.selectedIndexes():
            self.picked.emit(self._runs[index.row()].number)
