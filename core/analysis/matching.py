"""Telling which component of one set of spectra is which of another."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from unweave.core.arrays import Floats


def matched(ours: Floats, theirs: Floats) -> dict[int, tuple[int, float]]:
    """Pair two sets of (n, channels) spectra so that the sum of their angles is least (the Hungarian method).

    Returns, for each of `ours` that has a counterpart, its index in `theirs` and the angle in degrees.
    """
    ours, theirs = (np.nan_to_num(spectra).astype(float) for spectra in (ours, theirs))
    norms = np.outer(np.linalg.norm(ours, axis=1), np.linalg.norm(theirs, axis=1))
    angles = np.degrees(np.arccos(np.clip(ours @ theirs.T / np.where(norms > 0, norms, 1), -1, 1)))
    return {int(a): (int(b), float(angles[a, b])) for a, b in zip(*linear_sum_assignment(angles), strict=True)}
