"""XSPEC table models (OGIP 92-009)."""

import itertools
import warnings
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from unweave.core.arrays import Floats
from unweave.core.data.limits import memory_budget
from unweave.core.errors import InputError
from unweave.core.io.files import InputFile
from unweave.core.models.families.base import Values
from unweave.core.models.families.resampling import rebin_shifted
from unweave.core.models.parameter import Parameter
from unweave.core.unpacked import check_archive


@dataclass(frozen=True, eq=False)
class TableParameter:
    """``default`` is the tabulated range, or the initial value when the table freezes the parameter."""

    default: Parameter
    initial: float
    allowed: tuple[float, float]
    nodes: Floats
    log: bool


@dataclass(frozen=True, eq=False)
class XspecTable:
    """``spectra`` is (*grid, 1 + additive parameters, energies): photons per bin, or factors when not ``additive``."""

    interpolated: tuple[TableParameter, ...]
    added: tuple[TableParameter, ...]
    lo: Floats
    hi: Floats
    spectra: Floats
    additive: bool
    outside: tuple[float, float]

    def on_bins(self, values: Values, redshift: Floats, lo: Floats, hi: Floats) -> Floats:
        """(m, bins): photons in each bin, or the mean factor over it. As in XSPEC, time dilation thins the photons."""
        rest, stretch = self._at(values, len(redshift)), 1 / (1 + redshift)
        if self.additive:
            return rebin_shifted(self.lo, self.hi, rest * stretch[:, None], stretch, lo, hi)
        inside = rebin_shifted(self.lo, self.hi, rest * (self.hi - self.lo) * stretch[:, None], stretch, lo, hi)
        below = np.clip(self.lo.min() * stretch[:, None], lo, hi) - lo
        above = hi - np.clip(self.hi.max() * stretch[:, None], lo, hi)
        return np.asarray((inside + self.outside[0] * below + self.outside[1] * above) / (hi - lo))

    def _at(self, values: Values, count: int) -> Floats:
        """Multilinear interpolation, as in XSPEC."""
        sides = []
        for parameter in self.interpolated:
            nodes, value = parameter.nodes, values[parameter.default.name]
            below = np.clip(np.searchsorted(nodes, value, side="right") - 1, 0, max(len(nodes) - 2, 0))
            above = np.minimum(below + 1, len(nodes) - 1)
            points = np.array([nodes[below], value, nodes[above]])
            if parameter.log:
                points = np.where(points[0] > 0, np.log(np.maximum(points, 1e-300)), points)
            share = (points[1] - points[0]) / np.maximum(points[2] - points[0], 1e-300) * (above > below)
            sides.append(((below, 1 - share), (above, share)))
        mix = np.column_stack([np.ones(count), *(values[parameter.default.name] for parameter in self.added)])
        total = np.zeros((count, len(self.lo)))
        for corner in itertools.product(*sides):
            weight = np.prod([side[1] for side in corner], axis=0)
            if weight.any():
                total += ((weight[:, None] * mix)[:, None] @ self.spectra[tuple(side[0] for side in corner)])[:, 0]
        return total


def read_table(path: Path, prefix: str = "") -> XspecTable:
    """Read a table model. `prefix` goes before each parameter's name."""
    if not path.is_file():
        raise InputError(f"The file {path} does not exist. Check its name.")
    if not path.stat().st_size:
        raise _no_table(path, "it is empty")
    file = InputFile(path)
    if file.format == "npz":  # astropy would unpack a zip archive whole.
        with zipfile.ZipFile(file.path) as archive:
            check_archive(archive, file.name, memory_budget())
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            file.path.open("rb") as stream,
            fits.open(stream, memmap=False) as hdus,
        ):
            return _table(hdus, prefix)
    except (OSError, LookupError, ValueError, TypeError, AttributeError, fits.VerifyError) as error:
        reason = str(error.args[-1] if error.args else error).split(". ")[0].rstrip(".")
        raise _no_table(path, reason) from None


def _no_table(path: Path, reason: str) -> InputError:
    return InputError(
        f"{path} is not a whole XSPEC table model ({reason}). It needs the extensions PARAMETERS, ENERGIES and SPECTRA."
    )


def _table(hdus: Any, prefix: str) -> XspecTable:
    header, rows, energies, spectra = hdus[0].header, *(hdus[n].data for n in ("PARAMETERS", "ENERGIES", "SPECTRA"))
    count = int(hdus["PARAMETERS"].header["NINTPARM"])
    parameters = tuple(_parameter(rows[index], prefix, interpolated=index < count) for index in range(len(rows)))
    if count < 1 or len({parameter.default.name.lower() for parameter in parameters}) < len(parameters):
        raise ValueError("its parameters are missing, or share a name")
    grid = tuple(len(parameter.nodes) for parameter in parameters[:count])
    if len(spectra) != np.prod(grid):
        raise ValueError(f"it has {len(spectra)} spectra for {np.prod(grid)} grid points")
    names = ["INTPSPEC", *(f"ADDSP{index + 1:03d}" for index in range(len(rows) - count))]
    values = np.stack([np.asarray(spectra[name], np.float32) for name in names], axis=1)
    # Rows are placed by their own parameter values, whatever their order.
    stated = np.asarray(spectra["PARAMVAL"], float).reshape(len(spectra), -1)
    places = [np.abs(stated[:, [axis]] - parameters[axis].nodes).argmin(axis=1) for axis in range(count)]
    flat = np.ravel_multi_index(places, grid)
    lo, hi = (np.asarray(energies[name], float) for name in ("ENERG_LO", "ENERG_HI"))
    if len(np.unique(flat)) < len(flat) or not np.isfinite(values).all() or not (lo < hi).all():
        raise ValueError("its grid has holes, NaNs or empty energy bins")
    return XspecTable(
        parameters[:count],
        parameters[count:],
        lo,
        hi,
        values[np.argsort(flat)].reshape(*grid, len(names), len(lo)),
        header.get("ADDMODEL", True) not in (False, "F"),
        (float(header.get("LOELIMIT", 1)), float(header.get("HIELIMIT", 1))),
    )


def _parameter(row: Any, prefix: str, *, interpolated: bool) -> TableParameter:
    # Through their shortest text, single-precision values come back as they were typed.
    nodes = np.sort([float(str(value)) for value in np.atleast_1d(row["VALUE"])[: row["NUMBVALS"]]])
    initial, *hard = (float(str(row[key])) for key in ("INITIAL", "MINIMUM", "MAXIMUM"))
    allowed = (float(nodes[0]), float(nodes[-1])) if interpolated else (hard[0], hard[1])
    initial = float(np.clip(initial, *allowed))
    log = bool(interpolated and row["METHOD"] == 1)
    lo, hi = allowed if interpolated and row["DELTA"] >= 0 else (initial, initial)
    name = prefix + "_".join(str(row["NAME"]).replace("=", " ").replace(",", " ").split())
    unit = str(row["UNITS"]).strip() if "UNITS" in row.array.names else ""
    return TableParameter(
        Parameter(name=name, lo=lo, hi=hi, unit=unit, log=log and lo > 0), initial, allowed, nodes, log
    )
