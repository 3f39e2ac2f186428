"""`unweave fluxes`."""

from pathlib import Path
from typing import Annotated

import typer

from unweave.app.cli.options import Overwrite


def fluxes(
    file: Annotated[Path, typer.Argument(metavar="RESULT", help="A result file of a run with an ARF.")],
    band: Annotated[
        str | None, typer.Option(metavar="LO:HI", help="Such as 2:10keV. Default: the band of the data.")
    ] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="Also write the table, as .ecsv or .csv.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Give photon and energy fluxes in a band, and XSPEC's norms."""
    from unweave.app.cli import terminal
    from unweave.core.analysis import flux_table
    from unweave.core.products.flux_exports import flux_remarks, flux_rows, save_fluxes
    from unweave.core.products.locate import refuse_inputs
    from unweave.core.products.result_file import load_result

    result = load_result(file)
    table = flux_table.fluxes(result, band)
    if output is not None:
        refuse_inputs([output], [file])
        refuse_inputs([output], result.recipe)
        save_fluxes(table, output, overwrite=overwrite)
    terminal.table(flux_rows(table))
    terminal.notes(flux_remarks(table))
