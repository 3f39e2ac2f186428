"""The paper's training: encoder and decoder together, by Adam, on the error of the decoded barycentre."""

from dataclasses import replace

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.models.learning.autoencoder import InterpolatoryAutoencoder
from unweave.core.models.learning.chart import isomap
from unweave.core.models.learning.common import Report, limits_around, scored, spread
from unweave.core.models.model import SpectrumModel
from unweave.core.models.task import Task

LEARNING_RATE = 1e-4
BATCH = 25
# At a constant rate the weights never stop jittering about their best values. The model has their mean over this
# share of the epochs, at the end.
AVERAGED = 0.01
_DECAYS = (0.9, 0.999)


class Adam:
    """The Adam optimiser (Kingma and Ba), which updates `values` in place."""

    def __init__(self, values: Floats) -> None:
        self._values, self._steps = values, 0
        self._sum, self._squares = np.zeros((2, *values.shape), values.dtype)

    def step(self, gradient: Floats) -> None:
        """Take one step. The `gradient` is overwritten as scratch space."""
        self._steps += 1
        first, second = ((1 - decay) / (1 - decay**self._steps) for decay in _DECAYS)
        self._sum *= _DECAYS[0]
        self._sum += gradient
        self._squares *= _DECAYS[1]
        self._squares += np.square(gradient, out=gradient)
        np.sqrt(self._squares, out=gradient)
        gradient += 1e-8 / second**0.5
        np.divide(self._sum, gradient, out=gradient)
        gradient *= LEARNING_RATE * first / second**0.5
        self._values -= gradient


def train_jointly(task: Task, report: Report) -> SpectrumModel:
    rng = np.random.default_rng(task.info.seed)
    anchors = task.spectra[spread(isomap(task.spectra, task.dim, 10))] if task.anchors is None else task.anchors
    spectra = task.spectra.astype(np.float32)
    network = InterpolatoryAutoencoder(anchors.astype(np.float32), rng)
    optimiser, mean = Adam(network.values), np.zeros(network.values.shape)
    averaged = max(round(AVERAGED * task.epochs), 1)
    for epoch in range(task.epochs):
        total, shuffled = 0.0, rng.permutation(spectra)
        for start in range(0, len(spectra), BATCH):
            total += network.loss(shuffled[start : start + BATCH])
            optimiser.step(network.gradient)
        if epoch >= task.epochs - averaged:
            mean += network.values / averaged
        report("autoencoder", epoch / task.epochs, float(np.sqrt(total / len(spectra))))
    network.values[...] = mean
    encoder = network.encoder.exported()
    codes = encoder(anchors)
    axes = codes[1:] - codes[0]
    samples = (encoder(task.spectra) - codes[0]) @ np.linalg.pinv(axes)
    model = SpectrumModel(
        task.info, encoder, network.decoder.exported(), anchors, codes[0], axes, samples, limits_around(samples)
    )
    # Learnt coordinates have no physical meaning.
    return scored(replace(model, info=task.info.changed(parameters=())), task.held_out)[0]
