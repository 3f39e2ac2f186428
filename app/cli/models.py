"""`unweave models`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from unweave.core.errors import InputError

if TYPE_CHECKING:
    from unweave.core.models.model import SpectrumModel


def models(
    model: Annotated[
        str | None, typer.Argument(metavar="MODEL", help="Describe this model file or saved model.")
    ] = None,
    add: Annotated[Path | None, typer.Option(metavar="FILE", help="Save a model file in your library.")] = None,
    remove: Annotated[str | None, typer.Option(metavar="NAME", help="Delete a model from your library.")] = None,
) -> None:
    """List the families and your saved models."""
    from unweave.app.cli import terminal
    from unweave.core.models import shelf
    from unweave.core.models.library import parse_model
    from unweave.core.models.storage import load_model

    if sum(given is not None for given in (model, add, remove)) > 1:
        raise InputError("Give only one of MODEL, --add and --remove.")
    if add is not None:
        terminal.say(f"Saved as {shelf.import_file(add).name}")
    elif remove is not None:
        if (entry := shelf.saved(remove)) is None:
            raise InputError(f"Your library has no model named {remove}. `unweave models` lists them.")
        shelf.delete(entry)
        terminal.say(f"Deleted {entry.name}")
    elif model is None:
        _list_all()
    elif (ref := parse_model(model)).digest is None and ref.family is not None:
        terminal.table(_family_rows([ref.family.family]))
    else:
        entry = shelf.saved(model)
        describe(entry.load() if entry and not ref.file else load_model(ref.file or model))


def _family_rows(names: list[str]) -> list[tuple[str, ...]]:
    from unweave.core.models.families.catalogue import FAMILIES

    kinds = ((name, FAMILIES[name]) for name in names)
    rows = [(name, kind.title, ", ".join(kind.parameters), ", ".join(kind.options)) for name, kind in kinds]
    return [("Family", "What it is", "Parameters", "Options"), *rows]


def _list_all() -> None:
    from unweave.app.cli import terminal
    from unweave.core.models import shelf
    from unweave.core.models.families.catalogue import FAMILIES
    from unweave.core.models.families.lines import PRESETS

    terminal.table(_family_rows(list(FAMILIES)))
    terminal.say()
    terminal.table([("Group of lines", "What it is"), *((name, title) for name, (title, _) in PRESETS.items())])
    terminal.say()
    rows = [
        (entry.name, str(entry.info.channels or ""), "; ".join(map(str, entry.info.parameters)))
        for entry in shelf.entries()
        if not entry.cached
    ]
    if rows:
        terminal.table([("Saved model", "Made for", "Parameters"), *rows])
    else:
        terminal.say("You have no saved models. `unweave models --add FILE` saves one.")


def describe(model: "SpectrumModel") -> None:
    from unweave.app.cli import terminal

    info = model.info
    rows = [
        ("Model", model.name),
        ("Made for", str(info.channels or f"{model.channels} channels")),
        ("Dimension", str(model.dim)),
        *(("Parameter", str(parameter)) for parameter in info.parameters),
        ("Error", f"{info.error:.3%} on held-out spectra (median), {info.tail_error:.3%} at the 95th percentile"),
    ][: None if info.error else -1]
    terminal.table(rows, heading=False)
    terminal.notes(info.notes)
