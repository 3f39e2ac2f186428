"""The fit through an instrument: simulated skies with known truth, and real observations beside other measurements.

Sky errors are relative L2 norms after smoothing by 2 pixels, away from the point sources. The real cases need
UNWEAVE_DATA, and gammapy's figures are those of gammapy_fits.json.
"""

import argparse
import json
import os
import tempfile
import time
from pathlib import Path

import numpy as np
from astropy.coordinates import SkyCoord
from scipy.ndimage import gaussian_filter

from benchmarks.scenes import SEEDS, medians, score, warnings
from support.skies import SKIES
from support.skies.telescopes import quasar, through_telescope
from unweave.core import family_model, fluxes, load, separate

GAMMAPY = json.loads(Path(__file__).with_name("gammapy_fits.json").read_text())


def sky_errors(sky, found, blur=2):
    """Of (n, ny, nx) maps, in counts where the exposure is 1."""
    y, x = np.indices(found.shape[1:])
    away = np.all([np.hypot(x - across, y - up) > 4 for across, up, _ in sky.points], axis=0) | (not len(sky.points))
    misses = (np.nan_to_num(found) - sky.sharp) * away
    return np.array(
        [
            np.linalg.norm(gaussian_filter(miss, blur)) / np.linalg.norm(gaussian_filter(true * away, blur))
            for miss, true in zip(misses, sky.sharp, strict=True)
        ]
    )


def timed(cube, n, **options):
    start = time.process_time()
    result = separate(cube, n, **options)
    return result, time.process_time() - start


def scenes(seeds):
    for name in ("remnant", "cluster"):
        scores, errors = [], []
        for seed in seeds:
            sky = through_telescope(SKIES[name](seed), seed)
            result, seconds = timed(sky.cube, sky.n, models=[family_model(text, sky.cube) for text in sky.models])
            scores.append(score(sky, result, seconds))
            errors.append(sky_errors(sky, result.deconvolved_maps).max())
            print(f"  {name} {seed}: {scores[-1]}; sky {errors[-1]:.2f}", flush=True)
        print(f"{name}: {medians(scores)}\n  worst sky map {np.median(errors):.2f}\n  {warnings(scores)}")


def joint(seeds):
    """One sharp and shallow telescope, and one with thrice the blur, pixels twice as large and ten times the time."""
    rows = []
    for seed in seeds:
        sky = SKIES["remnant"](seed, points=False)
        sharp = through_telescope(sky, seed, fwhm=1.0, depth=0.3)
        deep = through_telescope(sky, seed + 1, fwhm=3.0, depth=3.0, binning=2)
        alone, coarse, both = (
            separate(cubes, sky.n, models=sky.models) for cubes in (sharp.cube, deep.cube, [sharp.cube, deep.cube])
        )
        spread = np.kron(coarse.deconvolved_maps, np.full((2, 2), 0.25)) * 0.3 / 3.0
        maps = alone.deconvolved_maps, spread, both.deconvolved_maps
        rows.append([[sky_errors(sharp, one, blur).mean() for one in maps] for blur in (0, 2)])
        print(f"  {seed}: sharp, deep and joint {np.round(rows[-1], 3).tolist()}", flush=True)
    for label, (first, second, both) in zip(("in pixels", "at 2 pixels"), np.median(rows, axis=0), strict=True):
        print(f"mean sky error {label}: sharp {first:.3f}, deep {second:.3f}, joint {both:.3f}")
    better = np.sum(np.array(rows)[..., 2] < np.array(rows)[..., :2].min(axis=-1), axis=0)
    print(f"joint better than either in {better[0]} and {better[1]} of {len(rows)}")


def hosts(seeds):
    ratios = []
    for seed in seeds:
        sky = quasar(seed)
        result = separate(sky.cube, 1)
        ratios.append(np.array([np.nansum(result.maps), result.components[0].flux_error]) / sky.maps.sum())
    misses, errors = np.abs(np.array(ratios)[:, 0] - 1), np.array(ratios)[:, 1]
    print(
        f"host's flux: median error {np.median(misses):.1%}, worst {misses.max():.1%}; stated {np.median(errors):.1%}"
    )


