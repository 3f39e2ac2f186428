"""`unweave compare`."""

from pathlib import Path
from typing import Annotated

import typer


def compare(
    first: Annotated[Path, typer.Argument(metavar="RESULT", help="A result file.")],
    second: Annotated[Path, typer.Argument(metavar="OTHER", help="The result to compare it with.")],
) -> None:
    """Show two results' quality of fit, fluxes and parameters, and the settings that differ."""
    from unweave.app.cli import terminal
    from unweave.core.products import comparison
    from unweave.core.products.result_file import load_result

    found = comparison.compare(load_result(first), load_result(second))
    terminal.table([("", str(first), str(second)), *found.rows()])
