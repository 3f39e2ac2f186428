"""Common spectral lines, for markers. They name features; they are not precise enough to measure velocities."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from unweave.app.gui.views.spectra.shown_axis import ShownAxis

if TYPE_CHECKING:
    from unweave.core.data.spectral import SpectralAxis

# Rest values in vacuum, by unit. Within a unit, the better known come first, since they win the room for a name.
# Of an X-ray triplet this is the resonance line, and of a Lyman α doublet the weighted mean.
# fmt: off
LINES = {
    "keV": [
        ("O VIII", 0.6536), ("Ne IX", 0.9220), ("Mg XI", 1.3522), ("Si XIII", 1.8650), ("S XV", 2.4606),
        ("Fe XXV", 6.7004), ("Fe Kα", 6.404), ("Ar XVII", 3.1396), ("Ca XIX", 3.9024), ("O VII", 0.5739),
        ("Ne X", 1.0218), ("Fe XVII", 0.8258), ("Mg XII", 1.4723), ("Si XIV", 2.0055), ("S XVI", 2.6217),
        ("Fe XXVI", 6.966), ("N VII", 0.5003), ("C VI", 0.3675),
    ],
    "Angstrom": [
        ("Hα", 6564.61), ("Hβ", 4862.68), ("[O III]", 5008.24), ("[N II]", 6585.27), ("[S II]", 6718.29),
        ("[O II]", 3728.48), ("Lyα", 1215.67), ("[O I]", 6302.05), ("[O III]", 4960.30), ("[N II]", 6549.86),
        ("[S II]", 6732.67), ("Hγ", 4341.68), ("Hδ", 4102.89), ("Na D", 5894.57), ("Ca K", 3934.78),
        ("Ca H", 3969.59), ("Mg b", 5176.7), ("He II", 4687.02), ("He I", 5877.25), ("C IV", 1549.48),
        ("C III]", 1908.73), ("Mg II", 2799.12), ("Ca II", 8544.44), ("Ca II", 8664.52), ("Ca II", 8500.36),
        ("[S III]", 9071.1), ("[S III]", 9533.2),
    ],
    "um": [
        ("Paα", 1.87561), ("Paβ", 1.28216), ("Brγ", 2.16612), ("Brα", 4.05226), ("[Fe II]", 1.64400),
        ("H₂ 1–0 S(1)", 2.12183), ("PAH", 3.29), ("PAH", 6.22), ("PAH", 7.7), ("PAH", 8.6), ("PAH", 11.25),
        ("[Ne II]", 12.8135), ("[Ne III]", 15.5551), ("[Ar II]", 6.9853), ("[S IV]", 10.5105), ("[S III]", 18.713),
        ("H₂ S(1)", 17.0348), ("H₂ S(2)", 12.2786), ("H₂ S(3)", 9.6649), ("[O IV]", 25.8903), ("[O I]", 63.1837),
        ("[O III]", 88.356), ("[C II]", 157.741),
    ],
    "GHz": [
        ("H I", 1.420405752), ("CO 1–0", 115.2712018), ("CO 2–1", 230.538), ("CO 3–2", 345.7959899),
        ("¹³CO 1–0", 110.2013543), ("¹³CO 2–1", 220.3986842), ("C¹⁸O 1–0", 109.7821734), ("C¹⁸O 2–1", 219.5603541),
        ("HCN 1–0", 88.6316022), ("HCO⁺ 1–0", 89.1885247), ("N₂H⁺ 1–0", 93.1737637), ("CS 2–1", 97.9809533),
        ("NH₃ (1,1)", 23.6944955), ("H₂O", 22.23508), ("OH", 1.6654018), ("OH", 1.667359),
    ],
}
# fmt: on


def can_mark(spectral: SpectralAxis) -> bool:
    return spectral.kind not in ("channel", "velocity")


def line_marks(spectral: SpectralAxis, shown: ShownAxis, redshift: float) -> list[tuple[float, str]]:
    """The lines that fall among the channels at `redshift`, with their places on `shown`."""
    if not can_mark(spectral):
        return []
    import astropy.units as u

    from unweave.core.models.families.resampling import from_angstrom

    names = [name for lines in LINES.values() for name, _ in lines]
    rest = [([v for _, v in lines] * u.Unit(unit)).to_value(u.AA, u.spectral()) for unit, lines in LINES.items()]
    native = from_angstrom(np.concatenate(rest) * (1 + redshift), spectral.unit, air=spectral.kind == "air wavelength")
    lo, hi = spectral.lo.value, spectral.hi.value
    if shown.name == "Channel":  # Numbered channels leave no room for a gap between them.
        beyond = np.maximum(lo - native[:, np.newaxis], native[:, np.newaxis] - hi)
        inside, nearest = np.flatnonzero(beyond.min(axis=1) <= 0), beyond.argmin(axis=1)
        offset = (native - lo[nearest]) / (hi - lo)[nearest] - 0.5
        places = nearest + (offset if lo[0] <= lo[-1] else -offset)
    else:
        inside = np.flatnonzero((native >= lo.min()) & (native <= hi.max()))
        places = spectral.convert(native * spectral.unit, shown.unit).value
    return [(float(places[index]), names[index]) for index in inside]
