"""X-ray emission and absorption. Energies are in keV, and spectra are photons / cm² / s for an XSPEC norm of 1."""

from functools import cache
from importlib.resources import files
from typing import Any

import astropy.units as u
import numpy as np
from scipy.interpolate import NdBSpline, make_interp_spline

from unweave.core.arrays import Floats
from unweave.core.data.spectral import SpectralAxis
from unweave.core.models.families.resampling import rebin_shifted

RYDBERG = 0.0136057

# Where the plasma table agrees with an independent code; docs/checks.md gives the comparison.
PLASMA_KT = (1.3, 20.0)
PLASMA_ABUNDANCE = (0.2, 3.0)
PLASMA_ENERGIES = (0.1, 50.0)


def cross_section(energy: Floats) -> Floats:
    """The optical depth of 1e22 H atoms/cm². Beyond the table's 0.1 to 20 keV it goes as E⁻³."""
    table = _table("physics_absorption.npz")
    inside = np.clip(energy, table["energy"][0], table["energy"][-1])
    return np.asarray(np.interp(inside, table["energy"], table["sigma"]) * (inside / energy) ** 3)


def blackbody(energy: Floats, kt: Floats) -> Floats:
    """Photons per keV: 8.0525 E² / (kT⁴ (exp(E/kT) − 1)), as XSPEC's bbody."""
    return np.asarray(8.0525 / kt**4 * energy**2 * np.exp(-energy / kt) / -np.expm1(-energy / kt))


def bremsstrahlung(energy: Floats, kt: Floats) -> Floats:
    """Photons per keV at (energies,) for (m, 1) temperatures, from hydrogen with a tenth as much helium.

    The Gaunt factor is Born's with Elwert's Coulomb correction, averaged over the electrons' final energies.
    The scale is that of XSPEC's bremss, which has 8.5% of helium.
    """
    count = max(16, round(2 * np.log(energy.max() / energy.min())))
    coarse = np.geomspace(energy.min() * 0.99, energy.max() * 1.01, count)[:, None]
    roots, weights = np.polynomial.legendre.leggauss(12)
    speed = 2 * (roots + 1)
    after = np.sqrt(kt[..., None]) * speed
    before = np.sqrt(after**2 + coarse)
    coulomb = sum(
        share * np.expm1(-barrier / before) / np.expm1(-barrier / after)
        for share, barrier in ((1.0, 2 * np.pi * RYDBERG**0.5), (0.4, 4 * np.pi * RYDBERG**0.5))
    )
    each = coulomb * before / after * np.log((before + after) ** 2 / coarse)
    gaunt = make_interp_spline(np.log(coarse[:, 0]), each @ (weights * speed * np.exp(-(speed**2))), axis=1)
    scale = 4 * np.sqrt(3 / kt) / np.pi * 1.34 / 1.4
    return np.asarray(scale * gaunt(np.log(energy)) * np.exp(-energy / kt) / energy)


def plasma(lo: Floats, hi: Floats, kt: Floats, abundance: Floats, redshift: Floats) -> Floats:
    """(m, bins): photons from a plasma in collisional ionisation equilibrium, lines included, as XSPEC's apec."""
    table_lo, table_hi, spline = _plasma()
    dilated = spline(np.column_stack([abundance, np.log(kt)])) / (1 + redshift[:, None])
    return rebin_shifted(table_lo, table_hi, dilated, 1 / (1 + redshift), lo, hi)


@cache
def _plasma() -> tuple[Floats, Floats, Any]:
    table = _table("physics_plasma.npz")
    logarithms = SpectralAxis.from_centers(np.log(table["energy"]), u.one, "channel")
    lo, hi = np.exp([logarithms.lo.value, logarithms.hi.value])
    along_kt = make_interp_spline(np.log(table["temperature"]), 10 ** (table["millidex"] / 1000) * (hi - lo), axis=1)
    both = make_interp_spline(table["abundance"], along_kt.c, k=2, axis=1)
    return lo, hi, NdBSpline((both.t, along_kt.t), both.c, (2, 3))


@cache
def _table(name: str) -> dict[str, Floats]:
    with files("unweave.resources").joinpath(name).open("rb") as stream, np.load(stream, allow_pickle=False) as stored:
        return {key: stored[key].astype(float) for key in stored.files if key not in ("credit", "licence")}
