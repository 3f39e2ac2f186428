"""Lines of several ions of an element, in shares that a parameter of the element sets."""

from dataclasses import dataclass, field

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.models.families.resampling import LIGHT_SPEED
from unweave.core.models.terms.lines import Lines
from unweave.core.models.terms.shapes import Patch, Values

# The centre of a Gaussian may pass a term's first and last ions by this many, so that one of those can prevail.
BEYOND = 3


@dataclass(frozen=True, eq=False)
class IonLines(Lines):
    """`Lines` that move by the parameter velocity, and of which each term has one photon behind the absorber.

    ``lines`` has two more rows: each one's ion, as 13 for Si XIII, and what its photons are worth in the cube's unit.
    The parameter TERM_ion is a term's mean ion. Its two neighbours share the term linearly; or, where the term's entry
    in ``spreads`` is above 0, all its ions do, by a Gaussian of that σ.
    """

    spreads: Floats = field(default_factory=lambda: np.zeros(0))

    def patches(self, values: Values) -> list[Patch]:
        return super().patches(self._with_redshift(values))

    def fluxes(self, values: Values, widths: Floats) -> Floats:
        return super().fluxes(self._with_redshift(values), widths)

    def natural_ends(self) -> dict[str, tuple[float, float]]:
        ends = {}
        for term, name in enumerate(self.names):
            ions, beyond = self.lines[5, self.lines[0] == term], BEYOND * bool(self.spreads[term])
            ends[f"{name}_ion"] = (ions.min() - beyond, ions.max() + beyond)
        return ends

    def photons(self, values: Values) -> Floats:
        """(m, lines), before each term is scaled to one."""
        terms = self.lines[0].astype(int)
        apart = np.abs(np.column_stack([values[f"{name}_ion"] for name in self.names])[:, terms] - self.lines[5])
        spreads = self.spreads[terms]
        shares = np.where(spreads, np.exp(-((apart / np.maximum(spreads, 1)) ** 2) / 2), np.maximum(1 - apart, 0))
        return np.asarray(shares * super()._strengths(self._with_redshift(values), self.lines))

    def by_term(self, photons: Floats) -> Floats:
        """(m, terms) from (m, lines)."""
        return np.asarray(photons @ (self.lines[0][:, None] == np.arange(len(self.names))) + 1e-300)

    def _strengths(self, values: Values, lines: Floats) -> Floats:
        photons = self.photons(values)
        return np.asarray(photons / self.by_term(photons)[:, self.lines[0].astype(int)] * self.lines[6])

    def _with_redshift(self, values: Values) -> Values:
        return {**values, self.redshift: values["velocity"] / LIGHT_SPEED}
