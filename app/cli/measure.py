"""`unweave measure`, `unweave moments` and `unweave pv`."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from unweave.app.cli.options import Overwrite, Quiet, indices

if TYPE_CHECKING:
    from unweave.core.separation.result import Result

ResultFile = Annotated[Path, typer.Argument(metavar="RESULT", help="A result file.")]
FitsOutput = Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="The FITS file to write.")]
Of = Annotated[str, typer.Option(metavar="WHAT", help="data, residual, fit, or a component's index or name.")]
Subtract = Annotated[
    list[str] | None,
    typer.Option(metavar="I,J", help="Take these from the data: components by index or name, points, background."),
]
Band = Annotated[str | None, typer.Option(metavar="LO:HI", help="The channels to use, such as -300:300km/s.")]
Line = Annotated[
    str | None, typer.Option(metavar="PLACE", help="A line's place at rest, such as 6562.8Angstrom, for km/s.")
]
Systemic = Annotated[
    str | None, typer.Option(metavar="KM/S", help="Count velocities from this one, or from z=REDSHIFT.")
]


def measure(
    file: ResultFile,
    regions: Annotated[
        str | None, typer.Argument(metavar="REGIONS", help="A DS9, CIAO or CRTF file or text. Default: the field.")
    ] = None,
    region: Annotated[
        str | None, typer.Option("--region", "--regions", metavar="FILE", help="REGIONS, as a flag.")
    ] = None,
    output: Annotated[
        list[Path] | None,
        typer.Option("--output", "-o", metavar="TABLE", help="A .ecsv, .csv or .tex file. Repeat it for several."),
    ] = None,
    radial: Annotated[int | None, typer.Option(metavar="N", help="Cut each circle or ellipse into N rings.")] = None,
    azimuthal: Annotated[int | None, typer.Option(metavar="N", help="Cut each into N sectors.")] = None,
    band: Annotated[
        str | None, typer.Option(metavar="LO:HI", help="Of photon and energy fluxes. Default: the data's.")
    ] = None,
    components: Annotated[
        str | None, typer.Option(metavar="I,J,K", help="The components that get rows. Default: all.")
    ] = None,
    systemic: Systemic = None,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Fluxes and parameters in regions, or as profiles, with errors."""
    from unweave.app.cli import terminal
    from unweave.core.errors import InputError
    from unweave.core.products.measure import measure as measured
    from unweave.core.products.measure_files import check_suffix, printed, save_table

    if regions is not None and region is not None:
        raise InputError("The regions are given twice. Put them all in one file.")
    regions = region if regions is None else regions
    for path in output or ():
        check_suffix(path)
    result = _opened(file, systemic, output or [], [regions or ""], overwrite)
    table = measured(result, regions, radial=radial, azimuthal=azimuthal, band=band, components=indices(components))
    for path in output or ():
        save_table(table, path, overwrite=overwrite)
    if quiet:
        return
    shown = printed(table)
    terminal.table([shown.titles, *[shown.units] * any(shown.units), *shown.cells])
    for words in ("", *shown.footnotes, *shown.notes, *(f"The table is in {path}" for path in output or ())):
        terminal.say(words)


def moments(
    file: ResultFile,
    output: FitsOutput,
    of: Of = "data",
    subtract: Subtract = None,
    band: Band = None,
    line: Line = None,
    systemic: Systemic = None,
    clip: Annotated[
        float, typer.Option(metavar="SIGMA", help="Moments 1 and 2 leave out fainter channels. 0 keeps all.")
    ] = 4.0,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Moment maps of the data, of a component or of the residual."""
    from unweave.core.products.moments import moments as make

    result = _opened(file, systemic, [output], [], overwrite)
    _write(make, file, result, output, overwrite, quiet, of=of, subtract=subtract, band=band, line=line, clip=clip)


def pv(
    file: ResultFile,
    slit: Annotated[str, typer.Argument(metavar="SLIT", help="A line, box or ellipse, as a region file or text.")],
    output: FitsOutput,
    of: Of = "data",
    width: Annotated[
        float | None, typer.Option(metavar="PIXELS", help="Average across this. Default: the box's width, or 1.")
    ] = None,
    subtract: Subtract = None,
    band: Band = None,
    line: Line = None,
    systemic: Systemic = None,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """A position-velocity cut of the data, of a component or of the residual."""
    from unweave.core.products.pv_cut import pv_cut

    result, asked = _opened(file, systemic, [output], [slit], overwrite), {"subtract": subtract, "band": band}
    _write(pv_cut, file, result, output, overwrite, quiet, slit=slit, of=of, width=width, line=line, **asked)


def _opened(file: Path, systemic: str | None, outputs: list[Path], inputs: list[str], overwrite: bool) -> "Result":
    """The result, once it is sure that the outputs can be written and are none of the inputs."""
    from unweave.core.analysis.field_units import with_systemic
    from unweave.core.atomic import check_writable
    from unweave.core.data.paths import expanded
    from unweave.core.products.locate import refuse_inputs
    from unweave.core.products.result_file import load_result

    result = with_systemic(load_result(file), systemic)
    refuse_inputs(outputs, [file, *inputs])
    refuse_inputs(outputs, result.recipe)
    for path in outputs:
        check_writable(expanded(path), overwrite=overwrite)
    return result


def _write(
    make: Callable[..., Any], file: Path, result: "Result", output: Path, overwrite: bool, quiet: bool, **asked: Any
) -> None:
    from unweave.app.cli import terminal
    from unweave.core.analysis.parts import Part
    from unweave.core.products.kinematics import save_hdus
    from unweave.core.products.locate import refuse_inputs, source_files
    from unweave.core.products.reloading import reload_cube

    with terminal.progress_bar(quiet=quiet) as bar:
        needed = Part.read(result, asked["of"], asked["subtract"]).needs_data
        cube = reload_cube(result, file, bar.step("Reading")) if needed else None
        if cube is not None and cube.source is not None:  # Its files may have moved.
            refuse_inputs([output], source_files(cube.source))
        save_hdus(make(cube, result, progress=bar.step("Measuring"), **asked), output, overwrite=overwrite)
    if not quiet:
        terminal.say(f"Wrote {output}")
