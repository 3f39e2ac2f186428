"""Choosing among the observations of a joint fit: in a list beside the settings, and above the pages."""

from PyQt6.QtCore import QSignalBlocker, Qt
from PyQt6.QtGui import QAction
from PyQt6.QtWidgets import QComboBox, QListWidget, QListWidgetItem, QToolButton, QWidget

from unweave.app.gui.actions import Actions
from unweave.app.gui.observations import sources_of
from unweave.app.gui.session import Session
from unweave.app.gui.views.controls import label, tip
from unweave.app.gui.widgets import column, holder, row, shortened
from unweave.app.gui.wording import source_name
from unweave.app.gui.workspace import Workspace
from unweave.core.data.preparation import Source

_ROWS = 4
_BUTTONS = {"first": "↑", "remove": "×", "add": "Add…"}
_PAGES_OF_EACH = ("cube", "residuals")


class ObservationList(QWidget):
    """The observation's name with a button to add another; or, with several, their list and its buttons."""

    def __init__(self, session: Session, actions: Actions) -> None:
        super().__init__()
        self._session = session
        self._listed: Source | None = None
        self.list = QListWidget()
        self.list.setAccessibleName("Observations")
        self.list.setTextElideMode(Qt.TextElideMode.ElideMiddle)
        self.list.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.list.hide()
        self.name = label("No data", "heading", wrap=False, shrinks=True)
        first, remove, add = (_button(actions[f"{name}_observation"], text) for name, text in _BUTTONS.items())
        self._of_several = holder(row(first, remove, spacing=2))
        self._of_several.hide()
        self.setLayout(column(row(self.name, self._of_several, add, grow=self.name, spacing=2), self.list, spacing=4))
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
                self.list.setVisible(len(parts) > 1)
                self._of_several.setVisible(len(parts) > 1)
                alone = shortened(source_name(source), 24) if source else "No data"
                self.name.setText(f"{len(parts)} observations" if len(parts) > 1 else alone)
                self.name.setToolTip(tip("\n".join(name for part in parts for name in part.files)))
            self.list.setCurrentRow(self._session.observation)


def _button(action: QAction, text: str) -> QToolButton:
    button = QToolButton()
    action.setIconText(text)
    button.setDefaultAction(action)
    button.setAccessibleName(action.text().replace("&", ""))
    return button


class ObservationChooser(QComboBox):
    """Says whose data a page shows. The pages of the one sky have no choice: they are as the first sees it."""

    def __init__(self, session: Session, workspace: Workspace) -> None:
        super().__init__()
        self._session, self._workspace = session, workspace
        self._listed: Source | None = None
        self.setAccessibleName("Observation on show")
        self.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToContents)
        self._corner = holder(row(self))
        self._corner.setContentsMargins(0, 0, 4, 2)
        workspace.setCornerWidget(self._corner)
        self._corner.hide()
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
            self._corner.setVisible(len(parts) > 1)
        self.setCurrentIndex(self._session.observation if own else 0)
        self.setEnabled(own)
        self.setToolTip(
            "The observation whose data, fit and residuals are shown"
            if own
            else "All observations gave this sky. It is shown as the first sees it."
        )
