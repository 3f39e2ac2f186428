"""Supports in the fit: a component's amplitude is not fitted outside the region that the user gave it."""

from functools import lru_cache

import numpy as np

from unweave.core.arrays import Bools, Floats
from unweave.core.instrument.psf import Convolution, Psf
from unweave.core.separation.fit import stacks
from unweave.core.separation.fit.dataset import Dataset
from unweave.core.separation.fit.scene import ModelledComponent, Scene
from unweave.core.separation.knowledge.known import Known
from unweave.core.separation.knowledge.ties import VELOCITIES
from unweave.core.separation.request import free_parameters

# Beside a support, a pixel is fitted if the PSF brings it this share of the brightness of an even source that fills it.
_SPILL = 0.05
# A held amplitude gets this many times a free one's precision, so that the pixel's covariance can still be inverted.
_FIRM = 1e10


def sky_pixels(dataset: Dataset, scene: Scene) -> Bools:
    """(n, ny, nx): where each component may be, before the PSF."""
    everywhere = np.ones(dataset.shape, bool)
    return np.array([scene.known.supports.get(index, everywhere) for index in range(len(scene.components))])


def fitted_pixels(dataset: Dataset, scene: Scene) -> Bools:
    """(n, pixels): where each amplitude is an unknown. Elsewhere it is 0, or what the PSF's wings bring there."""
    fitted = sky_pixels(dataset, scene)
    for index in scene.known.supports if dataset.psf is not None else ():
        fitted[index] = _with_spill(dataset.psf, scene.known, index)
    return fitted.reshape(len(fitted), -1)


@lru_cache(maxsize=16)
def _with_spill(psf: Psf, known: Known, index: int) -> Bools:
    """(ny, nx): a component's support, and the pixels into which the PSF spills it. Each iteration asks for it."""
    support, kernel = known.supports[index], psf.kernel(np.ones(psf.weights.shape[1]))
    blurred = Convolution(kernel[None], support.shape).apply(support[None].astype(float))[0, 0]
    return np.asarray(support | (blurred > _SPILL * blurred.max()))


def shifts_lines(component: ModelledComponent, axis: int) -> bool:
    """Whether a map of this coordinate is told from a second component by the profiles of lines."""
    names = [parameter.name.lower() for parameter in free_parameters(component.model)]
    return component.is_line or (axis < len(names) and names[axis] in VELOCITIES)


def confine_maps(dataset: Dataset, scene: Scene, wings: Floats | float = 0.0) -> None:
    """Set the scene's maps to the PSF's `wings` where they are not fitted."""
    if scene.known.supports:
        fitted = fitted_pixels(dataset, scene)
        scene.maps, scene.error = np.where(fitted, scene.maps, wings), scene.error * fitted


def hold_amplitudes(normal: Floats, pull: Floats, fitted: Bools, precision: Floats) -> None:
    """Take the amplitudes that are not `fitted` (n, pixels) out of each pixel's normal equations, in place.

    `precision` is about that of a free amplitude.
    """
    normal *= fitted[:, None] & fitted
    pull *= fitted[:, None]
    stacks.diagonal(normal)[:] += ~fitted * _FIRM * precision
