"""The prior on parameter maps: a thin plate, whose stiffness μ maximises the marginal likelihood.

A map is a level plus splines B v, with the cost ½ μ vᵀ Q v. A constant is a map of infinite stiffness, so the same
marginal likelihood says whether a parameter varies at all. Maps are in a model's coordinates, which run from −1 to 1.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded

from unweave.core.arrays import Floats
from unweave.core.separation.fit.banded import inverse_band
from unweave.core.separation.fit.splines import Splines
from unweave.core.separation.steps import Passing

# The operations that one factorisation may take: in any case, and for each value of a map. They limit the knots.
_BUDGET, _BUDGET_PER_VALUE = 8e8, 2e4
_KNOTS_PER_LENGTH = 2.2
_COARSEST_GRID = 24


@lru_cache(maxsize=8)
def splines_for(shape: tuple[int, ...], spacing: float, count: int) -> Splines:
    return Splines(shape, spacing, count)


def coarsest_spacing(shape: tuple[int, ...]) -> float:
    return max(1.0, max(shape) / _COARSEST_GRID)


def finest_spacing(shape: tuple[int, ...], count: int) -> float:
    """The smallest knot spacing, in pixels, at which factorising `count` maps stays within the budget."""
    budget = max(_BUDGET, _BUDGET_PER_VALUE * min(shape[0] * shape[1] * count, 2**19))
    return max(1.0, float(4 * shape[0] * shape[1] ** 3 * count**3 / budget) ** 0.25)


def wanted_spacing(fisher: Floats, log_stiffness: float) -> float:
    """The knot spacing that a map needs, in pixels. Pixels of information F are smoothed over about (μ / F)^¼."""
    return max(1.0, _KNOTS_PER_LENGTH * float(np.exp((log_stiffness - log_brightest(fisher)) / 4)))


def log_brightest(fisher: Floats) -> float:
    """The log of the typical Fisher information F of the pixels that hold most of it: log(Σ F^1.5 / Σ F^0.5)."""
    return float(np.log(max(np.sum(fisher**1.5) / max(np.sum(fisher**0.5), 1e-300), 1e-30)))


@dataclass(frozen=True)
class Evidence:
    """The best ``log_stiffness`` of a map, and twice the log of its marginal likelihood over a constant's, ``gain``."""

    log_stiffness: float
    gain: float


def evidence(splines: Splines, fisher: Floats, pull: Floats, images: Floats, start: float | None) -> Passing[Evidence]:
    """Maximise the marginal likelihood of one map v over its stiffness, by a line search from the log `start`.

    The log likelihood is Σ pull · (g v) − ½ fisher · (g v)², over (ny, nx) pixels. g is the first of the `images`, and
    a multiple of any of them may be added to g v at no cost.
    """
    own = np.maximum(fisher, 0) * images[0] ** 2
    flat = images.reshape(len(images), -1)
    sizes = np.sqrt(flat**2 @ np.maximum(fisher.ravel(), 0)) + 1e-150
    flat = flat / sizes[:, None]
    shared = (flat * fisher.ravel()) @ flat.T + 1e-9 * np.eye(len(flat))
    pull = pull - fisher * (np.linalg.solve(shared, flat @ pull.ravel()) @ flat).reshape(pull.shape)
    normal = splines.normal(own[None, None])
    sources = [pull, *(fisher * image.reshape(pull.shape) for image in flat)]
    targets = np.column_stack([splines.collect((source * images[0])[None]) for source in sources])

    def gain(log_stiffness: float) -> float:
        factor = factorised(splines, normal, np.array([log_stiffness]))
        products = targets.T @ cho_solve_banded((factor, True), targets, check_finite=False)
        left, coupling = np.linalg.eigh(shared - products[1:, 1:]), products[1:, 0]
        values = np.maximum(left.eigenvalues, 1e-12)
        occam = 2 * np.log(factor[0]).sum() - splines.knots * log_stiffness - splines.log_determinant
        occam += np.log(values).sum() - np.linalg.slogdet(shared)[1]
        return float(products[0, 0] + np.sum((coupling @ left.eigenvectors) ** 2 / values) - occam)

    bright = log_brightest(own)
    lowest, highest = bright + 4 * np.log(0.15), bright + 4 * np.log(max(pull.shape))
    stride = 2.5 if start is None else 0.8
    centre, place = (
        float(np.clip(bright + 4 * np.log(max(pull.shape) / 12) if start is None else start, lowest, highest)),
        0,
    )
    gains: dict[int, float] = {}
    while True:
        for near in {place - 1, place, place + 1} - gains.keys():
            gains[near] = gain(centre + near * stride)
            yield
        before, middle, after = gains[place - 1], gains[place], gains[place + 1]
        if middle >= max(before, after):
            vertex = place + (after - before) / max(2 * (2 * middle - before - after), 1e-300)
            return Evidence(float(np.clip(centre + vertex * stride, lowest, highest)), middle)
        place += 1 if after > before else -1
        if not lowest < centre + place * stride < highest:
            return Evidence(float(np.clip(centre + place * stride, lowest, highest)), gains[place])


