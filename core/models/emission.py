"""A model's photons before the telescope, as a function of its parameters."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.data.cube import Cube
from unweave.core.models.families.spectrometer import PhotonCounter
from unweave.core.models.model import SpectrumModel
from unweave.core.models.tabulation import grid_points
from unweave.core.models.transfer import family_of

# Nodes along each parameter that varies over the sky, by how many do.
_NODES = {1: 33, 2: 9, 3: 6, 4: 4}
# The nodes reach this far beyond the coordinates in use, which gives the derivatives.
_MARGIN = 0.005


@dataclass(frozen=True, eq=False)
class Emission:
    """Photons / cm² / s for a norm of 1, as (grid points, bins), on the grid of a model's coordinates ``nodes``.

    ``norm`` says what the norm means, and is "" for a family that has none. A ``bounded`` family is a table, and is
    zero beyond its ends.
    """

    nodes: tuple[Floats, ...]
    absorbed: Floats
    unabsorbed: Floats
    norm: str
    bounded: bool

    @classmethod
    def of(cls, model: SpectrumModel, cube: Cube, edges: Floats, coordinates: Floats) -> Self:
        """A model's photons in the bins between `edges` (keV), on a grid that just holds the (dim, m) `coordinates`."""
        family = family_of(model, PhotonCounter(cube, edges))
        assert family.unabsorbed is not None
        varies = np.ptp(coordinates, axis=1) > 0
        nodes = tuple(
            np.linspace(max(row.min() - _MARGIN, -1), min(row.max() + _MARGIN, 1), _NODES[varies.sum()] if many else 2)
            for row, many in zip(coordinates, varies, strict=True)
        )
        values = family.values(grid_points(nodes))
        factor = np.reshape(family.norm.factor(values) if family.norm else 1.0, (-1, 1))
        with np.errstate(under="ignore"):
            absorbed, unabsorbed = (compute(values) / factor for compute in (family.compute, family.unabsorbed))
        return cls(nodes, absorbed, unabsorbed, family.norm.meaning if family.norm else "", family.bounded)

    def holds(self, coordinates: Floats) -> bool:
        """Whether the grid reaches all the (dim, m) `coordinates`."""
        return len(coordinates) == len(self.nodes) and all(
            nodes[0] <= row.min() and row.max() <= nodes[-1] for nodes, row in zip(self.nodes, coordinates, strict=True)
        )
