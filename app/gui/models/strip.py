"""The ranking of models that stands beside the components."""

from PyQt6.QtCore import QSize
from PyQt6.QtWidgets import QListWidgetItem

from unweave.app.gui.jobs import Jobs
from unweave.app.gui.models.ranked import ModelList
from unweave.app.gui.models.ranking import Ranked, RankingPanel
from unweave.app.gui.views.controls import LineLabel, column


class RankedStrip(RankingPanel):
    """A click assigns."""

    def __init__(self, jobs: Jobs) -> None:
        super().__init__(jobs)
        self.heading = LineLabel("Models", "heading")
        self.models = ModelList()
        hint = LineLabel("Click to assign, or drag to a card.", "muted")
        self.setLayout(column(self.heading, self.models, hint, grow=self.models))
        self.setMinimumWidth(210)
        self.models.itemClicked.connect(self._clicked)
        self.models.entered_row.connect(self._entered)

    def sizeHint(self) -> QSize:
        return QSize(220, 300)

    def refresh(self, delay: int = 0) -> None:
        super().refresh(delay)
        self._show_heading()

    def _show_heading(self) -> None:
        waiting = "Ranking the models…" if self.names and not self.settled else "Models"
        self.heading.setText(waiting if self.target is None else f"Best fits to {self.target.name}")

    def show_ranking(self) -> None:
        self._show_heading()
        usable = [row for row in self.ranked if row.candidate.model or row.candidate.family]
        self.models.set_rows(usable, self.target, self.cube)

    def _clicked(self, item: QListWidgetItem) -> None:
        self._entered(self.models.rows[self.models.row(item)])

    def _entered(self, row: Ranked) -> None:
        self.assign(row.candidate)
