"""Asking the user what an ambiguous file means."""

from PyQt6.QtCore import pyqtSignal
from PyQt6.QtWidgets import QComboBox, QDialog, QWidget

from unweave.app.gui.banner import explain
from unweave.app.gui.views.controls import label
from unweave.app.gui.widgets import column, main_button
from unweave.core.data.preparation import Source
from unweave.core.errors import AmbiguousInputError, InputError


class QuestionDialog(QDialog):
    """``answered`` carries the source with the missing choice made."""

    answered = pyqtSignal(object)

    def __init__(self, parent: QWidget, source: Source, error: AmbiguousInputError) -> None:
        super().__init__(parent)
        self._source, self._option = source, error.option
        self.answer = QComboBox()
        self.answer.setEditable(not error.choices)
        self.answer.addItems(error.choices)
        self.answer.setAccessibleName(error.option.replace("_", " "))
        self._problem = label(role="warning")
        _, buttons = main_button(self, "Open")
        buttons.accepted.connect(self.accept)
        heading = label(error.option.replace("_", " ").capitalize(), "heading")
        self.setWindowTitle("This file can be read in more than one way")
        self.setLayout(
            column(label(explain(error)), heading, self.answer, self._problem, buttons, margin=16, spacing=8)
        )
        self.answer.setFocus()
        self.setMinimumWidth(480)

    def accept(self) -> None:
        made, text = self._source.preparation, self.answer.currentText().strip()
        try:
            made = made.changed(**{self._option: (text,) if isinstance(getattr(made, self._option), tuple) else text})
        except InputError as error:
            self._problem.setText(explain(error))
            return
        super().accept()
        self.answered.emit(self._source.changed(preparation=made))
