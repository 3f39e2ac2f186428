"""Model files: a zip of NumPy arrays and one JSON record, with no pickle."""

import io
import json
import os
import zipfile
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from unweave.core.atomic import replacing
from unweave.core.data.paths import expanded
from unweave.core.errors import InputError
from unweave.core.models.model import ModelInfo, SpectrumModel
from unweave.core.models.network import Network, decoder_from_arrays
from unweave.core.models.terms.model import TermModel
from unweave.core.models.terms.sums import Terms
from unweave.core.text_encoding import unicode_text
from unweave.core.unpacked import check_archive, member_bytes, parse_json, size_text

FORMAT = "unweave model"
# Version 2 adds models of terms. A trained model is still written as version 1, which every release reads.
VERSION = 2
RECORD = "model.json"
MAX_BYTES = 2**30

_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, LookupError, ValueError, TypeError, RuntimeError)


def save_model(model: SpectrumModel, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a model to a file that can be shared. An existing file is replaced only with `overwrite`."""
    with replacing(expanded(path), overwrite=overwrite) as scratch:
        scratch.write_bytes(model_to_bytes(model))


def load_model(path: str | os.PathLike[str]) -> SpectrumModel:
    """Read a model file that `save_model` or ``unweave train`` wrote. A damaged file, or a newer format, is refused."""
    path = expanded(path)
    try:
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"{path} is not an Unweave model, whose limit is {size_text(MAX_BYTES)}. Check its name.")
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"The model file {path} could not be read: {error.strerror}. Check its name.") from None
    return replace(model_from_bytes(raw, str(path)), file=str(path.resolve()))


def model_to_bytes(model: SpectrumModel) -> bytes:
    record = {"format": FORMAT, "version": 1, "digest": model.digest, "info": model.info.model_dump(mode="json")}
    if isinstance(model, TermModel):
        record |= {"version": VERSION, "terms": model.terms.record()}
    members = {RECORD: json.dumps(record).encode()}
    for name, array in model._arrays().items():
        member = io.BytesIO()
        np.save(member, array, allow_pickle=False)
        members[f"{name}.npy"] = member.getvalue()
    raw = io.BytesIO()
    with zipfile.ZipFile(raw, "w") as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED, 1)
    return raw.getvalue()


def model_from_bytes(raw: bytes, label: str = "The stored model") -> SpectrumModel:
    """The model in `raw`. `label` names it in messages."""
    if raw and not raw.startswith(b"PK"):
        raise InputError(
            f"{label} is not an Unweave model. To make one from an XSPEC table or from spectra, choose the file "
            "under Models ▸ New, or give it as table:FILE or library:FILE."
        )
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            record = _record(archive, label)
            arrays = {
                name.removesuffix(".npy"): np.load(io.BytesIO(member_bytes(archive, name)), allow_pickle=False)
                for name in archive.namelist()
                if name != RECORD
            }
        model = _assemble(ModelInfo.model_validate(record["info"]), arrays, record.get("terms"))
        if model.digest != record["digest"]:
            raise ValueError("wrong digest")
        if not isinstance(model, TermModel):  # which has computed its anchors
            model.project(model.decode(model.samples[0]), exact=False)
    except InputError:
        raise
    except _DAMAGE:
        raise _damaged(label) from None
    return model


def read_record(path: Path) -> tuple[ModelInfo, str]:
    """A model file's record and digest, without its weights."""
    try:
        with zipfile.ZipFile(path) as archive:
            record = _record(archive, str(path))
        return ModelInfo.model_validate(record["info"]), str(record["digest"])
    except InputError:
        raise
    except _DAMAGE:
        raise _damaged(str(path)) from None


def _record(archive: zipfile.ZipFile, label: str) -> Any:
    check_archive(archive, label, MAX_BYTES)
    record = parse_json(unicode_text(member_bytes(archive, RECORD)), label)
    if record["format"] != FORMAT:
        raise ValueError("another format")
    if record["version"] > VERSION:
        raise InputError(f"{label} was written by a newer Unweave (format {record['version']}). Update Unweave.")
    return record


def _assemble(info: ModelInfo, arrays: dict[str, Any], terms: Any) -> SpectrumModel:
    if not all(array.dtype.kind == "f" and np.isfinite(array).all() for array in arrays.values()):
        raise ValueError("not finite")
    if terms is not None:
        return TermModel.of(info, Terms.stored(terms, arrays), arrays["samples"])
    encoder, decoder = (
        {name.removeprefix(part): array for name, array in arrays.items() if name.startswith(part)}
        for part in ("encoder.", "decoder.")
    )
    return SpectrumModel(
        info,
        Network.from_arrays(encoder),
        decoder_from_arrays(decoder),
        *(arrays[name] for name in ("anchors", "origin", "axes", "samples", "limits")),
    )


def _damaged(label: str) -> InputError:
    return InputError(f"{label} is damaged, or is not an Unweave model. Get a fresh copy, or train the model again.")
