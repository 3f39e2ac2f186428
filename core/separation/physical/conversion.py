"""Conversion of a component's or a point source's counts to photon flux (/ cm² / s) and energy flux (erg / cm² / s)."""

from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.errors import InputError
from unweave.core.models.emission import Emission
from unweave.core.models.model import SpectrumModel
from unweave.core.models.network import SplineLayer
from unweave.core.models.parameter import MAX_FREE, Parameter
from unweave.core.models.projection import angle_between
from unweave.core.models.tabulation import grid_points
from unweave.core.models.transfer import has_family
from unweave.core.separation.physical.telescope import Band, Telescope, blank_cube, why_no_fluxes
from unweave.core.separation.physical.unfolding import Unfolded, Unfolder
from unweave.core.separation.result import Result

# What a count is turned into, in the order of every array here.
QUANTITIES = ("photon_flux", "energy_flux", "unabsorbed_photon_flux", "unabsorbed_energy_flux", "norm")
# In radians: beyond the model's own error, how far its family may lie from it, and its spectrum before it gave way.
_SAME_SHAPE = 0.01
_STEP = 1e-3


@dataclass(frozen=True, eq=False)
class PerCount:
    """The `QUANTITIES` for one count where the exposure is 1, and NaN for those that are not known.

    ``values`` are (5, m), for m pixels or 1 for all of them. ``slopes`` (k, 5, m) are their derivatives by k uncertain
    numbers: a model's coordinates, or the deviations of a smooth curve.
    """

    values: Floats
    slopes: Floats

    def flux(self, counts: float, covariance: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """The (5,) `QUANTITIES` of so many `counts`, and their 1σ errors by linear propagation.

        `weights` (m,) are each pixel's contribution for one of those counts. `covariance` (1 + k, 1 + k) is that of the
        counts and then of the k uncertain numbers.
        """
        slopes = np.vstack([self.values @ weights, counts * self.slopes @ weights])
        return counts * slopes[0], np.sqrt(np.maximum(np.einsum("iq,ij,jq->q", slopes, covariance, slopes), 0))


@dataclass(frozen=True, eq=False)
class ModelFree:
    """The conversion of a spectrum by a smooth curve. ``reason`` says why its model was not used, if it has one."""

    telescope: Telescope
    unfolded: Unfolded
    reason: str = ""

    def per_count(self, band: Band) -> PerCount:
        within = np.vstack([self.telescope.within(band), np.full((3, len(self.telescope.area)), np.nan)])
        return PerCount((within @ self.unfolded.photons)[:, None], (self.unfolded.deviations @ within.T)[..., None])

    def covariance(self, values: Floats, covariance: Floats) -> Floats:
        """The covariance for `PerCount.flux`: the counts' variance, then 1 for each of the curve's deviations."""
        return np.diag(np.append(covariance[0, 0], np.ones(len(self.unfolded.deviations))))


@dataclass(frozen=True, eq=False)
class Modelled:
    """The conversion by a family's ``emission`` at (dim, m) ``coordinates``, times a ``correction`` if it gave way.

    ``correlation`` and ``count_slopes`` are as `_correlations` gives them.
    """

    telescope: Telescope
    emission: Emission
    coordinates: Floats
    correction: Floats | None
    parameters: tuple[Parameter, ...]
    correlation: Floats
    count_slopes: Floats

    def per_count(self, band: Band) -> PerCount:
        emission, area = self.emission, self.telescope.area
        correction = 1.0 if self.correction is None else self.correction
        within, counts = self.telescope.within(band) * correction, emission.absorbed @ (area * correction)
        norm = 1 / (emission.absorbed @ area + 1e-300)
        fluxes = np.hstack([emission.absorbed @ within.T, emission.unabsorbed @ within.T]) / (counts[:, None] + 1e-300)
        table = np.column_stack([fluxes, norm])
        # Steep functions interpolate best as logarithms, but a line that leaves the band goes to zero.
        steep = table.min(axis=0) > 1e-6 * np.abs(table).max(axis=0)
        table[:, steep] = np.log(table[:, steep])
        spline = SplineLayer.through(emission.nodes, table.reshape(*map(len, emission.nodes), -1))

        def at(coordinates: Floats) -> Floats:
            found = spline(coordinates.T).T
            found[steep] = np.exp(found[steep])
            found[-1] *= 1 if emission.norm else np.nan
            return found

        values = at(self.coordinates)
        steps = _STEP * np.eye(len(self.parameters))[..., None]
        return PerCount(values, np.array([at(self.coordinates + step) - values for step in steps]) / _STEP)

    def covariance(self, values: Floats, covariance: Floats) -> Floats:
        """The `covariance` of the counts and the physical parameters at `values`, in the model's coordinates.

        Where only the variances are known, the correlations are those that the spectra alone suggest.
        """
        scales = np.array([1, *(one.slope(value) for one, value in zip(self.parameters, values[1:], strict=True))])
        covariance = np.array(covariance / np.outer(scales, scales))
        if np.isfinite(covariance).all():
            return covariance
        errors = np.sqrt(np.diag(covariance))
        covariance[1:, 1:] = self.correlation * np.outer(errors[1:], errors[1:])
        following = values[0] * covariance[1:, 1:] @ self.count_slopes
        explained = np.sqrt(abs(values[0] * self.count_slopes @ following))
        covariance[0, 1:] = covariance[1:, 0] = following * min(errors[0] / (explained + 1e-300), 1)
        return covariance


@dataclass(eq=False)
class _Found:
    """What has been worked out for one result. It must not refer to the result, which would then never be freed."""

    telescope: Telescope
    components: dict[int, Modelled | ModelFree] = field(default_factory=dict)
    points: dict[int, ModelFree] = field(default_factory=dict)

    @cached_property
    def unfolder(self) -> Unfolder:
        return Unfolder(self.telescope)

    def model_free(self, spectrum: Floats, error: Floats, reason: str = "") -> ModelFree:
        counts, errors = self.telescope.counts(spectrum), self.telescope.counts(error)
        return ModelFree(self.telescope, self.unfolder(counts, errors), reason)


_found: WeakKeyDictionary[Result, _Found] = WeakKeyDictionary()


def _found_for(result: Result) -> _Found:
    if result not in _found:
        if reason := why_no_fluxes(result):
            raise InputError(reason)
        _found[result] = _Found(Telescope.of(result))
    return _found[result]


def telescope_of(result: Result) -> Telescope:
    """The result's `Telescope`. Raises `InputError` if its counts cannot be converted to fluxes."""
    return _found_for(result).telescope


def component_conversion(result: Result, index: int) -> Modelled | ModelFree:
    """A component's conversion to fluxes: by its family if that can be computed or is stored, else model-free."""
    found = _found_for(result)
    if index not in found.components:
        made = _modelled(result, index, found.telescope)
        if isinstance(made, str):
            found.components[index] = found.model_free(result.spectra[index], result.conditional_error[index], made)
        else:
            found.components[index] = made
    return found.components[index]


def point_conversion(result: Result, index: int) -> ModelFree:
    found, sources = _found_for(result), result.point_sources
    assert sources is not None
    if index not in found.points:
        found.points[index] = found.model_free(sources.spectra[index], sources.spectra_error[index])
    return found.points[index]


def _modelled(result: Result, index: int, telescope: Telescope) -> Modelled | str:
    """A component's conversion by its family, or the reason why there is none: "" if no family applies."""
    component = result.components[index]
    model = result.models.get(component.model.digest or "") if component.model else None
    if model is None or not has_family(model) or len(component.parameters) != model.dim:
        return ""
    if model.dim > MAX_FREE:  # too many for a table of its photons
        return ""
    pairs = list(zip((one for one in model.info.parameters if one.free), component.parameters, strict=True))
    centre = np.clip([one.coordinate(np.array(found.value)) for one, found in pairs], -1, 1)
    coordinates = centre[:, None]
    if index in result.coordinates:
        coordinates = np.clip(np.nan_to_num(result.coordinates[index].reshape(model.dim, -1).astype(float)), -1, 1)
    reached, emission = np.column_stack([coordinates, centre]), result.emission.get(index)
    if emission is None or not emission.holds(reached) or emission.absorbed.shape[1] != len(telescope.area):
        emission = None
        # A mean that went through its physical value and back differs from a constant coordinate by rounding.
        reached[np.ptp(coordinates, axis=1) == 0, -1] = coordinates[np.ptp(coordinates, axis=1) == 0, 0]
        with suppress(InputError):
            emission = Emission.of(model, blank_cube(result), telescope.edges, reached)
    if emission is None:
        return f"the file of the model {model.name} cannot be read"
    points = grid_points(emission.nodes)
    angles = angle_between(emission.absorbed @ telescope.matrix, telescope.counts(model.decode(points)))
    tolerance = _SAME_SHAPE + 3 * model.info.tail_error
    if np.median(angles) > tolerance:
        return f"the model {model.name} was made with another response, or its file has changed"
    return Modelled(
        telescope,
        emission,
        coordinates,
        _correction(result, index, model, centre, emission, telescope),
        tuple(one for one, _ in pairs),
        *_correlations(result, index, model, centre, telescope),
    )


def _correction(
    result: Result, index: int, model: SpectrumModel, centre: Floats, emission: Emission, telescope: Telescope
) -> Floats | None:
    """(bins,): what multiplies the photons of a model that gave way to the data; None if it did not."""
    shape = telescope.counts(model.decode(centre))
    shape /= shape.sum()
    counts: Floats
    if index in result.factors:
        counts = shape * result.factors[index][telescope.live]
    elif index in result.corrections:
        counts = shape + telescope.counts(result.corrections[index])
    else:
        counts = telescope.counts(result.spectra[index])
    if counts.sum() <= 0 or angle_between(counts, shape) < _SAME_SHAPE / 3:
        return None
    photons = emission.absorbed[np.linalg.norm(grid_points(emission.nodes) - centre, axis=1).argmin()]
    folded = photons @ telescope.matrix
    departure = np.divide(counts / counts.sum(), shape, out=np.ones(len(shape)), where=shape > 1e-6 * shape.max())
    return telescope.correction(photons, folded * departure)


def _correlations(
    result: Result, index: int, model: SpectrumModel, centre: Floats, telescope: Telescope
) -> tuple[Floats, Floats]:
    """The (dim, dim) correlations of a model's coordinates, and the (dim,) derivatives of ln(counts) by them.

    The maps take up whatever part of a change lies in the span of the components' spectra, and the rest gives the
    Fisher information. The range of the coordinates is their prior.
    """
    spectrum, tangents = model.tangents(centre)
    shape, slopes = telescope.counts(spectrum), telescope.counts(tangents.T)
    slopes = (slopes - np.outer(slopes.sum(axis=1), shape / shape.sum())) / shape.sum()
    noise = np.maximum(np.nan_to_num(telescope.counts(result.conditional_error[index]), nan=np.inf), 1e-7)
    span, slopes = telescope.counts(result.spectra) / noise, slopes / noise
    taken = np.linalg.lstsq(span.T, slopes.T, rcond=None)[0]
    left = slopes - taken.T @ span
    covariance = np.linalg.pinv(left @ left.T + np.eye(model.dim), hermitian=True)
    sizes = np.sqrt(np.diag(covariance))
    return covariance / np.outer(sizes, sizes), -taken[index]
