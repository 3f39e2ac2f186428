"""The prior that fixes a flat background: the maps are 0 on the faintest sky.

The likelihood cannot tell a level in a map from the same spectrum in the background.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from unweave.core.arrays import Bools, Floats
from unweave.core.data.cube import FAINT_FRACTION
from unweave.core.separation.fit import stacks
from unweave.core.separation.fit.curvature import Curvature
from unweave.core.separation.subspace.background import faint_pixels, neighbours_level

_SHARES = np.arange(1, 7) * FAINT_FRACTION
# In units of its noise: a further tenth of the field is as empty as the faintest, unless it is brighter by this.
# That takes more where so little emission shows that all these tenths are expected to be empty.
_BRIGHTER, _PLAINLY_BRIGHTER = 1.5, 3.0


@dataclass(frozen=True, eq=False)
class EmptySky:
    """The ``pixels`` that hold the background alone, and the ``rim`` of the next faintest: both flattened.

    Means over them are weighted by the ``depth`` of the exposure. They are 0 for the components that are not
    ``levelled`` (n,): their supports leave most of these pixels out, so the data tell them from the background.
    """

    pixels: Bools
    rim: Bools
    depth: Floats
    levelled: Bools | bool = True

    def beside(self, fitted: Bools) -> Self:
        """The empty sky for components that are `fitted` only in some (n, pixels).

        Those fitted in under half of it are not ``levelled``, and their pixels are left out.
        """
        levelled = fitted[:, self.pixels].mean(axis=1) >= 0.5
        clear = self.pixels & ~fitted[~levelled].any(axis=0)
        return replace(self, pixels=clear if clear.any() else self.pixels, levelled=levelled)

    def mean(self, images: Floats) -> Floats:
        """(n,): the exposure-weighted mean of (n, pixels) `images` over the empty pixels."""
        return _mean(images, self.depth * self.pixels) * self.levelled

    def noise(self, variance: Floats) -> Floats:
        """The variance of `mean`, for independent pixels of this (..., pixels) `variance`."""
        return _noise(variance, self.depth * self.pixels)

    def levels(self, curvature: Curvature, wings: Floats | float, steady: Bools) -> tuple[Floats, float]:
        """(n,): the maps' mean on the empty sky less the PSF's `wings`, which belongs to the background; and its χ².

        It is 0 except for the `steady` components, whose spectra are much the same everywhere.
        """
        found, covariance = self.mean(curvature.amplitudes - wings) * steady, self.noise(curvature.covariance)
        return found, float(found @ np.linalg.pinv(covariance * np.outer(steady, steady), hermitian=True) @ found)

    def variance(self, curvature: Curvature, field_pixels: int, correlation: float) -> Floats:
        """(n,): the variance of the `levels`.

        To the noise is added the square of any significant fall from the ``rim`` to the empty pixels: a map that is
        still falling there goes on under the background.
        """
        noise = stacks.diagonal(curvature.covariance) * correlation
        variance = self.noise(noise)
        if self.rim.any() and self.pixels.sum() < 2.5 * FAINT_FRACTION * field_pixels:
            fall = _mean(curvature.amplitudes, self.depth * self.rim) - self.mean(curvature.amplitudes)
            chance = _noise(noise, self.depth * self.rim) + variance
            variance += np.maximum(fall**2 - 2 * chance, 0)
        return np.asarray(variance * self.levelled)


def find_empty_sky(curvature: Curvature, fluxes: Floats, depth: Floats, correlation: float, unlit: float) -> EmptySky:
    """The faintest tenth of the field, and the further tenths that are no brighter. `fluxes` are of unit amplitudes.

    `depth` (ny, nx) is the exposure, and 0 in the pixels that cannot be empty. The share `unlit` of the field
    shows no emission.
    """
    footprint, weights = depth > 0, depth.ravel()
    total, variance = fluxes @ curvature.amplitudes, curvature.flux_variance(fluxes) * correlation
    level = neighbours_level(total.reshape(depth.shape) * depth, footprint, depth)
    nested = [faint_pixels(level, footprint, share).ravel() for share in _SHARES]
    count, brighter = 1, _PLAINLY_BRIGHTER if unlit > _SHARES[-1] else _BRIGHTER
    while count < len(nested) and (more := nested[count] & ~(empty := nested[count - 1])).any():
        noise = np.sqrt(sum(_noise(variance, weights * some) for some in (more, empty)))
        if _mean(total, weights * more) - _mean(total, weights * empty) > brighter * noise:
            break
        count += 1
    return EmptySky(nested[count - 1], nested[min(count + 2, len(nested) - 1)] & ~nested[count - 1], weights)


def _mean(images: Floats, weights: Floats) -> Floats:
    return np.asarray(images @ (weights / weights.sum()))


def _noise(variance: Floats, weights: Floats) -> Floats:
    return np.asarray(variance @ (weights / weights.sum()) ** 2)
