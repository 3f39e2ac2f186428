"""The EM iteration between filling gaps and finding the subspace: its acceleration, and its test of convergence."""

from dataclasses import replace

import numpy as np

from unweave.core.arrays import Bools, Floats
from unweave.core.separation.subspace.filling import Filling
from unweave.core.separation.subspace.moments import Moments
from unweave.core.separation.subspace.signal import Subspace

# A step is lengthened at most by the inverse of this.
_DAMPING = 1e-3
_LEAST_WORTH, _SLIGHT_WORTH = 1e-6, 0.01
# The χ² of a step, under the true noise, that shows a channel to be unfinished.
_STILL_MOVING = 25
# A step of this squared angle is nothing, however low the noise.
_NEGLIGIBLE = 1e-6
# The squared angle by which gaps may leave a direction unknown without a warning.
_UNSURE = 0.01


class Rounds:
    """The state of that iteration.

    ``fill`` is for the next pass, and ``settled`` says that it would change nothing beyond the noise. ``worth`` is as
    in `Subspace`.
    """

    def __init__(self, n: int, channels: int) -> None:
        self.worth: Floats = np.ones(channels)
        self.fill: Filling | None = None
        self.settled = False
        self._n = self._rank = n
        self._restarted = False
        self._damping, self._last = _DAMPING, (0, np.inf)
        self._moving: Bools | bool = False

    def reweigh(self, moments: Moments) -> bool:
        """Set each channel's worth from the share of the signal that its data hold. True if any has changed much."""
        if moments.coverage.min() == 1:
            return False
        share = moments.coverage
        if moments.amplitudes.size:
            errors = np.abs(np.diagonal(np.linalg.inv(_seen(moments, _LEAST_WORTH)), 0, 1, 2))
            share = 1 / np.max(errors * np.diag(moments.amplitudes) + 1e-300, axis=1)
        worth = np.clip(2 * share, _LEAST_WORTH, 1)
        changed = np.abs(np.log2(worth / self.worth)) > 1
        self.worth = np.where(changed, worth, self.worth)
        return bool(changed.any())

    def advance(self, subspace: Subspace, moments: Moments) -> None:
        """Update ``fill`` and ``settled`` from the `subspace` and `moments` of the last pass."""
        used, rank, whole = self.fill, self._rank, np.diag(moments.amplitudes)
        if used is None or moments.coverage.min() == 1:
            self.fill, self.settled = subspace.filler(self._n), bool(moments.coverage.min() == 1)
            return
        before, further, moves = _hastening(used, subspace, moments, self._damping)
        step = moves.sum() / max(whole.sum(), 1e-300)
        if self._last[0] == len(whole) and step > 2 * self._last[1]:  # It has overshot.
            self._damping *= 10
        self._last = len(whole), step
        calm = (moves.max() < 1 and moves.mean() < 0.05) or moves.sum() < _NEGLIGIBLE * whole.min()
        mostly_filled = np.any(np.diagonal(moments.filled, 0, 1, 2) > whole / 2, axis=1)
        self.settled = bool(calm and rank == self._n)
        # A channel of little worth is not waited for: driven on, it would pull the others after it.
        self._moving = mostly_filled & (moves > (_STILL_MOVING * subspace.worth if calm else 1)) & subspace.field.gaps
        # The faults of a poor filling make a direction of their own, which would then be filled in for good. So
        # start again from the strongest, and let others in only when they are stronger than those faults.
        if mostly_filled.any() and not calm and not self._restarted:
            self.fill, self._rank, self._restarted = subspace.filler(1), 1, True
            return
        if rank < self._n and (calm or moves.sum() < 0.1 * subspace.pixels * subspace.values[rank]):
            self._rank = min(rank + max(rank // 2, 1), self._n)
        found = subspace.filler(self._rank)
        self.fill = replace(found, basis=found.basis + further @ (np.linalg.pinv(before) @ found.basis))

    def finished(self, subspace: Subspace, moments: Moments) -> Subspace:
        """The last subspace, with the channels in which gaps leave it unsure."""
        # Under a variance cube, little worth may be no more than the photon noise of a bright line.
        slight = (self.worth < _SLIGHT_WORTH) & (subspace.kind != "variance")
        return replace(subspace, unsure=_hidden(subspace, moments) | self._moving | slight)


def _hastening(used: Filling, subspace: Subspace, moments: Moments, damping: float) -> tuple[Floats, Floats, Floats]:
    """Extrapolate the EM step that led to the new `subspace`, to speed up its convergence.

    Where gaps hide a bright source, a channel is mostly its own filling, and a round hardly moves it. So its step is
    lengthened by the ratio of all its signal to the part that is data. Returns the basis that was `used`, in the new
    whitening, what to add to it beyond that step, and the χ² of this in each channel.
    """
    rank = len(used.power)
    before, span = used.basis * (subspace.whitening / used.whitening)[:, None], subspace.vectors[:, :rank]
    pull = moments.filled @ (span @ (span.T @ before) - before)[:, :, None]
    # A pixel with hardly more channels than unknowns is fitted by any basis, and a long step would chase its noise.
    damping = max(damping, 0.1 * (rank / moments.coverage.sum()) ** 1.5 * (moments.coverage.mean() < 0.5))
    further = np.linalg.solve(_seen(moments, damping), pull)[:, :, 0]
    return before, further, np.vecdot(further, pull[:, :, 0])


def _seen(moments: Moments, slack: float) -> Floats:
    """Each channel's sums of the amplitudes' products over its data, plus this share of the whole, to be inverted."""
    whole = moments.amplitudes
    return np.asarray((1 + slack) * whole - moments.filled + (1e-14 * np.trace(whole) + 1e-300) * np.eye(len(whole)))


def _hidden(subspace: Subspace, moments: Moments) -> Bools:
    """The channels whose data hold too little of a direction's signal to measure it."""
    pixels, whole = subspace.field.footprint.sum(), moments.amplitudes

    def error(sums: Floats, count: Floats) -> Floats:
        """As the inverse of `Problem.strengths`, for independent voxels."""
        sizes, turns = np.linalg.eigh(sums)
        errors = np.maximum(sizes, count) / np.maximum(sizes - count, count**0.5) ** 2
        return np.asarray(np.vecdot(turns**2, errors[..., None, :]))

    errors = error(whole - moments.filled, pixels * moments.coverage[:, None])
    errors *= errors > 10 * error(whole, pixels)
    return np.asarray(errors[:, errors.sum(axis=0) > _UNSURE].any(axis=1))
