"""The PSF and energy dispersion maps of a gammapy dataset, in the format of the GADF's sky maps."""

from dataclasses import dataclass
from typing import Self

import astropy.units as u
import numpy as np
from astropy.wcs import WCS

from unweave.core.arrays import Floats
from unweave.core.data.sky import transfer
from unweave.core.data.units import parse_unit
from unweave.core.errors import InputError
from unweave.core.io.files import damaged
from unweave.core.io.fits_file import Hdu
from unweave.core.io.sky_header import image_wcs

# The columns of a BANDS table that hold the edges of each kind of axis, and the unit that it is kept in.
_AXES = {
    "true": (("ENERGY_TRUE",), u.keV),
    "channel": (("E", "ENERGY"), u.keV),
    "radius": (("RAD", "THETA"), u.deg),
    "migra": (("MIGRA",), u.one),
}


@dataclass(frozen=True, eq=False)
class Axis:
    """Bins of ``kind`` "true" or "channel" (energies in keV), "radius" (degrees) or "migra" (a ratio of energies)."""

    kind: str
    lo: Floats
    hi: Floats


@dataclass(frozen=True, eq=False)
class IrfMap:
    """``values`` is (energies, other, ny, nx). A map without ``wcs`` holds one place, which stands for the field."""

    energies: Axis
    other: Axis
    values: Floats
    wcs: WCS | None

    @classmethod
    def read(cls, hdus: list[Hdu], hdu: Hdu) -> Self:
        name = hdu.file.name
        wanted = hdu.header.text("BANDSHDU").upper() or f"{hdu.name}_BANDS"
        bands = next((each for each in hdus if each.name == wanted and each.is_table), None)
        if bands is None or not bands.header.text("AXCOLS2") or bands.header.text("AXCOLS3"):
            raise InputError(f"The {hdu.name} of {name} is not a map with two axes. Write it again with gammapy.")
        other, energies = (_axis(bands, bands.header.text(f"AXCOLS{number}")) for number in (1, 2))
        values = hdu.column("DATA") if hdu.is_table else hdu.image().read()
        sky = (1, 1) if hdu.is_table else hdu.shape[-2:]
        if values.size != len(energies.lo) * len(other.lo) * sky[0] * sky[1]:
            raise damaged(name, f"its {hdu.name} does not match {wanted}")
        values = np.where(np.isfinite(values), values, 0).reshape(len(energies.lo), len(other.lo), *sky)
        if energies.kind in ("radius", "migra") or other.kind == "true":
            energies, other, values = other, energies, values.swapaxes(0, 1)
        if values.min() < -0.02 * values.max() or not values.any():
            raise InputError(f"The {hdu.name} of {name} is {'negative' if values.any() else 'empty'}. Make it again.")
        return cls(energies, other, values.clip(0), None if hdu.is_table else image_wcs(hdu.header, (1, 2), []))

    def mean(self, weights: Floats, wcs: WCS | None) -> Floats:
        """(energies, other): the mean over the pixels of `wcs`, with their (ny, nx) `weights`.

        The map is interpolated bilinearly, and its places without values are left out.
        """
        ny, nx = self.values.shape[2:]
        shares = np.full((ny, nx), 1e-9 / (ny * nx))
        if self.wcs is not None and wcs is not None:
            rows, columns = np.nonzero(weights)
            x, y = np.nan_to_num(transfer(wcs, self.wcs, columns.astype(float), rows.astype(float)))
            along_y, along_x = (
                np.maximum(1 - np.abs(at.clip(0, side - 1) - np.arange(side)[:, None]), 0)
                for at, side in ((y, ny), (x, nx))
            )
            shares += along_y * weights[rows, columns] @ along_x.T
        known = np.tensordot(self.values.any(axis=1), shares, 2)
        return np.asarray(np.tensordot(self.values, shares, 2) / np.where(known > 0, known, 1)[:, None])


def _axis(bands: Hdu, columns: str) -> Axis:
    name = columns.upper().split(",")[0].removesuffix("_MIN")
    kind, (stems, wanted) = next(((kind, found) for kind, found in _AXES.items() if name in found[0]), ("", ((), None)))
    stem = next((stem for stem in stems if {f"{stem}_MIN", f"{stem}_MAX"} <= set(bands.columns)), None)
    if stem is None:
        raise InputError(f"{bands.name} of {bands.file.name} has an axis {name}, which is not one of a response.")
    unit = parse_unit(bands.columns[f"{stem}_MIN"].unit)
    if unit is None or not unit.is_equivalent(wanted):
        raise InputError(f"{stem}_MIN in {bands.name} of {bands.file.name} has no usable unit. Give it one (TUNIT).")
    edges = np.column_stack([bands.column(f"{stem}_{end}") for end in ("MIN", "MAX")])
    first = np.sort(np.unique(edges, axis=0, return_index=True)[1])
    return Axis(kind, *unit.to(wanted, edges[first].T))
