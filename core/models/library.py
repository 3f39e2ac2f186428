"""Getting the model that a name, a family or a recipe stands for."""

import difflib
import hashlib
import json
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path

from numpy.typing import ArrayLike

from unweave.core.data.cube import Cube
from unweave.core.errors import InputError
from unweave.core.io.load import as_cube
from unweave.core.locks import alone
from unweave.core.models import shelf
from unweave.core.models.building import build_model, function_model
from unweave.core.models.channels import Channels
from unweave.core.models.families.catalogue import (
    FAMILIES,
    FILE_OPTIONS,
    family_kind,
    with_units,
)
from unweave.core.models.families.lines import PRESETS
from unweave.core.models.families.spectrometer import Spectrometer
from unweave.core.models.families.suitable import suitable_families
from unweave.core.models.families.tabulated import folds
from unweave.core.models.model import ModelInfo, SpectrumModel
from unweave.core.models.process import OnLoss
from unweave.core.models.reference import FamilySpec, ModelRef
from unweave.core.models.storage import load_model
from unweave.core.models.text import Ranges, family_text, parse_family, short_name
from unweave.core.progress import Progress

# Raise this when the physics or the training changes, so that cached models are made again.
CACHE_VERSION = 6


def family_model(
    family: str | Callable[..., ArrayLike],
    cube: Cube,
    *,
    ranges: Ranges | None = None,
    options: Mapping[str, str] | None = None,
    name: str | None = None,
    progress: Progress | None = None,
) -> SpectrumModel:
    """Make the model of a physical family, on the channels of a cube and through its response.

    The model is trained the first time, and cached after that.

    Parameters
    ----------
    family
        A name, as in ``"thermal"`` or ``"thermal:kt=2:5,nh=1.1"``. It may also be a function ``f(x, **parameters)``
        that returns a spectrum per unit of the cube's axis x. The model of a function is not cached.
    cube
        The observation that the model is for.
    ranges
        By parameter, either (lo, hi) or a value that fixes it.
    options
        The family's choices that are not parameters, such as ``{"resolution": "2.5Angstrom"}``.
    name
        A name for the model.
    progress
        A function that is called with the fraction done. It can cancel the training by raising an exception.

    Returns
    -------
    SpectrumModel
    """
    cube = as_cube(cube)
    if callable(family):
        model = function_model(family, cube, ranges or {}, options or {}, progress)
    else:
        model = spec_model(parse_family(family, ranges, options), cube, progress)
    return model if name is None else model.renamed(name)


def spec_model(
    spec: FamilySpec, cube: Cube, progress: Progress | None = None, on_loss: OnLoss | None = None
) -> SpectrumModel:
    """The model of a spec, from the cache if it is there."""
    if family_kind(spec.family).settle is not None:  # It depends on the cube's values, and is quick to make.
        return build_model(spec, cube, progress, on_loss)
    key = _cache_key(spec, cube)
    model = shelf.from_cache(key)
    if model is None:
        with alone(shelf.cache_lock(key), lambda: progress(0.0) if progress else None):
            model = shelf.from_cache(key)  # Another process may have trained it meanwhile.
            if model is None:
                model = build_model(spec, cube, progress, on_loss)
                shelf.to_cache(key, model)
    return model


def parse_model(text: str, ranges: Ranges | None = None) -> ModelRef:
    """What MODEL_OR_FAMILY means: a family with its ranges, a model file, or a name in the user's library."""
    head = text.partition(":")[0].strip().lower()
    path = os.path.expanduser(text)  # noqa: PTH111  (unlike Path's, these two never raise)
    is_file = os.path.isfile(path)  # noqa: PTH113
    if head in FAMILIES and not (is_file and _is_model(path)):
        spec = parse_family(text, ranges)
        return ModelRef(name=short_name(spec), family=spec)
    if is_file and Path(path).suffix.lower() in (".csv", ".txt", ".npy", ".fits", ".mod") and not _is_model(path):
        raise InputError(
            f"{Path(path).name} is not an Unweave model. Write library:FILE,dim=D for a set of spectra, "
            "or table:FILE for an XSPEC table."
        )
    if is_file:
        ref = load_model(path).ref
    elif (entry := shelf.saved(text)) is not None:
        ref = entry.ref
    elif head in PRESETS:
        return parse_model(f"lines:{text.replace(':', ',', 1)}", ranges)
    else:
        names = [*FAMILIES, *PRESETS, *(entry.name for entry in shelf.entries(with_cached=False))]
        close = difflib.get_close_matches(head, names, 1)
        advice = f"Did you mean {close[0]}?" if close else "`unweave models` lists them."
        raise InputError(f"{text!r} is not a model file, a family or a saved model. {advice}")
    if ranges:
        raise InputError(
            f"The model {ref.name} is already trained, so its ranges cannot change. Name a family instead."
        )
    return ref


