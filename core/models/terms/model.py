"""A model that is a weighted sum of computed terms, such as lines. It has the interface of a trained model."""

import hashlib
import json
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from unweave.core.arrays import Floats
from unweave.core.models.model import ModelInfo, Projection, Reading, SpectrumModel
from unweave.core.models.network import Network
from unweave.core.models.projection import MAX_STEPS, angle_between, descend, unit_rows
from unweave.core.models.terms.sums import Terms, TermSum

_BATCH_VALUES = 2**21
_STARTS = 3


@dataclass(frozen=True, eq=False, repr=False)
class TermModel(SpectrumModel):
    """g(θ) = Σ weightₖ × termₖ. It has no trained encoder: at each of its ``samples`` of the shared coordinates, the
    weights are solved for by least squares. A projection's ``barycentric`` weights are those of the groups of terms.
    """

    decoder: TermSum

    @classmethod
    def of(cls, info: ModelInfo, terms: Terms, samples: Floats) -> Self:
        decoder, dim = TermSum(terms, info.parameters), samples.shape[1]
        encoder = Network((), (), np.zeros((1, dim)), np.zeros(dim))
        anchors, limits = unit_rows(decoder(samples[: dim + 1])), np.outer([-1.0, 1.0], np.ones(dim))
        return cls(info, encoder, decoder, anchors, np.zeros(dim), np.eye(dim), samples, limits)

    @property
    def terms(self) -> Terms:
        return self.decoder.terms

    @property
    def is_line(self) -> bool:
        """Whether it holds only lines, with no continuum."""
        return all(shapes.is_line for shapes in self.terms.shapes)

    @cached_property
    def digest(self) -> str:
        ranges = [[one.name, one.lo, one.hi, one.log] for one in self.info.parameters]
        return hashlib.sha256(
            json.dumps([self._digest_of_arrays(), ranges, self.terms.record()], sort_keys=True).encode()
        ).hexdigest()[:32]

    def project(self, spectrum: ArrayLike, *, weights: ArrayLike | None = None, exact: bool = True) -> Projection:
        _, weight, weighted = self._weighed(spectrum, weights)
        starts = self.best_samples(unit_rows(weighted), weight)[: _STARTS if exact else 1]
        ends = [descend(self.tangents, weighted, weight, at, self.limits, MAX_STEPS if exact else 1) for at in starts]
        coordinates = min(ends, key=lambda end: end[1])[0]
        shape = self.decode(coordinates)
        fitted = weight * shape
        scale = max(float(fitted @ weighted) / max(float(fitted @ fitted), 1e-300), 0.0)
        sizes = np.array([1.0, *(self.decoder.free[axis].value(coordinates[axis]) for axis in self.decoder.linear)])
        angle = float(angle_between(fitted, weighted))
        return Projection(scale * shape, coordinates, sizes / np.abs(sizes).sum(), scale, angle)

    def best_samples(self, weighted: Floats, weight: Floats) -> Floats:
        """(samples, dim): the ``samples``, best match first, with the terms' weights fitted to a spectrum.

        `weighted` is that spectrum times the channels' `weight`. The fit is by least squares, clipped to the weights'
        ranges.
        """
        linear = [self.decoder.free[axis] for axis in self.decoder.linear]
        lowest, highest = np.array([(1.0, 1.0), *((one.lo, one.hi) for one in linear)]).T
        places, matches = self.samples.copy(), np.zeros(len(self.samples))
        batches = 1 + len(places) * len(lowest) * self.channels // _BATCH_VALUES
        # Neighbours in the first coordinate reach the same few channels.
        for rows in np.array_split(np.argsort(places[:, 0]), min(batches, len(places))):
            channels, groups = self.decoder.group_spectra(places[rows])
            groups *= weight[channels]
            normal, pull = groups @ groups.transpose(0, 2, 1), groups @ weighted[channels]
            sizes = np.einsum("mgg->mg", normal)
            ridge = (1e-9 * sizes + 1e-12 * sizes.max(axis=1, keepdims=True) + 1e-200)[..., None] * np.eye(len(lowest))
            found = np.linalg.solve(normal + ridge, pull[..., None])[..., 0]
            least = np.max(np.abs(found) / np.maximum(-lowest, highest), axis=1, keepdims=True) + 1e-200
            found = np.clip(found / np.maximum(found[:, :1], least), lowest, highest)
            power = np.einsum("mg,mgh,mh->m", found, normal, found)
            matches[rows] = np.sum(found * pull, axis=1) / np.sqrt(np.maximum(power, 1e-300))
            for axis, one, column in zip(self.decoder.linear, linear, found.T[1:], strict=True):
                places[rows, axis] = np.clip(one.coordinate(column), -1, 1)
        return places[np.argsort(-matches)]

    def parameters_at(self, coordinates: ArrayLike) -> tuple[Reading, ...]:
        """The physical parameters at one point. A weight of 0, or a range's natural end, is not flagged ``at_edge``."""
        place, readings = np.asarray(coordinates, float), list(super().parameters_at(coordinates))
        for axis in self.decoder.linear:
            if self.decoder.free[axis].lo == 0 and place[axis] < 0:
                readings[axis] = readings[axis]._replace(at_edge=False)
        ends = {name: both for shapes in self.terms.shapes for name, both in shapes.natural_ends().items()}
        for axis, one in enumerate(self.decoder.free):
            if (one.lo if place[axis] < 0 else one.hi) in ends.get(one.name, ()):
                readings[axis] = readings[axis]._replace(at_edge=False)
        return tuple(readings)

    def _encode(self, spectra: Floats) -> Floats:
        rows = unit_rows(spectra).reshape(-1, self.channels)
        found = [self.best_samples(row, np.ones(self.channels))[0] for row in rows]
        return np.reshape(found, (*spectra.shape[:-1], self.dim))

    def _arrays(self) -> dict[str, Floats]:
        return {"samples": self.samples, **self.terms.arrays()}


def mean_weights(model: SpectrumModel, axis: int, coordinates: Floats, shares: Floats) -> Floats:
    """The (m,) weights for the mean of one parameter, over pixels with (m, dim) `coordinates` and `shares` of flux.

    A ratio is weighted by the flux of its denominator alone, so that its mean is the ratio of the summed terms.
    """
    if (own := as_terms(model)) is None or axis not in own.decoder.linear or not shares.any():
        return shares
    decoder, places = own.decoder, np.clip(coordinates, -1, 1)
    fluxes = decoder.group_spectra(np.average(places, 0, np.abs(shares))[None])[1][0].sum(axis=1)
    ratios = np.column_stack([decoder.free[one].value(places[:, one]) for one in decoder.linear])
    weights = shares / (abs(fluxes[0]) + np.abs(ratios * fluxes[1:]).sum(axis=1) + 1e-300)
    return np.asarray(weights / weights.sum())


def is_sum_of_lines(model: SpectrumModel) -> bool:
    """Whether it is a model of terms with no continuum, as ``nebular`` and ``hyperfine`` are."""
    return (own := as_terms(model)) is not None and own.is_line


def as_terms(model: SpectrumModel) -> TermModel | None:
    """The model of terms that this one is, or that it carries over to further observations."""
    own = model.original
    return own if isinstance(own, TermModel) else None
