"""`unweave train`."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from unweave.app.cli.options import PREPARATION, Overwrite, Quiet, Ranges, parse_ranges, takes
from unweave.core.errors import InputError


@takes("preparation", PREPARATION)
def train(
    *,
    spectra: Annotated[
        str | None, typer.Argument(metavar="SPECTRA", help="A spectrum a row, in .npy, .npz, FITS or CSV.")
    ] = None,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="MODEL", help="The model file to write.")],
    dim: Annotated[
        int | None, typer.Option(metavar="D", help="In how many ways the SPECTRA vary, besides brightness.")
    ] = None,
    columns: Annotated[
        str | None,
        typer.Option(metavar="ROLES", help="What the columns of SPECTRA hold, such as axis+flux+error; or rows."),
    ] = None,
    family: Annotated[
        str | None, typer.Option(metavar="NAME", help="A family in place of SPECTRA; `unweave models` lists them.")
    ] = None,
    like: Annotated[
        list[str] | None, typer.Option(metavar="FILE", help="The observation whose channels the model is for.")
    ] = None,
    ranges: Ranges = None,
    preparation: dict[str, Any],
    name: Annotated[str | None, typer.Option("--name", metavar="NAME", help="Default: the name of MODEL.")] = None,
    method: Annotated[
        Literal["fast", "paper"] | None, typer.Option(help="paper trains encoder and decoder together, slowly.")
    ] = None,
    epochs: Annotated[int | None, typer.Option(metavar="N", help="For --method paper.")] = None,
    seed: Annotated[int | None, typer.Option(metavar="N", help="The random seed. Default: 0.")] = None,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Train a model on a table of spectra, or on a physical family."""
    if (spectra is None) == (family is None):
        raise InputError("Give either SPECTRA, or --family NAME with --like FILE. See `unweave train --help`.")
    if family is not None and dim is not None:
        raise InputError(
            "A family has as many dimensions as free parameters. Leave out --dim, or fix one with --range."
        )
    if preparation and not like:
        flag = "--" + next(iter(preparation)).replace("_", "-")
        raise InputError(f"{flag} prepares an observation. Name one with --like FILE.")

    from unweave.app.cli import models, running, terminal
    from unweave.core.data.preparation import Preparation, Source
    from unweave.core.io.load import load_source
    from unweave.core.models.building import build_model
    from unweave.core.models.library import spec_model
    from unweave.core.models.storage import save_model
    from unweave.core.models.text import parse_family
    from unweave.core.products.locate import source_files

    given = {"file": spectra, "dim": dim, "columns": columns, "method": method, "epochs": epochs, "seed": seed}
    options = {key: str(value) for key, value in given.items() if value is not None}
    spec = parse_family("library" if family is None else family, parse_ranges(ranges), options)
    source = Source.checked(files=like or (), preparation=Preparation.checked(**preparation))
    running.check_output(output, [*source_files(source), *spec.options.values()], overwrite=overwrite)
    with terminal.progress_bar(quiet=quiet) as bar:
        if like:
            cube = load_source(source, bar.step("Reading"))
            model = spec_model(spec, cube, bar.step("Training"))
        else:
            model = build_model(spec, None, bar.step("Training"))
    model = model.renamed(name or output.stem)
    running.keep(save_model, model, output, overwrite=overwrite)
    if not quiet:
        models.describe(model)
        terminal.say()
        terminal.say(f"The model is in {output}")
