"""Finding a file, telling its format from its content, and reporting damage."""

import bz2
import gzip
import lzma
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, Literal

from unweave.core.data.disk import DiskFile
from unweave.core.errors import InputError
from unweave.core.io.unpacking import unpack
from unweave.core.progress import Progress
from unweave.core.unpacked import check_methods

Format = Literal["fits", "npy", "npz", "mat", "hdf5", "other"]

_UNPACKERS: dict[bytes, Callable[[IO[bytes]], Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_FORMATS: dict[bytes, Format] = {
    b"SIMPLE ": "fits",
    b"\x93NUMPY": "npy",
    b"PK\x03\x04": "npz",
    b"MATLAB 7.3": "hdf5",
    b"\x89HDF": "hdf5",
    b"MATLAB": "mat",
}


class _Interrupted(BaseException):
    def __init__(self, cause: Exception) -> None:
        self.cause = cause


@contextmanager
def cancellable(progress: Progress, start: float = 0, share: float = 1) -> Iterator[Progress]:
    """A progress callback to use within `reading`, which would take the exception that cancels for damage.

    It reports the fraction f as ``start + share × f``.
    """

    def report(fraction: float) -> None:
        try:
            progress(start + share * fraction)
        except Exception as error:
            raise _Interrupted(error) from None

    try:
        yield report
    except _Interrupted as interruption:
        raise interruption.cause from None


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Report whatever goes wrong in a library's parser as damage to this file, and silence its warnings."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except MemoryError:
        raise InputError(f"There is not enough memory to read {name}. Close other programs, or cut the file.") from None
    except Exception as error:
        if isinstance(error, OSError) and error.strerror:
            raise InputError(f"Cannot read {name}: {error.strerror}.") from error
        detail = "".join(filter(str.isprintable, str(error).strip().partition("\n")[0]))[:120].rstrip(".")
        raise damaged(name, detail or type(error).__name__) from error


def damaged(name: str, detail: str) -> InputError:
    return InputError(f"{name} is damaged or truncated ({detail}). Copy or download it again.")


def is_text(path: Path) -> bool:
    """Whether a file starts as text does, and not as a format or a compression that is known here."""
    with path.open("rb") as file:
        start = file.read(256)
    return start.startswith((b"\xff\xfe", b"\xfe\xff")) or not (
        start.startswith((*_FORMATS, *_UNPACKERS)) or 0 in start
    )


class InputFile(DiskFile):
    """A file to read. A compressed one is unpacked to a temporary file, which goes when this object does."""

    def __init__(self, path: str | Path, progress: Callable[[], None] = lambda: None) -> None:
        super().__init__(path)
        self.report = progress
        with reading(self.name):
            if self.path.is_dir():
                raise InputError(f"{self.path} is a folder. Choose a file.")
            if not self.path.is_file():
                raise InputError(f"There is no file {self.path}. Check its name and folder.")
            start = self.read(0, 16)
            opener = next((opener for magic, opener in _UNPACKERS.items() if start.startswith(magic)), None)
            if opener is not None:
                with self.path.open("rb") as source, opener(source) as content:
                    self.move_to_scratch()
                    unpack(source, content, self.path, self.name, self.report)
                start = self.read(0, 16)
            if start.startswith(b"PK\x03\x04"):
                with zipfile.ZipFile(self.path) as archive:
                    check_methods(archive, self.name)
            self.seal()
        if not start:
            raise InputError(f"{self.name} is empty. Copy or download it again.")
        self.format: Format = next((kind for magic, kind in _FORMATS.items() if start.startswith(magic)), "other")

    def read(self, offset: int, size: int) -> bytes:
        with self.path.open("rb") as file:
            file.seek(offset)
            return file.read(size)
