"""The paper's interpolatory autoencoder, with the gradient of its loss.

The gradient is written out in NumPy: on batches of 25 spectra, torch spends most of a step on its own bookkeeping, and
the paper's training takes 220,000 steps.
"""

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.models.network import Network

LAYERS = 4
SKIP = 0.1
# Weights start as random rotations of this size. From smaller ones than Glorot's, Adam gets further in as many steps.
_FIRST_SIZE = 0.5


class Stack:
    """Layers h ← tanh(h W + b) + 0.1 h, as wide as the spectrum.

    `values` and `gradient` are (layers, width + 1, width), with each layer's b as the last row.
    """

    def __init__(self, values: Floats, gradient: Floats) -> None:
        self._layers = [(layer[:-1], layer[-1]) for layer in values]
        self._gradients = [(layer[:-1], layer[-1]) for layer in gradient]
        self._seen: list[tuple[Floats, Floats]] = []

    def forward(self, values: Floats) -> Floats:
        self._seen = []
        for weight, bias in self._layers:
            active = np.tanh(values @ weight + bias)
            self._seen.append((values, active))
            values = active + SKIP * values
        return values

    def backward(self, slope: Floats) -> Floats:
        """From the loss's slope in the last outputs, fill in the gradient, and return the slope in the inputs."""
        ones = np.ones(len(slope), slope.dtype)
        for layer in reversed(range(LAYERS)):
            (inputs, active), (of_weight, of_bias) = self._seen[layer], self._gradients[layer]
            inner = slope * (1 - active * active)
            np.dot(inputs.T, inner, out=of_weight)
            np.dot(ones, inner, out=of_bias)
            slope = inner @ self._layers[layer][0].T + SKIP * slope
        return slope

    def exported(self) -> Network:
        weights, biases = (tuple(part.astype(float) for part in parts) for parts in zip(*self._layers, strict=True))
        return Network(weights, biases, np.eye(len(biases[0])), np.zeros(len(biases[0])), SKIP)


class InterpolatoryAutoencoder:
    """x ↦ ψ(Σ λᵢ φ(anchorᵢ)), where λ sums to 1 and brings the barycentre closest to φ(x).

    It computes in the type of the `anchors`. All weights are in ``values``.
    """

    def __init__(self, anchors: Floats, rng: np.random.Generator) -> None:
        count, width = anchors.shape
        self._anchors, self._ridge = anchors, 1e-9 * np.eye(count - 1, dtype=anchors.dtype)
        self.values, self.gradient = np.zeros((2, 2, LAYERS, width + 1, width), anchors.dtype)
        self.values[:, :, :-1] = _FIRST_SIZE * np.linalg.qr(rng.standard_normal((2, LAYERS, width, width)))[0]
        self.encoder, self.decoder = (Stack(*pair) for pair in zip(self.values, self.gradient, strict=True))

    def loss(self, spectra: Floats) -> float:
        """The summed squared error of the decoded rows. Half its gradient is left in ``gradient``."""
        count = len(self._anchors)
        codes = self.encoder.forward(np.concatenate([self._anchors, spectra]))
        offsets = codes - codes[0]
        axes, offsets = offsets[1:count], offsets[count:]
        dual = np.linalg.inv(axes @ axes.T + self._ridge) @ axes
        weights = offsets @ dual.T
        in_plane = weights @ axes
        error = self.decoder.forward(codes[0] + in_plane) - spectra

        slope = self.decoder.backward(error)
        along = slope @ dual.T
        of_offsets = along @ axes
        across = slope - of_offsets
        of_axes = weights.T @ across + along.T @ (offsets - in_plane)
        of_origin = across.sum(axis=0) - of_axes.sum(axis=0)
        self.encoder.backward(np.concatenate([of_origin[None], of_axes, of_offsets]))
        return float(np.vdot(error, error))