class FieldSystem:
    """The normal equations of d maps, (BᵀFB + μQ) v = Bᵀ pull − couplings · step, given a step in q shared numbers.

    `fisher` is (d, d, ny, nx), `pull` (d, ny, nx) and `couplings` (q, coefficients).
    """

    def __init__(
        self, splines: Splines, fisher: Floats, pull: Floats, couplings: Floats, log_stiffness: Floats
    ) -> None:
        self.splines, self.log_stiffness, self._couplings = splines, log_stiffness, couplings
        self._factor = factorised(splines, splines.normal(fisher), log_stiffness)
        self._target = splines.collect(pull)
        solved = self._solve(np.vstack([self._target, couplings]).T).T
        self._alone, self._responses = solved[0], solved[1:]

    def eliminated(self, score: Floats, fisher: Floats) -> tuple[Floats, Floats]:
        """The shared unknowns' score and Fisher matrix with the maps eliminated: the Schur complement."""
        return score - self._couplings @ self._alone, fisher - self._couplings @ self._responses.T

    def images(self, step: Floats) -> Floats:
        """(d, ny, nx): the maps, less their levels, that go with a step in the shared numbers."""
        return self.splines.images(self._alone - step @ self._responses)

    def prior_cost(self, step: Floats, fisher: Floats) -> float:
        """½ Σ μ vᵀ Q v: the −log prior of the maps that go with a `step` in the shared unknowns."""
        found, images = self._alone - step @ self._responses, self.images(step)
        fitted = np.einsum("ayx,abyx,byx->", images, fisher, images)
        return float(found @ (self._target - step @ self._couplings) - fitted) / 2

    def following(self, shift: Floats) -> Floats:
        """(d, ny, nx): how the maps, less their levels, change with a shift of the shared numbers."""
        return self.splines.images(-shift @ self._responses)

    def variances(self, covariance: Floats, levels: list[int]) -> Passing[Floats]:
        """(d, ny, nx): the posterior variance of each map, its level included.

        `covariance` is that of the shared unknowns, and `levels` are the places of the maps' levels among them.
        """
        variance = self.splines.variances((yield from inverse_band(self._factor)))
        # What the thin plate, of power 1 / μk⁴, holds at wavenumbers beyond π / spacing.
        variance += self.splines.spacing**2 / (4 * np.pi**3 * np.exp(self.log_stiffness))[:, None, None]
        values, vectors = np.linalg.eigh(covariance)
        for shift in (vectors * np.sqrt(np.maximum(values, 0))).T:
            variance += (shift[levels, None, None] + self.following(shift)) ** 2
        return np.asarray(np.maximum(variance, 0))

    def _solve(self, target: Floats) -> Floats:
        return np.asarray(cho_solve_banded((self._factor, True), target, check_finite=False))


def factorised(splines: Splines, normal: Floats, log_stiffness: Floats) -> Floats:
    """The Cholesky factor of BᵀFB + μQ as a lower band, where `normal` is the band of BᵀFB.

    The pass sums in single precision, so a ridge is added, and raised until the matrix is positive definite.
    """
    ridge = 1e-5 * (splines.count > 1)
    while True:
        band = normal.copy(order="F")
        splines.add_roughness(band, np.exp(log_stiffness))
        band[0] += 1e-13 * np.abs(band[0]) + ridge * (np.abs(normal[0]) + ridge * np.abs(normal[0]).max())
        try:
            return np.asarray(cholesky_banded(band, overwrite_ab=True, lower=True, check_finite=False))
        except np.linalg.LinAlgError:
            if (ridge := 10 * ridge + 1e-5) > 100:
                raise
