"""Removing crosstalk between free spectra, by their non-negativity.

Where two maps are related, sparsity leaves some of one spectrum in the other. A spectrum cannot be negative, which
limits how much can be taken out again. Going to that limit is right for a line, and wrong for a spectrum that was
already clean and stays above zero. So flux is only taken out on evidence: most of the spectrum is exactly a mixture of
the others, or what remains is lines in an empty band, or the maps are seen to be related.
"""

from statistics import NormalDist

import numpy as np

from unweave.core.arrays import Bools, Floats
from unweave.core.separation.linear import unit_columns
from unweave.core.separation.start.blind.patches import JointDiagonaliser
from unweave.core.separation.subspace.problem import Problem
from unweave.core.separation.thresholds import broad_features, with_bands

_TOLERANCE = 3.0
# The most that is taken out, in units of the expected leakage, and the dependence between maps that justifies it.
_REACH = 1.5
_DEPENDENCE = (0.025, 0.05)  # from chance overlaps of a few bright knots, to certain
# A line is below this fraction of its peak in that fraction of the band.
_WINGS, _EMPTY_FRACTION = 0.003, 2 / 3
# Narrow lines are so faint in this fraction of it.
_NARROW_FRACTION = 0.9
# Broader ones leave this fraction of it without features, and this much at either end.
_ENCLOSED_FRACTION, _END = 0.6, 0.15
# They stand this many σ high, in some run of channels.
_LINE = 7.0
# A continuum's median is at least this fraction of its root mean square.
_FLAT = 0.3
# Taking a spectrum out of a much broader one would only dig a hole in it.
_NARROWER = 0.6


def remove_crosstalk(
    problem: Problem, spectra: Floats, fixed: Bools, patches: JointDiagonaliser, *, related: bool = True
) -> Floats:
    """Replace each free aⱼ by aⱼ + Σ cᵢ aᵢ. Flux is taken out in the less constrained direction of each pair only.

    The (channels, n) `spectra` that are `fixed` stay. Without `related`, that the maps are related is no evidence:
    the spectra did not come from sparsity.
    """
    n = spectra.shape[1]
    if n == 1:
        return spectra
    basis = problem.basis[:, :n]
    inside, result = basis @ (basis.T @ spectra), spectra.copy()
    # reach[k]: how much of spectrum k may be added or taken out. breadth: about the number of channels that it fills.
    spread, noise = _REACH * patches.spread(spectra), problem.spectrum_noise(spectra)
    relatedness = np.interp(patches.dependence(spectra), _DEPENDENCE, (0, 1)) if related else np.zeros(n)
    breadth = np.maximum(spectra, 0).sum(axis=0) ** 2
    between = problem.between_channels
    shapes = inside * np.column_stack([broad_features(inside[:, k], noise[k], between) for k in range(n)])
    for column in np.flatnonzero(~fixed):
        rest = np.arange(n) != column
        spectrum, others, reach = inside[:, column], inside[:, rest], spread[rest, column]
        broad = breadth[rest] > _NARROWER * breadth[column]
        cleared = _without_pedestal(spectrum, others, broad, reach, noise[column], between)
        if cleared is None:
            down = reach * (reach > spread[column, rest]) * broad * np.maximum(relatedness[rest], relatedness[column])
            cleared = _least_flux(spectrum, others, down, reach, noise[column], between)
            cleared = _without_baseline(cleared, others, shapes[:, rest], reach, noise[column], between)
        result[:, column] = cleared
    return unit_columns(result)


def flip_inverted_lines(problem: Problem, spectra: Floats, fixed: Bools) -> Floats:
    """Flip each free spectrum whose strongest feature is negative, if its map's details are skewed negative too.

    Signs are first chosen so that spectra have a positive sum. That fails for a narrow line from which a little too
    much continuum was taken: it comes out as a continuum with an absorption line, under a negative map.
    """
    doubted = np.flatnonzero(~fixed & (-spectra.min(axis=0) > spectra.max(axis=0)))
    if not doubted.size:
        return spectra
    unmixing = np.linalg.pinv(spectra, rcond=1e-7)[doubted] @ problem.basis
    skew = np.sum(np.tensordot(unmixing, problem.details, (1, 1)) ** 3, axis=(1, 2, 3))
    turned = spectra.copy()
    turned[:, doubted[skew < 0]] *= -1
    return turned


