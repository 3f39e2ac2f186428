"""The user's own models: those saved under a name, and those cached when a family was first used."""

import hashlib
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from unweave.core.atomic import NameTakenError
from unweave.core.errors import InputError
from unweave.core.home import user_folder
from unweave.core.models.families.catalogue import FAMILIES
from unweave.core.models.model import ModelInfo, SpectrumModel
from unweave.core.models.reference import ModelRef
from unweave.core.models.storage import load_model, read_record, save_model

MAX_NAME = 80
# The cache is trimmed to this many bytes, the longest unused first.
CACHE_BYTES = 500 * 2**20


@dataclass(frozen=True)
class Entry:
    """A model in the library, known by its record alone."""

    path: Path
    info: ModelInfo
    digest: str
    cached: bool

    @property
    def name(self) -> str:
        return self.info.name

    @property
    def ref(self) -> ModelRef:
        return ModelRef(name=self.name, digest=self.digest, family=self.info.family)

    def load(self) -> SpectrumModel:
        """The model. It does not remember its path, which changes when it is renamed."""
        return replace(load_model(self.path), file=None)


def entries(*, with_cached: bool = True) -> list[Entry]:
    """Saved models by name, then cached ones, which may be many. Files that cannot be read are left out."""
    found = []
    for cached in (False, True) if with_cached else (False,):
        for path in _folder(cached).glob("[!.]*.model"):
            with suppress(InputError):
                found.append(Entry(path, *read_record(path), cached))
    return sorted(found, key=lambda entry: (entry.cached, entry.name.casefold(), entry.path))


def saved(name: str) -> Entry | None:
    return next((e for e in entries(with_cached=False) if e.name.casefold() == name.casefold()), None)


def add(model: SpectrumModel, name: str | None = None) -> Entry:
    """Save a model under `name`, or under a free variant of its own."""
    name = free_name(model.name) if name is None else checked_name(name)
    return _write(model, name)


def import_file(path: Path) -> Entry:
    return add(load_model(path))


def export(entry: Entry, path: Path, *, overwrite: bool = False) -> None:
    save_model(entry.load(), path, overwrite=overwrite)


def duplicate(entry: Entry) -> Entry:
    return add(entry.load())


def rename(entry: Entry, name: str) -> Entry:
    """Rename a saved model, or save a cached one under this name."""
    renamed = _write(entry.load(), checked_name(name, entry), entry.path)
    if not entry.cached and renamed.path != entry.path:
        delete(entry)
    return renamed


def delete(entry: Entry) -> None:
    try:
        entry.path.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{entry.path} could not be deleted: {error.strerror}. Check its permissions.") from None


def checked_name(name: str, own: Entry | None = None) -> str:
    """The name without outer spaces, or an `InputError` if no model but `own` could take it."""
    name = name.strip()
    if not name or len(name) > MAX_NAME or not name.isprintable():
        raise InputError(f"A model's name is one line of 1 to {MAX_NAME} characters.")
    if name.partition(":")[0].strip().lower() in FAMILIES:
        raise InputError(f"{name} is the name of a built-in family. Choose another.")
    if (other := saved(name)) is not None and (own is None or other.path != own.path):
        raise InputError(f"There is already a model called {other.name}. Choose another name.")
    return name


def free_name(name: str) -> str:
    stem = " ".join("".join(c if c.isprintable() and c != ":" else " " for c in name).split())[: MAX_NAME - 6]
    stem = stem.strip() or "model"
    taken = {*FAMILIES, *(entry.name.casefold() for entry in entries(with_cached=False))}
    choices = (stem, *(f"{stem} {number}" for number in range(2, len(taken) + 3)))
    return next(choice for choice in choices if choice.casefold() not in taken)


def from_cache(key: str) -> SpectrumModel | None:
    path = _folder(cached=True) / f"{key}.model"
    try:
        model = replace(load_model(path), file=None)
    except InputError:
        return None
    with suppress(OSError):
        path.touch()
    return model


def cache_lock(key: str) -> Path:
    """The lock file of a cache key. Keys share a few hundred, since such a file cannot safely be removed."""
    return user_folder("locks") / f"model-{key[:2]}"


def to_cache(key: str, model: SpectrumModel) -> None:
    """Cache a model, and drop the oldest beyond `CACHE_BYTES`. A failure costs only time, and is ignored."""
    with suppress(InputError, OSError):
        folder = _folder(cached=True)
        folder.mkdir(parents=True, exist_ok=True)
        save_model(model, folder / f"{key}.model", overwrite=True)
        total = 0
        for path in sorted(folder.glob("[!.]*.model"), key=lambda path: -path.stat().st_mtime):
            total += path.stat().st_size
            if total > CACHE_BYTES:
                path.unlink()


def _folder(cached: bool) -> Path:
    return user_folder("models") / "cache" if cached else user_folder("models")


def _write(model: SpectrumModel, name: str, own: Path | None = None) -> Entry:
    """Save a model in the library, replacing no file but `own`."""
    folder, folded = _folder(cached=False), name.casefold()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"The library {folder} could not be made: {error.strerror}. Set UNWEAVE_HOME.") from None
    # The hash keeps apart names that the file system would confuse.
    path = folder / f"{re.sub(r'[^a-z0-9]+', '-', folded)[:40]}_{hashlib.sha256(folded.encode()).hexdigest()[:8]}.model"
    model = model.renamed(name)
    try:
        save_model(model, path, overwrite=path == own)
    except NameTakenError:
        raise InputError(f"The library already has a file for {name}, {path}. Choose another name.") from None
    return Entry(path, model.info, model.digest, cached=False)
