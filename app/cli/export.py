"""`unweave export`."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from unweave.app.cli.options import Overwrite, Quiet
from unweave.core.errors import InputError

if TYPE_CHECKING:
    from unweave.core.separation.result import Result


def export(
    file: Annotated[Path, typer.Argument(metavar="RESULT", help="A result file.")],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FOLDER", help="Default: RESULT's name with -export, beside it."),
    ] = None,
    only: Annotated[
        list[str] | None,
        typer.Option(
            metavar="PRODUCT",
            help="Some of maps,denoised,sky,fluxes,fitted,residual,spectra,pha,points,summary. Default: all.",
        ),
    ] = None,
    region: Annotated[
        str | None, typer.Option(metavar="FILE", help="Export the spectra of this DS9 or CRTF region.")
    ] = None,
    cubes: Annotated[
        list[str] | None,
        typer.Option(
            metavar="I,J", help="Write these as cubes: components by index or name, points, background; or all."
        ),
    ] = None,
    subtract: Annotated[
        list[str] | None, typer.Option(metavar="I,J", help="Write the data less these, as a cube.")
    ] = None,
    regular: Annotated[
        bool, typer.Option("--regular", help="For spectral-cube: even channels, and energies in J.")
    ] = False,
    arf: Annotated[list[str] | None, typer.Option(metavar="FILE", help="For PHA files, if the run had none.")] = None,
    rmf: Annotated[list[str] | None, typer.Option(metavar="FILE", help="For PHA files, if the run had none.")] = None,
    systemic: Annotated[
        str | None, typer.Option(metavar="KM/S|z=Z|none", help="What the velocities in km/s are counted from.")
    ] = None,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Write maps, cubes and spectra for DS9, XSPEC and Sherpa."""
    from unweave.app.cli import terminal
    from unweave.core.analysis.field_units import with_systemic
    from unweave.core.data.cube import Cube
    from unweave.core.products import export as products
    from unweave.core.products.locate import refuse_inputs
    from unweave.core.products.ogip import pha_caveats
    from unweave.core.products.reloading import reload_cube
    from unweave.core.products.result_file import load_result
    from unweave.core.products.summed import region_caveats

    result = with_systemic(load_result(file), systemic)
    folder = output or file.with_name(f"{file.stem}-export")
    asked = [name.strip() for text in only for name in text.split(",")] if only else None

    def read_again() -> Cube:
        with terminal.progress_bar(quiet=quiet) as bar:
            return reload_cube(result, file, bar.step("Reading"))

    cube = None
    if arf or rmf:
        result = _with_response_files(result, arf, rmf)
        cube = read_again()
    wanted = products.Cubes("all" if cubes == ["all"] else cubes, subtract, regular)
    chosen = products.chosen_products(result, asked, region, cube, wanted)
    warnings = []
    if asked is None and chosen:
        missing = products.unavailable(result, cube)
        worth_saying = {"residual": region is None, "pha": result.spectral.kind == "energy"}
        warnings = [reason for name, reason in missing.items() if worth_saying.get(name)]
    if cube is None and (region is not None or subtract or "residual" in chosen):
        try:
            cube = read_again()
        except InputError as error:
            if asked or subtract or region is not None:
                raise
            chosen.remove("residual")
            warnings.append(f"The residual cube is left out. {error}")
    planned = products.planned_files(result, folder, products=chosen, region=region, cube=cube, cubes=wanted)
    refuse_inputs(planned, [file, region or ""])
    with terminal.progress_bar(quiet=quiet) as bar:
        written = products.export(
            result,
            folder,
            products=chosen,
            region=region,
            cube=cube,
            overwrite=overwrite,
            progress=bar.step("Exporting"),
            cubes=wanted.components,
            subtract=subtract,
            regular=regular,
        )
    if not quiet:
        for path in written:
            terminal.say(str(path))
    warnings += products.leftover_caveats(result, folder) + products.cube_caveats(result, written, regular=regular)
    if region is not None:
        warnings += region_caveats(result, region)
    if "pha" in chosen and (response := products.response_of(result, cube)):
        warnings += pha_caveats(result, response)
    for warning in warnings:
        terminal.warn(warning)


def _with_response_files(result: "Result", arf: list[str] | None, rmf: list[str] | None) -> "Result":
    """The result as if its input had been read with these files, and without the response that it had."""
    if (source := result.recipe.source) is None:
        raise InputError("This run was made from an array, whose channels have no energies. Leave out --arf and --rmf.")
    given = {
        field: [str(Path(name).absolute()) for name in names] for field, names in (("arf", arf), ("rmf", rmf)) if names
    }
    for name in (name for names in given.values() for name in names):
        if not Path(name).exists():
            raise InputError(f"There is no file {name}. Check its name.")
    source = source.changed(preparation=source.preparation.changed(**given))
    return replace(result, response=None, recipe=result.recipe.changed(source=source))
