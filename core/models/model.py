"""A trained interpolatory autoencoder: a smooth surface of spectra."""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from unweave.core.arrays import Floats
from unweave.core.data.cube import Cube
from unweave.core.errors import InputError
from unweave.core.models.channels import Channels
from unweave.core.models.network import Decoder, Network, by_flux
from unweave.core.models.parameter import Parameter
from unweave.core.models.projection import MAX_STEPS, angle_between, descend, unit_rows
from unweave.core.models.reference import FamilySpec, ModelRef
from unweave.core.plain import Plain

TrainingMethod = Literal["fast", "paper"]

# A parameter within this much of ±1 is at the edge of its range.
EDGE = 0.01
# Beyond this median error, in radians, the model itself limits a separation.
POOR = 0.01
# A projection starts from this many training spectra when none has this cosine with its target.
MORE_STARTS, _SPARSE = 8, 0.95


class ModelInfo(Plain):
    """A model's metadata.

    ``error``, ``tail_error`` and ``fast_error`` are angles in radians between held-out spectra and their projections:
    the median, the 95th percentile, and the median of the fast projection.
    """

    name: str
    method: TrainingMethod = "fast"
    seed: Annotated[int, Field(ge=0)] = 0
    dim: int = 0
    channel_count: int = 0
    error: float = 0.0
    tail_error: float = 0.0
    fast_error: float = 0.0
    parameters: tuple[Parameter, ...] = ()
    family: FamilySpec | None = None
    channels: Channels | None = None
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Projection:
    """The point of a manifold nearest to a spectrum.

    ``spectrum`` is ``scale`` times the decoded ``coordinates``; ``barycentric`` holds the anchors' weights.
    ``angle`` is the (weighted) angle to the given spectrum, in radians.
    """

    spectrum: Floats
    coordinates: Floats
    barycentric: Floats
    scale: float
    angle: float


class Reading(NamedTuple):
    """A physical parameter at one point of the manifold."""

    name: str
    value: float
    unit: str
    at_edge: bool


