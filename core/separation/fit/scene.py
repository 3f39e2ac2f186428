"""The sky that is being fitted: components, point sources and a background. Spectra are in whitened channels."""

from collections.abc import Container, Sequence
from dataclasses import dataclass, field

import numpy as np

from unweave.core.arrays import Bools, Floats, Ints
from unweave.core.models.model import SpectrumModel
from unweave.core.models.projection import unit_rows
from unweave.core.models.terms.model import TermModel, as_terms
from unweave.core.separation.fit import stacks
from unweave.core.separation.fit.deconvolution import Sky
from unweave.core.separation.fit.points import Point, diffuse_share
from unweave.core.separation.fit.term_spectra import Nodes, term_tangents
from unweave.core.separation.knowledge.known import Known
from unweave.core.separation.steps import Passing

# Pixels whose spectra differ by less than this angle share one call of the model, and its tangents do the rest.
_NODE_ANGLE = 0.06
_WIDEST_NODE = 0.1
_SAMPLED_PIXELS = 256

Pixels = slice | Ints
Parameter = tuple[int, int]
"""A component's index, and an axis of its model."""

# A map is of both signs once its lesser part is this large beside the greater.
_BOTH_SIGNS = 0.15


def is_line_model(model: SpectrumModel) -> bool:
    """Whether a model holds only lines, with no continuum."""
    if (terms := as_terms(model)) is not None:
        return terms.is_line
    return model.info.family is not None and model.info.family.family in ("line", "lines")


@dataclass(eq=False)
class FreeComponent:
    """A component without a model: one ``spectrum`` (channels,) in every pixel, which is fitted unless ``fixed``.

    ``unclipped`` is the spectrum before its negative noise was cleared, and ``reference`` where its prior is centred.
    Only the ``open`` channels may change.
    """

    spectrum: Floats
    fixed: bool = False
    open: Bools | bool = True
    unclipped: Floats = field(init=False)
    reference: Floats = field(init=False)

    def __post_init__(self) -> None:
        self.unclipped = self.reference = self.spectrum

    def columns(self, pixels: Pixels, dtype: np.dtype) -> list[Floats]:
        return [self.spectrum]

    def mean_columns(self, weights: Floats) -> Floats:
        return self.spectrum[None]


