"""How the columns of an event list become energies."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import astropy.units as u
import numpy as np

from unweave.core.arrays import Floats
from unweave.core.data.bands import split_quantity
from unweave.core.data.cube import Observation
from unweave.core.data.events import EnergyScale
from unweave.core.data.folding import Rmf
from unweave.core.data.missions import lacks_energies, mission_of
from unweave.core.data.units import parse_unit
from unweave.core.errors import AmbiguousInputError, InputError
from unweave.core.io.fits_file import Hdu

# SIGNAL is the name in lists simulated with SIXTE.
_USUAL = ("ENERGY", "SIGNAL", "PI")


@dataclass(frozen=True)
class EnergyRule:
    """How a column becomes keV. ``scale`` is set when it counts channels of one width."""

    column: str
    to_kev: Callable[[Floats], Floats]
    scale: EnergyScale | None = None
    by_rmf: bool = False


def energy_rule(hdu: Hdu, observation: Observation, given: str | None, rmf: Rmf | None, notes: list[str]) -> EnergyRule:
    """Choose how the events get their energies.

    The first that applies is taken: the `given` scale, a column with an energy unit, the mission's rule, the RMF.
    """
    name, mission = hdu.file.name, mission_of(observation)
    present: list[str] = [column for column in ("PI", "ENERGY", "PHA") if column in hdu.columns]
    measured = energy_columns(hdu)
    present = present or measured
    if lacks_energies(observation) or not present:
        reason = (
            f"{observation.instrument} has next to no spectral resolution"
            if present
            else "no PI column, and none in eV or keV"
        )
        raise InputError(f"{name} has no usable energies ({reason}), and components are told apart by their spectra.")
    if given is not None:
        scale = _parse_scale(given)
        return _scaled(
            hdu, present[0], scale, f"as given, keV = {scale.origin:g} + {scale.step:g} × {present[0]}", notes
        )
    # Where a mission's rule gives the same energies, its PI is what its responses count.
    by_rule = "PI" in present and mission.scale is not None and measured[:1] != ["ENERGY"]
    if measured and not (by_rule and any(_follows_pi(hdu, column, mission.scale) for column in measured)):
        return _from_unit(hdu, measured, notes)
    if "PI" in present and mission.scale is not None:
        return _scaled(hdu, "PI", mission.scale, f"by the rule of {mission.name}", notes)
    if present == ["ENERGY"] and mission.name == "Chandra ACIS":
        notes.append("The ENERGY column has no unit. It was read in eV, as Chandra writes it.")
        return EnergyRule("ENERGY", lambda values: values / 1000)
    channels = [column for column in present if column != "ENERGY"]
    if rmf is not None and channels:
        return _from_ebounds(hdu, rmf.channel_type if rmf.channel_type in channels else channels[0], rmf, notes)
    raise AmbiguousInputError(
        f"{name} does not say how its {present[0]} column becomes an energy, and there is no rule for "
        f"{' '.join(filter(None, (observation.telescope, observation.instrument))) or 'an unnamed instrument'}. "
        f"Give its RMF (--rmf), or --energy-scale GAIN,OFFSET for keV = OFFSET + GAIN × {present[0]}.",
        "energy_scale",
    )


def energy_columns(hdu: Hdu) -> list[str]:
    """The columns with an energy unit and values in it, the usual names first. A simulation's truth is left out."""
    found = [
        name
        for name, column in hdu.columns.items()
        if column.dtype and (column.repeat == 1 or name == "ENERGY") and not name.startswith(("MC_", "TRUE"))
        if _kev_a_unit(hdu, name) and (name in _USUAL or (hdu.sample(name) > 0).sum() > len(hdu.sample(name)) / 2)
    ]
    return sorted(found, key=lambda name: _USUAL.index(name) if name in _USUAL else len(_USUAL))


def _kev_a_unit(hdu: Hdu, column: str) -> float:
    unit = parse_unit(hdu.columns[column].unit)
    return float(unit.to(u.keV)) if unit is not None and unit.is_equivalent(u.keV) else 0


