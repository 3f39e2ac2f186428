"""From the arguments of `separate` to a recipe."""

import re
from pathlib import Path
from typing import Any

from unweave.app.cli.options import by_index, parse_ranges
from unweave.core.data.preparation import FILE_LISTS, Preparation, Source
from unweave.core.errors import InputError
from unweave.core.io.point_list import points_setting
from unweave.core.models.library import parse_model
from unweave.core.models.reference import ModelRef
from unweave.core.models.text import parameter_names
from unweave.core.products.locate import relocated, with_points_found
from unweave.core.separation.knowledge.given import revised
from unweave.core.separation.planning import Assignment, extended, next_recipe
from unweave.core.separation.recipe import Knowledge, Recipe, Settings, Varied
from unweave.core.separation.request import varied_from
from unweave.core.separation.result import Result


def planned_source(
    files: list[str], given: dict[str, Any], earlier: Result | None, start: Path | None, *, joint: bool = False
) -> tuple[Source, list[str]]:
    """The input, with whatever is not `given` taken from the `earlier` result, and warnings about that."""
    before = None if earlier is None else earlier.recipe.source
    if joint or (before is not None and before.joint and not files):
        return _joint_source(files, given, before, start)
    if len(psfs := given.get("psf", ())) > 1:
        raise InputError("--psf is given more than once. Give one, or add --joint to fit each FILE through its own.")
    given = given | ({"psf": psfs[0]} if psfs else {})
    if earlier is None or earlier.recipe.source is None:
        if not files:
            raise InputError("Give the FILE to separate. See `unweave separate --help`.")
        inherited = {"background": "auto"} if earlier is not None and earlier.has_own_background else {}
        return Source.checked(files=files, preparation=Preparation.checked(**inherited | given)), []
    before, moves = relocated(earlier.recipe.source, start)
    source = Source.checked(files=files or before.files, preparation=before.preparation.changed(**given))
    warnings = [] if files else list(moves)
    kept = [field for field in FILE_LISTS if getattr(before.preparation, field) and field not in given]
    if kept and [Path(name).name for name in source.files] != [Path(name).name for name in before.files]:
        flags = ", ".join("--" + field.replace("_", "-") for field in kept)
        warnings.append(f"The input is not that of {start}, but the files for {flags} were taken from it.")
    return source, warnings


def _joint_source(
    files: list[str], given: dict[str, Any], before: Source | None, start: Path | None
) -> tuple[Source, list[str]]:
    """Each file is an observation. An option that names files is given once for all, or once for each."""
    parts, moves = [Source.checked(files=[name]) for name in files], tuple[str, ...]()
    if before is not None and not files:
        before, moves = relocated(before, start)
        parts = [before.changed(joint=()), *before.joint]
    if len(parts) < 2:
        raise InputError("--joint fits several observations as one sky. Give a FILE for each, or leave it out.")
    for field in (field for field in (*FILE_LISTS, "psf") if len(given.get(field, "1")) not in (1, len(parts))):
        raise InputError(
            f"--{field.replace('_', '-')} is given {len(given[field])} times for {len(parts)} observations. "
            "With --joint, give it once for all, or once for each FILE in their order."
        )
    for place, part in enumerate(parts):
        own = {field: given[field][place % len(given[field])] for field in (*FILE_LISTS, "psf") if field in given}
        own |= {field: [own[field]] for field in FILE_LISTS if field in own}
        parts[place] = part.changed(preparation=part.preparation.changed(**given | own))
    return parts[0].changed(joint=parts[1:]), list(moves)


def planned_settings(
    given: dict[str, Any], earlier: Result | None, start: Path | None
) -> tuple[Settings, tuple[str, ...]]:
    """The solver's options, with whatever is not `given` taken from the `earlier` result, and warnings about that."""
    given = dict(given)
    if "quick" in given:
        given["refine"] = not given.pop("quick")
    settings = Settings() if earlier is None else earlier.recipe.settings
    if "points" in given:
        return settings.changed(**given | {"points": points_setting(given["points"])}), ()
    return with_points_found(settings.changed(**given), start)


