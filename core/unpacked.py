"""Limits on what a small file may grow to as it is read: a zip archive, or JSON."""

import json
import zipfile
from collections.abc import Callable
from typing import Any

from unweave.core.errors import InputError

# Up to this size, nobody asks how well a file was packed.
SMALL_BYTES = 2**25
# Text and measured numbers pack about 2 to 20 times, and a run of zeros 1,000 times or more.
MAX_RATIO = 500
MAX_JSON_GROUPS = 200_000
MAX_JSON_VALUES = 5_000_000


def size_text(size: float) -> str:
    return f"{size / 2**30:,.1f} GB" if size >= 2**30 else f"{size / 2**20:,.0f} MB"


def check_methods(archive: zipfile.ZipFile, name: str) -> None:
    """Refuse the methods that `zipfile` cannot unpack a little at a time."""
    if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in archive.infolist()):
        raise InputError(f"{name} is a zip archive of an unusual method. Unpack it, and zip it again with Deflate.")


def check_archive(archive: zipfile.ZipFile, name: str, largest: int) -> None:
    """Refuse an archive that holds more than `largest` bytes, or than its packed size makes credible."""
    check_methods(archive, name)
    size = sum(member.file_size for member in archive.infolist())
    limit = min(largest, max(SMALL_BYTES, MAX_RATIO * sum(member.compress_size for member in archive.infolist())))
    if size > limit:
        raise InputError(
            f"{name} unpacks to {size_text(size)}, and the limit for it is {size_text(limit)}. "
            "It may be damaged: get a fresh copy."
        )


def member_bytes(archive: zipfile.ZipFile, member: str) -> bytes:
    """Unlike `ZipFile.read`, this unpacks no more than the archive's directory declares."""
    with archive.open(member) as stream:
        return stream.read(archive.getinfo(member).file_size + 1)


def parse_json(text: str, name: str, pairs: Callable[[list[tuple[str, Any]]], Any] | None = None) -> Any:
    """`json.loads`, within limits: three bytes of JSON can take a hundred of memory."""
    if text.count("[") + text.count("{") > MAX_JSON_GROUPS or text.count(",") > MAX_JSON_VALUES:
        raise InputError(
            f"{name} is beyond the limit of {MAX_JSON_GROUPS:,} lists and records, or of {MAX_JSON_VALUES:,} values. "
            "Check that it is the right file."
        )
    return json.loads(text, object_pairs_hook=pairs)
