"""A point-spread function that changes with the channel, and is the same over the field."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft, ndimage

from unweave.core.arrays import Bools, Floats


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
        return int(max(self.kernels.shape[1:])) // 2

    def kernel(self, spectrum: Floats) -> Floats:
        """(h, w): the PSF of the light with this (channels,) spectrum."""
        return np.tensordot(self.weights @ spectrum / spectrum.sum(), self.kernels, 1)

    def within(self, channels: Bools | slice) -> "Psf":
        """On some of its channels."""
        return replace(self, weights=self.weights[:, channels])

    def around(self, dy: Floats, dx: Floats) -> Floats:
        """(r, rows, columns): the samples on the grid of these offsets from the source."""
        return self.at(np.array(np.meshgrid(dy, dx, indexing="ij")))

    def at(self, offsets: Floats) -> Floats:
        """(r, ...): the samples at (2, ...) offsets in y and x from the source, in pixels, by cubic interpolation."""
        places = [at * self.oversampling + side // 2 for at, side in zip(offsets, self.samples.shape[1:], strict=True)]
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
    """Convolves images of one `shape` with each of (r, h, w) `kernels` of odd sides, by FFT and without wrapping.

    Beyond its edge an image is 0 or, if `continued`, as at the edge.
    """

    def __init__(
        self, kernels: Floats, shape: tuple[int, ...], dtype: type[np.floating] = np.float64, *, continued: bool = False
    ) -> None:
        middles = np.array(kernels.shape[1:]) // 2
        reach = middles if continued else np.minimum(middles, np.array(shape) - 1)
        self._margins = reach * continued
        (top, left), (ny, nx) = self._margins, shape
        self._inner = slice(top, top + ny), slice(left, left + nx)
        self._padded = tuple(fft.next_fast_len(int(side), real=True) for side in shape + reach + self._margins)
        placed = np.zeros((len(kernels), *self._padded), dtype)
        rows, columns = (slice(middle - far, middle + far + 1) for middle, far in zip(middles, reach, strict=True))
        placed[:, : 2 * reach[0] + 1, : 2 * reach[1] + 1] = kernels[:, rows, columns]
        self._transfer = fft.rfft2(np.roll(placed, tuple(-reach), axis=(1, 2)))

    def apply(self, images: Floats) -> Floats:
        """From (..., ny, nx) to (..., r, ny, nx): kernelᵣ ∗ image."""
        wider = np.pad(images, [(0, 0)] * (images.ndim - 2) + [(far, far) for far in self._margins], "edge")
        transformed = fft.rfft2(wider, self._padded)[..., None, :, :] * self._transfer
        return np.asarray(fft.irfft2(transformed, self._padded)[..., *self._inner])

    def adjoint(self, images: Floats) -> Floats:
        """The transpose of `apply`, from (..., r, ny, nx) to (..., ny, nx): the sum of each image's correlation."""
        placed = np.zeros((*images.shape[:-2], *self._padded), images.dtype)
        placed[..., *self._inner] = images
        wider = fft.irfft2(np.sum(fft.rfft2(placed) * self._transfer.conj(), axis=-3), self._padded)
        for inner, far in zip(self._inner, self._margins, strict=True):
            wider[..., inner.start, :] += wider[..., : inner.start, :].sum(axis=-2)
            wider[..., inner.stop - 1, :] += wider[..., inner.stop : inner.stop + far, :].sum(axis=-2)
            wider = wider[..., inner, :].swapaxes(-1, -2)
        return np.asarray(wider)