def whole_number(count: str | None) -> int | None:
    try:
        return None if count is None else int(count)
    except ValueError:
        raise InputError(f"The number of components (-n) is a whole number or auto, not {count}.") from None


def planned_recipe(
    earlier: Result | None,
    count: int | None,
    models: list[str],
    assign: list[str] | None,
    ranges: list[str] | None,
    names: list[str] | None,
) -> Recipe:
    if earlier is None and assign:
        raise InputError("--assign continues an earlier result. Give it with --start RESULT, or use --model instead.")
    had = 0 if earlier is None else len(earlier.components)
    if count is None and not had:
        raise InputError("Give the number of components with -n, or -n auto.")
    chosen = by_index(assign, "--assign", "1=powerlaw", had)
    refs = _with_ranges([*models, *(text for text in chosen.values() if text not in ("free", "fixed"))], ranges)
    assignments: dict[int, Assignment] = {
        index: "free" if text == "free" else "fixed" if text == "fixed" else refs[text]
        for index, text in chosen.items()
    }
    kept = None if earlier is None else next_recipe(earlier, assignments)
    components = list(extended(kept.components if kept else (), had if count is None else count))
    recipe = kept or Recipe(components=tuple(components))
    for index, name in by_index(names, "--name", "0=Nebula", len(components)).items():
        components[index] = components[index].changed(name=name)
    free = sum(component.model is None and not component.fixed for component in components)
    if len(models) > free:
        raise InputError(
            f"Each --model needs a free component, but there are {len(models)} models for {free}. Raise -n."
        )
    return recipe.changed(components=components, identify=[refs[text] for text in models])


def planned_maps(texts: list[str]) -> tuple[Varied, ...] | None:
    """The arguments of --vary, or None for the data to decide. The solver checks them against the models."""
    if words := [word for text in texts if (word := text.strip().lower()) in ("auto", "none")]:
        if len(texts) > 1:
            raise InputError(f"--vary {words[0]} stands alone. Give it, or name the parameters, but not both.")
        return None if words == ["auto"] else ()
    wishes: dict[int, list[str]] = {}
    for text in texts:
        if not (match := re.fullmatch(r"\s*([0-9]{1,9})\s*=\s*(\S.*)", text)):
            raise InputError(f"--vary {text} cannot be read. Put the component's index first, as in --vary 0=redshift.")
        wishes.setdefault(int(match[1]), []).extend(match[2].split(","))
    return varied_from(wishes)


def planned_knowledge(
    recipe: Recipe, tie: list[str] | None, support: list[str] | None, smooth: list[str] | None
) -> Knowledge:
    """The arguments of --tie, --support and --smooth. Each flag that is given replaces what the `recipe` has."""
    named = [text for text in support or () if text.strip().lower() != "none"]
    regions = by_index(named, "--support", "1=shell.reg", len(recipe.components)) if support else None
    return revised(recipe.knowledge, tie or None, regions, smooth or None).about(recipe.settings.systemic)


def _with_ranges(texts: list[str], ranges: list[str] | None) -> dict[str, ModelRef]:
    """Each model, with those of the ranges that name a parameter of its family."""
    wanted, refs = parse_ranges(ranges), {text: parse_model(text) for text in texts}
    for name in wanted:
        if not any(_has_parameter(text, name) for text in refs):
            families = [ref.family for ref in refs.values() if ref.family and ref.digest is None]
            known = ", ".join(dict.fromkeys(own for family in families for own in parameter_names(family)))
            advice = f"Choose from {known}." if known else "Name a family with --model or --assign."
            raise InputError(f"--range: no family that was given has a parameter {name}. {advice}")
    for text in refs:
        if own := {name: ends for name, ends in wanted.items() if _has_parameter(text, name)}:
            refs[text] = parse_model(text, own)
    return refs


def _has_parameter(model: str, name: str) -> bool:
    """Asks the family itself, which knows other spellings of its parameters."""
    try:
        parse_model(model, {name: 1.0})
    except InputError:
        return False
    return True
