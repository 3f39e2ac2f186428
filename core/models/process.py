"""Training in a child process, so that the caller never imports torch and can cancel at any moment."""

import json
import os
import queue
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from pathlib import Path

from unweave.core.data.disk import using_scratch
from unweave.core.errors import InputError
from unweave.core.models.model import SpectrumModel
from unweave.core.models.storage import model_from_bytes
from unweave.core.models.task import Task
from unweave.core.progress import Progress

OnLoss = Callable[[str, float], None]

WORKER = "unweave.core.models.learning.worker"
# A frozen program has no `-m`. Its entry point hands over to `worker.main` when this is the first argument.
WORKER_FLAG = "--training-process"


def run_task(task: Task, progress: Progress | None = None, on_loss: OnLoss | None = None) -> SpectrumModel:
    """Train. `progress` is called at least ten times a second; an exception from either callback cancels."""
    command = [sys.executable, *([WORKER_FLAG] if getattr(sys, "frozen", False) else ["-P", "-m", WORKER])]
    # The matrices are too small to gain from threads, and one thread makes the sums repeatable.
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    # Windows may hold the log for a moment after the child is killed.
    with ExitStack() as stack:
        with using_scratch():
            name = stack.enter_context(tempfile.TemporaryDirectory(prefix="unweave-", ignore_cleanup_errors=True))
            folder = Path(name)
            task.write(folder / "task.npz")
            log = (folder / "log").open("wb")
        with (
            log,
            subprocess.Popen(
                [*command, name],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=log,
                env=os.environ | threads,
                creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
            ) as child,
        ):
            lines: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
            reader = threading.Thread(target=_forward, args=(child.stdout, lines), daemon=True)
            try:
                reader.start()
                _follow(lines, progress, on_loss)
            finally:
                child.kill()
                if reader.is_alive():
                    reader.join()
        if not (folder / "model").exists():
            last = (folder / "log").read_text(errors="replace").strip().splitlines()[-1:]
            raise RuntimeError(f"The training process stopped: {last[0] if last else f'exit code {child.returncode}'}")
        return model_from_bytes((folder / "model").read_bytes(), "The trained model")


def _forward(stream: Iterable[bytes], lines: "queue.SimpleQueue[bytes | None]") -> None:
    with suppress(ValueError):  # A run that is interrupted as this thread starts closes the stream under it.
        for line in stream:
            lines.put(line)
    lines.put(None)


def _follow(lines: "queue.SimpleQueue[bytes | None]", progress: Progress | None, on_loss: OnLoss | None) -> None:
    done = 0.0
    while done < 1:
        try:
            line = lines.get(timeout=0.1)
        except queue.Empty:
            line = b""
        if line is None:
            return
        if line.startswith(b'{"'):
            message = json.loads(line)
            if "refused" in message:
                raise InputError(message["refused"])
            done = message["done"]
            if on_loss is not None and "loss" in message:
                on_loss(message["stage"], message["loss"])
        if progress is not None:
            progress(done)
