"""The one registry of commands, which feeds the menus, the toolbar, buttons and shortcuts."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from PyQt6.QtGui import QAction, QKeySequence
from PyQt6.QtWidgets import QMainWindow, QMenu, QPushButton

from unweave.core.errors import InputError


@dataclass(frozen=True)
class Command:
    """``keys`` are shortcuts, the first of which is shown. ``tip`` says what it does in the astronomer's words."""

    name: str
    text: str
    tip: str
    keys: tuple[str, ...] = ()
    icon: str = ""
    checkable: bool = False


# None is a separator, and a string a submenu that its owner fills.
MENUS: dict[str, tuple[Command | str | None, ...]] = {
    "&File": (
        Command("new_session", "&New session", "Close this work, and begin with another object", ("Ctrl+N",)),
        Command("open", "&Open…", "Open an event list, a cube, a result or a session", ("Ctrl+O",), "open"),
        "Open &recent",
        Command("example", "Open the e&xample", "Open Chandra's observation of the supernova remnant MSH 15-52"),
        Command("prepare", "&Prepare…", "Choose the band, binning, region and response", ("Ctrl+P",), "prepare"),
        None,
        Command("add_observation", "A&dd an observation…", "Add an observation of the same sky, for a joint fit"),
        Command(
            "first_observation", "Pu&t this observation first", "Put this observation first: the maps get its pixels"
        ),
        Command("remove_observation", "Re&move this observation", "Remove this observation from the next runs"),
        None,
        Command("save_session", "&Save session", "Save the runs, regions and settings", ("Ctrl+S",), "save"),
        Command("save_session_as", "Save session &as…", "Save the session under a new name", ("Ctrl+Shift+S",)),
        None,
        Command("export", "&Export…", "Write maps and spectra for DS9, XSPEC and others", ("Ctrl+E",), "export"),
        Command("figure", "&Figure…", "Save a figure for publication", ("Ctrl+Shift+E",), "figure"),
        Command("save_result", "Save resu&lt…", "Save this run as one FITS file, with its recipe", ("Ctrl+Shift+R",)),
        None,
        Command("quit", "&Quit", "Close Unweave", ("Ctrl+Q",)),
    ),
    "&Edit": (
        Command("undo", "&Undo", "Take back the last change", ("Ctrl+Z",), "undo"),
        Command("redo", "&Redo", "Make the undone change again", ("Ctrl+Shift+Z", "Ctrl+Y"), "redo"),
        None,
        Command("copy_command", "Copy as &command", "Copy a command that repeats this result", ("Ctrl+Shift+C",)),
        Command("copy_python", "Copy as &Python", "Copy a script that repeats this result", ("Ctrl+Shift+P",)),
    ),
    "&Run": (
        Command("separate", "&Separate", "Start a new separation from scratch", ("Ctrl+R",), "separate"),
        Command(
            "continue",
            "C&ontinue",
            "Go on from the components on show, with the models you have assigned",
            ("Ctrl+Return", "Ctrl+Enter"),
            "continue",
        ),
        Command("pause", "&Pause", "Hold the run, to look at it or change its models", ("Ctrl+.",), "pause"),
        Command("cancel", "&Cancel", "Stop the work in progress", ("Esc",), "cancel"),
        Command(
            "slow_motion",
            "&Watch every iteration",
            "Slow the run down, to see the components come apart and to have time to pause",
            ("Ctrl+I",),
            checkable=True,
        ),
        None,
        Command(
            "errors", "Error &bars…", "Find the errors of spectra, maps, fluxes and parameters", ("Ctrl+B",), "errors"
        ),
        Command("replay", "&Replay iterations", "Repeat this run from its recipe, to step through its iterations"),
        Command("name_run", "&Name this run…", "Give the run on show a name", ("F2",)),
        Command("remove_run", "Remove from &history…", "Forget the run on show"),
    ),
    "&View": (
        Command("tab_cube", "&Cube", "Show the data", ("Ctrl+1",)),
        Command("tab_components", "C&omponents", "Show each component's map and spectrum", ("Ctrl+2",)),
        Command("tab_rgb", "R&GB", "Show three maps as one colour image", ("Ctrl+3",)),
        Command("tab_residuals", "R&esiduals", "Show what the fit leaves, in units of σ", ("Ctrl+4",)),
        Command("tab_compare", "Com&pare", "Show two runs side by side", ("Ctrl+5",)),
        Command("tab_models", "&Models", "Make, inspect and rank spectrum models", ("Ctrl+6",)),
        Command("tab_parameters", "Parameter m&aps", "Map a velocity or another parameter over the sky", ("Ctrl+7",)),
        Command("tab_measure", "Meas&ure", "Measure regions: a table, profiles, moments and cuts", ("Ctrl+8",)),
        None,
        Command("headers", "FITS &headers", "Read the file's headers", ("Ctrl+H",)),
        None,
        "Pa&nels",
        Command("reset_layout", "&Reset layout", "Put the panels back where they were at first"),
        "&Theme",
    ),
    "&Help": (
        Command("shortcuts", "&Keyboard and mouse", "List the shortcuts", ("F1",)),
        Command("about", "&About Unweave", "The version and the licence"),
    ),
}
TOOLBAR = (
    *("open", "prepare", "save_session", None),
    *("undo", "redo", None),
    *("separate", "continue", "pause", "cancel", None),
    *("errors", "export", "figure"),
)
COMMANDS = {entry.name: entry for entries in MENUS.values() for entry in entries if isinstance(entry, Command)}
# The window is on screen before the code behind these has been imported; they wait for it.
_EARLY = ("open", "example")


