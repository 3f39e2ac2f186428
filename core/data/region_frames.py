"""Where the coordinates of a region fall on a grid of pixels."""

import warnings
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from astropy import coordinates
from astropy.wcs import WCS
from astropy.wcs.utils import wcs_to_celestial_frame

from unweave.core.arrays import Floats
from unweave.core.data.region_shapes import PIXEL_FRAMES
from unweave.core.errors import InputError

_SKY_FRAMES = {
    "icrs": coordinates.ICRS,
    "fk5": coordinates.FK5,
    "fk4": coordinates.FK4,
    "galactic": coordinates.Galactic,
    "ecliptic": coordinates.BarycentricMeanEcliptic,
}


def _from_one() -> Floats:
    return np.array([[1.0, 0, -1], [0, 1, -1], [0, 0, 1]])


@dataclass(frozen=True, eq=False)
class PixelFrames:
    """DS9's pixel coordinates, as matrices that take their (x, y, 1) to a grid's own, which count from 0.

    By default the image coordinates are the grid's pixels, and the physical ones are not known.
    """

    image: Floats = field(default_factory=_from_one)
    physical: Floats | None = None

    @classmethod
    def of_file(cls, physical_to_image: Floats | None = None, *, transposed: bool = False) -> "PixelFrames":
        """Those of a file's own pixels. ``transposed`` says that its first sky axis became the grid's y."""
        image = _from_one()[[1, 0, 2]] if transposed else _from_one()
        return cls(image, image if physical_to_image is None else image @ physical_to_image)

    def binned(self, x0: float, y0: float, factor: float) -> "PixelFrames":
        """The same for bins of ``factor`` pixels a side, the first of which starts with pixel (x0, y0)."""
        step = np.array([[1, 0, 0.5 - x0 - factor / 2], [0, 1, 0.5 - y0 - factor / 2], [0, 0, factor]]) / factor
        return PixelFrames(step @ self.image, None if self.physical is None else step @ self.physical)

    def matrix(self, frame: str) -> Floats:
        """Text that names no frame is in physical coordinates, where there are any."""
        if frame == "physical" and self.physical is None:
            raise InputError(
                "The region is in physical coordinates, which these pixels lack. Save it in fk5 or icrs coordinates."
            )
        return self.image if frame == "image" or self.physical is None else self.physical


@dataclass(frozen=True, eq=False)
class PixelGrid:
    """Pixels counted from 0, with their place on the sky and in their file.

    Points are (..., 2) arrays. A direction is a (..., 3) unit vector in the sky frame of ``wcs``.
    """

    wcs: WCS | None
    frames: PixelFrames = field(default_factory=PixelFrames)
    _rotations: dict[str, Floats] = field(default_factory=dict, init=False)

    @cached_property
    def sky_frame(self) -> str:
        """The grid's own frame if DS9 text can name it, and otherwise ICRS: the text holds no equinox."""
        return next((name for name, kind in _SKY_FRAMES.items() if self._own.is_equivalent_frame(kind())), "icrs")

    def to_pixels(self, frame: str, points: Floats) -> Floats:
        """Where points of a region's frame lie on the grid; NaN if its projection does not show them."""
        if frame in PIXEL_FRAMES:
            return transformed(self.frames.matrix(frame), points)
        return self.pixels_at(self.from_frame(frame, unit_vectors(points)))

    def from_pixels(self, frame: str, pixels: Floats) -> Floats:
        if frame in PIXEL_FRAMES:
            return transformed(np.linalg.inv(self.frames.matrix(frame)), pixels)
        return _angles(self._converted(frame, self.directions(pixels), back=True))

    def directions(self, pixels: Floats) -> Floats:
        world = self.sky.wcs_pix2world(pixels.reshape(-1, 2), 0)
        return unit_vectors(world[:, self._axes].reshape(pixels.shape))

    def pixels_at(self, directions: Floats) -> Floats:
        world = _angles(directions)
        return np.asarray(self.sky.wcs_world2pix(world.reshape(-1, 2)[:, self._axes], 0).reshape(world.shape))

    def from_frame(self, frame: str, vectors: Floats) -> Floats:
        """The directions that these unit vectors of a region's sky frame are."""
        return self._converted(frame, vectors, back=False)

    @property
    def sky(self) -> WCS:
        if self.wcs is None:
            raise InputError("The region is in sky coordinates, and the data have none. Save it in image coordinates.")
        return self.wcs

    @cached_property
    def _axes(self) -> list[int]:
        self.sky.wcs.set()
        return [self.sky.wcs.lng, self.sky.wcs.lat]

    @cached_property
    def _own(self) -> Any:
        return wcs_to_celestial_frame(self.sky)

    def _converted(self, frame: str, vectors: Floats, *, back: bool) -> Floats:
        if frame == "wcs":
            return vectors
        if frame in self._rotations:
            return vectors @ (self._rotations[frame].T if back else self._rotations[frame])
        # DS9 takes the ecliptic of the data's own equinox.
        dated = frame == "ecliptic" and hasattr(self._own, "equinox")
        named = _SKY_FRAMES[frame](**({"equinox": self._own.equinox} if dated else {}))
        # FK4 holds a part of the aberration. All other frames differ by a rotation, which is far quicker to apply.
        if frame == "fk4" or isinstance(self._own, coordinates.FK4):
            ends = named, self._own
            return _in_frame(vectors, *(ends[::-1] if back else ends))
        self._rotations[frame] = _in_frame(np.eye(3), named, self._own)
        return self._converted(frame, vectors, back=back)


def _in_frame(vectors: Floats, source: Any, target: Any) -> Floats:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        points = coordinates.CartesianRepresentation(vectors, xyz_axis=-1)
        moved = source.realize_frame(points).transform_to(target).cartesian.get_xyz(xyz_axis=-1).value
    return np.asarray(moved / np.linalg.norm(moved, axis=-1, keepdims=True))


def transformed(matrix: Floats, points: Floats) -> Floats:
    """(..., 2) points through a 3 × 3 affine matrix."""
    return points @ matrix[:2, :2].T + matrix[:2, 2]


def unit_vectors(points: Floats) -> Floats:
    """(..., 3) from longitudes and latitudes in degrees."""
    lon, lat = np.radians(points[..., 0]), np.radians(points[..., 1])
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def _angles(vectors: Floats) -> Floats:
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.stack([np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))], axis=-1)
