"""Lines of several ions of an element, in shares that a parameter of the element sets."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy.sparse import csr_array

from unweave.core.arrays import Floats, Ints
from unweave.core.models.families.resampling import LIGHT_SPEED
from unweave.core.models.terms.lines import Lines
from unweave.core.models.terms.shapes import Patch, Shapes, Values

# The centre of a Gaussian may pass a term's first and last ions by this many, so that one of those can prevail.
BEYOND = 3
# In km/s: a σ below this looks no narrower in any X-ray cube.
UNRESOLVED = 100.0
# No detector's lines are narrower than this share of its mission's usual width.
SHARPEST = 0.4
_OWN, _FEW = ("velocity", "sigma", "nh", "blur"), 32


@dataclass(frozen=True, eq=False)
class IonLines(Shapes):
    """Each term is Σ share × an ion's lines, scaled to one photon behind the column nh. All share velocity and width.

    ``lines``, ``bins`` and ``fold`` are those of `Lines` with a term for each ion, and ``photons`` holds the lines'
    strengths in photons. ``ions`` (3, ions) holds each one's term, its number, as 13 for Si XIII, and a spread.
    The parameter TERM_ion is a term's mean ion. Its two neighbours share the term linearly; or, with a spread above 0,
    all its ions do, by a Gaussian of that σ.
    """

    is_line: ClassVar[bool] = True

    lines: Floats
    bins: Floats
    fold: Floats | None
    photons: Floats
    ions: Floats

    def patches(self, values: Values) -> list[Patch]:
        rows, mixing, distinct = self._distinct(values)
        shares = self._shares(values) / self.transmitted(values)[:, self._terms]
        found, folded = [], dict[int, Floats]()
        for ion, channels, part in self._lines.patches(distinct):
            term, part = int(self._terms[ion]), shares[:, [ion]] * (part if mixing is None else mixing @ part)[rows]
            if self.fold is None:
                found.append(Patch(term, channels, part))
            else:
                folded[term] = folded.get(term, 0.0) + part
        return found + [Patch(term, slice(None), part) for term, part in folded.items()]

    def _distinct(self, values: Values) -> tuple[Ints, Any, Values]:
        """Reduce the parameter rows to the few at which the ions' spectra must be computed.

        Most rows of a map, or of a derivative, differ only in parameters that leave those spectra alone.

        Returns each one's place among the rows that differ, and the few values at which to compute those. Many
        velocities are interpolated by cubics from a grid, and then a matrix gives the rows from its points.
        """
        own = np.column_stack([values[name] for name in _OWN])
        first, rows = _unique(own)
        own, mixing = own[first], None
        width = np.hypot(own[:, 1].min(), LIGHT_SPEED * self.bins[2].min() * own[:, 3].min())
        if len(own) > _FEW and width > 0:
            below, x = np.divmod(own[:, 0], step := width / 2)
            points = np.repeat(own, 4, axis=0)
            points[:, 0] = step * (below[:, None] + np.arange(-1, 3)).ravel()
            first, places = _unique(points)
            if len(first) < len(own):
                weights = np.vander(x / step, 4) @ np.linalg.inv(np.vander(np.arange(-1.0, 3)))
                own, mixing = points[first], csr_array((weights.ravel(), places, np.arange(0, len(points) + 1, 4)))
        return rows, mixing, dict(zip(_OWN, own.T, strict=True)) | {"redshift": own[:, 0] / LIGHT_SPEED}

    def natural_ends(self) -> dict[str, tuple[float, float]]:
        ends = {"sigma": (UNRESOLVED, np.inf), "blur": (SHARPEST, np.inf)}
        for term, name in enumerate(self.names):
            numbers, spreads = self.ions[1:, self._terms == term]
            ends[f"{name}_ion"] = (numbers.min() - BEYOND * spreads.any(), numbers.max() + BEYOND * spreads.any())
        return ends

    def transmitted(self, values: Values) -> Floats:
        """(m, terms): each one's photons behind the column, before it is scaled."""
        columns, rows = np.unique(values["nh"], return_inverse=True)
        by_line = self.photons * np.exp(-np.minimum(np.outer(columns, self.lines[4]), 600))
        by_ion = (by_line @ np.eye(len(self._terms))[self.lines[0].astype(int)])[rows]
        return np.asarray((by_ion * self._shares(values)) @ np.eye(len(self.names))[self._terms] + 1e-300)

    def _shares(self, values: Values) -> Floats:
        """(m, ions): each ion's weight in its term."""
        _, numbers, spreads = self.ions
        means = np.column_stack([values[f"{name}_ion"] for name in self.names])[:, self._terms]
        # Past its last ion a term goes on linearly, so that it has a derivative there.
        last = np.maximum.reduceat(numbers, np.flatnonzero(np.diff(self._terms, prepend=-1)))[self._terms]
        below = np.minimum(np.floor(means), last - 1)
        linear = (numbers == below) * (below + 1 - means) + (numbers == below + 1) * (means - below)
        gaussian = np.exp(-(((means - numbers) / np.maximum(spreads, 1)) ** 2) / 2)
        return np.asarray(np.where(spreads, gaussian, linear))

    @cached_property
    def _terms(self) -> Ints:
        return np.asarray(self.ions[0], int)

    @cached_property
    def _lines(self) -> Lines:
        return Lines(
            tuple(map(str, range(len(self._terms)))), self.lines, self.bins, self.fold, absorber="nh", blur="blur"
        )


def _unique(rows: Floats) -> tuple[Ints, Ints]:
    """The first of each set of rows that are equal but for rounding, and the set that each row is in."""
    _, first, places = np.unique(np.round(rows * [1e8, 1e8, 1e11, 1e11]), True, True, axis=0)
    return first, places