@dataclass(eq=False)
class ModelledComponent:
    """A component whose spectrum follows a model g: s(θ) = gain × factor × g(θ) / (g(θ) · flux).

    The division keeps the flux the same at all coordinates θ. ``levels`` (dim,) holds θ, and a coordinate that varies
    over the sky has a flattened image in ``maps`` too, by axis. ``factor`` (live channels,) is the model discrepancy, 1
    unless that was fitted. ``gain`` is the whitening, scaled so that s is about of unit length. ``flux`` is the width
    of every channel, ``live`` or not, so that a line keeps its flux as it moves through channels without data.

    ``sparsity`` (n − 1, channels) is a linear constraint that the start drew from the maps' sparsity, and holds as long
    as nothing varies: sparsity @ s, the crosstalk with each other component in units of its spread, is near 0.
    """

    model: SpectrumModel
    live: Bools
    gain: Floats
    flux: Floats
    levels: Floats
    factor: Floats
    maps: dict[int, Floats] = field(default_factory=dict)
    sparsity: Floats | None = None

    @property
    def is_line(self) -> bool:
        return is_line_model(self.model)

    @property
    def is_moving_line(self) -> bool:
        """Whether it is a line that varies over the sky."""
        return self.is_line and bool(self.maps)

    def spectra_at(self, coordinates: Floats) -> Floats:
        """(..., channels) at (..., dim) coordinates."""
        spectra = self.model.decode(coordinates)
        total = np.maximum(np.abs(spectra @ self.flux), 1e-3 * np.abs(spectra) @ self.flux)
        return np.asarray(spectra[..., self.live] * (self.factor * self.gain) / (total[..., None] + 1e-300))

    def tangents_at(self, coordinates: Floats) -> Floats:
        """(1 + dim, ..., channels): the spectra at (..., dim) coordinates, then their derivatives."""
        dim = self.model.dim
        if isinstance(self.model, TermModel):
            rows, found = self._of_terms(self.model, Nodes.exact(coordinates.reshape(-1, dim)), np.dtype(float))
            return self._on_live_channels(rows, found).transpose(0, 2, 1).reshape(1 + dim, *coordinates.shape[:-1], -1)
        steps = 1e-6 * np.vstack([np.zeros(dim), np.eye(dim)]).reshape(dim + 1, *[1] * (coordinates.ndim - 1), dim)
        found = self.spectra_at(coordinates + steps)
        found[1:] = (found[1:] - found[0]) / 1e-6
        return found

    def rates(self, coordinates: Floats) -> Floats:
        """(dim,): the angle by which the spectrum turns for a unit of each of these coordinates."""
        spectrum, *slopes = self.tangents_at(coordinates)
        size = np.linalg.norm(spectrum) + 1e-300
        return np.asarray(np.maximum(np.linalg.norm(without(np.array(slopes), spectrum[None]), axis=1) / size, 1e-3))

    def typical(self, weights: Floats | None = None) -> Floats:
        """(dim,): the weighted mean coordinates."""
        means = self.levels.copy()
        for axis, image in self.maps.items():
            means[axis] = np.average(image, weights=weights if weights is not None and weights.any() else None)
        return means

    def coordinates(self, pixels: Pixels) -> Floats:
        """(pixels, dim), or (1, dim) if none varies."""
        columns = [
            self.maps[axis][pixels] if axis in self.maps else level[None] for axis, level in enumerate(self.levels)
        ]
        return np.column_stack(np.broadcast_arrays(*columns))

    def nodes(self, coordinates: Floats) -> Nodes:
        """Group (pixels, dim) coordinates into cells. The model is evaluated once a cell, and extended linearly."""
        sides = np.minimum(_NODE_ANGLE / self.rates(self.levels), _WIDEST_NODE)
        if isinstance(self.model, TermModel):
            sides = np.minimum(sides, _WIDEST_NODE / 2)  # faint features on a continuum hardly turn it
            sides[self.model.decoder.linear] = np.inf
        return Nodes.within(coordinates, sides)

    def columns(self, pixels: Pixels, dtype: np.dtype) -> list[Floats]:
        """The spectrum and its derivatives: each (channels,), or (channels, pixels) if a coordinate varies."""
        if not self.maps:
            return list(self.tangents_at(self.levels))
        nodes = self.nodes(self.coordinates(pixels))
        if isinstance(self.model, TermModel):
            rows, found = self._of_terms(self.model, nodes, dtype)
            return list(self._on_live_channels(rows, found))
        tables = np.ascontiguousarray(self.tangents_at(nodes.centres).transpose(0, 2, 1), dtype)
        spectra, *slopes = (table.take(nodes.node, axis=1, mode="clip") for table in tables)
        offsets = (nodes.coordinates - nodes.centres[nodes.node]).T.astype(dtype)
        for axis in self.maps:
            spectra += slopes[axis] * offsets[axis]
        return [spectra, *slopes]

    def mean_columns(self, weights: Floats, only: Container[str] | None = None) -> Floats:
        """(1 + dim, channels): the spectrum and its derivatives, averaged over a sample of the weighted pixels.

        For a model of terms that varies over the sky, `only` names the terms to include.
        """
        if not self.maps or not weights.any():
            return self.tangents_at(self.typical())
        total = np.cumsum(weights)
        sample = np.searchsorted(total, (np.arange(_SAMPLED_PIXELS) + 0.5) / _SAMPLED_PIXELS * total[-1])
        if isinstance(self.model, TermModel):
            rows, found = self._of_terms(self.model, self.nodes(self.coordinates(sample)), np.dtype(float), only)
            return self._on_live_channels(rows, found.mean(axis=2))
        return np.asarray(self.tangents_at(self.coordinates(sample)).mean(axis=1))

    def _of_terms(
        self, model: TermModel, nodes: Nodes, dtype: np.dtype, only: Container[str] | None = None
    ) -> tuple[Ints, Floats]:
        """The j live channels that the terms reach, and there the (1 + dim, j, pixels) spectra and derivatives."""
        channels, found = term_tangents(model.decoder, nodes, self.flux, dtype, only)
        if not self.live[channels].all():
            found = found[:, self.live[channels]]
        rows = np.cumsum(self.live)[channels[self.live[channels]]] - 1
        found *= (self.factor * self.gain)[rows, None].astype(dtype)
        return rows, found

    def _on_live_channels(self, rows: Ints, found: Floats) -> Floats:
        if len(rows) == len(self.gain):
            return found
        whole = np.zeros((len(found), len(self.gain), *found.shape[2:]), found.dtype)
        whole[:, rows] = found
        return whole


SkyComponent = FreeComponent | ModelledComponent


