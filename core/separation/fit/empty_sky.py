"""The prior that fixes a flat background: the maps are 0 on the faintest sky.

The likelihood cannot tell a level in a map from the same spectrum in the background.
"""

from dataclasses import dataclass

import numpy as np

from unweave.core.arrays import Bools, Floats
from unweave.core.data.cube import FAINT_FRACTION
from unweave.core.separation.fit import stacks
from unweave.core.separation.fit.curvature import Curvature
from unweave.core.separation.subspace.background import faint_pixels, neighbours_level

_SHARES = np.arange(1, 7) * FAINT_FRACTION
# In units of its noise: a further tenth of the field is as empty as the faintest, unless it is brighter by this.
_BRIGHTER = 1.5


@dataclass(frozen=True, eq=False)
class EmptySky:
    """The ``pixels`` that hold the background alone, and the ``rim`` of the next faintest: both flattened."""

    pixels: Bools
    rim: Bools

    def levels(self, curvature: Curvature) -> tuple[Floats, float]:
        """(n,): the amplitudes' mean there, which belongs to the background; and its χ²."""
        found = curvature.amplitudes[:, self.pixels].mean(axis=1)
        covariance = curvature.covariance[..., self.pixels].mean(axis=-1) / self.pixels.sum()
        return found, float(found @ np.linalg.pinv(covariance, hermitian=True) @ found)

    def variance(self, curvature: Curvature, field_pixels: int, correlation: float) -> Floats:
        """(n,): the variance of the `levels`.

        Beside the noise: a map that is still falling where the sky is faintest goes on under the background.
        """
        noise = stacks.diagonal(curvature.covariance) * correlation
        variance = noise[:, self.pixels].mean(axis=1) / self.pixels.sum()
        if self.rim.any() and self.pixels.sum() < 2.5 * FAINT_FRACTION * field_pixels:
            fall = curvature.amplitudes[:, self.rim].mean(axis=1) - curvature.amplitudes[:, self.pixels].mean(axis=1)
            chance = sum(noise[:, some].mean(axis=1) / some.sum() for some in (self.rim, self.pixels))
            variance += np.maximum(fall**2 - 2 * chance, 0)
        return np.asarray(variance)


def find_empty_sky(curvature: Curvature, fluxes: Floats, footprint: Bools, correlation: float) -> EmptySky:
    """The faintest tenth of the field, and the further tenths that are no brighter. `fluxes` are of unit amplitudes."""
    total, variance = (
        fluxes @ curvature.amplitudes,
        np.einsum("i,ijp,j->p", fluxes, curvature.covariance, fluxes) * correlation,
    )
    level = neighbours_level(total.reshape(footprint.shape), footprint)
    nested = [faint_pixels(level, footprint, share).ravel() for share in _SHARES]
    count = 1
    while count < len(nested) and (more := nested[count] & ~(empty := nested[count - 1])).any():
        noise = np.sqrt(sum(variance[some].mean() / some.sum() for some in (more, empty)))
        if total[more].mean() - total[empty].mean() > _BRIGHTER * noise:
            break
        count += 1
    return EmptySky(nested[count - 1], nested[min(count + 2, len(nested) - 1)] & ~nested[count - 1])
