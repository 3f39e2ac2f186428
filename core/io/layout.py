"""Which axis of a FITS array is which."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from unweave.core.data.voxels import StoredArray
from unweave.core.errors import InputError
from unweave.core.io.fits_file import Hdu
from unweave.core.io.given_axes import axis_order
from unweave.core.io.header import Header
from unweave.core.io.sky_header import LATITUDE, LONGITUDE
from unweave.core.io.spectral_header import axis_kind

_STOKES = {1: "I", 2: "Q", 3: "U", 4: "V", -1: "RR", -2: "LL", -3: "RL", -4: "LR", -5: "XX", -6: "YY"}


@dataclass(frozen=True)
class Layout:
    """The FITS numbers of the channel, y and x axes (0 for none), and the plane taken along each other axis."""

    shape: tuple[int, ...]
    axes: tuple[int, int, int]
    planes: dict[int, int]

    def arrange(self, stored: StoredArray) -> StoredArray:
        """The same array, or one that broadcasts to it, as (channels, ny, nx)."""

        def view(raw: NDArray[Any]) -> NDArray[Any]:
            count = len(self.shape)
            if raw.size == np.prod(self.shape):
                raw = raw.reshape(self.shape)
            else:
                sky = [side if count - place in self.axes[1:] else 1 for place, side in enumerate(self.shape)]
                raw = np.broadcast_to(raw.reshape(sky), self.shape)
            order = [count - axis for axis in (*self.planes, *self.axes) if axis]
            arranged: NDArray[Any] = raw.transpose(order)[tuple(self.planes.values())]
            return arranged if self.axes[0] else arranged[np.newaxis]

        return stored.arranged(view)

    def accepts(self, hdu: Hdu) -> bool:
        """Whether an HDU has the shape of the data or of one of its planes, apart from axes of length 1."""
        sky = [self.shape[-axis] for axis in sorted(self.axes[1:], reverse=True)]
        return _long(hdu.shape) in (_long(self.shape), _long(tuple(sky))) and bool(hdu.shape)


def _long(shape: tuple[int, ...]) -> list[int]:
    return [side for side in shape if side > 1]


def find_layout(hdu: Hdu, header: Header, order: str | None, notes: list[str]) -> Layout:
    """Find the axes by their types. Those without one are taken in FITS order: x, y, channel."""
    sides = dict(enumerate(hdu.shape[::-1], 1))
    types = {axis: header.text(f"CTYPE{axis}").upper() for axis in sides}
    planes = {axis: _stokes_plane(header, axis, sides[axis], notes) for axis in sides if types[axis] == "STOKES"}
    free = [axis for axis in sides if axis not in planes]
    x = next((axis for axis in free if LONGITUDE.match(types[axis])), 0)
    y = next((axis for axis in free if LATITUDE.match(types[axis])), 0)
    spectral = [axis for axis in free if axis not in (x, y) and axis_kind(header, axis) != "channel"]
    channel = max(spectral, key=lambda axis: (sides[axis] > 1, axis), default=0)
    rest = [axis for axis in free if axis not in (x, y, channel)]
    while len(rest) > (x, y, channel).count(0) and (short := [axis for axis in rest if sides[axis] == 1]):
        rest.remove(short[-1])
        planes[short[-1]] = 0
    if len(rest) > (x, y, channel).count(0) or len(rest) < (x, y).count(0):
        listed = " × ".join(f"{sides[axis]} ({types[axis] or 'no type'})" for axis in sides)
        raise InputError(
            f"The axes of {header.file} are {listed}. A cube has two sky axes and one spectral axis: "
            "save one such cube from it."
        )
    if order is not None and not (x or y or channel) and len(rest) == 3:
        channel, y, x = (rest[::-1][place] for place in axis_order(order))
    else:
        x, y = x or rest.pop(0), y or rest.pop(0)
        channel = channel or (rest.pop(0) if rest else 0)
    if not x < y < (channel or y + 1):
        notes.append("The axes were reordered to channel, latitude, longitude.")
    return Layout(hdu.shape, (channel, y, x), planes)


def _stokes_plane(header: Header, axis: int, count: int, notes: list[str]) -> int:
    step = header.number(f"CD{axis}_{axis}", 0) or header.number(f"CDELT{axis}", 1) or 1
    codes = header.number(f"CRVAL{axis}", 1) + step * (np.arange(min(count, 8)) + 1 - header.number(f"CRPIX{axis}", 1))
    names = [_STOKES.get(round(code), "unknown") for code in codes]
    if "I" in names:
        notes.append("Stokes I was taken." if count == 1 else f"Stokes I was taken, of {', '.join(names)}.")
        return names.index("I")
    notes.append(f"Warning: the file has no Stokes I. Its first polarisation, {names[0]}, was taken.")
    return 0
