"""The paper's method with the paper's autoencoders, beside its two published tables.

Arguments: the number of draws (the paper has 100), and a folder that keeps the trained models for the next time.
"""

import sys
import time
from pathlib import Path

import numpy as np

from benchmarks._paper import ALL, data_folder
from support.metrics import sad
from support.paper_case import FAMILIES, SETS, draw, paper_spectra
from unweave.core import load_model, save_model, separate, train_model
from unweave.core.models.projection import decibels

PUBLISHED_MODELS = {"sync": 25.26, "thermal": 25.92, "gauss": 24.81}
COLUMNS = {"all": ALL, "thermal, lines": (1, 2, 3), "synchrotron, lines": (0, 2, 3), "lines": (2, 3), "none": ()}
BALANCED, UNBALANCED = (21.67, 20.71, 15.59, 15.32, 12.54), (17.73, 12.27, 8.83, 8.27, 5.78)
# The paper's k = 0.01 is run both as a ratio of the maps' energies and as one of their norms.
PUBLISHED = {1: BALANCED, 0.1: UNBALANCED, 0.01: UNBALANCED}


def autoencoder(name, folder):
    """Trained on the authors' training set, with their anchors."""
    path = folder and Path(folder, f"{name}.model")
    if path and path.exists():
        return load_model(path)
    start, dim = time.perf_counter(), SETS[name]
    spectra = paper_spectra(data_folder(), name, "train")
    model = train_model(spectra, dim, name=name, anchors=range(dim + 1), method="paper")
    print(f"{name}: trained in {time.perf_counter() - start:.0f} s", flush=True)
    if path:
        save_model(model, path)
    return model


def score(truth, models):
    return sad(truth.spectra, separate(truth.cube, 4, models=models, method="paper").spectra)


def show(name, values):
    print(f"{name:24}" + "".join(f"{value:20.1f}" for value in values), flush=True)


def main(draws=20, folder=None):
    models = {name: autoencoder(name, folder) for name in SETS}
    for name, model in models.items():
        error = np.median([model.project(spectrum).angle for spectrum in paper_spectra(data_folder(), name, "test")])
        print(f"{name}: {decibels(error):.1f} dB on the test set; published {PUBLISHED_MODELS[name]}", flush=True)
    print(f"{f'Medians of {draws} draws, dB':24}" + "".join(f"{name:>20}" for name in COLUMNS))
    columns = [[models[FAMILIES[index]] for index in modelled] for modelled in COLUMNS.values()]
    for k, published in PUBLISHED.items():
        truths = (draw(data_folder(), seed, k=k) for seed in range(int(draws)))
        found = [[score(truth, some) for some in columns] for truth in truths]
        low, median, high = np.percentile(found, (25, 50, 75), axis=0)
        show(f"SAD, norms' ratio {k}", median)
        show("  furthest quartile", np.maximum(median - low, high - median))
        show("  published", published)


if __name__ == "__main__":
    main(*sys.argv[1:])
