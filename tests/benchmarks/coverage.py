"""How often the 68% intervals hold the truth: those from the fit's curvature, and those from simulations.

Arguments: the number of cubes, the first seed, and a noise.
"""

import sys

import numpy as np

from support.metrics import matching
from support.trials import NOISES, continuum_and_line, models
from unweave.core import separate
from unweave.core.separation.uncertainty.errors import with_errors

# Few draws make each bar noisier, but do not change how often it covers the truth.
DRAWS = 19


def covered(truth, result):
    """The share of each kind of quantity that is within its error of the truth."""
    order = matching(truth.spectra, result.spectra)
    fits = [result.components[index] for index in order]
    # Far from a line its spectrum is 0, and so is its error.
    lit = truth.spectra > 1e-2 * truth.spectra.max(axis=1, keepdims=True)
    maps, empty = result.maps[order], truth.maps < 1e-3 * truth.maps.mean(axis=(1, 2), keepdims=True)
    shares = {"fluxes": np.mean(np.abs(maps.sum(axis=(1, 2)) - truth.fluxes) <= [fit.flux_error for fit in fits])}
    if result.spectra_error is not None:
        shares |= {
            "spectra": np.mean((np.abs(result.spectra[order] - truth.spectra) <= result.spectra_error[order])[lit]),
            "maps": np.mean(np.abs(maps - truth.maps) <= result.maps_error[order]),
            "empty pixels over 3σ": np.sum(result.significance[order][empty] > 3) / max(empty.sum(), 1),
        }
    if all(fit.parameters for fit in fits):
        found = [fit.parameters[0] for fit in fits]
        shares["parameters"] = np.mean(
            [abs(p.value - t) <= p.error for p, t in zip(found, truth.parameters, strict=True)]
        )
    return shares


def main(cubes=100, first=1000, noises=NOISES):
    print(f"{cubes} cubes (half as many for free components), {DRAWS} draws each.")
    print("Target: 60 to 76% for modelled spectra, fluxes and parameters.")
    for name, held, count in (("modelled", models(), cubes), ("free", (), (cubes + 1) // 2)):
        for noise in noises:
            found = {"curvature": [], "draws": []}
            for seed in range(first, first + count):
                truth = continuum_and_line(seed, noise)
                result = separate(truth.cube, 2, models=held, seed=seed)
                found["curvature"].append(covered(truth, result))
                found["draws"].append(covered(truth, with_errors(truth.cube, result, DRAWS)))
            for origin, rows in found.items():
                figures = ", ".join(f"{key} {np.mean([row[key] for row in rows]):.1%}" for key in rows[0])
                print(f"{name:9}{noise:11}{origin:10}{figures}", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:3]), noises=sys.argv[3:] or NOISES)
