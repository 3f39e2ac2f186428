"""Recipes as JSON files, which may carry their models with them."""

import json
import os
from base64 import b64decode, b64encode
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from unweave.core.atomic import replacing
from unweave.core.errors import InputError
from unweave.core.models.model import SpectrumModel
from unweave.core.models.storage import model_from_bytes, model_to_bytes
from unweave.core.products.locate import refuse_inputs
from unweave.core.separation.recipe import RECIPE_VERSION, Recipe
from unweave.core.text_encoding import unicode_text
from unweave.core.unpacked import parse_json

_LARGEST_BYTES = 2**28


def save_recipe(
    recipe: Recipe,
    path: str | os.PathLike[str],
    *,
    models: Mapping[str, SpectrumModel] | None = None,
    overwrite: bool = False,
) -> None:
    """Write a recipe. With its `models` inside, it gives the same result on a machine that has never seen them."""
    path = Path(path)
    refuse_inputs([path], recipe)
    record = recipe.model_dump()
    if models:
        record["models"] = [b64encode(model_to_bytes(model)).decode() for model in models.values()]
    with replacing(path, overwrite=overwrite) as scratch:
        # A file name that is not UTF-8 is held with lone surrogates, which JSON spells with a backslash too.
        scratch.write_text(json.dumps(record, indent=2, ensure_ascii=False) + "\n", "utf-8", "backslashreplace")


def load_recipe(path: str | os.PathLike[str]) -> Recipe:
    """Read a recipe file."""
    return recipe_from_json(_read_text(Path(path)), Path(path))


def load_recipe_models(path: str | os.PathLike[str]) -> dict[str, SpectrumModel]:
    """The models inside a recipe file, by digest."""
    stored = _record(_read_text(Path(path)), Path(path)).get("models", [])
    try:
        models = [model_from_bytes(b64decode(text, validate=True)) for text in stored]
    except (ValueError, TypeError) as error:
        raise InputError(f'The models in {path} cannot be read. Delete its "models" to have them rebuilt.') from error
    return {model.digest: model for model in models}


def recipe_from_json(text: str, origin: Path) -> Recipe:
    record = _record(text, origin)
    record.pop("models", None)
    version = record.setdefault("version", 1)
    if isinstance(version, int) and version > RECIPE_VERSION:
        raise InputError(f"The recipe in {origin} was written by a newer Unweave. Update Unweave to run it.")
    try:
        return Recipe.checked(**record)
    except InputError as error:
        raise InputError(f"The recipe in {origin} is not valid ({error}). Correct that entry.") from None


def _record(text: str, origin: Path) -> dict[str, Any]:
    def once_each(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        for key, count in Counter(key for key, _ in pairs).items():
            if count > 1:
                raise InputError(f'{origin} gives "{key}" twice in one place. Keep one.')
        return dict(pairs)

    try:
        record = parse_json(text, str(origin), once_each)
    except InputError:
        raise
    except json.JSONDecodeError as error:
        if not text.lstrip().startswith("{") and '"components"' not in text:
            raise _no_recipe(origin) from None
        raise InputError(f"{origin} is not valid JSON: {error.msg} on line {error.lineno}. Correct it.") from None
    except (RecursionError, ValueError):
        raise _no_recipe(origin) from None
    if not isinstance(record, dict) or "components" not in record:
        raise _no_recipe(origin)
    return record


def _read_text(path: Path) -> str:
    try:
        if path.stat().st_size > _LARGEST_BYTES:
            raise _no_recipe(path)
        raw = path.read_bytes()
        return unicode_text(raw)
    except UnicodeDecodeError:
        if b'"components"' in raw and b"\0" not in raw:
            raise InputError(f"{path} is in an encoding that JSON does not allow. Save it as UTF-8.") from None
        raise _no_recipe(path) from None
    except OSError as error:
        raise InputError(f"{path} could not be read: {error.strerror}. Give a recipe or a result file.") from None


def _no_recipe(path: Path) -> InputError:
    return InputError(f"{path} is neither a recipe nor a result. To separate an observation, use `unweave separate`.")
