"""Each component's flux and mean parameters in a set of pixels, with their covariance."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from unweave.core.arrays import Floats, Ints
from unweave.core.models.model import SpectrumModel
from unweave.core.models.parameter import Parameter
from unweave.core.models.terms.model import mean_weights
from unweave.core.separation.fit.propagation import Propagator
from unweave.core.separation.fit.uncertainty import MEASURED
from unweave.core.separation.parameter_map import LineMap
from unweave.core.separation.request import free_parameters
from unweave.core.separation.result import Result


@dataclass(frozen=True, eq=False)
class Reading:
    """A measurement of one component in a region: ``values`` are its flux, in the maps' unit, and its parameters.

    Their ``covariance`` is NaN where the result does not tell it. ``weights`` are the pixels' weights in the
    parameters' means.
    """

    values: Floats
    covariance: Floats
    weights: Floats

    @property
    def errors(self) -> Floats:
        return np.sqrt(np.maximum(np.diag(self.covariance), 0))


class Meter:
    """Measures the components of one result in regions. Reuse it: the first region takes longer than the others."""

    def __init__(self, result: Result) -> None:
        self.result = result
        self.field = np.isfinite(result.maps[0])
        model = result.error_model
        self._propagator = None if model is None else Propagator(model, result.coordinates)

    def varies(self, index: int, name: str) -> bool:
        return any((one.component, one.name) == (index, name) for one in self.result.parameter_maps)

    def is_faint(self, index: int, name: str, pixels: Ints) -> bool:
        """Whether a parameter's map is blank in all these pixels, so that its mean there would be an extrapolation."""
        maps = (one for one in self.result.parameter_maps if (one.component, one.name) == (index, name))
        return any(not np.isfinite(one.values.ravel()[pixels]).any() for one in maps)

    def read(self, pixels: Ints) -> list[Reading]:
        """A `Reading` of each component in the `pixels`, which index the flattened image.

        A parameter that has a map is its flux-weighted mean there; for a ratio, weighted by its denominator.
        """
        readings, whole = self._from_curvature(pixels), len(pixels) == self._field_size
        for index, (reading, fit) in enumerate(zip(readings, self.result.components, strict=True)):
            stated = np.array([fit.flux_error, *(one.error for one in fit.parameters)], float)
            if self._propagator is None:
                same = np.array([whole, *(whole or not self.varies(index, one.name) for one in fit.parameters)])
                np.fill_diagonal(reading.covariance, np.where(same, stated**2, np.nan))
            elif whole or self.result.recipe.errors:
                _calibrate(reading, self._whole[index].errors, stated)
        return readings

    def line_flux(self, line: LineMap, pixels: Ints) -> tuple[float, float]:
        """The sum of a line's map over some `pixels`, and its error. Both are NaN if the line is hidden in any."""
        values, error, shared = (image.ravel()[pixels] for image in (line.values, line.error, line.shared_error))
        own = np.sqrt(np.maximum(error**2 - shared**2, 0))
        variance = own @ own if self._propagator is None else self._propagator.variance_of_sum(own, pixels)
        return float(values.sum()), float(np.sqrt(variance + shared.sum() ** 2))

    @cached_property
    def _field_size(self) -> int:
        return int(self.field.sum())

    @cached_property
    def _whole(self) -> list[Reading]:
        return self._from_curvature(np.flatnonzero(self.field))

    def _from_curvature(self, pixels: Ints) -> list[Reading]:
        """The readings, with the covariance that the fit's Fisher matrix gives."""
        result, n = self.result, len(self.result.components)
        fluxes = result.maps.reshape(n, -1)[:, pixels].sum(axis=1, dtype=float)
        weights = np.array([self._weights(index, pixels) for index in range(n)])
        joint = None if self._propagator is None else self._propagator.covariance(pixels, fluxes, weights)
        readings = []
        for index, fit in enumerate(result.components):
            values = np.array([fluxes[index], *(one.value for one in fit.parameters)])
            physical, covariance = self._parameters(index), np.full((len(values), len(values)), np.nan)
            for axis, parameter in enumerate(physical):
                if self.varies(index, parameter.name):
                    model = self._model(index)
                    assert model is not None
                    places = result.coordinates[index].reshape(model.dim, -1)[:, pixels].T
                    local = parameter.value(np.clip(places[:, axis], -1, 1))
                    mean = local @ mean_weights(model, axis, places, weights[index])
                    values[1 + axis] = np.clip(mean, parameter.lo, parameter.hi)
            if joint is not None and result.error_model is not None:
                rows = np.append(index, n + np.flatnonzero(result.error_model.parameters[:, 0] == index))
                # A model that the fit set free has parameters, but no errors on them.
                pairs = zip(physical, values[1:], strict=False)
                slopes = np.array([1, *(one.slope(value) for one, value in pairs)])[: len(rows)]
                known = slice(len(slopes))
                covariance[known, known] = joint[np.ix_(rows[known], rows[known])] * np.outer(slopes, slopes)
            readings.append(Reading(values, covariance, weights[index]))
        return readings

    def _model(self, index: int) -> SpectrumModel | None:
        ref = self.result.components[index].model
        return None if ref is None else self.result.models.get(ref.digest or "")

    def _parameters(self, index: int) -> list[Parameter]:
        return [] if (model := self._model(index)) is None else list(free_parameters(model))

    def _weights(self, index: int, pixels: Ints) -> Floats:
        """The pixels' weights in a component's flux-weighted means.

        They follow the unbiased map if its sum is significant, since the denoised one favours the brightest pixels.
        """
        result, model = self.result, self.result.error_model
        if model is not None:
            shares = model.shares[index].ravel()[pixels].astype(float)
            noise = np.linalg.norm(model.noise[index].ravel()[pixels] * (shares != 0)) * model.units[index]
            if shares.sum() * self._totals[index] > MEASURED * noise * np.sqrt(model.correlation):
                return np.asarray(shares / shares.sum())
            if len(pixels) == self._field_size:
                return np.asarray(shares)
        light = np.maximum(result.denoised_maps[index].ravel()[pixels].astype(float), 0) + 1e-300
        return np.asarray(light / light.sum())

    @cached_property
    def _totals(self) -> Floats:
        return np.asarray(np.abs(np.nansum(self.result.maps, axis=(1, 2), dtype=float)))


def _calibrate(reading: Reading, whole: Floats, simulated: Floats) -> None:
    """Scale a region's errors σ in place, by as much as the whole field's differ from the `simulated` ones:

      σ² × (1 + ((simulated / whole)² − 1) × min(σ / whole, whole / σ)²)

    `whole` are the field's errors from the Fisher matrix. The last factor fades the correction out for a small region,
    whose error is its own pixels' noise, which simulations of the field's totals say nothing about.
    """
    with np.errstate(all="ignore"):
        share = np.minimum(reading.errors / whole, whole / reading.errors) ** 2
        factors = np.nan_to_num(np.sqrt(1 + ((simulated / whole) ** 2 - 1) * share), nan=1, posinf=1)
    reading.covariance[...] *= np.outer(factors, factors)