@dataclass(eq=False)
class Scene:
    """The model of the sky: expected(channel, pixel) = Σ components' map × spectrum + Σ points + background.

    ``maps`` (n, pixels) are the denoised amplitudes, and ``error`` is their posterior standard deviation. The
    ``background`` is the same in every pixel, and fixed unless it is to be found in the data. Only the pixels in the
    ``window`` (ny, nx), if there is one, constrain the spectra.

    All this is the sky as the PSF blurs it, before the exposure; ``sky`` holds the maps before the PSF. ``levels``
    scale the dataset's `Backgrounds`. ``known`` holds the user's constraints, such as supports and ties.
    """

    components: list[SkyComponent]
    maps: Floats
    error: Floats
    background: FreeComponent | None = None
    points: tuple[Point, ...] = ()
    window: Bools | None = None
    levels: Floats = field(default_factory=lambda: np.zeros(0))
    sky: Sky | None = None
    known: Known = field(default_factory=Known)

    @property
    def modelled(self) -> dict[int, ModelledComponent]:
        return {index: one for index, one in enumerate(self.components) if isinstance(one, ModelledComponent)}

    @property
    def free(self) -> dict[int, FreeComponent]:
        """The components whose spectra the data alone decide."""
        return {i: one for i, one in enumerate(self.components) if isinstance(one, FreeComponent) and not one.fixed}

    @property
    def parameters(self) -> list[Parameter]:
        """The component and the axis of every coordinate of every model."""
        return [(index, axis) for index, one in self.modelled.items() for axis in range(one.model.dim)]

    @property
    def mapped(self) -> list[Parameter]:
        """The parameters that vary over the sky."""
        return [(index, axis) for index, one in self.modelled.items() for axis in sorted(one.maps)]

    @property
    def moving_lines(self) -> Bools:
        """(n,): which components are lines that vary over the sky."""
        return np.array([isinstance(one, ModelledComponent) and one.is_moving_line for one in self.components])

    def multipliers(self, footprint: Bools) -> Floats:
        """(k, pixels): the images that multiply the spectra, which are the maps and then ones for any background.

        They are 0 outside the `footprint` and the window, and fade out under the point sources.
        """
        backed = self.background is not None or len(self.levels) > 0
        images = np.vstack([self.maps, *[np.ones(footprint.size)] * backed])
        footprint = footprint if self.window is None else footprint & self.window
        return np.asarray(images * (footprint * diffuse_share(self.points, footprint.shape)).ravel())

    def has_both_signs(self, index: int) -> bool:
        """Whether a map is clearly positive in some places and negative in others, as when it makes up for an error."""
        image, error = self.maps[index], self.error[index]
        clear = np.abs(image) > 5 * error
        less, more = sorted(np.sum(image**2, where=clear & (sign * image > 0)) for sign in (1, -1))
        return bool(less > _BOTH_SIGNS**2 * more and less > 100 * np.mean(error**2))

    def has_absorption(self, index: int) -> bool:
        """Whether a map is negative as a whole, or clearly so in places."""
        return bool(self.maps[index].sum() < 0 or self.has_both_signs(index))

    def brightness(self, index: int) -> Floats:
        """(pixels,): weights for a mean over a component's flux, which leave the noise of empty sky out."""
        image, error = self.maps[index], self.error[index]
        sign, weights = -1 if image.sum() < 0 else 1, np.empty(len(image))
        for run in stacks.runs(len(image), 8):
            squares = image[run] ** 2
            weights[run] = np.maximum(sign * image[run], 0) * squares / (squares + error[run] ** 2 + 1e-300)
        return weights

    def scatter(self, index: int, axis: int) -> float:
        """The standard deviation of a coordinate over a sample of its component's flux; 0 if it is constant."""
        if (image := self.modelled[index].maps.get(axis)) is None:
            return 0.0
        some = slice(None, None, len(image) // 2048 + 1)
        weights = np.abs(self.maps[index, some]) + 1e-300
        return float(
            np.sqrt(np.average((image[some] - np.average(image[some], weights=weights)) ** 2, weights=weights))
        )

    def mean_columns(self) -> list[Floats]:
        """For each component, (1 + dim, channels): its mean spectrum and the means of its derivatives."""
        varying = {index for index, _ in self.mapped}
        return [
            one.mean_columns(self.brightness(index) if index in varying else np.zeros(0))
            for index, one in enumerate(self.components)
        ]

    def summed(self, index: int, image: Floats) -> Passing[Floats]:
        """(channels,): a component's spectrum times a flattened `image`, summed over the pixels."""
        component, pixels = self.components[index], np.flatnonzero(image)
        total = component.mean_columns(np.zeros(0))[0]
        if not isinstance(component, ModelledComponent) or not component.maps:
            return np.asarray(total * image.sum())
        total, step = np.zeros(len(total)), max(2**19 // len(total), 1)
        for some in (pixels[start : start + step] for start in range(0, len(pixels), step)):
            total += component.columns(some, np.dtype(float))[0] @ image[some]
            yield
        return total


def mixed(spectra: Sequence[Floats], maps: Floats) -> Floats:
    """(channels, pixels): the sum of the spectra, each (channels,) or (channels, pixels), times their maps."""
    steady = [index for index, spectrum in enumerate(spectra) if spectrum.ndim == 1]
    matrix = np.reshape([spectra[index] for index in steady], (len(steady), len(spectra[0])))
    total = matrix.T.astype(maps.dtype) @ maps[steady]
    for spectrum, image in zip(spectra, maps, strict=True):
        if spectrum.ndim == 2:
            total += spectrum * image
    return np.asarray(total)


def without(rows: Floats, directions: Floats) -> Floats:
    """The (k, channels) `rows` less their orthogonal projection on the span of the (j, channels) `directions`."""
    unit = unit_rows(directions)
    return np.asarray(rows - rows @ np.linalg.pinv(unit, rcond=1e-7) @ unit)
