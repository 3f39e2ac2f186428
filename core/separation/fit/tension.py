"""How far the data pull against a tie: Rao's score test on the parameters' levels."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, ndtri

from unweave.core.arrays import Floats
from unweave.core.separation.fit.newton import Newton, Step
from unweave.core.separation.knowledge.ties import Link, elimination

# The tension, in σ, beyond which the data dispute a tie.
DISPUTED = 4.0


@dataclass(frozen=True, eq=False)
class Tension:
    """Without a tie, the shared unknowns would ``shift``, and χ² would fall by ``chi2`` for ``dof`` more unknowns."""

    shift: Floats
    chi2: float
    dof: int

    @property
    def sigma(self) -> float:
        chance = chdtrc(self.dof, self.chi2)
        return float(-ndtri(chance / 2) if chance > 1e-300 else np.sqrt(self.chi2))

    @property
    def beyond_noise(self) -> Floats:
        """The ``shift``, shrunk to the size that noise does not explain: an estimate of the tie's own error."""
        return np.asarray(self.shift * np.sqrt(max(1 - self.dof / max(self.chi2, 1e-300), 0)))


def tension(newton: Newton, step: Step, link: Link) -> Tension:
    """What the equations of a `step` say of one of the scene's links."""
    links, solutions = newton.scene.known.links, []
    for kept in (links, [other for other in links if other is not link]):
        along, _ = elimination(kept, newton.parameters, newton.coordinates(), len(step.score))
        solutions.append(along @ np.linalg.solve(along.T @ step.fisher @ along, step.score @ along))
    shift = solutions[1] - solutions[0]
    return Tension(shift, max(float(shift @ step.score), 0), len(link.members) - 1)
