"""The components' spectra within a region of the sky.

A bright free spectrum can hold a few per cent of a faint component's shape without harm to the fit. In simulated knots
of 3,700 line counts, a power law of 81 and 223 counts comes out 50 to 70 too low, with errors of 30 to 35. With a model
for the line it does not.
"""

from dataclasses import replace

import numpy as np

from unweave.core.arrays import Bools, Floats, Ints
from unweave.core.data.cube import Block, Cube
from unweave.core.errors import InputError
from unweave.core.separation.cleaned import Cleaned
from unweave.core.separation.fit import stacks
from unweave.core.separation.fit.curvature import gram
from unweave.core.separation.fit.dataset import Dataset
from unweave.core.separation.linear import outer_rows
from unweave.core.separation.mapping.fitted import (
    check_shape,
    component_pixels,
    exposure_pixels,
    fitted_pixels,
    local_spectra,
)
from unweave.core.separation.result import Result
from unweave.core.separation.steps import Checkpoint, Passing, carry_on, outcome
from unweave.core.separation.subspace.problem import compress

# Added to each pixel's expected counts in the weights, so that none is infinite.
_SPARE_COUNTS = 0.05


def fit_spectra(cube: Cube, result: Result, mask: Bools, checkpoint: Checkpoint = carry_on) -> tuple[Floats, Floats]:
    """Each component's unconstrained spectrum summed over the (ny, nx) `mask`, and its error: both (n, channels).

    It is the fitted spectrum plus its share of the residuals, found by regressing each channel on the denoised maps.
    The shares hold no flux, so each spectrum adds up to its map's sum.
    """
    return outcome(_fitting(cube, result, mask), checkpoint)


def _fitting(cube: Cube, result: Result, mask: Bools) -> Passing[tuple[Floats, Floats]]:
    check_shape(cube, result)
    n = len(result.spectra)
    problem = yield from compress(Cleaned.of(cube, result.outliers), n, result.recipe.settings)
    dataset, region = Dataset.of(cube, problem), mask & problem.field.footprint
    if region.sum() < n:
        raise InputError(
            f"The region holds {region.sum()} pixels of the field of view, too few to fit {n} spectra. "
            "Draw a larger one."
        )
    patterns = np.nan_to_num(result.denoised_maps.reshape(n, -1)) * region.ravel()
    patterns = patterns / (np.abs(patterns).sum(axis=1, keepdims=True) + 1e-300)
    rows = np.flatnonzero(region.any(axis=1))
    sums: list[Floats] = []
    for block in dataset.field.blocks(Cleaned.of(cube, result.outliers, patched=False), slice(rows[0], rows[-1] + 1)):
        if (inside := np.flatnonzero(region.ravel()[block.pixels])).size:
            terms = _terms(dataset, result, block, inside, patterns)
            sums = [a + b for a, b in zip(sums, terms, strict=True)] if sums else terms
        yield
    fitted, shapes, variance, score, fisher = sums
    widths, correlation = dataset.widths[dataset.field.live], problem.correlation
    sizes = np.abs(shapes).sum(axis=1) / variance
    shapes, variance = shapes / variance[:, None], variance * correlation
    if dataset.likelihood.counts:  # a region without a photon does not measure 0 exactly
        variance = np.maximum(variance, sizes**-2)
    shares, noise = _shares(score, fisher.reshape(-1, n, n), np.sqrt((fitted @ widths) ** 2 + variance), widths)
    totals = patterns.sum(axis=1, keepdims=True)
    # The flux's error is common to all channels, but fitting programs take them for independent. So no channel has less
    # than a share of it: a sum over the channels, or a fit of the normalisation, then has at least the flux's error.
    errors = np.sqrt(np.maximum(noise * totals**2 * correlation, (variance * sizes)[:, None] * np.abs(shapes)))
    return dataset.field.on_all_channels((fitted + shares * totals).T).T, dataset.field.on_all_channels(errors.T).T


def _terms(dataset: Dataset, result: Result, block: Block, inside: Ints, patterns: Floats) -> list[Floats]:
    """Sums over some pixels of a block, on the live channels: the fitted spectra (n, channels), the spectra of unit
    flux weighted by the variances of the pixels' fluxes, those variances (n,), and the regression's score
    (channels, n) and Fisher matrix (channels, n²).
    """
    pixels, live, n = block.pixels.start + inside, dataset.field.live, len(patterns)
    chunk, whitening = dataset.whitened(block), dataset.whitening[:, None]
    weights = np.broadcast_to(chunk.precision, block.data.shape)[:, inside].astype(float)
    if dataset.likelihood.counts:
        expected = np.maximum(fitted_pixels(replace(result, maps=result.denoised_maps), pixels)[live], 0)
        weights = dataset.likelihood.weights(weights, (expected + _SPARE_COUNTS / len(weights)) * whitening)
    weights = weights * whitening**2
    residual = block.data[:, inside] - fitted_pixels(result, pixels)[live]
    exposure = np.broadcast_to(exposure_pixels(result, pixels), (len(live), len(pixels)))
    spectra = np.array([local_spectra(result, index, pixels) * exposure for index in range(n)])
    spectra = spectra[:, live] / (np.abs(dataset.widths @ spectra)[:, None] + 1e-300)
    normal = gram(list(spectra), weights)
    stacks.diagonal(normal)[:] += 1e-4 * stacks.diagonal(normal).mean(axis=1, keepdims=True) / len(weights) + 1e-200
    variance, guide = stacks.diagonal(stacks.inverse(normal)), patterns[:, pixels].T
    return [
        np.array([component_pixels(result, index, pixels)[live].sum(axis=1, dtype=float) for index in range(n)]),
        np.einsum("icp,ip->ic", spectra, variance),
        variance.sum(axis=1),
        (weights * residual) @ guide,
        weights @ outer_rows(guide),
    ]


def _shares(score: Floats, fisher: Floats, fluxes: Floats, widths: Floats) -> tuple[Floats, Floats]:
    """Share the residuals among the components without changing their fluxes, by constrained least squares.

    In each channel c the (n,) shares are s = C (score − widths[c] λ), with C = (fisher + prior)⁻¹. The Lagrange
    multipliers λ make Σ_c widths[c] s = 0. `score` is (channels, n) and `fisher` (channels, n, n). The prior is weak:
    its σ is a component's whole flux in one channel, which keeps an absent one from spoiling the others.

    Returns the shares and the diagonal of C, each (n, channels).
    """
    scales = fluxes / widths[:, None]
    scaling = scales[:, :, None] * scales[:, None, :]
    covariance = np.linalg.inv(fisher * scaling + np.eye(len(fluxes))) * scaling
    free = stacks.times(covariance.T, score.T)
    excess = np.linalg.solve(np.tensordot(widths**2, covariance, 1), free @ widths)
    return free - (covariance @ excess).T * widths, stacks.diagonal(covariance.T)
