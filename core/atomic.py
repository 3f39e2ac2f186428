"""Writing files so that they are either whole or untouched."""

import os
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path

from unweave.core.errors import InputError, is_full_disk
from unweave.core.home import user_folder
from unweave.core.locks import alone
from unweave.core.staging import clear_abandoned, staging


class NameTakenError(InputError):
    """A file is in the way, and overwriting was not allowed."""

    def __init__(self, path: Path | str) -> None:
        super().__init__(f"{path} already exists. Choose another name, or allow overwriting (--overwrite).")


def check_writable(path: Path, *, overwrite: bool) -> None:
    """Raise `InputError` now if `path` could not be written later."""
    with _reporting(path):
        if path.is_dir():
            raise InputError(f"{path} is a folder. Give the name of a file.")
        if path.exists() and not overwrite:
            raise NameTakenError(path)
        if not path.parent.is_dir():
            raise InputError(f"The folder {path.parent} does not exist. Create it, or choose another.")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"The folder {path.parent} is read-only. Choose another.")


@contextmanager
def replacing(path: Path, *, overwrite: bool, last_check: Callable[[], None] | None = None) -> Iterator[Path]:
    """Yield a scratch name in a hidden folder of its own; what is written there becomes `path` if the block succeeds.

    `last_check` may still refuse by raising. It is called at the last moment, while the user's other writers that
    have one are held back.
    """
    with replacing_together([path], overwrite=overwrite, last_check=last_check) as (scratch,):
        yield scratch


@contextmanager
def replacing_together(
    paths: Sequence[Path], *, overwrite: bool, last_check: Callable[[], None] | None = None
) -> Iterator[list[Path]]:
    """Like `replacing`, for several files of one folder: all are replaced, or none."""
    folder, names = paths[0].parent, [path.name for path in paths]
    clear_abandoned(folder)
    for path in paths:
        check_writable(path, overwrite=overwrite)
    with _reporting(paths[0] if len(paths) == 1 else f"The files in {folder}"), staging(folder) as stage:
        yield [stage.new / name for name in names]
        for name in names:
            with (stage.new / name).open("rb+") as written:
                os.fsync(written.fileno())
        with alone(_lock_of(folder), lambda: None) if last_check or len(names) > 1 else nullcontext():
            if last_check:
                last_check()
            for path in paths:
                check_writable(path, overwrite=overwrite)
            try:
                stage.publish(names, overwrite=overwrite)
            except FileExistsError as error:
                raise NameTakenError(error.filename) from None


def _lock_of(folder: Path) -> Path:
    """Folders share a few hundred locks, since a lock's file cannot safely be removed."""
    return user_folder("locks") / f"folder-{zlib.crc32(os.fsencode(folder.resolve())) % 256:02x}"


class _UnwritableError(InputError):
    def __init__(self, what: Path | str, failure: OSError) -> None:
        self.failure = failure
        reason, full = str(failure.strerror or failure).rstrip("."), is_full_disk(failure)
        advice = "Free some space there, or choose another folder" if full else "Choose another name or folder"
        super().__init__(f"{what} could not be written: {reason}. {advice}.")


@contextmanager
def _reporting(what: Path | str) -> Iterator[None]:
    """A failure to write a part, such as a session's run, is reported under the name that the user knows."""
    try:
        yield
    except OSError as error:
        raise _UnwritableError(what, error) from None
    except _UnwritableError as error:
        raise _UnwritableError(what, error.failure) from None
