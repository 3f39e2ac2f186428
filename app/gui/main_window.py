"""The frame of the application. It needs only Qt, so it is on screen before the science stack has been imported."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from PyQt6.QtCore import QByteArray, QMimeData, QSize, Qt, pyqtSignal
from PyQt6.QtGui import QAction, QActionGroup, QCloseEvent, QDragEnterEvent, QDropEvent
from PyQt6.QtWidgets import QDockWidget, QMainWindow, QProgressBar, QStackedWidget, QStatusBar, QToolBar, QWidget

from unweave.app.gui.actions import COMMANDS, TOOLBAR, Actions
from unweave.app.gui.banner import Banner
from unweave.app.gui.help import show_about, show_shortcuts
from unweave.app.gui.jobs import Jobs
from unweave.app.gui.preferences import THEMES, Preferences, ThemeName
from unweave.app.gui.views.controls import label
from unweave.app.gui.views.pacing import Steps
from unweave.app.gui.views.theme import apply_theme, current_theme, theme_notifier
from unweave.app.gui.welcome import Welcome
from unweave.app.gui.widgets import button_text, column, holder, icon

LAYOUT_VERSION = 1
FIRST_SIZE = QSize(1366, 768)
_SIDE_WIDTH = 290


class MainWindow(QMainWindow):
    """Menus, toolbar, banner and status bar around either the welcome page or the workspace.

    ``may_close`` is asked before the window closes, and may refuse. ``closing`` is emitted once it is certain.
    ``working`` says that the workspace has replaced the welcome page.
    """

    files_picked = pyqtSignal(list)
    closing = pyqtSignal()

    def __init__(self, preferences: Preferences) -> None:
        super().__init__()
        self.preferences = preferences
        self.may_close: Callable[[], bool] = lambda: True
        self.working = False
        self.jobs = Jobs(self)
        self.commands = Actions(self, self.jobs.report)
        self.banner = Banner()
        self.welcome = Welcome(self.commands)
        self._pages = QStackedWidget()
        self._pages.addWidget(self.welcome)
        self._docks: dict[QDockWidget, tuple[Qt.DockWidgetArea, int]] = {}
        self._activity, self._progress = label(wrap=False), QProgressBar()
        self.setCentralWidget(holder(column(self.banner, self._pages, spacing=0)))
        self.setWindowTitle("Unweave[*]")
        self.setWindowIcon(icon("unweave", size=256))
        self.setAcceptDrops(True)
        self._add_bars()
        self._add_theme_menu()
        self.show_recent()
        self._draw_icons()
        theme_notifier().changed.connect(self._draw_icons)
        self.jobs.failed.connect(self.banner.show_error)
        self.jobs.changed.connect(self._show_activity)
        self.welcome.file_picked.connect(self._pick)
        self.commands.bind("quit", self.close)
        self.commands.bind("about", partial(show_about, self))
        self.commands.bind("shortcuts", partial(show_shortcuts, self))
        self.commands.bind("reset_layout", self._reset_layout, lambda: self.working)
        if not self.restoreGeometry(self._stored("geometry")):
            screen = self.screen()
            fits = screen is not None and preferences.remember
            self.resize(FIRST_SIZE.boundedTo(screen.availableSize()) if screen and fits else FIRST_SIZE)

    def add_panel(self, title: str, panel: QWidget, area: Qt.DockWidgetArea, height: int) -> QDockWidget:
        """Add a dock, which stays hidden until the workspace is shown."""
        dock = QDockWidget(title, self)
        dock.setObjectName(title)
        dock.setWidget(panel)
        self.addDockWidget(area, dock)
        dock.hide()
        self._docks[dock] = area, height
        return dock

    def add_workspace(self, workspace: QWidget) -> None:
        self._pages.addWidget(workspace)

    def show_workspace(self) -> Steps[None]:
        """Laying out and painting all the panels in one turn of the event loop would stall it."""
        yield None
        self.setUpdatesEnabled(False)
        self._reset_layout()
        self.restoreState(self._stored("layout"), LAYOUT_VERSION)
        yield None
        self._pages.setCurrentIndex(1)
        yield None
        self.setUpdatesEnabled(True)
        self.working = True
        self.commands.submenus["Panels"].addActions(
            action for dock in self._docks if (action := dock.toggleViewAction())
        )
        self.commands.submenus["Panels"].setEnabled(True)
        self.commands.refresh()

    def show_welcome(self) -> None:
        """Go back to the first page. The panels come back as they are now."""
        if self.working:
            self.preferences.update(layout=_text(self.saveState(LAYOUT_VERSION)))
            for dock in self._docks:
                dock.hide()
            self._pages.setCurrentIndex(0)
            self.working = False
            self.commands.submenus["Panels"].setEnabled(False)
            self.commands.refresh()

    def show_recent(self) -> None:
        menu, recent = self.commands.submenus["Open recent"], self.preferences.recent
        menu.clear()
        menu.setEnabled(bool(recent))
        for path in recent:
            action = QAction(button_text(str(path), 80), menu)
            action.triggered.connect(partial(self._pick, path))
            menu.addAction(action)
        self.welcome.set_recent(recent)

    def dragEnterEvent(self, event: QDragEnterEvent | None) -> None:
        if event is not None and _local_files(event.mimeData()):
            event.acceptProposedAction()

    def dropEvent(self, event: QDropEvent | None) -> None:
        if event is not None and (paths := _local_files(event.mimeData())):
            event.acceptProposedAction()
            self.files_picked.emit(paths)

    def closeEvent(self, event: QCloseEvent | None) -> None:
        assert event is not None
        if not self.may_close():
            event.ignore()
            return
        self.preferences.update(geometry=_text(self.saveGeometry()))
        if self.working:
            self.preferences.update(layout=_text(self.saveState(LAYOUT_VERSION)))
        self.hide()  # A worker may take a moment to reach its next checkpoint.
        self.jobs.shutdown()
        self.closing.emit()
        event.accept()

    def _add_bars(self) -> None:
        toolbar = QToolBar("Toolbar", self)
        toolbar.setObjectName("Toolbar")
        toolbar.setMovable(False)
        toolbar.setIconSize(QSize(18, 18))
        toolbar.setToolButtonStyle(Qt.ToolButtonStyle.ToolButtonTextBesideIcon)
        toolbar.setContextMenuPolicy(Qt.ContextMenuPolicy.PreventContextMenu)
        for name in TOOLBAR:
            if name is None:
                toolbar.addSeparator()
            else:
                self.commands[name].setIconText(COMMANDS[name].text.replace("&", "").rstrip("…"))
                toolbar.addAction(self.commands[name])
        self.addToolBar(toolbar)
        status = QStatusBar()
        status.setSizeGripEnabled(False)
        self._progress.setFixedSize(160, 12)
        self._progress.setTextVisible(False)
        self._progress.hide()
        status.addPermanentWidget(self._activity)
        status.addPermanentWidget(self._progress)
        self.setStatusBar(status)
        self.commands.submenus["Panels"].setEnabled(False)

    def _add_theme_menu(self) -> None:
        group = QActionGroup(self)
        for name, text in THEMES.items():
            action = QAction(text, group)
            action.setCheckable(True)
            action.setChecked(name == self.preferences.theme)
            action.triggered.connect(partial(self._set_theme, name))
        self.commands.submenus["Theme"].addActions(group.actions())

    def _set_theme(self, name: ThemeName, _checked: bool = True) -> None:
        self.preferences.update(theme=name)
        apply_theme(name)

    def _draw_icons(self) -> None:
        for command in COMMANDS.values():
            if command.icon:
                self.commands[command.name].setIcon(icon(command.icon, current_theme().text))

    def _show_activity(self) -> None:
        job = next((job for job in reversed(self.jobs.active) if job.title), None)
        self._activity.setText("" if job is None else "Paused" if job.paused else f"{job.title}…")
        self._progress.setVisible(job is not None)
        if job is not None:
            self._progress.setRange(0, 0 if job.fraction is None else 100)
            self._progress.setValue(round(100 * (job.fraction or 0)))
        self.commands.refresh()

    def _reset_layout(self) -> None:
        self.setCorner(Qt.Corner.BottomLeftCorner, Qt.DockWidgetArea.LeftDockWidgetArea)
        for dock, (area, _) in self._docks.items():
            dock.setFloating(False)
            self.addDockWidget(area, dock)
            dock.show()
        docks = list(self._docks)
        self.resizeDocks(docks[:1], [_SIDE_WIDTH], Qt.Orientation.Horizontal)
        self.resizeDocks(docks, [height for _, height in self._docks.values()], Qt.Orientation.Vertical)

    def _pick(self, path: Path, _checked: bool = False) -> None:
        self.files_picked.emit([path])

    def _stored(self, key: str) -> QByteArray:
        return QByteArray.fromBase64(self.preferences.text(key).encode(errors="ignore"))


def _text(state: QByteArray) -> str:
    return state.toBase64().data().decode()


def _local_files(data: QMimeData | None) -> list[Path]:
    return [Path(url.toLocalFile()) for url in data.urls() if url.isLocalFile()] if data else []