def _follows_pi(hdu: Hdu, column: str, scale: EnergyScale | None) -> bool:
    """Whether most energies in `column` agree with those that the mission's `scale` gives for PI."""
    if column == "PI" or scale is None:
        return True
    own, by_rule = hdu.sample(column) * _kev_a_unit(hdu, column), scale.origin + scale.step * hdu.sample("PI")
    return bool(np.count_nonzero(np.abs(own - by_rule) < scale.step + 0.02 * own) > len(own) / 2)


def _from_unit(hdu: Hdu, columns: list[str], notes: list[str]) -> EnergyRule:
    column, factor = columns[0], _kev_a_unit(hdu, columns[0])
    if column not in _USUAL and len(columns) > 1:
        notes.append(f"Warning: the columns {', '.join(columns)} all hold energies. The first was taken.")
    how = f"in {parse_unit(hdu.columns[column].unit)}"
    if _is_whole(hdu, column):
        return _scaled(hdu, column, EnergyScale(0, factor), how, notes)
    if column != "ENERGY":
        notes.append(f"The energies come from the {column} column, {how}.")
    return EnergyRule(column, partial(np.multiply, factor))


def _is_whole(hdu: Hdu, column: str) -> bool:
    values = hdu.sample(column)
    return not (values[np.isfinite(values)] % 1).any()


def _scaled(hdu: Hdu, column: str, scale: EnergyScale, how: str, notes: list[str]) -> EnergyRule:
    """keV = origin + step × (value + ½). The half is left out for fractional values on a scale that is not centred."""
    notes.append(f"The energies come from the {column} column, {how}.")
    whole = _is_whole(hdu, column)
    shift = 0.5 if whole or scale.centred else 0

    def to_kev(values: Floats) -> Floats:
        return np.where(values >= 0, scale.origin + scale.step * (values + shift), np.nan)

    return EnergyRule(column, to_kev, scale if whole else None)


def _from_ebounds(hdu: Hdu, column: str, rmf: Rmf, notes: list[str]) -> EnergyRule:
    notes.append(f"The energies come from the {column} column, by the EBOUNDS of {rmf.name}.")
    if {column, rmf.channel_type} == {"PI", "PHA"}:
        notes.append(
            f"Warning: {rmf.name} is for {rmf.channel_type} channels, not {column}. The energies may be wrong."
        )
    lo, hi = rmf.channel_lo, rmf.channel_hi
    step = (lo[-1] - lo[1]) / (len(lo) - 2) if len(lo) > 2 else 0
    even = step > 0 and np.allclose(np.diff(lo[1:]), step, rtol=0.01)
    step = float(f"{step:.6g}")
    scale = EnergyScale(round(lo[1] - step * (rmf.first_channel + 1), 6), step, centred=True) if even else None
    random = np.random.default_rng(0)

    def to_kev(values: Floats) -> Floats:
        place = values - rmf.first_channel
        known = (place >= 0) & (place < len(lo))
        index = np.where(known, place, 0).astype(int)
        # Uneven channels cannot be binned in whole numbers, so each event is spread over its own.
        within = 0.5 if even else random.uniform(size=len(values))
        return np.where(known, lo[index] + within * (hi - lo)[index], np.nan)

    return EnergyRule(column, to_kev, scale, by_rmf=True)


def _parse_scale(text: str) -> EnergyScale:
    numbers = []
    for part in text.split(","):
        value, name = split_quantity(part) or (np.nan, "")
        unit = parse_unit(name or "keV")
        numbers.append(float(unit.to(u.keV, value)) if unit is not None and unit.is_equivalent(u.keV) else np.nan)
    if len(numbers) > 2 or not np.isfinite(numbers).all() or numbers[0] <= 0:
        raise InputError(
            f'Cannot read "{text}" as the energy scale (--energy-scale). Write GAIN or GAIN,OFFSET in keV, '
            "such as 0.04,1.6."
        )
    return EnergyScale(numbers[1] if len(numbers) > 1 else 0, numbers[0])
