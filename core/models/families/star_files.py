"""Stellar templates as users keep them: one table, or a folder or pattern with a file for each star."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.errors import InputError
from unweave.core.io.file_sets import files_named, set_name
from unweave.core.io.spectra_set import LAYOUT, UNUSED_COLUMNS
from unweave.core.io.spectra_table import read_spectra
from unweave.core.models.families.base import Options, option_file
from unweave.core.models.families.spectrometer import Spectrometer
from unweave.core.models.families.tabulated import binned, kept_notes, one_spectrum
from unweave.core.notes import Note, typed

MOST_FILES = 1000
_MOST_VALUES = 50_000_000


class TemplateFile(NamedTuple):
    """(templates, bins) ``amounts`` between ``lo`` and ``hi`` in ln λ, with λ in Å in vacuum."""

    name: str
    lo: Floats
    hi: Floats
    amounts: Floats


def read_templates(options: Options, spectrometer: Spectrometer) -> tuple[str, list[TemplateFile], tuple[str, ...]]:
    """What to call the templates, their files, and notes. Each file may have its own wavelengths."""
    given = Path(options.get("file") or option_file(options, "file", "stars"))
    paths = files_named(given)
    if not paths:
        raise InputError(f"{given} does not exist, or holds no templates. Name a file, a folder or a pattern with *.")
    name = paths[0].name if len(paths) == 1 else set_name(given)
    if len(paths) > MOST_FILES:
        raise InputError(f"{name} has {len(paths):,} files, and the limit is {MOST_FILES:,}. Choose some by a pattern.")
    files: list[TemplateFile] = []
    alike: dict[str, list[Note]] = {}
    for path in paths:
        table = read_spectra(path, columns=options.get("columns"))
        if table.axis is None:
            raise InputError(f"The templates in {path.name} have no wavelengths. Add those to the file.")
        if len(paths) > 1:  # Beside a star's flux, further rows or columns are not further stars.
            table = one_spectrum(table, path)
            if sum(file.amounts.size for file in files) > _MOST_VALUES:
                raise InputError(f"The files of {name} hold over {_MOST_VALUES:,} values. Choose fewer, or bin them.")
        lo, hi, amounts, notes = binned(table, options, spectrometer, path)
        lo, hi = np.sort(np.log(spectrometer.angstrom(np.array([lo, hi]))), axis=0)
        files.append(TemplateFile(path.name, lo, hi, amounts))
        for note in typed(notes + kept_notes(table, LAYOUT, UNUSED_COLUMNS)):
            alike.setdefault(note.replace(path.name, ""), []).append(note)
    return name, files, tuple(map(_once, alike.values()))


def _once(notes: list[Note]) -> Note:
    """One note for all the files that gave the same."""
    first, count = notes[0], len(notes)
    return first if count == 1 else Note(f"{first} This holds for {count:,} files.", first.code, first.severity)
