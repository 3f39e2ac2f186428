"""The encoder and the decoders of a trained autoencoder, evaluated in NumPy."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.models.window import Window


@dataclass(frozen=True, eq=False)
class Network:
    """Layers h ← tanh(h W + b) + ``skip`` h, and a linear readout.

    The readout sees the input and every layer side by side; when it has fewer rows, it sees the last of these.
    """

    weights: tuple[Floats, ...]
    biases: tuple[Floats, ...]
    readout: Floats
    offset: Floats
    skip: float = 0.0

    def __call__(self, inputs: Floats) -> Floats:
        layers = [inputs]
        for weight, bias in zip(self.weights, self.biases, strict=True):
            active = np.tanh(layers[-1] @ weight + bias)
            layers.append(active + self.skip * layers[-1] if self.skip else active)
        return self._read(layers) + self.offset

    def slopes(self, point: Floats, directions: Floats) -> tuple[Floats, Floats]:
        """The output at one point, and its derivative along each row of `directions`."""
        layers = [np.vstack([point, directions])]
        for weight, bias in zip(self.weights, self.biases, strict=True):
            active = layers[-1] @ weight
            value = active[0] = np.tanh(active[0] + bias)
            active[1:] *= 1 - value * value
            layers.append(active + self.skip * layers[-1] if self.skip else active)
        output = self._read(layers)
        return output[0] + self.offset, output[1:]

    def _read(self, layers: list[Floats]) -> Floats:
        return np.concatenate(layers, axis=-1)[..., -len(self.readout) :] @ self.readout

    def arrays(self) -> dict[str, Floats]:
        return {
            **{f"weight{index}": weight for index, weight in enumerate(self.weights)},
            **{f"bias{index}": bias for index, bias in enumerate(self.biases)},
            "readout": self.readout,
            "offset": self.offset,
            "skip": np.array([self.skip]),
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Floats]) -> Self:
        depth = range(sum(name.startswith("weight") for name in arrays))
        weights, biases = (tuple(arrays[f"{kind}{index}"] for index in depth) for kind in ("weight", "bias"))
        return cls(weights, biases, arrays["readout"], arrays["offset"], float(arrays["skip"][0]))


@dataclass(frozen=True, eq=False)
class SplineLayer:
    """One layer of tensor-product B-spline units, and a linear readout of shape (*units per axis, channels).

    Only a few units respond at any point, so the layer can be as wide as a moving line needs at no cost in speed.
    With a ``window``, the readout holds only the channels near the line.
    """

    knots: tuple[Floats, ...]
    readout: Floats
    window: Window | None = None

    @classmethod
    def through(cls, nodes: tuple[Floats, ...], table: Floats, window: Window | None = None) -> Self:
        """The layer that passes through every row of a (*nodes, channels) `table`, cubic where the nodes allow."""
        from scipy.interpolate import make_interp_spline

        knots, readout = [], table
        for axis, places in enumerate(nodes):
            spline = make_interp_spline(places, readout, k=min(3, len(places) - 1), axis=axis)
            knots.append(spline.t)
            readout = np.moveaxis(spline.c, 0, axis)
        return cls(tuple(knots), np.ascontiguousarray(readout), window)

    @cached_property
    def _spline(self) -> Any:
        from scipy.interpolate import NdBSpline

        degrees = tuple(len(knots) - units - 1 for knots, units in zip(self.knots, self.readout.shape, strict=False))
        return NdBSpline(self.knots, self.readout.astype(np.float64), degrees)

    def __call__(self, inputs: Floats) -> Floats:
        return self._unwrapped(self._spline(inputs), inputs)

    def slopes(self, point: Floats, directions: Floats) -> tuple[Floats, Floats]:
        """The output at one point, and its derivative along each row of `directions`."""
        partial = [self._spline(point, nu=order) for order in np.eye(len(point), dtype=np.intc)]
        return self(point), self._unwrapped(directions @ np.array(partial), point)

    def _unwrapped(self, values: Floats, inputs: Floats) -> Floats:
        return values if self.window is None else self.window.unwrap(values, inputs[..., 0])

    def arrays(self) -> dict[str, Floats]:
        arrays = {**{f"knots{index}": knots for index, knots in enumerate(self.knots)}, "readout": self.readout}
        return arrays if self.window is None else arrays | {"window": self.window.packed()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Floats]) -> Self:
        readout = arrays["readout"]
        window = Window.unpacked(arrays["window"]) if "window" in arrays else None
        return cls(tuple(arrays[f"knots{index}"] for index in range(readout.ndim - 1)), readout, window)


@dataclass(frozen=True, eq=False)
class RadialLayer:
    """One layer of Matérn units, one at each row of ``centres``, and a linear readout.

    A unit responds to the distance from its centre, once the input is multiplied by ``scales``.
    """

    centres: Floats
    scales: Floats
    readout: Floats
    smooth: bool

    def __call__(self, inputs: Floats) -> Floats:
        scaled = inputs * self.scales
        radius = np.sqrt(sum((scaled[..., axis, None] - row) ** 2 for axis, row in enumerate(self._columns)))
        return np.asarray((matern(radius, self.smooth)[0] * np.exp(-radius)) @ self.readout)

    def slopes(self, point: Floats, directions: Floats) -> tuple[Floats, Floats]:
        """The output at one point, and its derivative along each row of `directions`."""
        offsets = self._columns - (point * self.scales)[:, None]
        radius = np.sqrt((offsets * offsets).sum(axis=0))
        value, slope = matern(radius, self.smooth)
        units = np.vstack([value, slope * ((directions * self.scales) @ offsets)]) * np.exp(-radius)
        output = units @ self.readout
        return output[0], output[1:]

    @cached_property
    def _columns(self) -> Floats:
        return np.ascontiguousarray((self.centres * self.scales).T)

    def arrays(self) -> dict[str, Floats]:
        smooth = np.array([float(self.smooth)])
        return {"centres": self.centres, "scales": self.scales, "readout": self.readout, "smooth": smooth}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Floats]) -> Self:
        return cls(arrays["centres"], arrays["scales"], arrays["readout"], bool(arrays["smooth"][0]))


def by_flux(spectra: Floats) -> Floats:
    """An encoder's input from spectra of unit norm: each scaled to unit sum, and the logarithm of that sum.

    A line's position is linear in the former, and its width shows in the latter.
    """
    total = np.maximum(spectra.sum(axis=-1, keepdims=True), 1)
    return np.concatenate([spectra / total, np.log(total)], axis=-1)


def matern(radius: Any, smooth: bool) -> tuple[Any, Any]:
    """The factors of exp(−r) in a Matérn kernel k and in −k′/r, of order 7/2 if `smooth` and else 3/2."""
    if not smooth:
        return 1 + radius, 1.0
    return 1 + radius * (1 + radius * (0.4 + radius / 15)), 0.2 + radius * (0.2 + radius / 15)


class Decoder(Protocol):
    """From points of the code space to spectra."""

    def __call__(self, inputs: Floats) -> Floats: ...

    def slopes(self, point: Floats, directions: Floats) -> tuple[Floats, Floats]: ...

    def arrays(self) -> dict[str, Floats]: ...


def decoder_from_arrays(arrays: Mapping[str, Floats]) -> Decoder:
    if "centres" in arrays:
        return RadialLayer.from_arrays(arrays)
    return SplineLayer.from_arrays(arrays) if "knots0" in arrays else Network.from_arrays(arrays)
