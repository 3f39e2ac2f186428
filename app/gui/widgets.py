"""Small parts that the panels and dialogs share."""

from collections.abc import Callable
from functools import partial
from importlib.resources import files
from pathlib import Path

from PyQt6.QtCore import QSize, Qt
from PyQt6.QtGui import QIcon, QPainter, QPixmap
from PyQt6.QtSvg import QSvgRenderer
from PyQt6.QtWidgets import (
    QDialog,
    QDialogButtonBox,
    QDockWidget,
    QFileDialog,
    QLayout,
    QMessageBox,
    QPushButton,
    QScrollArea,
    QToolButton,
    QWidget,
)

from unweave.app.gui.views import controls
from unweave.app.gui.views.pacing import single_shot
from unweave.core.data.paths import expanded

# Panels and dialogs are a little roomier than the views.
row, column = partial(controls.row, spacing=6), partial(controls.column, spacing=6)


def shortened(text: str, longest: int = 60) -> str:
    return text if len(text) <= longest else f"{text[: longest // 2]}…{text[-longest // 2 :]}"


def button_text(text: str, longest: int = 60) -> str:
    """`text` for a button or a menu, which would take an ampersand for a shortcut."""
    return shortened(text, longest).replace("&", "&&")


def holder(layout: QLayout) -> QWidget:
    widget = QWidget()
    widget.setLayout(layout)
    return widget


def scrolled(layout: QLayout) -> QScrollArea:
    """Contents that scroll up and down when there is no room for them."""
    area = QScrollArea()
    area.setWidget(holder(layout))
    area.setWidgetResizable(True)
    area.setFrameShape(QScrollArea.Shape.NoFrame)
    area.setFocusPolicy(Qt.FocusPolicy.NoFocus)
    area.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
    return area


class Fold(QWidget):
    """A heading that shows or hides the settings under it."""

    def __init__(self, title: str, contents: QLayout) -> None:
        super().__init__()
        self.toggle, self._body = QToolButton(), holder(contents)
        self.toggle.setText(title)
        self.toggle.setProperty("tool", True)
        self.toggle.setToolButtonStyle(Qt.ToolButtonStyle.ToolButtonTextBesideIcon)
        self.toggle.setIconSize(QSize(10, 10))
        self.toggle.clicked.connect(self._flip)
        self._timer = single_shot(self, self._scroll_into_sight)
        self.setLayout(column(self.toggle, self._body))
        self.set_open(False)

    def set_open(self, opened: bool) -> None:
        self._body.setVisible(opened)
        self.toggle.setArrowType(Qt.ArrowType.DownArrow if opened else Qt.ArrowType.RightArrow)

    def _flip(self) -> None:
        self.set_open(self._body.isHidden())
        self._timer.start(30)  # once the layout has made room

    def _scroll_into_sight(self) -> None:
        area = self.parentWidget()
        while area is not None and not isinstance(area, QScrollArea):
            area = area.parentWidget()
        if area is not None:
            area.ensureWidgetVisible(self, 0, 4)


def point_out(control: QWidget | None) -> None:
    """Give a control the keyboard, and open and scroll whatever hides it."""
    if control is None:
        return
    around = control.parentWidget()
    while around is not None:
        if isinstance(around, Fold):
            around.set_open(True)
        elif isinstance(around, QScrollArea):  # once the layout has made room
            single_shot(control, partial(around.ensureWidgetVisible, control)).start(30)
        elif isinstance(around, QDockWidget):
            around.show()
        around = around.parentWidget()
    control.setFocus(Qt.FocusReason.TabFocusReason)


def icon(name: str, colour: str = "#000000", size: int = 72) -> QIcon:
    """One of the bundled icons, drawn in `colour`, and paler when disabled."""
    drawing = (files("unweave.resources") / "icons" / f"{name}.svg").read_text(encoding="utf-8")
    renderer = QSvgRenderer(drawing.replace("currentColor", colour).encode())
    made = QIcon()
    for mode, opacity in ((QIcon.Mode.Normal, 1.0), (QIcon.Mode.Disabled, 0.3)):
        pixmap = QPixmap(size, size)
        pixmap.fill(Qt.GlobalColor.transparent)
        painter = QPainter(pixmap)
        painter.setOpacity(opacity)
        renderer.render(painter)
        painter.end()
        made.addPixmap(pixmap, mode)
    return made


def typed_path(text: str) -> Path:
    """A path as typed in a field, where ~ is the home folder."""
    return expanded(text.strip()).absolute()


def present(dialog: QDialog) -> None:
    """Show a dialog over its window without blocking, and delete it once it is answered."""
    if (parent := dialog.parentWidget()) is not None:
        dialog.finished.connect(parent.activateWindow)
    dialog.finished.connect(dialog.deleteLater)
    dialog.open()


def confirm(
    parent: QWidget, title: str, question: str, verb: str, then: Callable[[], object], decline: str = "Cancel"
) -> None:
    """Ask before something that cannot be undone. Enter and Esc both decline."""
    box = QMessageBox(QMessageBox.Icon.Question, title, question, parent=parent)
    box.setTextFormat(Qt.TextFormat.PlainText)
    box.addButton(verb, QMessageBox.ButtonRole.AcceptRole)
    refusal = box.addButton(QMessageBox.StandardButton.Cancel)
    assert refusal is not None
    refusal.setText(decline)
    box.setDefaultButton(refusal)
    box.accepted.connect(then)
    present(box)


def main_button(dialog: QDialog, text: str) -> tuple[QPushButton, QDialogButtonBox]:
    """The button that Enter presses, and its box, in which Cancel rejects the dialog."""
    button, box = QPushButton(text), QDialogButtonBox(QDialogButtonBox.StandardButton.Cancel, dialog)
    button.setProperty("primary", True)
    box.addButton(button, QDialogButtonBox.ButtonRole.AcceptRole)
    box.rejected.connect(dialog.reject)
    button.setDefault(True)
    return button, box


def ask_to_open(
    parent: QWidget, title: str, folder: Path, kinds: str, then: Callable[[list[Path]], object], *, several: bool = True
) -> None:
    dialog = QFileDialog(parent, title, str(folder), f"{kinds};;All files (*)")
    dialog.setFileMode(QFileDialog.FileMode.ExistingFiles if several else QFileDialog.FileMode.ExistingFile)
    dialog.accepted.connect(lambda: then([Path(name) for name in dialog.selectedFiles()]))
    present(dialog)


def ask_to_save(parent: QWidget, title: str, suggestion: Path, kind: str, then: Callable[[Path], object]) -> None:
    """Ask for a file name. The dialog itself asks before a file is replaced."""
    dialog = QFileDialog(parent, title, str(suggestion.parent), f"{kind} (*{suggestion.suffix})")
    dialog.setAcceptMode(QFileDialog.AcceptMode.AcceptSave)
    dialog.setDefaultSuffix(suggestion.suffix.lstrip("."))
    dialog.selectFile(suggestion.name)
    dialog.accepted.connect(lambda: then(Path(dialog.selectedFiles()[0])))
    present(dialog)


def ask_for_folder(parent: QWidget, title: str, folder: Path, then: Callable[[Path], object]) -> None:
    dialog = QFileDialog(parent, title, str(folder))
    dialog.setFileMode(QFileDialog.FileMode.Directory)
    dialog.setOption(QFileDialog.Option.ShowDirsOnly)
    dialog.accepted.connect(lambda: then(Path(dialog.selectedFiles()[0])))
    present(dialog)
