"""Text that repeats a result: a command, or Python."""

import os
import re
import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from unweave.core.errors import InputError
from unweave.core.models.library import parse_model
from unweave.core.models.reference import ModelRef
from unweave.core.models.text import family_text
from unweave.core.plain import Plain
from unweave.core.separation.recipe import Recipe, blind_components
from unweave.core.separation.result import Result

OUTPUT = "result.fits"

_WINDOWS = os.name == "nt"
# cmd or PowerShell acts on these even between double quotes, and the two share no other way to quote.
_EXPANDED_ON_WINDOWS = '$%`"“”„'

_SWITCHES = {
    "nonnegative_maps": ("--signed-maps", "--nonnegative-maps"),
    "nonnegative_spectra": ("--signed-spectra", "--nonnegative-spectra"),
    "give_way": ("--no-give-way", "--give-way"),
    "refine": ("--quick", "--no-quick"),
    "common_beam": ("--no-common-beam", "--common-beam"),
}


@dataclass(frozen=True)
class Script:
    """With ``needs_recipe``, ``text`` reads the recipe file, which the caller must save with the result's models."""

    text: str
    needs_recipe: bool


def as_command(result: Result, recipe_path: Path) -> Script:
    """A command line, for this system's shell, that writes the same result again."""
    if _can_be_spelled_out(result) and (line := _joined(_separate_words(result.recipe))):
        return Script(line, False)
    if line := _joined(["unweave", "rerun", str(recipe_path.absolute()), "-o", OUTPUT]):
        return Script(line, True)
    raise InputError(f"The shells of Windows would misread the name {recipe_path.absolute()}. Copy as Python instead.")


def _separate_words(recipe: Recipe) -> list[str]:
    assert recipe.source is not None
    words = ["unweave", "separate", *recipe.source.files, "-n", str(len(recipe.components))]
    for field, value in (_chosen(recipe.source.preparation) | _chosen(recipe.settings)).items():
        if field in _SWITCHES:
            words.append(_SWITCHES[field][value])
            continue
        for each in value if isinstance(value, tuple) else (value,):
            words += ["--" + field.replace("_", "-"), str(each)]
    for model in recipe.identify:
        words += ["--model", _family_text(model)]
    for one in recipe.vary or ():
        words += ["--vary", f"{one.component}={one.name}"]
    words += ["--vary", "none"] * (recipe.vary == ())
    words += ["--errors", str(recipe.errors)] * bool(recipe.errors)
    return [*words, "-o", OUTPUT]


def as_python(result: Result, recipe_path: Path) -> Script:
    """Python that leaves the same result in the variable ``result``."""
    recipe = result.recipe
    if not _can_be_spelled_out(result):
        return Script(f"from unweave.core import rerun\n\nresult = rerun({str(recipe_path.absolute())!r})\n", True)
    assert recipe.source is not None
    files = recipe.source.files
    loading = [repr(files[0] if len(files) == 1 else list(files)), *_keywords(recipe.source.preparation)]
    models = [_family_text(model) for model in recipe.identify]
    separating = ["cube", str(len(recipe.components)), *([f"models={models!r}"] if models else [])]
    if recipe.vary is not None:
        vary = {one.component: [v.name for v in recipe.vary if v.component == one.component] for one in recipe.vary}
        separating.append(f"vary={vary!r}")
    separating += [f"errors={recipe.errors}"] * bool(recipe.errors)
    lines = [
        "from unweave.core import load, separate",
        "",
        _call("cube = load", loading),
        _call("result = separate", separating + _keywords(recipe.settings)),
    ]
    return Script("\n".join(lines) + "\n", False)


def _can_be_spelled_out(result: Result) -> bool:
    """Whether options alone say everything: no starting spectra, names, drawn regions, models of the user's own,
    ties, supports, smooth spectra or further observations.
    """
    recipe = result.recipe
    if recipe.source is None:
        raise InputError("This run was made from an array in Python, so no text can repeat it. Save the result.")
    preparation = recipe.source.preparation
    return (
        recipe.components == blind_components(len(recipe.components))
        and not recipe.source.joint
        and not recipe.knowledge
        and preparation.region is None
        and "\n" not in (preparation.background or "")
        and "\n" not in recipe.settings.points
        and all(_family_text(model) for model in recipe.identify)
        # A model that was made with a response would not be made again from a cube that has none.
        and not any(
            m.info.channels and m.info.channels.response and not result.response for m in result.models.values()
        )
    )


def _family_text(model: ModelRef) -> str:
    """The word that gives this model again, or "" if there is none."""
    if model.family is None or model.file:
        return ""
    text = family_text(model.family)
    try:
        again = parse_model(text)
    except InputError:
        return ""
    return text if (again.name, again.family) == (model.name, model.family) else ""


def _chosen(choices: Plain) -> dict[str, Any]:
    return {name: value for name, value in choices if value != type(choices).model_fields[name].default}


def _keywords(choices: Plain) -> list[str]:
    def literal(value: Any) -> str:
        return repr((value[0] if len(value) == 1 else list(value)) if isinstance(value, tuple) else value)

    return [f"{name}={literal(value)}" for name, value in _chosen(choices).items()]


def _call(start: str, arguments: list[str]) -> str:
    line = f"{start}({', '.join(arguments)})"
    return line if len(line) <= 88 else f"{start}(\n" + "".join(f"    {argument},\n" for argument in arguments) + ")"


def _joined(words: list[str]) -> str:
    """The words as a line for this system's shell, or "" if it would not take them as they are."""
    if not _WINDOWS:
        return shlex.join(words)
    if any(sign in word for word in words for sign in _EXPANDED_ON_WINDOWS):
        return ""
    return " ".join(word if re.fullmatch(r"[\w.:\\/-]+", word) else f'"{word}"' for word in words)
