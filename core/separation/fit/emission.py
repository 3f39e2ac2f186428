"""Where the sky is empty: no emission shows there at any scale (the multiresolution support of Starck and Murtagh).

A compact source in a wide field is measured well only if the rest of the field is known to be background.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import ndimage
from scipy.special import chdtri

from unweave.core.arrays import Bools, Floats
from unweave.core.separation.fit import stacks
from unweave.core.separation.fit.curvature import Curvature
from unweave.core.separation.fit.dataset import Dataset
from unweave.core.separation.linear import bin_images

# In σ: emission is detected where it reaches the first, and followed out to the second.
_DETECTED, _FOLLOWED = 4.0, 2.0
_ROUNDS = 3
# The share by which a template's spectrum is expected to be wrong, and the chance of finding a haze that is not there.
_TEMPLATE_ERROR, _HAZE_BY_CHANCE = 0.05, 3e-3


@dataclass(frozen=True, eq=False)
class LevelEvidence:
    """The ``score`` and ``fisher`` matrix that the backgrounds' levels gain from the maps being 0 in some ``pixels``.

    Where a background's spectrum is a mixture of the components', nothing else can set its level. If the spectra show
    a haze of emission there after all, that is left free, and ``emptiness`` falls from 1.
    """

    pixels: Bools
    score: Floats
    fisher: Floats
    emptiness: float

    @classmethod
    def of(cls, dataset: Dataset, curvature: Curvature, pixels: Bools, wings: Floats | float, *, flat: bool) -> Self:
        """`pixels` are flattened, and the levels' columns are the curvature's last. The PSF's `wings` may lie there.

        Where a `flat` background is fitted too, the maps need only be even there.
        """
        last = slice(-len(dataset.backgrounds), None)
        normal = stacks.inverse(curvature.covariance[..., pixels])
        amplitudes, mixing = (curvature.amplitudes - wings)[:, pixels], curvature.mixing[:, last][..., pixels]
        weighted = np.einsum("abp,bjp->ajp", normal, mixing)
        score, fisher = np.einsum("ajp,ap->j", weighted, amplitudes), np.einsum("ajp,akp->jk", weighted, mixing)

        noise = _inverse(normal.sum(axis=-1))
        slopes, mean = noise @ weighted.sum(axis=-1), noise @ stacks.times(normal, amplitudes).sum(axis=-1)
        if flat:
            return cls(pixels, score - mean @ _inverse(noise) @ slopes, fisher - slopes.T @ _inverse(noise) @ slopes, 0)

        # The mean amplitudes there, if the levels were those that the spectra alone ask for.
        apart = curvature.fisher[last, last][..., pixels].sum(axis=-1, dtype=float) + np.eye(len(score))
        by_spectra = _inverse(apart)
        haze = mean - slopes @ by_spectra @ curvature.score[last][:, pixels].sum(axis=-1)
        # A template of a slightly wrong shape misleads them, the more so the more it resembles the components.
        misled = np.diag(_TEMPLATE_ERROR**2 * (1 + np.diag(fisher) / np.diag(apart)))
        scatter = (noise + slopes @ by_spectra @ slopes.T) * dataset.pixel_correlation + slopes @ misled @ slopes.T
        # The less of the field seems empty, the likelier it is that none of it is.
        chance = _HAZE_BY_CHANCE ** min(2 * pixels.sum() / dataset.field.footprint.sum(), 1)
        beyond = max(haze @ _inverse(scatter) @ haze - chdtri(len(haze), chance), 0)
        kept = _inverse(noise + beyond * scatter)
        lost = _inverse(noise) - kept
        return cls(
            pixels, score - mean @ lost @ slopes, fisher - slopes.T @ lost @ slopes, np.trace(kept @ noise) / len(haze)
        )


def _inverse(matrix: Floats) -> Floats:
    return np.linalg.pinv(matrix, hermitian=True)


def emitting(dataset: Dataset, curvature: Curvature, fluxes: Floats, levelled: Floats, spread: Floats) -> Bools:
    """(ny, nx): the pixels in and beside emission of any component. `fluxes` (n,) are those of unit amplitudes.

    `levelled` (n, k, pixels) are the amplitudes that mimic each of k backgrounds, whose levels are open by `spread`.
    They are fitted to the pixels that remain empty, so the support grows until those are flat.
    """
    total, shapes = fluxes @ curvature.amplitudes, np.tensordot(fluxes, levelled, 1)
    variance = curvature.flux_variance(fluxes) * dataset.pixel_correlation
    weights = dataset.field.footprint.ravel() / np.maximum(variance, 1e-100)
    counts = np.maximum(curvature.background, 0) if dataset.likelihood.counts else np.full(len(total), np.inf)
    found = np.zeros(dataset.shape, bool)
    for _ in range(_ROUNDS if len(shapes) else 1):
        weighted = shapes * weights * ~found.ravel()
        excess = total - np.linalg.lstsq(weighted @ shapes.T + np.diag(spread**-2.0), weighted @ total)[0] @ shapes
        wider = _significant(*(one.reshape(dataset.shape) for one in (excess, weights, counts)))
        if len(shapes) and (wider | ~dataset.field.footprint).mean() > 0.95:
            break
        found = wider
    return found


def with_outskirts(lit: Bools) -> Bools:
    """Each island, grown by half its radius: emission goes on below the noise, as a background's pattern might."""
    islands, count = ndimage.label(lit)
    if not count:
        return lit
    distance, nearest = ndimage.distance_transform_edt(~lit, return_indices=True)
    radii = np.sqrt(np.bincount(islands.ravel()) / np.pi)
    return np.asarray(distance <= radii[islands[tuple(nearest)]] / 2)


def _significant(excess: Floats, weights: Floats, counts: Floats) -> Bools:
    """(ny, nx): where the `excess` is significant at any scale, by hysteresis thresholds on smoothed images.

    Scales run from fine to coarse, each without the pixels already found. `weights` are inverse variances. The
    threshold is raised for the skewness of few `counts`.
    """
    found, side = np.zeros(excess.shape, bool), 1
    while side <= max(min(excess.shape) // 4, 1):
        free = weights * ~found
        signal, noise, photons = (bin_images(one, side) for one in (excess * free, free, np.minimum(counts, 1e9)))
        # The square of a Gaussian of σ = 1 is one of σ = 1 / √2, over 4π.
        spread = np.sqrt(ndimage.gaussian_filter(noise, 0.5**0.5, mode="constant") / (4 * np.pi))
        sigmas = ndimage.gaussian_filter(signal, 1, mode="constant") / np.maximum(spread, 1e-3 * spread.max() + 1e-150)
        skew = 1 / np.sqrt(np.maximum(ndimage.gaussian_filter(photons, 1) * 7, 0.5))
        islands, _ = ndimage.label(sigmas > _FOLLOWED)
        detected = np.unique(islands[sigmas > _DETECTED + skew * (_DETECTED**2 - 1) / 6])
        cells = ndimage.binary_dilation(np.isin(islands, detected))
        found |= cells[tuple(np.indices(excess.shape) // side)]
        side *= 2
    return found
