"""Choosing a figure for publication, with a preview."""

from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from PyQt6.QtCore import QEvent, QObject, Qt, pyqtSignal
from PyQt6.QtGui import QImage, QKeyEvent, QPixmap
from PyQt6.QtWidgets import QComboBox, QDialog, QLabel, QLineEdit, QPushButton, QSizePolicy, QWidget

from unweave.app.gui.banner import explain
from unweave.app.gui.dialogs.figure_form import FigureForm, FigureView
from unweave.app.gui.jobs import Job, Jobs
from unweave.app.gui.views.controls import label, tip
from unweave.app.gui.widgets import ask_to_save, column, main_button, row, scrolled
from unweave.core.errors import InputError
from unweave.core.separation.result import Result

FORMATS = ("PDF", "SVG", "PNG")


def _draw(result: Result, path: Path, options: dict[str, Any], job: Job) -> str:
    # matplotlib is slow to import, and seldom needed.
    from unweave.core.products.figure import save_figure
    from unweave.core.products.figure_style import journal_style

    with journal_style():  # One is drawn at a time, and one that was superseded meanwhile not at all.
        job.checkpoint()
        return save_figure(result, path, overwrite=True, **options)


def _preview(result: Result, options: dict[str, Any], job: Job) -> tuple[QImage, str]:
    with TemporaryDirectory() as folder:
        caption = _draw(result, path := Path(folder) / "preview.png", options, job)
        return QImage(str(path)), caption


class FigureDialog(QDialog):
    saved = pyqtSignal(object)  # Path

    def __init__(
        self, parent: QWidget, jobs: Jobs, result: Result, stem: Path, view: FigureView | None = None, regions: str = ""
    ) -> None:
        super().__init__(parent)
        self._jobs, self._result, self._stem = jobs, result, stem
        self._asked: dict[str, Any] | None = None
        self._image: QImage | None = None
        self.form, self.format = FigureForm(result, stem.parent, regions), QComboBox()
        self.format.addItems(FORMATS)
        self.format.setAccessibleName("Format")
        self.from_view, self.defaults = QPushButton("As in the &view"), QPushButton("&Defaults")
        self.from_view.setToolTip(tip("Take the maps, stretch, colours, limits and zoom that the window shows."))
        self.picture, self.problem, self.caption = QLabel("Drawing…"), label(role="warning"), label(role="muted")
        self.picture.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.picture.setMinimumSize(600, 320)
        self.picture.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
        self.picture.installEventFilter(self)
        self.caption.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.caption.setToolTip(tip("Sentences for the caption. Select them to copy them."))
        self.go, buttons = main_button(self, "Save…")
        choices = scrolled(column(self.form))
        choices.setMinimumWidth(self.form.sizeHint().width() + 24)
        for button in (self.from_view, self.defaults):
            button.setAutoDefault(False)
        foot = row(self.from_view, self.defaults, None, self.format, buttons)
        upper = row(choices, self.picture, grow=self.picture, spacing=16)
        self.setLayout(layout := column(upper, self.caption, self.problem, foot, margin=14))
        layout.setStretch(0, 1)
        self.resize(1060, 680)
        self.setWindowTitle("Figure")
        self.form.kind.setFocus()
        self.form.changed.connect(self._request)
        self.from_view.setVisible(view is not None)
        self.from_view.clicked.connect(lambda: self.form.show_view(view or FigureView()))
        self.defaults.clicked.connect(lambda: self.form.show_view(FigureView()))
        buttons.accepted.connect(self._ask)
        self.form.show_view(view or FigureView())

    def done(self, result: int) -> None:
        if not self._jobs.busy("figure"):
            self.form.blockSignals(True)  # A field that loses the focus must not ask for another preview.
            self._jobs.cancel("preview")
            super().done(result)

    def eventFilter(self, watched: QObject | None, event: QEvent | None) -> bool:
        """The picture takes the room that the caption leaves."""
        if event is not None and event.type() == QEvent.Type.Resize:
            self._fit_picture()
        return super().eventFilter(watched, event)

    def keyPressEvent(self, event: QKeyEvent | None) -> None:
        """Enter in a field shows its effect, and does not save."""
        entered = event is not None and event.key() in (Qt.Key.Key_Return, Qt.Key.Key_Enter)
        if not (entered and (isinstance(self.focusWidget(), QLineEdit) or self.form.colours.hasFocus())):
            super().keyPressEvent(event)

    def _request(self) -> None:
        try:
            options = self.form.options()
            if not options["components"]:
                raise InputError("Tick at least one component.")
        except InputError as error:
            self._asked = None
            self._jobs.cancel("preview")
            self._no_picture(error)
            return
        if options != self._asked:
            self._asked = options
            self.go.setEnabled(True)
            self.problem.setText("")
            work = partial(_preview, self._result, options | {"dpi": round(140 * self.devicePixelRatioF())})
            self._jobs.start("", work, done=self._show, failed=self._no_picture, key="preview")

    def _no_picture(self, error: Exception) -> None:
        self._image = None
        self.picture.clear()
        self.caption.setText("")
        self.go.setEnabled(False)
        self._failed(error)

    def _show(self, drawn: tuple[QImage, str]) -> None:
        self._image = drawn[0]
        self.caption.setText(drawn[1])
        self._fit_picture()

    def _fit_picture(self) -> None:
        if self._image is None:
            return
        ratio = self.devicePixelRatioF()
        smooth = Qt.TransformationMode.SmoothTransformation
        pixmap = QPixmap.fromImage(
            self._image.scaled(self.picture.size() * ratio, Qt.AspectRatioMode.KeepAspectRatio, smooth)
        )
        pixmap.setDevicePixelRatio(ratio)
        self.picture.setPixmap(pixmap)

    def _ask(self) -> None:
        self._request()
        if self._asked is not None:
            kind, save = self.format.currentText(), partial(self._save, self._asked | {"dpi": 300})
            ask_to_save(self, "Save the figure", Path(f"{self._stem}.{kind.lower()}"), kind, save)

    def _save(self, options: dict[str, Any], path: Path) -> None:
        def done(_: str) -> None:
            self.accept()
            self.saved.emit(path)

        self.setEnabled(False)
        work = partial(_draw, self._result, path, options)
        self._jobs.start("Drawing the figure", work, done=done, failed=self._failed, key="figure")

    def _failed(self, error: Exception) -> None:
        self.setEnabled(not self._jobs.busy("figure"))
        self.problem.setText(explain(error))
