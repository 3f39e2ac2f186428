"""The time and memory of a quick run and of the full fit, against scikit-learn's NMF and one X @ X.T on the same cube.

The argument is how often each is timed.
"""

import sys
import time
import tracemalloc
import warnings
from functools import partial

import numpy as np
from sklearn.decomposition import NMF

from benchmarks._paper import data_folder, found, models
from support.metrics import sad
from support.paper_case import draw
from unweave.core import family_model, load, separate


def seconds(work, repeats):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def extra_bytes(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def row(name, value, limit):
    print(f"{name:66}{value:9.3g}   ≤ {limit:<5g} {'' if value <= limit else 'MISSED'}", flush=True)


def main(repeats=3):
    data, trained = data_folder(), models()
    truth = draw(data, 0)
    cube, matrix = truth.cube, truth.cube.reshape(75, -1)

    def run(cube=cube, **options):
        return separate(cube, 4, models=trained, **options)

    floor = seconds(lambda: matrix @ matrix.T, 21)
    with warnings.catch_warnings(action="ignore"):
        positive = np.maximum(matrix.T, 0)
        peer = seconds(lambda: NMF(4, init="nndsvda", max_iter=200).fit(positive), repeats)
    print(f"Typical case: scikit-learn's NMF {peer:.2f} s; X @ X.T {floor:.4f} s")
    large = np.tile(cube - truth.noise, (1, 2, 5)).astype(np.float32)
    large += np.random.default_rng(0).standard_normal(large.shape, np.float32) * np.float32(truth.noise.std())
    for name, refine, share in (("A quick run", False, 0.2), ("The full fit", True, 1)):
        work = partial(run, refine=refine)
        memory, ours = extra_bytes(work), seconds(work, repeats)
        print(f"{name}: {ours:.3f} s, and {memory / cube.nbytes:.2f} times the cube's size in extra memory")
        row("  Time over that of NMF", ours / peer, share)
        if not refine:
            row("  Time over that of X @ X.T (an aim)", ours / floor, 15)
            row("  Extra memory over the cube's float32 size", memory / cube.nbytes, 2)
        growth = seconds(partial(work, large), repeats) / ours
        row("  Time for ten times the pixels, over the typical case's", growth, 12)
    # Ten times the data show the trained models' own errors. They give way, which takes a second pass over the cube.
    strict = [seconds(partial(run, each, give_way=False), repeats) for each in (large, cube)]
    row("  The same with strict models, so one pass over either cube", strict[0] / strict[1], 12)

    row("The paper's method on the typical case, seconds", seconds(lambda: run(method="paper"), repeats), 3)
    row("  extra MB", extra_bytes(lambda: run(method="paper")) / 1e6, 500)
    gains = []
    for seed in range(10):
        each = draw(data, seed)
        runs = found(each, method="paper"), found(each, (), method="gmca")
        gains.append([sad(each.spectra, spectra) for spectra, _ in runs])
    print("  its SAD and blind GMCA's, medians of 10 draws: {:.1f} and {:.1f} dB".format(*np.median(gains, axis=0)))

    example = load("example:msh1552")
    powerlaw = family_model("powerlaw", example)
    for name, refine, limit in (("a quick run", False, 3), ("the full fit", True, 10)):
        work = partial(separate, example, 2, models=[powerlaw], refine=refine)
        row(f"The example, {name}, seconds", seconds(work, repeats), limit)
        row("  extra MB", extra_bytes(work) / 1e6, 500)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
