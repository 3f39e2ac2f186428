"""The strip above the workspace in which errors and other messages reach the user."""

import traceback
from collections.abc import Callable, Mapping
from functools import partial

from PyQt6.QtCore import Qt
from PyQt6.QtWidgets import QApplication, QFrame, QPushButton

from unweave.app.gui.control_names import with_controls
from unweave.app.gui.views.controls import label
from unweave.app.gui.views.pacing import single_shot
from unweave.app.gui.views.theme import current_theme, theme_notifier
from unweave.app.gui.widgets import row
from unweave.core.errors import FULL_DISK, InputError, is_full_disk

NEWS_MILLISECONDS = 12_000
_LONGEST = 700


def explain(error: BaseException) -> str:
    """What to tell the user of an error."""
    if isinstance(error, InputError):
        return with_controls(str(error))
    if is_full_disk(error):
        return FULL_DISK
    if isinstance(error, MemoryError):
        return "There is not enough memory for that. Use larger pixels, wider channels or a smaller region."
    return f"Unweave ran into a fault of its own; your work is still here. {type(error).__name__}: {error}"


def copy_text(text: str) -> None:
    clipboard = QApplication.clipboard()
    assert clipboard is not None
    clipboard.setText(text)


class Banner(QFrame):
    """Shows one message at a time. It takes no focus and blocks nothing."""

    def __init__(self) -> None:
        super().__init__()
        self.is_error = False
        self._text = label()
        self._text.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self._buttons = row()
        self._timer = single_shot(self, self.hide)
        layout = row(self._text, self._buttons, margin=7)
        layout.setStretch(0, 1)
        self.setLayout(layout)
        theme_notifier().changed.connect(self._restyle)
        self.hide()

    @property
    def text(self) -> str:
        return "" if self.isHidden() else self._text.text()

    def show_error(self, error: BaseException) -> None:
        details = "".join(traceback.format_exception(error))
        offers = {} if isinstance(error, InputError) else {"Copy details": partial(copy_text, details)}
        self._show(explain(error), offers, is_error=True)

    def tell(self, text: str) -> None:
        """Show news, which leaves by itself."""
        self._show(with_controls(text), {}, is_error=False)
        self._timer.start(NEWS_MILLISECONDS)

    def offer(self, text: str, offers: Mapping[str, Callable[[], object]]) -> None:
        self._show(text, offers, is_error=False)

    def clear_error(self) -> None:
        if self.is_error:
            self.hide()

    def clear_news(self) -> None:
        if self._timer.isActive():
            self.hide()

    def _show(self, text: str, offers: Mapping[str, Callable[[], object]], *, is_error: bool) -> None:
        self._timer.stop()
        self.is_error = is_error
        self._text.setText(text if len(text) <= _LONGEST else text[:_LONGEST] + "…")
        for old in self.findChildren(QPushButton):
            old.hide()
            old.deleteLater()
        for name, handler in {**offers, "Dismiss": lambda: None}.items():
            button = QPushButton(name)
            button.clicked.connect(partial(self._answer, handler))
            self._buttons.addWidget(button)
        self._restyle()
        self.show()

    def _answer(self, handler: Callable[[], object], _checked: bool = False) -> None:
        self.hide()
        handler()

    def _restyle(self) -> None:
        theme = current_theme()
        edge = theme.warning if self.is_error else theme.accent
        self.setStyleSheet(f"Banner {{ background: {theme.base}; border: 1px solid {edge}; border-left-width: 6px; }}")
