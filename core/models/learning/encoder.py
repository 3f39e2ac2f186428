"""The encoder: two tanh layers from a spectrum to its coordinates, fitted by full-batch L-BFGS."""

from itertools import islice

import numpy as np
import torch

from unweave.core.arrays import Floats
from unweave.core.models.learning.common import StageReport, tensor
from unweave.core.models.learning.lbfgs import minimise
from unweave.core.models.network import Network, by_flux
from unweave.core.models.projection import unit_rows

SAMPLES = 1200
WIDTH = 24
STEPS = 400
DIRECTIONS = 40
RIDGE = 1e-7
# Spectra are shown with noise of up to this norm, so that the encoder answers sensibly off the manifold.
NOISE = 0.01


def fit_encoder(
    spectra: Floats, coordinates: Floats, sensitivity: Floats, rng: np.random.Generator, report: StageReport
) -> Network:
    """Train a network from noisy copies of (samples, channels) `spectra` to their (samples, dim) `coordinates`.

    `sensitivity` is the angle by which a unit of each coordinate turns a spectrum, so the loss is an angle.
    """
    rows = np.resize(rng.permutation(len(spectra)), SAMPLES)
    noise = NOISE * rng.uniform(size=(SAMPLES, 1)) * unit_rows(rng.normal(size=(SAMPLES, spectra.shape[1])))
    shown = by_flux(unit_rows(spectra[rows] + noise))
    mean = shown.mean(axis=0)
    basis = _basis(shown - mean, coordinates[rows])
    inputs, targets = tensor((shown - mean) @ basis), tensor(coordinates[rows])
    size, importance = basis.shape[1], tensor(sensitivity)
    shapes = [(size, WIDTH), (WIDTH,), (WIDTH, WIDTH), (WIDTH,)]
    sizes = [int(np.prod(shape)) for shape in shapes]
    spreads = [1 / float(inputs.square().sum(dim=1).mean().sqrt()), 0.5, WIDTH**-0.5, 0.1]

    def forward(flat: torch.Tensor) -> tuple[list[torch.Tensor], torch.Tensor, torch.Tensor]:
        parts = [part.view(shape) for part, shape in zip(flat.split_with_sizes(sizes), shapes, strict=True)]
        first = torch.addmm(parts[1], inputs, parts[0]).tanh()
        second = torch.addmm(parts[3], first, parts[2]).tanh()
        features = torch.cat([inputs, first, second, torch.ones_like(inputs[:, :1])], dim=1)
        # The readout is solved exactly, so it adds nothing to the gradient.
        with torch.no_grad():
            gram = features.T @ features
            gram.diagonal().add_(RIDGE * SAMPLES)
            readout = torch.linalg.solve(gram, features.T @ targets)
        misses = (features @ readout - targets).square().mean(dim=0) + RIDGE * readout.square().sum(dim=0)
        return parts, readout, misses @ importance**2

    def objective(point: Floats) -> tuple[float, Floats]:
        flat = tensor(point).requires_grad_()
        loss = forward(flat)[2].log()
        return loss.item(), torch.autograd.grad(loss, flat)[0].cpu().numpy()

    best: Floats = rng.normal(size=sum(sizes)) * np.repeat(spreads, sizes)
    for step, (point, value) in enumerate(islice(minimise(objective, best), STEPS)):
        best = point
        if step % 10 == 0:
            report(step / STEPS, float(np.exp(value / 2)))
    parts, readout, _ = forward(tensor(best))
    first, first_bias, second, second_bias, last = (part.cpu().numpy().copy() for part in (*parts, readout))
    first, direct = basis @ first, basis @ last[:size]
    return Network(
        (first, second),
        (first_bias - mean @ first, second_bias),
        np.vstack([direct, last[size:-1]]),
        last[-1] - mean @ direct,
    )


def _basis(centred: Floats, coordinates: Floats) -> Floats:
    """What the first layer looks at: the leading principal directions, half whitened, and the best linear guess at
    the coordinates, which finds a narrow line that no few directions describe."""
    count, size = centred.shape
    shapes = centred[:, :-1] / np.sqrt(count)
    left, values, directions = np.linalg.svd(shapes, full_matrices=False)
    rank = min(int(np.sum(values > 1e-4 * values[0])), DIRECTIONS)
    guess = (directions.T * values / (values**2 + (1e-3 * values[0]) ** 2)) @ (left.T @ coordinates) / np.sqrt(count)
    basis = np.column_stack([directions[:rank].T / np.sqrt(values[:rank] * values[0]) / 2, guess])
    return np.column_stack([np.vstack([basis, np.zeros(basis.shape[1])]), np.arange(size) == size - 1])
