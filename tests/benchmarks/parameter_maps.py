"""Parameter maps of a simulated shell against the best fixed binning: error, time, and coverage of the uncertainty.

The binned fits are told everything but the parameter (the other spectrum, the line's width, the noise), and their bin
size is chosen with the truth in hand. Errors are root mean squares over the pixels in which the true component is
above a fifth of its mean, whether or not the map shows them. The method was tuned on seeds below 100.

The run is not told which parameter varies, unless --named is given. "Others" counts the maps of parameters that do not.
"""

import argparse
import time

import numpy as np

from support.shells import FIELDS, INDEX, LINE, line_shape, power_law, shell, shell_models
from unweave.core import separate

SIDES = (2, 3, 4, 5, 6, 8, 10, 13, 16, 20, 25)


def binned_fit(scene, side, trials, shapes, other, poisson):
    """In each square, the trial of highest likelihood with both amplitudes free, refined by a parabola."""
    channels, ny, nx = scene.cube.shape
    data = np.add.reduceat(np.add.reduceat(scene.cube.data, np.arange(0, ny, side), 1), np.arange(0, nx, side), 2)
    grid, data = data.shape[1:], data.reshape(channels, -1).astype(float)
    costs = []
    for shape in shapes:
        design = np.column_stack([shape, other])
        amplitudes = np.maximum(np.linalg.pinv(design) @ data, 0)
        if poisson:
            amplitudes += 0.3
            for _ in range(12):
                amplitudes *= design.T @ (data / (design @ amplitudes + 1e-12)) / design.sum(axis=0)[:, None]
        fitted = design @ amplitudes + 1e-12
        costs.append(np.sum(fitted - data * np.log(fitted) if poisson else (data - fitted) ** 2, axis=0))
    costs = np.array(costs)
    best = np.clip(costs.argmin(axis=0), 1, len(trials) - 2)
    left, middle, right = (costs[best + step, np.arange(len(best))] for step in (-1, 0, 1))
    offset = np.clip((left - right) / np.maximum(2 * (left + right - 2 * middle), 1e-12), -1, 1)
    found = (trials[best] + offset * (trials[1] - trials[0])).reshape(grid)
    return found[np.arange(ny)[:, None] // side, np.arange(nx) // side]


def score(scene, name, named):
    """The map's error, the best binning's error and side, seconds, coverage, the share shown, and other maps."""
    cube, edges = scene.cube, scene.edges
    models = shell_models(cube)
    if name == "centre":
        index, truth, flux = 0, scene.centre, scene.line
        trials = np.arange(truth.min() - 0.03, truth.max() + 0.04, 0.012)
        shapes, other = line_shape(edges, trials), power_law(edges, INDEX)
    else:
        index, truth, flux = 1, scene.index, scene.continuum
        trials = np.arange(truth.min() - 0.4, truth.max() + 0.5, 0.13)
        shapes, other = power_law(edges, trials), line_shape(edges, LINE)
    began = time.process_time()
    result = separate(cube, 2, models=models, vary={index: name} if named else None)
    seconds = time.process_time() - began
    maps, bright = {(one.component, one.name): one for one in result.parameter_maps}, flux > 0.2 * flux.mean()
    found, unblanked = maps.pop((index, name), None), result.components[index].parameters[0].value
    if found is not None:
        parameter = next(p for p in models[index].info.parameters if p.name == name)
        unblanked = parameter.value(result.coordinates[index][0])

    def error(values):
        return np.sqrt(np.mean((values - truth)[bright] ** 2))

    tried = []
    for side in reversed(SIDES):  # Once noise has taken over, smaller bins only get worse.
        tried.append((error(binned_fit(scene, side, trials, shapes, other, cube.counts)), side))
        if tried[-1][0] > 1.2 * min(tried)[0]:
            break
    binned, side = min(tried)
    if found is None:
        return error(unblanked), binned, side, seconds, 0, 0, len(maps)
    shown = np.isfinite(found.values)
    covered = np.mean(np.abs(found.values - truth)[shown] < found.error[shown])
    return error(unblanked), binned, side, seconds, covered, shown[bright].mean(), len(maps)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=2)
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--noise", nargs="+", default=["poisson", "gaussian"])
    parser.add_argument("--named", action="store_true", help="name the parameter that varies")
    options = parser.parse_args(arguments)
    cases = [("centre", kind, {}) for kind in FIELDS] + [("centre", "three-fold", {"shift": 0.3})]
    cases += [("photon_index", kind, {"shift": 0, "tilt": 0.5}) for kind in ("three-fold", "turbulent")]
    print("200 × 200 × 100, 10⁶ counts. Errors of a centre are in eV. Targets: ratio ≤ 0.6, under 5 s of CPU.")
    print(f"{'':44}  error  binned side  ratio  worst    s  in 1σ  shown others")
    for name, kind, changes in cases:
        for noise in options.noise:
            seeds = range(options.first_seed, options.first_seed + options.draws)
            rows = np.array([score(shell(seed, kind, noise=noise, **changes), name, options.named) for seed in seeds])
            (error, binned, side, seconds, covered, shown, others), ratios = rows.mean(axis=0), rows[:, 0] / rows[:, 1]
            label, unit = (
                f"{name}, {kind}{', ±5 widths' * bool(changes.get('shift'))}, {noise}",
                1e3 ** (name == "centre"),
            )
            print(
                f"{label:44}{error * unit:7.3f}{binned * unit:8.3f}{side:5.0f}{ratios.mean():7.2f}{ratios.max():7.2f}"
                f"{seconds:5.1f}{covered:7.0%}{shown:7.0%}{others:7.1f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