def resolve(
    ref: ModelRef, cube: Cube, known: Mapping[str, SpectrumModel] | None = None, progress: Progress | None = None
) -> SpectrumModel:
    """The model that `ref` names, fit for the cube: the very one if it still fits, else one rebuilt from its family."""
    model = next((found for found in _copies(ref, known or {}) if ref.digest in (None, found.digest)), None)
    family = ref.family if model is None else model.info.family
    if ref.family is not None and family_kind(ref.family.family).settle is not None:
        family = ref.family  # without what the model found out for its own band
    if model is None and family is None:
        if ref.file is not None:
            load_model(ref.file)
            raise InputError(f"{ref.file} no longer holds the model {ref.name}. Restore it, or assign a model again.")
        raise InputError(f"The model {ref.name} is not in this library. Import it, or assign another.")
    if model is not None and (family is None or _serves(model.info, model.channels, cube)):
        model.check(cube)
    else:
        assert family is not None
        made_for = None if model is None else model.info.channels
        if made_for is not None and made_for.response and cube.response is None and _folded(family):
            raise InputError(
                f"The model {ref.name} was made for {made_for} with a response, and the cube has {Channels.of(cube)}. "
                "Give the response (--arf, --rmf), so that the model can be rebuilt."
            )
        try:
            model = spec_model(family, cube, progress)
        except InputError as error:
            if ref.digest is None:
                raise
            raise InputError(f"The model {ref.name} has to be rebuilt for this cube, and cannot be. {error}") from None
    return model if model.name == ref.name else model.renamed(ref.name)


def known_again(refs: Iterable[ModelRef], models: Mapping[str, SpectrumModel], cube: Cube) -> dict[str, SpectrumModel]:
    """A run's `models` as `resolve` should know them to repeat it: by digest, and by the families that `refs` name.

    A recipe may name only a family, whose model another machine or release would train differently.
    """
    here, known = Channels.of(cube), dict(models)
    for spec in (ref.family for ref in refs if ref.family and not ref.digest):
        for model in models.values():
            family, channels = model.info.family, model.info.channels
            if family and channels and channels.same_as(here) and with_units(family, cube) == with_units(spec, cube):
                known[family_text(spec)] = model
    return known


def offered_models(cube: Cube) -> list[tuple[str, ModelRef]]:
    """The built-in families that suit the cube as they are, then the saved models that fit or can be rebuilt."""
    saved = [(entry.name, entry.ref) for entry in shelf.entries(with_cached=False) if usable(entry.info, cube)]
    return offered_families(cube) + saved


def offered_families(cube: Cube) -> list[tuple[str, ModelRef]]:
    """The families that need no file or expression, and that suit the cube's band."""
    return [(title, ModelRef(name=short_name(spec), family=spec)) for title, spec in suitable_families(cube)]


def fits(info: ModelInfo, cube: Cube) -> bool:
    """Whether a model can serve the cube as it is, as far as its record tells."""
    return _serves(info, info.channel_count, cube)


def usable(info: ModelInfo, cube: Cube) -> bool:
    """Whether a model fits the cube, or could be rebuilt for it."""
    if fits(info, cube) or info.family is None:
        return fits(info, cube)
    return info.channels is None or info.channels.kind == cube.spectral.kind


def _serves(info: ModelInfo, channels: int, cube: Cube) -> bool:
    """Whether a model suits the cube's channels and response. One made with a response also suits them without it."""
    theirs = Channels.of(cube)
    if info.channels is None or "channel" in (info.channels.kind, theirs.kind):
        return channels == len(theirs.lo)
    same_response = info.family is None or not _folded(info.family) or theirs.response in ("", info.channels.response)
    return info.channels.same_edges(theirs) and info.channels.same_convention(theirs) and same_response


def _folded(spec: FamilySpec) -> bool:
    """Whether the spectra go through the cube's response. A library's have, unless told otherwise."""
    return spec.family != "library" or folds(spec.options)


def _copies(ref: ModelRef, known: Mapping[str, SpectrumModel]) -> Iterator[SpectrumModel]:
    if (key := ref.digest or (ref.family and family_text(ref.family))) and key in known:
        yield known[key]
    if ref.file is not None:
        with suppress(InputError):
            yield load_model(ref.file)
    for entry in shelf.entries() if ref.digest else ():
        if entry.digest == ref.digest:
            with suppress(InputError):
                yield entry.load()


def _is_model(path: str) -> bool:
    try:
        load_model(path)
    except InputError:
        return False
    return True


def _cache_key(spec: FamilySpec, cube: Cube) -> str:
    channels = Channels.of(cube).model_dump(exclude={"response_description"})
    facts = [CACHE_VERSION, spec.model_dump(), channels, cube.unit, cube.counts]
    if spec.family == "xspec":  # Another HEASoft has other atomic data.
        facts.append(os.environ.get("HEADAS"))
    if spec.family == "lines" and cube.spectral.kind == "velocity":
        facts += [Spectrometer(cube).rest, cube.observation.velocity_type]
    digest = hashlib.sha256(json.dumps(facts, sort_keys=True).encode())
    if cube.response is not None:
        digest.update(cube.response.matrix.tobytes() + cube.response.energy_lo.tobytes())
    for key in FILE_OPTIONS:
        with suppress(KeyError, OSError), Path(spec.options[key]).open("rb") as stream:
            digest.update(hashlib.file_digest(stream, "sha256").digest())
    return digest.hexdigest()[:32]