def _least_flux(
    spectrum: Floats, others: Floats, down: Floats, up: Floats, noise: float, between: float, depth: float = 1.0
) -> Floats:
    """The spectrum + others @ c of least flux, with −down ≤ c ≤ up: a linear programme.

    Nothing is pushed below −`depth` σ, and what lies further down than noise reaches is raised. `between` is the
    correlation of adjacent channels.
    """
    from scipy.optimize import Bounds, LinearConstraint, milp

    flux, rows = others.sum(axis=0), with_bands(others, between)
    values = with_bands(spectrum[:, None], between)[:, 0]
    room = values + np.clip(-values, depth * noise, max(_TOLERANCE, _expected_minimum(len(spectrum)) + 1) * noise)
    if (room - rows @ down).min() >= 0 and flux.min() >= 0:
        return np.asarray(spectrum - others @ down)
    # The last unknown is how far below zero the spectrum has to stay, when no mixture is positive.
    answer = milp(
        np.append(flux, 10 * len(spectrum)),
        constraints=LinearConstraint(np.column_stack([rows, np.ones(len(rows))]), lb=-room),
        bounds=Bounds(np.append(-down, 0), np.append(up, np.inf)),
        options={"presolve": False},
    )
    return np.asarray(spectrum + others @ answer.x[:-1]) if answer.success else spectrum


def _expected_minimum(channels: int) -> float:
    """The expected depth, in σ, of the lowest of so many `channels` of Gaussian noise; at least 1."""
    return max(-NormalDist().inv_cdf(1 / (channels + 1)), 1)


def _without_pedestal(
    spectrum: Floats, others: Floats, broad: Bools, reach: Floats, noise: float, between: float
) -> Floats | None:
    """Subtract the mixture of the `others` that forms a pedestal under a spectrum's lines; None if there is none.

    A pedestal is accepted if removing the `broad` others leaves most channels consistent with 0.
    """
    cleared = _least_flux(
        spectrum, others, np.maximum(reach, 1) * broad, reach, noise, between, _expected_minimum(len(spectrum))
    )
    if len(cleared) > 2:  # real spectra also scatter by their sky and calibration residuals
        noise = max(noise, 0.6 * np.median(np.abs(np.diff(cleared, 2))))
    prior = np.where(broad, np.maximum(reach, 1), reach)
    for _ in range(3):
        empty = cleared < _TOLERANCE * noise
        faint = cleared < max(_TOLERANCE * noise, _WINGS * cleared.max())
        if narrow := faint.mean() > _NARROW_FRACTION:  # A faint hump beside the lines is no pedestal.
            empty &= ~broad_features(cleared - np.median(cleared), noise, between)
        if faint.mean() < _EMPTY_FRACTION or empty.sum() < max(len(cleared) / 3, 2 * len(reach) + 2):
            return None
        weights = _ridge_regression(spectrum[empty], others[empty], prior, noise)
        cleared = spectrum - others @ weights
    # A pedestal that is hardly above the noise could have any shape, and may be the spectrum's own tail.
    # The further the maps are from allowing it, the more exact the match must be.
    height = np.sqrt(np.mean((spectrum - cleared)[empty] ** 2)) / noise
    seen = height > _TOLERANCE * np.clip(np.abs(weights / reach).max(), 1, 10)
    # Narrow lines have no such tail, and under them even a faint pedestal holds a good part of the flux.
    seen |= narrow
    return cleared if seen and np.std(cleared[empty]) < 2 * noise and cleared.max() > 10 * noise else None


def _without_baseline(
    spectrum: Floats, others: Floats, shapes: Floats, reach: Floats, noise: float, between: float
) -> Floats:
    """Remove leaked continuum from a line spectrum, by fitting the `others` to its line-free channels.

    The spectrum is returned unchanged unless it has lines with an empty band on both sides, and one of the others is a
    continuum. The fit uses `shapes`, which are the others with their empty channels at 0, so that it does not fit noise
    to noise.
    """
    continua = np.median(others, axis=0) > _FLAT * np.sqrt(np.mean(others**2, axis=0))
    if not continua.any() or with_bands(spectrum[:, None] - np.median(spectrum), between).max() < _LINE * noise:
        return spectrum
    level = spectrum
    for _ in range(3):
        features = broad_features(level - np.median(level), noise, between)
        if not _has_baseline(features):
            return spectrum
        level = spectrum - others @ _ridge_regression(spectrum[~features], shapes[~features], reach, noise)
    empty = np.sqrt(np.mean(level[~features] ** 2)) < 2 * noise
    return level if empty else spectrum


def _ridge_regression(values: Floats, others: Floats, prior: Floats, noise: float) -> Floats:
    """Ridge regression of `values` on the columns of `others`, whose weights have the prior deviations `prior`."""
    design = others * prior
    normal = design.T @ design + (3 * noise) ** 2 * np.eye(len(prior))
    return np.asarray(prior * np.linalg.solve(normal, design.T @ values))


def _has_baseline(features: Bools) -> bool:
    """Whether the features leave most of the band empty, and both of its ends."""
    end = max(round(_END * len(features)), 1)
    return bool(features.mean() < 1 - _ENCLOSED_FRACTION and max(features[:end].mean(), features[-end:].mean()) < 0.5)
