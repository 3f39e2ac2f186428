"""What moment maps and position-velocity cuts share: their cube, their channels, and those channels' velocities."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import astropy.units as u
import numpy as np
from astropy.io import fits
from numpy.typing import ArrayLike

from unweave.core.analysis.as_separated import as_separated
from unweave.core.analysis.field_units import systemic_of, velocities
from unweave.core.analysis.parts import Part, Term, Terms
from unweave.core.arrays import Ints
from unweave.core.atomic import replacing
from unweave.core.data.bands import channels_in, parse_band, split_quantity
from unweave.core.data.cube import Cube
from unweave.core.data.doppler import LIGHT_SPEED, Doppler
from unweave.core.data.paths import expanded
from unweave.core.data.spectral import SpectralAxis
from unweave.core.data.units import parse_unit
from unweave.core.errors import InputError
from unweave.core.products import headers
from unweave.core.products.reloading import reload_cube
from unweave.core.separation.mapping.fitted import check_shape
from unweave.core.separation.result import Result

_VELOCITY_TYPES = {"radio": "VRAD", "optical": "VOPT", "relativistic": "VELO"}


@dataclass(frozen=True, eq=False)
class Slab:
    """Some ``channels`` of a ``part`` of the data. ``axis`` is theirs: in km/s if there is a ``doppler``."""

    cube: Cube | None
    result: Result
    part: Part
    channels: Ints
    axis: SpectralAxis
    doppler: Doppler | None

    @classmethod
    def of(
        cls, cube: Cube | ArrayLike | None, result: Result, of: Term, subtract: Terms, band: str | None, line: Any
    ) -> Self:
        """From a user's arguments. Without a `cube`, the input is read again if it is needed."""
        if not isinstance(result, Result):
            raise InputError("Give the cube, or None, and then its result.")
        part, axis, doppler = Part.read(result, of, subtract), result.spectral, _doppler(result, line)
        if doppler is not None:
            centres, *ends = (doppler.slope * (one.value - doppler.zero) for one in (axis.centers, axis.lo, axis.hi))
            lo, hi = np.sort(ends, axis=0) * (u.km / u.s)
            axis = SpectralAxis(centres * (u.km / u.s), lo, hi, "velocity", axis.rest_frequency)
        channels: Ints = np.arange(len(axis))
        if band is not None and not isinstance(band, str):
            raise InputError('Give the band as text, such as "-300:300km/s" or "6550:6580Angstrom".')
        if band is not None:
            typed_on = axis if "m/s" in band.replace(" ", "") else result.spectral
            channels = channels_in(parse_band(band, typed_on), typed_on)
        data = None
        if part.needs_data:
            data = reload_cube(result) if cube is None else as_separated(cube, result)
            check_shape(data, result)
        return cls(data, result, part, channels, axis.take(channels), doppler)

    @property
    def velocity_type(self) -> str:
        """The FITS name of the velocities' convention."""
        return _VELOCITY_TYPES[self.doppler.convention] if self.doppler else ""

    def describe(self, header: fits.Header, meaning: str) -> None:
        """Say what the values are of, and where their velocities count from."""
        seen, systemic = self.result.observation, systemic_of(self.result)
        if seen.spectral_frame:
            headers.set_text(header, "SPECSYS", seen.spectral_frame)
        words = f"{meaning} of {self.part.title(self.result)}"
        words += f", from {self.axis.lo.min():.6g} to {self.axis.hi.max():.6g}."
        if self.doppler is not None:
            zero = self.result.spectral.unit
            words += f" Velocities follow the {self.doppler.convention} convention, and are 0 at "
            words += f"{self.doppler.zero:.10g} {zero}" + f" (systemic: {systemic})" * bool(systemic) + "."
        headers.add_comment(header, words)


def _doppler(result: Result, line: Any) -> Doppler | None:
    """How the channels become km/s. `line` is the rest wavelength, frequency or energy, or None for the cube's own.

    With a systemic velocity or redshift, velocities are relative to the source's.
    """
    if line is None:
        return velocities(result)
    axis, systemic = result.spectral, systemic_of(result)
    value, name = split_quantity(str(line)) or (0.0, "")
    unit = parse_unit(name) if name else axis.unit
    if value <= 0 or unit is None:
        raise InputError(f"The line {str(line)[:40]!r} cannot be read. Give its place at rest, as in 6562.8Angstrom.")
    if axis.kind in ("velocity", "channel"):
        raise InputError(
            f"The channels are {'velocities' if axis.kind == 'velocity' else 'only numbered'}. Leave out --line."
        )
    rest = axis.convert(value * unit, axis.unit)
    if axis.kind == "frequency":
        found = velocities(replace(result, spectral=replace(axis, rest_frequency=rest)))
    elif "wavelength" in axis.kind:
        zero = rest.value * (1 + (systemic.redshift if systemic else 0))
        found = Doppler(LIGHT_SPEED / zero, zero, "optical")
    else:
        zero = rest.value / (1 + (systemic.redshift if systemic else 0))
        found = Doppler(-LIGHT_SPEED / zero, zero, "radio")
    if found is None or not 0.9 * axis.lo.value.min() < found.zero < 1.1 * axis.hi.value.max():
        raise InputError(
            f"The line at {rest:.6g} lies far from the channels, {axis.lo.min():.6g} to {axis.hi.max():.6g}. "
            "Check its unit, or give the source's redshift (--systemic z=…)."
        )
    return found


def save_hdus(hdus: fits.HDUList, path: Path, *, overwrite: bool) -> None:
    with replacing(expanded(path), overwrite=overwrite) as scratch:
        headers.write_fits(list(hdus), scratch)
