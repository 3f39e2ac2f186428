"""Saving the session: on request, before it is closed or replaced, and quietly against a crash."""

import os
from collections.abc import Callable
from dataclasses import replace
from datetime import datetime
from functools import partial
from pathlib import Path
from threading import Lock
from typing import Any

from PyQt6.QtCore import QObject, Qt, pyqtSignal
from PyQt6.QtWidgets import QAbstractButton, QMessageBox

from unweave.app.gui.jobs import Job
from unweave.app.gui.main_window import MainWindow
from unweave.app.gui.recovery import RecoveryFile, abandoned
from unweave.app.gui.session import Session
from unweave.app.gui.stopping import ask_to_stop, costly
from unweave.app.gui.views.pacing import single_shot
from unweave.app.gui.widgets import ask_to_save, present
from unweave.app.gui.wording import file_stem
from unweave.core.errors import InputError
from unweave.core.products.locate import points_files, refuse_inputs, source_files
from unweave.core.products.session import Plan, SavedSession
from unweave.core.products.session_file import (
    SESSION_SUFFIX,
    ChangedSessionError,
    load_session,
    revision_of,
    save_session,
)

AUTOSAVE_MILLISECONDS = 3000
Button = QMessageBox.StandardButton


class Saver(QObject):
    """``view`` gives the panels' settings to store, and ``restored`` hands them back."""

    restored = pyqtSignal(dict)

    def __init__(self, session: Session, window: MainWindow, view: Callable[[], dict[str, Any]]) -> None:
        super().__init__(session)
        self._session, self._window, self._jobs, self._view = session, window, window.jobs, view
        self._saved: object = None
        self._copied: object = None
        self._leaving = False
        self._writing = Lock()
        self._revisions: dict[str, str] = {}  # What this session last read from each file, or wrote to it.
        self._recovery = RecoveryFile()
        self._timer = single_shot(self, self._autosave_at_rest)
        session.changed.connect(self._changed)
        window.may_close = self._may_close
        window.closing.connect(self._closed)

    @property
    def unsaved(self) -> bool:
        """Whether closing would lose runs or regions."""
        return bool(self._session.runs or self._session.plan.regions) and self._state() != self._saved

    def mark_saved(self) -> None:
        self._saved = self._state()
        self._changed()

    def save(self, then: Callable[[], object] = lambda: None) -> None:
        if self._session.path is None:
            self.save_as(then)
        else:
            self.write(self._session.path, then)

    def save_as(self, then: Callable[[], object] = lambda: None) -> None:
        name = self._window.preferences.folder / (file_stem(self._session) + SESSION_SUFFIX)
        self._ask_for_name(self._session.path or name, then)

    def write(self, path: Path, then: Callable[[], object] = lambda: None, *, regardless: bool = False) -> None:
        """Save. Unless `regardless`, ask first if the file has been changed by another."""
        saved, state, revisions, name = self._whole(), self._state(), self._revisions, os.path.realpath(path)

        def work(job: Job) -> None:
            refuse_inputs([path], source_files(saved.plan.source) if saved.plan.source else ())
            refuse_inputs([path], points_files(saved.plan.settings))
            with self._writing:  # or a slow save could end after the next one, and undo it
                job.checkpoint()
                expected = None if regardless else revisions.get(name)
                revisions[name] = save_session(saved, path, overwrite=True, expected=expected)

        def done(_: None) -> None:
            self._saved = state
            self._window.preferences.used(path)
            self._window.show_recent()
            self._session.set_path(path)
            self._session.told.emit(f"Saved the session as {path}.")
            then()

        def failed(error: Exception) -> None:
            if isinstance(error, ChangedSessionError):
                self._ask_about_change(error, path, then)
            else:
                self._jobs.report(error)

        self._jobs.start("Saving the session", work, done=done, failed=failed, key="save")

    def replace_with(self, saved: SavedSession, path: Path | None, then: Callable[[], object] = lambda: None) -> None:
        """Go over to another session, once the user has had the chance to save this one."""

        def go() -> None:
            if path is not None and revision_of(path) != saved.revision:  # as when the answer was to save to it
                again = partial(self.replace_with, path=path, then=then)
                self._jobs.start(f"Opening {path.name}", lambda _: load_session(path), done=again, key="open")
                return
            for key in ("run", "frame", "errors", "replay", "open"):
                self._jobs.cancel(key)
            self._jobs.cancel("save")  # Its reply would give the new session the old one's file.
            self._revisions = {os.path.realpath(path): saved.revision} if path and saved.revision else {}
            self._session.restore(saved, path)
            self._saved = None if path is None else self._state()
            self._changed()
            self.restored.emit(dict(saved.view))
            if saved.notes:
                self._session.told.emit(" ".join(saved.notes))
            then()

        self._after_asking(go)

    def start_afresh(self, then: Callable[[], object]) -> None:
        """Go over to an empty session."""
        self.replace_with(SavedSession(Plan()), None, then)

    def autosave(self, then: Callable[[], object] = lambda: None) -> None:
        """Bring the recovery file up to date."""
        if self._jobs.busy("autosave"):
            self._timer.start(AUTOSAVE_MILLISECONDS)
        elif not self.unsaved:
            self._copied = None
            self._recovery.discard()
        elif self._state() != self._copied and self._recovery.claim():
            saved, self._copied = self._whole(), self._state()
            self._jobs.start(
                "", lambda _: self._recovery.write(saved), done=lambda _: then(), failed=self._unsafe, key="autosave"
            )

    def _autosave_at_rest(self) -> None:
        """Writing competes with the window for the interpreter, so it waits while a cube comes in."""
        if self._jobs.busy("open") or self._jobs.busy("cube"):
            self._timer.start(AUTOSAVE_MILLISECONDS)
        else:
            self.autosave()

    def offer_recovery(self) -> None:
        found = abandoned()
        if found is None:
            return

        def recover(saved: SavedSession) -> None:
            self.replace_with(saved, None, lambda: self.autosave(found.discard))

        def read() -> None:
            self._jobs.start("Recovering", lambda _: load_session(found.path), done=recover, key="open")

        when = datetime.fromtimestamp(found.path.stat().st_mtime)
        self._window.closing.connect(found.release)
        self._window.banner.offer(
            f"Unweave stopped unexpectedly. It kept your unsaved work of {when:%d %B, %H:%M}.",
            {"Recover": read, "Discard": found.discard},
        )

    def _ask_about_change(self, error: ChangedSessionError, path: Path, then: Callable[[], object]) -> None:
        box = QMessageBox(QMessageBox.Icon.Warning, "The session's file has changed", str(error), parent=self._window)
        box.setTextFormat(Qt.TextFormat.PlainText)
        box.setInformativeText("Another window may have saved runs in it, which are lost if you replace it.")
        keep_both = box.addButton("Save under another name", QMessageBox.ButtonRole.AcceptRole)
        overwrite = box.addButton("Replace", QMessageBox.ButtonRole.DestructiveRole)
        box.addButton(Button.Cancel)
        box.setDefaultButton(keep_both)

        def answered() -> None:
            if box.clickedButton() is keep_both:
                self._ask_for_name(path.with_stem(f"{path.stem}-2"), then)
            elif box.clickedButton() is overwrite:
                self.write(path, then, regardless=True)

        box.finished.connect(answered)
        present(box)

    def _ask_for_name(self, suggestion: Path, then: Callable[[], object]) -> None:
        ask_to_save(self._window, "Save the session", suggestion, "Unweave session", partial(self.write, then=then))

    def _unsafe(self, error: Exception) -> None:
        self._jobs.report(InputError(f"Your work could not be copied in case of a crash, so save it now. {error}"))

    def _state(self) -> object:
        saved = self._session.saved()
        return saved.plan.changed(run=None, carried=None, source=None if saved.runs else saved.plan.source), saved.runs

    def _whole(self) -> SavedSession:
        return replace(self._session.saved(), view=self._view())

    def _changed(self) -> None:
        self._window.setWindowModified(self.unsaved)
        self._timer.start(AUTOSAVE_MILLISECONDS)

    def _may_close(self) -> bool:
        if self._leaving or not (self.unsaved or costly(self._jobs.active)):
            return True
        self._after_asking(self._leave)
        return False

    def _leave(self) -> None:
        self._leaving = True
        self._window.close()

    def _closed(self) -> None:
        self._timer.stop()
        self._recovery.discard()

    def _after_asking(self, go: Callable[[], object]) -> None:
        ask_to_stop(self._window, self._jobs.active, partial(self._after_saving, go))

    def _after_saving(self, go: Callable[[], object]) -> None:
        if not self.unsaved:
            go()
            return
        box = QMessageBox(self._window)
        box.setWindowTitle("Unsaved work")
        box.setText("Save this session first?")
        box.setInformativeText("Otherwise its runs and regions are lost. Files that you have exported stay.")
        box.setStandardButtons(Button.Save | Button.Discard | Button.Cancel)
        box.setDefaultButton(Button.Save)

        def answered(button: QAbstractButton) -> None:
            if box.standardButton(button) == Button.Save:
                self.save(partial(self._after_saving, go))  # A run may end while the file is written.
            elif box.standardButton(button) == Button.Discard:
                go()

        box.finished.connect(lambda: answered(button) if (button := box.clickedButton()) else None)
        present(box)
