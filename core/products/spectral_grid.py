"""The spectral axis of a cube that is written: evenly stepped if it can be, since few programs read any other."""

from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np
from astropy.io import fits
from scipy import sparse

from unweave.core.arrays import Floats, Ints
from unweave.core.data.spectral import SpectralAxis
from unweave.core.data.units import unit_text

# The FITS type of each kind of axis.
_TYPES = {"energy": "ENER", "wavelength": "WAVE", "air wavelength": "AWAV", "frequency": "FREQ", "velocity": "VRAD"}
_TYPES["wavenumber"] = "WAVN"
_MOST_PLANES = 2**15
# In channels: how far a centre may lie from its place on an even axis. Tables in single precision need this much.
_TOLERANCE = 2e-3

Spacing = Literal["linear", "log", "table"]
Cards = dict[str, str | float]


@dataclass(frozen=True, eq=False)
class SpectralGrid:
    """The ``axis`` of a file's planes. ``matrix`` (planes, channels) makes them from the channels, if they differ.

    A plane whose row is empty, as between two windows of a band, is NaN.
    """

    axis: SpectralAxis
    spacing: Spacing
    matrix: Any = None
    resampled: bool = False

    @classmethod
    def of(cls, axis: SpectralAxis, *, density: bool = True, regular: bool = False) -> Self:
        """With `regular`, uneven channels are resampled. `density` then says that values are averaged, not added."""
        centres = np.asarray(axis.centers.value, float)
        if (places := _even_places(centres)) is not None:
            return cls._filled(axis, places, "linear")
        if axis.kind != "energy" and axis.lo.value.min() > 0 and (places := _even_places(np.log(centres))) is not None:
            return cls._filled(axis, places, "log")
        return cls._resampled(axis, density) if regular else cls(axis, "table")

    @classmethod
    def _filled(cls, axis: SpectralAxis, places: Ints, spacing: Spacing) -> Self:
        """The even axis with the channels at these `places`, and blank planes in the gaps between them."""
        if places[-1] == len(axis) - 1:
            return cls(axis, spacing)
        planes = np.arange(places[-1] + 1)
        centres, lo, hi = (
            np.exp(np.interp(planes, places, np.log(part))) if spacing == "log" else np.interp(planes, places, part)
            for part in (axis.centers.value, axis.lo.value, axis.hi.value)
        )
        filled = SpectralAxis(centres * axis.unit, lo * axis.unit, hi * axis.unit, axis.kind, axis.rest_frequency)
        return cls(filled, spacing, sparse.csr_array((np.ones(len(axis)), (places, np.arange(len(axis))))))

    @classmethod
    def _resampled(cls, axis: SpectralAxis, density: bool) -> Self:
        """The even axis of the median width, onto which channels are rebinned by their overlaps. The flux is kept."""
        lo, hi = np.asarray(axis.lo.value, float), np.asarray(axis.hi.value, float)
        count = int(np.clip(round((hi.max() - lo.min()) / np.median(hi - lo)), 1, _MOST_PLANES))
        edges, step = np.linspace(lo.min(), hi.max(), count + 1, retstep=True)
        first, last = np.searchsorted(edges, lo, "right") - 1, np.minimum(np.searchsorted(edges, hi), count)
        channels = np.repeat(np.arange(len(axis)), last - first)
        planes = np.concatenate([np.arange(*ends) for ends in zip(first, last, strict=True)])
        overlaps = np.minimum(hi[channels], edges[planes + 1]) - np.maximum(lo[channels], edges[planes])
        # Where channels overlap each other, a density is their mean. At a window's end it is spread, to keep the flux.
        sizes = np.maximum(np.bincount(planes, overlaps)[planes], step) if density else (hi - lo)[channels]
        kept = overlaps > 1e-9 * step
        matrix = sparse.csr_array(((overlaps / sizes)[kept], (planes[kept], channels[kept])), (count, len(axis)))
        even = SpectralAxis.from_edges(edges[:-1], edges[1:], axis.unit, axis.kind)
        return cls(SpectralAxis(even.centers, even.lo, even.hi, axis.kind, axis.rest_frequency), "linear", matrix, True)

    def planes(self, values: Floats, power: int = 1) -> Floats:
        """(planes, k) from (channels, k) values. Variances take a `power` of 2."""
        if self.matrix is None:
            return values
        return np.where(np.diff(self.matrix.indptr)[:, None] > 0, self.matrix.power(power) @ values, np.nan)

    def wcs(self, velocity_type: str, number: int = 3) -> tuple[Cards, list[fits.BinTableHDU]]:
        """The cards of the FITS axis with this `number`, and the tables that go with them."""
        axis = self.axis
        centres, unit = np.asarray(axis.centers.value, float), unit_text(axis.unit)
        kind = velocity_type if axis.kind == "velocity" and velocity_type else _TYPES.get(axis.kind, "CHANNEL")
        step = (centres[-1] - centres[0]) / (len(centres) - 1) if len(centres) > 1 else axis.widths.value[0]
        own: Cards = {"CTYPE{}": kind, "CUNIT{}": unit, "CRPIX{}": 1.0, "CRVAL{}": centres[0], "CDELT{}": step}
        tables = []
        if axis.kind == "energy":  # X-ray and gamma-ray programs look here first.
            columns = [
                fits.Column("CHANNEL", "J", array=np.arange(1, len(axis) + 1)),
                fits.Column("E_MIN", "D", unit, array=axis.lo.value),
                fits.Column("E_MAX", "D", unit, array=axis.hi.value),
            ]
            tables.append(fits.BinTableHDU.from_columns(columns, name="EBOUNDS"))
        if self.spacing == "log":
            step = centres[0] * np.log(centres[-1] / centres[0]) / (len(centres) - 1)
            own |= {"CTYPE{}": f"{kind[:4]}-LOG", "CDELT{}": step}
        elif self.spacing == "table":
            own |= {"CTYPE{}": f"{kind[:4]}-TAB", "CRVAL{}": 1.0, "CDELT{}": 1.0}
            own |= {"PS{}_0": "WCS-TAB", "PS{}_1": "COORDS"}
            values, count = centres.reshape(1, -1, 1), len(centres)
            column = fits.Column("COORDS", f"{count}D", unit or None, dim=f"(1,{count})", array=values)
            tables.append(fits.BinTableHDU.from_columns([column], name="WCS-TAB"))
        cards = {key.format(number): value for key, value in own.items()}
        if axis.rest_frequency is not None:
            cards["RESTFRQ"] = float(axis.rest_frequency.to_value("Hz"))
        return cards, tables


def _even_places(centres: Floats) -> Ints | None:
    """Each centre's place on an evenly stepped axis that starts at the first, if there is one."""
    if len(centres) < 2:
        return np.zeros(1, int)
    steps = np.diff(centres) * np.sign(centres[-1] - centres[0])
    if steps.min() <= 0:
        return None
    adjacent = steps < 1.5 * steps.min()
    places = np.append(0, np.cumsum(np.rint(steps / steps[adjacent].mean())))
    # Gaps must be the exception: any few numbers lie on a fine enough grid.
    if adjacent.mean() < 0.5 or places[-1] >= max(_MOST_PLANES, len(centres)):
        return None
    found = (centres - centres[0]) / (centres[-1] - centres[0]) * places[-1]
    return places.astype(int) if np.abs(found - places).max() < _TOLERANCE else None
