"""A point-spread function that changes with the channel, and is the same over the field."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, ndimage

from unweave.core.arrays import Floats


@dataclass(frozen=True, eq=False)
class Psf:
    """PSF(channel) = Σᵣ ``weights``[r, channel] × ``samples``[r].

    A sample is the share of a point source's light in a whole pixel of the cube, whose centre is that far from the
    source: the effective PSF of Anderson and King (2000). Samples are 1 / ``oversampling`` of a pixel apart, and each
    side has 2 × reach × oversampling + 1 of them, with the source on the middle one. Each channel's kernel sums to 1.
    """

    weights: Floats
    samples: Floats
    oversampling: int = 1
    description: str = ""

    @property
    def kernels(self) -> Floats:
        """(r, h, w): the samples at whole pixels."""
        return self.samples[:, :: self.oversampling, :: self.oversampling]

    @property
    def reach(self) -> int:
        """In pixels: there is no light further from the source along either axis."""
        return max(self.kernels.shape[1:]) // 2

    def kernel(self, spectrum: Floats) -> Floats:
        """(h, w): the PSF of the light with this (channels,) spectrum."""
        return np.tensordot(self.weights @ spectrum / spectrum.sum(), self.kernels, 1)

    def around(self, dy: Floats, dx: Floats) -> Floats:
        """(r, rows, columns): the samples at these offsets from the source, in pixels, by cubic interpolation."""
        places = np.meshgrid(
            *(at * self.oversampling + side // 2 for at, side in zip((dy, dx), self.samples.shape[1:], strict=True)),
            indexing="ij",
        )
        return np.array(
            [ndimage.map_coordinates(one, places, prefilter=False, mode="grid-constant") for one in self._splines]
        )

    def apply(self, cube: Floats) -> Floats:
        """Blur each channel of a (channels, ny, nx) cube. Light that leaves the image is lost."""
        convolution = Convolution(self.kernels, cube.shape[1:])
        return np.array(
            [
                weights @ convolution.apply(image).swapaxes(0, 1)
                for weights, image in zip(self.weights.T, cube, strict=True)
            ]
        )

    @cached_property
    def _splines(self) -> list[Floats]:
        return [ndimage.spline_filter(one, mode="grid-constant") for one in self.samples]


class Convolution:
    """Of images of one `shape` with each of some (r, h, w) `kernels` of odd sides, by FFT and without wrapping."""

    def __init__(self, kernels: Floats, shape: tuple[int, ...], dtype: type[np.floating] = np.float64) -> None:
        reach = [min(side // 2, length - 1) for side, length in zip(kernels.shape[1:], shape, strict=True)]
        inner = [
            slice(side // 2 - far, side // 2 + far + 1) for side, far in zip(kernels.shape[1:], reach, strict=True)
        ]
        self._shape = shape
        self._padded = tuple(
            fft.next_fast_len(length + far, real=True) for length, far in zip(shape, reach, strict=True)
        )
        placed = np.zeros((len(kernels), *self._padded), dtype)
        placed[:, : 2 * reach[0] + 1, : 2 * reach[1] + 1] = kernels[:, *inner]
        self._transfer = fft.rfft2(np.roll(placed, (-reach[0], -reach[1]), axis=(1, 2)))

    def apply(self, images: Floats) -> Floats:
        """From (..., ny, nx) to (..., r, ny, nx)."""
        return self._back(fft.rfft2(images, self._padded)[..., None, :, :] * self._transfer)

    def adjoint(self, images: Floats) -> Floats:
        """From (..., r, ny, nx) to (..., ny, nx)."""
        return self._back(np.sum(fft.rfft2(images, self._padded) * self._transfer.conj(), axis=-3))

    def _back(self, transformed: np.ndarray) -> Floats:
        return np.asarray(fft.irfft2(transformed, self._padded)[..., : self._shape[0], : self._shape[1]])