def crab(data):
    runs = [load(data / f"gamma/hess_crab_{run}_dataset.fits.gz") for run in ("023523", "023526")]
    result, seconds = timed(runs, 1, models=[family_model("powerlaw", runs[0])])
    row, index, peer = fluxes(result)[0], result.components[0].parameters[0], GAMMAPY["hess_crab"]["joint"]
    print(
        f"Crab: index {index.value:.2f} ± {index.error:.2f} (gammapy {peer['index']:.2f} ± {peer['index_error']:.2f}); "
        f"flux {row['photon_flux']:.3g} ± {row['photon_flux_error']:.2g}, sky map {np.nansum(result.sky_maps):.3g} "
        f"(gammapy {peer['photon_flux']:.3g} ± {peer['photon_flux_error']:.2g}); {seconds:.1f} s"
    )


def galactic_centre(data):
    cube, peers = load(data / "gamma/fermi-3fhl-gc-dataset.fits.gz"), GAMMAPY["fermi_gc"]
    with tempfile.TemporaryDirectory() as folder:
        listed = Path(folder) / "points.csv"
        listed.write_text("ra,dec\n" + "".join(f"{one['ra']},{one['dec']}\n" for one in peers))
        points = separate(cube, 1, models=["powerlaw"], points=listed).points
    for peer in peers:
        row = points[np.argmin(np.hypot(points["x"] - peer["x"], points["y"] - peer["y"]))]
        apart = (row["photon_flux"] - peer["photon_flux"]) / np.hypot(
            row["photon_flux_error"], peer["photon_flux_error"]
        )
        print(
            f"Fermi, x = {peer['x']:.0f}: {row['photon_flux']:.3g}, gammapy {peer['photon_flux']:.3g} ({apart:+.1f}σ)"
        )
    print(f"  found without a list: {len(separate(cube, 1, models=['powerlaw']).points)}")


def cluster(data):
    """Against aperture photometry, whose background is that beyond 9′.

    Below 1.3 keV that is taken for the sky, which follows the exposure. Above, it is flat, as particles are.
    """
    files = {"files": data / "xray/xmm_0404910601_mos1_evts.fits", "band": "0.5:8keV"}
    cube = load(**files, exposure_map=data / "xray/xmm_0404910601_mos1_expmap.fits")
    result, (y, x) = separate(cube, 1), np.indices(cube.shape[1:])
    radius = cube.wcs.pixel_to_world(x, y).separation(SkyCoord(149.5917, -11.0640, unit="deg")).arcmin
    seen, soft = cube.footprint, cube.spectral.centers.value < 1.3
    inner, outer, exposure = seen & (radius < 5), seen & (radius > 9), np.nan_to_num(cube.exposure_map)
    points, net = sum(row["flux"] for row in result.points if inner[round(row["y"]), round(row["x"])]), 0
    for channels, shape in ((soft, exposure), (~soft, seen)):
        counts = np.sum(cube.data[channels], axis=0)
        net += counts[inner].sum() - counts[outer].sum() * shape[inner].sum() / shape[outer].sum()
    print(f"XMM within 5′: {result.maps[0][inner].sum():.0f} counts and {points:.0f} in points; by aperture {net:.0f}")
    rings = np.round([result.maps[0][seen & (np.abs(radius - at) < 1)].mean() for at in (9, 11, 13)], 2).tolist()
    print(f"  counts in a pixel at 9′, 11′ and 13′: {rings}, on a background of {result.background.sum():.2f}")


def main():
    simulated, real = (scenes, joint, hosts), (crab, galactic_centre, cluster)
    names = [case.__name__ for case in simulated + real]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", nargs="?", choices=SEEDS, default="tuning")
    parser.add_argument("number", nargs="?", type=int, default=8, help="of seeds for each simulated case")
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(names)}; all by default")
    args = parser.parse_args()
    if set(args.cases) - set(names):
        parser.error(f"the cases are {', '.join(names)}")
    for case in (case for case in simulated + real if case.__name__ in (args.cases or names)):
        if case in simulated:
            case(SEEDS[args.seeds][: args.number])
        elif "UNWEAVE_DATA" in os.environ:
            case(Path(os.environ["UNWEAVE_DATA"]))
        else:
            print(f"{case.__name__}: skipped, since UNWEAVE_DATA is not set")


if __name__ == "__main__":
    main()
