"""Photon and energy fluxes of a result's components and point sources, as a table."""

from typing import TYPE_CHECKING, Any

import astropy.units as u
import numpy as np

from unweave.core.analysis.measurement import Meter, Reading
from unweave.core.data.bands import parse_ranges
from unweave.core.errors import InputError
from unweave.core.notes import typed
from unweave.core.separation.physical.conversion import QUANTITIES, Modelled, component_conversion, telescope_of
from unweave.core.separation.physical.sky import ENERGY_FLUX_UNIT, PHOTON_FLUX_UNIT, component_fluxes, point_fluxes
from unweave.core.separation.physical.telescope import Band
from unweave.core.separation.report import WRONG_MODEL
from unweave.core.separation.result import Result

if TYPE_CHECKING:
    from astropy.table import Table

UNITS = dict(zip(QUANTITIES, (PHOTON_FLUX_UNIT, ENERGY_FLUX_UNIT) * 2, strict=False))
# Channels seldom end on round energies. A band may pass them by this factor and still count as seen.
_SLACK = 1.03
# The codes of the notes that bear on what a count stands for.
_OF_THE_SCALE = ("response", "response-date", "exposure")


def fluxes(result: Result, band: Any = None) -> "Table":
    """Give the photon and energy flux of each component and each point source, with 1σ errors.

    Parameters
    ----------
    result
        A run on counts with an effective area and an exposure time.
    band
        Text such as ``"2:10keV"``, or two energies as quantities. The default is the band of the data.

    Returns
    -------
    astropy.table.Table
        A component that is held to a physical family also has unabsorbed fluxes and XSPEC's ``norm``, and is
        extrapolated beyond the data. The columns ``method`` and ``note`` say how each row was found. What is not known
        is NaN.
    """
    from astropy.table import Table

    chosen = read_band(result, band)
    beyond = is_extrapolated(result, chosen)
    meter = Meter(result)
    readings = meter.read(np.flatnonzero(meter.field))
    rows = [_component_row(result, index, reading, chosen, beyond) for index, reading in enumerate(readings)]
    for index, found in enumerate(zip(*point_fluxes(result, chosen), strict=True)):
        rows.append(_row("point", index, f"point {index}", *found, "model-free", "", [], refused=beyond))
    if beyond and all(row["method"] == "model-free" for row in rows):
        raise InputError(
            f"The data cover {band_text(result)}, and only a model can tell the flux in {band_text(result, chosen)}. "
            "Choose a band within the data's, or give a component a model (--model)."
        )
    table = Table(rows, units={name + end: unit for name, unit in UNITS.items() for end in ("", "_error")})
    table.meta.update(band=band_text(result, chosen), band_kev=list(chosen), extrapolated=beyond)
    table.meta["warnings"] = [
        str(note) for note in typed(result.notes) if note.severity == "warning" and note.code in _OF_THE_SCALE
    ]
    return table


def read_band(result: Result, band: Any) -> Band:
    """A user's band in keV. Plain numbers are in the unit of the result's channels, and None is the data's band."""
    telescope = telescope_of(result)
    if band is None:
        return telescope.band
    ranges = parse_ranges(band, "the band") if isinstance(band, str) else [band]
    try:
        ((first, last),) = ranges
        ends = [u.Quantity(end) for end in (first, last)]
        unit = next((end.unit for end in ends if end.unit != u.one), result.spectral.unit)
        with np.errstate(divide="ignore"):
            lo, hi = (float((end * unit if end.unit == u.one else end).to_value(u.keV, u.spectral())) for end in ends)
    except (TypeError, ValueError):
        raise InputError(f"The band is one range of energies, such as 2:10keV, and not {band}.") from None
    lo, hi = (lo, hi) if unit.is_equivalent((u.keV, u.Hz)) else (hi, lo)
    if not 0 < lo < hi:
        raise InputError(f"The band {band} must run from a positive LO to a higher HI, as in 2:10keV.")
    if lo < telescope.edges[0] or hi > telescope.edges[-1]:
        raise InputError(f"The band {band} lies too far from the data's, {band_text(result)}. Check its unit.")
    return lo, hi


def band_text(result: Result, band: Band | None = None) -> str:
    """As in "0.5 to 8 keV", in the unit of the result's channels. The default is the data's band."""
    unit = result.spectral.unit
    lo, hi = u.keV.to(unit, band or telescope_of(result).band)
    return f"{float(f'{lo:.4g}'):g} to {float(f'{hi:.4g}'):g} {unit}"


def is_extrapolated(result: Result, band: Band) -> bool:
    first, last = telescope_of(result).band
    return band[0] * _SLACK < first or band[1] > last * _SLACK


def _component_row(result: Result, index: int, reading: Reading, band: Band, beyond: bool) -> dict[str, Any]:
    conversion, fit = component_conversion(result, index), result.components[index]
    # A reading lacks what its parameter maps do not show. The stated values and errors then stand in.
    values = reading.values if np.isfinite([*reading.values, *reading.errors]).all() else None
    found = component_fluxes(result, index, band, values=values, covariance=reading.covariance)
    notes = ["This run has no errors."] if fit.flux_error is None else []
    if not isinstance(conversion, Modelled):
        notes += [f"Model-free, since {conversion.reason}."] if conversion.reason else []
        return _row("component", index, fit.name, *found, "model-free", "", notes, refused=beyond)
    notes += [f"Extrapolated: the data cover {band_text(result)}."] if beyond else []
    if conversion.correction is not None:
        notes.append("The model gave way to the data. The fluxes follow the data, and the norm matches their counts.")
    if (fit.distance or 0.0) > WRONG_MODEL:
        notes.append("The model fits poorly, so do not trust its norm, its unabsorbed fluxes or an extrapolation.")
    if bound := ", ".join(one.name for one in fit.parameters if one.at_edge):
        notes.append(f"The norm and the unabsorbed fluxes hold only for {bound} at the end of its range.")
    emits = np.flatnonzero(conversion.emission.unabsorbed.any(axis=0))
    first, last = conversion.telescope.edges[[emits[0], emits[-1] + 1]]
    if conversion.emission.bounded and (band[0] * _SLACK < first or band[1] > last * _SLACK):
        notes.append(f"A lower limit: the model is zero outside {band_text(result, (first, last))}.")
    return _row("component", index, fit.name, *found, "model", conversion.emission.norm, notes)


def _row(
    kind: str,
    index: int,
    name: str,
    values: Any,
    errors: Any,
    method: str,
    norm: str,
    notes: list[str],
    *,
    refused: bool = False,
) -> dict[str, Any]:
    row: dict[str, Any] = {"kind": kind, "index": index, "name": name}
    for quantity, value, error in zip(QUANTITIES, values, errors, strict=True):
        row[quantity], row[f"{quantity}_error"] = (np.nan, np.nan) if refused else (value, error)
    notes = ["The band reaches beyond the data, where only a model can tell the flux."] if refused else notes
    return row | {"norm_meaning": norm, "method": method, "note": " ".join(notes)}
