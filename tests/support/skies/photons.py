"""X-ray spectra in photons per keV, read from the bundled tables without Unweave's families."""

from functools import cache
from importlib.resources import files

import numpy as np
from scipy.interpolate import CubicSpline, make_interp_spline


def energies():
    """Where the spectra are given, in keV."""
    return _grid()[0]


def transmission(energy, nh):
    table = _table("physics_absorption.npz")
    return np.exp(-np.asarray(nh)[..., None] * np.interp(energy, table["energy"], table["sigma"]))


def power_law(index):
    return energies() ** -index[..., None]


def plasma(kt, abundance):
    """Photons per keV, from the table: cubic in log kT, and quadratic in abundance."""
    table, logs = _table("physics_plasma.npz"), np.log(kt)
    nodes = table["abundance"]
    weights = make_interp_spline(nodes, np.eye(len(nodes)), k=2)(np.broadcast_to(abundance, kt.shape))
    along_kt = (CubicSpline(np.log(table["temperature"]), spectra)(logs) for spectra in _grid()[1])
    return sum(weights[..., k, None] * spectra for k, spectra in enumerate(along_kt))


@cache
def _grid():
    """The plasma table's energies that reach the band, and its photons there: (abundances, temperatures, energies)."""
    table = _table("physics_plasma.npz")
    inside = (table["energy"] > 0.27) & (table["energy"] < 12)
    return table["energy"][inside].astype(float), 10 ** (table["millidex"][..., inside] / 1000)


@cache
def _table(name):
    with files("unweave.resources").joinpath(name).open("rb") as stream:
        return dict(np.load(stream))
