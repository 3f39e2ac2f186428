"""The hidden folder in which files are written, beside the place where they will appear.

Files are written in its ``new``. To replace several, the earlier ones move to its ``old``, ``new`` is renamed
``ready``, and the files move out of that. So old and new files never stand side by side, and the folder of a process
that was killed tells the next writer what is left to do.
"""

import errno
import os
import platform
import re
import secrets
import shutil
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

# Some shared disks keep their locks to each machine, so another's folder counts as abandoned only at this age.
ABANDONED_SECONDS = 7 * 24 * 3600
_NAME = re.compile(r"\.unweave-(?P<machine>[0-9a-f]{8})-[0-9a-f]{8}")


class Stage:
    def __init__(self, path: Path) -> None:
        self.path, self.target = path, path.parent
        self.new, self._ready, self._old = path / "new", path / "ready", path / "old"

    def publish(self, names: list[str], *, overwrite: bool) -> None:
        """Move all the files into place, or none. Without `overwrite`, a name that is taken is a `FileExistsError`."""
        if len(names) == 1:
            (Path.replace if overwrite else _move_to_free_name)(self.new / names[0], self.target / names[0])
            return
        try:
            self._old.mkdir()
            for name in names if overwrite else ():
                with suppress(FileNotFoundError):
                    (self.target / name).replace(self._old / name)
            self.new.rename(self._ready)
            for name in names:
                _move_to_free_name(self._ready / name, self.target / name)
        except BaseException:
            self._withdraw(names)
            raise

    def _withdraw(self, names: list[str]) -> None:
        if not self._ready.exists():
            return
        for name in names:
            waiting, public = self._ready / name, self.target / name
            if not waiting.exists():
                public.replace(waiting)
            elif public.exists() and public.samefile(waiting):
                public.unlink()
        self._ready.rename(self.new)

    def settle(self) -> None:
        """Finish the moves if every earlier file had made way, and otherwise put those back. Nothing is replaced."""
        kept = self._ready if self._ready.exists() else self._old
        for path in list(kept.iterdir()) if kept.exists() and not kept.is_symlink() else ():
            with suppress(FileExistsError):
                _move_to_free_name(path, self.target / path.name)
        for folder in (self._old, self._ready, self.new):
            shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def staging(folder: Path) -> Iterator[Stage]:
    """A new stage in `folder`. It is removed afterwards, unless it holds earlier files that could not be put back."""
    stage, settled = Stage(folder / f".unweave-{_machine()}-{secrets.token_hex(4)}"), True
    try:
        stage.path.mkdir()
        with _locked(stage):
            settled = False
            try:
                stage.new.mkdir()
                yield stage
            finally:
                stage.settle()
                settled = True
    finally:
        if settled:
            shutil.rmtree(stage.path, ignore_errors=True)


def clear_abandoned(folder: Path) -> None:
    """Settle and remove the stages that killed processes left in `folder`."""
    with suppress(OSError):
        for path in list(folder.glob(".unweave-*")):
            if (name := _NAME.fullmatch(path.name)) and not path.is_symlink():
                with suppress(OSError):
                    _clear(Stage(path), ours=name["machine"] == _machine())


def _clear(stage: Stage, *, ours: bool) -> None:
    aged = time.time() - stage.path.stat().st_mtime > ABANDONED_SECONDS
    # A stage without folders may be one whose writer is just about to lock it.
    if aged or (ours and any(path.is_dir() for path in stage.path.iterdir())):
        with _locked(stage) as locked:
            if not (locked or aged):
                return
            stage.settle()
        shutil.rmtree(stage.path, ignore_errors=True)


@contextmanager
def _locked(stage: Stage) -> Iterator[bool]:
    """Hold the lock that shows a stage to be in use, and yield whether its disk has locks at all.

    A lock that another holds is a `TimeoutError`. The system lifts a lock when its process dies.
    """
    from filelock import FileLock

    lock = FileLock(stage.path / "lock")
    try:
        try:
            lock.acquire(timeout=0)
        except (OSError, NotImplementedError) as error:
            if isinstance(error, TimeoutError):
                raise
        yield lock.is_locked
    finally:
        lock.release()


def _machine() -> str:
    return f"{zlib.crc32(os.fsencode(platform.node())):08x}"


def _move_to_free_name(source: Path, target: Path) -> None:
    """Rename a file, or raise `FileExistsError`. Of two that want one name at the same moment, one gets it."""
    try:
        os.link(source, target)
    except FileExistsError:
        raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), str(target)) from None
    except OSError:  # FAT and many network disks have no hard links, so an empty file reserves the name.
        target.touch(exist_ok=False)
        try:
            source.replace(target)
        finally:
            if os.path.lexists(source):
                target.unlink()
    else:
        source.unlink()
