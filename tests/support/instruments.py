"""Empty cubes for models to be made for, and X-ray physics that owes nothing to the models' own."""

import astropy.units as u
import numpy as np
from astropy.io import fits
from scipy.stats import norm

from support.observations import table, write
from unweave.core.data.cube import Cube, Observation
from unweave.core.data.response import Response
from unweave.core.data.spectral import SpectralAxis
from unweave.core.models.families.catalogue import build_family
from unweave.core.models.text import parse_family

# Morrison & McCammon (1983): upper energy in keV, then c0, c1, c2 of σE³ in 1e-24 cm².
WABS = np.array([
    [0.284, 34.6, 267.9, -476.1], [0.400, 78.1, 18.8, 4.3], [0.532, 71.4, 66.8, -51.4], [0.707, 95.5, 145.8, -61.1],
    [0.867, 308.9, -380.6, 294.0], [1.303, 120.6, 169.3, -47.7], [1.840, 141.3, 146.8, -31.5],
    [2.471, 202.7, 104.7, -17.0], [3.210, 342.7, 18.7, 0], [4.038, 352.2, 18.7, 0], [7.111, 433.9, -2.4, 0.75],
    [8.331, 629.0, 30.9, 0], [np.inf, 701.2, 25.2, 0],
])  # fmt: skip


def wabs(energy):
    """The optical depth of 1e22 H atoms/cm²."""
    _, c0, c1, c2 = WABS[np.searchsorted(WABS[:, 0], energy)].T
    return 1e-2 * (c0 + c1 * energy + c2 * energy**2) / energy**3


def blank(edges, unit, kind, /, **fields):
    axis = SpectralAxis.from_edges(edges[:-1], edges[1:], u.Unit(unit), kind)
    return Cube(np.ones((len(axis), 4, 4)), np.ones((1, 4, 4), bool), axis, **fields)


def xray_cube(channels=40, *, response=True, peak=1.5):
    """0.5 to 8 keV, behind a CCD whose area peaks at `peak` keV."""
    edges, fine = np.linspace(0.5, 8, channels + 1), np.arange(0.2, 9, 0.01)
    energy = (fine[1:] + fine[:-1])[:, None] / 2
    matrix = 500 * np.exp(-(np.log(energy / peak) ** 2)) * np.diff(norm.cdf(edges, energy, 0.07))
    made = Response(fine[:-1], fine[1:], matrix, True, True, "a toy CCD") if response else None
    return blank(edges, "keV", "energy", counts=True, response=made)


def gamma_cube(first=1.0, last=100.0, unit="TeV", area=1e9, seconds=1e4):
    """Three bins a decade, in true energy too, behind an even area and with no dispersion."""
    edges = np.geomspace(first, last, round(3 * np.log10(last / first)) + 1)
    kev = u.Unit(unit).to(u.keV, edges)
    made = Response(kev[:-1], kev[1:], area * np.eye(len(kev) - 1), True, True, "a toy gamma-ray telescope")
    return blank(edges, unit, "energy", counts=True, response=made, observation=Observation(exposure=seconds))


def optical_cube(channels=200, kind="wavelength"):
    return blank(7000 + 1.25 * np.arange(channels + 1), "Angstrom", kind, density=True, unit="erg/s/cm2/Angstrom")


def spectrum_of(text, cube, **values):
    """A family's spectrum with its other parameters at the low ends of their ranges."""
    family = build_family(parse_family(text), cube)
    return family.compute({p.name: np.array([float(values.get(p.name, p.lo))]) for p in family.parameters})[0]


def mekal(data, kt, abundance=1.0):
    """Bin edges and photons of the MEKAL table, at its temperature nearest to `kt`, and that temperature."""
    with fits.open(data / "tables/mekal_cie.fits") as hdus:
        rows, bins = hdus["SPECTRA"].data, hdus["ENERGIES"].data
        row = rows[np.abs(np.log(rows["PARAMVAL"].ravel() / kt)).argmin()]
        photons = row["INTPSPEC"].astype(float) + abundance * sum(
            row[f"ADDSP00{i}"].astype(float) for i in range(1, 10)
        )
        return np.append(bins["ENERG_LO"], bins["ENERG_HI"][-1]).astype(float), photons, float(np.ravel(row[0])[0])


def write_table(path, grids, edges, spectrum, *, additive=True, added=(), log=(), order=slice(None)):
    """An XSPEC table of `spectrum(*values)`. `added` holds (name, spectrum) of frozen additive parameters."""
    size = max(map(len, grids.values()))
    rows = [
        (name, name in log, v[0], 0.1, v[0], v[-1], len(v), np.pad(v, (0, size - len(v)))) for name, v in grids.items()
    ]
    rows += [(name, 0, 1.0, -1.0, 0.0, 10.0, 0, np.zeros(size)) for name, _ in added]
    names = ("NAME", "METHOD", "INITIAL", "DELTA", "MINIMUM", "MAXIMUM", "NUMBVALS", "VALUE")
    columns = {name: np.array(column) for name, column in zip(names, zip(*rows, strict=True), strict=True)}
    columns["METHOD"] = columns["METHOD"].astype(int)
    points = np.stack(np.meshgrid(*grids.values(), indexing="ij"), axis=-1).reshape(-1, len(grids))[order]
    extra = {f"ADDSP{i + 1:03d}": np.array([more(*point) for point in points]) for i, (_, more) in enumerate(added)}
    return write(
        path,
        fits.PrimaryHDU(header=fits.Header({"ADDMODEL": additive})),
        table("PARAMETERS", {"NINTPARM": len(grids), "NADDPARM": len(added)}, **columns),
        table("ENERGIES", ENERG_LO=edges[:-1], ENERG_HI=edges[1:]),
        table("SPECTRA", PARAMVAL=points, INTPSPEC=np.array([spectrum(*point) for point in points]), **extra),
    )


def bumps(centres, widths, channels=40):
    """Gaussians on a falling continuum: a two-parameter family known in closed form."""
    x = np.linspace(0, 1, channels)
    return np.exp(-2 * x) / 3 + np.exp(-0.5 * ((x - np.c_[centres]) / np.c_[widths]) ** 2)
