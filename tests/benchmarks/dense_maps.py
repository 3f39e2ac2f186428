"""Blind runs on maps that fill the field: each prior, the data's choice, and the range of fluxes.

Argument: the number of draws. The real scenes need UNWEAVE_DATA.
"""

import os
import sys
from pathlib import Path

import numpy as np
from scipy.io import loadmat
from sklearn.decomposition import NMF

from support.metrics import matching, sad
from support.scenes import bands, clouds, layers, observe, shares, with_variability
from unweave.core import load, separate

SHAPE = (64, 64)


def mosaic(rng, contrast, **noise):
    return observe(rng, bands(rng), shares(rng, SHAPE, contrast) * clouds(rng, SHAPE, 0.2), **noise)


SCENES = {
    "shares, many pixels pure": lambda rng: mosaic(rng, 3, snr=35),
    "the same, spectra vary by 3%": lambda rng: with_variability(rng, mosaic(rng, 3, snr=35), 0.03),
    "the same, 1e6 counts": lambda rng: mosaic(rng, 3, counts=1e6),
    "shares, few pixels pure": lambda rng: mosaic(rng, 1.5, snr=35),
    "layers in 15 × 15 pixels": lambda rng: observe(rng, bands(rng), layers(rng, (15, 15)), snr=35),
}


def scores(scene):
    forced = [separate(scene.cube, 3, prior=prior, refine=False) for prior in ("sparse", "min-volume")]
    result = separate(scene.cube, 3)
    order, truth = matching(scene.spectra, result.spectra), scene.maps.sum(axis=(1, 2))
    lowest, highest, error = np.array([(*one.flux_range, one.flux_error) for one in result.components])[order].T
    miss = np.abs(result.maps.sum(axis=(1, 2))[order] - truth)
    covered = np.mean((lowest <= truth) & (truth <= highest)), np.mean(miss < error)
    return *(sad(scene.spectra, one.spectra) for one in (*forced, result)), np.max(miss / truth), *covered


def real_scenes(data):
    samson = loadmat(data / "remote-sensing" / "Samson.mat")
    cube, truth = samson["Y"].reshape(-1, 95, 95), samson["GT"]
    default, sparse = (separate(cube, 3, **options).spectra for options in ({}, {"prior": "sparse", "refine": False}))
    peer = NMF(3, init="nndsvda", max_iter=2000).fit(samson["Y"].T).components_
    print(
        "Samson: SAD {:.1f} (target 14); sparse {:.1f}; NMF {:.1f}".format(
            *(sad(truth, one) for one in (default, sparse, peer))
        )
    )

    cube = load(data / "ifu" / "spitzer_ngc7023.fits")
    microns, first = cube.spectral.centers.to_value("um"), separate(cube, 3)
    band, beside = ((lo < microns) & (microns < hi) for lo, hi in ((11.1, 11.5), (10, 10.6)))
    runs = {
        "default": first,
        "pure-pixel": separate(cube, 3, initial="pure-pixel"),
        "again": separate(cube, start=first),
    }
    for name, result in runs.items():
        fluxes = np.nansum(result.maps, axis=(1, 2))
        ranges = np.array([one.flux_range for one in result.components]) / fluxes.sum()
        lowest = np.min(result.spectra[:, band].min(axis=1) / result.spectra[:, beside].mean(axis=1))
        listed = ", ".join(
            f"{f:.0%} ({lo:.0%} to {hi:.0%})" for f, (lo, hi) in zip(fluxes / fluxes.sum(), ranges, strict=True)
        )
        print(f"NGC 7023, {name}: {listed}; the 11.2 µm band is at least {lowest:.1f} times the continuum")


def main(draws=8):
    print(f"{'Medians; SAD in dB':30}  sparse  volume default  worst flux  in range  within 1σ")
    for name, make in SCENES.items():
        rows = np.array([scores(make(np.random.default_rng(500 + seed))) for seed in range(draws)])
        figures = *np.median(rows[:, :4], axis=0), *rows[:, 4:].mean(axis=0)
        print("{:30}{:8.1f}{:8.1f}{:8.1f}{:12.1%}{:10.0%}{:11.0%}".format(name, *figures), flush=True)
    if data := os.environ.get("UNWEAVE_DATA"):
        real_scenes(Path(data))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
