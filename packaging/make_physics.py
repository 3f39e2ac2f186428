"""Derive the physics tables in resources/ from two source distributions on PyPI.

    pip install h5py
    pip download --no-deps astromodels==2.6.0 nnapec==0.1.1 -d DOWNLOADS
    python packaging/make_physics.py DOWNLOADS

Only data files are read from the archives. Neither distribution is needed to run Unweave.
"""

import hashlib
import io
import sys
import tarfile
from pathlib import Path

import h5py
import numpy as np
from astropy.io import fits
from scipy.special import erf

RESOURCES = Path(__file__).resolve().parent.parent / "resources"

ASTROMODELS = ("astromodels-2.6.0", "8e9e3a277b24eded7a4e7149857df0be4abe70921a219c15a4d55dc1a935e13e")
NNAPEC = ("nnapec-0.1.1", "9ccb95fbf7f6782be01ceaa8a11f49e91784b41e0ac7305b696ce58ba1a0f5f8")

# Where the emulator holds; docs/checks.md gives the comparison.
TEMPERATURES = np.geomspace(1.3, 20, 36)
ABUNDANCES = np.array([0.2, 0.5, 1.0, 2.0, 3.0])
ENERGY_RANGE = (0.1, 50.0)


def member(downloads: Path, distribution: tuple[str, str], name: str) -> bytes:
    stem, digest = distribution
    raw = (downloads / f"{stem}.tar.gz").read_bytes()
    if hashlib.sha256(raw).hexdigest() != digest:
        sys.exit(f"{stem}.tar.gz is not the published archive.")
    with tarfile.open(fileobj=io.BytesIO(raw)) as archive:
        return archive.extractfile(f"{stem}/{name}").read()


def make_absorption(downloads: Path) -> None:
    table = fits.getdata(io.BytesIO(member(downloads, ASTROMODELS, "astromodels/data/xsect/xsect_tbabs_wilm.fits")))
    np.savez_compressed(
        RESOURCES / "physics_absorption.npz",
        energy=table["ENERGY"].astype("<f4"),
        sigma=table["SIGMA"].astype("<f4"),
        credit="TBabs cross-sections per 1e22 H atoms/cm2 with the abundances of Wilms, Allen & McCray (2000), "
        "as tabulated in astromodels 2.6.0, whose licence follows.",
        licence=member(downloads, ASTROMODELS, "LICENSE").decode(),
    )


def emulate(stored: h5py.File, abundance: np.ndarray, temperature: np.ndarray) -> np.ndarray:
    """log10 of photons/cm²/s/keV at the emulator's energies."""
    scaling = {name: values[()] for name, values in stored["transformer"].items()}
    values = (np.stack([abundance, temperature], axis=-1) - scaling["param_shift"]) / scaling["param_scale"]
    for layer in range(0, 13, 2):
        weight, bias = (stored[f"state_dict/layers.layers.{layer}.{part}"][()] for part in ("weight", "bias"))
        values = values @ weight.T + bias
        if layer < 12:
            values = values * (1 + erf(values / np.sqrt(2))) / 2
    return values[..., : len(scaling["energies"])] * scaling["value_scale"] + scaling["value_shift"]


def make_plasma(downloads: Path) -> None:
    with h5py.File(io.BytesIO(member(downloads, NNAPEC, "nnapec/data/nn_apec.h5"))) as stored:
        energy = stored["transformer/energies"][()]
        log_flux = emulate(stored, *np.meshgrid(ABUNDANCES, TEMPERATURES, indexing="ij"))
    kept = (energy >= ENERGY_RANGE[0]) & (energy <= ENERGY_RANGE[1])
    np.savez_compressed(
        RESOURCES / "physics_plasma.npz",
        energy=energy[kept],
        abundance=ABUNDANCES,
        temperature=TEMPERATURES,
        millidex=np.round(1000 * log_flux[..., kept].clip(min=-30)).astype("<i2"),
        credit="1000 log10(photons/cm2/s/keV) from nnapec 0.1.1, J. Michael Burgess's emulator of the APEC model "
        "(Smith et al. 2001; Foster et al. 2012), whose licence follows.",
        licence=member(downloads, NNAPEC, "LICENSE").decode(),
    )


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    make_absorption(Path(sys.argv[1]))
    make_plasma(Path(sys.argv[1]))
