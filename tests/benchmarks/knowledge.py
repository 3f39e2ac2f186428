"""What ties, supports and smooth spectra gain. Arguments: rows' names. The row g310 needs UNWEAVE_DATA."""

import argparse
import os
from pathlib import Path

import numpy as np
from scipy.optimize import least_squares

from benchmarks.real_skies import g310 as g310_cube
from support.known_skies import SHELL_MODEL, line_on_continuum, shell_and_nebula, two_shells
from support.skies import remnant
from support.skies.photons import transmission
from unweave.core import measure, separate

# The code was tuned on seeds below 100.
SEEDS = range(100, 120)


def fluxes(result):
    return np.nansum(result.maps, axis=(1, 2))


def summary(what, ratios, errors):
    """Of fluxes and their errors, both over the truth."""
    misses = np.abs(np.array(ratios) - 1)
    print(
        f"  {what}: off by {np.sqrt(np.mean(misses**2)):.1%} (rms) and {misses.max():.1%} at most, mean ratio "
        f"{np.mean(ratios):.2f}; the error, {np.median(errors):.1%}, covers {np.mean(misses < errors):.0%}",
        flush=True,
    )


def shells():
    for counts, speed in ((1e6, 0.008), (1e6, 0.004), (1e5, 0.008)):
        skies = [two_shells(seed, counts=counts, speed=speed) for seed in SEEDS]
        for tie in ([], ["kt", "redshift=opposite"]):
            results = [separate(sky.cube, 2, models=[SHELL_MODEL] * 2, tie=tie) for sky in skies]
            ratios, errors = (
                np.array([(fluxes(one)[0], one.components[0].flux_error) for one in results]).T * 2 / counts
            )
            summary(f"{counts:.0e} counts, z = ±{speed}, {'tied' if tie else 'untied'}", ratios, errors)


def screen():
    for tie in ([], ["nh"]):
        misses = []
        for sky in (remnant(seed, side=48, points=False) for seed in range(102, 120, 3)):
            result = separate(sky.cube, 2, models=sky.models, tie=tie, vary={0: "photon_index,nh", 1: "kt,nh"})
            found = next(one for one in result.parameter_maps if one.name == "nh")
            off = found.values - sky.parameters[0, "nh"]
            misses.append((np.nanmean(off**2) ** 0.5, np.mean((np.abs(off) < found.error)[np.isfinite(off)])))
        print(
            "  {}: the map of nh is off by {:.3f}; its errors cover {:.0%}".format(tie or "untied", *np.mean(misses, 0))
        )


def ring():
    skies = [shell_and_nebula(seed) for seed in SEEDS]
    for support in ({}, {1: "image; annulus(20.5,20.5,8,19)"}):
        found = []
        for sky in skies:
            result = separate(sky.cube, 2, models=["powerlaw:nh=0"] * 2, support=support)
            shell = 1 if support else np.argmax([fit.parameters[0].value for fit in result.components])
            found.append(np.array([fluxes(result)[shell], result.components[shell].flux_error]) / sky.fluxes[1])
        summary(f"the shell's flux {'with' if support else 'without'} a support", *np.transpose(found))


def smooth():
    misses = []
    for sky in (line_on_continuum(seed, counts=4e5, alike=0.4) for seed in SEEDS):
        blind = separate(sky.cube, 2)
        index = int(np.argmin(np.abs(blind.spectra - sky.spectra[0]).sum(axis=1)))
        results = blind, separate(sky.cube, start=blind, smooth=index)
        misses.append([np.abs(one.spectra[index] - sky.spectra[0]).sum() for one in results])
    print("  the continuum is off by {:.1%}, and by {:.1%} if it is smooth (medians)".format(*np.median(misses, 0)))


def direct_fit(cube, source, empty):
    """Γ and N_H with their errors: χ² of an absorbed power law on the `source` pixels, less the `empty` ones."""
    response, scale = cube.response, source.sum() / empty.sum()
    on, off = (np.asarray(cube.data)[:, pixels].sum(axis=1, dtype=float) for pixels in (source, empty))
    energy, widths = (response.energy_lo + response.energy_hi) / 2, response.energy_hi - response.energy_lo

    def residuals(values):
        folded = (energy ** -values[0] * transmission(energy, values[1]) * widths) @ response.matrix
        model = values[2] * folded / folded.sum() * (on - scale * off).sum()
        return (on - scale * off - model) / np.sqrt(on + scale**2 * off + 1)

    best = least_squares(residuals, [2, 3, 1])
    return best.x[:2], np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)))[:2]


def g310():
    cube, annulus = g310_cube(Path(os.environ["UNWEAVE_DATA"])), "image; annulus(24,24,13,19)"
    radius = np.hypot(*np.indices(cube.shape[1:]) - 23.0)
    (index, nh), errors = direct_fit(cube, (radius >= 13) & (radius <= 19), radius > 24)
    print(f"  direct fit of {annulus}: Γ {index:.2f} ± {errors[0]:.2f}, nh {nh:.2f} ± {errors[1]:.2f}")
    for region in (annulus, "image; annulus(24,24,11,22)"):
        for tie in ([], ["nh"]):
            result = separate(cube, 2, models=["powerlaw"] * 2, support={1: region}, tie=tie)
            found, rows = result.components[1].parameters[0], measure(result, annulus)
            print(
                f"  {region}{', one nh' * bool(tie)}: Γ {found.value:.2f} ± {found.error:.2f}, "
                f"{(found.value - index) / np.hypot(found.error, errors[0]):+.1f}σ; the shell has "
                f"{rows['flux'][1] / rows['flux'].sum():.0%} of the light in the direct fit's annulus"
            )


ROWS = {row.__name__: row for row in (shells, screen, ring, smooth, g310)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"any of {', '.join(ROWS)}; all by default")
    if set(rows := parser.parse_args().rows) - set(ROWS):
        parser.error(f"the rows are {', '.join(ROWS)}")
    for name in rows or [name for name in ROWS if name != "g310" or os.environ.get("UNWEAVE_DATA")]:
        print(name, flush=True)
        ROWS[name]()


if __name__ == "__main__":
    main()
