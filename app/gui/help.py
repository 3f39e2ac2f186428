"""The Help menu's two pages."""

from html import escape
from importlib.metadata import PackageNotFoundError, version

from PyQt6.QtGui import QKeySequence
from PyQt6.QtWidgets import QDialog, QDialogButtonBox, QMessageBox, QTextBrowser, QWidget

from unweave.app.gui.actions import COMMANDS
from unweave.app.gui.widgets import column, icon, present

GESTURES = (
    ("Wheel", "Zoom"),
    ("Drag", "Pan"),
    ("Right-drag on an image", "Contrast and bias, as in DS9"),
    ("Shift-drag on the cube's spectrum", "Mask those channels, such as a sky line's"),
    ("+ and -", "Next and previous channel"),
    ("F", "Freeze the readout and the spectrum under the cursor"),
)


def show_shortcuts(parent: QWidget) -> None:
    keys = [
        (QKeySequence(command.keys[0]).toString(QKeySequence.SequenceFormat.NativeText), command.tip)
        for command in COMMANDS.values()
        if command.keys
    ]
    rows = "".join(f"<tr><td><b>{escape(key)}</b></td><td>{escape(use)}</td></tr>" for key, use in (*GESTURES, *keys))
    dialog, page = QDialog(parent), QTextBrowser()
    page.setHtml(f"<table cellpadding='3'>{rows}</table>")
    buttons = QDialogButtonBox(QDialogButtonBox.StandardButton.Close)
    buttons.rejected.connect(dialog.reject)
    dialog.setWindowTitle("Keyboard and mouse")
    dialog.setLayout(column(page, buttons, margin=12))
    dialog.resize(680, 600)
    present(dialog)


def show_about(parent: QWidget) -> None:
    try:
        name = f"Unweave {version('unweave')}"
    except PackageNotFoundError:
        name = "Unweave"
    box = QMessageBox(parent)
    box.setWindowTitle("About Unweave")
    box.setIconPixmap(icon("unweave", size=256).pixmap(64, 64))
    box.setText(name)
    box.setInformativeText(
        "Separates cubes and event lists into maps and spectra by semi-blind generalised morphological component "
        "analysis (sGMCA).\n\nFree software under the GNU General Public License, version 3 or later. "
        "The example observation is Chandra ObsID 754 (NASA/CXC)."
    )
    present(box)
