"""Work that runs in a QThread, and reports back on the window's thread."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import count
from time import monotonic
from typing import Any, Literal, TypeVar

from PyQt6.QtCore import QObject, Qt, QThread, pyqtSignal

T = TypeVar("T")


class Cancelled(BaseException):
    """Unwinds a cancelled job. It is no `Exception`, so that no reader mistakes it for a damaged file."""


@dataclass(frozen=True)
class _Reply:
    generation: int
    kind: Literal["progress", "update", "done", "failed", "cancelled"]
    value: Any = None


class Job:
    """One piece of work. The work calls `progress`, `send` and `checkpoint`; the window calls the rest."""

    def __init__(self, generation: int, title: str, key: str | None, post: Callable[[_Reply], None]) -> None:
        self.generation = generation
        self.title = title
        self.key = key
        self.fraction: float | None = None
        self.began = monotonic()
        self.cancelled = False
        self._post = post
        self._posted = -1.0
        self._go = threading.Event()
        self._go.set()
        self._stop = threading.Event()

    def checkpoint(self) -> None:
        """Wait here while the job is paused, and leave if it has been cancelled."""
        self._go.wait()
        if self.cancelled:
            raise Cancelled

    def rest(self, seconds: float) -> None:
        """A checkpoint that first leaves the processor to the window for a while. Cancelling cuts it short."""
        self._stop.wait(seconds)
        self.checkpoint()

    def progress(self, fraction: float) -> None:
        """A checkpoint that also reports how far the work is, from 0 to 1."""
        self.checkpoint()
        if abs(fraction - self._posted) >= 0.01:
            self._posted = fraction
            self._post(_Reply(self.generation, "progress", fraction))

    def send(self, value: object) -> None:
        """A checkpoint that also hands `value` to the job's ``update`` callback."""
        self._post(_Reply(self.generation, "update", value))
        self.checkpoint()

    @property
    def paused(self) -> bool:
        return not self._go.is_set()

    def pause(self) -> None:
        if not self.cancelled:
            self._go.clear()

    def resume(self) -> None:
        self._go.set()

    def cancel(self) -> None:
        """From now on no callback is called, and the work stops at its next checkpoint."""
        self.cancelled = True
        self._stop.set()
        self._go.set()


class _Thread(QThread):
    def __init__(self, job: Job, work: Callable[[Job], Any], post: Callable[[_Reply], None]) -> None:
        super().__init__()
        self._job, self._work, self._post = job, work, post

    def run(self) -> None:
        reply = partial(_Reply, self._job.generation)
        try:
            self._post(reply("done", self._work(self._job)))
        except Cancelled:
            self._post(reply("cancelled"))
        except Exception as error:
            self._post(reply("failed", error))


@dataclass(frozen=True)
class _Running:
    job: Job
    thread: _Thread
    callbacks: dict[str, Callable[[Any], object] | None]


class Jobs(QObject):
    """Starts jobs and delivers their replies. A reply from a cancelled or superseded job is dropped.

    ``failed`` is the window's one channel for errors: it carries the exception of every job that has no
    ``failed`` callback of its own, and whatever is given to `report`.
    """

    failed = pyqtSignal(object)
    changed = pyqtSignal()
    _replied = pyqtSignal(object)

    def __init__(self, parent: QObject | None = None) -> None:
        super().__init__(parent)
        self._generations = count(1)
        self._running: dict[int, _Running] = {}
        self._closed = False
        self._replied.connect(self._deliver, Qt.ConnectionType.QueuedConnection)

    def start(
        self,
        title: str,
        work: Callable[[Job], T],
        *,
        done: Callable[[T], object] | None = None,
        failed: Callable[[Exception], object] | None = None,
        update: Callable[[Any], object] | None = None,
        key: str | None = None,
    ) -> Job:
        """Run ``work(job)`` in a thread. It supersedes any job with the same `key`.

        The status bar shows `title` with the job's progress; a job with an empty title is not shown.
        """
        if key is not None:
            self.cancel(key)
        job = Job(next(self._generations), title, key, self._replied.emit)
        if self._closed:
            job.cancel()
            return job
        thread = _Thread(job, work, self._replied.emit)
        callbacks = {"done": done, "failed": failed or self.report, "update": update}
        self._running[job.generation] = _Running(job, thread, callbacks)
        thread.start()
        self.changed.emit()
        return job

    def report(self, error: Exception) -> None:
        """Show an error to the user."""
        self.failed.emit(error)

    @property
    def active(self) -> list[Job]:
        """The jobs whose replies are still wanted, oldest first."""
        return [running.job for running in self._running.values() if not running.job.cancelled]

    @property
    def idle(self) -> bool:
        """Whether every thread has ended, those of cancelled jobs too."""
        return not self._running

    def busy(self, key: str) -> bool:
        return any(job.key == key for job in self.active)

    def cancel(self, key: str) -> None:
        stale = [job for job in self.active if job.key == key]
        for job in stale:
            job.cancel()
        if stale:
            self.changed.emit()

    def shutdown(self) -> None:
        """Cancel everything and wait for the threads: Qt aborts the process if one outlives it."""
        self._closed = True
        for running in self._running.values():
            running.job.cancel()
        for running in self._running.values():
            running.thread.wait()
        self._running.clear()

    def _deliver(self, reply: _Reply) -> None:
        running = self._running.get(reply.generation)
        if running is None:
            return
        if reply.kind == "progress":
            running.job.fraction = reply.value
        elif reply.kind != "update":
            running.thread.wait()
            del self._running[reply.generation]
        callback = running.callbacks.get(reply.kind)
        if callback is not None and not running.job.cancelled:
            callback(reply.value)
        if reply.kind != "update":
            self.changed.emit()