class Actions:
    """A QAction for each command. Whoever can carry one out binds it, and says when it applies."""

    def __init__(self, window: QMainWindow, report: Callable[[Exception], None]) -> None:
        self._report = report
        self._actions: dict[str, QAction] = {}
        self._handlers: dict[str, Callable[[], object]] = {}
        self._conditions: dict[str, Callable[[], bool]] = {}
        self._waiting: str | None = None
        self.submenus: dict[str, QMenu] = {}
        bar = window.menuBar()
        assert bar is not None
        for title, entries in MENUS.items():
            menu = QMenu(title, bar)
            bar.addMenu(menu)
            for entry in entries:
                if entry is None:
                    menu.addSeparator()
                elif isinstance(entry, str):
                    self.submenus[entry.replace("&", "")] = submenu = QMenu(entry, menu)
                    menu.addMenu(submenu)
                else:
                    menu.addAction(self._make(entry, window))

    def __getitem__(self, name: str) -> QAction:
        return self._actions[name]

    def bind(self, name: str, handler: Callable[[], object], when: Callable[[], bool] = lambda: True) -> None:
        self._handlers[name], self._conditions[name] = handler, when
        self._actions[name].setEnabled(when())

    def refresh(self) -> None:
        for name, when in self._conditions.items():
            self._actions[name].setEnabled(when())

    def catch_up(self) -> None:
        """Carry out what the user asked for before it was bound."""
        waiting, self._waiting = self._waiting, None
        if waiting is not None:
            self._actions[waiting].trigger()

    def button(self, name: str, text: str = "", *, primary: bool = False) -> QPushButton:
        """A button that triggers the command, and is enabled whenever that is."""
        action = self._actions[name]
        button = QPushButton(text or action.text().replace("&", ""))
        button.setProperty("primary", primary)
        button.setToolTip(action.toolTip())
        button.setEnabled(action.isEnabled())
        button.setAutoDefault(True)
        action.enabledChanged.connect(button.setEnabled)
        button.clicked.connect(action.trigger)
        return button

    def _make(self, command: Command, window: QMainWindow) -> QAction:
        action = self._actions[command.name] = QAction(command.text, window)
        action.setShortcuts([QKeySequence(key) for key in command.keys])
        keys = action.shortcut().toString(QKeySequence.SequenceFormat.NativeText)
        action.setToolTip(f"{command.tip} ({keys})" if keys else command.tip)
        action.setCheckable(command.checkable)
        action.setStatusTip(command.tip)
        action.setIconVisibleInMenu(False)
        action.setEnabled(command.name in _EARLY or command.checkable)
        if not command.checkable:  # Whoever cares follows its `toggled` signal.
            action.triggered.connect(partial(self._triggered, command.name))
        return action

    def _triggered(self, name: str, _checked: bool = False) -> None:
        if name not in self._handlers:
            self._waiting = name
            return
        try:
            self._handlers[name]()
        except InputError as error:
            self._report(error)
