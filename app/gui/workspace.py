"""The pages in the middle of the window."""

from functools import partial

from PyQt6.QtWidgets import QTabWidget, QWidget

from unweave.app.gui.actions import Actions
from unweave.app.gui.session import Session


class Workspace(QTabWidget):
    """A page can be chosen only while it has something to show."""

    def __init__(self, session: Session, actions: Actions) -> None:
        super().__init__()
        self._session, self._actions = session, actions
        self._names: list[str] = []
        session.changed.connect(self._refresh)

    def add_page(self, name: str, page: QWidget) -> None:
        action = self._actions[f"tab_{name}"]
        self._names.append(name)
        self.setTabToolTip(self.addTab(page, action.text().replace("&", "")), action.toolTip())
        self._actions.bind(f"tab_{name}", partial(self.go_to, name), partial(self._has_content, name))

    @property
    def page(self) -> str:
        return self._names[self.currentIndex()]

    def show_page(self, name: str) -> None:
        if name in self._names and self._has_content(name):
            self.setCurrentIndex(self._names.index(name))

    def go_to(self, name: str) -> None:
        """Show a page and give it the keyboard."""
        self.show_page(name)
        if (page := self.currentWidget()) is not None:
            page.setFocus()

    def _has_content(self, name: str) -> bool:
        session = self._session
        match name:
            case "components":
                return bool(session.components)
            case "rgb" | "parameters" | "measure":
                return session.run is not None
            case "residuals":
                return session.run is not None and session.plan.source is not None
            case "compare":
                return len(session.runs) > 1
        return session.plan.source is not None

    def _refresh(self) -> None:
        if not self._has_content(self.page):
            self.show_page("cube")
            self.show_page("components")
        for index, name in enumerate(self._names):
            if self.isTabEnabled(index) != self._has_content(name):
                self.setTabEnabled(index, self._has_content(name))
