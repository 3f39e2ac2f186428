"""A cube as its file holds it."""

from dataclasses import dataclass, field

from astropy.wcs import WCS

from unweave.core.arrays import Floats
from unweave.core.data.cube import Observation
from unweave.core.data.preparation import Medium
from unweave.core.data.region_frames import PixelFrames
from unweave.core.data.spectral import SpectralAxis
from unweave.core.data.voxels import Voxels


@dataclass(frozen=True, eq=False)
class StoredCube:
    """``beams`` is BMAJ, BMIN, BPA in degrees for each channel.

    ``frames`` places DS9's image and physical coordinates on these pixels.
    ``medium`` is the one that the file declares for its wavelengths. ``may_be_counts`` is false for values that are
    something else even if they are whole numbers.
    """

    voxels: Voxels
    spectral: SpectralAxis
    wcs: WCS | None = None
    unit: str = ""
    beams: Floats | None = None
    frames: PixelFrames = field(default_factory=PixelFrames.of_file)
    observation: Observation = field(default_factory=Observation)
    notes: tuple[str, ...] = ()
    medium: Medium | None = None
    may_be_counts: bool = True

    @property
    def shape(self) -> tuple[int, int, int]:
        channels, ny, nx = self.voxels.values.raw.shape
        return channels, ny, nx
