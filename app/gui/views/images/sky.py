"""Sky coordinates of an image: the readout, the grid, the compass and the scale."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from unweave.core.arrays import Floats

if TYPE_CHECKING:
    from astropy.wcs import WCS

_SIXTIES = np.array([1, 2, 5, 10, 15, 20, 30])
_FRACTIONS = np.outer([1e-4, 1e-3, 1e-2, 0.1], [1, 2, 5]).ravel()
# Round angles, in degrees.
ARC_STEPS = np.concatenate([_FRACTIONS / 3600, _SIXTIES / 3600, _SIXTIES / 60, _SIXTIES, [45, 90]])
HOUR_STEPS = np.concatenate([_FRACTIONS / 240, _SIXTIES / 240, _SIXTIES / 4, [15, 30, 45, 90]])
DECIMAL_STEPS = np.concatenate([_FRACTIONS / 1e4, _FRACTIONS, _SIXTIES, [45, 90]])


@dataclass(frozen=True, eq=False)
class GridLine:
    """A line of constant longitude or latitude, in pixels. NaN breaks it."""

    x: Floats
    y: Floats
    label: str
    meridian: bool


class Sky:
    """A celestial WCS, in its own frame. Angles are in degrees."""

    def __init__(self, wcs: WCS) -> None:
        self.wcs = wcs
        self._order = slice(None, None, 1 if wcs.wcs.lng == 0 else -1)
        kind = wcs.wcs.lngtyp.strip()
        self.equatorial = kind == "RA"
        self.names = {"RA": ("RA", "Dec"), "GLON": ("l", "b")}.get(kind, ("lon", "lat"))
        self.frame = {"RA": wcs.wcs.radesys, "GLON": "Galactic"}.get(kind, "")

    @property
    def swappable(self) -> bool:
        return self.frame in ("ICRS", "FK5", "FK4", "Galactic")

    def world(self, x: ArrayLike, y: ArrayLike) -> tuple[Floats, Floats]:
        lon, lat = self.wcs.all_pix2world(x, y, 0)[self._order]
        return lon, lat

    def pixel(self, lon: ArrayLike, lat: ArrayLike) -> tuple[Floats, Floats]:
        x, y = self.wcs.all_world2pix(*[lon, lat][self._order], 0, quiet=True)
        return x, y

    def position(self, x: float, y: float, *, swapped: bool = False) -> str:
        """Such as "RA 15:13:55.520  Dec -59:08:08.80 (ICRS)"; empty off the sky.

        `swapped` gives Galactic coordinates on an equatorial image, and ICRS on a Galactic one.
        """
        lon, lat = map(float, self.world(x, y))
        if not np.isfinite(lon + lat):
            return ""
        equatorial, names, frame = self.equatorial, self.names, self.frame
        if swapped and self.swappable:
            equatorial, names, frame = (False, ("l", "b"), "Galactic") if equatorial else (True, ("RA", "Dec"), "ICRS")
            place = self.wcs.pixel_to_world(x, y).transform_to(frame.lower()).spherical
            lon, lat = float(place.lon.deg), float(place.lat.deg)
        if equatorial:
            texts = _sexagesimal(lon, 3, hours=True), _sexagesimal(lat, 2)
        else:
            texts = f"{lon % 360:.5f}°", f"{lat:+.5f}°"
        return f"{names[0]} {texts[0]}  {names[1]} {texts[1]}" + (f" ({frame})" if frame else "")

    def compass(self, x: float, y: float) -> tuple[Floats, Floats] | None:
        """Unit vectors, in pixels, towards rising latitude and rising longitude."""
        slopes = self._slopes(x, y)
        if slopes is None:
            return None
        east, north = np.linalg.inv(slopes).T
        return north / np.hypot(*north), east / np.hypot(*east)

    def scale_bar(self, x: float, y: float, longest: float) -> tuple[float, str] | None:
        """The length along x, at most `longest` pixels, of a round angle; and that angle's name."""
        slopes = self._slopes(x, y)
        if slopes is None:
            return None
        size = float(np.hypot(*slopes[:, 0]))
        fitting = ARC_STEPS[longest * size >= ARC_STEPS]
        if not fitting.size:
            return None
        angle = float(fitting[-1])
        factor, sign = (1, "°") if angle >= 1 else (60, "′") if angle >= 1 / 60 else (3600, "″")
        return angle / size, f"{angle * factor:g}{sign}"

    def grid(self, x0: float, x1: float, y0: float, y1: float, count: int) -> list[GridLine]:
        """At most about `count` lines each way across the given part of the image."""
        lon, lat = self.world(*np.meshgrid(np.linspace(x0, x1, 25), np.linspace(y0, y1, 25)))
        good = np.isfinite(lon + lat)
        if good.sum() < 2:
            return []
        lon, lat = np.sort(lon[good] % 360), lat[good]
        gaps = np.diff(lon, append=lon[0] + 360)
        west = lon[(gaps.argmax() + 1) % len(lon)]
        spans = [(west, west + 360 - gaps.max()) if gaps.max() > 45 else (0, 360), (lat.min(), lat.max())]
        steps = [HOUR_STEPS, ARC_STEPS] if self.equatorial else [DECIMAL_STEPS] * 2
        lines = []
        for axis in (0, 1):
            (low, high), (start, end) = spans[axis], spans[1 - axis]
            step = steps[axis][min(np.searchsorted(steps[axis], (high - low) / count), len(steps[axis]) - 1)]
            along = np.linspace(start - (end - start) / 20, end + (end - start) / 20, 120)
            for value in np.arange(np.ceil(low / step), high / step) * step:
                across = np.full_like(along, value)
                x, y = self.pixel(across, along.clip(-90, 90)) if axis == 0 else self.pixel(along, across)
                # A line that leaves by one edge of an all-sky map comes back by the other.
                x[1:][np.hypot(np.diff(x), np.diff(y)) > np.hypot(x1 - x0, y1 - y0) / 3] = np.nan
                lines.append(GridLine(x, y, self._label(value, step, axis == 0), axis == 0))
        return lines

    def _label(self, value: float, step: float, meridian: bool) -> str:
        seconds = step * (240 if meridian else 3600) if self.equatorial else step
        decimals = max(0, int(np.ceil(-np.log10(seconds) - 1e-6)))
        if not self.equatorial:
            return f"{(round(value, decimals) % 360 if meridian else value) + 0.0:.{decimals}f}°"
        text = _sexagesimal(value, decimals, hours=meridian)
        return text[:-3] if seconds > 59 and not meridian else text

    def _slopes(self, x: float, y: float) -> Floats | None:
        """Degrees (east, north) for one pixel along (x, y)."""
        lon, lat = self.world([x, x + 0.01, x], [y, y, y + 0.01])
        east = ((lon[1:] - lon[0] + 180) % 360 - 180) * np.cos(np.radians(lat[0]))
        slopes = np.array([east, lat[1:] - lat[0]]) / 0.01
        return slopes if np.isfinite(slopes).all() and np.linalg.det(slopes) else None


def _sexagesimal(degrees: float, decimals: int, *, hours: bool = False) -> str:
    from astropy.coordinates import Angle

    seconds = round(degrees * (240 if hours else 3600), decimals) + 0.0
    angle = Angle((seconds % 86400 if hours else seconds) / 3600, "hourangle" if hours else "deg")
    return str(angle.to_string(sep=":", precision=decimals, pad=True, alwayssign=not hours))
