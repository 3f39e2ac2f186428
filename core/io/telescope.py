"""Making a cube together with its instrument, from the files that describe the telescope."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from unweave.core.data.binning import CubeBinning
from unweave.core.data.cube import Cube, totals
from unweave.core.data.excess import excess_weights
from unweave.core.data.folding import Arf, Rmf
from unweave.core.data.regridding import Binning, Pixels
from unweave.core.data.response import Response
from unweave.core.errors import InputError
from unweave.core.io.background_model import with_models
from unweave.core.io.exposure_file import total_exposure
from unweave.core.io.gammapy_dataset import GammapyDataset
from unweave.core.io.gammapy_irf import IrfMap
from unweave.core.io.psf_choice import with_psf
from unweave.core.io.relative_exposure import with_exposure
from unweave.core.io.template import Template
from unweave.core.notes import Note
from unweave.core.progress import Progress

_AT_THE_SOURCES = Note(
    "One energy dispersion and one PSF serve the whole field: those where the counts stand above the background.",
    "dataset",
)


@dataclass(frozen=True, eq=False)
class Telescope:
    """The responses, exposure ``maps``, background ``models`` and PSF that the user gave.

    A gammapy ``dataset`` supplies each part that is left out.
    """

    arfs: Sequence[Arf]
    rmfs: Sequence[Rmf]
    maps: Sequence[Template]
    models: Sequence[Template]
    psf: Template | str | None
    dataset: GammapyDataset | None

    @property
    def exposures(self) -> Sequence[Template]:
        return self.maps or ([self.dataset.exposure] if self.dataset and self.dataset.exposure else [])

    @property
    def backgrounds(self) -> Sequence[Template]:
        return self.models or ([self.dataset.background] if self.dataset and self.dataset.background else [])

    def cube(self, binning: Binning, response: Response | None, notes: list[str], progress: Progress) -> Cube:
        """Read the values, and put the `response` and the instrument on their channels and pixels."""
        if self.dataset is not None and self.arfs and self.exposures:
            raise InputError(f"{self.dataset.name} brings its own effective area. Leave out the ARF (--arf).")
        early = 0.25 * isinstance(binning, CubeBinning)
        pixels = Pixels.of(binning, lambda fraction: progress(early * fraction))
        exposure = image = None
        if self.exposures:
            exposure = total_exposure(self.exposures, pixels, self.arfs, notes, lambda _: progress(early))
            image = exposure.image
        cube = binning.cube(image, lambda fraction: progress(early + (1 - early) * fraction))
        cube = replace(cube, response=response, exposure=image if cube.exposure is None else cube.exposure)

        def waiting(_: float) -> None:
            progress(1)

        cube, sources = with_models(cube, self.backgrounds, pixels, notes, waiting), None
        if self.dataset is not None and isinstance(binning, CubeBinning):
            sources = excess_weights(
                cube, totals(cube, waiting).image, np.ones(pixels.shape) if image is None else image
            )
            cube = replace(cube, response=response or self.dataset.response(binning, sources))
            notes.append(_AT_THE_SOURCES)
        cube = with_exposure(cube, exposure, pixels, [*self.arfs, *self.rmfs], notes, waiting)
        psf = self.psf or (self.dataset and self.dataset.psf)
        if isinstance(psf, IrfMap):
            assert self.dataset is not None
            assert sources is not None
            return replace(cube, instrument=replace(cube.instrument, psf=self.dataset.radial_psf(cube, sources)))
        return with_psf(cube, psf, pixels, notes, waiting) if psf else cube
