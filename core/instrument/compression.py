"""Compressing a long series of images to a few that they share, without holding the series."""

from collections.abc import Iterable

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.instrument.channel_images import TOLERANCE, ChannelImages, leading_vectors, low_rank

MOST_IMAGES = 48


def compressed(parts: Iterable[Floats], tolerance: float = TOLERANCE / 5) -> ChannelImages:
    """Compress a stream of (k, ny, nx) planes by an incremental singular value decomposition.

    An orthonormal basis grows by what each part holds outside it. Each plane is kept to the relative L2 `tolerance`, or
    as near as `MOST_IMAGES` allow.
    """
    basis, weights, shape = np.empty((0, 0)), [], (0, 0)
    for part in parts:
        rows, shape = part.reshape(len(part), -1).astype(float), part.shape[1:]
        basis = basis.reshape(len(basis), rows.shape[1])
        sizes = np.linalg.norm(rows, axis=1, keepdims=True)
        rest = np.divide(rows - rows @ basis.T @ basis, sizes, out=np.zeros_like(rows), where=sizes > 0)
        added = leading_vectors(rest, tolerance)[:, : MOST_IMAGES - len(basis)].T @ rest
        basis = np.vstack([basis, added / np.linalg.norm(added, axis=1, keepdims=True)])
        weights.append(basis @ rows.T)
    basis = basis if len(basis) else np.zeros((1, basis.shape[1]))
    spectra = np.hstack([np.pad(each, ((0, len(basis) - len(each)), (0, 0))) for each in weights])
    return ChannelImages(spectra, basis.reshape(-1, *shape))


def recompressed(values: ChannelImages, tolerance: float = TOLERANCE) -> ChannelImages:
    """The same values with as few images as the `tolerance` allows."""
    if len(values.images) == 1:
        return values
    images = values.images.reshape(len(values.images), -1)
    sizes = np.maximum(np.linalg.norm(images, axis=1), 1e-300)
    squares, axes = np.linalg.eigh(images @ images.T / sizes[:, None] / sizes)
    kept = squares > 1e-12 * squares[-1]
    if not kept.any():
        return ChannelImages(values.spectra[:1], values.images[:1])
    lengths, axes = np.sqrt(squares[kept]), axes[:, kept]
    # Each channel's coordinates in an orthonormal basis of the images.
    rows = values.spectra.T * sizes @ axes * lengths
    if len(rows) > 256:  # `low_rank` takes the cube of their number, and a sample spans them as well
        sample = rows[np.unique(np.r_[np.linspace(0, len(rows) - 1, 256).astype(int), _outlying(rows)])]
    else:
        sample = rows
    basis = np.linalg.qr(low_rank(sample, tolerance)[1].T)[0].T
    return ChannelImages(basis @ rows.T, np.tensordot(basis / lengths @ axes.T / sizes, values.images, 1))


def _outlying(rows: Floats) -> Floats:
    """The indices of the rows that have the largest share along each singular direction."""
    unit = rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
    return np.asarray(np.abs(np.linalg.svd(unit, full_matrices=False)[0]).argmax(axis=0))
