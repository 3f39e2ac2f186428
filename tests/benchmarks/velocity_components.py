"""N₂H⁺ and L1448 against fits of each spectrum, and from two starts. Needs UNWEAVE_DATA."""

import os
from pathlib import Path

import numpy as np
from scipy.optimize import least_squares

from unweave.core import expected, family_model, load, separate

OFFSETS = np.array([-7.9930, -0.6112, 0, 0.9533, 5.5371, 5.9704, 6.9238])
WEIGHTS = np.array([3, 3, 7, 5, 3, 5, 1]) / 27


def n2hp(speeds, height, velocity, sigma, tau):
    depth = np.exp(-(((speeds[:, None] - velocity - OFFSETS) / sigma) ** 2) / 2) @ WEIGHTS
    return height * -np.expm1(-tau * depth) / tau


def gaussian(speeds, height, velocity, sigma):
    return height * np.exp(-(((speeds - velocity) / sigma) ** 2) / 2)


def direct_fits(cube, profile, starts, bounds, every):
    """(lines, 1 + parameters, every so many pixels) with the flux first, in rising velocity; and the rms left."""
    speeds, count = cube.spectral.centers.to_value("km/s"), len(starts[0])
    widths, found, left = cube.spectral.widths.value if cube.density else np.ones(len(speeds)), [], []

    def residuals(values, spectrum):
        return sum(profile(speeds, *line) for line in values.reshape(count, -1)) - spectrum

    for spectrum in np.asarray(cube.data, float).reshape(len(speeds), -1).T[::every]:
        limits = np.tile(np.transpose(bounds), count)
        fits = [least_squares(residuals, np.ravel(one), bounds=limits, args=(spectrum,), max_nfev=60) for one in starts]
        best = min(fits, key=lambda one: one.cost)
        lines = sorted(best.x.reshape(count, -1), key=lambda line: line[1])
        found.append([[profile(speeds, *line) @ widths, *line[1:]] for line in lines])
        left.append(np.mean(best.fun**2))
    return np.moveaxis(found, 0, -1), np.sqrt(np.mean(left))


def compare(cube, starts, direct, rms, every):
    total = direct[:, 0].sum(axis=0)
    bright, mean = total > np.median(total), np.sum(direct[:, 0] * direct[:, 1], axis=0) / total
    print(f"  direct fits: shares {np.round(direct[:, 0].sum(axis=1) / total.sum(), 3)}, residuals {rms:.4f}")
    for texts in starts:
        result = separate(cube, len(texts), models=[family_model(text, cube) for text in texts])
        maps = result.maps.reshape(len(texts), -1)[:, ::every]
        moved = {one.component: one for one in result.parameter_maps if one.name in ("velocity", "centre")}
        speeds = np.array(
            [moved[k].values.ravel()[::every] / (1 if moved[k].name == "velocity" else 1e3) for k in moved]
        )
        apart = np.nanmedian(np.abs(speeds - direct[:, 1])[:, bright], axis=1)
        centroid = np.nansum(speeds * maps, axis=0) / np.sum(maps * np.isfinite(speeds), axis=0).clip(1e-30)
        left = (cube.data - expected(cube, result)).reshape(cube.shape[0], -1)[:, ::every]
        print(
            f"  {' '.join(texts)}\n    fluxes {np.round(np.nansum(result.maps, (1, 2)))}, "
            f"total over direct {maps.sum() / total.sum():.3f}, residuals {np.sqrt(np.mean(left**2)):.4f}; in the "
            f"brighter half, velocities are {np.round(apart, 3)} km/s from direct ones, and their mean "
            f"{np.median(np.abs(centroid - mean)[bright]):.3f}; out of order: {np.sum(np.diff(speeds, axis=0) < 0)}",
            flush=True,
        )


def main():
    data = Path(os.environ["UNWEAVE_DATA"]) / "radio"
    cube, bounds = load(data / "n2hp_10_37.fits"), [(0, 100), (40, 50), (0.05, 2.3), (0.1, 30)]
    print("N₂H⁺, one component")
    compare(cube, [["hyperfine"]], *direct_fits(cube, n2hp, [[(4, 45.5, 0.6, 3)]], bounds, 1), 1)
    print("N₂H⁺, two components")
    guesses = [[(2, low, 0.4, 3), (3, high, 0.4, 3)] for low, high in ((43, 45.5), (45.1, 46))]
    starts = [["hyperfine"] * 2, ["hyperfine:velocity=41:46", "hyperfine:velocity=44:48"]]
    compare(cube, starts, *direct_fits(cube, n2hp, guesses, bounds, 2), 2)
    print("L1448, two components")
    cube, bounds = load(data / "l1448_13co.fits"), [(0, 20), (2.53, 5.98), (0.046, 1)]
    starts = [
        ["line:width=0.05:1km/s"] * 2,
        [f"line:centre={ends}km/s,width=0.1:1km/s" for ends in ("2.6:5", "3.8:5.9")],
    ]
    compare(cube, starts, *direct_fits(cube, gaussian, [[(0.7, 3.9, 0.4), (0.7, 4.8, 0.4)]], bounds, 37), 37)


if __name__ == "__main__":
    main()
