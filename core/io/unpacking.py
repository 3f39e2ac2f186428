"""Unpacking a gzip, bzip2 or xz file, no further than its own headers account for."""

import io
import math
import os
import shutil
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from unweave.core.data.disk import using_scratch
from unweave.core.errors import InputError
from unweave.core.io.header import Header
from unweave.core.unpacked import MAX_RATIO, SMALL_BYTES, size_text

# FITS and .npy declare their sizes. They may be nearly empty, so their ratio is one that gzip cannot reach.
MAX_ARRAY_BYTES = 2**36
ANY_RATIO_BYTES = 2**32
MAX_ARRAY_RATIO = 2000
# The other formats are read whole.
MAX_OTHER_BYTES = 2**29

_BLOCK = 2880
_ADVICE = "If it is sound, unpack it yourself and open that."


def unpack(source: IO[bytes], content: IO[bytes], target: Path, name: str, report: Callable[[], None]) -> None:
    """Copy `content`, which the file `source` unpacks to, to `target`.

    The copy runs a little ahead of what has been declared, so that the next header is there to be read.
    """
    packed_size = os.fstat(source.fileno()).st_size
    start, written, declared = b"", 0, 0
    while block := content.read(2**22):
        with using_scratch(), target.open("ab") as plain:
            plain.write(block)
        start, written = start or block[:_BLOCK], written + len(block)
        report()
        if start.startswith((b"SIMPLE ", b"\x93NUMPY")):
            while written > declared + SMALL_BYTES:
                declared += _next_size(target, declared, name)
                _check(name, declared, min(MAX_ARRAY_BYTES, max(ANY_RATIO_BYTES, MAX_ARRAY_RATIO * packed_size)))
                with using_scratch():
                    if declared - written > shutil.disk_usage(target.parent).free:
                        raise OSError(f"{name} unpacks to {size_text(declared)}, which do not fit")
        elif not start.strip(b"\0"):
            raise InputError(f"{name} is not a FITS file, nor any other that Unweave reads: it starts with zeros.")
        else:
            _check(name, written, min(MAX_OTHER_BYTES, max(SMALL_BYTES, MAX_RATIO * source.tell())))


def _check(name: str, size: int, limit: int) -> None:
    if size > limit:
        raise InputError(f"{name} unpacks to more than {size_text(limit)}, which is the limit for it. {_ADVICE}")


def _next_size(path: Path, offset: int, name: str) -> int:
    """The bytes of the header at `offset` and of the data that it declares."""
    with path.open("rb") as file, suppress(ValueError, OverflowError):
        file.seek(offset)
        block = file.read(_BLOCK)
        if block.startswith(b"XTENSION" if offset else b"SIMPLE "):
            return _hdu_size(block, file, name)
        if not offset:
            return _npy_size(io.BytesIO(block))
    raise InputError(f"{name} is damaged: it unpacks to far more than its headers declare. Copy or download it again.")


def _hdu_size(block: bytes, file: IO[bytes], name: str) -> int:
    blocks = [block]
    while not any(blocks[-1][card : card + 8].rstrip(b" \0") == b"END" for card in range(0, _BLOCK, 80)):
        blocks.append(file.read(_BLOCK))
        if not blocks[-1]:
            raise ValueError("the header has no end")
    number = Header(b"".join(blocks), name).number
    axes = [number(f"NAXIS{axis}", 0) for axis in range(1, int(min(number("NAXIS", 0), 999)) + 1)]
    values = max(1, number("GCOUNT", 1)) * (number("PCOUNT", 0) + math.prod(axes)) if axes else 0
    return _BLOCK * (len(blocks) + math.ceil(abs(values * number("BITPIX", 0)) / 8 / _BLOCK))


def _npy_size(stream: IO[bytes]) -> int:
    shape, _, dtype = npy_header(stream)
    return stream.tell() + abs(math.prod(shape)) * dtype.itemsize


def npy_header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """The shape of a .npy file's array, whether it is in Fortran order, and its type."""
    old = np.lib.format.read_magic(stream) == (1, 0)
    return (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(stream)
