"""The default method against its accuracy targets, on the paper's test spectra. Argument: the number of draws."""

import sys

import numpy as np

from benchmarks._paper import ALL, data_folder, found, oracle, scored
from support.metrics import sad, sdr
from support.paper_case import draw

# Name, modelled components, and the paper's SAD at k = 1 and k = 0.01.
COLUMNS = (
    ("thermal and lines modelled", (1, 2, 3), 20.71, 12.27),
    ("synchrotron and lines modelled", (0, 2, 3), 15.59, 8.83),
    ("lines modelled", (2, 3), 15.32, 8.27),
    ("blind", (), 12.54, 5.78),
)
CASES = (
    ("all modelled, k = 1", {}, ALL, 39),
    ("all modelled, k = 0.01", {"k": 0.01}, ALL, 30),
    *((f"{name}, k = 1", {}, modelled, paper + 5) for name, modelled, paper, _ in COLUMNS),
    *((f"{name}, k = 0.01", {"k": 0.01}, modelled, paper) for name, modelled, _, paper in COLUMNS),
    ("SNR 10 dB", {"snr": 10}, ALL, 29),
    ("δ = 2", {"delta": 2}, ALL, 35),
    *(
        (f"Poisson, {counts:.0e} counts", {"counts": counts}, ALL, goal)
        for counts, goal in ((1e7, 27), (1e6, 22), (1e5, 18))
    ),
    ("true spectra 5% off the manifold", {"off": 0.05}, ALL, 21),
)


def row(name, value, target, more=""):
    print(f"{name:48}{value:7.1f}   ≥ {target:5.1f}  {'' if value >= target else 'MISSED'} {more}", flush=True)


def main(draws=20):
    data = data_folder()
    print(f"Medians of {draws} draws, in dB. In brackets: the mean of the decibels, as the paper's text has it.")
    for name, options, modelled, target in CASES:
        scores, gaps = [], []
        for seed in range(draws):
            truth = draw(data, seed, **options)
            spectra, maps = found(truth, modelled)
            scores.append((sad(truth.spectra, spectra), sad(truth.spectra, spectra, mean_of_decibels=True)))
            if name.startswith("all"):
                part = scored(options.get("k", 1))
                gaps.append([sdr(truth.maps[part], each[part]) for each in (maps, oracle(truth)[1])])
        strict, lenient = np.transpose(scores)
        row(f"SAD, {name}", np.median(strict), target, f"({np.median(lenient):.1f}), worst draw {strict.min():.1f}")
        if gaps:
            ours, best = np.median(gaps, axis=0)
            row("  SDR, against the oracle's less 1 dB", ours, best - 1)
        if not options and modelled == ALL:
            row("  per cent of draws above 24 dB", 100 * np.mean(strict >= 24), 95)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
