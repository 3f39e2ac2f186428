"""The files that a recipe reads: finding them after a move, and never writing over them."""

# Unlike those of Path, the functions of os.path do not raise on text that is too long for a file name.
# ruff: noqa: PTH110, PTH113, PTH117

import os
import zlib
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path, PureWindowsPath

from unweave.core.data.paths import expanded
from unweave.core.data.preparation import FILE_LISTS, Source, names_psf_file
from unweave.core.errors import InputError
from unweave.core.io.file_sets import files_named
from unweave.core.models.families.catalogue import FILE_OPTIONS
from unweave.core.models.reference import ModelRef
from unweave.core.notes import Note
from unweave.core.separation.recipe import Recipe, Settings

_FOLDERS_UP = 2


def relocated(source: Source, near: Path | None) -> tuple[Source, tuple[str, ...]]:
    """`source` with its missing files looked for around the file `near`, and a note for each that was found.

    A relative name is read from the folder of `near`. A file that is nowhere to be found keeps its name.
    """
    notes: list[str] = []
    find = partial(_found, near=near, notes=notes)
    old = source.preparation
    preparation = old.changed(
        **{field: tuple(map(find, getattr(old, field))) for field in FILE_LISTS},
        psf=find(old.psf) if old.psf and names_psf_file(old.psf) else old.psf,
        **{field: find(text) for field in ("region", "background") if (text := getattr(old, field))},
    )
    others = [relocated(other, near) for other in source.joint]
    moved = source.changed(files=tuple(map(find, source.files)), preparation=preparation, joint=[s for s, _ in others])
    return moved, (*notes, *(note for _, more in others for note in more))


def with_points_found(settings: Settings, near: Path | None) -> tuple[Settings, tuple[str, ...]]:
    """`settings` with its list of point sources looked for as `relocated` looks for an input."""
    notes: list[str] = []
    return settings.changed(points=_found(settings.points, near, notes)), tuple(notes)


def _found(name: str, near: Path | None, notes: list[str]) -> str:
    if near is None or not _names_a_file(name):
        return name
    if os.path.exists(meant := _beside(name, near)):
        return meant
    # A batch names each result after its observation.
    found = next((path for path in _candidates(name, near) if os.path.isfile(path) and not is_result(path)), None)
    if found is None:
        return name
    notes.append(Note(f"{name} is no longer there, so {found} was read instead.", "moved-input"))
    return str(found)


def with_models_beside(recipe: Recipe, near: Path) -> Recipe:
    """The recipe with the relative names of its model files, tables and libraries read from the folder of `near`."""

    def found(ref: ModelRef) -> ModelRef:
        if spec := ref.family:
            files = {key: _beside(spec.options[key], near) for key in FILE_OPTIONS if key in spec.options}
            spec = spec.changed(options=spec.options | files)
        return ref.changed(file=ref.file and _beside(ref.file, near), family=spec)

    components = tuple(c.changed(model=c.model and found(c.model)) for c in recipe.components)
    return recipe.changed(components=components, identify=tuple(map(found, recipe.identify)))


def _beside(name: str, near: Path) -> str:
    """The file that `name` means when it stands in the file `near`, or `name` if there is none."""
    path = near.absolute().parent / expanded(name)
    return str(path) if not os.path.isabs(name) and (os.path.exists(path) or files_named(path)) else name


def _names_a_file(text: str) -> bool:
    return text not in ("auto", "none") and not text.startswith("example:") and "\n" not in text


def _candidates(name: str, near: Path) -> Iterator[Path]:
    """Where the file would be had it moved together with `near`: the more of its old path agrees, the sooner."""
    old = PureWindowsPath(name)  # splits at either kind of slash
    parts = old.parts[1:] if old.anchor else old.parts
    folders = near.resolve().parents[: _FOLDERS_UP + 1]
    for start in range(len(parts)):
        for folder in folders:
            yield folder.joinpath(*parts[start:])


def is_result(path: str | os.PathLike[str]) -> bool:
    """Whether a file declares itself a result, of any version. Only its first header is read."""
    try:
        with expanded(path).open("rb") as file:
            start = file.read(4 * 2880)
        if start.startswith(b"\x1f\x8b"):
            start = zlib.decompressobj(wbits=31).decompress(start, 4 * 2880)
    except (OSError, zlib.error):
        return False
    return start.startswith(b"SIMPLE  =") and any(start.startswith(b"UWRESULT=", i) for i in range(0, len(start), 80))


def source_files(source: Source) -> list[str]:
    """Every text in `source` that may be the name of a file."""
    made = source.preparation
    lists = (name for field in FILE_LISTS for name in getattr(made, field))
    psf = made.psf if made.psf and names_psf_file(made.psf) else None
    texts = (*source.files, *lists, psf, made.region, made.background)
    own = [text for text in texts if text and _names_a_file(text)]
    return own + [name for other in source.joint for name in source_files(other)]


def points_files(settings: Settings) -> list[str]:
    """The list of point sources, if `settings` may name one."""
    return [settings.points] * _names_a_file(settings.points)


def refuse_inputs(outputs: Iterable[Path], inputs: Recipe | Iterable[str | Path]) -> None:
    """Raise `InputError` if writing one of `outputs` would destroy a file that is read, under whatever name."""
    if isinstance(inputs, Recipe):
        models = [ref.file for ref in inputs.model_refs if ref.file]
        options = [text for ref in inputs.model_refs if ref.family for text in ref.family.options.values()]
        inputs = [
            *(source_files(inputs.source) if inputs.source else ()),
            *points_files(inputs.settings),
            *models,
            *options,
        ]
    existing = [name for name in inputs if os.path.exists(name)]
    for output in outputs:
        if os.path.exists(output) and any(output.samefile(name) for name in existing):
            raise InputError(f"{output} is one of the inputs, which are never overwritten. Choose another name.")
