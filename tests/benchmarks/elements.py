"""Element maps of remnants: MSH 15-52, and a simulation whose Si and Fe maps differ. Needs UNWEAVE_DATA."""

import argparse
import os
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.io import fits
from scipy.ndimage import gaussian_filter, grey_opening

from benchmarks._references import held_out_gain
from support.instruments import wabs
from unweave.core import expected, family_model, load, separate

SIDE, COUNTS = 40, 1e6


def fit(cube, n, texts):
    start = time.process_time()
    models = [family_model(text, cube) for text in texts]
    built = time.process_time()
    result = separate(cube, n, models=models)
    print(f"  ({built - start:.1f} s for the models, {time.process_time() - built:.0f} s for the fit)")
    return result


def msh1552(data, seed):
    cube = load("example:msh1552", band="0.5:8keV", pixel=7.872)
    counts = np.where(cube.valid, cube.data, 0).astype(float)
    half = np.random.default_rng(seed).binomial(counts.astype(int), 0.5).astype(float)
    cube = replace(cube, data=half.astype(cube.data.dtype), source=None)
    for texts in (["powerlaw"], ["powerlaw", "ejecta"]):
        result = fit(cube, 2, texts)
        gain = held_out_gain(half, counts - half, np.nan_to_num(expected(cube, result)), cube.valid)
        print(f"  {' and '.join(texts)}: held-out gain {gain:.4f}, the knots' distance {result.components[1].distance}")
    knots = result.denoised_maps[1] > 5
    print("  counts in the knots:", {one.name: round(np.nansum(one.values[knots])) for one in result.line_maps})


def remnant(data, seed, kt, side=SIDE, counts=COUNTS):
    """MEKAL through a Chandra response: a shell of Si and S around a core of Fe. Also returns their counts."""
    responses = {"arf": data / "responses/SNR-circle.arf", "rmf": data / "responses/SNR-circle-ERrebin1-ET10eV.rmf"}
    real = load(data / "xray/Cube_IGRJ1400_Erebin4.FTZ", band="0.6:7.5keV", **responses)
    lo, hi = real.response.energy_lo, real.response.energy_hi
    with fits.open(data / "tables/mekal_cie.fits") as hdus:
        rows, edges = hdus["SPECTRA"].data, np.append(hdus["ENERGIES"].data["ENERG_LO"], 12.0)
        row, names = rows[np.abs(np.log(rows["PARAMVAL"].ravel() / kt)).argmin()], hdus["PARAMETERS"].data["NAME"]
        photons = {name: row[column].astype(float) for name, column in zip(names, rows.names[1:], strict=True)}

    def folded(amounts):
        below = np.append(0, np.cumsum(amounts))
        absorbed = (np.interp(hi, edges, below) - np.interp(lo, edges, below)) * np.exp(-0.6 * wabs((lo + hi) / 2))
        return absorbed @ real.response.matrix

    rng = np.random.default_rng(seed)
    radius = np.hypot(*np.indices((side, side)) - side / 2 + 0.5) / side
    clumps = [np.exp(4 * gaussian_filter(rng.normal(size=radius.shape), 2.5)) for _ in range(3)]
    gas = clumps[0] / (1 + np.exp((radius - 0.42) / 0.015))
    silicon = 0.5 + 3 * clumps[1] * np.exp(-(((radius - 0.32) / 0.1) ** 2))
    abundances = {"Si": silicon, "S": silicon, "Fe": 0.3 + 3 * clumps[2] * np.exp(-((radius / 0.2) ** 2))}
    sky = sum(np.multiply.outer(folded(own), gas * abundances.get(name, 1)) for name, own in photons.items())
    scale, truth = counts / sky.sum(), {}
    for name, width in (("Ne", 25), ("Mg", 25), ("Si", 25), ("S", 25), ("Fe", 250)):
        whole, lines = photons[name], photons[name] - grey_opening(photons[name], width)
        truth[name] = [scale * gas * abundances.get(name, 1) * folded(part).sum() for part in (whole, lines)]
    cube = load(rng.poisson(scale * sky).astype(float), spectral_axis=real.spectral.centers, unit="count")
    return replace(cube, spectral=real.spectral, response=real.response), truth


def simulated(data, seed):
    """A table's term is all of an element's emission. Those of ejecta are its lines."""
    for kt in (0.7, 2.0):
        cube, truth = remnant(data, seed, kt)
        for kind, text in enumerate((f"table:{data}/tables/mekal_cie.fits,kT=0.3:5,maps=Si+S+Fe", "ejecta")):
            found = {one.name: np.nan_to_num(one.values) for one in fit(cube, 1, [text]).line_maps}
            scores = (
                f"{name} {found[name].sum() / both[kind].sum():.3f} "
                f"(r = {np.corrcoef(found[name].ravel(), both[kind].ravel())[0, 1]:.3f})"
                for name, both in truth.items()
                if name in found
            )
            print(f"  kT {kt}, {text[:6].rstrip(':')}: flux over the truth", ", ".join(scores), flush=True)


def main():
    rows = {"msh1552": msh1552, "simulated": simulated}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("row", nargs="?", choices=rows)
    parser.add_argument("--seed", type=int, default=0, help="1 was used for tuning")
    arguments = parser.parse_args()
    if not os.environ.get("UNWEAVE_DATA"):
        parser.error("set UNWEAVE_DATA to the folder of the observations")
    for name in [arguments.row] if arguments.row else rows:
        print(name, flush=True)
        rows[name](Path(os.environ["UNWEAVE_DATA"]), arguments.seed)


if __name__ == "__main__":
    main()
