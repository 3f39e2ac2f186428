"""Real observations, each beside a figure found without the solver. Needs UNWEAVE_DATA. Arguments: rows' names."""

import argparse
import os
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.coordinates import SkyCoord

import unweave.core
from benchmarks._references import deviance, exported_fit, held_out_gain, masked_moments
from support.line_fits import direct_fits
from support.skies.photons import plasma, power_law
from unweave.core import family_model, load, separate, verdict

PULSAR = SkyCoord(228.4818, -59.1358, unit="deg")
RINGS = ((0.3, 1), (1, 2), (2, 3), (3, 5))  # arcminutes from the pulsar
CLUSTER, CLUSTER_REDSHIFT = 'fk5; circle(149.5915,-11.0640,300")', 0.167


def muse(data):
    path = data / "ifu/muse_a478_halpha.fits"
    cube, direct = load(path, band="7030:7230"), direct_fits(path)[2]
    result = fit(cube, 2, ["halpha-nii"])
    report("gas flux over that of direct fits", f"{np.nansum(result.maps[0]) / direct.sum():.3f}", "within 5% of 1")
    beside = np.abs(cube.spectral.centers.value - 7135) > 45
    continuum = np.nanmean(np.where(cube.valid, cube.data, np.nan)[beside], 0) * widths(cube).sum()
    stars = np.tensordot(widths(cube), scene(cube, result), 1) - result.denoised_maps[0]
    under = direct > np.percentile(direct, 90)
    ratio = np.nansum(stars[under]) / continuum[under].sum()
    report("starlight under the brightest gas, over the continuum beside the lines", f"{ratio:.3f}", "1: no holes")


def wein069(data):
    """The baseline under the galaxies is below zero, so moment 0 is given without and with a correction for it."""
    cube = load(data / "radio/WEIN069_hi.fits")
    plain, levelled = (image.sum() * widths(cube).mean() for image in masked_moments(voxels(cube)))
    for name, options in (("centre and width mapped", {"vary": {0: ["centre", "width"]}}), ("defaults", {})):
        flux = np.nansum(fit(cube, 1, ["line"], **options).maps[0])
        found = f"{flux / plain:.3f} ({flux / levelled:.3f} with baselines taken off)"
        report(f"flux over the masked moment 0, {name}", found, "within 5% of 1")


def g310_two(data):
    cube = g310(data)
    for name, options in (("strict", {"give_way": False}), ("default", {})):
        result = fit(cube, 2, ["powerlaw"] * 2, **options)
        indices = " and ".join(parameter(result, "photon_index", k) for k in range(2))
        misfit = deviance(voxels(cube), scene(cube, result), cube.valid)
        found = f"Γ {indices}, χ² {verdict(cube, result).sigma:+.1f}σ, deviance of the denoised fit {misfit:.0f}"
        report(name, found, "no worse than the strict fit" * (not options))


def g310_one(data):
    result = fit(g310(data), 1, ["powerlaw"])
    values, errors = exported_fit(result, lambda index, nh: (power_law(index), nh), [2, 2], [(0, 5), (0, 20)])
    right = f"{values[0]:.2f} ± {errors[0]:.2f}, from its exported spectrum"
    report("Γ", parameter(result, "photon_index"), right)


def xmm_cluster(data):
    """The data hold no response of the MOS cameras. Both fits use the pn's, so neither kT is the cluster's own."""
    lists = [data / f"xray/xmm_0404910601_mos{camera}_evts.fits" for camera in (1, 2)]
    responses = {kind: data / f"responses/xmm_pn_sas15.{kind}" for kind in ("arf", "rmf")}
    cube = load(lists, band="0.5:7keV", region=CLUSTER, **responses)
    result = fit(cube, 1, [f"thermal:redshift={CLUSTER_REDSHIFT}"])
    guess, bounds = [5, 0.4, 0.1], [(1.3, 15), (0.2, 3), (0, 10)]
    values, errors = exported_fit(
        result, lambda kt, abundance, nh: (plasma(kt, abundance), nh), guess, bounds, redshift=CLUSTER_REDSHIFT
    )
    right = f"{values[0]:.2f} ± {errors[0]:.2f}, from its exported spectrum, or a mapped gradient"
    report("kT", parameter(result, "kt"), right)


