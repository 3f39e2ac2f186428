"""Unweave's Python interface.

The names in ``__all__`` are the whole public interface. The subpackages are private, and may change.
They are imported on first use, so that the window and ``--help`` start without SciPy or astropy.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # for editors and type checkers, which cannot follow __getattr__
    from unweave.core.analysis.flux_table import fluxes as fluxes
    from unweave.core.analysis.verdict import verdict as verdict
    from unweave.core.data.cube import Cube as Cube
    from unweave.core.errors import InputError as InputError
    from unweave.core.io.load import load as load
    from unweave.core.models.library import family_model as family_model
    from unweave.core.models.model import SpectrumModel as SpectrumModel
    from unweave.core.models.storage import load_model as load_model
    from unweave.core.models.storage import save_model as save_model
    from unweave.core.models.training import train_model as train_model
    from unweave.core.products.comparison import compare as compare
    from unweave.core.products.cubes import expected as expected
    from unweave.core.products.export import export as export
    from unweave.core.products.figure import save_figure as save_figure
    from unweave.core.products.measure import measure as measure
    from unweave.core.products.measure_files import save_table as save_table
    from unweave.core.products.moments import moments as moments
    from unweave.core.products.pv_cut import pv_cut as pv_cut
    from unweave.core.products.rerun import rerun as rerun
    from unweave.core.products.result_file import load_result as load_result
    from unweave.core.products.result_file import save_result as save_result
    from unweave.core.separation.api import separate as separate
    from unweave.core.separation.result import Result as Result

_HOMES = {
    "Cube": "data.cube",
    "InputError": "errors",
    "Result": "separation.result",
    "SpectrumModel": "models.model",
    "compare": "products.comparison",
    "expected": "products.cubes",
    "export": "products.export",
    "family_model": "models.library",
    "fluxes": "analysis.flux_table",
    "load": "io.load",
    "load_model": "models.storage",
    "load_result": "products.result_file",
    "measure": "products.measure",
    "moments": "products.moments",
    "pv_cut": "products.pv_cut",
    "rerun": "products.rerun",
    "save_figure": "products.figure",
    "save_model": "models.storage",
    "save_result": "products.result_file",
    "save_table": "products.measure_files",
    "separate": "separation.api",
    "train_model": "models.training",
    "verdict": "analysis.verdict",
}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
