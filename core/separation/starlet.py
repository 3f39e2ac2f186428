"""The starlet transform (isotropic undecimated B3-spline wavelets), for any image shape and mask."""

import numpy as np
from scipy import fft

from unweave.core.arrays import Bools, Floats

_B3 = np.array([1, 4, 6, 4, 1]) / 16


def transform(images: Floats, scales: int, mask: Bools | None = None) -> tuple[Floats, Floats]:
    """Split (..., ny, nx) images into details (scales, ..., ny, nx) and a coarse image, which sum to the input.

    Edges are mirrored. Each smoothing averages over the pixels in `mask` alone, and the output is 0 outside it.
    """
    if mask is not None and mask.all():
        mask = None
    current = images if mask is None else np.where(mask, images, 0)
    details = np.empty((scales, *images.shape), images.dtype)
    for scale in range(scales):
        smoother = smooth_once(current, 2**scale)
        if mask is not None:
            cover = smooth_once(mask.astype(images.dtype), 2**scale)
            smoother *= np.divide(1, cover, out=np.zeros_like(cover), where=mask)
        np.subtract(current, smoother, out=details[scale])
        current = smoother
    return details, current


def smoothed(image: Floats, scales: int, mask: Bools | None = None) -> Floats:
    """The coarse image alone."""
    return transform(image, scales, mask)[1]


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
    result = np.empty_like(images)
    for index in np.ndindex(images.shape[:-2]):  # one image at a time stays in the processor's cache
        image = np.pad(images[index], 2 * step, mode="reflect")
        for _ in range(4):
            image = image[step:] + image[:-step]
        for _ in range(4):
            image = image[:, step:] + image[:, :-step]
        np.multiply(image, 1 / 256, out=result[index])
    return result
