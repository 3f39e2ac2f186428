"""What a telescope does to the sky, beside its spectral response."""

from dataclasses import dataclass

import numpy as np

from unweave.core.arrays import Floats, Ints
from unweave.core.instrument.channel_images import ChannelImages
from unweave.core.instrument.psf import Psf

# The names of the backgrounds that are no template of the user's: the two parts of "auto", and one from a region.
SKY, PARTICLES, MEASURED = "sky", "particles", "measured"


@dataclass(frozen=True, eq=False)
class Background:
    """The ``values`` that something other than the components is expected to put into the cube, in the cube's unit.

    The fit finds the ``level`` that multiplies them, and its 1σ ``error``.
    """

    name: str
    values: ChannelImages
    level: float = 1.0
    error: float | None = None


@dataclass(frozen=True, eq=False)
class Instrument:
    """cube = ``exposure`` × (``psf`` ∗ sky) + Σ level × ``backgrounds``, on the cube's own channels and pixels.

    The sky is in the cube's unit, as it would be seen where the exposure is 1. So ``exposure`` has no unit, and is
    about 1 where the observation is deepest. For counts, sky = ``seconds`` × photons / cm² / s @ the response's matrix.

    With ``fit_psf``, the PSF is to be measured on the brightest point source.
    """

    exposure: ChannelImages | None = None
    seconds: float | None = None
    psf: Psf | None = None
    backgrounds: tuple[Background, ...] = ()
    fit_psf: bool = False

    @property
    def shapes_the_sky(self) -> bool:
        """Whether it has a relative exposure or a PSF, so that the sky differs from what is detected."""
        return self.exposure is not None or self.psf is not None

    def exposure_at(self, pixels: slice | Ints) -> Floats:
        """(channels, k) in some pixels of the flattened image, or (1, 1) without an exposure map."""
        return np.ones((1, 1)) if self.exposure is None else np.maximum(self.exposure.at(pixels), 0)

    def background_at(self, pixels: slice | Ints) -> Floats:
        """(channels, k): all the backgrounds, each at its level; or (1, 1) if there is none."""
        return sum((one.level * one.values.at(pixels) for one in self.backgrounds), np.zeros((1, 1)))
