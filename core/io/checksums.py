"""The CHECKSUM and DATASUM cards of FITS files.

astropy verifies them only on data that it holds whole, so the sums are taken here, a few megabytes at a time.
"""

import re
from datetime import date

import numpy as np

from unweave.core.io.files import InputFile, reading
from unweave.core.io.fits_file import Hdu, read_hdus
from unweave.core.notes import Note, warning

# Beyond this, reading the whole file would take much longer than opening a part of it.
MOST_BYTES = 2**33
_PIECE_BYTES = 2**22
# In ones' complement, sums are taken modulo this, and a sound HDU adds up to 0.
_MODULUS = 2**32 - 1


def checksum_notes(hdus: list[Hdu]) -> list[str]:
    """A warning if the file is no longer what its checksums were made of."""
    file = hdus[0].file
    if file.size > MOST_BYTES:
        signed = any("CHECKSUM" in hdu.header or "DATASUM" in hdu.header for hdu in hdus)
        return [f"The checksums of {file.name} were not verified: it is over {MOST_BYTES >> 30} GB."] * signed
    changed = [(hdu, part) for hdu in hdus if (part := _changed_part(hdu))]
    if not changed:
        return []
    failed = [f"the {part} of {hdu.label}" for hdu, part in changed if not _is_outdated(hdu, hdus[0])]
    if not failed:
        words = f"The checksums of {file.name} cannot vouch for it: by its DATE, a program wrote it anew after them."
        return [Note(words, "checksum", "caution")]
    parts = ", ".join(failed[:3]) + (f" and {len(failed) - 3} more" if len(failed) > 3 else "")
    words = (
        f"the checksum of {file.name} fails, in {parts}. Unless a program changed the file without "
        "renewing its checksums, it is damaged: copy or download it again."
    )
    return [warning(words, "checksum")]


def verify_file(path: str) -> list[str]:
    """`checksum_notes` of a response or an exposure map."""
    file = InputFile(path)
    with reading(file.name):
        return checksum_notes(read_hdus(file))


def _is_outdated(hdu: Hdu, primary: Hdu) -> bool:
    """Whether the file was written after the day in its checksum's comment, by more than time zones can explain."""
    try:
        written, signed = (
            date.fromisoformat(next(iter(re.findall(r"\d{4}-\d\d-\d\d", text)), ""))
            for text in (hdu.header.over(primary.header).text("DATE"), hdu.header.comment("CHECKSUM"))
        )
    except ValueError:
        return False
    return (written - signed).days > 1


def _changed_part(hdu: Hdu) -> str:
    """What fails the HDU's checksums: "data", "header", "contents" if the cards do not tell which, or "" if nothing."""
    # Writers reserve the cards with zeros or blanks before they fill them in.
    signed, datasum = bool(hdu.header.text("CHECKSUM").strip("0")), hdu.header.text("DATASUM")
    stated = int(datasum) if datasum.isdecimal() and (signed or int(datasum)) else None
    if not signed and stated is None:
        return ""
    start, end = hdu.extent
    data = _sum(hdu.file, hdu.offset, min(end, hdu.file.size))
    if stated is not None and (data - stated) % _MODULUS:
        return "data"
    if signed and (data + _sum(hdu.file, start, hdu.offset)) % _MODULUS:
        return "contents" if stated is None else "header"
    return ""


def _sum(file: InputFile, start: int, end: int) -> int:
    total = 0
    for offset in range(start, end, _PIECE_BYTES):
        raw = file.read(offset, min(_PIECE_BYTES, end - offset))
        total += int(np.frombuffer(raw + bytes(-len(raw) % 4), ">u4").sum(dtype=np.uint64))
        file.report()
    return total
