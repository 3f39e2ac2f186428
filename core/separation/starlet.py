"""The starlet transform (isotropic undecimated B3-spline wavelets), for any image shape and mask."""

from collections import deque
from collections.abc import Iterator
from itertools import product

import numpy as np
from scipy import fft

from unweave.core.arrays import Bools, Floats, Ints

_B3 = np.array([1, 4, 6, 4, 1]) / 16
_STRIP_BYTES = 2**18


def transform(images: Floats, scales: int, mask: Bools | None = None) -> tuple[Floats, Floats]:
    """Split (..., ny, nx) images into details (scales, ..., ny, nx) and a coarse image, which sum to the input.

    Edges are mirrored. Each smoothing averages over the pixels in `mask` alone, and the output is 0 outside it.
    """
    details, levels = np.empty((scales, *images.shape), images.dtype), _smoothings(images, scales, mask)
    current = next(levels)
    for detail, smoother in zip(details, levels, strict=True):
        np.subtract(current, smoother, out=detail)
        current = smoother
    return details, current


def smoothed(images: Floats, scales: int, mask: Bools | None = None) -> Floats:
    """The coarse images alone."""
    return deque(_smoothings(images, scales, mask), maxlen=1)[0]


def _smoothings(images: Floats, scales: int, mask: Bools | None) -> Iterator[Floats]:
    """The images smoothed 0 to `scales` times."""
    if mask is not None and mask.all():
        mask = None
    yield (current := images if mask is None else np.where(mask, images, 0))
    for scale in range(scales):
        current = smooth_once(current, 2**scale)
        if mask is not None:
            cover = smooth_once(mask.astype(images.dtype), 2**scale)
            current *= np.divide(1, cover, out=np.zeros_like(cover), where=mask)
        yield current


def most_scales(shape: tuple[int, ...]) -> int:
    """The number of scales whose filters still fit in an image."""
    return max(1, int(np.log2(max(min(shape[-2:]), np.sqrt(max(shape[-2:]))))) - 2)


def filter_norms(scales: int) -> Floats:
    """The deviation of each scale's coefficients for white noise of deviation 1."""
    profiles = _profiles(scales)
    fine, coarse = profiles[:-1], profiles[1:]
    squares = np.sum(fine**2, 1) ** 2 - 2 * np.sum(fine * coarse, 1) ** 2 + np.sum(coarse**2, 1) ** 2
    return np.asarray(np.sqrt(squares))


def coefficient_variance(variance: Floats, scales: int) -> Floats:
    """The variance of the details of (..., ny, nx) independent pixels: theirs, convolved with each squared filter."""
    if variance.min() == variance.max():
        return np.multiply.outer(filter_norms(scales) ** 2, variance) + 1e-300
    profiles = _profiles(scales)
    ny, nx = variance.shape[-2:]
    reach = profiles.shape[1] // 2
    padded = np.pad(variance.astype(float), [(0, 0)] * (variance.ndim - 2) + [(reach, reach)] * 2, mode="reflect")
    size = [fft.next_fast_len(side, real=True) for side in padded.shape[-2:]]
    spectrum = fft.rfft2(padded, size)
    result = np.empty((scales, *variance.shape))
    for scale in range(scales):
        fine, coarse = profiles[scale], profiles[scale + 1]
        terms = np.array([fine**2, fine * coarse, coarse**2])
        kernel = (fft.fft(terms, size[0]).T * [1, -2, 1]) @ fft.rfft(terms, size[1])
        result[scale] = fft.irfft2(spectrum * kernel, size)[..., 2 * reach : 2 * reach + ny, 2 * reach : 2 * reach + nx]
    # The transform's rounding errors are relative to the largest value.
    return np.asarray(np.maximum(result, 1e-14 * result.max(axis=(-2, -1), keepdims=True) + 1e-300))


def _profiles(scales: int) -> Floats:
    """The one-dimensional smoothing filters from scale 0 (a point) to `scales`, on one grid."""
    profiles = np.zeros((scales + 1, 2 ** (scales + 2) - 3))
    profiles[0, profiles.shape[1] // 2] = 1
    for scale in range(scales):
        spaced = np.zeros(4 * 2**scale + 1)
        spaced[:: 2**scale] = _B3
        profiles[scale + 1] = np.convolve(profiles[scale], spaced, "same")
    return profiles


def smooth_once(images: Floats, step: int) -> Floats:
    """Convolve with [1, 4, 6, 4, 1] / 16, its taps `step` pixels apart, along both axes."""
    result, (ny, nx), reach = np.empty(images.shape, images.dtype), images.shape[-2:], 2 * step
    rows, columns = _mirrored(ny, reach), _mirrored(nx, reach)
    # A strip of one image stays in the processor's cache. It is flattened, so that each sum is one long run.
    width = nx + 2 * reach
    height = max(_STRIP_BYTES // (width * images.itemsize), 1)
    for index, top in product(np.ndindex(images.shape[:-2]), range(0, ny, height)):
        count = min(height, ny - top)
        first, second, centre, fourth, fifth = (
            images[index][start - reach : start - reach + count]
            if reach <= start <= ny + reach - count
            else images[index][rows[start : start + count]]
            for start in range(top, top + 5 * step, step)
        )
        total = second + fourth
        total *= 4
        total += 6 * centre
        total += first
        total += fifth
        strip = np.zeros((count + 1, width), images.dtype)
        strip[:-1, reach:-reach] = total
        strip[:-1, :reach], strip[:-1, -reach:] = total[:, columns[:reach]], total[:, columns[-reach:]]
        flat = strip.ravel()
        for _ in range(4):
            flat = flat[step:] + flat[:-step]
        np.multiply(flat[: count * width].reshape(count, width)[:, :nx], 1 / 256, out=result[index][top : top + count])
    return result


def _mirrored(length: int, reach: int) -> Ints:
    """The indices of an axis that is extended by `reach` at both ends, by reflection in its end points."""
    period = max(2 * length - 2, 1)
    places = np.arange(-reach, length + reach) % period
    return np.minimum(places, period - places)
