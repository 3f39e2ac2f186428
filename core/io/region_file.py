"""Reading a region file: DS9, CIAO or CRTF text, or a FITS table."""

from pathlib import Path

from unweave.core.data.paths import expanded
from unweave.core.data.region_syntax import is_region_text
from unweave.core.errors import InputError
from unweave.core.io.event_file import event_hdus
from unweave.core.io.files import InputFile, is_text, reading
from unweave.core.io.fits_file import read_hdus
from unweave.core.io.region_table import region_hdus, table_text
from unweave.core.text_encoding import any_text

MAX_FILE_BYTES = 2**24


def region_text(text_or_path: str | Path) -> str:
    """The region itself, read from its file if need be."""
    if isinstance(text_or_path, str) and is_region_text(text_or_path):
        return text_or_path
    path = expanded(text_or_path)
    try:
        if not path.is_file():
            raise InputError(f"There is no region file {path}.")
        if not is_text(path):
            return _from_table(path)
        with path.open("rb") as file:
            raw = file.read(MAX_FILE_BYTES)
    except OSError as error:
        raise InputError(f"Cannot read the region file {path}: {error.strerror}.") from None
    text = any_text(raw)
    if "\0" in text or len(raw) == MAX_FILE_BYTES:
        raise _no_region(path)
    return "\n".join(text.splitlines()) + "\n"


def is_region_table(path: Path) -> bool:
    """Whether a file is only that. Event lists and images keep such a table as a record of their filters."""
    if path.stat().st_size > MAX_FILE_BYTES or (file := InputFile(path)).format != "fits":
        return False
    hdus = read_hdus(file)
    return bool(region_hdus(hdus)) and not event_hdus(hdus) and not any(hdu.shape for hdu in hdus)


def _from_table(path: Path) -> str:
    file = InputFile(path)
    with reading(file.name):
        tables = region_hdus(read_hdus(file)) if file.format == "fits" else []
        if len(tables) > 1:
            raise InputError(
                f"{path.name} holds {len(tables)} region tables. Copy the one to use to a file of its own."
            )
        if not tables:
            raise _no_region(path)
        return table_text(tables[0])


def _no_region(path: Path) -> InputError:
    return InputError(f"{path.name} is not a DS9, CIAO, CRTF or FITS region file. Save the region in DS9's format.")
