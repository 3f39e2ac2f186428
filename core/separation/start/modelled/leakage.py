"""The blind spectra as a prior on the modelled ones.

Each blind spectrum is a true one plus a little of the others, which is called leakage. So a candidate for component i
is written as a mixture Σ wₖ aₖ of the blind spectra, and is the less likely the larger the ratios wₖ / wᵢ are.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.separation.start.blind.patches import student_t

# A mixture in which another blind spectrum weighs twice as much is not this component any more.
_RESEMBLANCE = 0.5


@dataclass(frozen=True, eq=False)
class LeakagePrior:
    """The blind unit ``spectra`` (channels, n), and the (n, n) ``spread`` of `JointDiagonaliser.spread`."""

    spectra: Floats
    spread: Floats

    @cached_property
    def unmixing(self) -> Floats:
        return np.linalg.pinv(self.spectra, rcond=1e-9)

    def leakage(self, index: int, spectra: Floats) -> tuple[Floats, Floats]:
        """For a spectrum as component i = `index`: the (n,) ratios wₖ / wᵢ in units of their spread, and wᵢ.

        Several spectra may be given as columns, and both answers then gain a last axis.
        """
        mix = self.unmixing @ spectra
        own = np.maximum(mix[index], 0.02 * np.abs(mix).max(axis=0) + 1e-300)
        leaks = ((mix / own).T / self.spread[:, index]).T
        leaks[index] = 0
        return leaks, own

    def neg_log_prior(self, index: int, spectra: Floats) -> Floats:
        """−2 log of the prior probability that a spectrum, or each of several columns, is component `index`."""
        return np.asarray(student_t(self.leakage(index, spectra)[0])[0].sum(axis=0))

    def resemblance(self, spectra: Floats) -> Floats:
        """The weights w of a spectrum, or of each of several columns, over the largest of them."""
        mix = self.unmixing @ spectra
        return np.asarray(mix / np.maximum(mix.max(axis=0), 1e-300))

    def allows(self, index: int, spectrum: Floats) -> bool:
        """Whether a spectrum can still be called component `index`."""
        return bool(self.resemblance(spectrum)[index] >= _RESEMBLANCE)
