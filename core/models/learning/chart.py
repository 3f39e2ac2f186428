"""Coordinates for spectra whose physical parameters are unknown.

scikit-learn has Isomap and LTSA too. For these 20 lines it would add 50 MB to an installation, and 0.65 s of imports to
each training.
"""

import numpy as np
from scipy.linalg import eigh
from scipy.sparse.csgraph import minimum_spanning_tree, shortest_path
from scipy.spatial.distance import pdist, squareform

from unweave.core.arrays import Floats
from unweave.core.models.projection import unit_rows


def isomap(points: Floats, dim: int, neighbours: int) -> Floats:
    """Coordinates in [−1, 1] that keep distances along the manifold. A spanning tree bridges gaps in the sampling."""
    distance = squareform(pdist(points) + 1e-12)
    reach = np.sort(distance, axis=1)[:, min(neighbours, len(points) - 1)]
    linked = (distance <= reach[:, None]) | (minimum_spanning_tree(distance).toarray() > 0)
    squares = shortest_path(distance * linked, method="D", directed=False) ** 2
    squares -= squares.mean(axis=0)
    squares -= squares.mean(axis=1, keepdims=True)
    _, vectors = eigh(-squares, subset_by_index=(len(points) - dim, len(points) - 1))
    return boxed(vectors[:, ::-1])


def straightened(coordinates: Floats) -> Floats:
    """A long thin manifold comes out as a horseshoe. Take out of each column its trend along the first."""
    trend = np.polynomial.legendre.legvander(coordinates[:, 0], min(8, len(coordinates) // 20))
    others = coordinates[:, 1:] - trend @ np.linalg.lstsq(trend, coordinates[:, 1:])[0]
    return boxed(np.column_stack([coordinates[:, 0], others]))


def aligned_tangents(points: Floats, dim: int, neighbours: int) -> Floats:
    """Local tangent space alignment: the coordinates that are most nearly linear in every neighbourhood."""
    near = np.argsort(squareform(pdist(points)), axis=1)[:, :neighbours]
    patches = points[near] - points[near].mean(axis=1, keepdims=True)
    tangents = np.linalg.eigh(patches @ patches.mT)[1][..., -dim:]
    misfit = np.ones((len(points), len(points)))
    np.add.at(misfit, (near[:, :, None], near[:, None]), np.eye(neighbours) - 1 / neighbours - tangents @ tangents.mT)
    return boxed(eigh(misfit, subset_by_index=(0, dim - 1))[1])


def starting_charts(spectra: Floats, dim: int) -> list[Floats]:
    """Charts to try. Raising the faint channels lets a weak parameter be seen."""
    raised = unit_rows(np.sign(spectra) * np.abs(spectra) ** 0.25)
    centred = raised - raised.mean(axis=0)
    return [
        isomap(spectra, dim, int(np.clip(len(spectra) // 50, 2 * dim, 10))),
        aligned_tangents(raised, dim, int(np.clip(len(spectra) // 20, 3 * dim + 1, 25))),
        straightened(boxed(np.linalg.svd(centred, full_matrices=False)[0][:, :dim])),
    ]


def boxed(coordinates: Floats) -> Floats:
    """Each column stretched onto [−1, 1]."""
    return np.asarray(2 * (coordinates - coordinates.min(axis=0)) / np.maximum(np.ptp(coordinates, axis=0), 1e-300) - 1)
