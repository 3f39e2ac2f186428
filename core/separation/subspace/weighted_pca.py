"""Fitting a low-rank model to a cube with gaps: probabilistic PCA, in which a masked voxel has weight 0.

In whitened channels, a pixel is B a + noise, with amplitudes a ~ N(0, power). The likelihood of the valid voxels is
maximised by alternating least squares, as in Ilin and Raiko (2010). A pass over the cube solves each pixel's amplitudes
and sums each channel's normal equations, from which `refit` solves that channel's row of B.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from unweave.core.arrays import Bools, Floats
from unweave.core.separation.subspace.filling import Filling, Gaps
from unweave.core.separation.subspace.passes import Sums
from unweave.core.separation.subspace.signal import LEAST_NOISE, Subspace

# The fit has converged when it differs from the subspace by less than this χ² a channel, or by rounding errors.
_TOLERANCE = 0.05
# A direction joins the model when it is this many times stronger than the error that the model still has.
_CLEARANCE = 10
# Gaps leave a channel unmeasured if its data hold less than this share of a direction's signal, or cost that direction
# this squared angle.
_UNMEASURED = 0.01


@dataclass(frozen=True, eq=False)
class NormalEquations:
    """The sums of one pass under the model `fill`, weighted by pixel. ā is a pixel's posterior mean amplitudes.

    whole   (2, rank, rank)            Σ ā āᵀ, and the sum of the posterior covariances, over all pixels
    hidden  (channels, 2, rank, rank)  the same over each channel's gaps
    cross   (channels, rank)           Σ x ā over each channel's data, in the cube's unit
    """

    fill: Filling
    whole: Floats
    hidden: Floats
    cross: Floats

    @cached_property
    def normal(self) -> Floats:
        """(channels, rank, rank): Σ ⟨a aᵀ⟩ over each channel's data, with a ridge for the rounding errors."""
        whole = self.whole.sum(axis=0)
        return np.asarray(whole - self.hidden.sum(axis=1) + 1e-13 * np.trace(whole) * np.eye(len(whole)))

    @cached_property
    def channel_weights(self) -> Floats:
        """(channels,): 1, or twice the share of a direction's signal that the channel's data hold, if that is less.

        Real cubes are not exactly of low rank. At full weight, a channel that is mostly masked bends the amplitudes
        of the few pixels that have it, and the fit extrapolates from those: with the red third of NGC 7023 masked over
        half of the field, the subspace is then off by 0.14 rad instead of 0.06.
        """
        inflation = np.diagonal(np.linalg.inv(self.normal), 0, 1, 2) * np.diag(self.whole.sum(axis=0))
        return np.asarray(np.clip(2 / np.abs(inflation).max(axis=1), 1e-6, 1))


def fill_and_sum(fill: Filling, data: Floats, gaps: Gaps, weights: Floats, emphasis: Floats) -> Sums:
    """Fill the gaps of a block's `data` in place, and return its part of the `NormalEquations`.

    The pixels' `weights` are their inverse variances times their `emphasis`.
    """
    means, covariances = fill.posterior(data, gaps)
    weighted, shares = means * weights[:, None], gaps.matrix(data.shape)
    size = np.abs(weighted).max() or 1.0  # so that sums in the block's own precision do not overflow
    cross = size * (data @ (weighted / size).astype(data.dtype)).astype(float)
    products = np.stack([weighted[:, :, None] * means[:, None], covariances * emphasis[:, None, None]], axis=1)
    hidden = (shares @ products.reshape(len(means), -1)).reshape(-1, *products.shape[1:])
    if gaps.pixels.size:
        fill.fill(data, gaps, means)
    return products.sum(axis=0), hidden, cross


def refit(sums: NormalEquations, subspace: Subspace, n: int) -> tuple[Filling, bool]:
    """Solve each channel for its row of the basis. Returns the new model, and whether the fit has converged.

    `subspace` is that of the same pass. The model grows to `n` directions from its eigenvectors, but only as they
    stand clear of the model's own error: a wrong filling makes a direction too, which would then sustain itself.
    """
    whitening, pixels = subspace.whitening, subspace.field.footprint.sum()
    whole, before = sums.whole.sum(axis=0), sums.fill.basis * (whitening / sums.fill.whitening)[:, None]
    basis = np.linalg.solve(sums.normal, (sums.cross * whitening[:, None])[..., None])
    # The subspace saw the new basis in the data, but the old one in the gaps.
    lag = np.linalg.solve(whole, sums.hidden.sum(axis=1) @ (basis - before[..., None]))
    chi2, rank = np.vdot(lag, sums.normal @ lag), len(whole)
    joining = rank + np.flatnonzero(subspace.values[rank:n] > subspace.edge + _CLEARANCE * chi2 / pixels)
    # Factors of the signal's covariance, from which an SVD makes an orthonormal basis and its powers.
    fitted = basis[..., 0] @ np.linalg.cholesky(whole / pixels)
    joined = subspace.vectors[:, joining] * np.sqrt(subspace.values[joining] - 1)
    vectors, sizes, _ = np.linalg.svd(np.column_stack([fitted, joined]), full_matrices=False)
    converged = not joining.size and chi2 < _TOLERANCE * len(basis) + LEAST_NOISE**2 * np.trace(whole)
    return Filling(vectors, whitening, np.maximum(sizes**2, 1e-3)), bool(converged)


def unmeasured(sums: NormalEquations, coverage: Floats, subspace: Subspace) -> Bools:
    """The channels whose data hold too little of a direction's signal to measure it."""
    pixels, unshrink = subspace.field.footprint.sum(), 1 + 1 / sums.fill.power
    whole, hidden = (each * np.outer(unshrink, unshrink) for each in (sums.whole[0], sums.hidden[:, 0]))

    def error(products: Floats, count: Floats) -> Floats:
        """Each direction's variance, from Σ a aᵀ over `count` pixels, as the inverse of `Problem.strengths`."""
        sizes, turns = np.linalg.eigh(products)
        errors = np.maximum(sizes, count) / np.maximum(sizes - count, count**0.5) ** 2
        return np.asarray(np.vecdot(turns**2, errors[..., None, :]))

    errors = error(whole - hidden, pixels * coverage[:, None])
    errors *= errors > 10 * error(whole, pixels)
    # Under a variance cube, a small share may be no more than the photon noise of a bright line.
    slight = (sums.channel_weights < _UNMEASURED) & (subspace.kind != "variance")
    return np.asarray(slight | errors[:, errors.sum(axis=0) > _UNMEASURED].any(axis=1))
