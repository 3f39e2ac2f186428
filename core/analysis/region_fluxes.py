"""Photon and energy fluxes of a region's counts."""

import numpy as np

from unweave.core.analysis.measurement import Reading
from unweave.core.arrays import Floats, Ints
from unweave.core.separation.physical.conversion import Modelled, PerCount, component_conversion
from unweave.core.separation.physical.sky import exposure_image, sky_counts
from unweave.core.separation.physical.telescope import Band
from unweave.core.separation.result import Result


class Photometer:
    """Converts one component's readings to the `QUANTITIES` of a band. Keep it for further regions."""

    def __init__(self, result: Result, index: int, band: Band) -> None:
        conversion = component_conversion(result, index)
        self.modelled = isinstance(conversion, Modelled)
        self._conversion, self._per_count = conversion, conversion.per_count(band)
        self._sky = np.maximum(np.nan_to_num(sky_counts(result)[index]), 0).ravel()
        self._detected = np.maximum(np.nan_to_num(result.denoised_maps[index]), 0).ravel()
        self._exposure = exposure_image(result, index).ravel()

    def fluxes(self, pixels: Ints, reading: Reading) -> tuple[Floats, Floats]:
        """The `QUANTITIES` in the `pixels` and their 1σ errors.

        Each is the region's unbiased counts times the flux per count, averaged with the sky map as the weight.
        """
        per_count, counts, sky = self._per_count, reading.values[0], self._sky[pixels]
        detected = self._detected[pixels].sum(dtype=float)
        even = np.full(len(pixels), 1 / (self._exposure[pixels].sum() or np.nan))
        weights = sky / detected if detected > 0 and sky.any() else even
        if per_count.values.shape[1] == 1:
            pixels, weights = np.zeros(1, int), weights.sum(keepdims=True)
        there = PerCount(per_count.values[:, pixels], per_count.slopes[..., pixels])
        # A model that the fit set free has no errors on its parameters, and converts by the data's own spectrum.
        known = reading.covariance if np.isfinite(reading.errors[1:]).any() else np.zeros(reading.covariance.shape)
        known[0, 0] = reading.covariance[0, 0]
        return there.flux(counts, self._conversion.covariance(reading.values, known), weights)