@dataclass(frozen=True, eq=False, repr=False)
class SpectrumModel:
    """A family of spectral shapes that a component can be held to. `family_model` and `train_model` make one.

    It is the manifold g(λ) = ψ(Σ λᵢ φ(anchorᵢ)), with Σ λᵢ = 1, of an encoder φ and a decoder ψ. A point on it has
    ``dim`` coordinates. For a physical family, these are its scaled parameters.
    """

    info: ModelInfo
    encoder: Network
    decoder: Decoder
    anchors: Floats
    # The encoded anchors span a plane of the code space, whose points are `origin + coordinates @ axes`.
    origin: Floats
    axes: Floats
    samples: Floats
    limits: Floats
    file: str | None = None

    def __repr__(self) -> str:
        return f"<SpectrumModel {self.name!r}: {self.dim} coordinates, {self.channels} channels>"

    @property
    def name(self) -> str:
        """The model's name."""
        return self.info.name

    @property
    def dim(self) -> int:
        """The number of its coordinates."""
        return len(self.axes)

    @property
    def channels(self) -> int:
        """The number of its channels."""
        return int(self.anchors.shape[1])

    @property
    def error(self) -> float:
        """The median angle, in radians, between held-out spectra and their projections."""
        return self.info.error

    @property
    def bounds(self) -> tuple[Floats, Floats]:
        """The lowest and highest coordinates, a little outside the trained range."""
        return self.limits[0], self.limits[1]

    @property
    def original(self) -> "SpectrumModel":
        """Itself, unless it stands for a model of one cube in a fit of several."""
        return self

    @property
    def ref(self) -> ModelRef:
        return ModelRef(name=self.name, digest=self.digest, family=self.info.family, file=self.file)

    @cached_property
    def digest(self) -> str:
        """Identifies the weights and what they mean, whatever the model's name.

        Files hold this and are checked against it, so what goes into it can never change.
        """
        return self._digest_of_arrays()

    def _digest_of_arrays(self) -> str:
        # Spelled out, not taken from `str(parameter)`, whose wording may change.
        spans = (f"{p.lo:.5g} to {p.hi:.5g}" if p.free else f"= {p.lo:.5g}" for p in self.info.parameters)
        words = (f"{p.name} {span} {p.unit}".strip() for p, span in zip(self.info.parameters, spans, strict=True))
        digest = hashlib.sha256(" ".join(words).encode())
        if self.info.channels is not None:
            digest.update(np.array([self.info.channels.lo, self.info.channels.hi], "<f8").tobytes())
        for name, array in sorted(self._arrays().items()):
            digest.update(name.encode())
            digest.update(np.ascontiguousarray(array, "<f8").data)
        return digest.hexdigest()[:32]

    @cached_property
    def sample_spectra(self) -> Floats:
        """(samples, channels): the decoded ``samples``."""
        return self.decode(self.samples)

    def renamed(self, name: str) -> Self:
        return replace(self, info=self.info.changed(name=name))

    def decode(self, coordinates: ArrayLike) -> Floats:
        """Spectra (..., channels) at coordinates (..., dim), on an arbitrary scale."""
        return self.decoder(self.origin + np.asarray(coordinates, float) @ self.axes)

    def tangents(self, coordinates: ArrayLike) -> tuple[Floats, Floats]:
        """The spectrum at one point, and its derivatives (channels, dim)."""
        spectrum, slopes = self.decoder.slopes(self.origin + np.asarray(coordinates, float) @ self.axes, self.axes)
        return spectrum, slopes.T

    def encode(self, spectra: ArrayLike) -> Floats:
        """The encoder's coordinates (..., dim) for spectra (..., channels) of any scale, within ``bounds``."""
        return np.clip(self._encode(self._checked(spectra)), *self.bounds)

    def project(self, spectrum: ArrayLike, *, weights: ArrayLike | None = None, exact: bool = True) -> Projection:
        """The nearest spectrum on the manifold, scaled to fit. `weights` multiply the residual.

        The answer has that ``spectrum``, its ``coordinates``, and the ``angle`` in radians to the given one.
        Gauss-Newton steps start from the encoder's answer and from the nearest training spectrum. The fast projection
        (``exact=False``) takes one step; a model trained as in the paper takes none, and the encoder alone answers.
        """
        target, weight, weighted = self._weighed(spectrum, weights)
        coordinates = self.encode(np.where(weight != 0, target, 0))
        if exact or self.info.method != "paper":
            norms = self._sample_norms if weights is None else np.sqrt(self._sample_squares @ weight**2)
            match = self.sample_spectra @ (weight * weighted) / np.maximum(norms, 1e-300)
            starts: tuple[Floats, ...] = (coordinates, self.samples[np.argmax(match)])
            steps = MAX_STEPS if exact else 1
            if exact and match.max() < _SPARSE * np.linalg.norm(weighted):
                # Narrow lines fall between the training spectra, and the nearest of those may be a line apart.
                starts += tuple(self.samples[np.argsort(-match)[1:MORE_STARTS]])
            ends = [descend(self.tangents, weighted, weight, start, self.limits, steps) for start in starts]
            coordinates = min(ends, key=lambda end: end[1])[0]
        shape = self.decode(coordinates)
        fitted = weight * shape
        scale = max(float(fitted @ weighted) / max(float(fitted @ fitted), 1e-300), 0.0)
        barycentric = np.append(coordinates, 1) @ self._to_barycentric
        return Projection(scale * shape, coordinates, barycentric, scale, float(angle_between(fitted, weighted)))

    def parameters_at(self, coordinates: ArrayLike) -> tuple[Reading, ...]:
        """The ``name``, ``value`` and ``unit`` of each free physical parameter at one point, held within its range."""
        free = [parameter for parameter in self.info.parameters if parameter.free]
        return tuple(
            Reading(p.name, float(p.value(np.clip(c, -1, 1))), p.unit, bool(abs(c) > 1 - EDGE))
            for p, c in zip(free, np.asarray(coordinates, float), strict=False)
        )

    def check(self, cube: Cube) -> tuple[str, ...]:
        """Raise `InputError` unless the model fits the cube's channels. Return what its user should know."""
        mine, theirs = self.info.channels, Channels.of(cube)
        known = mine is not None and "channel" not in (mine.kind, theirs.kind)
        if self.channels != len(theirs.lo) or (mine is not None and known and not mine.same_edges(theirs)):
            raise InputError(
                f"The model {self.name} was made for {mine or f'{self.channels} channels'}, but the cube has "
                f"{theirs}. Prepare the cube on the model's channels, or train a model for this cube."
            )
        notes = list(self.info.notes)
        if mine is not None and known:
            if not mine.same_convention(theirs):
                raise InputError(
                    f"Of the model {self.name} and the cube, one holds densities and the other amounts per channel. "
                    "Train a model for this cube."
                )
            if mine.response != theirs.response and theirs.response and self.info.parameters:
                notes.append(
                    f"The model {self.name} was not made with this cube's response, so its shapes may be wrong."
                )
        elif theirs.kind != "channel":
            notes.append(f"The model {self.name} does not record its channels: only their number could be checked.")
        if self.error > POOR or self.info.tail_error > 5 * POOR:
            notes.append(
                f"The model {self.name} reproduces its own spectra only to {self.error:.1%}, and one in twenty to "
                f"{self.info.tail_error:.1%}. "
                "Narrow its ranges, or train it on more spectra."
            )
        return tuple(notes)

    def _weighed(self, spectrum: ArrayLike, weights: ArrayLike | None) -> tuple[Floats, Floats, Floats]:
        """One spectrum, its weights scaled to at most 1, and their product."""
        weight = np.ones(self.channels) if weights is None else self._checked(weights)
        target = self._checked(spectrum)
        if target.ndim != 1 or weight.ndim != 1:
            raise InputError(f"Project one spectrum at a time, not an array of shape {target.shape}.")
        weight = weight / (np.abs(weight).max() or 1.0)
        return target, weight, weight * target

    def _checked(self, spectra: ArrayLike) -> Floats:
        values = np.asarray(spectra, float)
        if values.shape[-1:] != (self.channels,):
            raise InputError(f"The model {self.name} has {self.channels} channels, but got shape {values.shape}.")
        if not np.isfinite(values).all():
            raise InputError("A spectrum to project holds NaN or infinity. Set those channels and their weights to 0.")
        return values

    def _encode(self, spectra: Floats) -> Floats:
        inputs = unit_rows(spectra) if self.info.method == "paper" else by_flux(unit_rows(spectra))
        return (self.encoder(inputs) - self.origin) @ self._from_code

    def _arrays(self) -> dict[str, Floats]:
        own = {name: getattr(self, name) for name in ("anchors", "origin", "axes", "samples", "limits")}
        for part, layers in (("encoder", self.encoder), ("decoder", self.decoder)):
            own |= {f"{part}.{name}": array for name, array in layers.arrays().items()}
        return own

    @cached_property
    def _from_code(self) -> Floats:
        return np.linalg.pinv(self.axes)

    @cached_property
    def _to_barycentric(self) -> Floats:
        return np.linalg.pinv(np.column_stack([self._encode(self.anchors), np.ones(self.dim + 1)]))

    @cached_property
    def _sample_squares(self) -> Floats:
        return self.sample_spectra**2

    @cached_property
    def _sample_norms(self) -> Floats:
        return np.asarray(np.linalg.norm(self.sample_spectra, axis=1))
