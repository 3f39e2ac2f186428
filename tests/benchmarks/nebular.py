"""Line and ratio maps of `nebular`. Arguments: rows' names, of muse (needs UNWEAVE_DATA), galaxy and ready."""

import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from support.galaxy import LINES, galaxy, spaxel_fits, write_templates
from support.line_fits import direct_fits
from unweave.core import family_model, load, separate

# The seeds below 100 are for development.
SCORING = range(200, 206)
SPAXELS = 150


def muse():
    path = Path(os.environ["UNWEAVE_DATA"]) / "ifu/muse_a478_halpha.fits"
    result = separate(load(path, band="7030:7230"), 2, models=["nebular"])
    for line, direct in zip(result.line_maps, direct_fits(path, lines=True), strict=True):
        ratios = (line.values / direct)[direct > np.nanmedian(direct)]
        print(f"{line.name} over direct fits: {np.median(ratios):.3f} (0.96 to 1.04) ± {ratios.std():.3f} (under 0.1)")


def scores(truth, result, sample, direct):
    """For each ratio, in the `sample` of pixels where its line has a signal to noise of 3 to 10: the errors of its map
    and of the `direct` fits, and whether the truth is within 1σ. Then the same for the line maps in all pixels.
    """
    maps, rows = {one.name: one for one in result.parameter_maps}, []
    for name, flux in list(zip(LINES, direct, strict=True))[1:]:
        true, found = (truth.fluxes[name] / truth.fluxes["Halpha"])[sample], maps[f"{name}/Halpha"]
        off, used = found.values[sample] - true, np.abs(truth.snr[name][sample] - 6.5) < 3.5
        spaxel = flux / direct[0] - true
        # Medians, since a spaxel's ratio has long tails.
        rows.append([np.median(np.abs(one[used])) for one in (off, spaxel)])
        rows[-1].append(np.mean((np.abs(off) < found.error[sample])[used]))
    lines = {one.name: one for one in result.line_maps}
    covered = [np.abs(lines[name].values - truth.fluxes[name]) < lines[name].error for name in LINES]
    worst = max(abs(lines[name].values.sum() / truth.fluxes[name].sum() - 1) for name in LINES)
    return rows, np.mean(covered), worst


def galaxies():
    with tempfile.TemporaryDirectory() as folder:
        stars = f"stars:{write_templates(Path(folder) / 'stars.csv')}"
        found = {"stars": [], "a free continuum": []}
        for seed in SCORING:
            truth = galaxy(seed)
            faint = np.any([np.abs(snr - 6.5) < 3.5 for snr in truth.snr.values()], axis=0)
            pixels = np.random.default_rng(seed).permutation(np.argwhere(faint))[:SPAXELS]
            direct = spaxel_fits(truth, pixels)
            for name, models in zip(found, (["nebular", stars], ["nebular"]), strict=True):
                found[name].append(scores(truth, separate(truth.cube, 2, models=models), tuple(pixels.T), direct))
    for name, runs in found.items():
        (own, spaxel, covered), lines = np.mean([run[0] for run in runs], axis=0).T, np.mean([run[1] for run in runs])
        print(f"With {name}, for {', '.join(list(LINES)[1:])} over Halpha:")
        print("  times closer than spaxel fits (at least 2):", np.round(spaxel / own, 1))
        print(f"  truth within 1σ (60 to 76%): {np.round(covered, 2)}, together {covered.mean():.0%}")
        print(f"  line maps within 1σ: {lines:.0%}; worst total flux off by {max(run[2] for run in runs):.1%}")


def ready():
    cube = galaxy(100, 40, ((3700, 9900),), stars=0).cube
    for text in ("nebular:Halpha+NII_6583", "nebular"):
        start = time.process_time()
        model = family_model(text, cube)
        lines = model.terms.shapes[0].lines.shape[1]
        print(f"{lines} lines in {model.channels} channels: ready in {time.process_time() - start:.2f} s (under 15)")


if __name__ == "__main__":
    rows = {"muse": muse, "galaxy": galaxies, "ready": ready}
    for row in sys.argv[1:] or rows:
        rows[row]()