def msh1552(_):
    cube = load("example:msh1552", band="0.5:8keV", pixel=7.872)
    counts = voxels(cube)
    half = np.random.default_rng(0).binomial(counts.astype(int), 0.5).astype(float)
    halved = replace(cube, data=half.astype(cube.data.dtype), source=None)
    gain = held_out_gain(half, counts - half, scene(halved, fit(halved, 2, ["powerlaw"])), cube.valid)
    report("held-out gain", f"{gain:.4f}", "0.14 or more")

    result = fit(cube, 2, ["powerlaw"])
    y, x = np.indices(cube.shape[1:])
    apart = cube.wcs.pixel_to_world(x, y).separation(PULSAR).arcmin
    index, found = parameter_map(result, "photon_index"), f"one value, {parameter(result, 'photon_index')}"
    if index is not None:
        weights = np.where(np.isfinite(index), np.nan_to_num(result.denoised_maps[0]), 0)
        rings = [weights * ((lo <= apart) & (apart < hi)) for lo, hi in RINGS]
        found = ", ".join(f"{np.nansum(index * ring) / ring.sum():.2f}" if ring.any() else "none" for ring in rings)
    report(f"Γ at {', '.join(f'{lo} to {hi}′' for lo, hi in RINGS)}", found, "rises outward")
    points, found = getattr(result, "points", None), "no points"
    if points is not None and len(points):
        offsets = cube.wcs.pixel_to_world(np.asarray(points["x"]), np.asarray(points["y"])).separation(PULSAR).arcsec
        nearest = f"the nearest of {len(points)} is {offsets.min():.1f}″ away"
        found = f"{'yes' if offsets.min() < 8 else 'no'}; {nearest}, with {points['flux'][offsets.argmin()]:.0f} counts"
    report("the pulsar is a point", found, "yes")


def g310(data):
    responses = {"arf": data / "responses/SNR-circle.arf", "rmf": data / "responses/SNR-circle-ERrebin1-ET10eV.rmf"}
    return load(data / "xray/Cube_IGRJ1400_Erebin4.FTZ", band="0.7:7.5keV", background="auto", **responses)


def fit(cube, n, families, **options):
    models = [family_model(text, cube) for text in families]
    start = time.perf_counter()
    result = separate(cube, n, models=models, **options)
    seconds, warnings = time.perf_counter() - start, sum(str(note).startswith("Warning: ") for note in result.notes)
    print(f"  ({seconds:.1f} s, warnings: {warnings})")
    return result


def scene(cube, result):
    """The denoised fit with its background, and its points where the version has them."""
    if hasattr(unweave.core, "expected"):
        return np.nan_to_num(np.asarray(unweave.core.expected(cube, result)))
    background = 0 if result.background is None else result.background[:, None, None]
    return np.tensordot(result.spectra.T, np.nan_to_num(result.denoised_maps), 1) + background


def voxels(cube):
    return np.where(cube.valid, cube.data, 0).astype(float)


def widths(cube):
    return np.abs((cube.spectral.hi - cube.spectral.lo).value)


def parameter_map(result, name, component=0):
    return next(
        (each.values for each in result.parameter_maps if (each.component, each.name) == (component, name)), None
    )


def parameter(result, name, component=0):
    found = next(each for each in result.components[component].parameters if each.name == name)
    words = f"{found.value:.2f}" + ("" if found.error is None else f" ± {found.error:.2f}")
    image = parameter_map(result, name, component)
    if image is not None and np.isfinite(image).any():
        words += " (mapped, {:.2f} to {:.2f})".format(*np.nanpercentile(image, [5, 95]))
    return words


def report(what, found, right):
    print(f"  {what}: {found}" + f"   [right: {right}]" * bool(right), flush=True)


ROWS = {row.__name__: row for row in (muse, wein069, g310_two, g310_one, xmm_cluster, msh1552)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"any of {', '.join(ROWS)}; all by default")
    rows = parser.parse_args().rows
    if set(rows) - set(ROWS):
        parser.error(f"the rows are {', '.join(ROWS)}")
    if not os.environ.get("UNWEAVE_DATA"):
        parser.error("set UNWEAVE_DATA to the folder of the observations")
    for name in rows or ROWS:
        print(name, flush=True)
        ROWS[name](Path(os.environ["UNWEAVE_DATA"]))


if __name__ == "__main__":
    main()
