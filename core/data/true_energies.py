"""Exposures and PSFs that are given by the photon's energy, brought onto the channels in which it is counted.

They act before the redistribution. A channel gets their mean over the photons that it counts from a power law.
"""

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.data.response import Response

REFERENCE_INDEX = 2.5


def true_energy_shares(response: Response) -> Floats:
    """(channels, energies): the share of each channel's counts that comes from each true energy. Rows sum to 1.

    It is in proportion to R[E, c] × ∫ E^−Γ dE over the energy bin, with Γ = `REFERENCE_INDEX`.
    """
    lo, hi, power = response.energy_lo, response.energy_hi, 1 - REFERENCE_INDEX
    counts = response.matrix.T * (lo**power - hi**power)
    totals = counts.sum(axis=1, keepdims=True)
    return np.asarray(np.divide(counts, totals, out=np.full_like(counts, 1 / len(lo)), where=totals > 0))


def interpolation(nodes: Floats, places: Floats) -> Floats:
    """(places, nodes): the matrix that interpolates linearly from `nodes` to `places`, and is constant beyond the ends.

    It is linear in their logarithms if all are positive.
    """
    if min(nodes.min(), places.min()) > 0:
        nodes, places = np.log(nodes), np.log(places)
    order = np.argsort(nodes)
    position = np.interp(places, nodes[order], np.arange(len(nodes)))
    below, rows = position.astype(int), np.arange(len(places))
    weights = np.zeros((len(places), len(nodes)))
    weights[rows, order[np.minimum(below + 1, len(nodes) - 1)]] = position - below
    weights[rows, order[below]] = 1 - (position - below)
    return weights


def energy_centers(response: Response) -> Floats:
    """The geometric centres of the response's energy bins, in keV."""
    return np.asarray(np.sqrt(response.energy_lo * response.energy_hi))
