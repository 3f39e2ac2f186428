"""Choosing among the observations of a joint fit: in a list beside the settings, and above the pages."""

from PyQt6.QtCore import QSignalBlocker, Qt
from PyQt6.QtWidgets import QComboBox, QListWidget, QListWidgetItem, QWidget

from unweave.app.gui.actions import Actions
from unweave.app.gui.observations import sources_of
from unweave.app.gui.session import Session
from unweave.app.gui.views.controls import tip
from unweave.app.gui.widgets import column, row
from unweave.app.gui.wording import source_name
from unweave.app.gui.workspace import Workspace
from unweave.core.data.preparation import Source

_ROWS = 4
_PAGES_OF_EACH = ("cube", "residuals")


class ObservationList(QWidget):
    """It is hidden while there is only one observation."""

    def __init__(self, session: Session, actions: Actions) -> None:
        super().__init__()
        self._session = session
        self._listed: Source | None = None
        self.list = QListWidget()
        self.list.setAccessibleName("Observations")
        self.list.setTextElideMode(Qt.TextElideMode.ElideMiddle)
        self.list.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        buttons = actions.button("first_observation", "Put first"), actions.button("remove_observation", "Remove")
        self.setLayout(column(self.list, row(*buttons, spacing=4), spacing=4))
        self.hide()
        self.list.currentRowChanged.connect(session.show_observation)
        session.changed.connect(self._refresh)

    def _refresh(self) -> None:
        source = self._session.plan.source
        with QSignalBlocker(self.list):
            if source != self._listed:
                self._listed, parts = source, sources_of(source) if source else ()
                self.list.clear()
                for number, part in enumerate(parts, 1):
                    item = QListWidgetItem(f"{number}  {source_name(part)}", self.list)
                    item.setToolTip(tip("\n".join([*part.files, *["The maps have its pixels."] * (number == 1)])))
                height = min(len(parts), _ROWS) * self.list.sizeHintForRow(0)
                self.list.setFixedHeight(height + 2 * self.list.frameWidth() + 2)
                self.setVisible(len(parts) > 1)
            self.list.setCurrentRow(self._session.observation)


class ObservationChooser(QComboBox):
    """Says whose data a page shows. The pages of the one sky have no choice: they are as the first sees it."""

    def __init__(self, session: Session, workspace: Workspace) -> None:
        super().__init__()
        self._session, self._workspace = session, workspace
        self._listed: Source | None = None
        self.setAccessibleName("Observation on show")
        self.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToContents)
        workspace.setCornerWidget(self)
        self.hide()
        self.activated.connect(session.show_observation)
        session.changed.connect(self._refresh)
        workspace.currentChanged.connect(self._refresh)

    def _refresh(self) -> None:
        source, own = self._session.plan.source, self._workspace.page in _PAGES_OF_EACH
        if source != self._listed:
            self._listed, parts = source, sources_of(source) if source else ()
            self.clear()
            for place, part in enumerate(parts):
                self.addItem(f"Observation {place + 1}")
                self.setItemData(place, tip(source_name(part)), Qt.ItemDataRole.ToolTipRole)
            self.setVisible(len(parts) > 1)
        self.setCurrentIndex(self._session.observation if own else 0)
        self.setEnabled(own)
        self.setToolTip(
            "The observation whose data, fit and residuals are shown"
            if own
            else "All observations gave this sky. It is shown as the first sees it."
        )
