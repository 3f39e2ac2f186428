"""Several files under one name: a folder, or a pattern such as ``miles/*.fits``."""

import os
import re
from pathlib import Path

_FITS = re.compile(r".*\.(fits?|fts)(\.gz)?", re.I)
_DESCRIPTION = re.compile(r"read_?me|licen[cs]e", re.I)
_WILDCARD = re.compile(r"[*?]")


def files_named(path: Path) -> list[Path]:
    """The file itself, or those of a folder or pattern in order of name, without hidden ones. There may be none.

    Of a folder with FITS files only those count, since libraries keep lists and descriptions beside their spectra.
    """
    if os.path.isfile(path):  # noqa: PTH113  (unlike Path's, these never raise)
        return [path]
    root = next((folder for folder in (path, *path.parents) if os.path.isdir(folder)), Path())  # noqa: PTH112
    pattern = "*" if root == path else str(path.relative_to(root))
    try:
        found = sorted(one for one in root.glob(pattern) if one.is_file() and not one.name.startswith("."))
    except (OSError, ValueError):
        return []
    if root != path:
        return found
    return [one for one in found if _FITS.fullmatch(one.name)] or [o for o in found if not _DESCRIPTION.match(o.name)]


def set_name(path: Path) -> str:
    """A file's stem, or the name of the folder in which a pattern starts."""
    return next((one.stem for one in (path, *path.parents) if not _WILDCARD.search(one.name)), "") or path.stem
