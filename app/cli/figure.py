"""`unweave figure`."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from unweave.app.cli.options import Overwrite, indices


def figure(
    file: Annotated[Path, typer.Argument(metavar="RESULT", help="A result file.")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FIGURE", help="A .pdf, .svg or .png file.")],
    layout: Annotated[
        Literal["overview", "maps", "spectra", "rgb", "parameters", "lines", "significance"],
        typer.Option(help="An overview has maps above spectra."),
    ] = "overview",
    components: Annotated[
        str | None, typer.Option(metavar="I,J,K", help="Which to show, in order. For rgb: red, green, blue.")
    ] = None,
    width: Annotated[
        str | None, typer.Option(metavar="single|double|MM", help="One column of a journal (88 mm), or two (180 mm).")
    ] = None,
    denoised: Annotated[bool, typer.Option("--denoised/--raw", help="Which maps to show.")] = True,
    sky: Annotated[
        bool | None,
        typer.Option("--sky/--detected", help="Maps without the exposure and the PSF. Default: if the area is known."),
    ] = None,
    stretch: Annotated[Literal["asinh", "linear", "sqrt", "log"], typer.Option(help="The maps' stretch.")] = "asinh",
    limits: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[PANEL=]LO:HI",
            help="In the map's own unit. PANEL is an index, a parameter, or x or y of the spectra. May be repeated.",
        ),
    ] = None,
    colour_map: Annotated[
        list[str] | None,
        typer.Option(
            "--colour-map", "--cmap", metavar="[PANEL=]NAME", help="One of matplotlib's, or own. May be repeated."
        ),
    ] = None,
    crop: Annotated[
        str | None, typer.Option(metavar="X0:X1,Y0:Y1|FILE", help="Pixels from 0, or the box around a region.")
    ] = None,
    smoothing: Annotated[float, typer.Option(metavar="PIXELS", help="The σ of a Gaussian over the flux maps.")] = 0.0,
    min_snr: Annotated[
        float,
        typer.Option(metavar="N", help="Blank parameter maps where their component is below this signal to noise."),
    ] = 0.0,
    contours: Annotated[
        str | None, typer.Option(metavar="INDEX|data|FILE", help="Contours of a component, the data or a FITS image.")
    ] = None,
    levels: Annotated[
        str | None, typer.Option(metavar="A,B,C", help="Their levels: values, or shares of the peak such as 50%.")
    ] = None,
    beam: Annotated[
        str | None, typer.Option(metavar="MAJOR,MINOR,PA|none", help="The beam to draw. Default: the result's.")
    ] = None,
    points: Annotated[bool, typer.Option("--points/--no-points", help="Ring the point sources.")] = True,
    regions: Annotated[
        str | None, typer.Option("--regions", "--region", metavar="FILE", help="Outline and name these on the maps.")
    ] = None,
    systemic: Annotated[
        str | None,
        typer.Option(metavar="KM/S|z=Z|none", help="What velocities are counted from. Default: the result's."),
    ] = None,
    dpi: Annotated[int, typer.Option(metavar="N", help="The resolution of a PNG.")] = 200,
    overwrite: Overwrite = False,
) -> None:
    """Draw a result for publication, and print the sentences for its caption."""
    from unweave.app.cli import terminal
    from unweave.core.products.figure import save_figure
    from unweave.core.products.figure_options import by_panel
    from unweave.core.products.locate import refuse_inputs
    from unweave.core.products.result_file import load_result

    shown = indices(components)
    refuse_inputs([output], [file, regions or ""])
    caption = save_figure(
        load_result(file),
        output,
        layout=layout,
        components=shown,
        denoised=denoised,
        stretch=stretch,
        dpi=dpi,
        overwrite=overwrite,
        width=width,
        sky=sky,
        limits=by_panel(limits or ()),
        colour_map=by_panel(colour_map or ()),
        crop=crop,
        smoothing=smoothing,
        min_snr=min_snr,
        contours=contours,
        levels=levels,
        beam=True if beam is None else beam,
        points=points,
        regions=regions,
        systemic=systemic,
    )
    terminal.say(f"The figure is in {output}")
    if caption:
        terminal.say(f"For its caption: {caption}")
